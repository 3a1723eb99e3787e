"""Restricted pseudo-likelihood, which needs a variance function but no density (Klinker, 2011).

Each iteration is one pass, which linearises the rows about the current fit. That leaves a linear
mixed model, whose variances are estimated by REML from the cross-tabs alone.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.bfgs import BoundedBFGS, Trial
from glmrate.engine.mixed.information import MixedGram
from glmrate.engine.mixed.laplace import examine
from glmrate.engine.mixed.start import MixedFit, Report, Setting, linearise

_MAX_INNER = 50
_NEAR = 0.5  # on the link's scale: a longer step may overshoot


@dataclass(frozen=True)
class _LinearModel:
    """Minus the restricted log-likelihood of the rows as linearised about `coef`."""

    setting: Setting
    coef: np.ndarray
    pearson: float
    score: np.ndarray
    gram: MixedGram

    def __call__(self, x: np.ndarray, near: Trial) -> Trial | None:
        try:
            return self.trial(x)
        except LinAlgError:
            return None

    def trial(self, x: np.ndarray) -> Trial:
        setting, at = self.setting, self.setting.coordinates.unpack(x)
        ridge = setting.ridge(at.strengths)
        factorised, pull = ridge.factorise(self.gram, setting.active), ridge.pull(self.coef)
        step = factorised.solve(self.score - pull)
        coef = self.coef + step
        squares = (
            self.pearson + 2 * ridge.value(self.coef) - step @ (self.score - pull)
        ) / at.dispersion
        spare = setting.problem.matrix.n_rows - setting.rank
        determinant = factorised.log_ratio + factorised.fixed_log_determinant
        value = (squares + spare * np.log(at.dispersion) + determinant) / 2

        sizes = coef[setting.width :] ** 2 / at.dispersion + factorised.shared
        by_strength = (
            self.gram.pattern.by_term(ridge.strengths * sizes - factorised.credibility) / 2
        )
        gradient = setting.coordinates.gradient(x, by_strength, (spare - squares) / 2)
        saving = step @ (self.score - pull) / at.dispersion
        return Trial(x, value, gradient, (step, saving / 2, factorised))


def fit_pql(
    setting: Setting, coef: np.ndarray, x: np.ndarray, control: Control, report: Report
) -> MixedFit:
    problem, coordinates = setting.problem, setting.coordinates
    search, path, before = BoundedBFGS(*coordinates.bounds(), np.eye(len(x))), [], np.inf
    for iteration in range(1, control.max_iter + 1):
        model = _LinearModel(setting, coef, *linearise(problem, coef))
        trial = model.trial(x)
        if iteration == 1:
            search.measure(model, trial, range(len(x)))
            search.make_convex()
        gain = search.gain(trial) + trial.found[1]
        # While the linearisation is still moving, a rough optimum will do.
        trials = search.descend(model, trial, max(1e-3 * gain, control.tol / 10))
        for better in islice(trials, _MAX_INNER):
            trial = better
        x, (step, _, factorised) = trial.x, trial.found
        path.append((at := coordinates.unpack(x), np.nan))
        report(iteration, *path[-1])
        longest = np.abs(step * problem.matrix.reach).max() * problem.link.unitless
        if gain <= control.tol or (longest < _NEAR and gain < before / 4):
            coef = coef + step
        else:  # Newton's method has the same end point, and cannot overshoot or crawl
            coef = setting.settle(problem, coef, setting.ridge(at.strengths), Control()).coef
        if (before := gain) <= control.tol:
            break
    inside = search.inside(trial)
    search.measure(model, trial, np.flatnonzero(inside))
    errors = coordinates.variance_errors(x, search.covariance(inside))
    covariance = at.dispersion * factorised.root @ factorised.root.T
    mode = examine(setting, coef, at)
    return MixedFit(
        setting, mode, path, bool(gain <= control.tol), covariance, errors, method="pql"
    )
