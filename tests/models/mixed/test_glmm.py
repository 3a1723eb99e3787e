"""What a user of the GLMM relies on: prices, credibility, clear errors and honest intervals."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import glmrate as gr

YEARS = {"exposure": "years"}
both_methods = pytest.mark.parametrize("method", ["laplace", "pql"])


def simulate(seed, n=4000, levels=120, spread=0.4, base=0.5):
    """Policies in postcodes of very unequal size, with each one's true rate."""
    rng = np.random.default_rng(seed)
    code = rng.choice(levels, n, p=rng.dirichlet(np.ones(levels)))
    effect, x, years = (
        rng.normal(0, spread, levels)[code],
        rng.normal(size=n),
        rng.uniform(0.2, 1, n),
    )
    rate = base * np.exp(0.2 * x + effect)
    claims = rng.poisson(rate * years)
    return pd.DataFrame(
        {"code": code, "x": x, "years": years, "claims": claims, "loss": rng.gamma(2 * claims, 50)}
        | {"kind": rng.choice(list("ABC"), n), "effect": effect, "rate": rate}
    )


@pytest.fixture(scope="module")
def rows():
    return simulate(0)


@pytest.fixture(scope="module")
def model(rows):
    return gr.GLMM("claims ~ x + kind + (1 | code)", **YEARS).fit(rows)


@both_methods
def test_variances_are_recovered_and_intervals_cover(method):
    variances, slopes, levels, rates = [], [], [], []
    for seed in range(30):
        rows = simulate(seed)
        model = gr.GLMM("claims ~ x + (1 | code)", method=method, **YEARS).fit(rows)
        found, slope = model.random_effects(), model.coef_table(confidence=0.9).iloc[1]
        ends = model.predict_interval(rows.assign(years=1), confidence=0.9)
        error = found.effect - rows.groupby("code").effect.first().to_numpy()
        variances.append(model.variances_["code"])
        slopes.append(slope.ci_low < 0.2 < slope.ci_high)
        levels.append(np.mean(error.abs() < 1.645 * found.std_error))
        rates.append(rows.rate.between(ends.ci_low, ends.ci_high).mean())
    assert abs(np.mean(variances) - 0.16) < 3 * np.std(variances) / 30**0.5
    assert_allclose([np.mean(levels), np.mean(rates)], 0.9, atol=0.02)
    assert np.mean(slopes) >= 0.8


@pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")
def test_it_beats_a_fixed_factor_and_no_factor_on_held_out_rows():
    rows = simulate(1, n=16_000, levels=300)
    models = [
        gr.GLMM("claims ~ x + (1 | code)", **YEARS),
        gr.PoissonGLM("claims ~ x + C(code)", unseen="mean", **YEARS),
        gr.PoissonGLM("claims ~ x", **YEARS),
    ]
    mixed, *others = (model.fit(rows[:8000]).score(rows[8000:]) for model in models)
    assert mixed > max(others)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_given_variance_lifts_a_new_group_above_the_median():
    rows = {"g": list("AB"), "prior": np.log([0.1, 0.1]), "years": [1e-6, 50], "y": [0, 9]}
    model = gr.GLMM("y ~ 0 + (1 | g)", offset="prior", variances=0.25, **YEARS).fit(rows)
    asked = {"g": ["new", "A"], "prior": np.log([0.1, 0.1])}
    assert_allclose(model.predict_rate(asked), 0.113315, atol=1e-6)
    assert_allclose(model.predict_rate(asked, effects="mode"), 0.1, atol=1e-6)


def test_modes_are_the_fixed_effects_times_the_relativity(model, rows):
    relativity = model.random_effects().set_index("level").relativity[rows.code].to_numpy()
    fixed = model.predict(rows.assign(code=-1), effects="mode")
    assert_allclose(model.predict(rows, effects="mode"), fixed * relativity, rtol=1e-12)


@pytest.mark.parametrize("random", ["(1 | code)", "(1 | code/kind)", "(x || code) + (1 | kind)"])
def test_prices_balance_the_book(rows, random):
    given = {"code:kind": 0.1} if "/" in random else {"kind": 0.3} if "kind" in random else None
    model = gr.GLMM(f"claims ~ x + {random}", variances=given, **YEARS).fit(rows)
    assert_allclose(model.predict(rows).sum(), rows.claims.sum(), rtol=1.5e-3)


def test_a_new_groups_slope_adds_its_variance(rows):
    model = gr.GLMM("claims ~ x + (0 + x | code)", variances=0.2, **YEARS).fit(rows)
    expected = np.exp(model.intercept_ + 3 * model.coef_[0] + 9 * 0.2 / 2)
    assert_allclose(model.predict_rate({"code": -1, "x": 3}), expected)


def test_splitting_rows_changes_nothing(model, rows):
    halves = pd.concat(
        [rows.assign(years=rows.years / 2), rows.assign(years=rows.years / 2, claims=0)]
    )
    again = gr.GLMM(model.formula, **YEARS).fit(halves)
    pd.testing.assert_frame_equal(again.random_effects(), model.random_effects(), rtol=1e-5)


def test_weights_offsets_and_bases_are_as_in_a_glm(model, rows):
    weight, expected = 1 + rows.index % 2, model.predict(rows)
    repeated = gr.GLMM(model.formula, **YEARS).fit(rows.loc[rows.index.repeat(weight)])
    weighted = gr.GLMM(model.formula, **YEARS).fit(rows, sample_weight=weight.to_numpy())
    assert_allclose(weighted.predict(rows), repeated.predict(rows), rtol=1e-5)
    for same in (
        gr.GLMM(f"{model.formula} + offset(log(years))"),
        gr.GLMM("claims ~ 0 + kind + I(1e6 * x + 1e9) + (1 | code)", **YEARS),
        gr.GLMM(model.formula, base_levels={"kind": "C"}, **YEARS),
    ):
        assert_allclose(same.fit(rows).predict(rows), expected, rtol=1e-4)
        assert_allclose(same.predict_interval(rows), model.predict_interval(rows), rtol=1e-3)


@both_methods
def test_the_unit_of_money_changes_no_variance(method):
    rows = simulate(4, n=2000, levels=15)
    model = gr.GLMM("x + (1 | code)", family=gr.Tweedie("mle"), method=method, **YEARS)
    found = [
        (model.fit(rows, rows.loss * unit).variances_["code"], model.power_) for unit in (1, 1e4)
    ]
    assert_allclose(*found, rtol=1e-4)


def test_splines_and_large_fixed_factors_equal_their_own_columns(rows):
    rows = rows.assign(age=(rows.x * 5).round(), cell=rows.index % 320, y=rows.rate + rows.x**2)
    fixed = "y ~ bs(age, df=4) + C(cell) + kind:years"
    model = gr.GLMM(
        f"{fixed} + (1 | code)", family="gaussian", variances=1e9, dispersion=1, method="pql"
    )
    plain = gr.GLM(f"{fixed} + C(code)", family="gaussian").fit(rows)
    assert_allclose(model.fit(rows).predict(rows), plain.predict(rows), atol=1e-5)


@both_methods
def test_a_variance_of_zero_is_an_answer(method):
    rows = pd.DataFrame({"g": np.arange(120) % 10, "y": np.arange(120) // 10 % 4})
    model, plain = gr.GLMM("y ~ (1 | g)", method=method).fit(rows), gr.PoissonGLM("y ~ 1").fit(rows)
    assert (model.variances_, model.k_, model.converged_) == ({"g": 0}, {"g": np.inf}, True)
    assert not model.random_effects()[["effect", "std_error", "credibility"]].to_numpy().any()
    assert "variance of 'g' is estimated at 0" in model.summary()
    assert_allclose(model.coef_table().std_error, plain.coef_table().std_error, rtol=1e-4)
    assert_allclose(model.predict(rows), 1.5)
    assert not model.shrinkage(rows).inferred_credibility.any()


def test_a_given_variance_or_k_gives_the_same_fit(model, rows):
    for given in ({"variances": model.variances_}, {"k": model.k_["code"]}):
        again = gr.GLMM(model.formula, **given, **YEARS).fit(rows)
        assert_allclose(again.predict(rows), model.predict(rows), rtol=1e-5)
        assert_allclose(again.aic_, model.aic_ - 2)
    none = gr.GLMM(model.formula, variances=0, **YEARS).fit(rows)
    plain = gr.PoissonGLM("claims ~ x + kind", **YEARS).fit(rows)
    assert_allclose([none.log_likelihood_, none.aic_], [plain.log_likelihood_, plain.aic_])


def test_credibility_is_expected_claims_over_themselves_plus_one_over_the_variance(model, rows):
    expected = np.bincount(rows.code, model.predict(rows, effects="mode"))[np.unique(rows.code)]
    table = model.random_effects()
    assert_allclose(table.credibility, expected / (expected + 1 / model.variances_["code"]))
    assert_allclose(table.exposure, rows.groupby("code").years.sum())
    assert " ".join(table) == "group level effect std_error relativity credibility exposure"


def test_shrinkage_compares_with_the_fixed_factor(model, rows):
    with pytest.warns(gr.RatingWarning, match="no claims"):
        plain = gr.PoissonGLM("claims ~ x + kind + C(code)", **YEARS).fit(rows)
    fixed = plain.relativities().query("factor == 'C(code)'")
    table = model.shrinkage(rows)
    expected = fixed.relativity / np.average(fixed.relativity, weights=fixed.exposure)
    assert_allclose(table.fixed, expected, rtol=1e-5, atol=1e-6)
    assert table.attrs["k_variances"] == model.k_["code"]
    with pytest.raises(gr.DataError, match="not the training rows"):
        model.shrinkage(rows[:-1])


def test_shrinkage_of_a_child_is_measured_from_its_parent(rows):
    given = {"variances": {"kind": 0.1, "kind:code": 0.05}, "dispersion": 1}
    model = gr.GLMM("rate ~ (1 | kind/code)", family="gaussian")
    table = model.set_params(**given).fit(rows).shrinkage(rows, group="kind:code")
    gap = rows.rate - model.predict(rows.assign(code=-1))
    assert_allclose(table.fixed, gap.groupby([rows.kind, rows.code]).mean() - gap.mean(), atol=1e-6)
    with pytest.raises(ValueError, match="group must be one of 'kind', 'kind:code'"):
        model.shrinkage(rows)


@both_methods
def test_the_iteration_limit_warns_and_the_history_shows_why(rows, method, capsys):
    model = gr.GLMM("claims ~ x + (1 | code)", method=method, max_iter=1, verbose=1, **YEARS)
    with pytest.warns(ConvergenceWarning, match="1 iteration"):
        model.fit(rows)
    assert (model.converged_, model.n_iter_) == (False, 1)
    assert model.history_["variance(code)"].iloc[-1] == model.variances_["code"]
    assert "iteration 1: variances" in capsys.readouterr().err
    rough, fine = (model.set_params(max_iter=99, tol=t).fit(rows).n_iter_ for t in (1e-2, 1e-10))
    assert rough < fine


@both_methods
def test_doubtful_fixed_terms_are_named(rows, method):
    rows = rows.assign(claims=rows.claims * (rows.kind != "B"), copy=2 * rows.x)
    with pytest.warns(gr.RatingWarning) as caught:
        model = gr.GLMM("claims ~ x + copy + kind + (1 | code)", method=method, **YEARS).fit(rows)
    assert ["aliased" in str(caught[0].message), "no claims" in str(caught[1].message)] == [
        True
    ] * 2
    rest = gr.GLMM("claims ~ x + kind + (1 | code)", method=method, **YEARS)
    rest.fit(rows[rows.kind != "B"])
    assert model.converged_
    assert_allclose(model.variances_["code"], rest.variances_["code"], rtol=1e-3)


def test_counts_with_no_excess_variance_have_no_theta():
    rows = {"g": np.arange(120) % 10, "y": np.arange(120) % 10 + np.arange(120) // 60}
    with pytest.warns(gr.RatingWarning, match="theta has no limit"):
        model = gr.GLMM("y ~ (1 | g)", family="negative_binomial").fit(rows)
    assert_allclose(model.predict(rows), gr.GLMM("y ~ (1 | g)").fit(rows).predict(rows), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*does not balance")
@pytest.mark.filterwarnings("ignore:.*too thin for Laplace")
def test_many_levels_take_little_memory_and_any_number_of_threads():
    rows = simulate(3, n=70_000, levels=30_000).assign(town=lambda t: t.code // 2)
    model = gr.GLMM("claims ~ (1 | code) + (1 | town) + (1 | kind)", tol=1e-2, **YEARS)
    model.set_params(method="laplace")
    first = model.set_params(n_jobs=1).fit(rows).predict(rows)
    tracemalloc.start()
    model.set_params(n_jobs=3).fit(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # the 13,000 towns alone would take 1.4 GB as a dense block
    assert_array_equal(model.predict(rows), first)


def test_quadrature_takes_little_memory_and_any_number_of_threads():
    rows = simulate(3, n=70_000, levels=8000)
    model = gr.GLMM("claims ~ (1 | code) + (1 | kind)", variances={"kind": 0.1}, tol=1, **YEARS)
    first = model.set_params(n_jobs=1).fit(rows).predict(rows)
    tracemalloc.start()
    model.set_params(n_jobs=3).fit(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (model.method_, peak < 60e6) == ("quadrature", True)
    assert_array_equal(model.predict(rows), first)


@pytest.mark.filterwarnings("ignore:.*is estimated at 0")
def test_a_saved_model_keeps_its_groups_and_no_rows(rows, tmp_path):
    model = gr.GLMM(
        "claims ~ x + (x || code) + (1 | code:kind)", variances={"code:kind": 0.1}, **YEARS
    )
    gr.save(model.fit(rows), tmp_path / "few.json")
    loaded = gr.load(tmp_path / "few.json")
    pd.testing.assert_frame_equal(loaded.random_effects(), model.random_effects())
    pd.testing.assert_frame_equal(loaded.predict_interval(rows), model.predict_interval(rows))
    pd.testing.assert_frame_equal(loaded.history_, model.history_)
    gr.save(model.fit(pd.concat([rows] * 5)), tmp_path / "many.json")
    assert (tmp_path / "many.json").stat().st_size < 1.3 * (tmp_path / "few.json").stat().st_size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "claims ~ x"}, "needs a random term"),
        ({"formula": None}, "needs a random term"),
        ({"family": "lognormal"}, "does not fit the Lognormal"),
        ({"family": "inverse_gaussian"}, "does not fit the Inverse Gaussian"),
        ({"family": gr.Tweedie(2.5), "method": "laplace"}, 'Use method="pql"'),
        ({"dispersion": "pearson", "method": "laplace"}, 'Use method="pql"'),
        ({"dispersion": 2, "method": "quadrature"}, 'Use method="pql"'),
        ({"dispersion": "mle"}, "no likelihood for a Poisson"),
        ({"dispersion": "mle", "family": "gamma", "method": "pql"}, "no likelihood under"),
        ({"nodes": 0}, "nodes"),
        ({"nodes": 101}, "at most 100"),
        ({"mixing": "beta"}, "mixing must be one of"),
        ({"mixing": "gamma", "method": "pql"}, "is for normal effects"),
        ({"mixing": "gamma", "family": "binomial"}, "not the Binomial"),
        ({"mixing": "gamma", "formula": "claims ~ (x || code)"}, "cannot have the slope"),
        ({"method": "reml"}, "method must be one of"),
        ({"link": "identity"}, "impossible mean"),
        ({"variances": {"cod": 1}}, "Did you mean 'code'"),
        ({"variances": -1}, "0 or more"),
        ({"variances": np.nan}, "0 or more"),
        ({"k": 0}, "above 0"),
        ({"k": 1, "variances": 1}, "has a variance too"),
        ({"formula": "claims ~ (x || code)", "k": 1}, "is a dict"),
        ({"formula": "claims ~ (0 + x | code)", "k": 1}, "is a slope"),
        ({"formula": "rate ~ (1 | x)", "family": "gamma"}, "has one row"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_options_that_cannot_be_meant_are_refused(rows, options, message):
    with pytest.raises(ValueError, match=message):
        gr.GLMM(**{"formula": "claims ~ x + (1 | code)"} | options).fit(rows)


def test_fixed_terms_that_fit_exactly_are_refused(rows):
    with pytest.raises(gr.DataError, match="fit every row exactly"):
        gr.GLMM("x + (1 | code)", family="gaussian").fit(rows, 2 * rows.x + 1)


def test_groups_that_fit_exactly_are_never_a_quiet_answer():
    rows = pd.DataFrame({"a": np.arange(24) % 6, "b": np.arange(24) // 6})
    y = np.exp(np.sin(rows.a) + np.cos(rows.b))
    with pytest.raises((gr.DataError, ConvergenceWarning), match="broke down|did not converge"):
        gr.GLMM("(1 | a) + (1 | b)", family="gamma", method="pql").fit(rows, y)


def test_a_negative_rate_is_named(rows):
    with pytest.warns(gr.RatingWarning, match="fitted rate is negative"):
        gr.GLMM("x + (1 | code)", family="gaussian").fit(rows, rows.x.clip(0))


def test_at_holds_groups_and_slopes(rows):
    model, at = gr.GLMM("claims ~ (x || code)", **YEARS).fit(rows), {"code": -1, "x": 2}
    for call in (model.predict, model.predict_rate, model.predict_interval):
        assert_array_equal(call(rows, at=at), call(rows.assign(**at)))


def test_a_simulation_says_what_it_leaves_out_for_new_groups(model, rows):
    totals = model.simulate(rows, n_trials=400, random_state=0)
    assert_allclose(totals.quantile(0.5), model.predict(rows).sum(), rtol=0.01)
    with pytest.warns(gr.RatingWarning, match="new groups in 4,000 rows"):
        model.simulate(rows, n_trials=2, at={"code": -1})


def test_predict_checks_its_option_and_its_columns(model, rows):
    with pytest.raises(ValueError, match="effects must be one of"):
        model.predict(rows, effects="median")
    with pytest.raises(gr.DataError, match="'code'"):
        model.predict(rows.drop(columns="code"))
    assert model.predict(rows.head(0)).shape == (0,)
