"""The compiled loops of a mixed model. Sparse matrices come as the three arrays of a CSR."""

import numba
import numpy as np

from glmrate._compiled import compiled


@compiled
def add_at(table: np.ndarray, codes: np.ndarray, amounts: np.ndarray) -> None:
    """`numpy.add.at`, which lets other threads run."""
    # Rows sorted by group would each wait on the last one's total, so four runs go side by side.
    run = len(codes) // 4
    for i in range(run):
        for row in (i, i + run, i + 2 * run, i + 3 * run):
            table[np.uint64(codes[np.uint64(row)])] += amounts[np.uint64(row)]
    for i in range(4 * run, len(codes)):
        table[codes[i]] += amounts[i]


@compiled
def cross(
    table: np.ndarray,
    groups: np.ndarray,
    amounts: np.ndarray,
    codes: np.ndarray,
    columns: np.ndarray,
    basis: np.ndarray,
) -> None:
    """For each row, add its amount times its code's basis to its group's line of the table.

    `columns` and `basis` are entries × codes, padded with zeros: a loop with no branch lets the
    processor wait for many cache misses at once.
    """
    for entry in range(len(basis)):
        column, value = columns[entry], basis[entry]
        for i in range(len(groups)):
            table[groups[i], column[codes[i]]] += amounts[i] * value[codes[i]]


@compiled
def cross_run(
    table: np.ndarray,
    groups: np.ndarray,
    amounts: np.ndarray,
    codes: np.ndarray,
    first: int,
    basis: np.ndarray,
) -> None:
    """As `cross`, for a full basis of codes × the columns from `first`, such as a curve's."""
    width = basis.shape[1]
    for i in range(len(groups)):
        line, own, amount = table[groups[i], first : first + width], basis[codes[i]], amounts[i]
        for j in range(width):
            line[j] += amount * own[j]


@compiled
def cross_values(
    table: np.ndarray,
    groups: np.ndarray,
    amounts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    start: int,
) -> None:
    """As `cross`, for columns that are written out. Each row visits its line of the table once."""
    for i in range(len(groups)):
        line, amount = table[groups[i]], amounts[i]
        for j in range(len(columns)):
            line[columns[j]] += amount * values[j, start + i]


@compiled
def choose_independent(
    chosen: np.ndarray, order: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> None:
    """Choose each node in `order` that has no chosen neighbour."""
    for node in order:
        chosen[node] = not chosen[neighbours[starts[node] : starts[node + 1]]].any()


@numba.njit(inline="always")
def _place(a: int, b: int, size: int, starts: np.ndarray, columns: np.ndarray) -> int:
    """Where entry (a, b), with a <= b, is kept. With no `starts`, the matrix is dense."""
    if len(starts) == 0:
        return a * size + b
    if a == b:
        return a
    low, high = starts[a], starts[a + 1]
    while high - low > 1:
        middle = (low + high) // 2
        if columns[middle] <= b:
            low = middle
        else:
            high = middle
    return size + low


@compiled
def subtract_products(
    core: np.ndarray,
    size: int,
    core_starts: np.ndarray,
    core_columns: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    border: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Take border' slopes from the core, which leaves the Schur complement."""
    for row in range(len(starts) - 1):
        end = starts[row + 1]
        for i in range(starts[row], end):
            for j in range(i, end):
                at = _place(columns[i], columns[j], size, core_starts, core_columns)
                core[at] -= border[i] * slopes[j]


@compiled
def extend_inverse(
    core: np.ndarray,
    size: int,
    core_starts: np.ndarray,
    core_columns: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    slopes: np.ndarray,
    border: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """From the inverse on the core, fill in its `border` and add to its `diagonal`."""
    for row in range(len(starts) - 1):
        end = starts[row + 1]
        for i in range(starts[row], end):
            for j in range(i, end):
                entry = core[_place(columns[i], columns[j], size, core_starts, core_columns)]
                border[i] -= entry * slopes[j]
                if j > i:
                    border[j] -= entry * slopes[i]
            diagonal[row] -= slopes[i] * border[i]
