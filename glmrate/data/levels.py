"""Matching levels by value, whatever type a file or a library gave them."""

import re
from collections.abc import Sequence

import numpy as np

from glmrate.data.columns import Level

MISSING = "(missing)"

_DECIMAL = re.compile(r"[+-]?[0-9]{1,30}(\.[0-9]{0,30})?")


def sort_key(level: Level) -> tuple[bool, Level]:
    """Numbers by size, then text."""
    return isinstance(level, str), level


def match(values: Sequence[Level], known: Sequence[Level]) -> np.ndarray:
    """The place of each value among `known`, or -1.

    A value with no equal is matched by what it spells ("01" and 1), if just one level spells that.
    """
    exact = {level: place for place, level in enumerate(known)}
    places = np.array([exact.get(value, -1) for value in values], dtype=np.int32)
    unmatched = np.flatnonzero(places < 0).tolist()
    if unmatched:
        spellings: dict[Level | None, list[int]] = {}
        for place, level in enumerate(known):
            spellings.setdefault(spelt(level), []).append(place)
        for i in unmatched:
            meaning = spelt(values[i])
            candidates = [] if meaning is None else spellings.get(meaning, [])
            if len(candidates) == 1 and _interchangeable(values[i], known[candidates[0]], meaning):
                places[i] = candidates[0]
    return places


def spelt(level: Level) -> Level | None:
    """The number or truth value that a level spells, if any."""
    if not isinstance(level, str):
        return level
    if level.lower() in ("true", "false"):
        return level.lower() == "true"
    if not _DECIMAL.fullmatch(level):
        return None
    whole, _, fraction = level.partition(".")
    return float(level) if fraction.strip("0") else int(whole)


def _interchangeable(value: Level, level: Level, meaning: Level | None) -> bool:
    # As text, "1.1" and "1.10" are two class codes rather than one number.
    return not (isinstance(value, str) and isinstance(level, str) and isinstance(meaning, float))


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return str(int(value)) if value == int(value) and abs(value) < 1e15 else repr(float(value))
