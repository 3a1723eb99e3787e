"""The tables that the search chose, as a design with a price in every cell."""

from dataclasses import replace
from functools import reduce

import numpy as np

from glmrate.design.design import Design
from glmrate.design.factors import Factor, default_base
from glmrate.design.penalised.ordering import merge_bands, merge_levels
from glmrate.design.terms import Term
from glmrate.engine.auto.grids import Axis, TableLayout, along
from glmrate.models.auto.candidates import Candidate
from glmrate.plan.core.parts import unused_name


def merged_factor(candidate: Candidate, axis: Axis) -> Factor:
    merge = merge_bands if candidate.is_banded else merge_levels
    return merge(candidate.factor, axis.bands)


def build_design(
    tables: dict[TableLayout, np.ndarray],
    candidates: list[Candidate],
    volume: np.ndarray,
    template: Design,
    settled_bases: set[int],
) -> tuple[Design, np.ndarray]:
    """The design and its coefficients, with an intercept of 0. One-way tables come first."""
    factors = _factors(list(tables), candidates, settled_bases)
    effects = _from_bases(tables, factors)
    bins, terms = [candidate.bins for candidate in candidates], {}
    singles = {grid.variables[0]: grid for grid in tables if len(grid.axes) == 1}

    def mix(axis: Axis) -> np.ndarray:
        """Weights under which a mean of this table, times the one-way mean, is the mean price."""
        single = singles[axis.variable]
        factor = factors[single.axes[0]]
        if factor is factors[axis]:  # `Effects` then takes the mean of both at once
            return factor.exposure
        premium = factor.exposure * np.exp(effects[single])
        return np.bincount(axis.bands[single.axes[0].first_bins], premium)

    for grid in tables:
        own = [factors[axis] for axis in grid.axes]
        cells = np.indices(grid.shape).reshape(len(own), -1).T
        is_free = (cells != [factor.base for factor in own]).sum(axis=1) >= min(len(own), 2)
        columns = np.where(is_free, np.cumsum(is_free) - 1, -1)
        terms[grid] = Term([*own], cells, grid.totals(bins, volume).ravel(), columns[None])
        if len(own) > 1:
            # One mix at each level of the other factors keeps an unseen level's price in order.
            terms[grid].mix = reduce(np.multiply.outer, map(mix, grid.axes)).ravel()
    coef = [effects[grid].ravel()[term.contrasts[0] >= 0] for grid, term in terms.items()]
    variables = {factor.name: factor for factor in factors.values()}
    design = replace(template, variables=[*variables.values()], terms=[*terms.values()])
    return design, np.concatenate([[0.0], *coef])


def _factors(
    grids: list[TableLayout], candidates: list[Candidate], settled_bases: set[int]
) -> dict[Axis, Factor]:
    """A factor for each banding of a variable. All of them have the same risk at their base."""
    made: dict[tuple[int, bytes], Factor] = {}
    factors, base_bins = {}, {}
    for axis in (axis for grid in grids for axis in grid.axes):
        place = axis.variable
        key = place, axis.bands.astype(np.int64).tobytes()
        if key not in made:
            factor = merged_factor(candidates[place], axis)
            if place not in base_bins:
                base = factor.base if place in settled_bases else default_base(factor, False)
                base_bins[place] = axis.first_bins[base]
            else:
                taken = [f.name for f in [*made.values(), *(c.factor for c in candidates)]]
                factor = replace(factor, name=unused_name(factor.name, taken))
            made[key] = replace(factor, base=int(axis.bands[base_bins[place]]))
        factors[axis] = made[key]
    return factors


def _from_bases(
    tables: dict[TableLayout, np.ndarray], factors: dict[Axis, Factor]
) -> dict[TableLayout, np.ndarray]:
    """The same prices up to a constant. A crossed table is 0 on lines through the base."""
    effects = {grid: table.copy() for grid, table in tables.items()}
    singles = {grid.variables[0]: grid for grid in tables if len(grid.axes) == 1}
    for grid, table in tables.items():
        if table.ndim > 1:
            base = [factors[axis].base for axis in grid.axes]
            effects[grid] -= table[*base]
            for side, axis in enumerate(grid.axes):
                line = np.moveaxis(effects[grid], side, -1)[*base[:side], *base[side + 1 :]].copy()
                single = singles[axis.variable]
                effects[single] += line[axis.bands[single.axes[0].first_bins]]
                effects[grid] -= along(line, side, table.ndim)
    for grid in singles.values():
        effects[grid] = effects[grid] - effects[grid][factors[grid.axes[0]].base]
    return effects
