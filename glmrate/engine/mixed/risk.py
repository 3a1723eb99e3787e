"""How far a book's expected total is in doubt, for what is unknown of its groups' effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from glmrate.design.random.terms import GroupedRows


@dataclass(frozen=True)
class Unknown:
    """One random term on some rows. Its arrays end with an entry for a new group."""

    rows: GroupedRows
    identities: np.ndarray  # a number for each row's group, which tells new groups apart
    variances: np.ndarray
    covariances: Mapping[int, np.ndarray] = field(default_factory=dict)  # with coarser terms


def total_variance(
    rest: float, terms: Sequence[Unknown], slopes: np.ndarray, multiplies: bool
) -> float:
    """`rest` is the variance from all else. `slopes` is what the total gains from each predictor.

    If the effects multiply the total, it varies as a lognormal does. Otherwise this is to first
    order.
    """
    loads, parts = [term.rows.scaled(slopes) for term in terms], [rest]
    total = slopes.sum() if multiplies else 0.0
    for place in _finest_first(terms):
        term, load = terms[place], loads[place]
        variance = term.variances[term.rows.codes]
        if term.covariances:
            # An effect is its regression on the next coarser one, and an independent rest.
            parent = max(term.covariances, key=lambda other: terms[other].rows.size)
            shared = term.covariances[parent][term.rows.codes]
            theirs = terms[parent].variances[terms[parent].rows.codes]
            follows = np.divide(shared, theirs, out=np.zeros(len(theirs)), where=theirs > 0)
            loads[parent] = loads[parent] + follows * load
            variance = np.maximum(variance - follows * shared, 0)
        if total and term.rows.values is None:
            variance = np.expm1(variance)
        parts.append(float((np.bincount(term.identities, load * np.sqrt(variance)) ** 2).sum()))
    if not total:
        return sum(parts)
    return float(total**2 * np.expm1(np.log1p(np.divide(parts, total**2)).sum()))


def _finest_first(terms: Sequence[Unknown]) -> list[int]:
    return sorted(range(len(terms)), key=lambda place: (terms[place].rows.size, place))[::-1]
