"""Keeping one huge loss from choosing the tables.

Cross-validation alone does not: every fold but one trains on the loss, and the last rewards any
rise in its price. Counts need none of this.
"""

import numpy as np

from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations

_ORDINARY = 3.0  # a loss that exceeds its mean by no more than this multiple is never capped


def score_limit(family: Family, link: Link, claims: Observations, eta: np.ndarray) -> float:
    """The score at which a claim supplies 1 / √claims of the sum of the capped squares."""
    if family.is_count:
        return np.inf
    squares = family.loss_derivatives(link, claims, eta, True)[1] ** 2
    limit = float(squares.max())
    for _ in range(30):
        last, limit = limit, float(np.minimum(squares, limit).sum() / np.sqrt(len(squares)))
        if limit >= 0.99 * last:
            break
    return limit**0.5


def temper(family: Family, score: np.ndarray, weight: np.ndarray, limit: float) -> None:
    """Change scores and observed weights to what they would be with the largest losses capped."""
    if limit < np.inf:
        large, excess = np.flatnonzero(score > limit), (family.variance_power or 1) - 1
        expected = np.maximum(weight[large] - excess * score[large], 0)
        score[large] = np.minimum(score[large], np.maximum(limit, _ORDINARY * expected))
        weight[large] = expected + excess * score[large]
