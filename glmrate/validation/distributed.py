"""Ranking and grouping the rows of Dask columns, without sorting them across partitions."""

from typing import Any

import numpy as np

from glmrate._checks import whole_number
from glmrate._distributed import Distributed, each, kept
from glmrate.data.bands import cut, equal_exposure_edges
from glmrate.data.columns import Labels, to_labels
from glmrate.data.levels import MISSING
from glmrate.data.quantiles import Ranges, around_shares, few_values, split_ranges
from glmrate.data.value_counts import count_all
from glmrate.validation.grouping import Bins, checked_edges, group_rows
from glmrate.validation.ranking import equal_bins

# Rows of unequal scores are pooled up to this share of the base, which bounds the Gini's error.
WIDEST_POOL = 1e-4


def distributed_bins(ratio: Any, exposure: Any, bins: int, rounding: float) -> Any:
    """The same bins as `equal_bins`. A row without exposure joins the last."""
    ratio = np.where(exposure > 0, ratio, np.inf)
    values, weights = around_shares(ratio, exposure, bins, 4 * rounding)
    edges = values[1:][np.diff(equal_bins(values, weights, bins, rounding)) > 0]
    return kept(each(np.searchsorted, edges, ratio, side="right"))


def distributed_groups(column: Any, exposure: Any, bins: Bins) -> Labels:
    """The same levels as `group_rows`, with codes that are distributed."""
    edges = _edges(column, exposure, bins) if column.is_numeric else None
    labels = each(to_labels, column, "by") if edges is None else each(cut, column, edges)
    seen = count_all([labels], [None])
    levels = group_rows(seen.keys[0], seen.sums[0], None)
    place_of = {value: place for place, value in enumerate(levels.values)}

    def coded(own: Labels) -> np.ndarray:
        return np.array([place_of.get(value, 0) for value in [*own.values, MISSING]])[own.codes]

    return Labels(kept(each(coded, labels)), levels.values, levels.in_order)


def distributed_lorenz(
    losses: Any, base: Any, score: Any, rounding: float
) -> tuple[np.ndarray, np.ndarray, float, Distributed]:
    """The corners of the Lorenz curve, the Gini index, and each row's part in its error."""

    def is_wide(pools: Ranges) -> np.ndarray:
        return pools.sums[0] > WIDEST_POOL * pools.sums[0].sum()

    ratio = score / base
    pools = split_ranges(ratio, [base, losses], is_wide, 4 * rounding)
    running = np.pad(pools.sums.cumsum(axis=1), ((0, 0), (1, 0)))
    (a, b), (all_base, all_losses) = running / running[:, -1:], running[:, -1]
    value = float((a[:-1] * b[1:] - a[1:] * b[:-1]).sum())
    by_loss = (a[:-1] + a[1:] - 1 - value) / all_losses
    by_base = (1 - value - b[:-1] - b[1:]) / all_base
    pool = each(np.searchsorted, pools.low[1:], ratio, side="right")
    return a, b, value, losses * each(np.take, by_loss, pool) + base * each(np.take, by_base, pool)


def _edges(x: Any, exposure: Any, bins: Any) -> list[float] | None:
    if bins is None:
        return None
    if np.ndim(bins):
        return checked_edges("bins", bins)
    if few_values(x, whole_number("bins", bins)) is not None:
        return None
    usable = np.where(exposure > 0, x, np.nan)
    return equal_exposure_edges(*around_shares(usable, exposure, bins), bins)
