"""Penalised fits whose best rate for some rows is on its bound."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x, zone = rng.uniform(0, 1, 400), rng.choice(list("AB"), 400)
    claims = rng.poisson(np.maximum(3 * x - 1, 0) * (1 + (zone == "A")))
    return pd.DataFrame({"x": x, "zone": zone, "claims": claims})


def fitted(rows, terms, penalty=None):
    with pytest.warns(gr.RatingWarning, match="at its bound"):
        model = gr.PoissonGLM(f"claims ~ {terms}", link="identity", penalty=penalty).fit(rows)
    assert model.converged_
    return model


@pytest.mark.parametrize(
    ("terms", "penalty"),
    [
        ("zone + x", gr.Penalty(1e-9)),
        ("zone + x", gr.Penalty(1e-9, l1_ratio=1)),
        ("zone + x", gr.Penalty(1e-9, by_term=True)),
        ("zone + monotone(x, 'increasing')", None),
    ],
)
def test_a_penalty_that_does_nothing_gives_the_plain_fit(rows, terms, penalty):
    plain = fitted(rows, "zone + x").predict(rows)
    assert_allclose(fitted(rows, terms, penalty).predict(rows), plain, atol=1e-5)


def test_a_smooth_follows_the_bound(rows):
    assert fitted(rows, "zone + smooth(x)").deviance_ < 0.9 * fitted(rows, "zone + x").deviance_


def test_a_held_out_row_past_the_bound_does_not_rule_a_strength_out(rows, monkeypatch):
    monkeypatch.setattr("glmrate.models.glm.penalised.search._CV_STRENGTHS", 4)
    model = fitted(rows, "x", gr.Penalty(l1_ratio=1, cv=2))
    assert model.deviance_ == pytest.approx(fitted(rows, "x").deviance_, rel=0.01)
