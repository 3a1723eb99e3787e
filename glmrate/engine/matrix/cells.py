"""Numbering the combinations of several codes that occur."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

_DENSE = 4  # keys that span at most this many times the rows need no sorting


@dataclass(frozen=True)
class Cells:
    """The cell of each row. Cells are numbered in the lexical order of their codes."""

    of_row: np.ndarray
    sample: np.ndarray  # one row of each cell

    def __len__(self) -> int:
        return len(self.sample)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_row, values, minlength=len(self))


def number_cells(codes: Sequence[np.ndarray], sizes: Sequence[int], n_rows: int) -> Cells:
    """Cross codes that each run from 0 to below their size. With no codes there is one cell."""
    keys, span = np.zeros(n_rows, dtype=np.int32), 1
    for code, size in zip(codes, sizes, strict=True):
        if span * size >= 2**62:
            keys, span = _close_gaps(keys, span)
        span *= size
        if span >= 2**31:
            keys = keys.astype(np.int64, copy=False)
        keys *= size
        keys += code
    of_row, n_cells = _close_gaps(keys, span)
    sample = np.empty(n_cells, dtype=np.intp)
    sample[of_row] = np.arange(n_rows)
    return Cells(of_row, sample)


def distinct_rows(
    n_rows: int, columns: Iterable[np.ndarray | None], *, sort: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """One row of each combination of values, and each row's. Unless sorted, they count as met."""
    coded = [pd.factorize(c, sort=sort, use_na_sentinel=False) for c in columns if c is not None]
    cells = number_cells([codes for codes, _ in coded], [len(seen) for _, seen in coded], n_rows)
    if sort:
        return cells.sample, cells.of_row
    of_row, order = pd.factorize(cells.of_row)
    return cells.sample[order], of_row


def _close_gaps(keys: np.ndarray, span: int) -> tuple[np.ndarray, int]:
    if span > _DENSE * len(keys) + 1_000:
        return _rank(keys, span)
    keys = keys.astype(np.intp, copy=False)
    occurs = np.zeros(span, dtype=bool)
    occurs[keys] = True
    seen = np.flatnonzero(occurs)
    lookup = np.empty(span, dtype=np.int32 if span < 2**31 else np.intp)
    lookup[seen] = np.arange(len(seen))
    return lookup.take(keys).astype(np.intp), len(seen)


def _rank(keys: np.ndarray, span: int) -> tuple[np.ndarray, int]:
    bits = len(keys).bit_length()
    if span << bits >= 2**63:
        distinct, places = np.unique(keys, return_inverse=True)
        return places, len(distinct)
    # Sorting keys that carry their row in the low bits is several times faster than argsort.
    packed = keys.astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    ordered = packed >> bits
    ranks = np.zeros(len(keys), dtype=np.intp)
    np.cumsum(ordered[1:] != ordered[:-1], out=ranks[1:])
    packed &= (1 << bits) - 1
    ordered[packed] = ranks
    return ordered, int(ranks.max(initial=-1)) + 1
