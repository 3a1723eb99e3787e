"""Turning what a model has fitted into the parts of a plan."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from typing import Any

import numpy as np

from glmrate.data.bands import band_names
from glmrate.data.columns import Level
from glmrate.data.levels import MISSING
from glmrate.design.claim_free import BorrowingDesign, Widened
from glmrate.design.curves import Curve
from glmrate.design.effects import Effects
from glmrate.design.factors import Factor
from glmrate.design.terms import Term
from glmrate.design.territories import Territories
from glmrate.engine.families.links import Link, Power
from glmrate.errors import DataError
from glmrate.plan.core.parts import Part
from glmrate.plan.core.tables import ANY, PlanTable
from glmrate.plan.core.variables import (
    PlanCurve,
    PlanFactor,
    Variable,
    column_source,
    expression,
    listed_factor,
    other_label,
)

_LARGEST_LOG = 200.0  # beyond this, a base or a relativity is too near the limits of a float


def part_of_effects(effects: Effects, link: Link, unseen: str) -> Part:
    """Tables that price as the effects do, with the rule for unseen levels written into them."""
    if isinstance(effects.design, BorrowingDesign):
        effects = effects.design.widened(effects)
    design = effects.design
    variables: dict[str, Variable] = {
        v.name: _factor(v, unseen, design.allow_missing)
        if isinstance(v, Factor)
        else _curve(v, unseen, design.allow_missing)
        for v in design.variables
    }
    built: dict[int, PlanTable] = {}
    for place in sorted(range(len(design.terms)), key=lambda p: len(design.terms[p].variables)):
        built[place] = _table(effects, place, variables, unseen, built)
    tables, base = _rebased(effects, [built[place] for place in range(len(built))])
    if link.multiplicative:
        if abs(base) > _LARGEST_LOG:
            tables, base = _centred(effects, tables, base)
        if abs(base) > 3 * _LARGEST_LOG:
            raise DataError(
                f"The base rate, exp({base:.0f}), cannot be written as a number. Centre the "
                "model's linear terms, as in I(Year - 2020)."
            )
        with np.errstate(over="ignore"):
            tables = [t if t.curves else replace(t, values=np.exp(t.values)) for t in tables]
        base = float(np.exp(base))
    name = link.exponent if isinstance(link, Power) else link.name
    return Part(name, base, tables, [own.text for own in design.offsets if not own.is_plan])


def group_table(
    columns: Sequence[str],
    groups: Sequence[Sequence[Level]],
    values: Sequence[float] | np.ndarray,
    *,
    new: float,
    exposure: Sequence[float] | np.ndarray | None = None,
    slope_of: Sequence[str] = (),
    missing_as_new: bool = False,
) -> PlanTable:
    """A value for each group, and `new` for any other, given without a warning.

    A group is its level in each of `columns`. Nested groups take a table for each depth, whose
    values apply on top of the parent's. With `slope_of`, values multiply those expressions.
    """
    variables: list[Variable] = []
    codes = []
    for column, own in zip(columns, zip(*groups, strict=True), strict=True):
        place = {level: i for i, level in enumerate(dict.fromkeys(own))}
        source = column_source(column)
        variables.append(
            listed_factor(
                column, source, list(place), other=True, missing_as_new=missing_as_new, warns=False
            )
        )
        codes.append([*(place[level] for level in own), ANY if len(columns) > 1 else len(place)])
    powers = Counter(slope_of)
    for source in powers:
        variables.append(PlanCurve(expression(source).name, source, []))
        codes.append([0] * (len(groups) + 1))
    volume = np.full(len(groups), np.nan) if exposure is None else exposure
    return PlanTable(
        variables,
        np.array(codes).T,
        [list(powers.values())],
        np.append(values, new)[:, None].astype(np.float64),
        np.append(volume, np.nan),
        warns=False,
    )


def _factor(factor: Factor, unseen: str, allow_missing: bool) -> PlanFactor:
    has_every_band = factor.edges is not None and set(band_names(factor.edges)) <= {*factor.values}
    if has_every_band and (factor.missing_level is not None or not allow_missing):
        unseen = "raise"  # no value can be new, so a row for new ones would only puzzle
    if isinstance(factor, Territories) and factor.places is not None:
        unseen = "raise"  # the model prices a new one by its coordinates, which no table can
    if unseen == "other" and factor.other_level is None:
        unseen = "mean"
    levels = [*factor.levels, other_label(factor.levels)] if unseen == "mean" else factor.levels
    fallbacks = {"base": factor.base, "mean": len(factor.levels), "other": factor.other_level}
    fallback = fallbacks.get(unseen)
    pairs = zip(factor.values, factor.targets.tolist(), strict=True)
    listed = {value: level for value, level in pairs if value != MISSING}
    return PlanFactor(
        factor.name,
        factor.source.text,
        None if factor.edges is None else list(factor.edges),
        list(levels),
        list(listed),
        list(listed.values()),
        fallback,
        allow_missing,
    )


def _curve(curve: Curve, unseen: str, allow_missing: bool) -> PlanCurve:
    at_mean = allow_missing and not curve.has_missing and unseen != "raise"
    knots = sorted(set(curve.knots or []))
    return PlanCurve(curve.name, curve.source.text, knots, curve.has_missing or at_mean, at_mean)


def _table(
    effects: Effects,
    place: int,
    variables: dict[str, Variable],
    unseen: str,
    built: dict[int, PlanTable],
) -> PlanTable:
    """A term on the scale of the link."""
    term = effects.design.terms[place]
    cells, slopes = term.cells, effects.tables[place][:, :-1].T
    if term.factors and unseen != "raise":
        more_cells, more_slopes = _unseen_rows(effects, place, variables, unseen, built)
        cells, slopes = np.vstack([cells, more_cells]), np.vstack([slopes, more_slopes])
    exposure = np.append(term.exposure, np.full(len(cells) - len(term.cells), np.nan))
    own = [variables[variable.name] for variable in term.variables]
    if not term.curves:
        return PlanTable(own, cells.astype(np.int64), [[]], slopes.copy(), exposure)

    shapes = [_polynomials(curve, variables[curve.name].size) for curve in term.curves]
    pieces = np.array(list(product(*(range(shape.shape[1]) for shape in shapes))))
    powers = np.array(list(product(*(range(shape.shape[2]) for shape in shapes))))
    values = np.tensordot(slopes, reduce(np.kron, shapes), 1).reshape(-1, len(powers))
    levels, spans = iter(cells.repeat(len(pieces), 0).T), iter(np.tile(pieces, (len(cells), 1)).T)
    keys = [next(levels if isinstance(variable, PlanFactor) else spans) for variable in own]
    used = np.asarray(values.any(axis=0))
    used[-1] = True
    used[0] |= any(variables[curve.name].size > 1 for curve in term.curves)
    volume = exposure if len(pieces) == 1 else np.full(len(values), np.nan)
    return PlanTable(own, np.column_stack(keys), powers[used].tolist(), values[:, used], volume)


def _polynomials(curve: Curve, pieces: int) -> np.ndarray:
    """The curve's columns × pieces × powers."""
    known = curve.polynomials()
    shape = np.zeros((len(curve.labels), pieces, known.shape[2]))
    shape[: len(known), : known.shape[1]] = known
    if pieces > known.shape[1]:
        shape[:, -1, 0] = curve.columns(np.array([np.nan]))[:, 0]
    return shape


def _unseen_rows(
    effects: Effects,
    place: int,
    variables: dict[str, Variable],
    unseen: str,
    built: dict[int, PlanTable],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that new levels and empty cells are priced by."""
    term = effects.design.terms[place]
    sizes = [len(factor.levels) for factor in term.factors]
    has_empty_cells = len(term.cells) < np.prod(sizes, dtype=float)
    rest = np.full((int(has_empty_cells), len(sizes)), ANY)
    # Where every cell has an effect, a severity that borrows prices an empty one at the mean.
    borrows = isinstance(effects, Widened) and effects.has_no_base_cell(place)
    if unseen == "base" and not borrows:
        return rest, np.zeros((len(rest), term.curve_width))
    borrowing = [effects.new_borrowing_cells(place)] if isinstance(effects, Widened) else []
    patterns = np.vstack([*borrowing, *_with_new_levels(term, sizes), rest])
    patterns = patterns[(patterns < [variables[f.name].size for f in term.factors]).all(axis=1)]
    means, is_whole = effects.pattern_means(place, patterns)
    codes = {factor.name: patterns[is_whole, i] for i, factor in enumerate(term.factors)}
    for lower in [] if term.curves else [built[i] for i in effects.lower_terms(term)]:
        means[is_whole] -= lower.values[lower.locate([codes[v.name] for v in lower.variables])]
    return patterns, means


def _with_new_levels(term: Term, sizes: list[int]) -> list[np.ndarray]:
    """The seen cells, with each set of their factors in turn at a new level."""
    patterns = []
    for size in range(1, len(sizes) + 1):
        for new in combinations(range(len(sizes)), size):
            is_new = np.isin(np.arange(len(sizes)), new)
            patterns.append(np.unique(np.where(is_new, sizes, term.cells), axis=0))
    return patterns


def _rebased(effects: Effects, tables: list[PlanTable]) -> tuple[list[PlanTable], float]:
    """With no intercept, a table carries the base rate. Take it out, so its base level is 1."""
    base, rebased = effects.intercept, []
    for term, table in zip(effects.design.terms, tables, strict=True):
        if not term.curves and term.held is None:
            at_base = (table.cells == [factor.base for factor in term.factors]).all(axis=1)
            carried = float(table.values[at_base].sum())
            table, base = replace(table, values=table.values - carried), base + carried
        rebased.append(table)
    return rebased, base


def _centred(
    effects: Effects, tables: list[PlanTable], base: float
) -> tuple[list[PlanTable], float]:
    """Measure straight lines from their means, since a trend in years can underflow the base."""
    centred = []
    for term, slopes, table in zip(effects.design.terms, effects.tables, tables, strict=True):
        if not term.factors and len(term.curves) == 1 and not term.curves[0].knots:
            mean = float(slopes[0, 0] * term.curves[0].means[0])
            constant = table.values[:, 0] if [0] in table.powers else np.zeros(len(table.cells))
            values = np.column_stack([constant - mean, table.values[:, -1]])
            table, base = replace(table, powers=[[0], [1]], values=values), base + mean
        centred.append(table)
    return centred, base


def every_cell(variables: list[Any]) -> np.ndarray:
    """A row of codes for each combination of the variables' levels."""
    return np.indices([variable.size for variable in variables]).reshape(len(variables), -1).T
