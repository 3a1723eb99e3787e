"""Grouping numbers, such as territories' effects, with the least weighted squared error."""

import numpy as np

_MOST_VALUES = 1_500


def cluster_centres(values: np.ndarray, weights: np.ndarray, k: int) -> np.ndarray:
    """The rising means of the best k groups, or of fewer if there are fewer distinct values.

    Groups of numbers are intervals, so dynamic programming finds the exact optimum. Very many
    values are first pooled in thin slices.
    """
    values, places = np.unique(values[weights > 0], return_inverse=True)
    weights = np.bincount(places, weights[weights > 0])
    size = min(len(values), max(_MOST_VALUES, k))
    slices = np.arange(len(values)) * size // len(values)
    middle = weights @ values / weights.sum()
    mass, moment = (
        np.append(0, np.bincount(slices, amounts).cumsum())
        for amounts in (weights, weights * (values - middle))
    )
    # The sum of squares that a group from slice i up to slice j explains.
    spans = mass - mass[:, None]
    gain = np.full(spans.shape, -np.inf)
    np.divide((moment - moment[:, None]) ** 2, spans, out=gain, where=spans > 0)
    best, starts = gain[0], []
    for _ in range(min(k, size) - 1):
        totals = best[:, None] + gain
        starts.append(totals.argmax(axis=0))
        best = totals.max(axis=0)
    cuts = [size]
    for start in reversed(starts):
        cuts.append(start[cuts[-1]])
    ends = [0, *reversed(cuts)]
    return middle + np.diff(moment[ends]) / np.diff(mass[ends])
