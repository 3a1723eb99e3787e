"""The design's pieces, regrouped into few codes so that there are few cross-tabs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from glmrate.design.column_blocks import Piece

Matrix: TypeAlias = np.ndarray | sparse.csr_array

_JOINED_LEVELS = 300  # the cross-tab of two such codes still fits in a core's cache
_DENSE_BASIS = 100_000


@dataclass(frozen=True)
class JointCode:
    """Columns that are ``basis[codes[code]]``, times ``values[value]`` unless `value` is -1."""

    code: int
    value: int
    columns: np.ndarray
    basis: Matrix

    @property
    def levels(self) -> int:
        return self.basis.shape[0]

    @cached_property
    def _picked(self) -> np.ndarray | None:
        """The level of each column, for a large basis whose columns are each one level."""
        if isinstance(self.basis, np.ndarray):
            return None
        by_column = self.basis.tocsc()
        is_plain = (np.diff(by_column.indptr) == 1).all() and (by_column.data == 1).all()
        return by_column.indices if is_plain else None

    def by_column(self, table: Matrix, axis: int = 0) -> Matrix:
        """Sums by level along an axis, as sums by column."""
        if self._picked is not None and isinstance(table, np.ndarray):
            return table.take(self._picked, axis)
        return table @ self.basis if axis else self.basis.T @ table


def is_large(piece: Piece) -> bool:
    return piece.basis.shape[0] > _JOINED_LEVELS


def selects(piece: Piece) -> bool:
    """Whether a row has at most one of the piece's columns, which makes its block diagonal."""
    return not piece.coupled and bool(np.diff(piece.basis.indptr).max() <= 1)


def group_small_factors(pieces: Sequence[Piece], n_rows: int) -> list[list[Piece]]:
    """Share the pieces among as few codes as the limit on levels allows, evenly."""
    # On few rows, a large cross-tab costs more to clear and read than to fill.
    limit = min(_JOINED_LEVELS, math.isqrt(n_rows))
    ordered = sorted(pieces, key=lambda piece: -piece.basis.shape[0])
    for count in range(1, len(ordered) + 1):
        groups: list[list[Piece]] = [[] for _ in range(count)]
        sizes = [1] * count
        for piece in ordered:
            place = sizes.index(min(sizes))
            sizes[place] *= piece.basis.shape[0]
            if groups[place] and sizes[place] > limit:
                break
            groups[place].append(piece)
        else:
            return [group for group in groups if group]
    return []


def join_codes(group: Sequence[Piece], rows: slice, out: np.ndarray) -> None:
    """Write the code of each row's combination of levels."""
    coded = [(p.codes[rows], p.basis.shape[0]) for p in group if p.codes is not None]
    if len(coded) == 1:
        out[rows] = coded[0][0]
        return
    # Where the levels allow it the work is in bytes, as a categorical's own codes are.
    kind = np.uint8 if math.prod(levels for _, levels in coded) < 256 else np.uint16
    joint: np.ndarray = coded[0][0].astype(kind)
    for codes, levels in coded[1:]:
        joint *= levels
        joint += codes.view(kind) if codes.itemsize == joint.itemsize else codes.astype(kind)
    out[rows] = joint


def join_bases(group: Sequence[Piece]) -> tuple[np.ndarray, Matrix]:
    """The columns of a group, and their values at each combination of levels."""
    columns = np.concatenate([piece.columns for piece in group])
    if len(group) == 1 and math.prod(group[0].basis.shape) > _DENSE_BASIS:
        return columns, group[0].basis
    sizes = [piece.basis.shape[0] for piece in group]
    levels = np.unravel_index(np.arange(math.prod(sizes)), sizes)
    parts = [piece.basis.toarray()[level] for piece, level in zip(group, levels, strict=True)]
    return columns, np.hstack(parts)


def to_dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
