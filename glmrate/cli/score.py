"""glmrate score"""

import sys
from argparse import ArgumentParser, Namespace

import glmrate as gr
from glmrate.cli.cluster import FOLDER_HELP, add_scheduler_option, is_partitioned, running
from glmrate.cli.files import (
    DATA_HELP,
    MODEL_HELP,
    add_reading_options,
    add_tariff_option,
    check_output,
    open_priced,
    read_data,
)

ABOUT = "Price each row of a file: its columns, then expected and rate."


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add("data", metavar="DATA", help=f"{DATA_HELP}, {FOLDER_HELP}")
    add("--out", metavar="FILE", help="a CSV or Parquet file; CSV on standard output by default")
    add(
        "--unseen",
        choices=["raise", "base", "mean", "other"],
        help="override the rule for new levels",
    )
    add("--prefix", default="", help="put this before the names of the two new columns")
    add_tariff_option(parser)
    add_scheduler_option(parser)
    add_reading_options(parser)


def run(options: Namespace) -> None:
    from glmrate.io.tables.writing import write_csv, write_table

    if not is_partitioned(options):
        check_output(options.out, options.model, options.data)
    model = open_priced(options)
    if is_partitioned(options):
        from glmrate.cli.folders import score_folder

        with running(options):
            score_folder(model, options)
        return
    data = read_data(options.data, options)
    book = data.frame
    if book.empty:
        raise gr.DataError(f"{options.data} is empty: it has a header but 0 rows to price.")
    expected, rate = f"{options.prefix}expected", f"{options.prefix}rate"
    if taken := [name for name in (expected, rate) if name in book]:
        raise gr.DataError(
            f"{options.data} has a column {taken[0]!r} already. "
            "Give the new columns other names, as with --prefix new_."
        )
    prices = {expected: model.predict(book), rate: model.predict_rate(book)}
    is_typed = str(options.out).lower().endswith(".parquet")
    priced = (book if is_typed else data.verbatim()).assign(**prices)
    if options.out:
        write_table(priced, options.out)
        print(f"Wrote {len(priced):,} priced rows to {options.out}", file=sys.stderr)
    else:
        write_csv(priced, sys.stdout.buffer)
