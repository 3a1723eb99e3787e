"""The French model against statsmodels and scikit-learn; its memory; a process's first fit.

With --dense it times those two peers, which take minutes. Without, it measures the costs.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import glum
import numpy as np
import pandas as pd
import statsmodels.api as sm
from _french import TERMS, french_book, peer_columns
from _timing import BY_CPU, N_JOBS, once, print_table, race
from sklearn.linear_model import TweedieRegressor
from threadpoolctl import threadpool_limits

import glmrate as gr

JOBS = {"Poisson": ("ClaimNb", 1.0), "Tweedie 1.5": ("Loss", 1.5)}
CORES = os.cpu_count() or 1


def ours(book, response, power):
    family = "poisson" if power == 1 else gr.Tweedie(power)
    model = gr.GLM(f"{response} ~ {TERMS}", family=family, exposure="Exposure", n_jobs=N_JOBS)
    return model.fit(book)


def fit_glum(columns, rate, exposure, power):
    family = "poisson" if power == 1 else glum.TweedieDistribution(power)
    model = glum.GeneralizedLinearRegressor(family=family, link="log", alpha=0, drop_first=True)
    return model.fit(columns, rate, sample_weight=exposure)


def time_by_threads(job):
    """The job's seconds under the limits on BLAS and OpenMP that suit it best, and those limits."""
    counts, found = {1} if BY_CPU else {1, CORES}, []
    for limits in [{"blas": blas, "openmp": omp} for blas in counts for omp in counts]:
        with threadpool_limits(limits):
            found.append((once(job), limits))
    return min(found, key=lambda pair: pair[0])


def same_prices(prices, reference):
    gap = np.abs(np.asarray(prices) / reference - 1).max()
    # glum's own tolerance leaves a level of a few hundred rows about 2% short.
    assert gap < 0.03, f"the peer's prices differ by {gap:.1%}"
    return f"{gap:.0e}"


def against_glum(name, our_job, their_job, repeats=7):
    with threadpool_limits(time_by_threads(their_job)[1]):
        seconds = race({"ours": our_job, "theirs": their_job}, repeats)
    return seconds["ours"], [name, "glum", *ratio(seconds["ours"], seconds["theirs"])]


def ratio(our_seconds, their_seconds):
    return f"{our_seconds:.3g} s", f"{their_seconds:.3g} s", f"{their_seconds / our_seconds:.1f}"


def dense_peers(columns, rate, exposure, power):
    """Each slow peer's name, seconds and prices. Making the dummy columns is not timed."""
    dummies = pd.get_dummies(columns, drop_first=True, dtype=float).to_numpy()
    with_ones, fits = sm.add_constant(dummies), []
    scikit = TweedieRegressor(power=power, link="log", alpha=0, solver="newton-cholesky", tol=1e-6)
    yield "scikit-learn", once(lambda: scikit.fit(dummies, rate, exposure)), scikit.predict(dummies)
    family = sm.families.Poisson() if power == 1 else sm.families.Tweedie(var_power=power)
    model = partial(sm.GLM, rate, with_ones, family, var_weights=exposure)
    yield "statsmodels", once(lambda: fits.append(model().fit())), fits[0].fittedvalues


def speed(book):
    columns, exposure, rows = peer_columns(book), book["Exposure"].to_numpy(), []
    for name, (response, power) in JOBS.items():
        rate, job = book[response].to_numpy() / exposure, partial(ours, book, response, power)
        prices, seconds = job().predict_rate(book), race({"": job})[""]
        for peer, their_seconds, theirs in dense_peers(columns, rate, exposure, power):
            gap = same_prices(theirs, prices)
            rows.append([f"{name} fit", peer, *ratio(seconds, their_seconds), gap])
    print_table(["Job", "Peer", "glmrate", "Peer's time", "Times faster", "Price gap"], rows)


def first_call(cache):
    """Seconds for the first fit of a new process, imports of the estimator included."""
    script = (
        "import time; from _french import TERMS, french_book; book = french_book();"
        "start = time.perf_counter(); import glmrate as gr;"
        "gr.PoissonGLM('ClaimNb ~ ' + TERMS, exposure='Exposure').fit(book);"
        "print(time.perf_counter() - start)"
    )
    options = {"cwd": os.path.dirname(__file__), "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
    return float(subprocess.check_output([sys.executable, "-c", script], **options))


def costs(book):
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        rows.append(["First fit after installing, which compiles", f"{first_call(cache):.1f} s"])
        rows.append(["First fit of each later process", f"{first_call(cache):.1f} s"])
    tenfold = pd.concat([book] * 10, ignore_index=True)
    for name, job in JOBS.items():
        ours(book, *job)  # loads the compiled code
        tracemalloc.start()
        ours(book, *job)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([f"{name}: extra memory at the peak", f"{peak / len(book):.0f} bytes a row"])
        seconds = race({"1": partial(ours, book, *job), "10": partial(ours, tenfold, *job)})
        rows.append(
            [f"{name}: ten times the rows", f"{seconds['10'] / seconds['1']:.1f} times the time"]
        )
    print_table(["Cost", "Measured"], rows)


if __name__ == "__main__":
    french = french_book()
    print(f"{len(french):,} policies, {CORES} cores\n")
    (speed if "--dense" in sys.argv else costs)(french)
