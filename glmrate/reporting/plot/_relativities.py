"""One factor's relativities with their intervals, over its exposure."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from glmrate._checks import whole_number
from glmrate._display import level_text
from glmrate.design.relativities import Legend
from glmrate.errors import check_choice
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._terms import (
    Term,
    columns_of,
    find_factor,
    line_of,
    plain_name,
    relativity_table,
    term_of,
)


def relativities(
    model: Any,
    factor: str | None = None,
    *,
    order: str = "level",
    max_levels: int | None = None,
    confidence: float = 0.95,
    color: str = style.COLOURS[0],
    ax: Axes | None = None,
) -> Axes:
    """Draw one term's relativities and intervals, over bars of exposure.

    A model's straight line, such as ``log(density)``, is drawn over the column's values, against
    its mean. For a column's whole effect, use `factor`.
    A level without claims has no estimate, and gets a cross at the foot of the chart.

    Parameters
    ----------
    model : fitted model or pandas.DataFrame
        A model, or the table that its ``relativities()`` gives.
    factor : str, optional
        A name from that table, or the column that it is made from: "age" for ``band(age, 5)``.
        It may be left out if there is only one.
    order : {"level", "relativity", "exposure"}
        The order of the levels. "relativity" suits a factor with hundreds.
    max_levels : int, optional
        Draw only this many levels, those with most exposure.
    confidence : float
        The level of the intervals, if `model` is a model.
    color : str
        Any matplotlib colour.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    >>> gr.plot.relativities(model, "zone").get_ylabel()
    'Relativity'
    """
    check_choice("order", order, ["level", "relativity", "exposure"])
    table = relativity_table(model, confidence)
    term = term_of(table, find_factor(factor, table["factor"].unique().tolist()))
    rows, label = term.rows, plain_name(term.name)
    if line := line_of(model, term):
        label, rows = line
    rows = style.in_reading_order(rows) if term.kind == "factor" else rows
    others = (columns_of(name) for name in table["factor"].unique() if name != term.name)
    if any({*columns_of(term.name)} <= {*columns} for columns in others):
        label += " (this term alone)"
    if not line and max_levels is not None and len(rows) > whole_number("max_levels", max_levels):
        label += f" (largest {max_levels:,} of {len(rows):,} levels)"
        rows = largest(rows, max_levels)
    if not line and order != "level":
        rows = rows.sort_values(order, ascending=order == "relativity", kind="stable")
    ax = style.prepare(ax)
    if line:
        _draw_curve(ax, rows, color)
        style.spread_out(ax, rows["level"].to_numpy())
    elif curves := _curves_by_level(table, term):
        label = plain_name(Legend.of(table).cells[term.name]["variables"][0])
        entries = [
            (_draw_curve(ax, own, style.series(place)["color"]), name)
            for place, (name, own) in enumerate(curves.items())
        ]
        style.legend(ax, entries)
    elif term.kind == "curve" and pd.to_numeric(rows["level"], errors="coerce").notna().all():
        _draw_curve(ax, term.rows, color)
    else:
        _draw_levels(ax, rows, color, joined=term.kind in ("band", "curve") and order == "level")
    style.guide(ax, float(term.multiplies))
    _set_scale(ax, term, rows[~rows["no_claims"]])
    style.label_axes(ax, label, term.measure + " (against the mean)" * bool(line))
    return ax


def largest(rows: pd.DataFrame, limit: int) -> pd.DataFrame:
    """The rows with most exposure, in their own order."""
    return rows.iloc[np.sort(np.argsort(-rows["exposure"].to_numpy(), kind="stable")[:limit])]


def mark_no_claims(ax: Axes, x: np.ndarray) -> list[tuple[Artist, str]]:
    """Put crosses at the foot of the chart, and give their entry for the legend."""
    if not len(x):
        return []
    foot, on_axis = np.full(len(x), 0.025), ax.get_xaxis_transform()
    marks = ax.plot(x, foot, "x", color=style.COLOURS[1], transform=on_axis)
    return [(marks[0], "No claims, so no estimate")]


def _draw_levels(ax: Axes, rows: pd.DataFrame, colour: str, *, joined: bool) -> None:
    places = np.arange(len(rows))
    unknown = rows["no_claims"].to_numpy()
    values = rows["relativity"].mask(unknown)
    style.exposure_bars(ax, rows["exposure"])
    style.estimates(ax, places, values, rows["ci_low"], rows["ci_high"], colour)
    if joined:
        ax.plot(places, values, color=colour, linewidth=0.9)
    if entries := mark_no_claims(ax, places[unknown]):
        style.legend(ax, entries)
    style.label_levels(ax, rows["level"])


def _curves_by_level(table: pd.DataFrame, term: Term) -> dict[str, pd.DataFrame]:
    """The rows of each level's curve, if the term is such curves and they are few."""
    cells = Legend.of(table).cells.get(term.name, {}).get("levels", [])
    if not re.search(r"smooth\(.*\bby\s*=", term.name) or len(cells) != len(term.rows):
        return {}
    x, levels = (pd.Series(own, term.rows.index) for own in zip(*cells, strict=True))
    rows = term.rows.assign(level=pd.to_numeric(x, errors="coerce")).dropna(subset="level")
    curves = {level_text(level): own for level, own in rows.groupby(levels, sort=False)}
    return curves if len(curves) <= len(style.COLOURS) else {}


def _draw_curve(ax: Axes, rows: pd.DataFrame, colour: str) -> Artist:
    x = pd.to_numeric(rows["level"]).to_numpy(dtype=float)
    if "exposure" in rows:
        style.exposure_bars(ax, rows["exposure"], at=x)
    ax.fill_between(x, rows["ci_low"], rows["ci_high"], color=colour, alpha=0.18, linewidth=0)
    return ax.plot(x, rows["relativity"], color=colour)[0]


def _set_scale(ax: Axes, term: Term, rows: pd.DataFrame) -> None:
    values = np.append(rows["relativity"].dropna(), float(term.multiplies))
    (style.ratio_scale if term.multiplies else style.focus)(ax, values, rows[["ci_low", "ci_high"]])
