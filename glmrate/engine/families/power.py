"""Distributions of the response: variance, deviance, likelihood and Newton's ingredients.

A log-likelihood is the saturated one less deviance / (2 × dispersion).
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from glmrate.engine.families import tweedie_series
from glmrate.engine.families.links import Link, Log
from glmrate.engine.families.observations import Observations

# Half the deviance of the rows, up to a constant; then each row's score and curvature in eta.
Working = tuple[float, np.ndarray, np.ndarray]
Bounds = tuple[np.ndarray, np.ndarray]


class Family:
    """What a family supplies. The defaults suit a response that cannot be negative."""

    name: str
    default_link = "log"
    has_dispersion = True  # in its likelihood
    support = "zero or more"

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def admits(self, mu: np.ndarray) -> bool:
        return bool(mu.min() > 0)

    def variance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def variance_bend(self, rows: Observations, mu: np.ndarray) -> np.ndarray | float:
        """d log(variance) / d mu."""
        raise NotImplementedError

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        raise NotImplementedError

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        """P(Y < y) and P(Y <= y)."""
        raise NotImplementedError

    def deviance(self, rows: Observations, mu: np.ndarray) -> float:
        return float(rows.weight @ self.unit_deviance(rows, mu))

    def pearson_residuals(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        # A rate that has underflowed to its bound has no variance, and no error either.
        return (rows.y - mu) * np.sqrt(rows.weight / np.maximum(self.variance(rows, mu), 1e-290))

    def compiled_power(self, link: Link) -> float | None:
        """The power of its variance, if `kernels.power_pass` does what `working` does."""
        return None

    def working(self, link: Link, rows: Observations, eta: np.ndarray, observed: bool) -> Working:
        """The curvature is the observed information, or else the expected."""
        mu = link.inverse(eta)
        slope, error = link.slope(eta, mu), rows.y - mu
        gain = rows.weight * slope / self.variance(rows, mu)
        curvature = gain * slope
        if observed:
            curvature -= gain * error * (link.bend(eta, mu) - slope * self.variance_bend(rows, mu))
        return self.deviance(rows, mu) / 2 if self.admits(mu) else np.nan, gain * error, curvature


def log_ratio(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """y × log(y / mu), which is 0 where y is."""
    result, claims = np.zeros(len(y)), np.flatnonzero(y != 0)
    result[claims] = y[claims] * np.log(y[claims] / mu[claims])
    return result


@dataclass(frozen=True)
class PowerFamily(Family):
    """The Tweedie family, whose variance is mu ** power. Powers 0 to 3 have classes below."""

    power: float
    name = "Tweedie"

    @property
    def support(self) -> str:  # type: ignore[override]
        return "zero or more" if self.power < 2 else "above zero"

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return y < 0 if self.power < 2 else y <= 0

    def variance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return mu**self.power

    def variance_bend(self, rows: Observations, mu: np.ndarray) -> np.ndarray | float:
        return self.power / mu if self.power else 0.0

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        a, b = 2 - self.power, 1 - self.power
        shape, claims = np.full(len(mu), 1 / a), np.flatnonzero(rows.y != 0)
        ratio = rows.y[claims] / mu[claims]
        # Through expm1, so that the digits survive a good fit and a power near 1 or 2.
        shape[claims] = ratio * np.expm1(b * np.log(ratio)) / b - np.expm1(a * np.log(ratio)) / a
        return 2 * mu**a * shape

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        if self.power > 2:
            return np.nan  # these densities have no series that can be summed reliably
        claims = np.flatnonzero(rows.y != 0)
        y, weight = rows.y[claims], rows.weight[claims]
        return float(tweedie_series.saturated_log_density(y, dispersion / weight, self.power).sum())

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        if self.power > 2:
            raise ValueError(f"A Tweedie of power {self.power:g} has no quantile residuals.")
        upper = tweedie_series.cdf(rows.y, mu, dispersion / rows.weight, self.power)
        return np.where(rows.y > 0, upper, 0.0), upper

    def compiled_power(self, link: Link) -> float | None:
        is_usual = 1.001 < self.power < 1.999 or isinstance(self, Poisson | Gamma)
        return self.power if is_usual and isinstance(link, Log) else None

    def working(self, link: Link, rows: Observations, eta: np.ndarray, observed: bool) -> Working:
        p = self.power
        if not isinstance(link, Log) or not 1.001 < p < 1.999:
            return super().working(link, rows, eta, observed)
        # In place, and with only the rows that have a loss: this runs on every row of every pass.
        expected = (2 - p) * eta
        np.exp(expected, out=expected)
        expected *= rows.weight
        claims = np.flatnonzero(rows.y != 0)
        actual = np.exp((1 - p) * eta[claims]) * rows.weight[claims] * rows.y[claims]
        loss = expected.sum() / (2 - p) + actual.sum() / (p - 1)
        score = -expected
        score[claims] += actual
        if observed:
            expected *= 2 - p
            expected[claims] += (p - 1) * actual
        return loss, score, expected


@dataclass(frozen=True)
class Gaussian(PowerFamily):
    power: float = field(default=0.0, init=False)
    name = "Gaussian"
    default_link = "identity"

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(len(y), dtype=bool)

    def admits(self, mu: np.ndarray) -> bool:
        return True

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return (rows.y - mu) ** 2

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        return float(-0.5 * np.log(2 * np.pi * dispersion / rows.weight).sum())

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        share = special.ndtr(self.pearson_residuals(rows, mu) / np.sqrt(dispersion))
        return share, share


@dataclass(frozen=True)
class Lognormal(Gaussian):
    """A Gaussian model of log y. Here `mu` is the median, and the link is always the log."""

    name = "Lognormal"
    default_link = "log"
    support = "above zero"

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return y <= 0

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return np.log(rows.y / mu) ** 2

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        return super().saturated_log_likelihood(rows, dispersion) - float(np.log(rows.y).sum())

    def pearson_residuals(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return np.log(rows.y / mu) * np.sqrt(rows.weight)

    def working(self, link: Link, rows: Observations, eta: np.ndarray, observed: bool) -> Working:
        error = np.log(rows.y) - eta
        score = rows.weight * error
        return float(score @ error) / 2, score, rows.weight.copy()


@dataclass(frozen=True)
class Poisson(PowerFamily):
    power: float = field(default=1.0, init=False)
    name = "Poisson"
    has_dispersion = False

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return 2 * (log_ratio(rows.y, mu) - (rows.y - mu))

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        rows = rows[np.flatnonzero(rows.y != 0)]
        k = rows.total(rows.y)
        return float(rows.prior_weight @ (k * np.log(k) - k - special.gammaln(k + 1)))

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        k, mean, _ = whole_counts(rows, mu)
        return np.where(k > 0, special.pdtr(np.maximum(k - 1, 0), mean), 0), special.pdtr(k, mean)

    def working(self, link: Link, rows: Observations, eta: np.ndarray, observed: bool) -> Working:
        if not isinstance(link, Log):
            return super().working(link, rows, eta, observed)
        expected, score = np.exp(eta), rows.y * rows.weight
        expected *= rows.weight
        loss = expected.sum() - score @ eta
        score -= expected
        return loss, score, expected


@dataclass(frozen=True)
class Gamma(PowerFamily):
    power: float = field(default=2.0, init=False)
    name = "Gamma"

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        ratio = rows.y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        shape = rows.weight / dispersion
        exact = shape * np.log(shape) - shape - special.gammaln(shape)
        stirling = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
        return float((np.where(shape < 1e4, exact, stirling) - np.log(rows.y)).sum())

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        shape = rows.weight / dispersion
        share = special.gammainc(shape, shape * rows.y / mu)
        return share, share

    def working(self, link: Link, rows: Observations, eta: np.ndarray, observed: bool) -> Working:
        if not isinstance(link, Log):
            return super().working(link, rows, eta, observed)
        actual = np.exp(-eta) * rows.y * rows.weight
        loss = actual.sum() + rows.weight @ eta
        return loss, actual - rows.weight, actual if observed else rows.weight.copy()


@dataclass(frozen=True)
class InverseGaussian(PowerFamily):
    power: float = field(default=3.0, init=False)
    name = "Inverse Gaussian"

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return (rows.y / mu - 1) ** 2 / rows.y

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        return float(-0.5 * np.log(2 * np.pi * dispersion * rows.y**3 / rows.weight).sum())

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        shape = rows.weight / dispersion
        root, ratio = np.sqrt(shape / rows.y), rows.y / mu
        mirrored = np.exp(2 * shape / mu + special.log_ndtr(-root * (ratio + 1)))
        share = special.ndtr(root * (ratio - 1)) + mirrored
        return share, share


def whole_counts(rows: Observations, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts behind the rates, their means, and the sizes that they were counted over."""
    for size in (rows.total(np.ones(len(mu))), rows.weight):
        counts = rows.y * size
        if np.allclose(counts, np.round(counts), rtol=1e-6, atol=1e-6):
            return np.round(counts), mu * size, size
    raise ValueError("Quantile residuals of a count model need whole counts, and y has fractions.")
