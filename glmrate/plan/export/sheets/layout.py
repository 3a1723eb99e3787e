"""A plan as sheets that people may edit, and a structure that says how to read them back."""

import re
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from glmrate.data.bands import are_dates
from glmrate.data.columns import Level
from glmrate.data.levels import MISSING
from glmrate.plan.core.exhibits import base_name, monomial_names
from glmrate.plan.core.parts import Contents, Part, Peril, qualified, unused_name
from glmrate.plan.core.tables import ANY_LABEL, PlanTable
from glmrate.plan.core.variables import PlanCurve, PlanFactor, Variable, expression, has_spans
from glmrate.plan.export.excel import notes
from glmrate.plan.export.sheets.cells import (
    clear_edge,
    edge_cell,
    fingerprint,
    level_cell,
    level_kind,
    shown,
)
from glmrate.plan.export.sheets.two_way import TwoWay, as_grid
from glmrate.plan.export.titles import across_of, heading_of, table_titles, whole_bands

FORMAT = 2
SUMMARY = "Summary"
GRID_EXPOSURE = "Grid exposure"
LOAD_LABELS = {
    "fixed_expense": "Fixed expense",
    "variable_expense": "Variable expense",
    "profit": "Profit",
    "minimum_premium": "Minimum premium",
}
# Excel keeps "History" for itself, and Windows the names of its devices.
_RESERVED = {"summary", "calculator", "workings", "curves", "record", "structure", "history"} | {
    GRID_EXPOSURE.casefold(),
    *("con", "prn", "aux", "nul"),
    *(f"{port}{digit}" for port in ("com", "lpt") for digit in range(10)),
}


@dataclass
class Sheet:
    name: str
    title: str
    notes: list[str]
    header: list[str]
    rows: list[list[Any]]
    keys: dict[str, list[int]]  # by variable, its one column or its from and to; counted from 1
    values: list[int]  # the columns of the values
    table: PlanTable | None = None  # None for a sheet that maps values to levels
    captions: dict[str, int] = field(default_factory=dict)  # the column of "21 to 25", by variable
    two_way: TwoWay | None = None  # the same rows as a grid, which is then what is written


@dataclass
class Layout:
    contents: Contents
    titles: dict[str, str]  # by table name
    has_grids: bool
    figures: dict[str, float | None] = field(default_factory=dict)  # the summary's, by label
    sheets: list[Sheet] = field(default_factory=list)
    tables: dict[tuple[str, str], Sheet] = field(default_factory=dict)  # by part and table name
    homes: dict[tuple[str, str], Sheet] = field(default_factory=dict)  # where a variable is listed
    labels: dict[tuple[str, str], str] = field(default_factory=dict)  # of a part's figures
    structure: dict[str, Any] = field(default_factory=dict)


def lay_out(contents: Contents, *, grids: bool = False) -> Layout:
    layout, tariff = Layout(contents, table_titles(contents), grids), contents.tariff
    perils = [_peril(layout, name, peril) for name, peril in tariff.named_perils()]
    layout.figures.update({LOAD_LABELS[name]: v for name, v in vars(tariff.loads).items()})
    first = len(tariff.instruments)
    layout.structure = {
        "format": FORMAT,
        "origin": asdict(contents.origin),
        "edits": [asdict(edit) for edit in contents.edits],
        "approximations": [asdict(stated) for stated in contents.approximations],
        "instruments": [
            {"name": instrument.name, "peril": peril}
            for instrument, peril in zip(tariff.instruments, perils, strict=False)
        ],
        "perils": perils[first:],
        "signed": tariff.signed,
        "figures": {label: fingerprint([value]) for label, value in layout.figures.items()},
    }
    return layout


def _peril(layout: Layout, name: str, peril: Peril) -> dict[str, Any]:
    parts = [_part(layout, qualified(name, part.name), part) for part in peril.parts]
    load = _figure(layout, name, "load", "flat load", peril.load) if peril.load != 1 else None
    return {"name": peril.name, "exposure": peril.exposure, "load": load, "parts": parts}


def _figure(layout: Layout, owner: str, role: str, what: str, value: float) -> str:
    label = unused_name(
        shown(qualified(owner, what) if owner else what.capitalize()), layout.figures
    )
    layout.figures[label], layout.labels[owner, role] = value, label
    return label


def _part(layout: Layout, name: str, part: Part) -> dict[str, Any]:
    base = _figure(layout, name, "base", base_name(part), part.base)
    constant = part.constant and _figure(layout, name, "constant", "amount added", part.constant)
    homes = {key: _home(part, variable) for key, variable in part.variables.items()}
    tables = [_table(layout, name, part, table, homes) for table in part.tables]
    variables = []
    for key, variable in part.variables.items():
        if (home := homes[key]) is not None:
            layout.homes[name, key] = layout.tables[name, home.name]
        elif isinstance(variable, PlanFactor):
            layout.homes[name, key] = _mapping(layout, name, variable)
        variables.append(_variable(variable, part, layout.homes[name, key]))
    return {
        "name": part.name,
        "link": part.link,
        "base": base,
        "constant": constant or None,
        "offsets": part.offsets,
        "multipliers": part.multipliers,
        "period": part.period,
        "variables": variables,
        "tables": tables,
    }


def _home(part: Part, variable: Variable) -> PlanTable | None:
    """The table that lists all of a variable's values, if there is one."""
    using = sorted(
        (t for t in part.tables if variable in t.variables), key=lambda t: len(t.variables)
    )
    if isinstance(variable, PlanCurve):
        return using[0]
    if variable.is_grouped:
        return None
    for table in using:
        if np.isin(variable.targets, table.cells[:, table.variables.index(variable)]).all():
            return table
    return None


def _variable(variable: Variable, part: Part, home: Sheet) -> dict[str, Any]:
    common = {"name": variable.name, "source": variable.source, "warns": variable.warns}
    if isinstance(variable, PlanCurve):
        return {**common, "knots": variable.knots}
    fallback = variable.fallback
    real = [variable.levels[target] for target in variable.targets]
    using = [table for table in part.tables if variable in table.variables]
    codes = np.concatenate([table.cells[:, table.variables.index(variable)] for table in using])
    return {
        **common,
        "levels_without_rows": [variable.levels[i] for i in np.setdiff1d(variable.targets, codes)],
        "edges": variable.edges,
        "has_dates": are_dates(variable.edges),
        "by_label": variable.by_label,
        "has_gaps": len(variable.values) < len(variable.spans),
        "value_kind": level_kind(variable.values),
        "level_kind": level_kind(real),
        "fallback": None if fallback is None else variable.levels[fallback],
        "has_own_fallback": variable.has_own_fallback,
        "has_missing": MISSING in variable.levels,
        "missing_as_new": variable.missing_as_new,
        "mapping": None if home.table else _description(home, [variable]),
    }


def _table(
    layout: Layout, owner: str, part: Part, table: PlanTable, homes: dict[str, PlanTable | None]
) -> dict[str, Any]:
    header: list[str] = []
    keys, captions, columns, places = {}, {}, [], []
    for variable, codes in zip(table.variables, table.cells.T.tolist(), strict=True):
        by_span = homes[variable.name] is not None and has_spans(variable)
        names, cells = _key_cells(layout, variable, variable.levels, by_span)
        places.append(_add_columns(header, names))
        keys[variable.name] = places[-1][-2:]
        if len(names) == 3:
            captions[variable.name] = places[-1][0]
        cells.append([ANY_LABEL] * max(len(names) - 1, 1) + [None] * by_span)  # for a code of -1
        columns.append([cells[code] for code in codes])
    names = monomial_names(table) if table.curves else [part.scale(table)]
    values = _add_columns(header, names)
    _add_columns(header, ["exposure"])
    exposure = [None if np.isnan(amount) else amount for amount in table.exposure.tolist()]
    rows = [
        [*(cell for key in own for cell in key), *numbers, amount]
        for *own, numbers, amount in zip(*columns, table.values.tolist(), exposure, strict=True)
    ]
    title, across = layout.titles[qualified(owner, table.name)], across_of(table)
    across = across if layout.has_grids else None
    name = _sheet_name(layout, title.replace(" × ", " x "))
    remarks = notes.notes(part, table, is_grid=across is not None, has_captions=bool(captions))
    remarks += [notes.MOVING_BANDS] * bool(captions)
    sheet = Sheet(name, shown(title), remarks, header, rows, keys, values, table, captions)
    if across is not None:
        axes = [1, 0] if table.variables[0] is across else [0, 1]
        down, over = ([place - 1 for place in places[axis]] for axis in axes)
        sheet.two_way = as_grid(
            header, rows, table.cells[:, axes].tolist(), across.name, down, over
        )
    layout.sheets.append(sheet)
    layout.tables[owner, table.name] = sheet
    return {
        **_description(sheet, table.variables),
        # So that a relativity of 1 on 25 years can be told from one typed as 1,25.
        "whole_exposures": sorted({n for v in exposure if v for n in (int(v), round(v))}),
        "powers": table.powers,
        "added": table.added,
        "warns": table.warns,
    }


def _mapping(layout: Layout, owner: str, factor: PlanFactor) -> Sheet:
    header: list[str] = []
    names, cells = _key_cells(layout, factor, factor.values, factor.edges is not None)
    places, values = _add_columns(header, names), _add_columns(header, ["level"])
    keys, captions = {factor.name: places[-2:]}, {factor.name: 1} if len(names) == 3 else {}
    levels = [level_cell(factor.levels[target]) for target in factor.targets]
    rows = [[*key, level] for key, level in zip(cells, levels, strict=True)]
    labels, columns = layout.contents.origin.labels, expression(factor.source).columns
    subject = qualified(owner, " and ".join(labels.get(name, name) for name in columns))
    name, title = _sheet_name(layout, f"{subject[:24]} levels"), shown(f"Levels of {subject}")
    remarks = notes.factor_notes(factor, has_captions=bool(captions))
    remarks += [notes.MOVING_BANDS] * bool(captions)
    layout.sheets.append(Sheet(name, title, remarks, header, rows, keys, values, None, captions))
    return layout.sheets[-1]


def _key_cells(
    layout: Layout, variable: Variable, levels: list[Level], by_span: bool
) -> tuple[list[str], list[list[Any]]]:
    """A level; or a from and a to; or those after the band's name in whole numbers."""
    name = heading_of(variable, layout.contents.origin.labels)
    if not by_span:
        return [name], [[level_cell(level)] for level in levels]
    name, spans = shown(name, 80), variable.spans
    if isinstance(variable, PlanFactor) and variable.by_label:
        spans = {band: (clear_edge(low), clear_edge(high)) for band, (low, high) in spans.items()}
    cells = [list(map(edge_cell, spans[v])) if v in spans else [v, None] for v in levels]
    if not (bands := whole_bands(variable)):
        return [f"{name} from", f"{name} to"], cells
    named = [[bands.get(level, level), *own] for level, own in zip(levels, cells, strict=True)]
    return [name, f"{name} from", f"{name} below"], named


def _add_columns(header: list[str], names: list[str]) -> list[int]:
    for name in names:
        header.append(unused_name(shown(name, 100).strip() or "level", header))
    return list(range(len(header) - len(names) + 1, len(header) + 1))


def _description(sheet: Sheet, variables: list[Variable]) -> dict[str, Any]:
    """Columns are counted without the bands' names, which are only checked against the edges."""
    used = sheet.values[-1]
    read = [column for column in range(1, used + 1) if column not in sheet.captions.values()]
    rows = [[row[column - 1] for column in read] for row in sheet.rows]
    edges = {v.name: v.edges for v in variables if isinstance(v, PlanFactor)}
    description: dict[str, Any] = {
        "sheet": sheet.name,
        "header": [sheet.header[column - 1] for column in read],
        "exposure": sheet.header[used] if sheet.table else None,
        "keys": {name: [read.index(c) + 1 for c in own] for name, own in sheet.keys.items()},
        "captions": {
            name: {"heading": sheet.header[column - 1], "edges": edges[name]}
            for name, column in sheet.captions.items()
        },
        "rows": " ".join(map(fingerprint, rows)),
    }
    if sheet.two_way is not None:  # a grid has no place for the exposure, or for the rows' order
        cells = [
            [fingerprint(own[:-1]), row[-1]] for own, row in zip(rows, sheet.rows, strict=True)
        ]
        description["grid"] = {"across": sheet.two_way.across, "cells": cells}
    return description


def _sheet_name(layout: Layout, wanted: str) -> str:
    """A name that suits a tab, a file and a formula, and that no other has in any case."""
    stem = " ".join(re.sub(r"[^\w()]", " ", shown(wanted)).split())
    stem = re.sub(r"[^\x00-\uffff]", "", stem)[:31].strip() or "Table"
    taken = _RESERVED | {sheet.name.casefold() for sheet in layout.sheets}
    name, number = stem, 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem[: 28 - len(str(number))].strip()} ({number})"
    return name
