"""The tables that come nearest to a posterior mean, and how near that is.

A mean of products is not a product of means, so no tables can be exact. Multiplying each factor's
own mean would also ignore that a level's error largely cancels the intercept's. Instead, the mean
coefficients are moved by least squares towards the posterior mean rates of the training rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmrate.design.design import Design
from glmrate.design.random.terms import NEW, RandomTerm
from glmrate.engine.families.links import Link
from glmrate.models.bayes.draws import Coded, Draws, mean_rates
from glmrate.models.mixed.plan import term_table
from glmrate.plan.core.tables import PlanTable

_TRAINING = "posterior mean, on the training rows"
_TRIED_AS_NEW = 2_000  # kinds of row
_DAMPING = 1e-4  # keeps the tables at the mean coefficients where the rows do not say otherwise


@dataclass(frozen=True)
class Tabulated:
    effects: np.ndarray  # the coefficients, then each random term's levels
    new: np.ndarray  # each random term's effect for a new group
    errors: dict[str, tuple[float, float]]  # the largest and the mean, by cause

    def by_term(self, terms: Sequence[RandomTerm], design: Design) -> Iterator[np.ndarray]:
        """Each level's effect, and then a new group's."""
        start = design.width
        for term, new in zip(terms, self.new, strict=True):
            yield np.append(self.effects[start : start + len(term)], new)
            start += len(term)

    def group_tables(
        self, terms: Sequence[RandomTerm], design: Design, link: Link
    ) -> list[PlanTable]:
        return [
            term_table(term, values, link.multiplicative, design.allow_missing)
            for term, values in zip(terms, self.by_term(terms, design), strict=True)
        ]

    def measured(self, tabled: np.ndarray, exact: np.ndarray, volume: np.ndarray) -> "Tabulated":
        """The same tables, with these rows as the training rows that the error is stated on."""
        return replace(self, errors=self.errors | {_TRAINING: _errors(tabled, exact, volume)})


def tabulate(
    coded: Coded,
    rates: np.ndarray,
    volume: np.ndarray,
    terms: Sequence[RandomTerm],
    draws: Draws,
    link: Link,
) -> Tabulated:
    """`rates` are the posterior means of the training rows, and `volume` their exposure."""
    examples, kinds = coded.distinct()
    coded, rates, volume = coded.take(examples), rates[examples], np.bincount(kinds, volume)
    matrix, effects = coded.matrix(), draws.effects.mean(axis=1)
    is_sampled = np.ptp(draws.effects, axis=1) > 0
    gap = _gap(rates, _predictor(coded, matrix, effects), link)
    effects[is_sampled] += _least_squares(matrix[:, is_sampled], gap, volume)
    tabled = link.inverse(_predictor(coded, matrix, effects))
    errors = {_TRAINING: _errors(tabled, rates, volume)}
    if not terms:
        return Tabulated(effects, np.zeros(0), errors)

    tried = np.unique(np.linspace(0, len(coded) - 1, _TRIED_AS_NEW).astype(np.intp))
    cases = _as_new(coded.take(tried), terms)
    rates = np.concatenate([mean_rates(case, draws, link) for case in cases])
    eta = np.concatenate([_predictor(case, case.matrix(), effects) for case in cases])
    loadings = sparse.csr_array(np.vstack([case.new_groups() for case in cases]))
    volume = np.tile(volume[tried], len(cases))
    new = _least_squares(loadings, _gap(rates, eta, link), volume)
    tabled = link.inverse(eta + loadings @ new)
    errors["posterior mean, in new groups"] = _errors(tabled, rates, volume)
    return Tabulated(effects, new, errors)


def _as_new(coded: Coded, terms: Sequence[RandomTerm]) -> list[Coded]:
    """The rows, with a new value in each grouping column in turn."""
    columns = [[column.name for column in term.grouping.columns] for term in terms]
    unknown = np.full(len(coded), NEW)
    cases = []
    for name in dict.fromkeys(name for names in columns for name in names):
        groups = [
            replace(rows, codes=unknown) if name in names else rows
            for rows, names in zip(coded.groups, columns, strict=True)
        ]
        cases.append(replace(coded, groups=groups))
    return cases


def _predictor(coded: Coded, matrix: sparse.csr_array, effects: np.ndarray) -> np.ndarray:
    offset = coded.encoded.offset
    return matrix @ effects + (0.0 if offset is None else offset)


def _gap(rates: np.ndarray, eta: np.ndarray, link: Link) -> np.ndarray:
    """A probability that has rounded to 1 tells nothing."""
    return np.nan_to_num(link.link(rates) - eta, posinf=0, neginf=0)


def _least_squares(matrix: sparse.csr_array, gap: np.ndarray, volume: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import lsmr

    root = np.sqrt(volume / volume.mean())
    weighted = sparse.diags_array(root) @ matrix
    scale = 1 / np.sqrt(np.maximum((weighted * weighted).sum(axis=0), 1e-290))
    scaled = weighted @ sparse.diags_array(scale)
    return scale * lsmr(scaled, root * gap, _DAMPING, atol=1e-9, btol=1e-9, maxiter=300)[0]


def _errors(tabled: np.ndarray, exact: np.ndarray, volume: np.ndarray) -> tuple[float, float]:
    gap = np.abs(tabled - exact)
    shares = np.divide(gap, np.abs(exact), out=np.zeros(len(gap)), where=gap > 0)
    return float(shares.max()), float(np.average(shares, weights=volume))
