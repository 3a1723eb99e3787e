"""The blocks that a report's sections are made of, and the HTML file that holds them."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from itertools import count
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glmrate._display import figure
from glmrate.reporting.plot._style import MAY_GROW

# Text stays text, so that it can be searched and the browser draws any script.
_SVG = {"svg.fonttype": "none", "font.sans-serif": ["DejaVu Sans"]}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


@dataclass(frozen=True)
class Text:
    text: str
    role: str = ""  # "lead" for a headline, "caution" for a warning, "note" for small print


@dataclass(frozen=True)
class Chart:
    caption: str
    draw: Callable[..., Axes]  # called with ax=


@dataclass(frozen=True)
class TextTable:
    """A table of text. Columns after the first `labels` are numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    folded: str | None = None  # if given, the table opens on a click on these words


@dataclass(frozen=True)
class Part:
    """Paragraphs, then charts side by side, then tables."""

    heading: str = ""
    texts: Sequence[Text] = ()
    charts: Sequence[Chart] = ()
    grids: Sequence[TextTable] = ()


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Part] = field(default_factory=list)


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    files, numbers = resources.files(__package__), count()
    template = environment.from_string(files.joinpath("page.html").read_text("utf-8"))
    return template.render(
        title=title,
        subtitle=subtitle,
        sections=sections,
        style=Markup(files.joinpath("page.css").read_text("utf-8")),
        svg=lambda chart: _svg(chart, next(numbers)),
    )


def _svg(chart: Chart, number: int) -> Markup:
    """The chart as inline SVG, whose text matplotlib has escaped."""
    stream = io.StringIO()
    # The salt keeps the identifiers of one chart apart from another's, and the same on every run.
    with (
        style.context(["default", _SVG | {"svg.hashsalt": str(number)}]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas = Figure(figsize=(5, 3.4), layout="constrained")
        MAY_GROW.add(canvas)
        chart.draw(ax=canvas.add_subplot())
        canvas.savefig(stream, format="svg", dpi=150, metadata=_NO_METADATA)
    opening = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', stream.getvalue())
    assert opening is not None
    body = stream.getvalue()[opening.end() :]
    body = re.sub(r'(?<=<g) id="[^"]*"|<style[^<]*</style>|(?<=>)\s+(?=<[^/]|</g)', "", body)
    return Markup(
        f'<svg {opening[1]} role="img" aria-label="{Markup.escape(chart.caption)}">{body}'
    )


def number(value: Any, digits: int = 4) -> str:
    """To so many significant digits; nothing for a missing one."""
    if np.isnan(value):
        return ""
    return "infinite" if np.isinf(value) else figure(float(value), digits)


def amount(value: float) -> str:
    """A total, whole if it is whole."""
    return f"{value:,.0f}" if float(value).is_integer() else number(value)


def span(low: float, high: float, show: Callable[[float], str] = number) -> str:
    return "" if np.isnan(low) or np.isnan(high) else f"{show(low)} to {show(high)}"


def percent(value: float) -> str:
    return "" if np.isnan(value) else f"{round(value, 3) + 0:,.1%}"


def points(value: float) -> str:
    """A difference of two percentages, with a further digit if it is small."""
    return f"{round(100 * value, 2) + 0:.{1 if abs(value) >= 0.00995 else 2}f}"


def p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else "" if np.isnan(value) else f"{value:.3f}"
