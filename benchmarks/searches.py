"""The jobs that fit many times over, on the French rows, against another copy of glmrate.

git worktree add ../before 249e7fa
python benchmarks/searches.py ../before [--cpu] [job ...]
"""

import json
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

from _french import TERMS, french_book
from _timing import BY_CPU, N_JOBS, chosen, print_table, race

import glmrate as gr

COUNTS = f"ClaimNb ~ {TERMS}"
SMOOTHS = (
    "ClaimNb ~ Area + VehBrand + VehGas + Region"
    " + smooth(DrivAge) + smooth(VehAge) + smooth(BonusMalus) + smooth(log(Density))"
)
model = partial(gr.GLM, exposure="Exposure", n_jobs=N_JOBS)
JOBS = {
    "smooth": ("Four `smooth` terms", lambda _: model(SMOOTHS).fit),
    "theta": (
        "Negative binomial with theta",
        lambda _: model(COUNTS, family="negative_binomial").fit,
    ),
    "power": (
        "Tweedie with its power",
        lambda _: model(f"Loss ~ {TERMS}", family=gr.Tweedie("mle")).fit,
    ),
    "lasso": (
        "Five-fold lasso",
        lambda _: model(COUNTS, penalty=gr.Penalty("cv", l1_ratio=1, cv=5)).fit,
    ),
    "drop1": ("`drop1`", lambda book: model(COUNTS).fit(book).drop1),
}


def own_seconds():
    warnings.simplefilter("ignore", gr.RatingWarning)
    book = french_book()
    jobs = {JOBS[name][0]: partial(JOBS[name][1](book), book) for name in chosen(JOBS)}
    return race(jobs, repeats=1 if BY_CPU else 2)


def seconds_of(tree):
    command = [sys.executable, __file__, "--own", *sys.argv[2:]]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tree)}))


if __name__ == "__main__":
    if "--own" in sys.argv:
        print(json.dumps(own_seconds()))
    elif len(sys.argv) < 2 or not (Path(sys.argv[1]) / "glmrate").is_dir():
        raise SystemExit(__doc__)
    else:
        now, before = seconds_of(Path(__file__).parents[1]), seconds_of(sys.argv[1])
        rows = [
            [job, f"{s:.2f} s", f"{before[job]:.2f} s", f"{s / before[job]:.2f}"]
            for job, s in now.items()
        ]
        print_table(["Job", "This copy", "The other", "Share of its time"], rows)
