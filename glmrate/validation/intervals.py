"""Confidence intervals for the observed total of each group of rows, of claims or of losses."""

from typing import NamedTuple

import numpy as np
from scipy import special

from glmrate._checks import tail_probability
from glmrate._display import figure
from glmrate._distributed import each, gather
from glmrate.errors import warn

# A group's own dispersion gets half the weight once it has this many rows with a claim.
_HALF_CREDIBLE = 10
_FEW, _VERY_FEW = 20, 10  # losses that make the variance
_MANY_LOSSES = 200  # with fewer, it is plain that each one counts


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

    Where a few large losses make most of the variance, most groups lack them by luck. No upper
    limit then rests on less than the book's dispersion.
    """
    tail = tail_probability(confidence)
    total, scatter, freedom = _scatter(groups, actual, expected, others)
    is_heavy = check_large_losses(actual, expected, others)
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
    upward = np.maximum(dispersion, book) if is_heavy else dispersion
    high = upward * special.gammaincinv(divide(total, upward) + 1, 1 - tail)
    return np.where(dispersion == 0, total, low), np.where(dispersion == 0, total, high)


def check_large_losses(
    actual: np.ndarray, size: np.ndarray, others: LossFree | None = None
) -> bool:
    """Whether a few large losses make most of the variance. It warns if they are very few."""

    def moments(y: np.ndarray, expected: np.ndarray) -> list[float]:
        if not len(y):
            return [0.0] * 7
        top, losses = y.argmax(), y[y > 0]
        squares = losses**2
        sums = [len(losses), losses.sum(), squares.sum(), squares @ squares, expected.sum()]
        return [y[top], expected[top], *sums]

    with np.errstate(all="ignore"):
        parts = np.array(gather(moments, actual, size))
        largest, its_size = parts[parts[:, 0].argmax(), :2]
        n_losses, loss, squares, fourths, whole_size = parts[:, 2:].sum(axis=0)
        whole_size += 0.0 if others is None else others.expected.sum()
        # A large cell or a large risk that cost about its share is no large loss.
        stands_out = largest > 10 * loss / n_losses and largest > 5 * loss * its_size / whole_size
        deciding = squares**2 / fourths if stands_out else np.inf  # as if so many were equal
    if deciding < _VERY_FEW and n_losses >= _MANY_LOSSES:
        warn(
            f"A few large losses decide these figures: the largest, {figure(largest)}, is "
            f"{largest / loss:.0%} of the total and {largest**2 / squares:.0%} of its variance. "
            "Intervals and tests are then rough, and cannot allow for larger losses that the rows "
            "lack. Cap the losses, and judge the excess apart."
        )
    return bool(deciding < _FEW)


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
