"""The claims themselves up to a threshold, and a curve beyond it."""

from typing import Any

import numpy as np

from glmrate.data.arguments import number
from glmrate.errors import DataError
from glmrate.ratemaking.severity.curve import ClaimSizes, Sample, SeverityCurve


class SplicedSeverity(ClaimSizes):
    """Observed claims for the body of the distribution, and a curve for its tail.

    One curve seldom suits both small and large claims. A splice has the limited means, moments
    and layers of a `SeverityCurve`, and stands in for one wherever limits are priced.

    Parameters
    ----------
    losses : array-like
        All claims from the ground up. No limit may have capped one at or below the threshold.
    tail : SeverityCurve
        Usually fitted to the large claims, with the threshold as their deductible.
    threshold : float
        Where the curve takes over. The share of claims above it is the observed one.

    Examples
    --------
    >>> import glmrate as gr
    >>> tail = gr.ratemaking.SeverityCurve("single_pareto", alpha=2, theta=1000)
    >>> spliced = gr.ratemaking.SplicedSeverity([100, 200, 500, 1500], tail, threshold=1000)
    >>> round(spliced.mean()), round(spliced.survival(2000), 4)
    (700, 0.0625)
    """

    def __init__(self, losses: Any, tail: SeverityCurve, *, threshold: float) -> None:
        if not isinstance(tail, SeverityCurve):
            raise DataError(f"tail must be a SeverityCurve or a fit, not a {type(tail).__name__}.")
        self._body, self._tail = Sample(losses), tail
        self._threshold = number(threshold, "threshold", above=0)
        observed, fitted = self._body.survival(threshold), tail.survival(threshold)
        if not (observed and fitted):
            raise DataError(
                f"The {'curve has' if observed else 'losses have'} no claim above the threshold "
                f"of {threshold:,g}. Choose a lower one."
            )
        if observed == 1:
            raise DataError(
                f"Every one of the losses is above the threshold of {threshold:,g}. "
                "Pass all the claims, the small ones too."
            )
        self._tail_weight = observed / fitted

    def __repr__(self) -> str:
        share = self._body.survival(self._threshold)
        return f"SplicedSeverity: the {share:.2%} above {self._threshold:,g} follow {self._tail!r}"

    def _survival(self, sizes: np.ndarray) -> np.ndarray:
        beyond = self._tail_weight * self._tail._survival(sizes)
        return np.where(sizes < self._threshold, self._body._survival(sizes), beyond)

    def _integral(
        self, lower: np.ndarray, upper: np.ndarray, order: float, ph: float
    ) -> np.ndarray:
        below = [np.minimum(bound, self._threshold) for bound in (lower, upper)]
        above = [np.maximum(bound, self._threshold) for bound in (lower, upper)]
        tail = self._tail_weight**ph * self._tail._integral(above[0], above[1], order, ph)
        return self._body._integral(below[0], below[1], order, ph) + tail
