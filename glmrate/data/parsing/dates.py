"""Dates as people write them: 2024-01-31, 31.01.2024, 1/31/24 or 31JAN2024."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmrate.errors import count, warn

_TIME = (
    r"(?:(?:[T:]|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d{1,9}))?)? ?(?P<half>[AaPp][Mm])?(?:Z| ?UTC| ?[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<month>[A-Za-z]{3,9})\.?"
_FIXED_ORDER = [
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
    r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
    rf"(?P<day>\d\d?)\.?[-/ ]?{_NAME}[-/ ]?{_YEAR}",
    rf"{_NAME} (?P<day>\d\d?),? {_YEAR}",
]
_EITHER_ORDER = [
    rf"(?P<day>\d\d?)/(?P<month>\d\d?)/{_YEAR}",
    r"(?P<day>\d\d?)-(?P<month>\d\d?)-(?P<year>\d{4})",
]
_LIKE_A_DATE = (
    r"^(?:\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?\.?[-/ ]?[A-Za-z]{3,9}\.?[-/ ]?\d\d|[A-Za-z]{3,9}\.? \d)"
)
_MONTH_NAMES = (
    "jan january, feb february, mar march, apr april, may, jun june, jul july, aug august, "
    "sep sept september, oct october, nov november, dec december"
)
_MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES.split(","), 1)
    for name in [*names.split(), str(number), f"{number:02}"]
}
_LAST_SHORT_YEAR = 29  # Excel's rule: 29 is 2029 and 30 is 1930
_BIRTH = re.compile(r"birth|(?<![a-z])(?:dob|born|geb)(?![a-z])|naiss|gebur|gebo|nacim|nasc", re.I)
_EXPIRY = re.compile(r"expir|maturit|renew|(?<![a-z])(?:end|to|until)(?![a-z])", re.I)


def read_dates(cells: pa.Array) -> tuple[np.ndarray, np.ndarray] | None:
    """Each cell with the day first, and with the month first. NaT where that is no date."""
    likely = pc.match_substring_regex(cells, _LIKE_A_DATE).to_numpy(zero_copy_only=False)
    if not likely.any():
        return None
    day_first, month_first = np.full((2, len(cells)), np.datetime64("NaT", "us"))
    left = np.flatnonzero(likely)
    for pattern in _FIXED_ORDER + _EITHER_ORDER:
        if not len(left):
            break
        found = pc.extract_regex(cells.take(left), f"^{pattern}{_TIME}$")
        fits = found.is_valid().to_numpy(zero_copy_only=False)
        if fits.any():
            parts, rows, left = found.filter(fits), left[fits], left[~fits]
            day_first[rows] = month_first[rows] = _moments(parts, "day", "month")
            if pattern in _EITHER_ORDER:
                month_first[rows] = _moments(parts, "month", "day")
    return day_first, month_first


def is_date(cells: Sequence[str]) -> np.ndarray:
    """Which of a few cells are dates, in either order."""
    if not any(re.match(_LIKE_A_DATE, cell) for cell in cells):
        return np.zeros(len(cells), dtype=bool)
    readings = read_dates(pa.array(list(cells), pa.string()))
    return np.zeros(len(cells), bool) if readings is None else ~np.isnat(np.fmin(*readings))


def in_their_century(dates: pd.Series, cells: pa.ChunkedArray, name: str) -> pd.Series:
    """A year of two digits may be a century out. Births are never in the future."""
    today, is_birth = pd.Timestamp.now(), bool(_BIRTH.search(name))
    if not (dates.max() > today or dates.min() < pd.Timestamp(1940, 1, 1)):
        return dates
    future, early = (dates > today).to_numpy(), (dates < pd.Timestamp(1970, 1, 1)).to_numpy()
    if not (future.any() if is_birth else early.any()):
        return dates
    short = ~pc.match_substring_regex(cells, r"\d{4}").to_numpy()

    def some(rows: np.ndarray) -> str:
        first = int(np.argmax(rows))
        return f"{cells[first].as_py().strip()!r} was read as {dates.iloc[first]:%Y-%m-%d}"

    if is_birth:
        dates = dates.mask(future & short, dates - pd.DateOffset(years=100))
        if (rows := future & short).any():
            warn(
                f"Column {name!r} has years of two digits that would put "
                f"{count(rows.sum(), 'birth')} in the future, so {some(rows)}. Earlier years, such "
                "as 20, stay in the 2000s. Write years with four digits to be sure."
            )
        if (rows := future & ~short).any():
            warn(f"Column {name!r} has {count(rows.sum(), 'birth')} in the future: {some(rows)}.")
    elif (future & short).any() and (early & short).any():
        warn(
            f"Column {name!r} has years of two digits, and some may be a century out: "
            f"{some(future & short)}, in the future, and {some(early & short)}. Write years with "
            "four digits."
        )
    elif (rows := short & (dates < pd.Timestamp(1940, 1, 1)).to_numpy()).any() and _EXPIRY.search(
        name
    ):
        warn(f"Column {name!r} has years of two digits: {some(rows)}. Write them with four.")
    return dates


def _moments(parts: pa.StructArray, day_field: str, month_field: str) -> np.ndarray:
    def number(field: str) -> np.ndarray:
        return pc.utf8_lpad(parts.field(field), 1, "0").cast(pa.int64()).to_numpy()

    names = pc.utf8_lower(parts.field(month_field)).cast(pa.string())
    places = pc.fill_null(pc.index_in(names, pa.array(list(_MONTHS))), -1).to_numpy()
    month = np.array([*_MONTHS.values(), 0])[places]
    year, day, hour, minute, second = map(number, ["year", day_field, "hour", "minute", "second"])
    short = pc.binary_length(parts.field("year")).to_numpy() == 2
    year = year + short * np.where(year <= _LAST_SHORT_YEAR, 2000, 1900)
    half = pc.utf8_lower(parts.field("half")).to_numpy(zero_copy_only=False)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    nanoseconds = pc.utf8_rpad(parts.field("fraction"), 9, "0").cast(pa.int64()).to_numpy()

    first = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    date = first.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (year > 0) & (month > 0) & (date.astype("datetime64[M]") == first)
    exists &= (hour < 24) & (minute < 60) & (second < 60)
    time = ((hour * 60 + minute) * 60 + second) * 1_000_000 + nanoseconds // 1000
    return np.where(exists, date + time.astype("timedelta64[us]"), np.datetime64("NaT", "us"))
