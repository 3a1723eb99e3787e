"""The binomial and negative binomial families."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glmrate.engine.families.base import (
    Bounds,
    CompiledForm,
    Derivatives,
    Family,
    RowLosses,
    log_ratio,
    whole_counts,
)
from glmrate.engine.families.links import Link, Log
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.sampling import draw_successes

_TINY = 1e-290


@dataclass(frozen=True)
class Binomial(Family):
    name = "Binomial"
    default_link = "logit"
    safe_links = ("logit", "probit", "cloglog")
    has_dispersion = scales_with_dispersion = False
    is_count = is_chance = True
    judge = "binomial"
    support = "from 0 to 1, or from 0 to the column that trials= names"

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > 1)

    def admits(self, mu: np.ndarray) -> bool:
        return bool(mu.min() >= 0 and mu.max() <= 1)

    def variance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return mu * (1 - mu)

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return _binomial_deviance(rows.y, mu, 1 - mu)

    def uncertain(self, y: np.ndarray) -> np.ndarray:
        return np.flatnonzero((y > 0) & (y < 1))

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        hits, misses = rows.total(rows.y), rows.total(1 - rows.y)
        ways = -special.betaln(hits + 1, misses + 1) - np.log(hits + misses + 1)
        return ways + hits * np.log(rows.y) + misses * np.log1p(-rows.y)

    def sample(
        self, rng: np.random.Generator, rows: Observations, mu: np.ndarray, dispersion: float
    ) -> np.ndarray:
        trials = np.maximum(np.round(rows.weight), 1)
        return draw_successes(rng, mu, trials.astype(np.int64), 1.0) / trials

    def chance_of_claim(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        k, _, trials = whole_counts(rows, mu)

        def up_to(k: np.ndarray) -> np.ndarray:
            share = special.betainc(np.maximum(trials - k, _TINY), np.maximum(k + 1, 1), 1 - mu)
            return np.where(k < 0, 0.0, np.where(k >= trials, 1.0, share))

        return up_to(k - 1), up_to(k)

    def compiled_form(self, link: Link) -> tuple[CompiledForm, float] | None:
        return (CompiledForm.LOGISTIC, 0.0) if link.name == "logit" else None

    def loss_derivatives(
        self, link: Link, rows: Observations, eta: np.ndarray, observed: bool
    ) -> Derivatives:
        y, mu = rows.y, link.inverse(eta)
        rest, first = link.complement(eta, mu), link.derivative(eta, mu)
        variance, error = np.maximum(mu * rest, _TINY), y * rest - (1 - y) * mu
        gain = rows.weight * first / variance
        curvature = gain * first
        if observed and link.name != "logit":
            curvature -= gain * error * (link.curvature(eta, mu) - first * (rest - mu) / variance)
        loss = rows.weight @ _binomial_deviance(y, mu, rest) / 2 if self.admits(mu) else np.nan
        return float(loss), gain * error, curvature

    def row_losses(self, link: Link, rows: Observations, eta: np.ndarray) -> RowLosses:
        y, weight = rows.y, rows.weight
        if link.name == "logit":
            eta = np.minimum(eta, 300)
            odds = np.exp(eta)
            rest = weight / (1 + odds)
            loss, expected = weight * (np.log1p(odds) - y * eta), odds * rest
            return loss, weight * y - expected, expected / (1 + odds)
        if link.name == "cloglog":
            hazard = np.exp(np.clip(eta, -300, 300))
            chance, hits = -np.expm1(-hazard), weight * y
            missed, pull = (weight - hits) * hazard, hazard * (1 - chance) / chance
            bend = hits * pull * (pull + hazard - 1)
            return missed - hits * np.log(chance), hits * pull - missed, missed + bend
        return super().row_losses(link, rows, eta)


def _binomial_deviance(y: np.ndarray, mu: np.ndarray, rest: np.ndarray) -> np.ndarray:
    misses = 1 - y
    ratio = np.divide(misses, rest, out=np.ones(len(y)), where=misses > 0)
    return 2 * (log_ratio(y, mu) + misses * np.log(ratio))


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """A row's count has variance m + m² / theta, where m is its exposure times its rate."""

    theta: float
    name = "Negative binomial"
    has_dispersion = False
    is_count = needs_size = True
    shape = "theta"

    @property
    def in_statsmodels(self) -> tuple[str, dict[str, float]]:
        return "NegativeBinomial", {"alpha": 1 / self.theta}

    def _scaled_theta(self, rows: Observations) -> np.ndarray | float:
        """Theta on the scale of the rate."""
        return self.theta if rows.size is None else self.theta / rows.size

    def variance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return mu * (1 + mu / self._scaled_theta(rows))

    def log_variance_derivative(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        return 1 / mu + 1 / (mu + self._scaled_theta(rows))

    def unit_deviance(self, rows: Observations, mu: np.ndarray) -> np.ndarray:
        y, shape = rows.y, self._scaled_theta(rows)
        return 2 * (log_ratio(y, mu) - (y + shape) * np.log1p((y - mu) / (mu + shape)))

    def saturated_log_density(self, rows: Observations, dispersion: float) -> np.ndarray:
        k, theta = rows.total(rows.y), self.theta
        ways = -special.betaln(k, theta) - np.log(k)
        odds = theta * np.log1p(k / theta) + k * np.log1p(theta / k)
        return ways - odds

    def mixing(self, mean: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
        return mean / (self.theta * weight)

    def chance_of_claim(self, mean: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.theta * np.log1p(mean / self.theta))

    def cdf(self, rows: Observations, mu: np.ndarray, dispersion: float) -> Bounds:
        k, mean, _ = whole_counts(rows, mu)
        shape = self.theta * mean / rows.total(mu)
        chance = shape / (shape + mean)
        below = np.where(k > 0, special.betainc(shape, np.maximum(k, 1), chance), 0.0)
        return below, special.betainc(shape, k + 1, chance)

    def compiled_form(self, link: Link) -> tuple[CompiledForm, float] | None:
        return (CompiledForm.NEGATIVE_BINOMIAL, self.theta) if isinstance(link, Log) else None

    def loss_derivatives(
        self, link: Link, rows: Observations, eta: np.ndarray, observed: bool
    ) -> Derivatives:
        if not isinstance(link, Log):
            return super().loss_derivatives(link, rows, eta, observed)
        y, mu, shape = rows.y, np.exp(eta), self._scaled_theta(rows)
        loss = rows.weight @ ((y + shape) * np.log1p(mu / shape) - y * eta)
        gain = rows.weight * shape / (mu + shape)
        curvature = gain * mu * (y + shape) / (mu + shape) if observed else gain * mu
        return float(loss), gain * (y - mu), curvature

    def row_losses(self, link: Link, rows: Observations, eta: np.ndarray) -> RowLosses:
        if not isinstance(link, Log):
            return super().row_losses(link, rows, eta)
        shape = self._scaled_theta(rows)
        odds, total = np.exp(eta) / shape, rows.weight * (rows.y + shape)
        actual, expected = rows.weight * rows.y, total * odds / (1 + odds)
        return total * np.log1p(odds) - actual * eta, actual - expected, expected / (1 + odds)

    def loss_by_shape(self, rows: Observations, eta: np.ndarray) -> float:
        mu, shape = np.exp(eta), self._scaled_theta(rows)
        terms = shape * np.log1p(mu / shape) - (rows.y + shape) * mu / (mu + shape)
        return float(rows.weight @ terms)

    def theta_score(self, rows: Observations, mu: np.ndarray) -> float:
        """d log-likelihood / d theta."""
        k, mean, theta = rows.total(rows.y), rows.total(mu), self.theta
        score, claims = (mean - k) / (theta + mean) - np.log1p(mean / theta), np.flatnonzero(k != 0)
        score[claims] += special.digamma(k[claims] + theta) - special.digamma(theta)
        return float(rows.prior_weight @ score)
