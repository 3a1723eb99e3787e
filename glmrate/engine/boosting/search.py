"""From binned rows to a few fused tables: one-way tables first, then the best two-way ones."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from glmrate._threads import ordered_map
from glmrate.engine.boosting.fusing import fuse
from glmrate.engine.boosting.grids import Axis, TableLayout, in_order
from glmrate.engine.boosting.path import Booster, Course, Sample
from glmrate.engine.boosting.steps import climb, remove_margins

# In deviance over the dispersion: what a table must save on held-out rows, and what a cell must.
_ONE_WAY_BAR, _TWO_WAY_BAR = 4.5, 6.0
_ONE_WAY_CELL, _TWO_WAY_CELL = 0.5, 0.05
_TWO_WAY_BANDS = 32
_CANDIDATES = 3  # pairs that are boosted for each one that may be kept
_SURVIVORS = 0.75
_RISE = 1e-9  # between monotone bands, so that no rounding of a sum or a product can reverse them


@dataclass(frozen=True)
class Choice:
    """The fused tables, on the scale of the link, and the held-out deviance that each saved."""

    tables: dict[TableLayout, np.ndarray]
    gains: dict[tuple[int, ...], float]


def choose_tables(
    sample: Sample,
    axes: list[Axis],
    intercept: float,
    interactions: int,
    report: Callable[[str], object],
) -> Choice:
    """`axes` have a band for each bin. `report` is told the stage after each round."""
    booster = Booster(sample, intercept, lambda: report("one-way tables"))
    singles = [booster.course(TableLayout((axis,))) for axis in axes]
    booster.descend(singles, [])
    kept = _keep(booster, singles, [c for c in singles if _is_real(booster, c, len(singles))])
    _settle(booster, kept)
    if interactions and len(axes) > 1:
        booster.tick = lambda: report("two-way tables")
        kept += _two_way(booster, singles, kept, interactions)
        _settle(booster, kept)
    tables = {course.grid: booster.average(course.grid) for course in singles + kept}
    gains = {course.grid.variables: course.gain for course in kept}
    return Choice(_fused(booster, tables), gains)


def _is_real(booster: Booster, course: Course, n_tried: int) -> bool:
    """Whether the gain is beyond luck, which grows with the edges or the pairs to choose from.

    The bars let in one or two in a hundred simulated columns of noise.
    """
    axes = course.grid.axes
    if len(axes) == 1:
        bar = _ONE_WAY_BAR + 1.2 * np.log(max(axes[0].ordered / 2, 1))
    else:
        bar = _TWO_WAY_BAR + 2 * np.log(n_tried)
    return bool(course.gain > bar * booster.dispersion)


def _keep(booster: Booster, courses: list[Course], kept: list[Course]) -> list[Course]:
    for course in courses:
        if course not in kept:
            booster.clear(course)
    return kept


def _settle(booster: Booster, courses: list[Course]) -> None:
    """Let the tables take up what was left by those that were cleared or set back."""
    for _ in range(3):
        booster.round([(course, course.threshold) for course in courses])


def _two_way(
    booster: Booster, singles: list[Course], kept: list[Course], most: int
) -> list[Course]:
    score, weight = _held_out_scores(booster)
    axes = [_coarse_axis(booster, course.grid, weight) for course in singles]
    grids = [TableLayout(pair) for pair in combinations([a for a in axes if a.size > 1], 2)]
    if not grids:
        return []

    def merit(grid: TableLayout) -> float:
        sums = (grid.totals(booster.sample.bins, amounts) for amounts in (score, weight))
        return climb(*sums, *(a.ordered for a in grid.axes), np.inf, np.zeros(grid.shape))

    merits = np.array(list(ordered_map(merit, grids, booster.sample.threads)))
    order = np.argsort(-merits, kind="stable")[: _CANDIDATES * most + 5]
    pairs = [booster.course(grids[i]) for i in order]
    booster.descend(pairs, kept)
    real = [course for course in pairs if _is_real(booster, course, len(grids))]
    # A few go at a time, since those that are left take over what the others said.
    while len(real) > most:
        real.sort(key=lambda course: -course.gain)
        pairs = real = _keep(booster, pairs, real[: max(most, int(len(real) * _SURVIVORS))])
        booster.descend(pairs, kept)
    return _keep(booster, pairs, real)


def _held_out_scores(booster: Booster) -> tuple[np.ndarray, np.ndarray]:
    """Each row's score and weight, over the dispersion, from the fold that did not see it."""
    sample = booster.sample
    eta = np.concatenate([fold.eta[fold.held_out] for fold in booster.folds])
    weight = sample.family.loss_derivatives(sample.link, sample.rows, eta, False)[2]
    score = np.concatenate([f.score[f.held_out] * np.float64(f.unit) for f in booster.folds])
    return score / booster.dispersion, weight / booster.dispersion


def _coarse_axis(booster: Booster, grid: TableLayout, weight: np.ndarray) -> Axis:
    """Fewer bands for two-way tables: those of the one-way table, cut further by weight."""
    axis, half = grid.axes[0], _TWO_WAY_BANDS // 2
    if axis.size <= _TWO_WAY_BANDS:
        return axis
    weights = grid.totals(booster.sample.bins, weight)
    by_effect = fuse(grid, booster.average(grid), weights, 0.0, half)[0].axes[0].bands
    if axis.ordered:
        shares = np.cumsum(weights) / weights.sum()
        by_weight = np.floor((shares - weights[:, 0] / weights.sum() / 2) * half)
    else:
        by_weight = np.minimum(np.argsort(np.argsort(-weights[:, 0], kind="stable")), half)
    keys = by_effect * (half + 1) + by_weight.astype(int)
    return axis.merged(np.unique(keys, return_inverse=True)[1])


def _fused(
    booster: Booster, tables: dict[TableLayout, np.ndarray]
) -> dict[TableLayout, np.ndarray]:
    """Fuse the two-way tables, and then the one-way tables, which take up their margins."""
    bins, weight = booster.sample.bins, _held_out_scores(booster)[1]
    singles = {grid.variables[0]: grid for grid in tables if len(grid.axes) == 1}
    weights = {grid: grid.totals(bins, weight) for grid in tables}
    for grid in reversed(tables):
        tables[grid] = in_order(grid, tables[grid], weights[grid], tables)
    fused = {}
    for grid in [grid for grid in tables if len(grid.axes) == 2]:
        pure = tables[grid].copy()
        remove_margins(pure, weights[grid] + 1e-9 * weights[grid].mean(), 30)
        margins = tables[grid] - pure
        lines = margins[:, 0], margins[0] - margins[0, 0]
        for axis, line in zip(grid.axes, lines, strict=True):
            tables[singles[axis.variable]] += line[axis.bands, None]
        small, table = fuse(grid, pure, weights[grid], _TWO_WAY_CELL)
        if min(table.shape) > 1:
            fused[small] = table
    pairs = dict(fused)
    for variable, grid in singles.items():
        small, table = fuse(grid, tables[grid], weights[grid], _ONE_WAY_CELL)
        # Every edge of a two-way table is an edge of the one-way table too.
        crossing = [a for pair in pairs for a in pair.axes if a.variable == variable]
        keys = np.column_stack([axis.bands for axis in [*small.axes, *crossing]])
        axis = grid.axes[0].merged(np.unique(keys, axis=0, return_inverse=True)[1].ravel())
        if axis.size > 1:
            nested = TableLayout((axis,))
            table = table[small.axes[0].bands[axis.first_bins]]
            fused[nested] = in_order(nested, table, nested.totals(bins, weight), pairs, _RISE)
    return fused
