"""A new family is one class and a line in the registry, because no caller asks its type."""

import ast
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmrate as gr
from glmrate.engine.families.base import Family, log_ratio
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.registry import FAMILIES, get_family


@dataclass(frozen=True)
class Geometric(Family):
    name = "Geometric"
    has_dispersion = False
    is_count = True

    def variance(self, rows, mu):
        return mu * (1 + mu)

    def log_variance_derivative(self, rows, mu):
        return 1 / mu + 1 / (1 + mu)

    def unit_deviance(self, rows, mu):
        return 2 * (log_ratio(rows.y, mu) - log_ratio(1 + rows.y, 1 + mu))

    def saturated_log_density(self, rows, dispersion):
        return rows.y * np.log(rows.y) - (1 + rows.y) * np.log1p(rows.y)

    def mixing(self, mean, weight):
        return mean / weight


@dataclass(frozen=True)
class Exponential(Family):
    name = "Exponential"
    support = "above zero"
    has_dispersion = False

    def impossible(self, y):
        return y <= 0

    def variance(self, rows, mu):
        return mu**2

    def log_variance_derivative(self, rows, mu):
        return 2 / mu

    def unit_deviance(self, rows, mu):
        return 2 * (rows.y / mu - 1 - np.log(rows.y / mu))

    def saturated_log_density(self, rows, dispersion):
        return -1 - np.log(rows.y)

    def draw(self, rng, rate, volume, dispersion):
        return rng.gamma(volume, rate)


def geometric(mu):
    return stats.geom(1 / (1 + mu), loc=-1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("toy", "truth", "log_density"),
    [(Geometric(), geometric, "logpmf"), (Exponential(), lambda mu: stats.expon(0, mu), "logpdf")],
    ids=["count", "amount"],
)
def test_a_new_family_is_fitted_simulated_and_summarised(
    monkeypatch, toy, truth, log_density, seed
):
    monkeypatch.setitem(FAMILIES, "toy", toy)
    book = pd.DataFrame({"area": np.repeat(["a", "b"], 150)})
    book["y"] = truth(np.repeat([0.8, 2.0], 150)).rvs(random_state=seed)
    model = gr.GLM("y ~ area", family="toy").fit(book)

    means = book.groupby("area")["y"].transform("mean").to_numpy()
    fitted = truth(means)
    assert_allclose(model.predict(book), means, rtol=1e-7)
    assert_allclose(model.to_plan().predict(book), means, rtol=1e-7)
    assert_allclose(model.log_likelihood_, getattr(fitted, log_density)(book["y"]).sum())
    assert f"{toy.name} GLM, log link" in str(model.summary())
    totals = model.simulate(book, n_trials=4000, random_state=seed).totals
    assert_allclose(totals.mean(), means.sum(), rtol=0.01)
    assert_allclose(totals.var(), fitted.var().sum(), rtol=0.1)


Y, MU, WEIGHT = np.array([0.5, 2.0, 1.5]), np.array([0.8, 1.1, 2.0]), np.array([2.0, 1.0, 4.0])


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("gaussian", stats.norm(MU, np.sqrt(0.7 / WEIGHT))),
        ("lognormal", stats.lognorm(np.sqrt(0.7 / WEIGHT), scale=MU)),
        ("gamma", stats.gamma(WEIGHT / 0.7, scale=MU * 0.7 / WEIGHT)),
        ("inverse_gaussian", stats.invgauss(MU * 0.7 / WEIGHT, scale=WEIGHT / 0.7)),
    ],
)
def test_each_rows_log_density_is_scipys(name, theirs):
    assert_allclose(
        get_family(name).log_density(Observations(Y, WEIGHT), MU, 0.7), theirs.logpdf(Y)
    )


CLASSES = {type(f).__name__ for f in FAMILIES.values()} | {"PowerFamily", "Tweedie"}
NAMES = {*FAMILIES, "tweedie", *(family.name for family in FAMILIES.values())}


def is_family_test(node):
    """By class, by name, by its power's value, or by probing for a power or a theta."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and len(node.args) > 1:
        subject, asked = map(ast.unparse, node.args[:2])
        if node.func.id in ("getattr", "hasattr"):
            return "family" in subject and asked in ("'power'", "'theta'")
        return node.func.id in ("isinstance", "issubclass") and bool(CLASSES & words(asked))
    if not isinstance(node, ast.Compare):
        return False
    text, parts = ast.unparse(node), list(ast.walk(node))
    if CLASSES & {part.id for part in parts if isinstance(part, ast.Name)}:
        return True
    constants = {part.value for part in parts if isinstance(part, ast.Constant)}
    by_power = re.search(r"family\.(variance_)?power", text) and constants - {None}
    return "family" in text and bool(NAMES & constants or by_power)


def words(text):
    return set(re.findall(r"\w+", text))


def family_tests(source):
    return [ast.unparse(node) for node in ast.walk(ast.parse(source)) if is_family_test(node)]


@pytest.mark.parametrize(
    "line",
    [
        "isinstance(f, Poisson | Gamma)",
        "type(f) is PowerFamily",
        "family == 'binomial'",
        "self._family.name in ('Poisson', 'Gamma')",
        "family.variance_power == 1",
        "getattr(family, 'theta', None)",
    ],
)
def test_each_way_to_ask_a_familys_type_is_counted(line):
    assert len(family_tests(line)) == 1


def test_few_places_ask_a_familys_type():
    package = Path(gr.__file__).parent
    # Severity curves have families of their own, under some of the same names.
    exempt = package / "engine" / "families", package / "ratemaking" / "severity"
    found = [
        f"{path.relative_to(package)}: {test}"
        for path in package.rglob("*.py")
        if path.parent not in exempt
        for test in family_tests(path.read_text(encoding="utf-8"))
    ]
    assert len(found) < 8, "Give Family an attribute or a method for:\n" + "\n".join(found)
