"""Maximum likelihood by Laplace's approximation, with the observed information.

With the levels at their mode, minus the log-likelihood is

    (deviance / 2 + penalty) / dispersion - saturated + log det(information / prior's) / 2.

The determinant depends on the fixed effects through the rows' weights, so they are searched with
the variances, and only the levels are left to Newton's method. The gradient takes two more passes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.dispersion import log_likelihood
from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.bfgs import BoundedBFGS, Trial
from glmrate.engine.mixed.components import Components
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.start import MixedFit, Peak, Report, Setting
from glmrate.errors import DataError

STEP = 1e-4  # for central differences of what a family gives in closed form
_MEASURED = 2_000_000  # rows × fixed effects, up to which every one's curvature is measured


def weight_slope(problem: MixedProblem, rows: Observations, eta: np.ndarray) -> np.ndarray:
    """How fast each row's observed information rises with its linear predictor."""
    return central_slope(
        lambda step: problem.family.loss_derivatives(problem.link, rows, eta + step, True)[2]
    )


def examine(setting: Setting, coef: np.ndarray, at: Components) -> Peak:
    """Raises `LinAlgError` if `coef` is not at a peak."""
    problem, ridge = setting.under(at), setting.ridge(at.strengths)
    family, link, levels = problem.family, problem.link, problem.random_part()
    factorised = ridge.factorise(levels.evaluate(coef).gram, setting.active)

    def partial(rows: Observations, eta: np.ndarray, leverage: np.ndarray) -> tuple:
        """The objective's slope in each row's linear predictor, times the dispersion."""
        _, score, weight = family.loss_derivatives(link, rows, eta, True)
        slope = family.curvature_slope(link, score, weight)
        slope = (weight_slope(problem, rows, eta) if slope is None else slope) * leverage
        slope *= at.dispersion / 2
        slope -= score
        return slope, weight

    def by_level(rows: Observations, eta: np.ndarray, leverage: np.ndarray) -> tuple:
        return family.deviance(rows, link.inverse(eta)), partial(rows, eta, leverage)[0], None

    def total(rows: Observations, eta: np.ndarray, leverage: np.ndarray, skew: np.ndarray) -> tuple:
        """With the modes following."""
        slope, weight = partial(rows, eta, leverage)
        slope -= weight * skew
        return 0.0, slope, None

    deviance, gradient, _ = levels.tabulate_with_leverage(coef, factorised.inverse, by_level)
    skew = factorised.random.solve((gradient + ridge.pull(coef))[setting.width :])
    by_fixed = problem.fixed_part().tabulate_with_leverage(coef, factorised.inverse, total, skew)[1]
    return Peak(coef, at, factorised, float(deviance), skew, by_fixed / at.dispersion)


@dataclass(frozen=True)
class _Likelihood:
    """A function of the fixed effects, in standard errors from `origin`, and the coordinates."""

    setting: Setting
    origin: np.ndarray
    root: np.ndarray
    gram: Any  # the information at the origin

    @classmethod
    def around(cls, setting: Setting, mode: Peak) -> "_Likelihood":
        gram: Any = setting.under(mode.at).evaluate(mode.coef).gram
        mode.factorised.gram = gram  # the same entries, with the fixed columns' too
        root = mode.factorised.root * np.sqrt(mode.at.dispersion)
        return cls(setting, mode.coef[: setting.width], root, gram)

    def __call__(self, x: np.ndarray, near: Trial) -> Trial | None:
        moves, coordinates = np.split(x, [self.root.shape[1]])
        at = self.setting.coordinates.unpack(coordinates)
        try:
            with np.errstate(all="ignore"):
                start = self._foresee(near.found, self.origin + self.root @ moves, at)
                mode = _climb(self.setting, start, at)
                trial = None if mode is None else self.trial(x, mode)
        except LinAlgError:
            return None
        return trial if trial and np.isfinite(trial.value + trial.gradient.sum()) else None

    def _foresee(self, near: Peak, fixed: np.ndarray, at: Components) -> np.ndarray:
        """The new mode, if the rows' weights did not change."""
        setting, old = self.setting, near.factorised
        before, levels = np.split(near.coef, [setting.width])
        new = setting.ridge(at.strengths).factorise(old.gram, setting.active)
        push = (old.strengths - new.strengths) * levels - self.gram.cross @ (fixed - before)
        return np.append(fixed, levels + new.random.solve(push))

    def trial(self, x: np.ndarray, mode: Peak) -> Trial:
        setting, at, factorised = self.setting, mode.at, mode.factorised
        problem, given = setting.under(at), setting.coordinates.given
        levels = mode.coef[setting.width :]
        pull = factorised.strengths * levels
        penalised = mode.deviance + pull @ levels
        value = factorised.log_ratio / 2 - log_likelihood(problem, penalised, at.dispersion)

        by_level = pull * (levels / 2 - mode.skew) / at.dispersion - factorised.credibility / 2
        by_dispersion = by_shape = 0.0
        if given.dispersion is None:
            by_dispersion = -central_slope(
                lambda step: log_likelihood(problem, penalised, at.dispersion * np.exp(step))
            )
        if given.shape:
            by_shape = central_slope(
                lambda step: self._reshaped(problem, mode, max(x[-1], STEP) + step)
            )
        by_strength = problem.matrix.pattern.by_term(by_level)
        coordinates, by_fixed, cost = x[self.root.shape[1] :], mode.by_fixed[: setting.width], 0.0
        if (penalty := setting.penalty) is not None:
            fixed = mode.coef[: setting.width]
            cost = penalty.value(fixed) / at.dispersion
            by_fixed = by_fixed + penalty.pull(fixed) / at.dispersion
            by_dispersion -= cost
        if setting.is_restricted:  # with the rows' weights held at the origin's
            held = setting.ridge(at.strengths).factorise(self.gram, setting.active)
            cost += (held.fixed_log_determinant - setting.rank * np.log(at.dispersion)) / 2
            by_strength += at.strengths * problem.matrix.pattern.by_term(held.shared) / 2
            by_dispersion -= setting.rank / 2
        rest = setting.coordinates.gradient(coordinates, by_strength, by_dispersion, by_shape)
        gradient = np.append(self.root.T @ by_fixed, rest)
        return Trial(x, value + cost, gradient, replace(mode, cost=cost))

    def _reshaped(self, problem: MixedProblem, mode: Peak, coordinate: float) -> float:
        """The objective under a slightly different power or theta, to first order."""
        family, link = self.setting.coordinates.shaped(coordinate), problem.link
        problem, dispersion = replace(problem, family=family).random_part(), mode.at.dispersion

        def visit(rows: Observations, eta: np.ndarray, leverage: np.ndarray) -> tuple:
            _, score, weight = family.loss_derivatives(link, rows, eta, True)
            return [family.deviance(rows, link.inverse(eta)), weight @ leverage], score, weight

        inverse = mode.factorised.inverse
        (deviance, trace), score, _ = problem.tabulate_with_leverage(mode.coef, inverse, visit)
        followed = mode.skew @ score[self.setting.width :] / dispersion
        return float(trace / 2 + followed - log_likelihood(problem, deviance, dispersion))


def central_slope(function: Callable[[float], Any]) -> Any:
    return (function(STEP) - function(-STEP)) / (2 * STEP)


def _climb(setting: Setting, coef: np.ndarray, at: Components) -> Peak | None:
    problem = setting.under(at).random_part()
    solution = setting.settle(problem, coef, setting.ridge(at.strengths), Control())
    return examine(setting, solution.coef, at) if solution.converged else None


def _search_from(
    setting: Setting, mode: Peak, coordinates: np.ndarray
) -> tuple[_Likelihood, Trial, BoundedBFGS]:
    likelihood = _Likelihood.around(setting, mode)
    x = np.append(np.zeros(likelihood.root.shape[1]), coordinates)
    return (
        likelihood,
        likelihood.trial(x, mode),
        BoundedBFGS(*setting.coordinates.bounds(), np.eye(len(x))),
    )


def fit_laplace(
    setting: Setting,
    coef: np.ndarray,
    coordinates: np.ndarray,
    control: Control,
    report: Report,
) -> MixedFit:
    mode = _climb(setting, coef, setting.coordinates.unpack(coordinates))
    if mode is None:
        raise DataError(
            "The random effects have no most likely values from this start. Check the offsets and "
            'the size of the numbers, use the family\'s usual link, or try method="pql".'
        )
    likelihood, trial, search = _search_from(setting, mode, coordinates)
    rank = likelihood.root.shape[1]
    search.measure(likelihood, trial, range(rank, len(trial.x)))
    search.make_convex()
    path = [(mode.at, trial.found.cost - trial.value)]
    for better in islice(search.descend(likelihood, trial, control.tol), control.max_iter):
        trial = better
        path.append((trial.found.at, trial.found.cost - trial.value))
        report(len(path) - 1, *path[-1])
    converged = search.gain(trial) <= control.tol or (
        len(path) <= control.max_iter and search.gain(trial) < 1e-6  # only rounding stopped it
    )
    covariance, errors = np.zeros((0, 0)), np.zeros(0)
    if setting.with_errors:
        covariance, errors = _errors(setting, trial.found, trial.x[rank:])
    at_bound = bool(setting.coordinates.given.shape) and not search.inside(trial)[-1]
    return MixedFit(setting, trial.found, path, converged, covariance, errors, at_bound)


def _errors(setting: Setting, mode: Peak, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fixed effects' covariance and the variances' errors, from the likelihood's curvature.

    The determinant adds a little to the curvature in the fixed effects, which costs passes to
    measure. On a large book, or under a penalty, it is measured only for the intercept, where it
    is greatest.
    """
    likelihood, trial, search = _search_from(setting, mode, coordinates)
    rank, inside = likelihood.root.shape[1], search.inside(trial)
    measured = inside.copy()
    is_large = rank * setting.problem.matrix.n_rows > _MEASURED
    if setting.plain.separation is not None or is_large or setting.penalty:
        measured[int(setting.plain.separation is None) : rank] = False
    search.measure(likelihood, trial, np.flatnonzero(measured))
    inverse, root = search.covariance(inside), likelihood.root
    errors = setting.coordinates.variance_errors(coordinates, inverse[rank:, rank:])
    return root @ inverse[:rank, :rank] @ root.T, errors
