"""The log posterior and its gradient. None of this needs a sampler."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from glmrate.engine.bayes import priors, whitening
from glmrate.engine.bayes.interpolation import Surface
from glmrate.engine.bayes.likelihood import Likelihood, Shapes
from glmrate.engine.bayes.posterior import Hierarchy, Posterior
from glmrate.engine.families.counts import Binomial, NegativeBinomial
from glmrate.engine.families.links import CLogLog, Link, Log, Logit
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.power import Gamma, Gaussian, Poisson, PowerFamily

N, KINDS = 240, 24
MODELS = {
    "poisson": (Poisson(), Log(), []),
    "negative binomial": (NegativeBinomial(2.0), Log(), ["theta"]),
    "binomial": (Binomial(), Logit(), []),
    "hazard": (Binomial(), CLogLog(), []),
    "gamma": (Gamma(), Log(), ["dispersion"]),
    "gaussian": (Gaussian(), Link(), ["dispersion"]),
    "tweedie": (PowerFamily(1.6), Log(), ["dispersion"]),
    "tweedie's power": (PowerFamily(1.4), Log(), ["dispersion", "power"]),
    "tweedie's power alone": (PowerFamily(1.4), Log(), ["power"]),
}


def slopes(function, x, step=1e-5):
    return [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]


@pytest.fixture(params=MODELS)
def likelihood(request):
    family, link, names = MODELS[request.param]
    rng, dispersion = np.random.default_rng(1), 0.8 if family.has_dispersion else 1.0
    size, offset = rng.integers(1, 3, N).astype(float), rng.choice([0.0, 0.3], N)
    blank = Observations(np.zeros(N), size, offset, size)
    y = family.sample(rng, blank, link.inverse(0.4 + offset), dispersion)
    rows = Observations(y, size * rng.choice([1.0, 2.0], N), offset, size)
    shapes = Shapes(family, dispersion, names, log_mean=0.5 * ("power" in names))
    return Likelihood(rows, np.arange(N) % KINDS, link, shapes, np.full(N, 0.4))


def test_pooled_rows_have_the_engines_log_likelihood_of_all_the_rows(likelihood):
    rows, rng = likelihood.rows, np.random.default_rng(2)
    assert len(likelihood.pools) <= 4 * KINDS
    for _ in range(3):
        eta = rng.normal(0.4, 0.3, KINDS)[np.arange(N) % KINDS]
        x = likelihood.shapes.start() + rng.normal(0, 0.5, len(likelihood.shapes.names))
        (family, dispersion), mu = (
            likelihood.shapes.at(x),
            likelihood.link.inverse(eta + rows.offset),
        )
        engine = family.saturated_log_likelihood(rows, dispersion)
        engine -= family.deviance(rows, mu) / (2 * dispersion)
        assert_allclose(likelihood(eta[likelihood.examples], x)[0], engine, atol=1e-5, rtol=0)
        assert_allclose(family.log_density(rows, mu, dispersion).sum(), engine, rtol=1e-10)


def hierarchy(likelihood, variances=(np.nan, np.nan, 0.3)):
    """An intercept and a line; a term of 4 levels, 12 nested in them, and a crossed slope."""
    kind = likelihood.examples % KINDS
    line = (kind % 5 - 2.0)[:, None]
    parts = [
        line**0,
        line,
        np.eye(4)[kind % 4],
        np.eye(12)[kind % 12],
        np.eye(2)[kind // 12] * line,
    ]
    scales = [priors.half_normal(0.7), priors.gamma(2, 4)][: np.isnan(variances).sum()]
    model = Hierarchy(
        likelihood,
        sparse.csr_array(np.hstack(parts)),
        sparse.csr_array([[1.0, 0.5], [0.0, 1.0]]),
        priors.Densities.of([priors.gamma(2, 1), priors.normal(0.1, 0.5)]),
        [4, 12, 2],
        np.array(variances),
        priors.Densities.of(scales + [priors.normal(0, 2)] * len(likelihood.shapes.names)),
    )
    start = np.append([-1.0] * len(scales), likelihood.shapes.start())
    return Posterior(model, np.zeros(20), start, np.arange(len(start)) < len(scales))


@pytest.mark.parametrize("large", [300, 3])
def test_the_gradient_is_that_of_the_density(likelihood, large, monkeypatch):
    monkeypatch.setattr(whitening, "LARGE", large)
    posterior = hierarchy(likelihood)
    point = np.random.default_rng(3).normal(size=posterior.size)
    assert_allclose(posterior(point)[1], slopes(lambda x: posterior(x)[0], point), atol=1e-5)


@pytest.mark.parametrize("likelihood", ["poisson"], indirect=True)
@pytest.mark.parametrize("large", [300, 3])
def test_the_density_is_the_models_times_the_jacobian(likelihood, large, monkeypatch):
    monkeypatch.setattr(whitening, "LARGE", large)
    posterior, rows = hierarchy(likelihood), likelihood.pools

    def natural(point):
        effects, variances, _ = posterior.unpack(point)
        return np.append(effects, np.sqrt(variances[:2]))

    def by_scipy(point):
        effects, sds = np.split(natural(point), [20])
        eta, base = posterior.model.matrix @ effects, effects[0] + 0.5 * effects[1]
        return (
            rows.weight @ (rows.y * eta - np.exp(eta))
            + stats.loggamma(2).logpdf(base)
            + stats.norm(0.1, 0.5).logpdf(effects[1])
            + stats.norm(0, np.repeat([*sds, 0.3**0.5], [4, 12, 2])).logpdf(effects[2:]).sum()
            + stats.halfnorm(scale=0.7).logpdf(sds[0])
            + stats.gamma(2, scale=1 / 4).logpdf(sds[1])
            + np.linalg.slogdet(slopes(natural, point))[1]
        )

    points = np.random.default_rng(4).normal(size=(4, posterior.size))
    assert np.ptp([posterior(point)[0] - by_scipy(point) for point in points]) < 1e-6


@pytest.mark.parametrize("strength", [1e-4, 1.0, 1e4])
def test_thin_and_large_groups_are_standard_normal_at_any_variance(strength):
    weight, mode = np.array([1e-3, 1, 1e3, 1e6]), np.array([0.5, 0.1, -0.2, 0.3, 0.0])
    matrix = np.column_stack([np.ones(4), np.eye(4)])
    information = matrix.T * weight @ matrix + np.diag([0.04, 0, 0, 0, 0])
    white = whitening.Whitening(sparse.csr_array(information), mode, [4], np.array([10.0]))
    axes = np.array(slopes(lambda z: white(z, np.array([strength]))[0], np.zeros(5), step=1))
    precision = information + np.diag([0, *[strength] * 4])
    assert_allclose(axes @ precision @ axes.T, np.eye(5), atol=1e-4)


def test_the_tweedie_density_has_its_published_values():
    rows = Observations(np.array([0.0, 1, 5]), np.ones(3))
    values = PowerFamily(1.5).log_density(rows, np.full(3, 2.0), 1.0)
    assert_allclose(values, [-2.828427, -1.271256, -3.125781], atol=1e-6)


def test_each_rows_density_is_scipys():
    k, size, mu = np.array([0.0, 1, 4]), np.array([2.0, 3, 4]), np.array([0.3, 0.5, 0.7])
    rows, mean = Observations(k / size, size, None, size), mu * size
    for family, expected in [
        (Poisson(), stats.poisson.logpmf(k, mean)),
        (Binomial(), stats.binom.logpmf(k, size, mu)),
        (NegativeBinomial(1.5), stats.nbinom.logpmf(k, 1.5, 1.5 / (1.5 + mean))),
    ]:
        assert_allclose(family.log_density(rows, mu, 1.0), expected)
    rows = Observations(k + 1, size)
    expected = stats.gamma.logpdf(k + 1, size / 0.5, scale=mu * 0.5 / size)
    assert_allclose(Gamma().log_density(rows, mu, 0.5), expected)


@pytest.mark.parametrize("name", MODELS)
def test_simulated_rows_have_the_familys_mean_and_variance(name):
    family, n = MODELS[name][0], 100_000
    size, mu, dispersion = np.full(n, 3.0), np.full(n, 0.4), 0.5 if family.has_dispersion else 1
    rows = Observations(np.zeros(n), 2 * size, None, size)
    y = family.sample(np.random.default_rng(5), rows, mu, dispersion)
    assert_allclose(y.mean(), 0.4, rtol=0.01)
    assert_allclose(y.var(), dispersion * family.variance(rows, mu)[0] / 6, rtol=0.03)


def test_a_surface_halves_its_tiles_where_the_function_is_rough():
    def function(x):
        return special.gammaln(np.exp(x[0]) * 50) + np.sin(12 * x[0] * x[1])

    surface = Surface(function, np.zeros(2))
    for x in np.random.default_rng(6).uniform(-1, 1, (5, 2)):
        assert_allclose(surface(x)[0], function(x), atol=1e-6, rtol=0)
        assert_allclose(surface(x)[1], slopes(function, x), atol=1e-3)
