"""AutoGLM against a hand-built GLM and LightGBM: held-out deviance, cells and time.

python benchmarks/autoglm.py
"""

from collections.abc import Iterator
from dataclasses import dataclass

import lightgbm
import numpy as np
import pandas as pd
from _timing import once, portfolio, print_table
from sklearn.metrics import mean_poisson_deviance

import glmrate as gr

FRENCH = "Area VehPower VehAge DrivAge BonusMalus VehBrand VehGas Density Region"
# GLM1 of Noll, Salzmann and Wüthrich (2018), which takes Area as the numbers 1 to 6.
FRENCH_GLM = (
    "AreaRank + C(minimum(VehPower, 9)) + band(VehAge, [1, 11]) + VehBrand + VehGas + Region"
    " + band(DrivAge, [21, 26, 31, 41, 51, 71]) + minimum(BonusMalus, 150) + log(Density)"
)
BELGIAN = "coverage ageph sex bm power agec fuel use fleet long lat"
BELGIAN_GLM = (
    "coverage + sex + fuel + use + fleet + bm + log(power) + band(agec, [2, 5, 10, 15])"
    " + band(ageph, [26, 31, 41, 51, 61, 71]) + C(postcode // 1000)"
)
AUSTRALIAN = "veh_value veh_body veh_age gender area agecat"
AUSTRALIAN_GLM = "veh_value + lump(veh_body, 0.005) + C(veh_age) + gender + area + C(agecat)"


@dataclass
class Split:
    name: str
    book: pd.DataFrame  # with columns `claims` and `years`
    columns: list[str]
    by_hand: str
    is_test: np.ndarray


def by_risk(name: str, book: pd.DataFrame, columns: str, by_hand: str) -> Split:
    """A fifth of the risks held out, with identical risks on one side."""
    risks = book.groupby(columns.split()).ngroup().to_numpy()
    is_test = np.random.default_rng(0).random(risks.max() + 1)[risks] >= 0.8
    return Split(name, book, columns.split(), by_hand, is_test)


def splits() -> Iterator[Split]:
    book = portfolio("freMTPL2freq")
    book["claims"], book["years"] = book["ClaimNb"].clip(upper=4), book["Exposure"].clip(upper=1)
    book["AreaRank"] = book["Area"].rank(method="dense")
    is_test = book["IDpol"].isin(portfolio("freMTPL2_nsw_test_ids")["IDpol"]).to_numpy()
    yield Split("freMTPL2freq, published split", book, FRENCH.split(), FRENCH_GLM, is_test)
    yield by_risk("freMTPL2freq, split by risk", book, FRENCH, FRENCH_GLM)
    book = portfolio("beMTPL97").rename(columns={"nclaims": "claims", "expo": "years"})
    yield by_risk("beMTPL97", book, BELGIAN, BELGIAN_GLM)
    book = portfolio("dataCar").rename(columns={"numclaims": "claims", "exposure": "years"})
    yield by_risk("dataCar", book, AUSTRALIAN, AUSTRALIAN_GLM)


def compare(split: Split) -> list[object]:
    text = [name for name in split.columns if split.book[name].dtype.kind not in "iuf"]
    book = split.book.astype(dict.fromkeys(text, "category"))
    train, test = book[~split.is_test], book[split.is_test]
    glm = gr.PoissonGLM(f"claims ~ {split.by_hand}", exposure="years").fit(train).to_plan()
    auto = gr.AutoGLM("claims ~ " + " + ".join(split.columns), exposure="years", verbose=False)
    trees = lightgbm.LGBMRegressor(
        objective="poisson", num_leaves=31, n_estimators=450, learning_rate=0.05, verbose=-1
    )
    rates = train["claims"] / train["years"]
    theirs = once(lambda: trees.fit(train[split.columns], rates, sample_weight=train["years"]))
    ours = once(lambda: auto.fit(train))
    by_hand, boosted, chosen = (
        100 * mean_poisson_deviance(test["claims"], expected)
        for expected in (
            glm.predict(test),
            trees.predict(test[split.columns]) * test["years"],
            auto.to_plan().predict(test),
        )
    )
    won = f"{(by_hand - chosen) / (by_hand - boosted):.0%}" if boosted < by_hand else "no lead"
    return [
        split.name,
        *(f"{deviance:.3f}" for deviance in (by_hand, boosted, chosen)),
        won,
        sum(len(table) for table in glm.tables.values()),
        f"{auto.n_cells_:,} ({len(auto.interactions_)})",
        f"{ours:.1f} s",
        f"{ours / theirs:.1f}",
    ]


if __name__ == "__main__":
    warm_up = gr.AutoGLM("claims ~ area + driver_age", exposure="exposure", verbose=False)
    warm_up.fit(gr.datasets.simulate_motor(5_000))  # compiles the kernels, once for an install
    print("100 × mean Poisson deviance on the test rows\n")
    header = ["Book", "Hand-built GLM", "LightGBM", "AutoGLM", "Lead won back", "GLM's cells"]
    header += ["AutoGLM's cells (two-way tables)", "AutoGLM's time", "Over LightGBM's"]
    print_table(header, map(compare, splits()))
