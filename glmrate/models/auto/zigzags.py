"""One-way tables that go up and down by turns, which are hard to defend."""

import numpy as np
from scipy.optimize import isotonic_regression

_SWING = 0.03  # on the scale of the link; a smaller reversal is not counted


def zigzag(effect: np.ndarray, exposure: np.ndarray) -> str | None:
    """If the effect turns twice or more, the `monotone` direction that would change it least."""
    if _count_runs(effect) < 3:
        return None
    weights = exposure + 1e-9 * exposure.sum()

    def change(is_rising: bool) -> float:
        fitted = isotonic_regression(effect, weights=weights, increasing=is_rising).x
        return float(weights @ (fitted - effect) ** 2)

    return "increasing" if change(True) <= change(False) else "decreasing"


def _count_runs(effect: np.ndarray) -> int:
    """The rises and falls. A U has two."""
    runs, way, low, high = 0, 0, np.inf, -np.inf
    for value in effect:
        low, high = min(low, value), max(high, value)
        if way <= 0 and value > low + _SWING:
            runs, way, high = runs + 1, 1, value
        elif way >= 0 and value < high - _SWING:
            runs, way, low = runs + 1, -1, value
    return runs
