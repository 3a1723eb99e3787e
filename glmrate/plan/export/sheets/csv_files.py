"""A plan as a folder of CSV files."""

import csv
import io
import json
import shutil
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glmrate._files import StrPath, atomic_write
from glmrate.data.parsing.charsets import as_utf8
from glmrate.errors import DataError
from glmrate.plan.core.parts import Contents
from glmrate.plan.export.excel import notes
from glmrate.plan.export.sheets.cells import TINY, Untyped, reads_as_value
from glmrate.plan.export.sheets.grid import Grid, warn_of_unread
from glmrate.plan.export.sheets.layout import SUMMARY, lay_out
from glmrate.plan.export.sheets.reading import read_contents

_STRUCTURE = "structure.json"


def write_folder(contents: Contents, path: StrPath) -> None:
    layout = lay_out(contents)
    summary = [("item", "value"), *layout.figures.items(), *notes.summary_lines(contents)]
    files = {f"{SUMMARY}.csv": _csv(summary)}
    files.update(
        {f"{sheet.name}.csv": _csv([sheet.header, *sheet.rows]) for sheet in layout.sheets}
    )
    files[_STRUCTURE] = json.dumps(layout.structure, indent=1).encode()
    folder = Path(path).expanduser()
    if folder.is_dir():
        # Without its structure, a folder that is half old and half new cannot be read as a plan.
        (folder / _STRUCTURE).unlink(missing_ok=True)
        _write(files, folder)
        return
    if folder.exists() or not folder.parent.is_dir():
        raise DataError(f"Cannot make the folder {str(path)!r}, to hold a CSV file for each table.")
    scratch = folder.with_name(f".{uuid.uuid4().hex}.tmp")
    scratch.mkdir()
    try:
        _write(files, scratch)
        scratch.rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def read_folder(path: StrPath) -> Contents:
    folder = Path(path).expanduser()
    folder.stat()
    try:
        structure = json.loads((folder / _STRUCTURE).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise DataError(
            f"{str(path)!r} is not a folder from to_csv: it has no readable {_STRUCTURE}."
        ) from None

    read = set()

    def fetch(sheet: str, headings: Sequence[str]) -> Grid:
        name = Path(f"{sheet}.csv").name
        read.add(name.casefold())
        try:
            text = as_utf8((folder / name).read_bytes(), f"File {name!r}", None).decode()
        except FileNotFoundError:
            raise DataError(f"{str(path)!r} has no file {name!r}. Put it back.") from None
        grids = (_split(text, name, separator) for separator in ",;\t|")
        headed = (grid for grid in grids if grid.header_row(headings) is not None)
        return next(headed, None) or _split(text, name, ",")

    contents = read_contents(structure, fetch, folder.resolve().name)
    names = sorted(file.name for file in folder.iterdir() if not file.name.startswith("."))
    unread = [n for n in names if n.casefold().endswith(".csv") and n.casefold() not in read]
    warn_of_unread(unread, "file", repr(str(path)))
    return contents


def _split(text: str, name: str, separator: str) -> Grid:
    try:
        rows = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        return Grid(f"File {name!r}", [list(map(_read, row)) for row in rows], separator)
    except csv.Error as error:
        raise DataError(f"Cannot read {name!r}: {error}. Save it as UTF-8 CSV.") from None


def _write(files: dict[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        with atomic_write(folder / name) as stream:
            stream.write(content)


def _csv(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([_marked(value) for value in row] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _marked(value: Any) -> Any:
    """An apostrophe before text that a spreadsheet would take for a formula or a value."""
    if isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@'") or reads_as_value(value)):
        return f"'{value}"
    if isinstance(value, float) and 0 < abs(value) < TINY:
        return f"'{float(value)!r}"
    if isinstance(value, float) and 0 < abs(value) < 1e-4:
        return np.format_float_positional(value)  # a spreadsheet saves 1.2345e-05 as 1.23E-05
    return value


def _read(text: str) -> str | None:
    return text[1:] if text.startswith("'") else Untyped(text) if text else None
