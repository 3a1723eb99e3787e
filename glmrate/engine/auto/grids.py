"""The axes of a table, and the order that `monotone` puts on the sum of several tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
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
    missing: int | None = None  # the bin of missing values

    @cached_property
    def size(self) -> int:
        return int(self.bands.max()) + 1

    @cached_property
    def first_bins(self) -> np.ndarray:
        return np.unique(self.bands, return_index=True)[1]

    def merged(self, into: np.ndarray) -> "Axis":
        ordered = int(into[: self.ordered].max(initial=-1)) + 1
        return replace(self, bands=into[self.bands], ordered=ordered)

    def with_missing_apart(self) -> "Axis":
        """Missing values get the last band, to themselves."""
        if self.missing is None:
            return self
        bands = np.where(np.arange(len(self.bands)) == self.missing, self.size, self.bands)
        return replace(self, bands=np.unique(bands, return_inverse=True)[1])


@dataclass(frozen=True, eq=False)
class TableLayout:
    """The layout of a table, which is an array with a dimension for each axis."""

    axes: tuple[Axis, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def variables(self) -> tuple[int, ...]:
        return tuple(axis.variable for axis in self.axes)

    def locate(self, bins: list[np.ndarray]) -> np.ndarray:
        """Each row's place in the flattened table."""
        cells, step = np.zeros(len(bins[0]), np.uint16), self.size
        for axis in self.axes:
            step //= axis.size
            cells += (axis.bands * step).astype(np.uint16).take(bins[axis.variable])
        return cells

    def totals(self, bins: list[np.ndarray], amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.locate(bins), amounts, self.size).reshape(self.shape)

    def within(self, coarser: "TableLayout") -> np.ndarray:
        """Each cell's place in a flattened table whose bands are unions of these."""
        places = [c.bands[own.first_bins] for own, c in zip(self.axes, coarser.axes, strict=True)]
        return np.ravel_multi_index(np.ix_(*places), coarser.shape).ravel()


Tables = Mapping[TableLayout, np.ndarray]


def lines_of(table: np.ndarray, side: int) -> np.ndarray:
    """A row for each band of one axis. It is a view of a one-way or two-way table."""
    return table.swapaxes(0, side).reshape(table.shape[side], -1)


def margin(table: np.ndarray, side: int) -> np.ndarray:
    return lines_of(table, side).sum(axis=1)


def along(line: np.ndarray, side: int, n_axes: int) -> np.ndarray:
    """One value for each band of an axis, shaped so that it can be added to a table."""
    return line.reshape([-1 if other == side else 1 for other in range(n_axes)])


def in_order(
    grid: TableLayout, table: np.ndarray, weight: np.ndarray, tables: Tables, rise: float = 0.0
) -> np.ndarray:
    """A table near this one that keeps the whole price in order, beside the other `tables`.

    With a `rise`, the price moves by at least that much from each band to the next.
    """
    for side, axis in enumerate(grid.axes):
        if not axis.direction or axis.ordered < 2:
            continue
        table, n = table.copy(), axis.ordered
        others = {other: values for other, values in tables.items() if other is not grid}
        slack = np.append(0.0, np.cumsum(_least_rises(axis, others) - rise))
        lines, weights = lines_of(table, side), lines_of(weight, side)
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
                lines = lines_of(table, side)
                steps = lines[other.bands[edges]] - lines[other.bands[edges - 1]]
                rises += (axis.direction * steps).min(axis=1)
    return rises
