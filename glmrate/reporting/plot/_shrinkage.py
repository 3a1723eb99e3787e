"""A random factor's relativities before and after credibility."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glmrate.errors import check_choice
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._terms import Term

_COLUMNS = ["level", "exposure", "fixed", "shrunken", "inferred_credibility", "out_of_range"]
_SHOWN = (-0.25, 1.25)  # a level near par can have any inferred credibility at all


def shrinkage(table: pd.DataFrame, *, kind: str = "relativities", ax: Axes | None = None) -> Axes:
    """Draw how far a mixed model pulls each level towards the mean, from thin levels to large.

    Parameters
    ----------
    table : pandas.DataFrame
        What ``GLMM.shrinkage`` returns.
    kind : {"relativities", "credibility"}
        Fixed against shrunken relativities; or the inferred credibility against exposure, with
        the curve of each estimate of k. A value far outside 0 to 1 is marked at the chart's edge.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
    >>> model = gr.GLMM("claims ~ (1 | zone)", exposure="years").fit(book)
    >>> gr.plot.shrinkage(model.shrinkage(book)).get_ylabel()
    'Relativity'
    """
    check_choice("kind", kind, ["relativities", "credibility"])
    table = style.require_columns(table, _COLUMNS, "GLMM.shrinkage()")
    rows, ax = table.sort_values("exposure", kind="stable"), style.prepare(ax)
    draw = _draw_relativities if kind == "relativities" else _draw_credibility
    draw(ax, rows, table.attrs)
    return ax


def _draw_relativities(ax: Axes, rows: pd.DataFrame, about: dict[Any, Any]) -> None:
    term = Term(about.get("group", "Level"), "factor", about.get("scale", "relativity"), rows)
    places, few = np.arange(len(rows)), len(rows) <= style.MANY_LEVELS
    style.exposure_bars(ax, rows["exposure"])
    pulls = np.column_stack([rows["fixed"], rows["shrunken"], np.full(len(rows), np.nan)])
    ax.plot(places.repeat(3), pulls.ravel(), color=style.GUIDE, linewidth=0.9 if few else 0.25)
    size = 5 if few else 2
    (fixed,) = ax.plot(
        places, rows["fixed"], "o", color=style.COLOURS[1], markerfacecolor="none", markersize=size
    )
    (shrunken,) = ax.plot(places, rows["shrunken"], "o", color=style.COLOURS[0], markersize=size)
    style.guide(ax, float(term.multiplies))
    style.label_levels(ax, rows["level"])
    style.label_axes(ax, f"{term.name}, from least exposure to most", term.measure)
    style.legend(ax, [(fixed, "As a fixed factor"), (shrunken, "With credibility")])


def _draw_credibility(ax: Axes, rows: pd.DataFrame, about: dict[Any, Any]) -> None:
    exposure, inferred = rows["exposure"].to_numpy(), rows["inferred_credibility"].to_numpy()
    outside, size = rows["out_of_range"].to_numpy(), 5 if len(rows) <= style.MANY_LEVELS else 2.5
    marks = ax.plot(exposure[~outside], inferred[~outside], "o", color=style.INK, markersize=size)
    entries: list[Any] = [(marks[0], "Inferred")]
    if outside.any():
        shown = inferred[outside].clip(*_SHOWN)
        marks = ax.plot(exposure[outside], shown, "x", color=style.COLOURS[1], markersize=size + 1)
        entries.append((marks[0], "Outside 0 to 1"))
    grid = np.geomspace(exposure[0], exposure[-1], 100)
    for place, key, source in ((0, "k_regression", "regression"), (2, "k_variances", "variances")):
        if (k := about.get(key, np.nan)) > 0:
            line = ax.plot(grid, grid / (grid + k), **style.series(place), zorder=3)[0]
            entries.append((line, f"k = {float(f'{k:.3g}'):,.12g} ({source})"))
    for height in (0, 1):
        style.guide(ax, height)
    style.log_scale(ax, "x", exposure[-1] / exposure[0])
    style.label_axes(ax, "Exposure", "Credibility")
    style.legend(ax, entries)
