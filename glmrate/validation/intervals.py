"""Confidence intervals for the observed total of each group of rows, of claims or of losses."""

import numpy as np
from scipy import special

from glmrate._checks import tail_probability
from glmrate._distributed import each

# A group's own dispersion gets half the weight once it has this many rows with a claim.
_HALF_CREDIBLE = 10


def total_interval(
    groups: np.ndarray, actual: np.ndarray, expected: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Garwood's exact Poisson interval, for a total counted in units of its dispersion.

    The dispersion (variance over mean) is measured from the rows' scatter about `expected`, scaled
    to the group's total. It is near 1 for claim counts, and of the order of a claim's size for
    losses. A thin group borrows it from the book, so a group without claims has an interval too.
    """
    tail = tail_probability(confidence)
    total, scatter, freedom = _scatter(groups, actual, expected)
    if actual.min() < 0:  # amounts of both signs are nothing like counts
        margin = -special.ndtri(tail) * np.sqrt(divide(scatter, freedom))
        return total - margin, total + margin
    own = divide(scatter, total * freedom)
    if np.isnan(own).all():  # no group has two rows to compare
        book_total, book_scatter, book_freedom = _scatter(np.zeros_like(groups), actual, expected)
        book = divide(book_scatter, book_total * book_freedom)
    else:
        book = scatter.sum() / (total * freedom).sum()
    evidence = np.minimum(np.bincount(groups, actual > 0), np.bincount(groups) - 1)
    credibility = np.where(np.isnan(own), 0, evidence / (evidence + _HALF_CREDIBLE))
    dispersion = credibility * np.nan_to_num(own) + (1 - credibility) * book
    claims = divide(total, dispersion)
    low = np.where(total > 0, dispersion * special.gammaincinv(claims, tail), 0)
    high = dispersion * special.gammaincinv(claims + 1, 1 - tail)
    return np.where(dispersion == 0, total, low), np.where(dispersion == 0, total, high)


def _scatter(
    groups: np.ndarray, actual: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's total, its squared residuals, and the share of variance that those keep."""
    total = np.bincount(groups, actual)
    share = np.nan_to_num(
        each(divide, expected, each(np.take, np.bincount(groups, expected), groups))
    )
    scatter = np.bincount(groups, (actual - share * each(np.take, total, groups)) ** 2)
    return total, scatter, 1 - np.bincount(groups, share**2)


def divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The ratio, or NaN where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom != 0)
