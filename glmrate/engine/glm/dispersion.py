"""The dispersion: the variance that was seen, the likelihood's, and which of them decides what.

Real losses have heavier tails than any family, so the likelihood's estimate can be a small part of
the variance seen. Whatever decides how far to trust the data therefore goes by what was seen.

| Rule        | `dispersion_` | Errors, tests, shrinkage | Simulation     | Log-likelihood |
|-------------|---------------|--------------------------|----------------|----------------|
| a number    | that number   | that number              | that number    | that number    |
| `"pearson"` | Pearson's     | Pearson's                | the total's    | its maximum    |
| `"profile"` | likelihood's  | Pearson's                | the total's    | its maximum    |
| `"mle"`     | likelihood's  | Pearson's                | likelihood's   | its maximum    |

"profile" is the default where the Tweedie power is estimated, since the two are found together.
It is also the default under a model of the dispersion, where "mle" is passed as its number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from glmrate._checks import is_real, tail_probability
from glmrate._distributed import Distributed
from glmrate._threads import ordered_map
from glmrate.engine.families.base import Family
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.power import Gamma
from glmrate.engine.glm.problem import Problem, total_sums
from glmrate.engine.glm.statistics import Statistics
from glmrate.errors import check_choice

Rule = str | float  # a row of the table above

_HEAVY_TAILS = 1.5  # from this ratio, AIC keeps a factor of noise about 1 time in 4
_ALIKE = 0.1  # two variances whose logs are this close differ by little more than chance
_SAMPLE = 2_000  # rows with claims that stand for the rest while the likelihood is climbed
_STEP = 0.02  # in the log of the dispersion


@dataclass(frozen=True)
class Dispersion:
    """A fit's estimates of its dispersion. Ask for the one that suits the purpose."""

    rule: Rule
    pearson: float  # NaN if no degree of freedom is left
    likelihood: float  # where `log_likelihood` was taken
    log_likelihood: float
    of_total: float  # see `total_dispersion`
    df_residual: float
    excess: float  # the mean squared Pearson residual, over the likelihood's dispersion

    @property
    def is_estimated(self) -> bool:
        return isinstance(self.rule, str)

    @property
    def reported(self) -> float:
        if isinstance(self.rule, str):
            return self.pearson if self.rule == "pearson" else self.likelihood
        return self.rule

    @property
    def for_tests(self) -> float:
        """What scales errors, tests and shrinkage."""
        return self.pearson if isinstance(self.rule, str) else self.rule

    @property
    def for_simulation(self) -> float:
        return self.of_total if self.rule in ("pearson", "profile") else self.reported

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the rows vary far more than the likelihood allows."""
        return self.excess > _HEAVY_TAILS

    @property
    def df(self) -> float:
        """Of Student's t. It is infinite, which gives the normal, if nothing was estimated."""
        return self.df_residual if self.is_estimated and self.df_residual > 0 else np.inf


def dispersion_rule(asked: Any, family: Family, is_free: bool, shape: str | None = None) -> Rule:
    """From a user's `dispersion=`. Unless it `is_free`, the default is to hold it at 1."""
    if is_real(asked) and asked > 0:
        return float(asked)
    check_choice("dispersion, unless it is a positive number,", asked, [None, "pearson", "mle"])
    if asked == "mle" and not (family.has_density and family.has_dispersion):
        raise ValueError(
            f'This {family.name} model has no likelihood for a dispersion. Use "pearson".'
        )
    return asked or ("profile" if shape == "power" else "pearson" if is_free else 1.0)


def measure_dispersion(
    problem: Problem, coef: np.ndarray, rule: Rule, found: Statistics, rank: float
) -> Dispersion:
    """`found` was measured at `coef`, and `rank` is the effective number of coefficients."""
    family, n_rows = problem.family, len(problem.rows)
    deviance, statistic = found.deviance, found.pearson
    pearson = pearson_dispersion(statistic, n_rows, rank)
    if not isinstance(rule, str):
        at, value = rule, log_likelihood(problem, deviance, rule)
    elif not family.has_dispersion:
        at, value = 1.0, log_likelihood(problem, deviance, 1.0)
    elif family.has_density and (rule != "pearson" or family.is_normal or n_rows > rank):
        at, value = likelihood_dispersion(problem, deviance)
    else:
        at, value = np.nan, np.nan
    is_seen = rule in ("pearson", "profile")
    of_total = total_dispersion(problem, coef, rank, pearson, found.spread) if is_seen else np.nan
    excess = statistic / n_rows / at if at > 0 and n_rows > rank else np.nan
    return Dispersion(rule, pearson, at, value, of_total, n_rows - rank, excess)


def pearson_dispersion(statistic: float, n_rows: float, rank: float) -> float:
    """The variance seen, from the sum of the squared Pearson residuals."""
    return statistic / (n_rows - rank) if n_rows - rank > 1e-6 else np.nan


def seen_dispersion(problem: Problem, coef: np.ndarray, rank: float) -> float:
    """Pearson's estimate, for a caller that has not yet measured the residuals."""

    def squares(rows: Observations, eta: np.ndarray) -> float:
        residuals = problem.family.pearson_residuals(rows, problem.link.inverse(eta))
        return float(residuals @ residuals)

    return pearson_dispersion(float(problem.total(coef, squares)), len(problem.rows), rank)


def total_dispersion(
    problem: Problem, coef: np.ndarray, rank: float, pearson: float, sums: np.ndarray | None = None
) -> float:
    """The dispersion at which the book's total varies as much as its rows were seen to.

    Pearson's estimate counts each row alike, so one large loss on a week's exposure can multiply
    it. Here a row counts as it does in the variance of the total. `sums` are the `total_sums`,
    if they are known.
    """
    family, link = problem.family, problem.link
    if family.scales_with_dispersion:
        if sums is None:
            sums = problem.total(coef, lambda own, eta: total_sums(family, own, link.inverse(eta)))
        return dispersion_of_total(sums, rank, pearson)
    return _lognormal_total(problem, coef, rank, pearson) if family.is_normal else pearson


def _lognormal_total(problem: Problem, coef: np.ndarray, rank: float, pearson: float) -> float:
    """The variance of log y at which the total varies as a gamma's of the seen dispersion would."""
    from scipy import optimize

    if not pearson > 0:
        return pearson
    actual, medians = problem.total(
        coef, lambda rows, eta: np.array([rows.weight @ rows.y, rows.weight @ np.exp(eta)])
    )
    shift = np.log(actual / medians)
    sums = problem.total(coef, lambda rows, eta: total_sums(Gamma(), rows, np.exp(eta + shift)))

    def as_gamma(log_dispersion: float) -> float:
        def variance(rows: Observations, eta: np.ndarray) -> float:
            spread = np.minimum(np.exp(log_dispersion) / rows.weight, 200)
            return (rows.weight * np.exp(eta + shift)) ** 2 @ np.expm1(spread)

        return float(problem.total(coef, variance) / sums[1])

    start = np.log(pearson)
    seen = dispersion_of_total(sums, rank, own := as_gamma(start))
    if seen == own or not as_gamma(start - 10) < seen < as_gamma(start + 10):
        return pearson
    root = optimize.brentq(lambda t: np.log(as_gamma(t) / seen), start - 10, start + 10, xtol=1e-6)
    return float(np.exp(root))


def dispersion_of_total(sums: np.ndarray, rank: float, pearson: float) -> float:
    squares, variance, concentration = map(float, sums)
    if not (pearson > 0 and 0 < concentration < np.inf and np.isfinite(squares)):
        return pearson
    # Where a few rows hold most of the variance, the fit has bent to them, and they say too little.
    n_rows = variance / concentration * variance
    trust = min(n_rows / (10 * (rank + 10)) - 1, 1.0)
    if trust <= 0:
        return pearson
    seen = trust * squares / variance * n_rows / (n_rows - rank) + (1 - trust) * pearson
    # Where the family's variance holds, Pearson's is the steadier estimate.
    return pearson if np.exp(-_ALIKE) < seen / pearson < np.exp(_ALIKE) else seen


def log_likelihood(problem: Problem, deviance: float, dispersion: float) -> float:
    if not problem.family.has_dispersion:
        dispersion = 1.0
    if dispersion == 0:
        return np.inf

    def measure(rows: Observations, _: Any = None) -> float:
        return problem.family.saturated_log_likelihood(rows, dispersion)

    # At a mean of zero, a y of zero is certain.
    has_zeros = problem.family.has_zeros
    saturated = problem.claims_total(measure) if has_zeros else problem.total(None, measure)
    return float(saturated - deviance / (2 * dispersion))


def likelihood_dispersion(problem: Problem, deviance: float) -> tuple[float, float]:
    """The dispersion of greatest likelihood, and that log-likelihood."""
    if deviance <= 0:
        return 0.0, np.inf
    family, rows = problem.family, problem.rows
    if family.is_normal:
        variance = deviance / len(rows)
        return variance, log_likelihood(problem, deviance, variance)
    # The saddlepoint estimate is near. A Tweedie's zeros have no density, so they do not count.
    n_claims = int(np.count_nonzero(rows.y)) if isinstance(rows, Distributed) else len(rows.claims)
    guess = deviance / n_claims

    def misfit(shift: float) -> float:
        return n_claims / 2 * np.exp(-shift)

    if isinstance(rows, Distributed) or n_claims < 4 * _SAMPLE:
        shift, value = _peak(lambda t: log_likelihood(problem, deviance, guess * np.exp(t)))
        return float(guess * np.exp(shift)), value

    def saturated(some: Observations, shift: float) -> float:
        total = family.saturated_log_likelihood(some, guess * np.exp(shift))
        return total * n_claims / len(some)

    # A density is dear. So climb a sample's, and correct it by a parabola through three full sums.
    claims = rows.with_claims[family.uncertain(rows.with_claims.y)]
    sample = claims[:: n_claims // _SAMPLE]
    shift, value = _peak(lambda t: saturated(sample, t) - misfit(t))
    for _ in range(10):
        near = shift + _STEP * np.array([-1, 0, 1])
        wholes = ordered_map(partial(saturated, claims), near.tolist(), problem.threads)
        gaps = [whole - saturated(sample, t) for whole, t in zip(wholes, near, strict=True)]
        gap = np.polynomial.Polynomial.fit(near, gaps, 2)
        shift, value = _peak(
            lambda t, gap=gap: saturated(sample, t) + gap(t) - misfit(t), shift - 0.3, shift + 0.3
        )
        if near[0] <= shift <= near[2]:
            break
    return float(guess * np.exp(shift)), value


def _peak(curve: Callable[..., float], low: float = -8, high: float = 2) -> tuple[float, float]:
    from scipy import optimize

    best = optimize.minimize_scalar(
        lambda t: -curve(t), bounds=(low, high), method="bounded", options={"xatol": 1e-8}
    )
    return float(best.x), -float(best.fun)


def critical_value(confidence: float, df: float = np.inf) -> float:
    """How many standard errors a two-sided interval reaches. `df` is the dispersion's."""
    tail_probability(confidence)  # checks it
    share = (1 + confidence) / 2
    return float(special.ndtri(share) if np.isinf(df) else special.stdtrit(df, share))


def two_sided_p(z: np.ndarray, df: float = np.inf) -> np.ndarray:
    """For an estimate over its standard error."""
    return 2 * (special.ndtr(-np.abs(z)) if np.isinf(df) else special.stdtr(df, -np.abs(z)))


def term_p_value(statistic: float, n_tested: float, df: float = np.inf) -> float:
    """For a chi-square statistic over the dispersion: the F test, if that was estimated."""
    if not n_tested > 0:
        return np.nan
    if np.isinf(df):
        return float(special.chdtrc(n_tested, statistic))
    return float(special.fdtrc(n_tested, df, statistic / n_tested))
