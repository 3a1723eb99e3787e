"""One GEE fit, from its working correlation to its two covariances and its criteria."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmrate.data.times import Times
from glmrate.engine.families.observations import Observations
from glmrate.engine.gee.correlations import (
    MAX_TIMES,
    Correlation,
    Exchangeable,
    Independence,
    Patterned,
)
from glmrate.engine.gee.equations import Equations, solve_equations
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.glm.statistics import Statistics, measure
from glmrate.engine.matrix.covariance import Covariance, uncentre
from glmrate.engine.matrix.gram import Gram, factorise
from glmrate.errors import DataError, check_choice, count, first_few
from glmrate.models.base.grouping import Grouping
from glmrate.models.glm.fit import GLMFit

STRUCTURES = ["independence", "exchangeable", "ar1", "unstructured", "m_dependent"]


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


def structure_name(correlation: Any) -> str:
    if correlation is not None and not np.isscalar(correlation):
        return "fixed"
    check_choice("correlation, unless it is a matrix,", correlation, STRUCTURES)
    return str(correlation)


def working_structure(grouping: Grouping, correlation: Any, max_lag: int) -> Independence:
    name, panel = structure_name(correlation), grouping.panel
    if name in ("independence", "exchangeable"):
        return Exchangeable(panel) if name == "exchangeable" else Independence(panel)
    if name == "ar1":
        return grouping.autoregressive(grouping.step())
    times = grouping.times
    n = len(times.labels)
    if n > MAX_TIMES:
        raise DataError(
            f"The {name} correlation takes at most {MAX_TIMES} distinct times, and there are "
            f'{n:,}. Use coarser times, or correlation="ar1" or "exchangeable".'
        )
    given, shared = np.eye(n), np.full((n, n), -1)
    if name == "fixed":
        given = _fixed_matrix(correlation, times)
    elif name == "unstructured":
        upper = np.triu(np.arange(n * n).reshape(n, n), 1)
        shared = upper + upper.T - np.eye(n, dtype=int)
    else:
        places = grouping.places()
        lags = np.ceil(np.abs(places[:, None] - places) / grouping.step() - 0.01).astype(int)
        shared = np.where((lags > 0) & (lags <= max_lag), lags, -1)
    return Patterned(panel, times.codes, shared, given)


def _fixed_matrix(correlation: Any, times: Times) -> np.ndarray:
    matrix, n = np.array(correlation, dtype=np.float64), len(times.labels)
    if matrix.shape != (n, n):
        raise DataError(
            f"The correlation matrix has shape {matrix.shape}, but needs a row and a column for "
            f"each of {count(n, 'time')}, in order: {first_few(times.labels)}."
        )
    is_unit = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
    if not is_unit or np.linalg.eigvalsh(matrix).min() <= 0:
        raise ValueError(
            "A correlation matrix must be symmetric and positive definite, with 1 on its diagonal."
        )
    return matrix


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
