"""What a cap on large losses would take out."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import refuse_rows
from glmrate._display import amount, percent
from glmrate.data.inputs import Inputs
from glmrate.validation.intervals import divide

_LARGE_SHARE = 0.05
_FAR_ABOVE = 5


def large_losses(loss: Any, thresholds: Any = None) -> pd.DataFrame:
    """Show, for each threshold, the claims above it and what capping them there would remove.

    Where the mean excess climbs in a straight line, the tail is Pareto's. A useful cap touches
    few claims, yet removes the amounts that would otherwise decide a relativity.

    Parameters
    ----------
    loss : array-like
        The amount of each claim, or each policy's total. Zeros and recoveries are not claims, and
        are left out.
    thresholds : array-like, optional
        By default, round amounts from the median claim up to the largest.

    Returns
    -------
    pandas.DataFrame
        ``threshold``; the number of ``claims`` above it; ``share``, those claims' share of the
        whole loss; ``mean_excess``, their mean amount above the threshold; ``excess_share``, the
        share of the loss that a cap there removes; and the ``load`` that puts it back.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.large_losses([0, 100, 100, 200, 600], [100, 500]).round(2)
       threshold  claims  share  mean_excess  excess_share  load
    0      100.0       2    0.8        300.0           0.6  2.50
    1      500.0       1    0.6        100.0           0.1  1.11
    """
    amounts = Inputs().losses(loss, "loss")
    amounts = np.sort(amounts[amounts > 0])
    if thresholds is None:
        limits = _round_amounts(amounts)
    else:
        limits = Inputs().numbers(np.atleast_1d(thresholds), "thresholds")
        refuse_rows(limits < 0, "thresholds is negative", values=limits, cure="Use amounts.")
    above = len(amounts) - np.searchsorted(amounts, limits, side="right")
    largest = np.append(0.0, np.cumsum(amounts[::-1]))
    excess, total = largest[above] - above * limits, largest[-1]
    return pd.DataFrame(
        {
            "threshold": limits,
            "claims": above,
            "share": largest[above] / total,
            "mean_excess": divide(excess, above),
            "excess_share": excess / total,
            "load": divide(np.full(len(limits), total), total - excess),
        }
    )


def dominant_loss(loss: np.ndarray, exposure: np.ndarray) -> str | None:
    """Name a loss that is a large share of the total, and far above its share of the exposure."""
    row = np.argmax(loss)
    share = loss[row] / loss.sum()
    if share < max(_LARGE_SHARE, _FAR_ABOVE * exposure[row] / exposure.sum()):
        return None
    if loss[row] < _FAR_ABOVE * np.median(loss[loss > 0]):  # one of a few that are all alike
        return None
    return f"The largest loss, {amount(loss[row])}, is {percent(share)} of the total"


def _round_amounts(amounts: np.ndarray) -> np.ndarray:
    low, high = float(np.median(amounts)), amounts[-1]
    steps = (1, 2, 5) if high > 100 * low else (1, 1.5, 2, 3, 5, 7.5)
    powers = range(int(np.floor(np.log10(low))), int(np.log10(high)) + 1)
    limits = np.array([float(f"{step}e{power}") for power in powers for step in steps])
    limits = limits[(low <= limits) & (limits < high)]
    return limits if len(limits) else np.array([low])
