"""Names and levels that differ only in letter case, spaces or Unicode form."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from glmrate.errors import first_few

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u2060\ufeff"))
_FEW = 1_000


def folded(text: str) -> str:
    """The one spelling that all of a text's variants share."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_INVISIBLE))
    return "".join(text.casefold().split())


def find_name(name: str, names: Sequence[str]) -> str | None:
    """The name itself, or else its only variant among `names`."""
    if name in names:
        return name
    key = folded(str(name))
    variants = {other for other in names if folded(other) == key}
    return variants.pop() if len(variants) == 1 else None


def twins(levels: Sequence[Any] | np.ndarray) -> list[list[int]]:
    """The places of each set of levels that are variants of one another."""
    if len(levels) > _FEW and _is_one_style(levels):
        return []
    places: dict[str, list[int]] = {}
    for place, level in enumerate(levels):
        if isinstance(level, str):
            places.setdefault(folded(level).removesuffix("."), []).append(place)
    return [found for found in places.values() if len(found) > 1]


def twins_warning(column: str, sets: Sequence[Iterable[Any]]) -> str:
    shown = "; ".join(" and ".join(map(_visible, levels)) for levels in sets[:3])
    more = f"; and {len(sets) - 3:,} more" if len(sets) > 3 else ""
    return (
        f"Column {column!r} has levels that differ only in case, spaces or Unicode form, or "
        f"by a final full stop, and that are priced apart: {shown}{more}. If they mean the same, "
        "give them one spelling."
    )


def variants_hint(unseen_levels: Iterable[Any], known: Iterable[Any]) -> str:
    """A sentence on the new levels that are variants of known ones, or nothing."""
    wanted = {folded(level): level for level in unseen_levels if isinstance(level, str)}
    if not wanted:
        return ""
    pairs = {wanted[key]: k for k in known if isinstance(k, str) and (key := folded(k)) in wanted}
    if not pairs:
        return ""
    return (
        f" Only case, spaces or Unicode form set {first_few(pairs, 3)} apart from "
        f"{first_few(pairs.values(), 3)}."
    )


def _visible(level: str) -> str:
    return repr(level) if unicodedata.is_normalized("NFC", level) else ascii(level)


def _is_one_style(levels: Sequence[Any] | np.ndarray) -> bool:
    """Identifiers in ASCII, in one case and without spaces have no twins, and are many."""
    try:
        buffer = pa.array(levels, pa.large_string()).buffers()[2]
    except (pa.ArrowException, UnicodeError):
        return False
    present = np.bincount(np.frombuffer(buffer, np.uint8), minlength=256) > 0
    both_cases = present[ord("A") : ord("Z") + 1] & present[ord("a") : ord("z") + 1]
    return not (present[:33].any() or present[128:].any() or both_cases.any())
