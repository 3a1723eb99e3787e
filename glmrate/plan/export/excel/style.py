"""Putting values in a worksheet, so that text stays text, and making it fit to file."""

from collections.abc import Sequence
from typing import Any

from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.worksheet.worksheet import Worksheet

from glmrate.errors import DataError
from glmrate.plan.export.excel.workings import FIRST_ROW, Formula
from glmrate.plan.export.sheets.cells import column_letters

INK = "1F3864"
BOLD = Font(name="Calibri", size=11, bold=True)
QUIET = Font(name="Calibri", size=11, color="808080")
INPUT = PatternFill("solid", fgColor="FFF8DC")
RULE = Border(top=Side(style="thin", color=INK))
LEFT = Alignment(horizontal="left", vertical="top")
RIGHT = Alignment(horizontal="right", vertical="top")
WRAPPED = Alignment(horizontal="left", vertical="top", wrap_text=True)

_TITLE = Font(name="Calibri", size=14, bold=True, color=INK)
_NOTE = Font(name="Calibri", size=10, italic=True, color="595959")
_HEADER = Font(name="Calibri", size=11, bold=True, color="FFFFFF")
_HEADER_FILL = PatternFill("solid", fgColor=INK)
_LINE_HEIGHT = 15
_LONGEST_FORMULA = 8_192


def put(sheet: Worksheet, row: int, column: int, value: Any, **style: Any) -> Any:
    cell = sheet.cell(row, column)
    if isinstance(value, Formula):
        own = f"{sheet.title}!"
        cell.value = f"={value.replace(own, '')}"  # other sheets' names are in quotes
        if len(cell.value) > _LONGEST_FORMULA:
            raise DataError(
                f"Cell {cell.coordinate} of {sheet.title} needs a formula longer than Excel's "
                f"{_LONGEST_FORMULA:,} characters. Cross fewer variables, or use to_csv."
            )
    elif isinstance(value, str):
        cell.value = value
        cell.data_type = "s"  # whatever it starts with
        cell.number_format = "@" if len(value) < 255 else "General"
    else:
        cell.value = value
    for name, setting in style.items():
        setattr(cell, name, setting)
    return cell


def start(sheet: Worksheet, title: str, notes: Sequence[str], widths: Sequence[float]) -> None:
    """A title and notes above the header's row, and a page that prints one sheet wide."""
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[column_letters(column)].width = width
    span = len(widths)
    while (room := sum(widths) + 9 * (span - len(widths))) < 80:
        span += 1
    for row, lines, font, letter in ((1, [title], _TITLE, 1.45), (2, notes, _NOTE, 0.95)):
        put(sheet, row, 1, "\n".join(lines) or None, font=font, alignment=WRAPPED)
        sheet.merge_cells(start_row=row, start_column=1, end_row=row, end_column=span)
        rows = sum(line_count(line, room / letter) for line in lines) or 1
        sheet.row_dimensions[row].height = rows * (21 if row == 1 else 14)
    sheet.row_dimensions[3].height = 6
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    sheet.page_setup.orientation = "landscape" if room > 125 else "portrait"
    sheet.oddFooter.center.text = "&A, page &P of &N"


def header(sheet: Worksheet, names: Sequence[Any], row: int = FIRST_ROW - 1, left: int = 1) -> None:
    """The first `left` headings are aligned left, like the text under them."""
    lines = 1
    for column, name in enumerate(names, 1):
        side = Alignment("left" if column <= left else "right", "center", wrap_text=True)
        put(sheet, row, column, name, font=_HEADER, fill=_HEADER_FILL, alignment=side)
        width = sheet.column_dimensions[column_letters(column)].width
        lines = max(lines, line_count(str(name), width))
    sheet.row_dimensions[row].height = 4 + _LINE_HEIGHT * lines


def fit_row(sheet: Worksheet, row: int, texts: Sequence[tuple[str, float]]) -> None:
    """Make a row high enough for each text, wrapped at its width."""
    lines = max(line_count(text, width) for text, width in texts)
    sheet.row_dimensions[row].height = min(_LINE_HEIGHT * lines, 409)


def line_count(text: str, width: float) -> int:
    return int(max(len(text) - 1, 0) // width) + 1


def width_of(texts: Sequence[Any], least: float = 12, most: float = 48) -> float:
    return min(max([least, *(len(str(text)) + 3 for text in texts)]), most)
