"""Newton's method with step halving."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.glm.penalty import NO_PENALTY, NoPenalty
from glmrate.engine.glm.problem import Point, Problem, Sums
from glmrate.engine.matrix.covariance import SEPARATION

_SETTLED = 1e-4  # a step this small leaves an error of about its square
_MAX_RETREATS = 50


@dataclass(frozen=True)
class Control:
    max_iter: int = 100
    tol: float = 1e-11
    report: Callable[[int, float], None] | None = None  # told each iteration and its deviance


@dataclass(frozen=True)
class Baseline:
    """The model with an intercept alone, which sets the scale of "small" for the solver."""

    intercept: float
    deviance: float
    loss: float
    size: float  # the deviance of errors as large as the means; rounding is relative to it

    def deviance_at(self, loss: float) -> float:
        return max(self.deviance + 2 * (loss - self.loss), 0.0)


@dataclass(frozen=True)
class Solution:
    coef: np.ndarray  # for the matrix's centred columns
    active: np.ndarray
    n_iter: int
    converged: bool
    separation: np.ndarray | None = None  # the direction in which the coefficients have no limit
    last: Point | None = None  # where the rows were last read, one small step before `coef`
    survey: Sums | None = None  # `Problem.survey` there, if that step is too small to change it


def minimise(
    problem: Problem,
    point: Point,
    active: np.ndarray,
    baseline: Baseline,
    control: Control,
    penalty: NoPenalty = NO_PENALTY,
) -> Solution:
    """Move the active coefficients from a valid `point` to the optimum."""
    unitless = problem.link.unitless
    reach = problem.matrix.reach * unitless
    before = np.full(len(reach), np.inf)
    settled = _SETTLED * max(control.tol / Control.tol, 1) ** 0.5
    for iteration in range(1, control.max_iter + 1):
        try:
            step, saving = _direction(problem, point, active, penalty)
        except LinAlgError:
            return Solution(point.coef, active, iteration, False)
        deviance = baseline.deviance_at(point.loss)
        if control.report:
            control.report(iteration, deviance)
        moves = np.abs(step) * reach
        small = saving <= control.tol * (deviance + 0.1 * baseline.deviance) + 1e-24 * baseline.size
        # A thin level hardly shows in the deviance, so it is watched until it settles or separates.
        settling = (moves > settled) & (moves < before / 2)
        if small and not settling.any():
            coef, separation = point.coef + step, separation_of(step, moves, settled)
            if not unitless and not problem.evaluate(coef).is_valid:  # the optimum is on a bound
                coef = point.coef
            return Solution(coef, active, iteration, True, separation, point)
        if problem.repays_chord_steps:
            step = _lengthened(problem, point, step, active, penalty, 1e-13 * baseline.size)
        better = _retreat(problem, point, step, saving, penalty, 1e-13 * baseline.size)
        if better is None:
            return Solution(point.coef, active, iteration, False)
        point, before = better, moves
    return Solution(point.coef, active, control.max_iter, False)


def separation_of(step: np.ndarray, moves: np.ndarray, settled: float = 0.0) -> np.ndarray | None:
    """The part of a last step that would be taken for ever."""
    separated = moves > max(SEPARATION, settled)
    return np.where(moves > _SETTLED, step, 0.0) if separated.any() else None


def _direction(
    problem: Problem, point: Point, active: np.ndarray, penalty: NoPenalty
) -> tuple[np.ndarray, float]:
    """Newton's step; Fisher's where the loss is not convex; a damped one if rounding bars both."""
    try:
        return penalty.step(point, active)
    except LinAlgError:
        point = problem.evaluate(point.coef, observed=False)
    try:
        return penalty.step(point, active)
    except LinAlgError:
        return penalty.step(replace(point, gram=point.gram.damped()), active)


def advance(
    problem: Problem,
    point: Point,
    step: np.ndarray,
    penalty: NoPenalty,
    rounding: float,
    *,
    exact: bool,
) -> Point | None:
    """The point a step on, if it is no worse. Unless `exact`, it keeps the old information."""
    coef, start = point.coef + step, point.loss + penalty.value(point.coef)
    if exact:
        trial = problem.evaluate(coef)
    else:
        slope = problem.slope(coef)
        trial = Point(coef, slope.loss, slope.score, point.gram)
    rise = trial.loss + penalty.value(coef) - start
    return trial if trial.is_valid and rise <= rounding + 1e-14 * abs(start) else None


def _lengthened(
    problem: Problem,
    point: Point,
    step: np.ndarray,
    active: np.ndarray,
    penalty: NoPenalty,
    rounding: float,
) -> np.ndarray:
    """The step, and those that follow it on the same information while they shrink briskly."""
    here, reach = point, problem.matrix.reach
    for _ in range(int(problem.gram_cost)):
        move = np.abs(step * reach).max()
        if not 1e-3 * _SETTLED < move < 3:
            break
        if (trial := advance(problem, here, step, penalty, rounding, exact=False)) is None:
            return step if here is point else here.coef - point.coef
        try:
            here, step = trial, penalty.step(trial, active)[0]
        except LinAlgError:
            return trial.coef - point.coef
        if np.abs(step * reach).max() > 0.6 * move:
            return trial.coef - point.coef
    return step if here is point else here.coef + step - point.coef


def _retreat(
    problem: Problem,
    point: Point,
    step: np.ndarray,
    saving: float,
    penalty: NoPenalty,
    rounding: float,
) -> Point | None:
    """The first point along the step, from its far end, that is no worse."""
    start, share = point.loss + penalty.value(point.coef), 1.0
    for _ in range(_MAX_RETREATS):
        trial = problem.evaluate(point.coef + share * step)
        rise = trial.loss + penalty.value(trial.coef) - start
        if trial.is_valid and rise <= rounding + 1e-14 * abs(start):
            return trial
        # After a wild overshoot, halving would take too many passes.
        share *= 0.1 if rise > 10 * share * saving else 0.5
    return None
