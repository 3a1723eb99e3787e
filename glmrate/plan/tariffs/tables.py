"""Rows of labels and relativities as the tables of a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import is_real
from glmrate.data.bands import band_names
from glmrate.data.levels import MISSING
from glmrate.data.roles import check_column_name
from glmrate.data.spellings import find_name, twins, twins_warning
from glmrate.data.values import Level, meaning, plain_value
from glmrate.errors import DataError, warn
from glmrate.plan.core.parts import Part, Peril, PlanTariff, unused_name
from glmrate.plan.core.tables import PlanTable, plain_table
from glmrate.plan.core.variables import OTHER, PlanFactor, Variable, column_source
from glmrate.plan.tariffs.bands import read_bands
from glmrate.plan.tariffs.entries import Entry, bare, columns_of, entries_of

Written = tuple[tuple[str, ...], list[Entry]]  # a table's columns, and its rows


def written(key: Any, table: Any) -> Written:
    columns = columns_of(key, table)
    return columns, entries_of(columns, table)


def tariff_of(base_rate: Any, tables: Sequence[Written], exposure: str | None) -> PlanTariff:
    check_column_name("exposure", exposure)
    if base_rate is None:
        raise DataError("The base rate is missing. Give the rate where every relativity is 1.")
    part = Part("log", positive(base_rate, "The base rate"), [])
    seen: list[str] = []
    for columns, entries in sorted(tables, key=lambda own: len(own[0])):
        name = ":".join(sorted(map(bare, columns)))
        if find_name(name, seen) is not None:
            raise DataError(f"{entries[0].places[0]}: there is a table of {name!r} already.")
        seen.append(name)
        part = replace(part, tables=[*part.tables, table_of(columns, entries, part.variables)])
    return PlanTariff([Peril([part], exposure)])


def table_of(
    columns: tuple[str, ...], entries: list[Entry], known: Mapping[str, Variable]
) -> PlanTable:
    """It shares a `known` variable that has just the same levels."""
    factors, codes = [], []
    for axis, column in enumerate(columns):
        levels = [_level(entry.labels[axis], entry.places[axis]) for entry in entries]
        first = dict(reversed(list(zip(levels, entries, strict=True))))
        labels = {level: first[level].labels[axis] for level in levels}
        places = {level: first[level].places[axis] for level in levels}
        factor = _shared(_factor(column, labels, places), known)
        code = {level: place for place, level in enumerate(factor.levels)}
        factors.append(factor)
        codes.append([code[level] for level in levels])
    rows: dict[tuple[int, ...], Entry] = {}
    for cell, entry in zip(zip(*codes, strict=True), entries, strict=True):
        if cell in rows:
            name = ":".join(str(f.levels[code]) for f, code in zip(factors, cell, strict=True))
            raise DataError(f"{entry.places[0]}: the level {name!r} is repeated. Keep one.")
        rows[cell] = entry
    cells = sorted(rows)
    values = [positive(rows[c].value, f"{rows[c].places[-1]}: the relativity") for c in cells]
    volumes = [rows[cell].exposure for cell in cells]
    exposure = [own if is_real(own) and own >= 0 else np.nan for own in volumes]
    return plain_table(factors, cells, values, exposure)


def positive(value: Any, subject: str) -> float:
    if isinstance(value, np.generic | Decimal):
        value = plain_value(value, subject)
    if not is_real(value) or value <= 0:
        shown = "blank" if np.ndim(value) == 0 and pd.isna(value) else repr(value)
        raise DataError(f"{subject} must be a positive number, but is {shown}.")
    return float(value)


def _level(label: Any, place: str) -> Level:
    if np.ndim(label) == 0 and pd.isna(label):
        return MISSING
    try:
        level = plain_value(label, place)
    except DataError:
        raise DataError(f"{place}: a label is text, a number or a pd.Interval.") from None
    if isinstance(level, str) and not level.strip():
        raise DataError(f"{place}: the label is blank. For missing values, write {MISSING}.")
    return level


def _factor(column: str, labels: dict[Level, Any], places: dict[Level, str]) -> PlanFactor:
    name, special = bare(column), [level for level in (MISSING, OTHER) if level in labels]
    labels = {level: label for level, label in labels.items() if level not in special}
    spans = read_bands(labels, name, places.__getitem__) if name == column and labels else None
    values, edges = list(spans or labels), None
    levels = [*values, *special]
    if spans is None:
        _refuse_repeats(name, values, places)
    else:
        edges = sorted({edge for span in spans.values() for edge in span if np.isfinite(edge)})
        starts = dict(zip([-np.inf, *edges], band_names(edges), strict=True))
        values = [starts[low] for low, _ in spans.values()]
    fallback = levels.index(OTHER) if OTHER in special else None
    return PlanFactor(
        name,
        column_source(name),
        edges,
        levels,
        values,
        list(range(len(values))),
        fallback,
        warns=False,
        by_label=spans is not None,
    )


def _refuse_repeats(name: str, levels: list[Level], places: dict[Level, str]) -> None:
    numbers = {meaning(level): level for level in levels if not isinstance(level, str)}
    for level in levels:
        if isinstance(level, str) and (same := numbers.get(meaning(level))) is not None:
            raise DataError(f"{places[level]}: the level {level!r} repeats {same!r}. Keep one.")
    if alike := twins(levels):
        warn(twins_warning(name, [[levels[place] for place in own] for own in alike]))


def _shared(factor: PlanFactor, known: Mapping[str, Variable]) -> PlanFactor:
    def rules(own: PlanFactor) -> tuple[Any, ...]:
        listed = {value: own.levels[i] for value, i in zip(own.values, own.targets, strict=True)}
        other = None if own.fallback is None else own.levels[own.fallback]
        return own.edges, set(own.levels), listed, other, own.missing_as_new

    same = known.get(factor.name)
    if isinstance(same, PlanFactor) and rules(same) == rules(factor):
        return same
    return replace(factor, name=unused_name(factor.name, known))
