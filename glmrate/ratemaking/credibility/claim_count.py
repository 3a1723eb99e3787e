"""Next year's claim count, with a variance blended from a few years and a prior (Duvall, 1999)."""

from dataclasses import dataclass
from typing import Any

from glmrate.data.arguments import beside, number, number_list
from glmrate.errors import DataError, warn


@dataclass(frozen=True)
class ClaimCount:
    """A negative binomial count, which ``price_layers`` takes as its ``claims``.

    Attributes
    ----------
    mean, variance : float
    p, k : float
        Mean over variance, and the shape: the count is ``scipy.stats.nbinom(k, p)``.
    sample_variance, sample_p : float
        Those of the past years alone, restated at the future exposure.
    prior_weight : float
        The weight of the prior in `p`.

    Examples
    --------
    >>> import glmrate as gr
    >>> count = gr.ratemaking.blend_claim_count(
    ...     [80, 120], exposure=1, future_exposure=1, prior_ratio=0.375, prior_years=2
    ... )
    >>> count.p, count.variance
    (0.25, 400.0)
    """

    mean: float
    variance: float
    p: float
    k: float
    sample_variance: float
    sample_p: float
    prior_weight: float

    def to_scipy(self) -> Any:
        """The same count as a frozen distribution of ``scipy.stats``."""
        from scipy import stats

        return stats.nbinom(self.k, self.p)


def blend_claim_count(
    claims: Any,
    *,
    exposure: Any,
    future_exposure: float,
    prior_ratio: float,
    prior_years: float,
    mean: float | None = None,
) -> ClaimCount:
    """Keep the mean of a few years' counts, and move their ratio of mean to variance to a prior.

    Restating a small year scales its noise up, and a trend adds to it: both overstate the
    variance. The error in the mean is left out.

    Parameters
    ----------
    claims, exposure : array-like
        Each past year's ultimate count, and its exposure.
    future_exposure : float
    prior_ratio : float
        The prior for mean over variance, at the future exposure. A Poisson's is 1.
    prior_years : float
        The number of years at which the data count as much as the prior.
    mean : float, optional
        The forecast count. By default it is the past frequency times the future exposure.

    Returns
    -------
    ClaimCount

    Examples
    --------
    >>> import glmrate as gr
    >>> years = gr.datasets.load_table("duvall_negative_binomial")
    >>> count = gr.ratemaking.blend_claim_count(
    ...     years["claims"], exposure=years["exposure"], future_exposure=2100,
    ...     prior_ratio=0.5, prior_years=4,
    ... )
    >>> round(count.mean), round(count.variance)
    (298, 738)
    """
    counts = number_list(claims, "claims", at_least=0)
    past = beside(exposure, "exposure", claims, "claims", above=0)
    future = number(future_exposure, "future_exposure", above=0)
    prior = number(prior_ratio, "prior_ratio (mean over variance)", above=0, at_most=1)
    weight = number(prior_years, "prior_years", at_least=0)
    if len(counts) < 2 or not counts.any():
        raise DataError("A variance needs the counts of two or more years, and some claims.")
    forecast = future * counts.sum() / past.sum() if mean is None else mean
    m = number(forecast, "mean", above=0)
    spread = float(((counts * future / past - m) ** 2).sum() / (len(counts) - 1))
    weight, sample = weight / (weight + len(counts)), m / spread if spread else float("inf")
    p = weight * prior + (1 - weight) * sample
    found = f"The years' variance, {spread:,.6g}, is no more than their mean, {m:,.6g}"
    if p >= 1:
        raise DataError(
            f"{found}, and the blended ratio of {p:.3g} fits no negative binomial. Raise "
            "prior_years, or use a Poisson count."
        )
    if spread <= m:
        warn(f"{found}. The blend has no Bayesian basis there, and may understate the variance.")
    return ClaimCount(m, m / p, p, p * m / (1 - p), spread, sample, weight)
