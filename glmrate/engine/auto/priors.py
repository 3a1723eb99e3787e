"""A table under its prior: a basis whose coefficients are standard normal before any data."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg, sparse

from glmrate.engine.auto.grids import TableLayout, lines_of, margin
from glmrate.engine.auto.shapes import TINY, Shapes

_MAP_PATTERNS = 400  # the smoothest; anything finer is left to the territories' own effects
# By the number of axes, the prior variance of a cell that costs as much as a degree of freedom.
# Without it, a table could swing widely where there are few claims, on little evidence.
_USUAL_VARIANCE = {1: 0.5, 2: 0.05, 3: 0.05}
_FOLLOWING = 1.4  # a claim moves a table of a few shapes so much further, as its variances follow
_SHARP = 25.0  # a score statistic that the best of many shapes seldom reaches by chance
STRONG = 55.0  # the evidence of a table that one row hardly adds to


class PriorTable:
    """Independent levels with one variance. Subclasses have other bases.

    `values` are flat. `information` is the data's about each coefficient, were the rest known.
    """

    def __init__(self, grid: TableLayout, cells: np.ndarray, variance: float) -> None:
        self.grid, self.cells, self.variance = grid, cells, variance
        self.values, self._first_variance = np.zeros(grid.size), variance
        self.coef = self.information = self._weight = np.zeros(0)
        self._skew = 0.0
        self.is_stale = True  # its variances have changed since it was last solved

    @property
    def freedom(self) -> np.ndarray:
        return self.information / (1 + self.information)

    @property
    def evidence(self) -> float:
        """Twice the log of how much better the rows are foretold with this table than without."""
        wald = np.sum((1 + self.information) * self.coef**2 - np.log1p(self.information))
        return float(wald + self._beyond_wald)

    @property
    def _beyond_wald(self) -> float:
        """A cheap level has few claims left to weigh its discount by (Hauck and Donner's effect).

        A crossed table's thin corners are better left with too little evidence.
        """
        if abs(self._skew) < 0.01 or len(self.grid.axes) != 1:
            return 0.0
        effect = self.values - np.average(self.values, weights=self._weight)
        x = np.clip(self._skew * effect, -5, 5)
        return float(self._weight @ (2 * (np.expm1(-x) + x) - x**2)) / self._skew**2

    def weigh(self, weight: np.ndarray, skew: float) -> None:
        """Take in the cells' weights. After a change of variances, find a start to solve from."""
        self._weight, self._skew = weight, skew
        start = self._rebase(weight) if self.is_stale else None
        self.information = self.information_of(weight)
        if start is not None:
            self.coef, self.is_stale = start * self.freedom, False

    def scale(self, factor: float) -> None:
        self.variance, self.is_stale = self.variance * factor, True

    def forget(self) -> None:
        """Go back to the first variances."""
        self.scale(self._first_variance / self.variance)

    def learn(self) -> None:
        ratio = np.sum(self.coef**2) / (self.freedom.sum() + TINY)
        self.scale(float(np.clip(ratio, 0.1, 10)))

    def expand(self, coef: np.ndarray) -> np.ndarray:
        return coef * self.variance**0.5

    def project(self, totals: np.ndarray) -> np.ndarray:
        return totals * self.variance**0.5

    def information_of(self, weight: np.ndarray) -> np.ndarray:
        return weight * self.variance

    def leverage(self) -> np.ndarray:
        """How far one claim in each cell can move the table."""
        return self.variance / (1 + self.information)

    def _rebase(self, weight: np.ndarray) -> np.ndarray:
        return self.values / self.variance**0.5


class MapTable(PriorTable):
    """Territories that are like their neighbours: the prior is on the squares of `roughness`."""

    def __init__(
        self,
        grid: TableLayout,
        cells: np.ndarray,
        weight: np.ndarray,
        basis: sparse.csr_array,
        roughness: sparse.csr_array,
    ) -> None:
        share = weight / weight.sum()
        mean = share @ basis
        gram = (basis.T @ sparse.diags_array(share) @ basis).toarray() - np.outer(mean, mean)
        spreads, vectors = linalg.eigh(gram, (roughness.T @ roughness).toarray())
        spreads, vectors = spreads[-_MAP_PATTERNS:], vectors[:, -_MAP_PATTERNS:]
        self._patterns = basis @ vectors - mean @ vectors
        super().__init__(grid, cells, 0.02 / max(spreads.sum(), TINY))

    def expand(self, coef: np.ndarray) -> np.ndarray:
        return self._patterns @ super().expand(coef)

    def project(self, totals: np.ndarray) -> np.ndarray:
        return super().project(totals @ self._patterns)

    def information_of(self, weight: np.ndarray) -> np.ndarray:
        return super().information_of(weight @ self._patterns**2)

    def leverage(self) -> np.ndarray:
        return self._patterns**2 @ super().leverage()

    def scale(self, factor: float) -> None:
        super().scale(factor)
        self.coef = self.coef / factor**0.5

    def _rebase(self, weight: np.ndarray) -> np.ndarray:
        return self.coef if self.coef.size else np.zeros(self._patterns.shape[1])


class ShapedTable(PriorTable):
    """Products of one shape from each axis. They are centred, so it leaves its margins alone."""

    def __init__(
        self, grid: TableLayout, cells: np.ndarray, shapes: list[Shapes], variance: float
    ) -> None:
        super().__init__(grid, cells, variance)
        self.shapes, self._bases = shapes, list[np.ndarray]()
        self.scale(variance)

    @property
    def evidence(self) -> float:
        return super().evidence - self._charge

    @property
    def _charge(self) -> float:
        variance = math.prod(float(shapes.spreads.sum()) for shapes in self.shapes)
        return variance / _USUAL_VARIANCE[len(self.shapes)]

    def scale(self, factor: float) -> None:
        for shapes in self.shapes:
            shapes.scale(factor ** (1 / len(self.shapes)))
        self.is_stale = True

    def forget(self) -> None:
        for shapes in self.shapes:
            shapes.forget()
        self.scale(self._first_variance)

    def favour_sharpest(self, score: np.ndarray, weight: np.ndarray) -> None:
        """Give room at once to the one product of shapes that the cells' scores call for most.

        Learning alone can miss a sharp corner, which earns little until its variance is large.
        """
        score, weight = score.reshape(self.grid.shape), weight.reshape(self.grid.shape)
        margins = [margin(weight, side) for side in range(weight.ndim)]
        columns = [s.centred(own / own.sum()) for s, own in zip(self.shapes, margins, strict=True)]
        slopes = through(score, columns)
        # With two more claims in its highest cell, no empty corner wins.
        heights = reduce(np.multiply.outer, [(own**2).max(axis=0) for own in columns])
        known = through(weight, [own**2 for own in columns]) + 2 * heights + TINY
        best = np.unravel_index(np.argmax(slopes**2 / known), known.shape)
        now = math.prod(s.variances[at] for s, at in zip(self.shapes, best, strict=True))
        wanted = (slopes[best] ** 2 / known[best] - _SHARP) / known[best]
        for shapes, at in zip(self.shapes, best, strict=True):
            shapes.variances[at] *= max(wanted / now, 1) ** (1 / len(self.shapes))

    def learn(self) -> None:
        freedom, charge = self.freedom, self._charge
        for side, shapes in enumerate(self.shapes if self.coef.size else []):
            own = lines_of(self.coef, side), margin(freedom, side)
            shapes.learn(*own, len(self.shapes), charge / shapes.spreads.sum())
        self.is_stale = True

    def expand(self, coef: np.ndarray) -> np.ndarray:
        return through(coef, [basis.T for basis in self._bases]).ravel()

    def project(self, totals: np.ndarray) -> np.ndarray:
        return through(totals.reshape(self.grid.shape), self._bases)

    def information_of(self, weight: np.ndarray) -> np.ndarray:
        return through(weight.reshape(self.grid.shape), [basis**2 for basis in self._bases])

    def leverage(self) -> np.ndarray:
        unknown = _FOLLOWING / (1 + self.information)
        if len(self._bases) > 1:
            return through(unknown, [basis.T**2 for basis in self._bases]).ravel()
        (basis,) = self._bases  # a claim near the end of a curve moves the end itself most
        return np.abs((basis * unknown) @ basis.T).max(axis=1)

    def _rebase(self, weight: np.ndarray) -> np.ndarray:
        weight = weight.reshape(self.grid.shape)
        found = [shapes.basis(margin(weight, side)) for side, shapes in enumerate(self.shapes)]
        self._bases = [basis for basis, _ in found]
        return through(self.values.reshape(weight.shape), [back.T for _, back in found])


def through(table: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each axis of a table by its matrix."""
    if len(matrices) == 1:
        return table @ matrices[0]
    table = matrices[-2].T @ table @ matrices[-1]
    return table if len(matrices) == 2 else np.tensordot(matrices[0], table, (0, 0))
