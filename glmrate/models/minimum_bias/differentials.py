"""The current plan's differentials, which turn loss ratios into rates at base level."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate.data.table import Table
from glmrate.design.design import Design, Encoded
from glmrate.design.lookups import by_factor, level_numbers
from glmrate.errors import DataError, first_few
from glmrate.models.credibility.parts import positive_column


@dataclass(frozen=True)
class Differentials:
    """Either a column, or a table by factor: relativities, or amounts to add to 1."""

    column: str | None
    tables: dict[str, np.ndarray]  # by level, then their mean for a level that fit did not see
    adding: list[str]

    @classmethod
    def read(cls, given: Any, design: Design, adds: list[bool]) -> "Differentials | None":
        if given is None or isinstance(given, str):
            return None if given is None else cls(given, {}, [])
        pairs = list(zip(design.terms, adds, strict=True))
        factors = {factor.name: factor for term, _ in pairs for factor in term.factors}
        adding = [factor.name for term, is_added in pairs if is_added for factor in term.factors]
        tables = {}
        for name, by_level in by_factor(list(factors.values()), given, "differentials").items():
            values = level_numbers(factors[name], by_level, "differentials")
            tables[name] = np.append(values, np.average(values, weights=factors[name].exposure))
        return cls(None, tables, adding)

    def of_rows(self, table: Table, encoded: Encoded) -> np.ndarray:
        if (column := positive_column(table, self.column, "differentials")) is not None:
            return column
        totals = self.of_levels(encoded.rows, table.n_rows)
        if (bad := totals <= 0).any():
            raise DataError(
                f"The current differential must be above zero, but is "
                f"{first_few(totals[bad])} in {table.where(bad)}. Correct differentials."
            )
        return totals

    def of_levels(self, codes: dict[str, np.ndarray], n_rows: int) -> np.ndarray:
        product, added = np.ones(n_rows), np.zeros(n_rows)
        for name, values in self.tables.items():
            if name in self.adding:
                added += values.take(codes[name], mode="clip")
            else:
                product *= values.take(codes[name], mode="clip")
        return product + added
