"""A portfolio's rows as the cell totals that minimum bias works on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmrate.design.design import Encoded
from glmrate.design.roles import multiply
from glmrate.engine.aliasing import clearly_independent, find_aliased
from glmrate.engine.cells import Cells, number_cells
from glmrate.engine.gram import Factorised, Gram
from glmrate.engine.matrix import CodedMatrix
from glmrate.errors import count, first_few
from glmrate.models.doubts import CELL_WIDTH, cell_name
from glmrate.models.formula_model import Training


@dataclass(frozen=True)
class CellTotals:
    """Each combination of levels that has exposure. Rows with different offsets stay apart."""

    training: Training
    cells: Cells
    encoded: Encoded  # a row for each cell
    codes: list[np.ndarray]  # by term
    rate: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, training: Training, differential: np.ndarray | None) -> "CellTotals":
        experience, encoded = training.experience, training.encoded
        factors = {f.name: f for term in training.design.terms for f in term.factors}
        codes = [encoded.rows[name] for name in factors]
        sizes = [len(factor.levels) for factor in factors.values()]
        if encoded.offset is not None:
            offset_codes, offsets = pd.factorize(encoded.offset)
            codes, sizes = [*codes, offset_codes], [*sizes, len(offsets)]
        cells = number_cells(codes, sizes, encoded.n_rows)

        total, volume = multiply(experience.y, experience.prior_weight), experience.volume
        assert total is not None
        if differential is not None and experience.exposure is None:
            total = total * differential
        elif differential is not None:
            volume = volume / differential  # premium at base rates
        weight = cells.total(volume)
        rows = {name: encoded.rows[name].take(cells.sample) for name in factors}
        by_term = [np.asarray(term.locate(rows), np.intp) for term in training.design.terms]
        offset = None if encoded.offset is None else encoded.offset.take(cells.sample)
        sample = Encoded(len(cells), rows, list(by_term), offset)
        return cls(training, cells, sample, by_term, cells.total(total) / weight, weight)

    def name(self, chosen: np.ndarray) -> str:
        """Name some cells, for a message."""
        rows = self.cells.sample[chosen]
        names = first_few([cell_name(self.training, row) for row in rows[:3]], 3, CELL_WIDTH)
        more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
        return f"{count(len(rows), 'cell')} ({names}{more})"


class CellMatrix:
    """The formula's columns over the cells. It finds overlaps, which sweeps do not notice."""

    def __init__(self, totals: CellTotals) -> None:
        pieces = list(totals.training.design.pieces(totals.encoded))
        self._matrix = CodedMatrix(pieces, len(totals.rate))
        self._gram = self._cross(np.zeros(len(totals.rate)))[1]

    def aliased(self, among: np.ndarray) -> np.ndarray:
        if clearly_independent(self._gram, among):
            return np.zeros_like(among)
        return find_aliased(self._gram, among)

    def coefficients(self, effect: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The coefficients of the `active` columns that give each cell this effect."""
        return Factorised(self._gram, active).solve(self._cross(effect)[0])

    def _cross(self, values: np.ndarray) -> tuple[np.ndarray, Gram]:
        sums = np.zeros(self._matrix.n_sums)
        self._matrix.add_rows(sums, slice(0, len(values)), values, np.ones(len(values)))
        return self._matrix.assemble(sums)
