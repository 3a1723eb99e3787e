"""The Tweedie distribution for powers between 1 and 2: a Poisson number of gamma claims.

Its density and distribution function are series over that number (Dunn and Smyth, 2005).
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

_FEW_CLAIMS = 30.0  # up to this mean, every row sums the same terms from the first
_COUNTLESS = 1e7  # from here the saddlepoint's error is below the series' rounding
_ROWS = 4_096
_MANY_ROWS = 200  # these repay a call to NumPy for each term


def saturated_log_density(y: np.ndarray, dispersion: np.ndarray, power: float) -> np.ndarray:
    """The log density at a positive `y` whose mean is `y`."""
    shape = (2 - power) / (power - 1)
    claims = y ** (2 - power) / ((2 - power) * dispersion)
    summed = claims < _COUNTLESS
    result = np.empty(len(y)) if summed.all() else -0.5 * np.log(2 * np.pi * dispersion * y**power)
    for rows, number, stride in _windows(claims, 1 + shape, summed):
        mean = claims[rows]
        peak, series = _series((1 + shape) * np.log(mean) + shape * np.log(shape), number, shape)
        result[rows] = peak + np.log(series * stride / y[rows]) - (1 + shape) * mean
    return result


def _series(logs: np.ndarray, number: np.ndarray, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """The sum of exp(n × logs) / (n! Γ(n × shape)) over n, as a log and what multiplies its exp."""
    divisors = special.gammaln(number + 1) + special.gammaln(number * shape)
    if len(logs) > _MANY_ROWS and number.shape[1] == 1:
        # The rows share their terms, from the first, so it is a polynomial and needs one exp a row.
        top = logs.max()
        terms = (number * top - divisors).ravel()
        if (peak := terms.max()) - terms[0] < 500:  # the first must not underflow
            ratio, series = np.exp(logs - top), np.zeros(len(logs))
            for coefficient in np.exp(terms[::-1] - peak).tolist():
                series *= ratio
                series += coefficient
            return peak + (logs - top), series
    terms = number * logs - divisors
    peak = terms.max(axis=0)
    terms -= peak
    # Terms this small add nothing, and exp is slow where it underflows.
    return peak, np.exp(np.maximum(terms, -50, out=terms), out=terms).sum(axis=0)


def cdf(y: np.ndarray, mu: np.ndarray, dispersion: np.ndarray, power: float) -> np.ndarray:
    shape = (2 - power) / (power - 1)
    claims = mu ** (2 - power) / ((2 - power) * dispersion)
    scaled = y / mu * claims * shape
    normal = special.ndtr((y - mu) / np.sqrt(np.maximum(dispersion * mu**power, 1e-290)))
    result = np.where((y > 0) & (claims >= _COUNTLESS), normal, np.exp(-claims))
    summed = (y > 0) & (claims < _COUNTLESS)
    for rows, number, stride in _windows(claims, 1.0, summed, roughness=1 + shape):
        mean = claims[rows]
        chance = np.exp(special.xlogy(number, mean) - mean - special.gammaln(number + 1))
        below = special.gammainc(number * shape, scaled[rows])
        result[rows] += (chance * below).sum(axis=0) * stride
    return np.minimum(result, 1.0)


def _windows(
    claims: np.ndarray, precision: float, wanted: np.ndarray, roughness: float = 1.0
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | float]]:
    """Rows, the claim numbers that matter to them (terms × rows), and those numbers' spacing.

    The terms form a bell of variance claims / precision. A wide bell is smooth, so a sample
    at an even spacing adds up to the same total, to rounding.
    """
    few = np.flatnonzero(wanted & (claims <= _FEW_CLAIMS))
    for start in range(0, len(few), _ROWS):
        rows = few[start : start + _ROWS]
        most = claims[rows].max()
        last = most + 9 * np.sqrt(most / precision) + 12 / precision + 2
        yield rows, np.arange(1.0, last)[:, None], 1.0
    many = np.flatnonzero(wanted & (claims > _FEW_CLAIMS))
    for start in range(0, len(many), _ROWS):
        rows = many[start : start + _ROWS]
        spread = np.sqrt(claims[rows] / precision)
        stride = np.maximum(np.floor(spread / (1.5 * np.sqrt(roughness))), 1)
        first = np.maximum(np.floor(claims[rows] - 9 * spread - 1), 1)
        steps = np.ceil(((18 * spread + 15) / stride).max())
        yield rows, first + np.arange(steps + 1)[:, None] * stride, stride
