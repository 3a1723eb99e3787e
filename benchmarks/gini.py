"""Gini with its standard error on ten million rows, against one np.argsort of the scores."""

import numpy as np
from _timing import print_table, race

import glmrate as gr

ROWS = 10_000_000


def measure(name, rate, exposure, rng):
    claims, expected = rng.poisson(rate * exposure).astype(float), rate * exposure
    seconds = race(
        {
            "gini": lambda: gr.gini_index(claims, expected, exposure=exposure),
            "argsort": lambda: np.argsort(expected),
        },
        repeats=3,
    )
    gini, argsort = seconds["gini"], seconds["argsort"]
    return name, f"{gini:.2f} s", f"{argsort:.2f} s", f"{gini / argsort:.2f}"


def main():
    rng = np.random.default_rng(0)
    part_years = rng.uniform(0.05, 1, ROWS)
    smooth = rng.lognormal(np.log(0.1), 0.5, ROWS)
    banded = rng.choice(smooth[:200], ROWS)
    books = [
        ("Every rate differs", smooth, part_years),
        ("200 rates, part years", banded, part_years),
        ("200 rates, whole years", banded, np.ones(ROWS)),
    ]
    header = [f"{ROWS:,} rows", "gini_index", "np.argsort", "Ratio"]
    print_table(header, [measure(*book, rng) for book in books])


if __name__ == "__main__":
    main()
