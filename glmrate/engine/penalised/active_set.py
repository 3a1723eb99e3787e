"""The exact minimum of a quadratic plus absolute values, under sign constraints.

An active-set method: solve for the coefficients that are not at zero, stop where one reaches
zero, and release those whose score outweighs their penalty. It reads only the Gram matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.matrix.gram import Factorised, Gram, times

_MARGIN = 1e-9  # by which a score must beat its penalty, so that rounding releases nothing


def restricted(gram: Gram, chosen: np.ndarray) -> Gram:
    """The matrix of the chosen columns alone, numbered afresh."""
    large, small = np.flatnonzero(chosen[gram.eliminated]), np.flatnonzero(chosen[gram.rest])
    place = np.cumsum(chosen) - 1
    return Gram(
        place[gram.eliminated[large]],
        place[gram.rest[small]],
        gram.diagonal[large],
        gram.border[large][:, small],
        gram.core[small][:, small],
    )


def dense_gram(matrix: np.ndarray) -> Gram:
    width = len(matrix)
    return Gram(np.zeros(0, int), np.arange(width), np.zeros(0), np.zeros((0, width)), matrix)


@dataclass(frozen=True)
class Quadratic:
    """d' gram d / 2 - score' d + l1' |x|, where d = x - centre and signs × x >= 0.

    An infinite `l1` holds its coefficient at zero. Columns that are not `active` stay as they are.
    """

    gram: Gram
    score: np.ndarray
    centre: np.ndarray
    l1: np.ndarray
    signs: np.ndarray
    active: np.ndarray

    def minimum(self, start: np.ndarray | None = None) -> np.ndarray:
        """Raises `LinAlgError` if the quadratic is not convex."""
        x = np.where(np.isinf(self.l1), 0.0, self.centre if start is None else start)
        kinked = (self.l1 > 0) | (self.signs != 0)
        # Every level of a factor has a column, so the matrix is singular. Damping keeps a step
        # along that direction finite, and the first coefficient to reach zero ends it.
        diagonal = self.gram.main_diagonal()
        gram = self.gram.plus_diagonal(np.where(self.l1 > 0, 1e-10, 1e-13) * diagonal + 1e-200)
        lengths, solved = np.sqrt(np.abs(diagonal)), False
        for _ in range(100 + 10 * len(x)):
            score = self.score - times(gram, x - self.centre)
            pull = np.where(self.signs * score < 0, 0.0, np.abs(score))
            # What rounding and the damping can add to a score.
            noise = np.linalg.norm(lengths * (1e-13 * np.abs(x) + 1e-9 * np.abs(x - self.centre)))
            beaten = pull > self.l1 * (1 + _MARGIN) + noise * lengths
            resting = kinked & (x == 0)
            released = self.active & resting & beaten & solved
            if solved and not released.any():
                return x
            side = np.sign(np.where(resting, score, x)) * kinked
            free = self.active & (~resting | released)
            step = self._direction(gram, score, side, free, released)
            if solved and not step[released].any():
                # The one that breaks its condition most can always move, bar rounding.
                excess = np.where(released, (pull - self.l1) / lengths.clip(1e-100), 0.0)
                released = np.arange(len(x)) == np.argmax(excess)
                step = self._direction(gram, score, side, free & (~resting | released), released)
                if not step[released].any():
                    return x
            x, solved = self._advance(gram, score, x, step, side)
        raise LinAlgError("The penalised step did not settle.")

    def _direction(
        self,
        gram: Gram,
        score: np.ndarray,
        side: np.ndarray,
        free: np.ndarray,
        released: np.ndarray,
    ) -> np.ndarray:
        """Newton's step on the free columns, less some that were released.

        Those wait that would set off the wrong way, or that repeat others: the two levels of a
        factor would otherwise share an effect that one alone can carry.
        """
        step = np.zeros(len(free))
        while free.any():
            factorised = Factorised(restricted(gram, free), free[free])
            repeated = np.zeros_like(free)
            repeated[np.flatnonzero(free)[factorised.gram.rest]] = (
                factorised.lower.diagonal() < 1e-4
            )
            if (released & repeated).any() and (released & free & ~repeated).any():
                free = free & ~(released & repeated)
                continue
            step[free] = factorised.solve(score[free] - self.l1[free] * side[free])
            backward = released & (step * side < 0)
            if not backward.any():
                break
            free, step = free & ~backward, np.zeros(len(free))
        return step

    def _advance(
        self, gram: Gram, score: np.ndarray, x: np.ndarray, step: np.ndarray, side: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """The next point, and whether the whole step could be taken."""
        crossing = (x + step) * side < 0
        if not crossing.any():
            return x + step, True
        shares = np.full(len(x), np.inf)
        shares[crossing] = -x[crossing] / step[crossing]
        first = shares.min()

        def at(share: float) -> np.ndarray:
            trial = x + share * step
            return np.where((shares <= share) | (trial * side < 0), 0.0, trial)

        def rise(trial: np.ndarray) -> float:
            move, moved = trial - x, trial != x
            penalty = self.l1[moved] @ (np.abs(trial[moved]) - np.abs(x[moved]))
            return float(move @ (times(gram, move) / 2 - score) + penalty)

        # Going past the first zero, and stopping others at theirs, can drop many at once.
        further = np.sort(shares[crossing])[(crossing.sum() - 1) // np.array([10, 2, 1])]
        with np.errstate(over="ignore", invalid="ignore"):
            return min(map(at, sorted({first, *further, 1.0})), key=rise), False
