"""Bühlmann-Straub credibility, and Jewell's hierarchy of it, on group totals.

The variance estimators are those that R's actuar offers.
Weighted means are passed up the tree, then estimates and their errors are passed down it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmrate import _distributed
from glmrate._threads import blocks


@dataclass(frozen=True)
class GroupTotals:
    weight: np.ndarray
    mean: np.ndarray
    squares: float  # weighted, about each group's own mean
    degrees: int  # rows less groups

    @property
    def within(self) -> float:
        return self.squares / self.degrees if self.degrees else np.nan


def group_totals(codes: np.ndarray, size: int, rate: np.ndarray, weight: np.ndarray) -> GroupTotals:
    """Sum rows of positive weight into groups, each of which has a row."""
    total = np.bincount(codes, weight, size)
    mean = np.bincount(codes, weight * rate, size) / total
    # A second pass, since a sum of raw squares loses its digits when rates vary little.
    squares, n_rows = _distributed.total(_squares, codes, mean, rate, weight)
    return GroupTotals(total, mean, squares, n_rows - size)


def _squares(
    codes: np.ndarray, mean: np.ndarray, rate: np.ndarray, weight: np.ndarray
) -> tuple[float, int]:
    squares = sum(
        float(np.square(rate[rows] - mean.take(codes[rows])) @ weight[rows])
        for rows in blocks(len(codes))
    )
    return squares, len(codes)


@dataclass
class Tier:
    """One tier of the hierarchy, with an entry for each of its groups."""

    observed: np.ndarray  # above the lowest tier, the credibility-weighted mean of the children
    credibility: np.ndarray
    estimate: np.ndarray
    error: np.ndarray  # mean squared error of the estimate
    between: float
    raw_between: float  # before a negative estimate was set to zero
    k: float


@dataclass(frozen=True)
class Credibility:
    collective: float
    collective_error: float
    within: float
    tiers: list[Tier]  # from the top down


@dataclass(frozen=True)
class Given:
    """What is supplied instead of estimated. The lists run from the top tier down."""

    within: float | None
    between: Sequence[float | None]
    k: Sequence[float | None]
    collective: float | str = "credibility"  # or "exposure", the weights of the mean


def fit_credibility(
    totals: GroupTotals, parents: Sequence[np.ndarray], method: str, given: Given
) -> Credibility:
    """`parents[t]` is the parent of each group of tier t; the top tier's are all 0."""
    within = _within_variance(totals, parents[-1], given)
    weight, mean, noise = totals.weight, totals.mean, within
    tiers: list[Tier] = []
    for parent, between, k in zip(parents[::-1], given.between[::-1], given.k[::-1], strict=True):
        if k is not None:
            between = noise / k if k else np.inf
        elif between is None:
            between = between_variance(mean, weight, parent, noise, method)
        raw, between = between, 0.0 if between <= 0 else between
        if k is None:
            k = noise / between if between else np.inf
        z = weight / (weight + k)
        # With the parent's true mean known, the error would be between × (1 - z).
        tiers.insert(0, Tier(mean, z, mean, noise * z / weight, between, raw, k))
        if k < np.inf:
            weight, noise = z, between
        weight, mean = _pool(mean, weight, parent)

    collective, error = float(mean[0]), float(noise / weight[0])
    if given.collective == "exposure":
        collective, error = _weighted_mean(totals, parents, tiers, within)
    elif not isinstance(given.collective, str):
        collective, error = float(given.collective), 0.0
    above, above_error = np.array([collective]), np.array([error])
    for tier, parent in zip(tiers, parents, strict=True):
        rest = 1 - tier.credibility
        tier.estimate = tier.credibility * tier.observed + rest * above.take(parent)
        if tier.k:
            tier.error += rest**2 * above_error.take(parent)
        above, above_error = tier.estimate, tier.error
    return Credibility(collective, error, within, tiers)


def between_variance(
    mean: np.ndarray, weight: np.ndarray, parent: np.ndarray, noise: float, method: str
) -> float:
    """The variance of true means among siblings, where a mean has error `noise / weight`.

    "ohlsson" pools the families; "iterative" is Bichsel and Straub's; any other method averages
    the families' own estimates. They may come out negative. An only child tells nothing.
    """
    total, centre = _pool(mean, weight, parent)
    siblings = np.bincount(parent) - 1
    excess = _sum(weight * (mean - centre.take(parent)) ** 2, parent) - siblings * noise
    spread = _sum(weight * (1 - weight / total.take(parent)), parent)
    excess, spread = excess[siblings > 0], spread[siblings > 0]
    if not len(excess):
        return 0.0
    pooled = float(excess.sum() / spread.sum())
    if pooled > 0 and method == "iterative":
        return _bichsel_straub(mean, weight, parent, noise, int(siblings.sum()))
    if method in ("ohlsson", "iterative") or excess.max() <= 0:
        return pooled
    return float(np.maximum(excess / spread, 0).mean())


def _bichsel_straub(
    mean: np.ndarray, weight: np.ndarray, parent: np.ndarray, noise: float, degrees: int
) -> float:
    """Solve a = sum z (x - mean)² / degrees. Repeating it can take thousands of steps."""
    from scipy.optimize import brentq

    def scatter(weights: np.ndarray) -> float:
        return float(weights @ (mean - _pool(mean, weights, parent)[1].take(parent)) ** 2) / degrees

    most = scatter(np.ones(len(mean)))
    if noise <= 1e-14 * most * weight.min():
        return most

    def excess(share: float) -> float:
        return scatter(weight / (weight * share * most + noise)) - 1

    return most * brentq(excess, 0, 2, xtol=1e-15, rtol=1e-13) if excess(0) > 0 else 0.0


def _within_variance(totals: GroupTotals, parent: np.ndarray, given: Given) -> float:
    k, between = given.k[-1], given.between[-1]
    if given.within is not None:
        return given.within
    if k is not None and between is not None:
        return k * between
    if totals.degrees or k is None:
        return totals.within
    # With one row a group, k fixes the ratio of the variances and the groups' scatter their size.
    z = totals.weight / (totals.weight + k) * k if k < np.inf else totals.weight
    degrees = len(z) - int(parent.max()) - 1
    if not degrees or not k:
        return np.nan
    return float(z @ (totals.mean - _pool(totals.mean, z, parent)[1].take(parent)) ** 2) / degrees


def _weighted_mean(
    totals: GroupTotals, parents: Sequence[np.ndarray], tiers: list[Tier], within: float
) -> tuple[float, float]:
    """The exposure-weighted mean and its variance."""
    share = totals.weight / totals.weight.sum()
    mean, variance = float(share @ totals.mean), within / totals.weight.sum()
    for tier, parent in zip(tiers[::-1], parents[::-1], strict=True):
        variance += tier.between * (share @ share)
        share = _sum(share, parent)
    return mean, float(variance)


def _sum(values: np.ndarray, parent: np.ndarray) -> np.ndarray:
    return np.bincount(parent, values) if parent.any() else values.sum(keepdims=True)


def _pool(
    mean: np.ndarray, weight: np.ndarray, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    total = _sum(weight, parent)
    return total, _sum(weight * mean, parent) / total
