"""Merging the bands of a fitted table that hardly differ."""

from collections.abc import Iterator

import numpy as np

from glmrate.engine.auto.grids import TableLayout, lines_of

_ALL_PAIRS = 64  # with more unordered bands than this, only neighbours in value are compared
_MANY_LEVELS = 300


def mergers(
    grid: TableLayout, table: np.ndarray, weight: np.ndarray, steepness: float = 0.0
) -> Iterator[tuple[float, TableLayout]]:
    """Merge two bands at a time, cheapest first. Gives the deviance lost for each cell saved.

    `steepness` adds that much for each square of the largest gap closed, however thin its cells.
    """
    axes, weight = list(grid.axes), weight + 1e-9 * weight.mean()
    if table.ndim == 1 and len(table) > _MANY_LEVELS and not axes[0].ordered:
        # One at a time would take too long.
        steps = np.round((table - table.min()) / (np.ptp(table) or 1) * _MANY_LEVELS)
        into = np.unique(steps, return_inverse=True)[1]
        amount, weight = np.bincount(into, table * weight), np.bincount(into, weight)
        axes, table = [axes[0].merged(into)], amount / weight
        yield 0.0, TableLayout(tuple(axes))
    while True:
        offers = []
        for side, axis in enumerate(axes):
            values, weights = lines_of(table, side), lines_of(weight, side)
            cost, *pair = cheapest_merger(values, weights, axis.ordered, steepness=steepness)
            offers.append((cost, side, int(pair[0]), int(pair[1])))
        cost, side, first, second = min(offers)
        if cost == np.inf:
            return
        axes[side] = axes[side].merged(merger(table.shape[side], first, second))
        amount = add_bands(table * weight, side, first, second)
        weight = add_bands(weight, side, first, second)
        table = amount / weight
        yield cost, TableLayout(tuple(axes))


def fuse_to(grid: TableLayout, table: np.ndarray, weight: np.ndarray, most: int) -> TableLayout:
    """The layout once it has at most so many cells, or can merge no further."""
    for _, smaller in mergers(grid, table, weight):
        if grid.size <= most:
            break
        grid = smaller
    return grid


def cheapest_merger(
    values: np.ndarray,
    weights: np.ndarray,
    ordered: int,
    involving: int | None = None,
    steepness: float = 0.0,
) -> tuple[float, int, int]:
    """The two rows whose merger adds least deviance a cell. Ordered rows join only neighbours."""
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
    squares = (values[first] - values[second]) ** 2
    costs = (joint * squares).sum(axis=1) / values.shape[1] + steepness * squares.max(axis=1)
    best = np.argmin(costs)
    return float(costs[best]), int(first[best]), int(second[best])


def merger(size: int, first: int, second: int) -> np.ndarray:
    """The new number of each band, once `second` has joined the earlier `first`."""
    into = np.arange(size) - (np.arange(size) > second)
    into[second] = first
    return into


def add_bands(amounts: np.ndarray, side: int, first: int, second: int) -> np.ndarray:
    lines = amounts.swapaxes(0, side)
    kept = np.concatenate([lines[:second], lines[second + 1 :]])
    kept[first] += lines[second]
    return kept.swapaxes(0, side)
