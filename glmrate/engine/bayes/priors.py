"""Priors, as densities of an unbounded number: a coefficient, or the log of a positive value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

Density = tuple[float, float, float, float, float]


def normal(mean: float, sd: float) -> Density:
    return mean, sd**-2.0, 0.0, 0.0, 0.0


def gamma(shape: float, rate: float) -> Density:
    """exp(x) has a gamma distribution."""
    return 0.0, 0.0, shape, rate, 1.0


def half_normal(scale: float, power: float = 1.0) -> Density:
    """exp(power × x) has a half-normal distribution."""
    return 0.0, 0.0, power, 0.5 / scale**2, 2 * power


@dataclass(frozen=True)
class Densities:
    """Independent priors, each -precision (x - mean)² / 2 + shape x - rate exp(power x)."""

    mean: np.ndarray
    precision: np.ndarray
    shape: np.ndarray
    rate: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, densities: list[Density]) -> "Densities":
        return cls(*np.array(densities, dtype=np.float64).reshape(-1, 5).T.copy())

    @cached_property
    def _is_normal(self) -> bool:
        return not self.rate.any()

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, up to a constant, and its gradient."""
        gap = self.mean - x
        pull = self.precision * gap
        if self._is_normal:
            return -0.5 * (pull @ gap), pull
        tail = self.rate * np.exp(self.power * x)
        value = self.shape @ x - tail.sum() - 0.5 * (pull @ gap)
        return value, pull + self.shape - self.power * tail

    def curvature(self, x: np.ndarray) -> np.ndarray:
        return self.precision + self.rate * self.power**2 * np.exp(self.power * x)
