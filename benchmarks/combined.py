"""Curves, maps and random terms in one GLMM: its speed, and its held-out deviance beside its parts.

python benchmarks/combined.py [parts] [mgcv] [belgian] [pricing_game]

The job `mgcv` needs R with that package. RSCRIPT names the program if it is not on the path.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from _timing import BY_CPU, N_JOBS, chosen, portfolio, print_table, race
from sklearn.metrics import mean_poisson_deviance

import glmrate as gr

BAM = """
suppressMessages(library(mgcv))
paths <- commandArgs(TRUE)
book <- read.csv(paths[1], stringsAsFactors = TRUE)
book$postcode <- factor(book$postcode)
took <- system.time(fit <- bam(
  nclaims ~ coverage + fuel + s(ageph, k = 20) + s(bm, k = 20) + s(power, k = 20)
    + s(postcode, bs = "re") + offset(log(expo)),
  poisson, book, discrete = TRUE, nthreads = as.integer(paths[3])
))
writeLines(format(c(took[[1]] + took[[2]], took[[3]], fitted(fit))), paths[2])
"""


def against_parts() -> Iterator[list[str]]:
    """The French book's columns, with 30,000 simulated groups."""
    book, rng = portfolio("freMTPL2freq"), np.random.default_rng(0)
    book["group"] = rng.integers(30_000, size=len(book))
    curves = "claims ~ smooth(DrivAge) + smooth(VehAge) + smooth(BonusMalus)"
    options = {"exposure": "Exposure", "n_jobs": N_JOBS}
    book["claims"] = book.ClaimNb.clip(upper=4)
    expected = gr.PoissonGLM(curves, **options).fit(book).predict(book)
    for spread in (0.4, 0.15):
        book["claims"] = rng.poisson(expected * rng.lognormal(0, spread, 30_000)[book.group])
        models = {
            "both": gr.GLMM(f"{curves} + (1 | group)", **options),
            "curves": gr.PoissonGLM(curves, **options),
            "groups": gr.GLMM("claims ~ (1 | group)", **options),
        }
        seconds = race({name: lambda m=m: m.fit(book) for name, m in models.items()}, repeats=2)
        apart = seconds["curves"] + seconds["groups"]
        yield [
            f"Three smooths and 30,000 levels, 678,013 rows ({models['both'].method_})",
            f"{seconds['both']:.3f}",
            "the GLM with the smooths, plus the GLMM with the levels",
            f"{apart:.3f}",
            f"{seconds['both'] / apart:.1f} times as long",
        ]


def against_mgcv() -> Iterator[list[str]]:
    if (rscript := shutil.which(os.environ.get("RSCRIPT", "Rscript"))) is None:
        print("R is not installed, so mgcv is left out.")
        return
    book = portfolio("beMTPL97")
    with tempfile.TemporaryDirectory() as folder:
        script, rows, found = (Path(folder, name) for name in ("bam.R", "rows.csv", "found.txt"))
        script.write_text(BAM)
        book.to_csv(rows, index=False)
        threads = str(N_JOBS or os.cpu_count())
        subprocess.run([rscript, script, rows, found, threads], check=True)
        processor, elapsed, *fitted = np.loadtxt(found)
    formula = "nclaims ~ coverage + fuel + smooth(ageph) + smooth(bm) + smooth(power)"
    model = gr.GLMM(f"{formula} + (1 | postcode)", exposure="expo", n_jobs=N_JOBS)
    ours = race({"glmm": lambda: model.fit(book)}, repeats=2)["glmm"]
    theirs = processor if BY_CPU else elapsed
    gap = np.abs(model.predict(book, effects="mode") / fitted - 1).mean()
    yield [
        f"Belgian motor, three smooths and 583 postcodes (prices {gap:.2%} apart)",
        f"{ours:.3f}",
        "mgcv's bam(discrete = TRUE)",
        f"{theirs:.3f}",
        f"{theirs / ours:.1f} times faster",
    ]


def held_out(book: pd.DataFrame, left: str, parts: dict[str, str]) -> Iterator[list[str]]:
    """Each fifth of the rows is held out in turn."""
    folds = np.random.default_rng(0).permutation(len(book)) % 5
    for name, right in parts.items():
        kind, deviance, warned = gr.GLMM if "|" in right else gr.PoissonGLM, 0.0, 0
        for fold in range(5):
            model = kind(f"{left} + {right}", exposure="years", unseen="mean", n_jobs=N_JOBS)
            rows, warned = (
                book[folds == fold],
                warned + len(model.fit(book[folds != fold]).warnings_),
            )
            deviance += len(rows) * mean_poisson_deviance(rows.claims, model.predict(rows))
        yield [name, f"{100 * deviance / len(book):.3f}", str(warned)]


def belgian() -> Iterator[list[str]]:
    book = portfolio("beMTPL97").rename(columns={"nclaims": "claims", "expo": "years"})
    lines = "sex + ageph + bm + power + agec"
    curves = 'smooth(ageph, by=sex) + monotone(band(bm, 10), "increasing") + smooth(power)'
    curves += " + smooth(agec)"
    groups, the_map = "(1 | postcode)", "spatial(postcode, lat=lat, lon=long)"
    parts = {
        "Straight lines": lines,
        "Curves": curves,
        "Lines and random postcodes": f"{lines} + {groups}",
        "Lines and a map": f"{lines} + {the_map}",
        "Curves and random postcodes": f"{curves} + {groups}",
        "Curves and a map": f"{curves} + {the_map}",
        "Curves, a map and random postcodes": f"{curves} + {the_map} + {groups}",
    }
    return held_out(book, "claims ~ coverage + fuel", parts)


def pricing_game() -> Iterator[list[str]]:
    book = portfolio("pg15training").assign(
        claims=lambda rows: rows.Numtppd, years=lambda rows: rows.Exppdays / 365
    )
    lines = "Gender + Age + Bonus + Poldur + Density"
    curves = 'smooth(Age, by=Gender) + monotone(smooth(Bonus), "increasing") + smooth(Poldur)'
    curves += " + smooth(Density)"
    groups = "(1 | Group2/SubGroup2) + (1 | Group1)"
    parts = {
        "Straight lines": lines,
        "Curves": curves,
        "Lines and random terms": f"{lines} + {groups}",
        "Curves and random terms": f"{curves} + {groups}",
    }
    return held_out(book, "claims ~ Type + Occupation + Adind", parts)


if __name__ == "__main__":
    races = {"parts": against_parts, "mgcv": against_mgcv}
    studies = {"belgian": belgian, "pricing_game": pricing_game}
    names = chosen(races | studies)
    if timed := [races[name]() for name in names if name in races]:
        print_table(["Job", "GLMM (s)", "Peer", "Peer (s)", "Ratio"], chain.from_iterable(timed))
    for name in filter(studies.get, names):
        print_table([name, "100 × mean deviance on held-out rows", "Warnings"], studies[name]())
