"""Totals by distinct value, which is all that levels and cells need from the partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmrate._distributed import Distributed, combine
from glmrate.data.columns import Column, Labels, Level, to_labels
from glmrate.data.levels import sort_key
from glmrate.data.table import Table
from glmrate.data.values import instant
from glmrate.errors import first_few

_DENSE = 1 << 16  # keys that span no more than this need no hashing


@dataclass(frozen=True)
class ValueCounts:
    """A row for each combination of the keys that occurs."""

    keys: list[Column]
    sums: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.sums[0])


def tally(keys: Sequence[Column], amounts: Sequence[np.ndarray | None]) -> ValueCounts:
    """Add up each of the amounts; None counts the rows. The first must be positive."""
    codes, distinct = _coded(keys[0])
    values = [distinct]
    for key in keys[1:]:
        more, distinct = _coded(key)
        size = _length(distinct)
        codes, pairs = _coded(codes.astype(np.int64) * size + more)
        first, second = np.divmod(np.asarray(pairs), size)
        values = [*(column.take(first) for column in values), distinct.take(second)]
    sums = [np.bincount(codes, amount).astype(np.float64) for amount in amounts]
    seen = np.flatnonzero(sums[0])
    return ValueCounts([column.take(seen) for column in values], [column[seen] for column in sums])


def merge_counts(parts: Sequence[ValueCounts]) -> ValueCounts:
    keys = [stack(same) for same in zip(*(part.keys for part in parts), strict=True)]
    sums = [np.concatenate(same) for same in zip(*(part.sums for part in parts), strict=True)]
    return tally(keys, sums)


def count_all(keys: list[Any], amounts: list[Any]) -> ValueCounts:
    """The tally of every partition's rows."""
    return combine(tally, merge_counts, keys, amounts)


def pooled(keys: list[Any], weight: Any = None) -> tuple[list[Any], Any]:
    """Columns in memory and their weight: rows as they are, or the distinct rows of partitions."""
    if not isinstance(keys[0], Distributed):
        return keys, weight
    found = count_all(keys, [weight])
    return found.keys, found.sums[0]


def condensed(columns: dict[str, Any], weight: Any = None) -> tuple[Table, np.ndarray]:
    """The distinct rows of some distributed columns, with their weight."""
    found = count_all(list(columns.values()), [weight])
    return Table(list(columns), len(found), found.keys.__getitem__), found.sums[0]


def stack(columns: Sequence[Column]) -> Column:
    """One column from several, whose labels and types may differ."""
    labelled = [column for column in columns if isinstance(column, Labels)]
    if not labelled:
        return np.concatenate(columns)  # type: ignore[arg-type]
    parts = [to_labels(column, "") for column in columns]
    values, is_agreed = _all_values([part.values for part in parts])
    place_of = {value: place for place, value in enumerate(values)}
    codes = [np.array([*map(place_of.get, part.values), -1])[part.codes] for part in parts]
    doubt = next(filter(None, (part.doubt for part in labelled)), None)
    if any(p.values and p is not c for p, c in zip(parts, columns, strict=True)):
        words = first_few(labelled[0].values)
        doubt = f"has numbers in some partitions and labels in others: {words}. Give it one type"
    starts = {
        value: start
        for part in labelled
        if part.instants is not None
        for value, start in zip(part.values, part.instants, strict=True)
    }
    return replace(
        labelled[0],
        instants=np.array([starts.get(v, instant(v)) for v in values], float) if starts else None,
        codes=np.concatenate(codes),
        values=values,
        in_order=all(part.in_order for part in labelled),
        doubt=doubt,
        ranked=is_agreed and all(part.ranked for part in labelled),
    )


def _all_values(lists: list[list[Level]]) -> tuple[list[Level], bool]:
    """Every value, and whether one of the lists gives the order of them all."""
    longest = max(lists, key=len)
    if all(values == longest or _is_within(values, longest) for values in lists):
        return longest, True
    every = list(dict.fromkeys(value for values in lists for value in values))
    if all(values == sorted(values, key=sort_key) for values in lists):
        every.sort(key=sort_key)
    return every, False


def _is_within(values: list[Level], longer: list[Level]) -> bool:
    rest = iter(longer)
    return all(value in rest for value in values)


def _length(column: Column) -> int:
    return len(column.codes if isinstance(column, Labels) else column)


def _coded(column: Column) -> tuple[np.ndarray, Column]:
    """A code from 0 for each row, into values of which some may not occur."""
    if isinstance(column, Labels):
        distinct = replace(column, codes=np.arange(-1, len(column.values)))
        return np.add(column.codes, 1, dtype=np.intp), distinct
    if column.dtype.kind == "i" and len(column):
        low, high = int(column.min()), int(column.max())
        if high - low < _DENSE:
            return np.subtract(column, low, dtype=np.intp), low + np.arange(high - low + 1)
    return pd.factorize(column, use_na_sentinel=False)
