"""Putting rows in order of a ratio, with ties pooled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmrate._threads import blocks
from glmrate.data.bands import equal_exposure_edges
from glmrate.data.inputs import ROUNDING


@dataclass(frozen=True)
class Ranking:
    """Rows in ascending order, in pools of equal value."""

    order: np.ndarray
    starts: np.ndarray  # marks the first row of each pool, in that order

    def pools(self) -> np.ndarray:
        """The pool of each row, in the rows' own order."""
        return self.unsort(np.cumsum(self.starts) - 1)

    def mean_ranks(self) -> np.ndarray:
        """The rank of each row, from 1; a pool's rows share the mean of theirs."""
        pools = self.pools()
        sizes = np.bincount(pools)
        return (np.cumsum(sizes) - (sizes - 1) / 2)[pools]

    def unsort(self, ordered: np.ndarray) -> np.ndarray:
        values = np.empty_like(ordered)
        values[self.order] = ordered
        return values


def rank(values: np.ndarray, rounding: float = ROUNDING) -> Ranking:
    """Sort, and pool neighbours that differ by no more than rounding.

    Rounding each value to a grid would not do: it splits a tie that lies on a grid line.
    """
    ordered = np.sort(values)
    starts = np.ones(len(values), dtype=bool)
    for rows in blocks(len(values), start=1):
        here, before = ordered[rows], ordered[rows.start - 1 : rows.stop - 1]
        starts[rows] = here - before > rounding * np.abs(here)
    _break_chains(ordered, starts, rounding)
    return Ranking(_order(values, ordered[[0, -1]], starts), starts)


def _break_chains(ordered: np.ndarray, starts: np.ndarray, rounding: float) -> None:
    """Many close values can link up into one wide pool. Only equal values are ties there."""
    ends = np.flatnonzero(starts != np.append(starts[1:], True))
    first, last = ends[::2], ends[1::2]  # of each pool with more than one row
    wide = ordered[last] - ordered[first] > 4 * rounding * np.abs(ordered[last])
    inside = _ranges(first[wide] + 1, last[wide] + 1)
    starts[inside] = ordered[inside] != ordered[inside - 1]


def _order(values: np.ndarray, extremes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """An argsort, except that rows of one pool may come in any order.

    np.sort is several times faster than np.argsort, most of all on a tariff's many ties. So each
    value's leading bits are packed with its row number into one integer, and those are sorted.
    """
    row_bits = len(values).bit_length()
    row_mask = np.uint64((1 << row_bits) - 1)
    low, high = _as_integers(extremes)
    dropped = max(int(high - low).bit_length() + row_bits - 64, 0)
    packed = np.arange(len(values), dtype=np.uint64)
    for rows in blocks(len(values)):
        packed[rows] |= (_as_integers(values[rows]) - low) >> dropped << row_bits
    packed.sort()
    # Where two pools share their leading bits, their rows are mixed and need a true argsort.
    mixed = np.zeros(len(values), dtype=bool)
    for rows in blocks(len(values), start=1):
        before = packed[rows.start - 1 : rows.stop - 1]
        mixed[rows] = starts[rows] & (packed[rows] ^ before <= row_mask)
    shared = pd.unique(packed[mixed] & ~row_mask)
    places = _ranges(packed.searchsorted(shared), packed.searchsorted(shared | row_mask))
    packed &= row_mask
    order = packed.view(np.int64)
    order[places] = order[places][np.argsort(values[order[places]])]
    return order


def _as_integers(values: np.ndarray) -> np.ndarray:
    """Unsigned integers in the same order as the floats."""
    bits = (values + 0.0).view(np.int64)  # adding 0 turns -0.0 into 0.0
    return (bits ^ ((bits >> 63) | np.iinfo(np.int64).min)).view(np.uint64)


def _ranges(firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Every position from each first up to its stop."""
    sizes = stops - firsts
    return np.arange(sizes.sum()) + np.repeat(stops - np.cumsum(sizes), sizes)


def equal_bins(
    values: np.ndarray, weight: np.ndarray, bins: int, rounding: float = ROUNDING
) -> np.ndarray:
    """The bin of each row, from 0 up, with weights as near equal as whole pools allow."""
    pools = rank(values, rounding).pools()
    totals = np.bincount(pools, weight)
    numbers = np.arange(len(totals))
    edges = equal_exposure_edges(numbers, totals, bins)
    return np.searchsorted(edges, numbers, side="right")[pools]
