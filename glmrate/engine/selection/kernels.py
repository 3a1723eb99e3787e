"""The compiled loop that tabulates a candidate against a model's own columns."""

import numpy as np

from glmrate._compiled import compiled

_BLOCK = 2_048


@compiled
def cross_tabulate(
    out: np.ndarray,
    cells: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    jobs: np.ndarray,
) -> None:
    """Add to each cell's row of `out`: weight × the model's effects, then score, weight and score².

    `codes`, `values` and `jobs` are those of `CodedMatrix.coded_rows`.
    """
    flat, width = out.reshape(-1), np.uint64(out.shape[1])
    last, one, two = np.uint64(out.shape[1] - 3), np.uint64(1), np.uint64(2)
    row = np.empty(_BLOCK, np.uint64)  # unsigned, which spares the test for a negative index
    for start in range(0, len(cells), _BLOCK):
        stop = min(start + _BLOCK, len(cells))
        n, cell, u, w = stop - start, cells[start:stop], score[start:stop], weight[start:stop]
        for i in range(n):
            row[i] = np.uint64(cell[i]) * width
            at = row[i] + last
            flat[at] += u[i]
            flat[at + one] += w[i]
            flat[at + two] += u[i] * u[i]
        for job in range(len(jobs)):
            a, v, table = jobs[job, 0], jobs[job, 1], flat[jobs[job, 2] :]
            if a < 0:
                x = values[v, start:stop]
                for i in range(n):
                    table[row[i]] += w[i] * x[i]
            elif v < 0:
                code = codes[a, start:stop]
                for i in range(n):
                    table[row[i] + np.uint64(code[i])] += w[i]
            else:
                code, x = codes[a, start:stop], values[v, start:stop]
                for i in range(n):
                    table[row[i] + np.uint64(code[i])] += w[i] * x[i]
