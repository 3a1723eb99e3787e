"""Each row's own distribution: the log density of what happened, and what else might have."""

import numpy as np
from scipy import special

from glmrate.engine.families import sampling, tweedie_series
from glmrate.engine.families.counts import Binomial, NegativeBinomial
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.power import Family, Gamma, Gaussian, Poisson, PowerFamily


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
        terms = tweedie_series.saturated_log_density(rows.y, 1 / shape, family.power)
    result[claims] = terms
    return result


def simulate(
    family: Family, rows: Observations, mu: np.ndarray, dispersion: float, rng: np.random.Generator
) -> np.ndarray:
    """A rate for each row, whose weight must be positive. The rows' own y is not read."""
    weight = rows.weight
    if isinstance(family, Binomial):
        trials = np.maximum(np.round(weight), 1)
        return sampling.draw_successes(rng, mu, trials.astype(np.int64), 1.0) / trials
    if sampling.is_count(family):
        excess = sampling.excess_variance(family, weight * mu, rows.prior_weight, 1.0)
        return sampling.draw_counts(rng, weight * mu, excess) / weight
    return sampling.draw_amounts(rng, family, mu, weight, dispersion) / weight
