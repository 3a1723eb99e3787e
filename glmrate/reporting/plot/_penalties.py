"""A penalty's path and its cross-validation, and the same for the size of an AutoGLM."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from glmrate.design.curves import PER_UNIT
from glmrate.design.design import INTERCEPT
from glmrate.errors import DataError
from glmrate.reporting.plot import _style as style


def cv_curve(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out deviance at each strength of a penalty, and mark the one chosen.

    The band is one standard error of the excess over the best.

    Parameters
    ----------
    model : fitted GLM
        One with ``penalty=gr.Penalty(alpha="cv")``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> model = gr.PoissonGLM("claims ~ region", exposure="exposure", penalty=gr.Penalty("cv"))
    >>> gr.plot.cv_curve(model.fit(gr.datasets.simulate_motor(2_000))).get_xlabel()
    'alpha'
    """
    results = model.cv_results_ if hasattr(type(model), "cv_results_") else None
    if results is None:
        raise DataError('There is nothing to draw. Fit a GLM with penalty=gr.Penalty(alpha="cv").')
    ax, results = style.prepare(ax), results[np.isfinite(results["deviance"])]
    alpha, deviance, error = (results[name] for name in ("alpha", "deviance", "std_error"))
    line = ax.plot(alpha, deviance, **style.series(0))[0]
    look: dict[str, Any] = {"color": style.COLOURS[0], "alpha": 0.18, "linewidth": 0}
    ax.fill_between(alpha, deviance - error, deviance + error, **look)
    chosen = ax.axvline(model.alpha_, **style.series(1))
    kept = results["n_nonzero"][alpha == model.alpha_].sum()
    text = f"Chosen: {model.alpha_:.3g}, with {kept:,} of its coefficients not zero"
    _alpha_axis(ax, "Held-out deviance per unit of weight")
    style.legend(ax, [(line, "Held out"), (chosen, text)])
    return ax


def penalty_path(path: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each coefficient against the penalty's strength, in one colour for each term.

    Parameters
    ----------
    path : pandas.DataFrame
        What a GLM's ``penalty_path`` returns. Filter it to draw fewer terms.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> model = gr.PoissonGLM("claims ~ area", exposure="exposure", penalty=gr.Penalty(l1_ratio=1))
    >>> path = model.penalty_path(gr.datasets.simulate_motor(2_000), alphas=20)
    >>> gr.plot.penalty_path(path).get_ylabel()
    'Coefficient'
    """
    path = style.require_columns(path, ["alpha", "term", "level", "coef"], "model.penalty_path()")
    ax, entries = style.prepare(ax), []
    terms = path[path["term"] != INTERCEPT].groupby("term", sort=False)
    for place, (term, rows) in enumerate(terms):
        rows = rows.assign(column=rows.groupby("alpha").cumcount())
        lines = rows.pivot(index="alpha", columns="column", values="coef")
        drawn = ax.plot(lines.index, lines.to_numpy(), **style.series(place))
        is_slope = (rows["level"] == PER_UNIT).all()
        entries.append((drawn[0], f"{term}, {PER_UNIT}" if is_slope else str(term)))
    style.guide(ax, 0)
    _alpha_axis(ax, "Coefficient")
    if entries:
        style.legend(ax, entries)
    return ax


def size_path(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out deviance that a plan explains against its cells, and mark the one chosen.

    Parameters
    ----------
    model : fitted AutoGLM, or its ``size_path_``
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> model = gr.AutoGLM("claims ~ area + driver_age", exposure="exposure", verbose=False)
    >>> gr.plot.size_path(model.fit(gr.datasets.simulate_motor(5_000))).get_xlabel()
    'Cells in the plan'
    """
    path = model if isinstance(model, pd.DataFrame) else getattr(model, "size_path_", None)
    if path is None:
        raise DataError("There is nothing to draw. Fit an AutoGLM, which records its size_path_.")
    path = style.require_columns(path, ["cells", "cv_deviance", "chosen"], "model.size_path_")
    ax, cells = style.prepare(ax), path["cells"].clip(lower=1)  # one rate is drawn as one cell
    explained = 1 - path["cv_deviance"] / path["cv_deviance"].iloc[0]
    look: dict[str, Any] = style.series(0) | {"marker": "o"}
    entries = [(ax.plot(cells, explained, **look)[0], "Held out")]
    for size in path["cells"][path["chosen"]]:
        entries.append((ax.axvline(max(size, 1), **style.series(1)), f"Chosen: {size:,} cells"))
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.label_axes(ax, "Cells in the plan", "Held-out deviance explained")
    style.legend(ax, entries)
    return ax


def _alpha_axis(ax: Axes, measure: str) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    style.label_axes(ax, "alpha", measure)
