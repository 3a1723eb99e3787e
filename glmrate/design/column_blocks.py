"""What the design hands to the engine."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Piece:
    """Some columns of the model matrix, which for row i are ``values[i] * basis[codes[i]]``.

    A factor has no `values`, a continuous column has no `codes`, and the intercept has neither.
    """

    name: str
    columns: np.ndarray
    basis: sparse.csr_array
    codes: np.ndarray | None = None
    values: np.ndarray | None = None
    coupled: bool = False  # a penalty ties the columns together, so their block is not diagonal
