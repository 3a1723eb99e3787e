"""What one value means, whatever type a file, a library or a database gave it.

Levels, bands, comparisons, the calculator and the SQL all take their rules from here, and
`docs/values.md` states them for users.
"""

import datetime
import decimal
import math
import re
import uuid
from collections.abc import Hashable, Iterable
from functools import cache, lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmrate.errors import DataError

Level = bool | int | float | str

# Patterns that Python, DuckDB and PostgreSQL all read alike.
NUMBER_PATTERN = "[+-]?[0-9]{1,30}([.][0-9]{0,30})?"
GROUPED_PATTERN = "[+-]?[1-9][0-9]{0,2}[.][0-9]{3}"  # thousands, in much of the world
ZONE_PATTERN = "(Z|[+-](0[0-9]|1[0-4])(:[0-5][0-9])?)"
DATE_PATTERN = (
    "([0-9]{4}-((0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)"
    "|([0-9]{2}(0[48]|[2468][048]|[13579][26])|([02468][048]|[13579][26])00)-02-29)"
    f"([T ]([01][0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9]([.][0-9]{{1,9}})?{ZONE_PATTERN}?)?)?"
)
WORDS: dict[str, bool | float] = {
    "true": True,
    "false": False,
    **dict.fromkeys(["inf", "infinity"], math.inf),
    **dict.fromkeys(["-inf", "-infinity"], -math.inf),
}
DAY = 86_400

_NUMBER, _DATE = re.compile(NUMBER_PATTERN), re.compile(DATE_PATTERN)
_DURATION = re.compile(r"(-?[0-9]{1,5} days?,? \+?)?[0-9]{1,2}:[0-5][0-9]:[0-5][0-9](\.[0-9]+)?")
_EPOCH = datetime.datetime(1970, 1, 1)
_ABOVE_ZERO = 1e-300  # databases refuse the smaller floats
_BLOCK = 1 << 13  # rows whose temporaries stay in cache


class CellTypeError(DataError, TypeError):
    """A cell that is neither text nor a number. scikit-learn expects a TypeError for one."""

    @classmethod
    def of(cls, name: str) -> "CellTypeError":
        return cls(
            f"Column {name!r} holds objects that cannot be rated: "
            "each argument must be a string or a real number."
        )


class Instant(float):
    """A date and time, in seconds since 1970 began. It orders as a number and prints as a date."""

    __slots__ = ()

    @property
    def datetime(self) -> datetime.datetime:
        return _EPOCH + datetime.timedelta(seconds=self)

    def __str__(self) -> str:
        return self.datetime.isoformat().removesuffix("T00:00:00")

    def __repr__(self) -> str:
        return repr(str(self))

    def __format__(self, _: str) -> str:
        return str(self)


def plain_value(value: Any, name: str) -> Level:
    """The same value as a built-in type that JSON can hold."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))
    if isinstance(value, Real | decimal.Decimal):
        number = float(value)
        is_long_code = 2**53 <= abs(number) < 1e38 and isinstance(value, decimal.Decimal)
        return int(value) if is_long_code else number  # type: ignore[arg-type]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(
        value, str | pd.Interval | pd.Period | datetime.timedelta | datetime.time | uuid.UUID
    ):
        return str(value)
    raise CellTypeError.of(name)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    if isinstance(value, Instant):
        return str(value)
    return str(int(value)) if abs(value) < 1e15 and value == int(value) else repr(float(value))


def spelt(level: Level) -> Level | None:
    """The number or truth value that a level spells, if any."""
    if not isinstance(level, str):
        return level
    if not _NUMBER.fullmatch(level):
        return WORDS.get(level.lower())
    whole, _, fraction = level.partition(".")
    return float(level) if fraction.strip("0") else int(whole)


def instant(value: Any) -> Instant | None:
    """When a date, a period or ISO text begins, to the microsecond. A time zone gives UTC."""
    if isinstance(value, str):
        if not _DATE.fullmatch(value) or value.startswith("0000"):
            return None
        value = datetime.datetime.fromisoformat(value)
    elif isinstance(value, pd.Period):
        value = value.start_time
    elif isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if not isinstance(value, datetime.date) or value is pd.NaT:
        return None
    seconds, micro = (value.toordinal() - _EPOCH.toordinal()) * DAY, 0
    if isinstance(value, datetime.datetime):
        seconds += 3600 * value.hour + 60 * value.minute + value.second - zone_offset(value)
        micro = value.microsecond
    return Instant((seconds * 10**6 + micro) / 1e6)


def zone_offset(value: datetime.datetime | str) -> int:
    """The seconds by which a timestamp's own clock is ahead of UTC."""
    if isinstance(value, str):
        value = datetime.datetime.fromisoformat(value) if _DATE.fullmatch(value) else _EPOCH
    return int((value.utcoffset() or datetime.timedelta()).total_seconds())


def meaning(level: Level) -> Hashable | None:
    """What all the spellings of a value share: a number, or a tagged date or duration."""
    if not isinstance(level, str):
        return _narrowed(level) if isinstance(level, float) else level
    if (number := spelt(level)) is not None:
        return number
    if (when := instant(level)) is not None:
        return "date", when
    if _DURATION.fullmatch(level):  # pandas and Python print these differently
        days, _, clock = level.rpartition(" ")
        whole = pd.Timedelta(days=int(days.split()[0]) if days else 0)
        return "duration", whole + pd.Timedelta(clock.lstrip("+"))
    return None


@lru_cache(maxsize=4096, typed=True)
def twin(number: float) -> float | None:
    """The other double that stands for the same float32, if there is one.

    SQLite, `to_dict` and a row of mixed columns all turn a float32 0.7 into 0.699999988079071.
    """
    if isinstance(number, Instant) or not 1e-30 < abs(number) < 2**24 or number == int(number):
        return None
    if (short := _narrowed(number)) != number:
        return short
    long = float(np.float32(number))
    return long if long != number and _narrowed(long) == number else None


def just_above(end: float) -> float:
    """The edge that leaves `end` in the band below, for a band that includes its upper end."""
    return float(np.nextafter(end, np.inf)) if end else _ABOVE_ZERO


def end_below(edge: float) -> float | None:
    """The number that `edge` is just above, if that is short enough to have been typed."""
    if isinstance(edge, Instant) or not np.isfinite(edge):
        return None
    end = 0.0 if edge == _ABOVE_ZERO else float(f"{edge:.12g}")
    return end if just_above(end) == edge else None


def twins_below(edges: Iterable[float]) -> dict[float, float]:
    """Numbers a hair below an edge that stand for it, each with its edge.

    A band that includes its upper end likewise keeps the number a hair above that end.
    """
    twins = {}
    for edge in edges:
        if (end := end_below(edge)) is not None:
            if (other := twin(end)) is not None and other > end:
                twins[other] = end
        elif (other := twin(edge)) is not None and other < edge:
            twins[other] = edge
    return twins


def _narrowed(number: float) -> float:
    """0.7 for 0.699999988079071. A number short enough to have been typed is itself."""
    if not abs(number) < 2**24 or float(single := np.float32(number)) != number:
        return number
    return number if float(f"{number:.11g}") == number else float(str(single))


def as_written(x: np.ndarray) -> np.ndarray:
    """Numbers as float64. A narrower float is the shortest decimal that it stands for."""
    if x.dtype.char == "e":
        distinct, places = np.unique(x, return_inverse=True)
        return distinct.astype(str).astype(np.float64)[places]
    if x.dtype != np.float32:
        return x.astype(np.float64, copy=False)
    wide = np.empty(len(x))
    with np.errstate(all="ignore"):
        for start in range(0, len(x), _BLOCK):
            _widen(x[start : start + _BLOCK], wide[start : start + _BLOCK])
    return wide


def _widen(x: np.ndarray, out: np.ndarray) -> None:
    """The nearest multiple of a coarse power of ten if that reads back, else of the next one."""
    if x[0] % 1 == 0 and (np.rint(x) == x).all() and np.abs(x).max() <= 2**24:
        out[:] = x
        return
    scale = _scales().take(x.view(np.uint32) >> 23, mode="clip")
    scaled = np.multiply(x, scale)
    whole = np.rint(scaled)
    if not (is_finer := np.divide(whole, scale, out=out).astype(np.float32) != x).any():
        return
    step = is_finer * 9.0
    step += 1
    np.rint(np.multiply(scaled, step, out=scaled), out=whole)
    np.divide(whole, np.multiply(scale, step, out=scale), out=out)
    if (is_odd := out.astype(np.float32) != x).any() and (is_odd := is_odd & ~np.isnan(x)).any():
        out[is_odd] = from_digits(pa.array(x[is_odd]))


@cache
def _scales() -> np.ndarray:
    """By sign and exponent, one over the least power of ten above the gap between float32s."""
    digits = -np.floor((np.arange(256) - 150) * math.log10(2)) - 1
    scales = np.array([float(10 ** int(d)) if 0 <= d <= 21 else np.nan for d in digits])
    scales[0] = 1.0  # for zero
    return np.tile(scales, 2)


def from_digits(array: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Decimals or floats by way of their text, since Arrow's own cast is not correctly rounded."""
    return pc.cast(pc.cast(array, pa.string()), pa.float64()).to_numpy(zero_copy_only=False)
