"""A term: the product of some factors and some curves, with its place among the coefficients."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._distributed import each
from glmrate.data.columns import Level
from glmrate.data.value_counts import pooled
from glmrate.design.column_blocks import Piece
from glmrate.design.contrasts import Coding
from glmrate.design.curves import Curve
from glmrate.design.factors import Factor
from glmrate.errors import DataError, FormulaError

Variable = Factor | Curve
# Each variable's rows by name: level codes for a factor, numbers for a curve.
Rows = Mapping[str, np.ndarray]

MAX_CELLS = 2_000_000
MAX_THIN_CELLS = 50_000
MAX_CURVE_COLUMNS = 1_000

_SMALL_LOOKUP = 1 << 18
_FEW_VALUES = 1_000  # a spline of a variable with so few values, or 20 rows of each, is a code


@dataclass
class Term:
    """Cells are the combinations of levels seen in fit; a term with no factor has one cell.

    The coefficients run over the cells' columns and, within each, over the curves' columns.
    """

    variables: list[Variable]
    cells: np.ndarray  # cells × factors, in lexical order
    exposure: np.ndarray
    contrasts: np.ndarray  # sets of columns × cells: the cell's column in that set, or -1
    start: int = 0
    mix: np.ndarray | None = None  # the weights of a mean over cells, if not their exposure
    label: str | None = None  # as the formula has it, where one call makes several variables

    @property
    def name(self) -> str:
        return self.label or ":".join(variable.name for variable in self.variables)

    @property
    def factors(self) -> list[Factor]:
        return [variable for variable in self.variables if isinstance(variable, Factor)]

    @property
    def curves(self) -> list[Curve]:
        return [variable for variable in self.variables if isinstance(variable, Curve)]

    @property
    def is_line(self) -> bool:
        """Whether it is one number as it stands, but for any missing values."""
        only = self.variables[0]
        return len(self.variables) == 1 and isinstance(only, Curve) and only.knots is None

    @property
    def held(self) -> np.ndarray | None:
        """The given relativity of each cell, for the main effect of a `fixed` factor."""
        only = self.variables[0]
        return only.held if len(self.variables) == 1 and isinstance(only, Factor) else None

    @cached_property
    def basis(self) -> sparse.csr_array:
        """Cells × columns, with an empty last row for a cell that was not seen."""
        cells, sets = np.nonzero(self.contrasts.T >= 0)
        ends = np.searchsorted(cells, np.arange(len(self.cells) + 2))
        shape = (len(self.cells) + 1, self.contrasts.max(initial=-1) + 1)
        return sparse.csr_array((np.ones(len(cells)), self.contrasts[sets, cells], ends), shape)

    @property
    def _seen_basis(self) -> sparse.csr_array:
        basis = self.basis  # slicing it would take several times as long
        shape = (basis.shape[0] - 1, basis.shape[1])
        return sparse.csr_array((basis.data, basis.indices, basis.indptr[:-1]), shape)

    @cached_property
    def curve_width(self) -> int:
        return math.prod(len(curve.labels) for curve in self.curves)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.basis.shape[1] * self.curve_width)

    def cell_levels(self) -> list[tuple[Level, ...]]:
        levels = [factor.levels for factor in self.factors]
        return [tuple(map(list.__getitem__, levels, cell)) for cell in self.cells.tolist()]

    def column_labels(self) -> list[Level]:
        """The level that each coefficient belongs to."""
        factors, named = self.factors, []
        for columns in self.contrasts:
            members = pd.DataFrame(self.cells[columns >= 0]).groupby(columns[columns >= 0])
            # A column that spans several levels of a factor is not about that factor.
            for low, high in zip(members.min().to_numpy(), members.max().to_numpy(), strict=True):
                parts = zip(factors, low, high, strict=True)
                named.append(tuple(f.levels[a] if a == b else "(any)" for f, a, b in parts))
        shapes = list(product(*(curve.labels for curve in self.curves)))
        return [join_levels(self.in_order(cell, shape)) for cell in named for shape in shapes]

    def in_order(self, cell: Sequence[Level], shape: Sequence[Level]) -> tuple[Level, ...]:
        """The factors' and the curves' labels, in the order that the formula has them."""
        levels, points = iter(cell), iter(shape)
        return tuple(next(levels if isinstance(v, Factor) else points) for v in self.variables)

    def locate(self, rows: Rows) -> np.ndarray | None:
        """Each row's cell, or ``len(cells)`` if it was not seen. None for a term of curves."""
        factors = self.factors
        if len(factors) < 2:
            return rows[factors[0].name] if factors else None
        known = _keys(factors, list(self.cells.T))
        keys = _keys(factors, [rows[factor.name] for factor in factors])
        if _key_count(factors) <= _SMALL_LOOKUP:
            lookup = np.full(_key_count(factors), len(known), dtype=np.int32)
            lookup[known] = np.arange(len(known))
            return lookup.take(keys)
        places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        return np.where(known[places] == keys, places, len(known))

    def curve_columns(self, rows: Rows, block: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Every product of the curves' columns, as columns × rows."""
        bases = [curve.columns(rows[curve.name][block]) for curve in self.curves]
        return reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1]), bases)

    def pieces(
        self, rows: Rows, cells: np.ndarray | None, *, is_complete: bool = False
    ) -> Iterator[Piece]:
        """`is_complete` says that no value is missing, which spares a look at every row."""
        columns = np.arange(self.columns.start, self.columns.stop)
        if not len(columns):
            return
        if not self.curves:
            yield Piece(self.name, columns, self._seen_basis, cells)
            return
        only = self.curves[0]
        if self.is_line and len(columns) == 1 and is_complete:
            yield Piece(self.name, columns, self._seen_basis, None, rows[only.name])
            return
        if len(self.variables) == 1 and only.knots:
            codes, values = pd.factorize(rows[only.name], use_na_sentinel=False)
            if are_few(len(values), len(codes)):
                basis = sparse.csr_array(only.columns(values).T)
                # Never the eliminated block: another partition may have too many values for codes.
                yield Piece(self.name, columns, basis, codes.astype(np.int16), coupled=True)
                return
        for i, values in enumerate(self.curve_columns(rows)):
            yield Piece(self.name, columns[i :: self.curve_width], self._seen_basis, cells, values)


def are_few(n_values: int, n_rows: int) -> bool:
    """Whether a spline is quicker as a code for each value than as dense columns."""
    return n_values <= min(max(_FEW_VALUES, n_rows // 20), np.iinfo(np.int16).max)


def join_levels(parts: Sequence[Level]) -> Level:
    return parts[0] if len(parts) == 1 else ":".join(map(str, parts))


def learn_term(
    variables: list[Variable], codings: list[Coding], rows: Rows, exposure: np.ndarray
) -> Term:
    factors = [variable for variable in variables if isinstance(variable, Factor)]
    width = math.prod(len(v.labels) for v in variables if isinstance(v, Curve))
    if width > MAX_CURVE_COLUMNS:
        raise FormulaError(
            f"{':'.join(v.name for v in variables)} multiplies splines into {width:,} columns, "
            f"and the limit is {MAX_CURVE_COLUMNS:,}. Give each a lower df."
        )
    if not factors:
        total = [sum(variables[0].exposure)]
        return Term(variables, np.zeros((1, 0), int), np.array(total), np.zeros((1, 1), int))
    if len(factors) == 1:
        cells, totals = np.arange(len(factors[0].levels))[:, None], factors[0].exposure
    else:
        cells, totals = _seen_cells(factors, rows, exposure)
    bases = np.array([factor.base for factor in factors])
    if len(variables) == 1 and factors[0].held is not None:
        sets = [_number(cells, np.isnan(factors[0].held))]
    elif len(codings) > 1 and _degrees(codings) == 2 ** len(factors) - 1:
        # With no main effects, one table of cells reads better than nested contrasts.
        at_base = (cells == bases).all(axis=1)
        reference = np.argmax(at_base) if at_base.any() else np.argmax(totals)
        sets = [_number(cells, np.arange(len(cells)) != reference)]
    else:
        sets = []
        for coding in codings:
            used = [i for i, factor in enumerate(factors) if factor.name in coding]
            reduced = [i for i in used if not coding[factors[i].name]]
            sets.append(_number(cells[:, used], (cells[:, reduced] != bases[reduced]).all(axis=1)))
    first = 0
    for columns in sets:
        size = columns.max() + 1
        columns[columns >= 0] += first
        first += size
    return Term(variables, cells, totals, np.array(sets).reshape(len(sets), len(cells)))


def refuse_identifier(term: Term, n_rows: int, *, may_be_thin: bool) -> None:
    factors, n_cells = term.factors, np.count_nonzero(term.exposure)
    is_thin = n_cells > MAX_THIN_CELLS and 2 * n_cells > n_rows
    if n_cells <= MAX_CELLS and (may_be_thin or not is_thin):
        return
    largest = max(factors, key=lambda factor: len(factor.levels))
    sizes = " × ".join(f"{len(factor.levels):,}" for factor in factors)
    found = (
        f"{largest.name} has {n_cells:,} levels"
        if len(factors) == 1
        else f"The interaction {':'.join(f.name for f in factors)} ({sizes} levels) has "
        f"{n_cells:,} cells"
    )
    raise DataError(
        f"{found} in {n_rows:,} rows. The limit is {MAX_CELLS:,}, or {MAX_THIN_CELLS:,} with "
        f"under two rows in each. If {largest.name} is an identifier, leave it out; otherwise "
        "lump() or group() its levels."
    )


def _degrees(codings: list[Coding]) -> int:
    """How many subsets of the factors the codings cover."""
    return sum(2 ** sum(coding.values()) for coding in codings)


def _number(cells: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """A column for each distinct row of `cells` that is kept, and -1 for the others."""
    columns = np.full(len(cells), -1)
    if cells.shape[1] == 0:
        columns[keep] = 0
    else:
        keys = np.ravel_multi_index(tuple(cells[keep].T), cells.max(axis=0) + 1)
        columns[keep] = np.unique(keys, return_inverse=True)[1]
    return columns


def _seen_cells(
    factors: list[Factor], rows: Rows, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if _key_count(factors) >= 2**62:
        names = ":".join(factor.name for factor in factors)
        raise DataError(f"{names} crosses too many levels. Is one of these an identifier?")
    keys = each(_keys, factors, [rows[factor.name] for factor in factors])
    (keys,), exposure = pooled([keys], exposure)
    if _key_count(factors) <= _SMALL_LOOKUP:
        totals = np.bincount(keys, exposure)
        seen = np.flatnonzero(totals)
        totals = totals[seen]
    else:
        seen, places = np.unique(keys, return_inverse=True)
        totals = np.bincount(places, exposure)
    shape = [len(factor.levels) + 1 for factor in factors]
    return np.column_stack(np.unravel_index(seen, shape)), totals


def _key_count(factors: list[Factor]) -> int:
    return math.prod(len(factor.levels) + 1 for factor in factors)


def _keys(factors: list[Factor], codes: list[np.ndarray]) -> np.ndarray:
    keys = codes[0].astype(np.int64)
    for factor, code in zip(factors[1:], codes[1:], strict=True):
        keys *= len(factor.levels) + 1
        keys += code
    return keys
