"""Every estimator and family against the truth, on books with heavy tails.

A new estimator, family or term joins with one line in CASES. GLMRATE_WRITE_EXAMPLES=1 rewrites the
manual's table of the results.
"""

import importlib.util
import os
import re
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.base import clone

import glmrate as gr
from glmrate.engine.families.registry import FAMILIES, get_family
from glmrate.models.base.rating import RatingModel


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    response: str  # "claims", "mixed" (negative binomial), "claimed", "size" or "loss"
    model: object
    shrinks: bool = False  # if not, its tests must find nothing in noise
    thin: bool = False  # three rows to a group
    ordered: bool = False  # it reads `group` as a number or a place, so no group is new
    selects: bool = False  # its intervals cannot cover, and must say so
    books: int = 4


PLAIN, RANDOM = "zone + C(group)", "zone + (1 | group)"
RIDGE = "offset(log(tariff)) + C(group)"  # one strength would have to serve the zones too
MAP = "zone + spatial(group, lat=north, lon=east)"
STEPS = "monotone(C(tariff), 'increasing') + fuse(group) + (1 | group)"
TWEEDIE, PRIOR = gr.Tweedie(1.6), {"prior": "tariff"}
SHORT = {"chains": 1, "draws": 200, "tune": 100, "random_state": 0, "progress": False}
SHRINKS, SLOW = {"shrinks": True}, {"shrinks": True, "books": 3}
ONCE, THIN, ORDERED = SLOW | {"books": 1}, SLOW | {"thin": True}, SLOW | {"ordered": True}


def product(frequency, severity):
    return gr.FrequencySeverity(frequency, severity=severity, claims="claims")


# fmt: off
CASES = [
    Case("Poisson GLM", "claims", gr.PoissonGLM(PLAIN)),
    Case("Negative binomial GLM", "mixed", gr.NegativeBinomialGLM(PLAIN)),
    Case("Binomial GLM", "claimed", gr.BinomialGLM(PLAIN)),
    Case("Gamma GLM", "size", gr.GammaGLM(PLAIN)),
    Case("Inverse Gaussian GLM", "size", gr.GLM(PLAIN, family="inverse_gaussian")),
    Case("Lognormal GLM", "size", gr.GLM(PLAIN, family="lognormal")),
    Case("Gaussian GLM", "size", gr.GLM(PLAIN, family="gaussian", link="log")),
    Case("Tweedie GLM", "loss", gr.TweedieGLM(PLAIN)),
    Case("Tweedie GLM, estimated power", "loss", gr.TweedieGLM(PLAIN, power="mle"), books=2),
    Case("Gamma GLM, dispersion formula", "size", gr.GammaGLM(PLAIN, dispersion_formula="zone")),
    Case("Tweedie GLM, dispersion formula", "loss", gr.TweedieGLM(PLAIN, dispersion_formula="zone")),  # noqa: E501
    Case("Gamma GEE", "size", gr.GEE(PLAIN, family="gamma", group="policy"), books=10),
    Case("Minimum bias", "loss", gr.MinimumBias(PLAIN)),
    Case("Frequency × severity", "loss", product(gr.PoissonGLM(PLAIN), gr.GammaGLM("zone"))),
    Case("Multi-peril", "loss", gr.MultiPeril(gr.TweedieGLM(PLAIN))),
    Case("Gamma ridge", "size", gr.GammaGLM(RIDGE, penalty=gr.Penalty("cv")), **SLOW),
    Case("Gamma group lasso", "size", gr.GammaGLM(RIDGE, penalty=gr.Penalty(by_term=True, cv=3)), selects=True, **SLOW),  # noqa: E501
    Case("Tweedie `fuse`", "loss", gr.TweedieGLM("zone + fuse(C(group))"), selects=True, **SLOW),
    Case("Gamma `smooth`", "size", gr.GammaGLM("zone + smooth(group)"), **ORDERED | {"books": 8}),
    Case("Gamma `smooth` by level", "size", gr.GammaGLM("smooth(group, by=zone)"), **ORDERED | {"books": 6}),  # noqa: E501
    Case("Tweedie surface", "loss", gr.TweedieGLM("zone + smooth(group, age, df=4)"), **ORDERED | {"books": 6}),  # noqa: E501
    Case("Poisson `monotone`", "claims", gr.PoissonGLM("zone + monotone(C(group), 'increasing')"), **ORDERED | {"books": 4}),  # noqa: E501
    Case("Tweedie `spatial`", "loss", gr.TweedieGLM(MAP), **ORDERED),
    Case("Poisson AutoGLM", "claims", gr.AutoGLM(PLAIN, verbose=False), **SLOW),
    Case("Tweedie AutoGLM", "loss", gr.AutoGLM(PLAIN, family=TWEEDIE, verbose=False), **SLOW),
    Case("Bühlmann-Straub", "loss", gr.BuhlmannStraub("group", **PRIOR), **SHRINKS),
    Case("Hierarchical credibility", "size", gr.HierarchicalCredibility(["zone", "group"]), **SHRINKS),  # noqa: E501
    Case("Regression credibility", "size", gr.RegressionCredibility("age", group="group", method="unbiased", **PRIOR), **SHRINKS),  # noqa: E501
    Case("Poisson GLMM", "claims", gr.GLMM(RANDOM), **SLOW),
    Case("Negative binomial GLMM", "mixed", gr.GLMM(RANDOM, family="negative_binomial"), **SLOW),
    Case("Binomial GLMM", "claimed", gr.GLMM(RANDOM, family="binomial"), **SLOW),
    Case("Gamma GLMM", "size", gr.GLMM(RANDOM, family="gamma"), **SLOW),
    Case("Gaussian GLMM", "size", gr.GLMM(RANDOM, family="gaussian", link="log"), **SLOW),
    Case("Tweedie GLMM", "loss", gr.GLMM(RANDOM, family=TWEEDIE), **SLOW),
    Case("Poisson GLMM, gamma mixing", "claims", gr.GLMM(RANDOM, mixing="gamma"), **SLOW),
    Case("Poisson GLMM, thin groups", "claims", gr.GLMM(RANDOM), **THIN),
    Case("Tweedie GLMM, thin groups", "loss", gr.GLMM(RANDOM, family=TWEEDIE), **THIN),
    Case("Poisson GLMM, `smooth` and thin groups", "claims", gr.GLMM(f"{RANDOM} + smooth(age)"), **THIN),  # noqa: E501
    Case("Gamma GLMM, `fuse` and `monotone`", "size", gr.GLMM(STEPS, family="gamma"), selects=True, **ORDERED),  # noqa: E501
    Case("Tweedie GLMM, `spatial`", "loss", gr.GLMM(f"{MAP} + (1 | group)", family=TWEEDIE), **ORDERED),  # noqa: E501
    Case("Poisson GLMM, ridge", "claims", gr.GLMM(RANDOM, penalty=gr.Penalty(cv=2)), **SLOW | {"books": 2}),  # noqa: E501
    Case("Poisson GLMM, correlated slopes", "claims", gr.GLMM("zone + age + (age | group)"), **SLOW),  # noqa: E501
    Case("Poisson Bayesian GLM", "claims", gr.BayesianGLM(RANDOM, **SHORT), **ONCE),
    Case("Gamma Bayesian GLM", "size", gr.BayesianGLM(RANDOM, family="gamma", **SHORT), **ONCE),
]
# fmt: on

N_ROWS, N_GROUPS, SIGMA, THETA = 6_000, 30, 1.3, 1.0
FIRST_SEED = int(os.environ.get("GLMRATE_SOUNDNESS_SEED", "0"))
PAGE = Path(__file__).parents[1] / "docs" / "studies.md"
COLUMNS = {
    "total": "Total ÷ actual",
    "noise": "Noise kept",
    "found": "Noise found",
    "new": "New group",
    "spread": "Spread",
    "covered": "Covered",
}


@cache
def simulated(response, thin, seed):
    """Each row's `y`, with its true mean and variance. Claim sizes are lognormal."""
    rng, n = np.random.default_rng([seed, thin]), N_ROWS * (3 if thin else 1)
    n_groups, spread = (n // 3, 0.7) if thin else (N_GROUPS, 0.3)
    group, zone, years = rng.integers(n_groups, size=n), rng.integers(3, size=n), 1.0
    tariff = np.array([0.8, 1.0, 1.3])[zone]
    risk = tariff * np.exp(spread * special.ndtri((group + 0.5) / n_groups))
    claim_mean, claim_square = np.exp(SIGMA**2 / 2), np.exp(2 * SIGMA**2)
    if response == "size":
        y, truth, claims = risk * rng.lognormal(0, SIGMA, n), risk * claim_mean, 1
        variance = risk**2 * claim_square - truth**2
    else:
        years = rng.uniform(0.3, 1, n)
        truth = variance = risk * years * (0.1 if thin else 0.5)
        y = claims = rng.poisson(
            truth * (rng.gamma(THETA, 1 / THETA, n) if response == "mixed" else 1)
        )
    if response == "mixed":
        variance = truth + truth**2 / THETA
    elif response == "claimed":
        y, truth = 1.0 * (claims > 0), -np.expm1(-truth)
        variance = truth * (1 - truth)
    elif response == "loss":
        y = np.bincount(np.arange(n).repeat(claims), rng.lognormal(0, SIGMA, claims.sum()), n)
        truth, variance = truth * claim_mean, truth * claim_square
    columns = {"zone": np.array(list("ABC"))[zone], "group": group, "years": years, "y": y}
    columns |= {"tariff": tariff, "age": rng.uniform(-1, 1, n), "claims": claims}
    return pd.DataFrame(
        columns | {"policy": np.arange(n) // 3, "truth": truth, "variance": variance}
    )


def belgian(book, response, seed):
    """A part of the real book, under the same names. Its groups are postal districts."""
    if response == "size":
        book = book[book.nclaims > 0].assign(expo=book.nclaims).iloc[seed % 4 :: 4]
    else:
        book = book.iloc[seed % 12 :: 12]
    y = book.amount if response in ("size", "loss") else book.nclaims
    columns = {"zone": book.coverage.astype(str), "years": book.expo, "claims": book.nclaims}
    columns |= {"y": 1.0 * (y > 0) if response == "claimed" else y}
    columns |= {"group": book.postcode.astype(int) // 300, "age": book.ageph, "policy": book.id}
    rows = pd.DataFrame(columns).reset_index(drop=True)
    zones = rows.groupby("zone")
    return rows.assign(tariff=zones.y.transform("sum") / zones.years.transform("sum"))


def on_a_map(book):
    return book.assign(north=50 + book.group / 100, east=4.0)


def fitted(case, book):
    model = clone(case.model).set_params(exposure="years")
    model.set_params(**{name: "mean" for name in model.get_params() if name.endswith("unseen")})
    y = book.y
    if isinstance(model, gr.MultiPeril):
        y = pd.DataFrame({"odd": y * (book.index % 2), "even": y * (1 - book.index % 2)})
    return model.fit(on_a_map(book).drop(columns="y"), y)


def scatter(book, column):
    """How far the groups' totals stray from what one rate for each zone would give them."""
    zones = book.groupby("zone")
    flat = book.years * zones[column].transform("sum") / zones.years.transform("sum")
    totals = book.assign(flat=flat).groupby("group")[[column, "flat"]].sum()
    return np.sqrt(np.average((totals[column] / totals.flat - 1) ** 2, weights=totals.flat))


def in_noise(case, book, seed):
    """What the model makes of the groups once they are shuffled."""
    shuffled = np.random.default_rng(seed).permutation(book.group)
    if not case.shrinks:
        # A large base level, or else its luck would be in every level's test.
        book = book.assign(group=np.where(book.index % 3, shuffled, 0))
        table = fitted(case, book).relativities().query("factor == 'C(group)' and ci_low < ci_high")
        return {"found": ((table.ci_low > 1) | (table.ci_high < 1)).mean()}
    book = book.assign(group=shuffled)
    book["price"] = fitted(case, book).predict(on_a_map(book))
    return {"noise": scatter(book, "price") / scatter(book, "y")}


def measured(case, book, seed):
    """One book's figures. A real one has no true means, and shows its variance in its residuals."""
    model, rows = fitted(case, book), on_a_map(book)
    prices, actual = model.predict(rows), book.y.sum()
    figures = {"total": prices.sum() / actual} | in_noise(case, book, seed)
    assert abs(1 / figures["total"] - 1) <= 0.03 or any("balance" in w for w in model.warnings_)
    if not case.ordered:
        figures["new"] = model.predict(rows.assign(group=10**6)).sum() / actual
    if hasattr(model, "dispersion_") or isinstance(model, gr.FrequencySeverity | gr.MultiPeril):
        variance = book.get("variance", (book.y - prices) ** 2).sum()
        figures["spread"] = model.simulate(rows, n_trials=400, random_state=0).std / variance**0.5
    if hasattr(model, "predict_interval") and "truth" in book:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            ends = model.predict_interval(rows[:1_000])
        owns_up = "too narrow" in str([*model.warnings_, *(found.message for found in said)])
        assert owns_up or not case.selects
        if case.selects or not owns_up:
            figures["covered"] = book.truth[:1_000].between(ends.ci_low, ends.ci_high).mean()
    return figures


def averaged(case, books):
    if isinstance(case.model, gr.BayesianGLM) and importlib.util.find_spec("pymc") is None:
        pytest.skip("needs the extra glmrate[bayes]")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figures = [measured(case, book, seed) for seed, book in books.items()]
    return pd.DataFrame(figures).mean().dropna()


def check(case, figures):
    limits = {
        "total": (0.95, 1.05),
        "noise": (0, 0.5),
        "found": (0, 0.15),
        "new": (0.92, 1.08),
        "spread": (0.7, 1.4),
        "covered": (0 if case.selects else 0.85, 1),
    }
    assert {k: x for k, x in figures.items() if not limits[k][0] <= x <= limits[k][1]} == {}


def check_manual(case, figures):
    """To within what another processor's random draws can move."""
    text = PAGE.read_text("utf-8")
    row = " | ".join(f"{figures[name]:.2f}" if name in figures else "" for name in COLUMNS)
    found = re.search(rf"^\| {re.escape(case.name)} \|(.*)\|$", text, re.MULTILINE)
    if os.environ.get("GLMRATE_WRITE_EXAMPLES"):
        line = f"| {case.name} | {row} |"
        table = re.search(r"^\| Model \| Total ÷ actual.*\n(\|.*\n)*", text, re.MULTILINE)[0]
        renewed = table.replace(found[0], line) if found else f"{table}{line}\n"
        PAGE.write_text(text.replace(table, renewed), "utf-8")
        return
    assert found, "Run this test with GLMRATE_WRITE_EXAMPLES=1 to add its row to the manual."
    cells = zip(COLUMNS, found[1].split("|"), strict=True)
    shown = {name: float(cell) for name, cell in cells if cell.strip()}
    assert shown == pytest.approx(figures.to_dict(), abs=0.15, rel=0), "The manual is out of date."


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_on_simulated_books(case):
    seeds = range(FIRST_SEED, FIRST_SEED + case.books)
    figures = averaged(case, {seed: simulated(case.response, case.thin, seed) for seed in seeds})
    if not FIRST_SEED:
        check_manual(case, figures)
    check(case, figures)


@pytest.fixture(scope="module")
def real_book(portfolio):
    return portfolio("beMTPL97")


@pytest.mark.parametrize("case", [c for c in CASES if not c.thin], ids=lambda case: case.name)
def test_on_a_real_book(case, real_book):
    seeds = range(FIRST_SEED, FIRST_SEED + min(case.books, 3))
    figures = averaged(case, {seed: belgian(real_book, case.response, seed) for seed in seeds})
    check(case, figures)


def test_every_estimator_and_family_has_joined():
    classes = [getattr(gr, name) for name in gr.__all__]
    ours = {c for c in classes if isinstance(c, type) and issubclass(c, RatingModel)}
    assert ours == {type(case.model) for case in CASES}
    glms = [case.model for case in CASES if hasattr(case.model, "_family_asked")]
    names = {get_family(model._family_asked()).name for model in glms}
    assert names == {family.name for family in FAMILIES.values()} | {"Tweedie"}
