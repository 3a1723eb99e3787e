"""A tariff from a workbook or a CSV file of the user's own."""

import csv
import io
from pathlib import Path

from glmrate._archives import open_workbook, sheet_rows
from glmrate._files import StrPath
from glmrate.data.parsing.charsets import as_utf8
from glmrate.data.values import number_text
from glmrate.errors import DataError, count, first_few, warn
from glmrate.io.tables.separators import find_separator
from glmrate.plan.core.parts import Edit, Origin
from glmrate.plan.core.variables import PlanFactor, span_label
from glmrate.plan.export.sheets.cells import Untyped
from glmrate.plan.export.sheets.grid import Grid
from glmrate.plan.plan import RatingPlan
from glmrate.plan.tariffs.sheets import read_sheets
from glmrate.plan.tariffs.tables import tariff_of


def read_tariff(path: StrPath, *, exposure: str | None = None, verbose: bool = True) -> RatingPlan:
    """Read a tariff from a workbook with a sheet for each factor, or from one long table.

    A factor's sheet has its labels under the column's name, and then a column ``relativity``. A
    long table has the columns ``factor``, ``level`` and ``relativity``. The base rate stands to
    the right of the words "Base rate". Labels are read as in `RatingPlan.from_tables`.

    Parameters
    ----------
    path : str or path
        An ``.xlsx`` or a CSV file.
    exposure : str, optional
        The policies' column of exposure. Without one, each policy is priced as one unit.
    verbose : bool, default True
        Print how each sheet was read. The plan's `edits` say so in any case.

    Returns
    -------
    RatingPlan

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import glmrate as gr
    >>> rows = ["factor,level,relativity", "Base rate,,100", "age,18-25,1.6", "age,26+,1"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tariff.csv")
    ...     _ = path.write_text("\\n".join(rows))
    ...     plan = gr.read_tariff(path)
    File 'tariff.csv', cell C2: the base rate, 100.
    File 'tariff.csv': 2 rows from column C, by age in the bands [18, 26), >= 26.
    There is no exposure column, so each policy is priced as one unit.
    >>> plan.predict({"age": 25})
    array([160.])
    """
    file, source = Path(path).expanduser(), repr(str(path))
    if is_exported(file):
        if exposure is not None:
            raise DataError(f"{source} is from to_excel and names its exposure. Leave that out.")
        return RatingPlan.from_excel(path)
    reading = read_sheets(_sheets(file, source), source)
    exposure = reading.exposure if exposure is None else exposure
    tariff = tariff_of(reading.base_rate, reading.tables, exposure)
    record = [Edit("read", "", line, file.name) for line in reading.lines]
    order = sorted(range(len(reading.tables)), key=lambda place: len(reading.tables[place][0]))
    for place, (name, (_, table)) in zip(order, tariff.tables().items(), strict=True):
        how = f"{reading.sources[place]}, by {' and '.join(map(_levels, table.factors))}."
        record.append(Edit("read", name, how, file.name))
    if verbose:
        print(*(edit.detail for edit in record), sep="\n")
        print(
            f"Rates are per unit of {exposure!r}."
            if exposure
            else "There is no exposure column, so each policy is priced as one unit."
        )
    return RatingPlan(tariff, Origin(f"Tariff in {file.name}"), record)


def is_exported(file: Path) -> bool:
    """Whether it is a workbook from `to_excel`, even one that has lost its hidden structure."""
    with file.open("rb") as stream:
        if stream.read(2) != b"PK":
            return False
        with open_workbook(stream, repr(str(file))) as book:
            names = set(book.sheetnames)
    return {"Summary", "Structure"} <= names or {"Calculator", "Workings"} <= names


def _levels(factor: PlanFactor) -> str:
    if factor.edges is None:
        shown = [v if isinstance(v, str | bool) else number_text(v) for v in factor.levels]
        return f"{factor.name} in the levels {first_few(shown, 8)}"
    bands = [span_label(*span) for span in factor.level_spans.values()]
    more = f" and {len(bands) - 12} more" * (len(bands) > 12)
    return f"{factor.name} in the bands {', '.join(bands[:12])}{more}"


def _sheets(file: Path, source: str) -> dict[str, Grid]:
    content = file.read_bytes()
    if content.startswith(b"\xd0\xcf"):
        raise DataError(f"{source} is an old or a protected workbook. Save it as .xlsx.")
    if not content.startswith(b"PK"):
        text = as_utf8(content, source, None).decode()
        separator = find_separator(text[:65_536])
        try:
            lines = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
        except csv.Error as error:
            raise DataError(f"Cannot read {source}: {error}. Save it as UTF-8 CSV.") from None
        rows = [[Untyped(cell) if cell.strip() else None for cell in line] for line in lines]
        return {file.stem: Grid(f"File {file.name!r}", rows, separator)}
    with open_workbook(io.BytesIO(content), source) as book:
        sheets = {
            page.title: Grid(
                f"Sheet {page.title!r}", list(sheet_rows(page, source, values_only=True))
            )
            for page in book.worksheets
        }
        hidden = [page.title for page in book.worksheets if page.sheet_state != "visible"]
    if hidden:
        warn(
            f"{source} has {count(len(hidden), 'hidden sheet')}, not read: {first_few(hidden)}. "
            "Unhide any that is part of the tariff."
        )
        return {name: grid for name, grid in sheets.items() if name not in hidden}
    return sheets
