"""The pass that measures a finished fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.covariance import Covariance
from glmrate.engine.gram import Factorised, Gram
from glmrate.engine.newton import Solution
from glmrate.engine.observations import Observations
from glmrate.engine.problem import Problem


@dataclass(frozen=True)
class Statistics:
    deviance: float
    pearson: float
    actual: float  # the weighted total of y
    expected: float
    n_negative: int  # rows with a mean below zero
    information: Gram  # expected, as R has it, at a dispersion of 1


def measure(problem: Problem, coef: np.ndarray) -> Statistics:
    family, link = problem.family, problem.link

    def visit(rows: Observations, eta: np.ndarray) -> tuple[list[Any], np.ndarray, np.ndarray]:
        _, score, weight = family.working(link, rows, eta, False)
        mu = link.inverse(eta)
        residuals = family.pearson_residuals(rows, mu)
        totals = [rows.weight @ rows.y, rows.weight @ mu, np.count_nonzero(mu < 0)]
        return [family.deviance(rows, mu), residuals @ residuals, *totals], score, weight

    totals, _, information = problem.tabulate(coef, visit)
    deviance, pearson, actual, expected, negative = map(float, totals)
    return Statistics(max(deviance, 0.0), pearson, actual, expected, int(negative), information)


def squared_scores(problem: Problem, coef: np.ndarray) -> Gram:
    """The middle of the sandwich, with each row on its own."""

    def visit(rows: Observations, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        score = problem.family.working(problem.link, rows, eta, False)[1]
        return 0.0, score, score * score

    return problem.tabulate(coef, visit)[2]


def covariance_of(
    problem: Problem, solution: Solution, information: Gram, meat: Gram | None = None
) -> Covariance:
    """At a dispersion of 1, for the columns as the design has them."""
    try:
        factorised = Factorised(information, solution.active)
    except LinAlgError:
        factorised = Factorised(information.damped(), solution.active)
    covariance = replace(factorised.covariance(meat), drift=solution.drift)
    return covariance.uncentred(problem.matrix.centres)
