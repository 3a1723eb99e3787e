"""A tariff from the sheets of a workbook that glmrate did not write."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from glmrate.data.parsing.numbers import form_of
from glmrate.data.values import is_number
from glmrate.errors import DataError, count, first_few, warn
from glmrate.plan.export.sheets.cells import Cell, Untyped, column_letters
from glmrate.plan.export.sheets.figures import Notation
from glmrate.plan.export.sheets.grid import Grid
from glmrate.plan.tariffs.entries import LEVEL_HEADINGS, VALUE_HEADINGS, Entry, bare, range_labels
from glmrate.plan.tariffs.tables import Written, positive

_BASE = re.compile(r"base ?(rate|premium|price)|base")
_EXPOSURE = ("exposure", "exposure column")
_FACTOR_HEADINGS = ("factor", "variable", "rating factor", "rating variable", "column", "table")
_ASIDE = re.compile(r"exposures?|notes?|comments?|description|remarks?|policies|source")
# A heading such as discount or loading may be over a change, and not over a multiplier.
_MULTIPLIES = re.compile(r"relativit|factor|faktor|multipl|coefficient|differential")
_CROSS = re.compile(r" [x×] |\s*[:\\*]\s*| / | by ")
_LOADS = re.compile(r".*(expense|minimum|profit|commission|fee|tax|loading).*")


@dataclass
class Reading:
    """What the sheets hold, and in words how each was read."""

    base_rate: float | None = None
    exposure: str | None = None
    tables: list[Written] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)  # the cells of each table
    lines: list[str] = field(default_factory=list)


def read_sheets(sheets: dict[str, Grid], source: str) -> Reading:
    reading = Reading()
    for name, grid in sheets.items():
        if any(map(any, grid.rows)):
            _Sheet(name, grid, reading).read()
    if reading.base_rate is None:
        raise DataError(
            f"{source} has no base rate. On any sheet, put Base rate in a cell and the amount to "
            "its right, or give a long table a row whose factor is Base rate."
        )
    if not reading.tables:
        raise DataError(
            f"{source} has no table of relativities. Give each factor a sheet with the headings "
            "of its column and relativity, or use one table of factor, level and relativity."
        )
    return reading


class _Sheet:
    def __init__(self, name: str, grid: Grid, reading: Reading) -> None:
        self._name, self._grid, self._reading = name, grid, reading

    def read(self) -> None:
        found = self._read_figures()
        grid = self._grid
        filled = [i for i in range(len(grid.rows)) if len(self._filled(i)) > 1]
        if not any(_is_figure(c.value) for i in filled for c in self._filled(i)[1:]):
            if any(self._headings(i, VALUE_HEADINGS[:3]) for i in filled):
                found = self._read_table(filled)
            if not found:
                self._reading.lines.append(f"{grid.where}: not read, since it has no figures.")
        elif found and not any(self._headings(i, VALUE_HEADINGS[:-1]) for i in filled):
            self._query_rest(filled)
        else:
            self._read_table(filled)

    def _filled(self, row: int) -> list[Cell]:
        cells = (self._grid.cell(row, column) for column in range(len(self._grid.rows[row])))
        return [cell for cell in cells if not cell.is_blank]

    def _headings(self, row: int, names: Sequence[str]) -> list[int]:
        """The columns with these headings, in the order of the names."""
        words = [_word(value) for value in self._grid.rows[row]]
        return [words.index(name) for name in names if name in words]

    def _read_figures(self) -> bool:
        """Take the base rate and the exposure's name out of the sheet, if it has them."""
        grid, reading, rows, found = self._grid, self._reading, list(self._grid.rows), False
        names_base = bool(_BASE.fullmatch(_word(self._name)))
        for row in range(len(rows)):
            label, *rest = self._filled(row) or [grid.cell(row, 0)]
            word = _word(label.value)
            is_long = word == "base" and any(
                self._headings(i, LEVEL_HEADINGS)
                and label.column - 1 in self._headings(i, _FACTOR_HEADINGS)[:1]
                for i in range(row)
            )
            if word in _EXPOSURE and len(rest) == 1 and not _is_figure(rest[0].value):
                if _word(rest[0].value) in VALUE_HEADINGS:
                    continue
                reading.exposure = str(rest[0].value).strip()
            elif _BASE.fullmatch(word) and (word != "base" or names_base or is_long):
                figures = [cell for cell in rest if _is_figure(cell.value)]
                if not figures and row + 1 < len(rows):
                    below = grid.cell(row + 1, label.column - 1)
                    if _is_figure(below.value):
                        figures, rows[row + 1] = [below], ()
                    elif not rest and _BASE.fullmatch(_word(below.value)):
                        continue  # a title
                self._set_base(figures or rest or [grid.cell(row, label.column)])
            else:
                continue
            rows[row], found = (), True
        self._grid = replace(grid, rows=rows)
        return found

    def _set_base(self, cells: list[Cell]) -> None:
        cell, reading = cells[0], self._reading
        if reading.base_rate is not None or len(cells) > 1:
            raise cells[-1].error("this is a second base rate. Keep one: a tariff is of one peril.")
        notation = Notation([cell], self._grid.separator)
        reading.base_rate = positive(notation.read(cell).plain, f"{cell.place}: the base rate")
        reading.lines.append(f"{cell.place}: the base rate, {reading.base_rate:.12g}.")

    def _query_rest(self, filled: list[int]) -> None:
        rows = [self._filled(i) for i in filled]
        rest = [row[0].value for row in rows if any(_is_figure(c.value) for c in row[1:])]
        loads = any(_LOADS.fullmatch(_word(label)) for label in rest)
        warn(
            f"{self._grid.where} has figures beside the base rate that are not read: "
            f"{first_few(rest)}. No price depends on them."
            + " Add expenses and a minimum premium with plan.edit()."
            * loads
        )

    def _read_table(self, filled: list[int]) -> bool:
        grid = self._grid
        top = next((i for i in filled if self._headings(i, VALUE_HEADINGS[:2])), filled[0])
        grid.refuse_long_rows(top)
        factor = self._headings(top, _FACTOR_HEADINGS)[:1]
        level = self._headings(top, LEVEL_HEADINGS)[:1]
        values = self._headings(top, VALUE_HEADINGS)
        if factor and level and (rest := [place for place in values if place != factor[0]]):
            self._read_long(top, factor[0], level[0], rest[0])
            return True
        heads = [c for c in self._filled(top) if not _ASIDE.fullmatch(_word(c.value))]
        if len(crossed := self._crossed(top)) == 2 and not values:
            self._read_grid(top, crossed)
        elif values or (len(heads) == 2 and _MULTIPLIES.search(_word(heads[1].value))):
            self._read_columns(top, values[0] if values else heads[1].column - 1)
        else:
            raise DataError(
                f"{grid.where}, row {top + 1}: cannot tell which column has the relativities, "
                f"among {first_few([cell.value for cell in heads])}. Head it relativity. Name a "
                "two-way grid in its corner cell or on its tab, as in age x zone, with age down "
                "the side. If the sheet is no rating table, remove it."
            )
        return True

    def _crossed(self, top: int) -> list[str]:
        corner = self._grid.cell(top, self._left(top)).value
        names = (
            _CROSS.split(text.strip()) for text in (corner, self._name) if isinstance(text, str)
        )
        both = next((own for own in names if len(own) == 2 and all(own)), [])
        return both[::-1] if both and _word(corner) == _word(both[1]) else both

    def _left(self, top: int) -> int:
        rows = (self._filled(i) for i in range(top, len(self._grid.rows)))
        return min(cells[0].column for cells in rows if len(cells) > 1) - 1

    def _figures(self, top: int, keys: list[int], value: int) -> dict[int, Cell]:
        """By row, the cell of the relativity, with any typed figure read."""
        grid, heading = self._grid, str(self._grid.rows[top][value])
        grid.column(top, heading)
        grid.query_rivals(top, heading, [heading])
        if not (body := grid.body(top, [*keys, value])):
            raise DataError(f"{grid.where} has no rows under its headings.")
        notation = Notation((grid.cell(i, value) for i in body), grid.separator)
        return {i: notation.read(grid.cell(i, value), is_ratio=True) for i in body}

    def _read_long(self, top: int, factor: int, level: int, value: int) -> None:
        grid, name = self._grid, None
        tables: dict[tuple[str, ...], list[Entry]] = {}
        for row, figure in self._figures(top, [factor, level], value).items():
            owner, key = grid.cell(row, factor), grid.cell(row, level)
            name = name if owner.is_blank else str(owner.value).strip()  # as under a merged cell
            if name is None:
                raise owner.error("the factor is blank. Give the column's name.")
            columns = tuple(re.split(r"\s*:\s*| [x×] ", name))
            labels = [_label(key)]
            if len(columns) > 1:
                labels = [Untyped(own) for own in re.split(r"\s*:\s*| [x×] ", str(labels[0]))]
            if len(labels) != len(columns):
                raise key.error(f"{name!r} needs a label for each column, as in 18-25:A.")
            places = _places(columns, [*[key] * len(columns), figure])
            tables.setdefault(columns, []).append(Entry(tuple(labels), figure.plain, places))
        for columns, entries in tables.items():
            self._add(columns, entries, f"column {column_letters(value + 1)}")

    def _read_columns(self, top: int, value: int) -> None:
        grid = self._grid
        heads = [c for c in self._filled(top) if not _ASIDE.fullmatch(_word(c.value))]
        keys = [cell.column - 1 for cell in heads if cell.column - 1 < value]
        keys = keys or list(range(self._left(top), value))[-1:]
        if not keys:
            raise grid.cell(top, value).error("the levels must stand left of the relativities.")
        if unread := [cell.value for cell in heads if cell.column - 1 > value]:
            self._reading.lines.append(f"{grid.where}: not read: {first_few(unread)}.")
            if any(grid.cell(top, place).is_blank for place in range(value, heads[-1].column)):
                warn(
                    f"{grid.where} seems to have a second table, which is not read: "
                    f"{first_few(unread)}. Give each table a sheet of its own."
                )
        figures = self._figures(top, keys, value)
        columns, cells, labels = [], [], []
        while keys:
            place = keys.pop(0)
            heading = str(grid.cell(top, place).value or "").strip()
            own = [grid.cell(row, place) for row in figures]
            start = re.fullmatch(r"(?i)(.*?)[ _]*\b_?(from|min|lower)", heading.replace("_", " "))
            if start and keys:
                heading, end = heading[: len(start[1])], keys.pop(0)
                highs = [grid.cell(row, end).value for row in figures]
                labels.append(range_labels([cell.value for cell in own], highs))
            else:
                labels.append([_label(cell) for cell in own])
            is_plain = _word(heading) in ("", *LEVEL_HEADINGS)
            columns.append(self._name.strip() if is_plain else heading)
            cells.append(own)
        volume = self._headings(top, ["exposure"])
        entries = [
            Entry(
                tuple(own[i] for own in labels),
                figure.plain,
                _places(columns, [*(own[i] for own in cells), figure]),
                grid.cell(row, volume[0]).plain if volume and volume[0] > value else None,
            )
            for i, (row, figure) in enumerate(figures.items())
        ]
        self._add(tuple(columns), entries, f"column {column_letters(value + 1)}")

    def _read_grid(self, top: int, columns: list[str]) -> None:
        grid, left, entries = self._grid, self._left(top), []
        heads = [cell for cell in self._filled(top) if cell.column - 1 > left]
        places = [cell.column - 1 for cell in heads]
        body = grid.body(top, [left, *places])
        notation = Notation((grid.cell(i, j) for i in body for j in places), grid.separator)
        for row in body:
            side = grid.cell(row, left)
            for head in heads:
                figure = notation.read(grid.cell(row, head.column - 1), is_ratio=True)
                where = _places(columns, [side, head, figure])
                entries.append(Entry((_label(side), _label(head)), figure.plain, where))
        if not entries:
            raise DataError(f"{grid.where} has no rows under its headings.")
        self._add(tuple(columns), entries, f"a grid with {columns[0]} down the side")

    def _add(self, columns: tuple[str, ...], entries: list[Entry], cells: str) -> None:
        self._reading.tables.append((columns, [_as_text(entry) for entry in entries]))
        self._reading.sources.append(
            f"{self._grid.where}: {count(len(entries), 'row')} from {cells}"
        )


def _places(columns: Sequence[str], cells: list[Cell]) -> tuple[str, ...]:
    return tuple(f"{cell.place} (table {':'.join(map(bare, columns))!r})" for cell in cells)


def _label(cell: Cell) -> Any:
    if cell.is_blank:
        raise cell.error("the level is blank. Fill it in, or clear the whole row.")
    return cell.value


def _as_text(entry: Entry) -> Entry:
    """Text stays text, since it matches the number that it spells and 007 keeps its zeros."""
    labels = (str(own).strip() if isinstance(own, str) else own for own in entry.labels)
    return replace(entry, labels=tuple(labels))


def _word(value: Any) -> str:
    text = value.replace("_", " ") if isinstance(value, str) else ""
    return " ".join(text.casefold().rstrip(": ").split())


def _is_figure(value: Any) -> bool:
    return is_number(value) or (isinstance(value, str) and bool(form_of(value.strip()).decimals))
