"""The elastic net at many strengths, each fit starting from the last, and its cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.newton import Solution, minimise
from glmrate.engine.glm.problem import Problem
from glmrate.engine.penalised.combined import moved
from glmrate.engine.penalised.folds import Folds
from glmrate.engine.penalised.penalties import ElasticNet, TermPenalty, combine
from glmrate.engine.penalised.tuning import Fitter

_SPAN = 1e-4  # of a lasso's path, from the strength that first keeps every coefficient at zero
_PATH_TOL = 1e-9  # the step that is then taken leaves an error of about its square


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
        point = problem.evaluate(null.coef, observed=False)
        curvature = point.gram.main_diagonal()[net.columns] / net.scales**2
        curvature = curvature[curvature > 0] if curvature.any() else np.ones(1)
        top, bottom = 1e3 * curvature.max(), _SPAN * np.median(curvature)
        pull = (np.abs(point.score[net.columns]) / net.scales).max(initial=0)
        if net.l1_ratio > 0 and pull > 0:
            top = pull / net.l1_ratio * (1 + 1e-6)
            # Columns in large units enter early, and the path must go on to reach the others.
            lowest = _SPAN * top * np.sqrt(np.median(curvature) / curvature.max())
            bottom = min(lowest, bottom / (1 - net.l1_ratio)) if net.l1_ratio < 1 else lowest
        return np.geomspace(top, bottom, count)

    def walk(self, strengths: np.ndarray, share: float = 1.0) -> Iterator[tuple[Solution, float]]:
        """Each solution, with its deviance. `share` scales the penalties to part of a book."""
        fitter, solution = self.fitter, None
        problem, baseline = fitter.problem, fitter.baseline
        control = replace(fitter.control, tol=max(fitter.control.tol, _PATH_TOL), report=None)
        for strength in strengths:
            parts = [replace(self.net, strength=strength), *self.others]
            penalty = combine(parts, problem.matrix.width).times(share)
            if solution is None or solution.last is None or solution.separation is not None:
                solution = replace(fitter, control=control).fit(penalty, solution)
            else:
                # The last pass of one fit serves as the first of the next.
                point, active = solution.last, solution.active
                solution = minimise(problem, point, active, baseline, control, penalty)
            last = solution.last or problem.evaluate(solution.coef)
            yield solution, baseline.deviance_at(moved(last, solution.coef - last.coef).loss)

    def cross_validate(self, strengths: np.ndarray, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
        """The held-out deviance by fold and strength, and the weight of each fold."""
        whole, deviances, weights = total_weight(self.fitter.problem), [], []
        for training, held_out in folds.split(self.fitter.problem):
            weights.append(total_weight(held_out))
            path = replace(self, fitter=replace(self.fitter, problem=training))
            fits = path.walk(strengths, 1 - weights[-1] / whole)
            deviances.append([_deviance(held_out, fit.coef) for fit, _ in fits])
        return np.array(deviances), np.array(weights)


def _deviance(problem: Problem, coef: np.ndarray) -> float:
    def deviance(rows: Observations, eta: np.ndarray) -> float:
        mu = problem.link.inverse(eta)
        return problem.family.deviance(rows, mu) if problem.family.admits(mu) else np.inf

    total = float(problem.total(coef, deviance))
    return total if np.isfinite(total) else np.inf
