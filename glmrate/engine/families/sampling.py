"""Random counts that may vary more than a Poisson's or a binomial's."""

import numpy as np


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
