"""The charge for promising next year's premium (Newton, 2011)."""

from typing import Any

import numpy as np

from glmrate.data.arguments import change, number, number_list
from glmrate.errors import DataError


def rate_guarantee(
    market: Any, guaranteed: float, *, discount: float, binding: bool = False
) -> float:
    """What it costs today to promise a renewal premium.

    Parameters
    ----------
    market : distribution or array-like
        The premium that the risk would pay next year: a frozen distribution of ``scipy.stats``,
        or equally likely values.
    guaranteed : float
        The premium promised.
    discount : float
        The year's rate of interest, such as 0.1.
    binding : bool, default False
        True if both sides must renew, a forward, whose value may be negative. Otherwise the
        insured may leave when the market is cheaper, an option.

    Returns
    -------
    float

    Examples
    --------
    >>> import glmrate as gr
    >>> from scipy.stats import uniform
    >>> round(gr.ratemaking.rate_guarantee(uniform(95, 20), 100, discount=0.1), 4)
    5.1136
    """
    promised = number(guaranteed, "guaranteed", at_least=0)
    market = market.to_scipy() if hasattr(market, "to_scipy") else market
    if not hasattr(market, "isf"):
        gaps = number_list(market, "market", at_least=0) - promised
        value = (gaps if binding else np.maximum(gaps, 0)).mean()
    elif not np.isfinite(mean := market.mean()):
        raise DataError("The market premium has no finite mean, so no guarantee has a price.")
    else:
        value = mean - promised + (0 if binding else _mean_shortfall(market, promised))
    return float(value / (1 + change(discount, "discount")))


def _mean_shortfall(market: Any, promised: float) -> float:
    """E[max(promised − market, 0)], by which the option beats the forward. It needs no tail."""
    from scipy.integrate import quad

    chance = market.cdf(promised)
    if chance == 0:
        return 0.0
    if hasattr(market, "pmf"):
        listed = getattr(getattr(market, "dist", market), "xk", None)
        values = np.arange(market.ppf(1e-15), min(promised, market.isf(1e-15)) + 1)
        values = values if listed is None else listed - listed[0] + market.support()[0]
        return float(np.maximum(promised - values, 0) @ market.pmf(values))
    # Over probabilities, so that the unit of money does not matter.
    return quad(lambda p: promised - market.ppf(p), 0, chance, limit=200, full_output=True)[0]
