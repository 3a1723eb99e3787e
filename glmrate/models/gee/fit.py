"""One GEE fit, from the GLM that starts it to its two covariances and its criteria."""

from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.families.observations import Observations
from glmrate.engine.gee.correlations import Correlation, Independence
from glmrate.engine.gee.equations import Equations, solve_equations
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.glm.statistics import Statistics, measure
from glmrate.engine.matrix.covariance import Covariance, uncentre
from glmrate.engine.matrix.gram import Gram, factorise
from glmrate.models.glm.fit import GLMFit


@dataclass(frozen=True)
class GEEFit:
    solution: Solution
    coef: np.ndarray  # for the design's own columns
    scale: float
    correlation: Correlation
    robust: Covariance
    model_based: Covariance  # at a scale of 1
    statistics: Statistics
    quasi_likelihood: float  # at a scale of 1, as is the trace
    trace: float  # of the information under independence times the robust covariance


def fit_gee(start: GLMFit, structure: Independence, control: Control) -> GEEFit:
    """`start` has its rows in the order of the structure's panel."""
    problem, centres = start.problem, start.problem.matrix.centres
    equations = Equations(problem, structure, start.solution.separation)
    solution, statistics, information = (
        start.solution,
        start.statistics,
        start.statistics.information,
    )
    if type(structure) is Independence and equations.products.in_layout(information):
        state = equations.first_state(solution.coef)  # the GLM has solved these equations
    else:
        solution, state = solve_equations(equations, solution, control)
        statistics, information = measure(problem, solution.coef), equations.information(state)
    factorised = factorise(information, solution.active)
    robust, model_based = factorised.covariance(equations.meat(state)), factorised.covariance()
    return GEEFit(
        solution,
        uncentre(solution.coef, centres),
        float(state.scale),
        state.correlation,
        replace(robust, separation=solution.separation).uncentred(centres),
        replace(model_based, separation=solution.separation).uncentred(centres),
        statistics,
        problem.family.saturated_quasi_likelihood(problem.rows) - statistics.deviance / 2,
        _trace(statistics.information, robust),
    )


def common_scale(problem: Problem) -> float:
    """A scale for QIC that depends on the rows alone, and not on the formula or the structure."""
    family, link = problem.family, problem.link
    if not family.has_dispersion:
        return 1.0
    intercept = fit_baseline(problem.rows, family, link, problem.threads).intercept

    def squares(rows: Observations, eta: np.ndarray) -> float:
        return float((family.pearson_residuals(rows, link.inverse(eta + intercept)) ** 2).sum())

    return float(problem.total(None, squares)) / len(problem.rows) or 1.0


def _trace(gram: Gram, covariance: Covariance) -> float:
    """Of their product, without writing out either in full."""
    large, small = covariance.loadings[gram.eliminated], covariance.loadings[gram.rest]
    across = large.T @ (gram.border @ small)
    loaded = large.T @ (large * gram.diagonal[:, None]) + small.T @ (gram.core @ small)
    total = (loaded * covariance.core).sum() + 2 * (across * covariance.core).sum()
    return float(total + gram.main_diagonal() @ covariance.diagonal)
