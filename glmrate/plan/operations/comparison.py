"""Current, indicated and selected relativities side by side."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.bands import are_dates, count_reached, equal_exposure_edges
from glmrate.data.columns import Column, Labels, read_numbers, to_instants, to_labels
from glmrate.data.levels import MISSING, match
from glmrate.data.spellings import find_name
from glmrate.data.table import Table, as_table
from glmrate.data.values import DAY, Instant, Level
from glmrate.design.curves import PER_UNIT
from glmrate.design.terms import join_levels
from glmrate.errors import DataError, relayed_warnings
from glmrate.plan.core import exhibits, pricing
from glmrate.plan.core.parts import Part, Peril, qualified, size_columns
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import (
    OTHER,
    PlanCurve,
    PlanFactor,
    Span,
    Variable,
    column_source,
    expression,
    span_label,
)
from glmrate.plan.plan import RatingPlan

_ROLES = ("current", "indicated", "selected")
_CURVE_BANDS = 10
_MOST_CELLS = 2_000  # a larger grid shows only the cells that some table lists


def compare_plans(
    current: Any, proposed: Any, *, indicated: Any = None, X: Any = None
) -> pd.DataFrame:
    """The relativities of today's plan and of a new one, on common bands and one base level.

    Parameters
    ----------
    current, proposed : plan or model
    indicated : plan or model, optional
        What the data gave, before any edits.
    X : table, optional
        The policies, for the exposure and for the bands that a curve is shown in.

    Returns
    -------
    pandas.DataFrame
        ``factor``, ``level``, ``current``, ``indicated``, ``selected`` (the proposed plan),
        ``change`` (selected ÷ current − 1) and ``exposure``. A factor is a column, with all its
        tables and curves multiplied; two-way tables are factors of their own. A plan is 1 where
        it lacks the factor, and NaN where it refuses the level. ``attrs["base"]`` has each
        factor's base level, and ``attrs["titles"]`` its label.

    Examples
    --------
    >>> import glmrate as gr
    >>> current = gr.RatingPlan.from_tables(100, {"age": {"18-25": 1.6, "26+": 1.0}})
    >>> proposed = current.edit("age", split=21, set={"18-20": 2.0})
    >>> gr.compare_plans(current, proposed)[["level", "current", "selected", "change"]]
       level  current  selected  change
    0  18-20      1.6       2.0    0.25
    1  21-25      1.6       1.6    0.00
    2    26+      1.0       1.0    0.00
    """
    given = zip(_ROLES, (current, indicated, proposed), strict=True)
    plans = {
        role: _plan(own, role) for role, own in given if role != "indicated" or own is not None
    }
    book = None if X is None else as_table(X)
    labels = {name: text for plan in plans.values() for name, text in plan.labels.items()}
    named = dict.fromkeys(peril.name for plan in plans.values() for peril in plan._tariff.perils)
    frames, attrs = [], {key: dict[str, Any]() for key in ("base", "kind", "titles")}
    for name in [name for name in named if name] or [""]:
        perils = {role: _peril(plan, name) for role, plan in plans.items()}
        comparison = _Comparison({role: own for role, own in perils.items() if own}, book)
        for columns in comparison.factors:
            frame, base, kind = comparison.frame(columns)
            factor = qualified(name, ":".join(columns))
            title = " × ".join(labels.get(column, column) for column in columns)
            frames.append(frame.assign(factor=factor))
            attrs["base"][factor], attrs["kind"][factor] = base, kind
            attrs["titles"][factor] = labels.get(factor, qualified(name, title))
    order = ["factor", "level", *_ROLES, "change", "exposure"]
    table = pd.concat(frames, ignore_index=True)[order] if frames else pd.DataFrame(columns=order)
    table.attrs = attrs
    return table


def _plan(given: Any, role: str) -> RatingPlan:
    plan = given.to_plan() if hasattr(given, "to_plan") else given
    if not isinstance(plan, RatingPlan):
        raise DataError(
            f"The {role} rates must be a plan or a fitted model, not a {type(given).__name__}. "
            "RatingPlan.from_tables and read_tariff make a plan of a tariff."
        )
    return plan


def _peril(plan: RatingPlan, name: str) -> Peril | None:
    """A plan without perils stands beside each peril of the others."""
    return next((peril for peril in plan._tariff.perils if peril.name in (name, "")), None)


@dataclass(frozen=True)
class _Axis:
    """The common levels of one column, each with a value to price it at."""

    name: str
    levels: list[Level]
    points: Column
    kind: str
    codes: np.ndarray | None = None  # of the book's rows


class _Comparison:
    """One peril of each plan."""

    def __init__(self, perils: dict[str, Peril], book: Table | None) -> None:
        self._book, self._perils, self._names = book, perils, list[str]()
        self._volume = self._exposure_of_rows()
        variables = [v for p in perils.values() for o in p.parts for v in o.variables.values()]
        self._cut = {
            self._name(expression(v.source).name)
            for v in variables
            if isinstance(v, PlanFactor) and expression(v.source).is_column
        }
        self.factors: dict[tuple[str, ...], dict[str, list[Part]]] = {}
        found: dict[frozenset[str], tuple[str, ...]] = {}
        for role, peril in perils.items():
            for place, part in enumerate(peril.parts):
                for table in part.tables:
                    placed = [self._placed(variable) for variable in table.variables]
                    names = tuple(dict.fromkeys(expression(v.source).columns[0] for v in placed))
                    columns = found.setdefault(frozenset(names), names)
                    parts = self.factors.setdefault(columns, self._without_tables())[role]
                    tables = [*parts[place].tables, replace(table, variables=placed)]
                    parts[place] = replace(parts[place], tables=tables)

    def frame(self, columns: tuple[str, ...]) -> tuple[pd.DataFrame, Level | None, str]:
        parts = self.factors[columns]
        tables = [table for own in parts.values() for part in own for table in part.tables]
        axes = [self._axis(name, tables) for name in columns]
        cells = np.indices([len(axis.levels) for axis in axes]).reshape(len(axes), -1)
        with relayed_warnings():  # of fallbacks, which no policy has taken
            rows = {table: _rows(table, axes, cells) for table in tables}
            if cells.shape[1] > _MOST_CELLS and len(axes) > 1:
                listed = np.any([(i >= 0) & ~t.is_fallback[i] for t, i in rows.items()], axis=0)
                cells, rows = cells[:, listed], {table: i[listed] for table, i in rows.items()}
            values = {role: _ratios(own, axes, cells, rows) for role, own in parts.items()}
        exposure = self._exposure(axes, cells, rows)
        rated = [own for role, own in values.items() if any(part.tables for part in parts[role])]
        shown = np.asarray(np.isfinite(rated).any(axis=0))
        # One base: a level that all plans price, and the first plan's own base if it can be.
        is_base = [np.isclose(own, 1, rtol=1e-12, atol=0) for own in reversed(rated)]
        positive = (np.array(list(values.values())) > 0).sum(axis=0)
        base = np.lexsort([-np.arange(len(shown)), np.nan_to_num(exposure), *is_base, positive])[-1]
        names = [[axis.levels[i] for axis, i in zip(axes, cell, strict=True)] for cell in cells.T]
        frame = pd.DataFrame({"level": pd.Series(map(join_levels, names), dtype=object)})
        if is_line := len(axes) == 1 and axes[0].kind == "line":
            base, shown[0] = 0, False
        with np.errstate(all="ignore"):
            for role in _ROLES:
                own = values.get(role, np.full(len(frame), np.nan))
                frame[role] = own / own[base] if own[base] > 0 else own
            frame["change"] = frame["selected"] / frame["current"] - 1
        frame["exposure"] = exposure
        kind = "band" if [axis.kind for axis in axes] == ["band"] else "factor"
        return frame[shown], None if is_line else frame["level"][base], kind

    def _without_tables(self) -> dict[str, list[Part]]:
        return {
            role: [replace(part, tables=[], offsets=[], multipliers=[]) for part in peril.parts]
            for role, peril in self._perils.items()
        }

    def _name(self, column: str) -> str:
        """One spelling for a column, whatever its letter case in each plan."""
        if (name := find_name(column, self._names)) is None:
            self._names.append(name := column)
        return name

    def _placed(self, variable: Variable) -> Variable:
        """Any expression but a curve of one column that has levels counts as a column itself."""
        source = expression(variable.source)
        if len(source.columns) == 1 and isinstance(variable, PlanCurve):
            name = self._name(source.columns[0])
            is_known = self._book is not None and self._book.find(name) is not None
            if name == source.columns[0] and (is_known or name in self._cut):
                return variable
        name = self._name(source.name)
        return replace(variable, source=column_source(name))

    def _exposure_of_rows(self) -> np.ndarray | None:
        if self._book is None:
            return None
        sized = (peril for peril in reversed(self._perils.values()) if size_columns([peril]))
        peril = next(sized, None)
        return (
            np.ones(self._book.n_rows)
            if peril is None
            else pricing.peril_exposure(peril, self._book)
        )

    def _column(self, name: str) -> Column | None:
        """The book's values of a column or of an expression."""
        book = self._book
        if book is None or book.find(name) is not None:
            return None if book is None else book.column(name)
        for peril in self._perils.values():
            for source in (expression(v.source) for p in peril.parts for v in p.variables.values()):
                if source.name == name and all(map(book.find, source.columns)):
                    return source.evaluate(book, allow_missing=True, as_levels=True)
        return None

    def _axis(self, name: str, tables: list[PlanTable]) -> _Axis:
        variables = [
            v for t in tables for v in t.variables if expression(v.source).columns == [name]
        ]
        factors = [v for v in variables if isinstance(v, PlanFactor)]
        curves = [v for v in variables if isinstance(v, PlanCurve)]
        column, has_missing = self._column(name), any(MISSING in v.levels for v in variables)
        if listed := [factor for factor in factors if factor.edges is None]:
            return _listed_axis(name, listed, column, has_missing)
        edges = sorted({edge for factor in factors for edge in factor.edges or []})
        x = None if column is None else _numbers(column, name, factors, are_dates(edges))
        if not factors and (x is None or self._volume is None):
            knots = sorted({knot for curve in curves for knot in curve.knots})
            if not knots:
                return _Axis(name, [0, PER_UNIT], np.array([0.0, 1.0]), "line")
            grid = exhibits.curve_points(knots)
            return _Axis(name, list(grid), np.array(grid), "band")
        if not factors and x is not None and self._volume is not None:
            edges = equal_exposure_edges(x, self._volume, _CURVE_BANDS)
        spans = list(pairwise([-math.inf, *edges, math.inf]))
        labelled = [factor for factor in factors if factor.by_label]
        levels: list[Level] = [
            labelled[0].band_label(*span) if labelled else span_label(*span) for span in spans
        ]
        points = np.array([*map(_inside, spans), *[np.nan] * has_missing])
        codes = None if x is None else count_reached(x, edges, {}).astype(np.intp)
        if curves and x is not None and codes is not None:
            for code, median in (
                pd.Series(x).groupby(codes).median().drop(-1, errors="ignore").items()
            ):
                points[code] = median
        if codes is not None and has_missing:
            codes[codes < 0] = len(spans)
        levels += [MISSING] * has_missing
        if not are_dates(edges):
            return _Axis(name, levels, points, "band", codes)
        dates: list[Level] = [str(Instant(point)) for point in points[: len(spans)]]
        places = np.array([*range(len(spans)), *[-1] * has_missing])
        return _Axis(name, levels, Labels(places, dates), "band", codes)

    def _exposure(
        self, axes: list[_Axis], cells: np.ndarray, rows: dict[PlanTable, np.ndarray]
    ) -> np.ndarray:
        if self._volume is not None and all(axis.codes is not None for axis in axes):
            shape, codes = [len(axis.levels) for axis in axes], np.array([a.codes for a in axes])
            found = (codes >= 0).all(axis=0)
            keys = np.ravel_multi_index(tuple(codes[:, found]), shape)
            totals = np.bincount(keys, self._volume[found], math.prod(shape))
            return totals[np.ravel_multi_index(tuple(cells), shape)].astype(np.float64)
        exposure = np.full(cells.shape[1], np.nan)
        for table, own in rows.items():  # the later plans' figures are the newer
            is_alone = (own >= 0) & (np.bincount(own + 1)[own + 1] == 1) & (not table.curves)
            known = is_alone & ~np.isnan(table.exposure[own])
            exposure[known] = table.exposure[own[known]]
        return exposure


def _listed_axis(
    name: str, factors: Sequence[PlanFactor], column: Column | None, has_missing: bool
) -> _Axis:
    values: list[Level] = []
    for factor in factors:
        values += [factor.values[i] for i in np.flatnonzero(match(factor.values, values) < 0)]
    other = len(values) if any(factor.has_own_fallback for factor in factors) else -1
    values += [OTHER] * (other >= 0)
    codes = None
    if column is not None:
        labels = to_labels(column, name)
        places = match(labels.values, values)
        gap = len(values) if has_missing else -1
        codes = np.append(np.where(places < 0, other, places), gap)[labels.codes]
    points = Labels(np.array([*range(len(values)), *[-1] * has_missing]), values)
    return _Axis(name, values + [MISSING] * has_missing, points, "factor", codes)


def _numbers(column: Column, name: str, factors: list[PlanFactor], dated: bool) -> np.ndarray:
    """A band's label counts as a number inside that band."""
    if isinstance(column, Labels):
        spans = {k: v for own in factors if own.by_label for k, v in own.level_spans.items()}
        inside = {k: str(Instant(_inside(v))) if dated else _inside(v) for k, v in spans.items()}
        if any(isinstance(value, str) and value in inside for value in column.values):
            values = [inside.get(v, v) if isinstance(v, str) else v for v in column.values]
            column = Labels(column.codes, values)
    return to_instants(column, name) if dated else read_numbers(column, name)


def _inside(span: Span) -> float:
    low, high = span
    if math.isinf(low):
        step = DAY if isinstance(high, Instant) else high / 2 if 0 < high <= 1 else 1
        return 1.0 if math.isinf(high) else high - step
    if math.isinf(high) or isinstance(low, Instant):
        return low
    return middle if (middle := (low + high) / 2) < high else low


def _points(axes: Sequence[_Axis], cells: np.ndarray) -> Table:
    names = [axis.name for axis in axes]
    return Table(names, cells.shape[1], lambda i: axes[i].points.take(cells[i]))


def _codes(variable: Variable, axis: _Axis, places: np.ndarray) -> np.ndarray:
    """The variable's level or piece at each of these points, or -1 where it has none."""
    try:
        rows = variable.encode(_points([axis], places[None])).rows
    except DataError:
        if len(places) == 1:
            return np.array([-1])
        return np.concatenate([_codes(variable, axis, half) for half in np.array_split(places, 2)])
    return (variable.place(rows)[0] if isinstance(variable, PlanCurve) else rows).astype(np.intp)


def _rows(table: PlanTable, axes: list[_Axis], cells: np.ndarray) -> np.ndarray:
    codes = []
    for variable in table.variables:
        place = [axis.name for axis in axes].index(expression(variable.source).columns[0])
        codes.append(
            _codes(variable, axes[place], np.arange(len(axes[place].levels)))[cells[place]]
        )
    known = (np.array(codes) >= 0).all(axis=0)
    return np.where(known, table.locate([np.maximum(code, 0) for code in codes]), -1)


def _ratios(
    parts: list[Part], axes: list[_Axis], cells: np.ndarray, rows: dict[PlanTable, np.ndarray]
) -> np.ndarray:
    """The rate in each cell over the base rate, with every other table neutral."""
    priced = np.ones(cells.shape[1], dtype=bool)
    for table in (table for part in parts for table in part.tables):
        priced &= rows[table] >= 0
    ratios = np.where(priced, 1.0, np.nan)
    for part in (part for part in parts if part.tables and priced.any()):
        own = replace(part, base=1.0) if part.is_product else part
        rates = pricing.Lookup(own, _points(axes, cells[:, priced])).rates()
        neutral = own.rate(own.base) + own.constant
        ratios[priced] *= rates / neutral if neutral > 0 else rates
    return ratios
