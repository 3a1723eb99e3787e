"""Workbooks and other packed files, opened within limits on what they unpack to."""

import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from glmrate.errors import DataError

MAX_WORKBOOK_BYTES = 2_000_000_000
MAX_SHEET_CELLS = 100_000_000
MAX_EXPANSION = 200  # real tables shrink 3 to 30 times
ALWAYS_UNPACKED = 200_000_000

# What zipfile and the XML parsers raise on a damaged file.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError)
_BAD_CONTENT = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError)


def check_expansion(packed: int, unpacked: int, source: str) -> None:
    if unpacked > max(ALWAYS_UNPACKED, MAX_EXPANSION * packed):
        raise DataError(
            f"{source} unpacks to more than {MAX_EXPANSION} times its size, which is the limit "
            f"above {ALWAYS_UNPACKED // 10**6} MB. If it is a real table, unpack it or save it "
            "as CSV."
        )


@contextmanager
def open_workbook(stream: BinaryIO, source: str) -> Iterator[Any]:
    """An openpyxl workbook of values, read row by row. Damage becomes a `DataError`."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(stream) as archive:
            # zipfile never gives more than a member's declared size.
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_WORKBOOK_BYTES:
            raise DataError(
                f"{source} unpacks to {unpacked // 10**6:,} MB, and the limit for a workbook is "
                f"{MAX_WORKBOOK_BYTES // 10**6:,} MB. Save the table as CSV."
            )
        check_expansion(stream.seek(0, 2), unpacked, source)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about formatting
            book = load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            try:
                yield book
            finally:
                book.close()
    except DataError:
        raise
    except (*_DAMAGE, *_BAD_CONTENT) as error:
        raise DataError(f"{source} cannot be read as an Excel workbook: {error}") from None


def sheet_rows(sheet: Any, source: str, *, values_only: bool = False) -> Iterator[tuple[Any, ...]]:
    """The rows from the first, each as far as its last cell."""
    sheet.reset_dimensions()  # some programs record the wrong size
    width = 1
    for number, row in enumerate(sheet.iter_rows(values_only=values_only), 1):
        end = len(row)
        while end and (row[end - 1] if values_only else row[end - 1].value) is None:
            end -= 1
        width = max(width, end)
        if number * max(width if end else 1, len(row)) > MAX_SHEET_CELLS or number > 1 << 20:
            raise DataError(
                f"{source} has a sheet, {sheet.title!r}, that spans more than "
                f"{MAX_SHEET_CELLS:,} cells, which is the limit. Delete any stray cells far "
                f"from the table (see row {number:,}), or save it as CSV."
            )
        yield tuple(row[:end])
