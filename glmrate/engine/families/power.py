"""The families whose variance is a power of the mean, and the lognormal."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from glmrate.engine.families import tweedie_series
from glmrate.engine.families.base import (
    Bounds,
    CompiledForm,
    Derivatives,
    Family,
    PoissonGamma,
    log_ratio,
    whole_counts,
)
from glmrate.engine.families.links import Link, Log
from glmrate.engine.families.observations import Observations


@dataclass(frozen=True)
class PowerFamily(Family):
    """The Tweedie family, whose variance is mu ** power. Powers 0 to 3 have classes below."""

    power: float
    name = "Tweedie"
    adds_up = True

    @property
    def shape(self) -> str | None:  # type: ignore[override]
        return "power" if type(self) is PowerFamily else None

    @property
    def variance_power(self) -> float | None:
        return self.power

    @property
    def has_density(self) -> bool:  # type: ignore[override]
        """Above 2, no series can be summed reliably."""
        return self.power <= 2 or not self.shape

    @property
    def label(self) -> str:
        return f"Tweedie {self.power:.3g}" if self.shape else self.name

    @property
    def in_statsmodels(self) -> tuple[str, dict[str, float]]:
        return ("Tweedie", {"var_power": self.power}) if self.shape else super().in_statsmodels

    @property
    def support(self) -> str:  # type: ignore[override]
        return "zero or more" if self.power < 2 else "above zero"

    def shape_lines(self, note: str = "") -> dict[str, str]:
        return {"Power": f"{self.power:.5g}{note}"} if self.shape else {}

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return y < 0 if self.power < 2 else y <= 0

    def variance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return mu**self.power

    def log_variance_derivative(self, rows: Observations, mu: np.ndarray) -> np.ndarray | float:
        return self.power / mu if self.power else 0.0

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        a, b = 2 - self.power, 1 - self.power
        shape, claims = np.full(len(mu), 1 / a), np.flatnonzero(rows.y != 0)
        ratio = rows.y[claims] / mu[claims]
        # Through expm1, so that the digits survive a good fit and a power near 1 or 2.
        shape[claims] = ratio * np.expm1(b * np.log(ratio)) / b - np.expm1(a * np.log(ratio)) / a
        return 2 * mu**a * shape

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        if not self.has_density:
            return np.full(len(rows), np.nan)
        return tweedie_series.saturated_log_density(rows.y, dispersion / rows.weight, self.power)

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        if self.power > 2:
            raise ValueError(f"A Tweedie of power {self.power:g} has no quantile residuals.")
        upper = tweedie_series.cdf(rows.y, mu, dispersion / rows.weight, self.power)
        return np.where(rows.y > 0, upper, 0.0), upper

    def draw(
        self, rng: np.random.Generator, rate: np.ndarray, volume: np.ndarray, dispersion: float
    ) -> np.ndarray:
        claims, shape, scale = self._claims(rate, volume, dispersion)
        return rng.gamma(rng.poisson(claims) * shape, scale)

    def poisson_gamma(
        self, rate: np.ndarray, volume: np.ndarray, dispersion: float
    ) -> PoissonGamma | None:
        return self._claims(rate, volume, dispersion) if self.shape else None

    def _claims(self, rate: np.ndarray, volume: np.ndarray, dispersion: float) -> PoissonGamma:
        if not 1 < (power := self.power) < 2:
            raise ValueError(
                f"Amounts cannot be drawn from this {self.name} model. Use a Tweedie power between "
                "1 and 2, or the gamma, inverse Gaussian, lognormal or Gaussian family."
            )
        claims = volume * rate ** (2 - power) / ((2 - power) * dispersion)
        return claims, (2 - power) / (power - 1), dispersion * (power - 1) * rate ** (power - 1)

    def loss_by_shape(self, rows: Observations, eta: np.ndarray) -> float:
        a, b = 2 - self.power, self.power - 1
        expected, actual = np.exp(a * eta) / a, rows.y * np.exp(-b * eta) / b
        return float(rows.weight @ (expected * (1 / a - eta) - actual * (1 / b + eta)))

    def compiled_form(self, link: Link) -> tuple[CompiledForm, float] | None:
        is_usual = 1.001 < self.power < 1.999 or isinstance(self, Poisson | Gamma)
        return (CompiledForm.POWER, self.power) if is_usual and isinstance(link, Log) else None

    def curvature_slope(
        self, link: Link, score: np.ndarray, curvature: np.ndarray
    ) -> np.ndarray | None:
        if self.compiled_form(link) is None:
            return None
        a, b = 2 - self.power, self.power - 1
        return curvature if b == 0 else (a - b) * curvature - a * b * score

    def loss_derivatives(
        self, link: Link, rows: Observations, eta: np.ndarray, observed: bool
    ) -> Derivatives:
        p = self.power
        if not isinstance(link, Log) or not 1.001 < p < 1.999:
            return super().loss_derivatives(link, rows, eta, observed)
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
    default_link = least_squares_link = "identity"
    safe_links = ("identity", "log")
    signed = True

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(len(y), dtype=bool)

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return (rows.y - mu) ** 2

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        return -0.5 * np.log(2 * np.pi * dispersion / rows.weight)

    def draw(
        self, rng: np.random.Generator, rate: np.ndarray, volume: np.ndarray, dispersion: float
    ) -> np.ndarray:
        return rng.normal(rate * volume, np.sqrt(dispersion * volume))

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        share = special.ndtr(self.pearson_residuals(rows, mu) / np.sqrt(dispersion))
        return share, share


@dataclass(frozen=True)
class Lognormal(Gaussian):
    """A Gaussian model of log y. Here `mu` is the median, and the link is always the log."""

    name = "Lognormal"
    default_link = least_squares_link = "log"
    support = "above zero"
    link_is_fixed = fits_logs = True
    signed = adds_up = scales_with_dispersion = takes_random_terms = False
    variance_power = None
    judge = 2.0

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return y <= 0

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return np.log(rows.y / mu) ** 2

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        return super().saturated_log_density(rows, dispersion) - np.log(rows.y)

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        return Gaussian().saturated_log_likelihood(rows, dispersion) - float(np.log(rows.y).sum())

    def draw(
        self, rng: np.random.Generator, rate: np.ndarray, volume: np.ndarray, dispersion: float
    ) -> np.ndarray:
        sigma, mean = np.sqrt(dispersion / volume), rate * volume
        return mean * np.exp(sigma * (rng.standard_normal(mean.shape) - sigma / 2))

    def level(self, link: Link, rows: Observations) -> float:
        return rows.weight @ np.log(rows.y) / rows.weight.sum()

    def pearson_residuals(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return np.log(rows.y / mu) * np.sqrt(rows.weight)

    def loss_derivatives(
        self, link: Link, rows: Observations, eta: np.ndarray, observed: bool
    ) -> Derivatives:
        error = np.log(rows.y) - eta
        score = rows.weight * error
        return float(score @ error) / 2, score, rows.weight.copy()


@dataclass(frozen=True)
class Poisson(PowerFamily):
    power: float = field(default=1.0, init=False)
    name = "Poisson"
    has_dispersion = False
    is_count = True

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return 2 * (log_ratio(rows.y, mu) - (rows.y - mu))

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        k = rows.total(rows.y)
        return k * np.log(k) - k - special.gammaln(k + 1)

    def saturated_quasi_likelihood(self, rows: Observations) -> float:
        rows = rows[np.flatnonzero(rows.y)]
        k = rows.total(rows.y)
        return float(rows.prior_weight @ (special.xlogy(k, k) - k))

    def mixing(self, mean: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
        return 0 * mean

    def chance_of_claim(self, mean: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.maximum(mean, 0))

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        k, mean, _ = whole_counts(rows, mu)
        return np.where(k > 0, special.pdtr(np.maximum(k - 1, 0), mean), 0), special.pdtr(k, mean)

    def loss_derivatives(
        self, link: Link, rows: Observations, eta: np.ndarray, observed: bool
    ) -> Derivatives:
        if not isinstance(link, Log):
            return super().loss_derivatives(link, rows, eta, observed)
        expected, score = np.exp(eta), rows.y * rows.weight
        expected *= rows.weight
        loss = expected.sum() - score @ eta
        score -= expected
        return loss, score, expected


@dataclass(frozen=True)
class NetPoisson(Poisson):
    """The Poisson's equations, which need only totals above zero, on rows net of recoveries."""

    in_statsmodels = ("Poisson", {})

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(len(y), dtype=bool)

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        # A row below zero has no saturated fit, but differences between models hold all the same.
        return 2 * (np.sign(rows.y) * log_ratio(np.abs(rows.y), mu) - (rows.y - mu))

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return super().saturated_log_density(rows, dispersion)

    def saturated_quasi_likelihood(self, rows: Observations) -> float:
        k = rows.total(rows.y)
        return float(rows.prior_weight @ (special.xlogy(k, np.abs(k)) - k))

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        if rows.y.min() < 0:
            raise ValueError("A row with a net recovery has no quantile residual.")
        return super().cdf(rows, mu, dispersion)

    def compiled_form(self, link: Link) -> None:
        return None  # the compiled loops may take y to be 0 or more


@dataclass(frozen=True)
class Gamma(PowerFamily):
    power: float = field(default=2.0, init=False)
    name = "Gamma"

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        ratio = rows.y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        shape = rows.weight / dispersion
        exact = shape * np.log(shape) - shape - special.gammaln(shape)
        stirling = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
        return np.where(shape < 1e4, exact, stirling) - np.log(rows.y)

    def draw(
        self, rng: np.random.Generator, rate: np.ndarray, volume: np.ndarray, dispersion: float
    ) -> np.ndarray:
        return rng.gamma(volume / dispersion, rate * dispersion)

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        shape = rows.weight / dispersion
        share = special.gammainc(shape, shape * rows.y / mu)
        return share, share

    def loss_derivatives(
        self, link: Link, rows: Observations, eta: np.ndarray, observed: bool
    ) -> Derivatives:
        if not isinstance(link, Log):
            return super().loss_derivatives(link, rows, eta, observed)
        actual = np.exp(-eta) * rows.y * rows.weight
        loss = actual.sum() + rows.weight @ eta
        return loss, actual - rows.weight, actual if observed else rows.weight.copy()


@dataclass(frozen=True)
class InverseGaussian(PowerFamily):
    power: float = field(default=3.0, init=False)
    name = "Inverse Gaussian"
    takes_random_terms = False

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return (rows.y / mu - 1) ** 2 / rows.y

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        return -0.5 * np.log(2 * np.pi * dispersion * rows.y**3 / rows.weight)

    def draw(
        self, rng: np.random.Generator, rate: np.ndarray, volume: np.ndarray, dispersion: float
    ) -> np.ndarray:
        return rng.wald(rate * volume, volume**2 / dispersion)

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        shape = rows.weight / dispersion
        root, ratio = np.sqrt(shape / rows.y), rows.y / mu
        mirrored = np.exp(2 * shape / mu + special.log_ndtr(-root * (ratio + 1)))
        share = special.ndtr(root * (ratio - 1)) + mirrored
        return share, share
