"""What a new plan changes: its relativities, who pays more and who less, and why."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from glmrate._checks import whole_number
from glmrate._display import signed_percent
from glmrate.errors import DataError
from glmrate.plan.operations.dislocation import Dislocation
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._factor import Axis
from glmrate.reporting.plot._terms import find_factor

_ROLES = ["current", "indicated", "selected"]
_MOST_BARS = 12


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


def compare_plans(
    table: pd.DataFrame,
    factor: str | None = None,
    *,
    max_levels: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one factor's current, indicated and selected relativities, over its exposure.

    Parameters
    ----------
    table : DataFrame
        What ``gr.compare_plans`` returns.
    factor : str, optional
        Without it, a table of several factors is drawn as the range of each one's changes.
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
    >>> current = gr.RatingPlan.from_tables(100, {"zone": {"A": 1.0, "B": 1.5}})
    >>> table = gr.compare_plans(current, current.edit("zone", set={"B": 1.4}))
    >>> [text.get_text() for text in gr.plot.compare_plans(table, "zone").get_legend().get_texts()]
    ['Current', 'Selected']
    """
    table = style.require_columns(table, ["factor", "level", *_ROLES], "gr.compare_plans")
    names, titles = list(dict.fromkeys(table["factor"])), table.attrs.get("titles", {})
    if factor is None and len(names) > 1:
        ranges = table.groupby("factor", sort=False)["change"].agg(["min", "max"]).dropna()
        ranges = ranges.loc[(ranges["max"] - ranges["min"]).sort_values(kind="stable").index]
        ax, rows = style.prepare(ax), np.arange(len(ranges))
        ax.hlines(rows, ranges["min"], ranges["max"], color=style.BARS, linewidth=7)
        shown = table[table["factor"].isin(ranges.index)]
        places = ranges.index.get_indexer(shown["factor"])
        ax.plot(shown["change"], places, "o", markersize=4, color=style.COLOURS[0])
        labels = [titles.get(name, name) for name in ranges.index]
        return _changes_across(ax, labels, "Change in each level's relativity")
    name = names[0] if factor is None else find_factor(factor, names)
    rows, label = table[table["factor"] == name], titles.get(name, name)
    if max_levels is not None and len(rows) > whole_number("max_levels", max_levels):
        label += f" (largest {max_levels:,} of {len(rows):,} levels)"
        rows = rows.loc[rows["exposure"].fillna(0).nlargest(max_levels).index.sort_values()]
    kind = table.attrs.get("kind", {}).get(name, "factor")
    rows = style.in_reading_order(rows) if kind == "factor" else rows
    ax, axis = style.prepare(ax), Axis.of(rows, kind)
    roles = [role for role in _ROLES if rows[role].notna().any()]
    entries = [
        (
            axis.line(
                ax, rows[role], _ROLES.index(role), axis.offset(place - (len(roles) - 1) / 2)
            ),
            role.title(),
        )
        for place, role in enumerate(roles)
    ]
    style.guide(ax, 1)
    style.ratio_scale(ax, [rows[role] for role in roles], [rows[role] for role in roles])
    if rows["exposure"].notna().any():
        style.exposure_bars(ax, rows["exposure"].fillna(0))
    style.label_levels(ax, rows["level"])
    style.label_axes(ax, label, "Relativity")
    style.legend(ax, entries)
    return ax


def drivers(result: Dislocation, n: int = 100, *, ax: Axes | None = None) -> Axes:
    """Draw each factor's mean effect on the largest increases, and on the largest decreases.

    Parameters
    ----------
    result : Dislocation
        What ``gr.dislocation`` returns for two plans or models.
    n : int, default 100
        The number of policies on each side.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> current = gr.RatingPlan.from_tables(100, {"zone": {"A": 1.0, "B": 1.5}})
    >>> result = gr.dislocation(current, current.edit("zone", set={"B": 2}), {"zone": ["A", "B"]})
    >>> gr.plot.drivers(result).get_xlabel()
    'Mean effect on the price'
    """
    if not isinstance(result, Dislocation):
        raise DataError("Pass what gr.dislocation(old, new, X) returns.")
    table = result.drivers(n)
    if table.empty:
        raise DataError("No policy's price changes, so there is nothing to draw.")
    change = result.policies["change"].round(12)
    counts = pd.Series({"decrease": (change < 0).sum(), "increase": (change > 0).sum()}).clip(
        upper=n
    )
    logs = (
        np.log1p(table["effect"].clip(lower=-0.999999))
        .groupby([table["factor"], table["side"]])
        .sum()
    )
    means = np.expm1(logs.unstack(fill_value=0.0) / counts).dropna(axis=1)
    means = means.loc[means.abs().max(axis=1).sort_values(kind="stable").index[-_MOST_BARS:]]
    ax, entries = style.prepare(ax), []
    for side, shift, colour in (("increase", 0.2, 1), ("decrease", -0.2, 0)):
        if side in means:
            rows = np.arange(len(means)) + shift
            bars = ax.barh(rows, means[side], height=0.38, color=style.COLOURS[colour])
            entries.append((bars[0], f"Largest {side}s ({counts[side]:,})"))
    style.legend(ax, entries)
    titles = {k: v for own in result._pricers for k, v in getattr(own, "labels", {}).items()}
    labels = [titles.get(name, name) for name in means.index]
    return _changes_across(ax, labels, "Mean effect on the price")


def _changes_across(ax: Axes, labels: list[str], measure: str) -> Axes:
    ax.axvline(0, color=style.GUIDE, linewidth=0.8)
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: signed_percent(x if round(x, 9) else 0))
    )
    style.label_levels(ax, labels, "y")
    ax.set_ylim(-0.6, len(labels) - 0.4)
    style.label_axes(ax, measure, "")
    return ax
