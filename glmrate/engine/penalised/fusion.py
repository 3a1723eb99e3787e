"""Which steps between neighbouring levels are real.

The fused lasso's path proposes sets of steps. Each is refitted and pruned, and the one whose
steps best repay their cost wins. The lasso alone would keep small false steps beside true ones.
"""

import numpy as np
from scipy import special

from glmrate.engine.penalised.active_set import Quadratic, dense_gram

_PATH = np.geomspace(0.95, 1e-4, 32)
_COST = 6.63  # chi-square's 1% point


def step_costs(n_steps: int, n_ranked: int) -> np.ndarray:
    """The deviance that 0, 1, 2... steps must save: a test's, and the log of their placings.

    Levels that were ranked by their own experience could have been grouped in any way at all.
    """
    kept = np.arange(n_steps + 1)
    if n_ranked:
        ways = (n_ranked * np.log(kept + 1) - special.gammaln(kept + 2)).clip(0)
    else:
        ways = -np.log(n_steps + 1) - special.betaln(kept + 1, n_steps - kept + 1)
    return kept * _COST + np.maximum.accumulate(ways)


def choose_steps(
    information: np.ndarray, score: np.ndarray, sign: int, costs: np.ndarray
) -> np.ndarray:
    """The places of the steps to keep. A `sign` other than 0 is the one that they must have."""
    width = len(score)
    # A step that other terms explain has no information, and must not look significant.
    information = information + 1e-10 * information.diagonal().max() * np.eye(width)
    gram, steps = dense_gram(information), np.zeros(width)
    signs, everything = np.full(width, sign), np.ones(width, dtype=bool)
    best, tried = (0.0, np.zeros(0, int)), np.zeros(0, int)
    for strength in _PATH * np.abs(score).max():
        lasso = Quadratic(gram, score, 0 * steps, np.full(width, strength), signs, everything)
        steps = lasso.minimum(steps)
        if not np.array_equal(tried, tried := np.flatnonzero(steps)):
            best = _better(best, _pruned(information, score, sign, costs, tried))
        if len(tried) > 4 * len(best[1]) + 30:
            break
    while True:  # a step may sit better one level along
        before = best
        for place in np.setdiff1d([before[1] - 1, before[1] + 1], [-1, width, *before[1]]):
            wider = np.sort(np.append(before[1], place))
            best = _better(best, _pruned(information, score, sign, costs, wider))
        if best is before:
            return best[1]


def confirmed_steps(
    steps: np.ndarray, covariance: np.ndarray, sign: int, costs: np.ndarray
) -> np.ndarray:
    """The places of those fitted steps that repay their cost, if this is their covariance."""
    information = np.linalg.inv(covariance + 1e-10 * np.diag(covariance.diagonal()))
    return _pruned(information, information @ steps, sign, costs, np.arange(len(steps)))[1]


_Choice = tuple[float, np.ndarray]


def _better(old: _Choice, new: _Choice) -> _Choice:
    return new if new[0] < old[0] - 1e-6 * (1 + 1e-3 * abs(old[0])) else old


def _pruned(
    information: np.ndarray, score: np.ndarray, sign: int, costs: np.ndarray, kept: np.ndarray
) -> _Choice:
    """Close the weakest step again and again. The best set on the way, with its criterion."""
    covariance = np.linalg.inv(information[np.ix_(kept, kept)])
    best = (0.0, kept[:0])
    while len(kept):
        steps = covariance @ score[kept]
        z = steps / np.sqrt(covariance.diagonal())
        support = z * sign if sign else np.abs(z)
        weakest = np.argmin(support)
        if support[weakest] > 0:
            best = _better(best, (costs[len(kept)] - steps @ score[kept], kept))
        others = np.arange(len(kept)) != weakest
        shared = covariance[others, weakest]
        update = np.outer(shared, shared / covariance[weakest, weakest])
        covariance, kept = covariance[others][:, others] - update, kept[others]
    return best
