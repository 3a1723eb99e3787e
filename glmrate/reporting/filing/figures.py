"""Numbers as a page shows them, which keep their whole value for a workbook."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmrate import _display
from glmrate.data.levels import MISSING
from glmrate.plan.core.variables import OTHER
from glmrate.plan.export.titles import whole_band
from glmrate.reporting.page import TextTable

_MOST_COLUMNS = 9  # of figures, that fit across a printed page
_SHOWN = re.compile(r"([+-]?)([0-9][0-9,]*)(?:\.([0-9]+))?(e[+-][0-9]+)?(%?)")
_BAND = re.compile(r"(?:< (-?\d+)|\[(-?\d+), (-?\d+)\)|>= (-?\d+))")
_HEADINGS = {
    "coef": "Coefficient",
    "std_error": "Standard error",
    "p_value": "p-value",
    "ci_low": "Lower 95%",
    "ci_high": "Upper 95%",
    "df": "df",
    "aic": "AIC",
    "z": "z",
}


class Figure(str):
    value: float


class Value(str):
    """A policy's own value, which stays text in a column of figures."""


def _writer(show: Callable[[float], str]) -> Callable[[Any], str]:
    def write(value: Any) -> str:
        if pd.isna(value):
            return ""
        text = Figure(show(float(value)))
        text.value = float(value)
        return text

    return write


whole = _writer("{:,.0f}".format)
percent = _writer(_display.percent)
stated_share = _writer(lambda x: f"{100 * x:.10g}%")
p_value = _writer(_display.p_value)
change = _writer(lambda x: f"{round(x, 3) + 0:+,.1%}" if round(x, 3) else "0.0%")
number = _writer(lambda x: f"{x:,.4f}" if x == 0 or 1e-3 <= abs(x) < 1e9 else _display.number(x))
amount = _writer(lambda x: f"{x:,.2f}" if abs(x) >= 10 or x == 0 else _display.number(x))
size = _writer(lambda x: f"{x:,.0f}" if abs(x) >= 1000 or x % 1 == 0 else f"{x:,.1f}")
two_places = _writer("{:,.2f}".format)


def as_number(text: str) -> tuple[float, str] | None:
    """The value and the spreadsheet's format of a figure, or None for other text."""
    if isinstance(text, Value) or (found := _SHOWN.fullmatch(text)) is None:
        return None
    sign, _, decimals, exponent, share = found.groups("")
    value = float(text.rstrip("%").replace(",", "")) / (100 if share else 1)
    shape = (
        "0.000E+00" if exponent else "#,##0" + f".{'0' * len(decimals)}" * bool(decimals) + share
    )
    return getattr(text, "value", value), f"+{shape};-{shape};{shape}" if sign == "+" else shape


def columns_table(labels: int, /, **columns: Iterable[str]) -> TextTable:
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)), labels)


def frame_table(frame: pd.DataFrame) -> TextTable:
    """Any table of the package's: its columns of text, then its numbers."""
    named = {str(name): frame[name] for name in frame}
    is_text = {name: name == "level" or own.dtype.kind not in "iuf" for name, own in named.items()}
    styles = {"p_value": p_value, "exposure": size, "df": size, "z": two_places}
    cells: dict[str, Iterable[str]] = {}
    for name in sorted(named, key=lambda name: not is_text[name]):
        own = named[name]
        is_large = not is_text[name] and own[np.isfinite(own)].abs().max() >= 1000
        show = whole if own.dtype.kind in "iu" else two_places if is_large else number
        heading = _HEADINGS.get(name, name[:1].upper() + name[1:].replace("_", " "))
        cells[heading] = map(_display.level_text if is_text[name] else styles.get(name, show), own)
    return columns_table(sum(is_text.values()), **cells)


def narrowed(table: TextTable) -> Sequence[TextTable]:
    """A wide table as several that each fit a page, with its labels repeated."""
    labels, width = table.labels, len(table.header)
    pieces = -(-max(width - labels, 1) // _MOST_COLUMNS)
    step = -(-max(width - labels, 1) // pieces)
    return [
        TextTable(
            [*table.header[:labels], *table.header[first : first + step]],
            [[*row[:labels], *row[first : first + step]] for row in table.rows],
            labels,
        )
        for first in range(labels, max(width, labels + 1), step)
    ]


def as_text(levels: Iterable[Any]) -> list[str]:
    return list(map(_display.level_text, levels))


def in_wholes(levels: Iterable[Any]) -> list[str]:
    """Bands as "21 to 25", in each place of a cell's name where all the edges are whole."""
    cells = [text.split(":") for text in as_text(levels)]
    if len(set(map(len, cells))) > 1:
        return [":".join(cell) for cell in cells]
    columns = []
    for texts in zip(*cells, strict=True):
        bands = [_BAND.fullmatch(text) for text in texts]
        is_whole = all(
            found or text in (MISSING, OTHER) for found, text in zip(bands, texts, strict=True)
        )
        columns.append(
            [
                _named(found) if found and is_whole else text
                for found, text in zip(bands, texts, strict=True)
            ]
        )
    return [":".join(cell) for cell in zip(*columns, strict=True)]


def _named(band: re.Match[str]) -> str:
    under, low, high, over = band.groups()
    return whole_band(float(low or over or -math.inf), float(high or under or math.inf))
