"""From the fitted tables to plans of every size, and how each does on held-out rows."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from glmrate.engine.auto.fusing import fuse_to, mergers
from glmrate.engine.auto.grids import TableLayout, along, in_order, margin
from glmrate.engine.auto.kernels import add_to_rows
from glmrate.engine.auto.search import Choice, Variable

# What the largest plan gives up to save a cell, in deviance over the dispersion, and the gap
# between thin bands that costs as much. A curve has the finest steps.
_ONE_WAY_PRICE, _CROSSED_PRICE = 0.15, 0.02
_CURVE_GAP, _GAP = 0.03, 0.05
_PLAIN_PRICE = 1.0  # of a cell that will be refitted without shrinkage
_SIZES = 12
_RISE = 1e-9  # between monotone bands, so that no rounding of a sum or a product can reverse them


@dataclass(frozen=True)
class Sized:
    """The chosen plan's tables, one-way first and then by evidence, on the scale of the link."""

    tables: dict[TableLayout, np.ndarray]
    plain: dict[TableLayout, np.ndarray]  # with fewer bands, for a GLM that does not shrink
    gains: dict[tuple[int, ...], float]  # the held-out deviance that each table saves
    path: list[tuple[int, int, float]]  # cells, tables and held-out deviance; smallest plan first
    cut: set[int]  # the variables that only a larger plan reads


class _Fine:
    """One table before fusing. `values` has the full fit first, and then each fold's."""

    def __init__(self, grid: TableLayout, choice: Choice, n_folds: int) -> None:
        fit = choice.fit
        self.grid, self.values = grid, np.zeros((1 + n_folds, *grid.shape))
        self.weight = grid.totals(fit.sample.bins, fit.weight)
        self.weight += 1e-9 * self.weight.mean()

    def averaged(self, layout: TableLayout) -> np.ndarray:
        """Fits × the layout's cells."""
        into, weight = self.grid.within(layout), self.weight.ravel()
        sums = [np.bincount(into, own.ravel() * weight, layout.size) for own in self.values]
        return np.array(sums) / np.bincount(into, weight, layout.size)

    def regrouped(self, layout: TableLayout) -> np.ndarray:
        """Folds × levels, each level in its nearest group by that fold's rows alone.

        The full fit's groups would tell a thin level's held-out claims.
        """
        centres, folds = np.sort(self.averaged(layout)[0]), []
        for own in self.values[1:]:
            groups = np.searchsorted((centres[1:] + centres[:-1]) / 2, own)
            sums, weights = (
                np.bincount(groups, x)[groups] for x in (own * self.weight, self.weight)
            )
            folds.append(sums / weights)
        return np.array(folds)

    def plan_mergers(self, most: int | None) -> None:
        """Find the largest layout worth having, and the price of a cell that gives each smaller."""
        first, *others = self.grid.axes
        price = _CROSSED_PRICE if others else _ONE_WAY_PRICE
        gap = _CURVE_GAP if first.ordered and not others else _GAP
        layout = self.grid
        if most is not None:
            layout = fuse_to(layout, self.values[0], self.weight, most)
        for cost, smaller in mergers(layout, *self.fused(layout), price / gap**2):
            if cost > price:
                break
            layout = smaller
        steps = list(mergers(layout, *self.fused(layout)))
        last = steps[-1][1] if steps else layout
        if last.size > 1:  # only missing values are still apart
            table, weight = self.fused(last)
            lost = np.sum(weight * (table - np.average(table, weights=weight)) ** 2)
            whole = tuple(axis.merged(np.zeros(axis.size, int)) for axis in last.axes)
            steps.append((float(lost) / last.size, TableLayout(whole)))
        self.prices = list(accumulate((cost for cost, _ in steps), max))
        self.layouts = [layout, *(smaller for _, smaller in steps)]

    def coarser(self, layout: TableLayout) -> TableLayout:
        """For a refit: no finer than this layout, but still a table."""
        tables = [grid for grid in self.layouts if min(grid.shape) > 1] or [layout]
        wanted = tables[min(bisect_right(self.prices, _PLAIN_PRICE), len(tables) - 1)]
        return wanted if wanted.size <= layout.size else layout

    def fused(self, layout: TableLayout) -> tuple[np.ndarray, np.ndarray]:
        """The full fit's table in this layout, and its weights."""
        weight = np.bincount(self.grid.within(layout), self.weight.ravel(), layout.size)
        return self.averaged(layout)[0].reshape(layout.shape), weight.reshape(layout.shape)


def size_plans(
    choice: Choice,
    variables: list[Variable],
    fold_of: np.ndarray,
    max_cells: int | None,
    zones: dict[int, int],
) -> Sized:
    """`zones` are the most bands that some variables may have."""
    fines, rest = _fine_tables(choice, variables, fold_of)
    for fine in fines:
        fine.plan_mergers(zones.get(fine.grid.variables[0]))
    prices = [-1.0, *sorted({price for fine in fines for price in fine.prices})]

    def plan_within(cells: float) -> dict[_Fine, TableLayout]:
        place = bisect_left(prices, -cells, key=lambda price: -_cells(_layouts(fines, price)))
        return _layouts(fines, prices[place]) if place < len(prices) else {}

    largest = _layouts(fines, prices[0])
    chosen = largest if max_cells is None else plan_within(max_cells)
    budgets = np.geomspace(2, max(_cells(largest), 2), _SIZES)[:-1]
    plans = {_cells(plan): plan for plan in [{}, *map(plan_within, budgets), largest, chosen]}
    held_out = _HeldOut(choice, fold_of, rest, fines)
    path = [(n, len(plans[n]), held_out.deviance(held_out.eta(plans[n]))) for n in sorted(plans)]
    cut = {fine.grid.variables[0] for fine in largest.keys() - chosen if len(fine.grid.axes) == 1}
    plain = {fine: fine.coarser(layout) for fine, layout in chosen.items()}
    return Sized(_in_order(chosen), _in_order(_nested(plain)), held_out.gains(chosen), path, cut)


def _fine_tables(
    choice: Choice, variables: list[Variable], fold_of: np.ndarray
) -> tuple[list[_Fine], np.ndarray]:
    """The tables, and the rest of each row's linear predictor in the fold that leaves it out."""
    fit, n_folds = choice.fit, int(fold_of.max()) + 1
    changes = [fit.without(fold_of == fold) for fold in range(n_folds)]
    base, *by_table = map(np.array, zip(*changes, strict=True))
    moves, rest = dict(zip(fit.tables, by_table, strict=True)), fit.eta + base[fold_of, 0]
    used = sorted({place for table in choice.tables for place in table.grid.variables})
    singles = [TableLayout((variables[place].axis,)) for place in used]
    fines = {grid.variables: _Fine(grid, choice, n_folds) for grid in singles}
    for table in sorted(choice.tables, key=lambda table: (len(table.grid.axes), -table.evidence)):
        grid = table.grid
        if grid.variables not in fines:
            fines[grid.variables] = _Fine(grid, choice, n_folds)
        fine = fines[grid.variables]
        fine.values += table.values.reshape(grid.shape)
        if table in moves:
            fine.values[1:] += moves[table].reshape(-1, *grid.shape)
        add_to_rows(rest, table.cells, -table.values)
    for fine in fines.values():
        # What a one-way table can say is moved there, so that dropping a crossed one loses least.
        for side, axis in list(enumerate(fine.grid.axes)) * 5 * (len(fine.grid.axes) > 1):
            others = tuple(1 + other for other in range(fine.weight.ndim) if other != side)
            lines = (fine.values * fine.weight).sum(axis=others) / margin(fine.weight, side)
            fine.values -= np.array([along(line, side, fine.weight.ndim) for line in lines])
            fines[axis.variable,].values += lines[:, axis.bands]
    return list(fines.values()), rest


def _layouts(fines: list[_Fine], price: float) -> dict[_Fine, TableLayout]:
    """The plan at this price of a cell."""
    return _nested({fine: fine.layouts[bisect_right(fine.prices, price)] for fine in fines})


def _nested(own: dict[_Fine, TableLayout]) -> dict[_Fine, TableLayout]:
    """Without the flat tables, and with each edge of a crossed table in the one-way table too."""
    crossed = {
        fine: TableLayout(tuple(axis.with_missing_apart() for axis in grid.axes))
        for fine, grid in own.items()
        if len(grid.axes) > 1 and min(grid.shape) > 1
    }
    singles = {}
    for fine in (fine for fine in own if len(fine.grid.axes) == 1):
        (axis,) = own[fine].axes
        for other in (a for grid in crossed.values() for a in grid.axes):
            if other.variable == axis.variable:
                keys = np.unique(axis.bands * other.size + other.bands, return_inverse=True)[1]
                axis = fine.grid.axes[0].merged(keys)
        if axis.size > 1:
            singles[fine] = TableLayout((axis.with_missing_apart(),))
    return singles | crossed


def _cells(plan: dict[_Fine, TableLayout]) -> int:
    return sum(layout.size for layout in plan.values())


def _in_order(plan: dict[_Fine, TableLayout]) -> dict[TableLayout, np.ndarray]:
    fitted = {layout: fine.fused(layout) for fine, layout in plan.items()}
    crossed = {grid: table for grid, (table, _) in fitted.items() if table.ndim > 1}
    return {
        grid: crossed[grid] if grid in crossed else in_order(grid, *own, crossed, _RISE)
        for grid, own in fitted.items()
    }


class _HeldOut:
    """Prices each row with the tables of the fold that leaves it out."""

    def __init__(
        self, choice: Choice, fold_of: np.ndarray, rest: np.ndarray, fines: list[_Fine]
    ) -> None:
        self.sample, self.fold_of, self.rest = choice.fit.sample, fold_of, rest
        self.fines, self.weight = fines, choice.fit.weight

    def effect(self, fine: _Fine, layout: TableLayout | None) -> np.ndarray:
        """Without a layout, the table is at its mean."""
        if layout is None:
            means = (fine.values[1:] * fine.weight).reshape(len(fine.values) - 1, -1).sum(axis=1)
            return (means / fine.weight.sum())[self.fold_of]
        if len(layout.axes) == 1 and not layout.axes[0].ordered:
            return fine.regrouped(layout)[self.fold_of, self.sample.bins[layout.variables[0]]]
        cells = self.fold_of * layout.size + layout.locate(self.sample.bins)
        return fine.averaged(layout)[1:].take(cells)

    def eta(self, plan: dict[_Fine, TableLayout]) -> np.ndarray:
        return sum((self.effect(fine, plan.get(fine)) for fine in self.fines), self.rest)

    def deviance(self, eta: np.ndarray) -> float:
        rows, link = self.sample.rows, self.sample.link
        rates = link.inverse(eta)
        if link.name == "log":  # as the plan is balanced
            rates *= (rows.weight @ rows.y) / (rows.weight @ rates)
        return float(self.sample.family.deviance(rows, rates))

    def gains(self, plan: dict[_Fine, TableLayout]) -> dict[tuple[int, ...], float]:
        eta = self.eta(plan)
        whole, gains = self.deviance(eta), {}
        for fine, layout in plan.items():
            without = eta - self.effect(fine, layout) + self.effect(fine, None)
            gains[layout.variables] = self.deviance(without) - whole
        return gains
