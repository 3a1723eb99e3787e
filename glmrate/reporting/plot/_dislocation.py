"""Who pays more and who less."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from glmrate._display import signed_percent
from glmrate.errors import DataError
from glmrate.plan.operations.dislocation import Dislocation
from glmrate.reporting.plot import _style as style


def dislocation(result: Dislocation, by: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the share of policies in each band of change, or the change by a column.

    Parameters
    ----------
    result : Dislocation
        What ``gr.dislocation`` returns.
    by : str, optional
        A column of its table. Each level shows the change in its total, and the range of its
        policies' changes.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> result = gr.dislocation("old", "new", {"old": [100, 100], "new": [80, 130]})
    >>> gr.plot.dislocation(result).get_ylabel()
    'Share of policies'
    """
    if not isinstance(result, Dislocation):
        raise DataError("Pass what gr.dislocation(old, new, X) returns.")
    if by is None:
        return _by_change(result, style.prepare(ax))
    table, ax = style.in_reading_order(result.by(by)), style.prepare(ax)
    ends = table["smallest"], table["largest"]
    points = style.estimates(ax, range(len(table)), table["change"], *ends)
    style.guide(ax, 0)
    style.legend(ax, [(points, "The level's total, and the range of its policies")])
    ax.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: signed_percent(y if round(y, 9) else 0))
    )
    style.label_levels(ax, table["level"])
    style.label_axes(ax, by, "Change in price")
    style.exposure_bars(ax, table["policies"], "Policies")
    return ax


def _by_change(result: Dislocation, ax: Axes) -> Axes:
    table = result.bands
    less, more = style.COLOURS[:2]
    colours = np.where(table["to"] <= 0, less, np.where(table["from"] >= 0, more, style.GUIDE))
    bars = ax.bar(range(len(table)), table["share"], width=0.75, color=colours)
    labels = ["" if not s else "<1%" if s < 0.005 else f"{s:.0%}" for s in table["share"]]
    ax.bar_label(bars, labels, padding=2, fontsize=style.FONT_SIZE, color=style.INK)
    ax.margins(y=0.1)
    style.percent_ticks(ax)
    style.label_levels(ax, table["band"])
    style.label_axes(ax, "Change in price", "Share of policies")
    return ax
