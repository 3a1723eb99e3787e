"""Exact quantiles of a distributed column, found by splitting only the ranges that hold one.

Each partition sorts its rows once. After that a pass moves only a few totals for each range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate._distributed import Distributed, combine, each, gather, kept

_NEW_RANGES = 1 << 13  # in one pass


@dataclass(frozen=True)
class Ranges:
    """Ranges that hold rows, in order: the least and greatest value in each, and its totals."""

    low: np.ndarray
    high: np.ndarray
    sums: np.ndarray  # amounts × ranges

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Values and weights with the same running total as the rows, at every range's end."""
        return np.column_stack([self.low, self.high]).ravel(), self.sums[0].repeat(2) / 2

    def joined(self, with_next: np.ndarray) -> "Ranges":
        firsts, lasts = np.append(True, ~with_next), np.append(~with_next, True)
        sums = np.add.reduceat(self.sums, np.flatnonzero(firsts), axis=1)
        return Ranges(self.low[firsts], self.high[lasts], sums)

    def holding(self, shares: np.ndarray) -> np.ndarray:
        """Whether the first amount's running total reaches one of these shares in each range."""
        ends = np.append(0, np.cumsum(self.sums[0])) / self.sums[0].sum()
        shares, slack = np.sort(shares), 1e-10  # for the order in which rows are added up
        return shares.searchsorted(ends[1:] + slack) > shares.searchsorted(ends[:-1] - slack)


def split_ranges(
    x: Distributed,
    amounts: list[Any],
    wanted: Callable[[Ranges], np.ndarray],
    rounding: float = 0.0,
) -> Ranges:
    """Split the `wanted` ranges until each has one value, give or take `rounding`.

    Rows where `x` is not finite are left out. An amount of None counts the rows.
    """
    ordered, cuts = kept(each(_sorted, x, amounts)), np.array([-np.inf])
    while True:
        low, high, sums = combine(_measure, _merge, ordered, cuts)
        occurs = low <= high
        ranges = Ranges(low[occurs], high[occurs], sums[:, occurs])
        if not occurs.any():
            return ranges
        is_wide, is_wanted = (
            ranges.high - rounding * np.abs(ranges.high) > ranges.low,
            wanted(ranges),
        )
        # A cut may part values that only rounding made different, so they are found and rejoined.
        found = is_wanted & ~is_wide
        gaps = ranges.low[1:] - ranges.high[:-1]
        is_tie = (gaps <= rounding / 4 * np.abs(ranges.low[1:])) & (found[1:] | found[:-1])
        is_open = is_wide & (is_wanted | np.append(is_tie, False) | np.append(False, is_tie))
        if not is_open.any():
            return ranges.joined(is_tie)
        inner = _between(ranges.low[is_open], ranges.high[is_open])
        cuts = np.union1d(ranges.low, inner)


def quantiles(x: Any, shares: np.ndarray) -> np.ndarray:
    """What `numpy.quantile` gives. Missing values of a distributed column are left out."""
    if not isinstance(x, Distributed):
        return np.quantile(x, shares)

    def neighbours(ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
        places = shares * (ranges.sums[0].sum() - 1)
        ranks = np.array([np.floor(places), np.ceil(places)])
        return np.cumsum(ranges.sums[0]).searchsorted(ranks, side="right"), places % 1

    def wanted(ranges: Ranges) -> np.ndarray:
        return np.isin(np.arange(len(ranges.low)), neighbours(ranges)[0])

    ranges = split_ranges(x, [None], wanted)
    places, fraction = neighbours(ranges)
    below, above = ranges.low[places]
    step = above - below
    return np.where(fraction < 0.5, below + step * fraction, above - step * (1 - fraction))


def around_shares(
    x: Any, weight: Any, bands: int, rounding: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """A few values and weights, which cut into equal bands exactly where the rows would."""
    shares = np.arange(1, bands) / bands
    return split_ranges(x, [weight], lambda found: found.holding(shares), rounding).points()


def distinct_values(x: Any) -> Any:
    """Each value that is not missing, once. Those of a distributed column stay distributed."""
    if not isinstance(x, Distributed):
        return np.unique(x[~np.isnan(x)])
    import dask.dataframe as dd
    import pandas as pd

    own = each(lambda part: pd.DataFrame({"x": distinct_values(part)}, dtype=float), x)
    frame = dd.from_delayed(own.delayed(), meta={"x": float}, verify_meta=False)
    parts = frame.drop_duplicates(split_out=x.n_partitions, shuffle_method="tasks").to_delayed()
    return kept(each(lambda part: part["x"].to_numpy(), x.beside(parts)))


def few_values(x: Any, limit: int) -> np.ndarray | None:
    """The distinct values that are not missing, in order, unless there are more than `limit`."""

    def own(part: np.ndarray) -> np.ndarray:
        return distinct_values(part)[: limit + 1]

    values = np.unique(np.concatenate(gather(own, x))).astype(np.float64)
    return values if len(values) <= limit else None


def _sorted(x: np.ndarray, amounts: list[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(x)
    order = order[np.isfinite(x).take(order)]
    sums = [np.ones(len(order)) if amount is None else amount.take(order) for amount in amounts]
    return x.take(order).astype(np.float64, copy=False), np.array(sums, dtype=np.float64)


def _measure(part: tuple[np.ndarray, np.ndarray], cuts: np.ndarray) -> tuple[np.ndarray, ...]:
    """For the rows from each cut up to the next."""
    values, amounts = part
    ends = np.append(values.searchsorted(cuts), len(values))
    occurs = ends[1:] > ends[:-1]
    low, high = np.full(len(cuts), np.inf), np.full(len(cuts), -np.inf)
    sums, starts = np.zeros((len(amounts), len(cuts))), ends[:-1][occurs]
    low[occurs], high[occurs] = values[starts], values[ends[1:][occurs] - 1]
    sums[:, occurs] = np.add.reduceat(amounts, starts, axis=1)
    return low, high, sums


def _merge(parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    low, high, sums = zip(*parts, strict=True)
    return np.min(low, axis=0), np.max(high, axis=0), np.sum(sums, axis=0)


def _between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Cuts that are even in the values, and others even in their logs, for a skew column."""
    steps = np.linspace(0, 1, max(_NEW_RANGES // len(low) // 2, 8))[1:, None]
    even = low * (1 - steps) + high * steps
    floor = np.maximum(np.abs(low), np.abs(high)) * 1e-12 + 1e-300
    skew = floor * np.sinh(np.arcsinh(low / floor) * (1 - steps) + np.arcsinh(high / floor) * steps)
    return np.clip(np.vstack([even, skew]), low, high).ravel()
