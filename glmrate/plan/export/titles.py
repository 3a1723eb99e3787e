"""A plan in the words of its readers: plain titles, bands as "21 to 25", and tables to show."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import Summary, figure, level_text, summarise
from glmrate.data.bands import are_dates
from glmrate.data.columns import Level
from glmrate.plan.core import exhibits
from glmrate.plan.core.parts import Contents, Part, qualified, unused_name
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor, Variable, expression

_MOST_ACROSS = 40
_MOST_SHOWN = 30  # rows of a table in a notebook


def column_title(column: str, labels: Mapping[str, str]) -> str:
    return labels.get(column, column)


def heading_of(variable: Variable, labels: Mapping[str, str]) -> str:
    """What its levels are values of: a column under its label, or else an expression."""
    source = expression(variable.source)
    return column_title(source.name, labels) if source.is_column else source.name


def table_titles(contents: Contents) -> dict[str, str]:
    """By its name, each table's title: its label, or else its columns', with no formula code."""
    labels, titles = contents.origin.labels, dict[str, str]()
    for owner, _, part in contents.tariff.parts():
        plain = [_columns_title(table, labels) for table in part.tables]
        for table, text in zip(part.tables, plain, strict=True):
            if plain.count(text) > 1 and table.curves:
                text += " (curve)" if exhibits.has_spline(table) else " (per unit)"
            name = qualified(owner, table.name)
            text = labels.get(name) or qualified(owner, text + " (added)" * table.added)
            titles[name] = unused_name(text, titles.values())
    return titles


def _columns_title(table: PlanTable, labels: Mapping[str, str]) -> str:
    columns = (name for variable in table.variables for name in expression(variable.source).columns)
    return " × ".join(column_title(name, labels) for name in dict.fromkeys(columns))


def whole_band(low: float, high: float) -> str:
    """The whole numbers from `low` up to, but without, `high`."""
    if math.isinf(low):
        return "All" if math.isinf(high) else f"Under {level_text(high)}"
    if math.isinf(high):
        return f"{level_text(low)} and over"
    return " to ".join(dict.fromkeys([level_text(low), level_text(high - 1)]))


def whole_bands(variable: Variable) -> dict[Level, str]:
    """Each band's name in whole numbers, if a column is cut at those and has no labels."""
    if not isinstance(variable, PlanFactor) or not variable.edges or variable.by_label:
        return {}
    if are_dates(variable.edges) or not expression(variable.source).is_column:
        return {}
    if any(edge % 1 or abs(edge) >= 1e15 for edge in variable.edges):
        return {}
    return {band: whole_band(*map(float, span)) for band, span in variable.spans.items()}


def across_of(table: PlanTable) -> PlanFactor | None:
    """The factor to head a grid's columns, if the table is better as a grid than as a list."""
    if len(table.variables) != 2 or table.curves:
        return None
    down, across = table.factors
    if across.size > max(down.size, 8):
        down, across = across, down
    used = [len(np.unique(codes)) for codes in table.cells[~table.is_fallback].T]
    is_full = 0 < math.prod(used) <= 3 * len(table.cells)
    return across if is_full and across.size <= _MOST_ACROSS else None


def shown_table(part: Part, table: PlanTable, labels: Mapping[str, str]) -> pd.DataFrame:
    """Levels as text, then figures. A two-way table is a grid, and a spline has some points."""
    if len(table.curves) > 1:
        levels, names = table.labels(), exhibits.monomial_names(table)
        figures = dict(zip(names, table.values.T, strict=True))
    elif exhibits.has_spline(table):
        levels, values = exhibits.spline_rows(part, table)
        figures = {part.scale(table): np.array(values)}
    else:
        levels = table.labels()
        figures = {part.scale(table): exhibits.table_frame(part, table)["relativity"].to_numpy()}
        figures |= {} if np.isnan(table.exposure).all() else {"exposure": table.exposure}
    keys: dict[str, Any] = {}
    for variable, own in zip(table.variables, zip(*levels, strict=True), strict=True):
        bands, heading = whole_bands(variable), heading_of(variable, labels)
        keys[unused_name(heading, [*keys, *figures])] = [bands.get(v, level_text(v)) for v in own]
    across = across_of(table)
    if across is None or table.is_fallback.any():
        return pd.DataFrame(keys | figures)
    side = table.variables.index(across)
    (top, tops), (left, lefts) = (list(keys.items())[axis] for axis in (side, 1 - side))
    (_, first_rows, rows), (_, first_columns, columns) = (
        np.unique(table.cells[:, axis], return_index=True, return_inverse=True)
        for axis in (1 - side, side)
    )
    grid = np.full((len(first_rows), len(first_columns)), np.nan)
    grid[rows, columns] = table.values[:, 0]
    shown: dict[str, Any] = {f"{left} \\ {top}": [lefts[row] for row in first_rows]}
    for first, column in zip(first_columns, grid.T, strict=True):
        shown[unused_name(tops[first], shown)] = column
    return pd.DataFrame(shown)


def overview(contents: Contents) -> Summary:
    """The base rate, the expenses and every table, for a notebook."""
    tariff, labels, titles = contents.tariff, contents.origin.labels, table_titles(contents)
    facts = {"Model": contents.origin.model} if contents.origin.model else {}
    for peril in tariff.perils:
        facts[qualified(peril.name, "Base rate")] = figure(exhibits.base_rate(peril))
    for name, value in vars(tariff.loads).items():
        if value:
            is_share = name in ("variable_expense", "profit")
            facts[name.replace("_", " ").capitalize()] = (
                f"{value:.2%}" if is_share else f"{value:g}"
            )
    tables = {}
    for name, (part, table) in tariff.tables().items():
        whole = shown_table(part, table, labels)
        cut = f" (first {_MOST_SHOWN} of {len(whole):,} rows)" * (len(whole) > _MOST_SHOWN)
        tables[titles[name] + cut] = whole.head(_MOST_SHOWN)
    if contents.edits:
        tables["Edits"] = pd.DataFrame(map(vars, contents.edits))
    notes = [
        f"The rate also depends on {expression(source).name}, which is in no table."
        for _, _, part in tariff.parts()
        for source in part.offsets + part.multipliers
    ]
    notes += [stated.describe() for stated in contents.approximations]
    return summarise("Rating plan", facts, tables, notes)
