"""A rating factor: its levels are learnt once, then every table is coded against them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate.data.bands import are_dates, column_edges, cut, cut_column
from glmrate.data.columns import (
    Column,
    Labels,
    Level,
    is_number,
    plain_value,
    to_labels,
)
from glmrate.data.expressions import Expression
from glmrate.data.levels import MISSING, match, sort_key
from glmrate.data.table import Table
from glmrate.data.values import instant
from glmrate.design.formula.specs import FactorSpec
from glmrate.errors import DataError, first_few, suggestion

_MANY_ROWS = 100_000
MISSING_ADVICE = ', or set missing="level" to price them as a level of their own'


@dataclass
class Factor:
    """The map from a source's values to levels. A code of ``len(levels)`` means unseen."""

    name: str
    source: Expression
    edges: list[float] | None
    values: list[Level]  # the source's values, or its bands, that can be priced
    targets: np.ndarray  # the level of each of those
    levels: list[Level]
    exposure: np.ndarray
    missing_level: int | None
    held: np.ndarray | None = None  # given relativities, NaN where a level is fitted
    base: int = 0
    lumped: Level | None = (
        None  # a value that lump() merged, whose level is so found after any merge
    )

    @property
    def other_level(self) -> int | None:
        """The level that holds lump()'s thin values, if there were any."""
        if self.lumped is None or self.lumped not in self.values:
            return None
        return int(self.targets[self.values.index(self.lumped)])

    def encode(self, table: Table, *, allow_missing: bool) -> tuple[np.ndarray, list[Level]]:
        """Each row's level, and the values that have none."""
        column = self.source.evaluate(
            table, allow_missing=allow_missing, advice=MISSING_ADVICE, as_levels=True
        )
        return self.codes_of(_raw_labels(column, self.edges, self.source.name))

    def codes_of(self, labels: Labels) -> tuple[np.ndarray, list[Level]]:
        unseen = len(self.levels)
        missing = unseen if self.missing_level is None else self.missing_level
        places = match(labels.values, self.values)
        lookup = np.append(np.append(self.targets, unseen)[places], missing)
        has_gaps = labels.codes.min(initial=0) < 0
        if not has_gaps and np.array_equal(lookup[:-1], np.arange(len(places))):
            codes = labels.codes
        else:
            codes = lookup.astype(np.min_scalar_type(-unseen - 1)).take(labels.codes)
        if codes.max(initial=-1) < unseen:
            return codes, []
        names = [*labels.values, MISSING]
        return codes, [names[code] for code in np.unique(labels.codes[codes == unseen])]

    def find(self, value: Any) -> int | None:
        """The level that a user means by a level's name, or by a value that falls in it."""
        value = MISSING if value is None else plain_value(value, self.name)
        if (place := match([value], self.levels)[0]) >= 0:
            return int(place)
        point = instant(value) if are_dates(self.edges) else value
        if self.edges is not None and is_number(point):
            band = cut(np.array([point], dtype=np.float64), self.edges)
            value = band.values[band.codes[0]]
        place = match([value], self.values)[0]
        return int(self.targets[place]) if place >= 0 else None

    def set_base(self, value: Any) -> None:
        place = self.find(value)
        if place is None:
            hint = suggestion(str(value), map(str, self.levels))
            raise DataError(
                f"The base level {value!r} is not a level of {self.name!r} in the training rows."
                f"{hint} Its levels are {first_few(self.levels, 10)}."
            )
        self.base = place


def learn_factor(
    spec: FactorSpec, column: Column, exposure: np.ndarray, *, first_as_base: bool
) -> tuple[Factor, np.ndarray]:
    """Learn the levels from rows whose exposure is positive, and code those rows."""
    edges = spec.bands
    if isinstance(edges, int):
        edges = column_edges(column, exposure, edges, spec.source.name)
    labels = _raw_labels(column, edges, spec.source.name)
    totals = _exposure_by_code(labels.codes, exposure, len(labels.values))
    gaps = totals[-1] > 0
    seen = np.flatnonzero(totals[:-1]).tolist()
    if not labels.in_order:
        seen.sort(key=lambda place: sort_key(labels.values[place]))

    level_of = {labels.values[place]: labels.values[place] for place in seen}
    volumes = _sum_by([labels.values[place] for place in seen], totals[seen].tolist())
    lumped = None
    for step in spec.regroupings:
        if isinstance(step, dict):
            level_of, volumes = _group(step, level_of, volumes, spec.name)
        else:
            floor = step * totals.sum() * (1 - 1e-10)
            lumped = next((v for v, level in level_of.items() if volumes[level] < floor), lumped)
            level_of, volumes = _lump(floor, level_of, volumes)
    if gaps:
        volumes[MISSING] = volumes.get(MISSING, 0.0) + totals[-1]
    held = _hold(spec, level_of, volumes) if spec.held else None

    place_of = {level: place for place, level in enumerate(volumes)}
    factor = Factor(
        name=spec.name,
        source=spec.source,
        edges=edges,
        values=list(level_of),
        targets=np.array([place_of[level] for level in level_of.values()], dtype=np.int64),
        levels=list(volumes),
        exposure=np.array(list(volumes.values())),
        missing_level=place_of.get(MISSING),
        held=held,
        lumped=lumped,
    )
    factor.base = default_base(factor, first_as_base)
    if spec.base is not None:
        factor.set_base(spec.base)
    return factor, factor.codes_of(labels)[0]


def _exposure_by_code(codes: np.ndarray, exposure: np.ndarray, n_codes: int) -> np.ndarray:
    """The last total is that of the missing values, whose code is -1."""
    if len(codes) < _MANY_ROWS or n_codes > 10_000:
        totals = np.zeros(n_codes + 1)
        np.add.at(totals, codes, exposure)
        return totals
    from glmrate.design.kernels import add_by_code

    totals = np.zeros((8, n_codes + 1))
    add_by_code(totals, codes, exposure)
    return totals.sum(axis=0)


def _raw_labels(column: Column, edges: list[float] | None, name: str) -> Labels:
    if edges is None:
        return to_labels(column, name)
    return cut_column(column, edges, name)


def default_base(factor: Factor, first: bool) -> int:
    eligible = factor.exposure > 0
    if factor.held is not None:
        at_one = factor.held == 1
        eligible = at_one if at_one.any() else ~np.isnan(factor.held)
    if first:
        return int(np.argmax(eligible))
    volume = np.where(eligible, factor.exposure, -1)
    # The first of near ties, so that the order of the rows cannot change the base.
    return int(np.argmax(volume >= volume.max() * (1 - 1e-10)))


_LevelOf = dict[Level, Level]
_Volumes = dict[Level, float]


def _sum_by(levels: list[Level], amounts: list[float]) -> _Volumes:
    totals: _Volumes = {}
    for level, amount in zip(levels, amounts, strict=True):
        totals[level] = totals.get(level, 0.0) + amount
    return totals


def _rename(names: _LevelOf, level_of: _LevelOf, volumes: _Volumes) -> tuple[_LevelOf, _Volumes]:
    merged = _sum_by([names.get(level, level) for level in volumes], list(volumes.values()))
    return {value: names.get(level, level) for value, level in level_of.items()}, merged


def _lump(floor: float, level_of: _LevelOf, volumes: _Volumes) -> tuple[_LevelOf, _Volumes]:
    thin = [level for level, volume in volumes.items() if volume < floor]
    other = "Other"
    while other in volumes and other not in thin:
        other += " (lumped)"
    level_of, volumes = _rename(dict.fromkeys(thin, other), level_of, volumes)
    if thin:
        volumes[other] = volumes.pop(other)
    return level_of, volumes


def _group(
    groups: dict[Level, list[Level]], level_of: _LevelOf, volumes: _Volumes, name: str
) -> tuple[_LevelOf, _Volumes]:
    group_of = {member: group for group, members in groups.items() for member in members}
    members, levels = list(group_of), list(volumes)
    places = match(members, levels)
    if not (places >= 0).any():
        raise DataError(
            f"None of the levels listed in {name} is in the data, which has {first_few(levels)}."
        )
    names = {levels[p]: group_of[m] for m, p in zip(members, places, strict=True) if p >= 0}
    level_of, volumes = _rename(names, level_of, volumes)
    # A listed level that the training rows lack is still priced with its group.
    for member, place in zip(members, places, strict=True):
        if place < 0 and group_of[member] in volumes:
            level_of.setdefault(member, group_of[member])
    return level_of, volumes


def _hold(spec: FactorSpec, level_of: _LevelOf, volumes: _Volumes) -> np.ndarray:
    """The given relativity of each level. Listed levels that the data lacks are added."""
    given, levels = spec.held or {}, list(volumes)
    places = match(list(given), levels)
    if not (places >= 0).any():
        raise DataError(
            f"None of the levels listed in {spec.name} is in the data, "
            f"which has {first_few(levels)}."
        )
    held = dict.fromkeys(levels, np.nan)
    for (level, relativity), place in zip(given.items(), places, strict=True):
        if place < 0:
            volumes[level] = 0.0
            level_of.setdefault(level, level)
        held[level if place < 0 else levels[place]] = relativity
    return np.array(list(held.values()))
