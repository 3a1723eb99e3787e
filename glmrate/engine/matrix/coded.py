"""The model matrix as codes and a few dense columns. Its n × p form never exists."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._threads import BLOCK_ROWS, blocks, ordered_map
from glmrate.design.column_blocks import Piece
from glmrate.engine.families.observations import Observations
from glmrate.engine.matrix.gram import Gram
from glmrate.engine.matrix.joint_codes import (
    JointCode,
    Matrix,
    group_small_factors,
    is_large,
    join_bases,
    join_codes,
    selects,
    to_dense,
)
from glmrate.errors import DataError

MAX_DENSE_PARAMETERS = 10_000  # outside the largest factor; their Gram matrix takes 800 MB
_FEW_DENSE = 6
_FULL_TABLE = 1 << 18
_DENSE_BORDER = 20_000_000


@dataclass(frozen=True)
class _Pair:
    """Where the cross-tab of two channels lies. A large one keeps only the cells that occur."""

    first: JointCode
    second: JointCode
    place: slice
    cells: tuple[np.ndarray, np.ndarray] | None

    def table(self, sums: np.ndarray) -> Matrix:
        shape = (self.first.levels, self.second.levels)
        if self.cells is None:
            return sums[self.place].reshape(shape)
        return sparse.csr_array((sums[self.place], self.cells), shape)


class CodedMatrix:
    """Gives X @ coef, and sums of X' score and X' W X, over any block of rows.

    With an intercept, which is column 0, dense columns are centred. So here the intercept is
    the linear predictor at `centres`; no other coefficient changes its meaning.
    """

    def __init__(self, pieces: Sequence[Piece], n_rows: int, threads: int = 1) -> None:
        self.n_rows = n_rows
        self.width = sum(len(piece.columns) for piece in pieces)
        self.has_intercept = any(p.codes is None and p.values is None for p in pieces)
        self.centres = np.zeros(self.width)
        self.reach = np.ones(self.width)  # the largest size of each column

        diagonal = [p for p in pieces if p.codes is not None and is_large(p) and selects(p)]
        largest = max(diagonal, key=lambda piece: len(piece.columns), default=None)
        self.eliminated = np.zeros(0, int) if largest is None else largest.columns
        self.rest = np.setdiff1d(np.arange(self.width), self.eliminated, assume_unique=True)
        _refuse_too_wide(pieces, largest, len(self.rest))

        factors = [p for p in pieces if p.codes is not None and p.values is None]
        groups = group_small_factors([p for p in factors if not is_large(p)], n_rows)
        dense = [piece for piece in pieces if piece.codes is None]
        if groups and self.has_intercept:
            groups[0].append(dense.pop(0))
        groups += [[piece] for piece in factors if is_large(piece)]
        groups += [[p] for p in pieces if p.codes is not None and p.values is not None]
        self._store(groups, dense, threads)
        self._large = next(
            (c for c, g in zip(self._joint_codes, groups, strict=True) if g[0] is largest), None
        )
        self._lay_out()

    def _store(self, groups: list[list[Piece]], dense: list[Piece], threads: int) -> None:
        valued = dense + [group[0] for group in groups if group[0].values is not None]
        self._dense = np.array([piece.columns[0] for piece in dense], dtype=int)
        self._codes = np.empty((len(groups), self.n_rows), dtype=np.uint32)
        self._values = np.empty((len(valued), self.n_rows))
        value_of = {id(piece): place for place, piece in enumerate(valued)}
        self._joint_codes = [
            JointCode(code, value_of.get(id(group[0]), -1), *join_bases(group))
            for code, group in enumerate(groups)
        ]

        def store(place: int) -> None:
            if place < len(groups):
                for rows in blocks(self.n_rows, 8 * BLOCK_ROWS):
                    join_codes(groups[place], rows, self._codes[place])
            else:
                self._store_values(valued[place - len(groups)], self._values[place - len(groups)])

        tasks = range(len(groups) + len(valued))
        list(ordered_map(store, tasks, threads if self.n_rows > BLOCK_ROWS else 1))

    def _store_values(self, piece: Piece, out: np.ndarray) -> None:
        if piece.values is None:
            out[:] = 1.0
            return
        low, high, centre = piece.values.min(), piece.values.max(), 0.0
        if piece.codes is None and self.has_intercept:
            centre = self.centres[piece.columns] = piece.values[:: self.n_rows // 1000 + 1].mean()
            if high - low <= 1e-13 * abs(centre):  # a constant, whatever rounding did to it
                out[:] = 0.0
                return
        np.subtract(piece.values, centre, out=out)
        self.reach[piece.columns] = max(high - centre, centre - low)

    def _lay_out(self) -> None:
        """Give every table its place in one vector of sums."""
        m = len(self._dense)
        end, margins, pairs = m * (m + 1), [], []
        joint_codes: list[np.ndarray] = []
        self._pairs: list[_Pair] = []
        for joint in self._joint_codes:
            margins.append((joint.code, joint.value, end))
            end += joint.levels * (2 + m)
        for a, b in combinations(self._joint_codes, 2):
            size, cells, job = a.levels * b.levels, None, (a.code, b.code)
            if size > max(_FULL_TABLE, self.n_rows):
                keys = self._codes[a.code].astype(np.int64) * b.levels + self._codes[b.code]
                joint, seen = pd.factorize(keys, sort=True)
                size, cells = len(seen), np.divmod(seen, b.levels)
                job = (len(self._joint_codes) + len(joint_codes), -1)
                joint_codes.append(joint.astype(np.uint32))
            pairs.append((*job, a.value, b.value, b.levels, end))
            self._pairs.append(_Pair(a, b, slice(end, end + size), cells))
            end += size
        if joint_codes:
            self._codes = np.vstack([self._codes, *joint_codes])
        self.n_sums = end
        self._margin_jobs = np.array(margins, dtype=np.int64).reshape(-1, 3)
        self._pair_jobs = np.array(pairs, dtype=np.int64).reshape(-1, 6)
        firsts = np.cumsum([m] + [joint.levels for joint in self._joint_codes])
        jobs = [(-1, j, j) for j in range(m)]
        jobs += [
            (c.code, c.value, first) for c, first in zip(self._joint_codes, firsts, strict=False)
        ]
        self._gather_jobs = np.array(jobs, dtype=np.int64).reshape(-1, 3)
        # Threads hand the GIL over at every call, which costs more than a block this long loses.
        self.block_rows = max(3 * BLOCK_ROWS // (1 + m // 4), 1024)

    def take(self, rows: np.ndarray) -> "CodedMatrix":
        """Some rows, with the same columns and centres."""
        part = copy.copy(self)
        part.n_rows = len(rows)
        part._codes, part._values = self._codes.take(rows, axis=1), self._values.take(rows, axis=1)
        return part

    def effects(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients as an effect for each code, which `add_effects` takes."""
        by_code = (joint.basis @ coef[joint.columns] for joint in self._joint_codes)
        return np.concatenate([coef[self._dense], *by_code])

    def stacked_basis(self) -> sparse.csr_array:
        """The matrix that `effects` multiplies the coefficients by."""
        identity = sparse.eye_array(self.width, format="csr")
        bases = (sparse.csr_array(c.basis) @ identity[c.columns] for c in self._joint_codes)
        return sparse.vstack([identity[self._dense], *bases], "csr")

    def coded_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The codes, the values, and the jobs that take them to rows of `stacked_basis`."""
        return self._codes, self._values, self._gather_jobs

    @property
    def eliminated_codes(self) -> np.ndarray | None:
        return None if self._large is None else self._codes[self._large.code]

    @property
    def suits_kernels(self) -> bool:
        """A matrix product is slow to start, so a few dense columns are left to the kernels."""
        return bool(self._joint_codes) and len(self._dense) <= _FEW_DENSE

    def add_effects(self, eta: np.ndarray, effects: np.ndarray, rows: slice) -> None:
        if not self._joint_codes:
            eta += effects @ self._values[:, rows]
            return
        from glmrate.engine.matrix.kernels import gather

        gather(eta, self._codes, self._values, rows.start, self._gather_jobs, effects)

    def add_rows(
        self, sums: np.ndarray, rows: slice, score: np.ndarray, weight: np.ndarray
    ) -> None:
        """Add a block of rows to `sums`, which starts as `n_sums` zeros."""
        m = len(self._dense)
        if self.suits_kernels:
            weighted = np.empty((m, len(weight)))
        else:
            x = self._values[:m, rows]
            weighted = x * weight
            sums[:m] += x @ score
            sums[m : m * (m + 1)] += (weighted @ x.T).ravel()
        if self._joint_codes:
            from glmrate.engine.matrix.kernels import scatter

            data = (self._codes, self._values, rows.start, self._margin_jobs, self._pair_jobs)
            scatter(sums, *data, score, weight, weighted, self.suits_kernels)

    def add_power_rows(
        self,
        sums: np.ndarray,
        start: int,
        effects: np.ndarray,
        rows: Observations,
        power: float,
        observed: bool,
    ) -> np.ndarray:
        """A whole pass over the `rows` from `start`, as `kernels.power_pass` describes it."""
        from glmrate.engine.matrix.kernels import power_pass

        jobs = self._gather_jobs, self._margin_jobs, self._pair_jobs
        layout = (self._codes, self._values, *jobs, len(self._dense))
        offset = np.zeros(0) if rows.offset is None else rows.offset
        columns = tuple(map(_of_one_type, (rows.y, rows.weight, offset)))
        return power_pass(sums, layout, start, effects, columns, float(power), observed)

    def assemble(self, sums: np.ndarray) -> tuple[np.ndarray, Gram]:
        """X' score and X' W X, from the sums over all rows."""
        m, score = len(self._dense), np.zeros(self.width)
        place = np.zeros(self.width, int)
        place[self.rest] = np.arange(len(self.rest))
        core, diagonal = np.zeros((len(self.rest),) * 2), np.zeros(0)
        border: list[tuple[np.ndarray, Matrix]] = []

        def put(first: np.ndarray, second: np.ndarray, block: Matrix) -> None:
            rows, columns, values = place[first], place[second], to_dense(block)
            core[rows[:, None], columns] = values
            core[columns[:, None], rows] = values.T

        score[self._dense] = sums[:m]
        put(self._dense, self._dense, sums[m : m * (m + 1)].reshape(m, m))
        for joint, start in zip(self._joint_codes, self._margin_jobs[:, 2], strict=True):
            table = sums[start : start + joint.levels * (2 + m)].reshape(-1, 2 + m)
            basis, totals = joint.basis, joint.basis.T @ table
            score[joint.columns] = totals[:, 0]
            if joint is self._large:
                diagonal = (basis * basis).T @ table[:, 1]
                border.append((self._dense, totals[:, 2:]))
            else:
                put(joint.columns, joint.columns, basis.T @ (basis * table[:, 1:2]))
                put(joint.columns, self._dense, totals[:, 2:])
        for pair in self._pairs:
            a, b, table = pair.first, pair.second, pair.table(sums)
            if b is self._large:
                a, b, table = b, a, table.T
            block = a.basis.T @ (table @ b.basis)
            if a is self._large:
                border.append((b.columns, block))
            else:
                put(a.columns, b.columns, block)
        return score, Gram(self.eliminated, self.rest, diagonal, self._join(border), core)

    def _join(self, parts: list[tuple[np.ndarray, Matrix]]) -> Matrix:
        if not parts:
            return np.zeros((0, len(self.rest)))
        order = np.argsort(np.concatenate([columns for columns, _ in parts]))
        if len(self.eliminated) * len(self.rest) <= _DENSE_BORDER:
            return np.hstack([to_dense(block) for _, block in parts])[:, order]
        return sparse.hstack([sparse.csr_array(block) for _, block in parts], "csr")[:, order]


def _of_one_type(values: np.ndarray) -> np.ndarray:
    """numba compiles anew for arrays that are strided, or that cannot be written to."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def _refuse_too_wide(pieces: Sequence[Piece], largest: Piece | None, width: int) -> None:
    if width > MAX_DENSE_PARAMETERS:
        cause = max((p for p in pieces if p is not largest), key=lambda p: len(p.columns))
        raise DataError(
            f"The model has {width:,} parameters outside its largest factor, and the limit is "
            f"{MAX_DENSE_PARAMETERS:,}. {cause.name} has {len(cause.columns):,} of them. "
            "If it is an identifier, leave it out; otherwise lump() or group() its levels."
        )
