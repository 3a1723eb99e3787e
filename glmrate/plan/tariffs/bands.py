"""Bands as people write them: 18-25, 65+, under 21, [26, 71)."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pandas as pd

from glmrate.data.parsing.numbers import form_of, read_figure
from glmrate.data.values import DAY, Instant, Level, instant, is_number, just_above, number_text
from glmrate.errors import DataError, warn
from glmrate.plan.core.variables import Span

_UNITS = "years?|yrs?|months?|days?|km|miles|kw|hp|cc|kg"
_UNIT = rf"(?: ?(?:{_UNITS})(?: old)?)?"
_NUMBER = r"\d{4}-\d\d-\d\d|-?inf(?:inity)?|-?∞|-?[$€£]?\d(?:[\d.,'’]| (?=\d{3}(?!\d)))*[€%]?"
_LOW, _HIGH = rf"(?P<low>{_NUMBER}){_UNIT}", rf"(?P<high>{_NUMBER}){_UNIT}"
_BELOW, _TO = "<|under|below|less than|before", r"-|to|\.\.\.?|through"
# Each form, with whether it includes its lower end and its upper.
_FORMS = [
    (re.compile(pattern), has_low, has_high)
    for pattern, has_low, has_high in [
        (rf"{_LOW} ?(?:{_TO}) ?(?:{_BELOW}) ?{_HIGH}", True, False),
        (rf"{_LOW} ?(?:{_TO}) ?{_HIGH}", True, True),
        (rf"(?:>|over|above) ?{_LOW} ?(?:{_TO}|up to) ?(?:<=|≤)? ?{_HIGH}", False, True),
        (rf"(?:<=|≤|up to|at most) ?{_HIGH}", True, True),
        (rf"{_HIGH} (?:and|or|&) (?:under|below|less|fewer|younger)", True, True),
        (rf"(?:{_BELOW}) ?{_HIGH}", True, False),
        (rf"(?:>=|≥|from|at least) ?{_LOW}", True, True),
        (rf"{_LOW} ?(?:\+|plus|(?:and|or|&) (?:over|above|more|older|up)){_UNIT}", True, True),
        (rf"(?:>|over|above|more than|after) ?{_LOW}", False, True),
        *(
            (rf"{left} ?{_LOW} ?{between} ?{_HIGH} ?{right}", has_low, has_high)
            for between in (r"(?:;|, )", ",")
            for left, has_low in ((r"\[", True), (r"[(\]]", False))
            for right, has_high in ((r"\]", True), (r"[)\[]", False))
        ),
    ]
]
_SINGLE = re.compile(_LOW)


@dataclass(frozen=True)
class _Band:
    low: float
    high: float
    has_low: bool = True
    has_high: bool = True

    @property
    def is_empty(self) -> bool:
        return self.low > self.high or (self.low == self.high and not self.has_low & self.has_high)

    @property
    def start(self) -> float:
        return self.low if self.has_low or math.isinf(self.low) else _after(self.low)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.low, Instant) or isinstance(self.high, Instant)


def read_bands(
    labels: Mapping[Level, Any], column: str, place: Callable[[Level], str]
) -> dict[Level, Span] | None:
    """Each level's span, lower edge included; or None if the levels are not bands.

    `labels` has each level as it was given, and `place` says where it stands, for messages.
    """
    readings = [{level: _band(own, mark) for level, own in labels.items()} for mark in ".,"]
    bands = {level: readings[0][level] or readings[1][level] for level in labels}
    ranges = [level for level, band in bands.items() if band and band.low != band.high]
    if odd := [level for level, band in bands.items() if band is None]:
        if 2 * len(ranges) >= len(labels):
            _query(odd, labels, column, place)
        return None
    if not ranges:
        return None
    _require_one_unit(labels, column, place)
    found, errors = [], []
    for reading in readings:
        try:
            if all(reading.values()):
                found.append(_spans({k: v for k, v in reading.items() if v}, column, place))
        except DataError as error:
            errors.append(error)
    if len(found) == 1 or (found and found[0] == found[1]):
        return found[0]
    if errors:
        raise errors[0]
    level = next(level for level in labels if readings[0][level] != readings[1][level])
    raise DataError(
        f"{place(level)}: {level!r} can be read two ways, with a decimal mark or with a thousands "
        "separator. Write thousands as 1250, and decimals as 1.25 or 1.2500."
    )


def _require_one_unit(
    labels: Mapping[Level, Any], column: str, place: Callable[[Level], str]
) -> None:
    """A band is read without its unit, so 12 months would pass for 12 years."""
    first: dict[str, Level] = {}
    for level, label in labels.items():
        text = unicodedata.normalize("NFKC", str(label)).casefold()
        for unit in re.findall(_UNITS, text):
            first.setdefault(unit.removesuffix("s").replace("yr", "year"), level)
        if len(first) > 1:
            raise DataError(
                f"{place(level)}: the bands are in two units, {' and '.join(first)}, so {level!r} "
                f"can be read two ways. Write them all in the unit of {column!r}. "
                + _as_codes(column)
            )


def _query(
    odd: list[Level], labels: Mapping[Level, Any], column: str, place: Callable[[Level], str]
) -> None:
    for level in odd:
        if re.search(r"\d", str(level)):
            raise DataError(
                f"{place(level)}: {level!r} cannot be read as a band, as the other labels can. "
                f"Write it as 18-25, 65+, < 21 or [26, 71). {_as_codes(column)}"
            )
    warn(
        f"{place(odd[0])}: {odd[0]!r} is not a band, so all {len(labels)} labels match only as "
        f"text, and a number in {column!r} will be refused. For missing values, write (missing). "
        f"{_as_codes(column)}"
    )


def _as_codes(column: str) -> str:
    return f"If the labels are codes, name the table C({column})."


def _band(label: Any, mark: str) -> _Band | None:
    if isinstance(label, pd.Interval):
        ends = [
            end if is_number(end) else instant(end) for end in map(_item, (label.left, label.right))
        ]
        if ends[0] is None or ends[1] is None:
            return None
        band = _Band(ends[0], ends[1], label.closed_left, label.closed_right)
        return None if band.is_empty else band
    if isinstance(label, datetime.date):
        when = instant(label)
        return None if when is None else _Band(when, when)
    if not isinstance(label, str):
        return _Band(float(label), float(label)) if is_number(_item(label)) else None
    text = re.sub("[‐‑‒–—−]", "-", unicodedata.normalize("NFKC", label))
    text = " ".join(text.casefold().split())
    if (single := _SINGLE.fullmatch(text)) is not None:
        value = _number(single["low"], mark)
        return None if value is None else _Band(value, value)
    for pattern, has_low, has_high in _FORMS:
        if (found := pattern.fullmatch(text)) is not None:
            given = {"low": "-inf", "high": "inf"} | found.groupdict()
            low, high = _number(given["low"], mark), _number(given["high"], mark)
            if given["high"].endswith("%") and low is not None and given["low"][-1].isdigit():
                low = _number(given["low"] + "%", mark)
            if low is None or high is None or _Band(low, high, has_low, has_high).is_empty:
                return None
            return _Band(low, high, has_low, has_high)
    return None


def _item(value: Any) -> Any:
    if getattr(value, "dtype", None) == "float32":
        return float(str(value))
    return value.item() if hasattr(value, "item") else value


def _number(text: str, mark: str) -> float | None:
    """`mark` is the decimal mark, for a figure that fits both."""
    if (when := instant(text)) is not None:
        return when
    if re.fullmatch("-?(inf.*|∞)", text):
        return -math.inf if text[0] == "-" else math.inf
    form = form_of(text)
    if not form.decimals:
        return None
    return float(read_figure(text, mark if form.is_ambiguous else min(form.decimals)))


def _spans(
    bands: dict[Level, _Band], column: str, place: Callable[[Level], str]
) -> dict[Level, Span]:
    if len({band.is_dated for band in bands.values()}) > 1:
        dated = next(level for level, band in bands.items() if band.is_dated)
        raise DataError(
            f"{place(dated)}: {dated!r} is a date among bands of numbers. A spreadsheet turns a "
            "label such as 1-5 into a date: type it again as 1 to 5."
        )
    order = sorted(bands, key=lambda level: (bands[level].start, bands[level].high))
    ends, are_whole = {}, False
    for first, second in pairwise(order):
        a, b = bands[first], bands[second]
        if a.has_high and b.has_low and _is_whole(a.high) and b.low == _next_whole(a.high):
            are_whole = True
        elif _end(a) > b.start:
            raise DataError(
                f"{place(second)}: the bands {first!r} and {second!r} overlap"
                + (
                    f", so {number_text(b.low)} can be read two ways. Say which one holds it, as "
                    "in 18-25 and 26-64, or [18, 26) and [26, 65). "
                    if a.high == b.low
                    else ". Each band must start where the one before ends. "
                )
                + _as_codes(column)
            )
        elif _end(a) < b.start:
            raise DataError(
                f"{place(second)}: there is a gap between the bands {first!r} and {second!r}. "
                "Each band must start where the one before ends, as in 18-25 and 26-64, or "
                f"[0.5, 1) and [1, 1.5). {_as_codes(column)}"
            )
        ends[first] = b.start
    last = bands[order[-1]]
    runs_on = are_whole and last.has_high and _is_whole(last.high)
    ends[order[-1]] = _next_whole(last.high) if runs_on else _end(last)
    return {level: (_plain(bands[level].start), _plain(ends[level])) for level in order}


def _plain(edge: float) -> float:
    return edge if isinstance(edge, Instant) else float(edge)


def _end(band: _Band) -> float:
    return _after(band.high) if band.has_high and math.isfinite(band.high) else band.high


def _after(end: float) -> float:
    """The first value beyond an end. A date stands for its whole day."""
    if isinstance(end, Instant):
        return Instant(end + (DAY if _is_whole(end) else 1e-6))
    return just_above(end)


def _is_whole(end: float) -> bool:
    return math.isfinite(end) and end % (DAY if isinstance(end, Instant) else 1) == 0


def _next_whole(end: float) -> float:
    return Instant(end + DAY) if isinstance(end, Instant) else end + 1
