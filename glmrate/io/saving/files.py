"""Models and plans as versioned JSON files."""

import hashlib
import json
import zlib
from pathlib import Path
from typing import Any

from glmrate._files import StrPath, atomic_write
from glmrate._version import __version__
from glmrate.errors import DataError
from glmrate.io.saving.codec import Decoder, Encoder, TooLarge, UnknownPart

# Release 0.1 reads version 1, and would ignore a fitted field that it does not know.
VERSION = 2
MAX_FILE_BYTES = 500_000_000


def save(obj: Any, path: StrPath) -> None:
    """Write a model or a plan to a JSON file that every later release can open.

    The file holds no training rows. If the write fails, any earlier file is left whole.

    Parameters
    ----------
    obj : model or plan
    path : str or path-like

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gr.save(model, pathlib.Path(folder, "model.json"))
    ...     gr.load(pathlib.Path(folder, "model.json")).predict_rate({"zone": "B"})
    array([1.5])
    """
    if not hasattr(obj, "predict"):
        raise TypeError(f"save takes a model or a plan, then a path, not a {type(obj).__name__}.")
    if hasattr(obj, "_require_fitted"):
        obj._require_fitted()
    body = _text(Encoder().encode(obj))
    _check_size(len(body) + 1000, "This model")  # with its head
    head = {
        "format": "glmrate",
        "version": VERSION,
        "written_by": __version__,
        "sha256": _digest(body),
    }
    with atomic_write(path) as stream:
        stream.write(f'{json.dumps(head)[:-1]},\n"object": {body}}}\n'.encode())


def load(path: StrPath) -> Any:
    """Open a file that `save` wrote. No code in it is run, and predictions come back bit for bit.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    model or plan

    Raises
    ------
    DataError
        If the file is not glmrate's, is damaged or edited, or comes from a newer release.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import glmrate as gr
    >>> model = gr.GammaGLM("loss ~ 1").fit({"loss": [100, 300]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gr.save(model, pathlib.Path(folder, "model.json"))
    ...     gr.load(pathlib.Path(folder, "model.json"))
    GammaGLM(formula='loss ~ 1')
    """
    name = repr(str(path))
    document = _read(path, name)
    version = document.get("version")
    newer = f"{name} was written by glmrate {document.get('written_by')}, which is newer than this"
    if type(version) is int and version > VERSION:
        raise DataError(f"{newer}: it has format version {version}. Upgrade glmrate to open it.")
    try:
        body = document["object"]
        if type(version) is not int or _digest(_text(body)) != document["sha256"]:
            raise ValueError("its contents do not match their checksum")
        loaded = Decoder(version).decode(body)
        if not hasattr(loaded, "predict"):
            raise ValueError("it holds no model or plan")
        if hasattr(loaded, "_require_fitted") and not loaded.__sklearn_is_fitted__():
            raise ValueError("its model is not fitted")
    except UnknownPart as error:
        raise DataError(f"{newer}: it holds a {error}. Upgrade glmrate to open it.") from None
    except TooLarge as error:
        raise DataError(f"{name} is too large to open: {error}.") from None
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(
            f"{name} is damaged or was edited: {cause}. Restore it, or save the model again."
        ) from None
    return loaded


_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    zlib.error,
)


def _read(path: StrPath, name: str) -> dict[str, Any]:
    file = Path(path).expanduser()
    _check_size(file.stat().st_size, name)
    content = file.read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{name} is damaged, or is not a glmrate file: it is not valid JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != "glmrate":
        raise DataError(f"{name} is JSON, but not a model or a plan that glmrate saved.")
    return document


def _check_size(size: int, name: str) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"{name} takes {size // 10**6:,} MB, and the limit for a saved model is "
            f"{MAX_FILE_BYTES // 10**6:,} MB. Most take under 1 MB."
        )


def _text(body: Any) -> str:
    return json.dumps(body, separators=(",", ":"), allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
