"""Steps that read only the score, and take their curvature from a sample or an earlier pass.

What those steps show of the true curvature corrects it as they go, by limited-memory BFGS.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmrate.engine.glm.penalty import NO_PENALTY, NoPenalty
from glmrate.engine.glm.problem import Problem, Slope
from glmrate.engine.matrix.gram import Factorised, Gram, factorise

_MEMORY = 12
_SLOW = 0.3  # a step that is more than this share of the last gains little
_LONGEST = 5.0  # on the link's scale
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
    while n_passes < limit:
        step = _step(curvature, history, score * active)
        moves.append(move := float(np.abs(step * problem.matrix.reach).max()))
        rates = [new / old for old, new in zip(moves[-3:-1], moves[-2:], strict=False)]
        rate = min(max(rates), 1.0) if len(moves) > 2 else 1.0
        if move * rate <= goal:
            loss = here.loss - float(step @ (here.score - score / 2))
            return Descent(here.coef + step, n_passes, True, loss, curvature)
        wasted += len(moves) > 1 and move > _SLOW * moves[-2]
        # New curvature is bought once its lack has cost as much, which is never far from best.
        if wasted > problem.gram_cost + 1:
            if move < _LAST_STEP:
                break
            curvature = factorise(penalty.curved(problem.evaluate(here.coef).gram), active)
            history, moves, wasted, n_passes = [], [], 0, n_passes + 1
            continue
        start, share = here.loss + penalty.value(here.coef), min(1.0, _LONGEST / move)
        while n_passes < limit:
            trial, n_passes = problem.slope(here.coef + share * step), n_passes + 1
            rise = trial.loss + penalty.value(trial.coef) - start
            is_better = trial.is_valid and rise <= rounding + 1e-14 * abs(start)
            if report:
                report(n_passes, (trial if is_better else here).loss)
            if is_better:
                change = score - (score := penalty.net_score(trial))
                if step @ change > 0:
                    history = [*history[1 - _MEMORY :], (share * step, change * active)]
                here = trial
                break
            share, wasted = share * 0.3, wasted + 1
    return Descent(here.coef, n_passes, False, here.loss, curvature)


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
