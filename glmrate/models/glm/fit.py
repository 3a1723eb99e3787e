"""One GLM fit, from a problem to its estimates and statistics."""

from dataclasses import dataclass

import numpy as np

from glmrate.engine.gee.equations import in_order, squared_group_scores
from glmrate.engine.glm import nuisance
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.engine.glm.statistics import Statistics, covariance_of, measure, squared_scores
from glmrate.engine.matrix.covariance import uncentre
from glmrate.models.base.formula import Training
from glmrate.models.base.regression import Estimates
from glmrate.models.base.warnings import solution_warnings
from glmrate.models.gee.grouping import Grouping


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
        return nuisance.estimate_dispersion(problem, deviance)
    if not isinstance(method.dispersion, str):
        return method.dispersion, nuisance.log_likelihood(problem, deviance, method.dispersion)
    family = problem.family
    if problem.link.name == family.least_squares_link:
        # Least squares has one log-likelihood in every package, the maximum.
        return pearson, nuisance.estimate_dispersion(problem, deviance)[1]
    if np.isnan(pearson) and family.has_dispersion:
        return pearson, np.nan
    return pearson, nuisance.log_likelihood(problem, deviance, pearson)
