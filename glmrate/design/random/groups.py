"""Groups: labels that may run to millions, such as policies, and that are priced by borrowing.

They match by value under the same rules as a factor's levels, but are held in arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmrate._distributed import each
from glmrate.data.columns import Column, Labels, Level, to_labels
from glmrate.data.expressions import Expression
from glmrate.data.levels import MISSING, match, sort_key
from glmrate.data.spellings import twins, twins_warning, variants_hint
from glmrate.data.table import Table
from glmrate.data.value_counts import condensed
from glmrate.data.values import meaning
from glmrate.design.factors import MISSING_ADVICE
from glmrate.errors import warn

_DENSE = 4  # whole numbers that span at most this many times the rows need no hashing


@dataclass
class Groups:
    """The values of a column that fit saw. Missing values, if allowed, are one more group."""

    name: str
    values: np.ndarray  # numbers, or objects if any is not a number
    has_missing: bool = False

    def __len__(self) -> int:
        return len(self.values) + self.has_missing

    @property
    def levels(self) -> np.ndarray:
        """The label of each code."""
        return np.append(self.values.astype(object), [MISSING]) if self.has_missing else self.values

    def encode(self, table: Table, *, allow_missing: bool) -> np.ndarray:
        """Each row's group, or -1 for a new one."""
        codes, values = _distinct(_read(table, self.name, allow_missing), self.name)
        missing = len(self.values) if self.has_missing else -1
        places = self.find(values)
        if values.dtype == self.values.dtype == object and (places < 0).any():
            occurs = np.bincount(codes + 1, minlength=len(values) + 1)[1:] > 0
            if hint := variants_hint(values[(places < 0) & occurs], self.values):
                warn(f"Column {self.name!r} has groups that are priced as new.{hint}")
        return np.append(places, missing).take(codes)

    def find(self, values: np.ndarray) -> np.ndarray:
        """The code of each value, or -1."""
        if values.dtype == self.values.dtype != object:
            return self._index.get_indexer(values)
        wanted, exact = values.tolist(), self._places
        places = np.array([exact.get(value, -1) for value in wanted], dtype=np.intp)
        others = [i for i in np.flatnonzero(places < 0).tolist() if meaning(wanted[i]) is not None]
        if others and object in (values.dtype, self.values.dtype):
            places[others] = match([wanted[i] for i in others], self.values.tolist())
        return places

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.values)

    @cached_property
    def _places(self) -> dict[Level, int]:
        return dict(zip(self.values.tolist(), range(len(self.values)), strict=True))


def learn_groups(table: Table, name: str, *, allow_missing: bool) -> tuple[Groups, np.ndarray]:
    """The groups that occur in a column, in order, and each row's code."""
    column = _read(table, name, allow_missing)
    codes, values = _distinct(column, name)
    occurs = np.zeros(len(values) + 1, dtype=bool)
    occurs[codes] = True
    seen = np.flatnonzero(occurs[:-1])
    if not (isinstance(column, Labels) and column.in_order):
        seen = seen[_order(values[seen])]
    groups = Groups(name, values[seen], bool(occurs[-1]))
    if values.dtype == object and (sets := twins(groups.values)):
        warn(twins_warning(name, [groups.values[found] for found in sets]))
    if not groups.has_missing and np.array_equal(seen, np.arange(len(seen))):
        return groups, codes.astype(np.intp, copy=False)
    lookup = np.full(len(values) + 1, len(seen))
    lookup[seen] = np.arange(len(seen))
    return groups, lookup.take(codes)


def condensed_groups(
    table: Table, names: Sequence[str], weight: Any = None, *, allow_missing: bool
) -> tuple[Table, np.ndarray]:
    """The combinations of groups in a Dask table. Bad values are found in their partitions."""
    for name in names:
        table.require(name, ", which holds the groups")
    return condensed({name: each(_read, table, name, allow_missing) for name in names}, weight)


def as_values(levels: list[Level]) -> np.ndarray:
    """Labels as an array that gives each one back with its own type."""
    kinds = set(map(type, levels))
    if kinds == {float}:
        return np.array(levels)
    if kinds == {int}:
        try:
            return np.array(levels, dtype=np.int64)
        except OverflowError:
            pass
    return np.fromiter(levels, dtype=object, count=len(levels))


def _read(table: Table, name: str, allow_missing: bool) -> Column:
    table.require(name, ", which holds the groups")
    source = Expression.of_column(name)
    return source.evaluate(
        table, allow_missing=allow_missing, advice=MISSING_ADVICE, as_levels=True
    )


def _distinct(column: Column, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A code for each row, -1 where it is missing, into values of which some may not occur."""
    if not isinstance(column, Labels) and len(column):
        if column.dtype == np.float64:
            return pd.factorize(column)
        if np.can_cast(column.dtype, np.int64):
            numbers = column.astype(np.int64, copy=False)
            low, high = int(numbers.min()), int(numbers.max())
            if high - low < _DENSE * len(numbers):
                return numbers - low, low + np.arange(high - low + 1)
            return pd.factorize(numbers)
    labels = to_labels(column, name)
    return labels.codes, as_values(labels.values)


def _order(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return np.argsort(values)
    if set(map(type, values)) == {str}:
        return pc.sort_indices(pa.array(values, pa.large_string())).to_numpy().astype(np.intp)
    return np.array(sorted(range(len(values)), key=lambda i: sort_key(values[i])), dtype=np.intp)
