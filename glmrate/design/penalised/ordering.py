"""Factors whose levels stand in a row: their order, the steps between them, and merging."""

from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import sparse

from glmrate._distributed import each, gather
from glmrate.data.bands import band_names
from glmrate.data.columns import Labels, Level
from glmrate.data.levels import MISSING, match, spelt
from glmrate.data.table import Table
from glmrate.data.value_counts import pooled
from glmrate.data.values import instant
from glmrate.design.factors import Factor

_LONGEST_NAME = 80


def natural_order(factor: Factor, table: Table, *, read_text: bool) -> np.ndarray | None:
    """Each level's rank, with -1 for missing values; None if the levels have no order.

    Numbers go by value, and with `read_text` so does text that spells numbers.
    """
    values, targets = factor.values, factor.targets
    if factor.edges is None:
        numbers = [spelt(value) if read_text else value for value in values]
        if values and None not in (dates := list(map(instant, values))):
            numbers = list(dates)
        if not any(number is None or isinstance(number, str) for number in numbers):
            targets = targets[np.argsort(np.array(numbers, dtype=float), kind="stable")]
        else:
            column = factor.source.evaluate(table, allow_missing=True, as_levels=True)
            if not (isinstance(column, Labels) and column.ranked):
                return None
            declared = {value: place for place, value in enumerate(column.values)}
            listed = [place for place, value in enumerate(values) if value in declared]
            targets = targets[sorted(listed, key=lambda place: declared[values[place]])]
    targets = targets[targets != factor.missing_level]
    runs = targets[np.diff(targets, prepend=-1) != 0]
    if len(set(runs.tolist())) < len(runs):  # a group with members on both sides of another
        return None
    ranks = np.full(len(factor.levels), -1)
    ranks[runs] = np.arange(len(runs))
    return ranks


def join_neighbours(factor: Factor, table: Table) -> list[Level]:
    """Put the table's new values in the level below them, or else in the lowest. Gives those."""
    found = gather(list, each(factor.encode, table, allow_missing=True)[1])
    new = [value for value in dict.fromkeys(chain(*found)) if value != MISSING]
    if not new or not factor.values:
        return []
    order = _in_order(factor, [*factor.values, *new], table)
    places = match(order, factor.values).tolist()
    below = next((place for place in places if place >= 0), None)
    if below is None:
        return []
    level_of, joined = dict[Level, int](), []
    for value, place in zip(order, places, strict=True):
        if place >= 0:
            below, level_of[factor.values[place]] = place, factor.targets[place]
        elif value in new:
            level_of[value] = factor.targets[below]
            joined.append(value)
    level_of |= dict(zip(factor.values, factor.targets, strict=True))
    factor.values, factor.targets = list(level_of), np.array([*level_of.values()], np.int64)
    return joined


def _in_order(factor: Factor, values: list[Level], table: Table) -> list[Level]:
    """These values and perhaps others, lowest first; nothing if they have no order."""
    if factor.edges is not None:
        return band_names(factor.edges)
    numbers = [spelt(value) for value in values]
    if None in numbers:
        numbers = list(map(instant, values))
    if None not in numbers:
        return [values[place] for place in np.argsort(np.array(numbers, dtype=float))]
    (column,), _ = pooled([each(factor.source.evaluate, table, allow_missing=True)])
    return list(column.values) if isinstance(column, Labels) and column.ranked else []


def level_steps(ranks: np.ndarray, exposure: np.ndarray) -> sparse.csr_array:
    """Levels × coefficients: a step up to each rank from the last, then any unranked level.

    They are measured from the rank with most exposure, whichever level is the base.
    """
    ranked, steps = ranks >= 0, np.arange(1, ranks.max() + 1)
    anchor = np.argmax(np.bincount(ranks[ranked], exposure[ranked], minlength=1))
    climbed = ((ranks[:, None] >= steps) * 1.0 - (anchor >= steps)) * ranked[:, None]
    apart = np.eye(len(ranks))[:, ~ranked] if ranked.any() else np.zeros((len(ranks), 0))
    return sparse.csr_array(np.hstack([climbed, apart]))


def merge_levels(factor: Factor, groups: np.ndarray, names: list[Level] | None = None) -> Factor:
    """The factor with level i put in group `groups[i]`. Its base is the old base's group."""
    if names is None:
        members: list[list[Level]] = [[] for _ in range(groups.max() + 1)]
        for level, group in zip(factor.levels, groups, strict=True):
            members[group].append(level)
        names = _distinct([_joined(levels) for levels in members])
    return replace(
        factor,
        targets=groups[factor.targets],
        levels=names,
        exposure=np.bincount(groups, factor.exposure),
        missing_level=None if factor.missing_level is None else int(groups[factor.missing_level]),
        base=int(groups[factor.base]),
    )


def merge_bands(factor: Factor, groups: np.ndarray) -> Factor:
    """The same for neighbouring bands, which become wider. An empty band joins the one below."""
    merged, edges = merge_levels(factor, groups), factor.edges or []
    place_of = {name: place for place, name in enumerate(band_names(edges))}
    firsts = np.flatnonzero(np.diff(merged.targets)) + 1
    kept = [edges[place_of[factor.values[first]] - 1] for first in firsts]
    names = band_names(kept)
    levels = [*names, *[MISSING] * (factor.missing_level is not None)]
    return replace(merged, edges=kept, values=names, targets=np.arange(len(names)), levels=levels)


def _joined(levels: list[Level]) -> Level:
    if len(levels) == 1:
        return levels[0]
    lengths = np.cumsum([len(str(level)) + 2 for level in levels])
    shown = max(int((lengths <= _LONGEST_NAME).sum()), 1)
    more = f" and {len(levels) - shown:,} more" * (shown < len(levels))
    return ", ".join(map(str, levels[:shown])) + more


def _distinct(names: list[Level]) -> list[Level]:
    seen: dict[Level, None] = {}
    for name in names:
        while name in seen:
            name = f"{name} (merged)"
        seen[name] = None
    return list(seen)
