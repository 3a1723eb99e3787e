"""From a fit of log y to the mean of y, by Duan's (1983) smearing."""

import numpy as np

from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.newton import Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix.gram import Gram, factorise


def smearing_shift(problem: Problem, coef: np.ndarray) -> float:
    """What to add to the linear predictor. It does not need the logs to be normal."""
    if not problem.family.fits_logs:
        return 0.0
    smeared, weight = problem.total(
        coef, lambda rows, eta: (rows.weight @ (rows.y * np.exp(-eta)), rows.weight.sum())
    )
    return float(np.log(smeared / weight))


def smearing_error(
    problem: Problem, solution: Solution, information: Gram, dispersion: float
) -> float:
    """The typical error in a log price that comes of one shift for rows of unlike weight.

    A row's mean lies dispersion / (2 × weight) above its median. The coefficients take up whatever
    part of that goes with the rating variables.
    """
    if not (problem.family.fits_logs and dispersion > 0):
        return 0.0

    def visit(rows: Observations, _: np.ndarray) -> tuple[list[float], np.ndarray, np.ndarray]:
        return [len(rows), rows.weight.sum()], np.ones(len(rows)), rows.weight.copy()

    (n_rows, weight), right, _ = problem.tabulate(solution.coef, visit)
    explained = right @ factorise(information, solution.active).solve(right) / weight
    return float(dispersion / 2 * np.sqrt(max(explained - (n_rows / weight) ** 2, 0)))
