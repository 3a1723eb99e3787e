"""Matching levels by value, whatever type a file or a library gave them."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate.data.values import Level, meaning, spelt, twin
from glmrate.data.values import number_text as number_text

MISSING = "(missing)"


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
        spellings: dict[Hashable, list[int]] = {}
        for place, level in enumerate(known):
            spellings.setdefault(meaning(level), []).append(place)
        for i in unmatched:
            meant = meaning(values[i])
            candidates = [] if meant is None else spellings.get(meant, [])
            if len(candidates) == 1 and _interchangeable(values[i], known[candidates[0]], meant):
                places[i] = candidates[0]
    return places


def _interchangeable(value: Level, level: Level, meant: Hashable) -> bool:
    # As text, "1.1" and "1.10" are two class codes rather than one number.
    return not (isinstance(value, str) and isinstance(level, str) and isinstance(meant, float))


@dataclass(frozen=True)
class Keys:
    """`match` written out for a language that cannot call it. Each key gives a level's place."""

    texts: dict[str, int]  # for text, exactly; tried first
    numbers: dict[Any, int]  # for a number, or text that spells it
    only_numbers: dict[float, int]  # for a number, but not for text
    dates: dict[float, int]  # for a date in any spelling, by its instant

    @property
    def is_plain(self) -> bool:
        """Whether a number may be looked up by its digits. 1 may not, among "1" and "01"."""
        spellings = ((spelt(text), place) for text, place in self.texts.items())
        return all(n is None or self.numbers.get(n) == place for n, place in spellings)


def keys_of(known: Sequence[Level]) -> Keys:
    texts = {level: place for place, level in enumerate(known) if isinstance(level, str)}
    meanings = list(map(meaning, known))
    uses = Counter(meanings)
    own: list[Any] = [n for n in (*known, *meanings) if isinstance(n, int | float)]
    own = list(dict.fromkeys([*own, *filter(None, map(twin, own))]))
    keys = Keys(texts, {}, {}, {})
    for number, place in zip(own, match(own, known).tolist(), strict=True):
        if place >= 0:
            meant = meanings[place]
            for_text = uses[meant] == 1 and _interchangeable("", known[place], meant)
            (keys.numbers if for_text else keys.only_numbers)[number] = place
    for place, meant in enumerate(meanings):
        if isinstance(meant, tuple) and meant[0] == "date" and uses[meant] == 1:
            keys.dates[meant[1]] = place
    return keys
