"""The two compiled loops: codes to the linear predictor, and weights to cross-tabs.

`codes` and `values` hold whole columns, and a call works on the rows from `start`. Indexes are
unsigned, which spares numba a check for negative ones on every row.
"""

import numpy as np

from glmrate._compiled import compiled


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
