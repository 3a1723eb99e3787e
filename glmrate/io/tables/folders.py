"""A folder of Parquet files as a table that is read a partition at a time."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from glmrate._distributed import Distributed, each
from glmrate._files import StrPath
from glmrate.data.dask_table import Partitioned
from glmrate.errors import DataError, count, first_few, warn

_PARTITION_ROWS = 2_000_000
_MAGIC = b"PAR1"


@dataclass(frozen=True)
class Part:
    """Some row groups of one file. `keys` are columns that its path gives, as year=2024 does."""

    path: str
    groups: tuple[int, ...]
    keys: dict[str, Any]
    name: str

    def read(self, columns: list[str] | None = None) -> pa.Table:
        """With `columns`, text comes as codes, which is quicker to read and to rate."""
        try:
            own = pq.read_schema(self.path)
            stored = [name for name in columns or own.names if name not in self.keys]
            if absent := [name for name in stored if name not in own.names]:
                raise DataError(f"The table has no column {first_few(absent)}, which others have.")
            text = [
                name for name in stored if own.field(name).type in (pa.string(), pa.large_string())
            ]
            with pq.ParquetFile(self.path, read_dictionary=text if columns else None) as file:
                table = file.read_row_groups(self.groups, stored, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"It cannot be read as Parquet: {error}") from None
        for name, value in self.keys.items():
            if columns is None or name in columns:
                table = table.append_column(name, pa.repeat(value, table.num_rows))
        return table


def open_folder(path: StrPath) -> tuple[Partitioned, Distributed]:
    """The table, and its parts. `path` may also be one file."""
    import pyarrow.dataset as ds

    root = Path(path).expanduser().resolve()
    files = _parquet_files(root, os.fspath(path))
    layout = ds.dataset(
        files, schema=None, partitioning="hive", partition_base_dir=str(root), format="parquet"
    )
    parts = []
    for fragment in layout.get_fragments():
        keys = ds.get_partition_keys(fragment.partition_expression)
        name = os.path.relpath(fragment.path, root.parent)
        parts += _parts(fragment.path, keys, name)
    if not parts:
        raise DataError(f"{os.fspath(path)} is empty: its files have 0 rows.")
    spread = Distributed.of(parts, (part.name for part in parts))
    return Partitioned(layout.schema.names, lambda names: each(Part.read, spread, names)), spread


def _parquet_files(root: Path, shown: str) -> list[str]:
    """Names that start with a dot or an underscore are a writer's own notes, as in Spark."""
    root.stat()
    found = [root] if root.is_file() else _visible_files(root)
    others = [file for file in found if not _is_parquet(file)]
    if broken := [
        file.name for file in others if file.suffix.lower() in (".parquet", ".parq", ".pq")
    ]:
        raise DataError(f"{shown} has damaged or unfinished Parquet files: {first_few(broken)}.")
    if len(others) == len(found):
        raise DataError(f"{shown} has no Parquet files. Only Parquet can be read in partitions.")
    if others:
        names = first_few([file.name for file in others])
        warn(f"{shown} has {count(len(others), 'file')} other than Parquet, left out: {names}.")
    return [str(file) for file in found if file not in others]


def _visible_files(folder: Path) -> list[Path]:
    files = []
    for entry in sorted(folder.iterdir()):
        if not entry.name.startswith((".", "_")) or "=" in entry.name:
            files += _visible_files(entry) if entry.is_dir() else [entry]
    return files


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        if stream.read(len(_MAGIC)) != _MAGIC:
            return False
        stream.seek(-len(_MAGIC), os.SEEK_END)
        return stream.read() == _MAGIC


def _parts(path: str, keys: dict[str, Any], name: str) -> list[Part]:
    """Runs of row groups. Positions in messages count from the start of a run."""
    try:
        metadata = pq.read_metadata(path)
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{name} cannot be read as Parquet: {error}") from None
    runs: dict[int, list[int]] = {}
    start = end = 0
    for group in range(metadata.num_row_groups):
        if size := metadata.row_group(group).num_rows:
            start = end if end - start + size > _PARTITION_ROWS else start
            runs.setdefault(start, []).append(group)
            end += size
    return [
        Part(
            path,
            tuple(groups),
            keys,
            f"{name} (counting from position {first:,})" if first else name,
        )
        for first, groups in runs.items()
    ]
