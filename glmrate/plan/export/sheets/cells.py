"""Levels and numbers in the cells of a sheet, where only some values survive being saved."""

import json
import math
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from glmrate.data.columns import Level, is_number, plain_value
from glmrate.data.levels import number_text
from glmrate.data.parsing.numbers import form_of
from glmrate.data.values import Instant, end_below
from glmrate.errors import DataError
from glmrate.plan.core.tables import ANY_LABEL

NO_LIMIT = "no limit"
TINY = 1e-6  # below this, the 20 decimals that a spreadsheet saves in a CSV are too few

EXACTLY = "(exactly) "
_FRAGILE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]|_x[0-9A-Fa-f]{4}_")
_NUMBER = re.compile(r"\s*[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?\s*")
_DATE_PARTS = re.compile(r"[0-9]{1,4}(?: ?[-/] ?[0-9]{1,4}){1,2}|(?:[0-9]{1,4}\.){2}[0-9]{0,4}")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_SPECIAL = re.compile(  # times, fractions, dates with a month's name, and truth in other languages
    rf"(?:[0-9/.-]+[ T])?[0-9]+(?::[0-9.]+)+(?: ?[ap]m)?|[0-9]{{1,2}} ?[ap]m?|[0-9]+ [0-9]+/[0-9]+"
    rf"|[0-9]+[-/ ]?{_MONTH}[-/ 0-9]*|{_MONTH}[-/ ]?[0-9][-/, 0-9]*|wahr|falsch|vrai|faux",
    re.IGNORECASE,
)
_LONGEST_CELL = 32_767


class Untyped(str):
    """A CSV cell that was not marked as text, so it may stand for a number."""


@dataclass(frozen=True)
class Cell:
    """A value that was read, with its place for messages."""

    value: Any
    sheet: str  # as in "Sheet 'Area'" or "File 'Area.csv'"
    row: int
    column: int

    @property
    def is_blank(self) -> bool:
        return self.value is None or self.value == ""

    @property
    def plain(self) -> Any:
        return _typed(self.value)

    @property
    def place(self) -> str:
        return f"{self.sheet}, cell {column_letters(self.column)}{self.row}"

    def error(self, problem: str) -> DataError:
        return DataError(f"{self.place}: {problem}")

    def number(self, subject: str, *, signed: bool = True) -> float:
        value = _typed(self.value)
        if self.is_blank:
            raise self.error(
                f"the {subject} is blank. Fill it in; if it is a formula, open the workbook and "
                "save it, so that its value is stored. A note under a table needs an empty row "
                "above it."
            )
        if not is_number(value) or not abs(value) < 1e308:
            raise self.error(f"the {subject} must be a number, not {self.value!r}.")
        if value < 0 and not signed:
            raise self.error(f"the {subject} cannot be negative, but is {value:g}.")
        return float(value)

    def level(self, kind: str) -> Level:
        """The level, in the type of the factor's others: "text", "number" or "mixed"."""
        value = self.value
        if self.is_blank:
            raise self.error("the level is blank. Fill it in, or clear the whole row.")
        if isinstance(value, str) and value.startswith(EXACTLY):
            try:
                return plain_value(json.loads(value.removeprefix(EXACTLY)), self.place)
            except json.JSONDecodeError:
                raise self.error(f"cannot read the level {value!r}.") from None
        if kind == "text" and is_number(value):
            return number_text(value)
        if kind == "text" and isinstance(value, bool):
            return str(value).upper()
        if kind != "text":
            value = _typed(Untyped(value) if kind == "number" and isinstance(value, str) else value)
        return plain_value(value, self.place)


def level_cell(level: Level) -> Level:
    """The level itself or, if a spreadsheet would change it, its JSON."""
    if isinstance(level, str):
        is_safe = level not in ("", ANY_LABEL) and not level.startswith(EXACTLY)
        is_safe = is_safe and not _FRAGILE.search(level)
    else:
        is_safe = (level == 0 or TINY <= abs(level) < 1e15) and float(f"{level:.15g}") == level
    cell = level if is_safe else EXACTLY + safe_json(level)
    if isinstance(cell, str) and len(cell) > _LONGEST_CELL:
        raise DataError(f"The level that starts {cell[:40]!r} is too long for a sheet's cell.")
    return cell


def level_kind(levels: Sequence[Level]) -> str:
    is_text = [isinstance(level, str) for level in levels]
    return "text" if all(is_text) else "mixed" if any(is_text) else "number"


def edge_cell(edge: float) -> Level:
    if isinstance(edge, Instant):
        return str(edge)
    return edge if math.isfinite(edge) else NO_LIMIT


def clear_edge(edge: float) -> float:
    """An edge that is just above a number, moved until a spreadsheet can tell them apart."""
    if not (end := end_below(edge)):
        return edge
    return float(f"{end + 10.0 ** (math.floor(math.log10(abs(end))) - 12):.13g}")


def shown(text: str, limit: int = 200) -> str:
    """Text for a heading or a note, which is never read back."""
    text = _FRAGILE.sub(" ", text)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def safe_json(value: Any) -> str:
    # A spreadsheet reads _x0041_ as an escape for A.
    return json.dumps(value).replace("_x", "\\u005fx")


def fingerprint(values: Sequence[Any]) -> str:
    """A short mark of a row that stays the same when a spreadsheet saves it with 15 digits."""
    stable = [f"{float(f'{as_saved(v):.15g}'):.10g}" if is_number(v) else str(v) for v in values]
    return f"{zlib.crc32(json.dumps(stable).encode()):08x}"


def as_saved(number: float) -> float:
    return float(f"{number:.16g}") + 0.0


def column_letters(column: int) -> str:
    """A for 1, AA for 27."""
    before, last = divmod(column - 1, 26)
    return (column_letters(before) if before else "") + chr(ord("A") + last)


def reads_as_value(text: str) -> bool:
    """Whether some spreadsheet would open this CSV cell as a number, a date or a truth value."""
    text = text.strip()
    if _DATE_PARTS.fullmatch(text):
        return any(1 <= int(part) <= 12 for part in re.findall("[0-9]+", text))
    is_figure = bool(form_of(text.removesuffix("+").strip()).decimals)
    return is_figure or bool(_SPECIAL.fullmatch(text)) or not isinstance(_typed(Untyped(text)), str)


def _typed(value: Any) -> Any:
    if not isinstance(value, Untyped):
        return value
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    if not _NUMBER.fullmatch(value):
        return str(value)
    return int(value) if value.strip().lstrip("+-").isdigit() and len(value) < 300 else float(value)
