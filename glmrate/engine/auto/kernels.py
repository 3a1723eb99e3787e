"""The two passes over the rows: from a table's cells to the rows, and back."""

import numpy as np

from glmrate._compiled import compiled


@compiled
def add_to_rows(rows: np.ndarray, cells: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(rows)):
        rows[i] += table[cells[i]]


@compiled
def cell_totals(rows: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    totals, done = np.zeros(size), 0
    if size <= 256:  # rows of one cell would wait for each other, so they take four totals in turn
        parts, done = np.zeros((256, 4)), len(rows) // 4 * 4
        for i in range(0, done, 4):
            for part in range(4):
                parts[cells[i + part], part] += rows[i + part]
        for cell in range(size):
            totals[cell] = parts[cell, 0] + parts[cell, 1] + parts[cell, 2] + parts[cell, 3]
    for i in range(done, len(rows)):
        totals[cells[i]] += rows[i]
    return totals
