"""Deciding what a column of typed-in cells holds: numbers, codes, dates, flags or text."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmrate.errors import DataError, first_few

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
INFINITY = r"[+-]?(?i:inf|infinity)"
_THOUSANDS = r"[.,'’ \x{a0}\x{202f}]"
_GROUPED = rf"\d{{1,3}}(?:{_THOUSANDS}\d{{2,3}})*{_THOUSANDS}\d{{3}}"
_DIGITS = rf"(?:(?:\d+|{_GROUPED})(?:[.,]\d+)?|[.,]\d+)"
_UNIT = r"[\s\x{a0}]*[%\p{Sc}]?[\s\x{a0}]*"
_AMOUNT = rf"{_UNIT}[+−-]?{_DIGITS}(?:[eE][+-]?\d+)?{_UNIT}"
# As a spreadsheet shows one: 1,234.50 or 0,5 or 12% or -$5 or (5).
FORMATTED_NUMBER = rf"[+−-]?{_AMOUNT}|\({_AMOUNT}\)"

_GAPS = pa.array(["", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"])
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_UNPADDED = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?"
_SAMPLE_ROWS = 1000
_EXACT_IN_A_FLOAT = 2**53


def spells(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the pattern from end to end."""
    return _mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def typed_column(cells: pa.ChunkedArray, name: str) -> pd.Series:
    """Give a column of text the type that its cells spell, judging each distinct cell once."""
    if (plain := _plain_numbers(cells)) is not None:
        return plain.to_pandas()
    coded = pc.dictionary_encode(cells).combine_chunks()
    codes = coded.indices.to_numpy()
    distinct = _typed_values(pc.utf8_trim_whitespace(coded.dictionary), codes, name)
    return pd.Series(distinct.array.take(codes), dtype=distinct.dtype, copy=False)


def _plain_numbers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """A short cut for clean identifiers and amounts, which are too varied to judge by value."""
    sample = cells[:_SAMPLE_ROWS]
    if len(pc.unique(sample)) < _SAMPLE_ROWS // 2:
        return None
    if pc.all(pc.ascii_is_decimal(cells)).as_py():
        zero_first = cells.filter(pc.starts_with(cells, "0"))
        fits = pc.max(pc.binary_length(cells)).as_py() <= 18
        return cells.cast(pa.int64()) if fits and spells(zero_first, "0").all() else None
    has_fraction = pc.any(pc.match_substring(sample, ".")).as_py()
    if has_fraction and spells(sample, _UNPADDED).all() and spells(cells, _UNPADDED).all():
        return cells.cast(pa.float64())
    return None


def _typed_values(values: pa.Array, codes: np.ndarray, name: str) -> pd.Series:
    if _mask(pc.equal(values, "")).all():
        return pd.Series(np.full(len(values), np.nan))
    digits = _mask(pc.ascii_is_decimal(values))
    number = digits if digits.all() else spells(values, NUMBER)
    padded = _padded(values, number)
    if padded.any() and digits[number].all():
        return _text(values)
    gap = np.zeros(len(values), dtype=bool)
    if not number.all():
        gap = _mask(pc.is_in(pc.ascii_lower(values), _GAPS))
        if number.any():
            number = number | spells(values, INFINITY)
    word = ~(number | gap)
    if word.any() and not _mostly_numbers(values, codes, number, word):
        return _words(values, gap) if not number.any() else _text(values)
    if not number.any():
        if word.any():
            raise DataError(
                f"Column {name!r} holds formatted numbers: "
                f"{first_few(values.filter(word).to_pylist())}. Save them plainly, as in 1234.5, "
                "with no thousands separator, currency or percent sign, or leave the column out."
            )
        return _text(values)
    if not (word.any() or padded.any()):
        return _numbers(values, number)
    return _mixed(values, number & ~padded, gap)


def _padded(values: pa.Array, number: np.ndarray) -> np.ndarray:
    """Numbers written with a leading zero, as in 007 but not in 0.7."""
    padded = number & _mask(pc.starts_with(values, "0"))
    padded[padded] = spells(values.filter(padded), r"0\d.*")
    return padded


def _mostly_numbers(
    values: pa.Array, codes: np.ndarray, number: np.ndarray, word: np.ndarray
) -> bool:
    """Whether figures make up half the rows, or half the distinct values."""
    figure = number | (word & spells(values, FORMATTED_NUMBER))
    if not figure.any():
        return False
    rows, other = np.bincount(codes, minlength=len(values)), word & ~figure
    return bool(figure.sum() >= other.sum() or rows[figure].sum() >= rows[other].sum())


def _numbers(values: pa.Array, number: np.ndarray) -> pd.Series:
    cells = pc.if_else(number, pc.ascii_ltrim(values, "+"), None)
    if not pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))).as_py():
        return pc.cast(cells, pa.float64()).to_pandas()
    try:
        whole = pc.cast(cells, pa.int64())
    except pa.ArrowInvalid:  # too long for an integer, so an identifier
        return cells.to_pandas()
    plain = whole.to_pandas()
    if whole.null_count and plain.abs().max() >= _EXACT_IN_A_FLOAT:
        return whole.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return plain


def _mixed(values: pa.Array, number: np.ndarray, gap: np.ndarray) -> pd.Series:
    """Numbers beside words. A model refuses such a column rather than take it for a factor."""
    cells = values.to_numpy(zero_copy_only=False)
    kept = values.filter(number)
    cells[number] = _numbers(kept, np.ones(len(kept), dtype=bool)).tolist() if len(kept) else []
    cells[gap] = np.nan
    return pd.Series(cells, dtype=object)


def _words(values: pa.Array, gap: np.ndarray) -> pd.Series:
    """A column with no numbers: true and false, dates, or else text."""
    cells = pc.if_else(gap, None, values)
    if (gap | spells(values, "(?i:true|false)")).all():
        flags = pc.equal(pc.ascii_lower(cells), "true").to_pandas()
        return flags.astype("boolean") if gap.any() else flags
    if (gap | spells(values, _ISO_DATE)).all():
        try:
            return pc.cast(cells, pa.timestamp("us")).to_pandas()
        except pa.ArrowInvalid:  # no such day, or finer than a microsecond
            pass
    return _text(values)


def _text(values: pa.Array) -> pd.Series:
    return pc.if_else(pc.equal(values, ""), None, values).to_pandas()


def _mask(flags: pa.Array) -> np.ndarray:
    return pc.fill_null(flags, False).to_numpy(zero_copy_only=False)
