"""One GLM fit, from a problem to its estimates and statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate._checks import is_real
from glmrate._distributed import each
from glmrate.design.effects import Effects
from glmrate.engine.families.base import Family
from glmrate.engine.families.registry import Tweedie, estimated_shape, has_free_dispersion
from glmrate.engine.gee.equations import in_order, squared_group_scores
from glmrate.engine.glm import nuisance
from glmrate.engine.glm.dispersion import likelihood_dispersion, log_likelihood
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.nuisance import POWER_RANGE
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.engine.glm.statistics import Statistics, covariance_of, measure, squared_scores
from glmrate.engine.matrix.covariance import uncentre
from glmrate.errors import RatingWarning, check_choice
from glmrate.models.base.formula import Training
from glmrate.models.base.grouping import Grouping
from glmrate.models.base.regression import Estimates
from glmrate.models.base.warnings import negative_rates, rates_as_counts, solution_warnings


@dataclass(frozen=True)
class Method:
    """What to estimate besides the coefficients, and how."""

    control: Control
    dispersion: str | float  # "pearson", "mle" or its value
    shape: str | None = None  # "power" or "theta", if it is estimated
    robust: bool = False


@dataclass(frozen=True)
class GLMFit:
    problem: Problem  # with the family as it was estimated
    method: Method
    solution: Solution
    statistics: Statistics
    null_deviance: float
    dispersion: float
    pearson_dispersion: float
    log_likelihood: float
    theta_std_error: float

    @property
    def rank(self) -> float:
        return int(self.solution.active.sum())

    @property
    def n_parameters(self) -> float:
        """All that the likelihood was maximised over."""
        estimated = self.problem.family.has_dispersion and isinstance(self.method.dispersion, str)
        return self.rank + estimated + (self.method.shape is not None)

    @property
    def error_dispersion(self) -> float:
        """What scales the errors. Pearson's estimate needs only the variance to be right."""
        given = self.method.dispersion
        return self.pearson_dispersion if isinstance(given, str) else given

    def warnings(self, training: Training) -> list[Warning]:
        return solution_warnings(training, self.problem, self.solution)

    def estimates(self, grouping: Grouping | None = None) -> Estimates:
        problem, solution, meat = self.problem, self.solution, None
        if grouping is not None:
            ordered = in_order(problem, grouping.order)
            meat = squared_group_scores(ordered, solution.coef, grouping.panel)
        elif self.method.robust:
            meat = squared_scores(problem, solution.coef)
        covariance = covariance_of(problem, solution, self.statistics.information, meat)
        if meat is None:
            covariance = covariance.times(self.error_dispersion)
        coef = uncentre(solution.coef, problem.matrix.centres)
        shift = problem.family.mean_shift(problem.rows, self.dispersion)
        return Estimates(coef, solution.active, covariance, shift)


def glm_method(
    asked: str | Tweedie, theta: float | str, family: Family, dispersion: Any = None
) -> Method:
    """`family` is the one that `asked` and `theta` name."""
    shape = estimated_shape(asked, theta)
    if is_real(dispersion) and dispersion > 0:
        return Method(Control(), float(dispersion), shape)
    check_choice(
        "dispersion, unless it is a positive number,", dispersion, [None, "pearson", "mle"]
    )
    if dispersion == "mle" and not (family.has_density and family.has_dispersion):
        raise ValueError(
            f'This {family.name} model has no likelihood for a dispersion. Use "pearson".'
        )
    default = "mle" if shape == "power" else "pearson" if has_free_dispersion(asked) else 1.0
    return Method(Control(), dispersion or default, shape)


def fit_glm(problem: Problem, method: Method, allowed: np.ndarray | None = None) -> GLMFit:
    """`allowed` limits the columns, and needs a method with no shape to estimate."""
    given = None if isinstance(method.dispersion, str) else method.dispersion
    solution, theta_std_error = None, np.nan
    if method.shape == "power":
        problem, solution = nuisance.estimate_power(problem, method.control, given)
    elif method.shape == "theta":
        problem, solution, theta_std_error = nuisance.estimate_theta(problem, method.control)
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    solution = solution or solve(problem, baseline, method.control, allowed=allowed)
    statistics = measure(problem, solution.coef, baseline)

    spare = len(problem.rows) - int(solution.active.sum())
    pearson = statistics.pearson / spare if spare > 0 else np.nan
    dispersion, log_likelihood = likelihood(problem, statistics.deviance, method, pearson)
    return GLMFit(
        problem,
        method,
        solution,
        statistics,
        max(baseline.deviance, 0.0),
        dispersion,
        pearson,
        log_likelihood,
        theta_std_error,
    )


def likelihood(
    problem: Problem, deviance: float, method: Method, pearson: float
) -> tuple[float, float]:
    """The dispersion, and the log-likelihood."""
    if method.dispersion == "mle":
        return likelihood_dispersion(problem, deviance)
    if not isinstance(method.dispersion, str):
        return method.dispersion, log_likelihood(problem, deviance, method.dispersion)
    family = problem.family
    if problem.link.name == family.least_squares_link:
        # Least squares has one log-likelihood in every package, the maximum.
        return pearson, likelihood_dispersion(problem, deviance)[1]
    if np.isnan(pearson) and family.has_dispersion:
        return pearson, np.nan
    return pearson, log_likelihood(problem, deviance, pearson)


def glm_warnings(training: Training, fit: GLMFit) -> list[Warning]:
    problem, family = fit.problem, fit.problem.family
    warnings = [*training.warnings, *fit.warnings(training)]
    if fit.statistics.n_negative and problem.rows.y.min() >= 0:
        effects = Effects.of(training.design, fit.estimates().coef, problem.link.multiplicative)
        rate = each(problem.link.inverse, each(effects.linear_predictor, training.encoded))
        if rate.min() < -1e-9 * rate.max():
            warnings.append(negative_rates(training, rate))
    warnings += rates_as_counts(problem, fit.statistics.actual)
    if fit.theta_std_error == np.inf:
        text = "The counts vary no more than a Poisson's, so theta has no limit. Use PoissonGLM."
        warnings.append(RatingWarning(text))
    power = family.shapes.get("power", np.nan)
    if fit.method.shape == "power" and min(abs(power - end) for end in POWER_RANGE) < 1e-3:
        text = (
            f"The Tweedie power stopped at {power:.2f}, the end of its range. Near 1 the "
            "amounts are multiples of one size, as counts are; near 2 they are a gamma's."
        )
        warnings.append(RatingWarning(text))
    return warnings
