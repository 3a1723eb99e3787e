"""A loss triangle, long or wide, as origins by ages."""

import re
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import rows_at
from glmrate.data.arguments import column, frame, refuse
from glmrate.data.columns import from_pandas, to_numbers
from glmrate.errors import DataError, count, first_few

_AGE = re.compile(r"\D*?(\d+(?:\.\d+)?)\D*")


def as_triangle(data: Any, origin: str | None, age: str | None, value: str | None) -> pd.DataFrame:
    """Cumulative amounts with origins down and ages across, both in order."""
    table = frame(data, "triangle")
    if age is None and value is None:
        wide = table if origin is None else _indexed(table, origin)
    elif origin is None or age is None or value is None:
        raise DataError("A long table needs all of origin=, age= and value=.")
    else:
        wide = _widen(table, origin, age, value)
    if wide.empty:
        raise DataError("The triangle is empty.")
    ages = pd.Index(_ages(wide.columns), name="age")
    for labels, noun in ((wide.index, "origin"), (ages, "age")):
        if labels.has_duplicates:
            twice = first_few(labels[labels.duplicated()].unique())
            raise DataError(f"The triangle has an {noun} more than once: {twice}. Sum them first.")
    amounts = np.column_stack([_amounts(wide[name], str(value or name)) for name in wide.columns])
    if (empty := np.isnan(amounts).all(axis=1)).any():
        raise DataError(
            f"The triangle has no amounts for origin {first_few(wide.index[empty])}. Remove it."
        )
    triangle = pd.DataFrame(amounts, index=wide.index, columns=ages)
    return triangle.sort_index(axis=0).sort_index(axis=1)


def latest_ages(triangle: pd.DataFrame) -> pd.Series:
    return triangle.notna().iloc[:, ::-1].idxmax(axis=1)


def check_oldest_first(triangle: pd.DataFrame) -> None:
    """Years and dates sort by time. Names such as 'Q1 2024', and row numbers, may not."""
    origins = triangle.index
    doubtful = isinstance(origins[0], str) or origins.equals(pd.RangeIndex(len(origins)))
    if doubtful and not latest_ages(triangle).is_monotonic_decreasing:
        raise DataError(
            f"latest= needs origins that sort from oldest to newest, and {first_few(origins)} "
            "do not. Label them with years, dates or pandas periods."
        )


def _amounts(values: pd.Series, name: str) -> np.ndarray:
    amounts = to_numbers(from_pandas(values, name), name)
    rule = f"Column {name!r} must hold cumulative amounts, finite and at least 0"
    refuse(np.isinf(amounts) | (amounts < 0), amounts, rule)
    return amounts


def _key(table: pd.DataFrame, name: str, role: str) -> pd.Series:
    labels = column(table, name, role)
    if (missing := labels.isna().to_numpy()).any():
        raise DataError(f"Column {name!r} is missing in {rows_at(missing)}. Fill it in.")
    return labels


def _indexed(table: pd.DataFrame, origin: str) -> pd.DataFrame:
    return table.drop(columns=_key(table, origin, "origin").name).set_axis(table[origin])


def _widen(table: pd.DataFrame, origin: str, age: str, value: str) -> pd.DataFrame:
    cells = pd.MultiIndex.from_arrays([_key(table, origin, "origin"), _key(table, age, "age")])
    if (twice := cells.duplicated()).any():
        raise DataError(
            f"The same {origin!r} and {age!r} come again in {rows_at(twice)}: "
            f"{first_few(cells[twice].tolist())}. Select one triangle, or sum the rows first."
        )
    return pd.Series(_amounts(column(table, value, "value"), value), index=cells).unstack()


def _ages(labels: pd.Index) -> list[float]:
    """The number in each label, so that 'age_108' sorts after 'age_24'."""
    found = [_AGE.fullmatch(str(label)) for label in labels]
    if strays := [label for label, match in zip(labels, found, strict=True) if not match]:
        raise DataError(
            f"The triangle has {count(len(strays), 'label')} with no age: {first_few(strays)}. "
            "Name the origin's column with origin=, and a long table's others with age= and value=."
        )
    ages = [float(match[1]) for match in found if match]
    return [int(age) if age.is_integer() else age for age in ages]
