"""The compiled loops of a pass: codes to the linear predictor, and weights to cross-tabs.

`codes` and `values` hold whole columns, and a call works on the rows from `start`. Indexes are
unsigned, which spares numba a check for negative ones on every row. Loops that call one another
share this file, since numba would not notice a change to one that it had cached from another.
"""

import math

import numpy as np

from glmrate._compiled import compiled, compiled_in_order

_CHUNK = 2048  # rows whose working arrays stay in a core's nearest caches
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a float's last bits
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@compiled
def gather(
    eta: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    start: int,
    jobs: np.ndarray,
    effects: np.ndarray,
) -> None:
    """Add effects to `eta`. A job is (code or -1, value or -1, where its effects begin)."""
    n = len(eta)
    for job in range(len(jobs)):
        a, v, first = jobs[job, 0], jobs[job, 1], jobs[job, 2]
        table = effects[first:]
        if a < 0:
            x, slope = values[v, start : start + n], table[0]
            for i in range(n):
                eta[i] += slope * x[i]
        elif v < 0:
            code = codes[a, start : start + n]
            for i in range(n):
                eta[i] += table[code[i]]
        else:
            code, x = codes[a, start : start + n], values[v, start : start + n]
            for i in range(n):
                eta[i] += table[code[i]] * x[i]


@compiled
def scatter(
    sums: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    start: int,
    margins: np.ndarray,
    pairs: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    weighted: np.ndarray,
    with_dense: bool,
) -> None:
    """Add rows to the tables in `sums`. `weighted` is the weight times each dense column.

    `with_dense` asks for that to be filled in here, and for the dense columns' own sums.
    A margin is (code, value or -1, where its table begins). Its table has, for each level,
    the score, the weight and each row of `weighted`.
    A pair is (code, code or -1, value or -1, value or -1, row length, where its table begins).
    """
    n, m = len(weight), len(weighted)
    for j in range(m if with_dense else 0):
        x, column, total = values[j, start : start + n], weighted[j], 0.0
        for i in range(n):
            column[i] = weight[i] * x[i]
            total += score[i] * x[i]
        sums[j] += total
        for k in range(j + 1):
            x, total = values[k, start : start + n], 0.0
            for i in range(n):
                total += column[i] * x[i]
            sums[m + j * m + k] += total
            sums[m + k * m + j] = sums[m + j * m + k]

    width, one, two, three = np.uint64(2 + m), np.uint64(1), np.uint64(2), np.uint64(3)
    for job in range(len(margins)):
        code, v = codes[margins[job, 0], start : start + n], margins[job, 1]
        table, done = sums[margins[job, 2] :], 0
        if v >= 0:
            x = values[v, start : start + n]
            for i in range(n):
                at = code[i] * width
                table[at] += score[i] * x[i]
                table[at + one] += weight[i] * x[i] * x[i]
                for j in range(m):
                    table[at + two + np.uint64(j)] += weighted[j, i] * x[i]
            continue
        if m >= 2:
            first, second, done = weighted[0], weighted[1], 2
            for i in range(n):
                at = code[i] * width
                table[at] += score[i]
                table[at + one] += weight[i]
                table[at + two] += first[i]
                table[at + three] += second[i]
        else:
            for i in range(n):
                at = code[i] * width
                table[at] += score[i]
                table[at + one] += weight[i]
        for j in range(done, m):
            column, part = weighted[j], table[2 + j :]
            for i in range(n):
                part[code[i] * width] += column[i]

    product = np.empty(n)
    for job in range(len(pairs)):
        amount = weight
        for side in range(2, 4):
            if pairs[job, side] >= 0:
                x = values[pairs[job, side], start : start + n]
                for i in range(n):
                    product[i] = amount[i] * x[i]
                amount = product
        code, table = codes[pairs[job, 0], start : start + n], sums[pairs[job, 5] :]
        if pairs[job, 1] < 0:
            for i in range(n):
                table[code[i]] += amount[i]
        else:
            other, length = codes[pairs[job, 1], start : start + n], np.uint64(pairs[job, 4])
            for i in range(n):
                table[code[i] * length + other[i]] += amount[i]


@compiled_in_order
def exponentials(out: np.ndarray, x: np.ndarray, scale: float) -> None:
    """exp(scale × x), to the last digit or so. numba's own takes one number at a time."""
    for i in range(len(x)):
        v = scale * x[i]
        v = 710.0 if v > 710.0 else -750.0 if v < -750.0 else v  # still inf, 0 or NaN below
        shifted = v * (1 / math.log(2)) + _ROUNDER
        whole = shifted - _ROUNDER
        rest, total = v - whole * _LN2_HIGH - whole * _LN2_LOW, 0.0
        for term in _SERIES:
            total = total * rest + term
        # In two halves, since 2 ** whole need not be a float where the result is.
        twos = np.float64(shifted).view(np.int64) - np.float64(_ROUNDER).view(np.int64)
        half = twos >> 1
        total *= np.int64((half + 1023) << 52).view(np.float64)
        out[i] = total * np.int64((twos - half + 1023) << 52).view(np.float64)


@compiled
def power_pass(
    sums: np.ndarray,
    layout: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, int],
    start: int,
    effects: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    power: float,
    observed: bool,
) -> np.ndarray:
    """Gather, `loss_derivatives` under the log link, and scatter, without taking the GIL.

    `rows` is y, the weight and the offset, which may be empty, of the rows from `start`. The
    result is the loss and, unless `observed`, Pearson's statistic and the actual and expected.
    """
    codes, values, jobs, margins, pairs, n_dense = layout
    work, spare, totals = np.empty((4, _CHUNK)), np.empty(n_dense * _CHUNK), np.zeros(4)
    for first in range(0, len(rows[0]), _CHUNK):
        y, weight = rows[0][first : first + _CHUNK], rows[1][first : first + _CHUNK]
        offset, n = rows[2][first : first + _CHUNK], len(y)
        eta, score, curvature, mu = work[0, :n], work[1, :n], work[2, :n], work[3, :n]
        for i in range(n):
            eta[i] = 0.0
        for i in range(len(offset)):
            eta[i] = offset[i]
        gather(eta, codes, values, start + first, jobs, effects)

        loss = 0.0
        if power == 1:
            exponentials(mu, eta, 1.0)
            for i in range(n):
                expected, actual = weight[i] * mu[i], weight[i] * y[i]
                loss += expected - actual * eta[i]
                score[i], curvature[i] = actual - expected, expected
        elif power == 2:
            exponentials(score, eta, -1.0)
            for i in range(n):
                actual = weight[i] * y[i] * score[i]
                loss += actual + weight[i] * eta[i]
                score[i], curvature[i] = actual - weight[i], actual if observed else weight[i]
        else:
            a, b = 2 - power, power - 1
            exponentials(curvature, eta, a)
            exponentials(score, eta, -b)
            all_expected = all_actual = 0.0
            for i in range(n):
                expected, actual = weight[i] * curvature[i], weight[i] * y[i] * score[i]
                actual = actual if y[i] != 0 else 0.0
                all_expected += expected
                all_actual += actual
                score[i] = actual - expected
                curvature[i] = a * expected + b * actual if observed else expected
            loss = all_expected / a + all_actual / b
        totals[0] += loss

        if not observed:
            if power != 1:
                exponentials(mu, eta, 1.0)
            pearson = all_actual = all_expected = 0.0
            for i in range(n):
                pearson += score[i] / max(curvature[i], 1e-290) * score[i]
                all_actual += weight[i] * y[i]
                all_expected += weight[i] * mu[i]
            totals[1] += pearson
            totals[2] += all_actual
            totals[3] += all_expected
        weighted = spare[: n_dense * n].reshape(n_dense, n)
        scatter(
            sums, codes, values, start + first, margins, pairs, score, curvature, weighted, True
        )
    return totals
