"""Splitting a CSV file into cells, and refusing one that would split wrongly."""

import codecs
import csv
import io
import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from glmrate.errors import DataError, count

_SAVE_AS = "Save it as comma-separated UTF-8 text, or as Parquet."
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"ARROW1": "a Feather file",
    codecs.BOM_UTF16_LE: "UTF-16 text",
    codecs.BOM_UTF16_BE: "UTF-16 text",
}
_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}
# A file that was saved twice may have two byte order marks.
_PREAMBLE = re.compile(rb"\A(?:\xef\xbb\xbf|[\r\n])*")
_HEAD_BYTES = 1 << 16


def split_cells(content: bytes, source: str) -> pa.Table:
    """Every cell as text, under the header's names. `source` names the file in messages."""
    _require_text(content, source)
    content = _PREAMBLE.sub(b"", content, count=1)
    if not content or content.isspace():
        raise DataError(f"{source} is empty. It needs a header line and a line for each row.")
    _require_commas(content, source)
    _, names = next(_records(content, source))
    if len(names) == 1:  # a blank line is then an empty cell, except at the end
        content = content.rstrip(b"\r\n")
    if not content.endswith((b"\n", b"\r")):
        content += b"\n"
    quoted = b'"' in content
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            parse_options=arrow_csv.ParseOptions(
                newlines_in_values=quoted, ignore_empty_lines=len(names) > 1
            ),
            convert_options=arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid as error:
        _check_records(content, len(names), source)
        raise DataError(f"{source} cannot be read as CSV: {error}") from None
    # A quote left open swallows the rows after it, and pyarrow does not object.
    if quoted and any(map(_spans_lines, table.columns)):
        _check_records(content, len(names), source)
    return table


def _require_text(content: bytes, source: str) -> None:
    for mark, kind in _OTHER_FORMATS.items():
        if content.startswith(mark):
            raise DataError(f"{source} is {kind}, which cannot be read. {_SAVE_AS}")
    if b"\0" in content:
        raise DataError(f"{source} holds binary data, and is not Parquet. {_SAVE_AS}")
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
        raise DataError(
            f"{source} is not UTF-8 text: line {line:,} has the byte "
            f"0x{content[error.start]:02X}. {_SAVE_AS}"
        ) from None


def _require_commas(content: bytes, source: str) -> None:
    head = re.sub(r'"[^"]*"', "x", content[:_HEAD_BYTES].decode(errors="ignore"))
    header, *rest = re.split(r"[\r\n]+", head, maxsplit=2)
    for separator, plural in _OTHER_SEPARATORS.items():
        if not (n := header.count(separator)):
            continue
        # With decimal commas, such a file may well split evenly at its commas too.
        in_step = bool(rest) and rest[0].count(separator) == n
        padding = separator == "\t" and ",\t" in header
        if "," not in header or (in_step and not padding):
            raise DataError(f"{source} is separated by {plural}, not by commas. {_SAVE_AS}")


def _records(content: bytes, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line where it starts. Slow, but strict about quotes."""
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""), strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{source} has a cell that does not end properly, from line {line:,} ({error}). "
            "Close its quotes, and write a quote inside it twice."
        ) from None


def _check_records(content: bytes, width: int, source: str) -> None:
    for line, cells in _records(content, source):
        if cells and len(cells) != width:
            raise DataError(
                f"{source} has {count(len(cells), 'cell')} on line {line:,}, but "
                f"{count(width, 'name')} in its header: {','.join(cells)[:80]!r}. The header must "
                "be the first line, and a cell that holds a comma must be in double quotes."
            )


def _spans_lines(cells: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.match_substring_regex(pc.unique(cells), r"[\r\n]")).as_py())
