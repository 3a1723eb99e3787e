"""The tables that the search chose, as a design with a price in every cell."""

from dataclasses import replace

import numpy as np

from glmrate.design.design import Design
from glmrate.design.factors import Factor, default_base
from glmrate.design.ordering import merge_bands, merge_levels
from glmrate.design.terms import Term
from glmrate.engine.auto.grids import Axis, Grid
from glmrate.models.auto.candidates import Candidate
from glmrate.plan.parts import unused_name


def with_missing_apart(
    tables: dict[Grid, np.ndarray], candidates: list[Candidate]
) -> dict[Grid, np.ndarray]:
    """Give missing values the last band of each axis, to themselves, at the price that they had."""
    apart = {}
    for grid, table in tables.items():
        axes = []
        for side, axis in enumerate(grid.axes):
            bands = axis.bands.copy()
            if (missing := candidates[axis.variable].factor.missing_level) is not None:
                bands[missing] = axis.size
            axes.append(replace(axis, bands=np.unique(bands, return_inverse=True)[1]))
            table = table.take(axis.bands[axes[-1].first_bins], axis=side)
        apart[Grid(tuple(axes))] = table
    return apart


def merged_factor(candidate: Candidate, axis: Axis) -> Factor:
    merge = merge_bands if candidate.is_banded else merge_levels
    return merge(candidate.factor, axis.bands)


def build_design(
    tables: dict[Grid, np.ndarray],
    candidates: list[Candidate],
    volume: np.ndarray,
    template: Design,
    settled_bases: set[int],
) -> tuple[Design, np.ndarray]:
    """The design and its coefficients, with an intercept of 0.

    One-way tables are 0 at their base, and two-way tables along the base's row and column.
    """
    bins = [candidate.bins for candidate in candidates]
    singles = {grid.variables[0]: grid for grid in tables if len(grid.axes) == 1}
    lines = {place: tables[grid][:, 0].copy() for place, grid in singles.items()}
    factors: dict[tuple[int, bytes], Factor] = {}
    bases = {}

    def factor_of(axis: Axis) -> Factor:
        key = axis.variable, axis.bands.astype(np.int64).tobytes()
        if key not in factors:
            factor = merged_factor(candidates[axis.variable], axis)
            if axis.variable not in bases:  # the one-way table, which comes first
                free = axis.variable not in settled_bases
                base = default_base(factor, False) if free else factor.base
                bases[axis.variable] = axis.first_bins[base]
            else:
                taken = [f.name for f in [*factors.values(), *(c.factor for c in candidates)]]
                factor = replace(factor, name=unused_name(factor.name, taken))
            factors[key] = replace(factor, base=int(axis.bands[bases[axis.variable]]))
        return factors[key]

    terms = {
        grid: _term([factor_of(axis) for axis in grid.axes], grid.totals(bins, volume))
        for grid in sorted(tables, key=lambda grid: len(grid.axes))
    }
    effects = {}
    for grid, term in terms.items():
        if len(grid.axes) == 2:
            table, (row, column) = tables[grid], (factor.base for factor in term.factors)
            for axis, line in zip(grid.axes, (table[:, column], table[row]), strict=True):
                lines[axis.variable] += line[axis.bands[singles[axis.variable].axes[0].first_bins]]
            effects[grid] = (table - table[:, [column]]) - (table[row] - table[row, column])
    for place, grid in singles.items():
        effects[grid] = lines[place] - lines[place][terms[grid].factors[0].base]
    coef = [effects[grid].ravel()[term.contrasts[0] >= 0] for grid, term in terms.items()]
    design = replace(template, variables=[*factors.values()], terms=[*terms.values()])
    return design, np.concatenate([[0.0], *coef])


def _term(factors: list[Factor], exposure: np.ndarray) -> Term:
    cells = np.indices([len(factor.levels) for factor in factors]).reshape(len(factors), -1).T
    is_free = (cells != [factor.base for factor in factors]).all(axis=1)
    columns = np.where(is_free, np.cumsum(is_free) - 1, -1)
    # The same mix of one factor at each level of the other keeps an unseen level's price in order.
    mix = np.outer(exposure.sum(axis=1), exposure.sum(axis=0) / exposure.sum()).ravel()
    return Term([*factors], cells, exposure.ravel(), columns[None], mix=mix)
