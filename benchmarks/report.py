"""The report's size and time on the French motor book, as its rows grow."""

import tempfile
from pathlib import Path

from _timing import once, portfolio, print_table

import glmrate as gr

AGES = "band(DrivAge, [21, 26, 31, 41, 51, 71])"
FORMULAS = {
    "Full": f"ClaimNb ~ Area + VehBrand + VehGas + Region + band(VehAge, [1, 11]) + {AGES}"
    " + minimum(BonusMalus, 150) + log(Density)",
    "Simple": f"ClaimNb ~ Area + {AGES}",
}


def measure(models, rows, file):
    seconds = once(lambda: gr.report(models, rows, path=file))
    return f"{len(rows):,}", f"{file.stat().st_size / 1e6:.3f} MB", f"{seconds:.1f} s"


def main():
    book = portfolio("freMTPL2freq")
    models = {
        name: gr.PoissonGLM(formula, exposure="Exposure").fit(book)
        for name, formula in FORMULAS.items()
    }
    samples = [book.sample(frac=share, random_state=0) for share in (0.01, 0.1, 1)]
    with tempfile.TemporaryDirectory() as folder:
        results = [measure(models, rows, Path(folder, "report.html")) for rows in samples]
    print_table(["Rows, two models", "Size", "Time"], results)


if __name__ == "__main__":
    main()
