"""The loss of each level of one random term, as a function of that level's effect.

Effects come as nodes × levels. What is still unknown of the other terms is normal noise on each
row's linear predictor, whose variance is the row's leverage in `noise`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmrate.design.random.terms import GroupedRows
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.mixed.matrix import MixedProblem

Noise = np.ndarray | None


def growth(rate: float, x: Any) -> Any:
    """(exp(rate × x) - 1) / rate, and its limit at a rate of 0."""
    return x if rate == 0 else np.expm1(x) if rate == 1 else np.expm1(rate * x) / rate


def integrand_of(problem: MixedProblem, coef: np.ndarray, place: int, noise: Noise) -> "Integrand":
    """`coef` has zeros for the levels of the term at `place`."""
    power = problem.family.variance_power if problem.link.name == "log" else None
    has_sums = power is not None and 1 <= power <= 2 and problem.matrix.terms[place].values is None
    return (PowerIntegrand if has_sums else Integrand)(problem, coef, place, noise)


@dataclass(frozen=True)
class Integrand:
    """For any family and link. Each node costs a pass over the rows."""

    problem: MixedProblem
    coef: np.ndarray
    place: int
    noise: Noise

    def constant(self) -> float:
        """What the levels' losses lack of half the deviance."""
        family, link = self.problem.family, self.problem.link

        def gap(rows: Observations, eta: np.ndarray) -> float:
            eta = np.full(len(eta), -1.0)  # any that gives a possible mean
            loss = family.row_losses(link, rows, eta)[0].sum()
            return family.deviance(rows, link.inverse(eta)) / 2 - loss

        return float(self.problem.total(None, gap))

    def slopes(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's score and information, at one effect for each."""
        family, link = self.problem.family, self.problem.link

        def measure(rows: Observations, eta: np.ndarray, noise: Noise, own: GroupedRows) -> Any:
            _, score, weight = _averaged(family, link, rows, eta + own.scatter(effects), noise)
            return own.scaled(score), own.scaled(own.scaled(weight))

        score, information = self.by_level(measure, 2)
        return score, information

    def curves(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's loss and score at each node."""
        family, link = self.problem.family, self.problem.link

        def measure(rows: Observations, eta: np.ndarray, noise: Noise, own: GroupedRows) -> Any:
            for effects in nodes:
                loss, score, _ = _averaged(family, link, rows, eta + own.scatter(effects), noise)
                yield from (loss, own.scaled(score))

        sums = self.by_level(measure, 2 * len(nodes))
        return np.nan_to_num(sums[::2], nan=1e300, posinf=1e300), np.nan_to_num(sums[1::2])

    def tabulate(self, nodes: np.ndarray, by_score: np.ndarray, by_weight: np.ndarray) -> tuple:
        """The score and the information, with each row averaged over its level's nodes."""
        family, link = self.problem.family, self.problem.link

        def visit(rows: Observations, eta: np.ndarray, noise: Noise, own: GroupedRows) -> tuple:
            sums = np.zeros((2, len(eta)))
            for effects, *shares in zip(nodes, by_score, by_weight, strict=True):
                found = _averaged(family, link, rows, eta + own.scatter(effects), noise)[1:]
                for line, values, share in zip(sums, found, shares, strict=True):
                    values *= share.take(own.codes)
                    line += values if np.isfinite(values.sum()) else np.nan_to_num(values)
            return 0.0, *sums

        return self.problem.tabulate_by_level(self.coef, self.noise, self.place, visit)[1:]

    def by_level(self, measure: Any, count: int) -> np.ndarray:
        return self.problem.sum_by_level(self.coef, self.noise, self.place, measure, count)


class PowerIntegrand(Integrand):
    """For a variance power from 1 to 2 under the log link, where two sums describe a level."""

    @cached_property
    def _rates(self) -> tuple[float, float]:
        """At which a row's expected and actual parts grow with its linear predictor."""
        power: Any = self.problem.family.variance_power
        return 2 - power, 1 - power

    @cached_property
    def _sums(self) -> np.ndarray:
        rates = self._rates
        return self.by_level(lambda rows, eta, noise, _: _parts(rates, rows, eta, noise), 2)

    def constant(self) -> float:
        family, rates = self.problem.family, self._rates

        def measure(rows: Observations, eta: np.ndarray, noise: Noise, _: GroupedRows) -> Any:
            loss = rows.weight * family.unit_deviance(rows, np.exp(eta)) / 2
            if noise is not None:
                parts = zip((1, -1), rates, _parts(rates, rows, eta, None), strict=True)
                loss += sum(sign * part * growth(r, r * noise / 2) for sign, r, part in parts)
            return [loss]

        return float(self.by_level(measure, 1).sum())

    def slopes(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (a, b), (expected, actual) = self._rates, self._sums
        expected, actual = expected * _exp(a, effects), actual * _exp(b, effects)
        return actual - expected, a * expected - b * actual

    def curves(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (a, b), (expected, actual) = self._rates, self._sums
        rise, fall = expected * growth(a, nodes), actual * growth(b, nodes)
        loss = rise - fall
        rise *= -a
        rise += actual - expected
        if b:
            rise += b * fall
        return loss, rise

    def tabulate(self, nodes: np.ndarray, by_score: np.ndarray, by_weight: np.ndarray) -> tuple:
        a, b = rates = self._rates
        ones = np.ones(nodes.shape[1])
        factors = [np.exp(rate * nodes) if rate else None for rate in rates]
        means = [
            ones if factor is None else np.einsum("ij,ij->j", shares, factor)
            for shares in (by_score, by_weight)
            for factor in factors
        ]

        def visit(rows: Observations, eta: np.ndarray, noise: Noise, own: GroupedRows) -> tuple:
            expected, actual = _parts(rates, rows, eta, noise)
            up, down, weight_up, weight_down = map(own.scatter, means)
            weight = a * expected * weight_up - b * actual * weight_down
            return 0.0, actual * down - expected * up, weight

        return self.problem.tabulate_by_level(self.coef, self.noise, self.place, visit)[1:]


def _exp(rate: float, x: np.ndarray) -> Any:
    return np.exp(rate * x) if rate else 1.0


def _parts(rates: tuple[float, float], rows: Observations, eta: np.ndarray, noise: Noise) -> list:
    """A row's score is the second less the first."""
    return [
        amounts * _exp(rate, eta if noise is None else eta + rate * noise / 2)
        for rate, amounts in zip(rates, (rows.weight, rows.weight * rows.y), strict=True)
    ]


def _averaged(family: Family, link: Link, rows: Observations, eta: np.ndarray, noise: Noise) -> Any:
    """Each row's loss, score and curvature, averaged over the noise by a three-point rule."""
    found = family.row_losses(link, rows, eta)
    if noise is None:
        return found
    reach = np.sqrt(3 * np.maximum(noise, 0))
    low, high = (family.row_losses(link, rows, side) for side in (eta - reach, eta + reach))
    return [(a + 4 * b + c) / 6 for a, b, c in zip(low, found, high, strict=True)]
