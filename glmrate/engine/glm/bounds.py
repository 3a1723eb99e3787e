"""Fits whose best rate for some rows is on a bound, as under the identity link.

Newton's method stalls against such a bound with the other coefficients unfitted. Moving each y a
little towards the mean acts as a barrier, and the optimum is the limit as that barrier fades.
"""

from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.families.base import Derivatives, Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.newton import Baseline, Control, Solution, minimise
from glmrate.engine.glm.penalty import NoPenalty
from glmrate.engine.glm.problem import Point, Problem

_SHARES = 10.0 ** -np.arange(1, 11)
_NEAR = 1e-6  # as a share of the mean's distance from the bound


@dataclass(frozen=True)
class _Softened(Family):
    """A family that sees each y moved `share` of the way to `mean`."""

    family: Family
    mean: float
    share: float

    def loss_derivatives(
        self, link: Link, rows: Observations, eta: np.ndarray, observed: bool
    ) -> Derivatives:
        rows = replace(rows, y=rows.y + self.share * (self.mean - rows.y))
        return self.family.loss_derivatives(link, rows, eta, observed)


def minimise_within(
    problem: Problem,
    point: Point,
    active: np.ndarray,
    baseline: Baseline,
    control: Control,
    penalty: NoPenalty,
) -> Solution:
    """As `minimise`, and if that stalls or ends on a bound, again behind a fading barrier."""
    direct = minimise(problem, point, active, baseline, control, penalty)
    if not is_bounded(problem) or (direct.converged and not on_bound(problem, direct.coef)):
        return direct
    coef, n_iter, mean = point.coef, 0, _mean(problem)
    for share in _SHARES:
        soft = replace(problem, family=_Softened(problem.family, mean, share))
        stage = minimise(soft, soft.evaluate(coef), active, baseline, control, penalty)
        if not stage.converged:
            return direct
        coef, n_iter = stage.coef, n_iter + stage.n_iter
    ours, theirs = (problem.evaluate(c).loss + penalty.value(c) for c in (coef, direct.coef))
    # A Tweedie's loss is not convex here, so either way may end in the better minimum.
    if direct.converged and theirs < ours - _NEAR * baseline.deviance:
        return direct
    return Solution(coef, active, n_iter, True)


def on_bound(problem: Problem, coef: np.ndarray) -> int:
    """How many rows have a mean that the family's bound holds back."""
    if not is_bounded(problem):
        return 0
    mean = _mean(problem)
    low = -np.inf if problem.link.unitless else _NEAR * mean
    high = 1 - _NEAR * (1 - mean) if problem.family.is_chance else np.inf

    def count(_: Observations, eta: np.ndarray) -> int:
        mu = problem.link.inverse(eta)
        return int(np.count_nonzero((mu < low) | (mu > high)))

    return int(problem.total(coef, count))


def is_bounded(problem: Problem) -> bool:
    """Whether finite coefficients can put a mean on a bound that y can reach too."""
    family, link = problem.family, problem.link
    if not family.has_zeros:
        return False
    if link.unitless:
        return family.is_chance and link.name == "log"
    return getattr(link, "exponent", 1) > 0


def _mean(problem: Problem) -> float:
    actual, weight = problem.total(None, lambda rows, _: (rows.weight @ rows.y, rows.weight.sum()))
    return float(actual / weight)
