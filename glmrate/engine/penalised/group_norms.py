"""The minimum of a `Quadratic` plus the length of each of some groups of its coefficients.

A length |x| is the least value of (x'x / size + size) / 2. So at given sizes the problem is a
ridge, and what is left is convex in a few sizes, which Newton's method takes to their optimum or
to exactly zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.matrix.gram import Factorised, times
from glmrate.engine.penalised.active_set import Quadratic, dense_gram

Group = tuple[np.ndarray, np.ndarray]  # its penalty is |weights × coef[columns]|

_MOST_STEPS = 100
_SETTLED = 1e-9


def lengths(groups: Sequence[Group], coef: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.norm(weights * coef[columns]) for columns, weights in groups])


def as_ridge(
    groups: Sequence[Group], sizes: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """By column, an infinite `l1` where a size is zero, and the `l2` of the other groups."""
    l1, l2 = np.zeros(width), np.zeros(width)
    for (columns, weights), size in zip(groups, sizes, strict=True):
        if size > 0:
            l2[columns] = weights**2 / size
        else:
            l1[columns] = np.inf
    return l1, l2


@dataclass(frozen=True)
class _Trial:
    sizes: np.ndarray
    ridge: Quadratic
    x: np.ndarray
    score: np.ndarray  # of the quadratic alone, at x
    value: float


def grouped_minimum(quadratic: Quadratic, groups: Sequence[Group]) -> np.ndarray:
    at = _try(quadratic, groups, lengths(groups, quadratic.centre), quadratic.centre)
    for _ in range(_MOST_STEPS):
        pulls, curvature = _derivatives(quadratic, groups, at)
        # At the optimum an open group's pull is 1, and a closed one's is less.
        gaps = np.where(at.sizes > 0, np.abs(pulls - 1), pulls - 1)
        if gaps.max() < _SETTLED:
            break
        slope, every = (pulls**2 - 1) / 2, np.ones(len(groups))
        # 1 / pull is nearly linear in the size, so Newton's step on that goes much further.
        bold, plain = (
            Quadratic(dense_gram(curvature), own, at.sizes, 0 * every, every, every > 0)
            for own in (np.where(pulls > 1, pulls**2 * (pulls - 1), slope), slope)
        )
        trial = _try(quadratic, groups, bold.minimum(), at.x)
        if gaps.max() < 1e-4:  # rounding hides so small a gain
            if gaps.max() < 1e-6:
                return trial.x
        elif not trial.value < at.value:
            step = plain.minimum() - at.sizes
            trials = (_try(quadratic, groups, at.sizes + step / 2**k, at.x) for k in range(30))
            if (trial := next((own for own in trials if own.value < at.value), at)) is at:
                break
        at = trial
    return at.x


def _try(
    quadratic: Quadratic, groups: Sequence[Group], sizes: np.ndarray, start: np.ndarray
) -> _Trial:
    l1, l2 = as_ridge(groups, sizes, len(start))
    gram, score = quadratic.gram.plus_diagonal(l2), quadratic.score - l2 * quadratic.centre
    ridge = replace(quadratic, gram=gram, score=score, l1=quadratic.l1 + l1)
    x = ridge.minimum(start)
    step, moved = x - quadratic.centre, x != 0
    left = quadratic.score - times(quadratic.gram, step)
    value = (l2 @ x**2 + sizes.sum() - step @ (quadratic.score + left)) / 2
    return _Trial(sizes, ridge, x, left, float(value + quadratic.l1[moved] @ np.abs(x[moved])))


def _derivatives(
    quadratic: Quadratic, groups: Sequence[Group], at: _Trial
) -> tuple[np.ndarray, np.ndarray]:
    """The length of each group's score over its penalty, and the Hessian in the sizes."""
    is_held = ~quadratic.active | ((at.x == 0) & (quadratic.signs * at.score < 0))
    directions, pulls = np.zeros((len(groups), len(at.x))), np.zeros(len(groups))
    for place, (columns, weights) in enumerate(groups):
        pull = np.where(is_held[columns], 0.0, at.score[columns] / weights)
        if at.sizes[place] > 0:  # the same, without the rounding of a score
            pull = weights * at.x[columns] / at.sizes[place]
        directions[place, columns], pulls[place] = pull / weights, np.linalg.norm(pull)
    free = quadratic.active & ((at.x != 0) | ((at.ridge.l1 == 0) & (quadratic.signs == 0)))
    solver = Factorised(at.ridge.gram.damped(), free)
    pushed = np.array([times(quadratic.gram, direction) for direction in directions])
    curvature = pushed @ (directions - np.array([solver.solve(own) for own in pushed])).T
    # Terms that overlap leave it singular, and a group with no pull leaves an empty row.
    whole = (pushed * directions).sum(axis=1)
    floor = np.where(whole > 0, 1e-10 * whole, 1 / (1 + 4 * at.sizes))
    return pulls, (curvature + curvature.T) / 2 + np.diag(floor)
