"""Maximum likelihood for a family's shape: the Tweedie power, and theta."""

from dataclasses import replace
from functools import cache

import numpy as np

from glmrate.engine.families.counts import NegativeBinomial
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.power import Poisson, PowerFamily
from glmrate.engine.glm.dispersion import likelihood_dispersion, log_likelihood
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.penalty import NO_PENALTY, NoPenalty
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.solve import fit_baseline, resume, solve

POWER_RANGE = (1.01, 1.99)
_MAX_ROUNDS = 50


def estimate_power(
    problem: Problem,
    control: Control,
    dispersion: float | None,
    penalty: NoPenalty = NO_PENALTY,
    start: Solution | None = None,
) -> tuple[Problem, Solution]:
    """Maximise the profile likelihood over the power, and over the dispersion unless given."""
    from scipy import optimize

    fits: dict[float, tuple[Problem, Solution]] = {}

    def loss(power: float) -> float:
        trial = replace(problem, family=PowerFamily(float(power)))
        earlier = fits[min(fits, key=lambda tried: abs(tried - power))][1] if fits else start
        solution = _refit(trial, earlier, control, penalty)
        fits[power] = trial, solution
        deviance = float(
            trial.total(
                solution.coef,
                lambda rows, eta: trial.family.deviance(rows, trial.link.inverse(eta)),
            )
        )
        if dispersion is None:
            return -likelihood_dispersion(trial, deviance)[1]
        return -log_likelihood(trial, deviance, dispersion)

    best = optimize.minimize_scalar(
        loss, bounds=POWER_RANGE, method="bounded", options={"xatol": 1e-6}
    )
    return fits[best.x]


def estimate_theta(
    problem: Problem,
    control: Control,
    penalty: NoPenalty = NO_PENALTY,
    start: Solution | None = None,
) -> tuple[Problem, Solution, float]:
    """Fit theta and the coefficients in turn. The last result is theta's standard error.

    Counts that vary no more than a Poisson's get a huge theta, and an infinite error.
    """
    solution = _refit(replace(problem, family=Poisson()), start, control, penalty)
    rows = problem.rows
    ceiling = 1e6 * max(float(rows.total(rows.y).mean()), 1.0)
    theta, n_iter, change, baseline = 1.0, solution.n_iter, np.inf, None
    for _ in range(_MAX_ROUNDS):
        stride = float(np.clip(change / 10, 1e-8, 0.1))
        previous, theta = theta, _best_theta(problem, solution.coef, theta, ceiling, stride)
        problem, change = (
            replace(problem, family=NegativeBinomial(theta)),
            abs(np.log(theta / previous)),
        )
        # Unless deviances are shown, the baseline only sets a scale, which a small change leaves.
        if baseline is None or change > 0.1 or control.report:
            baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
        solution = resume(problem, solution, baseline, control, penalty)
        n_iter += solution.n_iter
        settled = change < 1e-7 * max(1, theta / ceiling * 1e4)
        if settled or not solution.converged:
            break
    solution = replace(solution, n_iter=n_iter, converged=solution.converged and bool(settled))
    low, high = (_theta_score(problem, solution.coef, theta * f) for f in (0.999, 1.001))
    curvature = (low - high) / (0.002 * theta)
    return problem, solution, curvature**-0.5 if theta < ceiling and curvature > 0 else np.inf


def _refit(
    problem: Problem, earlier: Solution | None, control: Control, penalty: NoPenalty
) -> Solution:
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    if earlier is None:
        return solve(problem, baseline, control, penalty=penalty)
    return resume(problem, earlier, baseline, control, penalty)


def _theta_score(problem: Problem, coef: np.ndarray, theta: float) -> float:
    def score(rows: Observations, eta: np.ndarray) -> float:
        return NegativeBinomial(theta).theta_score(rows, problem.link.inverse(eta))

    return float(problem.total(coef, score))


def _best_theta(
    problem: Problem, coef: np.ndarray, guess: float, ceiling: float, stride: float
) -> float:
    """`stride` is how far from the guess, in logs, to look first."""
    from scipy import optimize

    @cache
    def score(log_theta: float) -> float:
        return _theta_score(problem, coef, np.exp(log_theta)) * np.exp(log_theta)

    near, top = np.log(guess), np.log(ceiling)
    rising = score(near) > 0
    while stride < 100:
        far = min(near + stride, top) if rising else near - stride
        if (score(far) > 0) != rising:
            return float(np.exp(optimize.brentq(score, near, far, xtol=1e-10)))
        if far == top:
            break
        near, stride = far, 3 * stride
    return ceiling
