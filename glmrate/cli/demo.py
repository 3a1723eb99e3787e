"""glmrate demo"""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import glmrate as gr

_POLICIES = 200_000
_OLD_PLAN = "claims ~ area + band(driver_age, [26, 71])"
ABOUT = "Simulate a motor book, fit it, compare the fit with the truth, and write a report."


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", default="glmrate-demo", help="the folder for its files"
    )


def run(options: Namespace) -> None:
    from glmrate.io.tables.writing import write_table

    folder = Path(options.out).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    book, truth = gr.datasets.simulate_motor(_POLICIES), gr.datasets.motor_truth()
    print(f"Simulated {len(book):,} motor policies with {book['claims'].sum():,} claims.")
    print(f"Fitting a Poisson GLM: {truth.formula}", flush=True)
    start = time.perf_counter()
    model = gr.PoissonGLM(truth.formula, exposure="exposure").fit(book)
    print(f"Fitted in {time.perf_counter() - start:.2f} s, with loading the compiled code.\n")
    _compare(model, truth)

    write_table(book, folder / "policies.csv")
    gr.save(model, folder / "model.json")
    model.to_plan().to_excel(folder / "plan.xlsx")
    _validate(model, book, folder)
    print(f"\nWrote policies.csv, model.json, plan.xlsx and report.html to {folder}.")
    print(f"Open {folder / 'report.html'} in a browser. Next, try:")
    print(f"  glmrate score {folder / 'model.json'} {folder / 'policies.csv'} --out priced.csv")


def _validate(model: Any, book: Any, folder: Path) -> None:
    from glmrate.reporting.report import write_report
    from glmrate.reporting.review import gather
    from glmrate.reporting.verdict import verdict_text

    print(f"\nJudging it on {_POLICIES:,} new policies, against {_OLD_PLAN}", flush=True)
    plans = {"New plan": model, "Old plan": gr.PoissonGLM(_OLD_PLAN, exposure="exposure").fit(book)}
    review = gather(plans, gr.datasets.simulate_motor(_POLICIES, random_state=1))
    write_report(review, folder / "report.html", "Claim frequency of a simulated motor book")
    print(verdict_text(review))


def _compare(model: Any, truth: Any) -> None:
    from glmrate._display import table_text

    true = truth.relativities.rename(columns={"frequency": "true"})
    table = model.relativities().rename(columns={"relativity": "fitted"}).merge(true)
    print(table_text(table[["factor", "level", "true", "fitted", "ci_low", "ci_high", "exposure"]]))
    estimated = table[table["ci_low"] < table["ci_high"]]
    covered = estimated["true"].between(estimated["ci_low"], estimated["ci_high"]).sum()
    print(f"\nBase frequency: true {truth.base_frequency:.4f}, fitted {model.base_rate_:.4f}.")
    print(f"{covered} of the {len(estimated)} intervals hold the true value; 95% should.")
