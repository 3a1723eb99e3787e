"""glmrate check"""

from argparse import ArgumentParser, Namespace

import glmrate as gr
from glmrate.cli.files import DATA_HELP, add_reading_options, check_output, read_data

ABOUT = "List what would stop a fit or mislead it, and how the mix has shifted."


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=DATA_HELP)
    add("--exposure", metavar="COL", help="years insured")
    add("--claims", metavar="COL", help="the claim count")
    add("--loss", metavar="COL", help="the claims' total cost")
    add("--key", metavar="COL", action="append", help="identifies a row; may be repeated")
    add("--column", metavar="COL", action="append", help="check only this; may be repeated")
    add("--against", metavar="FILE", help="an earlier book, for the shift in mix and new levels")
    add("--thin", metavar="SHARE", type=float, default=0.001, help="of exposure; 0.001 by default")
    add("--strict", action="store_true", help="exit with status 2 if any finding is an error")
    add("--out", metavar="FILE", help="write the findings here too, as CSV or Parquet")
    add_reading_options(parser)


def run(options: Namespace) -> None:
    from glmrate._display import table_text
    from glmrate.io.tables.writing import write_table

    check_output(options.out, *filter(None, [options.data, options.against]))
    book = read_data(options.data, options).frame
    earlier = read_data(options.against, options).frame if options.against else None
    settings = {n: getattr(options, n) for n in ("exposure", "claims", "loss", "key", "thin")}
    check = gr.check_data(book, columns=options.column, against=earlier, **settings)
    print(check)
    if check.shifts is not None and len(check.shifts):
        print(f"\nShift in mix from {options.against}\n{table_text(check.shifts)}")
    if options.out:
        write_table(check.findings, options.out)
    if options.strict and not check.ok:
        raise gr.DataError(f"{options.data} has errors, which are listed above.")
