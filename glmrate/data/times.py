"""The time of each row of a panel."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmrate.data.columns import Labels, Level, to_numbers
from glmrate.data.expressions import Expression
from glmrate.data.levels import sort_key
from glmrate.data.table import Table


@dataclass(frozen=True)
class Times:
    """Each row's code into the distinct times, which are in order."""

    codes: np.ndarray
    labels: list[Level]
    places: np.ndarray | None  # on a line, or None for text and dates, which have no distances


def read_times(table: Table, name: str) -> Times:
    table.require(name, ", which time= names")
    column = Expression.of_column(name).evaluate(table, allow_missing=False)
    if isinstance(column, Labels) and any(isinstance(value, str) for value in column.values):
        seen = np.flatnonzero(np.bincount(column.codes)).tolist()
        if not column.in_order:
            seen.sort(key=lambda code: sort_key(column.values[code]))
        lookup = np.zeros(len(column.values), np.intp)
        lookup[seen] = np.arange(len(seen))
        places = np.array(seen, float) if column.in_order else None
        return Times(lookup[column.codes], [column.values[code] for code in seen], places)
    numbers = to_numbers(column, name) if isinstance(column, Labels) else column
    codes, distinct = pd.factorize(numbers, sort=True)
    return Times(codes, distinct.tolist(), distinct.astype(np.float64))


def common_step(gaps: np.ndarray) -> float:
    """The longest step that divides every gap: 12 for ages 12, 24 and 48. Failing one, 1."""
    gaps = pd.unique(gaps)
    if not len(gaps):
        return 1.0
    if (gaps == np.round(gaps)).all() and gaps.max() < 2**62:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    multiples = gaps / gaps.min()
    return float(gaps.min()) if np.allclose(multiples, np.round(multiples), 0, 1e-2) else 1.0
