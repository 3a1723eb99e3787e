"""Generalised estimating equations (Liang and Zeger, 1986), and errors that are robust by group.

With d = sqrt(information) and e = Pearson's residual for each row, and R the working correlation,
the equations are X' d R⁻¹ e = 0 and their information is X' d R⁻¹ d X.
"""

from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.families.observations import Observations
from glmrate.engine.gee.correlations import Correlation, Independence
from glmrate.engine.gee.panel import Block, Combinations, Panel, Products
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix.aliasing import find_aliased
from glmrate.engine.matrix.covariance import SEPARATION
from glmrate.engine.matrix.gram import Gram, factorise
from glmrate.errors import DataError

_MAX_RETREATS = 30
_LONGEST_STEP = 2.0  # on the scale of a unitless link
_MEMORY = 4  # earlier steps that the next one learns from


@dataclass(frozen=True)
class State:
    """The residuals at `coef`, and what they say of the scale and the correlation."""

    coef: np.ndarray
    root: np.ndarray  # d
    residuals: np.ndarray
    scale: float
    rounding: float  # a sum of squared residuals below this is no more than rounding
    correlation: Correlation


class Equations:
    """`problem` has its rows in the panel's order. Rows that `separation` moves teach nothing."""

    def __init__(
        self, problem: Problem, structure: Independence, separation: np.ndarray | None = None
    ) -> None:
        self.problem, self.structure, self.panel = problem, structure, structure.panel
        self.products = Products(problem.matrix, self.panel)
        self._live = None
        if separation is not None:
            moves = np.zeros(self.panel.n_rows)
            effects = problem.matrix.effects(separation)
            problem.matrix.add_effects(moves, effects, slice(0, len(moves)))
            self._live = np.abs(moves) <= SEPARATION

    def state(self, coef: np.ndarray) -> State | None:
        """None if some row's mean is impossible."""
        problem, n = self.problem, self.panel.n_rows
        effects, root, residuals = problem.matrix.effects(coef), np.empty(n), np.empty(n)

        def add(block: Block, sums: np.ndarray) -> None:
            rows, eta = _predict(problem, effects, block)
            d, e = root[block.rows], residuals[block.rows]
            loss, score, information = problem.family.loss_derivatives(
                problem.link, rows, eta, False
            )
            np.sqrt(information, out=d)
            np.divide(score, np.maximum(d, 1e-150), out=e)
            if self._live is not None:
                d *= self._live[block.rows]
                e *= self._live[block.rows]
            size = information.sum() if problem.link.unitless else information @ (eta * eta)
            sums[:3] += loss, e @ e, size
            self.structure.add(sums[3:], block, e)

        sums = self.panel.add_up(add, 3 + self.structure.n_sums)
        if not np.isfinite(sums).all():
            return None
        scale, rounding = sums[1] / n, 1e-24 * sums[2]
        products = sums[3:] / scale if sums[1] > 1e4 * rounding else 0 * sums[3:]
        return State(coef, root, residuals, scale, rounding, self.structure.estimate(products))

    def first_state(self, coef: np.ndarray) -> State:
        if (state := self.state(coef)) is None:
            raise DataError(
                "The GLM that starts the GEE leaves some rows with a mean on its bound. "
                "Use the family's usual link."
            )
        return state

    def score(self, state: State) -> np.ndarray:
        matrix = self.problem.matrix

        def add(block: Block, sums: np.ndarray) -> None:
            scores = self._scores(state, block)
            matrix.add_rows(sums, block.rows, scores, scores)

        return matrix.assemble(self.panel.add_up(add, matrix.n_sums))[0]

    def information(self, state: State) -> Gram:
        """At a scale of 1."""

        def combine(block: Block) -> Combinations:
            combinations, weights = self.structure.inverse(block, state.correlation.value)
            combinations.data *= state.root[block.rows].take(combinations.indices)
            return combinations, weights

        return self.products(combine)

    def meat(self, state: State) -> Gram:
        """The middle of the sandwich: the sum of each group's score times itself."""
        return self.products(lambda block: block.totals(self._scores(state, block)))

    def _scores(self, state: State, block: Block) -> np.ndarray:
        solved = self.structure.solve(block, state.correlation.value, state.residuals[block.rows])
        return state.root[block.rows] * solved


def solve_equations(
    equations: Equations, start: Solution, control: Control
) -> tuple[Solution, State]:
    """Fisher scoring from the GLM's fit, with the correlation estimated anew at each step.

    The information is costly and changes little, so it is kept while the steps shrink fast, and
    Anderson's mixing of the last few steps makes up for its error.
    """
    state = equations.first_state(start.coef)
    information = equations.information(state)
    active = _movable(information, start)
    factorised, before = factorise(information, active), np.inf
    history: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    for iteration in range(1, control.max_iter + 1):
        score = equations.score(state)
        step = factorised.solve(score)
        if (size := float(score @ step)) > before:
            factorised, history = factorise(equations.information(state), active), []
            step = factorised.solve(score)
            size = float(score @ step)
        if control.report:
            control.report(iteration, np.sqrt(max(size, 0) / max(state.scale, 1e-300)))
        if size <= control.tol**2 * state.scale + state.rounding:
            return Solution(state.coef, active, iteration, True, start.separation), state
        history = [*history[-_MEMORY:], (state.coef, step, score)]
        better = _advance(equations, state, _mixed(history))
        if better is None:
            break
        state, before = better, 4 * size
    return Solution(state.coef, active, iteration, False, start.separation), state


def _movable(information: Gram, start: Solution) -> np.ndarray:
    """The active columns, less those that only the separated rows could tell apart."""
    if start.separation is None:
        return start.active
    return start.active & ~find_aliased(information, start.active)


def squared_group_scores(problem: Problem, coef: np.ndarray, panel: Panel) -> Gram:
    """The middle of a GLM's sandwich. `problem` has its rows in the panel's order."""
    effects = problem.matrix.effects(coef)

    def combine(block: Block) -> Combinations:
        rows, eta = _predict(problem, effects, block)
        return block.totals(problem.family.loss_derivatives(problem.link, rows, eta, False)[1])

    return Products(problem.matrix, panel)(combine)


def in_order(problem: Problem, order: np.ndarray | None) -> Problem:
    if order is None:
        return problem
    return replace(problem, matrix=problem.matrix.take(order), rows=problem.rows[order])


def _predict(
    problem: Problem, effects: np.ndarray, block: Block
) -> tuple[Observations, np.ndarray]:
    rows = problem.rows[block.rows]
    eta = np.zeros(len(block)) if rows.offset is None else rows.offset.copy()
    problem.matrix.add_effects(eta, effects, block.rows)
    return rows, eta


def _mixed(history: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    """The last step, less the blend of recent changes that best cancels it."""
    step = history[-1][1]
    if len(history) == 1:
        return step
    moves, steps, scores = (np.diff(part, axis=0) for part in zip(*history, strict=True))
    # Lengths are in the metric of the information, so that the columns' units do not matter.
    lengths = np.sqrt(np.maximum(np.vecdot(steps, scores), 1e-300))[:, None]
    moves, steps, scores = moves / lengths, steps / lengths, scores / lengths
    blend = np.linalg.lstsq(scores @ steps.T, scores @ step, rcond=1e-10)[0]
    return step - blend @ (moves + steps)


def _advance(equations: Equations, state: State, step: np.ndarray) -> State | None:
    problem = equations.problem
    longest = (np.abs(step) * problem.matrix.reach).max() * problem.link.unitless
    share = _LONGEST_STEP / max(longest, _LONGEST_STEP)
    for _ in range(_MAX_RETREATS):
        if (trial := equations.state(state.coef + share * step)) is not None:
            return trial
        share /= 2
    return None
