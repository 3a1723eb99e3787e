"""ARFF, the format of Weka and OpenML: a declared type for each column, then rows of text."""

import re
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from glmrate.data.parsing.cells import Conventions, typed_column
from glmrate.data.parsing.numbers import plain_integers
from glmrate.errors import DataError, count, first_few

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_CELL = re.compile(rf"[ \t]*+({_QUOTED}|[^,%]*+)[ \t]*+(,|%.*|$)")
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|\w+)")
_DATA = re.compile(r"(?im)^[ \t]*@data[ \t]*(?:%[^\r\n]*)?(?:\r?\n|\Z)")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_NUMBERS = ("numeric", "real", "integer")


def read_arff(text: str, source: str) -> pd.DataFrame:
    if not (data := _DATA.search(text)):
        raise DataError(f"{source} is an ARFF file with no @data line.")
    head = text[: data.end()].splitlines()
    lines = (line.strip() for line in head if line.lstrip().lower().startswith("@attribute"))
    declared = [_attribute(line, source) for line in lines]
    body, width = text[data.end() :], len(declared)
    columns = _plain_columns(body, width) or _columns(body, width, len(head) + 1, source)
    pairs = zip(declared, columns, strict=True)
    typed = [_typed(cells, name, kind, source) for (name, kind), cells in pairs]
    return pd.DataFrame(dict(enumerate(typed))).set_axis([name for name, _ in declared], axis=1)


def _attribute(line: str, source: str) -> tuple[str, str]:
    found = _ATTRIBUTE.match(line)
    if not found or not (found[2][0] == "{" or found[2].lower() in (*_NUMBERS, "string", "date")):
        raise DataError(f"{source} has an ARFF attribute that cannot be read: {line[:80]!r}.")
    return _value(found[1]) or "?", found[2]


def _plain_columns(body: str, width: int) -> list[pa.ChunkedArray] | None:
    """A short cut for rows with only single quotes, and no comments, escapes or padding."""
    if any(sign in body for sign in ('"', "%", "\\", "{", "\t", ", ", " ,", "\n ", " \n", " \r")):
        return None
    names = [str(place) for place in range(width)]
    with suppress(pa.ArrowInvalid):
        return arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(quote_char="'"),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["?"],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        ).columns
    return None


def _columns(body: str, width: int, first: int, source: str) -> list[pa.ChunkedArray]:
    rows = []
    for number, line in enumerate(map(str.strip, body.split("\n")), first):
        if line.startswith("{"):
            raise DataError(f"{source} is sparse ARFF, which cannot be read. Save it as CSV.")
        if line and not line.startswith("%"):
            rows.append(_cells(line))
            if len(rows[-1]) != width:
                raise DataError(
                    f"{source} has {count(len(rows[-1]), 'cell')} on line {number:,}, but "
                    f"{count(width, 'ARFF attribute')}: {line[:80]!r}."
                )
    return [pa.chunked_array([[row[i] for row in rows]], pa.string()) for i in range(width)]


def _cells(line: str) -> list[str | None]:
    cells, start = [], 0
    while found := _CELL.match(line, start):
        cells.append(_value(found[1].strip()))
        if found[2] != ",":
            break
        start = found.end()
    return cells


def _value(cell: str) -> str | None:
    if not (cell.startswith(("'", '"')) and re.fullmatch(_QUOTED, cell)):
        return None if cell == "?" else cell
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), cell[1:-1])


def _typed(cells: pa.ChunkedArray, name: str, kind: str, source: str) -> pd.Series:
    if kind.lower() == "string":
        return cells.to_pandas()
    if not kind.startswith("{"):
        rules = Conventions(decimal=".", separator=",")
        if kind.lower() in _NUMBERS:  # so 007 is no code
            with suppress(pa.ArrowInvalid):
                is_whole = pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))).as_py()
                return cells.cast(pa.int64() if is_whole else pa.float64()).to_pandas()
        filled = pc.fill_null(cells, "")
        return typed_column(filled, rules, lambda i: f"row {i + 1:,}", as_text=False).series
    levels = pc.unique(pa.array(_cells(kind[1:-1]), pa.string()).drop_null())
    codes = pc.index_in(cells, levels)
    if codes.null_count > cells.null_count:
        strays = pc.unique(cells.filter(codes.is_null())).drop_null().to_pylist()
        raise DataError(
            f"{source} has {first_few(strays)} in column {name!r}, whose ARFF attribute does not "
            "list that."
        )
    numbers = plain_integers(pa.chunked_array([levels]))
    categories = levels.to_pandas() if numbers is None else numbers
    return pd.Series(pd.Categorical.from_codes(pc.fill_null(codes, -1).to_numpy(), categories))
