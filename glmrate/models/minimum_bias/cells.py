"""A portfolio's rows as the cell totals that minimum bias works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._distributed import Distributed, each
from glmrate.data.roles import multiply
from glmrate.data.value_counts import count_all
from glmrate.design.design import Encoded
from glmrate.engine.matrix.aliasing import clearly_independent, find_aliased
from glmrate.engine.matrix.cells import number_cells
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.matrix.gram import Factorised, Gram
from glmrate.errors import count, first_few
from glmrate.models.base.formula import Training
from glmrate.models.base.warnings import CELL_WIDTH, cell_name


@dataclass(frozen=True)
class CellTotals:
    """Each combination of levels that has exposure. Rows with different offsets stay apart."""

    training: Training
    encoded: Encoded  # a row for each cell
    codes: list[np.ndarray]  # by term
    rate: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, training: Training, differential: np.ndarray | None) -> "CellTotals":
        experience, encoded = training.experience, training.encoded
        factors = {f.name: f for term in training.design.terms for f in term.factors}
        total, volume = multiply(experience.y, experience.prior_weight), experience.volume
        assert total is not None
        if differential is not None and experience.exposure is None:
            total = total * differential
        elif differential is not None:
            volume = volume / differential  # premium at base rates
        if isinstance(encoded, Distributed):
            encoded, volume, total = _pooled(training, list(factors), volume, total)

        codes = [encoded.rows[name] for name in factors]
        sizes = [len(factor.levels) for factor in factors.values()]
        if encoded.offset is not None:
            offset_codes, offsets = pd.factorize(encoded.offset)
            codes, sizes = [*codes, offset_codes], [*sizes, len(offsets)]
        cells = number_cells(codes, sizes, encoded.n_rows)
        weight = cells.total(volume)
        rows = {name: encoded.rows[name].take(cells.sample) for name in factors}
        by_term = [np.asarray(term.locate(rows), np.intp) for term in training.design.terms]
        offset = None if encoded.offset is None else encoded.offset.take(cells.sample)
        sample = Encoded(len(cells), rows, list(by_term), offset)
        return cls(training, sample, by_term, cells.total(total) / weight, weight)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Each training row's value, from its cell's."""
        cells = self.encoded

        def keys(encoded: Encoded) -> pd.MultiIndex:
            offset = [] if encoded.offset is None else [encoded.offset]
            return pd.MultiIndex.from_arrays([encoded.rows[name] for name in cells.rows] + offset)

        return each(lambda rows: values[keys(cells).get_indexer(keys(rows))], self.training.encoded)

    def name(self, chosen: np.ndarray) -> str:
        """Name some cells, for a message."""
        rows, design = np.flatnonzero(chosen), self.training.design
        names = first_few([cell_name(design, self.encoded, row) for row in rows[:3]], 3, CELL_WIDTH)
        more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
        return f"{count(len(rows), 'cell')} ({names}{more})"


def _pooled(
    training: Training, names: list[str], volume: Any, total: Any
) -> tuple[Encoded, np.ndarray, np.ndarray]:
    """A row for each cell of a distributed table, with its volume and its total."""
    keys: list[Any] = [training.encoded.rows[name] for name in names]
    keys += [training.encoded.offset] * bool(training.design.offsets)
    found: Any = count_all(keys or [np.zeros_like(volume)], [volume, total])
    offset = found.keys[-1] if training.design.offsets else None
    cells = Encoded(len(found), dict(zip(names, found.keys, strict=False)), [], offset)
    return cells, found.sums[0], found.sums[1]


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
