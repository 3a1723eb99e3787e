"""Finding a table in a sheet that a person may have changed: its headings, rows and notes."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from glmrate.data.parsing.numbers import form_of
from glmrate.errors import DataError, count, first_few, warn
from glmrate.plan.export.sheets.cells import Cell, column_letters


@dataclass(frozen=True)
class Grid:
    """A sheet's rows from the first. Rows and columns count from 0, and a `Cell`'s from 1."""

    where: str  # as in "Sheet 'Area'" or "File 'Area.csv'"
    rows: Sequence[Sequence[Any]]
    separator: str | None = None  # None for a workbook

    def cell(self, row: int, column: int) -> Cell:
        values = self.rows[row]
        value = values[column] if column < len(values) else None
        return Cell(value, self.where, row + 1, column + 1)

    def header_row(self, headings: Sequence[str]) -> int | None:
        wanted = set(map(folded, headings))
        return next((i for i, row in enumerate(self.rows) if wanted <= {*map(folded, row)}), None)

    def column(self, top: int, heading: str, others: Sequence[str] = ()) -> int | None:
        """By its heading in any case or spacing, unless that is one of the `others` exactly."""
        places = [
            place
            for place, own in enumerate(self.rows[top])
            if own == heading or (own not in others and folded(own) == folded(heading))
        ]
        if len(places) > 1:
            cells = " and ".join(f"{column_letters(place + 1)}{top + 1}" for place in places)
            raise DataError(
                f"{self.where} has the heading {heading!r} more than once, in cells {cells}. "
                "Keep it above the column to price with, and rename or delete the other."
            )
        return places[0] if places else None

    def query_rivals(self, top: int, heading: str, others: Sequence[str]) -> None:
        """A column that seems meant to replace the one that is read."""
        name, newer = re.escape(folded(heading)), "(new|proposed|selected|revised)"
        rival = re.compile(rf"{newer}([ _]{name})?|{name}[ _.(]*({newer}|\d\d?)\)?")
        if found := [h for h in self.rows[top] if h not in others and rival.fullmatch(folded(h))]:
            warn(
                f"{self.where} has a column {first_few(found)}, which is ignored. Prices come "
                f"from the column {heading!r}."
            )

    def refuse_long_rows(self, top: int) -> None:
        """In CSV, a cell too many moves the cells after it under other headings."""
        width = len(self.rows[top])
        for number, row in enumerate(self.rows[top + 1 :] if self.separator else [], top + 2):
            if any(row[width:]) and not _is_note(row):
                raise DataError(
                    f"{self.where} has {count(len(row), 'cell')} on line {number}, but "
                    f"{count(width, 'heading')}. Put a cell that holds {self.separator!r} in "
                    "double quotes, write a number as 1234.5, and give any column of notes a "
                    "heading."
                )

    def body(self, top: int, columns: Sequence[int]) -> list[int]:
        """The filled rows under the headings, without any notes after an empty row at the end."""
        rows = range(top + 1, len(self.rows))
        filled = [i for i in rows if not all(self.cell(i, c).is_blank for c in columns)]
        end = len(filled)
        for place in reversed(range(1, end)):
            cells = [self.cell(filled[place], column) for column in columns]
            if not _is_note([c.value for c in cells]) or not any(c.is_blank for c in cells):
                break
            end = place if filled[place] > filled[place - 1] + 1 else end
        if notes := [value for i in filled[end:] for value in self.rows[i] if value]:
            warn(
                f"{self.where} has a note under its table, from row {filled[end] + 1}, which is "
                f"ignored: {first_few(notes)}. If it is a level, fill in the rest of its row."
            )
        return filled[:end]


# A sheet by its name, and by the headings that it should have.
Fetch = Callable[[str, Sequence[str]], Grid]


def warn_of_unread(names: Iterable[str], noun: str, source: str) -> None:
    if names := list(names):
        warn(
            f"{source} has {count(len(names), noun)} that the plan does not read: "
            f"{first_few(names, 12)}. No price depends on what is there: a new table cannot be "
            f"added to a plan as a {noun}."
        )


def folded(heading: Any) -> str:
    return " ".join(heading.split()).casefold() if isinstance(heading, str) else ""


def _is_note(values: Sequence[Any]) -> bool:
    filled = [value for value in values if value not in (None, "")]
    return all(isinstance(v, str) and not form_of(v.strip()).decimals for v in filled)
