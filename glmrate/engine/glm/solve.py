"""From a problem to its optimum: the baseline, a start, the aliased columns, then Newton."""

from dataclasses import replace

import numpy as np
from scipy import sparse, special
from scipy.linalg import LinAlgError

from glmrate._distributed import Distributed, gather
from glmrate.design.column_blocks import Piece
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.bounds import minimise_within
from glmrate.engine.glm.distributed import problem_of
from glmrate.engine.glm.large import SAMPLE_FROM, SAMPLE_STEP, is_large, sample_of, solve_large
from glmrate.engine.glm.newton import Baseline, Control, Solution, minimise
from glmrate.engine.glm.penalty import NO_PENALTY, NoPenalty, Ridge
from glmrate.engine.glm.problem import Point, Problem
from glmrate.engine.matrix.aliasing import clearly_independent, find_aliased
from glmrate.engine.matrix.gram import Factorised
from glmrate.errors import DataError


def solve(
    problem: Problem,
    baseline: Baseline,
    control: Control,
    *,
    allowed: np.ndarray | None = None,
    penalty: NoPenalty = NO_PENALTY,
) -> Solution:
    """Fit the `allowed` columns, less those that are aliased."""
    active = np.ones(problem.matrix.width, dtype=bool) if allowed is None else allowed
    is_quick = penalty is NO_PENALTY and is_large(problem, control)
    if is_quick and (solution := _solve_large(problem, baseline, control, active)):
        return solution
    point = _start(problem, baseline, active)
    if point is None or not clearly_independent(penalty.curved(point.gram), active):
        aliased = _aliased(problem, active, penalty)
        if aliased.any():
            active = active & ~aliased
            point = _start(problem, baseline, active)
    if point is None:
        raise _no_start(problem.family, problem.link)
    return minimise_within(problem, point, active, baseline, control, penalty)


def _solve_large(
    problem: Problem, baseline: Baseline, control: Control, active: np.ndarray
) -> Solution | None:
    coef, sample = np.zeros(problem.matrix.width), sample_of(problem)
    coef[0] = baseline.intercept
    origin = sample.evaluate(coef)
    if not origin.is_valid:
        return None
    if not clearly_independent(origin.gram, active):
        active = active & ~_aliased(problem, active, NO_PENALTY)
        if sample is not problem and not clearly_independent(origin.gram, active):
            sample, origin = (
                problem,
                problem.evaluate(coef),
            )  # it lacks the rows that tell two apart
    return solve_large(problem, sample, origin, active, baseline, control)


def _aliased(problem: Problem, active: np.ndarray, penalty: NoPenalty) -> np.ndarray:
    counts = problem.tabulate(0.0 * active, lambda _, eta: (0, eta, np.ones(len(eta))))[2]
    return find_aliased(penalty.curved(counts), active)


def resume(
    problem: Problem,
    earlier: Solution,
    baseline: Baseline,
    control: Control,
    penalty: NoPenalty = NO_PENALTY,
) -> Solution:
    """Fit again from an earlier solution, after the family or the penalty has changed a little."""
    coef = earlier.coef if earlier.separation is None else earlier.coef - 3 * earlier.separation
    point = problem.evaluate(coef)
    return minimise_within(problem, point, earlier.active, baseline, control, penalty)


def fit_baseline(rows: Observations, family: Family, link: Link, threads: int = 1) -> Baseline:
    """Fit an intercept alone, beside the offsets."""
    is_mean = rows.offset is None and (rows.size is None or not family.needs_size)
    if is_mean and not isinstance(rows, Distributed):
        rows = rows.pooled()
    no_columns = problem_of([], rows, family, link, threads)

    def at(intercept: float) -> Baseline:
        def measure(block: Observations, eta: np.ndarray) -> tuple[float, float, float]:
            eta += intercept
            loss, _, curvature = family.loss_derivatives(link, block, eta, False)
            size = curvature.sum() if link.unitless else curvature @ (eta * eta)
            return family.deviance(block, link.inverse(eta)), loss, size

        return Baseline(intercept, *map(float, no_columns.total(None, measure)))

    for intercept in _intercepts(rows, family, link):
        baseline = at(intercept)
        if np.isfinite(baseline.loss + baseline.deviance):
            break
    else:
        raise _no_start(family, link)
    if is_mean:
        return baseline
    constant = Piece("", np.array([0]), sparse.csr_array(np.ones((1, 1))))
    problem = problem_of([constant], rows, family, link, threads)
    start = problem.evaluate(np.array([intercept]))
    return at(minimise(problem, start, np.array([True]), baseline, Control()).coef[0])


def _intercepts(rows: Observations, family: Family, link: Link) -> list[float]:
    """Intercepts to start from, best first."""
    with np.errstate(all="ignore"):
        level = family.level(link, rows)
        if rows.offset is None:
            return [float(level)]
        total = rows.weight.sum()
        if link.multiplicative:
            typical = special.logsumexp(gather(_log_total, rows.offset, rows.weight / total))
        else:
            typical = rows.weight @ rows.offset / total
    return [float(level - offset) for offset in (typical, rows.offset.min(), rows.offset.max())]


def _log_total(logs: np.ndarray, weight: np.ndarray) -> float:
    return float(special.logsumexp(logs, b=weight))


def _start(problem: Problem, baseline: Baseline, active: np.ndarray) -> Point | None:
    matrix = problem.matrix
    if not matrix.has_intercept:
        return _start_without_intercept(problem, baseline, active)
    coef = np.zeros(matrix.width)
    coef[0] = baseline.intercept
    if matrix.n_rows >= SAMPLE_FROM and problem.link.multiplicative and not matrix.eliminated.size:
        sample = problem.sample(SAMPLE_STEP)
        first = sample.evaluate(coef)
        # A faint ridge holds the levels that the sample lacks.
        ridge = Ridge(1e-7 * baseline.size * matrix.reach**2 * (np.arange(matrix.width) > 0))
        scale = replace(baseline, loss=first.loss)
        rough = minimise(sample, first, active, scale, Control(max_iter=8, tol=1e-3), ridge)
        point = problem.evaluate(rough.coef)
        if point.is_valid and point.loss <= baseline.loss:
            return point
    point = problem.evaluate(coef)
    return point if point.is_valid else None


def _start_without_intercept(
    problem: Problem, baseline: Baseline, active: np.ndarray
) -> Point | None:
    """The coefficients that come nearest to a constant, by least squares."""
    zeros = np.zeros(problem.matrix.width)
    _, right, gram = problem.tabulate(
        zeros, lambda rows, _: (0, rows.weight * baseline.intercept, rows.weight.copy())
    )
    try:
        nearest = Factorised(gram.damped(), active).solve(right)
    except LinAlgError:
        nearest = zeros
    points = [point for point in map(problem.evaluate, (nearest, zeros)) if point.is_valid]
    return min(points, key=lambda point: point.loss, default=None)


def _no_start(family: Family, link: Link) -> DataError:
    return DataError(
        f"No starting values give every row a possible {family.name} mean under the {link.name} "
        "link. Check the offsets and the size of the numbers, or use the family's usual link."
    )
