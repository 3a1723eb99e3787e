"""glmrate explore"""

from argparse import ArgumentParser, Namespace

import glmrate as gr
from glmrate.cli.files import DATA_HELP, add_reading_options, check_output, read_data

ABOUT = "Chart frequency, severity and loss ratio by every column, in an HTML file."


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=DATA_HELP)
    add("--exposure", metavar="COL", required=True, help="years insured")
    add("--claims", metavar="COL", help="the claim count")
    add("--loss", metavar="COL", help="the claims' total cost")
    add("--premium", metavar="COL", help="the premium for each row's exposure")
    add("--column", metavar="COL", action="append", help="show only this; may be repeated")
    add("--bins", type=int, default=20, help="for numeric columns")
    add("--title", default="Portfolio exploration", help="the page's heading")
    add("--out", metavar="FILE", default="explore.html", help="explore.html by default")
    add_reading_options(parser)


def run(options: Namespace) -> None:
    check_output(options.out, options.data)
    names = ("exposure", "claims", "loss", "premium", "bins", "title")
    settings = {name: getattr(options, name) for name in names}
    book = read_data(options.data, options).frame
    print(gr.explore(book, columns=options.column, path=options.out, **settings))
    print(f"\nWrote the charts to {options.out}")
