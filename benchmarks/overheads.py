"""What surrounds the arithmetic: text columns, small tables, start-up, and one pass's bytes."""

import subprocess
import sys
import warnings
from functools import partial

import glum
import numpy as np
import polars as pl
import statsmodels.api as sm
from _french import TEXT, french_book, peer_columns
from _timing import print_table, race
from glm import against_glum, fit_glum, ours, ratio

import glmrate as gr
from glmrate._threads import one_blas_thread
from glmrate.engine.families.links import Log
from glmrate.engine.families.power import Poisson
from glmrate.models.base.problem import build_problem

SMALL = "ClaimNb ~ Area + VehGas + BonusMalus + np.log(Density)"


def text_columns(book):
    """glum takes only categoricals, so its time includes making them from the same text."""
    exposure, columns = book["Exposure"].to_numpy(), peer_columns(book)
    rate, text = book["ClaimNb"].to_numpy() / exposure, dict.fromkeys(TEXT, str)

    def from_pandas(table):
        return fit_glum(table.astype(dict.fromkeys(TEXT, "category")), rate, exposure, 1)

    def from_polars(table):
        return fit_glum(table.with_columns(pl.col(TEXT).cast(pl.Categorical)), rate, exposure, 1)

    pandas_tables = book.astype(text), columns.astype(text)
    bands = {name: columns[name].astype(str).astype("category") for name in ("VehAge", "DrivAge")}
    polars_tables = (
        pl.from_pandas(pandas_tables[0]),
        pl.from_pandas(pandas_tables[1].assign(**bands)),
    )
    for name, (table, peers), peer in (
        ("pandas", pandas_tables, from_pandas),
        ("polars", polars_tables, from_polars),
    ):
        jobs = partial(ours, table, "ClaimNb", 1), partial(peer, peers)
        yield against_glum(f"Poisson fit from {name} text", *jobs)[1]


def small_table(book):
    """Each goes from the same table and formula to a fitted model."""
    rows = book.sample(1000, random_state=0)
    rate = rows["ClaimNb"] / rows["Exposure"]
    with_glum = partial(glum.GeneralizedLinearRegressor, family="poisson", alpha=0, drop_first=True)
    with_statsmodels = partial(sm.GLM.from_formula, family=sm.families.Poisson())
    right = SMALL.partition("~")[2]
    seconds = race(
        {
            "ours": lambda: gr.PoissonGLM(SMALL, exposure="Exposure").fit(rows),
            "glum": lambda: with_glum(formula=right).fit(rows, rate, rows["Exposure"]),
            "statsmodels": lambda: with_statsmodels(SMALL, rows, exposure=rows["Exposure"]).fit(),
        },
        repeats=50,
    )
    for peer in ("glum", "statsmodels"):
        yield ["Poisson fit on 1,000 rows", peer, *ratio(seconds["ours"], seconds[peer])]


def start_up():
    commands = {
        "import pandas": ["-c", "import pandas"],
        "import glmrate": ["-c", "import glmrate"],
        "glmrate --help": ["-m", "glmrate", "--help"],
    }
    seconds = race(
        {
            name: partial(subprocess.check_output, [sys.executable, *arguments])
            for name, arguments in commands.items()
        }
    )
    for name in ("import glmrate", "glmrate --help"):
        yield [f"`{name}`", "`import pandas`", *ratio(seconds[name], seconds["import pandas"])]


def one_pass(book):
    """One Newton pass on one thread, against adding up as many bytes as it reads."""
    model = ours(book, "ClaimNb", 1).set_params(n_jobs=1)
    problem = build_problem(model._prepare(book, None, None), Poisson(), Log())
    matrix, rows = problem.matrix, problem.rows
    size = sum(a.nbytes for a in (matrix._codes, matrix._values, rows.y, rows.weight))
    plain, coef = np.ones(size // 8), np.zeros(matrix.width)
    with one_blas_thread():
        seconds = race({"pass": partial(problem.evaluate, coef), "read": plain.sum}, repeats=30)
    print(
        f"One pass reads {size / len(book):.0f} bytes a row in {seconds['pass'] * 1e3:.1f} ms, "
        f"which is {seconds['pass'] / seconds['read']:.1f} times a plain read of them."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", gr.RatingWarning)  # 1,000 rows leave an area without claims
    french = french_book()
    table = [*text_columns(french), *small_table(french), *start_up()]
    print_table(["Job", "Peer", "glmrate", "Peer's time", "Times faster"], table)
    one_pass(french)
