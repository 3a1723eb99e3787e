"""Residuals: against fitted values, against a predictor, and against the normal's quantiles."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from glmrate._checks import tail_probability, whole_number
from glmrate.data.columns import Column, Labels
from glmrate.data.inputs import Inputs
from glmrate.errors import DataError
from glmrate.models.base.rating import Observed
from glmrate.reporting.plot import _style as style
from glmrate.validation.grouping import group_rows, name_of, readable
from glmrate.validation.ranking import equal_bins

_MOST_POINTS = 2000
_MOSTLY_ZERO = 0.5
_BORROWED = 100  # rows' worth of the whole book's variance that each bin is lent


def residuals(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    by: Any = None,
    kind: str | None = None,
    bins: int | str | None = "auto",
    confidence: float = 0.95,
    random_state: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw residuals against the fitted rate, or against a predictor.

    Single residuals of rare claims show only stripes, so on large or sparse data the chart has
    the mean of each bin, with its interval. A sound model leaves these scattered about 0. The mean
    weights a row by the root of its exposure, except for response residuals.

    Parameters
    ----------
    model : fitted model
        One that has ``residuals``.
    X, y
        The rows and their observed totals, as in ``fit``. Rows that carry no weight are not drawn.
    by : str or array-like, optional
        A column of `X`, in the model or not, or a value for each row. By default, the fitted rate.
    kind : {"response", "pearson", "deviance", "quantile"}, optional
        By default "deviance" for single rows, and "pearson" for bins: deviance residuals do not
        average 0 even when the model is right.
    bins : int, "auto" or None
        The number of bins of equal count; a factor has one for each level. None draws every row.
        "auto" bins when there are over 2,000 rows, or over half of `y` is zero.
    confidence : float
        The level of the bins' intervals.
    random_state : int or numpy.random.Generator
        Seeds quantile residuals.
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
    >>> gr.plot.residuals(model, book, by="years").get_ylabel()
    'Deviance residual'
    """
    z = -special.ndtri(tail_probability(confidence))
    observed, live = _observed(model, X, y)
    actual = observed.actual
    if bins == "auto":
        crowded = len(actual) > _MOST_POINTS or np.mean(actual == 0) > _MOSTLY_ZERO
        bins = int(np.clip(np.sqrt(np.count_nonzero(actual)) / 2, 5, 40)) if crowded else None
    n_bins = None if bins is None else whole_number("bins", bins)
    kind = kind or ("pearson" if n_bins else "deviance")
    values = np.asarray(model.residuals(X, y, kind=kind, random_state=random_state))[live]
    label, column = _predictor(model, X, by, np.flatnonzero(live))

    ax = style.prepare(ax)
    # A row counts by the root of its exposure, or a few claims on short policies would rule a bin.
    weights = np.sqrt(observed.experience.volume) if kind != "response" else np.ones(len(values))
    draw = partial(_draw_means, weights=weights, z=z) if n_bins else _draw_rows
    if isinstance(column, Labels) or not np.isfinite(column).all():  # a gap has no place on a scale
        levels = readable(group_rows(column, np.ones(len(values)), n_bins or 10))
        draw(ax, levels.codes, values, levels.codes)
        style.label_levels(ax, levels.values)
    else:
        x = column.astype(float)
        draw(ax, x, values, equal_bins(x, np.ones(len(x)), n_bins) if n_bins else None)
        style.spread_out(ax, x)
    style.guide(ax, 0)
    name = "Pearson" if kind == "pearson" else kind
    style.label_axes(ax, label, f"Mean {name} residual" if n_bins else f"{name.title()} residual")
    return ax


def qq(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    kind: str = "quantile",
    random_state: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw residuals' quantiles against the normal's, to check the model's distribution.

    Randomised quantile residuals of a right model are standard normal, even for counts, and so
    follow the diagonal. Of a large book the chart has both tails whole and part of the middle.

    Parameters
    ----------
    model, X, y, kind, random_state, ax
        As in `residuals`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    >>> gr.plot.qq(model, book).get_xlabel()
    'Normal quantile'
    """
    live = _observed(model, X, y)[1]
    values = np.sort(np.asarray(model.residuals(X, y, kind=kind, random_state=random_state))[live])
    n = len(values)
    ranks = np.arange(n)
    if n > _MOST_POINTS:  # even steps along the normal's scale reach every row in the tails
        steps = special.ndtri(0.5 / n) * np.linspace(1, -1, _MOST_POINTS - 100)
        ranks = np.unique(np.r_[ranks[:50], (special.ndtr(steps) * n).astype(int), ranks[-50:]])
    ax = style.prepare(ax, (5, 5))
    _draw_rows(ax, special.ndtri((ranks + 0.5) / n), values[ranks], None)
    style.guide(ax)
    style.label_axes(ax, "Normal quantile", f"{kind.title()} residual")
    return ax


def _observed(model: Any, X: Any, y: Any) -> tuple[Observed, np.ndarray]:
    """The rows that carry weight, and a mask of them."""
    if not hasattr(model, "residuals"):
        raise DataError(f"{type(model).__name__} has no residuals(). Pass a fitted GLM.")
    observed = model._observed(X, y)
    return observed, observed.experience.scatter(np.ones(len(observed.actual)), 0) > 0


def _predictor(model: Any, X: Any, by: Any, rows: np.ndarray) -> tuple[str, Column]:
    table = model._table(X)
    if by is None:
        return "Fitted rate", model.predict_rate(table.take(rows))
    if isinstance(by, str):
        return by, table.column(by).take(rows)
    inputs = Inputs()
    inputs.align("X", table.n_rows, table.index)
    return name_of(by) or "Predictor", inputs.column(by, "by").take(rows)


def _draw_rows(ax: Axes, x: np.ndarray, values: np.ndarray, groups: np.ndarray | None) -> None:
    """A point for each row; those of one level are spread a little, so that they show."""
    if groups is not None:
        x = x + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
    look: dict[str, Any] = {"markersize": 3.5, "markeredgewidth": 0, "alpha": 0.6}
    ax.plot(x, values, "o", color=style.COLOURS[0], rasterized=len(x) > _MOST_POINTS, **look)
    if lost := int((~np.isfinite(values)).sum()):
        note = f"Not drawn: {lost:,} that the model finds impossible"
        ax.set_title(note, loc="left", fontsize=style.FONT_SIZE, color=style.COLOURS[1])


def _draw_means(
    ax: Axes, x: np.ndarray, values: np.ndarray, groups: Any, *, weights: np.ndarray, z: float
) -> None:
    sizes, total = np.bincount(groups), np.bincount(groups, weights)
    mean = np.bincount(groups, weights * values) / total
    squares = np.bincount(groups, weights**2)
    own = np.bincount(groups, (weights * (values - mean[groups])) ** 2) / squares
    # A thin bin without claims has almost no spread of its own.
    book = np.average(values**2, weights=weights**2)
    margin = z * np.sqrt((sizes * own + _BORROWED * book) / (sizes + _BORROWED) * squares) / total
    centres = np.bincount(groups, x) / sizes
    style.estimates(ax, centres, mean, mean - margin, mean + margin, style.COLOURS[0])
    style.focus(ax, [0, *mean], [mean - margin, mean + margin])
