"""The total loss to a layer, and its premium with a risk load."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from glmrate.data.arguments import number
from glmrate.errors import DataError
from glmrate.ratemaking.severity.curve import as_sizes, layer_bounds, ph_index

_MOST_TERMS = 2**24


def price_layers(
    severity: Any,
    lower: Any,
    upper: Any = np.inf,
    *,
    claims: Any,
    ph: float = 1.0,
    count_ph: float = 1.0,
    loading: float = 0.0,
    sd_load: float = 0.0,
    variance_load: float = 0.0,
    subject_premium: float | None = None,
) -> pd.DataFrame:
    """Price the part of every claim that lies between two sizes.

    Parameters
    ----------
    severity : SeverityCurve or array-like
        A curve, or ground-up claims.
    lower, upper : float or array-like
        Each layer's ends, from the ground up: 200,000 excess of 100,000 ends at 300,000.
    claims : float or distribution
        The number of ground-up claims, those below the layer included: a Poisson mean, what
        `blend_claim_count` gives, or a frozen distribution of ``scipy.stats``, such as
        ``binom(3000, 0.2)``.
    ph, count_ph : float, default 1
        Indices of the proportional hazards transform of the size and of the count, from 0.1
        to 1; 1 is no load.
    loading, sd_load, variance_load : float, default 0
        Further loads, as multiples of the total's mean, standard deviation and variance.
    subject_premium : float, optional
        The premium of the book covered, to state costs as rates on it.

    Returns
    -------
    DataFrame
        `lower`, `upper`, the `expected_claims` that reach the layer; the `layer_mean` and
        `loaded_layer_mean` of a ground-up claim; the total's `aggregate_mean` and
        `aggregate_sd`; `risk_load`, `premium` and the `shortfall_probability` that the total
        exceeds it. That is a normal approximation, poor where few claims reach the layer.
        With `subject_premium`, also `burning_cost` and `loaded_rate`.

    Examples
    --------
    >>> import glmrate as gr
    >>> curve = gr.ratemaking.SeverityCurve("pareto", alpha=2, theta=1000)
    >>> layer = gr.ratemaking.price_layers(curve, 1000, 3000, claims=100, loading=0.2)
    >>> layer[["expected_claims", "aggregate_mean", "premium"]].round()
       expected_claims  aggregate_mean  premium
    0             25.0         25000.0  30000.0
    """
    sizes, counts = as_sizes(severity), _count_distribution(claims)
    bottom, top = (np.ravel(bound) for bound in layer_bounds(lower, upper))
    each, loaded_each = sizes.layer_mean(bottom, top), sizes.layer_mean(bottom, top, ph=ph)
    spread = np.maximum(sizes.layer_second_moment(bottom, top) - each**2, 0)
    mean = counts.mean() * each
    variance = counts.mean() * spread + counts.var() * each**2
    sd = np.sqrt(variance)

    premium = _loaded_count(counts, ph_index(count_ph, "count_ph")) * loaded_each
    premium += number(loading, "loading", at_least=0) * mean
    premium += number(sd_load, "sd_load", at_least=0) * sd
    premium += number(variance_load, "variance_load", at_least=0) * variance
    margin = np.divide(premium - mean, sd, out=np.full(len(sd), np.inf), where=sd > 0)
    table = pd.DataFrame(
        {
            "lower": bottom,
            "upper": top,
            "expected_claims": counts.mean() * sizes.survival(bottom),
            "layer_mean": each,
            "loaded_layer_mean": loaded_each,
            "aggregate_mean": mean,
            "aggregate_sd": sd,
            "risk_load": premium - mean,
            "premium": premium,
            "shortfall_probability": ndtr(-margin),
        }
    )
    if subject_premium is not None:
        subject = number(subject_premium, "subject_premium", above=0)
        table["burning_cost"], table["loaded_rate"] = mean / subject, premium / subject
    return table


def _count_distribution(claims: Any) -> Any:
    from scipy import stats

    claims = claims.to_scipy() if hasattr(claims, "to_scipy") else claims
    if not hasattr(claims, "sf"):
        return stats.poisson(number(claims, "claims", above=0))
    is_count = isinstance(getattr(claims, "dist", None), stats.rv_discrete)
    if not (is_count and claims.support()[0] >= 0 and np.isfinite(claims.var())):
        raise DataError(
            "claims must be a Poisson mean, or a frozen count distribution with a finite "
            "variance, such as scipy.stats.binom(3000, 0.2)."
        )
    return claims


def _loaded_count(counts: Any, ph: float) -> float:
    """Σ P(N > k) ** ph over k from 0, which is the mean when ph is 1."""
    if ph == 1:
        return float(counts.mean())
    start = int(counts.ppf(1e-17))  # every term below is 1
    terms = 256
    while counts.sf(start + terms) ** ph > 1e-17:
        terms *= 2
        if terms > _MOST_TERMS:
            raise DataError("The claim count is too spread out for count_ph. Use sd_load instead.")
    return start + float((counts.sf(start + np.arange(terms)) ** ph).sum())
