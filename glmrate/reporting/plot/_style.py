"""The look that every chart shares, and the parts that charts are made of.

No global matplotlib setting is changed. Text from the user's data goes through `label_axes`,
`label_levels` or `legend`, which draw it as typed: matplotlib would read "$1 to $2" as a formula.
"""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from typing import Any, Literal
from weakref import WeakSet

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from glmrate._display import level_text
from glmrate.data.inputs import named_scores
from glmrate.errors import DataError, first_few
from glmrate.validation.grouping import reading_order

INK = "#222222"
GUIDE = "#7a7a7a"
BARS = "#dfe3e8"
# Okabe and Ito's colours, which colour-blind readers tell apart. Markers and dashes differ too.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MARKERS = ("s", "^", "D", "v", "P", "X", "*")
_DASHES = ("-", "--", "-.", ":")

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
FONT_SIZE = 9
MANY_LEVELS = 60  # beyond this, marks shrink and bars merge
_LONGEST_LEVEL = 24
_WIDE_RANGE = 25  # ratios this many times apart need a log scale
_CHARACTER = 0.62 * FONT_SIZE  # a generous mean width, in points
_LABEL_ROOM = 45  # points that a figure has to spare for the levels' names

# Figures that are ours and not the user's, so they may grow to make room for long names.
MAY_GROW: WeakSet[Any] = WeakSet()


def prepare(ax: Axes | None, size: tuple[float, float] = (7, 4.2)) -> Axes:
    """Style the given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        MAY_GROW.add(ax.figure)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GUIDE)
    ax.tick_params(color=GUIDE, labelcolor=INK, labelsize=FONT_SIZE)
    ax.grid(False)
    ax.grid(axis="y", color=GUIDE, alpha=0.15, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.xaxis.set_major_formatter(_PlainNumbers())
    ax.yaxis.set_major_formatter(_PlainNumbers())
    return ax


class _PlainNumbers(Formatter):
    """Tick labels in full, with no offset or power of ten in a corner, and with equal decimals."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{round(x, 12) + 0:,.12g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        labels = [self(value) for value in values]
        if any("e" in label for label in labels):
            return labels
        decimals = max((len(label.partition(".")[2]) for label in labels), default=0)
        return [f"{round(value, 12) + 0:,.{decimals}f}" for value in values]


def log_scale(ax: Axes, axis: Literal["x", "y"], span: float) -> None:
    """A log scale with plain labels, for values whose largest is `span` times their smallest."""
    ax.set(**{f"{axis}scale": "log"})
    target = ax.xaxis if axis == "x" else ax.yaxis
    target.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 500 else (1,)))
    target.set_major_formatter(FuncFormatter(_PlainNumbers()))
    target.set_minor_formatter(NullFormatter())


def series(place: int, points: int = 0) -> dict[str, Any]:
    """Options for `Axes.plot` that tell the line at this place from the others."""
    return {
        "color": COLOURS[place % len(COLOURS)],
        "linestyle": _DASHES[place % len(_DASHES)],
        "linewidth": 1.5 if points <= MANY_LEVELS else 0.8,
        "marker": _MARKERS[place % len(_MARKERS)] if points else "",
        "markersize": 4 if points <= MANY_LEVELS else 1.5,
    }


def guide(ax: Axes, height: float | None = None) -> None:
    """A line to compare with: level at `height`, or else the diagonal."""
    look: dict[str, Any] = {"color": GUIDE, "linewidth": 0.8, "zorder": 1}
    if height is None:
        middle = float(np.mean(ax.get_xlim()))
        ax.axline((middle, middle), slope=1, **look)
    else:
        ax.axhline(height, **look)


def label_axes(ax: Axes, x: str, y: str) -> None:
    width, height = _size(ax)
    for setter, text, room in ((ax.set_xlabel, x, width), (ax.set_ylabel, y, height)):
        setter(_wrapped(text, 1.15 * room), fontsize=FONT_SIZE, color=INK, **AS_TYPED)


def label_levels(ax: Axes, levels: Iterable[Any], axis: Literal["x", "y"] = "x") -> None:
    """Name the levels that stand at 0, 1, 2 and so on: turned, then thinned out, until they fit."""
    names = list(map(level_text, levels))
    slot = _size(ax)[axis == "y"] / len(names)
    if axis == "x" and (folded := _folded(names, int((slot - 3) / _CHARACTER))):
        names = folded
    else:  # on a figure that cannot grow, the names may take a third of the chart
        room = _LONGEST_LEVEL if ax.figure in MAY_GROW else _size(ax)[axis == "x"] / 3 / _CHARACTER
        names = _shortened(names, int(np.clip(room, 16, _LONGEST_LEVEL)))
    longest = max(_width(line) for name in names for line in name.split("\n")) * _CHARACTER
    look: dict[str, Any] = {}
    if axis == "x" and longest + 3 > slot:
        slanted = slot > 1.8 * FONT_SIZE and longest < 90
        look = {"rotation": 45 if slanted else 90, "ha": "right", "rotation_mode": "anchor"}
        look["va"] = "top" if slanted else "center"
    step = 1 if slot > 1.1 * FONT_SIZE else math.ceil(1.7 * FONT_SIZE / slot)
    target = ax.xaxis if axis == "x" else ax.yaxis
    target.set_ticks(range(0, len(names), step), names[::step], **look, **AS_TYPED)
    if axis == "x":
        ax.set_xlim(-0.6, len(names) - 0.4)
    if ax.figure in MAY_GROW and longest > _LABEL_ROOM:
        figure: Any = ax.figure
        boxes = [label.get_window_extent() for label in target.get_ticklabels()]
        needed = max(box.height if axis == "x" else box.width for box in boxes) / figure.dpi
        size = figure.get_size_inches()
        size[int(axis == "x")] += max(needed - _LABEL_ROOM / 72, 0)
        figure.set_size_inches(size)


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], *, inside: bool = False) -> None:
    """Put the legend above the chart, where it hides nothing, or else `inside` its top left."""
    width = _size(ax)[0]
    widths = [len(text) * _CHARACTER + 32 for _, text in entries]
    columns = len(entries) if sum(widths) < width else max(int(width // max(widths)), 1)
    box = ax.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),  # some versions of matplotlib drop a label that starts with "_"
        loc="upper left" if inside else "lower left",
        bbox_to_anchor=(0.02 * inside, 1),
        ncols=1 if inside else columns,
        frameon=False,
        fontsize=FONT_SIZE,
        borderaxespad=0.2,
        borderpad=0,
        columnspacing=1.2,
        handletextpad=0.5,
    )
    for shown, (_, text) in zip(box.get_texts(), entries, strict=True):
        shown.set(text=_wrapped(text, width), color=INK, **AS_TYPED)


def intervals(ax: Axes, x: Any, low: Any, high: Any, colour: str = INK) -> None:
    """An interval that is not finite is left out."""
    x, low, high = (np.asarray(values, dtype=float) for values in (x, low, high))
    known = np.isfinite(low) & np.isfinite(high)
    # One line with gaps is far smaller in a file than a line for each interval.
    ends = np.column_stack([low, high, np.full(len(x), np.nan)])[known].ravel()
    width, alpha = (1.2, 0.6) if len(x) <= MANY_LEVELS else (0.5, 0.35)
    ax.plot(np.repeat(x[known], 3), ends, color=colour, linewidth=width, alpha=alpha)


def estimates(ax: Axes, x: Any, y: Any, low: Any, high: Any, colour: str = INK) -> Artist:
    """Points with their intervals."""
    intervals(ax, x, low, high, colour)
    size = 4.5 if len(x) <= MANY_LEVELS else 2
    x = np.asarray(x, dtype=float)
    return ax.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, zorder=3)[0]


def exposure_bars(ax: Axes, exposure: Any, label: str = "Exposure", at: Any = None) -> None:
    """Grey bars along the foot of the chart, scaled on the right: at 0, 1, 2... or else `at`."""
    heights = np.nan_to_num(np.asarray(exposure, dtype=float))
    if not heights.any():
        return
    bars: Any = ax.twinx()
    if at is not None:
        # Of one width, so that a common value in a narrow band is not a hairline.
        width = min(0.4 * _size(ax)[0] / len(heights), 12)
        bars.vlines(at, 0, heights, color=BARS, linewidth=width)
    elif len(heights) <= MANY_LEVELS:
        bars.bar(range(len(heights)), heights, width=0.7, color=BARS)
    else:
        bars.stairs(heights, np.arange(len(heights) + 1) - 0.5, fill=True, color=GUIDE, alpha=0.5)
    top = heights.max()
    bars.set_yticks([tick for tick in MaxNLocator(3).tick_values(0, top) if tick <= 1.2 * top])
    bars.set_ylim(0, 3 * top)
    bars.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _compact(value)))
    bars.set_ylabel(label, loc="bottom", color=GUIDE, fontsize=FONT_SIZE, **AS_TYPED)
    bars.tick_params(colors=GUIDE, labelsize=FONT_SIZE - 1, length=0)
    bars.grid(False)
    bars.set_frame_on(False)
    bars.set_zorder(ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    if ax.figure.canvas.manager is not None:  # so that pyplot's next call means this chart
        ax.figure.sca(ax)


def focus(ax: Axes, values: Any, ends: Any) -> None:
    """Show every value, and the intervals' ends unless a few wide ones would flatten the rest."""
    values, ends = (np.asarray(a, dtype=float).ravel() for a in (values, ends))
    values, ends = values[np.isfinite(values)], ends[np.isfinite(ends)]
    if not len(values) or not len(ends):
        return
    usual = np.percentile(ends, [15, 85], method="nearest")
    low, high = min(values.min(), usual[0]), max(values.max(), usual[1])
    reach = high - low
    low, high = min(low, max(ends.min(), low - reach)), max(high, min(ends.max(), high + reach))
    if high > low:
        ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def ratio_scale(ax: Axes, values: Any, ends: Any) -> None:
    """As `focus`, for figures that stand about 1. Those far apart get a log scale."""
    values = np.append(np.asarray(values, dtype=float), 1.0)
    values = values[np.isfinite(values)]
    if 0 < _WIDE_RANGE * values.min() < values.max():
        ax.set_ylim(values.min() / 2, values.max() * 2)
        log_scale(ax, "y", values.max() / values.min())
    else:
        focus(ax, values, ends)


def spread_out(ax: Axes, x: np.ndarray) -> None:
    """Rates and densities are skewed, and would crowd at the left of an even scale."""
    low, middle, high = np.percentile(x, [1, 50, 99])
    if x.min() > 0 and high - middle > 4 * (middle - low) and high > 5 * low:
        log_scale(ax, "x", high / low)


def percent_ticks(ax: Axes) -> None:
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{round(100 * y, 6) + 0:,g}%"))


def year_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))


def in_reading_order(table: pd.DataFrame) -> pd.DataFrame:
    """The rows by their levels, with P2 before P10."""
    return table.iloc[reading_order(table["level"].tolist())]


def one_or_several(y_pred: Any, name: str) -> dict[str, Any]:
    """Expected totals by model: those of a dict or a table, or one array under `name`."""
    several = isinstance(y_pred, Mapping) or hasattr(y_pred, "columns")
    return named_scores(y_pred) if several else {name: y_pred}


def require_columns(table: Any, columns: Sequence[str], source: str) -> pd.DataFrame:
    """Check a table that was passed in place of the arrays that make it."""
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"Pass the arguments of {source}, or the table that it returns.")
    if missing := [column for column in columns if column not in table]:
        raise DataError(f"The table lacks {first_few(missing)}. Pass what {source} returns.")
    if table.empty:
        raise DataError("The table has no rows to draw.")
    return table


def _size(ax: Axes) -> tuple[float, float]:
    """Width and height in points."""
    box, per_dot = ax.get_window_extent(), 72 / ax.figure.dpi
    return box.width * per_dot, box.height * per_dot


def _wrapped(text: str, room: float) -> str:
    characters = max(int(room / _CHARACTER), 20)
    return text if len(text) <= characters else textwrap.fill(text, characters, max_lines=3)


def _width(text: str) -> float:
    """In characters of the mean width."""
    return sum(1.7 if letter in "MWmw…" or letter >= "\u2e80" else 1 for letter in text)


def _folded(names: list[str], width: int) -> list[str] | None:
    """The names on up to three level lines each, if all fit so without breaking a word."""
    if width < 10:
        return None
    lines = [textwrap.wrap(name, width, break_long_words=False) or [""] for name in names]
    fits = all(len(own) <= 3 and max(map(_width, own)) <= width for own in lines)
    return ["\n".join(own) for own in lines] if fits else None


def _shortened(names: list[str], most: int) -> list[str]:
    """Long names lose their middles, or their common start where that would make two alike."""

    def cut(name: str) -> str:
        return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"

    if len(set(map(cut, names))) == len(set(names)):
        return list(map(cut, names))
    columns = zip(*(name for name in names if len(name) > most), strict=False)
    start = len(list(takewhile(lambda letters: len(set(letters)) == 1, columns)))
    return [cut(f"…{name[start:]}" if len(name) > most and start else name) for name in names]


def _compact(value: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
