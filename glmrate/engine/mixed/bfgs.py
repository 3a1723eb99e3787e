"""A quasi-Newton search within bounds, for objectives that cost passes over the rows.

SciPy's bounded methods cannot start from a known curvature, which here saves most evaluations.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

_LONGEST = 2.0  # a step on the scale of the logs of variances
_MAX_RETREATS = 20
_NUDGE = 1e-4
_NOISE = 1e-4  # a rise this small may be rounding, so the slope decides


@dataclass(frozen=True)
class Trial:
    """Minus the log-likelihood at `x`, its gradient, and whatever was found on the way."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    found: Any = None


# Given a point and a trial nearby to start from. None where the objective cannot be computed.
Objective = Callable[[np.ndarray, Trial], Trial | None]


@dataclass
class BoundedBFGS:
    """The last `len(lower)` coordinates are the bounded ones. `hessian` is learnt on the way."""

    lower: np.ndarray
    upper: np.ndarray
    hessian: np.ndarray
    nudge: float = _NUDGE  # for differences; longer where the objective is rougher

    def __post_init__(self) -> None:
        self._first = len(self.hessian) - len(self.lower)
        self.lower = np.append(np.full(self._first, -np.inf), self.lower)
        self.upper = np.append(np.full(self._first, np.inf), self.upper)

    def inside(self, trial: Trial) -> np.ndarray:
        return (trial.x > self.lower) & (trial.x < self.upper)

    def measure(self, objective: Objective, trial: Trial, places: Iterable[int]) -> None:
        """Replace some rows and columns of the Hessian by differences of the gradient."""
        for place in places:
            nudge = -self.nudge if trial.x[place] + self.nudge > self.upper[place] else self.nudge
            nudge *= 10 if place < self._first else 1  # these are in standard errors
            x = trial.x.copy()
            x[place] += nudge
            if (near := objective(x, trial)) is not None:
                self._enter(place, (near.gradient - trial.gradient) / nudge)

    def _enter(self, place: int, slopes: np.ndarray) -> None:
        self.hessian[place] = self.hessian[:, place] = slopes

    def make_convex(self) -> None:
        scale = np.sqrt(np.maximum(np.abs(self.hessian.diagonal()), 1e-8))
        values, vectors = np.linalg.eigh(self.hessian / scale / scale[:, None])
        vectors *= scale[:, None]
        self.hessian = (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T

    def covariance(self, inside: np.ndarray) -> np.ndarray:
        """The inverse of the Hessian, with the coordinates on a bound taken as known."""
        self.hessian = self.hessian * inside * inside[:, None] + np.diag(1.0 * ~inside)
        self.make_convex()
        return np.linalg.inv(self.hessian)

    def step(self, trial: Trial) -> np.ndarray:
        """Newton's step in the coordinates that no bound holds back."""

        def blocked(direction: np.ndarray) -> np.ndarray:
            return np.where(direction < 0, trial.x <= self.lower, trial.x >= self.upper)

        free = ~blocked(-trial.gradient)
        while True:
            step = np.zeros(len(free))
            step[free] = -np.linalg.solve(self.hessian[np.ix_(free, free)], trial.gradient[free])
            if not (blocked(step) & free).any():
                return step
            free &= ~blocked(step)

    def gain(self, trial: Trial) -> float:
        """What the next step should add to the log-likelihood."""
        return float(-trial.gradient @ self.step(trial)) / 2

    def descend(self, objective: Objective, trial: Trial, tol: float) -> Iterator[Trial]:
        """Better and better trials, until the gain is within `tol` or no step helps."""
        while self.gain(trial) > tol:
            better = self._retreat(objective, trial, self.step(trial))
            if better is None:
                return
            self._learn(better.x - trial.x, better.gradient - trial.gradient)
            yield (trial := better)

    def _retreat(self, objective: Objective, trial: Trial, step: np.ndarray) -> Trial | None:
        moving = step != 0
        room = (np.where(step < 0, self.lower, self.upper) - trial.x)[moving] / step[moving]
        longest = np.abs(step[self._first :]).max(initial=_LONGEST)
        # A hair beyond the first bound, so that the clip lands exactly on it.
        share = min(_LONGEST / longest, room.min(initial=1) * (1 + 1e-12))
        slope = trial.gradient @ step
        for _ in range(_MAX_RETREATS):
            new = objective(np.clip(trial.x + share * step, self.lower, self.upper), trial)
            if new is not None:
                rise, is_flatter = new.value - trial.value, abs(new.gradient @ step) < -slope
                if rise <= 1e-4 * share * slope or (rise < _NOISE and is_flatter):
                    return new
            share *= 0.4
        return None

    def _learn(self, move: np.ndarray, change: np.ndarray) -> None:
        """The BFGS update, with Powell's damping to keep the Hessian positive definite."""
        foreseen = self.hessian @ move
        expected, found = move @ foreseen, move @ change
        if expected <= 0:
            return
        if found < 0.2 * expected:
            share = 0.8 * expected / (expected - found)
            change = share * change + (1 - share) * foreseen
        self.hessian += np.outer(change, change) / (move @ change)
        self.hessian -= np.outer(foreseen, foreseen) / expected


class BoundedNewton(BoundedBFGS):
    """For equations that are no gradient. `hessian` is their Jacobian, measured at each step."""

    def _enter(self, place: int, slopes: np.ndarray) -> None:
        self.hessian[:, place] = slopes

    def make_convex(self) -> None:
        """Only where Newton's step would head for a trough of what they are nearly the slope of."""
        diagonal = self.hessian.diagonal()
        if (diagonal <= 0).any() or (np.linalg.eigvals(self.hessian / diagonal).real < 1e-6).any():
            self.hessian = (self.hessian + self.hessian.T) / 2
            super().make_convex()

    def covariance(self, inside: np.ndarray) -> np.ndarray:
        self.hessian = (self.hessian + self.hessian.T) / 2
        return super().covariance(inside)

    def gain(self, trial: Trial) -> float:
        return float(np.abs(trial.gradient * self.step(trial)).sum()) / 2

    def descend(self, objective: Objective, trial: Trial, tol: float) -> Iterator[Trial]:
        longest, before = 1.0, np.zeros(len(trial.x))
        while (gain := self.gain(trial)) > tol:
            step = self.step(trial)
            if step @ before < -0.5 * before @ before:  # it would undo most of the last step
                longest = np.abs(before).max() / 2
            step *= min(1.0, longest / np.abs(step).max())
            for share in 0.4 ** np.arange(5):
                new = objective(np.clip(trial.x + share * step, self.lower, self.upper), trial)
                if new is not None:
                    break
            if new is None or longest < 1e-9:
                return
            before, trial, longest = new.x - trial.x, new, min(1.5 * longest, 1.0)
            if self.gain(trial) > gain / 100:
                self.measure(objective, trial, range(len(trial.x)))
                self.make_convex()
            yield trial
