"""Continuous variables: a straight line, or a spline with frozen knots."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.columns import Level, missing_rows
from glmrate.data.expressions import Expression
from glmrate.data.levels import MISSING
from glmrate.design.formula.specs import Spec, SplineSpec
from glmrate.errors import DataError

PER_UNIT = "per unit"
_GRID_POINTS = 20
_FEW_VALUES = 128


@dataclass
class Curve:
    """A number, turned into one or more columns. Missing values add an indicator column."""

    name: str
    source: Expression
    knots: list[float] | None  # a spline's, with both ends; None for a straight line
    natural: bool
    degree: int
    spans_constant: bool  # keep the first basis function, whose place an intercept would take
    grid: list[float]  # where a spline's relativities are shown; a straight line's two ends
    exposure: np.ndarray  # at each row of the relativities
    has_missing: bool
    means: np.ndarray  # of each column, by exposure; prices a missing value not seen in fit
    mix: np.ndarray | None = None  # a row of values and one of their exposure, if they are few

    @property
    def labels(self) -> list[Level]:
        width = self._shape(np.zeros(0)).shape[0]
        names: list[Level] = [f"basis {i + 1}" for i in range(width)]
        return [*(names if self.knots else [PER_UNIT]), *[MISSING] * self.has_missing]

    def columns(self, x: np.ndarray) -> np.ndarray:
        """The basis, as columns × rows."""
        gaps = missing_rows(x)
        if gaps is None and not self.has_missing:
            return self._shape(x)
        gaps = np.isnan(x)
        shape = self._shape(np.where(gaps, 0.0, x))
        if not self.has_missing:
            return np.where(gaps, self.means[:, None], shape)
        return np.vstack([np.where(gaps, 0.0, shape), gaps])

    def exhibit(self) -> tuple[list[Level], np.ndarray]:
        """The rows of the relativities: their names, and the basis at each."""
        points = self.grid if self.knots else [1.0]
        names: list[Level] = [*self.grid] if self.knots else [PER_UNIT]
        x = np.array(points + [np.nan] * self.has_missing)
        return names + [MISSING] * self.has_missing, self.columns(x).T

    def polynomials(self) -> np.ndarray:
        """The basis as columns × pieces × powers of the distance from a piece's first knot."""
        if self.knots is None:
            return np.array([[[0.0, 1.0]]])
        starts, degree = np.unique(self.knots)[:-1], 3 if self.natural else self.degree
        terms = [self._spline(starts, nu=k) / math.factorial(k) for k in range(degree + 1)]
        basis = np.transpose(terms)
        return basis if self.spans_constant else basis[1:]

    def _shape(self, x: np.ndarray) -> np.ndarray:
        if self.knots is None:
            return x[None, :]
        basis = self._spline(np.clip(x, self.knots[0], self.knots[-1])).T
        return basis if self.spans_constant else basis[1:]

    @cached_property
    def _spline(self) -> Any:
        # The same bases as patsy's bs and cr, evaluated for all columns at once.
        from scipy.interpolate import BSpline, CubicSpline

        knots = self.knots or []
        if self.natural:
            return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        padded = knots[:1] * self.degree + knots + knots[-1:] * self.degree
        return BSpline(padded, np.eye(len(padded) - self.degree - 1), self.degree)


def learn_curve(spec: Spec, x: np.ndarray, exposure: np.ndarray, *, needs_constant: bool) -> Curve:
    """`needs_constant` says that no other term supplies the level that a spline starts from."""
    gaps = missing_rows(x)
    known, volume = (x, exposure) if gaps is None else (x[~gaps], exposure[~gaps])
    if not len(known):
        raise DataError(f"{spec.name!r} is missing in every row. Leave it out of the formula.")
    total = volume.sum()
    curve = Curve(
        spec.name, spec.source, None, False, 1, False, [], np.array([total]), False, np.zeros(0)
    )
    if isinstance(spec, SplineSpec):
        curve.knots = _knots(spec, known)
        curve.natural, curve.degree = spec.natural, spec.degree
        curve.spans_constant = spec.spans_constant and needs_constant
        grid = _grid(curve.knots[0], curve.knots[-1])
        known, volume = _tallied(known, volume)
        nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, known)
        curve.grid, curve.exposure = grid.tolist(), np.bincount(nearest, volume, len(grid))
    else:
        curve.grid = [float(known.min()), float(known.max())]
    if spec.source.is_column:
        curve.mix = _mix(known, volume)
    curve.means = np.einsum("ij,j->i", curve._shape(known), volume) / total
    if gaps is not None:
        curve.has_missing = True
        curve.exposure = np.append(curve.exposure, exposure[gaps].sum())
    return curve


def _mix(x: np.ndarray, volume: np.ndarray) -> np.ndarray | None:
    """What `to_plan(average_over=)` needs. A long column is counted only if that is quick."""
    if len(np.unique(x[:: len(x) // 1_000 + 1])) > _FEW_VALUES:
        return None
    low = x.min()
    if (
        x.max() - low < 100 * _FEW_VALUES
        and ((steps := (x - low).astype(np.intp)) + low == x).all()
    ):
        totals = np.bincount(steps, volume)
        values, totals = low + np.flatnonzero(totals), totals[totals > 0]
    else:
        values, totals = _tallied(x, volume)
    return np.array([values, totals], dtype=np.float64) if len(values) <= _FEW_VALUES else None


def _tallied(x: np.ndarray, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and the volume of each."""
    glimpse = x[:: len(x) // 5_000 + 1]
    if 2 * len(np.unique(glimpse)) > len(glimpse):
        values, places = np.unique(x, return_inverse=True)
    else:  # with few values, hashing beats sorting
        places, values = pd.factorize(x, sort=True)
    return values, np.bincount(places, volume)


def _knots(spec: SplineSpec, x: np.ndarray) -> list[float]:
    low = float(x.min() if spec.lower_bound is None else spec.lower_bound)
    high = float(x.max() if spec.upper_bound is None else spec.upper_bound)
    if not low < high:
        raise DataError(f"{spec.name} needs a range of values, but runs from {low:g} to {high:g}.")
    if isinstance(spec.inner_knots, list):
        inner = np.array(spec.inner_knots)
        if ((inner < low) | (inner > high)).any():
            raise DataError(
                f"{spec.name} has knots outside the data's range, {low:g} to {high:g}. "
                "Move them, or set lower_bound and upper_bound."
            )
    else:
        inside = np.clip(x, low, high)
        # patsy spaces cr's knots over the distinct values, and bs's over the rows.
        spread = np.unique(inside) if spec.natural else inside
        inner = np.quantile(spread, np.linspace(0, 1, spec.inner_knots + 2)[1:-1])
    # Heavy ties put knots on an end, or on each other, where they add only empty columns.
    inner, repeats = np.unique(inner[(low < inner) & (inner < high)], return_counts=True)
    most = 1 if spec.natural else spec.degree + 1
    return [low, *np.repeat(inner, np.minimum(repeats, most)).tolist(), high]


def _grid(low: float, high: float) -> np.ndarray:
    """Both ends, and round numbers between them."""
    rough = (high - low) / _GRID_POINTS
    unit = 10.0 ** np.floor(np.log10(rough))
    step = next(unit * size for size in (1, 2, 5, 10) if unit * size >= rough)
    ticks = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    ticks = np.array([float(f"{tick:.14g}") for tick in ticks])
    return np.unique([low, *ticks[(low < ticks) & (ticks < high)], high])
