"""Ultimates for years too young for link ratios alone (Ollodart, 1999)."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.arguments import beside, labels_of, number, number_list
from glmrate.errors import DataError, warn


def bornhuetter_ferguson(
    latest: Any,
    *,
    expected: Any,
    to_ultimate: Any,
    paid: Any = None,
    paid_to_ultimate: Any = None,
    paid_weight: float = 0.5,
    adjusted: bool = False,
) -> pd.DataFrame:
    """Add to each year's latest losses the expected losses that have yet to emerge.

    Parameters
    ----------
    latest : float or array-like
        Reported or paid losses by origin year; reported, if `paid` is given too. The index of a
        Series labels the exhibit.
    expected : float or array-like
        Premium times the expected loss ratio.
    to_ultimate : float or array-like
        Factors, as ``link_ratios(...).ultimates`` has them: 2.5 where 40% has emerged.
    paid, paid_to_ultimate : array-like, optional
        For a second estimate, from paid losses.
    paid_weight : float, default 0.5
        That estimate's weight.
    adjusted : bool, default False
        Add reported less expected reported losses to the paid estimate. A rise in case reserves
        then no longer lowers the IBNR.

    Returns
    -------
    DataFrame
        `latest`, `expected`, `to_ultimate`, `ultimate`, and `ibnr`, which is `ultimate` less
        `latest`. With `paid`, also `reported_ultimate` and `paid_ultimate`.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.bornhuetter_ferguson([70, 30], expected=100, to_ultimate=[1.25, 4])
       latest  expected  to_ultimate  ultimate  ibnr
    0    70.0     100.0         1.25      90.0  20.0
    1    30.0     100.0         4.00     105.0  75.0
    """
    known = number_list(latest, "latest")
    given = (latest, expected, to_ultimate, paid, paid_to_ultimate)
    indexes = [own for own in map(labels_of, given) if own is not None and len(own) == len(known)]
    latest = pd.Series(known, indexes[0]) if indexes else latest  # so that all Series are compared
    prior = beside(expected, "expected", latest, "latest", at_least=0)
    if prior.max() < 2 and known.max() > 50:
        warn("expected looks like a loss ratio. Give amounts: premium times that ratio.")
    factors = _factors(to_ultimate, "to_ultimate", latest)
    table = {"latest": known, "expected": prior, "to_ultimate": factors}
    ultimate = known + prior * (1 - 1 / factors)
    if (paid is None) != (paid_to_ultimate is None) or (adjusted and paid is None):
        raise DataError("The paid estimate, adjusted or not, needs paid= and paid_to_ultimate=.")
    if paid is not None:
        weight = number(paid_weight, "paid_weight", at_least=0, at_most=1)
        unpaid = prior * (1 - 1 / _factors(paid_to_ultimate, "paid_to_ultimate", latest))
        from_paid = beside(paid, "paid", latest, "latest") + unpaid
        from_paid += known - prior / factors if adjusted else 0
        table |= {"reported_ultimate": ultimate, "paid_ultimate": from_paid}
        ultimate = weight * from_paid + (1 - weight) * ultimate
    return pd.DataFrame(table | {"ultimate": ultimate, "ibnr": ultimate - known}, labels_of(latest))


def _factors(values: Any, name: str, latest: Any) -> np.ndarray:
    factors = beside(values, name, latest, "latest", above=0)
    if factors.max() <= 1 and factors.min() < 0.8:
        warn(
            f"{name} of {factors.min():g} makes losses shrink. If it is the share that has "
            "emerged, give 1 over it."
        )
    return factors
