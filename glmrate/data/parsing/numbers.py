"""Numbers as people write them: 1,234.50 or 0,5 or 12% or (€5).

A column of a million amounts has only a few shapes, such as `1,111.11`. Each shape is judged
once, and the digits are then read in bulk.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# Stands for the point in a workbook's own numbers, which no convention can change.
SURE_POINT = "\x01"

# Cheap to compile, and enough to pass over most names and identifiers.
_LIKE_A_NUMBER = r"^[^01]*[01]([^A-Za-z]|[eE])*[^01]*$|(?i:inf)"
_FEW_SHAPES = 200
_LONGEST = 400
_SIGNS = "[$¢£¤¥֏؋৳฿៛₠-⃀]"
_CODES = (
    r"(?:EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RON|TRY|INR|BRL|MXN|ZAR|SGD"
    r"|HKD|kr\.?|Fr\.|Rs\.?|zł|Kč|Ft|lei|руб\.?)"
)
# Letters need a space beside them, since CAD1 is more likely a class than an amount.
_CURRENCY = re.compile(rf"(?:[A-Z]{{1,2}}(?=\$))?{_SIGNS}|^[(+-]?{_CODES} | {_CODES}[)-]?$")
ACCOUNTING_ZERO = (
    rf"(?:(?:[A-Z]{{1,2}}\$|{_SIGNS})\pZ*|{_CODES}\pZ+)-|-(?:\pZ*{_SIGNS}|\pZ+{_CODES})"
)
_SIGNED = re.compile(r"\( *([^()+-]+?) *\)|([^()+-]+?) *-|([+-]?) *([^()]+)")
_EXACT_IN_A_FLOAT = 2**53
_NOT_DIGITS = bytes(set(range(256)) - set(b"0123456789"))


def _grammar(point: str, group: str) -> re.Pattern[str]:
    # Groups of two come before the last three digits in India.
    grouped = rf"1{{1,3}}(?P<by>[{group} '’])(?:(?:\d{{3}}(?P=by))*|(?:\d\d(?P=by))*)\d{{3}}"
    return re.compile(
        rf"(?=[^\deE]?\d)(?:{grouped}|\d*)(?:[{point}{SURE_POINT}](?P<fraction>\d*))?"
        r"(?P<exponent>[eE][+-]?\d+)?",
        re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True)
class Form:
    """What the shape of a cell says. One with no `decimals` is not a number."""

    decimals: dict[str, int]  # the digits after the decimal mark, by each mark that fits
    plain: bool = False  # only a sign, digits, one mark and an exponent
    whole: bool = False  # has no mark, or else only ones between thousands
    negative: bool = False
    percent: bool = False
    currency: str = ""
    padded: bool = False  # has a leading zero, as in 007 but not in 0.7
    digits: bool = False  # has nothing else
    infinite: bool = False
    groups_by: str = ""  # a point or a comma that can only lie between thousands

    @property
    def shows(self) -> str | None:
        """The decimal mark, if only one fits."""
        return next(iter(self.decimals)) if len(self.decimals) == 1 else None

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.decimals.values())) > 1


_NO_NUMBER = Form({})


@lru_cache(4096)
def _form(shape: str) -> Form:
    if re.fullmatch(r"[+-]?inf(inity)?", shape, re.ASCII | re.IGNORECASE):
        return Form({".": 0, ",": 0}, plain=True, infinite=True)
    if "0" not in shape and "1" not in shape:
        return _NO_NUMBER
    text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", shape))
    currency = ""
    if found := _CURRENCY.search(text):
        currency = found[0].strip("(+-) ")
        text = text.replace(currency, "", 1)
    percent = not currency and bool(re.search(r"%[)-]?$", text))
    text = text.replace("%", "", percent).strip()
    if not (signed := _SIGNED.fullmatch(text)):
        return _NO_NUMBER
    body = signed[1] or signed[2] or signed[4]
    fits = {mark: fit for mark, rule in _GRAMMARS.items() if (fit := rule.fullmatch(body))}
    fits = {mark: fit for mark, fit in fits.items() if not (fit["by"] and fit["exponent"])}
    plain = shape == (signed[3] or "") + body and any(not fit["by"] for fit in fits.values())
    if not fits or (not plain and any(fit["exponent"] for fit in fits.values())):
        return _NO_NUMBER
    return Form(
        {mark: len(fit["fraction"] or "") + 2 * percent for mark, fit in fits.items()},
        plain=plain,
        whole=not percent and all(f["fraction"] is f["exponent"] is None for f in fits.values()),
        negative=signed[4] is None or signed[3] == "-",
        percent=percent,
        currency=currency,
        padded=bool(re.match(r"0\d", shape)),
        digits=shape.isdigit(),
        groups_by=next(iter(fits.values()))["by"] or "" if len(fits) == 1 else "",
    )


class Figures:
    """Cells, each with the form of its shape."""

    def __init__(self, cells: pa.LargeStringArray) -> None:
        self.cells = cells
        coded = pc.dictionary_encode(_shapes(cells))
        likely = pc.less(pc.binary_length(coded.dictionary), _LONGEST)
        if len(coded.dictionary) > _FEW_SHAPES:
            likely = pc.and_(likely, pc.match_substring_regex(coded.dictionary, _LIKE_A_NUMBER))
        self.forms = [_NO_NUMBER, *map(_form, coded.dictionary.filter(likely).to_pylist())]
        flags = likely.to_numpy(zero_copy_only=False)
        self._shapes = coded
        self._codes = (np.cumsum(flags) * flags).take(coded.indices.to_numpy())

    def where(self, test: Callable[[Form], Any]) -> np.ndarray:
        """Which cells are numbers whose form passes the test."""
        passes = np.array([bool(form.decimals and test(form)) for form in self.forms])
        return passes.take(self._codes) if passes.any() else np.zeros(len(self._codes), bool)

    def read(self, wanted: np.ndarray, mark: str) -> pd.Series:
        """The wanted cells as numbers, exactly, and the others as missing."""
        used = np.flatnonzero(np.bincount(self._codes[wanted]))
        forms = [self.forms[code] for code in used]
        text = self.cells if all(form.digits for form in forms) else self._plain_text(forms, mark)
        text = text if wanted.all() else pc.if_else(wanted, text, None)
        if not all(_is_whole(form, mark) for form in forms):
            return text.cast(pa.float64()).to_pandas()
        try:
            whole = text.cast(pa.int64())
        except pa.ArrowInvalid:  # too long for an integer, so an identifier
            return text.to_pandas()
        numbers = whole.to_pandas()
        if whole.null_count and numbers.abs().max() >= _EXACT_IN_A_FLOAT:
            return whole.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
        return numbers

    def _plain_text(self, forms: list[Form], mark: str) -> pa.Array:
        """The cells as pyarrow's own parser takes them."""
        if not any(_is_plain(form, mark) for form in forms):
            return self._from_digits(mark)
        ends, letters = _buffers(self.cells)
        points = bytes.maketrans(f"{mark}{SURE_POINT}".encode(), b"..")
        plain = _array(ends, raw := letters.tobytes().translate(points))
        plain = pc.ascii_ltrim(plain, "+") if b"+" in raw else plain
        if all(_is_plain(form, mark) for form in forms):
            return plain
        is_plain = self.where(lambda form: _is_plain(form, mark))
        return pc.if_else(is_plain, plain, self._from_digits(mark))

    def _from_digits(self, mark: str) -> pa.Array:
        """(1.234,50 €) as -123450e-2, which is exact."""
        counts = np.add(*(pc.count_substring(self._shapes.dictionary, d).to_numpy() for d in "01"))
        ends = np.zeros(len(self.cells) + 1, np.int64)
        np.cumsum(counts.take(self._shapes.indices.to_numpy()), out=ends[1:])
        digits = _array(ends, _buffers(self.cells)[1].tobytes().translate(None, _NOT_DIGITS))
        signs = ["-" * form.negative for form in self.forms]
        powers = [f"e-{n}" if (n := form.decimals.get(mark)) else "" for form in self.forms]
        sign, power = (
            pa.array(texts, digits.type).take(self._codes)
            if any(texts)
            else pa.scalar("", digits.type)
            for texts in (signs, powers)
        )
        return pc.binary_join_element_wise(sign, digits, power, pa.scalar("", digits.type))


def plain_integers(cells: pa.ChunkedArray) -> pd.Series | None:
    """A short cut for a column of nothing but digits, with no leading zero."""
    for chunk in cells.chunks:
        if not pc.all(pc.ascii_is_decimal(chunk), min_count=0).as_py():
            return None
        ends, letters = _buffers(chunk)
        sizes = np.diff(ends)
        if sizes.max(initial=0) > 18 or ((letters.take(ends[:-1]) == ord("0")) & (sizes > 1)).any():
            return None
    return cells.cast(pa.int64()).to_pandas() if len(cells) else None


def is_figure(cells: Any) -> np.ndarray:
    """Which of these texts are numbers, by any convention."""
    text = cells if isinstance(cells, pa.Array) else pa.array(list(cells), pa.large_string())
    trimmed = pc.utf8_trim_whitespace(pc.fill_null(text, "")).cast(pa.large_string())
    return Figures(trimmed).where(lambda form: True)


def has_byte(cells: pa.Array, sign: str) -> bool:
    """A quick test of whether any cell has this ASCII sign."""
    return bool((_buffers(cells)[1] == ord(sign)).any())


def first_bytes(cells: pa.Array) -> np.ndarray:
    """0 for an empty cell."""
    ends, letters = _buffers(cells)
    if not len(letters):
        return np.zeros(len(cells), np.uint8)
    return letters.take(ends[:-1], mode="clip") * (ends[1:] > ends[:-1])


def form_of(cell: str) -> Form:
    """The form of one trimmed cell."""
    if len(cell) >= _LONGEST or re.search(r"(?![0-9])\d", cell):
        return _NO_NUMBER
    return _form(re.sub(r"[1-9]|(?<=[0-9])0", "1", cell))


def read_figure(cell: str, mark: str) -> int | float:
    """One trimmed cell, whose form fits this decimal mark."""
    if re.fullmatch(r"-?[0-9]+", cell):
        return int(cell)
    if mark == "." and re.fullmatch(r"-?[0-9]+\.[0-9]+", cell):
        return float(cell)
    value = Figures(pa.array([cell], pa.large_string())).read(np.ones(1, bool), mark).tolist()[0]
    return int(value) if isinstance(value, str) else value


def _is_whole(form: Form, mark: str) -> bool:
    return form.whole or (form.is_ambiguous and form.decimals[mark] == 0)


def _is_plain(form: Form, mark: str) -> bool:
    return form.plain and not (form.is_ambiguous and form.decimals[mark] == 0)


def _shapes(cells: pa.LargeStringArray) -> pa.Array:
    """Every digit becomes 1, except a zero that begins a run of digits."""
    ends, letters = _buffers(cells)
    digit = letters - np.uint8(ord("0")) < 10
    follows = np.zeros(len(letters) + 1, dtype=bool)
    follows[1:] = digit
    follows[ends] = False
    digit &= follows[:-1] | (letters != ord("0"))
    return _array(ends, letters - (letters - np.uint8(ord("1"))) * digit)


def _buffers(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The cells' bytes end to end, and where each cell begins."""
    _, offsets, data = cells.buffers()
    if not len(cells):
        return np.zeros(1, np.int64), np.zeros(0, np.uint8)
    width = np.int64 if pa.types.is_large_string(cells.type) else np.int32
    ends = np.frombuffer(offsets, width, cells.offset + len(cells) + 1)[cells.offset :]
    return ends - ends[0], np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]


def _array(ends: np.ndarray, letters: np.ndarray | bytes) -> pa.Array:
    buffers = pa.py_buffer(ends), pa.py_buffer(letters)
    return pa.LargeStringArray.from_buffers(len(ends) - 1, *buffers)
