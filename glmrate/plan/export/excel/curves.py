"""A workbook's sheet of spline curves."""

import numpy as np
from openpyxl import Workbook
from openpyxl.chart import Reference, ScatterChart, Series
from openpyxl.worksheet.worksheet import Worksheet

from glmrate.plan.core.exhibits import CURVE_POINTS, curve_points
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import expression
from glmrate.plan.export.excel.calculator import FIRST_ROW, Formula
from glmrate.plan.export.excel.style import (
    INK,
    LEFT,
    header,
    put,
    start,
)
from glmrate.plan.export.sheets.cells import column_letters, shown
from glmrate.plan.export.sheets.layout import Layout, Sheet


def add_curves(book: Workbook, layout: Layout) -> None:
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
        name = shown(expression(table.curves[0].source).name, 60)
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
