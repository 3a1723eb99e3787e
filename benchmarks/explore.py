"""The tables of `explore` against a pandas groupby for each column, and the size of its page."""

import tempfile
from pathlib import Path

import pandas as pd
from _french import TEXT, french_book
from _timing import print_table, race

import glmrate as gr

ROLES = {"exposure": "Exposure", "claims": "ClaimNb", "loss": "Loss"}
COLUMNS = [*TEXT, "VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]


def ours(book):
    found = gr.explore(book, **ROLES)
    return [found.one_way(column) for column in found.columns]


def grouped(book):
    """Sums by value alone: the peer makes no bands and no intervals."""
    return [book.groupby(column, observed=True)[list(ROLES.values())].sum() for column in COLUMNS]


def banded(book):
    sums = []
    for column in COLUMNS:
        is_fine = column in COLUMNS[-4:]
        by = pd.qcut(book[column], 20, duplicates="drop") if is_fine else column
        sums.append(book.groupby(by, observed=True)[list(ROLES.values())].sum())
    return sums


def speed(name, book):
    jobs = {"ours": ours, "by value": grouped, "in bands": banded}
    seconds = race({label: lambda job=job: job(book) for label, job in jobs.items()})
    ratios = (f"{seconds['ours'] / seconds[peer]:.2f}" for peer in ("by value", "in bands"))
    return name, f"{seconds['ours']:.3f} s", *ratios


def main():
    book = french_book()
    results = [speed("categorical", book), speed("text", book.astype(dict.fromkeys(TEXT, str)))]
    print_table(["Factors", "explore", "÷ groupby by value", "÷ groupby in bands"], results)
    with tempfile.TemporaryDirectory() as folder:
        file, sizes = Path(folder, "explore.html"), []
        for rows in (book.sample(frac=0.01, random_state=0), book):
            gr.explore(rows, **ROLES, path=file)
            sizes.append((f"{len(rows):,}", f"{file.stat().st_size / 1e6:.2f} MB"))
    print_table(["Rows", "Page"], sizes)


if __name__ == "__main__":
    main()
