"""A split plan's primary and excess credibilities, Zp and Ze, by size of risk."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import expit, logit

from glmrate.errors import DataError, first_few

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class RatingValues:
    """A ballast and a weight for each range of expected losses, which includes both its ends."""

    lower: np.ndarray
    upper: np.ndarray
    ballast: np.ndarray
    weight: np.ndarray

    def at(self, expected: np.ndarray) -> Pair:
        row = np.searchsorted(self.lower, expected, side="right") - 1
        # Where printed rows meet, as 17,508 and 17,509 do, 17,508.5 is in the first.
        meets = np.r_[self.lower[1:] - self.upper[:-1] <= 1, False]
        reach = np.where(meets, np.inf, self.upper)
        if (outside := (row < 0) | (expected > reach[row])).any():
            raise DataError(
                f"The plan's table has no row for expected losses of {first_few(expected[outside])}"
                ". Extend the table, or leave those risks out."
            )
        primary = expected / (expected + self.ballast[row])
        return primary, self.weight[row] * primary

    def table(self, step: float) -> pd.DataFrame:
        columns = ("weight", "lower", "upper", "ballast")
        return pd.DataFrame({name: getattr(self, name) for name in columns})


@dataclass(frozen=True)
class FlatCredibilities:
    primary: float
    excess: float

    def at(self, expected: np.ndarray) -> Pair:
        return np.full(len(expected), self.primary), np.full(len(expected), self.excess)

    def table(self, step: float) -> pd.DataFrame:
        raise DataError(
            "With one credibility for all sizes, the ballast is in proportion to expected losses "
            "and has no table. Use .credibilities(expected)."
        )


@dataclass(frozen=True)
class CredibilityCurves:
    """Each is a location, a scale and a shift: logistic in the logarithm of expected losses."""

    primary: tuple[float, ...]
    excess: tuple[float, ...]

    @classmethod
    def through(
        cls, expected: np.ndarray, primary: np.ndarray, excess: np.ndarray, shift: bool
    ) -> "CredibilityCurves":
        """The curves nearest to the points, by unweighted least squares."""
        size = np.log(expected)
        return cls(_fit_curve(size, primary, False), _fit_curve(size, excess, shift))

    @property
    def smallest(self) -> float:
        """The expected losses below which Ze is negative."""
        location, scale, shift = self.excess
        return float(np.exp(location + scale * logit(shift))) if shift > 0 else 0.0

    def at(self, expected: np.ndarray) -> Pair:
        size = np.log(expected)
        primary, excess = _curve(size, *self.primary), _curve(size, *self.excess)
        if (tiny := excess < -1e-12).any():
            raise DataError(
                f"The excess credibility is negative below expected losses of {self.smallest:,.0f}"
                f", so a large claim would lower the mod. {tiny.sum():,} of the risks are that "
                f"small: {first_few(expected[tiny])}. Leave them out, or use a curve with no shift."
            )
        return primary, np.clip(excess, 0, 1)

    def table(self, step: float) -> pd.DataFrame:
        def weight(size: np.ndarray) -> np.ndarray:
            return np.round(_curve(size, *self.excess) / _curve(size, *self.primary) / step)

        # From where Zp is 0.1%, or Ze is 0, to where both curves have levelled off.
        start = max(self.primary[0] - 7 * self.primary[1], np.log(max(self.smallest, 1e-300)))
        stop = max(curve[0] + 12 * curve[1] for curve in (self.primary, self.excess))
        grid = np.linspace(start, max(stop, start + 1), 200_001)
        changes = np.flatnonzero(np.diff(weight(grid)))
        low, high = grid[changes], grid[changes + 1]
        for _ in range(40):
            middle = (low + high) / 2
            before = weight(middle) == weight(low)
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        lower, upper = np.exp(np.r_[start, high]), np.r_[np.exp(high), np.inf]
        middle = np.where(np.isinf(upper), lower, (lower + upper) / 2)
        ballast = middle * (1 / self.at(middle)[0] - 1)
        weights = np.round(weight(np.r_[start, high]) * step, 10) + 0
        table = RatingValues(lower, upper, ballast, weights).table(step)
        return table[weights <= 1].reset_index(drop=True)


def _curve(size: np.ndarray, location: float, scale: float, shift: float = 0.0) -> np.ndarray:
    return expit((size - location) / scale) - shift


def _fit_curve(size: np.ndarray, z: np.ndarray, shifted: bool) -> tuple[float, ...]:
    slope, intercept = np.polyfit(size, logit(np.clip(z, 0.01, 0.99)), 1)
    scale = float(np.clip(1 / max(slope, 1e-9), 0.1, 20))
    start = [size.mean() - scale * (intercept + slope * size.mean()), scale, 0.01]
    n = 3 if shifted else 2
    found = least_squares(
        lambda values: _curve(size, *values) - z,
        start[:n],
        bounds=([-np.inf, 0.05, 0][:n], [np.inf, 50, 0.99][:n]),
        ftol=1e-14,
        xtol=1e-14,
        gtol=1e-14,
    )
    return (*found.x.tolist(), 0.0)[:3]
