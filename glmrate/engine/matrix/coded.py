"""The model matrix as codes and a few dense columns. Its n × p form never exists."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from glmrate._threads import BLOCK_ROWS, blocks, even_blocks, ordered_map, stripes
from glmrate.design.column_blocks import Piece
from glmrate.engine.families.base import CompiledForm
from glmrate.engine.families.observations import Observations
from glmrate.engine.matrix import numpy_loops
from glmrate.engine.matrix.cells import number_cells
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
COMPILED_FROM = 50_000  # rows; on fewer, NumPy is done sooner than numba is loaded
STRIPE_ROWS = 100_000  # these repay a thread's waking
_MANY_DENSE = 128  # beyond this, a matrix product beats the compiled loop
_FULL_TABLE = 1 << 18
_NARROW = 150_000  # sums that fit in a core's cache together
_DENSE_BORDER = 20_000_000
_PAIR_ROWS = 1 << 20  # their weights stay in the shared cache from one pair to the next


@dataclass(frozen=True)
class _Pair:
    """The cross-tab of two codes. A large one keeps only the cells that occur."""

    first: JointCode
    second: JointCode
    place: slice  # among the sums of `add_rows`
    cells: tuple[np.ndarray, np.ndarray] | None = None
    cell_code: int = -1  # the code that numbers those cells

    def block(self, sums: np.ndarray) -> Matrix:
        """The table's sums, as a block of X' W X."""
        shape = (self.first.levels, self.second.levels)
        table = (
            sums.reshape(shape)
            if self.cells is None
            else sparse.csr_array((sums, self.cells), shape)
        )
        return self.first.by_column(self.second.by_column(table, axis=1))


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
        self.is_indicator = np.zeros(self.width, dtype=bool)
        self.is_compiled = n_rows >= COMPILED_FROM

        diagonal = [p for p in pieces if p.codes is not None and is_large(p) and selects(p)]
        largest = max(diagonal, key=lambda piece: len(piece.columns), default=None)
        self.eliminated = np.zeros(0, int) if largest is None else largest.columns
        self.rest = np.setdiff1d(np.arange(self.width), self.eliminated, assume_unique=True)
        _refuse_too_wide(pieces, largest, len(self.rest))

        factors = [p for p in pieces if p.codes is not None and p.values is None]
        for piece in factors:
            self.is_indicator[piece.columns] = (piece.basis.data == 1).all()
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
        self._values = np.empty((len(valued), self.n_rows))
        value_of = {id(piece): place for place, piece in enumerate(valued)}
        self._joint_codes = [
            JointCode(code, value_of.get(id(group[0]), -1), *join_bases(group))
            for code, group in enumerate(groups)
        ]
        levels = max((joint.levels for joint in self._joint_codes), default=0)
        self._codes: np.ndarray = np.empty((len(groups), self.n_rows), _code_type(levels))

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
        centre, ends = 0.0, []
        if piece.codes is None and self.has_intercept:
            centre = self.centres[piece.columns] = piece.values[:: self.n_rows // 1000 + 1].mean()
        for rows in blocks(self.n_rows, 2 * BLOCK_ROWS):
            part = np.subtract(piece.values[rows], centre, out=out[rows])
            ends += [part.min(), part.max()]
        low, high = min(ends), max(ends)
        is_centred = piece.codes is None and self.has_intercept
        if is_centred and high - low <= 1e-13 * abs(centre):  # a constant, but for rounding
            out[:] = 0.0
        else:
            self.reach[piece.columns] = max(high, -low)

    def _lay_out(self) -> None:
        """Give every table its place in one vector of sums: the margins, pairs and scores."""
        m = len(self._dense)
        end, margins, first = m * m, [], m
        jobs = [(-1, j, j) for j in range(m)]
        for joint in self._joint_codes:
            margins.append((joint.code, joint.value, joint.levels, end))
            jobs.append((joint.code, joint.value, first))
            end, first = end + joint.levels * (1 + m), first + joint.levels
        self._margin_jobs = np.array(margins, dtype=np.int64).reshape(-1, 4)
        self._gather_jobs = np.array(jobs, dtype=np.int64).reshape(-1, 3)
        self._n_margins, self.n_effects = end, first

        cell_codes: list[np.ndarray] = []
        self._pairs: list[_Pair] = []
        for a, b in combinations(self._joint_codes, 2):
            if b is self._large:
                a, b = b, a
            if a.levels * b.levels <= max(_FULL_TABLE, 3 * self.n_rows):
                pair = _Pair(a, b, slice(end, end + a.levels * b.levels))
            else:
                own = [self._codes[joint.code].astype(np.int32) for joint in (a, b)]
                cells = number_cells(own, [a.levels, b.levels], self.n_rows)
                seen = own[0][cells.sample], own[1][cells.sample]
                code = len(self._codes) + len(cell_codes)
                pair = _Pair(a, b, slice(end, end + len(cells)), seen, code)
                cell_codes.append(cells.of_row.astype(_code_type(len(cells))))
            self._pairs.append(pair)
            end = pair.place.stop
        if cell_codes:
            self._codes = np.vstack([self._codes, *cell_codes])
        self.n_sums = end + self.n_effects
        is_plain = not cell_codes and len(self._values) == m
        self.is_narrow = is_plain and m <= _MANY_DENSE and self.n_sums <= _NARROW
        pairs = [(p.first.code, p.second.levels, p.second.code, p.place.start) for p in self._pairs]
        self._pair_jobs = np.array(pairs, dtype=np.int64).reshape(-1, 4)
        # Threads hand the GIL over at every call, which costs more than a block this long loses.
        self.block_rows = max(3 * BLOCK_ROWS // (1 + m // 4), 1024)

    @property
    def gram_cost(self) -> float:
        """Roughly how many passes for the score take as long as building and factorising X' W X."""
        k, m, rest = len(self._joint_codes), len(self._dense), len(self.rest)
        by_row = 2 * len(self._pairs) + k * (1 + m) + m * m / 25
        fixed = 4 * self.n_sums + rest**2 * (len(self.eliminated) + rest / 2) / 15
        return (by_row + fixed / max(self.n_rows, 1)) / (2 * k + m + 4)

    @property
    def _loops(self) -> ModuleType:
        if not self.is_compiled:
            return numpy_loops
        from glmrate.engine.matrix import kernels

        return kernels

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

    def dense_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns that have no codes, and their centred values, as columns × rows."""
        return self._dense, self._values[: len(self._dense)]

    @property
    def eliminated_codes(self) -> np.ndarray | None:
        return None if self._large is None else self._codes[self._large.code]

    def add_effects(self, eta: np.ndarray, effects: np.ndarray, rows: slice) -> None:
        loops = self._loops if self._joint_codes else numpy_loops
        loops.gather(eta, self._codes, self._values, rows.start, self._gather_jobs, effects)

    def add_scores(self, totals: np.ndarray, rows: slice, score: np.ndarray) -> None:
        """Add a block's scores to `totals`, which starts as `n_effects` zeros."""
        loops = self._loops if self._joint_codes else numpy_loops
        loops.scatter(score, self._codes, self._values, rows.start, self._gather_jobs, totals)

    def add_family_scores(
        self,
        sums: np.ndarray,
        curvatures: np.ndarray,
        start: int,
        effects: np.ndarray,
        rows: Observations,
        form: tuple[CompiledForm, float],
        observed: bool,
    ) -> np.ndarray:
        """A whole pass over the `rows` from `start`, as `kernels.score_pass` describes it.

        `sums` is for `score`; or, if the matrix `is_narrow`, it may be for `assemble`.
        """
        jobs = self._gather_jobs, self._margin_jobs, self._pair_jobs
        layout = self._codes, self._values, *jobs, len(self._dense)
        columns = tuple(map(_of_one_type, (rows.y, rows.weight, rows.offset, rows.size)))
        tables, totals = sums[: len(sums) - self.n_effects], sums[len(sums) - self.n_effects :]
        shapes = (float(form[1]) if kind is form[0] else None for kind in CompiledForm)
        given = layout, start, effects, columns, *shapes, observed
        return self._loops.score_pass(totals, curvatures, tables, *given)

    def score(self, totals: np.ndarray) -> np.ndarray:
        """X' score, from the totals over all rows."""
        score = np.zeros(self.width)
        score[self._dense] = totals[: len(self._dense)]
        for joint, (_, _, first) in zip(
            self._joint_codes, self._gather_jobs[len(self._dense) :], strict=True
        ):
            score[joint.columns] = joint.by_column(totals[first : first + joint.levels])
        return score

    def gram(self, weight: np.ndarray, threads: int = 1) -> Gram:
        """X' W X. Each cross-tab is filled from a long run of rows, so it stays in the cache."""

        def work(task: tuple[int, slice]) -> Any:
            place, rows = task
            with np.errstate(all="ignore"):
                if place >= 0:
                    pair = self._pairs[place]
                    table = np.zeros(pair.place.stop - pair.place.start)
                    self._add_pair(table, pair, rows, weight[rows])
                    return pair.block(table)
                sums = np.zeros(self._n_margins)
                self._add_margins(sums, rows, weight[rows])
                return sums

        runs = even_blocks(slice(0, self.n_rows), max(_PAIR_ROWS, self.n_sums // 16))
        tasks = [(place, rows) for rows in runs for place in range(len(self._pairs))]
        tasks += [(-1, rows) for rows in stripes(self.n_rows, max(STRIPE_ROWS, self._n_margins))]
        found: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for (place, _), part in zip(tasks, ordered_map(work, tasks, threads), strict=True):
                found[place] = found[place] + part if place in found else part
            return self._gram(found.pop(-1), found.values())

    def add_rows(
        self, sums: np.ndarray, rows: slice, score: np.ndarray, weight: np.ndarray | None
    ) -> None:
        """Add a block of rows to `sums`, which starts as `n_sums` zeros. No `weight` adds none."""
        self.add_scores(sums[self.n_sums - self.n_effects :], rows, score)
        if weight is None:
            return
        self._add_margins(sums, rows, weight)
        for pair in self._pairs:
            self._add_pair(sums[pair.place], pair, rows, weight)

    def assemble(self, sums: np.ndarray) -> tuple[np.ndarray, Gram]:
        """X' score and X' W X, from the sums over all rows."""
        gram = self._gram(sums, (pair.block(sums[pair.place]) for pair in self._pairs))
        return self.score(sums[self.n_sums - self.n_effects :]), gram

    def _add_margins(self, sums: np.ndarray, rows: slice, weight: np.ndarray) -> None:
        m = len(self._dense)
        (self._loops if m <= _MANY_DENSE else numpy_loops).add_dense(
            sums, self._values, rows.start, weight, m
        )
        if self._joint_codes:
            data = self._codes, self._values, rows.start, self._margin_jobs
            self._loops.add_margins(sums, *data, weight, m)

    def _add_pair(self, table: np.ndarray, pair: _Pair, rows: slice, weight: np.ndarray) -> None:
        for joint in (pair.first, pair.second):
            if joint.value >= 0:
                weight = weight * self._values[joint.value, rows]
        if pair.cells is None:
            first, second = (self._codes[joint.code, rows] for joint in (pair.first, pair.second))
            self._loops.add_pair(table, first, pair.second.levels, second, weight)
        else:
            cell = self._codes[pair.cell_code, rows]
            self._loops.add_pair(table, cell, 0, cell, weight)

    def _gram(self, margins: np.ndarray, pair_blocks: Iterable[Matrix]) -> Gram:
        m, place = len(self._dense), np.zeros(self.width, int)
        place[self.rest] = np.arange(len(self.rest))
        core, diagonal = np.zeros((len(self.rest),) * 2), np.zeros(0)
        border: list[tuple[np.ndarray, Matrix]] = []

        def put(first: np.ndarray, second: np.ndarray, block: Matrix) -> None:
            rows, columns, values = place[first], place[second], to_dense(block)
            core[rows[:, None], columns] = values
            core[columns[:, None], rows] = values.T

        lower = np.tril(margins[: m * m].reshape(m, m))
        put(self._dense, self._dense, lower + np.tril(lower, -1).T)
        for joint, start in zip(self._joint_codes, self._margin_jobs[:, 3], strict=True):
            table = margins[start : start + joint.levels * (1 + m)].reshape(-1, 1 + m)
            basis, with_dense = joint.basis, joint.by_column(table[:, 1:])
            if joint is self._large:
                diagonal = (basis * basis).T @ table[:, 0]
                border.append((place[self._dense], with_dense))
                continue
            own = basis.T @ (basis * table[:, :1])
            if isinstance(own, np.ndarray):
                put(joint.columns, joint.columns, own)
            else:
                entries, places = own.tocoo(), place[joint.columns]
                core[places[entries.row], places[entries.col]] = entries.data
            put(joint.columns, self._dense, with_dense)
        for pair, block in zip(self._pairs, pair_blocks, strict=True):
            if pair.first is self._large:
                border.append((place[pair.second.columns], block))
            else:
                put(pair.first.columns, pair.second.columns, block)
        return Gram(self.eliminated, self.rest, diagonal, self._join(border), core)

    def _join(self, parts: list[tuple[np.ndarray, Matrix]]) -> Matrix:
        if len(self.eliminated) * len(self.rest) > _DENSE_BORDER:
            order = np.argsort(np.concatenate([places for places, _ in parts]))
            return sparse.hstack([sparse.csr_array(block) for _, block in parts], "csr")[:, order]
        border = np.empty((len(self.eliminated), len(self.rest)))
        for places, block in parts:
            is_run = len(places) > 1 and (np.diff(places) == 1).all()
            border[:, slice(places[0], places[-1] + 1) if is_run else places] = to_dense(block)
        return border


def _code_type(levels: int) -> type:
    """numba compiles anew for each type, and a byte is read no faster than two."""
    return np.uint16 if levels <= 1 << 16 else np.uint32


def _of_one_type(values: np.ndarray | None) -> np.ndarray:
    """numba compiles anew for arrays that are strided, or that cannot be written to."""
    view = np.ascontiguousarray(() if values is None else values, dtype=np.float64).view()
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
