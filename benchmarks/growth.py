"""How a Poisson fit's time grows with factors and with rows, beside glum's. It draws the chart.

python benchmarks/growth.py [--cpu]
"""

from pathlib import Path

import matplotlib.pyplot as plt
from _simulated import rating_levels, simulated_book
from _timing import BY_CPU, once, print_table, race
from glm import time_by_threads
from matplotlib.ticker import LogLocator
from shapes import poisson_jobs
from threadpoolctl import threadpool_limits

CHART = Path(__file__).parents[1] / "docs" / "images" / "growth.png"
FACTORS, AT_ROWS = [5, 10, 20, 40], 500_000
ROWS, AT_FACTORS = [20_000, 100_000, 500_000, 2_000_000], 10
COLOURS = {"glum": "#c2570c", "glmrate": "#1f5fa8"}


def timed(n_rows, n_factors, limits):
    our_job, their_job, _ = poisson_jobs(simulated_book(n_rows, rating_levels(n_factors)))
    with threadpool_limits(limits):
        return {"glum": once(their_job), "glmrate": race({"": our_job}, repeats=3)[""]}


def draw(ax, sizes, times, label, title):
    for name, colour in COLOURS.items():
        seconds = [own[name] for own in times]
        ax.loglog(sizes, seconds, "o-", color=colour)
        ax.annotate(
            name, (sizes[-1], seconds[-1]), (8, -3), textcoords="offset points", color=colour
        )
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
    ax.set(xlabel=label, title=title)
    ax.grid(axis="y", color="0.9")
    ax.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    warm_up = poisson_jobs(simulated_book(200_000, rating_levels(AT_FACTORS)))[1]
    warm_up()
    limits = time_by_threads(warm_up)[1]
    shapes = [(AT_ROWS, n) for n in FACTORS] + [(n, AT_FACTORS) for n in ROWS]
    found = {shape: timed(*shape, limits) for shape in dict.fromkeys(shapes)}
    rows = [[f"{n:,}", k, *(f"{s:.3g} s" for s in own.values())] for (n, k), own in found.items()]
    print_table(["Rows", "Factors", *COLOURS], rows)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    times = [found[shape] for shape in shapes]
    draw(left, FACTORS, times[: len(FACTORS)], "Factors", f"On {AT_ROWS:,} rows")
    draw(right, ROWS, times[len(FACTORS) :], "Rows", f"With {AT_FACTORS} factors")
    left.set_ylabel(f"{'Processor seconds' if BY_CPU else 'Seconds'} to fit (log scale)")
    figure.savefig(CHART, dpi=110)
