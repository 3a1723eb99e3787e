"""The chosen tables as a formula for the plain GLMs, which cannot price a cell without claims."""

import numpy as np

from glmrate.data.bands import are_dates
from glmrate.data.columns import Level
from glmrate.data.expressions import written
from glmrate.data.levels import number_text
from glmrate.design.territories import Territories
from glmrate.engine.auto.fusing import add_bands, cheapest_merger, merger
from glmrate.engine.auto.grids import Axis, TableLayout, lines_of
from glmrate.models.auto.candidates import Candidate
from glmrate.models.auto.tables import merged_factor

_CELL_CLAIMS = 3  # in each cell of a two-way table; a band of a one-way table needs one


def formula_terms(
    tables: dict[TableLayout, np.ndarray],
    candidates: list[Candidate],
    volume: np.ndarray,
    outcomes: list[np.ndarray],
) -> list[str]:
    """`outcomes` mark the kinds of row that each cell needs: claims, and a binomial's others."""
    bins = [candidate.bins for candidate in candidates]

    def filled(grid: TableLayout, table: np.ndarray, least: int) -> TableLayout:
        counts = np.array([grid.totals(bins, outcome) for outcome in outcomes])
        gaps = [candidates[place].factor.missing_level is not None for place in grid.variables]
        return _filled(grid, table, grid.totals(bins, volume), counts, least, gaps)

    singles = {
        grid.variables[0]: filled(grid, table, 1).axes[0]
        for grid, table in tables.items()
        if len(grid.axes) == 1
    }
    terms = [_one_way(candidates[place], axis) for place, axis in singles.items() if axis.size > 1]
    for grid, table in tables.items():
        # monotone() binds only its own term, so an interaction could undo it.
        if len(grid.axes) != 2 or any(axis.direction for axis in grid.axes):
            continue
        axes = []
        for side, axis in enumerate(grid.axes):
            axes.append(_within(axis, singles[axis.variable]))
            table = table.take(axis.bands[axes[-1].first_bins], axis=side)
        pair = filled(TableLayout(tuple(axes)), table, _CELL_CLAIMS)
        if min(pair.shape) > 1:
            terms.append(":".join(_text(candidates[axis.variable], axis) for axis in pair.axes))
    return terms


def _within(axis: Axis, finer: Axis) -> Axis:
    """The axis, moved so that it splits none of the finer axis's bands."""
    into = np.unique(axis.bands[finer.first_bins], return_inverse=True)[1]
    return finer.merged(into)


def _filled(
    grid: TableLayout,
    table: np.ndarray,
    weight: np.ndarray,
    counts: np.ndarray,
    least: int,
    gaps: list[bool],
) -> TableLayout:
    """Merge bands until no cell is thin. A last band of missing values cannot be merged."""
    axes, weight = list(grid.axes), weight + 1e-9 * weight.mean()
    while True:
        sizes = [axis.size - gap for axis, gap in zip(axes, gaps, strict=True)]
        offers = []
        for cell in np.argwhere(counts.min(axis=0) < least)[:20]:
            for side, (axis, size) in enumerate(zip(axes, sizes, strict=True)):
                values, weights = lines_of(table, side), lines_of(weight, side)
                cost, first, second = cheapest_merger(
                    values[:size], weights[:size], axis.ordered, cell[side]
                )
                # The last two bands go only if a cell could not be estimated at all.
                is_last = axis.size == 2
                if cost < np.inf and not (is_last and counts[:, *cell].min() > 0):
                    offers.append((is_last, cost, side, first, second))
        if not offers:
            return TableLayout(tuple(axes))
        side, first, second = min(offers)[2:]
        axes[side] = axes[side].merged(merger(axes[side].size, first, second))
        amount = add_bands(table * weight, side, first, second)
        weight = add_bands(weight, side, first, second)
        table, counts = amount / weight, add_bands(counts, side + 1, first, second)


def _one_way(candidate: Candidate, axis: Axis) -> str:
    text, direction = _text(candidate, axis), "increasing" if axis.direction > 0 else "decreasing"
    return f"monotone({text}, {direction!r})" if axis.direction and axis.ordered > 1 else text


def _text(candidate: Candidate, axis: Axis) -> str:
    if isinstance(candidate.factor, Territories):
        return candidate.text
    fine, factor = candidate.factor, merged_factor(candidate, axis)
    if candidate.is_banded:
        # Where only missing values differ, band() still needs an edge.
        edges = factor.edges or (fine.edges or [])[len(fine.edges or []) // 2 :][:1]
        column = written(fine.source)
        if not edges:
            return f"C({column})"
        return (
            f"band({column}, [{', '.join(map(repr if are_dates(edges) else number_text, edges))}])"
        )
    members: dict[Level, list[Level]] = {}
    for level, band in zip(fine.levels, axis.bands, strict=True):
        members.setdefault(factor.levels[band], []).append(level)
    groups = {name: levels for name, levels in members.items() if len(levels) > 1}
    return f"group({candidate.text}, {groups!r})" if groups else candidate.text
