"""glmrate export"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import glmrate as gr
from glmrate._files import atomic_write
from glmrate.cli.files import MODEL_HELP, add_tariff_option, check_output, open_priced

ABOUT = "Write a model's rating plan as a workbook, SQL, JSON or CSV files."


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add("--out", required=True, help="a .xlsx, .sql or .json file, or a folder for CSV files")
    add("--at", action="append", default=[], metavar="COL=VALUE", help="hold a control variable")
    add("--unseen", choices=["raise", "base", "mean"], help="override the rule for new levels")
    add("--table", default="policies", help="the table that the SQL reads; policies by default")
    add("--schema", help="that table's schema")
    add("--rate", default="rate", help="the name of the SQL's column for the rate")
    add(
        "--expected",
        metavar="NAME",
        help="a further column, for the price with exposure; by default named expected where "
        "perils have their own exposure, and otherwise left out",
    )
    dialects = ["duckdb", "sqlite", "postgresql"]
    add("--dialect", choices=dialects, default="duckdb", help="of the SQL; duckdb by default")
    add_tariff_option(parser)


def run(options: Namespace) -> None:
    out = Path(options.out).expanduser()
    kind = "" if out.is_dir() else out.suffix.lower()
    if kind not in (".xlsx", ".sql", ".json", ""):
        raise ValueError(
            f"--out {options.out} must end in .xlsx, .sql or .json, or be a folder for CSV files."
        )
    if kind or not out.exists():
        check_output(options.out, options.model)
    model, at = open_priced(options), dict(map(_held_value, options.at))
    plan = model._held(at) if isinstance(model, gr.RatingPlan) else model.to_plan(at)
    if kind == ".sql":
        table = (options.schema, options.table) if options.schema else options.table
        expected = options.expected
        if expected is None and len({peril.exposure for peril in plan._tariff.perils}) > 1:
            expected = "expected"  # the rate alone would charge for perils that are not covered
        query = plan.to_sql(
            table, dialect=options.dialect, rate=options.rate, expected=expected or None
        )
        with atomic_write(out) as stream:
            stream.write(f"{query};\n".encode())
    elif kind == ".json":
        gr.save(plan, out)
    else:
        (plan.to_excel if kind else plan.to_csv)(out)
    print(f"Wrote {options.out}: {repr(plan).removeprefix('<RatingPlan: ').removesuffix('>')}.")


def _held_value(text: str) -> tuple[str, Any]:
    column, sign, value = text.partition("=")
    if not sign:
        raise ValueError(f"--at takes a column and its value, as in Year=2025, not {text!r}.")
    if value.isdigit() and str(int(value)) != value:  # a code such as 007
        return column, value
    for number in (int, float):
        try:
            return column, number(value)
        except ValueError:
            continue
    return column, value
