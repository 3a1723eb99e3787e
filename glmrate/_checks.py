"""Checks on arguments that every layer shares. Those that read a column are in `data`."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmrate.errors import DataError, count, first_few

# The least difference between two indexes that is an error. Any smaller one is a warning.
Refuse = Literal["none", "reordered", "overlapping", "any"]


def is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def whole_number(name: str, value: Any, least: int = 1, *, takes_bool: bool = False) -> int:
    is_whole = isinstance(value, Integral) and (takes_bool or not isinstance(value, bool))
    if not is_whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def tail_probability(confidence: Any) -> float:
    """The probability on each side of an interval."""
    if not is_real(confidence) or not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence!r}.")
    return (1 - float(confidence)) / 2


def compare_indexes(
    name: str, index: pd.Index | None, other: str, known: pd.Index | None, refuse: Refuse
) -> str | None:
    """Values are always paired by position. If their labels disagree, raise or give a warning text.

    An array has no index to disagree with, and unequal lengths are the caller's to refuse.
    """
    if index is None or known is None or len(index) != len(known) or index.equals(known):
        return None
    shared = index.isin(known)
    if reordered := shared.all() and known.isin(index).all():
        cause = "they have the same labels in different orders"
    else:
        pairs = enumerate(zip(index, known, strict=True))
        at = next((place for place, (a, b) in pairs if repr(a) != repr(b)), 0)
        ours, theirs = (first_few(labels[at : at + 3]) for labels in (index, known))
        cause = f"from position {at:,}, {name} is labelled {ours} and {other} is labelled {theirs}"
    found = f"{name} and {other} have different indexes: {cause}."
    cure = "Align them with .reindex(), or use .to_numpy() to match them by position."
    if {"reordered": reordered, "overlapping": shared.any(), "any": True}.get(refuse):
        raise DataError(f"{found} It is not clear which values belong together. {cure}")
    return f"{found} They were matched by position, which is wrong if their rows differ. {cure}"


def rows_at(mask: np.ndarray, positions: np.ndarray | None = None) -> str:
    """Name some rows, for a message: '2 rows (at positions 4, 9)'."""
    rows = np.flatnonzero(mask)
    places = first_few(rows if positions is None else positions[rows])
    return f"{count(len(rows), 'row')} (at position{'s' * (len(rows) != 1)} {places})"


def refuse_rows(
    bad: np.ndarray,
    fault: str,
    where: Callable[[np.ndarray], str] = rows_at,
    values: np.ndarray | None = None,
    cure: str = "Correct or remove those rows.",
) -> None:
    """Raise if any row is bad, and say which rows, with their `values` if those are given."""
    if bad.any():
        shown = "" if values is None else f": {first_few(values[bad])}"
        raise DataError(f"{fault} in {where(bad)}{shown}. {cure}")
