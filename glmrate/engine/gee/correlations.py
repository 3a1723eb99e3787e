"""Working correlations between the rows of a group, estimated as R's geepack does.

With Pearson residuals e, each pair of rows in a group gives z = e e / scale, and the correlation is
the least-squares fit to all the z (Halekoh, Højsgaard and Yan, 2006).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from glmrate.engine.gee.panel import Block, Combinations, Panel

MAX_TIMES = 62  # the times that a group has are the bits of one integer
_FLOOR = 1e-3  # how near to singular a working correlation may come
_MAX_LAGS = 10_000


@dataclass(frozen=True)
class Correlation:
    value: float | np.ndarray
    limited: bool = False  # the estimate was no valid correlation, and has been drawn in


class Independence:
    """No correlation, and the interface of the other structures."""

    n_sums = 0

    def __init__(self, panel: Panel) -> None:
        self.panel = panel

    def add(self, sums: np.ndarray, block: Block, residuals: np.ndarray) -> None:
        """Add the block's products of residuals to `sums`."""

    def estimate(self, sums: np.ndarray) -> Correlation:
        """From the sums over all blocks, divided by the scale."""
        return Correlation(0.0)

    def inverse(self, block: Block, value: float | np.ndarray) -> Combinations:
        """The inverse of the block's correlation matrix."""
        return sparse.eye_array(len(block), format="csr"), np.ones(len(block))

    def solve(self, block: Block, value: float | np.ndarray, right: np.ndarray) -> np.ndarray:
        """That inverse times a vector."""
        return right

    def pair_total(self, sums: np.ndarray, value: float | np.ndarray) -> float:
        """The sum over the pairs of their correlation times their product."""
        return float(sums.sum() * value)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """`add` over the whole panel."""
        return self.panel.add_up(lambda b, sums: self.add(sums, b, values[b.rows]), self.n_sums)

    @cached_property
    def pairs(self) -> np.ndarray:
        """The number of pairs behind each sum."""
        return self.sums(np.ones(self.panel.n_rows))


class Exchangeable(Independence):
    n_sums = 1

    def add(self, sums: np.ndarray, block: Block, residuals: np.ndarray) -> None:
        totals = np.add.reduceat(residuals, block.starts[:-1])
        sums += (totals @ totals - residuals @ residuals) / 2

    def estimate(self, sums: np.ndarray) -> Correlation:
        if not self.pairs[0]:
            return Correlation(0.0)
        alpha, lowest = sums[0] / self.pairs[0], (_FLOOR - 1) / (self.panel.sizes.max() - 1)
        valid = float(np.clip(alpha, lowest, 1 - _FLOOR))
        return Correlation(valid, bool(valid != alpha))

    def inverse(self, block: Block, value: float | np.ndarray) -> Combinations:
        # Each row on its own, less a share of its group's total (Sherman and Morrison).
        n, each = len(block), np.arange(len(block), dtype=np.int32)
        starts = np.concatenate([each, n + block.starts], dtype=np.int32)
        combinations = sparse.csr_array((np.ones(2 * n), np.tile(each, 2), starts))
        weights = np.concatenate([np.ones(n), -value / (1 + (block.sizes - 1) * value)])
        return combinations, weights / (1 - value)

    def solve(self, block: Block, value: float | np.ndarray, right: np.ndarray) -> np.ndarray:
        shared = np.add.reduceat(right, block.starts[:-1]) * value / (1 + (block.sizes - 1) * value)
        return (right - shared.repeat(block.sizes)) / (1 - value)


class _ByPair(Independence):
    """Sums by the two rows' `ticks`, which are whole numbers."""

    ticks: np.ndarray
    stride: int

    def add(self, sums: np.ndarray, block: Block, residuals: np.ndarray) -> None:
        ticks = self.ticks[block.rows]
        if self.panel.is_large:
            from glmrate.engine.gee.kernels import add_pairs

            add_pairs(sums, block.starts, ticks, self.stride, residuals)
            return
        for earlier, later in block.pairs():
            places = self.stride * ticks[earlier] + ticks[later]
            np.add.at(sums, places, residuals[earlier] * residuals[later])

    def solve(self, block: Block, value: float | np.ndarray, right: np.ndarray) -> np.ndarray:
        combinations, weights = self.inverse(block, value)
        return combinations.T @ (weights * (combinations @ right))


class Autoregressive(_ByPair):
    """alpha ** lag. `steps` is each row's time since its group's first."""

    stride = -1

    def __init__(self, panel: Panel, steps: np.ndarray) -> None:
        super().__init__(panel)
        self._gaps = np.where(panel.follows, np.diff(steps, prepend=0), 0)
        self._whole = bool((steps == np.round(steps)).all())
        # Where there are very many lags, the estimate of alpha takes near ones together.
        self._tick = 1.0 if self._whole and steps.max() <= _MAX_LAGS else steps.max() / _MAX_LAGS
        self.ticks = np.round(steps / self._tick).astype(np.int64)
        self.n_sums = int(self.ticks.max()) + 1

    def estimate(self, sums: np.ndarray) -> Correlation:
        seen = 1 + np.flatnonzero(self.pairs[1:])
        if not len(seen) or not sums.any():
            return Correlation(0.0)
        lags, pairs, sums = seen * self._tick, self.pairs[seen], sums[seen]

        def slope(alpha: float) -> float:
            return float((lags * alpha ** (lags - 1)) @ (pairs * alpha**lags - sums))

        grid = (1 - _FLOOR) ** (np.geomspace(3e4, 1, 100) / lags[0])
        grid = np.concatenate([-grid[::-1], [0], grid] if self._tick == 1 else [[0], grid])
        powers = grid[:, None] ** lags
        best = int(np.argmin((powers * powers) @ pairs - 2 * powers @ sums))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        with np.errstate(all="ignore"):
            if slope(low) < 0 < slope(high):
                return Correlation(float(optimize.brentq(slope, low, high, xtol=1e-15)))
        return Correlation(float(grid[best]), bool(abs(grid[best]) == grid[-1]))

    def inverse(self, block: Block, value: float | np.ndarray) -> Combinations:
        # The process is Markov: each row, less what the row before it foretells, is independent.
        n, gaps = len(block), self._gaps[block.rows]
        carried = value * gaps if self._no_gaps else np.where(gaps > 0, value**gaps, 0.0)
        members, amounts = np.arange(2 * n, dtype=np.int32), np.ones(2 * n)
        members = np.maximum((members - 1) >> 1, 0)
        amounts[::2] = -carried
        starts = np.arange(0, 2 * n + 1, 2, dtype=np.int32)
        return sparse.csr_array((amounts, members, starts), (n, n)), 1 / (1 - carried * carried)

    def pair_total(self, sums: np.ndarray, value: float | np.ndarray) -> float:
        base = value if self._tick == 1 else np.maximum(value, 0)
        return float(sums @ base ** (np.arange(self.n_sums) * self._tick))

    @cached_property
    def _no_gaps(self) -> bool:
        return self._whole and bool(self._gaps.max() <= 1)


class Patterned(_ByPair):
    """A matrix over a few times, of which each group has some. `waves` codes each row's time.

    Pairs of times with the same number in `shared` share an estimate. Where it is -1, the
    correlation is that of `given`.
    """

    def __init__(
        self, panel: Panel, waves: np.ndarray, shared: np.ndarray, given: np.ndarray
    ) -> None:
        super().__init__(panel)
        self.ticks, self.stride, self.n_sums = waves.astype(np.int64), len(shared), shared.size
        self._shared, self._given = shared, given

    def estimate(self, sums: np.ndarray) -> Correlation:
        slots = 1 + self._shared.ravel()
        with np.errstate(invalid="ignore"):  # NaN for times that no group has together
            means = np.bincount(slots, sums) / np.bincount(slots, self.pairs)
        matrix = np.where(self._shared < 0, self._given, means[1 + self._shared])
        # Only the parts that some group has need be positive definite.
        least = min(np.linalg.eigvalsh(_parts(matrix, times)).min() for times in self._patterns)
        if least >= _FLOOR:
            return Correlation(matrix)
        share = (1 - _FLOOR) / (1 - least)
        return Correlation(share * matrix + (1 - share) * np.eye(len(matrix)), True)

    def inverse(self, block: Block, value: float | np.ndarray) -> Combinations:
        amounts, members, lengths = [], [], []
        for firsts, times, pattern_of in self._layouts[block.number]:
            roots = np.linalg.inv(np.linalg.cholesky(_parts(np.asarray(value), times)))
            later, earlier = np.tril_indices(times.shape[1])
            amounts.append(roots[:, later, earlier].take(pattern_of, axis=0).ravel())
            members.append((firsts[:, None] + earlier).ravel())
            lengths.append(np.tile(np.bincount(later), len(firsts)))
        starts = np.cumsum(np.concatenate([[0], *lengths]))
        parts = (np.concatenate(amounts), np.concatenate(members), starts)
        return sparse.csr_array(parts, (len(block),) * 2), np.ones(len(block))

    def pair_total(self, sums: np.ndarray, value: float | np.ndarray) -> float:
        return float(sums @ np.nan_to_num(value).ravel())

    @cached_property
    def _layouts(self) -> list[list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
        """By block and size of group: the first rows, the sets of times, and each group's set."""
        layouts: list[list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = []
        for block in self.panel.blocks:
            bits = np.add.reduceat(1 << self.ticks[block.rows], block.starts[:-1])
            layouts.append([])
            for size in np.flatnonzero(np.bincount(block.sizes)):
                groups = np.flatnonzero(block.sizes == size)
                distinct, pattern_of = np.unique(bits[groups], return_inverse=True)
                times = np.nonzero(distinct[:, None] >> np.arange(self.stride) & 1)[1]
                layouts[-1].append((block.starts[groups], times.reshape(-1, size), pattern_of))
        return layouts

    @cached_property
    def _patterns(self) -> list[np.ndarray]:
        found = [times for layout in self._layouts for _, times, _ in layout]
        return list({times.tobytes() + bytes(times.shape[1:]): times for times in found}.values())


def _parts(matrix: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The submatrix for each set of times."""
    return matrix[times[:, :, None], times[:, None, :]]
