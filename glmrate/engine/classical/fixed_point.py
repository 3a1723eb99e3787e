"""Repeating a step until it changes nothing."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from glmrate._checks import whole_number

PLAIN_STEPS = 30
_MEMORY = 12


@dataclass(frozen=True)
class Iterates:
    points: np.ndarray  # the start, then the result of each step
    changes: np.ndarray  # the most that each step moved any value
    converged: bool


def check_limits(max_iter: Any, tol: Any) -> None:
    whole_number("max_iter", max_iter, takes_bool=True)
    if not isinstance(tol, Real) or not 0 <= float(tol) < np.inf:
        raise ValueError(f"tol must be a number that is not negative, not {tol!r}.")


def iterate(
    step: Callable[[np.ndarray], np.ndarray], start: np.ndarray, *, max_iter: int, tol: float
) -> Iterates:
    """Apply `step`, which gives NaN for a point that it cannot use, until it moves under `tol`.

    The first `PLAIN_STEPS` each begin where the last ended, as they would by hand. Later ones
    begin at a point extrapolated from the last few (Anderson's method), which has the same
    limit but gets there in tens of steps where plain repetition can take thousands.
    """
    points, changes = [start], [np.inf]
    recent: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def attempt(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        with np.errstate(all="ignore"):
            result = step(point)
            move = result - point
        return result, move, float(np.abs(move).max(initial=0))

    while len(points) <= max_iter and changes[-1] > tol:
        leap = len(points) > PLAIN_STEPS and len(recent) > 2
        result, move, change = attempt(_extrapolate(recent) if leap else points[-1])
        if leap and not change < 2 * changes[-1]:
            recent.clear()
            result, move, change = attempt(points[-1])
        if not np.isfinite(change):
            break
        points.append(result)
        changes.append(change)
        recent.append((result, move))
    return Iterates(np.array(points), np.array(changes[1:]), changes[-1] <= tol)


def _extrapolate(recent: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    results, moves = (np.array(part) for part in zip(*recent, strict=True))
    mix = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-10)[0]
    jump = mix @ np.diff(results, axis=0)
    # Where there is no limit to find, an unbounded jump would end in overflow.
    reach = max(1.0, float(np.abs(results[-1]).max()))
    return results[-1] - jump * (reach / max(reach, float(np.abs(jump).max())))
