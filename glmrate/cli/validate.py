"""glmrate validate"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from glmrate.cli.cluster import FOLDER_HELP, add_scheduler_option, is_partitioned, running
from glmrate.cli.files import DATA_HELP, add_reading_options, check_output, open_model, read_data

ABOUT = "Judge saved models on held-out rows, and write an HTML report."


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("models", metavar="MODEL", nargs="+", help="models or plans, each named after its file")
    add("data", metavar="DATA", help=f"held-out rows: {DATA_HELP}, {FOLDER_HELP}")
    add("--out", metavar="FILE", help="report.html by default")
    add("--premium", metavar="COL", help="today's premium, as a base to beat")
    add("--response", metavar="COL", help="each row's total, if the formulas have no left side")
    add("--exposure", metavar="COL", help="for models that name no exposure")
    add("--by", metavar="COL", action="append", default=[], help="a further column to check")
    add("--bins", type=int, default=10, help="for lift and for numeric columns")
    add("--cap", metavar="AMOUNT", type=float, help="judge on losses capped here")
    add("--title", default="Validation report", help="the page's heading")
    add_scheduler_option(parser)
    add_reading_options(parser)


def run(options: Namespace) -> None:
    from glmrate.data.table import as_table
    from glmrate.reporting.report import write_report
    from glmrate.reporting.review import gather
    from glmrate.reporting.verdict import verdict_text

    if not is_partitioned(options):
        options.out = options.out or "report.html"
    check_output(options.out, *options.models, options.data)
    names = [Path(file).stem for file in options.models]
    names = names if len(set(names)) == len(names) else options.models
    opened = (open_model(file, exposure=options.exposure) for file in options.models)
    models = dict(zip(names, opened, strict=True))
    if is_partitioned(options):
        if options.cap is not None:
            raise ValueError("--cap needs the rows in one file, not a folder.")
        from glmrate.cli.folders import validate_folder

        with running(options):
            validate_folder(models, options)
        return
    book, y = read_data(options.data, options).frame, None
    if options.response:
        table = as_table(book)
        table.require(options.response, ", which --response names")
        y = book[table.find(options.response)]
    settings = {
        name: getattr(options, name) for name in ("premium", "exposure", "by", "bins", "cap")
    }
    review = gather(models, book, y, **settings)
    write_report(review, options.out, options.title)
    print(verdict_text(review))
    print(f"\nWrote the report to {options.out}")
