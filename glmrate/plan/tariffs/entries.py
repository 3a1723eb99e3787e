"""A dict, a Series or a DataFrame as the rows of a table, each with its place for messages."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from glmrate.data.spellings import find_name
from glmrate.data.values import instant, number_text, plain_value
from glmrate.errors import DataError, first_few

VALUE_HEADINGS = ("relativity", "relativities", "multiplier", "coefficient", "factor", "value")
LEVEL_HEADINGS = ("level", "band", "label", "class", "category")
_UNLIMITED = ("", "no limit", "inf", "-inf", "+", "and over")


@dataclass(frozen=True)
class Entry:
    """One relativity, with its label in each of the table's columns, all as they were given."""

    labels: tuple[Any, ...]
    value: Any
    places: tuple[str, ...]  # of each label, and then of the value
    exposure: Any = None


def bare(column: str) -> str:
    """The column of a table that is named C(column), whose labels are never bands."""
    return column[2:-1].strip() if column.startswith("C(") and column.endswith(")") else column


def columns_of(key: Any, table: Any) -> tuple[str, ...]:
    if isinstance(key, str) and isinstance(table, pd.DataFrame) and key not in table:
        parts = key.split(":")  # as `RatingPlan.tables` names a two-way table
        key = tuple(parts) if all(part in table for part in parts) else key
    columns = tuple(key) if isinstance(key, tuple | list) else (key,)
    if not columns or not all(isinstance(name, str) and name for name in columns):
        raise DataError(f"A table goes by its column's name, or a tuple of names, not {key!r}.")
    if len(set(map(bare, columns))) < len(columns):
        raise DataError(f"The table {key!r} names a column twice.")
    return columns


def entries_of(columns: tuple[str, ...], table: Any) -> list[Entry]:
    where = f"Table {':'.join(map(bare, columns))!r}"
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame) and not isinstance(table, pd.DataFrame):
        table = pd.DataFrame(frame.to_dict(as_series=False))
    if isinstance(table, pd.DataFrame):
        rows = list(_of_frame([bare(name) for name in columns], table, where))
    elif isinstance(table, Mapping | pd.Series):
        rows = [(labels, value, None) for labels, value in _flattened(table, ())]
    else:
        raise DataError(
            f'{where} must be a dict, as in {{"A": 1.0, "B": 1.5}}, or a DataFrame, not a '
            f"{type(table).__name__}."
        )
    entries = []
    for labels, value, exposure in rows:
        shown = [own.item() if isinstance(own, np.generic) else own for own in labels]
        shown = [str(own) if isinstance(own, pd.Interval) else own for own in shown]
        place = f"{where}, at {shown[0] if len(shown) == 1 else tuple(shown)!r}"
        if len(labels) != len(columns):
            raise DataError(
                f"{place}: a relativity needs one label for each of {first_few(columns)}. Key a "
                'two-way table by a tuple of columns, as in ("age", "zone").'
            )
        entries.append(Entry(labels, value, (place,) * (len(columns) + 1), exposure))
    if not entries:
        raise DataError(f"{where} has no rows.")
    return entries


def range_labels(lows: list[Any], highs: list[Any]) -> list[str]:
    """Columns from and to as labels. Where one band's end starts the next, it is the next's."""
    starts, ends = ([_end_text(own) for own in side] for side in (lows, highs))
    pairs = list(zip(starts, ends, strict=True))
    if any(start and start != end and start in ends for start, end in pairs):
        return [f"< {b}" if not a else f">= {a}" if not b else f"[{a}, {b})" for a, b in pairs]
    return [f"<= {b}" if not a else f"{a}+" if not b else f"{a} to {b}" for a, b in pairs]


def _end_text(end: Any) -> str:
    if pd.isna(end) or str(end).strip().casefold() in _UNLIMITED:
        return ""
    if isinstance(end, str):
        return end.strip()
    text = number_text(instant(end) or float(plain_value(end, "from")))
    return text + "0" * (text[-4:-3] == ".")  # or 1.125 might be 1125


def _flattened(table: Any, outer: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    for key, value in table.items():
        labels = (*outer, *(key if isinstance(key, tuple) else (key,)))
        if isinstance(value, Mapping | pd.Series):
            yield from _flattened(value, labels)
        else:
            yield labels, value


def _of_frame(
    columns: list[str], frame: pd.DataFrame, where: str
) -> Iterator[tuple[tuple[Any, ...], Any, Any]]:
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise DataError(f"{where}: the column {first_few(repeated)} is repeated. Keep one.")
    named = {str(heading): heading for heading in frame.columns}

    def find(*names: str) -> Any:
        found = (find_name(name, list(named)) for name in names)
        return next((named[name] for name in found if name is not None), None)

    headings = [find(name) for name in columns]
    if len(columns) == 1 and headings[0] is None:
        headings = [find(*LEVEL_HEADINGS)]
    ends = [find("from", f"{columns[0]} from"), find("to", f"{columns[0]} to")]
    keys: list[list[Any]]
    if None not in headings:
        keys = [list(frame[heading].array) for heading in headings]
        if len(frame.columns) == len(columns):  # the one column is the relativity
            keys, headings = _of_index(frame, columns), []
    elif len(columns) == 1 and None not in ends:
        keys = [range_labels(*(list(frame[end].array) for end in ends))]
    elif len(columns) == 2 and frame.index.nlevels == 1 and find(*VALUE_HEADINGS[:2]) is None:
        yield from _of_grid(columns, frame, headings, where)
        return
    elif isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        headings = list(frame.columns[: len(columns)])
        keys = [list(frame[heading].array) for heading in headings]
    else:
        keys = _of_index(frame, columns)
    exposure = None if find("exposure") in headings else find("exposure")
    rest = [name for name in frame.columns if name not in [*headings, *ends, exposure]]
    value = rest[0] if len(rest) == 1 else find("relativity")
    if value is None or len(keys) != len(columns):
        raise DataError(
            f"{where} needs the columns {first_few([*columns, 'relativity'])}, but has "
            f"{first_few(frame.columns, 10)}."
        )
    volumes = [None] * len(frame) if exposure is None else frame[exposure].tolist()
    yield from zip(zip(*keys, strict=True), frame[value].array, volumes, strict=True)


def _of_index(frame: pd.DataFrame, columns: list[str]) -> list[list[Any]]:
    index = frame.index
    order = columns if set(index.names) == set(columns) else range(index.nlevels)
    return [list(index.get_level_values(level).array) for level in order]


def _of_grid(
    columns: list[str], frame: pd.DataFrame, headings: list[Any], where: str
) -> Iterator[tuple[tuple[Any, ...], Any, Any]]:
    """The first column runs down the side and the second along the top, unless names differ."""
    if side := [heading for heading in headings if heading is not None]:
        frame = frame.set_index(side[0])
    elif isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        raise DataError(
            f"{where} needs the columns {first_few([*columns, 'relativity'])}, or else "
            f"{columns[0]!r} as its index and a column for each level of {columns[1]!r}."
        )
    is_turned = (
        find_name(str(frame.index.name), columns) == columns[1]
        or find_name(str(frame.columns.name), columns) == columns[0]
    )
    for row, values in zip(frame.index.array, frame.to_numpy(dtype=object), strict=True):
        for top, value in zip(frame.columns, values, strict=True):
            yield ((top, row) if is_turned else (row, top)), value, None
