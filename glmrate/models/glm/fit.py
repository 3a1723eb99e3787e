"""One GLM fit, from a problem to its estimates and statistics."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmrate._distributed import each
from glmrate.design.effects import Effects
from glmrate.engine.families.base import Family
from glmrate.engine.families.registry import Tweedie, estimated_shape, has_free_dispersion
from glmrate.engine.gee.equations import in_order, squared_group_scores
from glmrate.engine.glm import nuisance
from glmrate.engine.glm.dispersion import (
    Dispersion,
    Rule,
    dispersion_rule,
    measure_dispersion,
    pearson_dispersion,
)
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.nuisance import POWER_RANGE
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.smearing import smearing_error, smearing_shift
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.engine.glm.statistics import Statistics, covariance_of, measure, squared_scores
from glmrate.engine.matrix.covariance import uncentre
from glmrate.errors import RatingWarning
from glmrate.models.base.formula import Training
from glmrate.models.base.grouping import Grouping
from glmrate.models.base.regression import Estimates
from glmrate.models.base.warnings import negative_rates, rates_as_counts, solution_warnings

_UNEVEN_SMEARING = 0.05


@dataclass(frozen=True)
class Method:
    """What to estimate besides the coefficients, and how."""

    control: Control
    dispersion: Rule
    shape: str | None = None  # "power" or "theta", if it is estimated
    robust: bool = False
    n_dispersion: int = 0  # further parameters, of a model of the dispersion


@dataclass(frozen=True)
class GLMFit:
    problem: Problem  # with the family as it was estimated
    method: Method
    solution: Solution
    statistics: Statistics
    null_deviance: float
    theta_std_error: float

    @property
    def rank(self) -> float:
        return int(self.solution.active.sum())

    @property
    def n_parameters(self) -> float:
        """All that the likelihood was maximised over."""
        estimated = self.problem.family.has_dispersion and isinstance(self.method.dispersion, str)
        return self.rank + estimated + (self.method.shape is not None) + self.method.n_dispersion

    @cached_property
    def dispersion(self) -> Dispersion:
        """It takes passes of its own, which a fit that is only a start can spare."""
        coef, rule, found = self.solution.coef, self.method.dispersion, self.statistics
        return measure_dispersion(self.problem, coef, rule, found, self.rank)

    @property
    def pearson_dispersion(self) -> float:
        return pearson_dispersion(self.statistics.pearson, len(self.problem.rows), self.rank)

    @property
    def error_dispersion(self) -> float:
        return self.dispersion.for_tests

    @property
    def log_likelihood(self) -> float:
        return self.dispersion.log_likelihood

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
        shift = smearing_shift(problem, solution.coef)
        df = self.dispersion.df if meat is None else np.inf  # a sandwich has no dispersion
        return Estimates(coef, solution.active, covariance, shift, df)


def glm_method(
    asked: str | Tweedie, theta: float | str, family: Family, dispersion: Any = None
) -> Method:
    """`family` is the one that `asked` and `theta` name."""
    shape = estimated_shape(asked, theta)
    rule = dispersion_rule(dispersion, family, has_free_dispersion(asked), shape)
    return Method(Control(), rule, shape)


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
    statistics = measure(problem, solution.coef, baseline, solution.survey)
    null_deviance = max(baseline.deviance, 0.0)
    return GLMFit(problem, method, solution, statistics, null_deviance, theta_std_error)


def glm_warnings(training: Training, fit: GLMFit) -> list[Warning]:
    problem, family = fit.problem, fit.problem.family
    warnings = [*training.warnings, *fit.warnings(training)]
    if fit.statistics.n_negative and problem.rows.y.min() >= 0:
        effects = Effects.of(training.design, fit.estimates().coef, problem.link.multiplicative)
        rate = each(problem.link.inverse, each(effects.linear_predictor, training.encoded))
        if rate.min() < -1e-9 * rate.max():
            warnings.append(negative_rates(training, rate))
    warnings += rates_as_counts(problem, fit.statistics.actual)
    warnings += _uneven_smearing(fit)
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


def _uneven_smearing(fit: GLMFit) -> list[Warning]:
    information, dispersion = fit.statistics.information, fit.pearson_dispersion
    error = smearing_error(fit.problem, fit.solution, information, dispersion)
    text = (
        "The rows' claim counts or weights go with the rating variables. The log of a mean of "
        "several claims lies above that of one claim, so the lognormal's relativities are biased, "
        f'by roughly {error:.0%}. Fit a row for each claim, or use family="gamma".'
    )
    return [RatingWarning(text)] if error > _UNEVEN_SMEARING else []
