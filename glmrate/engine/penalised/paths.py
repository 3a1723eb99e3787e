"""The elastic net at many strengths, each fit starting from the last, and its cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from glmrate._threads import ordered_map
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.bounds import is_bounded
from glmrate.engine.glm.large import is_large
from glmrate.engine.glm.newton import Baseline, Solution, advance, minimise
from glmrate.engine.glm.pools import Pools, pools_of
from glmrate.engine.glm.problem import Point, Problem
from glmrate.engine.penalised.combined import Combined, moved
from glmrate.engine.penalised.folds import Folds
from glmrate.engine.penalised.penalties import ElasticNet, TermPenalty, combine
from glmrate.engine.penalised.tuning import Fitter

_SPAN = 1e-4  # of a lasso's path, from the strength that first keeps every coefficient at zero
_PATH_TOL = 1e-9  # the step that is then taken leaves an error of about its square
_PATH_ERROR = 1e-8
FOLD_ERROR = 2e-5  # of a fit that is wanted only for its deviance
_MOST_PASSES = 12


def total_weight(problem: Problem) -> float:
    return float(problem.total(None, lambda rows, _: rows.weight.sum()))


def column_deviations(problem: Problem) -> np.ndarray:
    """Each column's weighted standard deviation, or 1 if it is constant."""
    total, sums, gram = problem.tabulate(
        np.zeros(problem.matrix.width),
        lambda rows, _: (rows.weight.sum(), rows.weight.copy(), rows.weight.copy()),
    )
    squares = gram.main_diagonal() / total
    variance = squares - (sums / total) ** 2
    return np.sqrt(np.where(variance > 1e-13 * squares, variance, 1.0))


@dataclass(frozen=True)
class PenaltyPath:
    """The elastic net `net` varies, beside `others` that keep their strengths."""

    fitter: Fitter
    net: ElasticNet
    others: Sequence[TermPenalty]

    def strengths(self, count: int) -> np.ndarray:
        """From one that leaves nothing of the penalised terms to one that hardly shrinks them."""
        problem, net = self.fitter.problem, self.net
        closed = replace(net, l1_ratio=1.0, strength=np.inf)
        null = self.fitter.fit(combine([closed, *self.others], problem.matrix.width))
        point = self.fitter.quadratic(null)
        curvature = point.gram.main_diagonal()[net.columns] / net.scales**2
        curvature = curvature[curvature > 0] if curvature.any() else np.ones(1)
        top, bottom = 1e3 * curvature.max(), _SPAN * np.median(curvature)
        pull = net.pull(point.score)
        if net.l1_ratio > 0 and pull > 0:
            top = pull / net.l1_ratio * (1 + 1e-6)
            # Columns in large units enter early, and the path must go on to reach the others.
            lowest = _SPAN * top * np.sqrt(np.median(curvature) / curvature.max())
            bottom = min(lowest, bottom / (1 - net.l1_ratio)) if net.l1_ratio < 1 else lowest
        return np.geomspace(top, bottom, count)

    def walk(
        self, strengths: np.ndarray, share: float = 1.0, error: float = _PATH_ERROR
    ) -> Iterator[tuple[Solution, float]]:
        """Each solution, with its deviance. `share` scales the penalties to part of a book.

        On a large table, a coefficient may be left about `error` from its optimum.
        """
        fitter = self.fitter
        if self._pools is not None:
            fitter = replace(fitter, problem=self._pools.problem())
        within_pools = self.fitter.baseline.deviance - fitter.baseline.deviance
        for solution, deviance in self._walk(fitter, strengths, share, error):
            yield solution, deviance + within_pools

    @cached_property
    def _pools(self) -> Pools | None:
        return pools_of(self.fitter.problem)

    def _walk(
        self, fitter: Fitter, strengths: np.ndarray, share: float, error: float
    ) -> Iterator[tuple[Solution, float]]:
        solution = None
        problem, baseline = fitter.problem, fitter.baseline
        control = replace(fitter.control, tol=max(fitter.control.tol, _PATH_TOL), report=None)
        is_long = is_large(problem if self._pools is None else self._pools.source, control)
        follower = _Follower(problem, baseline, error) if is_long else None
        for strength in strengths:
            parts = [replace(self.net, strength=strength), *self.others]
            penalty = combine(parts, problem.matrix.width).times(share)
            is_fresh = solution is None or solution.last is None or is_bounded(problem)
            if is_fresh or solution is None or solution.separation is not None:
                solution = replace(fitter, control=control).fit(penalty, solution)
            elif follower and (followed := follower.next(solution, penalty)):
                solution = followed
            else:
                # The last pass of one fit serves as the first of the next, if it was exact.
                point = problem.evaluate(solution.coef) if follower else solution.last
                assert point is not None
                solution = minimise(problem, point, solution.active, baseline, control, penalty)
            last = solution.last or problem.evaluate(solution.coef)
            yield solution, baseline.deviance_at(moved(last, solution.coef - last.coef).loss)

    def cross_validate(self, strengths: np.ndarray, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
        """The held-out deviance by fold and strength, and the weight of each fold."""
        problem = self.fitter.problem
        whole, fold_of = total_weight(problem), folds.assign(problem)
        # Two folds at once keep the cores busy while either solves for its step.
        at_once = 2 if problem.threads in (2, 3) else 1
        source = problem if at_once == 1 else replace(problem, threads=1)
        subset = source.subset
        if self._pools is not None:
            subset = replace(self._pools, source=source).problem

        def judge(fold: int) -> tuple[list[float], float]:
            held_out = source.subset(fold_of == fold)
            weight = total_weight(held_out)
            fitter = replace(self.fitter, problem=subset(fold_of != fold))
            fits = self._walk(fitter, strengths, 1 - weight / whole, FOLD_ERROR)
            return _deviances(held_out, [fit.coef for fit, _ in fits]), weight

        found = list(ordered_map(judge, range(folds.n_folds), at_once))
        return np.array([own for own, _ in found]), np.array([weight for _, weight in found])


@dataclass
class _Follower:
    """Follows a path with as few passes as it can, since each fit begins beside the last.

    A step errs by about its own length times the distance from where the information was built.
    """

    problem: Problem
    baseline: Baseline
    error: float
    built: Point | None = None
    n_since: int = 0  # passes for the score alone, since then

    def next(self, earlier: Solution, penalty: Combined) -> Solution | None:
        """None leaves the fit to Newton's method."""
        problem, point, active = self.problem, earlier.last, earlier.active
        reach, rounding = problem.matrix.reach, 1e-13 * self.baseline.size
        for n_iter in range(1, _MOST_PASSES):
            if point is None:
                break
            if self.built is None or self.built.gram is not point.gram:
                self.built, self.n_since = point, 0
            try:
                step = penalty.step(point, active)[0]
            except LinAlgError:
                break
            coef = point.coef + step
            move, drift = (np.abs(d * reach).max() for d in (step, coef - self.built.coef))
            share = max(move, drift)
            # Under a strong penalty the score is far from 0, so a deviance feels any error at once.
            is_felt = abs(point.score @ step) * share > 2e-9 * self.baseline.deviance
            if move * share <= self.error and not is_felt:
                return Solution(coef, active, n_iter, True, None, point)
            self.n_since += 1
            exact = self.n_since > problem.gram_cost or drift > 0.5
            point = advance(problem, point, step, penalty, rounding, exact=exact)
        return None


def _deviances(problem: Problem, coefs: list[np.ndarray]) -> list[float]:
    """On a large table the losses are quicker, and differ as half the deviances do."""
    first = held_out_deviance(problem, coefs[0])
    if not (problem.is_compiled and np.isfinite(first)):
        return [first, *(held_out_deviance(problem, coef) for coef in coefs[1:])]
    losses = np.array([problem.slope(coef).loss for coef in coefs])
    if np.abs(losses[0]) > 1e3 * first:  # the differences would keep too few digits
        return [held_out_deviance(problem, coef) for coef in coefs]
    return np.nan_to_num(first + 2 * (losses - losses[0]), nan=np.inf, posinf=np.inf).tolist()


def held_out_deviance(problem: Problem, coef: np.ndarray) -> float:
    def deviance(rows: Observations, eta: np.ndarray) -> float:
        mu = problem.link.inverse(eta)
        if is_bounded(problem):  # a row a little past the bound loses nothing, if its y is on it
            mu = np.where(rows.y == 0, np.maximum(mu, 1e-100), mu)
            if problem.family.is_chance:
                mu = np.where(rows.y == 1, np.minimum(mu, 1 - 1e-15), mu)
        return problem.family.deviance(rows, mu) if problem.family.admits(mu) else np.inf

    total = float(problem.total(coef, deviance))
    return total if np.isfinite(total) else np.inf
