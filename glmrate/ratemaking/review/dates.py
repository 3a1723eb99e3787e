"""Dates and periods as days, and as years of twelve equal months."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import rows_at
from glmrate.data.arguments import check_paired, like, numbers
from glmrate.errors import DataError, first_few

DAY = np.timedelta64(1, "D")
INSTANT = "datetime64[s]"
MONTH = "datetime64[M]"


def dates(values: Any, name: str) -> np.ndarray:
    """One or more dates, on the clock of their own time zone."""
    given = pd.Series(values if np.ndim(values) else [values])
    if isinstance(given.dtype, pd.CategoricalDtype):
        given = given.astype(object)
    if (missing := given.isna().to_numpy()).any():
        raise DataError(f"{name} is missing in {rows_at(missing)}. Fill in those dates.")
    parsed = given if isinstance(given.dtype, pd.DatetimeTZDtype) else _parse(given, name)
    return parsed.dt.tz_localize(None).to_numpy().astype(INSTANT)


def one_date(value: Any, name: str) -> np.datetime64:
    if np.ndim(value):
        raise DataError(f"{name} must be one date, such as '2025-01-31'.")
    return dates(value, name)[0]


def in_years(instants: Any) -> np.ndarray:
    """Years with their fraction, so that the start of 1 July 2020 is 2020.5."""
    month = instants.astype(MONTH)
    first = month.astype(INSTANT)
    part = (instants - first) / ((month + 1).astype(INSTANT) - first)
    return 1970 + (month.astype(np.int64) + part) / 12


def twelfths_between(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Years in which each calendar month is a twelfth, and so is 15 January to 15 February.

    Months differ in length, so the last one is stretched on each side of `first`'s day.
    """
    opening, closing = first.astype(MONTH), last.astype(MONTH)
    day, length = first - opening, (closing + 1).astype(INSTANT) - closing
    gone = day / ((opening + 1).astype(INSTANT) - opening)
    day = np.minimum(day, length - DAY + day % DAY)  # the 31st becomes a short month's last day
    past = last - closing - day
    before = gone * (past / np.maximum(day, np.timedelta64(1, "s")))
    part = np.where(past < 0 * DAY, before, (1 - gone) * (past / (length - day)))
    return ((closing - opening).astype(np.int64) + part) / 12


def times(values: Any, name: str) -> np.ndarray:
    """Numbers as they are, dates in years, and periods at their middles."""
    kind = _kind(values)
    if kind == "period":
        return np.mean(spans(values, name), axis=0).reshape(np.shape(values))
    if kind == "number":
        # A code such as 202401 would pass for a time, with a leap at every new year.
        return numbers(values, f"{name} (in years, or else dates or periods)", below=10_000)
    return in_years(dates(values, name)).reshape(np.shape(values))


def are_numbers(values: Any) -> bool:
    return _kind(values) == "number"


def spans(periods: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Where calendar years, or pandas periods, start and end."""
    kind = _kind(periods)
    if kind == "period":
        index = pd.PeriodIndex(periods if np.ndim(periods) else [periods])
        start, end = index.start_time, (index + 1).start_time
        return in_years(dates(start, name)), in_years(dates(end, name))
    if kind == "number":
        years = np.atleast_1d(numbers(periods, name))
        if ((years % 1 == 0) & (years >= 1000) & (years <= 9999)).all():
            return years, years + 1
    raise DataError(
        f"{name} must be calendar years, such as 2024, or pandas periods, such as "
        f"pd.Period('2024Q1'), not {first_few(np.ravel(periods))}."
    )


def years_between(start: Any, end: Any) -> Any:
    """Years from one date to another, counting every month as a twelfth of a year.

    Dates on the same day of the month are a whole number of twelfths apart.

    Parameters
    ----------
    start, end : date or array-like
        Dates, or text such as ``"2024-07-01"``. A date stands for the start of its day.

    Returns
    -------
    float, ndarray or Series

    Examples
    --------
    >>> import glmrate as gr
    >>> round(gr.ratemaking.years_between("1986-01-01", "1991-02-01"), 4)
    5.0833
    """
    if np.ndim(start) and np.ndim(end):
        check_paired(end, "end", start, "start")
    first, last = dates(start, "start"), dates(end, "end")
    years = twelfths_between(np.minimum(first, last), np.maximum(first, last))
    years = np.where(last < first, -years, years)
    return like(years if np.ndim(start) or np.ndim(end) else years[0], start, end)


def _kind(values: Any) -> str:
    present = pd.Series(values if np.ndim(values) == 1 else np.ravel(values)).dropna()
    first = present.iloc[0] if len(present) else 0
    if isinstance(first, pd.Period):
        return "period"
    return "date" if isinstance(first, str | datetime.date | np.datetime64) else "number"


def _parse(given: pd.Series, name: str) -> pd.Series:
    if isinstance(given.dtype, np.dtype) and given.dtype.kind == "M":
        return given
    # Guessing at 01/02/2024, or at a spreadsheet's serial number, would misplace a year's premium.
    codes, distinct = pd.factorize(given.astype(object))
    parsed = [_read(value) for value in distinct]
    if (unread := np.array([value is None for value in parsed], dtype=bool)[codes]).any():
        raise DataError(
            f"{name} is not a date in {rows_at(unread)}: {first_few(given[unread].unique())}. "
            "Write dates as 2024-07-01, or convert them with pd.to_datetime(..., format=...)."
        )
    return pd.Series(np.array(parsed, dtype=INSTANT)[codes])


def _read(value: Any) -> datetime.date | np.datetime64 | None:
    if isinstance(value, str):
        try:
            value = datetime.datetime.fromisoformat(value.strip())
        except ValueError:
            return None
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None)
    return value if isinstance(value, datetime.date | np.datetime64) else None
