"""The relativities of a frequency and a severity model, side by side and multiplied."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import tail_probability
from glmrate._distributed import each
from glmrate.data.view import View
from glmrate.design.claim_free import BorrowingDesign
from glmrate.design.design import Design
from glmrate.design.factors import Factor
from glmrate.design.relativities import COLUMNS, Legend, extended, relativities_of, table_of_rows
from glmrate.design.terms import Variable, join_levels
from glmrate.models.base.relativities import NEW_GROUP
from glmrate.models.composite.components import Component
from glmrate.models.composite.frequency_severity.common_levels import common_levels

_FIGURES = COLUMNS[2:]
_PRODUCTS = {"relativity": "relativity", "odds ratio": "odds ratio × relativity"}
_MIXED = "relativity or amount"


def part_table(part: Component, confidence: float) -> pd.DataFrame:
    """A part's relativities. One that has none gives no rows, and no scale."""
    tail_probability(confidence)  # checks it
    model, table = part.model, pd.DataFrame(columns=COLUMNS).astype(dict.fromkeys(_FIGURES, float))
    has_own = part.is_ours and hasattr(model, "relativities")
    table = relativities_of(model, confidence) if has_own else table
    groups = model._group_relativities(confidence) if hasattr(model, "_group_relativities") else []
    if groups:
        table = extended(table, groups)[COLUMNS]
    if has_own or groups:
        legend = Legend.of(table)
        replace(legend, scale=legend.scale or "relativity").put_on(table)
    return table.assign(**{name: np.nan for name in _FIGURES if name not in table})


def severity_exposure(
    frequency: Component, severity: Component, table: View, volume: np.ndarray
) -> dict[str, np.ndarray]:
    """The policies' exposure in each cell of the factors that only the severity has."""
    if severity.design is None:
        return {}
    shared = {term.name for term in frequency.design.terms} if frequency.design else set()
    shared -= _unlike_terms(frequency, severity)
    design = _whole(severity.design)
    terms = {i: t for i, t in enumerate(design.terms) if not t.curves and t.name not in shared}
    cells: Any = each(design.encode, severity.reach(table)).cells if terms else []
    return {t.name: np.bincount(cells[i], volume, len(t.cells)) for i, t in terms.items()}


def product_table(
    frequency: Component, severity: Component, exposure: dict[str, np.ndarray], confidence: float
) -> pd.DataFrame:
    """`exposure` is that of `severity_exposure`."""
    first, second = part_table(frequency, confidence), part_table(severity, confidence)
    apart = _unlike_terms(frequency, severity)
    own, own_legend = _rows(first, partial(_named, apart, "frequency"))
    other, other_legend = _rows(second, named := partial(_named, apart, "severity"))
    scales = _scale(own_legend), _scale(other_legend)
    if scales[1] not in (None, _MIXED):
        other |= {key: row for key, row in _borrowed(severity, named).items() if key not in other}
    volumes = {
        (named(term.name), join_levels(cell)): volume
        for term in (_whole(severity.design).terms if severity.design else [])
        for cell, volume in zip(term.cell_levels(), exposure.get(term.name, []), strict=False)
    }

    for mine, theirs in _cut_differently(frequency, severity):
        names = _named(apart, "frequency", mine.name), named(theirs.name)
        taken = {term for term, _ in own | other} - {*names}
        is_free = mine.name != theirs.name and mine.source.name not in taken
        name = mine.source.name if is_free else mine.name
        theirs_volume = [volumes.get((names[1], level), np.nan) for level in theirs.levels]
        common = common_levels(mine, theirs, np.array(theirs_volume))
        own = _relisted(own, names[0], {(name, c.level): c.first for c in common})
        other = _relisted(other, names[1], {(name, c.level): c.second for c in common})
        volumes |= {(name, c.level): c.exposure for c in common}
        own_legend.kinds[name] = "factor" if mine.edges is None else "band"

    order = {name: place for place, name in enumerate(dict.fromkeys(n for n, _ in own | other))}
    keys = sorted(own | other, key=lambda key: (order[key[0]], key[1] == NEW_GROUP))
    a, b = _figures(own, keys, scales[0]), _figures(other, keys, scales[1])
    multiplies = scales[0] in _PRODUCTS and scales[1] == "relativity"
    product = a[0] * b[0] * (1 if multiplies else np.nan)
    with np.errstate(all="ignore"):
        # Independent errors add in quadrature on the log scale.
        down, up = np.hypot(np.log(a[1:3] / a[0]), np.log(b[1:3] / b[0]))
        low, high = product * np.exp(-down), product * np.exp(up)
    scale = _PRODUCTS[str(scales[0])] if multiplies else "no product"
    legend = Legend.joined(scale, [own_legend, other_legend])
    for name, cells in legend.cells.items():
        known = {join_levels(cell): cell for cell in cells["levels"]}
        levels = [level for term, level in keys if term == name]
        cells["levels"] = [known.get(level) or tuple(level.split(":")) for level in levels]
    volume = [volumes.get(key, own) for key, own in zip(keys, a[3], strict=True)]
    figures = dict(zip(_FIGURES, (product, low, high, volume), strict=True))
    return table_of_rows(keys, legend, **figures, frequency=a[0], severity=b[0])


_Rows = dict[tuple[str, Any], list[float]]


def _scale(legend: Legend) -> str | None:
    return _MIXED if legend.scale == "relativity" and legend.additive else legend.scale


def _named(apart: set[str], role: str, term: str) -> str:
    return f"{term} ({role})" if term in apart else term


def _rows(table: pd.DataFrame, named: Callable[[str], str]) -> tuple[_Rows, Legend]:
    keys = zip(map(named, table["factor"]), table["level"], strict=True)
    rows = dict(zip(keys, table[_FIGURES].to_numpy().tolist(), strict=True))
    return rows, Legend.of(table).renamed(named)


def _figures(rows: _Rows, keys: list[tuple[str, Any]], scale: str | None) -> np.ndarray:
    """A term that the part lacks has no effect. A part that has no table has unknown ones."""
    neutral = np.nan if scale in (None, _MIXED) else float(scale in _PRODUCTS)
    terms = {name for name, _ in rows}
    absent = {True: [np.nan] * 4, False: [neutral] * 3 + [np.nan]}
    # A group that only the other part has seen is a new one to this part.
    found = [rows.get(k) or rows.get((k[0], NEW_GROUP), absent[k[0] in terms]) for k in keys]
    return np.array(found).reshape(-1, 4).T


def _borrowed(severity: Component, named: Callable[[str], str]) -> _Rows:
    """Every cell of the book, among them those that get the mean. They have no interval."""
    design = severity.design
    if not isinstance(design, BorrowingDesign):
        return {}
    effects, rows = design.widened(severity.model._effects()), {}
    for term, table in zip(effects.design.terms, effects.tables, strict=True):
        values = np.exp(table[0, :-1]) if effects.multiplicative else table[0, :-1]
        for cell, value in [] if term.curves else zip(term.cell_levels(), values, strict=True):
            rows[named(term.name), join_levels(cell)] = [value, np.nan, np.nan, 0.0]
    return rows


def _cut_differently(frequency: Component, severity: Component) -> list[tuple[Factor, Factor]]:
    """Each part's one factor of a column, where they band or group it in different ways."""
    if frequency.design is None or severity.design is None:
        return []
    found: list[dict[str, Factor]] = []
    for design in (frequency.design, _whole(severity.design)):
        mains = [
            term.factors[0]
            for term in design.terms
            if len(term.variables) == len(term.factors) == 1
        ]
        sources = [factor.source.name for factor in mains]
        found.append({f.source.name: f for f in mains if sources.count(f.source.name) == 1})
    pairs = [(own, found[1][source]) for source, own in found[0].items() if source in found[1]]
    return [(a, b) for a, b in pairs if a.name != b.name or _meaning(a) != _meaning(b)]


def _relisted(rows: _Rows, term: str, levels: dict[tuple[str, Any], Any]) -> _Rows:
    """The rows with a term's replaced, in their place, by `levels`, each a copy of an old one."""
    new = {key: rows.get((term, old), [np.nan] * 4) for key, old in levels.items()}
    result: _Rows = {}
    for key, row in rows.items():
        if key[0] != term:
            result[key] = row
        elif new:
            result, new = result | new, {}
    return result


def _unlike_terms(frequency: Component, severity: Component) -> set[str]:
    """Terms that are written alike but learnt other bands, lumps or grids in each part."""
    if frequency.design is None or severity.design is None:
        return set()
    own = {variable.name: variable for variable in frequency.design.variables}
    design = severity.design
    others = _whole(design).variables
    unlike = {v.name for v in others if v.name in own and _meaning(v) != _meaning(own[v.name])}
    return {t.name for t in design.terms if any(v.name in unlike for v in t.variables)}


def _whole(design: Design) -> Design:
    return design.book if isinstance(design, BorrowingDesign) else design


def _meaning(variable: Variable) -> Any:
    if not isinstance(variable, Factor):
        return variable.grid if variable.knots else []
    levels = (variable.levels[target] for target in variable.targets)
    return variable.edges, {v: to for v, to in zip(variable.values, levels, strict=True) if v != to}
