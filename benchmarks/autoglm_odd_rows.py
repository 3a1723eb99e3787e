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
    "australian-frequency": 10_000,
    "game-frequency": 5_000,
    "belgian-tweedie": 8_000,
    "autoclaim-tweedie": 5_000,
    "game-tweedie": 10_000,
    "belgian-severity": 5_000,
    "autoclaim-binomial": 5_000,
}
SAMPLES = range(20, 24)


def moves(name: str, seed: int) -> list[list[np.ndarray]]:
    """For a large but possible outcome, and for an odd one: the moves that each of 5 rows makes."""
    task = TASKS[name](0)
    book = task.train.sample(min(ROWS[name], len(task.train)), random_state=seed, ignore_index=True)
    book = book.astype({"y": float})
    model = gr.AutoGLM("y ~ " + " + ".join(task.columns), verbose=False, **task.options)
    y, before = book["y"], model.fit(book).predict_rate(book)
    ends = [before.argmin(), before.argmax(), (before * book["volume"]).argmax()]
    rows = [*np.random.default_rng(seed).choice(len(book), 2), *ends]

    def after(row: int, extra: float) -> np.ndarray:
        odd = book.copy()
        odd.loc[row, "y"] = 1 - y[row] if task.power is None else y[row] + extra
        ratios = model.fit(odd).predict_rate(book) / before / (odd["y"].sum() / y.sum())
        return np.abs(np.delete(ratios, row) - 1)

    extras = {None: [1], 1: [3, 12]}.get(task.power, [4 * y[y > 0].mean(), y.sum() / 10])
    return [[after(row, extra) for row in rows] for extra in extras]


def largest_moves(name: str) -> list[str]:
    found = np.concatenate([moves(name, seed) for seed in SAMPLES], axis=1)
    texts = [
        f"{np.median(worst):.0%}, {worst.max():.0%} ({np.quantile(own, 0.99, axis=1).max():.0%}), "
        f"{np.sum(worst > 0.15)}"
        for own, worst in zip(found, found.max(axis=2), strict=True)
    ]
    return [name, f"{found.shape[2] + 1:,}", *texts, *[""] * (len(texts) == 1)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gr.RatingWarning)
    print("The largest move of another policy, less the total's rise, in 20 trials: the median,")
    print("the worst (and the worst 99th percentile), and the trials over 15%\n")
    print_table(["Task", "Rows", "Large", "Odd"], map(largest_moves, chosen(ROWS)))
