"""A penalty's path over pooled rows, against the same path over the rows themselves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmrate as gr
from glmrate.engine.glm import pools
from glmrate.engine.penalised import paths

N = 51_000
TERMS = "zone + age + offset(log(deal))"
MODELS = {
    "poisson": (f"claims ~ {TERMS}", {"exposure": "years"}),
    "tweedie": (f"loss ~ {TERMS}", {"exposure": "years", "family": gr.Tweedie(1.5)}),
    "binomial": (f"claimed ~ {TERMS}", {"weights": "years", "family": "binomial"}),
    "negative binomial": (
        f"claims ~ {TERMS}",
        {"exposure": "years", "family": "negative_binomial", "theta": 2.0},
    ),
}


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    zone, age = rng.integers(0, 5, N), rng.integers(18, 80, N)
    zone[:2] = 5  # one fold may hold all of a level
    years, deal = rng.choice([0.25, 0.5, 1], N), rng.choice([0.8, 1], N)
    claims = rng.poisson(years * deal * np.exp(0.1 * zone - 0.02 * age))
    claims[:2] = 1, 0
    columns = {"zone": pd.Categorical(zone), "age": age, "years": years, "deal": deal}
    amounts = {"claims": claims, "claimed": 1 * (claims > 0), "loss": rng.gamma(2 * claims, 50)}
    return pd.DataFrame(columns | amounts | {"value": rng.random(N)})


@pytest.fixture
def found(monkeypatch):
    """What each search for pools found."""
    seen = []
    monkeypatch.setattr(paths, "pools_of", lambda p: seen.append(pools.pools_of(p)) or seen[-1])
    return seen


def lasso(formula, options, **more):
    return gr.GLM(formula, penalty=gr.Penalty("cv", l1_ratio=1, cv=2), **options, **more)


@pytest.mark.parametrize("name", MODELS)
def test_pooling_changes_no_path_and_no_held_out_deviance(book, name, found, monkeypatch):
    def results():
        model = lasso(*MODELS[name]).fit(book)
        return model.cv_results_.deviance, model.penalty_path(book, alphas=4).select_dtypes(float)

    pooled = results()
    assert all(len(own.examples) < N / 20 for own in found)
    assert len(found) == 2
    monkeypatch.setattr(pools, "_MOST", 0)
    for ours, plain in zip(pooled, results(), strict=True):
        assert_allclose(ours, plain, rtol=1e-8, atol=1e-8)


def test_the_thread_count_changes_no_bit(book):
    one, two = (lasso(*MODELS["poisson"], n_jobs=n).fit(book).cv_results_ for n in (1, 2))
    assert_array_equal(one, two)


def test_rows_that_all_differ_are_not_pooled(book, found):
    lasso("claims ~ zone + value", {"exposure": "years"}).penalty_path(book, alphas=2)
    assert found == [None]
