"""The rows of a table of relativities, each as a combination of the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate.data.columns import Level
from glmrate.design.design import Design
from glmrate.design.effects import held_effects
from glmrate.design.factors import Factor
from glmrate.design.relativities import TermRows, table_of_terms
from glmrate.design.terms import Term
from glmrate.engine.families.links import Link
from glmrate.engine.glm.dispersion import critical_value

NEW_GROUP = "(new group)"


@dataclass(frozen=True)
class Exhibit:
    """Each row's effect is ``contrasts @ coef + held``, and the base cell's is ``base @ coef``."""

    link: Link
    terms: list[TermRows]
    contrasts: sparse.csr_array
    held: np.ndarray
    base: np.ndarray

    @classmethod
    def of(cls, design: Design, link: Link) -> "Exhibit":
        base = np.zeros(design.width)
        base[: design.intercept] = 1
        terms, held, contrasts = [], [np.zeros(0)], [sparse.csr_array((0, design.width))]
        for term in design.terms:
            shapes = [curve.exhibit() for curve in term.curves]
            points = list(product(*(names for names, _ in shapes)))
            terms.append(term_rows(term, points))
            rows = term.basis[:-1]
            if shapes:
                rows = sparse.kron(rows, reduce(np.kron, (basis for _, basis in shapes)), "csr")
            elif (at_base := _base_row(term)) is not None:
                # With no intercept, this factor carries the base rate. Move it there.
                base[term.columns] += at_base.toarray()[0]
                rows = rows - at_base[np.zeros(rows.shape[0], int)]
            shape = (rows.shape[0], design.width)
            contrasts.append(
                sparse.csr_array((rows.data, rows.indices + term.start, rows.indptr), shape)
            )
            held.append(held_effects(term, link.multiplicative)[:-1].repeat(len(points)))
        return cls(link, terms, sparse.vstack(contrasts, "csr"), np.concatenate(held), base)

    def table(self, effect: np.ndarray, low: np.ndarray, high: np.ndarray) -> pd.DataFrame:
        """The table of relativities, from each row's fitted effect and its bounds."""
        columns = {}
        for name, values in (("relativity", effect), ("ci_low", low), ("ci_high", high)):
            with np.errstate(over="ignore"):
                values = values + self.held
                columns[name] = np.exp(values) if self.link.multiplicative else values
        return table_of_terms(self.terms, self.link.scale, None, **columns)


def term_rows(term: Term, points: Sequence[tuple[Level, ...]] = ((),)) -> TermRows:
    """A row for each of the term's cells at each point of its curves."""
    levels = [term.in_order(cell, point) for cell in term.cell_levels() for point in points]
    first, names = term.variables[0], [variable.name for variable in term.variables]
    if isinstance(first, Factor):
        kind = "factor" if first.edges is None else "band"
    else:
        kind = "curve" if first.knots else "linear"
    exposure = term.exposure if len(points) == 1 else np.full(len(levels), np.nan)
    return TermRows(term.name, names, kind, levels, exposure if names[1:] else first.exposure)


def new_group_row(factor: str, relativity: float) -> pd.DataFrame:
    return pd.DataFrame({"factor": [factor], "level": NEW_GROUP, "relativity": relativity})


def base_effect(design: Design, coef: np.ndarray) -> float:
    """The linear predictor with factors at their base and linear terms at 0."""
    rows = [(term, _base_row(term)) for term in design.terms if not term.curves]
    carried = sum((row @ coef[term.columns])[0] for term, row in rows if row is not None)
    return float(coef[: design.intercept].sum() + carried)


def normal_quantile(confidence: float) -> float:
    """How many standard errors a two-sided interval reaches."""
    return critical_value(confidence)


def _base_row(term: Term) -> sparse.csr_array | None:
    """The columns that the base cell has, if any."""
    at_base = np.flatnonzero((term.cells == [factor.base for factor in term.factors]).all(axis=1))
    if not len(at_base) or (term.contrasts[:, at_base[0]] < 0).all():
        return None
    return term.basis[at_base]
