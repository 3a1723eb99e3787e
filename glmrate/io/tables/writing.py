"""Writing a table as CSV that is safe to open in a spreadsheet, or as Parquet."""

import os
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from glmrate._files import StrPath, atomic_write
from glmrate._threads import blocks, ordered_map, thread_count
from glmrate.data.parsing.cells import spells
from glmrate.data.parsing.numbers import is_figure
from glmrate.errors import DataError, first_few
from glmrate.io.tables.sources import PARQUET_SUFFIXES

# CSV under one of these names would be opened as something else.
_OTHER_SUFFIXES = (".xlsx", ".xls", ".tsv", ".json", ".feather", ".gz", ".bz2", ".xz", ".zip")
_FORMULA = r"(?s:[\s\p{Z}]*(?:[=@＝＠]|[+＋－-].).*|[\t\r].*)"
# Some spreadsheets split at semicolons or tabs, which would start a new cell inside the text.
_NEEDS_QUOTES = r'[",;\t\r\n]'


def write_table(frame: pd.DataFrame, path: StrPath) -> None:
    """Write Parquet if the suffix says so, and otherwise CSV. The index is not written."""
    suffix = Path(path).suffix.lower()
    if suffix in _OTHER_SUFFIXES:
        raise DataError(
            f"A table cannot be written to {os.fspath(path)!r}. "
            f"End the name in .csv or .parquet, not {suffix}."
        )
    with atomic_write(path) as stream:
        (_write_parquet if suffix in PARQUET_SUFFIXES else write_csv)(frame, stream)


def write_csv(frame: pd.DataFrame, stream: BinaryIO) -> None:
    """Write UTF-8 CSV. Floats read back exactly, and no text can run as a formula."""
    if frame.shape[1] == 0:
        raise DataError("The table has no columns to write.")
    columns = [_csv_column(series) for _, series in frame.items()]
    stream.write(_lines([pa.array([str(name)]) for name in frame.columns]))

    def block(rows: slice) -> memoryview:
        return _lines([column[rows].combine_chunks() for column in columns])

    for lines in ordered_map(block, blocks(len(frame)), thread_count(None)):
        stream.write(lines)


def _write_parquet(frame: pd.DataFrame, stream: BinaryIO) -> None:
    names = pd.Index([str(name) for name in frame.columns])
    if names.has_duplicates:
        repeated = first_few(names[names.duplicated()].unique())
        raise DataError(f"Parquet cannot hold more than one column named {repeated}. Rename them.")
    columns = [_arrow(series) for _, series in frame.items()]
    pq.write_table(pa.table(columns, names=list(names)), stream)


def _arrow(series: pd.Series) -> pa.ChunkedArray:
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # numbers beside words, say
        return _spelt_out(series)
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _csv_column(series: pd.Series) -> pa.ChunkedArray:
    """The column as integers, floats or text."""
    column = _arrow(series)
    if pa.types.is_dictionary(column.type):
        column = pa.chunked_array([column.combine_chunks().dictionary_decode()])
    kind = column.type
    if pa.types.is_integer(kind) or kind in (pa.float32(), pa.float64()):
        return column
    if kind in (pa.string(), pa.large_string()) or pa.types.is_date(kind):
        return column.cast(pa.large_string())
    if pa.types.is_boolean(kind):
        return pc.if_else(column, "True", "False")
    return _spelt_out(series)


def _spelt_out(series: pd.Series) -> pa.ChunkedArray:
    # pandas leaves out the time of day where every value is at midnight.
    cells = series.astype(str) if series.dtype.kind == "M" else series
    text = [None if gap else str(cell) for cell, gap in zip(cells, series.isna(), strict=True)]
    return pa.chunked_array([text], pa.string())


def _lines(columns: list[pa.Array]) -> memoryview:
    cells = [pc.fill_null(_cells(column), "") for column in columns]
    if len(cells) == 1:  # readers skip a blank line
        cells = [pc.if_else(pc.equal(cells[0], ""), '""', cells[0])]
    cells[-1] = pc.binary_join_element_wise(cells[-1], "\n", "")
    lines = pc.binary_join_element_wise(*cells, ",")
    # The lines lie end to end in the array's buffer.
    return memoryview(lines.buffers()[2])[: pc.sum(pc.binary_length(lines)).as_py()]


def _cells(column: pa.Array) -> pa.Array:
    text = column.cast(pa.string())
    if pa.types.is_integer(column.type):
        return text
    if pa.types.is_floating(column.type):
        whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
        return pc.binary_join_element_wise(text, pc.if_else(whole, ".0", ""), "")
    coded = pc.dictionary_encode(text)
    return _quoted(_disarmed(coded.dictionary)).take(coded.indices)


def _disarmed(text: pa.Array) -> pa.Array:
    """Put an apostrophe before whatever a spreadsheet would run."""
    runs = spells(text, _FORMULA)
    if not runs.any():
        return text
    runs = np.logical_and(runs, ~is_figure(text))
    return pc.if_else(runs, pc.binary_join_element_wise("'", text, ""), text)


def _quoted(text: pa.Array) -> pa.Array:
    needed = pc.match_substring_regex(text, _NEEDS_QUOTES)
    if not needed.true_count:
        return text
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(needed, quoted, text)
