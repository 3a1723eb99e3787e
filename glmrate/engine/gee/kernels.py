"""The compiled loops over pairs of rows within a group."""

import numpy as np

from glmrate._compiled import compiled


@compiled
def add_products(
    table: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    jobs: np.ndarray,
    start: int,
    basis_starts: np.ndarray,
    basis_columns: np.ndarray,
    basis_values: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    amounts: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add weight × u u' to `table` for each combination u of the model matrix's rows.

    The jobs are `gather`'s. A product of two columns goes to one side of the diagonal, in the later
    column's row, and a square goes to the table's last column.
    """
    width, last = table.shape[0], table.shape[1] - 1
    u, seen = np.zeros(width), np.full(width, -1)
    used = np.empty(width + 1, np.uint32)
    for c in range(len(weights)):
        k = 0
        for q in range(starts[c], starts[c + 1]):
            i = np.uint64(start + members[q])
            for job in range(len(jobs)):
                a, v, level = jobs[job, 0], jobs[job, 1], np.uint64(jobs[job, 2])
                x = amounts[q] * values[v, i] if v >= 0 else amounts[q]
                if a >= 0:
                    level += codes[a, i]
                for z in range(basis_starts[level], basis_starts[level + np.uint64(1)]):
                    column = basis_columns[z]
                    u[column] += x * basis_values[z]
                    used[k] = column
                    k += seen[column] != c
                    seen[column] = c
        for s in range(k):
            first = used[s]
            own, u[first] = u[first], 0.0
            table[first, last] += weights[c] * own * own
            for t in range(s + 1, k):
                second = used[t]
                table[max(first, second), min(first, second)] += weights[c] * own * u[second]


@compiled
def add_pairs(
    table: np.ndarray, starts: np.ndarray, ticks: np.ndarray, stride: int, values: np.ndarray
) -> None:
    """Add the product of each pair in a group at stride × the earlier's tick + the later's."""
    for group in range(len(starts) - 1):
        for s in range(starts[group], starts[group + 1] - 1):
            at, value = stride * ticks[s], values[s]
            for t in range(s + 1, starts[group + 1]):
                table[at + ticks[t]] += value * values[t]
