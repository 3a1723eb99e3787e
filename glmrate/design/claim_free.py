"""A design learnt on the rows with claims, which prices the book's other levels at the mean."""

from dataclasses import dataclass, fields, replace
from itertools import chain

import numpy as np

from glmrate._distributed import each, gather
from glmrate.data.columns import Level
from glmrate.data.levels import MISSING
from glmrate.data.table import Table
from glmrate.design.design import Design, Encoded
from glmrate.design.effects import Effects
from glmrate.design.factors import Factor
from glmrate.design.terms import Term, Variable, join_levels, learn_term

# A borrowed cell's exposure: too little to move a mean, but a mean of such cells alone is defined.
_TRACE = 1e-200


@dataclass(kw_only=True)
class BorrowingDesign(Design):
    """`book` has the levels and cells of every training row, and so decides what is unseen.

    Its factors list their own levels first, and then the borrowed ones.
    """

    book: Design

    def encode(self, table: Table, unseen: str = "raise", threads: int = 1) -> Encoded:
        whole = self.book.encode(table, unseen, threads)
        rows = self._narrowed(whole.rows)
        encoded = replace(whole, rows=rows, cells=[t.locate(rows) for t in self.terms], at_mean=[])
        for place, (term, cells) in enumerate(zip(self.terms, encoded.cells, strict=True)):
            if cells is None or cells.max(initial=-1) < len(term.cells):
                continue
            encoded.at_mean.append(place)
            no_effect = np.flatnonzero((term.contrasts < 0).all(axis=0))
            if unseen == "base" and len(no_effect):
                is_new = whole.cells[place] == len(self.book.terms[place].cells)
                encoded.cells[place] = np.where(is_new, no_effect[0], cells)
        return encoded

    def borrowed(self) -> dict[str, list[Level]]:
        """The levels without claims by variable, and the other such cells by interaction."""
        found: dict[str, list[Level]] = {}
        for own, wide in zip(self.variables, self.book.variables, strict=True):
            if isinstance(own, Factor) and isinstance(wide, Factor):
                found[own.name] = wide.levels[len(own.levels) :]
            elif own is not wide:
                found[own.name] = [MISSING]
        for term, whole in zip(self.terms, self.book.terms, strict=True):
            if len(term.factors) > 1:
                known = (whole.cells < [len(factor.levels) for factor in term.factors]).all(axis=1)
                levels = whole.cell_levels()
                empty = np.flatnonzero(known & (whole.exposure == _TRACE))
                found[term.name] = [join_levels(levels[cell]) for cell in empty]
        return {name: levels for name, levels in found.items() if levels}

    def widened(self, effects: Effects) -> Effects:
        """The same effects as tables of `book`, with the means written in."""
        tables = []
        for place, (term, whole) in enumerate(zip(self.terms, self.book.terms, strict=True)):
            table = effects.tables[place]
            if term.factors:
                table = np.column_stack([self._cell_effects(effects, place, whole), table[:, -1]])
            # A curve whose missing values are borrowed has one column more in the book.
            for axis, (own, wide) in enumerate(zip(term.curves, whole.curves, strict=True)):
                if own is not wide:
                    shape = [len(c.labels) for c in (*whole.curves[:axis], *term.curves[axis:])]
                    basis = np.vstack([np.eye(len(own.means)), own.means])
                    grown = np.tensordot(basis, table.reshape(*shape, -1), (1, axis))
                    table = np.moveaxis(grown, 0, axis).reshape(-1, table.shape[1])
            tables.append(table)
        return Widened(self.book, effects.intercept, tables, effects.multiplicative, effects)

    def own_cells(self, place: int) -> np.ndarray:
        """For each of the book's cells of a term, its own cell, or their count if it has none."""
        return np.asarray(self.terms[place].locate(self._book_rows(self.book.terms[place])))

    def _book_rows(self, whole: Term) -> dict[str, np.ndarray]:
        names = (factor.name for factor in whole.factors)
        return self._narrowed(dict(zip(names, whole.cells.T, strict=True)))

    def _cell_effects(self, effects: Effects, place: int, whole: Term) -> np.ndarray:
        """Curve columns × the book's cells."""
        term = self.terms[place]
        rows = self._book_rows(whole)
        if term.curves:
            cells = self.own_cells(place)
            table, empty = effects.tables[place][:, cells], cells == len(term.cells)
            patterns = np.column_stack(list(rows.values()))[empty]
            table[:, empty] = effects.pattern_means(place, patterns)[0].T
            return table
        # The term's own effect is what it adds to those of the terms that it contains.
        lower = effects.lower_terms(term)
        added = _total(effects, [*lower, place], rows) - _total(effects, lower, rows)
        return added[None]

    def _narrowed(self, rows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        sizes = {v.name: len(v.levels) for v in self.variables if isinstance(v, Factor)}
        return {
            name: np.minimum(values, sizes[name], dtype=np.intp) if name in sizes else values
            for name, values in rows.items()
        }


@dataclass(frozen=True)
class Widened(Effects):
    """Effects by the book's levels. In a mean, a borrowed level counts as a new one."""

    own: Effects

    def pattern_means(self, place: int, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self.tables[place]) != len(self.own.tables[place]):  # a curve has been widened too
            return super().pattern_means(place, patterns)
        return self.own.pattern_means(place, np.minimum(patterns, self._own_sizes(place)))

    def new_borrowing_cells(self, place: int) -> np.ndarray:
        """The cells with a borrowed level that the book lacks. Each has a mean of its own."""
        term, sizes = self.design.terms[place], self._own_sizes(place)
        whole = [len(factor.levels) for factor in term.factors]
        if whole == sizes:
            return np.zeros((0, len(sizes)), dtype=np.int64)
        cells = np.indices(whole).reshape(len(whole), -1)
        places = term.locate(dict(zip((f.name for f in term.factors), cells, strict=True)))
        borrows = np.greater_equal(cells.T, sizes).any(axis=1)
        return cells.T[borrows & (places == len(term.cells))]

    def has_no_base_cell(self, place: int) -> bool:
        return not (self.own.design.terms[place].contrasts < 0).all(axis=0).any()

    def _own_sizes(self, place: int) -> list[int]:
        return [len(factor.levels) for factor in self.own.design.terms[place].factors]


def join_other(design: Design, table: Table) -> None:
    """Put the table's new values of each lumped factor with its other thin values."""
    for factor in design.variables:
        if isinstance(factor, Factor) and (other := factor.other_level) is not None:
            found = gather(list, each(factor.encode, table, allow_missing=True)[1])
            new = [value for value in dict.fromkeys(chain(*found)) if value != MISSING]
            factor.values = [*factor.values, *new]
            factor.targets = np.append(factor.targets, np.full(len(new), other))


def borrowing(design: Design, table: Table) -> Design:
    """The design, able to price every row of `table`. It is unchanged if it can already."""
    variables, rows = dict[str, Variable](), {}
    for variable in design.variables:
        if not isinstance(variable, Factor) and not design.allow_missing:
            variables[variable.name] = variable  # a number can lack nothing but its missing values
            continue
        coded = each(design._encode_variable, variable, table)
        values, unseen_levels = coded[0], list(dict.fromkeys(chain(*gather(list, coded[1]))))
        # A territory that has a place on the map borrows from its neighbours instead.
        if unseen_levels and getattr(variable, "places", None) is None:
            variable = _with_levels(variable, unseen_levels)
            values = each(design._encode_variable, variable, table)[0]
        variables[variable.name], rows[variable.name] = variable, values
    terms = [_with_cells(term, variables, rows) for term in design.terms]
    same_levels = all(variables[variable.name] is variable for variable in design.variables)
    if same_levels and not any((term.exposure == _TRACE).any() for term in terms):
        return design
    book = replace(design, variables=list(variables.values()), terms=terms)
    own = {field.name: getattr(design, field.name) for field in fields(Design) if field.init}
    return BorrowingDesign(**own, book=book)


def _with_levels(variable: Variable, unseen_levels: list[Level]) -> Variable:
    if not isinstance(variable, Factor):
        return replace(variable, has_missing=True, exposure=np.append(variable.exposure, _TRACE))
    levels, more = [*variable.levels, *unseen_levels], len(unseen_levels)
    held = variable.held
    return replace(
        variable,
        values=[*variable.values, *unseen_levels],
        targets=np.append(variable.targets, np.arange(len(variable.levels), len(levels))),
        levels=levels,
        exposure=np.append(variable.exposure, [_TRACE] * more),
        missing_level=levels.index(MISSING) if MISSING in levels else None,
        held=None if held is None else np.append(held, [np.nan] * more),
    )


def _with_cells(term: Term, variables: dict[str, Variable], rows: dict[str, np.ndarray]) -> Term:
    wide = replace(term, variables=[variables[variable.name] for variable in term.variables])
    factors = wide.factors
    if not factors:
        return wide
    if len(factors) == 1:
        cells = np.arange(len(factors[0].levels))[:, None]
    else:
        cells = learn_term(
            list(factors), [], rows, np.ones_like(rows[factors[0].name], float)
        ).cells
    places = np.asarray(wide.locate(dict(zip((f.name for f in factors), cells.T, strict=True))))
    places = np.minimum(places, len(term.cells))
    none = np.full((len(term.contrasts), 1), -1)
    return replace(
        wide,
        cells=cells,
        exposure=np.append(term.exposure, _TRACE)[places],
        contrasts=np.hstack([term.contrasts, none])[:, places],
    )


def _total(effects: Effects, places: list[int], rows: dict[str, np.ndarray]) -> np.ndarray:
    """The sum of some terms of factors, with unseen cells at the mean."""
    terms = [replace(effects.design.terms[place]) for place in places]
    design = Design(False, [], terms, [], False)
    some = Effects(design, 0.0, [effects.tables[p] for p in places], effects.multiplicative)
    n_rows, cells = len(next(iter(rows.values()))), [term.locate(rows) for term in terms]
    return some.linear_predictor(Encoded(n_rows, rows, cells, None, list(range(len(terms)))))
