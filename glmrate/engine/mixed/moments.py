"""Conditional means of thin levels, whose distributions are too skew for an expansion.

Each level is taken alone, with an information that grows exponentially in its effect. That is
exact for the Poisson, the gamma and the Gaussian, and right to the third derivative for the rest.
"""

import numpy as np

from glmrate.engine.families.observations import Observations
from glmrate.engine.mixed.laplace import weight_slope
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.start import Mode

_GRID = np.linspace(-14, 14, 113)  # in standard deviations at the mode


def refinements(problem: MixedProblem, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """What quadrature adds to each random intercept's mean and variance, beyond the expansion.

    Where the rate is exp(effect), the variance is the one that gives that its right mean.
    """
    gram, dispersion = mode.factorised.gram, mode.at.dispersion
    size = gram.pattern.size

    def visit(rows: Observations, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return 0.0, weight_slope(problem, rows, eta), np.zeros(len(eta))

    rise, information = (
        problem.random_part().tabulate(mode.coef, visit)[1][-size:],
        gram.entries[:size],
    )
    is_intercept = gram.pattern.by_level(np.array([t.values is None for t in problem.matrix.terms]))
    skew = is_intercept & (information > 0) & (np.abs(rise) > 1e-3 * information)
    growth = np.clip(rise[skew] / information[skew], -2, 2)
    data, prior = information[skew] / dispersion, mode.factorised.strengths[skew] / dispersion
    mean, variance, lift = _moments(data, growth, prior)
    if problem.link.name in ("log", "cloglog"):
        variance = 2 * (lift - mean)
    shift, widening = np.zeros((2, size))
    shift[skew] = mean + growth * data / (data + prior) ** 2 / 2
    widening[skew] = variance - 1 / (data + prior)
    return shift, widening


def _moments(data: np.ndarray, growth: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, variance and log mean exponential of the distance from the mode."""
    spread, sums = (data + prior) ** -0.5, np.zeros((4, len(data)))
    with np.errstate(over="ignore"):
        for node in _GRID:
            step = node * spread
            fall = (
                data * (np.expm1(growth * step) - growth * step) / growth**2 + prior * step**2 / 2
            )
            density = np.exp(-np.minimum(fall, 700))
            sums += (
                density,
                density * step,
                density * step**2,
                np.exp(np.maximum(step - fall, -700)),
            )
    mean, square, exponential = sums[1:] / sums[0]
    return mean, square - mean**2, np.log(exponential)
