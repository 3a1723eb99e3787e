"""Merging the bands of a fitted table that hardly differ."""

import numpy as np

from glmrate.engine.boosting.grids import TableLayout

_ALL_PAIRS = 64  # with more unordered bands than this, only neighbours in value are compared
_MANY_LEVELS = 300


def fuse(
    grid: TableLayout, table: np.ndarray, weight: np.ndarray, price: float, most: int | None = None
) -> tuple[TableLayout, np.ndarray]:
    """Merge bands, cheapest first, while that costs less deviance than `price` a cell saved.

    Merging goes on regardless until no axis has more than `most` bands.
    """
    axes, table, weight = list(grid.axes), table.copy(), weight + 1e-9 * weight.mean()
    if len(table) > _MANY_LEVELS and not axes[0].ordered:  # one at a time would take too long
        steps = np.round((table[:, 0] - table.min()) / (np.ptp(table) or 1) * _MANY_LEVELS)
        into = np.unique(steps, return_inverse=True)[1]
        amount, weight = (np.bincount(into, a[:, 0])[:, None] for a in (table * weight, weight))
        axes, table = [axes[0].merged(into)], amount / weight
    while True:
        offers = []
        for side, axis in enumerate(axes):
            values, weights = (table, weight) if side == 0 else (table.T, weight.T)
            cost, first, second = cheapest_merger(values, weights, axis.ordered)
            if cost <= price * values.shape[1] or (most and len(values) > most and cost < np.inf):
                offers.append((cost / values.shape[1], side, first, second))
        if not offers:
            return TableLayout(tuple(axes)), table
        _, side, first, second = min(offers)
        axes[side] = axes[side].merged(merger(table.shape[side], first, second))
        amount = add_bands(table * weight, side, first, second)
        weight = add_bands(weight, side, first, second)
        table = amount / weight


def cheapest_merger(
    values: np.ndarray, weights: np.ndarray, ordered: int, involving: int | None = None
) -> tuple[float, int, int]:
    """The two rows whose merger adds least deviance. Ordered rows merge only with neighbours."""
    n = len(values)
    if ordered:
        first, second = np.arange(ordered - 1), np.arange(1, ordered)
    elif involving is not None:
        others = np.delete(np.arange(n), involving) if involving < n else np.arange(0)
        first, second = np.minimum(others, involving), np.maximum(others, involving)
    elif n <= _ALL_PAIRS:
        first, second = np.triu_indices(n, 1)
    else:
        order = np.argsort(values[:, 0], kind="stable")
        first, second = np.minimum(order[:-1], order[1:]), np.maximum(order[:-1], order[1:])
    if involving is not None:
        chosen = (first == involving) | (second == involving)
        first, second = first[chosen], second[chosen]
    if not len(first):
        return np.inf, 0, 0
    joint = weights[first] * weights[second] / (weights[first] + weights[second])
    costs = (joint * (values[first] - values[second]) ** 2).sum(axis=1)
    best = np.argmin(costs)
    return float(costs[best]), int(first[best]), int(second[best])


def merger(size: int, first: int, second: int) -> np.ndarray:
    """The new number of each band, once `second` has joined the earlier `first`."""
    into = np.arange(size) - (np.arange(size) > second)
    into[second] = first
    return into


def add_bands(amounts: np.ndarray, side: int, first: int, second: int) -> np.ndarray:
    kept = np.delete(amounts, second, axis=side)
    np.moveaxis(kept, side, 0)[first] += amounts.take(second, axis=side)
    return kept
