"""Cutting a number or a date into bands that include their lower edge."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.columns import Column, Labels, is_dated, missing_rows, read_numbers, to_instants
from glmrate.data.values import Instant, Level, as_written, number_text, twins_below

_FEW_EDGES = 24  # up to here, comparing with each edge beats a binary search
_BLOCK = 1 << 16  # rows that stay in cache while each edge is compared


def band_names(edges: Sequence[float]) -> list[Level]:
    text = [number_text(edge) for edge in edges]
    if not text:
        return ["all"]
    return [f"< {text[0]}", *(f"[{a}, {b})" for a, b in pairwise(text)), f">= {text[-1]}"]


def are_dates(edges: Sequence[float] | None) -> bool:
    return edges is not None and len(edges) > 0 and isinstance(edges[0], Instant)


def cut_column(column: Column, edges: Sequence[float], name: str) -> Labels:
    if are_dates(edges) or (not len(edges) and is_dated(column)):  # fusing may leave no edge
        return cut(to_instants(column, name, edges), edges)
    return cut(read_numbers(column, name) if isinstance(column, Labels) else column, edges)


def cut(x: np.ndarray, edges: Sequence[float]) -> Labels:
    x = as_written(x) if x.dtype == np.float16 else x
    twins = twins_below(edges)
    limits = [_limit(edge, x.dtype, twins) for edge in edges]
    codes = count_reached(x, limits, twins if x.dtype == np.float64 else {})
    return Labels(codes, band_names(edges), in_order=True)


def count_reached(x: np.ndarray, limits: Sequence[Any], twins: dict[float, float]) -> np.ndarray:
    """How many of the limits each value reaches, or -1 if it is missing."""
    codes: np.ndarray
    if len(limits) <= _FEW_EDGES:
        codes = np.zeros(len(x), dtype=np.int8)
        for start in range(0, len(x), _BLOCK):
            own, block = codes[start : start + _BLOCK], x[start : start + _BLOCK]
            for limit in limits:
                own += (block >= limit).view(np.int8)
            for other, edge in twins.items():
                if (same := block == other).any():
                    own[same] = bisect_right(limits, edge)
    else:
        codes = np.searchsorted(limits, x, side="right")
        if twins:
            of_edge = {edge: other for other, edge in twins.items()}
            codes += x == np.array([*(of_edge.get(edge, np.nan) for edge in limits), np.nan])[codes]
            for other in (other for other, end in twins.items() if other > end):
                codes[x == other] = bisect_right(limits, twins[other])
    if (gaps := missing_rows(x)) is not None:
        codes[gaps] = -1
    return codes


def _limit(edge: float, dtype: np.dtype, twins: dict[float, float]) -> Any:
    """The least value of a type that reaches the edge, so that the column need not be converted."""
    if dtype == np.float32:
        with np.errstate(over="ignore"):
            near = np.float32(edge)
        written = float(str(near))
        return (
            near if twins.get(written, written) >= edge else np.nextafter(near, np.float32("inf"))
        )
    return int(edge) if dtype.kind in "iu" and edge == int(edge) else np.float64(edge)


def column_edges(column: Column, exposure: np.ndarray, bands: int, name: str) -> list[float]:
    """Edges of equal exposure, for numbers or for dates."""
    if is_dated(column):
        return equal_exposure_edges(to_instants(column, name), exposure, bands, _roundest_date)
    return equal_exposure_edges(read_numbers(column, name), exposure, bands)


def equal_exposure_edges(
    x: np.ndarray,
    exposure: np.ndarray,
    bands: int,
    between: Callable[[float, float], float] | None = None,
) -> list[float]:
    """Edges that come nearest to equal shares. Equal values stay together, so some may merge."""
    codes, values = pd.factorize(x)
    totals = np.bincount(codes + 1, exposure, minlength=len(values) + 1)[1:]
    if len(values) < 2:
        return []
    order = np.argsort(values)
    values, below = as_written(values[order]), np.cumsum(totals[order])
    # Rounded, so that the order in which rows were added up cannot tip a tie.
    shares = np.round(below[:-1] / below[-1], 12)
    targets = np.arange(1, bands) / bands
    after = np.minimum(np.searchsorted(shares, targets), len(shares) - 1)
    before = np.maximum(after - 1, 0)
    nearer = np.abs(shares[before] - targets) <= np.abs(shares[after] - targets) + 1e-11
    cuts = np.unique(np.where(nearer, before, after))
    return [(between or _roundest)(values[i], values[i + 1]) for i in cuts]


def fine_edges(x: np.ndarray, exposure: np.ndarray, most: int) -> list[float]:
    """An edge between all neighbouring values, or else up to `most` bands with round edges."""
    codes, values = pd.factorize(as_written(x), sort=True)
    if len(values) <= most:
        return [_roundest(*pair) for pair in pairwise(values.tolist())]
    totals = np.bincount(codes + 1, exposure)[1:]
    shares = np.round(np.cumsum(totals) / totals.sum(), 12)
    # Each stretch of equal exposure gives its roundest number, and a common value its own band.
    ends = np.searchsorted(shares, np.linspace(0.25 / most, 1 - 0.25 / most, most))
    common = np.unique(ends[1:][np.diff(ends) == 0])
    ends = np.unique(np.clip([*ends, *(common - 1), *(common + 1)], 0, len(values) - 1))
    return [0.0 if a < 0 <= b else _roundest(a, b) for a, b in pairwise(values[ends].tolist())]


def _roundest(below: float, top: float) -> float:
    """The number with fewest digits that is above `below` and at most `top`."""
    if np.isinf(below):
        return float(top) if np.isfinite(top) else 0.0
    if np.isinf(top):
        top = below + abs(below) + 1
    for digits in range(17):
        for near in (top, below / 2 + top / 2):
            edge = float(f"{near:.{digits}e}")
            if below < edge <= top:
                return edge
    return float(top)


def _roundest_date(below: float, top: float) -> Instant:
    """The start of a year, a month or a day, if there is one above `below` and at most `top`."""
    last = np.datetime64(int(top // 1), "s")
    starts = (last.astype(f"M8[{unit}]").astype("M8[s]").astype(np.int64) for unit in "YMDhs")
    return Instant(next((start for start in starts if start > below), top))
