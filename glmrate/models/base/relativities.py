"""The rows of a table of relativities, each as a combination of the coefficients."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmrate.data.columns import Level
from glmrate.design.design import Design
from glmrate.design.effects import held_effects
from glmrate.design.factors import Factor
from glmrate.design.terms import Term, join_levels
from glmrate.engine.families.links import Link

NEW_GROUP = "(new group)"


@dataclass(frozen=True)
class Exhibit:
    """Each row's effect is ``contrasts @ coef + held``, and the base cell's is ``base @ coef``."""

    design: Design
    link: Link
    levels: list[list[tuple[Level, ...]]]  # by term, then by row
    contrasts: sparse.csr_array
    held: np.ndarray
    base: np.ndarray

    @classmethod
    def of(cls, design: Design, link: Link) -> "Exhibit":
        base = np.zeros(design.width)
        base[: design.intercept] = 1
        levels, held, contrasts = [], [np.zeros(0)], [sparse.csr_array((0, design.width))]
        for term in design.terms:
            shapes = [curve.exhibit() for curve in term.curves]
            points = list(product(*(names for names, _ in shapes)))
            levels.append([term.in_order(c, point) for c in term.cell_levels() for point in points])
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
        return cls(
            design, link, levels, sparse.vstack(contrasts, "csr"), np.concatenate(held), base
        )

    def table(self, effect: np.ndarray, low: np.ndarray, high: np.ndarray) -> pd.DataFrame:
        """The table of relativities, from each row's fitted effect and its bounds."""
        terms, columns = self.design.terms, {}
        for name, values in (("relativity", effect), ("ci_low", low), ("ci_high", high)):
            with np.errstate(over="ignore"):
                values = values + self.held
                columns[name] = np.exp(values) if self.link.multiplicative else values
        by_term = list(zip(terms, self.levels, strict=True))
        table = pd.DataFrame(
            {
                "factor": [name for term, rows in by_term for name in [term.name] * len(rows)],
                "level": pd.Series(
                    [join_levels(r) for rows in self.levels for r in rows], dtype=object
                ),
                **columns,
                "exposure": np.concatenate([[], *(_exposure(t, len(rows)) for t, rows in by_term)]),
            }
        )
        table.attrs["scale"] = self.link.scale
        table.attrs["kinds"] = {term.name: _kind(term) for term in terms}
        table.attrs["cells"] = {
            term.name: {"variables": [v.name for v in term.variables], "levels": rows}
            for term, rows in by_term
            if len(term.variables) > 1
        }
        return table


def new_group_row(factor: str, relativity: float) -> pd.DataFrame:
    return pd.DataFrame({"factor": [factor], "level": NEW_GROUP, "relativity": relativity})


def base_effect(design: Design, coef: np.ndarray) -> float:
    """The linear predictor with factors at their base and linear terms at 0."""
    rows = [(term, _base_row(term)) for term in design.terms if not term.curves]
    carried = sum((row @ coef[term.columns])[0] for term, row in rows if row is not None)
    return float(coef[: design.intercept].sum() + carried)


def normal_quantile(confidence: float) -> float:
    """How many standard errors a two-sided interval reaches."""
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence!r}.")
    return float(special.ndtri((1 + confidence) / 2))


def _base_row(term: Term) -> sparse.csr_array | None:
    """The columns that the base cell has, if any."""
    at_base = np.flatnonzero((term.cells == [factor.base for factor in term.factors]).all(axis=1))
    if not len(at_base) or (term.contrasts[:, at_base[0]] < 0).all():
        return None
    return term.basis[at_base]


def _exposure(term: Term, n_rows: int) -> np.ndarray:
    if len(term.variables) == 1:
        return term.variables[0].exposure
    return term.exposure if n_rows == len(term.cells) else np.full(n_rows, np.nan)


def _kind(term: Term) -> str:
    only = term.variables[0]
    if len(term.variables) > 1:
        return "interaction"
    if isinstance(only, Factor):
        return "factor" if only.edges is None else "band"
    return "curve" if only.knots else "linear"
