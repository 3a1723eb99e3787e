"""Hachemeister's (1975) credibility for a regression in each group.

The columns must be orthonormal over all the rows, as `orthonormal_basis` makes them. That keeps
the algebra sound when one column is a calendar year, and is the centred model's own basis.
"""

from dataclasses import dataclass

import numpy as np

from glmrate.engine.classical.credibility import between_variance
from glmrate.engine.classical.fixed_point import iterate

_RANK_TOLERANCE = 1e-10
_NEARLY_ORTHOGONAL = 0.1  # the most that two columns may correlate within a group


@dataclass(frozen=True)
class GroupRegressions:
    """Each group's own weighted least squares."""

    gram: np.ndarray  # groups × p × p
    moment: np.ndarray  # groups × p
    coef: np.ndarray  # the shortest solution, where there are many
    full_rank: np.ndarray
    squares: float
    degrees: int


@dataclass(frozen=True)
class RegressionFit:
    collective: np.ndarray
    collective_error: np.ndarray
    between: np.ndarray
    credibility: np.ndarray  # groups × p × p
    coef: np.ndarray
    error: np.ndarray  # groups × p × p

    def in_terms_of(self, change: np.ndarray) -> "RegressionFit":
        """The same fit for the coefficients ``change @ coef``."""
        return RegressionFit(
            change @ self.collective,
            change @ self.collective_error @ change.T,
            change @ self.between @ change.T,
            change @ self.credibility @ np.linalg.inv(change),
            self.coef @ change.T,
            change @ self.error @ change.T,
        )


def orthonormal_basis(x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Upper triangular R such that x R⁻¹ is orthonormal, and which columns repeat earlier ones."""
    scaled = x * np.sqrt(weight / weight.sum())[:, None]
    r = np.zeros((x.shape[1], x.shape[1]))
    r[: len(x)] = np.linalg.qr(scaled, mode="r")
    r *= np.where(np.diag(r) < 0, -1, 1)[:, None]
    return r, np.diag(r) <= _RANK_TOLERANCE * np.linalg.norm(scaled, axis=0)


def regress_groups(
    codes: np.ndarray, size: int, x: np.ndarray, rate: np.ndarray, weight: np.ndarray
) -> GroupRegressions:
    width = x.shape[1]
    gram, moment = np.empty((size, width, width)), np.empty((size, width))
    for i in range(width):
        weighted = weight * x[:, i]
        moment[:, i] = np.bincount(codes, weighted * rate, size)
        for j in range(i + 1):
            gram[:, i, j] = gram[:, j, i] = np.bincount(codes, weighted * x[:, j], size)
    values, vectors = np.linalg.eigh(gram)
    spanned = values > _RANK_TOLERANCE * values[:, -1:]
    along = np.divide(_times(vectors.mT, moment), values, out=np.zeros_like(values), where=spanned)
    coef = _times(vectors, along)
    squares = float(weight @ (rate - np.einsum("ij,ij->i", x, coef[codes])) ** 2)
    degrees = len(codes) - int(spanned.sum())
    return GroupRegressions(gram, moment, coef, spanned.all(axis=1), squares, degrees)


def unbiased_covariance(groups: GroupRegressions, within: float) -> np.ndarray:
    """The scatter of the groups' coefficients, less what their own errors explain."""
    coef, inverse = groups.coef[groups.full_rank], np.linalg.inv(groups.gram[groups.full_rank])
    share = 1 / np.trace(inverse, axis1=1, axis2=2)
    share /= share.sum()
    gaps = coef - share @ coef
    noise = within * np.tensordot(share * (1 - share), inverse, 1)
    return _not_negative(((gaps.T * share) @ gaps - noise) / (1 - share @ share))


def iterative_covariance(
    groups: GroupRegressions, within: float, *, max_iter: int, tol: float
) -> tuple[np.ndarray, int, bool]:
    """Solve T = sum Z (b - mean)(b - mean)' / (groups - 1). Also the steps, and if they settled."""
    coef, inverse = groups.coef[groups.full_rank], np.linalg.inv(groups.gram[groups.full_rank])
    start = np.atleast_2d(np.cov(coef.T))
    # Changes are judged against the error of a typical group, or the spread if that is greater.
    typical = np.median(np.trace(inverse, axis1=1, axis2=2))
    scale = max(within * typical, np.median(np.square(coef - np.median(coef, axis=0)).sum(axis=1)))

    def step(point: np.ndarray) -> np.ndarray:
        between = point.reshape(start.shape) * scale
        values = np.linalg.eigvalsh(between)
        if values[0] < -1e-12 * abs(values[-1]):  # zero is a false solution: never leap onto it
            return np.full_like(point, np.nan)
        precision = np.linalg.inv(between + within * inverse)
        gaps = coef - np.linalg.solve(precision.sum(axis=0), _times(precision, coef).sum(axis=0))
        scatter = between @ _times(precision, gaps).T @ gaps / (len(coef) - 1)
        return _not_negative(scatter).ravel() / scale

    path = iterate(step, start.ravel() / scale, max_iter=max_iter, tol=tol)
    between = path.points[-1].reshape(start.shape)
    vanished = np.abs(between).max() < 1e3 * tol
    return between * (0 if vanished else scale), len(path.changes), path.converged


def shrink(
    groups: GroupRegressions, within: float, between: np.ndarray, mean: np.ndarray | None = None
) -> RegressionFit:
    """The best linear estimates. This form needs no group to have a regression of its own."""
    damping = np.linalg.inv(groups.gram @ between + within * np.eye(len(between)))
    precision, pull = damping @ groups.gram, _times(damping, groups.moment)
    mean_error = np.linalg.inv(precision.sum(axis=0))
    if mean is None:
        mean = mean_error @ pull.sum(axis=0)
    z = between @ precision
    coef = mean + (pull - precision @ mean) @ between
    return RegressionFit(mean, mean_error, between, z, coef, _error(z, between, mean_error))


def shrink_separately(
    groups: GroupRegressions, within: float, method: str, between: np.ndarray | None
) -> RegressionFit:
    """Bühlmann-Straub for each coefficient alone, as in the centred model of R's actuar.

    That treats the columns as orthogonal within each group. A group for which they are far from
    it, such as one seen only in the last periods, gets the matrix formula with the same variances.
    """
    full, eye = groups.full_rank, np.eye(groups.gram.shape[1])
    gram, own = groups.gram[full], groups.coef[full]
    weight = np.diagonal(gram, axis1=1, axis2=2)
    correlation = gram / np.sqrt(weight[:, :, None] * weight[:, None, :]) - eye
    plain = np.abs(correlation).max(axis=(1, 2)) <= _NEARLY_ORTHOGONAL
    weight = np.where(plain[:, None], weight, 1 / np.diagonal(np.linalg.inv(gram), 0, 1, 2))
    if between is None:
        root = np.zeros(len(own), dtype=np.intp)
        pairs = zip(own.T, weight.T, strict=True)
        between = np.diag([max(between_variance(b, w, root, within, method), 0) for b, w in pairs])
    elif not plain.any():
        return shrink(groups, within, between)
    precision = 1 / (np.diag(between) + within / weight)
    mean = (precision * own).sum(axis=0) / precision.sum(axis=0)
    mean_error = np.diag(1 / precision.sum(axis=0))

    exact = shrink(groups, within, between, mean)
    z, coef, rows = exact.credibility, exact.coef, np.flatnonzero(full)[plain]
    separate = (np.diag(between) * precision)[plain]
    z[rows], coef[rows] = separate[:, :, None] * eye, mean + separate * (own[plain] - mean)
    return RegressionFit(mean, mean_error, between, z, coef, _error(z, between, mean_error))


def _error(z: np.ndarray, between: np.ndarray, mean_error: np.ndarray) -> np.ndarray:
    rest = np.eye(len(between)) - z
    return rest @ between + rest @ mean_error @ rest.mT


def _not_negative(matrix: np.ndarray) -> np.ndarray:
    """The nearest matrix that can be a covariance."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("gij,gj->gi", matrices, vectors)
