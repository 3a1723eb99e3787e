"""Choosing variables: speed against one plain fit, and how often a true null is rejected.

python benchmarks/selection.py [speed | level [columns]]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from _french import TERMS, french_book
from _timing import portfolio, print_table, race
from scipy import stats

import glmrate as gr

FRENCH = f"ClaimNb ~ {TERMS}"


def noise(rng: np.random.Generator, n: int, levels: int, thin: bool = False) -> pd.Categorical:
    """Thin levels fall off geometrically, to a hundredth of the largest."""
    share = np.geomspace(1, 0.01 if thin else 1, levels)
    codes = rng.choice(levels, n, p=share / share.sum())
    return pd.Categorical.from_codes(codes, [f"L{i}" for i in range(levels)])


def speed() -> None:
    book, rng = french_book(), np.random.default_rng(0)
    names = [f"noise{i}" for i in range(20)]
    book = book.assign(**{name: noise(rng, len(book), 3 + i) for i, name in enumerate(names)})
    model = gr.PoissonGLM(FRENCH, exposure="Exposure").fit(book)
    smaller = gr.PoissonGLM(FRENCH.replace("VehBrand + ", ""), exposure="Exposure").fit(book)
    jobs = {
        "One fit": lambda: model.fit(book),
        "`add1`, 20 factors of 3 to 22 levels": lambda: model.add1(book, candidates=names),
        "`stability`, 5 folds": lambda: gr.stability(model, book, folds=5),
        "`compare`, 2 models on 5 folds": lambda: gr.compare([smaller, model], book),
        "`influence`": lambda: model.influence(book),
    }
    seconds = race(jobs, 3)
    rows = [(name, f"{s:.3f}", f"{s / seconds['One fit']:.1f}") for name, s in seconds.items()]
    print_table(["Job", "Seconds", "Fits"], rows)


def books() -> dict[str, tuple[pd.DataFrame, gr.GLM]]:
    whole, belgian = french_book(), portfolio("beMTPL97")
    french = whole.sample(60_000, random_state=0)
    terms, rng = "Area + band(DrivAge, 5)", np.random.default_rng(0)
    simulated = pd.DataFrame(
        {"a": noise(rng, 3_000, 4), "b": noise(rng, 3_000, 8), "y": rng.lognormal(0, 1.5, 3_000)}
    )
    return {
        "French frequency, 60,000 rows": (
            french,
            gr.PoissonGLM(f"ClaimNb ~ {terms}", exposure="Exposure"),
        ),
        "French pure premium, 60,000 rows": (
            french,
            gr.TweedieGLM(f"Loss ~ {terms}", exposure="Exposure", power=1.5),
        ),
        "French severity, uncapped": (
            whole[whole.Loss > 0],
            gr.GammaGLM(f"Loss ~ {terms}", exposure="ClaimNb"),
        ),
        "Belgian severity": (
            belgian[belgian.amount > 0],
            gr.GammaGLM("amount ~ coverage + band(ageph, 5)", exposure="nclaims"),
        ),
        "Lognormal of σ = 1.5, 3,000 claims": (simulated, gr.GammaGLM("y ~ a + b")),
    }


def level(n_columns: int) -> None:
    """Columns of noise, as candidates and as the samples of `stability`."""
    warnings.simplefilter("ignore", gr.RatingWarning)
    rng, rows = np.random.default_rng(1), []
    for name, (book, model) in books().items():
        model.fit(book)
        found = []
        for levels, thin in ((5, False), (30, True)):
            columns = {f"n{i}": noise(rng, len(book), levels, thin) for i in range(n_columns)}
            wide = pd.concat([book, pd.DataFrame(columns, book.index)], axis=1)
            found.append(model.add1(wide, candidates=list(columns)))
        samples = (book.assign(year=noise(rng, len(book), 4)) for _ in range(n_columns // 4))
        found.append(pd.concat([gr.stability(model, own, by="year").tests for own in samples]))
        plain = (stats.chi2.sf(table.statistic, table.df) for table in found)
        shares = [
            f"{(table.p_value < 0.05).mean():.1%} ({(p < 0.05).mean():.1%})"
            for table, p in zip(found, plain, strict=True)
        ]
        rows.append((name, *shares))
    print_table(
        ["Book", "`add1`, 5 equal levels", "`add1`, 30 levels, some thin", "`stability`"], rows
    )


if __name__ == "__main__":
    if sys.argv[1:2] != ["level"]:
        speed()
    if sys.argv[1:2] != ["speed"]:
        level(int(sys.argv[2]) if sys.argv[2:] else 400)
