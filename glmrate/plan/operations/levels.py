"""Finding a table's rows by what a user calls them, and splitting groups and bands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmrate.data.bands import are_dates, band_names
from glmrate.data.levels import MISSING, match
from glmrate.data.values import Level, instant, is_number, plain_value
from glmrate.design.terms import join_levels
from glmrate.errors import DataError, first_few, suggestion
from glmrate.plan.core.parts import Part, unused_name
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor
from glmrate.plan.operations.combining import rekey


def as_level(value: Any, table: PlanTable) -> Level:
    return MISSING if value is None else plain_value(value, table.name)


def find_row(table: PlanTable, level: Any) -> int:
    """The row that a level's name means, or a value that falls in it, or a tuple of those."""
    labels, parts = table.labels(), level if isinstance(level, tuple) else (level,)
    if len(parts) == len(table.variables):
        codes = []
        for variable, value in zip(table.variables, parts, strict=True):
            named = int(match([as_level(value, table)], variable.levels)[0])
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


def members(factor: PlanFactor, code: int) -> list[Level]:
    return [v for v, target in zip(factor.values, factor.targets, strict=True) if target == code]


def describe_row(table: PlanTable, row: int) -> str:
    """Its name, with all that it prices if it is a group."""
    text = repr(join_levels(table.labels()[row]))
    for variable, code in zip(table.variables, table.cells[row], strict=True):
        is_listed = isinstance(variable, PlanFactor) and variable.edges is None
        own = members(variable, code) if is_listed else []  # type: ignore[arg-type]
        if own not in ([], [variable.levels[code]]):
            text += f" ({first_few(own, 50)})"
    return text


def named_members(table: PlanTable, level: Any) -> list[tuple[PlanFactor, Level]]:
    """The values that `level` names which share their row with others."""
    parts, found = level if isinstance(level, tuple) else (level,), []
    for factor, given in zip(table.variables, parts, strict=False):
        if isinstance(factor, PlanFactor) and len(parts) == len(table.variables):
            value = [as_level(given, table)]
            place = match(value, factor.values)[0]
            is_member = match(value, factor.levels)[0] < 0 <= place
            if is_member and len(members(factor, factor.targets[place])) > 1:
                found.append((factor, factor.values[place]))
    return found


def split_levels(part: Part, table: PlanTable, request: Any) -> tuple[Part, str]:
    """Give groups' members, or the two sides of a new edge, rows of their own. No price moves."""
    if len(table.variables) > 1 or not table.factors:
        raise DataError(f"split= takes a table of one factor, not {table.name}.")
    name, details = table.factors[0].name, []
    is_many = isinstance(request, list | tuple | set | np.ndarray | range)
    wanted = request.items() if isinstance(request, Mapping) else None
    for new, given in wanted or [(None, own) for own in (request if is_many else [request])]:
        factor = part.variables[name]
        assert isinstance(factor, PlanFactor)
        if wanted is not None:
            if not isinstance(given, list | tuple | set) or not given:
                raise DataError(
                    f'split= takes each new group\'s members, as in {{"North": ["A", "B"]}}, not '
                    f"{given!r}. Give a member a new relativity with set=."
                )
            values = [_member(factor, as_level(own, table)) for own in given]
            part = take_out(part, factor, {as_level(new, table): values})
        elif (edge := _edge(factor, value := as_level(given, table))) is not None:
            part = _cut(part, factor, edge)
        elif (code := int(match([value], factor.levels)[0])) >= 0:
            if len(own := members(factor, code)) < 2:
                advice = " Give the number to cut it at." * (factor.edges is not None)
                raise DataError(f"{value!r} is not a group, so it cannot be split.{advice}")
            part = take_out(part, factor, {member: [member] for member in own})
        else:
            member = _member(factor, value)
            part = take_out(part, factor, {member: [member]})
        before, after = factor.levels, part.variables[name].levels
        details.append(
            f"{given!r}: new rows {first_few([v for v in after if v not in before], 50)}"
        )
    if not details:
        raise DataError("split= takes a group, its members, or the numbers to cut bands at.")
    return part, "; ".join(details)


def take_out(part: Part, factor: PlanFactor, groups: Mapping[Level, Sequence[Level]]) -> Part:
    """Each of these lists of values leaves its level, for a new one with the same figures."""
    target_of = dict(zip(factor.values, factor.targets, strict=True))
    level_of = {value: factor.levels[target] for value, target in target_of.items()}
    moved = {value for values in groups.values() for value in values}
    staying = {target for value, target in target_of.items() if value not in moved}
    emptied = set(factor.targets) - staying - {factor.fallback, factor.missing}
    parents = {level: code for code, level in enumerate(factor.levels) if code not in emptied}
    for name, values in groups.items():
        if len(codes := {target_of[value] for value in values}) > 1:
            raise DataError(
                f"{first_few(values)} are in different rows of {factor.name}, so one new row "
                "would change their prices. Split each group, and then use merge=."
            )
        name = name if name not in parents else unused_name(str(name), parents)
        parents[name] = codes.pop()
        level_of |= dict.fromkeys(values, name)
    return _regrouped(part, factor, factor.edges, level_of, parents)


def _member(factor: PlanFactor, value: Level) -> Level:
    if (place := match([value], factor.values)[0]) < 0:
        hint = suggestion(str(value), map(str, [*factor.levels, *factor.values]))
        raise DataError(f"The table {factor.name} has no level {value!r}.{hint}")
    return factor.values[place]


def _edge(factor: PlanFactor, value: Level) -> float | None:
    if are_dates(factor.edges):
        return instant(value)
    return float(value) if factor.edges is not None and is_number(value) else None


def _cut(part: Part, factor: PlanFactor, edge: float) -> Part:
    old = dict(zip(factor.values, factor.targets, strict=True))
    code = next((old.get(name) for name, (a, b) in factor.spans.items() if a <= edge < b), None)
    if code is None or not np.isfinite(edge):
        raise DataError(f"No band of {factor.name} holds {edge:g}.")
    own = [factor.spans[band] for band in members(factor, code)]
    if own[0][0] == edge:
        raise DataError(f"A band of {factor.name} starts at {edge:g} already.")
    edges = sorted({*(factor.edges or []), edge})
    sides = [factor.band_label(own[0][0], edge), factor.band_label(edge, own[-1][1])]
    parents = {level: place for place, level in enumerate(factor.levels) if place != code}
    for side, name in enumerate(sides):
        sides[side] = unused_name(name, parents)
        parents[sides[side]] = code
    level_of: dict[Level, Level] = {}
    for band, low in zip(band_names(edges), [-np.inf, *edges], strict=True):
        target = next(old.get(name) for name, (a, b) in factor.spans.items() if a <= low < b)
        if target is not None:
            level_of[band] = sides[low >= edge] if target == code else factor.levels[target]
    return _regrouped(part, factor, edges, level_of, parents)


def _regrouped(
    part: Part,
    factor: PlanFactor,
    edges: list[float] | None,
    level_of: dict[Level, Level],
    parents: dict[Level, int],
) -> Part:
    """`parents` has the old level that each new one takes its figures from."""
    levels = sorted(parents, key=parents.__getitem__)
    place, codes = {level: i for i, level in enumerate(levels)}, [parents[v] for v in levels]
    new = replace(
        factor,
        edges=edges,
        levels=levels,
        values=list(level_of),
        targets=[place[level] for level in level_of.values()],
        fallback=None if factor.fallback is None else codes.index(factor.fallback),
    )
    return replace(part, tables=[rekey(own, factor.name, new, codes) for own in part.tables])
