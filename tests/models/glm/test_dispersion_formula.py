"""A model of the dispersion: against glmmTMB, against the truth, and in all that it feeds."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmrate as gr


def severities(seed, n=3_000):
    """Gamma claims whose dispersion is 0.2 in zone A and 2 in zone B."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"zone": rng.choice(["A", "B"], n), "x": rng.uniform(-1, 1, n)})
    book["claims"], book["phi"] = rng.integers(1, 4, n), np.where(book.zone == "A", 0.2, 2.0)
    book["mu"] = 100 * np.exp(0.5 * book.x)
    return book.assign(loss=rng.gamma(book.claims / book.phi, book.mu * book.phi))


def gamma(formula="loss ~ x", dispersion_formula="zone", **options):
    return gr.GammaGLM(formula, exposure="claims", dispersion_formula=dispersion_formula, **options)


@pytest.fixture(scope="module")
def rows():
    return severities(0)


@pytest.fixture(scope="module")
def model(rows):
    return gamma(base_levels="first").fit(rows)


@pytest.mark.parametrize("family", ["gamma", "tweedie"])
def test_it_agrees_with_glmmtmb(portfolio, portfolio_path, family):
    figures = json.loads(portfolio_path("dataCar").with_name("r_figures.json").read_text())
    theirs = {k: pd.Series(v).to_numpy() for k, v in figures[f"dispersion_{family}"].items()}
    if family == "gamma":  # glmmTMB models the shape, which is 1 over the dispersion
        book, sign = portfolio("dataCar").query("numclaims == 1"), -1
        model = gr.GammaGLM("claimcst0 ~ area + gender", base_levels="first")
        model.set_params(dispersion_formula="gender + veh_value")
    else:
        book, sign = portfolio("cplm_AutoClaim").query("IN_YY"), 1
        model = gr.TweedieGLM("CLM_AMT / 1000 ~ CAR_USE + AREA + MVR_PTS", power="mle")
        bases = {"CAR_USE": "Commercial", "AREA": "Rural"}
        model.set_params(dispersion_formula="AREA + MVR_PTS", base_levels=bases)
    for dispersion in (None, "mle"):
        model.set_params(dispersion=dispersion).fit(book)
        assert_allclose(model.coef_table().coef, theirs["coef"], atol=1e-4)
        assert_allclose(sign * model.dispersion_table().coef, theirs["disp_coef"], atol=1e-4)
        assert_allclose(model.log_likelihood_, theirs["logLik"], atol=1e-4)
        assert model.n_parameters_ == len(theirs["coef"]) + 3 + (family == "tweedie")
        wider = 1 if dispersion else (model.pearson_dispersion_ / model.dispersion_) ** 0.5
        assert_allclose(model.coef_table().std_error, wider * theirs["se"], rtol=0.01)
    assert_allclose(model.dispersion_table().std_error, theirs["disp_se"], rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_the_truth_is_recovered_and_covered():
    covered = []
    for seed in range(40):
        model = gamma(base_levels="first").fit(severities(seed, 600))
        table = pd.concat([model.coef_table(), model.dispersion_table()])
        truth = [np.log(100), 0.5, np.log(0.2), np.log(10)]
        covered.append((table.ci_low < truth) & (truth < table.ci_high))
    assert np.mean(covered, axis=0).min() >= 0.85


def test_an_intercept_alone_gives_the_plain_fit(rows):
    plain = gamma(dispersion_formula=None).fit(rows)
    same = gamma(dispersion_formula="1", dispersion="pearson").fit(rows)
    assert_allclose(same.coef_table().iloc[:, 2:], plain.coef_table().iloc[:, 2:], atol=1e-8)
    assert_allclose(same.predict_dispersion(rows), plain.predict_dispersion(rows))
    assert_allclose([same.aic_, same.deviance_], [plain.aic_, plain.deviance_])


def test_it_is_the_glm_at_those_weights(rows, model):
    book = rows.assign(precision=1 / model.predict_dispersion(rows))
    weighted = gamma(dispersion_formula=None, weights="precision").fit(book)
    assert_allclose(model.coef_table().iloc[:, 2:4], weighted.coef_table().iloc[:, 2:4], rtol=1e-6)
    assert_allclose(model.drop1(rows).statistic, weighted.drop1(book).statistic, rtol=1e-6)
    assert_allclose(model.influence(rows), weighted.influence(book), rtol=1e-5)
    assert_allclose(model.to_statsmodels(rows).bse, model.coef_table().std_error, rtol=1e-5)
    assert model.balance_ == pytest.approx(rows.loss.sum() / model.predict(rows).sum())
    ratio = rows.loss / model.predict(rows)
    assert model.deviance_ == pytest.approx(2 * rows.claims @ (ratio - 1 - np.log(ratio)))


def test_residuals_allow_for_it(rows, model):
    assert stats.kstest(model.residuals(rows, kind="quantile"), "norm").pvalue > 0.001
    by_zone = pd.Series(model.residuals(rows, kind="pearson")).groupby(rows.zone).std()
    assert by_zone["A"] / by_zone["B"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("family", ["gamma", "gaussian", "tweedie"])
def test_each_zone_is_simulated_at_its_own_variance(rows, family):
    rng, volume = np.random.default_rng(1), rows.claims
    power = {"gamma": 2, "gaussian": 0, "tweedie": 1.5}[family]
    variance = volume * rows.phi * rows.mu**power
    if family == "gaussian":
        rows = rows.assign(loss=rng.normal(volume * rows.mu, variance**0.5))
    elif family == "tweedie":
        counts = rng.poisson(2 * volume * rows.mu**0.5 / rows.phi)
        rows = rows.assign(loss=rng.gamma(counts, rows.phi * rows.mu**0.5 / 2))
    options = {"family": gr.Tweedie(1.5) if power == 1.5 else family, "link": "log"}
    model = gr.GLM("loss ~ x", exposure="claims", dispersion_formula="zone", **options).fit(rows)
    for _, own in rows[:200].groupby("zone"):
        found = model.simulate(own, n_trials=2_000, random_state=0)
        assert found.std == pytest.approx(variance[own.index].sum() ** 0.5, rel=0.12)


def test_a_severity_brings_it_to_the_composite(rows):
    frequency, severity = gr.PoissonGLM("1"), gr.GammaGLM("loss ~ x", dispersion_formula="zone")
    book = pd.concat([rows, rows[:5].assign(zone="C", claims=0, loss=0.0)], ignore_index=True)
    model = gr.FrequencySeverity(frequency, severity=severity, claims="claims").fit(book)
    for _, own in rows[:200].groupby("zone"):
        variance = book.claims.mean() * own.mu**2 * (1 + own.phi)
        found = model.simulate(own, n_trials=2_000, random_state=0)
        assert found.std == pytest.approx(variance.sum() ** 0.5, rel=0.12)
    assert model.simulate(book[-5:], n_trials=10, random_state=0).expected > 0
    with pytest.raises(gr.FormulaError, match="will not be known"):
        model.set_params(severity__dispersion_formula="claims").fit(rows)


def test_it_is_saved_and_no_price_needs_its_columns(rows, model, tmp_path):
    gr.save(model, tmp_path / "model.json")
    loaded = gr.load(tmp_path / "model.json")
    assert_allclose(loaded.predict_dispersion(rows), model.predict_dispersion(rows))
    assert "log dispersion" in str(loaded.summary())
    for pricer in (loaded, loaded.to_plan()):
        assert_allclose(pricer.predict(rows[["x", "claims"]]), model.predict(rows))


@pytest.mark.parametrize("options", [{}, {"penalty": gr.Penalty(1e-4)}])
def test_it_works_beside_penalties(rows, options):
    model = gamma("loss ~ zone + smooth(x)", **options).fit(rows)
    assert_allclose(model.predict_dispersion(rows), rows.phi, rtol=0.12)
    assert_allclose(model.predict_rate(rows), rows.mu, rtol=0.08)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gr.PoissonGLM("claims ~ x", dispersion_formula="zone"), "Poisson family has no disp"),
        (gr.BinomialGLM("claims ~ x", dispersion_formula="zone"), "has no dispersion"),
        (gr.NegativeBinomialGLM("claims ~ x", dispersion_formula="zone"), "has no dispersion"),
        (gr.GLM("loss ~ x", family="lognormal", dispersion_formula="zone"), "does not take"),
        (gamma(dispersion=2.0), "only one"),
        (gamma(dispersion_formula="zonee"), "In dispersion_formula.*zonee"),
        (gamma(dispersion_formula="smooth(x)"), "is penalised"),
        (gamma(dispersion_formula="log(loss)"), "uses the response"),
        (gamma(dispersion_formula="loss ~ zone"), "no left side"),
        (gamma(dispersion_formula="zone + phi"), "already explain phi"),
        (gamma(dispersion_formula="C(x == first)"), "fewer than 2 losses"),
        (gamma(dispersion_formula=["zone"]), "must be text"),
    ],
)
def test_bad_input_is_named(rows, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(rows.assign(first=rows.x[0]))


def test_a_level_that_is_thin_or_fitted_exactly_is_reported(rows):
    book = rows.assign(zone=rows.zone.where(rows.index >= 5, "C"))
    with pytest.warns(gr.RatingWarning, match="fewer than 10 losses: 'C'"):
        gamma().fit(book)
    book.loc[book.zone == "C", "loss"] = 100.0 * book.claims
    with pytest.raises(gr.DataError, match="runs to zero"):
        gamma("loss ~ zone").fit(book)
