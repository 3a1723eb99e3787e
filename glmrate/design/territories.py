"""Territories: a factor that knows where its levels lie, and which of them are neighbours."""

from dataclasses import dataclass, field, fields, replace

import numpy as np
from scipy import sparse

from glmrate.data.columns import Labels, Level, to_labels
from glmrate.data.expressions import Expression
from glmrate.data.levels import match, sort_key
from glmrate.data.table import Table
from glmrate.design.factors import Factor
from glmrate.design.formula.penalised import SpatialSpec
from glmrate.errors import DataError, count, first_few

_SAME_PLACE = 1e-5  # degrees, about a metre


@dataclass
class Territories(Factor):
    """`places`, `smoothed` and `volumes` follow `values`, which outnumber levels once grouped."""

    coordinates: list[Expression] = field(default_factory=list)
    places: np.ndarray | None = None  # latitude and longitude; NaN where unknown
    nearest: int = 6
    volumes: np.ndarray | None = None
    smoothed: np.ndarray | None = None  # each territory's effect before grouping
    centres: np.ndarray | None = None  # each group's effect, rising

    def is_new(self, table: Table) -> np.ndarray:
        """The rows that name a territory, but none of these."""
        labels = to_labels(self.source.evaluate(table, allow_missing=True), self.source.name)
        return (self.codes_of(labels)[0] == len(self.levels)) & (labels.codes >= 0)

    def borrow(self, table: Table, codes: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The codes with new territories at the base, and their rows' weights on each level."""
        new = self.is_new(table)
        rows = np.flatnonzero(new)
        if not len(rows):
            return codes, sparse.csr_array((table.n_rows, len(self.levels)))
        _, places, own = self.locate(table.take(rows))
        spread = sparse.csr_array((np.ones(len(rows)), (rows, own)), (table.n_rows, len(places)))
        return np.where(new, np.intp(self.base), codes), spread @ self.blend(places)[1]

    def locate(self, table: Table) -> tuple[list[Level], np.ndarray, np.ndarray]:
        """The territories of some rows, where each lies, and each row's place among them."""
        column = self.source.evaluate(table, allow_missing=False)
        labels = to_labels(column, self.source.name)
        used, codes = np.unique(labels.codes, return_inverse=True)
        names = [labels.values[code] for code in used]
        for name in (column for part in self.coordinates for column in part.columns):
            table.require(name, f", which would place the new territories {first_few(names)}")
        return names, _places(self, table, Labels(codes, names)), codes

    def blend(self, places: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Weights for new places, by inverse squared distance: on territories, and on levels."""
        assert self.places is not None
        assert self.volumes is not None
        # Only territories with data lend, so that listing a new one changes no other price.
        lenders = np.flatnonzero(self.volumes > 0)
        distance, near = _nearest(self.places[lenders], places, self.nearest)
        weights = 1 / np.maximum(distance, 1e-12) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        rows = np.arange(len(places))
        entries = (weights.ravel(), (rows.repeat(near.shape[1]), lenders[near].ravel()))
        on_values = sparse.csr_array(entries, (len(places), len(self.values)))
        levels = sparse.eye_array(len(self.levels), format="csr")
        if self.centres is None:
            return on_values, on_values @ levels[self.targets]
        return on_values, levels[nearest_centre(on_values @ self.smoothed, self.centres)]

    def listing(self, names: list[Level], places: np.ndarray | None = None) -> "Territories":
        """With further territories that have no data, each as a level of its own."""
        assert self.volumes is not None
        nothing = np.zeros(len(names))
        if self.places is not None:
            places = np.full((len(names), 2), np.nan) if places is None else places
            places = np.vstack([self.places, places])
        return replace(
            self,
            values=[*self.values, *names],
            targets=np.append(self.targets, len(self.levels) + np.arange(len(names))),
            levels=[*self.levels, *names],
            exposure=np.append(self.exposure, nothing),
            places=places,
            volumes=np.append(self.volumes, nothing),
        )


def nearest_centre(effects: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.searchsorted((centres[1:] + centres[:-1]) / 2, effects)


def learn_territories(
    spec: SpatialSpec, factor: Factor, codes: np.ndarray, table: Table
) -> tuple[Territories, np.ndarray]:
    """The territories, and the pairs of levels that are neighbours."""
    if not factor.values:
        raise DataError(
            f"{factor.source.name!r} is missing in every row, so it has no territories."
        )
    own = {part.name: getattr(factor, part.name) for part in fields(factor)}
    volumes = factor.exposure[factor.targets]
    found = Territories(**own, coordinates=spec.coordinates, nearest=spec.nearest, volumes=volumes)
    if spec.coordinates:
        known = np.flatnonzero(codes < len(factor.values))  # the missing level comes last
        rows = table if len(known) == table.n_rows else table.take(known)
        found.places = places = _places(found, rows, Labels(codes[known], factor.values))
    if spec.pairs is None:
        near = _nearest(places, places, spec.nearest + 1)[1]
        pairs = np.column_stack([np.arange(len(near)).repeat(near.shape[1]), near.ravel()])
    else:
        found, pairs = _listed_pairs(found, spec.pairs)
    pairs = np.unique(np.sort(found.targets[pairs], axis=1), axis=0)
    return found, pairs[pairs[:, 0] != pairs[:, 1]]


def _listed_pairs(
    found: Territories, pairs: list[tuple[Level, Level]]
) -> tuple[Territories, np.ndarray]:
    names = sorted({name for pair in pairs for name in pair}, key=sort_key)
    places = match(names, found.values)
    absent = [found.values[i] for i in np.setdiff1d(np.arange(len(found.values)), places)]
    if absent:
        raise DataError(
            f"The neighbours of {found.name} leave out {count(len(absent), 'level')} of "
            f"{found.source.name!r}: {first_few(absent)}. Add each, with an empty list if it is "
            "an island."
        )
    new = np.flatnonzero(places < 0)
    places[new] = len(found.values) + np.arange(len(new))
    place_of = dict(zip(names, places.tolist(), strict=True))
    listed = np.array([(place_of[a], place_of[b]) for a, b in pairs])
    return found.listing([names[i] for i in new]), listed


def _places(territories: Territories, table: Table, labels: Labels) -> np.ndarray:
    """The latitude and longitude of each of the labels' values, all of which occur."""
    columns = []
    for expression, limit in zip(territories.coordinates, (90, 360), strict=True):
        x = expression.numbers(table, allow_missing=False)
        if (outside := np.abs(x) > limit).any():
            raise DataError(
                f"{expression.name!r} is not a {'latitude' if limit == 90 else 'longitude'} in "
                f"degrees in {table.where(outside)}: {first_few(np.unique(x[outside]))}. "
                "Convert the coordinates to degrees, and check that lat and lon are not swapped."
            )
        low, high = np.full(len(labels.values), np.inf), np.full(len(labels.values), -np.inf)
        np.minimum.at(low, labels.codes, x)
        np.maximum.at(high, labels.codes, x)
        if varying := [labels.values[i] for i in np.flatnonzero(high - low > _SAME_PLACE)]:
            raise DataError(
                f"The coordinate {expression.name!r} varies within {count(len(varying), 'level')} "
                f"of {territories.source.name!r}: {first_few(varying)}. Give every row of a "
                "territory the same coordinates, such as those of its centre."
            )
        columns.append(low)
    return np.column_stack(columns)


def _nearest(known: np.ndarray, places: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the distances to the nearest known ones, and which those are."""
    from scipy.spatial import KDTree

    ranks = list(range(1, min(number, len(known)) + 1))
    return KDTree(_on_sphere(known)).query(_on_sphere(places), ranks)


def _on_sphere(places: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(places).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
