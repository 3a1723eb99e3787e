"""Confidence intervals for the observed total of each group of rows, of claims or of losses."""

from typing import NamedTuple

import numpy as np
from scipy import special

from glmrate._checks import tail_probability
from glmrate._distributed import each

# A group's own dispersion gets half the weight once it has this many rows with a claim.
_HALF_CREDIBLE = 10


class LossFree(NamedTuple):
    """Rows without a loss, summed by group. They are most of a book, and need not be passed."""

    rows: np.ndarray
    expected: np.ndarray
    squares: np.ndarray  # of each row's expected

    def pooled(self) -> "LossFree":
        return LossFree(*(sums.sum(keepdims=True) for sums in self))


def total_interval(
    groups: np.ndarray,
    actual: np.ndarray,
    expected: np.ndarray,
    confidence: float,
    others: LossFree | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Garwood's exact Poisson interval, for a total counted in units of its dispersion.

    The dispersion (variance over mean) is measured from the rows' scatter about `expected`, scaled
    to the group's total. It is near 1 for claim counts, and of the order of a claim's size for
    losses. A thin group borrows it from the book, so a group without claims has an interval too.
    Every group needs a row of its own, besides any `others`.
    """
    tail = tail_probability(confidence)
    total, scatter, freedom = _scatter(groups, actual, expected, others)
    if actual.min() < 0:  # amounts of both signs are nothing like counts
        margin = -special.ndtri(tail) * np.sqrt(divide(scatter, freedom))
        return total - margin, total + margin
    own = divide(scatter, total * freedom)
    if np.isnan(own).all():  # no group has two rows to compare
        book_total, book_scatter, book_freedom = _scatter(
            np.zeros_like(groups), actual, expected, others and others.pooled()
        )
        book = divide(book_scatter, book_total * book_freedom)
    else:
        book = scatter.sum() / (total * freedom).sum()
    rows = np.bincount(groups) + (others.rows if others else 0)
    evidence = np.minimum(np.bincount(groups, actual > 0), rows - 1)
    credibility = np.where(np.isnan(own), 0, evidence / (evidence + _HALF_CREDIBLE))
    dispersion = credibility * np.nan_to_num(own) + (1 - credibility) * book
    claims = divide(total, dispersion)
    low = np.where(total > 0, dispersion * special.gammaincinv(claims, tail), 0)
    high = dispersion * special.gammaincinv(claims + 1, 1 - tail)
    return np.where(dispersion == 0, total, low), np.where(dispersion == 0, total, high)


def _scatter(
    groups: np.ndarray, actual: np.ndarray, expected: np.ndarray, others: LossFree | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's total, its squared residuals, and the share of variance that those keep."""
    total = np.bincount(groups, actual)
    whole = np.bincount(groups, expected) + (others.expected if others else 0)
    share = np.nan_to_num(each(divide, expected, each(np.take, whole, groups)))
    rest = np.nan_to_num(divide(others.squares, whole**2)) if others else 0
    scatter = np.bincount(groups, (actual - share * each(np.take, total, groups)) ** 2)
    return total, scatter + rest * total**2, 1 - np.bincount(groups, share**2) - rest


def divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The ratio, or NaN where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom != 0)
