"""The compiled loops of boosting: one pass over the rows, and small steps on one cross-tab.

A step follows the simple shape that the scores favour most. On an axis, the first `ordered` bins
have an order and the rest do not. A shape's merit is its chi-square statistic times a handicap,
since the best of many intervals looks better by chance than the best of a few slopes.
"""

import numpy as np

from glmrate._compiled import compiled

_INTERVAL, _SLOPE, _SPREAD = 0.5, 1.1, 2.0  # handicaps, against 1 for a jump or a single level
_MAX_STEPS = 40
_MAX_SHARE = 0.3  # of a Newton step
_MAX_MOVE = 0.5  # of any cell in one visit, so that the quadratic stays near the likelihood
_UNDERSHOOT = 0.8  # a step takes its shape's merit to this share of the threshold


@compiled
def move_and_tabulate(
    moved: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    last_cells: np.ndarray,
    change: np.ndarray,
    cells: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Apply the last table's change, and add each row's score and weight to the next table."""
    for i in range(len(moved)):
        moved[i] += change[last_cells[i]]
        sums[cells[i], 0] += score[i] - weight[i] * moved[i]
        sums[cells[i], 1] += weight[i]


@compiled
def _best_run(g: np.ndarray, h: np.ndarray, ordered: int, total: float, longest: int) -> tuple:
    """The best jump, lone level or interval of up to `longest` bins: merit, handicap and ends."""
    best, handicap, first, last = 0.0, 1.0, 0, 0
    for start in range(len(g)):
        plain = start == 0 or start >= ordered
        stop = start + 1 if start >= ordered else ordered
        factor, score, weight = 1.0 if plain else _INTERVAL, 0.0, 0.0
        for end in range(start, stop if plain else min(stop, start + longest)):
            score += g[end]
            weight += h[end]
            variance = weight * (1 - weight / total) + 1e-9 * total
            if factor * score * score > best * variance:
                best, handicap, first, last = factor * score * score / variance, factor, start, end
    return best, handicap, first, last


@compiled
def _best_slope(g: np.ndarray, h: np.ndarray, ordered: int, total: float) -> tuple:
    """The best line that is flat on one side of a knot: merit, knot and the side that slopes."""
    best, knot, side = 0.0, 0, 1
    for direction in (-1, 1):
        score = weight = moment = first = second = 0.0
        for k in range(ordered - 1):
            at = k if direction < 0 else ordered - 1 - k
            score += g[at]
            weight += h[at]
            moment += score
            second += 2 * first + weight
            first += weight
            variance = second - first * first / total + 1e-9 * total
            if k > 1 and _SLOPE * moment * moment > best * variance:
                best, knot, side = _SLOPE * moment * moment / variance, at - direction, direction
    return best, knot, side


@compiled
def _best_shape(
    g: np.ndarray, h: np.ndarray, ordered: int, longest: int, shape: np.ndarray
) -> tuple:
    """Write the best shape for one axis, and give its merit and handicap. It centres `g`."""
    n, total, mean = len(g), 1e-100, 0.0
    for i in range(n):
        total += h[i]
        mean += g[i]
    for i in range(n):
        g[i] -= h[i] * mean / total
    best, handicap, first, last = _best_run(g, h, ordered, total, longest)
    for i in range(n):
        shape[i] = 1.0 if first <= i <= last else 0.0
    merit, knot, side = _best_slope(g, h, ordered, total)
    if merit > best:
        best, handicap = merit, _SLOPE
        for i in range(n):
            shape[i] = max(side * (i - knot), 0) / ordered if i < ordered else 0.0
    if ordered == 0 and n > 2:
        # Every level at once, each in proportion to its credibility.
        prior, moment, centre, second, freedom = 2 * total / n, 0.0, 0.0, 1e-100, 0.0
        for i in range(n):
            value = g[i] / (h[i] + prior)
            moment += g[i] * value
            centre += h[i] * value
            second += h[i] * value * value
            freedom += 3 * h[i] / (h[i] + prior)
        factor = _SPREAD / np.sqrt(max(freedom - 1, 1.0))
        merit = factor * moment * moment / max(second - centre * centre / total, 1e-100)
        if merit > best:
            best, handicap = merit, factor
            for i in range(n):
                shape[i] = g[i] / (h[i] + prior)
    centre = 0.0
    for i in range(n):
        centre += h[i] * shape[i] / total
    for i in range(n):
        shape[i] -= centre
    return best, handicap


@compiled
def remove_margins(table: np.ndarray, h: np.ndarray, sweeps: int) -> None:
    """Take out what two one-way tables could say, by weighted least squares."""
    n, m = table.shape
    sums, weights = np.empty(m), np.empty(m)
    for _ in range(sweeps):
        for j in range(m):
            sums[j], weights[j] = 0.0, 1e-100
        for i in range(n):
            total, weight = 0.0, 1e-100
            for j in range(m):
                total += h[i, j] * table[i, j]
                weight += h[i, j]
            mean = total / weight
            for j in range(m):
                table[i, j] -= mean
                sums[j] += h[i, j] * table[i, j]
                weights[j] += h[i, j]
        for j in range(m):
            sums[j] /= weights[j]
        for i in range(n):
            for j in range(m):
                table[i, j] -= sums[j]


@compiled
def _best_given(
    g: np.ndarray, h: np.ndarray, other: np.ndarray, ordered: int, shape: np.ndarray
) -> float:
    """The best shape down the rows, times the `other` across the columns. Gives its handicap."""
    n, m = g.shape
    scores, weights = np.zeros(n), np.zeros(n)
    for i in range(n):
        for j in range(m):
            scores[i] += g[i, j] * other[j]
            weights[i] += h[i, j] * other[j] * other[j]
    return _best_shape(scores, weights, ordered, n, shape)[1]


@compiled
def _best_product(g: np.ndarray, h: np.ndarray, down: int, across: int, shape: np.ndarray) -> float:
    """Write the best product of two shapes, less its margins, and give its handicap."""
    n, m = g.shape
    u, v, trial = np.zeros(n), np.zeros(m), np.empty(n)
    totals, inside, running = np.zeros(n), np.zeros(n), np.zeros(n)
    scores, weights = np.empty(n), np.empty(n)
    for i in range(n):
        totals[i] = 1e-100
        for j in range(m):
            totals[i] += h[i, j]
    best, handicap = -1.0, 1.0
    for j in range(m):  # start from the best jump or lone level across
        keep = 1.0 if j < across else 0.0
        for i in range(n):
            running[i], inside[i] = keep * running[i] + g[i, j], keep * inside[i] + h[i, j]
            scores[i] = running[i]
            weights[i] = max(inside[i] * (1 - inside[i] / totals[i]), 0.0) + 1e-6 * totals[i]
        merit = _best_shape(scores, weights, down, np.int64(1), trial)[0]
        if merit > best:
            best, u, trial = merit, trial, u
    g_turned, h_turned = np.empty((m, n)), np.empty((m, n))
    for i in range(n):
        for j in range(m):
            g_turned[j, i], h_turned[j, i] = g[i, j], h[i, j]
    for _ in range(2):
        handicap = _best_given(g_turned, h_turned, u, across, v)
        handicap *= _best_given(g, h, v, down, u)
    for i in range(n):
        for j in range(m):
            shape[i, j] = u[i] * v[j]
    remove_margins(shape, h, np.int64(4))
    return handicap


@compiled
def climb(
    score: np.ndarray, h: np.ndarray, down: int, across: int, threshold: float, change: np.ndarray
) -> float:
    """Add steps to `change` until no shape's merit is above the threshold. Gives the first merit.

    A table with one column is one-way. A two-way table's steps leave its margins as they are.
    """
    n, m = score.shape
    g, shape = np.empty((n, m)), np.empty((n, m))
    for i in range(n):
        for j in range(m):
            g[i, j] = score[i, j] / (h[i, j] + 1e-100)
    if m > 1:
        remove_margins(g, h, np.int64(10))
    for i in range(n):
        for j in range(m):
            g[i, j] *= h[i, j]
    first = 0.0
    for step in range(_MAX_STEPS):
        if m > 1:
            handicap = _best_product(g, h, down, across, shape)
        else:
            handicap = _best_shape(g.reshape(n), h.reshape(n), down, n, shape.reshape(n))[1]
        slope, curvature, reach = 0.0, 1e-100, 1e-100
        for i in range(n):
            for j in range(m):
                slope += g[i, j] * shape[i, j]
                curvature += h[i, j] * shape[i, j] ** 2
                reach = max(reach, abs(shape[i, j]))
        merit = handicap * slope * slope / curvature
        first = merit if step == 0 else first
        if not merit > threshold:
            break
        size = min(1 - np.sqrt(_UNDERSHOOT * threshold / merit), _MAX_SHARE) * slope / curvature
        size = min(max(size, -_MAX_MOVE / reach), _MAX_MOVE / reach)
        furthest = 0.0
        for i in range(n):
            for j in range(m):
                change[i, j] += size * shape[i, j]
                g[i, j] -= size * shape[i, j] * h[i, j]
                furthest = max(furthest, abs(change[i, j]))
        if furthest > 2 * _MAX_MOVE:
            break
    return first
