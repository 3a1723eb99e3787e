"""X' W X with the diagonal block of one large factor set apart, and its factorisation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmrate.engine.matrix.covariance import Covariance
from glmrate.engine.matrix.joint_codes import Matrix, to_dense


@dataclass(frozen=True)
class Gram:
    """The symmetric matrix [[diag(diagonal), border], [border', core]].

    `eliminated` and `rest` are the columns of the two parts. Most models have only the core.
    """

    eliminated: np.ndarray
    rest: np.ndarray
    diagonal: np.ndarray
    border: Matrix
    core: np.ndarray

    @property
    def width(self) -> int:
        return len(self.eliminated) + len(self.rest)

    def main_diagonal(self) -> np.ndarray:
        values = np.empty(self.width)
        values[self.eliminated], values[self.rest] = self.diagonal, self.core.diagonal()
        return values

    def plus_diagonal(self, extra: np.ndarray) -> "Gram":
        core = self.core + np.diag(extra[self.rest])
        return replace(self, diagonal=self.diagonal + extra[self.eliminated], core=core)

    def damped(self) -> "Gram":
        """Just positive definite, where weights that have all but vanished leave it singular."""
        return self.plus_diagonal(1e-12 * self.main_diagonal() + 1e-290)

    def only(self, active: np.ndarray) -> "Gram":
        """The same matrix with the other columns made independent of these."""
        if active.all():
            return self
        large, small = active[self.eliminated], active[self.rest]
        core = self.core * small[:, None] * small + np.diag(1.0 * ~small)
        border = scale_rows(self.border * small, large)
        return replace(self, diagonal=np.where(large, self.diagonal, 1), border=border, core=core)

    def eliminate(self) -> tuple[Matrix, np.ndarray]:
        """The regression of the rest on the large factor, and the Schur complement."""
        if not len(self.eliminated):
            return self.border, self.core
        return self._elimination

    @cached_property
    def _elimination(self) -> tuple[Matrix, np.ndarray]:
        if isinstance(self.border, np.ndarray) and self.diagonal.min() > 0:
            scale = self.diagonal[:, None] ** -0.5
            root = self.border * scale
            schur = self.core - root.T @ root  # a symmetric product is half the work
            return np.multiply(root, scale, out=root), schur
        slopes = scale_rows(self.border, 1 / self.diagonal)
        return slopes, self.core - to_dense(self.border.T @ slopes)


def times(gram: Gram, vector: np.ndarray) -> np.ndarray:
    large, small = vector[gram.eliminated], vector[gram.rest]
    product = np.empty(gram.width)
    product[gram.eliminated] = gram.diagonal * large + gram.border @ small
    product[gram.rest] = gram.border.T @ large + gram.core @ small
    return product


def scale_rows(matrix: Matrix, factors: np.ndarray) -> Matrix:
    scaled = matrix * factors[:, None]
    return scaled if isinstance(scaled, np.ndarray) else sparse.csr_array(scaled)


class Factorised:
    """Solves with the active columns of a Gram matrix; the others get zero.

    Raises `LinAlgError` unless they are positive definite.
    """

    def __init__(self, gram: Gram, active: np.ndarray) -> None:
        self.gram, self.active = gram.only(active), active
        if not (self.gram.main_diagonal() > 0).all():
            raise linalg.LinAlgError("The information is not positive definite.")
        self.slopes, schur = self.gram.eliminate()
        # Equal diagonals make the result independent of the columns' units.
        self.scale = 1 / np.sqrt(self.gram.core.diagonal())
        self.lower = linalg.cholesky(
            schur * self.scale[:, None] * self.scale, lower=True, check_finite=False
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        gram, right = self.gram, right * self.active
        large = right[gram.eliminated]
        small = self.scale * (right[gram.rest] - self.slopes.T @ large)
        small = self.scale * linalg.cho_solve((self.lower, True), small, check_finite=False)
        result = np.empty(gram.width)
        result[gram.rest] = small
        result[gram.eliminated] = large / gram.diagonal - self.slopes @ small
        return result

    def inverse_lower(self) -> np.ndarray:
        if not len(self.lower):
            return self.lower
        return linalg.lapack.dtrtri(self.lower, lower=1)[0]

    def covariance(self, meat: Gram | None = None) -> Covariance:
        """The inverse, or the sandwich of `meat` between two inverses."""
        gram, root = self.gram, self.inverse_lower() * self.scale * self.active[self.gram.rest]
        core, own = root.T @ root, self.active[gram.eliminated] / gram.diagonal
        size = len(gram.rest)
        loadings = identity = sparse.csr_array(
            (np.ones(size), np.arange(size), np.arange(size + 1)), (size,) * 2
        )
        order = np.argsort(np.concatenate([gram.eliminated, gram.rest]))
        if len(gram.eliminated):
            loadings = sparse.vstack([_as_sparse(-self.slopes), identity], "csr")[order]
        diagonal = np.zeros(gram.width)
        diagonal[gram.eliminated] = own if meat is None else own * own * meat.diagonal
        if meat is None:
            return Covariance(diagonal, loadings, core)
        across = meat.border - scale_rows(self.slopes, meat.diagonal)
        inner = meat.core - to_dense(meat.border.T @ self.slopes) - to_dense(self.slopes.T @ across)
        if not len(gram.eliminated):
            return Covariance(diagonal, loadings, core @ inner @ core)
        extra = sparse.vstack([sparse.csr_array(scale_rows(across, own)), 0 * identity], "csr")
        both = np.block([[core @ inner @ core, core], [core, np.zeros_like(core)]])
        return Covariance(diagonal, sparse.hstack([loadings, extra[order]], "csr"), both)


def _as_sparse(matrix: Matrix) -> sparse.csr_array:
    """scipy's own way sorts the entries, which are in order already."""
    if not isinstance(matrix, np.ndarray):
        return sparse.csr_array(matrix)
    filled = matrix != 0
    columns = np.broadcast_to(np.arange(matrix.shape[1], dtype=np.int32), matrix.shape)[filled]
    ends = np.append(0, filled.sum(axis=1).cumsum()).astype(np.int32)
    return sparse.csr_array((matrix[filled], columns, ends), matrix.shape)


def factorise(gram: Gram, active: np.ndarray) -> Factorised:
    """Damped, if it must be."""
    try:
        return Factorised(gram, active)
    except linalg.LinAlgError:
        return Factorised(gram.damped(), active)
