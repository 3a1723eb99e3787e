"""A plan as one SELECT."""

from collections.abc import Sequence

import numpy as np

from glmrate.data.bands import are_dates
from glmrate.data.levels import MISSING, keys_of
from glmrate.data.values import just_above, twins_below
from glmrate.errors import DataError
from glmrate.plan.core.parts import Part, Peril, PlanTariff, qualified, size_columns, unused_name
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanCurve, PlanFactor, expression
from glmrate.plan.export.sql.arithmetic import Arithmetic
from glmrate.plan.export.sql.dialects import statement
from glmrate.plan.export.translation import bare_column

_LONGEST_CASE = 100  # a CASE tries its branches in turn, so longer lists are joined instead
_LONGEST_CHAIN = 50  # of products or sums in one expression: engines limit its depth


def select(
    tariff: PlanTariff, table: str | Sequence[str], dialect: str, rate: str, expected: str | None
) -> str:
    columns = tariff.rating_columns + size_columns(tariff.perils)
    for name in (rate, expected):
        if isinstance(name, str) and name.lower() in map(str.lower, columns):
            raise DataError(
                f"The plan reads a column {name!r}, so its result needs another name. "
                'Give one, as in rate="new_rate".'
            )
    if rate == expected:
        raise ValueError(f"rate and expected cannot both be named {rate!r}.")
    writer = _Writer(dialect, table, columns)
    for instrument in tariff.instruments:
        price = writer.peril(instrument.name, instrument.peril, expected=False)
        value = f"CASE WHEN {price} > 0 THEN ln({price}) END"
        writer.worked_out[instrument.name] = writer.sql.let(instrument.name, value)
    outputs = {rate: writer.price(tariff, expected=False)}
    if expected is not None:
        outputs[expected] = writer.price(tariff, expected=True)
    return writer.sql.render(outputs)


class _Writer:
    def __init__(self, dialect: str, table: str | Sequence[str], columns: list[str]) -> None:
        self.sql = statement(dialect, table, columns)
        self.worked_out: dict[str, str] = {}
        self._math = Arithmetic(self.sql, self.worked_out)
        self._rates: dict[Part, str] = {}
        self._levels: dict[PlanFactor, tuple[str, list[str]]] = {}

    def price(self, tariff: PlanTariff, *, expected: bool) -> str:
        sql, loads = self.sql, tariff.loads
        prices = [self.peril(peril.name, peril, expected) for peril in tariff.perils]
        for place, peril in enumerate(tariff.perils if expected and len(prices) > 1 else []):
            if sizes := " * ".join(map(self._size, size_columns([peril]))):
                prices[place] = f"CASE WHEN {sizes} = 0 THEN 0e0 ELSE {prices[place]} END"
        price = self._chain(prices, "+")
        if not loads:
            return price
        unit = f" * {self._size(tariff.exposure)}" if expected and tariff.exposure else ""
        fixed, permissible = sql.number(loads.fixed_expense), sql.number(loads.permissible)
        price = f"({price} + {fixed}{unit}) / {permissible}"
        if loads.minimum_premium is None:
            return price
        return sql.greatest(sql.let("premium", price), sql.number(loads.minimum_premium) + unit)

    def peril(self, name: str, peril: Peril, expected: bool) -> str:
        terms = []
        for part in peril.parts:
            if part not in self._rates:
                self._rates[part] = self._part(qualified(name, part.name), part)
            rate = self._rates[part]
            if expected and part.period is not None:
                rate = self._math.chance(f"{self._size(part.period)} * {rate}")
            terms.append(rate)
        terms += [self.sql.number(peril.load)] * (peril.load != 1)
        if expected and peril.exposure is not None:
            terms.append(self._size(peril.exposure))
        return self.sql.let(f"{name} {'expected' if expected else 'rate'}", " * ".join(terms))

    def _part(self, name: str, part: Part) -> str:
        sql = self.sql
        products, added = [sql.number(part.base)], [sql.number(part.constant)] * bool(part.constant)
        on_link = [self._math.value(offset) for offset in part.offsets]
        for table in part.tables:
            is_product = part.multiplicative and not table.curves
            group = added if table.added else products if is_product else on_link
            value, is_line = self._table(table), len(table.cells) == 1 and not table.factors
            group.append(value if is_line else sql.let(qualified(name, table.name), value))
        if not part.multiplicative:
            products = [f"({self._chain(products + on_link, '+')})"]
        elif on_link:
            curves = self._math.exp(sql.let(f"{name} curves", self._chain(on_link, "+")))
            products.append(curves)
            if sql.stops_on_overflow:
                both = (
                    sql.let("factors", self._chain(products[:-1], "*")),
                    sql.let("curves", curves),
                )
                products = [sql.finite(sql.let("product", self._math.product(*both)))]
        rate = self._math.through(part.function, self._chain(products, "*"))
        for source in part.multipliers:
            value = self._math.value(source)
            rate = f"({rate}) * CASE WHEN {value} > 0 THEN {value} END"
        return sql.let(f"{name} rate", self._chain([rate, *added], "+"))

    def _chain(self, terms: list[str], sign: str) -> str:
        while len(terms) > _LONGEST_CHAIN:
            starts = range(0, len(terms), _LONGEST_CHAIN)
            groups = [f" {sign} ".join(terms[start : start + _LONGEST_CHAIN]) for start in starts]
            terms = [self.sql.let("subtotal", group) for group in groups]
        return (f"\n  {sign} " if len(terms) > 3 else f" {sign} ").join(terms)

    def _size(self, column: str) -> str:
        name = self._math.column(column)
        return f"CASE WHEN {name} BETWEEN 0 AND 1e308 THEN {name} END"

    def _table(self, table: PlanTable) -> str:
        sql = self.sql
        if len(table.variables) == 1 and table.factors:
            rows = table.locate([np.arange(table.factors[0].size)])
            results = [sql.number(table.values[row, 0]) if row >= 0 else "NULL" for row in rows]
            return self._by_level(table.factors[0], results)
        keys, labels, distances = [], [], []
        for variable in table.variables:
            if isinstance(variable, PlanFactor):
                key, names = self._level(variable)
            else:
                key, distance = self._piece(variable)
                names = [str(piece + 1) for piece in range(variable.size)]
                distances.append(distance)
            keys.append(key)
            labels.append(names)
        is_factor = [isinstance(variable, PlanFactor) for variable in table.variables]
        axes = [axis for axis, key in enumerate(keys) if key]
        own = self._rows(table, ~table.is_fallback, axes, keys, labels, distances)
        if not table.is_fallback.any():
            return own
        pieces = [axis for axis in axes if not is_factor[axis]]
        other = self._rows(table, table.is_fallback, pieces, keys, labels, distances)
        known = " AND ".join(f"{keys[axis]} IS NOT NULL" for axis in axes if is_factor[axis])
        return f"COALESCE({own}, CASE WHEN {known} THEN {other} END)"

    def _rows(
        self,
        table: PlanTable,
        wanted: np.ndarray,
        axes: list[int],
        keys: list[str],
        labels: list[list[str]],
        distances: list[str],
    ) -> str:
        """The value of the wanted row whose labels match the keys on these axes."""
        monomials = [
            "".join(_times(t, power) for t, power in zip(distances, powers, strict=True))
            for powers in table.powers
        ]
        terms = [f"{{{i}}}{monomial}" for i, monomial in enumerate(monomials)]
        sums = [
            " + ".join(terms[i : i + _LONGEST_CHAIN]) for i in range(0, len(terms), _LONGEST_CHAIN)
        ]
        result = sums[0] if len(sums) == 1 else f"({') + ('.join(sums)})"
        cells = [[labels[axis][cell[axis]] for axis in axes] for cell in table.cells[wanted]]
        values = [list(map(self.sql.number, row)) for row in table.values[wanted].tolist()]
        used = [keys[axis] for axis in axes]
        if not axes or not values:
            return result.format(*values[0]) if values else "NULL"
        if len(cells) > _LONGEST_CASE:
            rows = [cell + row for cell, row in zip(cells, values, strict=True)]
            return self.sql.look_up(table.name, used, rows, result)
        tests = [" AND ".join(map("{} = {}".format, used, cell)) for cell in cells]
        return _case([(t, result.format(*row)) for t, row in zip(tests, values, strict=True)])

    def _level(self, factor: PlanFactor) -> tuple[str, list[str]]:
        """The name of the policy's level as text, and that text for each level."""
        if factor not in self._levels:
            names: dict[str, None] = {}
            for level in factor.levels:
                names[unused_name(str(level), names)] = None
            labels = [self.sql.literal(name) for name in names]
            level = self._by_level(factor, labels)
            self._levels[factor] = (
                self.sql.let(f"{factor.name} level", level, is_number=False),
                labels,
            )
        return self._levels[factor]

    def _by_level(self, factor: PlanFactor, results: list[str]) -> str:
        """The result that belongs to the policy's level."""
        other = "NULL" if factor.fallback is None else results[factor.fallback]
        missing = "NULL" if factor.missing is None else results[factor.missing]
        if factor.edges is not None:
            x = self._banded(factor.source, factor.edges)
            found = [[*results, "NULL"][level] for level in factor.levels_of(list(factor.spans))]
            value = self._by_edges(x, factor.edges, found, twins_below(factor.edges))
            if factor.labels and (column := bare_column(factor.source)) is not None:
                key, places = self._math.keys(column, list(factor.labels))[0]
                codes = list(factor.labels.values())
                rows = [(text, results[codes[place]]) for text, place in places.items()]
                value = self._by_key(factor, key, rows, value)
        else:
            value = self._by_value(factor, results, other)
        if missing == "NULL" and (other == "NULL" or factor.edges is not None):
            return value
        return f"CASE WHEN {self._math.is_missing(factor.source)} THEN {missing} ELSE {value} END"

    def _banded(self, source: str, edges: list[float]) -> str:
        """The name of the value to set against these edges."""
        if are_dates(edges):
            return self._math.date(bare_column(source) or source)
        x = self._math.value(source, as_levels=True)
        if not edges and (column := bare_column(source)):  # one band, of numbers or of dates
            return self._math.first_defined(x, self._math.date(column))
        return x

    def _by_value(self, factor: PlanFactor, results: list[str], other: str) -> str:
        sql, column = self.sql, bare_column(factor.source)
        listed = dict(zip(factor.values, factor.targets, strict=True))
        if column is None or column in self.worked_out:
            key, keys = self._math.value(factor.source), keys_of(list(listed))
            numbers = keys.numbers | keys.only_numbers
            readings = [(key, {sql.number(number): i for number, i in numbers.items()})]
            other = other if other == "NULL" else f"CASE WHEN {key} IS NOT NULL THEN {other} END"
        else:
            if MISSING in factor.levels and any(isinstance(value, str) for value in listed):
                listed[MISSING] = factor.levels.index(MISSING)
            readings = self._math.keys(column, list(listed))
        levels = list(listed.values())
        for key, places in reversed(readings):
            rows = [(spelling, results[levels[place]]) for spelling, place in places.items()]
            other = self._by_key(factor, key, rows, other)
        return other

    def _by_key(self, factor: PlanFactor, key: str, rows: list[tuple[str, str]], other: str) -> str:
        sql = self.sql
        if len(rows) <= _LONGEST_CASE:
            return _case(rows, key, other) if rows else other
        if other == "NULL":
            return sql.look_up(factor.name, [key], rows, "{0}")
        if all(result != "NULL" for _, result in rows):
            return f"COALESCE({sql.look_up(factor.name, [key], rows, '{0}')}, {other})"
        # Some listed level has no row, and must not get the price of those that are not listed.
        is_listed = sql.look_up(factor.name, [key], [(row[0], "1") for row in rows], "{0}")
        value = sql.look_up(factor.name, [key], rows, "{0}")
        return f"CASE WHEN {is_listed} = 1 THEN {value} ELSE {other} END"

    def _by_edges(
        self,
        x: str,
        edges: Sequence[float],
        results: Sequence[str],
        twins: dict[float, float] | None = None,
    ) -> str:
        """The result of the band that x is in. Many bands are searched in two levels."""
        if len(edges) > _LONGEST_CASE:
            starts = range(0, len(results), _LONGEST_CASE)
            results = [
                self._by_edges(
                    x, edges[i : i + _LONGEST_CASE - 1], results[i : i + _LONGEST_CASE], twins
                )
                for i in starts
            ]
            edges = [edges[i - 1] for i in starts[1:]]
        number = self.sql.number
        more = {}
        for twin, meant in (twins or {}).items():
            if twin < meant:
                more[meant] = f" AND {x} <> {number(twin)}"
            else:
                more[just_above(meant)] = f" OR {x} = {number(twin)}"
        tests = [f"{x} < {number(edge)}{more.get(edge, '')}" for edge in edges]
        tests.append(f"{x} IS NOT NULL")
        return _case(list(zip(tests, results, strict=True)))

    def _piece(self, curve: PlanCurve) -> tuple[str, str]:
        """The names of the policy's piece, if there is a choice, and of its distance into it."""
        sql, knots, x = self.sql, curve.knots, self._math.value(curve.source)
        # The powers of a tiny result would underflow.
        if sql.stops_on_overflow and not expression(curve.source).is_column:
            x = sql.let("x", f"CASE WHEN abs({x}) < 1e-80 THEN 0e0 ELSE {x} END")
        distance, piece = x, f"CASE WHEN {x} IS NOT NULL THEN 1 END"
        if knots:
            starts = [f"{x} - {sql.number(knot)}" for knot in knots[:-1]]
            distance = self._by_edges(
                x, knots, [sql.number(0), *starts, sql.number(knots[-1] - knots[-2])]
            )
            piece = self._by_edges(x, knots[1:-1], [str(i) for i in range(1, len(knots))])
        if curve.prices_missing:
            gap = self._math.is_missing(curve.source)
            distance = f"CASE WHEN {gap} THEN 0e0 ELSE {distance} END"
            piece = f"CASE WHEN {gap} THEN {curve.size} ELSE {piece} END"
        name = expression(curve.source).name
        key = sql.let(f"{name} piece", piece, is_number=False) if knots or curve.size > 1 else ""
        return key, sql.let(f"{name} t", distance)


def _times(name: str, power: int) -> str:
    return f" * power({name}, {power})" if power > 1 else f" * {name}" * power


def _case(branches: Sequence[tuple[str, str]], subject: str = "", otherwise: str = "NULL") -> str:
    lines = [f"CASE {subject}".rstrip(), *(f"  WHEN {a} THEN {b}" for a, b in branches)]
    return "\n".join([*lines, *[f"  ELSE {otherwise}"] * (otherwise != "NULL"), "END"])
