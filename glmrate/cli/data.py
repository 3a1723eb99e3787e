"""The options for reading a table, which every command that reads one shares."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from glmrate.io.tables.reading import Book

DATA_HELP = "a CSV, Excel, Parquet, Feather, SAS or Stata file"


def add_reading_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data", "Needed only where a message asks.")
    add = group.add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet; the first with a table by default")
    add("--header-row", metavar="N", type=int, help="the row of column names, counting from 1")
    add("--separator", metavar="CHAR", type=_separator, help='between cells, such as ";" or tab')
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    order = group.add_mutually_exclusive_group().add_argument
    order("--day-first", action="store_true", default=None, help="01/02/2024 is in February")
    order(
        "--month-first", action="store_false", dest="day_first", default=None, help="or in January"
    )
    add(
        "--na-values",
        metavar="CELL",
        action="append",
        default=[],
        help="a cell that means missing; may be repeated",
    )
    add(
        "--text",
        metavar="COL",
        action="append",
        default=[],
        help="a column to keep as text; may be repeated",
    )
    add("--totals", choices=["drop", "keep"], default="drop", help="a totals row; drop by default")


def read_data(path: str, options: Namespace) -> "Book":
    """A fault in a column is left for a model that uses the column to report."""
    from glmrate.io.tables.reading import Options, read_book

    return read_book(path, Options(**{f.name: getattr(options, f.name) for f in fields(Options)}))


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text
