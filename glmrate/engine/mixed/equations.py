"""Estimating equations solved in two loops: coefficients inside, variances and the like outside."""

from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.bfgs import BoundedBFGS, Trial
from glmrate.engine.mixed.components import Components
from glmrate.engine.mixed.information import MixedFactorised
from glmrate.engine.mixed.start import Report, Setting

_MAX_STEPS = 200
_MANY_LEVELS = 50  # for each fixed column
_NEAR = 0.3  # in an effect, or in the log of a strength
_LONGEST = 2.0  # on the link's scale
_ROUNDING = 1e-6  # a gain this small that will not fall further
_ROUGH, _ROUGH_NUDGE = 1e-4, 0.05  # from this tolerance, differences are taken over a longer step


@dataclass(frozen=True)
class Step:
    """Newton's step from `coef`, and what the method found on the way."""

    coef: np.ndarray
    at: Components
    factorised: MixedFactorised
    score: np.ndarray
    step: np.ndarray
    found: Any
    lender: "Step | None" = None  # whose information on the fixed effects it has

    @property
    def gain(self) -> float:
        return float(self.step @ self.score) / self.at.dispersion


@dataclass(frozen=True)
class Equations:
    """What a method supplies."""

    setting: Setting
    tol: float = field(
        default=1e-13, kw_only=True
    )  # the gain at which the coefficients have settled

    def step(self, coef: np.ndarray, at: Components, last: Step | None) -> Step:
        raise NotImplementedError

    def lender(self, coef: np.ndarray, at: Components, last: Step | None) -> Step | None:
        """An earlier step near enough to lend its levels × fixed effects, which cost most.

        That is for curves beside many levels, where the variances hardly depend on that table.
        """
        setting, matrix = self.setting, self.setting.problem.matrix
        if last is None or setting.penalty is None or not setting.problem.link.unitless:
            return None
        if matrix.pattern.size < _MANY_LEVELS * setting.width:
            return None
        earlier = last.lender or last
        changes = (coef - earlier.coef) * matrix.reach, np.log(at.strengths / earlier.at.strengths)
        near = _NEAR if self.tol > Equations.tol else _NEAR / 30
        is_near = np.abs(np.concatenate(changes)).max() < near and at.family == earlier.at.family
        return earlier if is_near else None

    def assess(self, x: np.ndarray, root: Step) -> tuple[float, np.ndarray]:
        """The log-likelihood, and the equations of the coordinates as minus its gradient."""
        raise NotImplementedError

    def settle(self, coef: np.ndarray, at: Components, last: Step | None = None) -> Step:
        """The coefficients' root. Raises `LinAlgError` if there is none in reach."""
        setting, share, before = self.setting, 1.0, np.inf
        reach, width = setting.problem.matrix.reach * setting.problem.link.unitless, setting.width
        for _ in range(_MAX_STEPS):
            with np.errstate(all="ignore"):
                last = self.step(coef, at, last)
                gain = last.gain
            if not np.isfinite(gain):
                break
            stalled = gain > (0.5 if gain < 1e-9 else 0.8) * before
            if gain < self.tol or (stalled and gain < _ROUNDING):
                return last
            share, before = share / 2 if gain > before else min(1.5 * share, 1.0), gain
            # A mean is exponential in its effect, so a long step upwards overshoots.
            moves = np.abs(last.step) * reach + 1e-300
            tamed = np.log1p(moves) / moves
            tamed[:width] = _LONGEST / moves[:width].max(initial=_LONGEST)
            coef = coef + share * tamed * last.step
        raise LinAlgError("The coefficients did not settle.")

    def trial(self, x: np.ndarray, coef: np.ndarray, last: Step | None = None) -> Trial:
        root = self.settle(coef, self.setting.coordinates.unpack(x), last)
        with np.errstate(all="ignore"):
            log_likelihood, gradient = self.assess(x, root)
        if not np.isfinite(gradient.sum()):
            raise LinAlgError("The equations are not finite.")
        return Trial(x, 0.0, gradient, (root, log_likelihood))

    def __call__(self, x: np.ndarray, near: Trial) -> Trial | None:
        last = near.found[0]
        try:
            trial = self.trial(x, last.coef + last.step, last)
        except LinAlgError:
            return None
        # The equations are at best nearly a gradient, so the search gets their integral.
        rise = (trial.gradient + near.gradient) @ (x - near.x) / 2
        return Trial(x, near.value + rise, trial.gradient, trial.found)


@dataclass(frozen=True)
class Solved:
    root: Step
    x: np.ndarray
    path: list[tuple[Components, float]]
    converged: bool
    covariance: np.ndarray  # of the fixed effects, allowing for the coordinates' errors
    variance_errors: np.ndarray
    shape_at_bound: bool
    hessian: np.ndarray


def solve_equations(
    equations: Equations,
    coef: np.ndarray,
    x: np.ndarray,
    control: Control,
    report: Report,
    kind: type[BoundedBFGS] = BoundedBFGS,
) -> Solved:
    setting = equations.setting
    if control.tol >= _ROUGH:
        equations = replace(equations, tol=control.tol / 10)
    trial = equations.trial(x, coef)
    search = kind(*setting.coordinates.bounds(), np.eye(len(x)))
    if equations.tol > Equations.tol:
        search.nudge = _ROUGH_NUDGE
    if setting.hessian is None:
        search.measure(equations, trial, range(len(x)))
    else:
        search.hessian = setting.hessian.copy()
    search.make_convex()
    path = [(trial.found[0].at, trial.found[1])]
    for better in islice(search.descend(equations, trial, control.tol), control.max_iter):
        trial = better
        path.append((trial.found[0].at, trial.found[1]))
        report(len(path) - 1, *path[-1])
    gain = search.gain(trial)
    converged = gain <= control.tol or (len(path) <= control.max_iter and gain < _ROUNDING)

    root, inside = trial.found[0], search.inside(trial)
    follows = np.zeros((setting.width, len(x)))

    def nudged(x: np.ndarray, near: Trial) -> Trial | None:
        if (other := equations(x, near)) is not None:
            place, moved = np.abs(x - near.x).argmax(), other.found[0]
            change = (moved.coef + moved.step - root.coef - root.step)[: setting.width]
            follows[:, place] = change / (x - near.x)[place]
        return other

    if setting.with_errors:
        search.measure(nudged, trial, np.flatnonzero(inside))
    hessian = search.hessian.copy()
    inverse, directions = search.covariance(inside), root.factorised.root
    covariance = root.at.dispersion * directions @ directions.T + follows @ inverse @ follows.T
    errors = setting.coordinates.variance_errors(trial.x, inverse)
    at_bound = bool(setting.coordinates.given.shape) and not inside[-1]
    return Solved(root, trial.x, path, bool(converged), covariance, errors, at_bound, hessian)
