"""A mixed model's random terms as the tables of a rating plan."""

from collections.abc import Sequence

import numpy as np

from glmrate.design.random.terms import RandomTerm
from glmrate.engine.mixed.effects import LevelEffects
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.operations.from_model import group_table


def random_tables(
    terms: Sequence[RandomTerm],
    effects: Sequence[LevelEffects],
    loading: float,
    multiplicative: bool,
    allow_missing: bool,
) -> list[PlanTable]:
    """Each group's conditional mean plus `loading` times its variance, and a new group's."""
    tables = []
    for term, own in zip(terms, effects, strict=True):
        x = _slope(term)
        pieces = [(x, own.means), (x + x, loading * own.variances)]
        pieces += [(x + _slope(terms[k]), 2 * loading * c) for k, c in own.covariances.items()]
        by_slopes: dict[tuple[str, ...], np.ndarray] = {}
        for slopes, values in pieces if loading else pieces[:1]:
            by_slopes[slopes] = by_slopes.get(slopes, 0.0) + values
        for slopes, values in by_slopes.items():
            tables.append(term_table(term, values, multiplicative, allow_missing, slopes))
    return tables


def term_table(
    term: RandomTerm,
    values: np.ndarray,
    multiplicative: bool,
    allow_missing: bool,
    slopes: tuple[str, ...] | None = None,
) -> PlanTable:
    """From each level's effect and then a new group's, on the term's own slope or on `slopes`."""
    slopes = _slope(term) if slopes is None else slopes
    with np.errstate(over="ignore"):  # the plan refuses such a table, and says why
        values = np.exp(values) if multiplicative and not slopes else values
    return group_table(
        [column.name for column in term.grouping.columns],
        list(zip(*(part.tolist() for part in term.grouping.parts()), strict=True)),
        values[:-1],
        new=values[-1],
        exposure=term.grouping.exposure,
        slope_of=slopes,
        missing_as_new=allow_missing,
    )


def _slope(term: RandomTerm) -> tuple[str, ...]:
    return () if term.slope is None else (term.slope.text,)
