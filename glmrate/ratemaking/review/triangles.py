"""A wide or long table as a triangle: origins down, ages across, and no cell absent unnoticed."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import rows_at
from glmrate.data.arguments import column, frame, refuse
from glmrate.data.columns import from_pandas, to_numbers
from glmrate.errors import DataError, count, first_few, warn
from glmrate.ratemaking.review.dates import dates, in_years

_AGE = re.compile(r"\D*?(\d+(?:\.\d+)?)\D*")
_YEAR = re.compile(r"\D*((?:19|2[01])\d\d)(?:\.0)?\D*")
_PERIOD = re.compile(r"\d{4}(?:-?Q[1-4]|-(?:0[1-9]|1[0-2]))")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_STEPS_AN_ORIGIN = [1, 2, 3, 4, 6, 12, 1 / 2, 1 / 3, 1 / 4, 1 / 12]


def as_triangle(
    data: Any, origin: str | None, age: str | None, value: str | None, absent: str | None
) -> pd.DataFrame:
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
    _refuse_repeats(wide.index, "origin")
    _refuse_repeats(wide.columns, "age")
    if totals := [label for label in wide.index if re.search(r"(?i)\btotal", str(label))]:
        raise DataError(f"The triangle has {first_few(totals)} as an origin. Remove that row.")
    valuations = _times(wide.columns, end=True)
    ages = pd.Index(_ages(wide.columns) if valuations is None else wide.columns, name="age")
    _refuse_repeats(ages, "age")
    amounts = np.column_stack([_amounts(wide[name], str(value or name)) for name in wide.columns])
    if (empty := np.isnan(amounts).all(axis=1)).any():
        raise DataError(
            f"The triangle has no amounts for origin {first_few(wide.index[empty])}. Remove it."
        )
    triangle = pd.DataFrame(amounts, index=wide.index, columns=ages)
    if valuations is not None:
        triangle = _by_age(triangle, valuations)
    triangle = triangle.sort_index(axis=0).sort_index(axis=1)
    _refuse_valuation_periods(triangle)
    _query_falls(triangle)
    is_listing = value is not None and len(table) == np.count_nonzero(~np.isnan(amounts))
    return _completed(triangle, absent, is_listing)


def latest_ages(triangle: pd.DataFrame) -> pd.Series:
    return triangle.notna().iloc[:, ::-1].idxmax(axis=1)


def check_oldest_first(triangle: pd.DataFrame) -> None:
    if not _is_oldest_first(triangle):
        raise DataError(
            "latest= needs origins that sort from oldest to newest, and "
            f"{first_few(triangle.index)} do not. Label them with years, dates or pandas periods."
        )


def _is_oldest_first(triangle: pd.DataFrame) -> bool:
    """Years and dates sort by time. Names such as 'Q1 2024', and row numbers, may not."""
    origins = triangle.index
    doubtful = isinstance(origins[0], str) or origins.equals(pd.RangeIndex(len(origins)))
    return not doubtful or latest_ages(triangle).is_monotonic_decreasing


def _times(labels: pd.Index, *, end: bool = False) -> np.ndarray | None:
    """Where calendar years, periods or dates start or end, in years. None for other labels."""
    found = []
    for label in labels:
        if isinstance(label, str) and _PERIOD.fullmatch(label):
            label = pd.Period(label)
        if isinstance(label, pd.Period):
            label = (label + int(end)).start_time
        if isinstance(label, datetime.date | np.datetime64) or _DATE.match(str(label)):
            # To the nearest month, so that 31 December is the end of its year.
            found.append(np.round(12 * in_years(dates(label, "A label of the triangle"))[0]) / 12)
        elif year := _YEAR.fullmatch(str(label)):
            found.append(int(year[1]) + end)
        else:
            return None
    return np.array(found, dtype=float)


def _by_age(triangle: pd.DataFrame, valuations: np.ndarray) -> pd.DataFrame:
    """From a column for each valuation date to one for each age in months."""
    starts = _times(triangle.index)
    if starts is None:
        raise DataError(
            f"The triangle's ages are dates or calendar years ({first_few(triangle.columns)}), "
            f"but its origins are not ({first_few(triangle.index)}). Put the origins down the "
            "side, or name their column with origin=, and give ages such as 12, 24 and 36."
        )
    amounts = triangle.to_numpy()
    months = np.round(12 * (valuations - starts[:, None])).astype(int)
    # A sheet by valuation year may show 0 before an origin begins.
    rows, places = np.nonzero(~np.isnan(amounts) & ((months > 0) | (amounts != 0)))
    cells = pd.MultiIndex.from_arrays([rows, months[rows, places]], names=[None, "age"])
    if (early := months[rows, places] < 0).any():
        raise DataError(
            f"Origin {first_few(triangle.index[np.unique(rows[early])])} has an amount at a "
            "valuation date before it begins. Are the origins and the valuation dates swapped?"
        )
    if cells.has_duplicates:
        raise DataError("The triangle has two valuation dates in one month. Keep one of them.")
    wide = pd.Series(amounts[rows, places], index=cells).unstack()
    return wide.set_axis(triangle.index[wide.index])


def _refuse_valuation_periods(triangle: pd.DataFrame) -> None:
    """By valuation period, each origin starts later than the one before, and all end together."""
    seen = triangle.notna().to_numpy()
    if len(seen) > 2 and seen[:, -1].all() and (np.diff(seen.argmax(axis=1)) > 0).all():
        raise DataError(
            f"The triangle's ages ({first_few(triangle.columns)}) look like valuation periods: "
            "each origin starts later than the one before, and all end together. Give the time "
            "since each origin began, or label both with years, dates or pandas periods."
        )


def _query_falls(triangle: pd.DataFrame) -> None:
    fallen = ((triangle == 0) & (triangle.cummax(axis=1) > 0)).any(axis=1)
    ratios = (triangle.shift(-1, axis=1) / triangle.where(triangle > 0)).to_numpy()
    ratios = ratios[ratios > 0]
    if fallen.any():
        warn(
            f"Cumulative amounts fall back to 0 for origin {first_few(triangle.index[fallen])}, "
            "which drags the links down. Leave a cell that is not yet observed missing, not 0."
        )
    elif len(ratios) > 1 and np.mean(ratios < 0.8) >= 1 / 3:
        warn(
            f"{np.count_nonzero(ratios < 0.8)} of the {len(ratios)} link ratios are below 0.8, "
            "so the amounts look incremental. If they are, add them up along each origin first."
        )


def _completed(triangle: pd.DataFrame, absent: str | None, is_listing: bool) -> pd.DataFrame:
    """A sum of transactions has no row for a cell in which nothing happened."""
    if absent == "unknown" or not (holes := _holes(triangle)).any():
        return triangle
    # The first cell alone may as well be from before the records begin.
    fills = absent == "unchanged" or (is_listing and holes.ravel()[1:].any())
    if absent is None:
        cells = [f"{triangle.index[i]} at age {triangle.columns[j]}" for i, j in np.argwhere(holes)]
        taken = "unchanged from the age before, or 0 at the first" if fills else "unknown"
        warn(
            f"The triangle has no amount in {count(len(cells), 'cell')} that should have been "
            f"observed: {first_few(cells)}. Each was taken as {taken}. Give "
            'absent="unchanged" if nothing was paid or reported there, or absent="unknown" to '
            "leave those cells out of the links."
        )
    return triangle.mask(holes, triangle.ffill(axis=1).fillna(0)) if fills else triangle


def _holes(triangle: pd.DataFrame) -> np.ndarray:
    """The empty cells up to the latest diagonal, but for a history that starts at a later one."""
    seen = triangle.notna().to_numpy()
    ages, starts = triangle.columns.to_numpy(float), _times(triangle.index)
    if starts is None and _is_oldest_first(triangle):
        starts = np.arange(len(seen), dtype=float)
    if starts is None or min(len(np.unique(starts)), len(ages)) < 2:
        return ~seen & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    step = np.diff(ages).min()
    pace = step / np.diff(np.unique(starts)).min()

    def holes(age_a_year: float) -> np.ndarray:
        valued = (starts[:, None] * age_a_year + ages) / step
        early = valued < valued[seen].min() - 0.1
        return ~seen & (valued < valued[seen].max() + 0.1) & ~(early & (early.sum() > 1))

    # Ages may be in any unit. The right one is that under which the diagonals are fullest.
    return min(map(holes, [*(pace * n for n in _STEPS_AN_ORIGIN), 1, 4, 12]), key=np.sum)


def _refuse_repeats(labels: pd.Index, noun: str) -> None:
    if labels.has_duplicates:
        twice = first_few(labels[labels.duplicated()].unique())
        raise DataError(f"The triangle has an {noun} more than once: {twice}. Sum them first.")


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
