"""Cutting a number into bands that include their lower edge."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from glmrate.data.columns import Labels, Level, missing_rows
from glmrate.data.levels import number_text

_FEW_EDGES = 24  # up to here, comparing with each edge beats a binary search


def band_names(edges: Sequence[float]) -> list[Level]:
    text = [number_text(edge) for edge in edges]
    if not text:
        return ["all"]
    return [f"< {text[0]}", *(f"[{a}, {b})" for a, b in pairwise(text)), f">= {text[-1]}"]


def cut(x: np.ndarray, edges: Sequence[float]) -> Labels:
    codes: np.ndarray
    if len(edges) <= _FEW_EDGES:
        codes = np.zeros(len(x), dtype=np.int8)
        for edge in edges:
            # A whole edge spares converting a column of integers.
            exact = int(edge) if x.dtype.kind in "iu" and edge == int(edge) else np.float64(edge)
            codes += (x >= exact).view(np.int8)
    else:
        codes = np.searchsorted(edges, x, side="right")
    if (gaps := missing_rows(x)) is not None:
        codes[gaps] = -1
    return Labels(codes, band_names(edges), in_order=True)


def equal_exposure_edges(x: np.ndarray, exposure: np.ndarray, bands: int) -> list[float]:
    """Edges that come nearest to equal shares. Equal values stay together, so some may merge."""
    codes, values = pd.factorize(x)
    totals = np.bincount(codes + 1, exposure, minlength=len(values) + 1)[1:]
    if len(values) < 2:
        return []
    order = np.argsort(values)
    values, below = values[order].astype(np.float64), np.cumsum(totals[order])
    # Rounded, so that the order in which rows were added up cannot tip a tie.
    shares = np.round(below[:-1] / below[-1], 12)
    targets = np.arange(1, bands) / bands
    after = np.minimum(np.searchsorted(shares, targets), len(shares) - 1)
    before = np.maximum(after - 1, 0)
    nearer = np.abs(shares[before] - targets) <= np.abs(shares[after] - targets) + 1e-11
    cuts = np.unique(np.where(nearer, before, after))
    return [_roundest(values[i], values[i + 1]) for i in cuts]


def fine_edges(x: np.ndarray, exposure: np.ndarray, most: int) -> list[float]:
    """An edge between all neighbouring values, or else up to `most` bands with round edges."""
    codes, values = pd.factorize(x, sort=True)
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
    for digits in range(17):
        for near in (top, below / 2 + top / 2):
            edge = float(f"{near:.{digits}e}")
            if below < edge <= top:
                return edge
    return float(top)
