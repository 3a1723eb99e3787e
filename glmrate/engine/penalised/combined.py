"""The sum of a model's penalties, in the form that the solver calls."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from glmrate.engine.glm.penalty import NoPenalty
from glmrate.engine.glm.problem import Point
from glmrate.engine.matrix.gram import Gram, times
from glmrate.engine.penalised.active_set import Quadratic
from glmrate.engine.penalised.group_norms import Group, as_ridge, grouped_minimum, lengths


@dataclass(frozen=True)
class Combined(NoPenalty):
    """l1' |coef| + l2' coef² / 2 + |root @ coef[columns]|² / 2 for each block; signs × coef >= 0.

    A block's columns lie in the Gram matrix's core. It is kept as a root because a stiff
    penalty's value would otherwise be lost in rounding. Each of the `groups` adds its length.
    """

    l1: np.ndarray
    l2: np.ndarray
    signs: np.ndarray
    blocks: list[tuple[np.ndarray, sparse.csr_array]]
    groups: list[Group] = field(default_factory=list)

    @classmethod
    def empty(cls, width: int) -> Self:
        return cls(np.zeros(width), np.zeros(width), np.zeros(width), [])

    def times(self, factor: float) -> Self:
        blocks = [(columns, root * factor**0.5) for columns, root in self.blocks]
        groups = [(columns, weights * factor) for columns, weights in self.groups]
        return replace(self, l1=self.l1 * factor, l2=self.l2 * factor, blocks=blocks, groups=groups)

    def near(self, coef: np.ndarray) -> Self:
        """With each group held at zero, or as the ridge that pulls on `coef` as the group does."""
        if not self.groups:
            return self
        l1, l2 = as_ridge(self.groups, lengths(self.groups, coef), len(coef))
        return replace(self, l1=self.l1 + l1, l2=self.l2 + l2, groups=[])

    def value(self, coef: np.ndarray) -> float:
        rough = sum(np.sum((root @ coef[columns]) ** 2) for columns, root in self.blocks)
        return self._absolute(coef) + float(self.l2 @ coef**2 + rough) / 2

    def curved(self, gram: Gram) -> Gram:
        gram = gram.plus_diagonal(self.l2)
        for columns, root in self.blocks:
            places = np.searchsorted(gram.rest, columns)
            gram.core[np.ix_(places, places)] += (root.T @ root).toarray()
        return gram

    def step(self, point: Point, active: np.ndarray) -> tuple[np.ndarray, float]:
        coef, gram = point.coef, self.curved(point.gram)
        score = point.score - self.l2 * coef
        for columns, root in self.blocks:
            score[columns] -= root.T @ (root @ coef[columns])
        quadratic = Quadratic(gram, score, coef, self.l1, self.signs, active)
        best = grouped_minimum(quadratic, self.groups) if self.groups else quadratic.minimum()
        step = best - coef
        gain = step @ (score - times(gram, step) / 2) + self._absolute(coef) - self._absolute(best)
        return step, 2 * float(gain)

    def free(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients that no penalty or constraint is holding at zero."""
        return (coef != 0) | ((self.near(coef).l1 == 0) & (self.signs == 0))

    def _absolute(self, coef: np.ndarray) -> float:
        moved = coef != 0
        return float(self.l1[moved] @ np.abs(coef[moved]) + lengths(self.groups, coef).sum())


def moved(point: Point, step: np.ndarray) -> Point:
    """Where the quadratic at `point` says that a step leads, with no pass over the rows."""
    change = times(point.gram, step)
    loss = point.loss + float(step @ (change / 2 - point.score))
    return Point(point.coef + step, loss, point.score - change, point.gram)
