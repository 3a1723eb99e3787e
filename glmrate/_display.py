"""How numbers, tables and summaries are written, and where progress may be shown."""

import html
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_MAX_ROWS = 300
_WIDTH = 100


def is_interactive() -> bool:
    """Whether standard error is a terminal or a notebook. A log would keep each redraw of a bar."""
    is_notebook = any(cls.__module__.startswith("ipykernel.") for cls in type(sys.stderr).__mro__)
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class Summary(str):
    """Text that a terminal shows without quotes, and a notebook as tables."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(
    title: str,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> Summary:
    """`facts` are by label, and `tables` by caption."""
    remarks = [f"Warning: {text}" for text in warnings] + [f"Note: {text}" for text in notes]
    indent = max(map(len, facts), default=0) + 2
    lines = [title, "=" * len(title)]
    lines += [_wrap(label.ljust(indent) + value, indent) for label, value in facts.items()]
    page = [f"<h4>{html.escape(title)}</h4>", _html_table([], list(facts.items()), [False] * 2)]
    for caption, table in tables.items():
        lines += ["", caption, table_text(table)]
        page += [f"<p><b>{html.escape(caption)}</b></p>", _html_table(*_cells(table))]
    lines += [""] * bool(remarks) + [_wrap(remark, 2) for remark in remarks]
    page += [f"<p>{html.escape(remark)}</p>" for remark in remarks]
    summary = Summary("\n".join(lines))
    # The classes stop a notebook from reading the text between two $ signs as mathematics.
    summary._html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(page)}</div>'
    return summary


def figure(value: float, digits: int = 6) -> str:
    """A number to so many significant digits, with no exponent unless it is extreme."""
    if not np.isfinite(value):
        return "n/a" if np.isnan(value) else str(value)
    if value != 0 and not 1e-4 <= abs(value) < 1e13:
        return f"{value:.{digits - 1}e}"
    size = int(np.floor(np.log10(abs(value)))) if value else digits
    return f"{value:,.{max(digits - 1 - size, 0)}f}"


def number(value: Any, digits: int = 4) -> str:
    """To so many significant digits; nothing for a missing one."""
    if np.isnan(value):
        return ""
    return "infinite" if np.isinf(value) else figure(float(value), digits)


def amount(value: float) -> str:
    """A total, whole if it is whole."""
    return f"{value:,.0f}" if float(value).is_integer() else number(value)


def level_text(level: Any) -> str:
    """A level as typed, but a year without ".0", and a point of a grid without its last digits."""
    if isinstance(level, float):
        return f"{level:.0f}" if level.is_integer() and abs(level) < 1e15 else f"{level:.10g}"
    return str(level)


def span(low: float, high: float, show: Callable[[float], str] = number) -> str:
    return "" if np.isnan(low) or np.isnan(high) else f"{show(low)} to {show(high)}"


def percent(value: float) -> str:
    return "" if np.isnan(value) else f"{round(value, 3) + 0:,.1%}"


def points(value: float) -> str:
    """A difference of two percentages, with a further digit if it is small."""
    return f"{round(100 * value, 2) + 0:.{1 if abs(value) >= 0.00995 else 2}f}"


def p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else "" if np.isnan(value) else f"{value:.3f}"


def signed_percent(value: float) -> str:
    """The edge of a band of change, or a tick on an axis of changes."""
    return f"{100 * value:+.6g}%" if value else "0%"


def show(table: pd.DataFrame | pd.Series, *, index: bool = True) -> str:
    """A table as text, each column to the decimals that suit its size."""
    if isinstance(table, pd.Series):
        return table.to_string(float_format=_column_format(table))
    formats = {name: _column_format(column) for name, column in table.select_dtypes(float).items()}
    return table.to_string(index=index, na_rep="", formatters=formats)


def _column_format(column: pd.Series) -> Callable[[float], str]:
    sizes = column.abs()[np.isfinite(column)]
    largest = sizes.max()
    if largest >= 1e6 or (largest >= 10 and (sizes % 1 == 0).all()):
        return "{:,.0f}".format
    if largest >= 100:
        return lambda value: f"{value:,.2f}" if abs(value) >= 10 else f"{value:.4f}"
    return "{:.4g}".format if 0 < largest < 0.01 else "{:.4f}".format


def table_text(table: pd.DataFrame) -> str:
    """Labels to the left and numbers to the right."""
    header, rows, numeric = _cells(table)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * width for width in widths]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in [header, rule, *rows]
    )


def _cells(table: pd.DataFrame) -> tuple[list[str], list[Sequence[str]], list[bool]]:
    shown = table.head(_MAX_ROWS)
    numeric = [name != "level" and shown[name].dtype.kind in "iuf" for name in shown]
    columns = [
        [_cell(value, name) if is_number else str(value) for value in shown[name]]
        for name, is_number in zip(shown, numeric, strict=True)
    ]
    if not numeric[0]:  # a name that repeats is shown once
        first = columns[0]
        columns[0] = ["" if i and first[i - 1] == name else name for i, name in enumerate(first)]
    rows: list[Sequence[str]] = list(zip(*columns, strict=True))
    if len(table) > len(shown):
        rows.append([f"... {len(table) - len(shown):,} more rows"] + [""] * (len(numeric) - 1))
    return [str(name) for name in shown], rows, numeric


def _cell(value: Any, column: str) -> str:
    if np.isnan(value):
        return ""
    if isinstance(value, int):
        return f"{value:,}"
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if abs(value) >= 1e13 or 0 < abs(value) < 1e-3:
        return figure(value, 3)
    if column == "exposure" and value >= 1:
        return f"{value:,.1f}"
    return f"{value:,.2f}" if column == "z" or abs(value) >= 1000 else f"{value:.4f}"


def _html_table(header: Sequence[str], rows: Sequence[Sequence[str]], numeric: list[bool]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"right" if right else "left"}">{html.escape(cell)}</{tag}>'
            for cell, right in zip(row, numeric, strict=False)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"


def _wrap(text: str, indent: int) -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
