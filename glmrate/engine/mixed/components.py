"""What a mixed model estimates besides coefficients, as one vector that is easy to search.

A variance is searched as log(1 + variance / unit), where the unit is the sampling variance of a
typical level. The likelihood is then near a parabola, and a variance of zero is a plain bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmrate.engine.families.base import Family
from glmrate.engine.glm.nuisance import POWER_RANGE

_FLOOR = 1e-9  # of its unit: the variance that stands for zero, so that strengths stay finite
_POWER_SCALE = 10.0
_POISSON = 1e-5  # of its unit: the 1 / theta that stands for none


@dataclass(frozen=True)
class Given:
    """What the user supplied. NaN and None are to be estimated."""

    variances: np.ndarray
    k: np.ndarray
    dispersion: float | None
    shape: str | None = None  # "power" or "theta", if it is estimated

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.variances) & np.isnan(self.k)

    @property
    def n_estimated(self) -> int:
        return int(self.free.sum()) + (self.dispersion is None) + (self.shape is not None)


@dataclass(frozen=True)
class Components:
    variances: np.ndarray  # exactly 0 where a term has none
    strengths: np.ndarray
    dispersion: float
    family: Family


@dataclass(frozen=True)
class Coordinates:
    """The free variances, then the log dispersion, then the shape, as far as they are estimated."""

    given: Given
    family: Family
    units: np.ndarray
    mean_count: float
    information: Callable[[Family], float]  # of a unit of exposure at the overall mean
    ceilings: np.ndarray | None = None  # of the variances

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        given = self.given
        most = np.inf if self.ceilings is None else self.ceilings
        ends = [(0.0, end) for end in np.log1p(most / self.units)[given.free]]
        ends += [(-np.inf, np.inf)] * (given.dispersion is None)
        if given.shape == "power":
            ends.append((_POWER_SCALE * POWER_RANGE[0], _POWER_SCALE * POWER_RANGE[1]))
        elif given.shape == "theta":
            ends.append((0.0, np.inf))
        lower, upper = np.reshape(ends, (-1, 2)).T
        return lower, upper

    def pack(self, variances: np.ndarray, dispersion: float) -> np.ndarray:
        x = np.log1p(variances / self.units)[self.given.free].tolist()
        x += [np.log(dispersion)] * (self.given.dispersion is None)
        if self.given.shape == "theta":
            x.append(np.log1p(self.mean_count / self.family.shapes["theta"]))
        elif self.given.shape == "power":
            x.append(_POWER_SCALE * self.family.shapes["power"])
        return np.array(x)

    def unpack(self, x: np.ndarray) -> Components:
        given, count = self.given, int(self.given.free.sum())
        dispersion = float(np.exp(x[count])) if given.dispersion is None else given.dispersion
        family = self.shaped(x[-1]) if given.shape else self.family
        variances = given.variances.copy()
        variances[given.free] = self.units[given.free] * np.expm1(x[:count])
        if (has_k := ~np.isnan(given.k)).any():
            variances[has_k] = dispersion / (given.k[has_k] * self.information(family))
        strengths = dispersion / np.maximum(variances, _FLOOR * self.units)
        return Components(variances, strengths, dispersion, family)

    def shaped(self, coordinate: float) -> Family:
        if self.given.shape == "power":
            return self.family.with_shape(coordinate / _POWER_SCALE)
        return self.family.with_shape(self.mean_count / (np.expm1(coordinate) + _POISSON))

    def gradient(
        self, x: np.ndarray, by_strength: np.ndarray, by_dispersion: float, by_shape: float = 0.0
    ) -> np.ndarray:
        """From derivatives in the log strengths, the log dispersion and the shape's coordinate."""
        given, at = self.given, self.unpack(x)
        stretch = (at.variances + self.units) * at.strengths / at.dispersion
        gradient = (-by_strength * stretch)[given.free].tolist()
        has_k = ~np.isnan(given.k)
        if given.dispersion is None:
            gradient.append(by_dispersion + by_strength[~has_k].sum())
        if given.shape:
            low, high = (self.information(self.shaped(x[-1] + step)) for step in (0, 1e-7))
            gradient.append(by_shape + by_strength[has_k].sum() * np.log(high / low) / 1e-7)
        return np.array(gradient)

    def variance_errors(self, x: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """NaN for a variance that was given, or is zero."""
        free, variances = self.given.free, self.unpack(x).variances
        errors = np.full(len(free), np.nan)
        errors[free] = np.sqrt(covariance.diagonal()[: free.sum()])
        return np.where(variances > 0, errors * (variances + self.units), np.nan)
