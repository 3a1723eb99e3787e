"""The GLMs against statsmodels, which builds its own model matrix with patsy."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmrate as gr

L, F = sm.families.links, sm.families
LINKS = {
    "log": L.Log(),
    "identity": L.Identity(),
    "logit": L.Logit(),
    "probit": L.Probit(),
    "cloglog": L.CLogLog(),
    "inverse": L.InversePower(),
    "inverse_squared": L.InverseSquared(),
    "sqrt": L.Sqrt(),
    0.3: L.Power(0.3),
}
POSITIVE = ["log", "identity", "inverse", "sqrt", 0.3]
FAMILIES = {
    "poisson": (F.Poisson, {}, POSITIVE),
    "gamma": (F.Gamma, {}, POSITIVE),
    "gaussian": (F.Gaussian, {}, ["identity", "log", "inverse"]),
    "inverse_gaussian": (F.InverseGaussian, {}, ["log", "inverse_squared", "inverse", "identity"]),
    "binomial": (F.Binomial, {}, ["logit", "probit", "cloglog", "log", "identity"]),
    "negative_binomial": (F.NegativeBinomial, {"alpha": 0.4}, ["log", "identity", "sqrt"]),
    "tweedie": (F.Tweedie, {"var_power": 1.4}, ["log", "identity", 0.3]),
}
RIGHT = "a + b + x + a:z"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(5), 600
    frame = pd.DataFrame(
        {
            "a": rng.choice(list("pqr"), n),
            "b": rng.choice(list("stuv"), n),
            "x": rng.normal(10, 1, n),
            "z": rng.random(n),
            "w": rng.uniform(0.5, 2, n),
            "e": rng.uniform(0.3, 2, n),
            "off": rng.uniform(-0.01, 0.01, n),
            "n": rng.integers(1, 9, n),
        }
    )
    mu = np.exp(0.7 + 0.2 * (frame.a == "q") + 0.1 * (frame.x - 10))
    return frame.assign(
        poisson=rng.poisson(mu),
        gamma=rng.gamma(5, mu / 5),
        gaussian=rng.normal(mu, 0.3),
        inverse_gaussian=rng.wald(mu, 20),
        binomial=rng.binomial(1, mu / 6),
        negative_binomial=rng.poisson(rng.gamma(2.5, mu / 2.5)),
        tweedie=rng.gamma(1.5 * rng.poisson(mu), 0.6),
        successes=rng.binomial(frame.n, mu / 6),
    )


def ours(name, response=None, **options):
    family = gr.Tweedie(1.4) if name == "tweedie" else name
    theta = 2.5 if name == "negative_binomial" else "mle"
    formula = f"{response or name} ~ {RIGHT}"
    return gr.GLM(formula, family=family, theta=theta, base_levels="first", **options)


def theirs(data, y, name, link="log", cov_type="nonrobust", scale=None, **options):
    family, arguments, _ = FAMILIES[name]
    matrix = patsy.dmatrix(RIGHT, data, return_type="dataframe")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
        model = sm.GLM(
            y, matrix, family(link=LINKS[link], check_link=False, **arguments), **options
        )
    is_estimated = scale == "X2" or name not in ("poisson", "binomial", "negative_binomial")
    errors = {"cov_type": cov_type, "use_t": is_estimated and cov_type == "nonrobust"}
    return model.fit(tol=1e-13, tol_criterion="params", maxiter=300, scale=scale, **errors)


def greatest_likelihood(name, result):
    """Over the dispersion. statsmodels' own figure is at Pearson's estimate."""
    if name in ("poisson", "binomial", "negative_binomial"):
        return result.llf
    model = result.model

    def misfit(shift):
        scale = result.scale * np.exp(shift)
        return -model.family.loglike(model.endog, result.mu, model.var_weights, scale=scale)

    return -optimize.minimize_scalar(misfit, bounds=(-1, 1), options={"xatol": 1e-8}).fun


def assert_same_fit(model, result):
    table = model.coef_table()
    assert model.converged_
    assert_allclose(table.coef, result.params, rtol=1e-6, atol=1e-7)
    assert_allclose(table.std_error, result.bse, rtol=1e-6)
    assert_allclose(table.p_value, result.pvalues, rtol=1e-4, atol=1e-9)
    assert_allclose(table[["ci_low", "ci_high"]], result.conf_int(), rtol=1e-6, atol=1e-6)
    assert_allclose(model.deviance_, result.deviance, rtol=1e-9)
    assert_allclose(model.dispersion_, result.scale, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "link"), [(name, link) for name in FAMILIES for link in FAMILIES[name][2]]
)
def test_each_family_and_link_with_weights_and_an_offset(data, name, link):
    model = ours(name, link=link, weights="w", offset="off").fit(data)
    result = theirs(data, data[name], name, link, var_weights=data.w, offset=data.off)
    assert_same_fit(model, result)
    assert_allclose(model.log_likelihood_, greatest_likelihood(name, result), rtol=1e-7)
    assert_allclose(model.predict(data), result.fittedvalues, rtol=1e-6)
    assert_allclose(model.residuals(data), result.resid_deviance, atol=1e-5)
    assert_allclose(model.residuals(data, kind="pearson"), result.resid_pearson, atol=1e-5)
    assert_allclose(model.score(data), 1 - model.deviance_ / model.null_deviance_, rtol=1e-8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
        assert_allclose(model.null_deviance_, result.null_deviance, rtol=1e-7)
        assert_same_fit(model, model.to_statsmodels(data))


@pytest.mark.parametrize("name", ["gamma", "tweedie", "inverse_gaussian"])
def test_exposure_divides_y_and_weights_the_rate(data, name):
    model = ours(name, exposure="e").fit(data, sample_weight=data.w)
    result = theirs(data, data[name] / data.e, name, var_weights=data.e * data.w)
    assert_same_fit(model, result)
    best = greatest_likelihood(name, result)
    assert_allclose([model.log_likelihood_, model.aic_], [best, 2 * (11 - best)], rtol=1e-7)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_exposure_is_a_log_offset_for_counts(data, name):
    model = ours(name, exposure="e", weights="w").fit(data)
    # As arrays, since statsmodels 0.14 gives NaN for these two as Series.
    exposure, weights = data.e.to_numpy(), data.w.to_numpy()
    result = theirs(data, data[name], name, exposure=exposure, var_weights=weights)
    assert_same_fit(model, result)
    assert_allclose([model.log_likelihood_, model.aic_], [result.llf, result.aic], rtol=1e-9)
    assert_allclose(model.null_deviance_, result.null_deviance, rtol=1e-8)
    assert_allclose(model.to_statsmodels(data).llf, result.llf, rtol=1e-9)
    interval = result.get_prediction(exposure=data.e).summary_frame(alpha=0.2)
    expected = interval[["mean", "mean_ci_lower", "mean_ci_upper"]]
    assert_allclose(model.predict_interval(data, confidence=0.8), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_binomial_with_exposure_is_cloglog_with_an_offset(data):
    model = ours("binomial", exposure="e").fit(data)
    result = theirs(data, data.binomial, "binomial", "cloglog", offset=np.log(data.e))
    assert_same_fit(model, result)
    assert_allclose(model.predict(data), result.fittedvalues, rtol=1e-6)
    assert_allclose(model.predict(data), 1 - np.exp(-data.e * model.predict_rate(data)))
    assert_allclose(model.score(data), 1 - result.deviance / result.null_deviance, rtol=1e-6)


def test_binomial_trials(data):
    model = ours("binomial", "successes", trials="n").fit(data)
    outcomes = np.column_stack([data.successes, data.n - data.successes])
    result = theirs(data, outcomes, "binomial", "logit")
    assert_same_fit(model, result)
    assert_allclose(model.log_likelihood_, result.llf, rtol=1e-9)
    assert_allclose(model.predict(data), result.fittedvalues * data.n, rtol=1e-6)
    assert model.relativities().attrs["scale"] == "odds ratio"


@pytest.mark.parametrize(
    ("name", "link"), [("poisson", "log"), ("binomial", "logit"), ("gaussian", "identity")]
)
def test_robust_errors_under_canonical_links(data, name, link):
    model = ours(name, link=link, weights="w", cov_type="robust").fit(data)
    assert_same_fit(model, theirs(data, data[name], name, link, "HC0", var_weights=data.w))


def test_robust_errors_use_the_expected_information_as_r_does(data):
    model = ours("gamma", weights="w", cov_type="robust").fit(data)
    x, w = np.asarray(patsy.dmatrix(RIGHT, data)), data.w.to_numpy()
    scores = x * (w * (data.gamma.to_numpy() / model.predict(data) - 1))[:, None]
    bread = np.linalg.inv(x.T @ (x * w[:, None]))
    expected = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert_allclose(model.coef_table().std_error, expected, rtol=1e-8)


def test_quasi_poisson(data):
    model = ours("poisson", "negative_binomial", dispersion="pearson").fit(data)
    assert_same_fit(model, theirs(data, data.negative_binomial, "poisson", scale="X2"))


def test_lognormal_is_least_squares_on_logs_and_predicts_the_mean(data):
    model = ours("lognormal", "gamma").fit(data)
    result = sm.OLS(np.log(data.gamma), patsy.dmatrix(RIGHT, data)).fit()
    assert_allclose(model.coef_table().coef, result.params, rtol=1e-8)
    assert_allclose(model.coef_table().std_error, result.bse, rtol=1e-8)
    smeared = np.exp(result.fittedvalues) * np.exp(result.resid).mean()
    assert_allclose(model.predict(data), smeared, rtol=1e-9)
    assert_allclose(model.log_likelihood_, result.llf - np.log(data.gamma).sum(), rtol=1e-9)
    assert_allclose(model.score(data), result.rsquared, rtol=1e-9)
    assert_allclose(model.to_statsmodels(data).params, result.params, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_theta_by_maximum_likelihood(data):
    formula = f"negative_binomial ~ {RIGHT}"
    model = gr.NegativeBinomialGLM(formula, exposure="e", base_levels="first").fit(data)
    matrix = patsy.dmatrix(RIGHT, data)
    start = [*model.coef_table().coef * 0.99, 0.5]
    result = sm.NegativeBinomial(data.negative_binomial, matrix, exposure=data.e).fit(
        start, method="newton", disp=0
    )
    assert_allclose(model.coef_table().coef, result.params.iloc[:-1], rtol=1e-6)
    assert_allclose(model.theta_, 1 / result.params.iloc[-1], rtol=1e-6)
    assert_allclose([model.log_likelihood_, model.aic_], [result.llf, result.aic], rtol=1e-10)


def test_drop1_equals_refits_and_spares_terms_inside_interactions(data):
    def fit(right):
        return gr.GammaGLM(f"gamma ~ {right}", exposure="e").fit(data)

    full = fit("a * b + x")
    table = full.drop1(data).set_index("term")
    assert list(table.index) == ["a:b", "x"]
    for term, right, df in [("a:b", "a + b + x", 6), ("x", "a * b", 1)]:
        less, row = fit(right), table.loc[term]
        assert row["df"] == df
        assert_allclose(row.deviance, less.deviance_, rtol=1e-8)
        assert_allclose(row.aic, full.aic_ + row.statistic - 2 * df)
        assert_allclose(row.p_value, stats.f.sf(row.statistic / df, df, full.df_residual_))
        assert_allclose(row.statistic, (less.deviance_ - full.deviance_) / full.dispersion_)


def test_drop1_and_aic_agree_on_heavy_tails():
    rng = np.random.default_rng(1)
    book = {"x": rng.normal(size=2000), "z": rng.normal(size=2000)}
    book["y"] = np.exp(0.3 * book["x"]) * (0.1 + rng.pareto(1.2, 2000))
    model = gr.GammaGLM("y ~ x + z").fit(book)
    table = model.drop1(book)
    assert_allclose(table.aic - model.aic_, table.statistic - 2, atol=1e-6)


def test_a_quasi_binomial_keeps_its_errors_in_statsmodels():
    book = {"zone": list("AAABBB"), "n": [10, 30, 20, 5, 40, 8], "y": [1, 12, 3, 4, 9, 5]}
    model = gr.BinomialGLM("y ~ zone", trials="n", dispersion="pearson").fit(book)
    n, chance = np.array(book["n"]), np.repeat([16 / 60, 18 / 53], 3)
    pearson = ((book["y"] - n * chance) ** 2 / (n * chance * (1 - chance))).sum() / 4
    result = model.to_statsmodels(book)
    assert_allclose([model.dispersion_, result.scale], pearson)
    assert_allclose(result.bse, model.coef_table().std_error)
