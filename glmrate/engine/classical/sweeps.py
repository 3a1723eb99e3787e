"""One sweep of a minimum bias method: each factor in turn, with the others held.

A sweep maps one vector to the next, which holds every factor's levels end to end.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmrate.engine.matrix.cells import number_cells


@dataclass(frozen=True)
class Margin:
    """A factor, as the level of each cell."""

    codes: np.ndarray
    start: np.ndarray  # by level: a relativity, or an amount if the factor is additive
    free: np.ndarray  # by level: False keeps the starting value
    additive: bool = False

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, values, minlength=len(self.start))


def split(point: np.ndarray, margins: Sequence[Margin]) -> list[np.ndarray]:
    """Views of each factor's values, along the last axis."""
    ends = np.cumsum([len(margin.start) for margin in margins], dtype=int)
    return np.split(point, ends, axis=-1)[:-1]


def parts(
    margins: Sequence[Margin], values: Sequence[np.ndarray], known: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's product and sum, whose total is its fitted rate."""
    product, added = known
    for margin, value in zip(margins, values, strict=True):
        if margin.additive:
            added = added + value.take(margin.codes)
        else:
            product = product * value.take(margin.codes)
    return product, added


class _TwoRuns:
    """The cells as a sparse table, with the first run of factors down and the rest across.

    Updating a run leaves the other alone, so one product with the table serves all its factors:
    a sweep reads the cells twice however many factors there are.
    """

    def __init__(self, margins: Sequence[Margin]) -> None:
        self._margins = margins
        sizes = [len(margin.start) for margin in margins]
        bits = np.cumsum(np.log([1, *sizes]))
        cut, n_cells = int(np.argmin(np.abs(bits - bits[-1] / 2))), len(margins[0].codes)
        self._runs = [range(cut), range(cut, len(margins))]
        self._sides = [
            number_cells([margins[i].codes for i in run], [sizes[i] for i in run], n_cells)
            for run in self._runs
        ]
        self._codes = [
            margins[i].codes[side.sample].astype(np.intp)
            for run, side in zip(self._runs, self._sides, strict=True)
            for i in run
        ]

    def _table(self, values: np.ndarray) -> tuple[sparse.sparray, sparse.sparray]:
        """The table as each run sees it."""
        down, across = self._sides
        table = sparse.csr_array((values, (down.of_row, across.of_row)), (len(down), len(across)))
        table.eliminate_zeros()
        return table, table.T

    def _sum(self, side: int, values: list[np.ndarray]) -> np.ndarray:
        total = np.zeros(len(self._sides[side]))
        for i in self._runs[side]:
            total += values[i].take(self._codes[i])
        return total

    def _by_level(self, i: int, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._codes[i], values, len(self._margins[i].start))


class PowerSweep(_TwoRuns):
    """Fu and Wu's update, x = (sum w r^k y^(q-k) / sum w y^q)^(1/k), for a product of factors.

    It takes and gives the logarithms of the relativities.
    """

    def __init__(
        self,
        margins: Sequence[Margin],
        rate: np.ndarray,
        weight: np.ndarray,
        known: np.ndarray,
        k: float,
        q: float,
    ) -> None:
        super().__init__(margins)
        self._k, self._q = k, q
        self._above = self._table(weight * rate**k * known ** (q - k))
        self._below = self._table(weight * known**q)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        point, k, q = point.copy(), self._k, self._q
        values = split(point, self._margins)
        for side, run in enumerate(self._runs):
            other, own = self._sum(1 - side, values), self._sum(side, values)
            # Weighted totals of actual and fitted, which the solution makes equal on each level.
            actual = (self._above[side] @ np.exp((q - k) * other)) * np.exp((q - k) * own)
            fitted = (self._below[side] @ np.exp(q * other)) * np.exp(q * own)
            for i in run:
                ratio = self._by_level(i, actual) / self._by_level(i, fitted)
                move = np.where(self._margins[i].free, np.log(ratio) / k, 0)
                values[i] += move
                fitted *= np.exp(q * move).take(self._codes[i])
                if q != k:
                    actual *= np.exp((q - k) * move).take(self._codes[i])
        return point


class SumSweep(_TwoRuns):
    """Bailey's update, x = sum w (r - y) / sum w, for a sum of factors."""

    def __init__(self, margins: Sequence[Margin], rate: np.ndarray, weight: np.ndarray) -> None:
        super().__init__(margins)
        self._weights = self._table(weight)
        self._totals = [(side.total(weight), side.total(weight * rate)) for side in self._sides]

    def __call__(self, point: np.ndarray) -> np.ndarray:
        point = point.copy()
        values = split(point, self._margins)
        for side, (weight, actual) in enumerate(self._totals):
            gap = actual - weight * self._sum(side, values)
            gap -= self._weights[side] @ self._sum(1 - side, values)
            for i in self._runs[side]:
                mean = self._by_level(i, gap) / self._by_level(i, weight)
                move = np.where(self._margins[i].free, mean, 0)
                values[i] += move
                gap -= weight * move.take(self._codes[i])
        return point


@dataclass(frozen=True)
class CellSweep:
    """The update for any plan, cell by cell: the step of each level that best meets `criterion`.

    It is exact for balance and least squares, and a guarded Newton step for the others.
    """

    margins: Sequence[Margin]
    rate: np.ndarray
    weight: np.ndarray
    known: tuple[np.ndarray, np.ndarray]
    criterion: str

    @property
    def needs_positive_fit(self) -> bool:
        return self.criterion not in ("bailey", "least_squares")

    def __call__(self, point: np.ndarray) -> np.ndarray:
        point = point.copy()
        values = split(point, self.margins)
        product, added = parts(self.margins, values, self.known)
        for i, (margin, value) in enumerate(zip(self.margins, values, strict=True)):
            fit = product + added
            if self.needs_positive_fit and not fit.min() > 1e-9:
                return np.full_like(point, np.nan)
            if margin.additive:
                step = self._step(margin, fit, 1.0)
                added = added + step.take(margin.codes)
            else:
                # Not product / value: in a mixed plan a relativity can pass through zero.
                others = [*values[:i], np.ones_like(value), *values[i + 1 :]]
                slope = parts(self.margins, others, self.known)[0]
                step = self._step(margin, fit, slope)
                product = slope * (value + step).take(margin.codes)
            value += step
        return point

    def _step(self, margin: Margin, fit: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
        """What to add to each level, where `slope` is how much that adds to a cell's fit."""
        weight, room = self.weight * slope, np.full(len(margin.start), np.inf)
        if self.criterion == "bailey":
            pull, stiffness = margin.total(self.weight * (self.rate - fit)), margin.total(weight)
        elif self.criterion == "least_squares":
            pull, stiffness = margin.total(weight * (self.rate - fit)), margin.total(weight * slope)
        else:
            descent, *curvatures = _derivatives(self.criterion, self.rate / fit, fit)
            pull = margin.total(weight * descent)
            stiffness = np.maximum(*(margin.total(weight * slope * c) for c in curvatures))
            np.minimum.at(room, margin.codes, fit / np.abs(slope) / 2)
        movable = margin.free & (stiffness != 0)
        step = np.divide(pull, stiffness, out=np.zeros_like(pull), where=movable)
        return np.clip(step, -room, room if np.min(slope) < 0 else np.inf)


def _derivatives(criterion: str, ratio: np.ndarray, fit: np.ndarray) -> tuple[np.ndarray, ...]:
    """Minus the criterion's slope in the fitted rate, then its actual and expected curvature."""
    if criterion == "chi_square":
        return ratio**2 - 1, 2 * ratio**2 / fit, 2 / fit
    if criterion == "lognormal":
        gap = np.log(ratio)
        return gap / fit, (1 + gap) / fit**2, 1 / fit**2
    return (ratio - 1) / fit, (2 * ratio - 1) / fit**2, 1 / fit**2
