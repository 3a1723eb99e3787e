"""The coefficients that a penalised model is fitted in, and the way back to the design's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from glmrate.design.column_blocks import Piece
from glmrate.design.design import Design, Encoded
from glmrate.design.factors import Factor
from glmrate.design.penalised.bases import PenalisedBasis
from glmrate.design.penalised.crossed import crossed_pieces
from glmrate.design.terms import Term


@dataclass(frozen=True)
class Coordinates:
    """An ordinary term keeps the design's columns; one with a shape has that shape's."""

    design: Design
    shapes: dict[str, PenalisedBasis]

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """By the name of the term."""
        start, columns = int(self.design.intercept), {}
        for term in self.design.terms:
            shape = self.shapes.get(term.name)
            size = term.columns.stop - term.start if shape is None else shape.basis.shape[1]
            columns[term.name] = start + np.arange(size)
            start += size
        return columns

    @property
    def width(self) -> int:
        return self.design.intercept + sum(map(len, self.columns.values()))

    def penalised_columns(self, name: str) -> np.ndarray:
        shape = self.shapes.get(name)
        return self.columns[name][: None if shape is None else shape.n_penalised]

    def pieces(self, encoded: Encoded) -> Iterator[Piece]:
        if self.design.intercept:
            yield next(self.design.pieces(encoded))
        for term, cells in zip(self.design.terms, encoded.cells, strict=True):
            shape, columns = self.shapes.get(term.name), self.columns[term.name]
            if shape is None:
                for piece in term.pieces(encoded.rows, cells):
                    yield replace(piece, columns=columns[piece.columns - term.start])
            elif shape.bendings:
                yield from crossed_pieces(term, shape.basis, columns, encoded.rows)
            elif term.curves:
                yield from _curve_pieces(term, shape.basis, columns, encoded)
            elif len(columns):
                yield Piece(term.name, columns, shape.basis, cells, coupled=True)

    def to_design(self, design: Design, members: dict[str, np.ndarray]) -> sparse.csr_array:
        """The design's coefficients × these. `members` has one old level for each merged one."""
        each = sparse.eye_array(self.width, format="csr")
        intercept, parts = each[: int(design.intercept)], []
        for term in design.terms:
            own, variable = each[self.columns[term.name]], term.variables[0]
            if term.name in self.shapes:
                own = self.shapes[term.name].basis @ own
                if isinstance(variable, Factor):
                    own, base = from_base(own[members.get(term.name, slice(None))], variable.base)
                    intercept = intercept + base
            parts.append(own)
        matrix = sparse.vstack([intercept, *parts], "csr")
        matrix.sort_indices()  # sums in one order keep tied levels equal to the last digit
        return matrix


def from_base(levels: sparse.csr_array, base: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The other levels' rows less the base's, and the base's."""
    others = np.delete(np.arange(levels.shape[0]), base)
    return levels[others] - levels[np.full(len(others), base)], levels[[base]]


def _curve_pieces(
    term: Term, basis: sparse.csr_array, columns: np.ndarray, encoded: Encoded
) -> Iterator[Piece]:
    pieces = list(term.pieces(encoded.rows, None))
    if pieces and pieces[0].codes is not None:
        yield replace(pieces[0], columns=columns, basis=pieces[0].basis @ basis, coupled=True)
    elif pieces:
        values = basis.toarray().T @ np.array([piece.values for piece in pieces])
        for place, column in enumerate(values):
            yield replace(pieces[0], columns=columns[place : place + 1], values=column)
