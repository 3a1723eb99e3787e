"""BayesianGLM against exact posteriors and the GLMM, and what it does with its draws."""

import importlib
import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

import glmrate as gr
from glmrate.engine.bayes.nuts import Schedule, require_sampler
from glmrate.models.bayes import model as bayes
from glmrate.models.bayes.diagnostics import Parameter, diagnose, sampling_warnings

FORMULA = "claims ~ area + age + (1 | zip)"


def sampled(formula, rows, **options):
    quick = {"chains": 2, "draws": 300, "tune": 100, "random_state": 1, "progress": False}
    return gr.BayesianGLM(formula, **quick | options).fit(rows)


def assert_within_monte_carlo_error(draws, mean, sd):
    """Four standard errors, of draws that are worth at least a third of their number."""
    error = 4 / np.sqrt(len(draws) / 3)
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=error)
    assert_allclose(draws.std(axis=0) / sd, 1, atol=error)


@pytest.fixture(scope="module")
def az():
    require_sampler()
    return importlib.import_module("arviz")


@pytest.fixture(scope="module")
def truth():
    return np.random.default_rng(0).normal(0, 0.4, 60)


@pytest.fixture(scope="module")
def cells(truth):
    """Groups from under one claim to tens of thousands."""
    rng, n = np.random.default_rng(1), 360
    zips, area, age = np.arange(n) % 60, rng.integers(3, size=n), rng.integers(20, 70, n)
    years = np.geomspace(0.5, 1e5, 60)[zips] * rng.uniform(0.5, 1.5, n)
    claims = rng.poisson(years * np.exp(-2 + 0.2 * area - 0.01 * age + truth[zips]))
    area = np.array(list("ABC"))[area]
    return pd.DataFrame({"zip": zips, "area": area, "age": age, "years": years, "claims": claims})


@pytest.fixture(scope="module")
def model(cells):
    return sampled(FORMULA, cells, exposure="years", base_levels="first")


def test_gamma_priors_give_the_exact_poisson_gamma_posterior():
    # Zone A's 3 claims in 10 years come in two rows. Zone B has none.
    rows = {"zone": list("AABC"), "years": [4, 6, 5, 5000], "claims": [1, 2, 0, 700]}
    priors = {"zone": gr.Prior.gamma(2, 20)}
    fit = sampled("claims ~ zone - 1", rows, exposure="years", priors=priors, draws=1500)
    exact, zones = stats.gamma([5, 2, 702], scale=1 / np.array([30, 25, 5020])), list("ABC")
    draws = fit.predict_draws({"zone": zones}, kind="rate")
    assert_within_monte_carlo_error(draws, exact.mean(), exact.std())
    assert_allclose(fit.predict_rate({"zone": zones}), draws.mean(axis=0))
    ends = fit.predict_interval({"zone": zones, "years": [1] * 3}, confidence=0.9)
    assert_allclose(exact.cdf(ends[["ci_low", "ci_high"]].T), [[0.05] * 3, [0.95] * 3], atol=0.025)
    assert_allclose(fit.to_plan().predict_rate({"zone": zones}), draws.mean(axis=0), rtol=1e-7)


def test_a_book_without_claims_lowers_a_given_prior():
    rows, options = {"years": [4, 6], "claims": [0, 0]}, {"exposure": "years", "draws": 600}
    fit = sampled("claims ~ 1", rows, priors={"Intercept": gr.Prior.gamma(5, 20)}, **options)
    exact = stats.gamma(5, scale=1 / 30)
    assert_within_monte_carlo_error(fit.predict_draws({"years": 1}), exact.mean(), exact.std())
    assert fit.null_deviance_ == 0
    with pytest.raises(gr.DataError, match="zero in every row.*Intercept"):
        sampled("claims ~ 1", rows, **options)


def test_the_eight_schools_have_the_posterior_that_quadrature_gives():
    """Rubin (1981): the variance may well be 0, which is the classic trap for a sampler."""
    y, error = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
    rows = {"school": range(8), "y": y, "w": 1 / error**2}
    priors = {"Intercept": gr.Prior.normal(0, 5), "school": gr.Prior.half_normal(10)}
    options = {"family": "gaussian", "weights": "w", "dispersion": 1, "priors": priors}
    fit = sampled("y ~ (1 | school)", pd.DataFrame(rows), draws=750, **options)
    sds = np.linspace(0.02, 50, 1250)
    covariances = [25 + np.diag(sd**2 + error**2) for sd in sds]
    chance = np.array([stats.multivariate_normal.pdf(y, cov=c) for c in covariances])
    chance *= stats.halfnorm(scale=10).pdf(sds)
    chance /= chance.sum()
    mean = chance @ sds
    drawn = fit.idata_.posterior["sd(school)"].to_numpy().ravel()
    assert_within_monte_carlo_error(drawn, mean, np.sqrt(chance @ sds**2 - mean**2))
    prices = chance @ [y - error**2 * np.linalg.solve(c, y) for c in covariances]
    assert_allclose(fit.predict(pd.DataFrame(rows)), prices, atol=0.6)


def test_it_agrees_with_the_glmm_on_large_data(model, cells):
    glmm = gr.GLMM(FORMULA, exposure="years", base_levels="first").fit(cells)
    for ours, theirs, value in [
        (model.coef_table(), glmm.coef_table(), "coef"),
        (model.random_effects(), glmm.random_effects(), "effect"),
    ]:
        assert list(ours.columns[: theirs.shape[1]]) == list(theirs.columns)
        assert_allclose((ours[value] - theirs[value]) / theirs.std_error, 0, atol=0.3)
        assert_allclose(ours.std_error, theirs.std_error, rtol=0.25)
    assert_allclose(ours.credibility, theirs.credibility, atol=0.04)
    assert_allclose(model.variances_["zip"], glmm.variances_["zip"], rtol=0.15)
    assert_allclose(model.predict(cells), glmm.predict(cells), rtol=0.07)


def test_thin_and_very_large_groups_mix_alike(model, truth, az):
    effects = model.random_effects(confidence=0.9)
    assert effects.credibility.min() < 0.1
    assert effects.credibility.max() > 0.999
    assert az.ess(model.idata_)["1 | zip"].min() > 300
    assert model.idata_.sample_stats["n_steps"].mean() < 16
    assert 0.8 <= np.mean((effects.ci_low < np.exp(truth)) & (np.exp(truth) < effects.ci_high)) < 1


def test_many_thin_groups_give_back_their_variance_and_beat_both_glms():
    rng, n = np.random.default_rng(5), 400
    rates = np.exp(1 + rng.normal(0, 0.4, n))
    train, test = (pd.DataFrame({"g": range(n), "claims": rng.poisson(rates)}) for _ in range(2))
    fit = sampled("claims ~ (1 | g)", train)
    low, high = np.quantile(fit.idata_.posterior["sd(g)"], [0.025, 0.975])
    assert low < 0.4 < high < low + 0.2
    ends = fit.predict_interval(train, confidence=0.9)
    assert_allclose(np.mean((ends.ci_low < rates) & (rates < ends.ci_high)), 0.9, atol=0.05)
    with pytest.warns(gr.RatingWarning, match="no claims"):
        fixed = gr.PoissonGLM("claims ~ C(g)").fit(train)
    without = gr.PoissonGLM("claims ~ 1").fit(train)
    assert fit.score(test) > max(fixed.score(test), without.score(test)) + 0.03


def test_motorins_converges_from_two_chains_of_500(portfolio, az):
    formula = "Claims ~ C(Kilometres) + C(Bonus) + (1 | Zone) + (1 | Make)"
    fit = sampled(formula, portfolio("motorins"), exposure="Insured", draws=500, tune=500)
    assert max(float(values.max()) for values in az.rhat(fit.idata_).data_vars.values()) < 1.05
    assert fit.converged_


@pytest.mark.parametrize(
    ("family", "response", "options", "shapes"),
    [
        (gr.Tweedie("mle"), "loss", {"exposure": "years"}, ["dispersion", "power"]),
        ("negative_binomial", "claims", {"exposure": "years"}, ["theta"]),
        ("gamma", "premium", {"offset": "known"}, ["dispersion"]),
        ("binomial", "claimed", {"exposure": "years"}, []),
    ],
)
def test_each_family_agrees_with_its_glm(family, response, options, shapes):
    rng, n = np.random.default_rng(2), 1500
    rows = pd.DataFrame({"area": rng.choice(["A", "B"], n), "years": rng.choice([0.5, 1.0], n)})
    rows["known"], mean = rng.normal(0, 0.2, n), np.where(rows.area == "A", 1.0, 1.5)
    rows["claims"] = rng.poisson(mean * rows.years * rng.gamma(2, 0.5, n))
    rows["loss"], rows["claimed"] = rng.gamma(2 * rows.claims, 500), rows.claims > 0
    rows["premium"] = rng.gamma(4, 100 * mean * np.exp(rows.known))
    dispersion = "mle" if "dispersion" in shapes else None
    fit = sampled(f"{response} ~ area", rows, family=family, dispersion=dispersion, **options)
    glm = gr.GLM(f"{response} ~ area", family=family, dispersion=dispersion, **options).fit(rows)
    ours, theirs = fit.coef_table(), glm.coef_table()
    assert_allclose((ours.coef - theirs.coef) / theirs.std_error, 0, atol=0.3)
    assert_allclose(ours.std_error, theirs.std_error, rtol=0.2)
    for name in shapes:
        spread = float(fit.idata_.posterior[name].std())
        assert abs(getattr(fit, f"{name}_") - getattr(glm, f"{name}_")) < 0.4 * spread
    # Twice the log-likelihood falls short of its peak by a chi-square.
    total = fit.idata_.log_likelihood[response].sum("row").mean()
    if response == "loss":  # a GLM's density is that of the rate
        total += np.log(rows.years[rows.loss > 0]).sum()
    assert_allclose(2 * (glm.log_likelihood_ - total), glm.n_parameters_, rtol=0.3)
    assert_allclose(fit.predict(rows), fit.predict_draws(rows).mean(axis=0), rtol=1e-10)
    outcomes = fit.predict_draws(rows.drop(columns=response), kind="outcome", random_state=0)
    assert_allclose(outcomes.sum(axis=1).mean(), rows[response].sum(), rtol=0.02)


def test_a_believed_relativity_is_weighed_against_the_data(book):
    priors = {"zone": {"B": gr.Prior.between(1.1, 1.5)}, "Intercept": gr.Prior.gamma(2, 4)}
    fit = sampled("claims ~ zone", book, exposure="exposure", priors=priors)
    # With the base rate integrated out, 2 + 5 claims fall on 4 + 4 + 2 × relativity years.
    x = np.linspace(-1, 1.5, 2001)
    belief = stats.norm(np.log(1.1 * 1.5) / 2, np.log(1.5 / 1.1) / (2 * 1.959964))
    chance = special.softmax(belief.logpdf(x) + 3 * x - 7 * np.log(8 + 2 * np.exp(x)))
    drawn = fit.idata_.posterior["zone"].sel({"zone level": "B"}).to_numpy().ravel()
    assert_within_monte_carlo_error(drawn, chance @ x, np.sqrt(chance @ x**2 - (chance @ x) ** 2))
    row = fit.relativities(confidence=0.8).iloc[1]
    assert_allclose([row.ci_low, row.ci_high], np.exp(np.quantile(drawn, [0.1, 0.9])))
    assert fit.priors_.source.tolist() == ["given", "given"]


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_default_priors_do_not_depend_on_units_or_origins():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"a": list("AB") * 6, "x": rng.normal(size=12), "y": rng.gamma(2, 1, 12)})
    moved = rows.assign(x=2020 + 1000 * rows.x, y=1e6 * rows.y)
    first, second = (sampled("y ~ a * x", table, family="gamma") for table in (rows, moved))
    assert_allclose(second.predict(moved), 1e6 * first.predict(rows), rtol=0.1)
    sds = [float(text.split("sd=")[1][:-1]) for text in first.priors_.prior]
    wider = [float(text.split("sd=")[1][:-1]) for text in second.priors_.prior]
    assert_allclose(wider, sds / np.array([1, 1, 1000, 1000, 1]), rtol=1e-4)


def test_a_level_without_claims_gets_a_price_and_a_copied_column_a_warning(book):
    rows = book.assign(claims=[1, 1, 0, 0], copy=book.zone)
    with pytest.warns(gr.RatingWarning, match="aliased.*copy") as caught:
        fit = sampled("claims ~ zone + copy", rows, exposure="exposure")
    assert len(caught) == 1
    rate_a, rate_b = fit.predict_rate(rows)[[0, 2]]
    assert 0.1 < rate_b < rate_a < 0.5
    assert fit.coef_table().iloc[2, 2:].fillna(-1).tolist() == [0] + [-1] * 5


def test_a_new_group_is_priced_at_the_populations_mean(model):
    rows = pd.DataFrame({"zip": [998, 998, 999], "area": "A", "age": 0, "years": 1.0})
    posterior = model.idata_.posterior
    mean = float(np.exp(posterior["Intercept"] + posterior["sd(zip)"] ** 2 / 2).mean())
    assert_allclose(model.predict(rows), mean)
    draws = model.predict_draws(rows, random_state=0)
    assert_array_equal(draws[:, 0], draws[:, 1])
    assert abs(np.corrcoef(draws[:, 1:].T)[0, 1]) < 0.2
    assert_allclose(draws.mean(), mean, rtol=0.05)
    ends = model.predict_interval(rows, confidence=0.8)
    assert_allclose(ends.iloc[0, 1:], np.quantile(draws, [0.1, 0.9]), rtol=0.08)
    held = model.predict_interval(rows.tail(1).assign(zip=3), confidence=0.8, at={"zip": 999})
    assert_array_equal(held, ends.tail(1))


def test_a_new_groups_price_that_rests_on_a_few_draws_is_doubted():
    rows = {"g": list("ABC"), "claims": [30, 900, 27_000]}
    with pytest.warns(gr.RatingWarning, match="Priced as new groups of 'g'"):
        fit = sampled("claims ~ (1 | g)", rows, priors={"g": gr.Prior.half_normal(3)})
    assert_allclose(fit.predict(rows), rows["claims"], rtol=0.1)
    with pytest.warns(gr.RatingWarning, match="new group of 'g'.*narrower prior"):
        fit.predict({"g": "D"})


def test_unseen_levels_follow_the_contract(model):
    rows = pd.DataFrame({"zip": 59, "area": list("ABCD"), "age": 40, "years": 1.0})
    with pytest.raises(gr.DataError, match="'area'.*'D'"):
        model.predict(rows)
    with pytest.warns(gr.RatingWarning, match="mean relativity"):
        table = pickle.loads(pickle.dumps(model)).set_params(unseen="mean").predict_interval(rows)
    exposure = model.relativities().exposure[:3]
    assert_allclose(table.expected[3], np.average(table.expected[:3], weights=exposure), rtol=1e-3)
    assert table.ci_low.isna().tolist() == [False, False, False, True]


def test_predicting_many_rows_takes_far_less_memory_than_their_draws(model):
    n = 40_000
    rows = pd.DataFrame({"zip": np.arange(n) % 70, "area": "A", "age": np.linspace(20, 70, n)})
    tracemalloc.start()
    rates = model.predict_rate(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * 600 * 8 / 5
    assert_array_equal(model.predict_rate(rows.iloc[[7, 33_109]]), rates[[7, 33_109]])
    assert model.predict(rows.assign(years=1).head(0)).shape == (0,)


def test_the_plan_states_its_error(model, cells):
    plan = model.to_plan()
    error = np.abs(plan.predict(cells) / model.predict(cells) - 1)
    known, new = plan.approximations.itertuples()
    assert_allclose(known.largest_error, error.max(), rtol=1e-6)
    assert_allclose(known.mean_error, np.average(error, weights=cells.years), rtol=1e-6)
    assert 0 < known.largest_error < 1e-3
    unseen_levels = cells.assign(zip=-1)
    error = np.abs(plan.predict(unseen_levels) / model.predict(unseen_levels) - 1)
    assert_allclose(new.largest_error, error.max(), rtol=1e-6)
    assert new.largest_error < 1e-3


@pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree)")
def test_the_plan_of_nested_groups_slopes_and_missing_levels_is_as_near_as_it_says(cells):
    rows = cells.head(120).assign(
        z=(cells.age - 45) / 15, town=(cells.zip % 4).mask(cells.age > 65)
    )
    formula = "claims ~ fixed(area, {'A': 1, 'B': 1.2}) + (1 | town/zip) + (0 + z | town)"
    fit = sampled(formula, rows, exposure="years", missing="level", chains=1, draws=100)
    plan = fit.to_plan()
    errors = [
        np.abs(plan.predict(table) / fit.predict(table) - 1).max()
        for table in (rows, rows.assign(town=9), rows.assign(zip=99))
    ]
    assert_allclose(plan.approximations.largest_error, [errors[0], max(errors[1:])], rtol=1e-6)
    assert max(errors) < 0.1


def test_groups_can_vary_around_a_tariff_with_no_fixed_effect():
    rows = pd.DataFrame({"g": list("AB"), "tariff": [2.0, 50.0], "claims": [0, 80]})
    fit = sampled("claims ~ 0 + offset(log(tariff)) + (1 | g)", rows, variances=0.25)
    x = np.linspace(-4, 4, 4001)[:, None]
    rates = rows.tariff.to_numpy() * np.exp(x)
    chance = special.softmax(stats.poisson.logpmf([0, 80], rates) - x**2 / 0.5, axis=0)
    mean, square = ((chance * rates**k).sum(axis=0) for k in (1, 2))
    assert_within_monte_carlo_error(fit.predict_draws(rows), mean, np.sqrt(square - mean**2))
    assert_allclose(fit.to_plan().predict({"g": "new", "tariff": 1}), np.exp(0.25 / 2))
    assert "variance of g 0.25" in fit.summary()


@pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree)")
@pytest.mark.filterwarnings("ignore:.*dispersion is held at 1")  # the formula leaves out age
def test_it_is_a_part_of_composite_models(cells, tmp_path):
    rng = np.random.default_rng(4)
    rows = cells.assign(fire=rng.gamma(2 * cells.claims, 50), wind=rng.gamma(cells.claims, 30))
    quick = {"chains": 1, "draws": 60, "tune": 40, "random_state": 1, "progress": False}

    def composites(kind, **options):
        def part(family):
            return kind("area + (1 | zip)", family=family, **options)

        parts = {"severity": part("gamma"), "claims": "claims", "exposure": "years"}
        yield gr.FrequencySeverity(part("poisson"), **parts).fit(rows, rows.fire)
        perils = gr.MultiPeril(part(gr.Tweedie(1.4)), exposure="years")
        yield perils.fit(rows, rows[["fire", "wind"]])

    for ours, theirs in zip(composites(gr.BayesianGLM, **quick), composites(gr.GLMM), strict=True):
        prices, plan = ours.predict(rows), ours.to_plan()
        assert np.median(np.abs(prices / theirs.predict(rows) - 1)) < 0.03
        stated = plan.approximations.largest_error.sum()
        assert 0 < np.abs(plan.predict(rows) / prices - 1).max() < 1.01 * stated
        gr.save(ours, tmp_path / "model.json")
        assert_array_equal(gr.load(tmp_path / "model.json").predict(rows), prices)


@pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree)")
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_severitys_plan_states_its_error_on_the_policies_without_claims_too():
    rng, n = np.random.default_rng(6), 300
    rows = pd.DataFrame({"a": rng.choice(list("ABCD"), n), "g": rng.integers(25, size=n)})
    rows["x"], rows["years"] = rng.normal(size=n), rng.uniform(0.1, 1, n)
    rows["claims"] = rng.poisson(0.15, n) * (rows.a != "D") * (rows.x.abs() < 1)
    quick = {"chains": 1, "draws": 60, "tune": 40, "random_state": 1, "progress": False}
    severity = gr.BayesianGLM("a + x + (1 | g)", family="gamma", variances=0.1, **quick)
    frequency = gr.PoissonGLM("1", exposure="years")
    model = gr.FrequencySeverity(frequency, severity=severity, claims="claims")
    with pytest.warns(gr.RatingWarning, match="no claims: 'D'"):
        plan = model.fit(rows, rng.gamma(rows.claims, 1000)).to_plan()
    error, stated = np.abs(plan.predict(rows) / model.predict(rows) - 1), plan.approximations
    assert error.max() > 2 * error[rows.claims > 0].max()
    assert_allclose(stated.largest_error[0], error.max(), rtol=1e-6)
    assert_allclose(stated.mean_error[0], np.average(error, weights=rows.years), rtol=1e-6)


def test_it_works_in_a_report(model, cells, tmp_path):
    gr.report({"Bayes": model}, cells, path=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert FORMULA in page
    assert ">zip<" in page


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")  # one row can set a level
@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning:arviz")
def test_arviz_summarises_plots_and_cross_validates(model, cells, az):
    import matplotlib.pyplot as plt

    idata = model.idata_
    table = az.summary(idata, var_names=["Intercept", "area", "age", "sd(zip)"], round_to=8)
    assert_allclose(table["mean"][:4], model.coef_table().coef, atol=1e-7)
    first = stats.poisson.logpmf(cells.claims, model.predict_draws(cells)[0])
    assert_allclose(idata.log_likelihood["claims"][0, 0], first, rtol=1e-7)
    loo = az.loo(idata)
    is_new = int(az.__version__.split(".")[0]) >= 1
    assert 30 < (loo.p if is_new else loo.p_loo) < 64
    simulated = idata.posterior_predictive["claims"].sum("row")
    assert 0.3 < float((simulated > cells.claims.sum()).mean()) < 0.7
    az.plot_trace(idata, var_names=["area", "sd(zip)"])
    if is_new:
        az.plot_ppc_dist(idata, num_samples=5, kind="ecdf")
    else:
        az.plot_ppc(idata, num_pp_samples=5, kind="cumulative")
    assert len(plt.get_fignums()) == 2
    plt.close("all")


def test_a_saved_model_keeps_the_draws_and_no_rows(model, cells, tmp_path):
    gr.save(model, tmp_path / "model.json")
    assert repr(float(cells.years[17])) not in (tmp_path / "model.json").read_text()
    loaded = gr.load(tmp_path / "model.json")
    assert_array_equal(loaded.idata_.posterior["1 | zip"], model.idata_.posterior["1 | zip"])
    assert not hasattr(loaded.idata_, "observed_data")
    again = loaded.to_arviz(cells).log_likelihood["claims"]
    assert_array_equal(again, model.idata_.log_likelihood["claims"])


def test_names_that_arviz_reserves_and_too_many_rows(book, monkeypatch):
    monkeypatch.setattr(bayes, "MAX_CELLS", 10)
    rows = book.assign(chain=book.zone, x=[1, 5, 2, 3])
    fit = sampled("claims ~ chain + I(x / 10)", rows, chains=1, draws=601)
    with pytest.warns(gr.RatingWarning, match="to_arviz on a sample"):
        assert list(fit.idata_.posterior.data_vars) == ["Intercept", "chain_", "I(x ÷ 10)"]
    assert fit.to_arviz(rows).log_likelihood["claims"].shape == (1, 601, 4)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_seed_repeats_a_run_which_shows_progress_and_warns_if_short(book, capsys, error_stream):
    stream, is_watched = error_stream()

    def run(seed, progress=False):
        with pytest.warns(ConvergenceWarning) as caught:
            fit = sampled(
                "claims ~ zone", book, draws=20, tune=20, random_state=seed, progress=progress
            )
        assert any("effective draws" in str(found.message) for found in caught)
        assert not fit.converged_
        return fit.predict_draws(book)

    first = run(5)
    assert stream.getvalue() == ""
    assert capsys.readouterr().out == ""
    assert_array_equal(run(5, progress=True), first)
    assert "80/80" in stream.getvalue() if is_watched else stream.getvalue() == ""
    assert not np.array_equal(run(6), first)
    assert not np.array_equal(first[:20], first[20:])


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_divergences_and_chains_apart_say_what_to_do(book, az):
    with pytest.warns(ConvergenceWarning) as caught:
        fit = sampled("claims ~ (1 | zone)", book, draws=50, target_accept=0.05)
    assert fit.n_divergences_ > 0
    assert "diverged" in str(caught[0].message)
    assert "target_accept=0.81" in str(caught[0].message)
    apart = np.random.default_rng(0).normal(size=(1, 1000)) + np.repeat([0, 1], 500)
    table = diagnose([Parameter("area", apart)], chains=2)
    warnings = sampling_warnings(table, 0, Schedule(500, 500, 2, 0.9, False))
    assert "disagree about 'area'" in str(warnings[0])
    assert "Raise tune" in str(warnings[0])


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"aera": gr.Prior.normal(0, 1)}, "'aera', which is not a term.*Did you mean 'area'"),
        ({"area": {"Z": gr.Prior.normal(0, 1)}}, "level 'Z', which area does not have"),
        ({"area": {"A": gr.Prior.normal(0, 1)}}, "base level"),
        ({"area": {"B": 1.2}}, "must be a gr.Prior"),
        ({"zip": gr.Prior.normal(0, 1)}, "positive, so its prior cannot be normal"),
        ({"dispersion": gr.Prior.gamma(1, 1)}, "takes no prior in this model"),
        (gr.Prior.normal(0, 1), "dict by term"),
    ],
)
def test_a_wrong_prior_is_refused(cells, priors, message):
    with pytest.raises(ValueError, match=message):
        sampled(FORMULA, cells, priors=priors, base_levels="first")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("claims ~ (1 | one)", {}, "has one level"),
        ("claims ~ area + (1 | area)", {}, "both a fixed term and a random intercept"),
        ("claims ~ (age | zip)", {}, "(?i)correlated"),
        (FORMULA, {"family": "lognormal"}, "does not fit the Lognormal"),
        (FORMULA, {"family": gr.Tweedie(2.5)}, "no density"),
        (FORMULA, {"link": "identity"}, "Use 'log'"),
        (FORMULA, {"dispersion": 2}, "has no dispersion"),
        (FORMULA, {"draws": 0.5}, "draws must be a whole number"),
        (FORMULA, {"target_accept": 1}, "between 0 and 1"),
        (FORMULA, {"random_state": -1}, "random_state must be"),
        (FORMULA, {"family": "gaussian", "priors": {"area": gr.Prior.gamma(1, 1)}}, "amounts"),
        ("claims ~ fixed(area, {'A': 1, 'B': 2, 'C': 3}) - 1", {}, "nothing to sample"),
        ("one ~ 1", {"family": "gamma"}, "fit every row exactly"),
    ],
)
def test_bad_input_is_refused(cells, formula, options, message):
    with pytest.raises(ValueError, match=message):
        sampled(formula, cells.assign(one=1), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gr.Prior.normal(np.nan, 1),
        lambda: gr.Prior.relativity(-1, 0.1),
        lambda: gr.Prior.between(2, 1),
        lambda: gr.Prior.half_normal(0),
    ],
)
def test_an_impossible_prior_is_refused(make):
    with pytest.raises(ValueError, match="Prior"):
        make()


def run_script(folder, text, **environment):
    (folder / "script.py").write_text(text)
    environment = os.environ | {"PYTHONPATH": str(Path(gr.__file__).parents[1])} | environment
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_without_pymc_a_loaded_model_works_and_fit_gives_the_command(model, cells, tmp_path):
    gr.save(model, tmp_path / "model.json")
    cells.to_parquet(tmp_path / "cells.parquet")
    script = """
import sys
sys.modules.update(dict.fromkeys(["pymc", "pytensor", "arviz", "xarray", "numba"]))
import glmrate as gr
model, cells = gr.load("model.json"), gr.read_table("cells.parquet")
model.summary(), model.predict_interval(cells), model.predict_draws(cells), model.to_plan()
print(repr(float(model.predict(cells).sum())))
try:
    model.fit(cells)
except ImportError as error:
    print(error)
"""
    total, error = run_script(tmp_path, script).splitlines()
    assert float(total) == model.predict(cells).sum()
    assert 'pip install "glmrate[bayes]"' in error


def test_a_plain_script_samples_with_no_compiler_and_no_main_guard(tmp_path):
    script = """
import multiprocessing
multiprocessing.set_start_method("spawn")
import glmrate as gr
model = gr.BayesianGLM("claims ~ 1", chains=2, tune=100, random_state=1, progress=False)
print(model.fit({"claims": [390, 410]}).base_rate_)
"""
    flags = f"base_compiledir={(tmp_path / 'compiled').as_posix()}"
    printed = run_script(tmp_path, script, PATH=str(tmp_path), PYTENSOR_FLAGS=flags)
    assert_allclose(float(printed), 400, rtol=0.01)
    assert not list(tmp_path.rglob("mod.cpp"))


def test_heavy_tails_widen_the_posterior_and_earn_noise_nothing():
    rng, n = np.random.default_rng(0), 3000
    rows = pd.DataFrame({"loss": rng.lognormal(5, 1.5, n), "g": rng.integers(60, size=n)})
    seen, likeliest = (
        sampled("loss ~ (1 | g)", rows, family="gamma", dispersion=asked) for asked in (None, "mle")
    )
    error = rows.loss.std() / rows.loss.mean() / n**0.5
    assert 0.9 * error < seen.coef_table().std_error[0] < 1.4 * error
    assert seen.variances_["g"] < 0.04 < likeliest.variances_["g"]
    assert_allclose(seen.dispersion_, rows.loss.var() / rows.loss.mean() ** 2, rtol=0.15)


def test_the_log_likelihood_is_of_the_totals_that_were_observed():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"n": rng.integers(1, 4, 50)}).assign(
        loss=lambda t: rng.gamma(2 * t.n, 500)
    )
    fit = sampled("loss ~ 1", rows, family="gamma", exposure="n", dispersion=0.5)
    exact = stats.gamma.logpdf(
        rows.loss, 2 * rows.n, scale=fit.predict_draws(rows, kind="rate") / 2
    )
    assert_allclose(fit.idata_.log_likelihood["loss"].values.reshape(exact.shape), exact)
