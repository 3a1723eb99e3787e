"""A sparse Cholesky factorisation that also gives the inverse where the matrix has entries.

It repeats the step that `Gram` takes once: set apart levels that share no rows, whose block is
diagonal, and go on with the Schur complement. Nested factors vanish a depth at a time; crossed
ones leave a dense remainder. The inverse comes back up the same stages (Takahashi's equations).

A matrix is a vector of entries: its diagonal, then those at (`first`, `second`) above it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from glmrate.engine.matrix.coded import MAX_DENSE_PARAMETERS
from glmrate.engine.matrix.gram import scale_rows
from glmrate.errors import DataError

_SMALL = 64  # a remainder this small is quickest dense
_CROWDED = 0.05  # and so is one with this share of its entries filled
_NONE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class _Stage:
    eliminated: np.ndarray
    rest: np.ndarray
    border: sparse.csr_array  # eliminated × rest; its data say which entries these are
    kept: np.ndarray  # the entries within the rest
    moved: np.ndarray  # and their places among the next matrix's entries
    starts: np.ndarray  # the next matrix's pattern above its diagonal; empty if it is dense
    columns: np.ndarray

    @property
    def n_next(self) -> int:
        return len(self.rest) + len(self.columns) if len(self.starts) else len(self.rest) ** 2

    @property
    def layout(self) -> tuple:
        border = self.border
        return len(self.rest), self.starts, self.columns, border.indptr, border.indices


class Elimination:
    """The order of work for every matrix of one pattern."""

    def __init__(self, size: int, first: np.ndarray, second: np.ndarray) -> None:
        self.stages = [_plan_stage(size, first, second)]
        while len((stage := self.stages[-1]).starts):
            size = len(stage.rest)
            first = np.repeat(np.arange(size), np.diff(stage.starts))
            self.stages.append(_plan_stage(size, first, stage.columns))


def _plan_stage(size: int, first: np.ndarray, second: np.ndarray) -> _Stage:
    ids = size + np.arange(len(first))
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    graph = sparse.csr_array((np.tile(ids, 2), ends), (size, size))
    chosen = _independent(graph)
    eliminated, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    border = sparse.csr_array(graph[eliminated][:, rest])
    border.sort_indices()
    inside, place, width = ~(chosen[first] | chosen[second]), np.cumsum(~chosen) - 1, len(rest)
    a, b = place[first[inside]], place[second[inside]]
    kept, own = np.concatenate([rest, ids[inside]]), np.arange(width)

    pattern = _next_pattern(border, a, b)
    if pattern is None:
        moved = np.concatenate([own * (width + 1), a * width + b])
        return _Stage(eliminated, rest, border, kept, moved, _NONE, _NONE)
    starts, columns = pattern.indptr.astype(np.intp), pattern.indices.astype(np.intp)
    keys = np.repeat(own, np.diff(starts)) * width + columns
    moved = np.concatenate([own, width + np.searchsorted(keys, a * width + b)])
    return _Stage(eliminated, rest, border, kept, moved, starts, columns)


def _independent(graph: sparse.csr_array) -> np.ndarray:
    """Levels that share no rows. One that meets many others would link them all, so it waits."""
    degree = np.diff(graph.indptr)
    if not graph.nnz:
        return degree == 0
    from glmrate.engine.mixed.kernels import choose_independent

    order, chosen = np.argsort(degree, kind="stable"), np.zeros(len(degree), dtype=bool)
    order = order[degree[order] <= 4 * np.median(degree) + _SMALL]
    choose_independent(chosen, order, graph.indptr.astype(np.intp), graph.indices.astype(np.intp))
    return chosen


def _next_pattern(
    border: sparse.csr_array, a: np.ndarray, b: np.ndarray
) -> sparse.csr_array | None:
    """The Schur complement's entries above its diagonal, or None if it is best kept dense."""
    width = border.shape[1]
    if width <= _SMALL:
        return None
    links = sparse.csr_array(border, dtype=np.float32)
    reached = (links > 0).T @ np.diff(links.indptr).astype(float)
    if np.minimum(reached, width).sum() + 2 * len(a) > MAX_DENSE_PARAMETERS**2:
        raise DataError(
            f"The random terms cross so freely that {width:,} of their levels all bear on one "
            f"another, and the limit is {MAX_DENSE_PARAMETERS:,}. Merge the levels of the second "
            "largest grouping, or nest it in the largest."
        )
    own = sparse.csr_array((np.ones(len(a), np.float32), (a, b)), (width, width))
    pattern = sparse.triu(links.T @ links + own, 1, "csr")
    if width <= MAX_DENSE_PARAMETERS and 2 * pattern.nnz > _CROWDED * width**2:
        return None
    pattern.sort_indices()
    return pattern


class SparseFactorised:
    """Raises `LinAlgError` unless the matrix is positive definite."""

    def __init__(self, order: Elimination, entries: np.ndarray) -> None:
        self._steps: list[tuple[_Stage, np.ndarray, sparse.csr_array, int]] = []
        self.log_determinant = 0.0
        for stage in order.stages:
            diagonal, pattern = entries[stage.eliminated], stage.border
            if not (diagonal > 0).all():
                raise linalg.LinAlgError("The information is not positive definite.")
            border, core = entries[pattern.data], np.zeros(stage.n_next)
            data = border / diagonal.repeat(np.diff(pattern.indptr))
            core[stage.moved] = entries[stage.kept]
            if len(border):
                from glmrate.engine.mixed.kernels import subtract_products

                subtract_products(core, *stage.layout, border, data)
            slopes = sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)
            self._steps.append((stage, diagonal, slopes, len(entries)))
            self.log_determinant += np.log(diagonal).sum()
            entries = core
        upper = entries.reshape(len(stage.rest), len(stage.rest))
        self._lower = linalg.cholesky(upper.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant += 2 * np.log(self._lower.diagonal()).sum()

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For a vector, or for each column of a matrix."""
        return self._solve(right.reshape(len(right), -1), 0).reshape(right.shape)

    def _solve(self, right: np.ndarray, depth: int) -> np.ndarray:
        if depth == len(self._steps):
            return linalg.cho_solve((self._lower, True), right, check_finite=False)
        stage, diagonal, slopes, _ = self._steps[depth]
        if not len(stage.rest):
            return scale_rows(right, 1 / diagonal)
        large, result = right[stage.eliminated], np.empty(right.shape)
        result[stage.rest] = small = self._solve(right[stage.rest] - slopes.T @ large, depth + 1)
        result[stage.eliminated] = scale_rows(large, 1 / diagonal) - slopes @ small
        return result

    def inverse(self) -> np.ndarray:
        """The inverse, at the matrix's own entries."""
        core = self._lower
        core = (linalg.lapack.dpotri(core, lower=1)[0] if len(core) else core).T.ravel()
        for stage, diagonal, slopes, n_entries in reversed(self._steps):
            border, own = np.zeros(slopes.nnz), 1 / diagonal
            if len(border):
                from glmrate.engine.mixed.kernels import extend_inverse

                extend_inverse(core, *stage.layout, slopes.data, border, own)
            entries = np.empty(n_entries)
            entries[stage.eliminated], entries[stage.border.data] = own, border
            entries[stage.kept] = core[stage.moved]
            core = entries
        return core
