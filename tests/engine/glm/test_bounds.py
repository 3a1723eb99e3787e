import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import glmrate as gr


@pytest.mark.parametrize("link", ["identity", "sqrt"])
@pytest.mark.parametrize("family", ["poisson", gr.Tweedie(1.5)])
def test_a_level_without_claims_leaves_the_others_at_their_own_rates(family, link):
    book = {"zone": list("AABBCC"), "years": [1, 3, 0.5, 1.5, 1, 1], "y": [1, 1, 2, 1, 0, 0]}
    with pytest.warns(gr.RatingWarning, match="no claims: 'C'"):
        model = gr.GLM("y ~ zone", family=family, link=link, exposure="years").fit(book)
    assert model.converged_
    assert_allclose(model.predict_rate({"zone": list("ABC")}), [0.5, 1.5, 0], atol=1e-7)


def test_an_additive_plan_is_the_best_that_has_no_negative_rate():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"x": rng.integers(0, 6, 300), "z": rng.integers(0, 2, 300)})
    book["y"] = rng.poisson(0.2 * np.maximum(book.x + book.z - 1, 0) ** 2)
    with pytest.warns(gr.RatingWarning, match="leaves the rate at its bound"):
        model = gr.PoissonGLM("y ~ x + z", link="identity").fit(book)
    columns = np.column_stack([np.ones(300), book.x, book.z])
    best = optimize.minimize(
        lambda coef: (columns @ coef - special.xlogy(book.y, np.abs(columns @ coef))).mean(),
        np.ones(3),
        method="SLSQP",
        constraints=optimize.LinearConstraint(np.unique(columns, axis=0), 0),
        tol=1e-13,
    )
    assert model.converged_
    assert_allclose([model.intercept_, *model.coef_], best.x, atol=1e-5)


def test_a_log_binomial_stops_at_a_probability_of_one():
    book = {"zone": list("AAAABBCC"), "y": [1, 0, 0, 0, 1, 1, 0, 1]}
    with pytest.warns(gr.RatingWarning, match="at its bound in 2 rows"):
        model = gr.BinomialGLM("y ~ zone", link="log").fit(book)
    assert model.converged_
    assert_allclose(model.predict({"zone": list("ABC")}), [0.25, 1, 0.5], atol=1e-7)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_is_named_under_each_link(link):
    x = np.random.default_rng(0).normal(size=600)
    with pytest.warns(gr.RatingWarning, match="put no limit on"):
        gr.BinomialGLM("y ~ x", link=link).fit({"x": x, "y": x > 0})
