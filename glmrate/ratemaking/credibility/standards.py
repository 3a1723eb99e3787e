"""Limited fluctuation standards, and the rules for partial credibility."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from glmrate.data.arguments import beside, like, number, number_list, numbers
from glmrate.errors import DataError


def full_credibility_claims(
    probability: float = 0.90,
    tolerance: float = 0.05,
    *,
    severity_cv: float = 0.0,
    dispersion: float = 1.0,
) -> float:
    """Expected claim count at which experience earns full credibility.

    The standard is (z / tolerance)² × (dispersion + severity_cv²), where z is the normal
    quantile at (1 + probability) / 2. It is not rounded.

    Parameters
    ----------
    probability, tolerance : float
        The observed total is to lie within ± `tolerance` of its mean with this probability.
        Both are fractions.
    severity_cv : float, default 0
        Coefficient of variation of a claim's size. Leave it at 0 for a frequency standard.
    dispersion : float, default 1
        Variance of the claim count over its mean: 1 for Poisson, 0 for a severity standard.

    Returns
    -------
    float

    Examples
    --------
    >>> import glmrate as gr
    >>> round(gr.ratemaking.full_credibility_claims(probability=0.90, tolerance=0.05))
    1082
    >>> round(gr.ratemaking.full_credibility_claims(severity_cv=3))
    10822
    """
    spread = _spread(probability, severity_cv, dispersion)
    return (spread / number(tolerance, "tolerance (a fraction)", above=0, below=1)) ** 2


def fluctuation_bound(
    claims: Any, *, probability: float = 0.90, severity_cv: float = 0.0, dispersion: float = 1.0
) -> Any:
    """How far the observed total may stray from its mean, as a fraction of the mean.

    This inverts `full_credibility_claims`. It is a normal approximation, so with skewed claim
    sizes it is too wide below the mean and too narrow far above it.

    Parameters
    ----------
    claims : float or array-like
        Expected claim count.
    probability, severity_cv, dispersion : float
        As in `full_credibility_claims`.

    Returns
    -------
    float, ndarray or Series
        In the form of `claims`.

    Examples
    --------
    >>> import glmrate as gr
    >>> round(gr.ratemaking.fluctuation_bound(1000, probability=0.95), 3)
    0.062
    """
    expected = numbers(claims, "claims", above=0)
    return like(_spread(probability, severity_cv, dispersion) / np.sqrt(expected), claims)


def square_root_credibility(claims: Any, standard: float) -> Any:
    """Partial credibility by the square-root rule: min(1, √(claims / standard)).

    Parameters
    ----------
    claims : float or array-like
        Volume of experience, in the units of the standard.
    standard : float
        Volume that earns full credibility, such as ``full_credibility_claims()``.

    Returns
    -------
    float, ndarray or Series
        In the form of `claims`.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.square_root_credibility([0, 750, 5000], standard=3000)
    array([0. , 0.5, 1. ])
    """
    share = numbers(claims, "claims", at_least=0) / number(standard, "standard", above=0)
    return like(np.sqrt(np.minimum(share, 1)), claims)


def buhlmann_credibility(exposure: Any, k: Any) -> Any:
    """Partial credibility by the rule exposure / (exposure + k).

    Parameters
    ----------
    exposure : float or array-like
        Volume of experience: years, claims, premium or losses. None earns no credibility.
    k : float or array-like
        Volume that earns half credibility, for all or for each. An infinite `k` gives none.

    Returns
    -------
    float, ndarray or Series
        In the form of `exposure`.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.buhlmann_credibility([0, 50, 150], k=50)
    array([0.  , 0.5 , 0.75])
    """
    volume = numbers(exposure, "exposure", at_least=0)
    constant = beside(k, "k", exposure, "exposure", at_least=0, infinite=True)
    total = volume + constant.reshape(volume.shape)
    return like(np.divide(volume, total, out=np.zeros(volume.shape), where=volume > 0), exposure)


def merit_credibility(claims: Any, premium: Any, claim_free_years: Any) -> pd.DataFrame:
    """The credibility of one risk's own record, from the later claims of claim-free risks.

    A risk without claims earns the modification 1 − Z. So Z is 1 less the claim frequency of
    the claim-free risks relative to their whole class, as in Bailey and Simon's study of
    Canadian merit rating.

    Parameters
    ----------
    claims : array-like
        Claim counts of the rows of one class.
    premium : array-like
        Their premium before any merit discount, or their exposure.
    claim_free_years : array-like
        Years without a claim before the period observed.

    Returns
    -------
    DataFrame
        A row for each `claim_free_years` above 0, covering the risks with at least that many:
        `premium`, `claims`, `relative_frequency` and `credibility`, which is not clipped.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.merit_credibility([28, 72], [200, 800], claim_free_years=[0, 1])
       claim_free_years  premium  claims  relative_frequency  credibility
    0               1.0    800.0    72.0                 0.9          0.1
    """
    counts = number_list(claims, "claims", at_least=0)
    base = beside(premium, "premium", claims, "claims", above=0)
    years = beside(claim_free_years, "claim_free_years", claims, "claims", at_least=0)
    if not counts.any() or years.all() or not years.any():
        raise DataError(
            "Merit credibility compares claim-free risks with their whole class. It needs some "
            "claims, rows with claim_free_years of 0, and rows with more."
        )
    totals = pd.DataFrame({"premium": base, "claims": counts}).groupby(years).sum()
    table = totals[::-1].cumsum()[::-1].iloc[1:].reset_index(names="claim_free_years")
    table["relative_frequency"] = table["claims"] / table["premium"] / (counts.sum() / base.sum())
    table["credibility"] = 1 - table["relative_frequency"]
    return table


def _spread(probability: float, severity_cv: float, dispersion: float) -> float:
    """The bound on the relative error when one claim is expected."""
    chance = number(probability, "probability (a fraction)", above=0, below=1)
    variance = number(dispersion, "dispersion", at_least=0)
    variance += number(severity_cv, "severity_cv", at_least=0) ** 2
    if variance == 0:
        raise ValueError("With dispersion=0 and severity_cv=0 nothing varies. Give a severity_cv.")
    return float(ndtri((1 + chance) / 2) * np.sqrt(variance))
