"""Penalties on some of a model's columns. Strengths are on the scale of half the deviance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, sparse

from glmrate.engine.penalised.combined import Combined
from glmrate.engine.penalised.fusion import choose_steps, confirmed_steps, step_costs

_LOG_STRENGTHS = np.linspace(-16, 16, 129)  # about the ratio of the information to the roughness


@dataclass(frozen=True)
class Evidence:
    """What the data say of one term, with the other terms refitted.

    Half the deviance is about x' information x / 2 - score' x, in the term's `active` columns.
    """

    information: np.ndarray
    score: np.ndarray
    active: np.ndarray
    dispersion: float


@dataclass(frozen=True, eq=False)
class TermPenalty:
    """The interface. One that is `tuning` sets its own strength from the data."""

    columns: np.ndarray
    tuning: bool = False

    def add_to(self, total: Combined) -> None:
        raise NotImplementedError

    def gentle(self, information: np.ndarray, dispersion: float) -> Self:
        """A weak form to start from, given the diagonal of the term's information."""
        return self

    def tuned(self, evidence: Evidence) -> Self:
        """With the strength that the evidence favours; the same object if that is no change."""
        return self

    @property
    def selected(self) -> np.ndarray:
        """The columns that its tuning chose to keep, out of others."""
        return self.columns[:0]

    def confirmed(self, coef: np.ndarray, covariance: np.ndarray) -> Self:
        """Less any `selected` columns that this covariance of theirs cannot tell from zero."""
        return self

    def guarded(self, dispersion: float) -> Self:
        """A form that keeps a rate without claims above zero."""
        return self


def combine(penalties: Sequence[TermPenalty], width: int) -> Combined:
    total = Combined.empty(width)
    for penalty in penalties:
        penalty.add_to(total)
    return total


@dataclass(frozen=True, eq=False, kw_only=True)
class ElasticNet(TermPenalty):
    """strength × (l1_ratio × |x| + (1 - l1_ratio) × x² / 2), where x = scales × coef."""

    scales: np.ndarray
    l1_ratio: float
    strength: float

    def add_to(self, total: Combined) -> None:
        self._add_lasso(total, self.strength * self.l1_ratio * self.scales)
        if self.l1_ratio < 1:  # a lasso's strength may be infinite
            total.l2[self.columns] += self.strength * (1 - self.l1_ratio) * self.scales**2

    def pull(self, score: np.ndarray) -> float:
        """The lasso's least strength that holds every coefficient at zero against this score."""
        return float((np.abs(score[self.columns]) / self.scales).max(initial=0))

    def _add_lasso(self, total: Combined, weights: np.ndarray) -> None:
        total.l1[self.columns] += weights


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupLasso(ElasticNet):
    """In place of |x|, the length of each term's x, times the root of its number of columns."""

    terms: Sequence[np.ndarray]  # places among `columns`

    def pull(self, score: np.ndarray) -> float:
        own = score[self.columns] / self.scales
        return max((float(np.mean(own[places] ** 2)) ** 0.5 for places in self.terms), default=0.0)

    def _add_lasso(self, total: Combined, weights: np.ndarray) -> None:
        for places in self.terms:
            if len(places) > 1 and 0 < self.strength < np.inf:
                total.groups.append((self.columns[places], weights[places] * len(places) ** 0.5))
            else:
                total.l1[self.columns[places]] += weights[places]


@dataclass(frozen=True, eq=False, kw_only=True)
class Monotone(TermPenalty):
    """Steps that all have one sign."""

    sign: int

    def add_to(self, total: Combined) -> None:
        total.signs[self.columns] = self.sign


@dataclass(frozen=True, eq=False, kw_only=True)
class Roughness(TermPenalty):
    """strength × |root @ coef|² / 2, tuned by restricted marginal likelihood (REML)."""

    root: sparse.csr_array
    n_unpenalised: int = 0  # shapes with no roughness, such as a straight line
    strength: float = 0.0

    def add_to(self, total: Combined) -> None:
        total.blocks.append((self.columns, self.root * self.strength**0.5))

    def gentle(self, information: np.ndarray, dispersion: float) -> Self:
        return replace(self, strength=0.1 * information.sum() / (self.root**2).sum())

    def tuned(self, evidence: Evidence) -> Self:
        root, information = self.root[:, np.flatnonzero(evidence.active)], evidence.information
        rough = (root.T @ root).toarray()
        unit = np.trace(information) / np.trace(rough)
        if not unit > 0:  # other terms explain all that this one could
            return self
        both = information + unit * rough
        both[np.diag_indices_from(both)] *= 1 + 1e-11
        # In this basis both matrices are diagonal, so that trying a strength costs nothing.
        shares, basis = linalg.eigh(unit * rough, both, check_finite=False)
        first = max(self.n_unpenalised - int((~evidence.active).sum()), 0)
        shares = np.clip(shares[first:], 1e-14, 1)
        signal = (evidence.score @ basis[:, first:]) ** 2 / evidence.dispersion

        def criterion(logs: np.ndarray) -> np.ndarray:
            precision = 1 - shares + np.exp(logs)[:, None] * shares
            return (np.log(precision) - logs[:, None] - signal / precision).sum(axis=1)

        near = _LOG_STRENGTHS[np.argmin(criterion(_LOG_STRENGTHS))] + np.linspace(-0.25, 0.25, 101)
        values = criterion(near)
        if criterion(np.log([self.strength / unit]))[0] < values.min() + 1e-3:
            return self
        return replace(self, strength=float(unit * np.exp(near[np.argmin(values)])))


@dataclass(frozen=True, eq=False, kw_only=True)
class SurfaceRoughness(TermPenalty):
    """A `Roughness` along each of two numbers. They share their columns, so REML tunes both."""

    roots: tuple[sparse.csr_array, ...]
    strengths: tuple[float, ...]

    def add_to(self, total: Combined) -> None:
        for root, strength in zip(self.roots, self.strengths, strict=True):
            total.blocks.append((self.columns, root * strength**0.5))

    def gentle(self, information: np.ndarray, dispersion: float) -> Self:
        strengths = (0.1 * information.sum() / (root**2).sum() for root in self.roots)
        return replace(self, strengths=tuple(strengths))

    def tuned(self, evidence: Evidence) -> Self:
        from scipy import optimize

        roots = [root[:, np.flatnonzero(evidence.active)].toarray() for root in self.roots]
        units = np.array([np.trace(evidence.information) / (root**2).sum() for root in roots])
        if not (units > 0).all():
            return self
        first, second = (unit * root.T @ root for unit, root in zip(units, roots, strict=True))
        sizes, directions = linalg.eigh(first + second, check_finite=False)
        is_rough = sizes > 1e-11 * sizes[-1]
        whitened = directions[:, is_rough] / np.sqrt(sizes[is_rough])
        # In this basis both penalties are diagonal. The shapes that neither sees come first.
        share, turn = linalg.eigh(whitened.T @ first @ whitened, check_finite=False)
        shares = np.array([share, 1 - share])
        shares[shares < 1e-9] = 0
        basis = np.hstack([directions[:, ~is_rough], whitened @ turn])
        information, score = basis.T @ evidence.information @ basis, evidence.score @ basis
        information[np.diag_indices_from(information)] *= 1 + 1e-9
        rough = np.arange(np.count_nonzero(~is_rough), len(score))

        def criterion(logs: np.ndarray) -> float:
            prior, both = np.exp(logs) @ shares, information.copy()
            both[rough, rough] += prior
            lower = linalg.cholesky(both, lower=True, check_finite=False)
            signal = linalg.solve_triangular(lower, score, lower=True, check_finite=False)
            size = 2 * np.log(lower.diagonal()).sum() - np.log(prior).sum()
            return float(size - signal @ signal / evidence.dispersion)

        now, coarse = np.log(self.strengths / units), _LOG_STRENGTHS[16::14]
        start = min((now, *(np.array([a, b]) for a in coarse for b in coarse)), key=criterion)
        bounds = [(coarse[0], coarse[-1])] * 2
        best = optimize.minimize(criterion, start, bounds=bounds, options={"eps": 1e-4})
        if criterion(now) < best.fun + 1e-3:
            return self
        return replace(self, strengths=tuple(units * np.exp(best.x)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Fusion(TermPenalty):
    """strength × |step| for each step between neighbouring levels.

    Tuning closes the steps that the data cannot tell from zero, and leaves the rest unshrunk.
    """

    sign: int = 0
    n_ranked: int = 0  # the number of levels, if the data themselves put them in order
    strength: float = 0.0
    closed: np.ndarray | None = None
    floor: float = 0.0

    def add_to(self, total: Combined) -> None:
        total.l1[self.columns] += max(self.strength, self.floor)
        if self.closed is not None:
            total.l1[self.columns[self.closed]] = np.inf

    def gentle(self, information: np.ndarray, dispersion: float) -> Self:
        # Half the standard error of the score of a typical level.
        typical = information.max() / len(information)
        return replace(self, strength=0.5 * float(np.sqrt(dispersion * typical)))

    def tuned(self, evidence: Evidence) -> Self:
        costs = step_costs(len(evidence.score), self.n_ranked)
        scale = evidence.dispersion
        kept = choose_steps(evidence.information / scale, evidence.score / scale, self.sign, costs)
        closed = np.ones(len(self.columns), dtype=bool)
        closed[np.flatnonzero(evidence.active)[kept]] = False
        if self.closed is not None and np.array_equal(closed, self.closed):
            return self
        return replace(self, strength=0.0, closed=closed)

    @property
    def selected(self) -> np.ndarray:
        return self.columns[:0] if self.closed is None else self.columns[~self.closed]

    def confirmed(self, coef: np.ndarray, covariance: np.ndarray) -> Self:
        costs = step_costs(len(self.columns), self.n_ranked)
        known = np.flatnonzero((coef != 0) & (covariance.diagonal() > 0))
        kept = confirmed_steps(coef[known], covariance[np.ix_(known, known)], self.sign, costs)
        if len(kept) == len(known):
            return self
        return replace(self, closed=~np.isin(self.columns, self.selected[known[kept]]))

    def guarded(self, dispersion: float) -> Self:
        return replace(self, floor=dispersion / 2)  # as if a group had half a claim
