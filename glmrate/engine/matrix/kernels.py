"""The compiled loops of a pass: codes to the linear predictor, and weights to cross-tabs.

`codes` and `values` hold whole columns, and a call works on the rows from `start`. Indexes are
unsigned, which spares numba a check for negative ones on every row. Loops that call one another
share this file, since numba would not notice a change to one that it had cached from another.
`numpy_loops` has the same loops for small tables.
"""

import math

import numpy as np

from glmrate._compiled import compiled, compiled_in_order, compiled_products

_CHUNK = 2048  # rows whose working arrays stay in a core's nearest caches
_DENSE_CHUNK = 1024
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a float's last bits
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ODD_SERIES = tuple(2 / k for k in range(21, 1, -2))
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))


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
    n, job = len(eta), 0
    while job < len(jobs):
        a, v, table = jobs[job, 0], jobs[job, 1], effects[jobs[job, 2] :]
        job += 1
        if a < 0:
            x, slope = values[v, start : start + n], table[0]
            if job < len(jobs) and jobs[job, 0] < 0:  # memory delivers two columns sooner together
                z, rise = values[jobs[job, 1], start : start + n], effects[jobs[job, 2]]
                job += 1
                for i in range(n):
                    eta[i] += slope * x[i] + rise * z[i]
            else:
                for i in range(n):
                    eta[i] += slope * x[i]
            continue
        code = codes[a, start : start + n]
        if v >= 0:
            x = values[v, start : start + n]
            for i in range(n):
                eta[i] += table[code[i]] * x[i]
        elif job < len(jobs) and jobs[job, 1] < 0:  # two codes share the loop's own work
            other, second = codes[jobs[job, 0], start : start + n], effects[jobs[job, 2] :]
            job += 1
            for i in range(n):
                eta[i] += table[code[i]] + second[other[i]]
        else:
            for i in range(n):
                eta[i] += table[code[i]]


@compiled
def scatter(
    score: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    start: int,
    jobs: np.ndarray,
    totals: np.ndarray,
) -> None:
    """The transpose of `gather`: add each row's score to the totals of its effects."""
    n, job = len(score), 0
    while job < len(jobs):
        a, v, table = jobs[job, 0], jobs[job, 1], totals[jobs[job, 2] :]
        job += 1
        if a < 0:
            x, total = values[v, start : start + n], 0.0
            for i in range(n):
                total += score[i] * x[i]
            table[0] += total
            continue
        code = codes[a, start : start + n]
        if v >= 0:
            x = values[v, start : start + n]
            for i in range(n):
                table[code[i]] += score[i] * x[i]
        elif job < len(jobs) and jobs[job, 1] < 0:
            other, second = codes[jobs[job, 0], start : start + n], totals[jobs[job, 2] :]
            job += 1
            for i in range(n):
                amount = score[i]
                table[code[i]] += amount
                second[other[i]] += amount
        else:
            for i in range(n):
                table[code[i]] += score[i]


@compiled_products
def add_dense(
    sums: np.ndarray, values: np.ndarray, start: int, weights: np.ndarray, m: int
) -> None:
    """Add the first `m` columns' weighted products to the lower half of an m × m table.

    Three columns meet three at a time, since nine totals fit in the registers and share each read.
    """
    if m == 0:
        return
    if m < 3:
        x, z = values[0, start:], values[m - 1, start:]
        xx = xz = zz = 0.0
        for i in range(len(weights)):
            wx, wz = weights[i] * x[i], weights[i] * z[i]
            xx, xz, zz = xx + wx * x[i], xz + wx * z[i], zz + wz * z[i]
        sums[0] += xx
        if m == 2:
            sums[2] += xz
            sums[3] += zz
        return
    weighted, last = np.empty((3, _DENSE_CHUNK)), m - 1
    for first in range(0, len(weights), _DENSE_CHUNK):
        weight = weights[first : first + _DENSE_CHUNK]
        n, row = len(weight), start + first
        for j in range(0, m, 3):
            for p in range(3):
                x, column = values[min(j + p, last), row : row + n], weighted[p]
                for i in range(n):
                    column[i] = weight[i] * x[i]
            a, b, c = weighted[0], weighted[1], weighted[2]
            for k in range(0, j + 1, 3):
                x, y = values[k, row : row + n], values[min(k + 1, last), row : row + n]
                z = values[min(k + 2, last), row : row + n]
                ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
                for i in range(n):
                    ax, ay, az = ax + a[i] * x[i], ay + a[i] * y[i], az + a[i] * z[i]
                    bx, by, bz = bx + b[i] * x[i], by + b[i] * y[i], bz + b[i] * z[i]
                    cx, cy, cz = cx + c[i] * x[i], cy + c[i] * y[i], cz + c[i] * z[i]
                totals = (ax, ay, az, bx, by, bz, cx, cy, cz)
                for p in range(min(3, m - j)):
                    for q in range(min(3, j + p - k + 1)):
                        sums[(j + p) * m + k + q] += totals[3 * p + q]


@compiled
def add_margins(
    sums: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    start: int,
    jobs: np.ndarray,
    weights: np.ndarray,
    m: int,
) -> None:
    """Add up each code against itself and against the `m` dense columns.

    A job is (code, value or -1, levels, where its table begins). The table has, for each level,
    the weight, then the weight times each dense column.
    """
    work, width = np.empty((m + 1, _CHUNK)), np.uint64(1 + m)
    one, two = np.uint64(1), np.uint64(2)
    for first in range(0, len(weights), _CHUNK):
        weight = weights[first : first + _CHUNK]
        n, row = len(weight), start + first
        for i in range(n):
            work[0, i] = weight[i]
        for j in range(m):
            x, column = values[j, row : row + n], work[j + 1]
            for i in range(n):
                column[i] = weight[i] * x[i]

        for job in range(len(jobs)):
            code, v, j = codes[jobs[job, 0], row : row + n], jobs[job, 1], 0
            while j <= m:
                table, column = sums[jobs[job, 3] + j :], work[j]
                if v >= 0:
                    x = values[v, row : row + n]
                    for i in range(n):
                        table[code[i] * width] += column[i] * x[i] * (x[i] if j == 0 else 1.0)
                elif j + 2 <= m:  # three neighbours are in one line of the cache
                    second, third = work[j + 1], work[j + 2]
                    j += 2
                    for i in range(n):
                        at = code[i] * width
                        table[at] += column[i]
                        table[at + one] += second[i]
                        table[at + two] += third[i]
                else:
                    for i in range(n):
                        table[code[i] * width] += column[i]
                j += 1


@compiled
def add_pair(
    table: np.ndarray, code: np.ndarray, length: int, other: np.ndarray, amount: np.ndarray
) -> None:
    """Add each amount to `table`, at code × length + other."""
    stride = np.uint64(length)
    for i in range(len(amount)):
        table[code[i] * stride + other[i]] += amount[i]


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


@compiled_in_order
def logs_of_one_plus(out: np.ndarray, x: np.ndarray) -> None:
    """log(1 + x) where x is not negative, to the last digit or so. An infinite x gives NaN."""
    for i in range(len(x)):
        whole = 1 + x[i]
        bits = np.float64(whole).view(np.int64)
        twos = (bits - _ROOT_HALF) >> 52
        rest = np.int64(bits - (twos << 52)).view(np.float64)  # from √½ to √2
        # What rounding took from 1 + x is put back, scaled as the rest was.
        exponent = 1023 - twos if twos < 1022 else 1
        lost = (x[i] - (whole - 1)) * np.int64(exponent << 52).view(np.float64)
        ratio, total = (rest - 1 + lost) / (rest + 1 + lost), 0.0
        for term in _ODD_SERIES:
            total = total * (ratio * ratio) + term
        out[i] = twos * _LN2_HIGH + (2 * ratio + (ratio * ratio * ratio * total + twos * _LN2_LOW))


@compiled
def _power_terms(
    work: np.ndarray, y: np.ndarray, weight: np.ndarray, power: float, observed: bool
) -> float:
    n, loss = len(y), 0.0
    eta, score, curvature, mu = work[0, :n], work[1, :n], work[2, :n], work[3, :n]
    if power == 1 or not observed:
        exponentials(mu, eta, 1.0)
    if power == 1:
        for i in range(n):
            expected, actual = weight[i] * mu[i], weight[i] * y[i]
            loss += expected - actual * eta[i]
            score[i], curvature[i] = actual - expected, expected
        return loss
    a, b = 2 - power, power - 1
    exponentials(score, eta, -b)
    if power == 2:
        for i in range(n):
            actual = weight[i] * y[i] * score[i]
            loss += actual + weight[i] * eta[i]
            score[i], curvature[i] = actual - weight[i], actual if observed else weight[i]
        return loss
    if power == 1.5:
        for i in range(n):
            curvature[i] = 1 / score[i]
    else:
        exponentials(curvature, eta, a)
    all_expected = all_actual = 0.0
    for i in range(n):
        expected, actual = weight[i] * curvature[i], weight[i] * y[i] * score[i]
        actual = actual if y[i] != 0 else 0.0
        all_expected += expected
        all_actual += actual
        score[i] = actual - expected
        curvature[i] = a * expected + b * actual if observed else expected
    return all_expected / a + all_actual / b


@compiled_in_order
def _logistic_terms(work: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
    n, shares = len(y), 0
    eta, score, curvature, mu = work[0, :n], work[1, :n], work[2, :n], work[3, :n]
    for i in range(n):
        score[i] = abs(eta[i])
        shares += (y[i] > 0) & (y[i] < 1)
    exponentials(mu, score, -1.0)  # the odds of the less likely outcome
    logs_of_one_plus(score, mu)
    for i in range(n):
        likely, is_up = 1 / (1 + mu[i]), eta[i] > 0
        unlikely = mu[i] * likely
        chance, rest = likely if is_up else unlikely, unlikely if is_up else likely
        eta[i] = weight[i] * (score[i] + eta[i] * (1 - y[i] if is_up else -y[i]))
        score[i] = weight[i] * (y[i] * rest - (1 - y[i]) * chance)
        mu[i], curvature[i] = chance, weight[i] * chance * rest
    for i in range(n if shares else 0):
        if 0 < y[i] < 1:
            eta[i] += weight[i] * (y[i] * math.log(y[i]) + (1 - y[i]) * math.log1p(-y[i]))
    return _total(eta)


@compiled
def _total(x: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i]
    return total


@compiled
def _negative_binomial_terms(
    work: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    size: np.ndarray,
    theta: float,
    observed: bool,
) -> float:
    n, loss = len(y), 0.0
    eta, score, curvature, mu = work[0, :n], work[1, :n], work[2, :n], work[3, :n]
    shape = work[4, :n]
    exponentials(mu, eta, 1.0)
    for i in range(n):
        shape[i] = theta / size[i] if len(size) else theta
        curvature[i] = mu[i] / shape[i]
    logs_of_one_plus(score, curvature)
    for i in range(n):
        loss += weight[i] * ((y[i] + shape[i]) * score[i] - y[i] * eta[i])
    for i in range(n):
        share = 1 / (mu[i] + shape[i])
        gain = weight[i] * shape[i] * share
        score[i] = gain * (y[i] - mu[i])
        curvature[i] = gain * mu[i] * ((y[i] + shape[i]) * share if observed else 1.0)
    return loss


@compiled
def _add_survey(
    numbers: np.ndarray, work: np.ndarray, y: np.ndarray, weight: np.ndarray, is_logistic: bool
) -> None:
    score, curvature, mu = work[1], work[2], work[3]
    pearson = all_actual = all_expected = errors = variances = squares = 0.0
    for i in range(len(y)):
        actual, expected = weight[i] * y[i], weight[i] * mu[i]
        information = max(curvature[i], 1e-290)
        variance = curvature[i] if is_logistic else expected / information * expected
        pearson += score[i] / information * score[i]
        all_actual += actual
        all_expected += expected
        errors += (actual - expected) ** 2
        variances += variance
        squares += variance * variance
    totals = pearson, all_actual, all_expected, 0.0, errors, variances, squares
    for place, total in enumerate(totals):
        numbers[1 + place] += total


@compiled
def score_pass(
    totals: np.ndarray,
    curvatures: np.ndarray,
    tables: np.ndarray,
    layout: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, int],
    start: int,
    effects: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    power: float | None,
    logistic: float | None,
    theta: float | None,
    observed: bool,
) -> np.ndarray:
    """Gather, a family's `loss_derivatives`, and scatter, without taking the GIL.

    `rows` is y, the weight, the offset and the size of the rows from `start`. The last two may be
    empty, and so may `curvatures`, which gets each row's.
    Of `power`, `logistic` and `theta`, two are None, so numba compiles only the family in use.
    Unless `tables` is empty, the margins and the pairs are added to it too. A pair's job is
    (code, row length, code, where its table begins).
    The result is the loss and, unless `observed`, the other numbers of `Problem.survey`.
    """
    codes, values, jobs, margins, pairs, n_dense = layout
    # With many dense columns, a shorter chunk is still in the cache when it is scattered.
    chunk = _CHUNK if len(values) < 24 else _CHUNK // 2
    work, numbers, is_exact = np.empty((5, chunk)), np.zeros(8), len(tables) > 0
    for first in range(0, len(rows[0]), chunk):
        y, weight = rows[0][first : first + chunk], rows[1][first : first + chunk]
        offset, size, n = rows[2][first : first + chunk], rows[3][first : first + chunk], len(y)
        eta, score, curvature = work[0, :n], work[1, :n], work[2, :n]
        for i in range(n):
            eta[i] = 0.0
        for i in range(len(offset)):
            eta[i] = offset[i]
        gather(eta, codes, values, start + first, jobs, effects)
        if power is not None:
            numbers[0] += _power_terms(work, y, weight, power, observed)
        if logistic is not None:
            numbers[0] += _logistic_terms(work, y, weight)
        if theta is not None:
            numbers[0] += _negative_binomial_terms(work, y, weight, size, theta, observed)
        scatter(score, codes, values, start + first, jobs, totals)

        if is_exact:
            row = start + first
            add_dense(tables, values, row, curvature, n_dense)
            if len(margins):
                add_margins(tables, codes, values, row, margins, curvature, n_dense)
            for job in range(len(pairs)):
                code, other = (
                    codes[pairs[job, 0], row : row + n],
                    codes[pairs[job, 2], row : row + n],
                )
                add_pair(tables[pairs[job, 3] :], code, pairs[job, 1], other, curvature)
        kept = curvatures[first : first + chunk]
        for i in range(len(kept)):
            kept[i] = curvature[i]
        if not observed:
            _add_survey(numbers, work, y, weight, logistic is not None)
    return numbers
