"""The map of a spatial term."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

from glmrate.errors import DataError
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._terms import SCALES

_MOST_LABELS = 20


def territories(
    model: Any, k: int | None = None, *, term: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each territory at its coordinates, coloured by its relativity or by its group.

    A territory with no data of its own has a dark ring.

    Parameters
    ----------
    model : fitted GLM or pandas.DataFrame
        A model with a ``spatial`` term, or the table that its ``territories()`` gives.
    k : int, optional
        Show this many rating territories. A term with ``groups=`` shows its own by default.
    term : str, optional
        The term or its column, if the model has more than one.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"town": list("ABCD"), "north": [50, 50, 51, 51], "east": [4, 5, 4, 5]}
    >>> book |= {"years": [900] * 4, "claims": [90, 95, 180, 170]}
    >>> model = gr.PoissonGLM("claims ~ spatial(town, lat=north, lon=east)", exposure="years")
    >>> gr.plot.territories(model.fit(book), 2).get_xlabel()
    'Longitude'
    """
    table = _placed(model, k, term)
    ax = style.prepare(ax, (7, 5.5))
    ax.grid(False)
    look: dict[str, Any] = {"c": table["relativity"], "cmap": "viridis"}
    measure = SCALES.get(table.attrs.get("scale", ""), "Relativity")
    if "group" in table:
        rates = table.groupby("group")["group_relativity"].first()
        look = {
            "c": np.searchsorted(rates.index, table["group"]),
            "cmap": colormaps["viridis"].resampled(len(rates)),
            "norm": BoundaryNorm(np.arange(len(rates) + 1) - 0.5, len(rates)),
        }
    size = float(np.clip(30_000 / len(table), 1, 150))
    rings = np.where(table["exposure"] > 0, "none", style.INK).tolist()
    dots = ax.scatter(table["lon"], table["lat"], s=size, edgecolors=rings, **look)
    bar = ax.figure.colorbar(dots, ax=ax, shrink=0.7)
    if "group" in table:
        shown = range(0, len(rates), len(rates) // _MOST_LABELS + 1)
        bar.set_ticks(shown, labels=[f"{rates.index[i]}: {rates.iloc[i]:.3f}" for i in shown])
        bar.minorticks_off()
        measure = f"Territory: {measure.lower()}"
    bar.set_label(measure, fontsize=style.FONT_SIZE)
    bar.ax.tick_params(labelsize=style.FONT_SIZE)
    # A degree of longitude is shorter than one of latitude, away from the equator.
    ax.set_aspect(1 / max(np.cos(np.radians(table["lat"].mean())), 0.1), adjustable="datalim")
    style.label_axes(ax, "Longitude", "Latitude")
    return ax


def _placed(model: Any, k: int | None, term: str | None) -> pd.DataFrame:
    if isinstance(model, pd.DataFrame) and (k, term) != (None, None):
        raise ValueError("k and term go with a model. For a table, pass model.territories(k).")
    table = model.territories(k, term=term) if hasattr(model, "territories") else model
    columns = ["lat", "lon", "exposure", "relativity"]
    table = style.require_columns(table, columns, "model.territories()")
    table = table.dropna(subset=["lat", "lon"])
    if table.empty:
        raise DataError(
            "A map needs coordinates. Give spatial() lat= and lon= beside its neighbours, or fill "
            "those columns of model.territories() and pass that table."
        )
    return table
