"""The loops of `kernels` in NumPy, which fits a small table before numba could even load."""

import numpy as np

from glmrate._threads import blocks


def gather(
    eta: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    start: int,
    jobs: np.ndarray,
    effects: np.ndarray,
) -> None:
    rows, m = slice(start, start + len(eta)), np.count_nonzero(jobs[:, 0] < 0)
    if m:
        eta += effects[:m] @ values[:m, rows]
    for code, value, first in jobs[m:].tolist():
        part = effects[first:].take(codes[code, rows])
        eta += part if value < 0 else part * values[value, rows]


def scatter(
    score: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    start: int,
    jobs: np.ndarray,
    totals: np.ndarray,
) -> None:
    rows, m = slice(start, start + len(score)), np.count_nonzero(jobs[:, 0] < 0)
    totals[:m] += values[:m, rows] @ score
    for code, value, first in jobs[m:].tolist():
        found = np.bincount(codes[code, rows], score if value < 0 else score * values[value, rows])
        totals[first : first + len(found)] += found


def add_dense(
    sums: np.ndarray, values: np.ndarray, start: int, weights: np.ndarray, m: int
) -> None:
    for part in blocks(len(weights) if m else 0, 4096):
        x = values[:m, start:][:, part]
        sums[: m * m] += ((x * weights[part]) @ x.T).ravel()


def add_margins(
    sums: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    start: int,
    jobs: np.ndarray,
    weights: np.ndarray,
    m: int,
) -> None:
    rows = slice(start, start + len(weights))
    weighted = values[:m, rows] * weights
    for code, value, levels, first in jobs.tolist():
        table, level = sums[first : first + levels * (1 + m)], codes[code, rows].astype(np.intp)
        amounts = [weights, *weighted]
        if value >= 0:
            x = values[value, rows]
            amounts = [weights * x * x, *(weighted * x)]
        for j, amount in enumerate(amounts):
            table[j :: 1 + m] += np.bincount(level, amount, levels)


def add_pair(
    table: np.ndarray, code: np.ndarray, length: int, other: np.ndarray, amount: np.ndarray
) -> None:
    table += np.bincount(code.astype(np.intp) * length + other, amount, len(table))
