"""What each row says about its price, in units of the variance seen, with its influence bounded.

A row's score is about as far from 0 as the root of its weight. One ordinary claim scores about 1,
whatever the family and the currency.
"""

from dataclasses import dataclass

import numpy as np

from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations

# A score is capped at so many claims, plus so many standard deviations.
_COUNT_CLAIMS, _AMOUNT_CLAIMS, _DEVIATIONS = 1.25, 2.5, 2.5
_ODD_AMOUNT = 1.25  # caps, beyond which an amount is more likely a slip or a fluke
_RARE = 0.002  # of the rows; counts that are beyond the cap more often than this raise it
_MOST_INFLUENCE = 0.14  # of one row on any price, on the scale of the link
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
    `kept` is the share of each row's score that counts, and is near 0 for an odd row.
    `leverage`, once it is set, is how far one claim in each row could move a price.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.dispersion, self.mixing = sample, 0.0, 0.0
        self.kept, self._cap_factor = np.ones(len(sample.rows)), 1.0
        self._floor = 0.0  # of the dispersion, for data without noise
        self.leverage: np.ndarray | None = None
        # How fast the log of the likelihood's curvature rises with the linear predictor.
        if sample.family.is_chance:
            self.skew = 1 - 2 * float(np.average(sample.rows.y, weights=sample.rows.weight))
        else:
            self.skew = max(3 - 2 * (sample.family.variance_power or 1), 0)

    def discount_odd_rows(self, eta: np.ndarray) -> None:
        """The discounts then stay. If they followed the fit, it could settle in two places."""
        score, weight = self._derivatives(eta)
        trust = self._by_row(self._trust(self._by_risk(weight)))
        scale = trust / self.dispersion
        caps = np.maximum(score * scale / self._usual_cap(weight * scale, trust), 1)
        odd: np.ndarray | float = _ODD_AMOUNT
        if self.sample.family.is_count:
            few = 10 + int(_RARE * len(caps))
            largest = np.sort(caps)[::-1][few // 5 : few]
            self._cap_factor = float(np.exp(np.log(largest).mean())) if len(largest) else 1.0
            # Where large risks differ widely, one may well have many times its expected count.
            odd = self._cap_factor * (1 + (1 / trust - 1) ** 2) ** 3
        self.kept = np.minimum(odd / caps, 1) ** 4

    def at(self, eta: np.ndarray, n_parameters: float) -> tuple[np.ndarray, np.ndarray]:
        """The scores and weights. Each call also takes a step towards the variance seen."""
        score, weight = self._derivatives(eta)
        sizes = self._by_risk(weight)
        self._see_variance(score, weight, sizes, n_parameters)
        score, trusted, cap = self._capped(score, weight, self._trust(sizes))
        if self.leverage is None:
            return score * self.kept, trusted
        if self.sample.family.is_chance:
            cap = np.minimum(cap, self.sample.rows.weight / self.dispersion)
        # Mallows's weights. A row that expects many claims keeps most of its own, since a price
        # that strayed from it would throw the whole book off balance.
        least = weight / (weight + self.dispersion)
        share = np.clip(_MOST_INFLUENCE / (self.leverage * cap + 1e-300), least, 1)
        return score * self.kept * share, trusted * share

    def in_full(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The capped scores and weights, with no discount for oddness or leverage."""
        score, weight = self._derivatives(eta)
        return self._capped(score, weight, self._trust(self._by_risk(weight)))[:2]

    def _derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sample = self.sample
        return sample.family.loss_derivatives(sample.link, sample.rows, eta, False)[1:]

    def _see_variance(
        self, score: np.ndarray, weight: np.ndarray, sizes: np.ndarray, n_parameters: float
    ) -> None:
        spare = max(1 - n_parameters / len(sizes), 0.1)
        growth = 2 - (self.sample.family.variance_power or 1)  # of the weight with the price
        is_first = not self.dispersion
        if is_first:
            first = float(without_largest(score**2).sum() / weight.sum())
            self._floor = (1e-4 + len(sizes) ** -2) * first + 1e-12 * float(weight.mean()) + 1e-300
            self.dispersion = max(first, self._floor)
        for _ in range(4 if is_first else 1):
            trust = self._trust(sizes)
            by_risk = self._by_risk(self._capped(score, weight, trust)[0] * self.kept)
            squares = (by_risk * self.dispersion) ** 2 / spare
            # A risk's own claims have raised its price, which must not pass for a law of variance.
            pull = n_parameters * self.dispersion / (trust @ sizes) * by_risk
            apart = sizes * np.exp(-growth * np.clip(pull, -1, 1))
            self.mixing = _mixing(squares, apart, trust)
            expected = trust**2 @ (sizes * (1 + self.mixing * sizes))
            self.dispersion = max(squares.sum() / expected, self._floor)

    def _trust(self, sizes: np.ndarray) -> np.ndarray:
        """The share of each risk's weight that `mixing` leaves it."""
        return 1 / (1 + self.mixing * sizes)

    def _usual_cap(self, weight: np.ndarray, trust: np.ndarray) -> np.ndarray:
        # A negative binomial count is up to twice as skew as a Poisson one.
        claims = _COUNT_CLAIMS * (2 - trust) if self.sample.family.is_count else _AMOUNT_CLAIMS
        return claims + _DEVIATIONS * np.sqrt(weight)

    def _capped(
        self, score: np.ndarray, weight: np.ndarray, trust: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scores, the weights and the caps."""
        trust = self._by_row(trust)
        scale = trust / self.dispersion
        score, weight = score * scale, weight * scale
        cap = self._cap_factor * self._usual_cap(weight, trust)
        # Far too few claims mean that the row's volume is in doubt, and so its weight too.
        short = np.flatnonzero(score < -cap)
        weight[short] *= cap[short] / -score[short]
        return np.clip(score, -cap, cap), weight, cap

    def _by_risk(self, amounts: np.ndarray) -> np.ndarray:
        return amounts if self.sample.risks is None else np.bincount(self.sample.risks, amounts)

    def _by_row(self, amounts: np.ndarray) -> np.ndarray:
        return amounts if self.sample.risks is None else amounts[self.sample.risks]


def without_largest(amounts: np.ndarray) -> np.ndarray:
    """With the two largest cut to the third, unless they are among only a few."""
    if np.count_nonzero(amounts) < 20:
        return amounts
    return np.minimum(amounts, np.partition(amounts, -3)[-3])


def _mixing(squares: np.ndarray, sizes: np.ndarray, trust: np.ndarray) -> float:
    """The value at which large and small risks alike have the variance that they show."""
    unit = float(sizes.mean())
    size = sizes / unit
    plain, credible = trust**2 * size, trust * size
    a, b = plain.sum(), plain @ size
    c, d = plain @ credible, (plain * size) @ credible
    tilts = without_largest(squares * credible)
    total, tilted = tilts @ (1 / (credible + 1e-100)), tilts.sum()
    first, second = d * total - b * tilted, a * tilted - c * total
    if a * d - b * c < 1e-6 * a * d or second <= 0:
        return 0.0
    return float(second / max(first, second / _MOST_MIXING) / unit)
