"""What a trend in every claim does to a layer (Robertson, 1981), and the way back."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from glmrate.data.arguments import number
from glmrate.errors import DataError, warn
from glmrate.ratemaking.severity.curve import ClaimSizes, as_sizes, layer_bounds

_WIDEST = np.log(1e4)


def layer_trend(
    severity: Any, factor: float, lower: Any = 0.0, upper: Any = np.inf
) -> pd.DataFrame:
    """How each layer's losses grow when every claim grows by one factor.

    Parameters
    ----------
    severity : SeverityCurve or array-like
        A curve, or ground-up claims, before the trend.
    factor : float
        The trend over the whole period, such as 1.1.
    lower, upper : float or array-like
        Each layer's ends, from the ground up.

    Returns
    -------
    DataFrame
        `lower`, `upper`, the `layer_mean` of a ground-up claim before the trend, and the layer's
        `factor` b. For a trend t, `linear_ratio` is (b − 1) / (t − 1) and `exponential_ratio` is
        ln b / ln t. Only the latter carries over from a whole period to a single year.

    Examples
    --------
    >>> import glmrate as gr
    >>> table = gr.ratemaking.layer_trend([50, 100, 200], 1.1, [0, 100], [100, 1000])
    >>> table["factor"].round(6).tolist()
    [1.02, 1.3]
    """
    sizes, trend = as_sizes(severity), _factor(factor, "factor")
    bottom, top, mean = _layers(sizes, lower, upper)
    growth = trend * sizes.layer_mean(bottom / trend, top / trend) / mean
    if abs(trend - 1) < 1e-7:  # both ratios are 0 / 0, and have one limit
        stopped = np.nan_to_num(top, posinf=0) * sizes.survival(top)
        linear = exponential = 1 - (stopped - bottom * sizes.survival(bottom)) / mean
    else:
        with np.errstate(divide="ignore"):  # a fall may empty a layer
            linear, exponential = (growth - 1) / (trend - 1), np.log(growth) / np.log(trend)
    table = pd.DataFrame({"lower": bottom, "upper": top, "layer_mean": mean, "factor": growth})
    return table.assign(linear_ratio=linear, exponential_ratio=exponential)


def ground_up_trend(
    severity: Any, observed: float, lower: float = 0.0, upper: float = np.inf
) -> float:
    """The trend in every claim that explains a trend seen in one layer, such as capped losses.

    Parameters
    ----------
    severity : SeverityCurve or array-like
        A curve, or ground-up claims, before the trend.
    observed : float
        The factor by which the layer's losses grew, for each ground-up claim.
    lower, upper : float

    Returns
    -------
    float

    Examples
    --------
    >>> import glmrate as gr
    >>> round(gr.ratemaking.ground_up_trend([50, 100, 200], 1.02, upper=100), 6)
    1.1
    """
    sizes, seen = as_sizes(severity), _factor(observed, "observed")
    bottom, top, mean = _layers(
        sizes, number(lower, "lower"), number(upper, "upper", infinite=True)
    )

    def gap(log_trend: float) -> float:
        trend = np.exp(log_trend)
        return float((trend * sizes.layer_mean(bottom / trend, top / trend) / mean)[0] - seen)

    if not gap(-_WIDEST) < 0 < gap(_WIDEST) - 1e-12:
        raise DataError(
            f"No single trend makes this layer grow by {seen:g}. Even if every claim filled it, "
            f"it would grow by {(top - bottom)[0] / mean[0]:.6g}."
        )
    return float(np.exp(brentq(gap, -_WIDEST, _WIDEST, xtol=1e-13)))


def _factor(value: Any, name: str) -> float:
    factor = number(value, f"{name} (such as 1.1 for +10%)", above=0)
    if factor < 0.5:
        warn(f"{name} of {factor:g} is read as {factor - 1:.0%}. For +10%, give 1.1.")
    return factor


def _layers(sizes: ClaimSizes, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    bottom, top = (np.ravel(bound) for bound in layer_bounds(lower, upper))
    mean = sizes.layer_mean(bottom, top)
    if (empty := mean <= 0).any():
        raise DataError(
            f"No losses fall between {bottom[empty][0]:,.0f} and {top[empty][0]:,.0f}, so they "
            "have no trend. Above the largest claim, use a curve from fit_severity."
        )
    return bottom, top, mean
