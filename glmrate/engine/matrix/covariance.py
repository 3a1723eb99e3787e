"""The covariance of the coefficients, in a form that stays small with 50,000 of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmrate._threads import blocks

SEPARATION = 0.01  # a last Newton step this large, on the link's scale, will never settle


@dataclass(frozen=True)
class Covariance:
    """diag(diagonal) + loadings @ core @ loadings'.

    Along `separation` the likelihood rises for ever, so nothing that moves with it is an estimate.
    """

    diagonal: np.ndarray
    loadings: sparse.csr_array
    core: np.ndarray
    separation: np.ndarray | None = None

    def times(self, dispersion: float) -> "Covariance":
        return replace(self, diagonal=self.diagonal * dispersion, core=self.core * dispersion)

    def uncentred(self, centres: np.ndarray) -> "Covariance":
        """For an intercept at zero, from one at `centres`."""
        if not centres.any():
            return self
        old, weights = self.loadings, -centres
        weights[0] = 1.0
        first, end = old.T @ weights, old.indptr[1]
        used = np.flatnonzero(first)
        parts = (
            np.append(first[used], old.data[end:]),
            np.append(used, old.indices[end:]),
            np.append(0, old.indptr[1:] - end + len(used)),
        )
        loadings = sparse.csr_array(parts, old.shape)
        separation = None if self.separation is None else uncentre(self.separation, centres)
        return replace(self, loadings=loadings, separation=separation)

    def std_errors(self, contrasts: sparse.csr_array) -> np.ndarray:
        """The standard error of each row of `contrasts` times the coefficients."""
        variance = (contrasts * contrasts) @ self.diagonal
        for rows in blocks(len(variance), 4_000_000 // (len(self.core) + 1) + 1):
            loaded = contrasts[rows] @ self.loadings
            variance[rows] += (loaded * (loaded @ self.core)).sum(axis=1)
        errors = np.sqrt(np.maximum(variance, 0))
        if self.separation is not None:
            errors[np.abs(contrasts @ self.separation) > SEPARATION] = np.inf
        return errors

    def block(self, columns: np.ndarray) -> np.ndarray:
        """Written out, for some of the coefficients."""
        loadings = self.loadings[columns]
        return np.diag(self.diagonal[columns]) + loadings @ (loadings @ self.core).T

    def dense(self) -> np.ndarray:
        return np.diag(self.diagonal) + self.loadings @ (self.loadings @ self.core).T


def uncentre(coef: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Coefficients for the columns as given, from those for the columns less `centres`."""
    return np.concatenate([coef[:1] - centres @ coef, coef[1:]])
