"""The sheet of one table: a list, or a grid."""

from typing import Any

from openpyxl.formatting.rule import DataBarRule
from openpyxl.worksheet.worksheet import Worksheet

from glmrate.plan.export.excel.style import (
    BOLD,
    INPUT,
    LEFT,
    QUIET,
    RIGHT,
    header,
    put,
    start,
    width_of,
)
from glmrate.plan.export.excel.workings import FIRST_ROW
from glmrate.plan.export.sheets.cells import column_letters
from glmrate.plan.export.sheets.layout import Sheet
from glmrate.plan.export.sheets.two_way import NO_CELL

_LEVEL: dict[str, Any] = {"alignment": LEFT}
_EDGE: dict[str, Any] = {"alignment": LEFT, "font": QUIET}  # beside a band's name


def write_table(page: Worksheet, sheet: Sheet) -> None:
    (_list if sheet.two_way is None else _grid)(page, sheet)


def write_exposures(page: Worksheet, sheets: list[Sheet]) -> None:
    """On a sheet of their own, since a grid may grow both down and across."""
    grids = [(sheet.title, sheet.two_way) for sheet in sheets if sheet.two_way is not None]
    first = width_of([key[0] for _, grid in grids for key in [grid.side, *grid.keys[:200]]], 18)
    widths = [first, *[13] * max(len(grid.top[0]) - 1 for _, grid in grids)]
    start(page, "Exposure of the two-way tables", ["No price depends on this sheet."], widths)
    row = FIRST_ROW - 1
    for title, grid in grids:
        put(page, row, 1, title, font=BOLD)
        header(page, [grid.side[0], *grid.top[0][1:]], row + 1)
        for line, (key, sizes) in enumerate(zip(grid.keys, grid.exposure, strict=False), row + 2):
            put(page, line, 1, key[0], alignment=LEFT)
            for column, size in enumerate(sizes, 2):
                put(page, line, column, size, number_format="#,##0.0")
        row += len(grid.exposure) + 3


def _grid(page: Worksheet, sheet: Sheet) -> None:
    grid = sheet.two_way
    assert grid is not None
    n_keys, top = len(grid.side), FIRST_ROW - 1
    widths = [
        width_of([name[:24], *(str(key[i])[:40] for key in grid.keys[:200])], 12)
        for i, name in enumerate(grid.side)
    ]
    widths[-1] = max(widths[-1], width_of([line[0][:24] for line in grid.top]))
    widths += [width_of([level], 11, 24) for level in grid.top[0][1:]]
    start(page, sheet.title, sheet.notes, widths)
    for row, line in enumerate(grid.top, top):
        header(page, [*[None] * (n_keys - 1), *line], row, left=0)
    first = top + len(grid.top) + 1
    header(page, [*grid.side, *[None] * (len(widths) - n_keys)], first - 1, left=n_keys)
    for row, (keys, values) in enumerate(zip(grid.keys, grid.values, strict=True), first):
        for column, key in enumerate(keys, 1):
            put(page, row, column, key, **_EDGE if n_keys == 3 and column > 1 else _LEVEL)
        for column, value in enumerate(values, n_keys + 1):
            look = {"font": QUIET} if value == NO_CELL else {}
            put(
                page,
                row,
                column,
                value,
                number_format="#,##0.0000",
                fill=INPUT,
                alignment=RIGHT,
                **look,
            )
    if all(isinstance(keys[0], str) for keys in grid.keys):
        page.column_dimensions["A"].number_format = "@"
    page.freeze_panes = f"{column_letters(n_keys + 1)}{first}"
    page.print_title_rows = f"{top}:{first - 1}"


def _list(page: Worksheet, sheet: Sheet) -> None:
    n_keys = sheet.values[0] - 1
    widths = [
        width_of(
            [
                name[:24],
                *(f"{row[i]}"[: 60 if isinstance(row[i], str) else 10] for row in sheet.rows[:200]),
            ],
            14,
        )
        for i, name in enumerate(sheet.header)
    ]
    start(page, sheet.title, sheet.notes, widths)
    header(page, sheet.header, left=n_keys if sheet.table else n_keys + 1)
    edges = [column for name in sheet.captions for column in sheet.keys[name]]
    styles = [_EDGE if column in edges else _LEVEL for column in range(1, n_keys + 1)]
    if sheet.table is None:
        styles.append({"alignment": LEFT, "fill": INPUT})
    else:
        shape = "0.000000E+00" if sheet.table.curves else "#,##0.0000"
        styles += [{"number_format": shape, "fill": INPUT}] * len(sheet.values)
        styles.append({"number_format": "#,##0.0"})
    for row, values in enumerate(sheet.rows, FIRST_ROW):
        for column, (value, style) in enumerate(zip(values, styles, strict=True), 1):
            put(page, row, column, value, **style)
    last = FIRST_ROW + len(sheet.rows) - 1
    for column in range(1, n_keys + 1):  # so that a level typed as 007 keeps its zeros
        if all(isinstance(row[column - 1], str) for row in sheet.rows):
            page.column_dimensions[column_letters(column)].number_format = "@"
    if sheet.table is not None and len(sheet.rows) > 1:
        letter = column_letters(len(sheet.header))
        bars = DataBarRule(start_type="num", start_value=0, end_type="max", color="BDD0EA")
        page.conditional_formatting.add(f"{letter}{FIRST_ROW}:{letter}{last}", bars)
    page.freeze_panes = f"A{FIRST_ROW}"
    page.print_title_rows = f"{FIRST_ROW - 1}:{FIRST_ROW - 1}"
