"""A costly smooth function of one or two numbers, as polynomials that give its gradient too."""

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

_NODES = np.cos(np.pi * (np.arange(11) + 0.5) / 11)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_DERIVATIVES = chebyshev.chebder(np.eye(len(_NODES)))
_DEGREES = np.arange(len(_NODES))
_TOLERANCE = 1e-6
_MAX_HALVINGS = 5


class Surface:
    """Chebyshev series on tiles, each made when first visited, and halved until it is accurate."""

    def __init__(self, function: Callable[[np.ndarray], float], centre: np.ndarray) -> None:
        self._function, self._corner = function, centre - 0.5
        self._tiles: dict[tuple, np.ndarray | None] = {}

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        for depth in range(_MAX_HALVINGS + 1):
            tile, within = np.divmod((x - self._corner) * 2**depth, 1)
            key = (depth, *tile.tolist())
            if key not in self._tiles:
                self._tiles[key] = self._series(tile, depth)
            if (series := self._tiles[key]) is not None:
                break
        assert series is not None
        values = np.cos(np.arccos(2 * within - 1)[:, None] * _DEGREES)
        derivatives = values[:, :-1] @ _DERIVATIVES * 2 ** (depth + 1)
        if len(x) == 1:
            return values[0] @ series, derivatives @ series
        along, across = series @ values[1], values[0] @ series
        return values[0] @ along, np.array([derivatives[0] @ along, across @ derivatives[1]])

    def _series(self, tile: np.ndarray, depth: int) -> np.ndarray | None:
        axes = self._corner[:, None] + (tile[:, None] + (_NODES + 1) / 2) / 2**depth
        values = np.array([self._function(np.array(point)) for point in product(*axes)])
        series = _TO_SERIES @ values.reshape([len(_NODES)] * len(tile))
        series = series if len(tile) == 1 else series @ _TO_SERIES.T
        left_out = max(np.abs(series[-1]).max(), np.abs(series[..., -1]).max())
        is_rough = left_out > _TOLERANCE + 1e-12 * np.abs(values).max()
        return None if is_rough and depth < _MAX_HALVINGS else series
