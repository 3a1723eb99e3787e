"""The blocks that a report's sections are made of, and the HTML file that holds them."""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import resources
from itertools import count
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glmrate._files import StrPath, atomic_write
from glmrate.reporting.plot._style import AS_TYPED, MAY_GROW

# Limits that keep a file small, even for a factor with a level for every few rows.
MOST_DRAWN = 40
MOST_LISTED = 500

# Text stays text, so that it can be searched and the browser draws any script.
_SVG = {"svg.fonttype": "none", "font.sans-serif": ["DejaVu Sans"]}
_SIGN = re.compile(r"[^A-Za-z0-9 ]")
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


@dataclass(frozen=True)
class Text:
    text: str
    role: str = ""  # "lead" for a headline, "caution" for a warning, "note" for small print


@dataclass(frozen=True)
class Chart:
    caption: str
    draw: Callable[..., Axes]  # called with ax=
    size: tuple[float, float] = (5, 3.4)  # in inches, before long names make it grow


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


def part_of(shown: int, levels: int) -> str:
    return f" (largest {shown:,} of {levels:,} levels)" if shown < levels else ""


def write_page(
    path: StrPath, title: str, subtitle: str, sections: Sequence[Section], more_style: str = ""
) -> None:
    page = render(title, subtitle, sections, more_style)
    with atomic_write(path) as stream:
        stream.write(page.encode(errors="backslashreplace"))


def render(title: str, subtitle: str, sections: Sequence[Section], more_style: str = "") -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    files, numbers = resources.files(__package__), count()
    template = environment.from_string(files.joinpath("page.html").read_text("utf-8"))
    return template.render(
        title=title,
        subtitle=subtitle,
        sections=sections,
        style=Markup(files.joinpath("page.css").read_text("utf-8") + more_style),
        headings=_headings,
        widest=max((len(g.header) for s in sections for p in s.parts for g in p.grids), default=0),
        svg=lambda chart: _svg(chart, next(numbers)),
    )


def _headings(grid: TextTable) -> str:
    """The headings as CSS strings, for a phone to show beside each cell. All signs are escaped."""
    texts = (_SIGN.sub(lambda sign: f"\\{ord(sign[0]):06x} ", name) for name in grid.header)
    return "".join(f"--h{place}:'{text}';" for place, text in enumerate(texts, 1))


def as_png(chart: Chart) -> bytes:
    """The chart under its caption, for a workbook."""
    stream = io.BytesIO()
    with _drawn(chart, {}) as canvas:
        canvas.suptitle(chart.caption, x=0.01, ha="left", fontsize=10, **AS_TYPED)
        canvas.savefig(stream, format="png", dpi=150)
    return stream.getvalue()


@contextmanager
def _drawn(chart: Chart, settings: dict[str, Any]) -> Iterator[Figure]:
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas = Figure(figsize=chart.size, layout="constrained")
        MAY_GROW.add(canvas)
        chart.draw(ax=canvas.add_subplot())
        yield canvas


def _svg(chart: Chart, number: int) -> Markup:
    """The chart as inline SVG, whose text matplotlib has escaped."""
    stream = io.StringIO()
    # The salt keeps the identifiers of one chart apart from another's, and the same on every run.
    with _drawn(chart, _SVG | {"svg.hashsalt": str(number)}) as canvas:
        canvas.savefig(stream, format="svg", dpi=150, metadata=_NO_METADATA)
    opening = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', stream.getvalue())
    assert opening is not None
    body = stream.getvalue()[opening.end() :]
    body = re.sub(r'(?<=<g) id="[^"]*"|<style[^<]*</style>|(?<=>)\s+(?=<[^/]|</g)', "", body)
    return Markup(
        f'<svg {opening[1]} role="img" aria-label="{Markup.escape(chart.caption)}">{body}'
    )
