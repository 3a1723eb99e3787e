"""A filing's sections as sheets, in front of the plan's own workbook."""

import io
import math
from collections.abc import Sequence

from openpyxl import Workbook
from openpyxl.drawing.image import Image
from openpyxl.drawing.spreadsheet_drawing import AnchorMarker, OneCellAnchor
from openpyxl.drawing.xdr import XDRPositiveSize2D
from openpyxl.styles import Alignment, Font
from openpyxl.utils.units import pixels_to_EMU
from openpyxl.worksheet.pagebreak import Break
from openpyxl.worksheet.worksheet import Worksheet

from glmrate.plan.export.excel import style
from glmrate.plan.export.sheets.cells import shown
from glmrate.reporting.filing.figures import as_number
from glmrate.reporting.page import Chart, Section, Text, TextTable, as_png

_HEADING = Font(name="Calibri", size=12, bold=True, color=style.INK)
_FONTS = {
    "lead": Font(name="Calibri", size=12, bold=True),
    "caution": Font(name="Calibri", size=11, color="B34700"),
    "note": Font(name="Calibri", size=10, italic=True, color="595959"),
}
_FIGURE = Alignment(horizontal="right", vertical="top", wrap_text=True)
_TABS = {"Summary": "Filing", "Current, indicated and selected": "Relativities"}
_LEAST_WIDTH = 110  # in letters, which holds two charts side by side
_PIXELS, _ROW_PIXELS, _LETTER_PIXELS = 380, 20, 7  # of a chart's width, a row and a letter
_LONGEST_TEXT = 32_000
_PAGE_SHAPE = 1.28  # a printed page's height over its width, on the safe side


def add_sections(
    book: Workbook, title: str, subtitle: str, sections: Sequence[Section]
) -> list[str]:
    """Returns the names of the new sheets."""
    names = []
    for place, section in enumerate(sections):
        page = book.create_sheet(_TABS.get(section.title, section.title), place)
        heading, notes = (title, [subtitle]) if not place else (section.title, [])
        _Writer(page, section, shown(heading), notes).write()
        names.append(page.title)
    book.active = 0
    for page in book.worksheets:
        page.sheet_view.tabSelected = page.title == names[0]
    return names


class _Writer:
    def __init__(self, page: Worksheet, section: Section, heading: str, notes: list[str]) -> None:
        self._page, self._section, self._row = page, section, 4
        self._widths = _widths([grid for part in section.parts for grid in part.grids])
        style.start(page, heading, notes, self._widths)
        page.page_setup.orientation = "portrait"
        self._page_top = 1

    def write(self) -> None:
        for part in self._section.parts:
            first = self._row
            if part.heading:
                style.put(self._page, self._row, 1, shown(part.heading), font=_HEADING)
                self._row += 1
            for text in part.texts:
                self._text(text)
            for start in range(0, len(part.charts), 2):
                self._charts(part.charts[start : start + 2])
                if len(part.charts) > 1 or not part.grids:  # one chart stays with its table
                    self._keep_together(first)
                    first = self._row
            for grid in part.grids:
                self._table(grid)
                self._keep_together(first)
                first = self._row
            self._row += not part.grids

    def _keep_together(self, first: int) -> None:
        """Start a printed page at `first`, if the rows from there would not fit on this one."""
        room = _PAGE_SHAPE * sum(self._widths) * _LETTER_PIXELS
        if self._height(self._page_top, self._row) > room and first > max(self._page_top, 4):
            self._page.row_breaks.append(Break(id=first - 1))
            self._page_top = first

    def _height(self, first: int, last: int) -> float:
        heights = self._page.row_dimensions
        points = ((heights[row].height if row in heights else None) for row in range(first, last))
        return sum(_ROW_PIXELS if own is None else own * 4 / 3 for own in points)

    def _text(self, text: Text) -> None:
        words, look = (
            shown(text.text, _LONGEST_TEXT),
            {"font": _FONTS[text.role]} if text.role else {},
        )
        style.put(self._page, self._row, 1, words, alignment=style.WRAPPED, **look)
        row, last = self._row, len(self._widths)
        self._page.merge_cells(start_row=row, start_column=1, end_row=row, end_column=last)
        style.fit_row(self._page, row, [(words, sum(self._widths))])
        self._row += 1

    def _charts(self, charts: Sequence[Chart]) -> None:
        tallest = 0.0
        for place, chart in enumerate(charts):
            image = Image(io.BytesIO(as_png(chart)))
            height = _PIXELS * image.height / image.width
            column, offset = 0, float(place * _PIXELS)
            while offset >= (pixels := self._widths[column] * _LETTER_PIXELS):
                column, offset = column + 1, offset - pixels
            corner = AnchorMarker(column, pixels_to_EMU(offset), self._row - 1, 0)
            image.anchor = OneCellAnchor(
                corner, XDRPositiveSize2D(*map(pixels_to_EMU, (_PIXELS, height)))
            )
            self._page.add_image(image)
            tallest = max(tallest, height)
        for row in range(self._row, self._row + math.ceil(tallest / _ROW_PIXELS) + 1):
            self._page.row_dimensions[row].height = _ROW_PIXELS * 3 / 4
        self._row = row + 1

    def _table(self, grid: TextTable) -> None:
        style.header(self._page, list(map(shown, grid.header)), self._row, grid.labels)
        for row, cells in enumerate(grid.rows, self._row + 1):
            texts = []
            for column, cell in enumerate(cells, 1):
                if column > grid.labels and (found := as_number(cell)) is not None:
                    look = {"number_format": found[1], "alignment": style.RIGHT}
                    style.put(self._page, row, column, found[0], **look)
                elif cell:
                    text, side = (
                        shown(cell, _LONGEST_TEXT),
                        _FIGURE if column > grid.labels else style.WRAPPED,
                    )
                    style.put(self._page, row, column, text, alignment=side)
                    texts.append((text, self._widths[column - 1] - 1))
            if any(len(text) > width for text, width in texts):
                style.fit_row(self._page, row, [(text, 0.9 * width) for text, width in texts])
        self._row += len(grid.rows) + 2


def _widths(grids: Sequence[TextTable]) -> list[float]:
    """Each column as wide as its cells, with long text wrapped, and spare ones to fill a page."""
    widths: list[float] = []
    for grid in grids:
        widths += [12] * (len(grid.header) - len(widths))
        for column, name in enumerate(grid.header):
            words = [*name.split(), *(row[column] for row in grid.rows[:500])]
            most = 44 if len(grid.header) <= 3 else 34
            widths[column] = max(widths[column], style.width_of(words, 12, most))
    while sum(widths) < _LEAST_WIDTH:
        widths.append(min(max(_LEAST_WIDTH - sum(widths), 1), 40))
    return widths
