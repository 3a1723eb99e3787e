"""Reading the numbers, short lists and small tables that the ratemaking functions take."""

from collections.abc import Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from glmrate._checks import compare_indexes, rows_at
from glmrate.data.columns import from_numpy, from_pandas, to_labels, to_numbers
from glmrate.data.levels import match
from glmrate.data.table import as_table, frame_of
from glmrate.errors import DataError, count, first_few, warn


def numbers(
    values: Any,
    name: str,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    infinite: bool = False,
) -> np.ndarray:
    """A float64 copy of a number or an array, with none missing or out of range."""
    array = _floats(values, name)
    refuse(np.isnan(array), array, f"{name} must not be missing")
    if not infinite:
        refuse(np.isinf(array), array, f"{name} must be finite")
    for bound, breaks, words in (
        (at_least, np.less, "at least"),
        (above, np.less_equal, "above"),
        (at_most, np.greater, "at most"),
        (below, np.greater_equal, "below"),
    ):
        if bound is not None:
            refuse(breaks(array, bound), array, f"{name} must be {words} {bound:g}")
    return array


def number(value: Any, name: str, **bounds: Any) -> float:
    """One number, checked as `numbers` checks it."""
    array = numbers(value, name, **bounds)
    if array.ndim:
        raise DataError(f"{name} must be one number, but has {count(array.size, 'value')}.")
    return float(array)


def number_list(values: Any, name: str, **bounds: Any) -> np.ndarray:
    """One or more numbers in a row, checked as `numbers` checks them."""
    array = np.atleast_1d(numbers(values, name, **bounds))
    if array.ndim != 1:
        raise DataError(f"{name} must be a list of numbers, but has shape {array.shape}.")
    if not array.size:
        raise DataError(f"{name} is empty.")
    return array


def beside(values: Any, name: str, main: Any, main_name: str, **bounds: Any) -> np.ndarray:
    """One number for each value of `main`. A single number stands for all of them."""
    array = numbers(values, name, **bounds)
    if not array.ndim:
        return np.full(np.size(main), array)
    check_paired(values, name, main, main_name)
    return array


def check_paired(values: Any, name: str, main: Any, main_name: str) -> None:
    """Refuse two lists that cannot be matched by position."""
    if np.shape(values) != (np.size(main),):
        raise DataError(
            f"{name} has {count(int(np.size(values)), 'value')}, but {main_name} has "
            f"{np.size(main):,}. Give one flat list with a value for each."
        )
    # Labels that overlap are years in another order, or shifted by one.
    if text := compare_indexes(name, labels_of(values), main_name, labels_of(main), "overlapping"):
        warn(text)


def shares(values: Any, name: str) -> np.ndarray:
    """Weights scaled to add up to 1."""
    weights = number_list(values, name, at_least=0)
    if not weights.any():
        raise DataError(f"{name} are all zero. At least one must be positive.")
    return weights / weights.sum()


def changes(values: Any, name: str) -> np.ndarray:
    """Rates of change as fractions. One that looks like a percentage or a factor is queried."""
    array = numbers(values, f"{name} (a fraction)", above=-1)
    if (large := array >= 0.9).any():
        warn(
            f"{name} of {first_few(array[large])} is read as {array[large][0]:+.0%}. "
            "Give a change as a fraction: 0.05 for +5%, not 5 or 1.05."
        )
    return array


def change(value: Any, name: str) -> float:
    return number(changes(value, name), name)


def series(values: Any, name: str, example: str) -> pd.Series:
    """A dict or a series, whose labels carry meaning."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, Mapping):
        return pd.Series(list(values.values()), index=list(values), dtype=object)
    raise DataError(
        f"{name} takes a dict or a pandas Series, such as {example}, not a {type(values).__name__}."
    )


def frame(table: Any, name: str) -> pd.DataFrame:
    """A pandas, polars or pyarrow table, a dict or a list of records, as pandas. Not a copy."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping):
        return frame_of(table, name)
    if isinstance(table, list | tuple) and table and all(isinstance(r, Mapping) for r in table):
        return pd.DataFrame(list(map(dict, table)))
    wrapped = nw.from_native(table, pass_through=True)
    if not isinstance(wrapped, nw.DataFrame):
        raise DataError(
            f"{name} must be a pandas, polars or pyarrow table in memory, not a "
            f"{type(table).__name__}. Read a file with gr.read_table(path)."
        )
    return wrapped.to_pandas()


def column(table: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The column that the argument `role` names."""
    if not isinstance(name, str):
        raise DataError(f"{role}= takes a column's name, not a {type(name).__name__}.")
    read = as_table(table)
    read.require(name, f", which {role}= names")
    return table.iloc[:, read.place(name)]


def places_among(values: pd.Series, known: pd.Series) -> np.ndarray:
    """The place of each value among `known`, which are distinct, or -1."""
    ours, theirs = (to_labels(from_pandas(own, "labels"), "labels") for own in (values, known))
    return match(ours.values, [theirs.values[code] for code in theirs.codes])[ours.codes]


def number_column(table: pd.DataFrame, name: str, role: str, **bounds: Any) -> np.ndarray:
    """That column, checked as `numbers` checks it."""
    return numbers(column(table, name, role), f"Column {name!r}", **bounds)


def names(given: str | Iterable[str] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def refuse(bad: np.ndarray, values: np.ndarray, rule: str) -> None:
    """Raise if any value breaks the rule, and say which."""
    if not bad.any():
        return
    if not bad.ndim:
        raise DataError(f"{rule}, but is {values.item()!r}.")
    raise DataError(f"{rule}, but is {first_few(values[bad])} in {rows_at(bad)}. Correct those.")


def like(result: np.ndarray, *given: Any) -> Any:
    """A float for a number, a series for a series, and otherwise an array."""
    if not np.ndim(result):
        return float(result)
    for values in given:
        if isinstance(values, pd.Series) and values.shape == result.shape:
            return pd.Series(result, index=values.index)
    return result


def labels_of(values: Any) -> pd.Index | None:
    """The index of a series, to label an exhibit's rows with."""
    return values.index if isinstance(values, pd.Series) else None


def _floats(values: Any, name: str) -> np.ndarray:
    if isinstance(values, str):
        raise DataError(f"{name} takes numbers, not the text {values!r}.")
    if isinstance(values, pd.Series):
        return np.array(to_numbers(from_pandas(values, name), name))
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"{name} has rows of different lengths.") from None
    return np.array(to_numbers(from_numpy(array.ravel(), name), name)).reshape(array.shape)
