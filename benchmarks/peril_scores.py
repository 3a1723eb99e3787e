"""Single-peril, independent and instrumented scores, compared by their held-out Gini index.

This repeats the comparison of Frees, Meyers and Cummings (2011) for docs/multi-peril.md.

python benchmarks/peril_scores.py
"""

import warnings

import numpy as np
import pandas as pd
from _timing import portfolio, print_table

import glmrate as gr

COVERS = ["BC", "IM", "PN", "PO", "CN", "CO"]
ENTITY = "TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"


def pair(frequency: str, severity: str) -> gr.FrequencySeverity:
    return gr.FrequencySeverity(gr.BinomialGLM(frequency), severity=gr.GammaGLM(severity))


def score(
    train: pd.DataFrame,
    test: pd.DataFrame,
    losses: pd.DataFrame,
    single: str,
    own: dict[str, str],
    exposure: str | None = None,
) -> dict[str, np.ndarray]:
    """`single` is the formula for all perils together, and `own` those of each peril's parts."""
    total = losses.sum(axis=1)
    models = {
        "Single peril, frequency × severity": pair(single, single).fit(train, total),
        "Single peril, Tweedie": gr.TweedieGLM(single, power="mle").fit(train, total),
    }
    split, whole = pair(own["frequency"], own["severity"]), gr.TweedieGLM(own["both"], power="mle")
    for name, each, form in (
        ("Independent, frequency × severity", split, None),
        ("Form A", split, "A"),
        ("Form B", split, "B"),
        ("Form C", split, "C"),
        ("Independent, Tweedie", whole, None),
        ("Form pure premium", whole, "pure_premium"),
    ):
        models[name] = gr.MultiPeril(each, instruments=form, exposure=exposure).fit(train, losses)
    return {name: model.predict(test) for name, model in models.items()}


def compare(title: str, loss: pd.Series, scores: dict[str, np.ndarray], base: np.ndarray) -> None:
    rows = []
    for name, expected in scores.items():
        gini, cells = gr.gini_index(loss, expected, premium=base), ["", "", ""]
        kind = "Tweedie" if name.endswith(("Tweedie", "premium")) else "frequency × severity"
        if name != (rival := f"Independent, {kind}"):
            paired = gr.gini_test(loss, expected, scores[rival], premium=base)
            cells = [f"{100 * paired.difference:+.2f}", f"{100 * paired.std_error:.2f}"]
            cells += ["<0.001" if paired.p_value < 0.001 else f"{paired.p_value:.3f}"]
        ratio = f"{loss.sum() / expected.sum():.2f}"
        rows += [(name, f"{100 * gini.value:.2f}", f"{100 * gini.std_error:.2f}", *cells, ratio)]
    print(f"{title}\n")
    print_table(["Score", "Gini", "Error", "Gain", "Its error", "p", "Actual ÷ expected"], rows)


def simulated(dependence: float) -> None:
    truth = gr.datasets.homeowners_truth(dependence=dependence)
    train, test = (
        gr.datasets.simulate_homeowners(n, dependence=dependence, random_state=seed)
        for n, seed in ((404_664, 1), (359_454, 2))
    )
    losses = train.filter(like="loss_").set_axis(truth.perils, axis=1)
    basic = "territory + construction + log(amount_insured)"
    own = {"frequency": truth.frequency_formula, "severity": "construction + log(amount_insured)"}
    own["both"] = basic + " + hazard_{peril}"
    every = " + ".join([basic, *train.filter(like="hazard_")])
    scores = score(train, test, losses, every, own)
    scores["The truth"] = (truth.frequency(test) * truth.severity(test)).sum(axis=1).to_numpy()
    base = pair(basic, basic).fit(train, losses.sum(axis=1)).predict(test)
    compare(f"Dependence {dependence}", test.filter(like="loss_").sum(axis=1), scores, base)


def wisconsin() -> None:
    fund = portfolio("lgpif_coverages")
    claimed = {cover: fund[f"Claim{cover}"] > 0 for cover in COVERS}
    insured = {cover: fund[f"Coverage{cover}"] > 0 for cover in COVERS}
    stray = np.any([claimed[cover] & ~insured[cover] for cover in COVERS], axis=0)
    for cover in COVERS:
        fund[f"has_{cover}"] = 1.0 * insured[cover]
        # An instrument is needed on every row, so a cover that is absent gets a small amount.
        fund[f"size_{cover}"] = np.log(np.maximum(fund[f"Coverage{cover}"], 0.001))
    fund["insured"] = fund.filter(regex="^Coverage").sum(axis=1)
    fund = fund[~stray & (fund.insured > 0)]
    train, test = fund[fund.Year <= 2008], fund[fund.Year > 2008]
    losses = [part.filter(regex="^Claim").set_axis(COVERS, axis=1) for part in (train, test)]
    own = {"frequency": "size_{peril} + NoClaimCredit{peril}", "severity": "size_{peril}"}
    own["both"] = own["frequency"]
    every = f"{ENTITY} + log(insured) + lnDeductBC + NoClaimCreditBC"
    scores = score(train, test, losses[0], every, own, "has_{peril}")
    base = pair("log(insured)", "log(insured)").fit(train, losses[0].sum(axis=1)).predict(test)
    title = (
        f"Wisconsin: {len(train):,} rows to fit, {len(test):,} held out; "
        f"{stray.sum()} rows with a claim and no cover are left out"
    )
    compare(title, losses[1].sum(axis=1), scores, base)


if __name__ == "__main__":
    warnings.simplefilter("default", gr.RatingWarning)
    wisconsin()
    simulated(0.3)
    simulated(0.0)
