"""The information of a mixed model, its factorisation, and the penalty that the solver sees."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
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

    def pair(self, first: int, second: int) -> slice:
        return self.pairs[list(combinations(range(len(self.spans)), 2)).index((first, second))]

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


@dataclass(frozen=True)
class LocalPenalty:
    """A penalty on the fixed columns, as the quadratic that it is near `centre`. There it is 0."""

    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    edf: float  # of the fixed columns
    smooths: bool  # a curve or a map, which the variances must allow for as REML does

    def value(self, fixed: np.ndarray) -> float:
        return float((fixed - self.centre) @ (self.slope + self.pull(fixed))) / 2

    def pull(self, fixed: np.ndarray) -> np.ndarray:
        return self.slope + self.curvature @ (fixed - self.centre)


class MixedFactorised:
    """The information with a ridge of `strengths` on the levels. The levels go first.

    `steady` is added to the fixed columns' diagonal, to hold those that the data leave free.
    `curvature` is that of any penalty on them.
    """

    def __init__(
        self,
        gram: MixedGram,
        strengths: np.ndarray,
        active: np.ndarray,
        steady: np.ndarray,
        curvature: np.ndarray | float = 0.0,
    ) -> None:
        self._curvature = curvature
        self.gram, self.strengths, self.active, self._steady = gram, strengths, active, steady
        entries = gram.entries.copy()
        entries[: len(strengths)] += strengths
        self.random = SparseFactorised(gram.pattern.order, entries)

    def borrow(self, other: "MixedFactorised") -> None:
        """Take all that concerns the fixed effects from a factorisation that is nearly the same."""
        self.gram = replace(self.gram, cross=other.gram.cross)
        names = ("slopes", "schur", "fixed", "root", "shared")
        vars(self).update({name: vars(other)[name] for name in names if name in vars(other)})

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
    def schur(self) -> np.ndarray:
        """The information on the fixed effects, when the levels are free to follow them."""
        gram = self.gram
        assert gram.cross is not None
        assert gram.fixed is not None
        return gram.fixed - gram.cross.T @ self.slopes + np.diag(self._steady)

    @cached_property
    def fixed(self) -> Factorised:
        """That, with the penalty's curvature."""
        width, core = len(self.active), self.schur + self._curvature
        nothing = np.zeros(0, dtype=int)
        schur = Gram(nothing, np.arange(width), np.zeros(0), np.zeros((0, width)), core)
        try:
            return Factorised(schur, self.active)
        except LinAlgError:  # the subtraction left only rounding
            return Factorised(
                schur.plus_diagonal(1e-12 * self.gram.main_diagonal()[:width]), self.active
            )

    @cached_property
    def root(self) -> np.ndarray:
        """Directions of unit information, one for each active fixed column, intercept first."""
        return (self.fixed.inverse_lower() * self.fixed.scale).T[:, self.active]

    @cached_property
    def shared(self) -> np.ndarray:
        """The variance of each level that comes from the fixed effects' errors."""
        loadings = self.slopes @ self.root
        return np.einsum("ij,ij->i", loadings, loadings)

    @property
    def fixed_log_determinant(self) -> float:
        return float(2 * np.log(self.fixed.lower.diagonal() / self.fixed.scale).sum())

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
    """A ridge on the levels, about `centre`. A strength is dispersion / variance."""

    steady: np.ndarray
    centre: np.ndarray | float = 0.0
    penalty: LocalPenalty | None = None  # on the fixed columns

    def value(self, coef: np.ndarray) -> float:
        fixed, levels = np.split(coef, [len(self.steady)])
        own = self.penalty.value(fixed) if self.penalty else 0.0
        return super().value(levels - self.centre) + own

    def pull(self, coef: np.ndarray) -> np.ndarray:
        """The penalty's gradient."""
        fixed, levels = np.split(coef, [len(self.steady)])
        own = self.penalty.pull(fixed) if self.penalty else np.zeros(len(fixed))
        return np.append(own, self.strengths * (levels - self.centre))

    def factorise(self, gram: Any, active: np.ndarray) -> MixedFactorised:
        active, curvature = (
            active[: len(self.steady)],
            self.penalty.curvature if self.penalty else 0.0,
        )
        return MixedFactorised(gram, self.strengths, active, self.steady, curvature)

    def step(self, point: Point, active: np.ndarray) -> tuple[np.ndarray, float]:
        score = point.score - self.pull(point.coef)
        step = self.factorise(point.gram, active).solve(score)
        return step, float(step @ score)
