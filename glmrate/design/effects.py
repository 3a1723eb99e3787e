"""Coefficients as a table of effects for each term, and the linear predictor of coded rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._threads import BLOCK_ROWS, blocks, ordered_map
from glmrate.design.curves import Curve
from glmrate.design.design import Design, Encoded
from glmrate.design.terms import Term
from glmrate.errors import FormulaError, first_few

_SAMPLE = 1_000


@dataclass(frozen=True)
class Effects:
    """The intercept, and for each term a table of curve columns × cells on the link's scale.

    `multiplicative` says that relativities are exp(effect); otherwise they are the effects.
    """

    design: Design
    intercept: float
    tables: list[np.ndarray]
    multiplicative: bool

    @classmethod
    def of(cls, design: Design, coef: np.ndarray, multiplicative: bool) -> "Effects":
        tables = []
        for term in design.terms:
            table = (term.basis @ coef[term.columns].reshape(-1, term.curve_width)).T
            tables.append(np.ascontiguousarray(table + held_effects(term, multiplicative)))
        return cls(design, float(coef[0]) if design.intercept else 0.0, tables, multiplicative)

    def linear_predictor(self, encoded: Encoded, threads: int = 1) -> np.ndarray:
        """Each row's sum is made in the same order, so a row gets one answer in any batch."""
        eta = np.empty(encoded.n_rows)
        joined, parts = self._joined(encoded), blocks(len(eta), 4 * BLOCK_ROWS)
        list(ordered_map(lambda b: self._fill(eta, encoded, joined, b), parts, threads))
        for term, table in zip(self.design.terms, self.tables, strict=True):
            if encoded.borrowed and term.name in encoded.borrowed:
                eta += encoded.borrowed[term.name] @ table[0, :-1]
        means: dict[int, np.ndarray] = {}
        for place in sorted(encoded.at_mean, key=lambda p: len(self.design.terms[p].variables)):
            means[place] = self._mean_effects(place, encoded, means)
            eta += means[place]
        return eta

    def _joined(self, encoded: Encoded) -> np.ndarray:
        """The intercept plus the first few factors, as one table with an axis for each.

        It is added up in the rows' own order, so it spares look-ups and changes no bit.
        """
        joined, most = np.array(self.intercept), min(encoded.n_rows // 8, 1 << 16)
        for term, table, cells in zip(self.design.terms, self.tables, encoded.cells, strict=True):
            if term.curves or encoded.offset is not None or cells is None or joined.size >= most:
                break
            used = int(cells.max()) + 1
            # A cell past the table's end would spill into another axis.
            if used > table.size or joined.size * used >= most:
                break
            joined = np.add.outer(joined, table[0, :used])
        return joined

    def _fill(self, eta: np.ndarray, encoded: Encoded, joined: np.ndarray, block: slice) -> None:
        total = eta[block]
        parts: list[Any] = list(zip(self.design.terms, self.tables, encoded.cells, strict=True))
        if joined.ndim:
            key = parts[0][2][block].astype(np.uint16)
            for size, (_, _, cells) in zip(joined.shape[1:], parts[1:], strict=False):
                key *= size
                key += cells[block].astype(np.uint16)
            joined.take(key, mode="clip", out=total)
        else:
            total[:] = joined
        if encoded.offset is not None:
            total += encoded.offset[block]
        for term, table, cells in parts[joined.ndim :]:
            here = 0 if cells is None else cells[block]
            if not term.curves:
                total += table[0].take(here, mode="clip")
                continue
            if term.is_line and len(table) == 1 and not self.design.allow_missing:
                total += table[0, 0] * encoded.rows[term.variables[0].name][block]
                continue
            if len(term.variables) == 1 and term.curves[0].knots:
                curve = term.curves[0]
                total += _along(curve, table[:, 0], encoded.rows[curve.name][block])
                continue
            for slopes, values in zip(table, term.curve_columns(encoded.rows, block), strict=True):
                total += slopes.take(here, mode="clip") * values

    def _mean_effects(
        self, place: int, encoded: Encoded, means: dict[int, np.ndarray]
    ) -> np.ndarray:
        """The effect of a term on each row whose cell was not seen, and 0 on the others.

        An unseen level gets the mean over the cells that share the row's other levels. That mean
        is of the whole effect, main effects included, which are then taken out again: a product
        of separate means could lie outside every rate that the plan has.
        """
        term, cells = self.design.terms[place], encoded.cells[place]
        rows = np.flatnonzero(cells == len(term.cells))
        lower = [] if term.curves else self.lower_terms(term)
        codes = np.column_stack([encoded.rows[factor.name][rows] for factor in term.factors])
        patterns, pattern_of = np.unique(codes, axis=0, return_inverse=True)
        effects, is_whole = self.pattern_means(place, patterns)

        result, pattern_of = np.zeros(encoded.n_rows), pattern_of.ravel()
        shape = term.curve_columns(encoded.rows, rows) if term.curves else [1.0]
        for slopes, column in zip(effects.T, shape, strict=True):
            result[rows] += slopes[pattern_of] * column
        rows = rows[is_whole[pattern_of]]
        for i in lower:
            result[rows] -= self.tables[i][0][encoded.cells[i]][rows]
            result[rows] -= means[i][rows] if i in means else 0.0
        return result

    def pattern_means(self, place: int, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean effects for each row of level codes, and whether they include lower terms."""
        term = self.design.terms[place]
        own = self.tables[place][:, :-1]
        lower = [] if term.curves else self.lower_terms(term)
        by_cell = {f.name: codes for f, codes in zip(term.factors, term.cells.T, strict=True)}
        whole = own + sum(self.tables[i][0][self.design.terms[i].locate(by_cell)] for i in lower)

        mix = term.exposure if term.mix is None else term.mix
        known = patterns < [len(factor.levels) for factor in term.factors]
        effects, is_whole = np.empty((len(patterns), len(own))), np.zeros(len(patterns), bool)
        for i, pattern in enumerate(patterns):
            alike = (term.cells == pattern)[:, known[i]].all(axis=1) & (mix > 0)
            is_whole[i] = alike.any()
            values, share = (whole, mix * alike) if is_whole[i] else (own, mix)
            if self.multiplicative and not term.curves:
                effects[i] = np.log((np.exp(values) * share).sum(axis=1) / share.sum())
            else:
                effects[i] = (values * share).sum(axis=1) / share.sum()
        return effects, is_whole

    def lower_terms(self, term: Term) -> list[int]:
        names = {variable.name for variable in term.variables}
        terms = enumerate(self.design.terms)
        return [i for i, other in terms if {v.name for v in other.variables} < names]


def held_effects(term: Term, multiplicative: bool) -> np.ndarray:
    """What `fixed` gives each cell on the link's scale, with 0 for fitted and unseen cells."""
    held = term.held
    if held is None:
        return np.zeros(len(term.cells) + 1)
    if multiplicative and (held <= 0).any():
        raise FormulaError(
            f"{term.name} holds relativities that are not positive: {first_few(held[held <= 0])}."
        )
    return np.append(np.nan_to_num(np.log(held) if multiplicative else held), 0.0)


def known_offset(design: Design, encoded: Encoded, multiplicative: bool) -> np.ndarray | None:
    """All that is known of each row's linear predictor before the fit."""
    offset = encoded.offset
    for term, cells in zip(design.terms, encoded.cells, strict=True):
        if term.held is not None:
            held = held_effects(term, multiplicative)[cells]
            offset = held if offset is None else offset + held
    return offset


def _along(curve: Curve, coef: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A spline's effect. Ages and the like repeat, so each value is worked out once."""
    codes: Any = slice(None)
    if len(x) > _SAMPLE and len(np.unique(x[:_SAMPLE])) < _SAMPLE / 2:
        codes, x = pd.factorize(x, use_na_sentinel=False)
    effect = np.zeros(len(x))
    for size, column in zip(coef, curve.columns(x), strict=True):
        effect += size * column
    return effect[codes]
