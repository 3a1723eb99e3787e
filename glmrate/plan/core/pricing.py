"""Pricing a table of policies."""

import math
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from glmrate._threads import BLOCK_ROWS, PRICING_THREADS_FROM, blocks, ordered_map, thread_count
from glmrate.data.columns import Column, all_finite
from glmrate.data.roles import Roles
from glmrate.data.table import Table
from glmrate.design.terms import join_levels
from glmrate.errors import DataError, count, first_few, warn
from glmrate.plan.core.parts import Part, Peril, PlanTariff, unused_name
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import Coded, PlanCurve, expression

_ALL = slice(None)
_HEAD_CELLS = 2**15 - 1  # so that a key fits in 16 bits


class _Head:
    """The base times a part's first tables, for every combination of their levels.

    One look-up then stands for several. The order of multiplying is kept, and so is every digit.
    """

    def __init__(self, part: Part) -> None:
        self.tables: list[PlanTable] = []
        self._sizes: dict[str, int] = {}
        for table in (table for table in part.tables if not table.curves and not table.added):
            sizes = self._sizes | {factor.name: factor.size for factor in table.factors}
            if not table.is_complete or math.prod(sizes.values()) > _HEAD_CELLS:
                break
            self.tables, self._sizes = [*self.tables, table], sizes
        shape = list(self._sizes.values())
        codes = dict(zip(self._sizes, map(np.ravel, np.indices(shape)), strict=True))
        self._scores = np.full(math.prod(shape), float(part.base))
        for table in self.tables:
            self._scores *= table.evaluate(table.locate([codes[f.name] for f in table.factors]), [])

    def scores(self, coded: dict[str, Coded], block: slice) -> np.ndarray:
        keys = np.zeros(block.stop - block.start, dtype=np.int16)
        for name, size in self._sizes.items():
            keys *= size
            keys += coded[name].rows[block]
        return self._scores.take(keys, mode="clip")


class Lookup:
    """The policies of a table, coded for one part."""

    def __init__(self, part: Part, table: Table) -> None:
        self.part, self.table = part, table
        self._threads = thread_count(None) if table.n_rows > PRICING_THREADS_FROM else 1
        variables = list(part.variables.values())
        coded = ordered_map(lambda variable: variable.encode(table), variables, self._threads)
        self.coded: dict[str, Coded] = dict(zip(part.variables, coded, strict=True))
        found: dict[tuple[str, bytes], str] = {}  # one for all the bandings of a column
        for variable in variables:
            if (own := self.coded[variable.name]).warning:
                rows = variable.name.encode() if own.new is None else own.new.tobytes()
                found.setdefault((variable.source, rows), own.warning)
        for warning in found.values():
            warn(warning)
        self.offsets = [_numbers(source, table) for source in part.offsets]
        self.multipliers = [_multiplier(source, table) for source in part.multipliers]

    def rates(self) -> np.ndarray:
        rates = np.empty(self.table.n_rows)
        head = _Head(self.part) if len(rates) > BLOCK_ROWS and self.part.multiplicative else None
        fill = partial(self._fill, rates, head=head)
        unlisted = set().union(*ordered_map(fill, blocks(len(rates)), self._threads))
        for table in self.part.tables:
            if table in unlisted:
                self._report_unlisted(table)
        if not all_finite(rates):
            raise DataError(
                f"The plan has no finite rate for {self.table.where(~np.isfinite(rates))}. "
                "Look there for numbers far outside the range that it was built on."
            )
        return rates

    def rows(self, table: PlanTable, block: slice = _ALL) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each policy's row of the table, and its distances along the table's curves."""
        codes, distances = self._codes(table, block)
        return table.locate(codes), distances

    def values(self, table: PlanTable) -> np.ndarray:
        """Each policy's relativity or amount."""
        values = np.broadcast_to(table.evaluate(*self.rows(table)), self.table.n_rows)
        return np.exp(values) if table.curves and self.part.multiplies(table) else values

    def _codes(self, table: PlanTable, block: slice) -> tuple[list[np.ndarray], list[np.ndarray]]:
        codes, distances = [], []
        for variable in table.variables:
            code = self.coded[variable.name].rows[block]
            if isinstance(variable, PlanCurve):
                code, distance = variable.place(code)
                distances.append(distance)
            codes.append(code)
        return codes, distances

    def _fill(self, rates: np.ndarray, block: slice, head: _Head | None) -> set[PlanTable]:
        """Price a block, and say which tables had no row of its own for some policy."""
        unlisted = set()

        def value(table: PlanTable) -> Any:
            rows, distances = self.rows(table, block)
            if not table.is_complete and (rows.min() < 0 or table.is_fallback[rows].any()):
                unlisted.add(table)
            return table.evaluate(rows, distances)

        base = self.part.base if head is None else head.scores(self.coded, block)
        tables = [table for table in self.part.tables if head is None or table not in head.tables]
        offsets = [offset[block] for offset in self.offsets]
        multipliers = [multiplier[block] for multiplier in self.multipliers]
        with np.errstate(all="ignore"):
            values = ((table, value(table)) for table in tables)
            rates[block] = part_rate(self.part, base, values, offsets, multipliers)
        return unlisted

    def _report_unlisted(self, table: PlanTable) -> None:
        codes = self._codes(table, _ALL)[0]
        rows = table.locate(codes)
        refused = (rows < 0).any()
        if not refused and not table.warns:
            return
        mask = rows < 0 if refused else table.is_fallback[rows]
        for factor in [] if refused else table.factors:
            if (new := self.coded[factor.name].new) is not None:  # reported already
                mask &= ~new
        if not mask.any():
            return
        names = [
            join_levels([v.levels[code] for v, code in zip(table.variables, cell, strict=True)])
            for cell in np.unique(np.column_stack(codes)[mask], axis=0)
        ]
        found = (
            f"The table {table.name} has no row for {count(len(names), 'cell')}: "
            f"{first_few(names)}, in {self.table.where(mask)}."
        )
        if refused:
            raise DataError(f"{found} Map them to known levels, or add them to the plan.")
        warn(f"{found} They are priced by its row for any other cell.")


def part_rate(
    part: Part,
    base: Any,
    values: Iterable[tuple[PlanTable, Any]],
    offsets: Sequence[Any],
    multipliers: Sequence[Any],
) -> Any:
    """Join the value of each table. Works on arrays and on one policy's numbers alike."""
    score, on_link, added = base, list(offsets), [part.constant] if part.constant else []
    for table, value in values:
        if table.added:
            added.append(value)
        elif table.curves or not part.multiplicative:
            on_link.append(value)
        else:
            score *= value
    if on_link:
        total = sum(on_link[1:], on_link[0])
        score = score * np.exp(total) if part.multiplicative else score + total
    rate = part.rate(score)
    for multiplier in multipliers:
        rate = rate * multiplier
    return sum(added, rate)


def peril_price(peril: Peril, rates: Sequence[Any], size: Any = None) -> Any:
    """The rate; or the expected value, if `size` is there to give a column's amounts by name."""
    if size is not None:
        rates = [
            rate if part.period is None else -np.expm1(-size(part.period) * rate)
            for part, rate in zip(peril.parts, rates, strict=True)
        ]
    price = reduce(lambda a, b: a * b, rates)
    if peril.load != 1:
        price = price * peril.load
    return price if size is None or peril.exposure is None else price * size(peril.exposure)


def price(tariff: PlanTariff, table: Table, *, expected: bool) -> np.ndarray:
    """Each policy's premium, or its premium per unit of exposure."""
    prices = losses(tariff, table, expected=expected)
    if tariff.loads:
        prices = tariff.loads.premium(prices, units(tariff, table) if expected else 1.0)
    if not tariff.signed and (lowest := prices.min(initial=0)) < 0:
        warn(f"The price is negative in {table.where(prices < 0)}, down to {lowest:.4g}.")
    return prices


def losses(tariff: PlanTariff, table: Table, *, expected: bool) -> np.ndarray:
    """The sum over the perils, before expenses."""
    return reduce(np.add, peril_losses(tariff, table, expected=expected).values())


def peril_losses(tariff: PlanTariff, table: Table, *, expected: bool) -> dict[str, np.ndarray]:
    table = with_instruments(tariff, table)
    prices: dict[str, np.ndarray] = {}
    for peril in tariff.perils:
        rows = covered(tariff, peril, table) if expected else None
        own = _price_peril(peril, table if rows is None else table.take(rows), expected)
        prices[unused_name(peril.name, prices)] = scatter(own, rows, table.n_rows, 0.0)
    return prices


def covered(tariff: PlanTariff, peril: Peril, table: Table) -> np.ndarray | None:
    """The rows that have exposure to one of several perils, or None for all.

    The other rows need not be ones that it can price: they may have no sum insured, say.
    """
    if len(tariff.perils) == 1:
        return None
    exposure = peril_exposure(peril, table)
    return None if exposure.all() else np.flatnonzero(exposure)


def scatter(values: Any, rows: np.ndarray | None, n_rows: int, fill: float) -> Any:
    if rows is None:
        return values
    whole = np.full(n_rows, fill)
    whole[rows] = values
    return whole


def units(tariff: PlanTariff, table: Table) -> np.ndarray:
    """What a fixed expense or a minimum premium is charged on."""
    return np.ones(table.n_rows) if tariff.exposure is None else amounts(table, tariff.exposure)


def amounts(table: Table, column: str) -> np.ndarray:
    values = Roles(exposure=column).amounts(table, "exposure")
    assert values is not None
    return values


def peril_exposure(peril: Peril, table: Table) -> np.ndarray:
    exposure = np.ones(table.n_rows)
    for column in (peril.exposure, *(part.period for part in peril.parts)):
        exposure = exposure if column is None else exposure * amounts(table, column)
    return exposure


def total_exposure(tariff: PlanTariff, table: Table) -> np.ndarray:
    return reduce(np.add, (peril_exposure(peril, table) for peril in tariff.perils))


def with_instruments(tariff: PlanTariff, table: Table) -> Table:
    """The table with a column for each instrument."""
    if not tariff.instruments:
        return table
    logs = {}
    for instrument in tariff.instruments:
        values = _price_peril(instrument.peril, table, expected=False)
        if (values <= 0).any():
            raise DataError(
                f"{instrument.name} is the log of a price that is not positive in "
                f"{table.where(values <= 0)}. Correct or remove those rows."
            )
        logs[instrument.name] = np.log(values)
    names = [*(name for name in table.names if name not in logs), *logs]

    def fetch(place: int) -> Column:
        return logs[names[place]] if names[place] in logs else table.column(names[place])

    return Table(names, table.n_rows, fetch, index=table.index)


def _price_peril(peril: Peril, table: Table, expected: bool) -> np.ndarray:
    rates = [Lookup(part, table).rates() for part in peril.parts]
    return peril_price(peril, rates, (lambda name: amounts(table, name)) if expected else None)


def _numbers(source: str, table: Table) -> np.ndarray:
    return expression(source).numbers(table, allow_missing=False)


def _multiplier(source: str, table: Table) -> np.ndarray:
    values = _numbers(source, table)
    if values.min(initial=1) <= 0:
        raise DataError(
            f"{expression(source).name!r} multiplies the rate, but is not above zero in "
            f"{table.where(values <= 0)}: {first_few(values[values <= 0])}. Correct those rows."
        )
    return values
