"""A spline in the steps between its coefficients, on which penalties and constraints act."""

import numpy as np
from scipy import linalg, sparse

from glmrate.data.quantiles import distinct_values, quantiles
from glmrate.design.curves import Curve


def smooth_knots(x: np.ndarray, df: int) -> list[float]:
    """Inner knots for a cubic with at most `df` degrees of freedom, among the distinct values."""
    values = distinct_values(x)
    number = max(min(df - 3, len(values) - 2), 0)
    return quantiles(values, np.linspace(0, 1, number + 2)[1:-1]).tolist() if number else []


def curve_steps(curve: Curve) -> sparse.csr_array:
    """The curve's columns × coefficients: its steps, then the effect of a missing value.

    A step is between B-spline coefficients. If none is negative, the curve falls nowhere.
    """
    if curve.knots is None:
        steps = np.ones((1, 1))
    elif curve.natural:
        steps = _natural_steps(curve.knots)[1:]
    else:
        size = len(curve.knots) + curve.degree - 1
        steps = np.tri(size, size - 1, -1)
        if curve.spans_constant:
            steps -= at_reference(curve)[:size] @ steps
        else:
            steps = steps[1:]
    return sparse.csr_array(linalg.block_diag(steps, np.eye(int(curve.has_missing))))


def bends(knots: list[float]) -> sparse.csr_array:
    """Each change of slope between a cubic's steps, times the length over which it happens.

    With even knots these are a P-spline's second differences. A straight line has none.
    """
    gaps = _gaps(knots)
    length = 2 / (1 / gaps[:-1] + 1 / gaps[1:])
    return sparse.csr_array(length[:, None] * np.diff(np.diag(1 / gaps), axis=0))


def slopes(knots: list[float]) -> sparse.csr_array:
    """Each step of a cubic, weighted so that their squares add up to the squared slope's."""
    gaps = _gaps(knots)
    return sparse.diags_array(np.sqrt(gaps.mean() / gaps), format="csr")


def steps_within(knots: list[float], low: float, high: float) -> np.ndarray:
    """The steps that move a cubic somewhere from `low` to `high`."""
    padded = _padded(knots)
    return np.flatnonzero((padded[4:-1] > low) & (padded[1:-4] < high))


def at_reference(curve: Curve) -> np.ndarray:
    """The curve's columns at the point of its grid with most exposure, where its effect is 0."""
    point = curve.grid[np.argmax(curve.exposure[: len(curve.grid)])]
    return curve.columns(np.array([point]))[:, 0]


def _padded(knots: list[float]) -> np.ndarray:
    return np.array(knots[:1] * 3 + knots + knots[-1:] * 3)


def _gaps(knots: list[float]) -> np.ndarray:
    """The steps of a cubic spline that equals x."""
    padded = _padded(knots)
    return (padded[4:-1] - padded[1:-4]) / 3


def _natural_steps(knots: list[float]) -> np.ndarray:
    """Values at the knots. With no bend at either end, the two outer steps share a slope."""
    from scipy.interpolate import BSpline

    gaps = _gaps(knots)
    shared = np.clip(np.arange(len(gaps)) - 1, 0, len(knots) - 2)
    steps = gaps[:, None] * np.eye(len(knots) - 1)[shared]
    coefficients = np.tri(len(gaps) + 1, len(gaps), -1) @ (steps / steps.sum(axis=0))
    return BSpline(_padded(knots), coefficients, 3)(knots)
