"""A command's files: reading its table, opening its model, and checking --out beforehand."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import glmrate as gr

if TYPE_CHECKING:
    from glmrate.io.tables.reading import Book

DATA_HELP = "a CSV, Excel, Parquet, Feather, R, SAS, Stata or ARFF file"
MODEL_HELP = "a saved model or plan, a plan's workbook or folder of CSV files, or a tariff"
_WORKBOOKS = (".xlsx", ".xlsm")


def add_reading_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data", "Needed only where a message asks.")
    add = group.add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet; the first with a table by default")
    add("--header-row", metavar="N", type=int, help="the row of column names, counting from 1")
    add("--names", metavar="A,B", type=_names, help="of the columns, for a file with no header")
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


def _names(text: str) -> list[str]:
    return text.split(",")


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def open_model(path: str, unseen: str | None = None, exposure: str | None = None) -> Any:
    """`unseen` overrides the model's rule for new levels, and `exposure` is for a tariff."""
    file = Path(path).expanduser()
    if file.is_dir():
        model: Any = gr.RatingPlan.from_csv(path)
    elif is_tariff(path):
        try:
            with redirect_stdout(sys.stderr):  # prices may be going to standard output
                model = gr.read_tariff(path, exposure=exposure)
        except gr.DataError as error:
            raise gr.DataError(
                f"{path!r} is not a glmrate file, and cannot be read as a tariff. {error}"
            ) from None
    else:
        model = (
            gr.RatingPlan.from_excel(path) if file.suffix.lower() in _WORKBOOKS else gr.load(path)
        )
    if unseen and isinstance(model, gr.RatingPlan):
        raise ValueError(
            "--unseen is for models: a plan's rule for new levels is part of its tables. "
            "Export the model again with --unseen, or add the levels to the plan."
        )
    if unseen:
        rules = [name for name in model.get_params() if name.rpartition("__")[2] == "unseen"]
        model.set_params(**dict.fromkeys(rules, unseen))
    return model


def is_tariff(path: str) -> bool:
    """Whether it is a workbook or a CSV file of the user's own."""
    from glmrate.io.tariffs import is_exported

    file = Path(path).expanduser()
    if file.suffix.lower() == ".csv" and file.is_file():  # or else it is data, given by mistake
        with file.open("rb") as stream:
            head = stream.read(4096).replace(b"\0", b"").lower()
        return any(words in head for words in (b"relativit", b"base rate", b"factor,level"))
    return file.suffix.lower() in _WORKBOOKS and file.is_file() and not is_exported(file)


def add_tariff_option(parser: ArgumentParser) -> None:
    parser.add_argument("--exposure", metavar="COL", help="for a tariff, which names none itself")


def open_priced(options: Namespace) -> Any:
    """The model, plan or tariff of a command that has `add_tariff_option`."""
    if options.exposure is not None and not is_tariff(options.model):
        raise ValueError("--exposure is for a tariff: a saved model or plan names its own.")
    return open_model(options.model, options.unseen, options.exposure)


def check_output(out: str | None, *inputs: str) -> None:
    if out is None:
        return
    target = Path(out).expanduser()
    if target.is_dir():
        raise ValueError(f"--out {out} is a folder. Give a file's name.")
    if not target.parent.is_dir():
        raise ValueError(f"--out {out} is in a folder that does not exist.")
    for source in (Path(name).expanduser() for name in inputs):
        if target.exists() and source.exists() and target.samefile(source):
            raise ValueError(f"--out {out} is also an input, which would be lost. Name a new file.")
