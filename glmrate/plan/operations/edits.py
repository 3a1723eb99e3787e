"""Changes to a plan's tables and to its level. Each gives new tables and says what it did."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from glmrate._checks import is_real
from glmrate.data.levels import MISSING, match
from glmrate.design.terms import join_levels
from glmrate.errors import DataError, count, first_few, suggestion
from glmrate.plan.core.exhibits import base_rate
from glmrate.plan.core.parts import Edit, Part, Peril, PlanTariff, qualified
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor, expression
from glmrate.plan.operations.combining import swap_variable
from glmrate.plan.operations.levels import (
    as_level,
    describe_row,
    find_row,
    members,
    named_members,
    take_out,
)

Edited = tuple[Part, str]
TableEdit = Callable[[Part, PlanTable, Any], Edited]


def find_peril(tariff: PlanTariff, name: Any) -> str | None:
    names = [peril.name for peril in tariff.perils if peril.name]
    if name is None or name in names:
        return name
    hint = f" Its perils are {first_few(names, 12)}." if names else " It is not split by peril."
    raise DataError(f"The plan has no peril {name!r}.{suggestion(str(name), names) or hint}")


def _tables_of(tariff: PlanTariff, peril: str | None) -> dict[str, tuple[Part, PlanTable]]:
    if find_peril(tariff, peril) is None:
        return tariff.tables()
    return PlanTariff([own for own in tariff.perils if own.name == peril]).tables()


def find_table(tariff: PlanTariff, name: Any, peril: str | None = None) -> str:
    """A table's name, given that name or the columns that the table is built on."""
    tables = _tables_of(tariff, peril)
    columns = sorted([own] for own in (name if isinstance(name, tuple) else (name,)))
    if name in tables:
        return name
    using = [
        full
        for full, (_, table) in tables.items()
        if table.name == name
        or sorted(expression(v.source).columns for v in table.variables) == columns
    ]
    if len(using) == 1:
        return using[0]
    if using:
        raise DataError(f"{name!r} could mean the tables {first_few(using)}. Name one of them.")
    hint = suggestion(str(name), tables) or f" It has {first_few(tables, 12)}."
    raise DataError(f"The plan has no table {name!r}.{hint}")


def edit_tables(
    tariff: PlanTariff,
    table: Any,
    requests: Sequence[tuple[str, TableEdit, Any]],
    peril: str | None = None,
) -> tuple[PlanTariff, list[Edit]]:
    """Make each change that was asked for, to one table or to all that are not curves."""
    wanted = [(action, edit, request) for action, edit, request in requests if request is not None]
    if table is not None:
        names = [find_table(tariff, table, peril)]
    elif by_level := [action for action, _, _ in wanted if action not in ("cap", "round")]:
        raise ValueError(f'Name the table first, as in edit("Area", {by_level[0]}=...).')
    else:
        names = [name for name, (_, own) in _tables_of(tariff, peril).items() if not own.curves]
    done = []
    for (action, edit, request), name in product(wanted, names):
        part, own = tariff.tables()[name]
        edited, detail = edit(part, own, request)
        tariff = with_part(tariff, name, own, edited)
        done.append(Edit(action, name, detail))
    return tariff, done


def with_part(tariff: PlanTariff, name: str, table: PlanTable, edited: Part) -> PlanTariff:
    """Go by name, since one part may be both a peril and an instrument."""
    is_owner = iter([qualified(owner, table.name) == name for owner, _, _ in tariff.parts()])
    return tariff.with_parts(lambda part: edited if next(is_owner) else part)


def set_values(part: Part, table: PlanTable, request: Mapping[Any, float]) -> Edited:
    if table.powers[-1] not in ([], [1]) or any(curve.knots for curve in table.curves):
        _refuse_curves(table, "set")
    request, place = _by_level(request, "set"), part.tables.index(table)
    for level in request:  # a member of a group leaves it, so that the others keep their price
        while named := named_members(part.tables[place], level):
            factor, member = named[0]
            part = take_out(part, factor, {member: [member]})
    table = part.tables[place]
    values, changes, rows = table.values.copy(), [], dict[int, tuple[Any, float]]()
    for level, given in request.items():
        row, value = find_row(table, level), _value(given, part, table)
        if rows.setdefault(row, (level, value))[1] != value:
            raise DataError(
                f"{rows[row][0]!r} and {level!r} are both in the row {describe_row(table, row)} "
                f"of {table.name}. Give it one value, or cut it with split=."
            )
        logged = bool(table.curves) and part.multiplies(table)
        pieces = [table.cells[row, table.variables.index(curve)] for curve in table.curves]
        column = (
            0 if any(pieces) else -1
        )  # a line's second piece is the constant for missing values
        if logged and value == 0:
            raise DataError(f"A relativity per unit cannot be 0, as set for {table.name}.")
        before = math.exp(values[row, column]) if logged else values[row, column]
        values[row, column] = math.log(value) if logged else value
        changes.append(f"{describe_row(table, row)} from {before:.6g} to {value:.6g}")
    return _with_values(part, table, values), ", ".join(changes)


def add_levels(part: Part, table: PlanTable, request: Mapping[Any, float]) -> Edited:
    factor = table.variables[0]
    if len(table.variables) > 1 or not isinstance(factor, PlanFactor) or factor.edges is not None:
        raise DataError(f"add= takes a table of one factor without bands, not {table.name}.")
    given = {
        as_level(k, table): _value(v, part, table) for k, v in _by_level(request, "add").items()
    }
    levels = list(given)
    if known := [
        levels[i] for i in np.flatnonzero(match(levels, factor.levels + factor.values) >= 0)
    ]:
        raise DataError(f"{table.name} has {first_few(known)} already. Change it with set=.")
    places = range(factor.size, factor.size + len(levels))
    listed = {level: at for level, at in zip(levels, places, strict=True) if level != MISSING}
    wider = replace(
        factor,
        levels=factor.levels + levels,
        values=[*factor.values, *listed],
        targets=[*factor.targets, *listed.values()],
    )
    longer = replace(
        table,
        variables=[wider],
        cells=np.append(table.cells, places)[:, None],
        values=np.append(table.values, list(given.values()))[:, None],
        exposure=np.append(table.exposure, np.zeros(len(levels))),
    )
    tables = [longer if t is table else swap_variable(t, factor.name, wider) for t in part.tables]
    detail = ", ".join(f"{level!r} at {value:.6g}" for level, value in given.items())
    return replace(part, tables=tables), detail


def merge_levels(part: Part, table: PlanTable, request: Sequence[Any]) -> Edited:
    _refuse_curves(table, "merge")
    if not isinstance(request, list | tuple | set):
        raise DataError(f"merge= takes a list of levels, not {request!r}.")
    rows = sorted({find_row(table, level) for level in request})
    for factor, member in (own for level in request for own in named_members(table, level)):
        group = members(factor, factor.targets[factor.values.index(member)])
        named = [v for level in request for _, v in named_members(table, level)]
        if others := [value for value in group if value not in named]:
            raise DataError(
                f"{member!r} shares its row of {table.name} with {first_few(others)}, which would "
                "change too. Name the whole group, or take it out first with split= and then "
                "call with_exposure(X)."
            )
    if len(rows) < 2:
        raise DataError(f"merge= needs two or more different levels, not {request!r}.")
    exposure = table.exposure[rows]
    if not exposure.sum() > 0:
        raise DataError(
            f"The exposure of {first_few(request)} in {table.name} is not known, or is 0, so they "
            "cannot be averaged. Call with_exposure(X) first, or give their value with set=."
        )
    values = table.values.copy()
    values[rows] = mean = np.average(values[rows, 0], weights=exposure)
    merged = ", ".join(describe_row(table, row) for row in rows)
    return _with_values(part, table, values), f"{merged} at {mean:.6g}"


def change_base(part: Part, table: PlanTable, level: Any) -> Edited:
    _refuse_curves(table, "base")
    value = table.values[find_row(table, level), 0]
    if table.added:
        changed = replace(
            _with_values(part, table, table.values - value), constant=part.constant + value
        )
    elif not part.multiplicative:
        changed = replace(_with_values(part, table, table.values - value), base=part.base + value)
    elif value > 0:
        changed = replace(_with_values(part, table, table.values / value), base=part.base * value)
    else:
        raise DataError(f"{level!r} has a relativity of 0, so it cannot be the base.")
    return changed, f"{level!r} is the base level"


def cap_values(part: Part, table: PlanTable, bounds: Any) -> Edited:
    _refuse_curves(table, "cap")
    low, high = read_bounds(bounds, "cap=(0.5, 2.0), with None for no limit")
    values = np.clip(table.values, low, high)
    moved = int((values != table.values).sum())
    return _with_values(
        part, table, values
    ), f"to {low:g} and {high:g}: {count(moved, 'row')} moved"


def round_values(part: Part, table: PlanTable, decimals: Any) -> Edited:
    _refuse_curves(table, "round")
    if not isinstance(decimals, Integral) or isinstance(decimals, bool) or abs(int(decimals)) > 15:
        raise ValueError(f"round= takes a number of decimals, such as 3, not {decimals!r}.")
    # Halves go up, as in a spreadsheet, and 1.005 counts as a half although it is stored as less.
    scale = 10.0 ** int(decimals)
    steps = np.floor(np.round(np.abs(table.values) * scale, 9) + 0.5)
    values = np.round(np.copysign(steps, table.values) / scale, int(decimals)) + 0.0
    if part.multiplies(table) and (lost := (values == 0) & (table.values != 0)).any():
        levels = [join_levels(table.labels()[row]) for row in np.flatnonzero(lost)]
        raise DataError(
            f"Rounding to {count(int(decimals), 'decimal')} would price {first_few(levels)} of "
            f"{table.name} at 0. Cap the table first, or keep more decimals."
        )
    return _with_values(part, table, values), f"to {count(int(decimals), 'decimal')}"


def scale_losses(
    tariff: PlanTariff, factor: float, perils: Sequence[str] | None = None
) -> PlanTariff:
    """Every expected loss times `factor`, in the base rate wherever that can be done."""

    def scale(peril: Peril) -> Peril:
        if perils is not None and peril.name not in perils:
            return peril
        for place, part in enumerate(peril.parts):
            if part.is_product and part.period is None:
                parts = [*peril.parts]
                parts[place] = replace(part, base=part.base * factor)
                return replace(peril, parts=parts)
        return replace(peril, load=peril.load * factor)

    return replace(tariff, perils=[scale(peril) for peril in tariff.perils])


def set_base_rate(tariff: PlanTariff, rate: Any, only: str | None) -> tuple[PlanTariff, Edit]:
    rate, only = finite(rate, "base_rate"), find_peril(tariff, only)
    peril, *others = (own for own in tariff.perils if only in (None, own.name))
    if others or len(peril.parts) > 1:
        advice = "Name one with peril=, or move" if others else "Move"
        raise DataError(
            f"This plan has a base rate for each part. {advice} them all with rebalance."
        )
    (part,) = peril.parts
    with np.errstate(all="ignore"):
        score = rate / np.float64(peril.load) - part.constant
        if part.function.name != "log":
            score = part.function.link(np.asarray(score))
            score = np.exp(score) if part.multiplicative else score
    if not np.isfinite(score) or (part.multiplicative and score <= 0):
        raise DataError(f"base_rate cannot be {rate:g} under the {part.function.name} link.")
    moved = replace(peril, parts=[replace(part, base=float(score))])
    record = Edit("base rate", only or "", f"from {base_rate(peril):.6g} to {rate:.6g}")
    return replace(tariff, perils=[moved if own is peril else own for own in tariff.perils]), record


def solve_scale(total: Callable[[float], float], target: float) -> float | None:
    """The positive factor at which a rising total meets the target, if there is one."""
    from scipy.optimize import brentq

    low, high = 1e-9, 1e9
    if not total(low) <= target <= total(high):
        return None
    if math.isclose(total(1.0), target, rel_tol=1e-15):
        return 1.0
    return math.exp(
        brentq(lambda x: total(math.exp(x)) - target, math.log(low), math.log(high), xtol=1e-15)
    )


def read_bounds(bounds: Any, usage: str) -> tuple[float, float]:
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        low = -math.inf if bounds[0] is None else finite(bounds[0], "A cap")
        high = math.inf if bounds[1] is None else finite(bounds[1], "A cap")
        if low <= high:
            return low, high
    raise ValueError(f"Write the lower limit and then the upper, as in {usage}, not {bounds!r}.")


def finite(value: Any, subject: str) -> float:
    if not is_real(value):
        raise DataError(f"{subject} must be a finite number, not {value!r}.")
    return float(value)


def _value(given: Any, part: Part, table: PlanTable) -> float:
    value = finite(given, f"A value in {table.name}")
    if value < 0 and part.multiplies(table):
        raise DataError(f"{table.name} multiplies the rate, so it cannot hold {value:g}.")
    return value


def _by_level(request: Any, option: str) -> dict[Any, Any]:
    if not hasattr(request, "items") or not len(request):
        raise DataError(f'{option}= takes values by level, as in {{"B": 1.2}}, not {request!r}.')
    return dict(request.items())


def _with_values(part: Part, table: PlanTable, values: np.ndarray) -> Part:
    tables = [replace(table, values=values) if own is table else own for own in part.tables]
    return replace(part, tables=tables)


def _refuse_curves(table: PlanTable, option: str) -> None:
    if table.curves:
        raise DataError(
            f"{table.name} is a curve, which has no relativities for {option}= to change. "
            "Turn it into a table first, with band()."
        )
