"""A heat map of the dependence between perils."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glmrate.errors import check_choice
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._interaction import draw_cells

_MEASURES = {
    "ratio": "Joint claims ÷ expected",
    "t": "t statistic",
    "adjusted_ratio": "Joint claims ÷ expected, given covariates",
    "adjusted_t": "t statistic, given covariates",
}


def dependence(table: Any, value: str = "ratio", *, ax: Axes | None = None) -> Axes:
    """Draw each pair of perils as a cell: orange where they strike together more than expected.

    Parameters
    ----------
    table : pandas.DataFrame
        From `peril_dependence` or `MultiPeril.dependence`.
    value : {"ratio", "t", "adjusted_ratio", "adjusted_t"}
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> table = gr.peril_dependence({"fire": [0, 0, 9, 9], "theft": [0, 0, 5, 5]})
    >>> [text.get_text() for text in gr.plot.dependence(table).texts]
    ['2.00']
    """
    check_choice("value", value, _MEASURES)
    source = "MultiPeril.dependence()" if value.startswith("adjusted") else "peril_dependence()"
    style.require_columns(table, ["peril_a", "peril_b", value], source)
    across, columns = pd.factorize(table["peril_a"])
    down, rows = pd.factorize(table["peril_b"])
    grid = np.full((len(rows), len(columns)), np.nan)
    grid[down, across] = table[value] if value.endswith("ratio") else table[value].round(1) + 0
    ax = style.prepare(ax, (7, 5))
    is_ratio = value.endswith("ratio")
    # On the scale of t, what chance alone gives stays pale.
    draw_cells(ax, grid, is_ratio, _MEASURES[value], np.log(2) if is_ratio else 4.0, gap="white")
    style.label_levels(ax, columns)
    style.label_levels(ax, rows, "y")
    ax.set_xlim(-0.5, len(columns) - 0.5)
    return ax
