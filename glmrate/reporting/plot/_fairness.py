"""Prices by protected group, and the columns that make the gap."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from glmrate._checks import whole_number
from glmrate._display import level_text
from glmrate.errors import DataError
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._selection import ranked_bars


def fairness(result: Any, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw each column's share of the gap between protected groups, or the groups' prices.

    Parameters
    ----------
    result : result of `fairness`
        Or its ``proxies``; or its ``groups``, to draw their mean prices beside their experience.
    top : int, default 20
        The most columns to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"sex": list("FFMM"), "car": ["city", "van", "van", "van"], "claims": [1, 2, 2, 2]}
    >>> found = gr.fairness(gr.PoissonGLM("claims ~ car").fit(book), book, protected="sex")
    >>> gr.plot.fairness(found).get_xlabel()
    'Share of the gap in price by sex'
    """
    table = getattr(result, "proxies", result)
    if isinstance(table, pd.DataFrame) and "mean_rate" in table:
        return _groups(table, style.prepare(ax))
    table = style.require_columns(table, ["column", "share", "ratio"], "gr.fairness")
    if table["share"].isna().all():
        raise DataError("The groups pay the same, so there is no gap to share. Draw result.groups.")
    shown = table["share"].abs().nlargest(whole_number("top", top)).index.sort_values()
    attrs, table = table.attrs, table.loc[shown]
    notes = [f"{round(r.share, 2) + 0:.0%} (× {r.ratio:.3f})" for r in table.itertuples()]
    ax = ranked_bars(ax, table["column"].tolist(), table["share"], notes, table["share"] > 0)
    ax.axvline(0, color=style.GUIDE, linewidth=0.8)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    if "group" in attrs:
        pair = " to ".join(level_text(attrs[key]) for key in ("group", "largest"))
        style.legend(ax, [(ax.patches[0], f"Share, with the price ratio of {pair} that it makes")])
    style.label_axes(ax, f"Share of the gap in price by {attrs.get('column', 'group')}", "")
    return ax


def _groups(table: pd.DataFrame, ax: Axes) -> Axes:
    needed = ["level", "exposure", "ratio", "actual_to_expected", "ci_low", "ci_high"]
    table, x = style.require_columns(table, needed, "gr.fairness"), np.arange(len(table))
    has_actual = table["actual_to_expected"].notna().any()
    look: dict[str, Any] = style.series(0, len(table)) | {"linestyle": "", "markersize": 6}
    price = ax.plot(x - 0.06 * has_actual, table["ratio"], **look)[0]
    entries: list[Any] = [(price, "Mean price ÷ the largest group's")]
    if has_actual:
        points = style.estimates(ax, x + 0.06, *(table[name] for name in needed[3:]))
        entries.append((points, "Actual ÷ expected"))
    style.guide(ax, 1)
    ax.margins(y=0.15)
    style.label_levels(ax, table["level"])
    style.label_axes(ax, str(table.attrs.get("column", "Group")), "Ratio")
    style.legend(ax, entries)
    style.exposure_bars(ax, table["exposure"])
    return ax
