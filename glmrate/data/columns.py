"""One column of any library, as either numbers or coded labels."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmrate._checks import refuse_rows
from glmrate._distributed import combine
from glmrate.data.values import (
    GROUPED_PATTERN,
    CellTypeError,
    Level,
    as_written,
    from_digits,
    instant,
    is_number,
    plain_value,
    spelt,
    zone_offset,
)
from glmrate.errors import DataError, count, first_few, warn

_DATES = (
    "holds dates or durations. Turn them into numbers, such as years, cut dates with band(), "
    "read codes that only look like dates with read_table(text=...)"
)
_GROUPED = re.compile(GROUPED_PATTERN)


class Unread(str):
    """A file's cell that has no sure value, with the reason that a model gives for refusing it."""

    __slots__ = ("doubt",)
    doubt: str

    def __new__(cls, text: str, doubt: str = "") -> "Unread":
        cell = super().__new__(cls, text)
        cell.doubt = doubt
        return cell


@dataclass(frozen=True)
class Labels:
    """A code for each row into `values`; -1 marks a missing value."""

    codes: np.ndarray
    values: list[Level]
    in_order: bool = False  # the user chose the order of `values`
    doubt: str | None = None  # why the column's type does not settle that it is a factor
    ranked: bool = False  # the order of `values` is declared to run from low to high
    instants: np.ndarray | None = None  # when each of `values` begins, for dates and periods

    def take(self, rows: np.ndarray) -> "Labels":
        return replace(self, codes=self.codes[rows])


# Numbers keep their own dtype, and NaN marks a missing one.
Column = np.ndarray | Labels


def as_column(values: Any, name: str) -> Column:
    """From a list, an array or any library's series."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(values, name)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return from_pandas(pd.Series(values, copy=False), name)
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return from_series(series, name)
    # A list may mix text and numbers, which NumPy would turn into text.
    array = np.asanyarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else f"is a {type(values).__name__}"
        raise DataError(f"{name} must have one value for each row, but {found}.")
    if array.dtype.kind in "SU":
        array = array.astype(object)
    return from_pandas(pd.Series(array, copy=False), name)


def from_series(series: nw.Series[Any], name: str) -> Column:
    if series.dtype == nw.Object:  # Arrow would give the objects' addresses
        return _from_objects(np.fromiter(series.to_list(), object, len(series)), name)
    return from_arrow(series.to_arrow(), name)


def from_pandas(series: pd.Series, name: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = dtype.categories
        exact = categories.to_numpy() if categories.dtype == np.float32 else categories.tolist()
        values = _plain_values(exact, name)
        ranked, starts = bool(dtype.ordered), _instants(exact)
        return Labels(series.array.codes, values, in_order=True, ranked=ranked, instants=starts)
    if isinstance(dtype, np.dtype):
        return from_numpy(series.to_numpy(), name)
    if (
        isinstance(dtype, pd.ArrowDtype)
        or dtype.kind in "biuf"
        or isinstance(dtype, pd.StringDtype)
    ):
        if isinstance(dtype, pd.SparseDtype):
            return from_numpy(series.to_numpy(), name)
        return from_arrow(pa.array(series), name)
    if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        codes, distinct = pd.factorize(series)
        return _labels_of_objects(codes, distinct.tolist(), name)
    return _from_objects(series.to_numpy(dtype=object), name)


def from_numpy(values: np.ndarray, name: str) -> Column:
    kind = values.dtype.kind
    if kind == "c":
        raise DataError(f"Complex data not supported: column {name!r} holds complex numbers.")
    if kind in "iuf":
        return values
    if kind == "b":
        return Labels(values.view(np.int8), [False, True])
    if kind in "mM":
        codes, dates = pd.factorize(pd.Series(values))
        seconds = dates.to_numpy().astype(f"{kind}8[s]")
        if kind == "m" or (seconds != dates).any():
            return _labels_of_objects(codes, dates.tolist(), name)
        texts = [text.removesuffix("T00:00:00") for text in seconds.astype(str).tolist()]
        return Labels(codes, texts, doubt=_DATES, instants=seconds.astype(np.float64))
    return _from_objects(values.astype(object, copy=False), name)


def from_arrow(array: pa.Array | pa.ChunkedArray, name: str) -> Column:
    kind = array.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return array.to_numpy(zero_copy_only=False)
    if isinstance(kind, pa.BaseExtensionType):
        return _from_extension(array, name)
    if pa.types.is_decimal(kind):
        return _from_decimals(array, name)
    if pa.types.is_run_end_encoded(kind):
        return from_arrow(pc.run_end_decode(array), name)
    if pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None):
        return from_numpy(array.to_numpy(zero_copy_only=False), name)
    if pa.types.is_null(kind):
        return pc.cast(array, pa.float64()).to_numpy(zero_copy_only=False)
    if pa.types.is_nested(kind):
        raise DataError(f"Column {name!r} holds {kind} values, not one text or number a row.")
    declared = pa.types.is_dictionary(kind)
    coded = array if declared else pc.dictionary_encode(array)
    if isinstance(coded, pa.ChunkedArray):
        coded = coded.combine_chunks()
    indices = coded.indices
    if indices.null_count or not pa.types.is_signed_integer(indices.type):
        indices = pc.fill_null(pc.cast(indices, pa.int32()), -1)
    codes, values = indices.to_numpy(), coded.dictionary.to_pylist()
    if coded.dictionary.type in (pa.float16(), pa.float32()):
        values = as_written(coded.dictionary.to_numpy(zero_copy_only=False)).tolist()
    elif isinstance(coded.dictionary.type, pa.BaseExtensionType):
        own = to_labels(_from_extension(coded.dictionary, name), name)
        return replace(
            own,
            codes=np.append(own.codes, -1)[codes],
            in_order=kind.ordered,
            ranked=kind.ordered,
            doubt=None,
        )
    gaps = pc.is_null(coded.dictionary, nan_is_null=True).to_numpy(zero_copy_only=False)
    if gaps.any():
        codes = np.append(np.where(gaps, -1, np.cumsum(~gaps) - 1), -1)[codes]
        values = [value for value, gap in zip(values, gaps, strict=True) if not gap]
    if declared:
        return Labels(
            codes, _plain_values(values, name), in_order=kind.ordered, ranked=kind.ordered
        )
    return _labels_of_objects(codes, values, name)


def _from_extension(array: pa.Array | pa.ChunkedArray, name: str) -> Column:
    """As pandas' own type where it has one, such as a period; otherwise as Python's objects."""
    if array.type.extension_name.startswith("pandas."):
        return from_pandas(array.to_pandas(), name)
    return _from_objects(np.fromiter(array.to_pylist(), object, len(array)), name)


def _from_decimals(array: pa.Array | pa.ChunkedArray, name: str) -> Column:
    kind = array.type
    if kind.bit_width == 128 and 0 <= kind.scale <= 22 and len(array):
        whole = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        words = np.frombuffer(whole.buffers()[1], np.int64)[2 * whole.offset :][: 2 * len(whole)]
        low, high = words[::2], words[1::2]
        if low.min() > -(2**53) and low.max() < 2**53 and (high == low >> 63).all():
            numbers = low / float(10**kind.scale)  # both are exact, so this is correctly rounded
            if whole.null_count:
                numbers[whole.is_null().to_numpy(zero_copy_only=False)] = np.nan
            return numbers
    numbers = from_digits(array)
    if (np.abs(numbers) >= 2**53).any():  # long identifiers keep their digits
        return _from_objects(np.fromiter(array.to_pylist(), object, len(array)), name)
    return numbers


def _from_objects(values: np.ndarray, name: str) -> Column:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise CellTypeError.of(name) from None
    labels = _labels_of_objects(codes, distinct.tolist(), name)
    if not all(map(is_number, labels.values)):
        return labels
    if codes.min(initial=0) >= 0:
        numbers = np.array(labels.values)
        if numbers.dtype.kind in "iu":  # long identifiers keep their digits
            return numbers[codes]
    return to_numbers(labels, name)


def _labels_of_objects(codes: np.ndarray, values: list[Any], name: str) -> Labels:
    if set(map(type, values)) == {str}:
        return Labels(codes, values)
    plain = _plain_values(values, name)
    words = [value for value in plain if not is_number(value)]
    doubt = None
    if (unread := next((v for v in values if isinstance(v, Unread)), None)) is not None:
        doubt = unread.doubt
    elif any(
        isinstance(value, datetime.date | datetime.timedelta | np.datetime64) for value in values
    ):
        doubt = _DATES
    elif 0 < len(words) < len(plain):
        first = np.argmax(codes == plain.index(words[0]))
        doubt = (
            f"mixes numbers with text: {first_few(words)} (first at position {first:,}). "
            "Correct those values"
        )
    return Labels(codes, plain, doubt=doubt, instants=_instants(values))


def _instants(values: Any) -> np.ndarray | None:
    if not len(values) or not isinstance(values[0], datetime.date | pd.Period):
        return None
    return np.array([instant(value) for value in values], dtype=np.float64)


def _plain_values(values: Any, name: str) -> list[Level]:
    if set(map(type, values)) <= {str, int, float}:  # a column of identifiers has millions
        return list(values)
    return [value if type(value) is str else plain_value(value, name) for value in values]


def to_numbers(column: Column, name: str) -> np.ndarray:
    """The column as float64, with NaN where it is missing. May be a view of the user's data."""
    if not isinstance(column, Labels):
        return as_written(column)
    is_text = np.array([isinstance(value, str) for value in column.values] + [False])
    if is_text.any() and (rows := is_text[column.codes]).any():
        words = [column.values[code] for code in pd.unique(column.codes[rows])]
        if column.instants is not None or column.doubt == _DATES:
            raise DataError(
                f"Column {name!r} is used as a number, but holds dates or durations. Turn them "
                "into numbers, such as years, or give band() and comparisons dates, as in "
                "band(start, ['2024-01-01'])."
            )
        found = f"Column {name!r} is used as a number, but holds text in "
        found += count(int(rows.sum()), "row")
        if column.doubt:
            raise DataError(f"{found}. It {column.doubt}.")
        raise DataError(f"{found}: {first_few(words)}. Convert it to numbers.")
    numbers = [np.nan if isinstance(value, str) else value for value in column.values]
    return np.array([*numbers, np.nan], dtype=np.float64)[column.codes]


def read_numbers(column: Column, name: str) -> np.ndarray:
    """`to_numbers` for a formula, where text such as "007" is the number that it spells."""
    if isinstance(column, Labels) and not column.doubt and column.instants is None:
        column = replace(column, values=list(map(_number_if_sure, column.values)))
    return to_numbers(column, name)


def _number_if_sure(value: Level) -> Level:
    if not isinstance(value, str) or _GROUPED.fullmatch(value):
        return value
    return value if (number := spelt(value)) is None else number


def is_dated(column: Column) -> bool:
    """Whether the column holds dates, periods, or text that starts with an ISO date."""
    if not isinstance(column, Labels):
        return False
    return column.instants is not None or any(instant(v) is not None for v in column.values[:1])


def holds_dates(column: Column) -> bool:
    """Whether the column's type is one of dates or durations, which a formula refuses as it is."""
    return isinstance(column, Labels) and column.doubt == _DATES


def to_instants(column: Column, name: str, limits: Sequence[float] = ()) -> np.ndarray:
    """Each row's date in seconds, with NaN where it is missing. It will be set against `limits`."""
    labels = to_labels(column, name)
    starts = labels.instants
    if starts is None:
        starts = np.array([instant(value) for value in labels.values], dtype=np.float64)
    if np.isnan(starts).any() and (rows := np.append(np.isnan(starts), False)[labels.codes]).any():
        others = [labels.values[code] for code in pd.unique(labels.codes[rows])]
        raise DataError(
            f"Column {name!r} is used as a date, but holds something else in "
            f"{count(int(rows.sum()), 'row')}: {first_few(others)}. Give it dates, or text such "
            "as '2024-01-31'."
        )
    if len(limits) and any(len(str(value)) > 19 for value in labels.values):
        _warn_of_zones(labels, starts, limits, name)
    return np.append(starts, np.nan)[labels.codes]


def _warn_of_zones(labels: Labels, starts: np.ndarray, limits: Sequence[float], name: str) -> None:
    local = starts + [zone_offset(str(value)) for value in labels.values]
    differs = np.searchsorted(limits, local, "right") != np.searchsorted(limits, starts, "right")
    if (rows := np.append(differs, False)[labels.codes]).any():
        warn(
            f"Column {name!r} has a time zone, so it is read in UTC. In "
            f"{count(int(rows.sum()), 'row')}, such as {labels.values[labels.codes[rows][0]]}, the "
            "local time is on the other side of a date that it is compared with. To go by local "
            "time, drop the zone with dt.tz_localize(None)."
        )


def to_labels(column: Column, name: str) -> Labels:
    """The column with a code for each distinct value. Some values may not occur."""
    if isinstance(column, Labels):
        return column
    if column.dtype.kind in "iu" and len(column):
        low, high = int(column.min()), int(column.max())
        if high - low < min(len(column), 1000):  # ages and classes need no hashing
            codes = np.subtract(column, column.min(), dtype=np.int16, casting="unsafe")
            return Labels(codes, list(range(low, high + 1)))
    codes, distinct = pd.factorize(as_written(column) if column.dtype == np.float16 else column)
    return Labels(codes, (as_written(distinct) if column.dtype.kind == "f" else distinct).tolist())


def missing_rows(column: Column) -> np.ndarray | None:
    """A mask of the missing values, or None if there are none."""
    if isinstance(column, Labels):
        return column.codes < 0 if column.codes.min(initial=0) < 0 else None
    if column.dtype.kind == "f" and np.isnan(column.min(initial=0)):
        return np.isnan(column)
    return None


def all_finite(numbers: np.ndarray) -> bool:
    return numbers.dtype.kind != "f" or bool(np.isfinite(numbers).all())


def refuse_name(values: Any, name: str) -> None:
    if isinstance(values, str):
        raise DataError(f"{name} takes the values themselves, as in X[{values!r}], not a name.")


def refuse_non_finite(values: np.ndarray, name: str, where: Callable[[np.ndarray], str]) -> None:
    if not combine(all_finite, all, values):
        refuse_rows(~np.isfinite(values), f"{name} is missing (NaN) or infinite", where)
