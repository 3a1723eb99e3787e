"""A book's experience: by one column or two, in its largest losses, and from period to period."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glmrate._checks import whole_number
from glmrate._display import level_text
from glmrate.errors import DataError, check_choice
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._heat_maps import draw_amounts
from glmrate.reporting.plot._relativities import largest
from glmrate.validation.exploring.exploration import MEASURES

NAMES = {
    name: name.replace("_", " ").capitalize()
    for name in ("exposure", "claims", "loss", "premium", *MEASURES)
}
_MONITORED = {
    "ratio": "Actual ÷ expected",
    "gini": "Gini index",
    "mix_change": "Change in expected rate",
    "psi": "Largest stability index",
}
_THIN = 0.001  # a cell with less of the exposure does not set a heat map's scale


def one_way(
    table: pd.DataFrame,
    measure: str | None = None,
    *,
    max_levels: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one measure by a column, with its intervals, over bars of what it rests on.

    Parameters
    ----------
    table : pandas.DataFrame
        From ``gr.explore(...).one_way(column)``.
    measure : {"frequency", "severity", "pure_premium", "loss_ratio", "exposure"}, optional
        By default, the first of these that the table has. The level line is the whole book's.
    max_levels : int, optional
        Draw only this many levels, those with most exposure.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> found = gr.explore(book, exposure="years", claims="claims")
    >>> gr.plot.one_way(found.one_way("zone")).get_ylabel()
    'Frequency'
    """
    whole = style.require_columns(table, ["level", "exposure"], "explore(...).one_way()")
    measure = _measure(whole, measure)
    if max_levels is not None:
        table = largest(whole, whole_number("max_levels", max_levels))
    ax, x = style.prepare(ax), np.arange(len(table))
    if measure == "exposure":
        ax.bar(x, table["exposure"], width=0.7, color=style.COLOURS[0])
    else:
        top, bottom = MEASURES[measure]
        ends = table[f"{measure}_low"], table[f"{measure}_high"]
        style.exposure_bars(ax, table[bottom], NAMES[bottom])
        style.estimates(ax, x, table[measure], *ends, style.COLOURS[0])
        if whole.attrs.get("ordered", [False])[0]:
            ax.plot(x, table[measure], color=style.COLOURS[0], linewidth=0.9)
        if whole[bottom].sum():
            style.guide(ax, whole[top].sum() / whole[bottom].sum())
        style.focus(ax, table[measure], ends)
    if measure == "loss_ratio":
        style.percent_ticks(ax)
    style.label_levels(ax, table["level"])
    style.label_axes(ax, whole.attrs.get("columns", ["Level"])[0], NAMES[measure])
    return ax


def two_way(table: pd.DataFrame, measure: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one measure by two columns: a line for each level of the second, or else a heat map.

    Lines that keep their proportions need no interaction. The heat map is drawn where the second
    column has over four levels; its empty cells are white.

    Parameters
    ----------
    table : pandas.DataFrame
        From ``gr.explore(...).two_way(a, b)``.
    measure, ax
        As in `one_way`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "fuel": list("DPDP"), "years": [1] * 4, "n": [1, 2, 3, 9]}
    >>> found = gr.explore(book, exposure="years", claims="n")
    >>> ax = gr.plot.two_way(found.two_way("zone", "fuel"))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['fuel: D', 'fuel: P']
    """
    source = "explore(...).two_way()"
    style.require_columns(table, ["exposure"], source)
    if table.columns.get_loc("exposure") != 2:
        raise DataError(f"The table does not start with two columns of levels. Pass {source}.")
    measure, (a, b) = _measure(table, measure), table.columns[:2]
    levels = table.attrs.get("levels") or [table[name].unique().tolist() for name in (a, b)]
    across, down = (
        pd.Index(own, dtype=object).get_indexer(table[name].astype(object))
        for own, name in zip(levels, (a, b), strict=True)
    )

    def grid(column: str) -> np.ndarray:
        cells = np.full((len(levels[1]), len(levels[0])), np.nan)
        cells[down, across] = table[column]
        return cells

    ax, values, exposure = style.prepare(ax), grid(measure), grid("exposure")
    if len(levels[1]) > 4:
        solid = values[(exposure >= _THIN * np.nansum(exposure)) & np.isfinite(values)]
        top = solid.max(initial=0) or 1.0
        low = solid.min(initial=top)
        draw_amounts(ax, values, NAMES[measure], (low if low < top else 0, top), *levels)
        style.label_axes(ax, a, b)
        return ax
    x, entries, ends = np.arange(len(levels[0])), [], []
    style.exposure_bars(ax, np.nansum(exposure, axis=0))
    for place, level in enumerate(levels[1]):
        look = style.series(place, len(x))
        at = x + (place - (len(levels[1]) - 1) / 2) * min(0.012 * len(x), 0.18)
        if not table.attrs.get("ordered", [False])[0]:
            look["linestyle"] = ""
        entries.append((ax.plot(at, values[place], **look)[0], f"{b}: {level_text(level)}"))
        if measure in MEASURES:
            ends += [grid(f"{measure}_{end}")[place] for end in ("low", "high")]
            style.intervals(ax, at, ends[-2], ends[-1], look["color"])
    style.focus(ax, values, ends)
    if measure == "loss_ratio":
        style.percent_ticks(ax)
    style.label_levels(ax, levels[0])
    style.label_axes(ax, a, NAMES[measure])
    style.legend(ax, entries)
    return ax


def large_losses(table: pd.DataFrame, measure: str = "share", *, ax: Axes | None = None) -> Axes:
    """Draw what lies above each threshold, over bars of the number of claims there.

    Parameters
    ----------
    table : pandas.DataFrame
        From `glmrate.large_losses`.
    measure : {"share", "mean_excess"}
        The share of the loss in larger claims, with the share that a cap removes; or the mean
        excess.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.plot.large_losses(gr.large_losses([100, 100, 200, 600])).get_ylabel()
    'Share of the loss'
    """
    check_choice("measure", measure, ["share", "mean_excess"])
    columns = ["threshold", "claims", "share", "mean_excess", "excess_share"]
    table = style.require_columns(table, columns, "gr.large_losses").sort_values("threshold")
    ax, x = style.prepare(ax), np.arange(len(table))
    style.exposure_bars(ax, table["claims"], "Claims above")
    lines = {"share": "In claims above it", "excess_share": "Removed by a cap there"}
    entries = [
        (ax.plot(x, table[column], **style.series(place, len(x)))[0], name)
        for place, (column, name) in enumerate(
            (lines if measure == "share" else {measure: ""}).items()
        )
    ]
    ax.set_ylim(bottom=0)
    if measure == "share":
        style.percent_ticks(ax)
        style.legend(ax, entries)
    elif 0 < 25 * (least := table[measure].min()) < (most := table[measure].max()):
        ax.set_ylim(least / 1.5, most * 1.5)
        style.log_scale(ax, "y", most / least)
    style.label_levels(ax, [f"{threshold:,.12g}" for threshold in table["threshold"]])
    style.label_axes(ax, "Threshold", "Share of the loss" if measure == "share" else "Mean excess")
    return ax


def monitor(table: pd.DataFrame, measure: str = "ratio", *, ax: Axes | None = None) -> Axes:
    """Draw a model's performance from period to period, with a line for each peril.

    Parameters
    ----------
    table : pandas.DataFrame
        From `glmrate.monitor`.
    measure : {"ratio", "gini", "mix_change", "psi"}
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("ABAB"), "year": [2025, 2025, 2026, 2026], "claims": [1, 3, 2, 8]}
    >>> table = gr.monitor(gr.PoissonGLM("claims ~ zone").fit(book), book, by="year")
    >>> gr.plot.monitor(table).get_ylabel()
    'Actual ÷ expected'
    """
    check_choice("measure", measure, _MONITORED)
    style.require_columns(table, ["period", "exposure", measure], "gr.monitor")
    x, periods = pd.factorize(table["period"])
    lines, perils = pd.factorize(table["peril"] if "peril" in table else np.zeros(len(table)))
    perils = perils[:1] if measure == "psi" else perils  # the mix is the same for all
    ax, entries = style.prepare(ax), []
    style.exposure_bars(ax, np.bincount(x[lines == 0], table["exposure"][lines == 0], len(periods)))
    ends = [column for column in (f"{measure}_low", f"{measure}_high") if column in table]
    for place, peril in enumerate(perils):
        rows, look = table[lines == place], style.series(max(place - 1, 0), len(periods))
        if place == 0 and len(perils) > 1:
            look |= {"color": style.INK, "marker": "o", "linewidth": 2.2, "zorder": 3}
        at = x[lines == place] + (place - (len(perils) - 1) / 2) * min(0.04, 0.4 / len(perils))
        entries.append((ax.plot(at, rows[measure], **look)[0], str(peril)))
        if ends:
            style.intervals(ax, at, rows[ends[0]], rows[ends[1]], look["color"])
    style.guide(ax, neutral := float(measure == "ratio"))
    style.focus(ax, [neutral, *table[measure]], table[ends])
    if measure != "psi":
        style.percent_ticks(ax)
    if len(perils) > 1:
        style.legend(ax, entries)
    style.label_levels(ax, periods)
    style.label_axes(ax, table.attrs.get("by") or "Period", _MONITORED[measure])
    return ax


def _measure(table: pd.DataFrame, measure: Any) -> str:
    if measure is None:
        return next(name for name in (*MEASURES, "exposure") if name in table)
    check_choice("measure", measure, [*MEASURES, "exposure"])
    if measure not in table:
        roles = " and ".join(f"{role}=" for role in MEASURES[measure])
        raise DataError(f"The table has no {NAMES[measure].lower()}. Give explore {roles}.")
    return measure
