import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmrate as gr
from glmrate.engine.families import tweedie_series
from glmrate.engine.families.links import get_link
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.registry import get_family

NAMES = ["poisson", "gamma", "gaussian", "inverse_gaussian", "binomial", "negative_binomial"]


@pytest.mark.parametrize("family", [*NAMES, gr.Tweedie(1.3), gr.Tweedie(2.5)], ids=str)
@pytest.mark.parametrize("link", ["log", "identity", "logit", "probit", "cloglog", "inverse", 0.3])
def test_score_and_curvature_are_the_derivatives_of_the_deviance(family, link):
    family, link = get_family(family), get_link(link)
    rows = Observations(np.array([0.6]), np.array([1.7]), size=np.array([2.0]))
    eta, h = link.link(np.array([0.35])), 1e-6
    (low, score_low, _), (_, score, curvature), (high, score_high, _) = (
        family.loss_derivatives(link, rows, eta + shift, True) for shift in (-h, 0, h)
    )
    deviances = [family.deviance(rows, link.inverse(eta + shift)) for shift in (-h, h)]
    assert_allclose([high - low, np.diff(deviances)[0] / 2], -2 * h * score[0], rtol=1e-6)
    assert_allclose(curvature, (score_low - score_high) / (2 * h), rtol=1e-6, atol=1e-8)


def tweedie_log_density(y, mu, dispersion, power):
    family, rows = get_family(gr.Tweedie(power)), Observations(np.array([y]), np.ones(1))
    deviance = family.deviance(rows, np.array([mu]))
    return family.saturated_log_likelihood(rows, dispersion) - deviance / (2 * dispersion)


def test_the_tweedie_likelihood_is_finite_at_zero():
    found = [tweedie_log_density(y, 2.0, 1, 1.5) for y in (0.0, 1.0, 5.0)]
    assert_allclose(found, [-2.828427, -1.271256, -3.125781], atol=1e-6)


@pytest.mark.parametrize("power", [1.01, 1.2, 1.5, 1.9, 1.99])
@pytest.mark.parametrize("claims", [1e-3, 0.7, 29, 31, 400, 20_000])
def test_the_tweedie_series_is_a_poisson_sum_of_gammas(power, claims):
    mu, y, shape = 3.0, 3.03, (2 - power) / (power - 1)
    dispersion, number = mu ** (2 - power) / (2 - power) / claims, np.arange(1, 2 * claims + 200)
    total = stats.gamma(number * shape, scale=mu / claims / shape)
    chance = stats.poisson.logpmf(number, claims)
    exact = special.logsumexp(chance + total.logpdf(y))
    assert_allclose(tweedie_log_density(y, mu, dispersion, power), exact, rtol=1e-8, atol=1e-7)
    below = tweedie_series.cdf(*np.array([[y], [mu], [dispersion]]), power)
    assert_allclose(below, np.exp(-claims) + np.exp(chance) @ total.cdf(y), atol=1e-9)


@pytest.mark.parametrize("power", [1.01, 1.06, 1.2, 1.5, 1.9, 1.99])
@pytest.mark.parametrize("most", [0.01, 3, 29.9, 1e8])
def test_a_tweedie_density_is_the_same_among_many_rows(power, most):
    y = np.linspace(0.5, 900, 600)
    dispersion = y ** (2 - power) / (2 - power) / np.geomspace(1e-9, most, len(y))
    together = tweedie_series.saturated_log_density(y, dispersion, power)
    parts = zip(y.reshape(-1, 50), dispersion.reshape(-1, 50), strict=True)
    apart = [tweedie_series.saturated_log_density(*part, power) for part in parts]
    assert_allclose(together, np.concatenate(apart), rtol=1e-12, atol=1e-11)


def draw(name, rng, mu, e):
    """Totals over an exposure `e`, drawn as each family assumes."""
    return {
        "poisson": lambda: rng.poisson(mu * e),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, mu * e / 2)),
        "binomial": lambda: rng.random(len(e)) > np.exp(-mu * e),
        "gamma": lambda: rng.gamma(2 * e, mu / 2),
        "gaussian": lambda: rng.normal(mu * e, np.sqrt(e)),
        "inverse_gaussian": lambda: e * rng.wald(mu, 5 * e),
        "lognormal": lambda: e * mu * np.exp(rng.normal(0, 0.5 / np.sqrt(e))),
        "tweedie": lambda: rng.gamma(rng.poisson(e * np.sqrt(mu)), np.sqrt(mu)),
    }[name]()


@pytest.mark.parametrize("name", [*NAMES, "lognormal", "tweedie"])
def test_quantile_residuals_are_normal_under_the_true_model_only(name):
    rng, n = np.random.default_rng(4), 20_000
    x, e = rng.random(n) < 0.5, rng.uniform(0.3, 2, n)
    book = {"x": x, "e": e, "y": draw(name, rng, 0.5 + x, e)}
    family = gr.Tweedie(1.5) if name == "tweedie" else name
    model = gr.GLM("y ~ x", family=family, exposure="e").fit(book)
    residuals = model.residuals(book, kind="quantile", random_state=0)
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    wrong = model.residuals(book | {"x": ~x}, kind="quantile", random_state=0)
    assert stats.kstest(wrong, "norm").pvalue < 1e-6


def test_the_gamma_dispersion_of_greatest_likelihood():
    y = np.random.default_rng(0).gamma(0.7, 100, 500)
    model = gr.GammaGLM("y ~ 1", dispersion="mle").fit({"y": y})
    shape, _, scale = stats.gamma.fit(y, floc=0)
    assert_allclose(model.dispersion_, 1 / shape, rtol=1e-6)
    assert_allclose(model.log_likelihood_, stats.gamma.logpdf(y, shape, scale=scale).sum())


def test_a_power_at_the_end_of_its_range_is_reported():
    with pytest.warns(gr.RatingWarning, match="stopped at 1.99"):
        gr.TweedieGLM("y ~ 1", power="mle").fit({"y": np.random.default_rng(0).gamma(2, size=400)})


@pytest.mark.parametrize("family", ["poisson", gr.Tweedie(1.3), "gamma"], ids=str)
def test_the_curvatures_slope_is_its_derivative(family):
    family, log = get_family(family), get_link("log")
    rows, eta = Observations(np.array([0.2, 3.0]), np.array([1.5, 0.4])), np.array([0.3, -1.0])
    low, here, high = (family.loss_derivatives(log, rows, eta + h, True) for h in (-1e-5, 0, 1e-5))
    assert_allclose(family.curvature_slope(log, *here[1:]), (high[2] - low[2]) / 2e-5, rtol=1e-8)
