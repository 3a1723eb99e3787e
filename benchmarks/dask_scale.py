"""A Poisson GLM on a simulated book in Parquet files, on two workers of 4 GB each.

    python benchmarks/dask_scale.py                      # 1 and 10 million rows
    python benchmarks/dask_scale.py --rows 100_000_000   # 10 and 100 million

Each run fits a tenth of the rows too, on the cluster and in memory.
"""

import argparse
import pickle
import shutil
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from _timing import once, print_table, race
from distributed import Client, LocalCluster

import glmrate as gr
from glmrate._distributed import tasks, total
from glmrate.data.dask_table import open_table, read_columns
from glmrate.models.base.problem import build_problem

TRUTH = gr.datasets.motor_truth()
COLUMNS = ["area", "region", "vehicle_group", "fuel", "driver_age", "vehicle_age", "density"]
COLUMNS += ["exposure", "claims"]
FILE_ROWS = 2_000_000
DISK_A_ROW = 100  # bytes: the files, and whatever the workers spill


def new_model():
    return gr.PoissonGLM(TRUTH.formula, exposure="exposure", base_levels=TRUTH.base_levels)


def write_file(path, rows, seed):
    gr.datasets.simulate_motor(rows, random_state=seed)[COLUMNS].to_parquet(path, index=False)


class Peak(threading.Thread):
    """The most memory that this process holds while the block runs. The scheduler is in it."""

    def __enter__(self):
        self.bytes, self._done = 0, threading.Event()
        self.start()
        return self

    def run(self):
        while not self._done.wait(0.05):
            self.bytes = max(self.bytes, psutil.Process().memory_info().rss)

    def __exit__(self, *_):
        self._done.set()
        self.join()


def fit_on_cluster(files):
    """The model, the seconds to read and to fit, the passes, the client's memory, and the table."""
    model, passes = new_model(), []
    with Peak() as peak:
        start = time.perf_counter()
        table = read_columns(open_table(dd.read_parquet(files)), COLUMNS)[0]
        assert table.n_rows  # waits for the reading
        reading = time.perf_counter() - start
        tasks.watchers.append(passes.append)
        fitting = once(lambda: model.fit(table))
        tasks.watchers.clear()
    return model, reading, fitting, len(passes), peak.bytes, table


def one_iteration(table):
    """Its seconds, those of a pass that does nothing, and the bytes to and from a partition."""
    model = new_model()
    family, link, _ = model._setting()
    problem = build_problem(model._prepare(table, None, None), family, link)
    coef = np.zeros(problem.matrix.width)
    times = race({"real": lambda: problem.evaluate(coef), "idle": lambda: total(len, problem.rows)})
    sent = problem.matrix.width * 16  # the coefficients and the centres, besides the task's code
    return times["real"], times["idle"], sent, len(pickle.dumps(problem.evaluate(coef)))


def worst_error(model):
    """The largest error of a relativity, as a share and in standard errors."""
    both = model.relativities().merge(TRUTH.relativities, on=["factor", "level"])
    both = both[both.ci_high > both.ci_low]
    error = np.abs(np.log(both.relativity / both.frequency))
    return error.max(), (error / (np.log(both.ci_high / both.ci_low) / 3.92)).max()


def main(rows):
    if (free := shutil.disk_usage(tempfile.gettempdir()).free) < DISK_A_ROW * rows:
        raise SystemExit(
            f"This needs {DISK_A_ROW * rows / 1e9:.0f} GB of disk, not {free / 1e9:.0f}."
        )
    n_files = 10 * max(round(rows / FILE_ROWS / 10), 1)
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / f"{i:04}.parquet") for i in range(n_files)]
        tenth = files[: n_files // 10]
        with (
            LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                memory_limit="4GB",
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                local_directory=folder,
            ) as cluster,
            Client(cluster),
        ):
            write = dask.delayed(write_file)
            dask.compute(*(write(path, rows // n_files, i) for i, path in enumerate(files)))
            fit_on_cluster(files[:2])  # each worker loads its kernels
            runs = {rows // 10: fit_on_cluster(tenth)[:-1]}
            *runs[rows], table = fit_on_cluster(files)
            real, idle, sent, returned = one_iteration(table)
            del table
        book = pd.concat(map(pd.read_parquet, tenth), ignore_index=True)
    # Turning text into codes counts as reading, on both sides.
    book = book.astype(dict.fromkeys(COLUMNS[:4], "category"))
    in_memory = race({"fit": lambda: new_model().fit(book)}, repeats=3)["fit"] / len(book)
    gap = np.abs(new_model().fit(book).coef_ - runs[len(book)][0].coef_).max()

    print_table(
        ["Rows", "Reading, s", "Fit, s", "Passes", "÷ in memory", "Client, MB", "Worst error"],
        [
            (f"{n:,}", f"{read:.1f}", f"{fit:.1f}", passes, f"{fit / n / in_memory:.1f}",
             f"{peak / 1e6:.0f}", "{:.2%}, {:.1f} standard errors".format(*worst_error(model)))
            for n, (model, read, fit, passes, peak) in runs.items()
        ],
    )  # fmt: skip
    small, large = (sum(run[1:3]) for run in runs.values())
    print(f"In memory: {in_memory * 1e9:.0f} ns a row. Coefficients differ by at most {gap:.1e}.")
    print(f"Ten times the rows take {large / small:.1f} times as long, reading included.")
    print(
        f"An iteration over {n_files} partitions takes {real:.2f} s, and an idle pass {idle:.2f} s."
    )
    print(f"It sends each partition {sent:,} bytes of numbers, and gets back {returned:,}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    main(parser.parse_args().rows)
