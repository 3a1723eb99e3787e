"""Random totals of rows, family by family.

A row of mean `rate` and weight `volume` has the total volume × y, where y has the variance
dispersion × V(rate) / volume. Arrays broadcast, and every volume is above zero.
"""

import numpy as np

from glmrate.engine.families.counts import Binomial, NegativeBinomial
from glmrate.engine.families.power import (
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    Lognormal,
    PowerFamily,
)


def draw_amounts(
    rng: np.random.Generator,
    family: Family,
    rate: np.ndarray,
    volume: np.ndarray,
    dispersion: float,
) -> np.ndarray:
    """For every family but the counts."""
    mean = rate * volume
    if dispersion == 0:
        return mean
    if isinstance(family, Lognormal):
        spread = np.sqrt(dispersion / volume)
        return mean * np.exp(spread * (rng.standard_normal(mean.shape) - spread / 2))
    if isinstance(family, Gaussian):
        return rng.normal(mean, np.sqrt(dispersion * volume))
    if isinstance(family, Gamma):
        return rng.gamma(volume / dispersion, rate * dispersion)
    if isinstance(family, InverseGaussian):
        return rng.wald(mean, volume**2 / dispersion)
    claims, shape, scale = poisson_gamma(family, rate, volume, dispersion)
    return rng.gamma(rng.poisson(claims) * shape, scale)


def poisson_gamma(
    family: Family, rate: np.ndarray, volume: np.ndarray, dispersion: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """A Tweedie's expected number of claims, and the shape and scale of each."""
    if not isinstance(family, PowerFamily) or not 1 < family.power < 2:
        raise ValueError(
            f"Amounts cannot be drawn from this {family.name} model. Use a Tweedie power between "
            "1 and 2, or the gamma, inverse Gaussian, lognormal or Gaussian family."
        )
    power = family.power
    claims = volume * rate ** (2 - power) / ((2 - power) * dispersion)
    return claims, (2 - power) / (power - 1), dispersion * (power - 1) * rate ** (power - 1)


def excess_variance(
    family: Family, mean: np.ndarray, weight: np.ndarray | float, dispersion: float
) -> np.ndarray:
    """A count's variance over its mean, less the Poisson's 1. `weight` is the prior weight."""
    mixing = mean / (family.theta * weight) if isinstance(family, NegativeBinomial) else 0 * mean
    return np.maximum(dispersion * (1 + mixing) - 1, 0)


def draw_counts(rng: np.random.Generator, mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Negative binomial counts of variance mean × (1 + excess), which at 0 are Poisson."""
    if not excess.any():
        return rng.poisson(mean)
    scale = np.maximum(excess, 1e-12)
    return rng.poisson(rng.gamma(mean / scale, scale))


def draw_successes(
    rng: np.random.Generator, chance: np.ndarray, trials: np.ndarray, dispersion: float
) -> np.ndarray:
    """Binomial counts, or beta-binomial ones where the dispersion is above 1."""
    if dispersion > 1:
        # No count from 0 to n varies more than one that is all or nothing.
        correlation = np.minimum((dispersion - 1) / np.maximum(trials - 1, 1), 1 - 1e-9)
        a, b = (np.maximum(p * (1 / correlation - 1), 1e-290) for p in (chance, 1 - chance))
        chance = np.where(trials > 1, rng.beta(a, b), chance)
    return rng.binomial(trials, chance)


def is_count(family: Family) -> bool:
    return isinstance(family, Binomial | NegativeBinomial) or getattr(family, "power", None) == 1
