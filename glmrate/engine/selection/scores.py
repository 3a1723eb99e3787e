"""Rao's score statistic, for columns beside a model's and for a term in several samples.

Each allows for the score of the model's own columns, as Neyman's C(α) test does. So it holds at
estimates that are not quite the maximum, such as a penalised fit's.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from glmrate._threads import ordered_map
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix.aliasing import clearly_independent, find_aliased
from glmrate.engine.matrix.covariance import Covariance
from glmrate.engine.matrix.gram import Gram, factorise
from glmrate.engine.matrix.joint_codes import to_dense

_ALIASED = 1e-9  # of a column's squared length, what the others must leave unexplained
_JOINED_LEVELS = 400  # candidates share a pass while their joint table stays in the cache


class Pivoted:
    """The root of a generalised inverse. `lengths` are the diagonal before any projection."""

    def __init__(self, matrix: np.ndarray, lengths: np.ndarray | None = None) -> None:
        lengths = matrix.diagonal() if lengths is None else lengths
        scale = 1 / np.sqrt(np.where(lengths > 0, lengths, np.inf))
        unit = matrix * scale[:, None] * scale
        self.rank, self.kept, self._lower = 0, np.zeros(0, int), np.zeros((0, 0))
        if unit.diagonal().max(initial=0) > _ALIASED:
            lower, order, self.rank, _ = linalg.lapack.dpstrf(unit, tol=_ALIASED, lower=1)
            self.kept, self._lower = order[: self.rank] - 1, lower[: self.rank, : self.rank]
        self._scale = scale[self.kept]

    def whiten(self, right: np.ndarray) -> np.ndarray:
        """R @ right, where R'R is the inverse."""
        scaled = (right[self.kept].T * self._scale).T
        if not self.rank:
            return scaled
        return linalg.solve_triangular(self._lower, scaled, lower=True, check_finite=False)

    def quadratic(self, score: np.ndarray) -> float:
        return float(np.sum(self.whiten(score) ** 2))


@dataclass(frozen=True)
class Rao:
    """A statistic at a dispersion of 1."""

    statistic: float
    df: int


@dataclass(frozen=True)
class CrossTab:
    """Sums by a candidate's cell."""

    with_model: np.ndarray  # cells × the model's columns, of the information
    score: np.ndarray
    information: np.ndarray
    squares: np.ndarray  # of the rows' scores


class Expansion:
    """A likelihood to second order, about the linear predictor that is its problem's offset.

    `ridge` is the prior precision of any columns that are random effects, and 0 for the others.
    """

    def __init__(self, problem: Problem, ridge: np.ndarray | None = None) -> None:
        self.problem, rows, width = problem, problem.rows, problem.matrix.width
        self.ridge = np.zeros(width) if ridge is None else ridge
        eta = np.zeros(len(rows)) if rows.offset is None else rows.offset.copy()
        _, self.row_score, self.row_information = problem.family.loss_derivatives(
            problem.link, rows, eta, False
        )
        totals, score, gram = problem.survey(np.zeros(width))
        self.pearson = float(totals[1])
        self.score = np.where(self.ridge > 0, 0.0, score)  # the prior's score cancels theirs
        self.gram, self.active = gram.plus_diagonal(self.ridge), np.ones(width, dtype=bool)
        if not clearly_independent(self.gram, self.active):
            counts = counts_of(problem).plus_diagonal(1.0 * (self.ridge > 0))
            self.active = ~find_aliased(counts, self.active)

    @cached_property
    def covariance(self) -> Covariance:
        return factorise(self.gram, self.active).covariance()

    @cached_property
    def rank(self) -> float:
        """The effective number of coefficients."""
        random = np.flatnonzero(self.ridge)
        if not len(random):
            return int(self.active.sum())
        each = sparse.eye_array(len(self.ridge), format="csr")[random]
        return float(self.active.sum() - self.ridge[random] @ self.covariance.std_errors(each) ** 2)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse of the information, times a vector or a matrix."""
        inverse = self.covariance
        own = (right.T * inverse.diagonal).T
        return own + inverse.loadings @ (inverse.core @ (inverse.loadings.T @ right))

    def cross_tabs(self, factors: Sequence[tuple[np.ndarray, int]]) -> Iterator[CrossTab]:
        """For each factor, given as its codes and their number. Small ones share a pass."""
        runs: list[list[tuple[np.ndarray, int]]] = []
        for factor in factors:
            if not runs or factor[1] * math.prod(size for _, size in runs[-1]) > _JOINED_LEVELS:
                runs.append([])
            runs[-1].append(factor)

        def tabulate(run: list[tuple[np.ndarray, int]]) -> list[np.ndarray]:
            sizes = [size for _, size in run]
            joint = run[0][0].astype(np.uint16)  # no candidate has more cells than it holds
            for codes, size in run[1:]:
                joint *= size
                np.add(joint, codes, out=joint, casting="unsafe")
            table = self._table(joint, math.prod(sizes)).reshape(*sizes, -1)
            axes = set(range(len(run)))
            return [table.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]

        for tables in ordered_map(tabulate, runs, self.problem.threads):
            yield from map(self._read, tables)

    def test_factor(self, table: CrossTab) -> Rao:
        """Of a free rate for each cell."""
        return self._test(table.score, np.diag(table.information), table.with_model)

    def test_curves(self, cells: np.ndarray, size: int, columns: np.ndarray) -> Rao:
        """Of a coefficient for each of the `columns`, which are columns × rows, in each cell."""
        codes, k = cells.astype(np.uint32), len(columns)
        tables = [self._read(self._table(codes, size, values)) for values in columns]
        own, each = np.zeros((k, size, k, size)), np.arange(size)
        for a, b in combinations_with_replacement(range(k), 2):
            products = self.row_information * columns[a] * columns[b]
            own[a, each, b, each] = own[b, each, a, each] = np.bincount(cells, products, size)
        score = np.concatenate([table.score for table in tables])
        across = np.vstack([table.with_model for table in tables])
        return self._test(score, own.reshape(k * size, -1), across)

    def _test(self, score: np.ndarray, own: np.ndarray, across: np.ndarray) -> Rao:
        slopes = self.solve(across.T)
        left = Pivoted(own - across @ slopes, own.diagonal())
        return Rao(left.quadratic(score - self.score @ slopes), left.rank)

    @cached_property
    def _basis(self) -> sparse.csr_array:
        return self.problem.matrix.stacked_basis()

    def _table(self, cells: np.ndarray, size: int, values: np.ndarray | None = None) -> np.ndarray:
        from glmrate.engine.selection.kernels import cross_tabulate

        score, weight = self.row_score, self.row_information
        if values is not None:
            score, weight = score * values, weight * values
        table = np.zeros((size, self._basis.shape[0] + 3))
        cross_tabulate(table, cells, score, weight, *self.problem.matrix.coded_rows())
        return table

    def _read(self, table: np.ndarray) -> CrossTab:
        return CrossTab(table[:, :-3] @ self._basis, *table[:, -3:].T)


def counts_of(problem: Problem) -> Gram:
    """X'X, which shows exactly which columns the rows cannot tell apart."""
    zeros = np.zeros(problem.matrix.width)
    return problem.tabulate(zeros, lambda _, eta: (0, np.zeros(len(eta)), np.ones(len(eta))))[2]


def written_out(gram: Gram) -> np.ndarray:
    matrix, large, rest = np.zeros((gram.width,) * 2), gram.eliminated, gram.rest
    matrix[large, large], matrix[np.ix_(rest, rest)] = gram.diagonal, gram.core
    matrix[np.ix_(large, rest)] = to_dense(gram.border)
    matrix[np.ix_(rest, large)] = to_dense(gram.border).T
    return matrix


def same_in_samples(
    samples: Sequence[tuple[np.ndarray, np.ndarray]], tested: np.ndarray, shared: np.ndarray
) -> Rao:
    """Whether the `tested` columns have one set of coefficients in all the samples.

    A sample is its score and information at a common fit. The `shared` columns have one set
    whatever happens. All others may differ, so that a change in one term is not laid on another.
    """
    both = np.concatenate([tested, shared])
    lengths = [information.diagonal()[both] for _, information in samples]
    total, n, statistic, df = np.sum(lengths, axis=0), len(tested), 0.0, 0
    common, apart = [], []
    for (score, information), own in zip(samples, lengths, strict=True):
        u, i = _given_the_rest(score, information, both)
        within = Pivoted(i[:n, :n], own[:n])
        statistic, df = statistic + within.quadratic(u[:n]), df + within.rank
        across = within.whiten(i[:n, n:])
        common.append((u, i))
        apart.append((u[n:] - within.whiten(u[:n]) @ across, i[n:, n:] - across.T @ across))
    for sign, parts, own in ((1, apart, total[n:]), (-1, common, total)):
        u, i = (np.sum(values, axis=0) for values in zip(*parts, strict=True))
        pooled = Pivoted(i, own)
        statistic, df = statistic + sign * pooled.quadratic(u), df + sign * pooled.rank
    return Rao(max(statistic, 0.0), max(df, 0))


def _given_the_rest(
    score: np.ndarray, information: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rest = np.setdiff1d(np.arange(len(score)), columns)
    others = Pivoted(information[np.ix_(rest, rest)])
    across = others.whiten(information[np.ix_(rest, columns)])
    left = information[np.ix_(columns, columns)] - across.T @ across
    return score[columns] - others.whiten(score[rest]) @ across, left
