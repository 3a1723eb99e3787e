"""Steps that read only the score, and take their curvature from a sample or an earlier pass.

What those steps show of the true curvature corrects it as they go, by limited-memory BFGS.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmrate.engine.glm.penalty import NO_PENALTY, NoPenalty
from glmrate.engine.glm.problem import Point, Problem, Slope
from glmrate.engine.matrix.covariance import SEPARATION
from glmrate.engine.matrix.gram import Factorised, Gram, factorise

_MEMORY = 12
_SLOW = 0.3  # a step that is more than this share of the last gains little
_USUAL_RATE = 0.05  # that share, with curvature from a sample
_LONGEST = 5.0  # on the link's scale
_DEEPEST = 12.0
_LAST_STEP = 1e-5  # from here one exact step ends the fit, so new curvature would be wasted


@dataclass(frozen=True)
class Descent:
    coef: np.ndarray
    n_passes: int
    arrived: bool
    loss: float  # at `coef`, as the last step foretold it
    curvature: Factorised  # the last that was used


def descend(
    problem: Problem,
    here: Slope,
    curvature: Gram | Factorised,
    active: np.ndarray,
    *,
    goal: float,
    limit: int,
    rounding: float,
    penalty: NoPenalty = NO_PENALTY,
    report: Callable[[int, float], None] | None = None,
) -> Descent:
    """Move the active coefficients until, it seems, none is further than `goal` from its optimum.

    The link is unitless and the penalty smooth. Losses closer than `rounding` count as equal.
    `report` is told each pass and its loss. Raises `LinAlgError` where the loss is not convex.
    """
    if isinstance(curvature, Gram):
        curvature = factorise(penalty.curved(curvature), active)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    moves: list[float] = []
    score, wasted, n_passes = penalty.net_score(here), 0, 0
    levels = problem.matrix.is_indicator & active
    is_fresh = False  # the curvature is exact, and from near the optimum
    while n_passes < limit:
        step = _step(curvature, history, score * active)
        moves.append(move := float(np.abs(step * problem.matrix.reach).max()))
        if move * _rate(moves) <= goal:
            loss = here.loss - float(step @ (here.score - score / 2))
            return Descent(here.coef + step, n_passes, True, loss, curvature)
        # Separation is left to Newton's method, which names it while it still shows above rounding.
        is_deep = np.abs(here.coef[levels]).max(initial=0) > _DEEPEST
        if is_deep or (move > SEPARATION and step @ score < 1e4 * rounding):
            break
        wasted += len(moves) > 1 and move > _SLOW * moves[-2]
        # New curvature is bought once its lack has cost as much, which is never far from best.
        if wasted > problem.gram_cost + 1:
            if move < _LAST_STEP:
                break
            curvature = factorise(penalty.curved(problem.evaluate(here.coef).gram), active)
            history, moves, wasted, n_passes = [], [], 0, n_passes + 1
            continue
        start, share = here.loss + penalty.value(here.coef), min(1.0, _LONGEST / move)
        is_exact = not is_fresh and _repays_exact_pass(problem, moves, goal)
        while n_passes < limit:
            trial = (problem.evaluate if is_exact else problem.slope)(here.coef + share * step)
            n_passes += 1
            rise = trial.loss + penalty.value(trial.coef) - start
            is_better = trial.is_valid and rise <= rounding + 1e-14 * abs(start)
            if report:
                report(n_passes, (trial if is_better else here).loss)
            if is_better:
                change = score - (score := penalty.net_score(trial))
                if step @ change > 0:
                    history = [*history[1 - _MEMORY :], (share * step, change * active)]
                if isinstance(trial, Point):
                    curvature, is_fresh = factorise(penalty.curved(trial.gram), active), True
                    history, moves, wasted = [], [], 0
                here = trial
                break
            share, wasted = share * 0.3, wasted + 1
    return Descent(here.coef, n_passes, False, here.loss, curvature)


def _rate(moves: list[float]) -> float:
    """A cautious guess at the next step's size over the last one's."""
    if len(moves) < 2:
        return 1.0
    last = moves[-1] / moves[-2]
    return min(3 * last if len(moves) == 2 else max(last, moves[-2] / moves[-3]), 1.0)


def _repays_exact_pass(problem: Problem, moves: list[float], goal: float) -> bool:
    """Near the optimum, exact curvature shrinks each step by as much as the distance left."""
    rate = min((moves[-1] / moves[0]) ** (1 / (len(moves) - 1)), 0.9) if moves[1:] else _USUAL_RATE
    left = moves[-1] * rate
    if not goal < left < 5e-3:
        return False
    digits = np.log(goal / left)
    return bool(problem.gram_cost + np.ceil(digits / np.log(left)) < digits / np.log(rate))


def _step(
    curvature: Factorised, history: list[tuple[np.ndarray, np.ndarray]], score: np.ndarray
) -> np.ndarray:
    """`history` has earlier steps, each with the fall in the score that it caused."""
    shares = []
    for step, change in reversed(history):
        shares.append(step @ score / (step @ change))
        score = score - shares[-1] * change
    result = curvature.solve(score)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        result += (share - change @ result / (step @ change)) * step
    return result
