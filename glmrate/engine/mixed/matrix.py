"""The fixed columns X and the random columns Z, as one model matrix for `Problem`."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate, combinations, pairwise
from typing import Any

import numpy as np

from glmrate.data.roles import multiply
from glmrate.design.column_blocks import Piece
from glmrate.design.random.terms import GroupedRows, mixed_rows
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix.cells import number_cells
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.matrix.gram import Gram
from glmrate.engine.matrix.joint_codes import to_dense
from glmrate.engine.mixed.information import MixedGram, Pattern
from glmrate.errors import DataError

_MAX_CROSS = 100_000_000  # levels × fixed parameters; their table takes 800 MB
_MANY_COLUMNS = 8  # from this many, a row's columns are quicker together than one by one


class MixedMatrix:
    """The coefficients are the fixed ones, then the levels of each random term in turn."""

    def __init__(
        self, fixed: CodedMatrix, pieces: Sequence[Piece], terms: Sequence[GroupedRows]
    ) -> None:
        self.fixed, self.terms = fixed, list(terms)
        self._sums_fixed = self._sums_random = self._sums_cross = True
        self.n_rows, self.block_rows = fixed.n_rows, fixed.block_rows
        self.pattern, self._products = _lay_out(self.terms)
        self.width = fixed.width + self.pattern.size
        self.reach = self._reach()
        dense = fixed.dense_columns()[0]
        self._has_many_values = fixed.is_compiled and len(dense) >= _MANY_COLUMNS
        self._pieces = [p for p in pieces if not (self._has_many_values and p.columns[0] in dense)]
        self._bases = [
            _as_run(piece) if fixed.is_compiled and _is_full(piece) else _padded(piece)
            for piece in self._pieces
        ]
        if fixed.width * self.pattern.size > _MAX_CROSS:
            raise DataError(
                f"The model has {fixed.width:,} fixed parameters beside {self.pattern.size:,} "
                f"random levels, and their product is limited to {_MAX_CROSS:,}. Make the largest "
                "fixed factor random too, or lump() its levels."
            )

    def _reach(self) -> np.ndarray:
        sizes = [1.0 if t.values is None else np.abs(t.values).max() for t in self.terms]
        return np.concatenate([self.fixed.reach, self.pattern.by_level(np.array(sizes))])

    def sheared(self, shear: np.ndarray) -> "MixedMatrix":
        """With the terms' columns times `shear`, which mixes only terms of the same groups."""
        other = copy.copy(self)
        other.terms = terms = mixed_rows(self.terms, shear)
        pairs = [*zip(terms, terms, strict=True), *combinations(terms, 2)]
        other._products = [
            (replace(product, values=multiply(a.values, b.values)), span)
            for (product, span), (a, b) in zip(self._products, pairs, strict=True)
        ]
        other.reach = other._reach()
        return other

    def summing(self, *, fixed: bool, random: bool, cross: bool = True) -> "MixedMatrix":
        """The same matrix, whose quicker passes leave out the sums of one kind of column."""
        part = copy.copy(self)
        part._sums_fixed, part._sums_random, part._sums_cross = fixed, random, cross
        return part

    @property
    def n_sums(self) -> int:
        return sum(self._sizes())

    def _sizes(self) -> list[int]:
        """Of Z' score, Z' W Z, the fixed columns' own sums, and Z' W X."""
        fixed, random, levels = self._sums_fixed, self._sums_random, self.pattern.size
        cross = fixed * random * self._sums_cross * levels * self.fixed.width
        return [random * levels, random * self.pattern.n_entries, fixed * self.fixed.n_sums, cross]

    def effects(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.fixed.effects(coef[: self.fixed.width]), coef[self.fixed.width :]

    def add_effects(
        self, eta: np.ndarray, effects: tuple[np.ndarray, np.ndarray], rows: slice
    ) -> None:
        self.fixed.add_effects(eta, effects[0], rows)
        eta += self.scatter(effects[1], rows)

    def scatter(self, levels: np.ndarray, rows: slice) -> np.ndarray:
        """Z @ levels."""
        terms = zip(self.terms, self.pattern.spans, strict=True)
        return reduce(np.add, (term[rows].scatter(levels[span]) for term, span in terms))

    def leverage(self, inverse: np.ndarray, rows: slice) -> np.ndarray:
        """z' A z for each row z of Z, where `inverse` holds the entries of A."""
        total = np.zeros(rows.stop - rows.start)
        for place, (product, span) in enumerate(self._products):
            part = product[rows].scatter(inverse[span])
            total += part if place < len(self.terms) else 2 * part
        return total

    def add_at(self, table: np.ndarray, codes: np.ndarray, amounts: np.ndarray) -> None:
        """A small table is fitted in NumPy before numba could load."""
        if not self.fixed.is_compiled:
            return np.add.at(table, codes, amounts)
        from glmrate.engine.mixed.kernels import add_at

        return add_at(table, codes, amounts)

    def add_rows(
        self, sums: np.ndarray, rows: slice, score: np.ndarray, weight: np.ndarray | None
    ) -> None:
        """With no `weight`, only the scores are added."""
        add_at = self.add_at
        scores, entries, fixed, cross = self._split(sums)
        if self._sums_fixed:
            self.fixed.add_rows(fixed, rows, score, weight)
        if self._sums_random:
            for term, span in zip(self.terms, self.pattern.spans, strict=True):
                add_at(scores[span], term.codes[rows], term[rows].scaled(score))
        if weight is None:
            return
        for product, span in self._products if self._sums_random else []:
            add_at(entries[span], product.codes[rows], product[rows].scaled(weight))
        if cross.size:
            self._add_cross(cross, rows, weight)

    def _add_cross(self, table: np.ndarray, rows: slice, weight: np.ndarray) -> None:
        cross = _cross
        if self.fixed.is_compiled:
            from glmrate.engine.mixed import kernels

            cross = kernels.cross
        groups = [term.codes[rows].astype(np.uint32) for term in self.terms]
        terms = list(zip(self.terms, groups, self.pattern.spans, strict=True))
        for term, group, span in terms if self._has_many_values else []:
            amounts = term[rows].scaled(weight)
            kernels.cross_values(
                table[span], group, amounts, *self.fixed.dense_columns(), rows.start
            )
        for piece, basis in zip(self._pieces, self._bases, strict=True):
            add = kernels.cross_run if isinstance(basis[0], int) else cross
            codes = np.zeros(len(weight), np.uint32) if piece.codes is None else piece.codes[rows]
            codes, amounts = codes.astype(np.uint32, copy=False), weight
            if piece.values is not None:
                amounts = weight * (piece.values[rows] - self.fixed.centres[piece.columns[0]])
            for term, group, span in terms:
                add(table[span], group, term[rows].scaled(amounts), codes, *basis)

    def assemble(self, sums: np.ndarray) -> tuple[np.ndarray, MixedGram]:
        scores, entries, fixed, cross = self._split(sums)
        if not self._sums_fixed:
            return np.append(np.zeros(self.fixed.width), scores), MixedGram(self.pattern, entries)
        score, gram = self.fixed.assemble(fixed)
        return np.append(score, scores), MixedGram(self.pattern, entries, cross, _written_out(gram))

    def _split(self, sums: np.ndarray) -> list[np.ndarray]:
        *parts, cross = (sums[a:b] for a, b in pairwise([0, *accumulate(self._sizes())]))
        return [*parts, cross.reshape(self.pattern.size, len(cross) // self.pattern.size)]


@dataclass(frozen=True)
class MixedProblem(Problem):
    matrix: Any  # a MixedMatrix, which has what the passes use of a CodedMatrix

    def random_part(self) -> "MixedProblem":
        return replace(self, matrix=self.matrix.summing(fixed=False, random=True))

    def fixed_part(self) -> "MixedProblem":
        return replace(self, matrix=self.matrix.summing(fixed=True, random=False))

    def without_cross(self) -> "MixedProblem":
        """Its passes need not sum Z' W X."""
        return replace(self, matrix=self.matrix.summing(fixed=True, random=True, cross=False))

    def sheared(self, shear: np.ndarray) -> "MixedProblem":
        return replace(self, matrix=self.matrix.sheared(shear))

    def without_groups(self) -> Problem:
        return Problem(self.matrix.fixed, self.rows, self.family, self.link, self.threads)

    def _stripes(self, least: int) -> list[slice]:
        # Pairs of levels can be nearly as many as rows, which would leave all but one thread idle.
        return super()._stripes(least // 4)

    def tabulate_with_leverage(
        self,
        coef: np.ndarray,
        inverse: np.ndarray | None,
        visit: Callable[..., tuple[Any, np.ndarray, np.ndarray]],
        *levels: np.ndarray,
    ) -> tuple[Any, np.ndarray, MixedGram]:
        """As `tabulate`, but `visit` also gets any leverage, then Z @ each of `levels`."""

        def visit_block(block: slice, eta: np.ndarray) -> Any:
            more = [] if inverse is None else [self.matrix.leverage(inverse, block)]
            more += [self.matrix.scatter(values, block) for values in levels]
            return visit(self.rows[block], eta, *more)

        return self._tabulate_blocks(coef, visit_block)

    def tabulate_by_level(
        self, coef: np.ndarray, inverse: np.ndarray | None, place: int, visit: Callable[..., Any]
    ) -> tuple[Any, np.ndarray, MixedGram]:
        """As `tabulate`, but `visit` also gets the leverage or None, then one term's rows."""
        return self._tabulate_blocks(coef, partial(self._visit_term, inverse, place, visit))

    def sum_by_level(
        self,
        coef: np.ndarray,
        inverse: np.ndarray | None,
        place: int,
        measure: Callable[..., Any],
        count: int,
    ) -> np.ndarray:
        """`measure` is called as that `visit` is. Each of its `count` arrays is added by level."""
        term, add_at = self.matrix.terms[place], self.matrix.add_at

        def add(block: slice, eta: np.ndarray, sums: np.ndarray) -> float:
            found = self._visit_term(inverse, place, measure, block, eta)
            for line, values in zip(sums.reshape(count, -1), found, strict=True):
                add_at(line, term.codes[block], values)
            return 0.0

        return self.sweep(coef, add, count * term.size)[1].reshape(count, -1)

    def _visit_term(
        self, inverse: np.ndarray | None, place: int, visit: Any, block: slice, eta: np.ndarray
    ) -> Any:
        leverage = None if inverse is None else self.matrix.leverage(inverse, block)
        return visit(self.rows[block], eta, leverage, self.matrix.terms[place][block])

    def _tabulate_blocks(
        self, coef: np.ndarray, visit: Callable[[slice, np.ndarray], Any]
    ) -> tuple[Any, np.ndarray, MixedGram]:
        def add(block: slice, eta: np.ndarray, sums: np.ndarray) -> Any:
            numbers, score, weight = visit(block, eta)
            self.matrix.add_rows(sums, block, score, weight)
            return numbers

        total, sums = self.sweep(coef, add, self.matrix.n_sums)
        return total, *self.matrix.assemble(sums)


def _cross(
    table: np.ndarray,
    groups: np.ndarray,
    amounts: np.ndarray,
    codes: np.ndarray,
    columns: np.ndarray,
    basis: np.ndarray,
) -> None:
    """`kernels.cross` in NumPy."""
    starts, cells = groups * np.intp(table.shape[1]), table.reshape(-1)
    for column, value in zip(columns, basis, strict=True):
        np.add.at(cells, starts + column.take(codes), amounts * value.take(codes))


def _lay_out(terms: list[GroupedRows]) -> tuple[Pattern, list[tuple[GroupedRows, slice]]]:
    """The entries of Z' W Z that occur, and for each product of two terms, each row's entry."""
    starts = np.cumsum([0] + [term.size for term in terms])
    products = [replace(term, values=multiply(term.values, term.values)) for term in terms]
    first, second = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    for (i, a), (j, b) in combinations(enumerate(terms), 2):
        cells = number_cells([a.codes, b.codes], [a.size, b.size], len(a.codes))
        first.append(starts[i] + a.codes[cells.sample])
        second.append(starts[j] + b.codes[cells.sample])
        products.append(GroupedRows(len(cells), cells.of_row, multiply(a.values, b.values)))
    ends = np.cumsum([0] + [product.size for product in products]).tolist()
    spans = list(map(slice, ends, ends[1:]))
    pattern = Pattern(
        spans[: len(terms)], spans[len(terms) :], *map(np.concatenate, (first, second))
    )
    return pattern, list(zip(products, spans, strict=True))


def _is_full(piece: Piece) -> bool:
    """Whether its columns are neighbours, and some code has a good share of them."""
    most, width = np.diff(piece.basis.indptr).max(), len(piece.columns)
    return most >= max(width / 4, 4) and bool((np.diff(piece.columns) == 1).all())


def _as_run(piece: Piece) -> tuple[int, np.ndarray]:
    return int(piece.columns[0]), piece.basis.toarray()


def _padded(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the values of a piece's basis, as entries × codes."""
    basis, counts = piece.basis, np.diff(piece.basis.indptr)
    columns = np.full((counts.max(), len(counts)), piece.columns[0], dtype=np.uint32)
    values, codes = np.zeros(columns.shape), np.arange(len(counts)).repeat(counts)
    places = np.arange(basis.nnz) - basis.indptr[codes], codes
    columns[places], values[places] = piece.columns[basis.indices], basis.data
    return columns, values


def _written_out(gram: Gram) -> np.ndarray:
    if not len(gram.eliminated):
        return gram.core
    order = np.argsort(np.concatenate([gram.eliminated, gram.rest]))
    border = to_dense(gram.border)
    return np.block([[np.diag(gram.diagonal), border], [border.T, gram.core]])[np.ix_(order, order)]
