"""Loss elimination ratios, deductible factors and increased limits factors."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.arguments import like, number, number_list
from glmrate.errors import DataError
from glmrate.ratemaking.severity.curve import as_sizes, layer_bounds


def loss_elimination_ratio(severity: Any, *, deductible: Any = 0.0, limit: Any = np.inf) -> Any:
    """The share of ground-up losses that a deductible, a limit or both take away.

    Parameters
    ----------
    severity : SeverityCurve or array-like
        A curve, or ground-up claims that no deductible or limit has touched.
    deductible, limit : float or array-like
        Both count from the ground up, so the most paid is `limit` less `deductible`.

    Returns
    -------
    float, ndarray or Series

    Examples
    --------
    >>> import glmrate as gr
    >>> round(gr.ratemaking.loss_elimination_ratio([50, 150, 800], deductible=100), 3)
    0.25
    """
    sizes = as_sizes(severity)
    lower, upper = layer_bounds(deductible, limit, ("deductible", "limit"))
    eliminated = sizes.limited_mean(lower)
    eliminated += np.where(np.isinf(upper), 0, sizes.layer_mean(np.nan_to_num(upper, posinf=0)))
    return like(eliminated / sizes.mean(), deductible, limit)


def deductible_factors(
    severity: Any, deductibles: Any, *, base: float = 0.0, limit: float = np.inf
) -> pd.DataFrame:
    """The cost of cover above each deductible, relative to that above the base deductible.

    Parameters
    ----------
    severity : SeverityCurve or array-like
        A curve, or ground-up claims.
    deductibles : array-like
    base : float, default 0
        The deductible whose factor is 1.
    limit : float, default inf
        Where cover ends, counting from the ground up.

    Returns
    -------
    DataFrame
        By `deductible`: the `probability` that a claim exceeds it, the `limited_mean` that it
        takes off a claim, the `layer_mean` that is left, and, against the base, the
        `loss_elimination_ratio` and the `factor`.

    Examples
    --------
    >>> import glmrate as gr
    >>> curve = gr.ratemaking.SeverityCurve("pareto", alpha=2, theta=1000)
    >>> gr.ratemaking.deductible_factors(curve, [250, 1000], base=250)["factor"].round(3).tolist()
    [1.0, 0.625]
    """
    sizes = as_sizes(severity)
    amounts = number_list(deductibles, "deductibles", at_least=0)
    bottoms = np.r_[amounts, number(base, "base", at_least=0)]
    top = number(limit, "limit", above=0, infinite=True)
    left = sizes.layer_mean(*layer_bounds(bottoms, top, ("the deductible", "limit")))
    if not left[-1]:
        raise DataError(f"No loss lies above the base deductible of {base:,g}. Choose a lower one.")
    return pd.DataFrame(
        {
            "deductible": amounts,
            "probability": sizes.survival(amounts),
            "limited_mean": sizes.limited_mean(amounts),
            "layer_mean": left[:-1],
            "loss_elimination_ratio": 1 - left[:-1] / left[-1],
            "factor": left[:-1] / left[-1],
        }
    )


def increased_limits_factors(
    severity: Any, limits: Any, *, basic_limit: float, ph: float | None = None
) -> pd.DataFrame:
    """The cost of cover up to each limit, relative to that up to the basic limit.

    Parameters
    ----------
    severity : SeverityCurve or array-like
        A curve, or ground-up claims.
    limits : array-like
    basic_limit : float
        The limit whose factor is 1.
    ph : float, optional
        Index of a risk load by the proportional hazards transform, which raises the survival
        function to this power. From 0.1 to 1; 1 is no load.

    Returns
    -------
    DataFrame
        `limit`, `limited_mean` and `factor`. With `ph`, also the `risk_load` on a claim and the
        `loaded_factor`, in which the basic limit is loaded too.

    Examples
    --------
    >>> import glmrate as gr
    >>> curve = gr.ratemaking.SeverityCurve("pareto", alpha=2, theta=1000)
    >>> gr.ratemaking.increased_limits_factors(curve, [1000, 3000], basic_limit=1000).round(3)
        limit  limited_mean  factor
    0  1000.0         500.0     1.0
    1  3000.0         750.0     1.5
    """
    sizes = as_sizes(severity)
    amounts = number_list(limits, "limits", above=0, infinite=True)
    tops = np.r_[amounts, number(basic_limit, "basic_limit", above=0, infinite=True)]
    plain = sizes.limited_mean(tops)
    table = pd.DataFrame(
        {"limit": amounts, "limited_mean": plain[:-1], "factor": plain[:-1] / plain[-1]}
    )
    if ph is not None:
        loaded = sizes.limited_mean(tops, ph=ph)
        table["risk_load"] = (loaded - plain)[:-1]
        table["loaded_factor"] = loaded[:-1] / loaded[-1]
    return table
