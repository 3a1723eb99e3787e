"""The tables of docs/estimators.md: each "yes" fits and prices, and each "no" is refused."""

import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

import glmrate as gr

PAGE = (Path(__file__).parents[1] / "docs" / "estimators.md").read_text("utf-8")
OPTIONS = {
    "GEE": {"group": "policy"},
    "BayesianGLM": {"chains": 1, "draws": 10, "tune": 10, "random_state": 0},
    "AutoGLM": {"cv": 2, "interactions": 0},
    "RegressionCredibility": {"group": "town"},
}


def cells(heading):
    """The code in a row's first cell, the code atop a column, and whether they meet at "yes"."""
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("| ")]
    header, *rows = ([cell.strip() for cell in line[1:-1].split(" | ")] for line in lines)
    assert rows
    for first, *answers in rows:
        code = re.search("`(.+)`", first)[1].replace(r"\|", "|")
        for column, answer in zip(header[1:], answers, strict=True):
            yield code, column.strip("`"), {"yes": True, "no": False}[answer.split(",")[0]]


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(0), 600
    town, age = rng.integers(8, size=n), rng.uniform(0, 1, n)
    claims = rng.poisson(np.exp(0.1 * town + age) * rng.gamma(3, 1 / 3, n))
    return pd.DataFrame(
        {
            "policy": np.arange(n) // 3,
            "area": rng.choice(list("ABC"), n),
            "fuel": rng.choice(["Diesel", "Petrol"], n),
            "age": age,
            "tariff": rng.choice([0.9, 1.1], n),
            "town": town,
            "lat": 50 + town // 3,
            "lon": 4 + town % 3,
            "claims": claims,
            "claimed": np.minimum(claims, 1),
            "loss": rng.gamma(2 * claims, 50),
            "size": rng.gamma(4, 25 + 5 * town),
        }
    )


def build(name, response, terms, **options):
    if name == "GLMM" and "|" not in terms:
        terms += " + (1 | town)"
    return getattr(gr, name)(f"{response} ~ {terms}", **OPTIONS.get(name, {}), **options)


def check(model, table, is_taken, refusal, *y):
    if not is_taken:
        with pytest.raises(ValueError, match=refusal):
            model.fit(table, *y)
        return
    with warnings.catch_warnings():
        # The fits are far too short and small to be good ones.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", gr.RatingWarning)
        assert np.isfinite(np.asarray(model.fit(table, *y).predict(table))).all()


@pytest.mark.parametrize(("term", "name", "is_taken"), list(cells("Terms")))
def test_terms(rows, term, name, is_taken):
    options = {"family": "poisson"} if name == "GLM" else {}
    # A refusal names the term or the estimator, as a misspelt column in the table would not.
    refusal = rf"{name}|fixed|offset|random|factor|{term.split('(')[0].split(' ')[0] or 'random'}\("
    check(build(name, "claims", term, **options), rows, is_taken, refusal)


@pytest.mark.parametrize(("family", "name", "is_taken"), list(cells("Families")))
def test_families(rows, family, name, is_taken):
    if power := re.fullmatch(r"gr\.Tweedie\((.+)\)", family):
        family, response = gr.Tweedie(float(power[1])), "loss"
    else:
        family = family.strip('"')
        counts = {"poisson": "claims", "negative_binomial": "claims", "binomial": "claimed"}
        response = counts.get(family, "size")
    check(build(name, response, "fuel", family=family), rows, is_taken, "famil")


@pytest.mark.parametrize(("name", "is_taken"), [(name, yes) for name, _, yes in cells("Dask")])
def test_dask(rows, name, is_taken):
    table = pytest.importorskip("dask.dataframe").from_pandas(rows, npartitions=2)
    y = []
    if name == "FrequencySeverity":
        severity = gr.GammaGLM("loss ~ fuel")
        model = gr.FrequencySeverity(gr.PoissonGLM("fuel"), severity=severity, claims="claims")
    elif name == "MultiPeril":
        model = gr.MultiPeril(gr.TweedieGLM("{peril} ~ fuel"), perils=["loss", "size"])
    elif name in ("BuhlmannStraub", "HierarchicalCredibility"):
        groups = "town" if name == "BuhlmannStraub" else ["lat", "town"]
        model, y = getattr(gr, name)(groups), [table["claims"]]
    else:
        model = build(name, "claims", "fuel + fuse(area)" if name == "GLM" else "fuel")
    check(model, table, is_taken, "Dask", *y)


def test_no_estimator_is_left_out():
    classes = {name: getattr(gr, name) for name in gr.__all__}
    takes = {
        name: inspect.signature(value).parameters
        for name, value in classes.items()
        if hasattr(value, "fit") and name != "GLMClassifier"  # which wraps one of the others
    }
    one_family = {name for name in takes if "cov_group" in takes[name] and name != "GLM"}
    assert all(name.endswith("GLM") and "family" not in takes[name] for name in one_family)
    names = set(takes) - one_family
    assert {name for name, _, _ in cells("Dask")} == names
    for heading, argument in [("Terms", "formula"), ("Families", "family")]:
        listed = {name for _, name, _ in cells(heading)}
        assert listed == {name for name in names if argument in takes[name]}
