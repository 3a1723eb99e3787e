"""The fit of a large table, which builds the information from all its rows only at the end.

A sample gives the start and the curvature, and passes for the score close in on the optimum. None
of that is trusted: an exact pass must find nothing left to do, or Newton's method takes over.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.glm.bounds import is_bounded
from glmrate.engine.glm.newton import Baseline, Control, Solution, minimise, separation_of
from glmrate.engine.glm.penalty import Ridge
from glmrate.engine.glm.problem import Point, Problem, Slope
from glmrate.engine.glm.quasi_newton import Descent, descend
from glmrate.engine.matrix.gram import Factorised, Gram, factorise, times

SAMPLE_FROM = 100_000
SAMPLE_STEP = 17  # a prime, so that a panel's period does not divide it
_ROWS_EACH = 80  # for each parameter; the curvature of fewer is too rough
_THIN = 30  # a level with fewer rows than this in the sample is taken whole
_LOST = 1e-6  # a pivot of the scaled information
_NEGLIGIBLE = 5e-9  # a step on the link's scale that changes no error or statistic by 1e-8


def is_large(problem: Problem, control: Control) -> bool:
    """Whether this way suits. Its passes are more than Newton's, so `max_iter` must leave room."""
    matrix = problem.matrix
    return (
        problem.repays_score_passes
        and matrix.has_intercept
        and problem.link.unitless
        and not is_bounded(problem)
        and control.max_iter >= 40
    )


def sample_of(problem: Problem) -> Problem:
    """Rows that stand for the rest, with every thin level whole. If that takes many, all rows."""
    matrix = problem.matrix
    if matrix.n_rows < SAMPLE_FROM or matrix.eliminated.size:
        return problem
    enough = (
        step for step in (SAMPLE_STEP, 7) if matrix.n_rows >= _ROWS_EACH * step * matrix.width
    )
    sample = problem.sample(step := next(enough, 3))
    counts = sample.scores(None, lambda rows, _: (0, np.ones(len(rows))))[1]
    if (thin := matrix.is_indicator & (counts < _THIN)).any():
        sample = problem.sample(step, thin)
    return sample if 2 * sample.matrix.n_rows < matrix.n_rows else problem


def solve_large(
    problem: Problem,
    sample: Problem,
    origin: Point,
    active: np.ndarray,
    baseline: Baseline,
    control: Control,
) -> Solution | None:
    """`origin` is the sample's point at the baseline. None means that no headway was made."""
    claim_free = _claim_free(problem, sample, active)
    coef, free = origin.coef.copy(), active & ~claim_free
    if claim_free.any():
        coef[claim_free] = _floor(problem, origin.score[claim_free], baseline, control)
    try:
        curvature = origin.gram
        if sample is not problem:
            start = sample.slope(coef) if claim_free.any() else origin
            rough = _rough(sample, start, curvature, free, baseline)
            coef, curvature = rough, sample.evaluate(rough).gram
        here = origin if sample is problem and not claim_free.any() else problem.slope(coef)
        if not here.is_valid or here.loss > baseline.loss + 0.1 * baseline.deviance:
            return None
        descent = close_in(problem, here, curvature, free, baseline, control)
    except LinAlgError:
        return None
    return finish(problem, descent, active, baseline, control, claim_free)


def close_in(
    problem: Problem,
    here: Slope,
    curvature: Gram | Factorised,
    active: np.ndarray,
    baseline: Baseline,
    control: Control,
) -> Descent:
    """Come so near the optimum that one exact pass can both end the fit and measure it."""
    tell = control.report
    return descend(
        problem,
        here,
        curvature,
        active,
        goal=_NEGLIGIBLE / 2,
        limit=control.max_iter // 2,
        rounding=1e-13 * baseline.size,
        report=tell and (lambda n, loss: tell(n, baseline.deviance_at(loss))),
    )


def finish(
    problem: Problem,
    descent: Descent,
    active: np.ndarray,
    baseline: Baseline,
    control: Control,
    claim_free: np.ndarray,
) -> Solution | None:
    """An exact pass and its step. If that step matters, Newton's method goes on from there.

    None means that some direction's curvature is lost in rounding, so the step proves nothing.
    """
    coef, done, tell = descent.coef, descent.n_passes, control.report
    if descent.arrived:
        survey = problem.survey(coef)
        point = Point(coef, float(survey[0][0]), *survey[1:])
        try:
            factorised = Factorised(point.gram, active)
        except LinAlgError:
            return None
        if factorised.lower.diagonal()[~claim_free[point.gram.rest]].min(initial=1) < _LOST:
            return None
        step = factorised.solve(point.score)
        moves, deviance = np.abs(step) * problem.matrix.reach, baseline.deviance_at(point.loss)
        if moves[~claim_free].max() <= _NEGLIGIBLE and step @ point.score <= control.tol * (
            deviance + 0.1 * baseline.deviance
        ):
            if tell:
                tell(done + 1, deviance)
            separation = separation_of(step, moves)
            return Solution(coef + step, active, done + 1, True, separation, point, survey)
    report = tell and (lambda n, deviance: tell(done + n, deviance))
    rest = replace(control, max_iter=control.max_iter - done, report=report)
    solution = minimise(problem, problem.evaluate(coef), active, baseline, rest)
    return replace(solution, n_iter=done + solution.n_iter)


def refit_without(
    problem: Problem,
    full: Solution,
    information: Gram,
    allowed: np.ndarray,
    baseline: Baseline,
    control: Control,
) -> Descent | None:
    """The least loss of the `allowed` columns, if the full fit's information leads to it."""
    is_regular = full.converged and full.separation is None and full.active.all()
    if not (is_regular and is_large(problem, control)):
        return None
    try:
        curvature = factorise(information, allowed)
        coef = full.coef * allowed + curvature.solve(times(information, full.coef * ~allowed))
        if not (here := problem.slope(coef)).is_valid:
            return None
        # The loss errs by the square of the distance that is left.
        rounding = 1e-13 * baseline.size
        found = descend(problem, here, curvature, allowed, goal=1e-6, limit=20, rounding=rounding)
    except LinAlgError:
        return None
    return found if found.arrived else None


def _rough(
    sample: Problem, start: Slope, curvature: Gram, active: np.ndarray, baseline: Baseline
) -> np.ndarray:
    # A faint ridge holds whatever the sample alone would send off to infinity.
    strengths = 1e-6 * baseline.size * sample.matrix.reach**2 * active
    strengths[0] = 0.0
    rounding, ridge = 1e-13 * baseline.size, Ridge(strengths)
    return descend(
        sample, start, curvature, active, goal=0.02, limit=20, rounding=rounding, penalty=ridge
    ).coef


def _claim_free(problem: Problem, sample: Problem, active: np.ndarray) -> np.ndarray:
    """The columns of levels with no claims, whose coefficients fall without limit."""
    found = active & problem.matrix.is_indicator
    if not (problem.family.has_zeros and problem.link.multiplicative):
        return np.zeros_like(found)
    for rows in [sample] if sample is problem else [sample, problem]:
        if found.any():
            found &= rows.scores(None, lambda own, _: (0, 1.0 * (own.y != 0)))[1] == 0
    return found


def _floor(problem: Problem, scores: np.ndarray, baseline: Baseline, control: Control) -> float:
    """About where Newton's method would leave those levels, after some twenty passes."""
    ignored = min(control.tol, Control.tol) * baseline.deviance + 1e-24 * baseline.size
    falls = max(np.log(np.abs(scores).sum() / ignored + 1), 10) + 4
    return -falls / (2 - (problem.family.variance_power or 1))
