"""Pricing one policy from a dict, without building a table.

Only the ordinary case is handled here. Anything that needs a rule, a warning or an error is
left to `pricing`, so that there is one place that decides what is allowed.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from glmrate.data.bands import are_dates
from glmrate.data.columns import Column, Labels
from glmrate.data.values import instant, twins_below
from glmrate.errors import DataError
from glmrate.plan.core.parts import Part, Peril, PlanTariff
from glmrate.plan.core.pricing import part_rate, peril_price
from glmrate.plan.core.tables import PlanTable, polynomial
from glmrate.plan.core.variables import PlanCurve, PlanFactor, Variable, expression

Policy = Mapping[str, Any]
_Place = tuple[int, float]  # a level or a piece, and the distance into a piece

_NUMBERS = frozenset({int, float, bool, np.float64, np.int64, np.int32, np.int16, np.int8})
_SCALARS = _NUMBERS | {str}


class _UnusualError(Exception):
    """The policy needs the general path."""


class Quoter:
    """A tariff as dicts and lists."""

    def __init__(self, tariff: PlanTariff) -> None:
        self._tariff = tariff
        self._parts = {part: _part_reader(part) for _, _, part in tariff.parts()}

    def price(self, policy: Policy, *, expected: bool) -> float | None:
        """None if the policy is anything but ordinary."""
        try:
            with np.errstate(all="ignore"):
                price = self._price(policy, expected)
        except (_UnusualError, KeyError, OverflowError, DataError):
            return None
        return price if 0 <= price < math.inf else None

    def _price(self, policy: Policy, expected: bool) -> float:
        tariff = self._tariff
        if tariff.instruments:
            logs = {
                i.name: np.log(self._peril(i.peril, policy, expected=False))
                for i in tariff.instruments
            }
            policy = {**policy, **logs}
        loss = sum(self._peril(peril, policy, expected) for peril in tariff.perils)
        unit = _size(policy[tariff.exposure]) if expected and tariff.exposure else 1.0
        return tariff.loads.premium(loss, unit)

    def _peril(self, peril: Peril, policy: Policy, expected: bool) -> float:
        rates = [self._parts[part](policy) for part in peril.parts]
        return peril_price(peril, rates, (lambda name: _size(policy[name])) if expected else None)


def _part_reader(part: Part) -> Callable[[Policy], float]:
    readers = {name: _variable_reader(variable) for name, variable in part.variables.items()}
    tables = [(table, _table_reader(table)) for table in part.tables]
    offsets = [_source_reader(source) for source in part.offsets]
    multipliers = [_source_reader(source) for source in part.multipliers]

    def rate(policy: Policy) -> float:
        places = {name: read(policy) for name, read in readers.items()}
        return _number(
            part_rate(
                part,
                part.base,
                [(table, read(places)) for table, read in tables],
                [_number(read(policy)) for read in offsets],
                [_multiplier(read(policy)) for read in multipliers],
            )
        )

    return rate


def _table_reader(table: PlanTable) -> Callable[[dict[str, _Place]], float]:
    rows = dict(zip(map(tuple, table.cells.tolist()), table.values.tolist(), strict=True))
    names, curves = [v.name for v in table.variables], [curve.name for curve in table.curves]
    if len(names) == 1 and not curves:
        return lambda places: rows[places[names[0]][0],][0]

    def value(places: dict[str, _Place]) -> float:
        row = rows[tuple([places[name][0] for name in names])]
        return polynomial(row, table.powers, [places[name][1] for name in curves])

    return value


def _variable_reader(variable: Variable) -> Callable[[Policy], _Place]:
    read = _source_reader(variable.source)
    if isinstance(variable, PlanCurve):
        return _curve_reader(variable, read)
    return _factor_reader(variable, read)


def _factor_reader(factor: PlanFactor, read: Callable[[Policy], Any]) -> Callable[[Policy], _Place]:
    listed = {value: (code, 0.0) for value, code in zip(factor.values, factor.targets, strict=True)}
    if factor.edges is None:
        return lambda policy: listed[read(policy)]
    edges = factor.edges
    bands = {i: listed[name] for i, name in enumerate(factor.spans) if name in listed}
    if are_dates(edges):
        return lambda policy: bands[bisect_right(edges, _date(read(policy)))]
    if twins := twins_below(edges):
        return lambda policy: bands[bisect_right(edges, twins.get(x := _number(read(policy)), x))]
    return lambda policy: bands[bisect_right(edges, _number(read(policy)))]


def _curve_reader(curve: PlanCurve, read: Callable[[Policy], Any]) -> Callable[[Policy], _Place]:
    knots = curve.knots
    if not knots:
        return lambda policy: (0, _number(read(policy)))

    def place(policy: Policy) -> _Place:
        x = min(max(_number(read(policy)), knots[0]), knots[-1])
        piece = bisect_right(knots, x, 1, len(knots) - 1) - 1
        return piece, x - knots[piece]

    return place


def _source_reader(source: str) -> Callable[[Policy], Any]:
    parsed = expression(source)
    if parsed.is_column:
        return lambda policy: _scalar(policy[parsed.name])

    def evaluate(policy: Policy) -> Any:
        result = parsed.unchecked(_Row(policy))
        value = result.values[result.codes[0]] if isinstance(result, Labels) else result.item()
        if isinstance(value, float) and not math.isfinite(value):
            raise _UnusualError
        return value

    return evaluate


class _Row:
    """A policy as a table of one row."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def column(self, name: str) -> Column:
        value = _scalar(self._policy[name])
        if isinstance(value, str | bool):
            return Labels(np.zeros(1, dtype=np.int8), [value])
        if not abs(value) <= 2**53:
            raise _UnusualError
        return np.array([value])


def _scalar(value: Any) -> Any:
    if type(value) not in _SCALARS:
        raise _UnusualError
    return value


def _number(value: Any) -> float:
    if type(value) not in _NUMBERS or not math.isfinite(value):
        raise _UnusualError
    return float(value)


def _date(value: Any) -> float:
    if (when := instant(value)) is None or len(value) > len("2024-01-31"):
        raise _UnusualError
    return when


def _multiplier(value: Any) -> float:
    if (number := _size(value)) == 0:
        raise _UnusualError
    return number


def _size(value: Any) -> float:
    if (number := _number(value)) < 0:
        raise _UnusualError
    return number
