"""Which tables a plan has: one-way tables first, then the best two-way and three-way ones.

Nothing here is random. A table's evidence is twice the log of its marginal likelihood ratio, which
is what it gains when each row is foretold from the rows before it.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from glmrate._threads import ordered_map
from glmrate.engine.auto.fusing import fuse_to
from glmrate.engine.auto.grids import Axis, TableLayout, in_order
from glmrate.engine.auto.joint import JointFit
from glmrate.engine.auto.kernels import cell_totals
from glmrate.engine.auto.priors import STRONG, MapTable, PriorTable, ShapedTable, through
from glmrate.engine.auto.scores import Sample
from glmrate.engine.auto.shapes import Shapes

# The evidence at which a table starts to count, and how much more it needs to count in full.
_LEVELS_BAR, _ORDERED_BAR, _CROSSED_BAR = 2.0, 2.5, 3.0
_ORPHAN_BAR = 6.0  # more, for each variable of a crossed table that has no one-way table
_ONE_WAY_RAMP, _CROSSED_RAMP = 5.0, 20.0
_HELD_BAR = 0.5  # the same for the deviance that a table saves once it is put in order
_SWING = 0.03  # the most that a cell may lie from its table's mean, for each unit above the bar
_BANDS = {2: 32, 3: 16}  # the most along an axis, by the number of axes
_MOST_SHAPED = 200  # levels; with more, they all have one variance
_VARIANCES = np.geomspace(1e-5, 0.3, 10)  # at which a crossed table is screened
# A crossed table's first variance is at least this over the book's weight, within these bounds.
_FIRST_INFORMATION, _FIRST_VARIANCES = 25.0, (3e-4, 0.05)


@dataclass(frozen=True)
class Variable:
    """`axis` has a band for each bin, and `scales` a row for each ordered one."""

    axis: Axis
    scales: np.ndarray
    map: tuple[sparse.csr_array, sparse.csr_array] | None = None  # its basis and roughness


@dataclass(frozen=True)
class Choice:
    """The fit, and those of its tables that `monotone` took out of it to hold them in order."""

    fit: JointFit
    held: list[PriorTable]

    @property
    def tables(self) -> list[PriorTable]:
        return self.fit.tables + self.held


def choose_tables(
    sample: Sample,
    variables: list[Variable],
    intercept: float,
    limits: tuple[int, int],
    report: Callable[[str], object],
) -> Choice:
    """`limits` are the most two-way and three-way tables. `report` is told each round's stage."""
    fit = JointFit(sample, intercept)
    fit.tick = lambda: report("one-way tables")
    fit.tables = [table for variable in variables for table in _one_way(fit, variable)]
    # Not from the start, when every row of a very bad class would look odd. And twice, since an
    # odd row raises the first fit's prices enough to hide others near it.
    for rounds in (4, 3):
        fit.run(rounds, fit.tables)
        fit.scores.discount_odd_rows(fit.eta)
        for table in fit.tables:  # so that what an odd row taught them leaves no trace
            table.forget()
        fit.refresh()
    fit.run(4, fit.tables)
    fit.run(12, fit.tables, sets_leverage=True)
    bars = [_ORDERED_BAR if t.grid.axes[0].ordered > 2 else _LEVELS_BAR for t in fit.tables]
    surplus = _fade(fit, list(fit.tables), bars, _ONE_WAY_RAMP)
    crossable = [variable for variable in variables if variable.map is None]
    if limits[0] and len(crossable) > 1:
        fit.tick = lambda: report("two-way tables")
        surplus |= _cross(fit, list(combinations(crossable, 2)), limits[0])
    if limits[1]:
        fit.tick = lambda: report("three-way tables")
        surplus |= _cross(fit, _triples(fit, crossable), limits[1])
    fit.run(8, sets_leverage=True)
    limited, held = _limit_swings(fit, surplus), _hold_in_order(fit)
    if limited or held:  # the other tables make up for it
        fit.refresh()
        fit.run(8, fixed=limited)
    return Choice(fit, held)


def _one_way(fit: JointFit, variable: Variable) -> list[PriorTable]:
    grid = TableLayout((variable.axis,))
    cells = grid.locate(fit.sample.bins)
    weight = cell_totals(fit.weight, cells, grid.size)
    if variable.map is not None:
        return [MapTable(grid, cells, weight, *variable.map), PriorTable(grid, cells, 0.002)]
    if grid.size > _MOST_SHAPED and not variable.axis.ordered:
        return [PriorTable(grid, cells, 0.03)]
    return [ShapedTable(grid, cells, [Shapes(variable.scales, weight)], 0.03)]


def _fade(
    fit: JointFit, tables: list[PriorTable], bars: list[float], ramp: float
) -> dict[PriorTable, float]:
    """Shrink a table to nothing as its evidence falls to its bar, so that no one row decides.

    Gives each table's evidence above its bar.
    """
    surplus = {table: table.evidence - bar for table, bar in zip(tables, bars, strict=True)}
    fit.drop([table for table in tables if surplus[table] <= 0])
    for table in tables:
        if 0 < (share := surplus[table] / ramp) < 1:
            # At this variance, the table keeps about that share of its credibility.
            credibility = float(np.sum(table.freedom**2) / table.freedom.sum())
            table.scale(share * (1 - credibility) / (1 - share * credibility))
    fit.run(2)
    return surplus


def _limit_swings(fit: JointFit, surplus: dict[PriorTable, float]) -> list[PriorTable]:
    """Pull in the far cells of weak tables, which a little more evidence would move a long way."""
    limited = []
    for table, weight in zip(fit.tables, fit.totals(fit.weight, fit.tables), strict=True):
        mean, most = np.average(table.values, weights=weight), _SWING * surplus[table]
        if len(table.grid.axes) == 1:  # so that a small class can prove a large effect
            most *= 1 + (surplus[table] / STRONG) ** 2
        swings = (table.values - mean) / most
        if np.abs(swings).max() > 0.5:
            fit.put(table, mean + most * swings / (1 + swings**4) ** 0.25)
            limited.append(table)
    return limited


def _triples(fit: JointFit, variables: list[Variable]) -> list[tuple[Variable, ...]]:
    """Those that extend a chosen pair. `monotone` is kept only across two-way tables."""
    pairs = [set(table.grid.variables) for table in fit.tables if len(table.grid.axes) == 2]
    return [
        triple
        for triple in combinations([v for v in variables if not v.axis.direction], 3)
        if any(pair < {variable.axis.variable for variable in triple} for pair in pairs)
    ]


def _cross(fit: JointFit, sets: list[tuple[Variable, ...]], most: int) -> dict[PriorTable, float]:
    """Add up to `most` tables that each cross one of these sets. Gives what `_fade` gives."""
    if not sets:
        return {}
    members = {variable.axis: variable for own in sets for variable in own}
    coarse = {axis: _coarse(fit, own, _BANDS[len(sets[0])]) for axis, own in members.items()}

    def screen(own: tuple[Variable, ...]) -> tuple[float, float]:
        axes, _, bases = zip(*(coarse[variable.axis] for variable in own), strict=True)
        grid = TableLayout(axes)
        cells = grid.locate(fit.sample.bins)
        score, weight = (cell_totals(rows, cells, grid.size) for rows in (fit.score, fit.weight))
        slopes = np.outer(_VARIANCES, through(score.reshape(grid.shape), bases) ** 2)
        known = np.outer(_VARIANCES, through(weight.reshape(grid.shape), [b**2 for b in bases]))
        evidence = (slopes / (1 + known) - np.log1p(known)).sum(axis=1)
        return evidence.max(), _VARIANCES[evidence.argmax()]

    found = np.array(list(ordered_map(screen, sets, fit.sample.threads)))
    bar = _CROSSED_BAR + np.log(len(sets))
    alone = {table.grid.variables for table in fit.tables}
    extras = _ORPHAN_BAR * np.array([sum((v.axis.variable,) not in alone for v in s) for s in sets])
    found[:, 0] -= extras / 2  # learning its shapes will add to a table's evidence
    extra: dict[PriorTable, float] = {}
    least = np.clip(_FIRST_INFORMATION / fit.weight.sum(), *_FIRST_VARIANCES)
    for rank, place in enumerate(np.argsort(-found[:, 0], kind="stable")[: 2 * most + 5]):
        # The screen's smooth prior can miss one sharp corner, so a few are tried regardless.
        if found[place, 0] > bar / 6 or (rank < 6 and not extras[place]):
            axes, shapes, _ = zip(*(coarse[v.axis] for v in sets[place]), strict=True)
            grid, own = TableLayout(axes), [*map(copy, shapes)]
            variance = max(found[place, 1], least)
            table = ShapedTable(grid, grid.locate(fit.sample.bins), own, variance)
            table.favour_sharpest(*(fit.totals(x, [table])[0] for x in (fit.score, fit.weight)))
            extra[table] = extras[place]
    tables = list(extra)
    fit.tables += tables

    def merit(table: PriorTable) -> float:
        return table.evidence - extra[table]

    # A few go at a time, since those that are left take over what the others said.
    for stage, limit in enumerate([2 * most + 2, most + most // 2 + 1, most + 1, most]):
        if tables:
            fit.run(4, tables)
            tables.sort(key=merit, reverse=True)
            if limit == most and len(tables) > most:  # the last place is not won outright either
                bar = max(bar, merit(tables[most]))
            kept = [table for table in tables[:limit] if merit(table) > bar * (stage + 1) / 6]
            fit.drop(tables[len(kept) :])
            tables = kept
    return _fade(fit, tables, [bar + extra[t] for t in tables], _CROSSED_RAMP) if tables else {}


def _coarse(fit: JointFit, variable: Variable, most: int) -> tuple[Axis, Shapes, np.ndarray]:
    """Fewer bands for a crossed table: those of the one-way effect, cut further by weight."""
    axis, half = variable.axis, most // 2
    grid = TableLayout((axis,))
    weight = grid.totals(fit.sample.bins, fit.weight) + 1e-12
    own = [table.values for table in fit.tables if table.grid.axes == grid.axes]
    effect = sum(own, np.zeros(axis.size))
    if axis.size > most:
        by_effect = fuse_to(grid, effect, weight, half).axes[0].bands if own else 0
        parts = half if own else most
        if axis.ordered:
            by_weight = np.floor((np.cumsum(weight) - weight / 2) / weight.sum() * parts)
            by_weight[axis.ordered :] = parts
        else:
            by_weight = np.minimum(np.argsort(np.argsort(-weight, kind="stable")), parts)
        keys = by_effect * (parts + 1) + by_weight.astype(int)
        axis = axis.merged(np.unique(keys, return_inverse=True)[1])
    axis = axis.with_missing_apart()
    totals = np.bincount(axis.bands, weight)

    def means(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(axis.bands[: len(values)], values * weight[: len(values)])
        return sums / totals[: len(sums)]

    scales = np.column_stack([*map(means, variable.scales.T)])
    shapes = Shapes(scales, totals, means(effect))
    return axis, shapes, shapes.basis(totals)[0]


def _hold_in_order(fit: JointFit) -> list[PriorTable]:
    """Put the tables of monotone variables in order, and take them out of the fit."""
    held = [table for table in fit.tables if any(axis.direction for axis in table.grid.axes)]
    done: dict[TableLayout, np.ndarray] = {}
    for table, weight in zip(held, fit.totals(fit.weight, held), strict=True):
        grid, shape = table.grid, table.grid.shape
        done[grid] = in_order(grid, table.values.reshape(shape), weight.reshape(shape), done)
        if len(shape) == 1:  # little may be left of an effect that ran the other way
            effect = done[grid] - np.average(done[grid], weights=weight)
            done[grid] = effect * np.clip(weight @ effect**2 / _HELD_BAR - 1, 0, 1)
        fit.put(table, done[grid].ravel())
        fit.tables.remove(table)
    return held
