"""Reading a portfolio from a CSV or Parquet file."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from json import JSONDecodeError
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from glmrate._files import StrPath
from glmrate._threads import ordered_map, thread_count
from glmrate.errors import DataError, count, first_few, suggestion
from glmrate.io.cells import typed_column
from glmrate.io.delimited import split_cells

PARQUET_SUFFIXES = (".parquet", ".pq")


class _MissingFileError(DataError, FileNotFoundError):
    """Callers may catch a missing file as either."""


def read_table(path: StrPath, *, columns: Iterable[str] | None = None) -> pd.DataFrame:
    """Read a CSV or Parquet file, without the guesses that change a price.

    A CSV file is comma-separated UTF-8 text with its header on the first line. Codes keep their
    leading zeros, and floats are read exactly. In a text column only an empty cell is missing,
    so a level named ``NA`` stays a level. A numeric column with a stray word comes back as a
    mix of numbers and that word, which a model refuses if it uses the column.

    Parameters
    ----------
    path : str or path-like
        A local file. Parquet is recognised by its content, whatever its name.
    columns : list of str, optional
        The columns to read, in this order. By default, all.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    DataError
        If the file is missing, empty, ragged, damaged or in another format, if it repeats a
        column name, or if it lacks one of `columns`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import glmrate as gr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "book.csv")
    ...     _ = path.write_text("zip,region,exposure\\n01234,NA,0.5\\n90210,EU,1\\n")
    ...     gr.read_table(path)
         zip region  exposure
    0  01234     NA       0.5
    1  90210     EU       1.0
    """
    content, source = _content(path)
    if _is_parquet(content, path):
        return _read_parquet(content, source, columns)
    cells = _named(split_cells(content, source), source)
    names = _chosen(cells.column_names, columns, source)
    typed = ordered_map(lambda name: typed_column(cells[name], name), names, thread_count(None))
    return pd.DataFrame(dict(zip(names, typed, strict=True)), copy=False)


def read_verbatim(path: StrPath) -> pd.DataFrame:
    """The rows that `read_table` gives, with a CSV file's header and cells as they were typed."""
    content, source = _content(path)
    if _is_parquet(content, path):
        return _read_parquet(content, source, None)
    cells = split_cells(content, source)
    places = [str(place) for place in range(cells.num_columns)]  # blank names may repeat
    return cells.rename_columns(places).to_pandas().set_axis(cells.column_names, axis="columns")


def _content(path: StrPath) -> tuple[bytes, str]:
    """The file's bytes, and its name for messages."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be the name of a file, not a {type(path).__name__}.")
    file, source = Path(os.path.expanduser(path)), f"The file {os.fspath(path)!r}"
    if os.path.isdir(file):
        raise DataError(f"{os.fspath(path)!r} is a folder. Name one CSV or Parquet file.")
    try:
        return file.read_bytes(), source
    except FileNotFoundError:
        hint = suggestion(file.name, (other.name for other in file.parent.glob("*")))
        raise _MissingFileError(f"{source} does not exist.{hint}") from None
    except OSError as error:
        raise DataError(f"{source} cannot be read: {error.strerror}.") from None


def _is_parquet(content: bytes, path: StrPath) -> bool:
    # A CSV header may begin with the same four letters, but text holds no zero byte.
    marked = content.startswith(b"PAR1") and b"\0" in content
    return marked or (bool(content) and Path(path).suffix.lower() in PARQUET_SUFFIXES)


def _read_parquet(content: bytes, source: str, columns: Iterable[str] | None) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        # pandas stores an unnamed index under this name. A named one is read as a column.
        stored = [n for n in file.schema_arrow.names if not re.fullmatch(r"__index_level_\d+__", n)]
        ranges = _named_ranges(file)
        names = _chosen([*stored, *(n for n in ranges if n not in stored)], columns, source)
        read = file.read([name for name in names if name in stored])
        table = pa.table({n: read[n] if n in stored else pa.array(ranges[n]) for n in names})
        frame = table.to_pandas()
    except (pa.ArrowException, OSError, UnicodeDecodeError, JSONDecodeError) as error:
        raise DataError(f"{source} is damaged, or is not Parquet: {str(error).strip()}") from None
    for name, column in zip(names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:  # a float would lose digits
            whole = pd.array(pc.fill_null(column, 0).to_numpy())
            whole[column.is_null().to_numpy()] = pd.NA
            frame[name] = whole
    return frame


def _named_ranges(file: pq.ParquetFile) -> dict[str, range]:
    """pandas keeps an evenly spaced index, such as policies 1 to n, in its metadata alone."""
    indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in indexes
        if isinstance(index, dict) and index.get("name") is not None
    }
    return {name: rows for name, rows in ranges.items() if len(rows) == file.metadata.num_rows}


def _named(cells: pa.Table, source: str) -> pa.Table:
    """Trim the names, and leave out columns that have neither a name nor a value."""
    names = [name.strip() for name in cells.column_names]
    kept = [i for i, name in enumerate(names) if name or pc.any(pc.not_equal(cells[i], "")).as_py()]
    # pandas and R write their row labels as a first column with no name.
    if unnamed := [i + 1 for i in kept if i and not names[i]]:
        raise DataError(
            f"{source} has {count(len(unnamed), 'column')} with values but no name (at "
            f"{first_few(unnamed)}, counting from 1). Its first line must name every column."
        )
    if not kept:
        raise DataError(f"{source} is empty: it has neither column names nor values.")
    return cells.select(kept).rename_columns([names[i] or "Unnamed: 0" for i in kept])


def _chosen(names: Sequence[str], columns: Iterable[str] | None, source: str) -> list[str]:
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise DataError(
            f"{source} has more than one column named {first_few(repeated)}. Rename them."
        )
    if columns is None:
        return list(names)
    wanted = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
    if not wanted:
        raise ValueError("columns is empty. Name at least one column, or leave it out for all.")
    for name in wanted:
        if name not in names:
            hint = suggestion(str(name), names) or f" It has {first_few(names, 12)}."
            raise DataError(f"{source} has no column {name!r}.{hint}")
    return wanted
