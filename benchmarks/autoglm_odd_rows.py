"""How far one odd row moves AutoGLM's other prices, on small samples of real books.

python benchmarks/autoglm_odd_rows.py [TASK ...]
"""

import warnings

import numpy as np
from _tasks import TASKS
from _timing import chosen, print_table

import glmrate as gr

ROWS = {
    "lgpif-frequency": 5_000,
    "ohlsson-frequency": 20_000,
    "french-frequency": 8_000,
    "belgian-frequency": 5_000,
    "belgian-tweedie": 8_000,
    "autoclaim-tweedie": 5_000,
    "belgian-severity": 5_000,
    "autoclaim-binomial": 5_000,
}


def largest_moves(name: str) -> list[str]:
    """A row gets 12 more claims, or a tenth of the book's losses, or the other outcome."""
    task = TASKS[name](0)
    book = task.train.sample(min(ROWS[name], len(task.train)), random_state=1, ignore_index=True)
    book = book.astype({"y": float})
    model = gr.AutoGLM("y ~ " + " + ".join(task.columns), verbose=False, **task.options)
    before, total = model.fit(book).predict_rate(book), book["y"].sum()

    def moves(row: int) -> np.ndarray:
        odd, extra = book.copy(), 12 if task.power == 1 else total / 10
        odd.loc[row, "y"] = 1 - book["y"][row] if task.power is None else book["y"][row] + extra
        ratios = model.fit(odd).predict_rate(book) / before / (odd["y"].sum() / total)
        return np.abs(np.delete(ratios, row) - 1)

    kinds = [np.random.default_rng(0).choice(len(book), 3), [before.argmin()], [before.argmax()]]
    found = [np.array([moves(row) for row in rows]) for rows in kinds]
    texts = [f"{m.max():.0%} ({np.quantile(m, 0.99, axis=1).max():.0%})" for m in found]
    return [name, f"{len(book):,}", *texts]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gr.RatingWarning)
    print("The largest move of another policy, less the total's rise (and the 99th percentile)\n")
    header = ["Task", "Rows", "Worst of three random rows", "Cheapest risk", "Dearest risk"]
    print_table(header, map(largest_moves, chosen(ROWS)))
