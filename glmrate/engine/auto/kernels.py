"""The two passes over the rows: from a table's cells to the rows, and back."""

import numpy as np

from glmrate._compiled import compiled


@compiled
def add_to_rows(rows: np.ndarray, cells: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(rows)):
        rows[i] += table[cells[i]]


@compiled
def cell_totals(rows: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    totals = np.zeros(size)
    for i in range(len(rows)):
        totals[cells[i]] += rows[i]
    return totals
