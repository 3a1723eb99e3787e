"""Objects as JSON values, and back. What JSON lacks is an object with a "$" key that names it."""

import base64
import math
import zlib
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator

from glmrate.data.values import Instant
from glmrate.errors import DataError
from glmrate.io.saving.schema import SAVED, arguments_of, caches_of, class_of, name_of
from glmrate.models.base.splitters import is_splitter

MAX_UNPACKED_BYTES = 2_000_000_000

_READABLE = 2_000  # arrays up to this size are written as numbers, and larger ones packed
_SKLEARN_STATE = ("_metadata_request", "_skl_callbacks")  # they steer fits, and no price needs them
_DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}


class Encoder:
    """An object that is used twice, as a factor is by its terms, is written once."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}
        self._unpacked = 0

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, Instant):
            return {"$": "date", "seconds": float(value)}
        if isinstance(value, float):
            return value if math.isfinite(value) else {"$": "float", "value": repr(value)}
        if isinstance(value, pd.Series):  # an argument by level
            value = dict(value.items())
        if isinstance(value, list | Set | pd.Index | pd.api.extensions.ExtensionArray):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple | range):
            return {"$": "tuple", "items": self.encode(list(value))}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key != "$" for key in value):
                return {key: self.encode(item) for key, item in value.items()}
            return {"$": "dict", "items": [self.encode(list(pair)) for pair in value.items()]}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, sparse.csr_array):
            parts = [value.data, value.indices, value.indptr]
            return {
                "$": "sparse",
                "shape": list(map(int, value.shape)),
                "parts": self.encode(parts),
            }
        if isinstance(value, pd.DataFrame):
            columns = {name: value[name].to_numpy() for name in value}
            texts = [name for name in value if isinstance(value[name].dtype, pd.StringDtype)]
            return {
                "$": "table",
                **self.encode({"columns": columns, "texts": texts, "attrs": value.attrs}),
            }
        if is_splitter(value):  # it may hold the training rows' folds, and no price needs it
            return f"{type(value).__name__}, which was not saved"
        return self._object(value)

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        self._unpacked = _within_limit(self._unpacked, array.shape)
        dtype = _DTYPES.get(array.dtype.kind, "object")
        head = {"$": "array", "dtype": dtype, "shape": list(array.shape)}
        if dtype == "object" or array.size <= _READABLE:
            return head | {"values": self.encode(array.ravel().tolist())}
        raw = array.astype(np.dtype(dtype).newbyteorder("<")).tobytes()
        return head | {"packed": base64.b64encode(zlib.compress(raw, 1)).decode()}

    def _object(self, value: Any) -> dict[str, Any]:
        if id(value) in self._seen:
            return {"$": "same", "id": self._seen[id(value)][0]}
        kind = name_of(type(value))
        if kind is None or kind not in SAVED:
            raise TypeError(
                f"A {type(value).__module__}.{type(value).__name__} cannot be saved as JSON: only "
                "glmrate's own models and plans can. Use pickle or joblib for anything that holds "
                "one."
            )
        encoded = self.encode(_fields(value, kind))
        self._seen[id(value)] = len(self._seen), value
        return {"$": "object", "kind": kind, "id": len(self._seen) - 1, **encoded}


def _fields(value: Any, name: str) -> dict[str, dict[str, Any]]:
    """By saved name. Attributes that the schema does not list, such as a user's, are "extra"."""
    cls, kind = class_of(name), SAVED[name]
    held = {key: getattr(value, key) for key in arguments_of(cls)}
    body: dict[str, dict[str, Any]] = {"arguments": {}}
    if isinstance(value, BaseEstimator):  # any other kind is whole once it is constructed
        unsaved = {*caches_of(cls), *getattr(value, "_unsaved", ()), *_SKLEARN_STATE}
        held |= {key: item for key, item in vars(value).items() if key not in unsaved}
        body["fitted"] = {}
    for key, item in held.items():
        group = "arguments" if key in arguments_of(cls) else "fitted"
        saved = kind.saved_names.get(key)
        body.setdefault(group if saved else "extra", {})[saved or key] = item
    if absent := _absent(name, body["arguments"] | body.get("fitted", {})):
        raise ValueError(f"This model cannot be saved, since it lacks {absent}. Fit it again.")
    return body


def _absent(name: str, saved: dict[str, Any]) -> str | None:
    """The first field that an object of this kind must have in a file, and does not."""
    cls, kind = class_of(name), SAVED[name]
    for field in kind.expected(cls, kind.required, saved):
        is_written = issubclass(cls, BaseEstimator) or kind.python_names[field] in arguments_of(cls)
        if is_written and field not in saved:
            return f"{name}.{field}"
    return None


class Decoder:
    def __init__(self, version: int) -> None:
        self._version = version
        self._objects: dict[int, Any] = {}
        self._unpacked = 0

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) if isinstance(item, list | dict) else item for item in value]
        if not isinstance(value, dict):
            return value
        parts = {key: self.decode(item) for key, item in value.items()}
        match parts.get("$"):
            case None:
                return parts
            case "float":
                return float(parts["value"])
            case "date":
                return Instant(parts["seconds"])
            case "tuple":
                return tuple(parts["items"])
            case "dict":
                return dict(parts["items"])
            case "array":
                self._unpacked = _within_limit(self._unpacked, parts["shape"])
                return _array(parts)
            case "sparse":
                matrix = sparse.csr_array(tuple(parts["parts"]), shape=tuple(parts["shape"]))
                matrix.check_format()
                return matrix
            case "table":
                return _table(parts)
            case "same":
                return self._objects[parts["id"]]
            case "object":
                self._objects[parts["id"]] = _object(parts, self._version)
                return self._objects[parts["id"]]
        raise UnknownPart(parts["$"])


class UnknownPart(DataError):
    """A file names something that this release does not have."""


class TooLarge(DataError):
    """A model's arrays are beyond what a file may hold."""


def _within_limit(so_far: int, shape: Any) -> int:
    """The bytes of all the arrays, with one more of this shape."""
    if not all(type(size) is int and size >= 0 for size in shape):
        raise ValueError(f"an array has the shape {shape!r:.80}")
    if (total := so_far + 8 * math.prod(shape)) > MAX_UNPACKED_BYTES:
        raise TooLarge(f"its arrays take more than the limit of {MAX_UNPACKED_BYTES // 10**6:,} MB")
    return total


def _array(parts: dict[str, Any]) -> np.ndarray:
    if parts["dtype"] == "object":
        return np.fromiter(parts["values"], dtype=object).reshape(parts["shape"])
    dtype = np.dtype(_DTYPES[parts["dtype"][0]])
    if "values" in parts:
        return np.array(parts["values"], dtype=dtype).reshape(parts["shape"])
    size = math.prod(parts["shape"]) * dtype.itemsize
    raw = zlib.decompressobj().decompress(base64.b64decode(parts["packed"]), size + 1)
    return np.frombuffer(raw, dtype.newbyteorder("<")).astype(dtype).reshape(parts["shape"])


def _table(parts: dict[str, Any]) -> pd.DataFrame:
    columns = parts["columns"].items()
    table = pd.DataFrame(
        {k: pd.Series(v, dtype=None if k in parts["texts"] else v.dtype) for k, v in columns}
    )
    table.attrs = parts["attrs"]
    return table


def _object(parts: dict[str, Any], version: int) -> Any:
    name = parts["kind"]
    if name not in SAVED:
        raise UnknownPart(name)
    cls, kind = class_of(name), SAVED[name]
    saved = parts["arguments"] | parts.get("fitted", {})
    # Version 1 wrote a user's own attributes among the fitted ones.
    for field in parts["arguments"] if version == 1 else saved:
        if field not in kind.python_names:
            raise UnknownPart(f"{name}.{field}")
    if absent := _absent(name, saved):
        raise KeyError(absent)
    fields = kind.restored(cls, parts.get("extra", {}) | saved)
    made = cls(**{key: fields.pop(key) for key in arguments_of(cls) if key in fields})
    if isinstance(made, BaseEstimator):
        vars(made).update(fields)
    return made
