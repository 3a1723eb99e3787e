"""How the mix of a book has shifted from that of an earlier one."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.bands import cut, equal_exposure_edges
from glmrate.data.columns import Labels, to_labels
from glmrate.data.levels import MISSING, match, sort_key
from glmrate.data.spellings import variants_hint
from glmrate.data.table import as_table
from glmrate.errors import DataError, count, first_few
from glmrate.validation.data_check.portfolio import (
    Finding,
    Portfolio,
    by_level,
    read_portfolio,
    rows_of,
)

_BANDS = 10
_NOTABLE, _LARGE = 0.1, 0.25  # the customary marks for a population stability index
_LEAST_SHARE = 1e-4  # stands in for a share of zero under the logarithm
_COLUMNS = ["column", "level", "share_before", "share", "change", "is_new"]


def compare_mix(book: Portfolio, against: Any) -> tuple[pd.DataFrame, pd.DataFrame, list[Finding]]:
    """Each level's share of both books, each column's stability index, and the findings."""
    table = as_table(against)
    shared = {name: own for name in book.variables if (own := table.find(name)) is not None}
    if not shared:
        raise DataError("The two books have no rating variable in common, so no mix to compare.")
    earlier = read_portfolio(table, {"exposure": book.roles.get("exposure")}, None, shared.values())
    parts, shifts, found = [], [], []
    for name, own in shared.items():
        if (pair := _in_like_levels(book, name, earlier, own)) is None:
            continue
        shares, is_new = _shares(name, pair[0], book.weights, pair[1], earlier.weights)
        parts.append(shares)
        index = stability_index(shares["share"], shares["share_before"])
        shifts.append((name, index, int(shares["is_new"].sum())))
        if name in book.factors or name in book.codes:
            found += _new_levels(book, name, pair[0], is_new, pair[1])
        if index >= _NOTABLE:
            found.append(_shift(name, index, shares))
    mix = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_COLUMNS)
    by_column = pd.DataFrame(shifts, columns=["column", "psi", "new_levels"])
    return mix, by_column.sort_values("psi", ascending=False, ignore_index=True), found


def stability_index(shares: Any, earlier: Any) -> float:
    """The population stability index of two sets of shares."""
    now, before = np.maximum(shares, _LEAST_SHARE), np.maximum(earlier, _LEAST_SHARE)
    return float(((now - before) * np.log(now / before)).sum())


def _in_like_levels(
    book: Portfolio, name: str, earlier: Portfolio, own: str
) -> tuple[Labels, Labels] | None:
    """Numbers go in the earlier book's bands. Dates and identifiers have no mix."""
    if name in book.codes and own in earlier.codes:
        return book.codes[name], earlier.codes[own]
    if name in book.numbers and own in earlier.numbers:
        x, before = book.numbers[name], earlier.numbers[own]
        known = np.isfinite(before) & (earlier.weights > 0)
        if not known.any() or _counts_rows(x):
            return None
        edges = equal_exposure_edges(before[known], earlier.weights[known], _BANDS)
        edges = edges or [float(np.nextafter(before[known].max(), np.inf))]
        return cut(x, edges), cut(before, edges)
    if name not in book.factors and own not in earlier.factors:
        return None
    labels = to_labels(book.columns[name], name)
    if np.count_nonzero(by_level(labels)) > max(50, book.n_rows / 2):
        return None
    return labels, to_labels(earlier.columns[own], own)


def _counts_rows(x: np.ndarray) -> bool:
    return len(x) > 50 and bool((x[1:] > x[:-1]).all() and (x == np.round(x)).all())


def _shares(
    name: str, now: Labels, weights: np.ndarray, before: Labels, weights_before: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and which of the levels of `now` are new."""
    seen = np.flatnonzero(by_level(before, weights_before)).tolist()
    if not before.in_order:
        seen.sort(key=lambda place: sort_key(before.values[place]))
    levels = [before.values[place] for place in seen]
    places = match(now.values, levels)
    is_new = (places < 0) & (by_level(now) > 0)
    places[is_new] = len(levels) + np.arange(is_new.sum())
    levels += [now.values[place] for place in np.flatnonzero(is_new)]
    old, new = np.zeros((2, len(levels) + 1))
    old[: len(seen)] = by_level(before, weights_before)[seen]
    np.add.at(new, places, by_level(now, weights))
    old[-1], new[-1] = weights_before[before.codes < 0].sum(), weights[now.codes < 0].sum()
    old, new = old / old.sum(), new / new.sum()
    columns = [name, pd.Series([*levels, MISSING], dtype=object), old, new, new - old, old == 0]
    table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
    return table if old[-1] or new[-1] else table[:-1], is_new


def _new_levels(
    book: Portfolio, name: str, now: Labels, is_new: np.ndarray, before: Labels
) -> list[Finding]:
    if not is_new.any():
        return []
    levels, rows = [now.values[place] for place in np.flatnonzero(is_new)], rows_of(now, is_new)
    text = (
        f"{name!r} has {count(len(levels), 'new level')}, with "
        f"{book.weights[rows].sum() / book.weights.sum():.2%} of the book: {first_few(levels)}."
        + variants_hint(levels, before.values)
    )
    severity = "warning" if name in book.factors else "note"
    return [Finding(severity, "new_levels", name, text, np.flatnonzero(rows))]


def _shift(name: str, index: float, shares: pd.DataFrame) -> Finding:
    most = shares.loc[shares["change"].abs().idxmax()]
    text = (
        f"The mix of {name!r} has shifted, with a stability index of {index:.2f}. Most of all, "
        f"{most['level']!r} went from {most['share_before']:.1%} to {most['share']:.1%}."
    )
    return Finding("warning" if index >= _LARGE else "note", "mix_shift", name, text)
