"""Correlated effects, as independent ones on other columns.

An intercept and a slope on x with any covariance are an independent intercept and slope on x + c.
In general the effects are a unit triangular `shear` times independent ones. So every method fits
them as it is, and an intercept stays one. The shear is searched in a loop outside the method.
"""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import linalg

from glmrate.engine.mixed.bfgs import BoundedNewton, Trial
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.methods import MixedMethod, fit_by
from glmrate.engine.mixed.start import MixedFit, Peak, Shear, Start, informed
from glmrate.errors import DataError

_FARTHEST = 7.0  # a coordinate at which the slope is a 500th of the intercept
_NUDGE = 1e-2
_PROBE = 2.0


def fit_mixed(
    method: MixedMethod, problem: MixedProblem, volume: float, start: Start | None = None
) -> MixedFit:
    """`fit_by`, with the correlations that `method.correlated` asks for."""
    if not method.correlated:
        return fit_by(method, problem, volume, start)
    rough = replace(method, with_errors=False)
    profile = _Profile(rough, problem, volume, *_orthogonal(problem, method.correlated))
    earlier = start and start.earlier and start.earlier.shear
    trial = profile.trial(earlier.x if earlier else np.zeros(len(method.correlated)), start)
    for _ in range(2):  # how thin the groups are depends on the correlations too
        chosen = trial.found
        pinned = replace(profile, method=_pinned(rough, chosen))
        trial, search, converged = _search(pinned, trial)
        if not method.with_errors:
            return replace(trial.found, converged=converged)
        trial = replace(profile, method=method).resumed(trial.x, trial.found)
        if trial.found.method == chosen.method:
            break
    return replace(_with_errors(pinned, search, trial), converged=converged)


def _pinned(method: MixedMethod, fit: MixedFit) -> MixedMethod:
    """A change of method in mid-search would be a jump in the gradient."""
    if method.name != "auto" or method.by_variance_seen:
        return method
    return replace(method, name=fit.method, nodes=max(fit.nodes, method.nodes))


def _orthogonal(
    problem: MixedProblem, pairs: tuple[tuple[int, int], ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The shear that centres each slope's number on the columns before it, and their sizes."""
    pattern, zeros = problem.matrix.pattern, np.zeros(problem.matrix.width)
    gram: Any = problem.random_part().tabulate(zeros, lambda rows, eta: (0, eta, rows.weight))[2]
    sums = gram.entries
    squares = np.diag(pattern.by_term(sums))
    for pair in pairs:
        squares[pair] = squares[pair[::-1]] = sums[pattern.pair(*pair)].sum()
    root = linalg.cholesky(squares + 1e-15 * np.diag(squares.diagonal()))
    if (root.diagonal() ** 2 < 1e-13 * squares.diagonal()).any():
        raise DataError(
            "A correlated slope is on a number that is constant, or that repeats another of its "
            "term. Take it out of the random term."
        )
    return linalg.solve_triangular(root, np.diag(root.diagonal())), root.diagonal()


@dataclass(frozen=True)
class _Profile:
    """The equations of the shear's coordinates, with all else fitted."""

    method: MixedMethod
    problem: MixedProblem
    volume: float
    centring: np.ndarray
    sizes: np.ndarray

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = np.transpose(self.method.correlated)
        return first, second

    def shear(self, x: np.ndarray) -> Shear:
        (first, second), centred = self.places, np.eye(len(self.sizes))
        centred[first, second] = np.sinh(x) * self.sizes[second] / self.sizes[first]
        return Shear(x, self.centring @ centred, centred)

    def __call__(self, x: np.ndarray, near: Trial) -> Trial | None:
        try:
            trial = self.resumed(x, near.found)
        except linalg.LinAlgError:
            return None
        # Where a slope has lost its variance every shear is as good, which would end the search.
        return None if (self.flat(trial) & ~self.flat(near)).any() else trial

    def flat(self, trial: Trial) -> np.ndarray:
        return trial.found.components.variances[self.places[1]] == 0

    def resumed(self, x: np.ndarray, fit: MixedFit) -> Trial:
        assert fit.shear is not None
        setting, coef = fit.setting, fit.mode.coef.copy()
        change = linalg.solve_triangular(self.shear(x).matrix, fit.shear.matrix)
        spans, old = setting.problem.matrix.pattern.spans, fit.mode.coef[setting.width :]
        for i, j in self.method.correlated:
            coef[setting.width :][spans[i]] += change[i, j] * old[spans[j]]
        return self.trial(x, Start(setting.plain, setting.penalty, fit, coef))

    def trial(self, x: np.ndarray, start: Start | None) -> Trial:
        shear, (first, second) = self.shear(x), self.places
        problem = self.problem.sheared(shear.matrix)
        if start is not None and (earlier := start.earlier) is not None:
            problem = replace(problem, family=earlier.components.family)
            setting = informed(replace(earlier.setting, problem=problem))
            start = replace(start, earlier=replace(earlier, setting=setting))
        fit = replace(fit_by(self.method, problem, self.volume, start), shear=shear)
        pulls = np.zeros(shear.matrix.shape)
        pulls[first, second] = [_pull(fit, i, j) for i, j in self.method.correlated]
        by_entry = linalg.solve_triangular(shear.centred, pulls, trans="T")[first, second]
        return Trial(x, 0.0, -by_entry * np.cosh(x) * self.sizes[second] / self.sizes[first], fit)


def _pull(fit: MixedFit, first: int, second: int) -> float:
    """The log-likelihood's slope in the regression of one term's effects on another's."""
    setting, mode = fit.setting, fit.mode
    at, factorised, pattern = mode.at, mode.factorised, setting.problem.matrix.pattern
    if at.variances[second] == 0:
        return 0.0
    a, b, levels = pattern.spans[first], pattern.spans[second], mode.coef[setting.width :]
    entries, product = pattern.pair(first, second), levels[a] @ levels[b]
    if isinstance(mode, Peak) and fit.method == "laplace":
        product -= mode.skew[a] @ levels[b] + mode.skew[b] @ levels[a]
    is_restricted = setting.is_restricted or fit.method == "pql"
    if is_restricted and isinstance(mode, Peak):
        gram = setting.under(at).evaluate(mode.coef, observed=fit.method == "laplace").gram
        factorised = setting.ridge(at.strengths).factorise(gram, setting.active)
    product += at.dispersion * factorised.inverse[entries].sum()
    if fit.conditional is not None and fit.conditional.products is not None:
        product = fit.conditional.products[entries].sum()
    if is_restricted:
        loadings = factorised.slopes @ factorised.root
        product += at.dispersion * np.vdot(loadings[a], loadings[b])
    return float(at.strengths[first] * product / at.dispersion)


def _search(profile: _Profile, trial: Trial) -> tuple[Trial, BoundedNewton, bool]:
    size, control = len(trial.x), profile.method.control
    # A slope with no variance of its own may still be a multiple of the intercept.
    for place in np.flatnonzero(profile.flat(trial)):
        for step in (_PROBE, -_PROBE):
            if profile.flat(trial)[place]:
                other = profile(np.where(np.arange(size) == place, step, trial.x), trial)
                trial = trial if other is None or profile.flat(other)[place] else other
    bound = np.full(size, _FARTHEST)
    search = BoundedNewton(-bound, bound, np.eye(size), _NUDGE)
    search.measure(profile, trial, range(size))
    search.make_convex()
    tol = max(control.tol, 1e-9)
    for better in islice(search.descend(profile, trial, tol), control.max_iter):
        trial = better
    return trial, search, trial.found.converged and search.gain(trial) <= max(tol, 1e-4)


def _with_errors(profile: _Profile, search: BoundedNewton, trial: Trial) -> MixedFit:
    """The errors of the fixed effects and of the variances, allowing for the shear's."""
    fit, width = trial.found, trial.found.setting.width

    def estimates(fit: MixedFit) -> np.ndarray:
        return np.append(fit.mode.coef[:width], fit.variances)

    follows = np.zeros((len(estimates(fit)), len(trial.x)))

    def nudged(x: np.ndarray, near: Trial) -> Trial | None:
        if (other := profile(x, near)) is not None:
            place = np.abs(x - near.x).argmax()
            follows[:, place] = (estimates(other.found) - estimates(fit)) / (x - near.x)[place]
        return other

    inside = search.inside(trial) & ~profile.flat(trial)
    search.measure(nudged, trial, np.flatnonzero(inside))
    more = follows @ search.covariance(inside) @ follows.T
    squares = (
        fit.shear.matrix**4 @ np.nan_to_num(fit.variance_errors) ** 2 + more.diagonal()[width:]
    )
    errors = np.where((fit.variances > 0) & (squares > 0), np.sqrt(squares), np.nan)
    return replace(fit, covariance=fit.covariance + more[:width, :width], variance_errors=errors)
