"""A factor's levels and bands, and a curve's pieces, from the key columns of its sheets."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from glmrate.data.bands import band_names
from glmrate.data.columns import Level
from glmrate.data.levels import MISSING
from glmrate.design.curves import PER_UNIT
from glmrate.errors import DataError
from glmrate.plan.core.tables import ANY, ANY_LABEL
from glmrate.plan.core.variables import OTHER, PlanCurve, PlanFactor, Span, Variable
from glmrate.plan.export.sheets.cells import NO_LIMIT, Cell

Key = tuple[Cell, ...]  # a level; or a from and a to
Mapping = list[tuple[Key, Cell]]
_Read = Level | Span | None  # None stands for any other combination


def read_variable(
    spec: dict[str, Any], columns: list[list[Key]], mapping: Mapping | None
) -> tuple[Variable, list[list[int]]]:
    """The variable, and its code on each row of each table."""
    is_curve = "knots" in spec
    known = spec["knots"] if is_curve else spec["edges"] or []
    own = spec["fallback"] if not is_curve and spec["has_own_fallback"] else OTHER
    kind = "text" if is_curve else spec["level_kind"]
    keys = [[_read_key(key, kind, known, own) for key in column] for column in columns]
    first: dict[Any, Key] = {}
    for column, values in zip(columns, keys, strict=True):
        for key, value in zip(column, values, strict=True):
            if value is not None:
                first.setdefault(value, key)
    variable: Variable
    if is_curve:
        variable, names = _curve(spec, first)
    else:
        variable, names = _factor(spec, first, mapping, own)
    place: dict[_Read, int] = {level: code for code, level in enumerate(variable.levels)}
    place.update({span: place[name] for span, name in names.items() if name in place})
    return variable, [[ANY if key is None else place[key] for key in own] for own in keys]


def _read_key(key: Key, kind: str, known: Sequence[float], other: Level) -> _Read:
    if key[0].value == ANY_LABEL:
        return None
    if len(key) == 1:
        return key[0].level(kind)
    if key[0].value in (MISSING, other):
        return str(key[0].value)
    low, high = _edge(key[0], -math.inf, known), _edge(key[1], math.inf, known)
    if not low < high:
        raise key[1].error(f"a band must end above its start, but runs from {low:g} to {high:g}.")
    return low, high


def _edge(cell: Cell, unlimited: float, known: Sequence[float]) -> float:
    if isinstance(cell.value, str) and cell.value.strip().lower() == NO_LIMIT:
        return unlimited
    edge = cell.number(f'edge (a number, or "{NO_LIMIT}")')
    # A spreadsheet keeps 15 digits, and a policy on an edge must not change bands for that.
    if edge in known:
        return edge
    return next((own for own in known if math.isclose(own, edge, rel_tol=1e-14)), edge)


def _edges(spans: dict[Span, Key], *, allow_gaps: bool) -> list[float]:
    ordered = sorted(spans)
    for a, b in pairwise(ordered):
        between = f"the band from {b[0]:g} to {b[1]:g}", f"that from {a[0]:g} to {a[1]:g}"
        if b[0] < a[1]:
            raise spans[b][0].error(
                f"{between[0]} overlaps {between[1]} ({spans[a][1].place}). Each band must start "
                "where the one before ends, in every sheet that uses them."
            )
        if b[0] > a[1] and not allow_gaps:
            raise spans[b][0].error(
                f"there is a gap between {between[0]} and {between[1]} ({spans[a][1].place}). "
                "Each band must start where the one before ends."
            )
    return sorted({edge for span in ordered for edge in span if math.isfinite(edge)})


def _curve(spec: dict[str, Any], first: dict[Any, Key]) -> tuple[PlanCurve, dict[Any, Level]]:
    spans = {value: key for value, key in first.items() if isinstance(value, tuple)}
    for value, key in first.items():
        if value not in (MISSING, PER_UNIT) and not (value in spans and math.isfinite(sum(value))):
            raise key[0].error(f"a curve cannot have a row for {value!r}.")
    if spec["knots"] and not spans:
        raise DataError(f"The curve {spec['name']} has no rows left.")
    knots = _edges(spans, allow_gaps=False)
    curve = PlanCurve(spec["name"], spec["source"], knots, MISSING in first, spec["warns"])
    return curve, {span: name for name, span in curve.spans.items()}


def _factor(
    spec: dict[str, Any], first: dict[Any, Key], mapping: Mapping | None, other: Level
) -> tuple[PlanFactor, dict[Any, Level]]:
    banded = spec["edges"] is not None
    level_of, places = _read_mapping(spec, mapping or [])
    for _, cell in mapping or []:
        # A level that was there before may have lost its rows to at=, but a new one is a slip.
        level = cell.level(spec["level_kind"])
        if level not in first and level not in spec["levels_without_rows"]:
            raise cell.error(f"no table has a row for the level {level!r}. Correct it, or add one.")
    reached = {MISSING, other, *level_of.values()}
    for value, key in first.items():
        if value in reached:
            continue
        if mapping is not None and (banded or value in level_of):
            raise key[0].error(f"nothing in {mapping[0][1].sheet} has the level {value!r}.")
        level_of[value], places[value] = value, key
    edges, names = None, {}
    if banded:
        edges = _edges(places, allow_gaps=spec["has_gaps"])
        names = dict(zip(pairwise([-math.inf, *edges, math.inf]), band_names(edges), strict=True))
    listed = {names.get(value, value): names.get(level, level) for value, level in level_of.items()}
    special = [MISSING] * spec["has_missing"] + [other] * spec["has_own_fallback"]
    levels = list(dict.fromkeys([*(names.get(v, v) for v in first), *listed.values(), *special]))
    place = {level: code for code, level in enumerate(levels)}
    factor = PlanFactor(
        spec["name"],
        spec["source"],
        edges,
        levels,
        list(listed),
        [place[level] for level in listed.values()],
        missing_as_new=spec["missing_as_new"],
        warns=spec["warns"],
    )
    if other in place and other not in listed.values():
        return replace(factor, fallback=place[other]), names
    return replace(factor, fallback=_fallback(spec, factor)), names


def _read_mapping(spec: dict[str, Any], mapping: Mapping) -> tuple[dict[Any, Any], dict[Any, Key]]:
    level_of: dict[Any, Any] = {}
    places: dict[Any, Key] = {}
    for key, level in mapping:
        value = _read_key(key, spec["value_kind"], spec["edges"] or [], OTHER)
        if value is None or value == MISSING or (len(key) == 2 and not isinstance(value, tuple)):
            raise key[0].error(f"{key[0].value!r} belongs in the table, not in the list of levels.")
        if value in level_of:
            raise key[0].error(f"{value!r} is repeated from row {places[value][0].row}. Keep one.")
        level_of[value], places[value] = level.level(spec["level_kind"]), key
    return level_of, places


def _fallback(spec: dict[str, Any], factor: PlanFactor) -> int | None:
    """The level that values not listed are priced as. A band's edges may have been moved."""
    level = spec["fallback"]
    if level is None or level in factor.levels:
        return None if level is None else factor.levels.index(level)
    before = spec["edges"] or []
    if level in band_names(before) and before:
        place = band_names(before).index(level)
        ends = before[max(place - 1, 0) : place + 1]
        inside = sum(ends) / 2 if len(ends) == 2 else math.copysign(1e300, place - 0.5)
        if (found := factor.coder.find(inside)) is not None:
            return found
    raise DataError(
        f"The level {level!r} of {spec['name']} has been removed, but it prices the values that "
        "are not listed. Put it back."
    )
