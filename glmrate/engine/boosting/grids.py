"""The axes of a table, and the order that `monotone` puts on the sum of several tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression


@dataclass(frozen=True, eq=False)
class Axis:
    """A rating variable's bins, merged into bands. The first `ordered` bands are in order."""

    variable: int
    bands: np.ndarray  # the band of each bin
    ordered: int
    direction: int = 0  # 1 if the price may only rise along the ordered bands, -1 only fall

    @cached_property
    def size(self) -> int:
        return int(self.bands.max()) + 1

    @cached_property
    def first_bins(self) -> np.ndarray:
        return np.unique(self.bands, return_index=True)[1]

    def merged(self, into: np.ndarray) -> "Axis":
        ordered = int(into[: self.ordered].max(initial=-1)) + 1
        return Axis(self.variable, into[self.bands], ordered, self.direction)


@dataclass(frozen=True, eq=False)
class TableLayout:
    """The layout of a one-way or two-way table. A one-way table is a single column."""

    axes: tuple[Axis, ...]

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.axes[0].size, self.axes[1].size if len(self.axes) > 1 else 1

    @cached_property
    def variables(self) -> tuple[int, ...]:
        return tuple(axis.variable for axis in self.axes)

    def locate(self, bins: list[np.ndarray]) -> np.ndarray:
        """Each row's place in the flattened table."""
        parts = zip(self.axes, (self.shape[1], 1), strict=False)
        cells = [(a.bands * step).astype(np.uint16).take(bins[a.variable]) for a, step in parts]
        return cells[0] if len(cells) == 1 else cells[0] + cells[1]

    def totals(self, bins: list[np.ndarray], amounts: np.ndarray) -> np.ndarray:
        shape = self.shape
        return np.bincount(self.locate(bins), amounts, shape[0] * shape[1]).reshape(shape)


Tables = Mapping[TableLayout, np.ndarray]


def in_order(
    grid: TableLayout, table: np.ndarray, weight: np.ndarray, tables: Tables, margin: float = 0.0
) -> np.ndarray:
    """A table near this one that keeps the whole price in order, beside the other `tables`.

    With a `margin`, the price moves by at least that much from each band to the next.
    """
    for side, axis in enumerate(grid.axes):
        if not axis.direction or axis.ordered < 2:
            continue
        table, n = table.copy(), axis.ordered
        others = {other: values for other, values in tables.items() if other is not grid}
        slack = np.append(0.0, np.cumsum(_least_rises(axis, others) - margin))
        lines, weights = (table, weight) if side == 0 else (table.T, weight.T)
        whole = axis.direction * lines[:n] + slack[:, None]
        floor = 1e-9 * weight.max() + 1e-100
        for j in np.flatnonzero((np.diff(whole, axis=0) < -1e-12).any(axis=0)):
            rising = isotonic_regression(whole[:, j], weights=weights[:n, j] + floor).x
            lines[:n, j] = axis.direction * (rising - slack)
    return table


def _least_rises(axis: Axis, tables: Tables) -> np.ndarray:
    """The least that these tables add, for any risk, at each edge between the axis's bands."""
    edges = axis.first_bins[1 : axis.ordered]
    rises = np.zeros(len(edges))
    for grid, table in tables.items():
        for side, other in enumerate(grid.axes):
            if other.variable == axis.variable:
                lines = table if side == 0 else table.T
                steps = lines[other.bands[edges]] - lines[other.bands[edges - 1]]
                rises += (axis.direction * steps).min(axis=1)
    return rises
