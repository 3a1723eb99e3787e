"""The groups' prices, checked against their own rows in ways that assume no distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from glmrate._distributed import each, gather, total
from glmrate._threads import blocks
from glmrate.data.roles import Experience
from glmrate.design.random.terms import GroupedRows, RandomTerm
from glmrate.engine.families.base import Family
from glmrate.errors import RatingWarning, count, first_few
from glmrate.models.base.rating import Observed
from glmrate.models.base.response import rate_form

_USUAL = 0.95  # the share of the losses that are not large
_SHARES = 3.0  # nor is a loss within so many times its row's expected
_HEAVY = 0.1  # the share of the total that the cap takes off. An exponential loses half as much.
_OVERPRICED, _SURE = 1.1, 3.0  # a ratio, and standard errors
_DEAR, _DEAR_ALONE = 1.15, 1.2  # for several groups, and for one
_FEW_LOSSES = 100


@dataclass(frozen=True)
class GroupExperience:
    """One random intercept under the log link, on the training rows.

    `multipliers` are what each level does to the price, over what a new group does.
    """

    term: RandomTerm
    rows: GroupedRows
    multipliers: np.ndarray
    observed: Observed
    family: Family

    @cached_property
    def _amounts(self) -> np.ndarray:
        """By row: its actual and its expected as a new group, weighted as credibility has them."""
        family, multipliers = self.family, self.multipliers

        def amounts(experience: Experience, expected: np.ndarray, own: GroupedRows) -> np.ndarray:
            rows = rate_form(experience, family)
            mean = expected / multipliers[own.codes] / (1.0 if rows.size is None else rows.size)
            weight = rows.weight * mean ** (1 - (family.variance_power or 0))
            return np.stack([weight * rows.y, weight * mean], axis=1)

        return each(amounts, self.observed.experience, self.observed.expected, self.rows)

    @cached_property
    def _cap(self) -> float:
        """NaN if the losses are too few to say which are large."""
        losses = np.concatenate(gather(lambda both: both[both[:, 0] > 0, 0], self._amounts))
        return float(np.quantile(losses, _USUAL)) if len(losses) >= _FEW_LOSSES else np.nan

    def _capped(self, both: np.ndarray) -> np.ndarray:
        """A large row that cost about its share has no large loss."""
        return np.minimum(both[:, 0], np.maximum(self._cap, _SHARES * both[:, 1]))

    @cached_property
    def _by_level(self) -> np.ndarray:
        """Actual, expected and capped; then the squares of the last two, and their product."""

        def sums(both: np.ndarray, own: GroupedRows) -> np.ndarray:
            (a, e), c = both.T, self._capped(both)
            return np.array(
                [np.bincount(own.codes, x, own.size) for x in (a, e, c, e * e, c * c, c * e)]
            )

        return total(sums, self._amounts, self.rows)

    def overpriced_best(self, variance: float, dispersion: float, k: float | None) -> list[Warning]:
        """Each row of the better half is priced from the rest of its group, and compared.

        `k` is that of linear credibility. Without one, the price is the mean by the likelihood.
        """
        if np.isnan(self._cap):
            return []
        actual, expected, all_capped = self._by_level[:3]
        order = np.argsort(actual / expected)
        middle = order[np.searchsorted(expected[order].cumsum(), expected.sum() / 2)]
        median, power = actual[middle] / expected[middle], self.family.variance_power or 0

        def sums(both: np.ndarray, own: GroupedRows) -> np.ndarray:
            rest, due = (np.stack([actual, expected], axis=1)[own.codes] - both).T
            good = (due > 1e-9 * both[:, 1]) & (rest <= (median + 1e-9) * due)
            both, rest, due = both[good], np.maximum(rest[good], 0), due[good]
            if k is None:
                price = _conditional_mean(rest / dispersion, due / dispersion, power, variance)
            else:
                price = (rest + k) / (due + k)
            columns = both[:, 0], self._capped(both), both[:, 1] * price
            return np.array([np.bincount(own.codes[good], x, own.size) for x in columns])

        whole, capped, price = total(sums, self._amounts, self.rows)
        # Capped losses show a low frequency far more surely, and can only hide a low severity.
        loaded = capped * actual.sum() / all_capped.sum()
        ratios = [
            price.sum() / cost.sum()
            for cost, floor in ((whole, dispersion * price.sum()), (loaded, 0.0))
            if cost.any()
            if (price - cost).sum() > _SURE * max(((price - cost) ** 2).sum(), floor) ** 0.5
        ]
        if max(ratios, default=1) < _OVERPRICED:
            return []
        cause = "Credibility is linear in the losses, and these are too skew for that."
        if k is None:
            cause = f"The groups differ in a way that the {self.family.name} does not describe."
        text = (
            f"The groups of {self.term.name!r} with the better experience are overpriced, by about "
            f"{max(ratios) - 1:.0%} when each row is priced from the rest of its group. {cause} "
            "Cap the large losses, or give the claim counts a GLMM of their own in a "
            "FrequencySeverity."
        )
        return [RatingWarning(text)]

    def lucky_groups(self) -> list[Warning]:
        """Groups that are dear for their large losses, where smaller ones show no difference."""
        is_dear = self.multipliers > _DEAR
        if not is_dear.any() or np.isnan(self._cap):
            return []
        actual, expected, capped, sizes, squares, products = self._by_level
        is_dear &= actual > capped
        if is_dear.sum() == 1:
            is_dear &= self.multipliers > _DEAR_ALONE
        if not is_dear.any() or capped.sum() > (1 - _HEAVY) * actual.sum():
            return []
        share = capped.sum() / expected.sum()
        noise = (squares - 2 * share * products + share**2 * sizes).sum() / expected.sum()
        statistic = ((capped - share * expected) ** 2 / expected).sum() / noise
        if special.chdtrc(len(expected) - 1, statistic) < 0.05:
            return []
        places = np.flatnonzero(is_dear)[np.argsort(-self.multipliers[is_dear])]
        levels = self.term.grouping.levels()
        text = (
            f"Large losses alone make {count(len(places), 'group')} of {self.term.name!r} dear, up "
            f"to {self.multipliers[places[0]]:.2f} times a new group: "
            f"{first_few([levels[place] for place in places])}. With the largest {1 - _USUAL:.0%} "
            "of the losses capped, the groups differ by no more than chance. Cap the losses, or "
            "leave the term out."
        )
        return [RatingWarning(text)]


def _conditional_mean(
    actual: np.ndarray, expected: np.ndarray, power: float, variance: float
) -> np.ndarray:
    """Of a lognormal multiplier with a mean of 1, given two sums at a dispersion of 1."""
    places = np.linspace(-5, 5, 51)
    effects = np.exp(places * variance**0.5 - variance / 2)
    gain, cost = (special.boxcox(effects, order - power) for order in (1, 2))
    means = np.empty(len(actual))
    for rows in blocks(len(actual), 4_096):
        heights = np.outer(actual[rows], gain) - np.outer(expected[rows], cost) - places**2 / 2
        means[rows] = special.softmax(heights, axis=1) @ effects
    return means


def group_experience(
    terms: Sequence[RandomTerm],
    groups: Sequence[GroupedRows],
    prices: Sequence[np.ndarray],
    observed: Observed,
    family: Family,
) -> list[GroupExperience]:
    """Of each random intercept that moves a price, the finest first.

    `prices` are each term's effects on the log of the price, with a new group's last.
    """
    found = [
        GroupExperience(term, rows, np.exp(own[:-1] - own[-1]), observed, family)
        for term, rows, own in zip(terms, groups, prices, strict=True)
        if term.slope is None and family.takes_credibility and np.ptp(own) > 0
    ]
    return sorted(found, key=lambda one: -len(one.term))
