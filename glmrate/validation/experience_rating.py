"""Tests of an experience rating plan: how well mods foretell the losses of a later period.

See Brooks, "Parameterizing the California Workers Compensation Experience Rating Plan",
CAS Forum, Winter 1999.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import positive_number, whole_number
from glmrate.data.inputs import Inputs
from glmrate.errors import DataError, count
from glmrate.validation.grouping import checked_edges
from glmrate.validation.ranking import equal_bins, rank


@dataclass(frozen=True)
class BiasSlope:
    """The regression of standard loss ratio on mod. `bands` holds the points that it used."""

    slope: float
    intercept: float
    std_error: float
    t: float
    p_value: float
    residual_ss: float
    bands: pd.DataFrame = field(repr=False, compare=False)


def quintile_test(y_true: Any, mod: Any, *, premium: Any, bins: int = 5) -> pd.DataFrame:
    """Give loss ratios before and after the mod, in groups of equal count ordered by mod.

    In a good plan the manual ratios climb and the standard ratios are level.

    Parameters
    ----------
    y_true : array-like
        Each risk's losses, from a period later than the one that set its mod.
    mod : array-like
        Each risk's modification factor, such as 0.85.
    premium : array-like
        Each risk's manual premium, before the mod.
    bins : int
        The number of groups. Equal mods stay in one.

    Returns
    -------
    pandas.DataFrame
        ``bin``, ``count``, ``mod`` (weighted by premium), the totals ``actual``,
        ``manual_premium`` and ``standard_premium``, then ``manual_ratio`` and ``standard_ratio``.

    Examples
    --------
    >>> import glmrate as gr
    >>> table = gr.quintile_test([30, 50, 50, 70], [0.8, 0.8, 1.2, 1.2], premium=100, bins=2)
    >>> table[["bin", "manual_ratio", "standard_ratio"]]
       bin  manual_ratio  standard_ratio
    0    1           0.4             0.5
    1    2           0.6             0.5
    """
    risks, inputs = _read(y_true, mod, premium)
    mods = risks["mod"].to_numpy()
    groups = equal_bins(
        mods, np.ones(len(mods)), whole_number("bins", bins), inputs.rounding("mod")
    )
    table = risks.groupby(groups + 1).sum()
    return table.assign(
        mod=table["standard_premium"] / table["manual_premium"],
        manual_ratio=table["actual"] / table["manual_premium"],
        standard_ratio=table["actual"] / table["standard_premium"],
    ).reset_index(names="bin")


def bias_slope(
    y_true: Any,
    mod: Any,
    *,
    premium: Any,
    width: float = 0.1,
    top: float = 3.0,
    min_risks: int = 5,
) -> BiasSlope:
    """Regress the standard loss ratio of each band of mods on the band's midpoint.

    Bands are weighted by their number of risks. A positive slope means that the plan gives
    experience too little credibility, and a negative one too much.

    Parameters
    ----------
    y_true, mod, premium : array-like
        As in `quintile_test`.
    width : float
        The width of a band, which includes its upper edge.
    top : float
        Mods above this share one band, which stands at their mean.
    min_risks : int
        Bands with fewer risks are left out of the regression.

    Returns
    -------
    BiasSlope
        With ``slope``, ``intercept``, the slope's ``std_error``, ``t`` and ``p_value``,
        ``residual_ss``, and the table ``bands``.

    Examples
    --------
    >>> import glmrate as gr
    >>> fit = gr.bias_slope([34, 57, 63], [0.85, 0.95, 1.05], premium=100, min_risks=1)
    >>> round(fit.slope, 6), fit.bands["standard_ratio"].round(6).tolist()
    (1.0, [0.4, 0.6, 0.6])
    """
    risks, inputs = _read(y_true, mod, premium)
    return _regress(_bands(risks, width, top, min_risks, inputs.rounding("mod")), "")


def bias_slope_by_size(
    y_true: Any,
    mod: Any,
    *,
    premium: Any,
    groups: int | Sequence[int] = 5,
    width: float = 0.1,
    top: float = 3.0,
    min_risks: int = 5,
) -> pd.DataFrame:
    """Give the bias slope by size of risk, and the change of credibility that it calls for.

    A straight line is fitted to the slopes against each group's median size rank. Brooks
    multiplies a risk's credibility by one plus that line.

    Parameters
    ----------
    y_true, mod, premium, width, top, min_risks
        As in `bias_slope`. The risk with the largest premium has rank 1.
    groups : int or list of int
        The number of size groups of equal count, or the last rank of each group but the last.

    Returns
    -------
    pandas.DataFrame
        ``size_group``, ``count``, ``median_rank``, ``slope``, ``std_error``, ``t``, ``p_value``
        and ``credibility_factor``. ``attrs["line"]`` holds the line's intercept and slope.

    Examples
    --------
    >>> import glmrate as gr
    >>> losses, premium = [850, 950, 1050, 34, 57, 63], [1000] * 3 + [100] * 3
    >>> table = gr.bias_slope_by_size(
    ...     losses, [0.85, 0.95, 1.05] * 2, premium=premium, groups=2, min_risks=1
    ... )
    >>> table["credibility_factor"].round(6).tolist()
    [1.0, 2.0]
    """
    risks, inputs = _read(y_true, mod, premium)
    smallness = -risks["manual_premium"].to_numpy()
    ranks = rank(smallness).mean_ranks()
    if isinstance(groups, Sequence | np.ndarray):
        sizes = np.searchsorted(checked_edges("groups", groups), ranks)
    else:
        sizes = equal_bins(smallness, np.ones(len(ranks)), whole_number("groups", groups))
    rows = []
    for size, part in risks.assign(rank=ranks).groupby(sizes + 1):
        bands = _bands(part, width, top, min_risks, inputs.rounding("mod"))
        fit = _regress(bands, f" in size group {size}")
        median = part["rank"].median()
        rows.append((size, len(part), median, fit.slope, fit.std_error, fit.t, fit.p_value))
    if len(rows) < 2:
        raise DataError("A line needs two size groups, but the risks fill one. Use gr.bias_slope.")
    names = ["size_group", "count", "median_rank", "slope", "std_error", "t", "p_value"]
    table = pd.DataFrame(rows, columns=names)
    slope, intercept = np.polyfit(table["median_rank"], table["slope"], 1)
    table["credibility_factor"] = 1 + intercept + slope * table["median_rank"]
    table.attrs["line"] = (float(intercept), float(slope))
    return table


def efficiency(y_true: Any, mod: Any, *, expected: Any, weights: Any = 1) -> float:
    """Give the share of the variance of actual over expected losses that the mods remove.

    The measure is from Meyers, "An Analysis of Experience Rating", PCAS 72 (1985).

    Parameters
    ----------
    y_true, mod : array-like
        As in `quintile_test`.
    expected : array-like
        Each risk's expected losses before the mod. Unlike a premium, they hold no expenses.
    weights : array-like, optional
        Usually the manual premium. By default each risk counts once.

    Returns
    -------
    float
        1 for mods that foretell losses exactly; 0 or less for mods no better than the mean.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.efficiency([50, 150], [0.75, 1.25], expected=100)
    0.75
    """
    inputs = Inputs()
    ratio = inputs.losses(y_true) / inputs.positive(expected, "expected")
    mods, weight = inputs.positive(mod, "mod"), inputs.positive(weights, "weights")
    if rank(ratio).starts.sum() == 1:
        raise DataError("Every risk has the same actual over expected: no variance to remove.")
    before = np.average((ratio - np.average(ratio, weights=weight)) ** 2, weights=weight)
    return float(1 - np.average((ratio - mods) ** 2, weights=weight) / before)


def _read(y_true: Any, mod: Any, premium: Any) -> tuple[pd.DataFrame, Inputs]:
    inputs = Inputs()
    actual = inputs.losses(y_true)
    mods, manual = inputs.positive(mod, "mod"), inputs.positive(premium, "premium")
    risks = pd.DataFrame({"count": 1, "mod": mods, "actual": actual, "manual_premium": manual})
    return risks.assign(standard_premium=manual * mods), inputs


def _bands(
    risks: pd.DataFrame, width: float, top: float, min_risks: int, rounding: float
) -> pd.DataFrame:
    width, top = positive_number("width", width), positive_number("top", top)
    mods = risks["mod"].to_numpy() * (1 - rounding)  # 1.1 / 0.1 is a little over 11
    totals = risks.groupby(np.where(mods > top, np.inf, np.ceil(mods / width))).sum()
    totals = totals[totals["count"] >= whole_number("min_risks", min_risks)]
    midpoints = (totals.index.to_numpy() - 0.5) * width
    bands = {
        "mod": np.where(np.isinf(midpoints), totals["mod"] / totals["count"], midpoints),
        "count": totals["count"],
        "standard_ratio": totals["actual"] / totals["standard_premium"],
    }
    return pd.DataFrame(bands).reset_index(drop=True)


def _regress(bands: pd.DataFrame, place: str) -> BiasSlope:
    from statsmodels.regression.linear_model import WLS

    if len(bands) < 3:
        raise DataError(
            f"The bias slope needs 3 bands of mods with enough risks, but found "
            f"{count(len(bands), 'band')}{place}. Lower width or min_risks, or use more risks."
        )
    line = np.column_stack([np.ones(len(bands)), bands["mod"]])
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit has no error
        fit = WLS(bands["standard_ratio"].to_numpy(), line, bands["count"].to_numpy()).fit()
        figures = [*fit.params[::-1], fit.bse[1], fit.tvalues[1], fit.pvalues[1], fit.ssr]
    slope, intercept, error, t, p_value, residual_ss = map(float, figures)
    return BiasSlope(slope, intercept, error, t, p_value, residual_ss, bands)
