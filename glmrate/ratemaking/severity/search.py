"""The search for a severity curve's maximum likelihood."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from glmrate.errors import DataError, count
from glmrate.ratemaking.severity.families import FAMILIES, Parameters, is_logarithm
from glmrate.ratemaking.severity.recorded_claims import RecordedClaims

# How far a logarithm may go: a shape's from 0, and a scale's from that of the typical claim.
_SHAPE_REACH, _SCALE_REACH = 12, 30
_EDGE = 2
_FLAT = 0.005  # log-likelihood lost when parameters change by a factor of e


class Maximum(NamedTuple):
    parameters: dict[str, float]
    std_errors: dict[str, float]  # of those that were fitted; NaN unless converged
    converged: bool


def maximise(claims: RecordedClaims, name: str, fixed: Parameters) -> Maximum:
    """Search on the logarithms of the parameters, from the best of a grid of starts."""
    from statsmodels.tools.numdiff import approx_hess3

    family, n = FAMILIES[name], claims.count.sum()
    free = [parameter for parameter in family.parameters if parameter not in fixed]
    _refuse_too_few(claims, name, len(free))
    as_is = np.array([is_logarithm(name, parameter) for parameter in free])
    is_scale = np.isin(free, ["theta", "mu"])
    typical = np.average(np.log(claims.size), weights=claims.count)
    spread = np.sqrt(np.average((np.log(claims.size) - typical) ** 2, weights=claims.count))
    reach = np.where(is_scale, _SCALE_REACH, _SHAPE_REACH)

    def parameters(point: np.ndarray) -> dict[str, float]:
        logs = point + typical * is_scale
        return {
            **fixed,
            **dict(zip(free, np.where(as_is, logs, np.exp(logs)).tolist(), strict=True)),
        }

    def loss(point: np.ndarray) -> float:
        return min(-claims.log_likelihood(family, parameters(point)) / n, 1e100)

    shapes = np.log(np.clip(spread, 0.01, 10)) * np.array([1, -1, -2])
    grid = product(*([-3, 0, 2] if scale else [*shapes, -1, 1] for scale in is_scale))
    point, settled = _descend(
        loss, np.array(min(grid, key=lambda p: loss(np.array(p))), dtype=float), reach
    )
    if loss(point) >= 1e100:
        raise DataError(f"No {name} curve with these fixed parameters can give these claims.")

    errors = np.full(len(free), np.nan)
    information = n * approx_hess3(point, loss, epsilon=1e-3)
    inside = (np.abs(point) < reach - _EDGE).all()
    converged = bool(settled and inside) and _is_peak(lambda p: n * loss(p), point, information)
    best = parameters(point)
    if converged:
        slopes = np.where(as_is, 1, [best[parameter] for parameter in free])
        errors = slopes * np.sqrt(np.diag(np.linalg.inv(information)))
    return Maximum(best, dict(zip(free, errors.tolist(), strict=True)), converged)


def _descend(
    loss: Callable[[np.ndarray], float], point: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Nelder-Mead, which steps back from an impossible curve, restarted until it gains nothing."""
    from scipy.optimize import Bounds, minimize

    lowest, step = np.inf, 0.5
    for _ in range(5):
        simplex = point - np.vstack([0 * point, np.diag(np.copysign(step, point))])
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-10, "maxfev": 1000}
        found = minimize(
            loss, point, method="Nelder-Mead", bounds=Bounds(-reach, reach), options=options
        )
        if lowest - found.fun < 1e-10:
            return found.x, True
        point, lowest, step = found.x, found.fun, 0.01
    return point, False


def _is_peak(loss: Callable[[np.ndarray], float], point: np.ndarray, curvature: np.ndarray) -> bool:
    """False on a ridge, along which a family tends to a simpler one and the likelihood is flat."""
    if not np.abs(curvature).max() < 1e50:
        return False
    strengths, directions = np.linalg.eigh(curvature)
    rise = min(loss(point + step * directions[:, 0]) for step in (-1, 1)) - loss(point)
    return bool(min(strengths[0] / 2, rise) > _FLAT)


def _refuse_too_few(claims: RecordedClaims, name: str, n_free: int) -> None:
    distinct = len(np.unique(claims.size[~claims.capped]))
    if distinct < n_free:
        raise DataError(
            f"The {name} curve has {count(n_free, 'parameter')} to fit, but the claims have "
            f"{count(distinct, 'distinct size')} below their limits. Use more claims, or a "
            "family with fewer parameters."
        )
