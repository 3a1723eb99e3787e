"""The information of a mixed model, its factorisation, and the penalty that the solver sees."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.glm.penalty import Ridge
from glmrate.engine.glm.problem import Point
from glmrate.engine.matrix.gram import Factorised, Gram
from glmrate.engine.mixed.cholesky import Elimination, SparseFactorised


@dataclass(frozen=True)
class Pattern:
    """The entries of Z' W Z: its diagonal, then the pairs of levels that share a row."""

    spans: list[slice]  # each term's levels
    pairs: list[slice]  # the entries of each pair of terms, in the order of `combinations`
    first: np.ndarray
    second: np.ndarray

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @property
    def n_entries(self) -> int:
        return self.size + len(self.first)

    @cached_property
    def order(self) -> Elimination:
        return Elimination(self.size, self.first, self.second)

    def by_level(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, [span.stop - span.start for span in self.spans])

    def by_term(self, values: np.ndarray) -> np.ndarray:
        return np.array([values[span].sum() for span in self.spans])

    def row_sums(self, entries: np.ndarray) -> np.ndarray:
        own, shared = entries[: self.size], entries[self.size :]
        return own + sum(np.bincount(ends, shared, self.size) for ends in (self.first, self.second))


@dataclass(frozen=True)
class MixedGram:
    """Z' W Z as entries and, unless the pass left them out, Z' W X and X' W X."""

    pattern: Pattern
    entries: np.ndarray
    cross: np.ndarray | None = None
    fixed: np.ndarray | None = None

    def main_diagonal(self) -> np.ndarray:
        own = self.entries[: self.pattern.size]
        return own if self.fixed is None else np.append(self.fixed.diagonal(), own)

    def damped(self) -> "MixedGram":
        if self.fixed is None:
            return self
        return replace(self, fixed=self.fixed + np.diag(1e-10 * self.fixed.diagonal() + 1e-290))


class MixedFactorised:
    """The information with a ridge of `strengths` on the levels. The levels go first.

    `steady` is added to the fixed columns' diagonal, to hold those that the data leave free.
    """

    def __init__(
        self, gram: MixedGram, strengths: np.ndarray, active: np.ndarray, steady: np.ndarray
    ) -> None:
        self.gram, self.strengths, self.active, self._steady = gram, strengths, active, steady
        entries = gram.entries.copy()
        entries[: len(strengths)] += strengths
        self.random = SparseFactorised(gram.pattern.order, entries)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The entries of the levels' covariance, given the fixed effects, at a dispersion of 1."""
        return self.random.inverse()

    @cached_property
    def credibility(self) -> np.ndarray:
        """Each level's degree of freedom. As a product, it keeps its digits when near 0."""
        return self.gram.pattern.row_sums(self.inverse * self.gram.entries)

    @cached_property
    def slopes(self) -> np.ndarray:
        """How far each level falls when a fixed effect rises by one."""
        assert self.gram.cross is not None
        return self.random.solve(self.gram.cross)

    @cached_property
    def fixed(self) -> Factorised:
        """The information on the fixed effects, when the levels are free to follow them."""
        gram, width = self.gram, len(self.active)
        assert gram.cross is not None
        assert gram.fixed is not None
        core = gram.fixed - gram.cross.T @ self.slopes + np.diag(self._steady)
        nothing = np.zeros(0, dtype=int)
        schur = Gram(nothing, np.arange(width), np.zeros(0), np.zeros((0, width)), core)
        try:
            return Factorised(schur, self.active)
        except LinAlgError:  # the subtraction left only rounding
            return Factorised(schur.plus_diagonal(1e-12 * gram.fixed.diagonal()), self.active)

    @cached_property
    def root(self) -> np.ndarray:
        """Directions of unit information, one for each active fixed column, intercept first."""
        return (self.fixed.inverse_lower() * self.fixed.scale).T[:, self.active]

    @property
    def log_ratio(self) -> float:
        """The log determinant of the levels' information over their prior's."""
        return float(self.random.log_determinant - np.log(self.strengths).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The fixed effects stay where they are if the pass left them out."""
        width = len(self.active)
        levels = self.random.solve(right[width:])
        if self.gram.cross is None:
            return np.append(np.zeros(width), levels)
        fixed = self.fixed.solve(right[:width] - self.gram.cross.T @ levels)
        return np.append(fixed, levels - self.slopes @ fixed)


@dataclass(frozen=True)
class GroupRidge(Ridge):
    """A ridge on the levels alone, about `centre`. A strength is dispersion / variance."""

    steady: np.ndarray
    centre: np.ndarray | float = 0.0

    def value(self, coef: np.ndarray) -> float:
        return super().value(coef[len(self.steady) :] - self.centre)

    def pull(self, coef: np.ndarray) -> np.ndarray:
        """The penalty's gradient."""
        levels = coef[len(self.steady) :] - self.centre
        return np.append(np.zeros(len(self.steady)), self.strengths * levels)

    def factorise(self, gram: Any, active: np.ndarray) -> MixedFactorised:
        return MixedFactorised(gram, self.strengths, active[: len(self.steady)], self.steady)

    def step(self, point: Point, active: np.ndarray) -> tuple[np.ndarray, float]:
        score = point.score - self.pull(point.coef)
        step = self.factorise(point.gram, active).solve(score)
        return step, float(step @ score)
