"""The pass that measures a finished fit."""

from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.newton import Baseline, Solution
from glmrate.engine.glm.problem import Problem, Sums
from glmrate.engine.matrix.covariance import Covariance
from glmrate.engine.matrix.gram import Gram, factorise


@dataclass(frozen=True)
class Statistics:
    deviance: float
    pearson: float
    actual: float  # the weighted total of y
    expected: float
    n_negative: int  # rows with a mean below zero
    information: Gram  # expected, as R has it, at a dispersion of 1
    spread: np.ndarray  # see `total_sums`


def measure(
    problem: Problem,
    coef: np.ndarray,
    baseline: Baseline | None = None,
    survey: Sums | None = None,
) -> Statistics:
    """With the `baseline`, the deviance can usually be had without a pass of its own."""
    totals, _, information = survey or problem.survey(coef)
    loss, pearson, actual, expected, negative = map(float, totals[:5])
    deviance = deviance_of(problem, coef, loss, baseline)
    return Statistics(deviance, pearson, actual, expected, int(negative), information, totals[5:])


def deviance_of(
    problem: Problem, coef: np.ndarray, loss: float, baseline: Baseline | None
) -> float:
    family, link = problem.family, problem.link
    deviance = 0.0 if baseline is None else baseline.deviance_at(loss)
    # A difference of losses keeps too few digits of a deviance that is far smaller than they are.
    if baseline is None or not deviance > 1e-2 * (baseline.size + abs(baseline.loss) + abs(loss)):
        deviance = problem.total(coef, lambda rows, eta: family.deviance(rows, link.inverse(eta)))
    return max(float(deviance), 0.0)


def squared_scores(problem: Problem, coef: np.ndarray) -> Gram:
    """The middle of the sandwich, with each row on its own."""

    def visit(rows: Observations, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        score = problem.family.loss_derivatives(problem.link, rows, eta, False)[1]
        return 0.0, score, score * score

    return problem.tabulate(coef, visit)[2]


def covariance_of(
    problem: Problem, solution: Solution, information: Gram, meat: Gram | None = None
) -> Covariance:
    """At a dispersion of 1, for the columns as the design has them."""
    factorised = factorise(information, solution.active)
    covariance = replace(factorised.covariance(meat), separation=solution.separation)
    return covariance.uncentred(problem.matrix.centres)
