"""One column of any library, as either numbers or coded labels."""

import datetime
import decimal
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmrate._checks import refuse_rows
from glmrate._distributed import combine
from glmrate.errors import DataError, count, first_few

Level = bool | int | float | str


class _CellTypeError(DataError, TypeError):
    """A cell that is neither text nor a number. scikit-learn expects a TypeError for one."""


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

    def take(self, rows: np.ndarray) -> "Labels":
        return Labels(self.codes[rows], self.values, self.in_order, self.doubt, self.ranked)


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
        return from_arrow(series.to_arrow(), name)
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


def from_pandas(series: pd.Series, name: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = dtype.categories
        exact = categories.to_numpy() if categories.dtype == np.float32 else categories.tolist()
        values = _plain_values(exact, name)
        return Labels(series.array.codes, values, in_order=True, ranked=bool(dtype.ordered))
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
        return _labels_of_objects(codes, dates.tolist(), name)
    return _from_objects(values.astype(object, copy=False), name)


def from_arrow(array: pa.Array | pa.ChunkedArray, name: str) -> Column:
    kind = array.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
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
    gaps = pc.is_null(coded.dictionary, nan_is_null=True).to_numpy(zero_copy_only=False)
    if gaps.any():
        codes = np.append(np.where(gaps, -1, np.cumsum(~gaps) - 1), -1)[codes]
        values = [value for value, gap in zip(values, gaps, strict=True) if not gap]
    if declared:
        return Labels(
            codes, _plain_values(values, name), in_order=kind.ordered, ranked=kind.ordered
        )
    return _labels_of_objects(codes, values, name)


def _from_objects(values: np.ndarray, name: str) -> Column:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise _cell_type_error(name) from None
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
    elif any(isinstance(value, datetime.date | datetime.timedelta) for value in values):
        doubt = "holds dates or durations. Turn them into numbers, such as years"
    elif 0 < len(words) < len(plain):
        first = np.argmax(codes == plain.index(words[0]))
        doubt = (
            f"mixes numbers with text: {first_few(words)} (first at position {first:,}). "
            "Correct those values"
        )
    return Labels(codes, plain, doubt=doubt)


def _plain_values(values: Any, name: str) -> list[Level]:
    if set(map(type, values)) <= {str, int, float}:  # a column of identifiers has millions
        return list(values)
    return [value if type(value) is str else plain_value(value, name) for value in values]


def plain_value(value: Any, name: str) -> Level:
    """The same value as a built-in type that JSON can hold."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))  # the decimal that was typed, so that 0.1 matches 0.1
    if isinstance(value, Real | decimal.Decimal):
        return float(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, str | pd.Interval | pd.Period | datetime.timedelta | datetime.time):
        return str(value)
    raise _cell_type_error(name)


def _cell_type_error(name: str) -> DataError:
    return _CellTypeError(
        f"Column {name!r} holds objects that cannot be rated: "
        "each argument must be a string or a real number."
    )


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def to_numbers(column: Column, name: str) -> np.ndarray:
    """The column as float64, with NaN where it is missing. May be a view of the user's data."""
    if not isinstance(column, Labels):
        return column.astype(np.float64, copy=False)
    is_text = np.array([isinstance(value, str) for value in column.values] + [False])
    if is_text.any() and (rows := is_text[column.codes]).any():
        words = [column.values[code] for code in pd.unique(column.codes[rows])]
        found = f"Column {name!r} is used as a number, but holds text in "
        found += count(int(rows.sum()), "row")
        if column.doubt:
            raise DataError(f"{found}. It {column.doubt}.")
        raise DataError(f"{found}: {first_few(words)}. Convert it to numbers.")
    numbers = [np.nan if isinstance(value, str) else value for value in column.values]
    return np.array([*numbers, np.nan], dtype=np.float64)[column.codes]


def to_labels(column: Column, name: str) -> Labels:
    """The column with a code for each distinct value. Some values may not occur."""
    if isinstance(column, Labels):
        return column
    if column.dtype.kind in "iu" and len(column):
        low, high = int(column.min()), int(column.max())
        if high - low < min(len(column), 1000):  # ages and classes need no hashing
            codes = np.subtract(column, column.min(), dtype=np.int16, casting="unsafe")
            return Labels(codes, list(range(low, high + 1)))
    codes, distinct = pd.factorize(column)
    values = distinct.tolist() if distinct.itemsize == 8 else _plain_values(distinct, name)
    return Labels(codes, values)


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
