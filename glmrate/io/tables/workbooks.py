"""A sheet of an Excel workbook as a grid of text."""

import datetime
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, islice, zip_longest
from typing import Any

import pyarrow as pa

from glmrate._archives import open_workbook, sheet_rows
from glmrate._threads import BLOCK_ROWS
from glmrate.data.parsing.numbers import SURE_POINT, is_figure
from glmrate.data.spellings import find_name
from glmrate.errors import DataError, first_few, suggestion, warn
from glmrate.io.tables.grid import HEAD_ROWS, CellGrid, check_names, find_header
from glmrate.io.tables.remarks import has_values

_LONGEST_COVER = 25  # rows
_Rows = Iterator[list[str]]
_Sheets = Mapping[str, Callable[[], _Rows]]


def read_xlsx(
    content: bytes,
    source: str,
    sheet: str | int | None,
    header_row: int | None,
    names: Sequence[str] | None,
) -> CellGrid:
    def rows(page: Any) -> _Rows:
        for row in sheet_rows(page, source):
            yield [_text(cell.value, cell.number_format) for cell in row]

    with open_workbook(io.BytesIO(content), source) as book:
        sheets = {page.title: partial(rows, page) for page in book.worksheets}
        hidden = {page.title for page in book.worksheets if page.sheet_state != "visible"}
        name = _choose(sheets, hidden, sheet, source)
        return _grid(sheets[name](), name, source, header_row, names)


def read_xls(
    content: bytes,
    source: str,
    sheet: str | int | None,
    header_row: int | None,
    names: Sequence[str] | None,
) -> CellGrid:
    """Excel 97 to 2003."""
    import xlrd

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_958_466:
            return _text(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        shape = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _text(value, shape and shape.format_str)

    def rows(page: Any) -> _Rows:
        return ([text(cell) for cell in row] for row in page.get_rows())

    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, logfile=io.StringIO()
        )
    except Exception as error:  # xlrd lets errors of every kind through
        raise DataError(
            f"{source} cannot be read as an Excel workbook: {error}. If it has a password, "
            "save it without."
        ) from None
    sheets = {page.name: partial(rows, page) for page in book.sheets()}
    name = _choose(sheets, {page.name for page in book.sheets() if page.visibility}, sheet, source)
    return _grid(sheets[name](), name, source, header_row, names)


def _text(value: Any, number_format: str | None) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if type(value) is int and number_format and not number_format.strip("0"):
        return str(value).zfill(len(number_format))  # a code, shown with its leading zeros
    return repr(value).replace(".", SURE_POINT) if isinstance(value, float) else str(value)


def _choose(sheets: _Sheets, hidden: set[str], wanted: str | int | None, source: str) -> str:
    names = list(sheets)
    if not names:
        raise DataError(f"{source} has no worksheet.")
    if wanted is not None:
        if (name := find_name(str(wanted), names)) is not None and isinstance(wanted, str):
            return name
        if isinstance(wanted, int) and 0 <= wanted < len(names):
            return names[wanted]
        hint = suggestion(str(wanted), names) or f" It has {first_few(names, 12)}."
        raise DataError(f"{source} has no sheet {wanted!r}.{hint}")
    visible = [name for name in names if name not in hidden] or names
    if len(visible) == 1:
        return visible[0]
    heads = {
        name: [[cell for cell in row if cell] for row in islice(sheets[name](), HEAD_ROWS)]
        for name in visible
    }
    tables = [name for name in visible if sum(len(row) > 1 for row in heads[name]) > 1]
    tables = [name for name in tables if not _is_cover(heads[name])] or tables
    if len(tables) > 1:
        warn(
            f"{source} has tables on the sheets {first_few(tables)}. Only {tables[0]!r} was "
            "read. Choose one with sheet= (--sheet)."
        )
    return (tables or [name for name in visible if any(heads[name])] or visible)[0]


def _is_cover(rows: list[list[str]]) -> bool:
    """Two columns are a cover page or a list of notes, unless they are long or one has figures."""
    pairs = [row for row in rows if len(row) > 1]
    if len(pairs) > _LONGEST_COVER or max(map(len, pairs)) > 2:
        return False
    is_table = any(is_figure(cells[1:]).mean() > 0.8 for cells in zip(*pairs, strict=True))
    return len(pairs) < 3 or not is_table


def _grid(
    rows: _Rows, sheet: str, source: str, header_row: int | None, given: Sequence[str] | None
) -> CellGrid:
    skipped = sum(1 for _ in islice(rows, (header_row or 1) - 1))
    head = list(islice(rows, HEAD_ROWS))
    where = f"{source} (sheet {sheet!r})"
    place = find_header(head[:1] if header_row else head, where)
    place = -1 if given and not header_row else place
    names, body = head[place] if place >= 0 else [], chain(head[place + 1 :], rows)
    parts: list[list[pa.Array]] = []
    while block := list(islice(body, BLOCK_ROWS)):
        cells = zip_longest(*(row or [""] for row in block), fillvalue="")
        parts.append([pa.array(column, pa.string()) for column in cells])
    width = max(map(len, [names, *parts]))
    columns = [
        pa.chunked_array(
            [part[i] if i < len(part) else pa.repeat("", len(part[0])) for part in parts],
            pa.string(),
        )
        for i in range(width)
    ]
    names = [name.replace(SURE_POINT, ".") for name in names] + [""] * (width - len(names))
    if given:
        columns = [own for name, own in zip(names, columns, strict=True) if name or has_values(own)]
        names = check_names(given, len(columns), where)
    first = skipped + place + 2
    return CellGrid(names, columns, lambda row: f"row {first + row:,} of the sheet {sheet!r}")
