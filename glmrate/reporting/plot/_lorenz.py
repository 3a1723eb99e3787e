"""Lorenz curves, against exposure or today's premium."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from glmrate.errors import DataError
from glmrate.reporting.plot import _style as style
from glmrate.validation.gini import GiniIndex, gini_index

_MOST_CORNERS = 400


def lorenz(
    y_true: Any,
    y_pred: Any = None,
    *,
    exposure: Any = None,
    premium: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw Lorenz curves. The further one sags below the diagonal, the better it sorts risk.

    Parameters
    ----------
    y_true : array-like, result of `gini_index`, or dict of such results
        The observed total of each row; or indices that were already computed, by name.
    y_pred : array-like, or dict or table of them
        The expected total of each row, for one model or for several by name.
    exposure, premium : array-like, optional
        Exactly one, as in `gini_index`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> ax = gr.plot.lorenz([0, 1, 0, 3], {"new": [1, 3, 2, 4]}, exposure=1)
    >>> ax.get_legend().get_texts()[0].get_text()
    'new: Gini 62.5%'
    """
    if y_pred is None:
        indices = dict(y_true) if isinstance(y_true, Mapping) else {"": y_true}
    else:
        indices = {
            name: gini_index(y_true, totals, exposure=exposure, premium=premium)
            for name, totals in style.one_or_several(y_pred, "").items()
        }
    if not indices or not all(isinstance(index, GiniIndex) for index in indices.values()):
        raise DataError("Pass the arguments of gr.gini_index, or what it returns.")
    bases = {index.curve.columns[0].removesuffix("_share") for index in indices.values()}
    if len(bases) > 1:
        raise DataError("Curves against exposure and against premium cannot share a chart.")

    ax = style.prepare(ax, (5.5, 5))
    entries = []
    for place, (name, index) in enumerate(indices.items()):
        line = ax.plot(*thinned(index.curve).T, **style.series(place))[0]
        entries.append((line, f"{name}{': ' if name != '' else ''}Gini {index.value:.1%}"))
    ax.margins(0)
    style.guide(ax)
    style.legend(ax, entries, inside=len(entries) <= 4)
    base = bases.pop()
    order = "rate" if base == "exposure" else "prediction ÷ premium"
    style.label_axes(ax, f"Share of {base}, lowest {order} first", "Share of actual")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def thinned(curve: pd.DataFrame) -> np.ndarray:
    """Corners at even steps along the curve, with both ends of any long segment."""
    corners = curve.to_numpy()
    if len(corners) <= _MOST_CORNERS:
        return corners
    travelled = np.append(0, np.abs(np.diff(corners, axis=0)).sum(axis=1).cumsum())
    after = np.searchsorted(travelled, np.linspace(0, travelled[-1], _MOST_CORNERS // 2))
    return corners[np.unique(np.r_[after, np.maximum(after - 1, 0), len(corners) - 1])]
