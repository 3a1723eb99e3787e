"""Reading a portfolio from a file, as people really save it."""

import codecs
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd
import pyarrow.compute as pc

from glmrate._files import StrPath
from glmrate._threads import BLOCK_ROWS, ordered_map, thread_count
from glmrate.data.parsing.cells import Conventions, Typed, typed_column
from glmrate.data.parsing.charsets import as_utf8
from glmrate.data.parsing.dates import in_their_century
from glmrate.data.parsing.numbers import SURE_POINT
from glmrate.data.spellings import find_name
from glmrate.errors import DataError, check_choice, count, first_few, suggestion, warn
from glmrate.io.tables.delimited import split_cells
from glmrate.io.tables.folders import read_folder
from glmrate.io.tables.grid import CellGrid
from glmrate.io.tables.remarks import has_values, query_header, without_remarks
from glmrate.io.tables.sources import read_source
from glmrate.io.tables.stored import read_stored
from glmrate.io.tables.workbooks import read_xls, read_xlsx
from glmrate.validation.data_check.totals import totals_rows


def read_table(
    path: StrPath,
    *,
    columns: Iterable[str] | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    na_values: Iterable[str] = (),
    text: Iterable[str] = (),
    totals: str = "drop",
    names: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, R, SAS, Stata or ARFF file, with no guess that changes a price.

    The format, encoding, separator, header and the spelling of numbers and dates are found from
    the content. Codes keep their leading zeros, and in a text column only an empty cell is
    missing, so a level named ``NA`` stays a level. A stray word among numbers, or a cell that
    could be read in two ways, stays as text, and a model that uses its column refuses it.

    Parameters
    ----------
    path : str or path-like
        A local file, which may be compressed with gzip, bzip2, xz, Zstandard or zip. Or a
        folder of Parquet files, or a Delta table.
    columns : list of str, optional
        The columns to read, in this order. By default, all.
    sheet : str or int, optional
        A workbook's sheet, by name or counting from 0. By default, the first with a table.
        Also chooses among the data frames of an R file.
    header_row : int, optional
        The line or row with the column names, counting from 1 as an editor or Excel does.
    separator : str, optional
        The character between cells. Commas, semicolons, tabs, bars and spaces are found
        without it.
    encoding : str, optional
        Such as ``"cp1250"``, for text that is neither Unicode nor Western European.
    decimal : {".", ","}, optional
        The decimal mark, for a file whose numbers leave it open, as ``1,234`` alone does.
    day_first : bool, optional
        Whether ``01/02/2024`` is in February, for a file whose dates leave it open.
    na_values : list of str, optional
        Further cells that mean a missing value, in every column, such as ``["?", "-999"]``.
    text : list of str, optional
        Columns to keep as text, such as class codes in which ``1.1`` and ``1.10`` differ.
    totals : {"drop", "keep"}, default "drop"
        Whether a row of totals is left out, with a warning, or read like any other.
    names : list of str, optional
        The names of all the columns, for a text or Excel file that has no header. With
        `header_row`, they replace the names in that row.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    DataError
        If the file is missing, empty, ragged, damaged or in another format, if it repeats a
        column name, or if it lacks one of `columns`.

    Warns
    -----
    RatingWarning
        If a column is ambiguous, naming the option that settles it, or if a row is left out.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import glmrate as gr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "book.csv")
    ...     _ = path.write_text("Motor\\n\\nzip;region;loss\\n01234;NA;1.250,50\\n90210;EU;(75)\\n")
    ...     gr.read_table(path)
         zip region    loss
    0  01234     NA  1250.5
    1  90210     EU   -75.0
    """
    options = Options(sheet, header_row, separator, encoding, decimal, day_first, totals=totals)
    options = replace(options, na_values=_listed(na_values), text=_listed(text))
    if names is not None:
        options = replace(options, names=[names] if isinstance(names, str) else [*map(str, names)])
    book = read_book(path, options, None if columns is None else _listed(columns), unique=True)
    for ambiguity in book.ambiguities:
        warn(ambiguity)
    return book.frame


@dataclass(frozen=True)
class Options:
    """How to read a file. `read_table` describes each."""

    sheet: str | int | None = None
    header_row: int | None = None
    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    na_values: Sequence[str] = ()
    text: Sequence[str] = ()
    totals: str = "drop"
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, [None, ".", ","])
        check_choice("totals", self.totals, ["drop", "keep"])
        if self.day_first not in (None, True, False):
            raise ValueError(f"day_first must be True, False or None, not {self.day_first!r}.")
        if (row := self.header_row) is not None and (type(row) is not int or not 0 < row < 2**31):
            raise ValueError(f"header_row must be a row's number, counting from 1, not {row!r}.")
        if self.names is not None and not (self.names and all(map(str.strip, self.names))):
            raise ValueError(f"names must have a name for each column, not {self.names!r}.")
        mark = "," if self.separator is None else self.separator
        if not (isinstance(mark, str) and len(mark) == 1 and mark.isascii()) or mark in '"\r\n\0':
            raise ValueError(f"separator must be one character, such as ';', not {mark!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError):
            raise ValueError(
                f"encoding must be a name such as 'cp1252' or 'utf-8', not {self.encoding!r}."
            ) from None


@dataclass(frozen=True)
class Book:
    """A file's table, and the cells that it was read from."""

    frame: pd.DataFrame
    grid: CellGrid | None = None
    ambiguities: list[str] = field(default_factory=list)

    def verbatim(self) -> pd.DataFrame:
        """The same rows, with the header and the cells as they were typed."""
        if self.grid is None:
            return self.frame
        columns = self.grid.columns
        if self.grid.separator is None:
            columns = [pc.replace_substring(cells, SURE_POINT, ".") for cells in columns]
        return _frame([cells.to_pandas() for cells in columns], self.grid.names)


def read_book(
    path: StrPath, options: Options, columns: Sequence[str] | None = None, *, unique: bool = False
) -> Book:
    """Unless names must be `unique`, a repeated one is left for a model that uses it to refuse."""
    if columns is not None and not columns:
        raise ValueError("columns is empty. Name at least one column, or leave it out for all.")
    choose = partial(_chosen, columns=columns, unique=unique)
    if isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path)):
        source = f"The folder {os.fspath(path)!r}"
        _refuse_names(options, source)
        return Book(read_folder(path, partial(choose, source=source)))
    content, kind, source = read_source(path)
    choose = partial(choose, source=source)
    if kind in ("xlsx", "xls"):
        read = read_xlsx if kind == "xlsx" else read_xls
        grid = read(content, source, options.sheet, options.header_row, options.names)
    elif kind == "text":
        content = as_utf8(content, source, options.encoding)
        grid = split_cells(content, source, options.separator, options.header_row, options.names)
    else:
        _refuse_names(options, source)
        return Book(read_stored(content, kind, source, choose, options.encoding, options.sheet))
    grid = without_remarks(grid, source)
    if options.names is None and options.header_row is None:
        query_header(grid, source)
    named = _named(grid)
    places = choose(named.names)
    typed = _typed(named, options, source)
    frame = _frame([column.series for column in typed], named.names)
    if options.totals == "drop" and (rows := totals_rows(frame)):
        warn(
            f"{source} has {count(len(rows), 'row')} of totals, which was left out: see "
            f'{grid.locate(rows[-1])}. If it is data, give totals="keep" (--totals keep).'
        )
        grid = grid.without(rows)
        named = named.without(rows)
        typed = _typed(named, options, source)
    for i in places:
        if typed[i].series.dtype.kind == "M":
            typed[i].series = in_their_century(typed[i].series, named.columns[i], named.names[i])
    return Book(
        _frame([typed[i].series for i in places], [named.names[i] for i in places]),
        grid,
        [f"Column {named.names[i]!r} {typed[i].ambiguity}." for i in places if typed[i].ambiguity],
    )


def _refuse_names(options: Options, source: str) -> None:
    if options.names is not None:
        raise DataError(f"{source} names its own columns, so leave out names= (--names).")


def _typed(grid: CellGrid, options: Options, source: str) -> list[Typed]:
    """Each column by its own cells, then the ambiguous ones by what the others show."""
    as_text = set(_chosen(grid.names, options.text, source, unique=False))
    missing = tuple(cell.strip() for cell in options.na_values)
    rules = Conventions(options.decimal, options.day_first, missing, grid.separator)

    def convert(place: int) -> Typed:
        return typed_column(grid.columns[place], rules, grid.place, as_text=place in as_text)

    threads = thread_count(None) if grid.n_rows > BLOCK_ROWS else 1
    typed = list(ordered_map(convert, range(len(grid.names)), threads))
    rules = replace(rules, shown=frozenset().union(*(column.shows for column in typed)))
    # A comma-separated file is taken to have decimal points, until a column shows otherwise.
    doubtful = "," in rules.shown and grid.separator == "," and options.decimal is None
    for place, column in enumerate(typed):
        if (column.ambiguity and rules.shown) or (doubtful and not column.shows):
            typed[place] = convert(place)
    return typed


def _named(grid: CellGrid) -> CellGrid:
    """Tidy the names, and leave out columns that have neither a name nor a value."""
    names = [unicodedata.normalize("NFC", name.strip()) for name in grid.names]
    if grid.separator:
        names = [re.sub(r"^'(.+)'$", r"\1", name) for name in names]
    kept = [i for i, name in enumerate(names) if name or has_values(grid.columns[i])]
    return replace(
        grid,
        names=[names[i] or f"Unnamed: {i}" for i in kept],
        columns=[grid.columns[i] for i in kept],
    )


def _frame(columns: Sequence[pd.Series], names: Sequence[str]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns = list(names)  # they may repeat
    return frame


def _listed(values: Iterable[str]) -> list[str]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(dict.fromkeys(map(str, values if several else [values])))


def _chosen(
    names: Sequence[str], columns: Sequence[str] | None, source: str, unique: bool
) -> list[int]:
    found = list(names) if columns is None else []
    for wanted in columns or []:
        if (name := find_name(wanted, names)) is None:
            hint = suggestion(wanted, names) or f" It has {first_few(names, 12)}."
            raise DataError(f"{source} has no column {wanted!r}.{hint}")
        found.append(name)
    times = Counter(names)
    if unique and (repeated := [name for name in dict.fromkeys(found) if times[name] > 1]):
        raise DataError(
            f"{source} has more than one column named {first_few(repeated)}. Rename them, or "
            "leave them out of columns=."
        )
    return list(range(len(names))) if columns is None else [names.index(name) for name in found]
