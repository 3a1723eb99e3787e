"""Correlated random slopes, against glmmTMB, statsmodels and the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.errors import DataError, FormulaError

FORMULA = "y ~ x + (1 + x | g)"


def simulated(seed=0, correlation=0.6, slope=0.3, groups=100, rows=20, rate=1.0):
    """The intercepts have a standard deviation of 0.5."""
    rng, g = np.random.default_rng(seed), np.arange(groups).repeat(rows)
    first, second, third = rng.normal(size=(3, groups))[:, g]
    x, w = rng.uniform(-1, 2, (2, len(g)))
    slopes = slope * (correlation * first + np.sqrt(1 - correlation**2) * second)
    eta = 0.5 * first + (0.2 + slopes) * x
    amount = eta + 0.3 * third * w + rng.normal(size=len(g))
    truth = rate * np.exp(eta)
    return pd.DataFrame(
        {"g": g, "x": x, "w": w, "y": rng.poisson(truth), "z": amount, "truth": truth}
    )


@pytest.mark.filterwarnings("ignore:Priced as new groups")  # its large groups do differ
def test_laplace_matches_glmmtmb(portfolio):
    # glmmTMB 1.1.5, with the same formula and family = poisson
    book = portfolio("lgpif_coverages").query("CoverageBC > 0")
    fixed = "FreqBC ~ log(CoverageBC) + lnDeductBC + I(Year - 2008)"
    model = gr.GLMM(f"{fixed} + (1 + I(Year - 2008) | PolicyNum)", method="laplace").fit(book)
    table = model.coef_table()
    assert_allclose(table.coef, [-0.1301785, 0.7378360, -0.4167334, 0.0210257], atol=5e-5)
    assert_allclose(table.std_error, [0.2172101, 0.0271210, 0.0333452, 0.0195419], rtol=1e-3)
    assert model.log_likelihood_ == pytest.approx(-4957.2515854, abs=1e-5)
    assert model.n_parameters_ == 7
    assert_allclose(list(model.variances_.values()), [0.8090190, 0.0387223], rtol=1e-4)
    assert model.correlations_["PolicyNum"].iloc[0, 1] == pytest.approx(0.0740504, abs=1e-4)
    modes = model.predict(book.iloc[[0, 629, 1258]], effects="mode")
    assert_allclose(modes, [0.2674917, 0.3252713, 1.0811607], rtol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "quadrature", "pql"])
def test_two_slopes_of_a_gaussian_match_statsmodels(method):
    smf = pytest.importorskip("statsmodels.formula.api")
    book = simulated(groups=40)
    peer = smf.mixedlm("z ~ x", book, groups="g", re_formula="~ x + w")
    peer = peer.fit(reml=method == "pql", method="bfgs", gtol=1e-8)
    model = gr.GLMM("z ~ x + (x + w | g)", family="gaussian", method=method).fit(book)
    deviations = np.sqrt(list(model.variances_.values()))
    covariance = model.correlations_["g"] * np.outer(deviations, deviations)
    assert_allclose(covariance, peer.cov_re, atol=2e-4)
    assert_allclose(model.coef_table().coef, peer.fe_params, atol=1e-4)
    assert_allclose(model.predict(book), peer.fittedvalues, atol=1e-3)
    effects = model.random_effects().effect.to_numpy().reshape(3, -1).T
    assert_allclose(effects, pd.DataFrame(peer.random_effects).T, atol=1e-3)
    if method != "pql":
        assert model.log_likelihood_ == pytest.approx(peer.llf, abs=1e-5)


@pytest.mark.parametrize(
    "size", [{}, {"groups": 1_200, "rows": 5, "rate": 0.5}], ids=["thick", "thin"]
)
def test_the_truth_is_recovered_and_a_new_group_costs_the_mean(size):
    figures = []
    for seed in range(3):
        book = simulated(seed, **size)
        model = gr.GLMM(FORMULA, tol=1e-5).fit(book)
        ends = model.predict_interval(book)
        covered = book.truth.between(ends.ci_low, ends.ci_high).mean()
        new = model.predict(book.assign(g=-1)).sum() / book.y.sum()
        figures.append(
            [*model.variances_.values(), model.correlations_["g"].iloc[0, 1], covered, new]
        )
    intercept, slope, correlation, covered, new = np.mean(figures, axis=0)
    assert (intercept, slope) == pytest.approx((0.25, 0.09), rel=0.25)
    assert correlation == pytest.approx(0.6, abs=0.12)
    assert covered == pytest.approx(0.95, abs=0.03)
    assert new == pytest.approx(1, abs=0.05)


def test_prices_do_not_depend_on_where_the_number_is_zero():
    book = simulated()
    rows = pd.concat([book, book.assign(g=-1)])
    model = gr.GLMM(FORMULA).fit(book)
    moved = gr.GLMM("y ~ x + (I(3 * x + 2) | g)").fit(book)
    assert_allclose(moved.predict_interval(rows), model.predict_interval(rows), rtol=1e-4)
    assert_allclose(moved.influence(book), model.influence(book), rtol=1e-3)
    with pytest.warns(
        gr.RatingWarning, match="far from the rows.*Centre the number on about 2,?02"
    ):
        far = gr.GLMM("y ~ x + (I(x + 2020) | g)").fit(book)
    assert_allclose(far.predict(rows), model.predict(rows), rtol=1e-4)
    with pytest.raises(DataError, match="centre that number"):
        far.to_plan()


def test_it_saves_and_exports_beside_other_terms(tmp_path):
    book = simulated().assign(h=lambda rows: rows.g // 10)
    model = gr.GLMM("y ~ x + smooth(w) + (1 | h) + (1 + x | g)").fit(book)
    gr.save(model, tmp_path / "model")
    loaded, rows = gr.load(tmp_path / "model"), book.assign(g=book.g + 50)
    assert loaded.correlations_["g"].equals(model.correlations_["g"])
    assert_allclose(loaded.to_plan().predict(rows), model.predict(rows), rtol=1e-6)
    assert "Correlations" in str(loaded.summary())
    assert gr.GLMM("y ~ x + (x || g)").fit(book).correlations_ == {}


@pytest.mark.parametrize("correlation", [1, -1])
def test_a_correlation_at_its_bound_is_warned_of(correlation):
    with pytest.warns(gr.RatingWarning, match="at or next to its bound"):
        model = gr.GLMM(FORMULA).fit(simulated(correlation=correlation, slope=0.2, rate=5))
    assert model.converged_
    assert model.correlations_["g"].iloc[0, 1] == pytest.approx(correlation, abs=0.05)


def test_groups_that_are_all_alike_have_no_correlation():
    book = pd.DataFrame({"g": np.arange(20).repeat(3), "x": [0, 1, 2] * 20, "y": [1, 3, 4] * 20})
    with pytest.warns(gr.RatingWarning, match="cannot be estimated"):
        model = gr.GLMM(FORMULA).fit(book)
    assert np.isnan(model.correlations_["g"].iloc[0, 1])


def test_what_cannot_be_fitted_is_refused():
    book = simulated(groups=10)
    with pytest.raises(ValueError, match=r"estimated together.*\|\|"):
        gr.GLMM(FORMULA, variances={"g": 0.2}).fit(book)
    with pytest.raises(DataError, match="constant, or that repeats another"):
        gr.GLMM("y ~ (x | g)").fit(book.assign(x=3.0))
    with pytest.raises(DataError, match="constant, or that repeats another"):
        gr.GLMM("y ~ (x + w | g)").fit(book.assign(w=2 * book.x + 1))
    with pytest.raises(FormulaError, match="correlated effects, which BayesianGLM"):
        gr.BayesianGLM(FORMULA).fit(book)
