"""How a score statistic varies when its term has no effect.

The chi-square holds while each cell's total is near normal. It fails where one claim can dominate
a cell: with thin levels, or heavy tails. There the book's own large residuals are dealt out among
the cells at random, in proportion to their information. Only the small ones are taken as normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from glmrate.engine.glm.dispersion import dispersion_of_total, pearson_dispersion
from glmrate.engine.selection.scores import Pivoted, Rao

_OUTLYING = 6.0  # a squared standardised residual that is more like a claim than like noise
_DOMINANT = 0.15  # a residual with this share of a cell's variance is dealt out
_NEAR_NORMAL = 0.1  # the cells' mean excess kurtosis, up to which a 5% test is a 5.4% test
_CREDIBLE = 30  # residuals of equal size that give a cell's own variance half the weight
_DRAWS = ((30, 4_001), (200, 2_003), (600, 1_009), (np.inf, 503))  # primes, by number of cells


class Residuals:
    """The rows' scores under the null model. `groups` are codes of rows that are correlated."""

    def __init__(
        self,
        score: np.ndarray,
        information: np.ndarray,
        pearson: float,
        rank: float,
        groups: np.ndarray | None = None,
    ) -> None:
        self.score, self.information, self.groups = score, information, groups
        self.df = len(score) - rank
        self.pearson = pearson_dispersion(pearson, len(score), rank)
        self._squares = score * score
        self.total, squares = float(information.sum()), float(self._squares.sum())
        concentration = float(information @ information)
        # Pearson's estimate counts rows alike, but a sum of scores varies as its large rows do.
        sums = np.array([squares, self.total, concentration])
        own = squares / self.total * len(score) / max(self.df, 1e-6)
        self.scale = max(dispersion_of_total(sums, rank, self.pearson), own)
        self.inflation = self.scale * self.total / squares if squares else 1.0
        fourth = float(self._squares @ self._squares) * self.inflation**2
        self.kurtosis = (fourth / self.scale**2 - 3 * concentration) / self.total if fourth else 0.0
        self.credible = _CREDIBLE * fourth / (self.scale**2 * self.total) if fourth else np.inf

    @cached_property
    def outlying(self) -> np.ndarray:
        """The residuals that are large for their rows, smallest in size first."""
        large = self.score[self._squares > _OUTLYING * self.scale * self.information]
        return large[np.argsort(np.abs(large))] * np.sqrt(self.inflation)

    def by_cell(self, codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The information, and the squared scores."""
        return np.bincount(codes, self.information, size), np.bincount(codes, self._squares, size)

    def dispersion(self, scale: float, df: int) -> float:
        """Pearson's estimate, unless a test of `df` would feel its distance from `scale`."""
        return self.pearson if abs(scale / self.pearson - 1) < 0.1 * np.sqrt(2 / df) else scale


@dataclass(frozen=True)
class Cells:
    """A term as a contrast among cells: what `larger` spans and `smaller` does not.

    Both are cells × columns. Without `larger`, each cell is free.
    """

    codes: np.ndarray
    information: np.ndarray
    squares: np.ndarray
    smaller: np.ndarray
    larger: np.ndarray | None = None


@dataclass(frozen=True)
class Reference:
    """A statistic over `scale` is chi-square, or else is distributed as `draws` times its df."""

    scale: float
    draws: np.ndarray | None = None
    design_effect: float = 1.0  # what correlation within groups adds; `scale` includes it

    def chi_square(self, rao: Rao) -> float:
        """The value that a true chi-square exceeds as often."""
        value = rao.statistic / self.scale
        if self.draws is None:
            return value
        draws = np.sort(self.draws) * rao.df
        n, top = len(draws), max(len(draws) // 100, 15)
        if value <= draws[-top]:
            return float(special.chdtri(rao.df, 1 - np.searchsorted(draws, value) / n))
        # Beyond the draws, a chi-square's tail is stretched to have their mean excess.
        share = top / n
        start = special.chdtri(rao.df, share)
        excess = rao.df * special.chdtrc(rao.df + 2, start) / share - start
        seen = max(draws[-top:].mean() - draws[-top], excess)
        return float(start + (value - draws[-top]) * excess / seen)

    @classmethod
    def of_sum(cls, parts: Sequence[tuple["Reference", int]]) -> "Reference":
        """For a sum of independent statistics, each with its df."""
        df, rng = sum(df for _, df in parts), np.random.default_rng(0)
        scale = sum(part.scale * own for part, own in parts) / df
        if all(part.draws is None for part, _ in parts):
            return cls(scale)
        total = np.zeros(n := _DRAWS[0][1])
        for part, own in parts:
            draws = rng.chisquare(own, n) / own if part.draws is None else part.draws
            total = total + part.scale * own * rng.permutation(np.resize(draws, n))
        return cls(scale, total / (scale * df))


def reference(residuals: Residuals, cells: Cells, df: int) -> Reference:
    """The draws are seeded, so that a test gives the same p-value each time."""
    seen = cells.information > 0
    weight, root = cells.information[seen], np.sqrt(cells.information[seen])
    smaller = _orthonormal(cells.smaller[seen], root)
    larger = None if cells.larger is None else _orthonormal(cells.larger[seen], root)
    leverage = (1.0 if larger is None else (larger**2).sum(axis=0)) - (smaller**2).sum(axis=0)
    rank = leverage.sum()
    if rank < 0.5 or not residuals.scale > 0:
        return Reference(residuals.scale or np.nan)

    def tested(totals: np.ndarray | sparse.csr_array) -> np.ndarray:
        """The statistic of each row of standardised totals."""
        whole = totals * totals if larger is None else (totals @ larger.T) ** 2
        return whole.sum(axis=1) - ((totals @ smaller.T) ** 2).sum(axis=1)

    # A cell with many claims has a variance of its own, which need not be the family's.
    squares, prior = cells.squares[seen], residuals.credible
    variance = (squares * residuals.inflation + prior * residuals.scale) / (weight + prior)
    scale, effect = residuals.dispersion(float(leverage @ variance) / rank, df), 1.0
    if residuals.groups is not None:
        cell = (np.cumsum(seen) - 1)[cells.codes]
        by_group = sparse.csr_array((residuals.score / root[cell], (residuals.groups, cell)))
        by_group.resize((by_group.shape[0], len(weight)))
        grouped = sum(
            tested(by_group[first : first + 10_000]).sum()
            for first in range(0, by_group.shape[0], 10_000)
        )
        effect = float(grouped / (leverage @ (squares / weight)))
    if residuals.kurtosis * (leverage**2 @ (1 / weight)) < _NEAR_NORMAL * rank:
        return Reference(scale * effect, None, effect)
    draws = tested(_dealt(residuals, weight) / root) / (residuals.scale * rank)
    return Reference(scale * effect, draws, effect)


def ranking_key(chi_square: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Wilson and Hilferty's normal deviate, which orders the p-values that are 0 as floats."""
    with np.errstate(all="ignore"):
        return (np.cbrt(chi_square / df) - 1 + 2 / (9 * df)) * np.sqrt(4.5 * df)


def _orthonormal(columns: np.ndarray, root: np.ndarray) -> np.ndarray:
    """A basis for the weighted columns, as rank × cells."""
    weighted = columns.T * root
    return Pivoted(weighted @ weighted.T).whiten(weighted)


def _dealt(residuals: Residuals, weight: np.ndarray) -> np.ndarray:
    """Draws × cells of total scores. Each large residual falls in one cell in each draw."""
    rng, n = np.random.default_rng(0), next(n for most, n in _DRAWS if len(weight) <= most)
    large, share = residuals.outlying, weight / residuals.total
    floor = _DOMINANT * residuals.scale * weight
    # Only its falls among the cells that it would dominate are drawn: the thinnest ones.
    order = np.argsort(weight)
    ends = np.append(0, np.cumsum(share[order]))
    chance = ends[np.searchsorted(floor[order], large**2)]
    falls = np.minimum(n * chance + rng.random(len(large)), n).astype(int)
    which = np.repeat(np.arange(len(large)), falls)
    turn = np.arange(len(which)) - (np.cumsum(falls) - falls)[which]
    # As n is prime, any stride visits no draw twice.
    first, stride = rng.integers(n, size=len(large)), rng.integers(1, n, size=len(large))
    draw = (first[which] + turn * stride[which]) % n
    place = (turn + rng.random(len(which))) * (chance / np.maximum(falls, 1))[which]
    cell = order[np.minimum(np.searchsorted(ends, place, side="right"), len(order)) - 1]
    totals = np.bincount(draw * len(weight) + cell, large[which], n * len(weight)).reshape(n, -1)

    from_here = np.searchsorted(large**2, floor, side="right")
    dealt, squares = (np.append(np.cumsum(x[::-1])[::-1], 0)[from_here] for x in (large, large**2))
    rest = np.maximum(residuals.scale * weight - share * squares, 0)
    return totals - share * dealt + np.sqrt(rest) * rng.standard_normal(totals.shape)
