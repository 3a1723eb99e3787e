"""Penalties on a mixed model's fixed columns, whatever its method.

Once the levels are eliminated, what is left is the local quadratic of a GLM. On that, each term
chooses its strength and the active set finds which coefficients are at zero, as they do for a GLM.
Near the result every penalty is a quadratic, and the method fits the variances and coefficients
under it. The two steps take turns until neither moves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmrate._distributed import each, kept
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.newton import Control, Solution, minimise
from glmrate.engine.glm.penalty import NoPenalty
from glmrate.engine.glm.problem import Point
from glmrate.engine.matrix.gram import Gram, times
from glmrate.engine.mixed.correlated import fit_mixed
from glmrate.engine.mixed.information import GroupRidge, LocalPenalty, MixedFactorised
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.methods import MixedMethod
from glmrate.engine.mixed.start import MixedFit, Peak, Start, linearise
from glmrate.engine.penalised.active_set import dense_gram
from glmrate.engine.penalised.combined import Combined, moved
from glmrate.engine.penalised.folds import Folds
from glmrate.engine.penalised.paths import PenaltyPath, held_out_deviance, total_weight
from glmrate.engine.penalised.penalties import combine
from glmrate.engine.penalised.tuning import Fitter, degrees_of_freedom

_MAX_TURNS = 25
_ROUGH, _SETTLED = 1e-2, 1e-6  # in the log-likelihood, while strengths are chosen and at the end
_LONGEST = 2.0  # on the link's scale: a longer step may overshoot
_ON_PATH = Control(tol=1e-7)


@dataclass(frozen=True, kw_only=True)
class MixedSolution(Solution):
    """`coef` has the fixed effects alone."""

    mixed: MixedFit
    plain: Solution  # without the random terms
    penalty: Combined

    @cached_property
    def profile(self) -> tuple[Point, MixedFactorised]:
        """The local quadratic when the levels are free to follow, and how they follow."""
        setting, mode = self.mixed.setting, self.mixed.mode
        width, ridge = setting.width, setting.ridge(mode.at.strengths)
        if not isinstance(mode, Peak):
            factorised, score = mode.factorised, mode.score[:width] * ~setting.plain.active
            score = score + ridge.pull(mode.coef)[:width]
        else:
            _, score, gram = linearise(setting.under(mode.at), mode.coef)
            factorised = ridge.factorise(gram, setting.active)
            score = score[:width] - factorised.slopes.T @ (score - ridge.pull(mode.coef))[width:]
            if self.mixed.method == "laplace":
                score = -mode.at.dispersion * mode.by_fixed[:width]
        return _profiled(factorised, self.coef, score), factorised


def _profiled(factorised: MixedFactorised, coef: np.ndarray, score: np.ndarray) -> Point:
    # The subtraction may leave only rounding in a column that the levels can stand in for.
    damping = 1e-12 * factorised.gram.main_diagonal()[: len(coef)]
    return Point(coef, 0.0, score, dense_gram(factorised.schur + np.diag(damping)))


@dataclass(frozen=True, kw_only=True)
class MixedFitter(Fitter):
    """`problem` is without the random terms, and supplies the start and the aliased columns."""

    mixed: MixedProblem
    method: MixedMethod
    volume: float

    def fit(
        self, penalty: Combined, earlier: Any = None, start: np.ndarray | None = None
    ) -> MixedSolution:
        """Near enough to choose strengths by. `finish` makes it exact."""
        control = replace(self.method.control, tol=max(self.method.control.tol, _ROUGH / 10))
        method = replace(self.method, control=control, with_errors=False)
        if earlier is None or earlier.mixed.setting.problem.matrix.fixed is not self.problem.matrix:
            plain, earlier = super().fit(penalty, earlier, start), None
        elif penalty.free(0 * earlier.coef).all():
            plain = earlier.plain
        else:  # which coefficients have no limit depends on which are at zero
            start = np.where(np.isinf(penalty.l1), 0, earlier.plain.coef)
            plain = super().fit(
                penalty, earlier.plain, None if earlier.separation is not None else start
            )
            is_same = np.array_equal(_separated(plain), _separated(earlier))
            earlier = earlier if is_same else None
        return self._in_turns(method, penalty, plain, earlier, _ROUGH)

    def finish(self, penalty: Combined, solution: Any) -> MixedSolution:
        return self._in_turns(self.method, penalty, solution.plain, solution, _SETTLED)

    def quadratic(self, solution: Any) -> Point:
        """At its own minimum, which a rough fit has not quite reached."""
        return _minimum(solution.profile[0], solution.penalty, solution.active)

    def dispersion_at(self, solution: Any, penalty: Combined) -> float:
        return solution.mixed.resumed.at.dispersion

    def squared_scores(self, solution: Any) -> Gram:
        """Of the columns less their regression on the levels, whose own variance then counts."""
        setting, mode = solution.mixed.setting, solution.mixed.mode
        problem, factorised = setting.under(mode.at), solution.profile[1]

        def visit(rows: Observations, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            score = problem.family.loss_derivatives(problem.link, rows, eta, False)[1]
            return 0.0, score, score * score

        gram: Any = problem.tabulate(mode.coef, visit)[2]
        pattern, slopes = gram.pattern, factorised.slopes
        own = gram.entries[: pattern.size] + mode.at.dispersion * factorised.strengths
        pairs = gram.entries[pattern.size :], (pattern.first, pattern.second)
        half = sparse.csr_array(pairs, (pattern.size,) * 2) @ slopes + own[:, None] * slopes / 2
        shared = slopes.T @ (half - gram.cross)
        return dense_gram(gram.fixed + shared + shared.T)

    def _refit(self, penalty: Combined, earlier: Solution, proposal: np.ndarray) -> Solution:
        return self.fit(penalty, earlier)

    def _in_turns(
        self,
        method: MixedMethod,
        penalty: Combined,
        plain: Solution,
        solution: MixedSolution | None,
        tol: float,
    ) -> MixedSolution:
        n_iter = 0
        point = (
            self.problem.evaluate(plain.coef, False) if solution is None else solution.profile[0]
        )
        best = point if solution is None else _minimum(point, penalty, plain.active)
        for _ in range(_MAX_TURNS):
            free = self.estimated(penalty, best.coef, plain.active)
            local = _local(penalty, best, free, is_bounded=tol > _SETTLED)
            start = Start(replace(plain, coef=best.coef, active=free), local)
            problem, own = self.mixed, method
            if solution is not None:
                start = self._resuming(start, solution)
                problem = replace(problem, family=solution.mixed.components.family)
                if tol > _SETTLED:  # a power sets the deviance's scale, and so a strength's meaning
                    own = replace(method, given=replace(method.given, shape=None))
            fit = fit_mixed(own, problem, self.volume, start)
            n_iter += len(fit.path)
            coef = fit.mode.coef[: len(free)]
            solution = MixedSolution(
                coef,
                plain.active,
                n_iter,
                fit.converged,
                plain.separation,
                mixed=fit,
                plain=plain,
                penalty=penalty,
            )
            if penalty.free(0 * coef).all():  # a quadratic from the start
                return solution
            point = solution.profile[0]
            best = _minimum(point, penalty, plain.active)
            step = best.coef - coef
            gain = step @ times(penalty.curved(point.gram), step) / fit.resumed.at.dispersion / 2
            if gain < tol and (coef * penalty.signs >= 0).all():
                return solution
        assert solution is not None
        return replace(solution, converged=False)

    def _resuming(self, start: Start, solution: MixedSolution) -> Start:
        """From the last fit, with the fixed effects moved towards the new ones."""
        step, free = start.plain.coef - solution.coef, start.plain.active
        if self.problem.link.unitless:
            longest = _LONGEST / self.problem.matrix.reach
            step = np.where(free, np.clip(step, -longest, longest), step)
        mode, slopes = solution.mixed.resumed, solution.profile[1].slopes
        coef = mode.coef + np.append(step, -slopes @ step)
        coef[: len(free)][~free] = start.plain.coef[~free]
        return replace(start, earlier=solution.mixed, coef=coef)


def _separated(solution: Solution) -> np.ndarray:
    return np.flatnonzero([] if solution.separation is None else solution.separation)


def _minimum(point: Point, penalty: Combined, active: np.ndarray) -> Point:
    """Of the local quadratic and the penalty. The last fit may have crossed a constraint."""
    point = moved(point, -point.coef * (point.coef * penalty.signs < 0))
    return moved(point, penalty.step(point, active)[0])


def _local(penalty: Combined, best: Point, free: np.ndarray, *, is_bounded: bool) -> LocalPenalty:
    """At their joint minimum, the penalty's gradient is the score.

    A lasso's tangent falls without end, and a growing variance could follow it down. While the
    variances are still far off, a parabola with its lowest point at zero takes its place.
    """
    coef, slope, near = best.coef, best.score * free, penalty.near(best.coef)
    curvature = near.curved(dense_gram(np.zeros((len(coef),) * 2))).core
    edf = float(degrees_of_freedom(best.gram, near, free).sum())
    if is_bounded:
        kinked = np.flatnonzero(free & (coef != 0) & ~penalty.free(0 * coef))
        curvature[kinked, kinked] += np.maximum(
            (slope - curvature @ coef)[kinked] / coef[kinked], 0
        )
    return LocalPenalty(coef, slope, curvature, edf, bool(penalty.blocks))


@dataclass(frozen=True)
class _Joint(NoPenalty):
    """The ridge on the levels, with the penalty on the fixed columns."""

    ridge: GroupRidge
    fixed: Combined

    def value(self, coef: np.ndarray) -> float:
        return self.ridge.value(coef) + self.fixed.value(coef[: len(self.fixed.l1)])

    def step(self, point: Point, active: np.ndarray) -> tuple[np.ndarray, float]:
        width, factorised = len(self.fixed.l1), self.ridge.factorise(point.gram, active)
        own, by_level = np.split(point.score - self.ridge.pull(point.coef), [width])
        local = _profiled(factorised, point.coef[:width], own - factorised.slopes.T @ by_level)
        step, saving = self.fixed.step(local, active[:width])
        levels = factorised.random.solve(by_level)
        return np.append(step, levels - factorised.slopes @ step), saving + levels @ by_level


@dataclass(frozen=True)
class MixedPath(PenaltyPath):
    """Every fit has its own levels, at their modes. The variances come from a mild penalty."""

    fitter: MixedFitter

    @cached_property
    def _mild(self) -> MixedSolution:
        net = replace(self.net, strength=self.strengths(4)[2])
        return self.fitter.fit(combine([net, *self.others], self.fitter.problem.matrix.width))

    def walk(
        self, strengths: np.ndarray, share: float = 1.0, error: float = 0.0
    ) -> Iterator[tuple[Solution, float]]:
        problem = self._mild.mixed.setting.under(self._mild.mixed.components)
        for solution in self._solutions(problem, strengths, share):
            fixed = replace(solution, coef=solution.coef[: len(self._mild.coef)])
            yield fixed, held_out_deviance(problem, solution.coef)

    def cross_validate(self, strengths: np.ndarray, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
        """A row of no weight stands for one that is left out, so the levels keep their places."""
        problem = self._mild.mixed.setting.under(self._mild.mixed.components)
        whole, fold_of = total_weight(problem), folds.assign(self.fitter.problem)
        deviances, weights = [], []
        for fold in range(folds.n_folds):
            held_out, rest = (
                replace(problem, rows=kept(each(_only, problem.rows, chosen)))
                for chosen in (fold_of == fold, fold_of != fold)
            )
            weights.append(total_weight(held_out))
            fits = self._solutions(rest, strengths, 1 - weights[-1] / whole)
            deviances.append([held_out_deviance(held_out, fit.coef) for fit in fits])
        return np.array(deviances), np.array(weights)

    def _solutions(
        self, problem: MixedProblem, strengths: np.ndarray, share: float
    ) -> Iterator[Solution]:
        mild = self._mild
        setting, width = replace(mild.mixed.setting, penalty=None), len(mild.coef)
        ridge = setting.ridge(mild.mixed.resumed.at.strengths)
        active = np.append(mild.active, setting.active[width:])
        point = problem.evaluate(np.append(self.fitter.origin.coef, np.zeros(len(ridge.strengths))))
        scale = replace(setting.baseline, loss=point.loss)
        for strength in strengths:
            penalty = combine([replace(self.net, strength=strength), *self.others], width)
            joint = _Joint(ridge, penalty.times(share))
            yield (solution := minimise(problem, point, active, scale, _ON_PATH, joint))
            point = solution.last or point


def _only(rows: Observations, chosen: np.ndarray) -> Observations:
    return replace(rows, weight=rows.weight * chosen)
