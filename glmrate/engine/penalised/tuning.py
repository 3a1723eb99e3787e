"""A penalised fit: its start, the strengths that its terms choose, and its degrees of freedom."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmrate.engine.glm.bounds import minimise_within
from glmrate.engine.glm.dispersion import pearson_dispersion
from glmrate.engine.glm.newton import Baseline, Control, Solution
from glmrate.engine.glm.problem import Point, Problem
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.engine.glm.statistics import measure, squared_scores
from glmrate.engine.matrix.aliasing import clearly_independent, find_aliased
from glmrate.engine.matrix.gram import Factorised, Gram
from glmrate.engine.penalised.active_set import restricted
from glmrate.engine.penalised.combined import Combined, moved
from glmrate.engine.penalised.penalties import Evidence, TermPenalty, combine

_MAX_ROUNDS = 12


@dataclass(frozen=True)
class Fitter:
    """One problem, to be fitted under one penalty after another."""

    problem: Problem
    control: Control
    dispersion: float | None = None  # None if it is to be estimated

    @cached_property
    def baseline(self) -> Baseline:
        problem = self.problem
        return fit_baseline(problem.rows, problem.family, problem.link, problem.threads)

    @cached_property
    def origin(self) -> Point:
        """One rate for all, which every constraint allows."""
        coef = np.zeros(self.problem.matrix.width)
        if self.problem.matrix.has_intercept:
            coef[0] = self.baseline.intercept
        elif not self.problem.link.unitless:  # zero may be an impossible mean
            coef = solve(self.problem, self.baseline, Control(max_iter=1)).coef
        return self.problem.evaluate(coef)

    @cached_property
    def counts(self) -> Gram:
        zeros = np.zeros(self.problem.matrix.width)
        return self.problem.tabulate(zeros, lambda _, eta: (0, eta, np.ones(len(eta))))[2]

    def fit(
        self, penalty: Combined, earlier: Solution | None = None, start: np.ndarray | None = None
    ) -> Solution:
        """From `start` or else from the earlier solution, whose aliased columns are kept."""
        point: Point | None = None
        if earlier is None:
            active = ~self._aliased(penalty)
        else:
            active = earlier.active
            if start is None and earlier.separation is None:
                start = earlier.coef
        if start is not None:
            point = self.problem.evaluate(start)
        if point is None or not point.is_valid:
            point = self.origin
        return minimise_within(self.problem, point, active, self.baseline, self.control, penalty)

    def finish(self, penalty: Combined, solution: Solution) -> Solution:
        """For a fitter whose `fit` stops short while the strengths are still being chosen."""
        return solution

    def quadratic(self, solution: Solution) -> Point:
        """The score and the expected information, without the penalty."""
        return self.problem.evaluate(solution.coef, observed=False)

    def squared_scores(self, solution: Solution) -> Gram:
        return squared_scores(self.problem, solution.coef)

    def dispersion_at(self, solution: Solution, penalty: Combined) -> float:
        return self._dispersion(solution.coef, penalty, solution.active)

    def gentle(self, penalties: list[TermPenalty]) -> list[TermPenalty]:
        """With a weak strength for each term that is to choose its own."""
        if not any(penalty.tuning for penalty in penalties):
            return penalties
        origin = self.origin.coef
        diagonal = self.problem.evaluate(origin, observed=False).gram.main_diagonal()
        dispersion = self._dispersion(origin)
        return [p.gentle(diagonal[p.columns], dispersion) if p.tuning else p for p in penalties]

    def tune(self, penalties: list[TermPenalty]) -> tuple[list[TermPenalty], Solution]:
        """Let each term choose its strength on the local quadratic, refit, and repeat."""
        width = self.problem.matrix.width
        solution = self.fit(combine(penalties, width))
        if not any(penalty.tuning for penalty in penalties):
            return penalties, solution
        n_iter = solution.n_iter
        for _ in range(_MAX_ROUNDS):
            dispersion = self.dispersion_at(solution, combine(penalties, width))
            point, before = self.quadratic(solution), penalties
            for place, penalty in enumerate(before):
                if not penalty.tuning or not solution.active[penalty.columns].any():
                    continue
                said = _profile(point, combine(penalties, width), solution.active, penalty.columns)
                tuned = penalty.tuned(Evidence(*said, dispersion))
                if tuned is not penalty:
                    penalties = [*penalties[:place], tuned, *penalties[place + 1 :]]
                    point = moved(point, combine(penalties, width).step(point, solution.active)[0])
            if penalties is before:
                break
            solution = self._refit(combine(penalties, width), solution, point.coef)
            if solution.separation is not None:
                separated = solution.separation != 0
                penalties = [
                    p.guarded(dispersion) if p.tuning and separated[p.columns].any() else p
                    for p in penalties
                ]
                solution = self.fit(combine(penalties, width), solution)
            n_iter += solution.n_iter
        while self.dispersion is None and (fewer := self._confirmed(penalties, solution)):
            penalties, total = fewer, combine(fewer, width)
            solution = self.fit(total, solution, np.where(np.isinf(total.l1), 0, solution.coef))
            n_iter += solution.n_iter
        return penalties, replace(solution, n_iter=n_iter)

    def _confirmed(
        self, penalties: list[TermPenalty], solution: Solution
    ) -> list[TermPenalty] | None:
        """The penalties without the steps that a few large losses made, or None if there are none.

        One dispersion for all rows understates the noise of a thin group that holds such a loss.
        So a step must also stand against its own rows' variance, which the sandwich gives.
        """
        if not any(len(penalty.selected) for penalty in penalties):
            return None
        problem, coef = self.problem, solution.coef
        total = combine(penalties, problem.matrix.width).near(coef)
        information = total.curved(self.quadratic(solution).gram).damped()
        factorised = Factorised(information, solution.active & total.free(coef))
        pooled = factorised.covariance().times(self.dispersion_at(solution, total))
        own = factorised.covariance(self.squared_scores(solution))
        # The gap between two rates over their mean. Unlike a log, one loss cannot raise it far.
        gaps = 2 * np.tanh(coef / 2) if problem.link.unitless else coef
        for place, penalty in enumerate(penalties):
            columns = penalty.selected
            plain = pooled.block(columns)
            # Rows that fit exactly have no variance of their own.
            for steps, covariance in ((gaps, own.block(columns) + 0.01 * plain), (coef, plain)):
                if (fewer := penalty.confirmed(steps[columns], covariance)) is not penalty:
                    return [*penalties[:place], fewer, *penalties[place + 1 :]]
        return None

    def estimated(self, penalty: Combined, coef: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The columns that were free to move, less any that the others make redundant."""
        free, penalty = active & penalty.free(coef), penalty.near(coef)
        if (penalty.l1[free] > 0).any():
            free &= ~find_aliased(self._stiffened(penalty), free)
        return free

    def _refit(self, penalty: Combined, earlier: Solution, proposal: np.ndarray) -> Solution:
        """From the quadratic's proposal, unless it has overshot to be worse than no model."""
        point = self.problem.evaluate(proposal)
        if not point.is_valid or point.loss > self.origin.loss:
            point = self.origin
        active = earlier.active
        return minimise_within(self.problem, point, active, self.baseline, self.control, penalty)

    def _aliased(self, penalty: Combined) -> np.ndarray:
        """Only where there is no penalty can the data leave a coefficient open."""
        penalty = penalty.near(np.zeros(len(penalty.l1)))
        open_ = (penalty.l1 == 0) & (penalty.l2 == 0)
        if open_.sum() < 2 or clearly_independent(penalty.curved(self.origin.gram), open_):
            return np.zeros_like(open_)
        return find_aliased(self._stiffened(penalty), open_)

    def _stiffened(self, penalty: Combined) -> Gram:
        """The counts, with each quadratic penalty made as large as they are."""
        diagonal = self.counts.main_diagonal()
        blocks = [
            (columns, root * np.sqrt(diagonal[columns].sum() / (root**2).sum()))
            for columns, root in penalty.blocks
            if root.count_nonzero()
        ]
        return replace(penalty, l2=(penalty.l2 > 0) * diagonal, blocks=blocks).curved(self.counts)

    def _dispersion(
        self, coef: np.ndarray, penalty: Combined | None = None, active: np.ndarray | None = None
    ) -> float:
        if self.dispersion is not None:
            return self.dispersion
        statistics, used = measure(self.problem, coef), 1.0
        if penalty is not None and active is not None:
            free = active & penalty.free(coef)
            used = degrees_of_freedom(statistics.information, penalty.near(coef), free).sum()
        n_rows = self.problem.matrix.n_rows
        statistic = max(statistics.pearson, 1e-12 * self.baseline.deviance, 1e-100)
        return pearson_dispersion(statistic, n_rows, min(used, n_rows - 1))


def degrees_of_freedom(information: Gram, penalty: Combined, free: np.ndarray) -> np.ndarray:
    """Each column's share of the effective number of parameters: 1, less what it is shrunk by."""
    shares = 1.0 * free
    if not penalty.blocks and not penalty.l2.any():
        return shares
    covariance = Factorised(penalty.curved(information).damped(), free).covariance()
    ridged = np.flatnonzero(penalty.l2)
    each = sparse.eye_array(len(free), format="csr")[ridged]
    shares[ridged] -= penalty.l2[ridged] * covariance.std_errors(each) ** 2
    for columns, root in penalty.blocks:
        places = np.searchsorted(information.rest, columns)
        shares[columns] -= (root.T @ (root @ covariance.core[np.ix_(places, places)])).diagonal()
    return shares


def _profile(
    point: Point, penalty: Combined, active: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One term's information and its score at zero, without its own penalty, as the rest adjust."""
    own, penalty = np.zeros(len(active), dtype=bool), penalty.near(point.coef)
    own[columns] = active[columns]
    chosen = own | (active & penalty.free(point.coef))
    blocks = [block for block in penalty.blocks if not np.array_equal(block[0], columns)]
    gram = restricted(replace(penalty, blocks=blocks).curved(point.gram), chosen)
    core, mine = gram.damped().eliminate()[1], own[chosen][gram.rest]
    others = core[~mine][:, ~mine]
    others[np.diag_indices_from(others)] += 1e-11 * gram.core.diagonal()[~mine] + 1e-200
    lower = linalg.cholesky(others, lower=True, check_finite=False)
    shared = linalg.solve_triangular(lower, core[~mine][:, mine], lower=True, check_finite=False)
    information = core[mine][:, mine] - shared.T @ shared
    information[np.diag_indices_from(information)] += 1e-11 * gram.core.diagonal()[mine]
    return information, point.score[own] + information @ point.coef[own], active[columns]
