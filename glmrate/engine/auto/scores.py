"""What each row says about its price, in units of the variance seen, with odd rows capped.

A row's score is about as far from 0 as the root of its weight. One ordinary claim scores about 1,
whatever the family and the currency.
"""

from dataclasses import dataclass

import numpy as np

from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations

_CLAIMS, _DEVIATIONS = 2.5, 3.0  # a score is capped at so many claims, plus so many deviations
# Beyond so many caps, a count or an amount is more likely a slip or a fluke, and counts for less.
_ODD_COUNT, _ODD_AMOUNT = 1.0, 1.5
_MOST_MIXING = 10.0  # times the variance of an average risk


@dataclass(frozen=True)
class Sample:
    """The training rows, with each variable's bins."""

    rows: Observations
    bins: list[np.ndarray]
    risks: np.ndarray | None  # rows with the same number do not vouch for each other
    family: Family
    link: Link
    threads: int


class Scores:
    """A risk of weight w has a score of variance `dispersion` × w × (1 + `mixing` × w).

    The second part is what sets a risk apart from others like it, which no volume averages out.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.dispersion, self.mixing = sample, 0.0, 0.0
        self.odd = np.inf

    def discount_odd_rows(self) -> None:
        """Not from the start, when every row of a very bad class would look odd."""
        self.odd = _ODD_COUNT if self.sample.family.is_count else _ODD_AMOUNT

    def at(self, eta: np.ndarray, n_parameters: float) -> tuple[np.ndarray, np.ndarray]:
        """The scores and weights. Each call also takes a step towards the variance seen."""
        sample = self.sample
        _, score, weight = sample.family.loss_derivatives(sample.link, sample.rows, eta, False)
        sizes = self._by_risk(weight)
        spare = max(1 - n_parameters / len(sizes), 0.1)
        floor = 1e-12 * float(weight.mean()) + 1e-300  # for data without noise
        growth = 2 - (sample.family.variance_power or 1)  # of the weight with the price
        for _ in range(1 if self.dispersion else 4):
            self.dispersion = self.dispersion or max(score @ score / weight.sum(), floor)
            trust = 1 / (1 + self.mixing * sizes)
            capped, _ = self._capped(score, weight, trust)
            by_risk = self._by_risk(capped)
            squares = (by_risk * self.dispersion) ** 2 / spare
            # A risk's own claims have raised its price, which must not pass for a law of variance.
            pull = n_parameters * self.dispersion / (trust @ sizes) * by_risk
            apart = sizes * np.exp(-growth * np.clip(pull, -1, 1))
            self.mixing = _mixing(squares, apart, trust)
            expected = trust**2 @ (sizes * (1 + self.mixing * sizes))
            self.dispersion = max(squares.sum() / expected, floor)
        return self._capped(score, weight, 1 / (1 + self.mixing * sizes))

    def _capped(
        self, score: np.ndarray, weight: np.ndarray, trust: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        risks = self.sample.risks
        trust = trust if risks is None else trust[risks]
        scale = trust / self.dispersion
        score, weight = score * scale, weight * scale
        limit = _CLAIMS + _DEVIATIONS * np.sqrt(weight)
        # Far too few claims mean that the row's volume is in doubt, and so its weight too.
        short = np.flatnonzero(score < -limit)
        weight[short] *= limit[short] / -score[short]
        far = np.flatnonzero(score > self.odd * limit)
        # Where large risks differ widely, one of them may well have many times its expected count.
        odd = self.odd * limit[far] / (trust[far] ** 3 if self.sample.family.is_count else 1)
        discount = np.minimum(odd / score[far], 1) ** 3
        score = np.clip(score, -limit, limit)
        score[far] *= discount
        return score, weight

    def _by_risk(self, amounts: np.ndarray) -> np.ndarray:
        return amounts if self.sample.risks is None else np.bincount(self.sample.risks, amounts)


def _mixing(squares: np.ndarray, sizes: np.ndarray, trust: np.ndarray) -> float:
    """The value at which large and small risks alike have the variance that they show."""
    unit = float(sizes.mean())
    size = sizes / unit
    plain, credible = trust**2 * size, trust * size
    a, b = plain.sum(), plain @ size
    c, d = plain @ credible, (plain * size) @ credible
    total, tilted = squares.sum(), squares @ credible
    first, second = d * total - b * tilted, a * tilted - c * total
    if a * d - b * c < 1e-6 * a * d or second <= 0:
        return 0.0
    return float(second / max(first, second / _MOST_MIXING) / unit)
