"""What a family supplies. Code elsewhere asks a family these things, and never its type.

A log-likelihood is the saturated one less deviance / (2 × dispersion).
"""

from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from glmrate._display import figure
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.sampling import draw_counts

# The loss, which is half the rows' deviance up to a constant. Then, row by row and in eta, the
# score (minus the loss's gradient) and the curvature (its Hessian).
Derivatives = tuple[float, np.ndarray, np.ndarray]
RowLosses = tuple[np.ndarray, np.ndarray, np.ndarray]
Bounds = tuple[np.ndarray, np.ndarray]
PoissonGamma = tuple[np.ndarray, float, np.ndarray]


class CompiledForm(IntEnum):
    """The losses that `kernels.score_pass` has, in its order. Two are under the log link."""

    POWER = 0
    LOGISTIC = 1
    NEGATIVE_BINOMIAL = 2


class Family:
    """A distribution of the response. The defaults suit an amount that cannot be negative.

    A new one is a frozen dataclass with a `name`, the methods that have no body here, and a line
    in `registry`. A count writes `mixing` in place of `draw`.
    """

    name: str
    support = "zero or more"
    default_link = "log"
    link_is_fixed = False
    safe_links: tuple[str, ...] = ("log",)  # under which every mean is possible
    least_squares_link: str | None = None  # if its errors are normal, the link that shows it
    has_dispersion = True  # in its likelihood
    has_density = True
    signed = False  # y and its mean may be negative
    is_count = False
    is_chance = False  # y is a share of trials, and exposure goes inside the link
    needs_size = False  # its variance reads `rows.size`, so rows of unlike exposure do not pool
    adds_up = False  # amounts of one rate sum to one amount of their joint volume
    scales_with_dispersion = True  # the variance of a draw is in proportion to the dispersion
    takes_random_terms = True
    fits_logs = False  # it fits the mean of log y, so its prices need smearing
    shape: str | None = None  # the field that holds its parameter, other than the dispersion

    def variance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_variance_derivative(self, rows: Observations, mu: np.ndarray) -> np.ndarray | float:
        raise NotImplementedError

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        """At a mean of y, for `uncertain` rows. A count's is for a prior weight of 1."""
        raise NotImplementedError

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        """P(Y < y) and P(Y <= y)."""
        raise NotImplementedError

    def draw(
        self, rng: np.random.Generator, rate: np.ndarray, volume: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """Random totals volume × y, where y has the variance dispersion × V(rate) / volume."""
        raise NotImplementedError

    def mixing(self, mean: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
        """A count's variance over its mean, less the Poisson's 1. `weight` is the prior weight."""
        raise NotImplementedError

    def loss_by_shape(self, rows: Observations, eta: np.ndarray) -> float:
        """With a shape: the loss's derivative in the power or in log theta, under the log link."""
        raise NotImplementedError

    @property
    def is_normal(self) -> bool:
        return self.least_squares_link is not None

    @property
    def has_zeros(self) -> bool:
        """Whether y is exactly zero, the least that it can be, with some chance."""
        return not (self.signed or self.impossible(np.zeros(1)).any())

    @property
    def variance_power(self) -> float | None:
        """If the variance is a power of the mean."""
        return None

    @property
    def takes_credibility(self) -> bool:
        """Whether a multiplier of its mean scales its variance by a power, of 1 or more."""
        return (self.variance_power or 0) >= 1

    @property
    def has_steep_variance(self) -> bool:
        """Whether its coefficient of variation rises with its mean."""
        return (self.variance_power or 0) > 2

    @property
    def judge(self) -> str | float:
        """The nearest family that a plan can record for scoring, as a name or a Tweedie power."""
        return 1.0 if self.variance_power is None else float(self.variance_power)

    @property
    def label(self) -> str:
        return self.name

    @property
    def in_statsmodels(self) -> tuple[str, dict[str, float]]:
        """Its class there, and that class's arguments."""
        return type(self).__name__, {}

    @property
    def shapes(self) -> dict[str, float]:
        return {self.shape: getattr(self, self.shape)} if self.shape else {}

    def shape_lines(self, note: str = "") -> dict[str, str]:
        """For a summary."""
        return {name.title(): figure(value) + note for name, value in self.shapes.items()}

    def with_shape(self: Any, value: float) -> "Family":
        return replace(self, **{self.shape: float(value)})

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def admits(self, mu: np.ndarray) -> bool:
        return self.signed or bool(mu.min() > 0)

    def uncertain(self, y: np.ndarray) -> np.ndarray | slice:
        """The rows whose y would not be certain if it were their mean."""
        return np.flatnonzero(y != 0) if self.has_zeros else slice(None)

    def deviance(self, rows: Observations, mu: np.ndarray) -> float:
        return float(rows.weight @ self.unit_deviance(rows, mu))

    def saturated_log_likelihood(self, rows: Observations, dispersion: float) -> float:
        rows = rows[self.uncertain(rows.y)]
        terms = self.saturated_log_density(rows, dispersion)
        return float(rows.prior_weight @ terms if self.is_count else terms.sum())

    def saturated_quasi_likelihood(self, rows: Observations) -> float:
        """What custom adds to minus half the deviance, to make the quasi-likelihood."""
        return 0.0

    def log_density(self, rows: Observations, mu: np.ndarray, dispersion: float) -> np.ndarray:
        """The terms of the log-likelihood, one for each row."""
        saturated, some = np.zeros(len(rows)), self.uncertain(rows.y)
        saturated[some] = self.saturated_log_density(rows[some], dispersion)
        if self.is_count:
            saturated *= rows.prior_weight
        return saturated - rows.weight * self.unit_deviance(rows, mu) / (2 * dispersion)

    def pearson_residuals(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        # A rate that has underflowed to its bound has no variance, and no error either.
        return (rows.y - mu) * np.sqrt(rows.weight / np.maximum(self.variance(rows, mu), 1e-290))

    def level(self, link: Link, rows: Observations) -> float:
        """The best single linear predictor, or near it, with no offsets."""
        return float(link.link(rows.weight @ rows.y / rows.weight.sum()))

    def compiled_form(self, link: Link) -> tuple[CompiledForm, float] | None:
        """With its power or theta, if `kernels.score_pass` does what `loss_derivatives` does."""
        return None

    def loss_derivatives(
        self, link: Link, rows: Observations, eta: np.ndarray, observed: bool
    ) -> Derivatives:
        """The curvature is the observed information, or else the expected."""
        mu = link.inverse(eta)
        first, error = link.derivative(eta, mu), rows.y - mu
        gain = rows.weight * first / self.variance(rows, mu)
        curvature = gain * first
        if observed:
            by_variance = first * self.log_variance_derivative(rows, mu)
            curvature -= gain * error * (link.curvature(eta, mu) - by_variance)
        return self.deviance(rows, mu) / 2 if self.admits(mu) else np.nan, gain * error, curvature

    def row_losses(self, link: Link, rows: Observations, eta: np.ndarray) -> RowLosses:
        """As `loss_derivatives` with the observed curvature, but the loss too is row by row."""
        loss = rows.weight * self.unit_deviance(rows, link.inverse(eta)) / 2
        return loss, *self.loss_derivatives(link, rows, eta, True)[1:]

    def curvature_slope(
        self, link: Link, score: np.ndarray, curvature: np.ndarray
    ) -> np.ndarray | None:
        """The observed curvature's derivative in eta, if it follows from these two."""
        return None

    def sample(
        self, rng: np.random.Generator, rows: Observations, mu: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """A random y for each row, whose weight must be positive. The rows' own y is not read."""
        if not self.is_count:
            return self.draw(rng, mu, rows.weight, dispersion) / rows.weight if dispersion else mu
        mean = rows.weight * mu
        return draw_counts(rng, mean, self.excess(mean, rows.prior_weight, 1.0)) / rows.weight

    def excess(self, mean: np.ndarray, weight: np.ndarray | float, dispersion: float) -> np.ndarray:
        """As `mixing`, at any dispersion. No count is drawn with less variance than a Poisson."""
        return np.maximum(dispersion * (1 + self.mixing(mean, weight)) - 1, 0)

    def poisson_gamma(
        self, rate: np.ndarray, volume: np.ndarray, dispersion: float
    ) -> PoissonGamma | None:
        """If a total is a sum of gamma claims: their expected number, their shape and scale."""
        return None

    def chance_of_claim(self, mean: np.ndarray) -> np.ndarray | None:
        """If the expected total settles it."""
        return None


def log_ratio(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """y × log(y / mu), which is 0 where y is."""
    result, claims = np.zeros(len(y)), np.flatnonzero(y != 0)
    result[claims] = y[claims] * np.log(y[claims] / mu[claims])
    return result


def whole_counts(rows: Observations, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts behind the rates, their means, and the sizes that they were counted over."""
    for size in (rows.total(np.ones(len(mu))), rows.weight):
        counts = rows.y * size
        if np.allclose(counts, np.round(counts), rtol=1e-6, atol=1e-6):
            return np.round(counts), mu * size, size
    raise ValueError("Quantile residuals of a count model need whole counts, and y has fractions.")
