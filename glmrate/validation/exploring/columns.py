"""The columns of a book, each coded once into levels or bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from glmrate._checks import whole_number
from glmrate.data.columns import Labels, to_labels
from glmrate.data.table import Table
from glmrate.errors import DataError, first_few
from glmrate.validation.grouping import Bins, cut_at, group_rows, in_periods, readable

_MANY = 50  # fewer values than this are no identifier, whatever the size of the table


@dataclass(frozen=True)
class Grouped:
    """A column's distinct values, and the level that each belongs to.

    Rows are summed by value, and only those few sums by level, so no row is coded twice.
    """

    name: str
    values: np.ndarray  # each row's place among the distinct values
    exposure: np.ndarray  # by value
    levels: Labels  # a code for each value
    is_numeric: bool
    is_ordered: bool

    @classmethod
    def of(
        cls, table: Table, name: str, exposure: np.ndarray, bins: Bins, *, keeps_few: bool = True
    ) -> "Grouped":
        column = in_periods(cut_at(table.column(name), bins, name))
        labels = to_labels(column, name)
        size = len(labels.values)
        values = labels.codes.astype(np.intp)
        if values.min() < 0:
            values[values < 0] = size
        volume = np.bincount(values, exposure, size + 1)
        seen = np.flatnonzero(volume)
        distinct: Any
        if isinstance(column, Labels):
            distinct = Labels(
                np.where(seen < size, seen, -1), labels.values, labels.in_order, None, labels.ranked
            )
        elif seen[-1] < size:
            distinct = np.array(labels.values)[seen]
        else:
            distinct = np.array([*labels.values, np.nan])[seen]
        if keeps_few and isinstance(bins, Real) and len(seen) <= 2 * whole_number("bins", bins):
            bins = None  # bands of one or two values would hide more than they steady
        found = readable(group_rows(distinct, volume[seen], bins))
        codes = np.zeros(size + 1, np.intp)
        codes[seen] = found.codes
        is_numeric = not isinstance(column, Labels)
        levels = Labels(codes, found.values)
        return cls(name, values, volume, levels, is_numeric, is_numeric or labels.ranked)

    def __len__(self) -> int:
        return len(self.levels.values)

    @cached_property
    def codes(self) -> np.ndarray:
        """Each row's level."""
        return self.levels.codes.astype(np.min_scalar_type(-len(self)))[self.values]

    @property
    def is_identifier(self) -> bool:
        """Text with a value for every few rows."""
        return not self.is_numeric and len(self) > max(_MANY, len(self.values) / 4)

    def by_level(self, by_value: np.ndarray) -> np.ndarray:
        return np.bincount(self.levels.codes, by_value, len(self))

    def total(self, amounts: np.ndarray) -> np.ndarray:
        return self.by_level(np.bincount(self.values, amounts, len(self.exposure)))


def chosen_columns(table: Table, columns: Any, roles: Sequence[str | None]) -> list[str]:
    """Those that were asked for, or else all that have no role."""
    if columns is None:
        taken = {table.find(name) for name in roles if name}
        return [name for name in table.names if name not in taken]
    names = [columns] if isinstance(columns, str) else [str(name) for name in columns]
    for name in names:
        table.require(name, ", which columns= names")
    if not names or len(set(names)) < len(names):
        raise DataError(f"columns= must name one column or more, each once: [{first_few(names)}].")
    return names
