"""Formats that store their own types: Parquet, Feather, SAS, Stata, R and ARFF."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from functools import cache

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather as feather
import pyarrow.parquet as pq

from glmrate.data.parsing.charsets import as_utf8
from glmrate.errors import DataError, RatingWarning
from glmrate.io.tables.arff import read_arff
from glmrate.io.tables.r_data import read_r

# Takes a file's column names, and gives the places of those that are wanted.
Chooser = Callable[[Sequence[str]], list[int]]

_TRANSPORT_ZERO = 16.0**-65  # what pandas makes of a zero in a SAS transport file


def read_stored(
    content: bytes,
    kind: str,
    source: str,
    choose: Chooser,
    encoding: str | None,
    sheet: str | int | None,
) -> pd.DataFrame:
    know_pandas_types()
    try:
        if kind == "Parquet":
            file = pq.ParquetFile(pa.BufferReader(content))
            return _from_arrow(file.schema_arrow, file.metadata.num_rows, file.read, choose)
        if kind == "Feather":
            table = feather.read_table(pa.BufferReader(content))
            table.validate(full=True)
            return _from_arrow(table.schema, table.num_rows, table.select, choose)
        if kind == "R data":
            frame = read_r(content, source, sheet, encoding)
        elif kind == "ARFF":
            frame = read_arff(as_utf8(content, source, encoding).decode(), source)
        else:
            frame = _stata(content) if kind == "Stata" else _sas(content, kind, source, encoding)
    except (DataError, MemoryError, RatingWarning):
        raise
    except Exception as error:  # on a damaged file, these readers raise errors of every kind
        raise DataError(f"{source} is damaged, or is not {kind}: {str(error).strip()}") from None
    return frame.iloc[:, choose(list(frame.columns))]


@cache
def know_pandas_types() -> None:
    """Until pandas has handed Arrow a period, Arrow reads periods as counts since 1970."""
    pa.array(pd.array([], dtype="period[D]"))


def column_names(schema: pa.Schema) -> list[str]:
    """Without pandas' unnamed index. A named one is read as a column."""
    return [name for name in schema.names if not re.fullmatch(r"__index_level_\d+__", name)]


def _from_arrow(
    schema: pa.Schema, n_rows: int, read: Callable[[list[str]], pa.Table], choose: Chooser
) -> pd.DataFrame:
    stored = column_names(schema)
    ranges = {name: rows for name, rows in _named_ranges(schema).items() if len(rows) == n_rows}
    names = [*stored, *(name for name in ranges if name not in stored)]
    names = [names[place] for place in choose(names)]
    if len(set(names)) < len(names):  # choose() lets these through only where none may be used
        names = [name for name in names if names.count(name) == 1]
    columns = read([name for name in names if name in stored])
    return to_frame(
        pa.table({n: columns[n] if n in stored else pa.array(ranges[n]) for n in names})
    )


def to_frame(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas(ignore_metadata=True)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:  # a float would lose digits
            whole = pd.array(pc.fill_null(column, 0).to_numpy())
            whole[column.is_null().to_numpy()] = pd.NA
            frame[name] = whole
    return frame


def _named_ranges(schema: pa.Schema) -> dict[str, range]:
    """pandas keeps an evenly spaced index, such as policies 1 to n, in its metadata alone."""
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(index, dict) and index.get("name") is not None
    }


def _stata(content: bytes) -> pd.DataFrame:
    """Value labels become levels, in the order of their codes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)  # it falls back on Latin-1
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            frame = reader.read(order_categoricals=False, preserve_dtypes=True)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            continue
        if column.dtype.kind == "i":  # one-byte integers would overflow in the user's arithmetic
            frame[name] = column.astype("int64")
        elif pd.api.types.is_string_dtype(column):
            frame[name] = column.str.strip().mask(lambda text: text == "")
    return frame


def _sas(content: bytes, kind: str, source: str, encoding: str | None) -> pd.DataFrame:
    layout = "sas7bdat" if kind == "SAS" else "xport"
    with pd.read_sas(io.BytesIO(content), format=layout, encoding=None, iterator=True) as reader:
        if layout == "xport":  # pandas takes a blank cell near the end for padding, and loses rows
            rows = content[reader.record_start :].rstrip(b" ")
            reader.nobs = -(-len(rows) // reader.record_length)
        declared = getattr(reader, "inferred_encoding", "unknown")
        frame = reader.read()
    # SAS on Windows says Latin-1 where it means the code page that extends it.
    if encoding is None and not declared.startswith(("unknown", "latin1")):
        encoding = declared
    for name, column in frame.items():
        if column.dtype.kind == "f":
            column = column.mask(column == _TRANSPORT_ZERO, 0.0)
            is_whole = (column.abs() < 2**53).all() and (column == column.round()).all()
            frame[name] = column.astype("int64") if is_whole else column
        elif column.dtype.kind == "O":
            frame[name] = _sas_text(column, source, encoding)
    return frame


def _sas_text(column: pd.Series, source: str, encoding: str | None) -> pd.Series:
    codes, distinct = pd.factorize(column)
    lines = b"\n".join(b" " + re.sub(rb"[\0-\x1f]", b" ", cell) for cell in distinct)
    cells = [cell.strip() or None for cell in as_utf8(lines, source, encoding).decode().split("\n")]
    return pa.array(cells, pa.string()).take(pa.array(codes, mask=codes < 0)).to_pandas()
