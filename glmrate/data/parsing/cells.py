"""Deciding what a column of typed-in cells holds: numbers, codes, dates, flags or text."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmrate.data.columns import Unread
from glmrate.data.parsing.dates import read_dates
from glmrate.data.parsing.numbers import (
    ACCOUNTING_ZERO,
    SURE_POINT,
    Figures,
    has_byte,
    plain_integers,
)
from glmrate.errors import count, first_few

_GAPS = ["", ".", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "nat", "null", "none"]
_GAPS += ["(null)", r"\n"]
_SAMPLE_ROWS = 2000
_LONGEST_ZERO = 24  # bytes
_DAY_FIRST, _MONTH_FIRST = "day first", "month first"
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class Conventions:
    """What is known of how a file writes its cells."""

    decimal: str | None = None
    day_first: bool | None = None
    missing: tuple[str, ...] = ()
    separator: str | None = None  # None for a workbook
    shown: frozenset[str] = frozenset()  # decimal marks and date orders that its columns prove


@dataclass
class Typed:
    """A column, with what it proves about its file, and what it leaves open."""

    series: pd.Series
    shows: set[str] = field(default_factory=set)
    ambiguity: str | None = None


def spells(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the pattern from end to end."""
    return _mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def is_gap(cell: str) -> bool:
    """Whether the cell is a missing value, if it stands among numbers or dates."""
    return cell.lower() in _GAPS


def typed_column(
    cells: pa.ChunkedArray, rules: Conventions, place: Callable[[int], str], *, as_text: bool
) -> Typed:
    """Give a column the type that its cells spell. `place` names a row for a message."""
    if not (as_text or rules.missing) and (integers := plain_integers(cells)) is not None:
        return Typed(integers)
    column = _Column(cells, rules, place)
    typed = Typed(column.text()) if as_text else column.typed()
    if column.codes is not None:
        values = typed.series
        typed.series = pd.Series(values.array.take(column.codes), dtype=values.dtype, copy=False)
    return typed


class _Column:
    """Judges each distinct cell once, unless the cells are too varied for that to save time."""

    def __init__(
        self, cells: pa.ChunkedArray, rules: Conventions, place: Callable[[int], str]
    ) -> None:
        self.rules, self.place = rules, place
        self.codes: np.ndarray | None = None
        sample = cells[:_SAMPLE_ROWS]
        if len(cells) and len(pc.unique(sample)) < 0.8 * _SAMPLE_ROWS:
            coded = pc.dictionary_encode(cells).combine_chunks()
            self.codes, values = coded.indices.to_numpy(), coded.dictionary.cast(pa.large_string())
        else:
            values = cells.cast(pa.large_string()).combine_chunks()
        self.values = _tidied(values, rules)

    def text(self) -> pd.Series:
        values = self.values
        if self.rules.separator is None:
            values = pc.replace_substring(values, SURE_POINT, ".")
        return pc.if_else(pc.equal(values, ""), None, values).to_pandas()

    def typed(self) -> Typed:
        values = self.values
        if not pc.max(pc.binary_length(values)).as_py():
            return Typed(pd.Series(np.full(len(values), np.nan)))
        figures = Figures(values)
        number, gap = figures.where(lambda form: True), np.zeros(len(values), dtype=bool)
        if not number.all():
            gap = _among(values, _GAPS)
            if (zero := _accounting_zeros(values, ~(number | gap))).any():
                self.values = pc.if_else(zero, pa.scalar("0", values.type), values)
                return self.typed()
        forms = [form for form in figures.forms if form.decimals and not form.infinite]
        if any(form.padded for form in forms) and all(form.digits for form in forms):
            return Typed(self.text())
        if forms and self._mostly(number, ~(number | gap)):
            return self._numbers(figures, number, gap)
        if not gap.all() and (gap | _among(values, ["true", "false"])).all():
            flags = pc.equal(pc.ascii_lower(pc.if_else(gap, None, values)), "true").to_pandas()
            return Typed(flags.astype("boolean") if gap.any() else flags)
        return self._dates(gap) or Typed(self.text())

    def _numbers(self, figures: Figures, number: np.ndarray, gap: np.ndarray) -> Typed:
        shows = {form.shows for form in figures.forms if form.shows and not form.padded}
        mark = self.rules.decimal or self._decimal_mark(figures, shows)
        fits = figures.where(lambda form: (mark or ".") in form.decimals and not form.padded)
        ambiguity = None
        if mark is None:
            unsure = figures.where(lambda form: form.is_ambiguous)
            fits = fits & ~unsure
            ambiguity = (
                f"is ambiguous: {self._some(unsure)} could have a decimal mark or a thousands "
                f"separator. {_settle('decimal', repr('.'), repr(','), '--decimal . or ,')}"
            )
        unread, doubt = ~(fits | gap), ambiguity
        if doubt is None and unread.any():
            doubt = f"mixes numbers with text: {self._some(unread)}. Correct those values"
        if doubt is None and (odd := self._odd_units(figures)) is not None:
            fits, unread = fits & ~odd, odd
            doubt = (
                f"mixes units: {self._some(odd)} beside {self._some(number & ~odd, 1)}. "
                "Write the whole column in one unit"
            )
        numbers = figures.read(fits, mark or ".") if doubt is None else None
        if doubt is not None:
            cells = np.full(len(fits), np.nan, dtype=object)
            if fits.any():
                cells[fits] = (
                    Figures(self.values.filter(fits)).read(fits[fits], mark or ".").tolist()
                )
            numbers = self._beside(cells, unread, doubt)
        # A column with faults of its own proves nothing about the others.
        return Typed(numbers, shows if doubt is None else set(), ambiguity)

    def _decimal_mark(self, figures: Figures, shows: set[str]) -> str | None:
        """The column's own evidence comes first, then the file's. None if neither settles it."""
        if len(shows) > 1:  # the cells with the rarer mark will be faults
            return max(".,", key=lambda m: self._rows(figures.where(lambda f: f.shows == m)))
        usual = {",": ".", ";": ","}.get(self.rules.separator or "")
        unsure = [form for form in figures.forms if form.is_ambiguous]
        if not unsure:
            return next(iter(shows), ".")
        evidence = shows or self.rules.shown & {".", ","}
        if len(evidence) > 1:
            return None
        mark = next(iter(evidence), "." if usual == "." else None)
        if mark is None:
            return None
        as_thousands = any(form.decimals[mark] < max(form.decimals.values()) for form in unsure)
        if not as_thousands or any(form.groups_by == _OTHER[mark] for form in figures.forms):
            return mark
        # One slip of the finger must not multiply a column by a thousand.
        return mark if evidence and usual != _OTHER[mark] else None

    def _odd_units(self, figures: Figures) -> np.ndarray | None:
        """The cells in a second currency, or without the percent sign that others have."""
        forms = [form for form in figures.forms if form.decimals]
        units = {"%" if form.percent else form.currency for form in forms}
        if len(units if "%" in units else units - {""}) < 2:
            return None
        zero = spells(self.values, r"[^1-9]*")
        cells = [
            figures.where(lambda f, unit=unit: ("%" if f.percent else f.currency) == unit) & ~zero  # type: ignore[misc]
            for unit in sorted(units if "%" in units else units - {""})
        ]
        odd = np.logical_or.reduce(sorted(cells, key=self._rows)[:-1])
        return odd if odd.any() else None

    def _dates(self, gap: np.ndarray) -> Typed | None:
        if (readings := read_dates(self.values)) is None:
            return None
        by_day, by_month = (~np.isnat(reading) for reading in readings)
        dated = by_day | by_month
        if not dated.any() or not self._mostly(dated, ~(dated | gap)):
            return None
        proofs = {_DAY_FIRST: by_day & ~by_month, _MONTH_FIRST: by_month & ~by_day}
        shows = {order for order, cells in proofs.items() if cells.any()}
        evidence = shows or self.rules.shown & proofs.keys()
        day_first = self.rules.day_first
        if day_first is None and (shows or len(evidence) == 1):
            day_first = max(sorted(evidence), key=lambda o: self._rows(proofs[o])) == _DAY_FIRST
        dates = readings[0 if day_first else 1]
        unread, ambiguity = np.isnat(dates) & ~gap, None
        if day_first is None and (unsure := dated & (readings[0] != readings[1])).any():
            unread |= unsure
            ambiguity = (
                f"is ambiguous: {self._some(unsure)} could have the day or the month first. "
                + _settle("day_first", "True", "False", "--day-first or --month-first")
            )
        if not unread.any():
            return Typed(pd.Series(dates), shows)
        doubt = ambiguity or f"mixes dates with text: {self._some(unread)}. Correct those values"
        cells = pd.Series(dates).to_numpy(dtype=object, copy=True)
        return Typed(self._beside(cells, unread, doubt), set(), ambiguity)

    def _beside(self, cells: np.ndarray, unread: np.ndarray, doubt: str) -> pd.Series:
        """Values beside the cells that have none. A model that uses the column refuses it."""
        words = pc.replace_substring(self.values.filter(unread), SURE_POINT, ".").to_pylist()
        cells[unread] = np.fromiter((Unread(word, doubt) for word in words), dtype=object)
        return pd.Series(cells, dtype=object)

    def _mostly(self, these: np.ndarray, others: np.ndarray) -> bool:
        """Whether these make up half the rows, or half the distinct values."""
        if not others.any() or self._rows(these) >= self._rows(others):
            return True
        ours, theirs = (len(pc.unique(self.values.filter(mask))) for mask in (these, others))
        return ours >= theirs

    def _rows(self, cells: np.ndarray) -> int:
        return int(np.count_nonzero(cells if self.codes is None else cells.take(self.codes)))

    def _some(self, cells: np.ndarray, limit: int = 3) -> str:
        rows = np.flatnonzero(cells if self.codes is None else cells.take(self.codes))
        words = pc.replace_substring(pc.unique(self.values.filter(cells)), SURE_POINT, ".")
        start = "in" if len(rows) == 1 else f"{count(len(rows), 'row')}, from"
        return f"{first_few(words.to_pylist(), limit)} ({start} {self.place(int(rows[0]))})"


def _settle(option: str, one: str, other: str, flags: str) -> str:
    return f"Read the file with {option}={one} or {option}={other} (for a command, {flags})"


def _tidied(values: pa.Array, rules: Conventions) -> pa.Array:
    """Trimmed, unquoted, with accents composed and the user's spellings of a gap made empty."""
    values, missing = pc.utf8_trim_whitespace(values), rules.missing
    if rules.separator and has_byte(values, "'"):
        values = pc.replace_substring_regex(values, r"^'(.*)'$", r"\1")
    if not pc.all(pc.string_is_ascii(values)).as_py() and _may_need_composing(values):
        odd = spells(values, r"(?s:.*\pM.*)|[０-９．，－0-9.,-]*[０-９][０-９．，－0-9.,-]*")
        composed = [
            unicodedata.normalize("NFC" if any(map(str.isalpha, cell)) else "NFKC", cell)
            for cell in values.filter(odd).to_pylist()
        ]
        values = pc.replace_with_mask(values, pa.array(odd), pa.array(composed, values.type))
    if missing:
        blank = pa.scalar("", values.type)
        values = pc.if_else(pc.is_in(values, pa.array(missing, values.type)), blank, values)
    return values


def _accounting_zeros(values: pa.Array, others: np.ndarray) -> np.ndarray:
    """Excel's accounting format shows 0 as a dash beside the currency."""
    zero = others & (pc.binary_length(values).to_numpy() <= _LONGEST_ZERO)
    if zero.any() and has_byte(values, "-"):
        zero[zero] = spells(values.filter(zero), ACCOUNTING_ZERO)
        return zero
    return np.zeros_like(others)


def _may_need_composing(values: pa.Array) -> bool:
    """By the first bytes of combining accents, kana marks and full-width digits."""
    letters = values.buffers()[2].to_pybytes()
    return any(first in letters for first in (b"\xcc", b"\xcd", b"\xe3", b"\xef"))


def _among(values: pa.Array, words: list[str]) -> np.ndarray:
    return _mask(pc.is_in(pc.ascii_lower(values), pa.array(words, values.type)))


def _mask(flags: pa.Array) -> np.ndarray:
    return pc.fill_null(flags, False).to_numpy(zero_copy_only=False)
