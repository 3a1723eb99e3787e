"""Loss ratios: against a score's relativity, and before and after an experience mod."""

from statistics import NormalDist
from typing import Any

from matplotlib.axes import Axes

from glmrate._checks import tail_probability
from glmrate.reporting.plot import _style as style
from glmrate.validation.experience_rating import quintile_test
from glmrate.validation.scores import loss_ratio_curve, loss_ratio_table

_THIN = 0.01  # a window with a smaller share of the rows shows only noise


def loss_ratio(
    y_true: Any,
    y_pred: Any,
    *,
    premium: Any,
    bins: int = 10,
    bandwidth: float | None = 0.1,
    confidence: float = 0.95,
    average: str = "premium",
    ax: Axes | None = None,
) -> Axes:
    """Draw the loss ratio against ``y_pred / premium``. A right score follows the diagonal.

    Parameters
    ----------
    y_true, y_pred, premium, bins, average
        As in `loss_ratio_table`.
    bandwidth : float or None
        As in `loss_ratio_curve`; None leaves the smoothed line out. The line has a gap where a
        window holds under 1% of the rows.
    confidence : float
        The level of the bins' intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.plot.loss_ratio([0, 100, 100, 200], [40, 60, 140, 160], premium=100, bins=2).get_ylabel()
    'Loss ratio'
    """
    table = loss_ratio_table(y_true, y_pred, premium=premium, bins=bins, average=average)
    margin = -NormalDist().inv_cdf(tail_probability(confidence)) * table["std_error"]
    curve = None
    if bandwidth is not None:
        curve = loss_ratio_curve(
            y_true, y_pred, premium=premium, bandwidth=bandwidth, average=average
        )
    ax, ratio = style.prepare(ax), table["loss_ratio"]
    points = style.estimates(ax, table["relativity"], ratio, ratio - margin, ratio + margin)
    entries = [(points, "Bins of equal count")]
    if curve is not None:
        smoothed = curve["loss_ratio"].where(curve["count"] >= _THIN * table["count"].sum())
        line = ax.plot(curve["relativity"], smoothed, **style.series(0))[0]
        entries.append((line, "Smoothed"))
    style.guide(ax)
    style.legend(ax, entries)
    style.label_axes(
        ax,
        "Prediction ÷ premium",
        "Loss ratio" if average == "premium" else "Mean of the rows' loss ratios",
    )
    return ax


def quintiles(
    y_true: Any, mod: Any, *, premium: Any, bins: int = 5, ax: Axes | None = None
) -> Axes:
    """Draw the quintile test. In a good plan the manual line climbs and the standard one is level.

    Parameters
    ----------
    y_true, mod, premium, bins
        As in `quintile_test`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> ax = gr.plot.quintiles([30, 50, 50, 70], [0.8, 0.8, 1.2, 1.2], premium=100)
    >>> ax.lines[1].get_ydata().tolist()
    [0.5, 0.5]
    """
    table = quintile_test(y_true, mod, premium=premium, bins=bins)
    ax = style.prepare(ax)
    lines = {"manual_ratio": "Manual (before the mod)", "standard_ratio": "Standard (after)"}
    entries = [
        (ax.plot(table[column].to_numpy(), **style.series(place, len(table)))[0], name)
        for place, (column, name) in enumerate(lines.items())
    ]
    style.legend(ax, entries)
    style.label_levels(ax, [f"{value:.2f}" for value in table["mod"]])
    style.label_axes(ax, "Mean mod of the group", "Loss ratio")
    return ax
