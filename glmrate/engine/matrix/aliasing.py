"""Finding the columns that earlier columns already explain.

The test is the length of a combination of unit columns against the length of its weights. A
pivot alone will not do: a thin level that is the difference of two large ones has a pivot made
of their rounding.
"""

import numpy as np
from scipy import linalg

from glmrate.engine.matrix.gram import Factorised, Gram

_CLEAR = 1e-9
_ALIASED = 1e-11


def clearly_independent(gram: Gram, active: np.ndarray) -> bool:
    """A quick test that any weights will do for. If it fails, ask `find_aliased`."""
    try:
        inverse = Factorised(gram, active).inverse_lower()
    except linalg.LinAlgError:
        return False
    return bool((inverse * inverse).sum(axis=1).max(initial=0) < 1 / _CLEAR)


def find_aliased(gram: Gram, active: np.ndarray) -> np.ndarray:
    """A mask of the active columns to leave out. `gram` has unit weights, so counts are exact."""
    lengths = np.sqrt(gram.main_diagonal())
    aliased = active & (lengths == 0)
    gram = gram.only(active & ~aliased)
    slopes, schur = gram.eliminate()
    scale = 1 / np.sqrt(gram.core.diagonal())
    dropped, null_vectors = _dependent_columns(schur * scale[:, None] * scale)
    if not len(gram.eliminated) or not dropped:
        aliased[gram.rest[dropped]] = True
        return aliased
    # The large factor went first, whatever its place in the formula.
    null = np.empty((gram.width, len(dropped)))
    null[gram.rest] = np.array(null_vectors).T * scale[:, None]
    null[gram.eliminated] = -(slopes @ null[gram.rest])
    aliased[_last_members(null * lengths[:, None])] = True
    return aliased


def _dependent_columns(unit: np.ndarray) -> tuple[list[int], list[np.ndarray]]:
    """Orthogonalise the columns in order. Those with nothing left give a null vector each."""
    basis, kept = np.zeros_like(unit), 0
    dropped, null_vectors = [], []
    for j in range(len(unit)):
        earlier = basis[:kept, : j + 1]
        along = earlier @ unit[j, : j + 1]
        remainder = np.zeros(len(unit))
        remainder[: j + 1] = -(along @ earlier)
        remainder[j] = 1.0
        pivot = unit[j, j] - along @ along
        if pivot > _ALIASED * (remainder @ remainder):
            basis[kept], kept = remainder / np.sqrt(pivot), kept + 1
        else:
            dropped.append(j)
            null_vectors.append(remainder)
    return dropped, null_vectors


def _last_members(null: np.ndarray) -> list[int]:
    """The latest columns whose removal breaks every dependence."""
    null = null.T / np.abs(null).max(axis=0)[:, None]
    members = []
    while len(null):
        last = int(np.flatnonzero(np.abs(null).max(axis=0) > 1e-6)[-1])
        best = np.argmax(np.abs(null[:, last]))
        pivot, null = null[best] / null[best, last], np.delete(null, best, axis=0)
        null = (null - null[:, [last]] * pivot)[:, :last]
        null /= np.abs(null).max(axis=1, initial=0)[:, None]
        members.append(last)
    return members
