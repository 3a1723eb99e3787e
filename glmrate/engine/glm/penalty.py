"""Penalties. The solver asks one for its value and for the next step, and knows no more."""

from dataclasses import dataclass

import numpy as np

from glmrate.engine.glm.problem import Point, Slope
from glmrate.engine.matrix.gram import Factorised, Gram


class NoPenalty:
    """Maximum likelihood, and the interface of a penalty on the scale of half the deviance."""

    def value(self, coef: np.ndarray) -> float:
        return 0.0

    def curved(self, gram: Gram) -> Gram:
        """The information with the penalty's own curvature added."""
        return gram

    def net_score(self, slope: Slope) -> np.ndarray:
        """The score, less the pull of the penalty's smooth part."""
        return slope.score

    def step(self, point: Point, active: np.ndarray) -> tuple[np.ndarray, float]:
        """The step to the minimum of the local quadratic, and the deviance that it should save."""
        step = Factorised(point.gram, active).solve(point.score)
        return step, float(step @ point.score)


@dataclass(frozen=True)
class Ridge(NoPenalty):
    """Half the sum of strength × coef²."""

    strengths: np.ndarray

    def value(self, coef: np.ndarray) -> float:
        return float(self.strengths @ coef**2) / 2

    def curved(self, gram: Gram) -> Gram:
        return gram.plus_diagonal(self.strengths)

    def net_score(self, slope: Slope) -> np.ndarray:
        return slope.score - self.strengths * slope.coef

    def step(self, point: Point, active: np.ndarray) -> tuple[np.ndarray, float]:
        score = self.net_score(point)
        step = Factorised(self.curved(point.gram), active).solve(score)
        return step, float(step @ score)


NO_PENALTY = NoPenalty()
