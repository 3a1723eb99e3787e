"""Integrals of a survival function, from which every limited moment and layer follows.

Closed forms exist for few families once the survival function is raised to a power, and none
where the unlimited moment is infinite. One rule on the logarithm of size serves them all.
"""

from collections.abc import Callable

import numpy as np

from glmrate.errors import DataError

LogSurvival = Callable[[np.ndarray], np.ndarray]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_BELOW, _ABOVE = 60, 250  # reach on either side of the scale, in logarithms
_STEP = 0.5


def survival_integral(
    log_survival: LogSurvival,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    order: float,
    scale: float,
    tail_index: float,
) -> np.ndarray:
    """∫ order × x^(order − 1) × S(x) dx from each lower bound to its upper one.

    Far out, S falls as x ** -tail_index; with an infinite index it is negligible there.
    """
    bounds = np.r_[lower.ravel(), upper.ravel(), scale]
    marks = np.log(np.unique(bounds[(bounds > 0) & np.isfinite(bounds)]))
    top = marks[-1] if np.isfinite(upper).all() else max(marks[-1], np.log(scale) + _ABOVE)
    edges = _refine(
        log_survival, np.union1d(np.arange(marks[0] - _BELOW, top, _STEP), [*marks, top])
    )

    half = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + half * (1 + _NODES)
    with np.errstate(over="ignore"):
        panels = (order * np.exp(order * nodes + log_survival(np.exp(nodes))) * half) @ _WEIGHTS
        first, last = np.exp(order * edges[[0, -1]] + log_survival(np.exp(edges[[0, -1]])))
    if np.isinf(tail_index) and np.isinf(upper).any() and not last < 1e-12 * panels.sum():
        raise DataError(
            f"The moment of order {order:g} rests on claims too large to compute with. "
            "Check the curve's parameters, or give a finite limit."
        )
    beyond = order * last / (tail_index - order) if order < tail_index < np.inf else 0.0
    with np.errstate(divide="ignore"):
        start, stop = (np.searchsorted(np.r_[-np.inf, edges], np.log(b)) for b in (lower, upper))
    return between(np.r_[first, panels, beyond], start, stop)


def between(pieces: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Sums of pieces[start:stop], each from the end of the list that loses fewer digits."""
    head = np.r_[0, np.cumsum(pieces)]
    tail = np.r_[np.cumsum(pieces[::-1])[::-1], 0]
    with np.errstate(invalid="ignore"):
        return np.where(
            head[stop] <= tail[start], head[stop] - head[start], tail[start] - tail[stop]
        )


def _refine(log_survival: LogSurvival, edges: np.ndarray) -> np.ndarray:
    """Halve the panels across which the survival function changes fast."""
    for _ in range(40):
        hazard = np.clip(-log_survival(np.exp(edges)), 1e-15, 800)
        steep = np.diff(np.log(hazard) + hazard / 4) > 1
        if not steep.any():
            break
        edges = np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[steep])
    return edges
