"""A mixed model's problem whose rows stay in their partitions.

A partition knows only the pairs of levels that its own rows join. `places` says where its entries
of Z' W Z lie among those of the whole table.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from glmrate._distributed import Distributed, combine, each, kept, total
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.distributed import (
    DistributedProblem,
    centre_shift,
    described,
    moved,
    own_coef,
)
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.mixed.information import MixedGram, Pattern
from glmrate.engine.mixed.matrix import MixedMatrix, MixedProblem


def mixed_problem_of(
    pieces: Any, groups: Sequence[Any], rows: Any, family: Family, link: Link, threads: int
) -> MixedProblem:
    """The problem of the fixed pieces, the random terms and their rows, local or distributed."""
    if not isinstance(rows, Distributed):
        return MixedProblem(_matrix(pieces, groups, rows, threads), rows, family, link, threads)
    parts = kept(each(lambda *own: (_matrix(*own), own[-1]), pieces, list(groups), rows))
    fixed, rows = described(parts[0].fixed, parts[1])
    spans, keys, reach = combine(_layout, _merge_layouts, parts[0])
    size = spans[-1].stop
    ends = np.cumsum([size, *map(len, keys)]).tolist()
    first, second = np.divmod(np.concatenate([np.zeros(0, np.intp), *keys]), size)
    matrix = Distributed.viewing(
        parts[0],
        fixed=fixed,
        terms=list(groups),
        n_rows=fixed.n_rows,
        width=fixed.width + size,
        reach=np.append(fixed.reach, reach),
        pattern=Pattern(spans, [slice(*pair) for pair in pairwise(ends)], first, second),
        places=kept(each(_places, parts[0], keys)),
    )
    return DistributedMixedProblem(matrix, rows, family, link)


@dataclass(frozen=True)
class DistributedMixedProblem(DistributedProblem, MixedProblem):
    sums_fixed: bool = True
    sums_random: bool = True

    def random_part(self) -> "DistributedMixedProblem":
        return replace(self, sums_fixed=False, sums_random=True)

    def fixed_part(self) -> "DistributedMixedProblem":
        return replace(self, sums_fixed=True, sums_random=False)

    def without_cross(self) -> "DistributedMixedProblem":
        return self

    def sheared(self, shear: np.ndarray) -> "DistributedMixedProblem":
        parts, old = kept(each(MixedMatrix.sheared, self.matrix, shear)), self.matrix
        names = ("fixed", "terms", "n_rows", "width", "pattern", "places")
        reach = np.append(old.fixed.reach, combine(_layout, _merge_layouts, parts)[2])
        same = {name: getattr(old, name) for name in names}
        return replace(self, matrix=Distributed.viewing(parts, reach=reach, **same))

    def without_groups(self) -> DistributedProblem:
        return DistributedProblem(self.matrix.fixed, self.rows, self.family, self.link)

    def tabulate_with_leverage(
        self,
        coef: np.ndarray,
        inverse: np.ndarray | None,
        visit: Callable[..., Any],
        *levels: np.ndarray,
    ) -> tuple[Any, np.ndarray, MixedGram]:
        def own(problem: MixedProblem, coef: np.ndarray, places: np.ndarray) -> tuple:
            return problem.tabulate_with_leverage(coef, _at(inverse, places), visit, *levels)

        return self._placed(own, coef)

    def tabulate_by_level(
        self, coef: np.ndarray, inverse: np.ndarray | None, place: int, visit: Callable[..., Any]
    ) -> tuple[Any, np.ndarray, MixedGram]:
        def own(problem: MixedProblem, coef: np.ndarray, places: np.ndarray) -> tuple:
            return problem.tabulate_by_level(coef, _at(inverse, places), place, visit)

        return self._placed(own, coef)

    def sum_by_level(
        self,
        coef: np.ndarray,
        inverse: np.ndarray | None,
        place: int,
        measure: Callable[..., Any],
        count: int,
    ) -> np.ndarray:
        def own(problem: MixedProblem, shift: np.ndarray, places: np.ndarray) -> np.ndarray:
            moved = own_coef(coef, shift)
            return problem.sum_by_level(moved, _at(inverse, places), place, measure, count)

        return total(own, self.parts, self.shifts, self.matrix.places)

    @property
    def parts(self) -> Distributed:
        kinds = {"fixed": self.sums_fixed, "random": self.sums_random}
        matrix = each(MixedMatrix.summing, self.matrix, **kinds)
        return each(MixedProblem, matrix, self.rows, self.family, self.link)

    @property
    def shifts(self) -> Distributed:
        return each(centre_shift, self.matrix.fixed, self.matrix.fixed.centres)

    def _tabulated(self, job: Callable[..., tuple], coef: np.ndarray) -> tuple:
        return self._placed(lambda problem, coef, _: job(problem, coef), coef)

    def _placed(self, job: Callable[..., tuple], coef: np.ndarray) -> tuple:
        n_entries = self.matrix.pattern.n_entries

        def own(problem: MixedProblem, shift: np.ndarray, places: np.ndarray) -> tuple:
            numbers, score, gram = job(problem, own_coef(coef, shift), places)
            entries, cross, fixed = gram.entries, gram.cross, gram.fixed
            if len(entries):
                entries = np.bincount(places, entries, n_entries)
            if fixed is not None and shift.any():
                score[: len(shift)] += shift * score[0]
                fixed = moved(moved(fixed, shift).T, shift)
                cross = moved(cross, shift) if cross.size else cross
            return numbers, score, entries, cross, fixed

        numbers, score, *blocks = total(own, self.parts, self.shifts, self.matrix.places)
        return numbers, score, MixedGram(self.matrix.pattern, *blocks)


def _at(entries: np.ndarray | None, places: np.ndarray) -> np.ndarray | None:
    return None if entries is None else entries[places]


def _matrix(pieces: Any, groups: Any, rows: Observations, threads: int = 1) -> MixedMatrix:
    return MixedMatrix(CodedMatrix(pieces, len(rows), threads), pieces, groups)


def _pair_keys(pattern: Pattern) -> list[np.ndarray]:
    """For each pair of terms, a number for each of its entries, rising."""
    keys = pattern.first.astype(np.int64) * pattern.size + pattern.second
    return [keys[pair.start - pattern.size : pair.stop - pattern.size] for pair in pattern.pairs]


def _layout(matrix: MixedMatrix) -> tuple[Any, ...]:
    return matrix.pattern.spans, _pair_keys(matrix.pattern), matrix.reach[matrix.fixed.width :]


def _merge_layouts(parts: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    spans, keys, reach = zip(*parts, strict=True)
    merged = [np.unique(np.concatenate(same)) for same in zip(*keys, strict=True)]
    return spans[0], merged, np.max(reach, axis=0)


def _places(matrix: MixedMatrix, keys: list[np.ndarray]) -> np.ndarray:
    places, start = [np.arange(matrix.pattern.size)], matrix.pattern.size
    for own, every in zip(_pair_keys(matrix.pattern), keys, strict=True):
        places.append(start + every.searchsorted(own))
        start += len(every)
    return np.concatenate(places)
