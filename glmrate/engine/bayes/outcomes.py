"""Each row's own distribution: the log density of what happened, and what else might have."""

import numpy as np
from scipy import special

from glmrate.engine import tweedie
from glmrate.engine.counts import Binomial, NegativeBinomial
from glmrate.engine.families import Family, Gamma, Gaussian, Poisson, PowerFamily
from glmrate.engine.observations import Observations


def log_densities(
    family: Family, rows: Observations, mu: np.ndarray, dispersion: float
) -> np.ndarray:
    """The terms of the log-likelihood, one for each row."""
    deviance = rows.weight * family.unit_deviance(rows, mu)
    return _saturated(family, rows, dispersion) - deviance / (2 * dispersion)


def _saturated(family: Family, rows: Observations, dispersion: float) -> np.ndarray:
    if isinstance(family, Gaussian):
        return -0.5 * np.log(2 * np.pi * dispersion / rows.weight)
    result, claims = np.zeros(len(rows)), np.flatnonzero(rows.y != 0)
    rows = rows[claims]
    k, shape = rows.total(rows.y), rows.weight / dispersion
    if isinstance(family, Poisson):
        terms = rows.prior_weight * (k * np.log(k) - k - special.gammaln(k + 1))
    elif isinstance(family, NegativeBinomial):
        odds = family.theta * np.log1p(k / family.theta) + k * np.log1p(family.theta / k)
        terms = -rows.prior_weight * (special.betaln(k, family.theta) + np.log(k) + odds)
    elif isinstance(family, Binomial):
        misses = rows.total(1 - rows.y)
        ways = -special.betaln(k + 1, misses + 1) - np.log(k + misses + 1)
        terms = rows.prior_weight * (ways + k * np.log(rows.y) + special.xlog1py(misses, -rows.y))
    elif isinstance(family, Gamma):
        terms = shape * np.log(shape) - shape - special.gammaln(shape) - np.log(rows.y)
    else:
        assert isinstance(family, PowerFamily)
        terms = tweedie.saturated_log_density(rows.y, 1 / shape, family.power)
    result[claims] = terms
    return result


def simulate(
    family: Family, rows: Observations, mu: np.ndarray, dispersion: float, rng: np.random.Generator
) -> np.ndarray:
    """A rate for each row, whose weight must be positive. The rows' own y is not read."""
    weight = rows.weight
    if isinstance(family, Binomial):
        trials = np.maximum(np.round(weight), 1)
        return rng.binomial(trials.astype(np.int64), mu) / trials
    if isinstance(family, NegativeBinomial):
        shape = family.theta * rows.prior_weight
        return rng.poisson(weight * mu * rng.gamma(shape, 1 / shape)) / weight
    if isinstance(family, Poisson):
        return rng.poisson(weight * mu) / weight
    if isinstance(family, Gaussian):
        return rng.normal(mu, np.sqrt(dispersion / weight))
    if isinstance(family, Gamma):
        return rng.gamma(weight / dispersion, mu * dispersion / weight)
    assert isinstance(family, PowerFamily)
    a, b = 2 - family.power, family.power - 1
    claims = rng.poisson(weight * mu**a / (a * dispersion))
    return rng.gamma(claims * a / b, dispersion * b * mu**b / weight)
