"""Grouping rows by any column: its levels, or bands of a number."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate._distributed import Distributed
from glmrate.data.bands import cut, cut_column, equal_exposure_edges
from glmrate.data.columns import Column, Labels, is_dated, read_numbers, to_labels
from glmrate.data.levels import MISSING, sort_key
from glmrate.data.values import instant, spelt

Bins = int | Sequence[float] | None

_DIGITS = re.compile(r"([0-9]+(?:\.[0-9]+)?)")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(T|$)")
_FEW_DATES = 36
_LAST = (MISSING, "Other")  # these stand at the end, whatever the order of the rest


def group_rows(column: Column, exposure: np.ndarray, bins: Bins) -> Labels:
    """The levels that occur, in the order a model would list them, with missing values last."""
    labels = column if isinstance(column, Labels) else _band(column, exposure, bins)
    names = [*labels.values, MISSING]
    missing = names.index(MISSING)
    codes = np.where(labels.codes < 0, np.intp(missing), labels.codes)
    seen = np.flatnonzero(np.bincount(codes)).tolist()
    if not labels.in_order:
        seen.sort(key=lambda place: (place == missing, sort_key(names[place])))
    places = np.zeros(len(names), dtype=np.intp)
    places[seen] = np.arange(len(seen))
    values = [names[place] for place in seen]
    return Labels(places[codes], values, labels.in_order, ranked=labels.ranked)


def level_column(levels: Labels) -> pd.Series:
    """The levels, each with its own type: 1 stays 1 beside 2.5 or "(missing)"."""
    mixed = len(set(map(type, levels.values))) > 1
    return pd.Series(levels.values, dtype=object if mixed else None)


def name_of(values: Any) -> str | None:
    name = getattr(values, "name", None)
    return None if name is None or isinstance(name, Distributed) or name == "" else str(name)


def _band(x: np.ndarray, exposure: np.ndarray, bins: Bins) -> Labels:
    if bins is not None and not isinstance(bins, Real | str):
        return cut(x, checked_edges("bins", bins))
    if bins is None or pd.Series(x).nunique() <= whole_number("bins", bins):
        return to_labels(x, "by")
    usable = np.isfinite(x) & (exposure > 0)
    return cut(x, equal_exposure_edges(x[usable], exposure[usable], whole_number("bins", bins)))


def checked_edges(argument: str, bins: Any) -> list[float]:
    edges = np.asarray(bins)
    if not (
        edges.ndim == 1
        and edges.dtype.kind in "iuf"
        and np.isfinite(edges).all()
        and (edges[1:] > edges[:-1]).all()
    ):
        raise ValueError(
            f"{argument} must be a whole number, or finite edges in increasing order, not {bins!r}."
        )
    return edges.astype(np.float64).tolist()


def reading_order(levels: Sequence[Any]) -> list[int]:
    """The places of the levels, with P2 before P10. Any order but the alphabet's was chosen."""
    places = [place for place, level in enumerate(levels) if isinstance(level, str)]
    places = [place for place in places if levels[place] not in _LAST]
    order = list(range(len(levels)))
    if all(levels[a] <= levels[b] for a, b in pairwise(places)):
        read = sorted(places, key=lambda place: _as_read(levels[place]))
        for slot, place in zip(places, read, strict=True):
            order[slot] = place
    return order


def readable(levels: Labels) -> Labels:
    """The levels of `group_rows` in reading order, with a year as 2003 and not 2003.0."""
    values = [int(v) if isinstance(v, float) and _is_whole(v) else v for v in levels.values]
    order = reading_order(values)
    if levels.ranked or order == sorted(order):
        return replace(levels, values=values)
    return replace(levels, codes=np.argsort(order)[levels.codes], values=[values[i] for i in order])


def cut_at(column: Column, bins: Bins, name: str) -> Column:
    """Dates in the bands that were asked for, and text as numbers, if edges are given for it."""
    if not isinstance(column, Labels) or bins is None or isinstance(bins, Real | str):
        return column
    if not is_dated(column):
        are_numbers = all(spelt(value) is not None for value in column.values)
        return read_numbers(column, name) if are_numbers else column
    edges = [instant(edge) for edge in np.ravel(np.asarray(bins, dtype=object))]
    dates = [edge for edge in edges if edge is not None]
    if len(dates) < len(edges) or dates != sorted(set(dates)):
        raise ValueError(
            f"Column {name!r} holds dates, so bins must be dates in increasing order, not {bins!r}."
        )
    return replace(cut_column(column, dates, name), ranked=True)


def in_periods(column: Column) -> Column:
    """Many dates become their years, or their months if they fall in only one or two years."""
    if not isinstance(column, Labels) or len(column.values) <= _FEW_DATES:
        return column
    if not all(isinstance(value, str) and _DATE.match(value) for value in column.values):
        return column
    years = [str(value)[:4] for value in column.values]
    periods = years if len(set(years)) > 2 else [str(value)[:7] for value in column.values]
    names, places = np.unique(periods, return_inverse=True)
    return Labels(np.append(places, -1)[column.codes], names.tolist())


def _is_whole(value: float) -> bool:
    return value.is_integer() and abs(value) < 1e15


def _as_read(text: str) -> list[Any]:
    parts = _DIGITS.split(text)
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]
