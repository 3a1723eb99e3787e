"""GLMs of many shapes against glum, from a table of categoricals to a fitted model.

python benchmarks/shapes.py [--cpu] [job ...]
"""

import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import glum
from _french import TERMS, french_book, peer_columns
from _simulated import rating_levels, simulated_book
from _timing import BY_CPU, N_JOBS, chosen, print_table, race
from glm import against_glum, fit_glum, ours, ratio, same_prices, time_by_threads

import glmrate as gr

french = cache(french_book)

RIGHT_SIDE = "Area + VehGas + BonusMalus + np.log(Density)"
SCRIPTS = {
    "glmrate": f"import glmrate; glmrate.PoissonGLM('ClaimNb ~ {RIGHT_SIDE}', exposure='Exposure')"
    ".fit(book)",
    "glum": "import glum; glum.GeneralizedLinearRegressor(family='poisson', alpha=0, "
    f"drop_first=True, formula='{RIGHT_SIDE}')"
    ".fit(book, book.ClaimNb / book.Exposure, book.Exposure)",
}


def compared(title, book, columns, our_job, their_job):
    gap = same_prices(their_job().predict(columns), our_job().predict_rate(book))
    return [title, *against_glum(title, our_job, their_job)[1][2:], gap]


def french_fit(title, response, power):
    book, columns = french(), peer_columns(french())
    exposure = book["Exposure"].to_numpy()
    theirs = partial(fit_glum, columns, book[response].to_numpy() / exposure, exposure, power)
    return compared(title, book, columns, partial(ours, book, response, power), theirs)


def logistic():
    book, columns = french().assign(Any=1 * (french()["ClaimNb"] > 0)), peer_columns(french())
    model = gr.GLM(f"Any ~ {TERMS}", family="binomial", n_jobs=N_JOBS)
    peer = glum.GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True)
    jobs = partial(model.fit, book), partial(peer.fit, columns, book["Any"].to_numpy())
    return compared("French, logistic", book, columns, *jobs)


def poisson_jobs(book):
    """Ours and glum's, and glum's columns."""
    columns, exposure = book.drop(columns=["Exposure", "ClaimNb"]), book["Exposure"].to_numpy()
    model = gr.PoissonGLM("ClaimNb ~ " + " + ".join(columns), exposure="Exposure", n_jobs=N_JOBS)
    rate = book["ClaimNb"].to_numpy() / exposure
    return partial(model.fit, book), partial(fit_glum, columns, rate, exposure, 1), columns


def simulated(title, n_rows, levels, n_numbers=0):
    """glum takes seconds here, so it gets one turn with each thread setting. The best counts."""
    book, fits = simulated_book(n_rows, levels, n_numbers), []
    our_job, their_job, columns = poisson_jobs(book)
    theirs = time_by_threads(lambda: fits.append(their_job()))[0]
    gap = same_prices(fits[0].predict(columns), our_job().predict_rate(book))
    return [title, *ratio(race({"": our_job}, repeats=3)[""], theirs), gap]


def predict():
    """Each is given the same ready columns."""
    book = peer_columns(french()).join(french()[["Exposure", "ClaimNb"]])
    our_fit, their_fit, columns = poisson_jobs(book)
    jobs = partial(our_fit().predict, book), partial(their_fit().predict, columns, book["Exposure"])
    title, _, *times = against_glum("French, `predict`", *jobs, 15)[1]
    return [title, *times, same_prices(jobs[1](), jobs[0]())]


def process():
    """Both have their bytecode cached, as after pip install."""
    with tempfile.TemporaryDirectory() as folder:
        french().sample(2000, random_state=0).to_csv(path := Path(folder) / "book.csv")
        start = f"import numpy as np, pandas; book = pandas.read_csv({str(path)!r}); "
        env = {"PYTHONPYCACHEPREFIX": folder, **os.environ, "PYTHONDONTWRITEBYTECODE": ""}
        env |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} if BY_CPU else {}
        run = partial(subprocess.run, env=env, check=True, capture_output=True)
        jobs = {
            name: partial(run, [sys.executable, "-c", start + s]) for name, s in SCRIPTS.items()
        }
        return ["A whole process, 2,000 rows", *ratio(*race(jobs, repeats=5).values()), ""]


JOBS = {
    "poisson": partial(french_fit, "French, Poisson", "ClaimNb", 1),
    "tweedie": partial(french_fit, "French, Tweedie 1.5", "Loss", 1.5),
    "logistic": logistic,
    "predict": predict,
    "wide": partial(simulated, "A million rows, 40 factors", 10**6, rating_levels(40)),
    "both": partial(
        simulated, "500,000 rows, 15 factors and 15 numbers", 500_000, rating_levels(15), 15
    ),
    "numbers": partial(simulated, "500,000 rows, 50 numbers", 500_000, [], 50),
    "large": partial(
        simulated,
        "A million rows, 6 small factors, one of 2,000 levels and one of 800",
        10**6,
        [*rating_levels(6), 2000, 800],
    ),
    "process": process,
}

if __name__ == "__main__":
    header = ["Job", "glmrate", "glum", "Times faster", "Price gap"]
    print_table(header, (JOBS[name]() for name in chosen(JOBS)))
