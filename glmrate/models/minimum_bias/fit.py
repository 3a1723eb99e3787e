"""One minimum bias fit: from cell totals, through the sweeps, to tables on their base levels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmrate.design.design import Design
from glmrate.design.effects import Effects, held_effects
from glmrate.design.lookups import by_factor, level_numbers
from glmrate.design.terms import Term
from glmrate.engine.classical.fixed_point import Iterates
from glmrate.engine.classical.minimum_bias import BiasCells, Powers, one_way, sweep
from glmrate.engine.classical.sweeps import Margin, split
from glmrate.errors import DataError, FormulaError
from glmrate.models.base.warnings import name_columns
from glmrate.models.minimum_bias.cells import CellMatrix, CellTotals


@dataclass(frozen=True)
class Recipe:
    method: str | Powers
    structure: str
    adds: list[bool]  # by term
    start: Any
    relative_to: float | str
    max_iter: int
    tol: float


@dataclass(frozen=True)
class Tariff:
    """A rate is `base_rate` × the tables that multiply + the tables that add."""

    base_rate: float
    tables: list[np.ndarray]  # by term, then by cell of the term
    adds: list[bool]

    def effects(self, design: Design, multiplicative: bool) -> Effects:
        """The same on the scale of a link, for a plan that only multiplies or only adds."""
        link = np.log if multiplicative else np.positive
        tables = [np.append(link(table), 0.0)[None] for table in self.tables]
        return Effects(design, float(link(self.base_rate)), tables, multiplicative)


@dataclass(frozen=True)
class BiasFit:
    tariff: Tariff
    path: Iterates  # in multiples of `unit`
    unit: float
    fitted: np.ndarray  # by cell
    aliased: np.ndarray  # by column of the design


def fit_bias(totals: CellTotals, recipe: Recipe) -> BiasFit:
    design, offset = totals.training.design, totals.encoded.offset
    known, added = np.ones(len(totals.rate)), np.zeros(len(totals.rate))
    if offset is not None and recipe.structure == "additive":
        added = offset
    elif offset is not None:
        known = np.exp(offset)
    mean = float(totals.weight @ np.abs(totals.rate) / totals.weight.sum())
    unit = _unit(totals, recipe.relative_to, known)

    # The engine wants rates near 1, whatever the unit in which the sweeps are shown.
    margins = _margins(totals, recipe, unit)
    scales = [unit / mean if margin.additive else 1.0 for margin in margins]
    scaled = [replace(m, start=m.start * scale) for m, scale in zip(margins, scales, strict=True)]
    if not design.intercept and all(term.held is not None for term in design.terms):
        unit_rate = float(recipe.structure != "additive")  # there is no base rate to fit
    else:
        unit_rate = unit
    grid = BiasCells(
        scaled, totals.rate / mean, totals.weight, known * unit_rate / mean, added / mean
    )
    if recipe.method == "one_way":
        path = one_way(grid)
    else:
        path = sweep(grid, recipe.method, max_iter=recipe.max_iter, tol=recipe.tol)
    fitted = grid.fitted(path.points[-1]) * mean
    path = replace(path, points=path.points / np.repeat(scales, [len(m.start) for m in margins]))

    values = zip(margins, split(path.points[-1], margins), strict=True)
    tables = [value * unit if margin.additive else value for margin, value in values]
    for margin, table in list(zip(margins, tables, strict=True))[len(design.terms) :]:
        unit_rate = unit_rate + table[0] if margin.additive else unit_rate * table[0]
    tariff = Tariff(float(unit_rate), tables[: len(design.terms)], recipe.adds)
    tariff, aliased = _identify(totals, tariff, recipe.structure)
    return BiasFit(_rebase(design, tariff), path, unit, fitted, aliased)


def balanced(totals: CellTotals, fit: BiasFit, structure: str) -> BiasFit:
    """The same tables, on the base rate at which the cells add up to their total."""
    tariff, gap = fit.tariff, totals.weight @ (totals.rate - fit.fitted)
    if structure == "additive":
        per_unit = np.ones(len(fit.fitted))
    else:
        terms = zip(tariff.tables, totals.codes, tariff.adds, strict=True)
        added = sum(table[codes] for table, codes, adds in terms if adds)
        per_unit = (fit.fitted - added) / tariff.base_rate
    step = float(gap / (totals.weight @ per_unit))
    tariff = replace(tariff, base_rate=tariff.base_rate + step)
    return replace(fit, tariff=tariff, fitted=fit.fitted + step * per_unit)


def base_cell(term: Term) -> int:
    """The cell of the base levels, or the largest if the training rows lack that."""
    at_base = (term.cells == [factor.base for factor in term.factors]).all(axis=1)
    return int(np.argmax(at_base if at_base.any() else term.exposure))


def terms_overlap(design: Design) -> bool:
    return sum(len(term.variables) for term in design.terms) > len(design.variables)


def _unit(totals: CellTotals, relative_to: float | str, known: np.ndarray) -> float:
    if not isinstance(relative_to, str):
        return float(relative_to)
    weight = totals.weight
    if relative_to == "base":
        for term, codes in zip(totals.training.design.terms, totals.codes, strict=True):
            weight = weight * (codes == base_cell(term))
    if not (actual := weight @ np.abs(totals.rate)):
        raise DataError(
            'relative_to="base" needs claims in the cell of the base levels, which has none. '
            'Choose other base_levels, or relative_to="mean".'
        )
    return float(actual / (weight @ known))


def _margins(totals: CellTotals, recipe: Recipe, unit: float) -> list[Margin]:
    design, margins = totals.training.design, []
    singles = [term.factors[0] for term in design.terms if len(term.factors) == 1]
    starts = by_factor(singles, recipe.start, "start")
    for term, codes, adds in zip(design.terms, totals.codes, recipe.adds, strict=True):
        start, free = np.full(len(term.cells), float(not adds)), np.ones(len(term.cells), bool)
        if term.name in starts:
            start = level_numbers(term.factors[0], starts[term.name], "start", float(not adds))
            if not adds and start.min() <= 0:
                raise DataError(f"The starting values of {term.name!r} must be above zero.")
        if term.held is not None:
            held_effects(term, not adds)  # refuses a relativity that is not positive
            free = np.isnan(term.held)
            start = np.where(free, start, term.held / unit if adds else term.held)
        elif adds and recipe.structure == "mixed":
            # Otherwise the equations are one short, and balance is reached by many wrong fits.
            start, free[base_cell(term)] = start - start[base_cell(term)], False
        margins.append(Margin(codes, start, free, adds))

    adds = recipe.structure == "additive"
    has_scale = any(margin.free.all() and margin.additive == adds for margin in margins)
    has_base = design.intercept or any(term.held is None for term in design.terms)
    if recipe.method == "one_way" or not has_scale:
        everywhere = np.zeros(len(totals.rate), np.intp)
        margins.append(Margin(everywhere, np.array([float(not adds)]), np.array([has_base]), adds))
    return margins


def _identify(totals: CellTotals, tariff: Tariff, structure: str) -> tuple[Tariff, np.ndarray]:
    """Where terms overlap, share the fit among them as a GLM's coefficients would."""
    design = totals.training.design
    everything = np.ones(design.width, dtype=bool)
    if len(design.terms) < 2:
        return tariff, ~everything
    matrix = CellMatrix(totals)
    if structure == "mixed":
        _refuse_aliased_parts(design, matrix, tariff.adds)
        return tariff, ~everything
    aliased, multiplicative = matrix.aliased(everything), structure == "multiplicative"
    if not aliased.any() and not terms_overlap(design):
        return tariff, aliased
    effects = tariff.effects(design, multiplicative)
    free = np.full(len(totals.rate), effects.intercept)
    for term, table, codes in zip(design.terms, effects.tables, totals.codes, strict=True):
        free += (table[0] - held_effects(term, multiplicative))[codes]
    effects = Effects.of(design, matrix.coefficients(free, ~aliased), multiplicative)
    inverse = np.exp if multiplicative else np.positive
    tables = [inverse(table[0, :-1]) for table in effects.tables]
    return Tariff(float(inverse(effects.intercept)), tables, tariff.adds), aliased


def _refuse_aliased_parts(design: Design, matrix: CellMatrix, adds: list[bool]) -> None:
    for part in (True, False):
        among = np.ones(design.width, dtype=bool)
        for term, term_adds in zip(design.terms, adds, strict=True):
            among[term.columns] = term_adds == part
        if (aliased := matrix.aliased(among)).any():
            raise FormulaError(
                f"Earlier terms already explain {name_columns(design, aliased)}, which is aliased. "
                "Remove or regroup one of the terms that overlap."
            )


def _rebase(design: Design, tariff: Tariff) -> Tariff:
    base_rate, tables = tariff.base_rate, []
    for term, table, adds in zip(design.terms, tariff.tables, tariff.adds, strict=True):
        value = table[base_cell(term)]
        # An interaction beside its main effects is on their bases already.
        is_set = term.held is not None or (len(term.factors) > 1 and terms_overlap(design))
        if is_set:
            tables.append(table)
        elif adds:
            base_rate, tables = base_rate + value, [*tables, table - value]
        elif value == 0:
            raise DataError(f"The base level of {term.name!r} is fitted at 0. Choose another.")
        else:
            base_rate, tables = base_rate * value, [*tables, table / value]
    return Tariff(float(base_rate), tables, tariff.adds)
