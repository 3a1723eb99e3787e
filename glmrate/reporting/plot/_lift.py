"""Actual against expected rates: lift, double lift, and by any column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glmrate.errors import DataError
from glmrate.reporting.plot import _style as style
from glmrate.validation import lift as tables
from glmrate.validation.grouping import Bins

LIFT_LABEL = "Bin, from lowest predicted rate to highest"
_SHARED = ["exposure", "actual_rate", "ci_low", "ci_high"]


def lift(
    y_true: Any,
    y_pred: Any = None,
    *,
    exposure: Any = None,
    bins: int = 10,
    rebalance: bool = False,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the actual and the expected rate in bins of equal exposure, lowest prediction first.

    Parameters
    ----------
    y_true, y_pred, exposure, bins, rebalance, confidence
        As in `lift_table`. Or pass the table that it returns as the only argument.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> ax = gr.plot.lift([1, 1, 2, 1], [0.5, 1.5, 0.75, 2.25], exposure=[1, 3, 0.5, 1.5])
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Actual', 'Expected']
    """
    if y_pred is not None:
        y_true = tables.lift_table(
            y_true, y_pred, exposure=exposure, bins=bins, rebalance=rebalance, confidence=confidence
        )
    table = style.require_columns(y_true, ["bin", "expected_rate", *_SHARED], "gr.lift_table")
    return draw_rates(ax, table, {"Expected": table["expected_rate"]}, table["bin"], LIFT_LABEL)


def double_lift(
    y_true: Any,
    a: Any = None,
    b: Any = None,
    *,
    exposure: Any = None,
    names: tuple[str, str] = ("A", "B"),
    bins: int = 10,
    rebalance: bool = False,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw two models' rates and the actual one, in bins ordered by how much they disagree.

    Parameters
    ----------
    y_true, a, b, exposure, bins, rebalance, confidence
        As in `double_lift_table`. Or pass the table that it returns in place of the arrays.
    names : pair of str
        What to call `a` and `b`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> ax = gr.plot.double_lift([1, 5], [1, 4], [3, 3], exposure=1, names=("new", "old"))
    >>> ax.get_xlabel()
    'new ÷ old, by bin'
    """
    if len(set(names)) != 2 or isinstance(names, str):
        raise ValueError(f"names must be two different names, not {names!r}.")
    if a is not None:
        y_true = tables.double_lift_table(
            y_true, a, b, exposure=exposure, bins=bins, rebalance=rebalance, confidence=confidence
        )
    columns = ["expected_a_rate", "expected_b_rate", "a_over_b"]
    table = style.require_columns(y_true, columns + _SHARED, "gr.double_lift_table")
    rates = {names[0]: table["expected_a_rate"], names[1]: table["expected_b_rate"]}
    return draw_rates(ax, table, rates, ratio_labels(table), f"{names[0]} ÷ {names[1]}, by bin")


def actual_vs_expected(
    y_true: Any,
    y_pred: Any = None,
    by: Any = None,
    *,
    exposure: Any = 1,
    bins: Bins = 10,
    rebalance: bool = False,
    confidence: float = 0.95,
    ratio: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the actual and the expected rate for each level of a column, over bars of exposure.

    Parameters
    ----------
    y_true, y_pred, by, exposure, bins, rebalance, confidence
        As in `glmrate.actual_vs_expected`; `y_pred` may also be a dict of models' totals by name.
        Or pass the table that it returns as the only argument.
    ratio : bool
        Draw one model's actual over expected, in place of the rates.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> ax = gr.plot.actual_vs_expected([1, 1, 2, 1], [1, 3, 0.5, 1.5], list("AABB"), ratio=True)
    >>> ax.get_ylabel()
    'Actual ÷ expected'
    """
    if y_pred is None:
        columns = ["level", "expected_rate", "ratio", "ratio_low", "ratio_high", *_SHARED]
        models = {"Expected": style.require_columns(y_true, columns, "gr.actual_vs_expected")}
    else:
        options: dict[str, Any] = {"bins": bins, "rebalance": rebalance, "confidence": confidence}
        models = {
            name: tables.actual_vs_expected(y_true, totals, by, exposure=exposure, **options)
            for name, totals in style.one_or_several(y_pred, "Expected").items()
        }
    models = {name: style.in_reading_order(table) for name, table in models.items()}
    table = next(iter(models.values()))
    label = table.attrs.get("by") or "Level"
    if not ratio:
        rates = {name: model["expected_rate"] for name, model in models.items()}
        numeric = table.attrs.get("numeric", False)
        return draw_rates(ax, table, rates, table["level"], label, ordered=numeric)
    if len(models) > 1:
        raise DataError("ratio=True draws one model. Pass one y_pred, or leave ratio out.")
    ax = style.prepare(ax)
    style.exposure_bars(ax, table["exposure"])
    style.estimates(ax, range(len(table)), table["ratio"], table["ratio_low"], table["ratio_high"])
    style.guide(ax, 1)
    style.focus(ax, [1, *table["ratio"]], table[["ratio_low", "ratio_high"]])
    style.label_levels(ax, table["level"])
    style.label_axes(ax, label, "Actual ÷ expected")
    return ax


def ratio_labels(table: pd.DataFrame) -> list[str]:
    """The models' ratio in each bin, with enough digits to tell the bins apart."""
    for digits in range(2, 6):
        labels = [f"{value:.{digits}f}" for value in table["a_over_b"]]
        if len(set(labels)) == len(labels):
            break
    return labels


def draw_rates(
    ax: Axes | None,
    table: pd.DataFrame,
    rates: Mapping[str, Any],
    levels: Any,
    label: str,
    *,
    ordered: bool = True,
    places: Mapping[str, int] | None = None,
) -> Axes:
    """The table's actual rates beside each model's. `places` keeps a model's colour fixed."""
    ax, x = style.prepare(ax), np.arange(len(table))
    style.exposure_bars(ax, table["exposure"])
    actual = style.estimates(ax, x, table["actual_rate"], table["ci_low"], table["ci_high"])
    entries = [(actual, "Actual")]
    for place, (name, rate) in enumerate(rates.items()):
        look = style.series(places[name] if places else place, len(x))
        if not ordered:  # a line would suggest an order, so the marks stand side by side
            look["linestyle"] = ""
        shift = 0 if ordered else min(0.016 * len(x), 0.4 / len(rates)) * (place + 1)
        entries.append((ax.plot(x + shift, rate, **look)[0], name))
    style.focus(ax, [table["actual_rate"], *rates.values()], table[["ci_low", "ci_high"]])
    style.label_levels(ax, levels)
    style.label_axes(ax, label, "Rate")
    style.legend(ax, entries)
    return ax
