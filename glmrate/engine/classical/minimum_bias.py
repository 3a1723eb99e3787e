"""Minimum bias methods on cell totals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.classical.fixed_point import Iterates, iterate
from glmrate.engine.classical.sweeps import CellSweep, Margin, PowerSweep, SumSweep, parts, split

Powers = tuple[float, float, float]

# Each method's (k, p, q) in a multiplicative plan. The weights are w^p in any plan.
POWERS: dict[str, Powers] = {
    "bailey": (1, 1, 1),
    "chi_square": (2, 1, 1),
    "least_squares": (1, 1, 2),
    "exponential": (1, 0, 0),
    "gamma": (1, 1, 0),
}
METHODS = (*POWERS, "lognormal", "one_way")
# The relativity of a level without claims. Zero itself has no logarithm and cannot be a base.
FLOOR = 1e-12


@dataclass(frozen=True)
class BiasCells:
    """The cells with exposure, each fitted by `product` × its factors + `added` + its amounts.

    Rates should be near 1, since the tolerance on an additive factor is absolute.
    """

    margins: Sequence[Margin]
    rate: np.ndarray
    weight: np.ndarray
    product: np.ndarray
    added: np.ndarray

    def fitted(self, point: np.ndarray) -> np.ndarray:
        values = split(point, self.margins)
        return np.add(*parts(self.margins, values, (self.product, self.added)))


def sweep(grid: BiasCells, method: str | Powers, *, max_iter: int, tol: float) -> Iterates:
    """Sweep the factors in order until none moves. Powers need a multiplicative plan."""
    k, p, q = POWERS.get(method, (1, 1, 1)) if isinstance(method, str) else method
    weight = (grid.weight / grid.weight.mean()) ** p
    margins, known = grid.margins, (grid.product, grid.added)
    step: PowerSweep | SumSweep | CellSweep
    if any(margin.additive for margin in margins):
        step = CellSweep(margins, grid.rate, weight, known, str(method))
        if not step.needs_positive_fit and all(margin.additive for margin in margins):
            step = SumSweep(margins, grid.rate - grid.product - grid.added, weight)
        return iterate(step, _start(margins), max_iter=max_iter, tol=tol)
    if method == "lognormal":
        step = SumSweep(margins, np.log(grid.rate / grid.product), weight)
    else:
        margins, weight = _without_empty_levels(grid, weight)
        step = PowerSweep(margins, grid.rate, weight, grid.product, k, q)
    path = iterate(step, np.log(_start(margins)), max_iter=max_iter, tol=tol)
    return replace(path, points=np.exp(path.points.clip(-200, 200)))


def _start(margins: Sequence[Margin]) -> np.ndarray:
    return np.concatenate([margin.start for margin in margins])


def _without_empty_levels(grid: BiasCells, weight: np.ndarray) -> tuple[list[Margin], np.ndarray]:
    """A level without claims is fitted at zero, so its cells say nothing about other factors."""
    margins, dead = [], np.zeros(len(weight), dtype=bool)
    for margin in grid.margins:
        empty = margin.free & (margin.total(grid.rate) == 0)
        if empty.any():
            # One floor is enough: a cell of an interaction may lie inside an empty level.
            needed = empty & (margin.total(~dead) > 0)
            dead |= empty[margin.codes]
            start = np.where(needed, FLOOR, margin.start)
            margin = replace(margin, start=start, free=margin.free & ~empty)
        margins.append(margin)
    return margins, np.where(dead, 0, weight)


def one_way(grid: BiasCells) -> Iterates:
    """Set each level from its own totals, as if there were no other factor.

    The last margin must be the base rate, which is set so that the grand total balances.
    """
    *margins, base = grid.margins
    values = [_one_way_values(grid, margin) for margin in margins]
    fixed = [replace(margin, free=np.zeros_like(margin.free)) for margin in margins]
    known = grid.product, grid.added
    balance = CellSweep([*fixed, base], grid.rate, grid.weight, known, "bailey")
    start, point = _start(grid.margins), balance(np.concatenate([*values, base.start]))
    return Iterates(np.array([start, point]), np.abs(point - start).max(keepdims=True), True)


def _one_way_values(grid: BiasCells, margin: Margin) -> np.ndarray:
    actual = grid.weight * (grid.rate - grid.added)
    size = grid.weight if margin.additive else grid.weight * grid.product
    actuals, sizes = margin.total(actual), margin.total(size)
    means = np.divide(actuals, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    # The others are measured from the levels that are held, or else from the whole book.
    held = ~margin.free & (sizes > 0)
    anchor = held if held.any() and (margin.additive or actuals[held].any()) else sizes > 0
    mean = actuals[anchor].sum() / sizes[anchor].sum()
    worth = np.average(margin.start[anchor], weights=sizes[anchor])
    own = means - mean + worth if margin.additive else np.maximum(means / mean * worth, FLOOR)
    return np.where(margin.free, own, margin.start)
