"""A folder of Parquet files as a table that is read a partition at a time."""

import os
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from glmrate._distributed import Distributed, each
from glmrate._files import StrPath
from glmrate.data.columns import Unread
from glmrate.data.dask_table import Partitioned
from glmrate.data.parsing.cells import Conventions, typed_column
from glmrate.errors import DataError, count, first_few, warn
from glmrate.io.tables import delta
from glmrate.io.tables.stored import Chooser, column_names, know_pandas_types, to_frame

_PARTITION_ROWS = 2_000_000
_MAGIC = b"PAR1"
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_LOGS = {
    delta.LOG: "a Delta table",
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json": "an Iceberg table",
    "_spark_metadata": "a Spark stream",
}


@dataclass(frozen=True)
class Part:
    """Some row groups of one file. `keys` fill columns that it lacks, as year=2024 does."""

    path: str
    groups: tuple[int, ...]
    keys: dict[str, pa.Scalar]
    name: str

    def read(self, columns: list[str] | None = None, *, coded: bool = True) -> pa.Table:
        """With `columns`, text comes as codes, which is quicker to read and to rate."""
        know_pandas_types()
        try:
            own = pq.read_schema(self.path)
            # polars keeps a key in the files too, with its own type.
            keys = {name: value for name, value in self.keys.items() if name not in own.names}
            stored = [name for name in columns or column_names(own) if name not in keys]
            if absent := [name for name in stored if name not in own.names]:
                raise DataError(f"The table has no column {first_few(absent)}, which others have.")
            text = [
                name for name in stored if own.field(name).type in (pa.string(), pa.large_string())
            ]
            text = text if columns and coded else []
            with pq.ParquetFile(self.path, read_dictionary=text or None) as file:
                table = file.read_row_groups(self.groups, stored, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"It cannot be read as Parquet: {error}") from None
        for name, value in keys.items():
            if columns is None or name in columns:
                table = table.append_column(name, pa.repeat(value, table.num_rows))
        return table


def open_folder(path: StrPath) -> tuple[Partitioned, Distributed]:
    """The table, and its parts. `path` may also be one file."""
    names, parts = list_parts(path)
    spread = Distributed.of(parts, (part.name for part in parts))
    return Partitioned(names, lambda wanted: each(Part.read, spread, wanted)), spread


def read_folder(path: StrPath, choose: Chooser) -> pd.DataFrame:
    """The whole folder in memory."""
    names, parts = list_parts(path)
    names, tables = [names[place] for place in choose(names)], []
    for part in parts:
        try:
            tables.append(part.read(names, coded=False).select(names))
        except DataError as error:
            raise DataError(f"In {part.name}: {error}") from None
    try:
        return to_frame(pa.concat_tables(map(_without_views, tables), promote_options="permissive"))
    except pa.ArrowException as error:
        raise DataError(f"The files of {os.fspath(path)} differ in their types: {error}") from None


def _without_views(table: pa.Table) -> pa.Table:
    """Writers differ in how they hold text, and Arrow cannot join views to other strings."""
    fields = (
        f.with_type(pa.large_string()) if f.type == pa.string_view() else f for f in table.schema
    )
    return table.cast(pa.schema(fields))


def list_parts(path: StrPath) -> tuple[list[str], list[Part]]:
    """The names of the columns, and the parts in order."""
    root, shown = Path(path).expanduser().resolve(), os.fspath(path)
    root.stat()
    know_pandas_types()
    if (root / delta.LOG).is_dir():
        files, names = delta.current_files(root, shown)
    else:
        found = _parquet_files(root, shown)
        schema = _metadata(found[0], shown).schema.to_arrow_schema()
        files = dict(zip(found, _hive_keys(found, root, schema), strict=True))
        keys = (name for own in files.values() for name in own)
        names = list(dict.fromkeys([*column_names(schema), *keys]))
    parts = [
        part
        for file, keys in files.items()
        for part in _parts(file, keys, os.path.relpath(file, root.parent))
    ]
    if not parts:
        raise DataError(f"{shown} is empty: its files have 0 rows.")
    return names, parts


def _hive_keys(files: list[Path], root: Path, schema: pa.Schema) -> list[dict[str, pa.Scalar]]:
    """What folders named as year=2024 say of each file. A key has one type in all of them."""
    paths = [
        {unquote(a): unquote(b) for a, sign, b in (s.partition("=") for s in steps) if a and sign}
        for steps in (file.relative_to(root).parts[:-1] for file in files)
    ]
    described = (schema.pandas_metadata or {}).get("columns", [])
    text = {own["name"] for own in described if _is_text(own)}
    values = {}
    for name in dict.fromkeys(name for own in paths for name in own):
        cells = [own.get(name, "") for own in paths]
        cells = ["" if cell == _NULL_KEY else cell for cell in cells]
        values[name] = _key_values(name, cells, files, as_text=name in text)
    return [{name: values[name][i] for name in own} for i, own in enumerate(paths)]


def _is_text(column: dict[str, Any]) -> bool:
    """By pandas' note of the type that a column had before it became the names of folders."""
    return column.get("pandas_type") == "unicode" or column.get("numpy_type") in ("str", "string")


def _key_values(name: str, cells: list[str], files: list[Path], *, as_text: bool) -> pa.Array:
    def typed(as_text: bool) -> pd.Series:
        column, rules = pa.chunked_array([cells], pa.string()), Conventions(separator=",")
        return typed_column(column, rules, lambda i: str(files[i].parent), as_text=as_text).series

    values = typed(as_text)
    if unread := [value for value in values if isinstance(value, Unread)]:
        warn(f"The folders' key {name!r} was read as text, since it {unread[0].doubt}.")
        values = typed(True)
    if values.dtype.kind == "f" and all(cell.isdecimal() for cell in filter(None, cells)):
        values = values.astype("Int64")  # a gap alone does not make years into decimals
    array = pa.array(values, from_pandas=True)
    return array.cast(pa.string()) if array.null_count == len(array) else array


def _parquet_files(root: Path, shown: str) -> list[Path]:
    """Names that start with a dot or an underscore are a writer's own notes, as in Spark."""
    if root.is_dir():
        for folder in takewhile(lambda own: "=" in own.name, [root, *root.parents]):
            _refuse_logged(folder.parent, shown)
    found = [root] if root.is_file() else _visible_files(root, shown)
    others = [file for file in found if not _is_parquet(file)]
    if broken := [
        file.name for file in others if file.suffix.lower() in (".parquet", ".parq", ".pq")
    ]:
        raise DataError(f"{shown} has damaged or unfinished Parquet files: {first_few(broken)}.")
    if len(others) == len(found):
        raise DataError(
            f"{shown} is a folder with no Parquet files. Name one file of another kind."
        )
    if others:
        names = first_few([file.name for file in others])
        warn(f"{shown} has {count(len(others), 'file')} other than Parquet, left out: {names}.")
    return [file for file in found if file not in others]


def _refuse_logged(folder: Path, shown: str) -> None:
    """Such tables keep the files of rows that were changed, deleted or never committed."""
    for pattern, kind in _LOGS.items():
        if any(folder.glob(pattern)):
            whole = "Name that table's own folder, or save" if pattern == delta.LOG else "Save"
            raise DataError(
                f"{shown} has files of {kind}, {folder.name!r}, and only its log says which are "
                f"current. {whole} its rows as plain Parquet."
            )


def _visible_files(folder: Path, shown: str) -> list[Path]:
    _refuse_logged(folder, shown)
    files = []
    for entry in sorted(folder.iterdir()):
        if not entry.name.startswith((".", "_")) or ("=" in entry.name and entry.is_dir()):
            files += _visible_files(entry, shown) if entry.is_dir() else [entry]
    return files


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        if stream.read(len(_MAGIC)) != _MAGIC:
            return False
        stream.seek(-len(_MAGIC), os.SEEK_END)
        return stream.read() == _MAGIC


def _metadata(path: Path, name: str) -> pq.FileMetaData:
    try:
        return pq.read_metadata(path)
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{name} cannot be read as Parquet: {error}") from None


def _parts(path: Path, keys: dict[str, pa.Scalar], name: str) -> list[Part]:
    """Runs of row groups. Positions in messages count from the start of a run."""
    metadata = _metadata(path, name)
    runs: dict[int, list[int]] = {}
    start = end = 0
    for group in range(metadata.num_row_groups):
        if size := metadata.row_group(group).num_rows:
            start = end if end - start + size > _PARTITION_ROWS else start
            runs.setdefault(start, []).append(group)
            end += size
    return [
        Part(
            str(path),
            tuple(groups),
            keys,
            f"{name} (counting from position {first:,})" if first else name,
        )
        for first, groups in runs.items()
    ]
