"""The frozen design of a model, and tables coded against it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from glmrate._distributed import each, knowing
from glmrate._threads import ordered_map
from glmrate.data.columns import Level, missing_rows
from glmrate.data.expressions import Expression
from glmrate.data.levels import MISSING
from glmrate.data.spellings import variants_hint
from glmrate.data.table import Table
from glmrate.design.column_blocks import Piece
from glmrate.design.factors import MISSING_ADVICE, Factor
from glmrate.design.terms import Term, Variable, join_levels
from glmrate.design.territories import Territories
from glmrate.errors import DataError, count, first_few, warn

INTERCEPT = "Intercept"
UNSEEN_RULES = ["raise", "base", "mean", "other"]
AT_MEAN = ("mean", "other")  # the rules under which a new cell gets the mean relativity


@dataclass
class Encoded:
    """A table's rows in the design's terms."""

    n_rows: int
    rows: dict[str, np.ndarray]  # by variable: level codes, or numbers
    cells: list[np.ndarray | None]  # by term
    offset: np.ndarray | None
    at_mean: list[int] = field(default_factory=list)  # terms with rows to price at their mean
    # By variable, rows × levels: what new territories, coded as the base, take from neighbours.
    borrowed: dict[str, sparse.csr_array] = field(default_factory=dict)


@dataclass
class Design:
    """Everything that was learnt from the training table, bar the coefficients."""

    intercept: bool
    variables: list[Variable]
    terms: list[Term]
    offsets: list[Expression]
    allow_missing: bool

    def __post_init__(self) -> None:
        start = int(self.intercept)
        for term in self.terms:
            term.start = start
            start = term.columns.stop
        self.width = start

    def column_names(self) -> list[tuple[str, Level]]:
        """The term and the level of each coefficient."""
        names: list[tuple[str, Level]] = [(INTERCEPT, "")] * self.intercept
        for term in self.terms:
            name = term.name
            names += [(name, level) for level in term.column_labels()]
        return names

    def encode(self, table: Table, unseen: str = "raise", threads: int = 1) -> Encoded:
        """Code new rows, applying the rule for levels and cells that fit did not see."""
        coded = ordered_map(lambda v: self._encode_variable(v, table), self.variables, threads)
        rows, borrowed, reported = {}, {}, set[tuple[Level, ...]]()
        for variable, (values, unseen_levels) in zip(self.variables, coded, strict=True):
            if unseen_levels and isinstance(variable, Territories) and variable.places is not None:
                values, borrowed[variable.name] = variable.borrow(table, values)
                unseen_levels = [MISSING] * int(values.max() == len(variable.levels))
            if unseen_levels:
                values = _fall_back(variable, values, unseen_levels, unseen, reported)
            rows[variable.name] = values
        encoded = self.assemble(rows, table)
        encoded.borrowed = borrowed
        for place, (term, cells) in enumerate(zip(self.terms, encoded.cells, strict=True)):
            if cells is not None and cells.max(initial=-1) == len(term.cells):
                _report_empty_cells(term, rows, cells, unseen)
                if unseen in AT_MEAN:
                    encoded.at_mean.append(place)
        return encoded

    def assemble(self, rows: dict[str, np.ndarray], table: Table) -> Encoded:
        return knowing(each(self._assemble, rows, table), rows=rows)

    def _assemble(self, rows: dict[str, np.ndarray], table: Table) -> Encoded:
        offset = None
        for expression in self.offsets:
            values = expression.numbers(table, allow_missing=False)
            offset = values if offset is None else offset + values
        return Encoded(table.n_rows, rows, [term.locate(rows) for term in self.terms], offset)

    def pieces(self, encoded: Encoded) -> Iterator[Piece]:
        if self.intercept:
            yield Piece(INTERCEPT, np.array([0]), sparse.csr_array(np.ones((1, 1))))
        for term, cells in zip(self.terms, encoded.cells, strict=True):
            yield from term.pieces(encoded.rows, cells, is_complete=not self.allow_missing)

    def model_matrix(self, encoded: Encoded, block: slice) -> sparse.csr_array:
        """Some rows of the model matrix, for the few jobs that need them written out."""
        size = len(range(encoded.n_rows)[block])
        parts = [sparse.csr_array(np.ones((size, int(self.intercept))))]
        for term, cells in zip(self.terms, encoded.cells, strict=True):
            part = term.basis[np.zeros(size, int) if cells is None else cells[block]]
            if term.name in encoded.borrowed:
                part = part + encoded.borrowed[term.name][block] @ term.basis[:-1]
            if term.curves:
                entries, width = part.tocoo(), term.curve_width
                values = term.curve_columns(encoded.rows, block).T[entries.row]
                columns = entries.col[:, None] * width + np.arange(width)
                places = (entries.row.repeat(width), columns.ravel())
                part = sparse.csr_array((values.ravel(), places), (size, part.shape[1] * width))
            parts.append(part)
        return sparse.hstack(parts, format="csr")

    def _encode_variable(self, variable: Variable, table: Table) -> tuple[np.ndarray, list[Level]]:
        if isinstance(variable, Factor):
            return variable.encode(table, allow_missing=self.allow_missing)
        x = variable.source.numbers(table, allow_missing=self.allow_missing, advice=MISSING_ADVICE)
        surprise = self.allow_missing and not variable.has_missing and missing_rows(x) is not None
        return x, [MISSING] if surprise else []


def _fall_back(
    variable: Variable,
    values: np.ndarray,
    unseen_levels: list[Level],
    unseen: str,
    reported: set[tuple[Level, ...]],
) -> np.ndarray:
    """`reported` keeps several bandings of one column from each warning of the same values."""
    is_factor = isinstance(variable, Factor)
    rows = values == len(variable.levels) if isinstance(variable, Factor) else np.isnan(values)
    subject = (
        f"Column {variable.name!r}" if variable.name == variable.source.name else variable.name
    )
    found = (
        f"{subject} has {count(len(unseen_levels), 'level')} not seen in fit: "
        f"{first_few(unseen_levels)} ({count(int(rows.sum()), 'row')})."
    )
    if isinstance(variable, Factor):
        found += variants_hint(unseen_levels, variable.values)
    if unseen == "raise":
        rules = 'unseen="base" or unseen="mean"'
        if isinstance(variable, Factor) and variable.other_level is not None:
            rules = f'unseen="other", {rules}'
        raise DataError(f"{found} Map them to known levels, or set {rules}.")
    price = f"at the mean {'relativity' if is_factor else 'value'}"
    if unseen == "base" and isinstance(variable, Factor):
        price = f"as the base level, {variable.levels[variable.base]!r}"
        values = np.where(rows, np.intp(variable.base), values)
    elif unseen == "other" and isinstance(variable, Factor) and variable.other_level is not None:
        price = f"as {variable.levels[variable.other_level]!r}"
        values = np.where(rows, np.intp(variable.other_level), values)
    if (key := (variable.source.text, *unseen_levels)) not in reported:
        reported.add(key)
        warn(f"{found} They are priced {price}.")
    return values


def _report_empty_cells(
    term: Term, rows: dict[str, np.ndarray], cells: np.ndarray, unseen: str
) -> None:
    factors = term.factors
    codes = np.column_stack([rows[factor.name][cells == len(term.cells)] for factor in factors])
    # Rows with an unseen level have been reported already.
    codes = codes[(codes < [len(factor.levels) for factor in factors]).all(axis=1)]
    if not len(codes):
        return
    names = [
        join_levels([factor.levels[code] for factor, code in zip(factors, cell, strict=True)])
        for cell in np.unique(codes, axis=0)
    ]
    found = (
        f"The interaction {term.name} has {count(len(names), 'cell')} not seen in fit: "
        f"{first_few(names)} ({count(len(codes), 'row')})."
    )
    if unseen == "raise":
        raise DataError(f'{found} Group thin levels, or set unseen="base" or unseen="mean".')
    fallback = "no effect" if unseen == "base" else "the mean relativity"
    warn(f"{found} They are priced with {fallback} of this interaction.")
