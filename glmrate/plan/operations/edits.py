"""Changes to a plan's tables and to its level. Each gives new tables and says what it did."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from glmrate._checks import is_real
from glmrate.data.columns import Level, plain_value
from glmrate.data.levels import MISSING, match
from glmrate.design.terms import join_levels
from glmrate.errors import DataError, count, first_few, suggestion
from glmrate.plan.core.parts import Edit, Part, Peril, PlanTariff, qualified
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor, expression
from glmrate.plan.operations.combining import swap_variable

Edited = tuple[Part, str]
TableEdit = Callable[[Part, PlanTable, Any], Edited]


def find_table(tariff: PlanTariff, name: str) -> str:
    """A table's name, given that name or the one column that the table is built on."""
    tables = tariff.tables()
    if name in tables:
        return name
    using = [
        full
        for full, (_, table) in tables.items()
        if table.name == name or [expression(v.source).columns for v in table.variables] == [[name]]
    ]
    if len(using) == 1:
        return using[0]
    if using:
        raise DataError(f"{name!r} could mean the tables {first_few(using)}. Name one of them.")
    hint = suggestion(str(name), tables) or f" It has {first_few(tables, 12)}."
    raise DataError(f"The plan has no table {name!r}.{hint}")


def edit_tables(
    tariff: PlanTariff, table: str | None, requests: Sequence[tuple[str, TableEdit, Any]]
) -> tuple[PlanTariff, list[Edit]]:
    """Make each change that was asked for, to one table or to all that are not curves."""
    wanted = [(action, edit, request) for action, edit, request in requests if request is not None]
    if table is not None:
        names = [find_table(tariff, table)]
    elif by_level := [action for action, _, _ in wanted if action not in ("cap", "round")]:
        raise ValueError(f'Name the table first, as in edit("Area", {by_level[0]}=...).')
    else:
        names = [name for name, (_, own) in tariff.tables().items() if not own.curves]
    done = []
    for (action, edit, request), name in product(wanted, names):
        part, own = tariff.tables()[name]
        edited, detail = edit(part, own, request)
        tariff = _with_part(tariff, name, own, edited)
        done.append(Edit(action, name, detail))
    return tariff, done


def _with_part(tariff: PlanTariff, name: str, table: PlanTable, edited: Part) -> PlanTariff:
    """Go by name, since one part may be both a peril and an instrument."""
    is_owner = iter([qualified(owner, table.name) == name for owner, _, _ in tariff.parts()])
    return tariff.with_parts(lambda part: edited if next(is_owner) else part)


def set_values(part: Part, table: PlanTable, request: Mapping[Any, float]) -> Edited:
    if table.powers[-1] not in ([], [1]) or any(curve.knots for curve in table.curves):
        _refuse_curves(table, "set")
    values, changes = table.values.copy(), []
    for level, given in _by_level(request, "set").items():
        row, value = _find_row(table, level), _value(given, part, table)
        logged = bool(table.curves) and part.multiplies(table)
        pieces = [table.cells[row, table.variables.index(curve)] for curve in table.curves]
        column = (
            0 if any(pieces) else -1
        )  # a line's second piece is the constant for missing values
        if logged and value == 0:
            raise DataError(f"A relativity per unit cannot be 0, as set for {table.name}.")
        before = math.exp(values[row, column]) if logged else values[row, column]
        values[row, column] = math.log(value) if logged else value
        changes.append(f"{level!r} from {before:.6g} to {value:.6g}")
    return _with_values(part, table, values), ", ".join(changes)


def add_levels(part: Part, table: PlanTable, request: Mapping[Any, float]) -> Edited:
    factor = table.variables[0]
    if len(table.variables) > 1 or not isinstance(factor, PlanFactor) or factor.edges is not None:
        raise DataError(f"add= takes a table of one factor without bands, not {table.name}.")
    given = {_level(k, table): _value(v, part, table) for k, v in _by_level(request, "add").items()}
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
    rows = sorted({_find_row(table, level) for level in request})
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
    return _with_values(part, table, values), f"{first_few(request, 50)} at {mean:.6g}"


def change_base(part: Part, table: PlanTable, level: Any) -> Edited:
    _refuse_curves(table, "base")
    value = table.values[_find_row(table, level), 0]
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


def scale_losses(tariff: PlanTariff, factor: float) -> PlanTariff:
    """Every expected loss times `factor`, in the base rate wherever that can be done."""

    def scale(peril: Peril) -> Peril:
        for place, part in enumerate(peril.parts):
            if part.is_product and part.period is None:
                parts = [*peril.parts]
                parts[place] = replace(part, base=part.base * factor)
                return replace(peril, parts=parts)
        return replace(peril, load=peril.load * factor)

    return replace(tariff, perils=[scale(peril) for peril in tariff.perils])


def set_base_rate(tariff: PlanTariff, rate: Any) -> PlanTariff:
    rate = finite(rate, "base_rate")
    if len(tariff.perils) > 1 or len(tariff.perils[0].parts) > 1:
        raise DataError("This plan has a base rate for each part. Move them all with rebalance.")
    (peril,) = tariff.perils
    (part,) = peril.parts
    with np.errstate(all="ignore"):
        score = rate / np.float64(peril.load) - part.constant
        if part.function.name != "log":
            score = part.function.link(np.asarray(score))
            score = np.exp(score) if part.multiplicative else score
    if not np.isfinite(score) or (part.multiplicative and score <= 0):
        raise DataError(f"base_rate cannot be {rate:g} under the {part.function.name} link.")
    return replace(tariff, perils=[replace(peril, parts=[replace(part, base=float(score))])])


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


def _level(value: Any, table: PlanTable) -> Level:
    return MISSING if value is None else plain_value(value, table.name)


def _find_row(table: PlanTable, level: Any) -> int:
    """The row that a level's name means, or a value that falls in it, or a tuple of those."""
    labels, parts = table.labels(), level if isinstance(level, tuple) else (level,)
    if len(parts) == len(table.variables):
        codes = []
        for variable, value in zip(table.variables, parts, strict=True):
            named = int(match([_level(value, table)], variable.levels)[0])
            is_factor = named < 0 and isinstance(variable, PlanFactor)
            found = variable.coder.find(value) if is_factor else named  # type: ignore[union-attr]
            codes.append(-2 if found is None or found < 0 else found)
        if len(rows := np.flatnonzero((table.cells == codes).all(axis=1))):
            return int(rows[0])
    names = [str(join_levels(label)) for label in labels]
    if isinstance(level, str) and names.count(level) == 1:
        return names.index(level)
    hint = suggestion(str(level), names) or f" It has {first_few(names, 10)}."
    raise DataError(f"The table {table.name} has no level {level!r}.{hint}")


def _with_values(part: Part, table: PlanTable, values: np.ndarray) -> Part:
    tables = [replace(table, values=values) if own is table else own for own in part.tables]
    return replace(part, tables=tables)


def _refuse_curves(table: PlanTable, option: str) -> None:
    if table.curves:
        raise DataError(
            f"{table.name} is a curve, which has no relativities for {option}= to change. "
            "Turn it into a table first, with band()."
        )
