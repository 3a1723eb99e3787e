"""Which files of a Delta table hold its rows today, by replaying its log."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from glmrate.errors import DataError, first_few

LOG = "_delta_log"

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_ACTIONS = ["protocol", "metaData", "add"]
# The last two are refused only where the table has made use of them.
_FEATURES = {"timestampNtz", "vacuumProtocolCheck", "columnMapping", "deletionVectors"}
_TYPES = {
    "string": pa.string(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    **dict.fromkeys(["byte", "short", "integer", "long"], pa.int64()),
    **dict.fromkeys(["float", "double", "decimal"], pa.float64()),
    **dict.fromkeys(["timestamp", "timestamp_ntz"], pa.timestamp("us")),
}


def current_files(root: Path, shown: str) -> tuple[dict[Path, dict[str, pa.Scalar]], list[str]]:
    """Each file with values for the columns that it may lack, and the names of all columns."""
    try:
        return _replay(root, shown)
    except DataError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, pa.ArrowException) as error:
        raise DataError(f"{shown} is a Delta table whose log is damaged: {error!r}.") from None


def _replay(root: Path, shown: str) -> tuple[dict[Path, dict[str, pa.Scalar]], list[str]]:
    files: dict[str, dict[str, Any]] = {}
    state: dict[str, Any] = {}
    for actions in _versions(root / LOG, shown):
        # A version may add a file again that it also removes, in either order.
        for removed in filter(None, (action.get("remove") for action in actions)):
            files.pop(unquote(removed["path"]), None)
        for action in actions:
            if added := action.get("add"):
                files[unquote(added["path"])] = added
            state |= {name: action[name] for name in _ACTIONS[:2] if action.get(name)}
    protocol, table = state["protocol"], state["metaData"]
    features = set(protocol.get("readerFeatures") or []) - _FEATURES
    if protocol["minReaderVersion"] > 3:
        features.add(f"reader version {protocol['minReaderVersion']}")
    if dict(table.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if any(added.get("deletionVector") for added in files.values()):
        features.add("deletionVectors")
    if any(re.match(r"/|\w+:/", name) or ".." in Path(name).parts for name in files):
        features.add("files outside its folder")
    if features:
        raise _refusal(shown, f"that uses {first_few(sorted(features))}")
    if lost := [name for name in files if not (root / name).is_file()]:
        raise DataError(f"{shown} is a Delta table that has lost its files {first_few(lost)}.")
    kinds = {own["name"]: own["type"] for own in json.loads(table["schemaString"])["fields"]}
    types = {name: _TYPES.get(str(kind).partition("(")[0]) for name, kind in kinds.items()}
    # A column that was added later is missing in the files written before.
    gaps = {name: pa.scalar(None, kind) for name, kind in types.items() if kind}
    keys = {name: gaps[name].type for name in table["partitionColumns"]}
    return {root / name: gaps | _keys(files[name], keys) for name in sorted(files)}, list(kinds)


def _keys(added: dict[str, Any], types: dict[str, pa.DataType]) -> dict[str, pa.Scalar]:
    texts, keys = dict(added.get("partitionValues") or {}), {}
    for name, kind in types.items():
        text = (texts.get(name) or "").removesuffix("Z" if pa.types.is_timestamp(kind) else "")
        keys[name] = pa.scalar(text or None, pa.string()).cast(kind)
    return keys


def _versions(log: Path, shown: str) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then those of each later commit."""
    commits, checkpoints = {}, dict[tuple[int, int], list[Path]]()
    for file in log.iterdir():
        if found := _COMMIT.fullmatch(file.name):
            commits[int(found[1])] = file
        elif found := _CHECKPOINT.fullmatch(file.name):
            checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(file)
    whole = (key for key, parts in checkpoints.items() if len(parts) == key[1])
    start = max(whole, default=(-1, 0))
    later = sorted(version for version in commits if version > start[0])
    if later != list(range(start[0] + 1, start[0] + 1 + len(later))):
        raise _refusal(shown, "whose log lacks some versions")
    for part in checkpoints.get(start, []):
        yield pq.ParquetFile(part).read(_ACTIONS).to_pylist()
    for version in later:
        yield [json.loads(line) for line in commits[version].read_bytes().splitlines() if line]


def _refusal(shown: str, cause: str) -> DataError:
    return DataError(
        f"{shown} is a Delta table {cause}, so its rows cannot be read from its files. Load it "
        "with Spark or the deltalake package, and save it as plain Parquet."
    )
