"""A plan as a workbook."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.chart import Reference, ScatterChart, Series
from openpyxl.styles import Font
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.hyperlink import Hyperlink
from openpyxl.worksheet.worksheet import Worksheet

from glmrate._archives import open_workbook, sheet_rows
from glmrate._files import StrPath, atomic_write
from glmrate._version import __version__
from glmrate.data.values import DAY, instant, is_number, plain_value
from glmrate.errors import DataError, count, first_few
from glmrate.plan.core.exhibits import CURVE_POINTS, curve_points
from glmrate.plan.core.parts import Contents
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor
from glmrate.plan.export.excel import notes
from glmrate.plan.export.excel.calculator import SPARE_ROWS, Calculator, key_listing, value_block
from glmrate.plan.export.excel.example import example_policy
from glmrate.plan.export.excel.style import (
    BOLD,
    INK,
    INPUT,
    LEFT,
    RIGHT,
    RULE,
    WRAPPED,
    fit_row,
    header,
    put,
    start,
    width_of,
)
from glmrate.plan.export.excel.tables import write_exposures, write_table
from glmrate.plan.export.excel.workings import FIRST_ROW, Formula
from glmrate.plan.export.sheets.cells import (
    column_letters,
    level_cell,
    level_kind,
    safe_json,
    shown,
)
from glmrate.plan.export.sheets.grid import Grid, warn_of_unread
from glmrate.plan.export.sheets.layout import (
    GRID_EXPOSURE,
    LOAD_LABELS,
    SUMMARY,
    Layout,
    Sheet,
    lay_out,
)
from glmrate.plan.export.sheets.reading import read_contents
from glmrate.plan.export.titles import heading_of
from glmrate.plan.export.translation import bare_column

_STRUCTURE = "Structure"
_NOT_READ_BACK = ("Calculator", "Curves", "Record", "Workings", GRID_EXPOSURE, _STRUCTURE)
_CHUNK = 20_000  # letters of the structure in one cell
_MOST_ROWS = 1_048_576 - FIRST_ROW - SPARE_ROWS
_LINK = Font(name="Calibri", size=11, color="0563C1", underline="single")


def write_workbook(
    contents: Contents,
    path: StrPath,
    example: Mapping[str, Any] | None,
    add_exhibits: Callable[[Workbook], list[str]] | None = None,
) -> None:
    """`add_exhibits` adds sheets that are not to be read back, and gives their names."""
    layout, book = lay_out(contents, grids=True), Workbook()
    for sheet in layout.sheets:
        if len(sheet.rows) > _MOST_ROWS:
            raise DataError(f"{sheet.title} has more rows than a worksheet holds. Use to_csv.")
    policy = example_policy(contents.tariff)
    if example is not None:
        if absent := [name for name in policy if name not in example]:
            raise DataError(f"The example policy lacks the columns {first_few(absent)}.")
        policy = {name: example[name] for name in policy}
    book.active.title = SUMMARY
    figure_rows = _summary(book[SUMMARY], layout)
    calculator = Calculator(layout, list(policy), figure_rows)
    if len(calculator.workings.rows) > _MOST_ROWS:
        raise DataError("The calculator needs more rows than a worksheet holds. Use to_csv.")
    _calculator(book, layout, calculator, policy)
    for sheet in layout.sheets:
        write_table(book.create_sheet(sheet.name), sheet)
    if grids := [s for s in layout.sheets if s.two_way and any(row[-1] for row in s.rows)]:
        write_exposures(book.create_sheet(GRID_EXPOSURE), grids)
    _add_curves(book, layout)
    if contents.edits:
        _record(book.create_sheet("Record"), layout)
    _workings(book.create_sheet("Workings"), calculator)
    if add_exhibits is not None:
        layout.structure["exhibits"] = add_exhibits(book)
    hidden, text = book.create_sheet(_STRUCTURE), safe_json(layout.structure)
    hidden.sheet_state = "hidden"
    for row, first in enumerate(range(0, len(text), _CHUNK), 1):
        put(hidden, row, 1, f"<{text[first : first + _CHUNK]}>")  # brackets guard outer spaces
    book.calculation.fullCalcOnLoad = True
    book.properties.creator = f"glmrate {__version__}"
    with atomic_write(path) as stream:
        book.save(stream)


def read_workbook(path: StrPath) -> Contents:
    file = Path(path).expanduser()
    source = repr(str(path))
    with file.open("rb") as stream, open_workbook(stream, source) as opened:
        book = {page.title: _rows(page, source) for page in opened.worksheets}
    try:
        chunks = [row[0][1:-1] for row in book[_STRUCTURE] if row[0]]
        structure = json.loads("".join(chunks))
    except (KeyError, TypeError, ValueError):
        raise DataError(
            f"{str(path)!r} is not a workbook from to_excel, or its hidden sheet {_STRUCTURE!r} "
            "has been changed or removed. Read a tariff of your own with gr.read_tariff."
        ) from None

    read = {*_NOT_READ_BACK}

    def fetch(name: str, headings: Sequence[str]) -> Grid:
        read.add(name)
        if name not in book:
            raise DataError(f"{str(path)!r} has no sheet {name!r}. Put it back under that name.")
        return Grid(f"Sheet {name!r}", book[name])

    contents = read_contents(structure, fetch, file.name)
    read.update(structure.get("exhibits", []))
    filled = (name for name, rows in book.items() if any(map(any, rows)))
    warn_of_unread((name for name in filled if name not in read), "sheet", source)
    return contents


def _rows(page: Any, source: str) -> list[tuple[Any, ...]]:
    rows = list(sheet_rows(page, source, values_only=True))
    blank = (None,) * max([1, *map(len, rows)])
    return [row + blank[len(row) :] if row else blank for row in rows]


def _summary(page: Worksheet, layout: Layout) -> dict[str, int]:
    """Returns the row of each figure."""
    summary_lines = notes.summary_lines(layout.contents)
    names = [
        *layout.figures,
        *(heading for heading, _ in summary_lines),
        *(s.name for s in layout.sheets),
    ]
    widths = [width_of(names, 22, 40), 52, 9, 12, 12]
    note = "Shaded cells, here and in the tables, may be changed. The calculator follows them."
    start(page, "Rating plan", [note], widths)
    header(page, ["Figure", "Value", "", "", ""], left=2)
    shares = (LOAD_LABELS["variable_expense"], LOAD_LABELS["profit"])
    rows = {label: row for row, label in enumerate(layout.figures, FIRST_ROW)}
    for label, value in layout.figures.items():
        put(page, rows[label], 1, label)
        shape = "0.0%" if label in shares else _amount_format(value)
        put(page, rows[label], 2, value, fill=INPUT, alignment=LEFT, number_format=shape)
    row = FIRST_ROW + len(rows) + 1
    header(page, ["How it prices", "", "", "", ""], row)
    for heading, text in summary_lines:
        row += 1
        put(page, row, 1, heading, alignment=WRAPPED)
        put(page, row, 2, text, alignment=WRAPPED)
        page.merge_cells(start_row=row, start_column=2, end_row=row, end_column=5)
        fit_row(page, row, [(heading, widths[0]), (text, sum(widths[1:]))])
    row += 2
    header(page, ["Sheet", "Table", "Rows", "Lowest", "Highest"], row, left=2)
    for sheet in layout.sheets:
        row += 1
        link = put(page, row, 1, f"{sheet.name} ", font=_LINK, alignment=LEFT)  # never a figure
        link.hyperlink = Hyperlink(link.coordinate, location=f"'{sheet.name}'!A1")
        put(page, row, 2, sheet.title, alignment=WRAPPED)
        fit_row(page, row, [(sheet.title, widths[1])])
        values = value_block(sheet)
        size = Formula(f"{'COUNTA' if sheet.two_way is None else 'COUNT'}({values})")
        put(page, row, 3, size, number_format="#,##0", alignment=RIGHT)
        if sheet.table is not None and not sheet.table.curves:
            for column, function in ((4, "MIN"), (5, "MAX")):
                extreme = Formula(f"{function}({values})")
                put(page, row, column, extreme, number_format="#,##0.0000", alignment=RIGHT)
    return rows


def _amount_format(value: float | None) -> str:
    if value and not 1e-4 <= abs(value) < 1e12:
        return "0.000000E+00"
    return "#,##0.000000" if value and abs(value) < 10 else "#,##0.00"


def _calculator(book: Workbook, layout: Layout, steps: Calculator, policy: dict[str, Any]) -> None:
    page = book.create_sheet("Calculator")
    titles = layout.contents.origin.labels
    labels = [*(titles.get(name, name) for name in policy), *(step.label for step in steps.steps)]
    note = "Fill in the shaded cells; an empty one is missing. #N/A means that it is not priced."
    widths = [width_of(labels, 24), 28, 18]
    start(page, "Price one policy", [note], widths)
    header(page, ["Policy", "Value", ""], left=2)
    lists = _level_lists(layout)
    for row, (name, value) in enumerate(policy.items(), FIRST_ROW):
        put(page, row, 1, shown(titles.get(name, name)))
        is_date = name in steps.workings.dated and not (
            name in lists and isinstance(value, pd.Period)
        )
        cell = _put_whole(page, row, _input(value, name, is_date), fill=INPUT)
        if name in lists:
            choices, kind = lists[name]
            if not cell.is_date:
                cell.number_format = "@" if kind == "text" and not is_date else "General"
            page.add_data_validation(
                DataValidation("list", formula1=choices, sqref=cell.coordinate)
            )
    header(page, ["Step", "Level", "Value"], steps.first_step - 1, left=2)
    for row, step in enumerate(steps.steps, steps.first_step):
        style = {"font": BOLD, "border": RULE} if step.is_total else {}
        put(page, row, 1, shown(step.label), alignment=WRAPPED, **style)
        fit_row(page, row, [(shown(step.label), widths[0])])
        put(page, row, 2, step.level, alignment=LEFT, **style)
        put(page, row, 3, step.value, number_format="#,##0.000000", alignment=RIGHT, **style)
    last = steps.first_step + len(steps.steps) - 1
    for name, row in (("Policy_rate", last - 1), ("Policy_price", last)):
        book.defined_names[name] = DefinedName(name, attr_text=f"Calculator!$C${row}")


def _input(value: Any, name: str, is_date: bool) -> Any:
    """A policy's value as a person would type it."""
    if pd.isna(value) is True or value is np.ma.masked:
        return None
    plain = plain_value(value, name)
    is_typed = isinstance(value, str) and len(value) <= len("2024-01-31 12:00:00")
    if is_date and not is_typed and (when := instant(value)) is not None:
        return when.datetime if when % DAY else when.datetime.date()
    if not is_number(plain):
        return level_cell(plain)
    is_long_code = isinstance(plain, int) and abs(plain) >= 1e15
    return str(plain) if is_long_code or math.isinf(plain) else plain  # type: ignore[arg-type]


def _put_whole(page: Worksheet, row: int, value: Any, **style: Any) -> Any:
    """A value in column B, with all of a number's 17 digits, where openpyxl would write 16."""
    cell = put(page, row, 2, value, alignment=LEFT, **style)
    if isinstance(value, float):
        cell.value, cell.data_type = repr(float(value)), "n"
    return cell


def _level_lists(layout: Layout) -> dict[str, tuple[str, str]]:
    """For each column that a factor reads as it is, the cells to choose from and their kind."""
    lists = {}
    for name, _, part in layout.contents.tariff.parts():
        for key, variable in part.variables.items():
            column, home = bare_column(variable.source), layout.homes[name, key]
            if isinstance(variable, PlanFactor) and variable.edges is None and column is not None:
                lists[column] = str(key_listing(home, key, spare=0)), level_kind(variable.values)
    return lists


def _record(page: Worksheet, layout: Layout) -> None:
    contents, widths = layout.contents, [16, 28, 48, 30]
    start(page, "Record", [f"{count(len(contents.edits), 'change')} to the plan."], widths)
    header(page, ["Action", "Table", "Detail", "Note"], left=4)
    for row, edit in enumerate(contents.edits, FIRST_ROW):
        table = edit.table if edit.action == "label" else layout.titles.get(edit.table, edit.table)
        texts = [shown(text, 1000) for text in (edit.action, table, edit.detail, edit.note)]
        for column, text in enumerate(texts, 1):
            put(page, row, column, text or None, alignment=WRAPPED)
        fit_row(page, row, list(zip(texts, widths, strict=True)))


def _workings(page: Worksheet, calculator: Calculator) -> None:
    widths = [width_of([label for label, _ in calculator.workings.rows], 30, 70), 24]
    start(page, "Workings", ["The calculator's look-ups. There is nothing to fill in."], widths)
    header(page, ["Step", "Value"], left=2)
    for row, (label, value) in enumerate(calculator.workings.rows, FIRST_ROW):
        put(page, row, 1, shown(label))
        _put_whole(page, row, value)


def _add_curves(book: Workbook, layout: Layout) -> None:
    """Each spline at some points, with a chart, since its coefficients say little to a reader."""
    splines = [
        (part, layout.tables[name, table.name], table)
        for name, _, part in layout.contents.tariff.parts()
        for table in part.tables
        if len(table.variables) == 1 and table.curves and table.curves[0].knots
    ]
    if not splines:
        return
    page = book.create_sheet("Curves")
    note = "For illustration: worked out from the coefficients on each curve's own sheet."
    start(page, "Curves", [note], [22, 14, *[9] * 8])
    top = FIRST_ROW - 1
    for part, sheet, table in splines:
        knots = table.curves[0].knots
        name = shown(heading_of(table.curves[0], layout.contents.origin.labels), 60)
        header(page, [name, part.scale(table)], top)
        for row, x in enumerate(curve_points(knots), top + 1):
            value = _curve_formula(sheet, table, x, f"A{row}")
            value = f"EXP({value})" if part.multiplies(table) else value
            put(page, row, 1, x, alignment=LEFT)
            put(page, row, 2, Formula(value), number_format="#,##0.0000")
        page.add_chart(_chart(page, top, sheet.title, knots), f"D{top}")
        top += CURVE_POINTS + 2


def _curve_formula(sheet: Sheet, table: PlanTable, x: float, cell: str) -> str:
    piece = table.curves[0].place(np.array([x]))[0]
    row = FIRST_ROW + int(table.locate([piece])[0])
    edge, *values = (f"'{sheet.name}'!${column_letters(c)}${row}" for c in (1, *sheet.values))
    terms = zip(values, table.powers, strict=True)
    return "+".join(value + f"*({cell}-{edge})^{power}" * bool(power) for value, (power,) in terms)


def _chart(page: Worksheet, top: int, title: str, knots: list[float]) -> ScatterChart:
    x, y = (Reference(page, column, top + 1, column, top + CURVE_POINTS) for column in (1, 2))
    series, chart = Series(y, x), ScatterChart()
    series.marker.symbol, series.graphicalProperties.line.solidFill = "none", INK
    chart.series.append(series)
    chart.title, chart.legend, chart.width, chart.height = shown(title, 60), None, 12.5, 9.5
    chart.title.overlay = False
    chart.x_axis.delete = chart.y_axis.delete = False
    chart.x_axis.scaling.min, chart.x_axis.scaling.max = knots[0], knots[-1]
    chart.x_axis.majorGridlines, chart.y_axis.number_format = None, "General"
    return chart
