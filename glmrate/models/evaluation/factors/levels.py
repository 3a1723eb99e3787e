"""The levels or bands to show a column in, so that no step of any model falls inside one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate.data.bands import are_dates, band_names, cut, cut_column, fine_edges
from glmrate.data.columns import Column, Labels, Level, is_number, plain_value, to_labels
from glmrate.data.levels import MISSING, match
from glmrate.data.table import Table
from glmrate.errors import DataError, first_few, relayed_warnings
from glmrate.models.evaluation.factors.subject import Subject
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor, Span, expression
from glmrate.validation.grouping import Bins, cut_at, group_rows, in_periods, level_column, readable

_CURVE_BANDS = 25


@dataclass(frozen=True)
class Levels:
    """A column's levels on the rows that have exposure."""

    name: str
    rows: np.ndarray  # places in the user's table
    labels: Labels  # of those rows
    exposure: np.ndarray
    donors: np.ndarray  # for each level, a row with the value at which it is priced
    values: list[Any]  # those values
    kind: str  # "factor" has no order, "band" is in steps, and "curve" is a smooth effect
    title: str = ""  # the name, or the label that a plan gives it
    spans: dict[Level, Span] = field(default_factory=dict)  # of bands with a tariff's labels

    @property
    def names(self) -> pd.Series:
        return level_column(self.labels)

    def find(self, level: Any) -> int:
        """The place of a level, or of the band that holds a number."""
        level = MISSING if level is None else plain_value(level, "base")
        if (place := match([level], self.labels.values)[0]) >= 0:
            return int(place)
        for place, (name, value) in enumerate(zip(self.labels.values, self.values, strict=True)):
            if is_number(level) and is_number(value):
                x, span = float(level), self.spans.get(name)
                if _holds(str(name), x) if span is None else span[0] <= x < span[1]:
                    return place
        raise DataError(
            f"The base {level!r} is not a level of {self.name!r}: "
            f"{first_few(self.labels.values, 10)}."
        )


def levels_of(
    name: str,
    table: Table,
    exposure: np.ndarray,
    subjects: Sequence[Subject],
    bins: Bins = None,
    unused_bins: int = 10,
) -> Levels:
    """`exposure` is of every row of `table`. Unless `bins` is given, the models decide."""
    rows = np.flatnonzero(exposure)
    given, volume = table.column(name).take(rows), exposure[rows]
    column = cut_at(given, bins, name)
    users = [subject for subject in subjects if subject.may_use(name)]
    tariff, spans = _labelled(name, users), dict[Level, Span]()
    edges: Bins
    if isinstance(column, Labels) and column is not given:
        labels, kind, column = group_rows(column, volume, None), "band", given
    elif isinstance(column, Labels) and (dates := _date_edges(name, users)):
        labels, kind = group_rows(cut_column(column, dates, name), volume, None), "band"
    elif isinstance(column, Labels) and tariff and {*column.values} <= {*tariff.labels}:
        codes = np.array([*(tariff.labels[str(label)] for label in column.values), -1])
        in_order = Labels(codes[column.codes], tariff.levels, in_order=True)
        labels, kind = group_rows(in_order, volume, None), "band"
    elif isinstance(column, Labels):
        tables = [own for subject in users for own in subject.tables_of(name)]
        labels = readable(group_rows(column if tables else in_periods(column), volume, None))
        kind = "band" if column.ranked else "factor"
    else:
        edges, kind = _bands(name, column, volume, rows, users) if users else (unused_bins, "band")
        if isinstance(bins, Real) and kind == "curve":
            edges = _curve_edges(column, volume, whole_number("bins", bins))
        elif bins is not None:
            edges = bins
        labels = group_rows(column, volume, edges)
        labels = labels if edges is not None and labels.in_order else readable(labels)
        if tariff and isinstance(edges, list):
            ends = dict(zip(band_names(edges), pairwise([-np.inf, *edges, np.inf]), strict=True))
            names = {band: tariff.band_label(*span) for band, span in ends.items()}
            labels = replace(labels, values=[names.get(band, band) for band in labels.values])
            spans = {names[band]: span for band, span in ends.items()}
    donors = _medians(column, labels.codes, volume)
    own = to_labels(column.take(donors), name)
    values = [np.nan if code < 0 else own.values[code] for code in own.codes]
    title = next((s.labels[name] for s in subjects if name in s.labels), name)
    totals = np.bincount(labels.codes, volume)
    return Levels(name, rows, labels, totals, rows[donors], values, kind, title, spans)


def _labelled(name: str, users: Sequence[Subject]) -> PlanFactor | None:
    """The column's bands in a tariff, whose labels people know them by."""
    factors = ((s, f) for s in users for _, table in s.tables_of(name) for f in table.factors)
    return next((f for s, f in factors if f.by_label and s.reads(f.source, name)), None)


def base_of(levels: Levels, subjects: Sequence[Subject]) -> int:
    """The level with most exposure, among those at which the models' own tables are neutral."""
    allowed = np.ones(len(levels.donors), dtype=bool)
    wishes: list[np.ndarray] = []
    for subject in subjects:
        for part, table in subject.tables_of(levels.name):
            if len(table.variables) == 1 and not table.curves:
                values = _values_at(table, subject.table, levels.donors)
                wishes.insert(0, np.isfinite(values))
                wishes.append(np.abs(values - part.multiplies(table)) < 1e-12)
    wishes.append(np.array([level != MISSING for level in levels.labels.values]))
    for wish in wishes:
        allowed = allowed & wish if (allowed & wish).any() else allowed
    volume = np.where(allowed, levels.exposure, 0)
    return int(np.argmax(volume >= volume.max() * (1 - 1e-10)))


def _values_at(table: PlanTable, book: Table, rows: np.ndarray) -> np.ndarray:
    """A table's figure for each row. NaN if it has none, as a peril may not outside its cover."""
    try:
        with relayed_warnings():
            return table.values[table.locate([table.variables[0].encode(book.take(rows)).rows]), 0]
    except DataError:
        if len(rows) == 1:
            return np.array([np.nan])
    return np.concatenate([_values_at(table, book, half) for half in np.array_split(rows, 2)])


def _bands(
    name: str, x: np.ndarray, volume: np.ndarray, rows: np.ndarray, users: Sequence[Subject]
) -> tuple[list[float] | None, str]:
    """The edges, or None for a level at each value; and the kind of effect."""
    edges, is_smooth = set[float](), False
    for subject in users:
        tables = [table for _, table in subject.tables_of(name)]
        is_smooth |= not tables or subject.tariff is None
        for variable in (v for t in tables for v in t.variables if subject.reads(v.source, name)):
            source = expression(variable.source)
            if not isinstance(variable, PlanFactor) or len(source.columns) > 1:
                is_smooth = True
            elif source.is_column and variable.edges is None:
                return None, "band" if pd.Series(x).nunique() <= 100 else "factor"
            elif source.is_column:
                edges.update(variable.edges or [])
            else:
                try:
                    edges.update(_steps(variable, subject.table, x, rows))
                except DataError:  # a peril need not price the rows that it does not cover
                    is_smooth = True
    if is_smooth:
        if (fine := _curve_edges(x, volume, _CURVE_BANDS)) is None:
            return None, "curve"
        edges.update(fine)
    return sorted(edges), "curve" if is_smooth else "band"


def _date_edges(name: str, users: Sequence[Subject]) -> list[float]:
    """The edges of the models' bands, if bands of dates are all that reads the column."""
    edges = [
        getattr(variable, "edges", None) if expression(variable.source).is_column else None
        for subject in users
        for _, table in subject.tables_of(name)
        for variable in table.variables
        if subject.reads(variable.source, name)
    ]
    return sorted({e for own in edges for e in own or []}) if all(map(are_dates, edges)) else []


def _steps(factor: PlanFactor, table: Table, x: np.ndarray, rows: np.ndarray) -> list[float]:
    """Where the factor of an expression, such as band(log(x)), changes on the column's scale."""
    known = np.flatnonzero(np.isfinite(x))
    values, firsts = np.unique(x[known], return_index=True)
    with relayed_warnings():
        codes = factor.encode(table.take(rows[known[firsts]])).rows
    pairs = (values[place : place + 2] for place in np.flatnonzero(codes[1:] != codes[:-1]))
    return [edge for pair in pairs for edge in fine_edges(pair, np.ones(2), 2)]


def _curve_edges(x: np.ndarray, volume: np.ndarray, bands: int) -> list[float] | None:
    known = np.isfinite(x)
    codes, values = pd.factorize(x[known], sort=True)
    if len(values) <= bands:
        return None
    # The root gives the thin ends, where a curve bends most, narrower bands than equal shares do.
    weights = np.sqrt(np.bincount(codes, volume[known]))
    return fine_edges(values, weights, bands) if bands > 1 else []


def _medians(column: Column, codes: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """A row of each level. In a band, it has the median value by exposure."""
    values = column.codes if isinstance(column, Labels) else column
    places, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
    rows = np.empty(len(distinct), np.intp)
    rows[places] = np.arange(len(places))
    order = np.argsort(codes[rows], kind="stable")
    rows, below = rows[order], np.cumsum(np.bincount(places, volume)[order])
    lasts = np.cumsum(np.bincount(codes[rows])) - 1
    firsts = np.append(0, lasts[:-1] + 1)
    halves = (np.append(0, below[lasts[:-1]]) + below[lasts]) / 2
    return rows[np.clip(np.searchsorted(below, halves * (1 - 1e-12)), firsts, lasts)]


def _holds(band: str, x: float) -> bool:
    edges = [float(word) for word in band.strip("<>=[) ").split(",") if word[-1:].isdigit()]
    return cut(np.array([x]), edges).values[int(np.sum(x >= np.array(edges)))] == band
