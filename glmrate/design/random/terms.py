"""Random terms: their groups are learnt once, and a group that fit did not see is new."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from glmrate._distributed import Distributed, each, knowing
from glmrate.data.columns import Labels, to_numbers
from glmrate.data.expressions import Expression
from glmrate.data.table import Table
from glmrate.design.design import Design
from glmrate.design.formula.random import RandomSpec, random_name
from glmrate.design.random.groups import Groups, condensed_groups, learn_groups
from glmrate.design.terms import Term, join_levels
from glmrate.errors import DataError, FormulaError, first_few

NEW = -1  # the code of a new group, so a table with one more entry at its end prices it


@dataclass(frozen=True)
class GroupedRows:
    """A random term on some rows: row i has its group's effect, times ``values[i]`` for a slope."""

    size: int
    codes: np.ndarray
    values: np.ndarray | None = None

    def __getitem__(self, rows: slice | np.ndarray) -> "GroupedRows":
        values = None if self.values is None else self.values[rows]
        return GroupedRows(self.size, self.codes[rows], values)

    def scatter(self, effects: np.ndarray) -> np.ndarray:
        """Each row's part of the linear predictor."""
        return self.scaled(effects.take(self.codes))

    def scaled(self, amounts: np.ndarray) -> np.ndarray:
        return amounts if self.values is None else amounts * self.values


def mixed_rows(terms: Sequence[GroupedRows], matrix: np.ndarray) -> list[GroupedRows]:
    """The terms' columns times `matrix`, which mixes only terms that have the same groups."""

    def column(own: GroupedRows, shares: np.ndarray) -> GroupedRows:
        ones = np.ones(len(own.codes))
        parts = [share * t.scaled(ones) for t, share in zip(terms, shares, strict=True) if share]
        return GroupedRows(own.size, own.codes, np.sum(parts, axis=0))

    is_same = (matrix == np.eye(len(terms))).all(axis=0)
    return [own if is_same[j] else column(own, matrix[:, j]) for j, own in enumerate(terms)]


@dataclass
class Grouping:
    """The combinations of some columns' values that fit saw."""

    columns: list[Groups]
    keys: np.ndarray | None  # each combination as one number, in order; None for a single column
    exposure: np.ndarray

    def __len__(self) -> int:
        return len(self.exposure)

    @property
    def name(self) -> str:
        return ":".join(column.name for column in self.columns)

    def parts(self) -> list[np.ndarray]:
        """Each column's value in each group."""
        if self.keys is None:
            return [self.columns[0].levels]
        codes = np.unravel_index(self.keys, [len(column) for column in self.columns])
        return [column.levels[code] for column, code in zip(self.columns, codes, strict=True)]

    def levels(self) -> list:
        return [join_levels(cell) for cell in zip(*(p.tolist() for p in self.parts()), strict=True)]

    def encode(self, table: Table, *, allow_missing: bool) -> np.ndarray:
        codes = [column.encode(table, allow_missing=allow_missing) for column in self.columns]
        if self.keys is None:
            return codes[0]
        keys = np.ravel_multi_index(codes, [len(column) for column in self.columns], mode="clip")
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where((self.keys[places] == keys) & (np.min(codes, axis=0) >= 0), places, NEW)


@dataclass
class RandomTerm:
    grouping: Grouping
    slope: Expression | None = None

    def __len__(self) -> int:
        return len(self.grouping)

    @property
    def name(self) -> str:
        return random_name(self.grouping.name, self.slope)

    def rows(self, table: Table, codes: np.ndarray) -> GroupedRows:
        values = None if self.slope is None else each(self._slope, table)
        return knowing(each(GroupedRows, len(self), codes, values), size=len(self), values=values)

    def _slope(self, table: Table) -> np.ndarray:
        assert self.slope is not None
        column = self.slope.evaluate(table, allow_missing=False)
        if isinstance(column, Labels) and not all(isinstance(v, bool) for v in column.values):
            raise DataError(
                f"The random slope {self.name!r} needs numbers, but {self.slope.name!r} has "
                f"levels: {first_few(column.values)}. For an effect of each level in each group, "
                f"write (1 | {self.grouping.name}:{self.slope.name})."
            )
        return to_numbers(column, self.slope.name)


def encode_random_terms(
    terms: Sequence[RandomTerm], table: Table, *, allow_missing: bool
) -> list[GroupedRows]:
    """Code any rows. A group that fit did not see has the code `NEW`."""
    groupings = {term.grouping.name: term.grouping for term in terms}
    codes = {
        name: each(g.encode, table, allow_missing=allow_missing) for name, g in groupings.items()
    }
    return [term.rows(table, codes[term.grouping.name]) for term in terms]


def learn_random_terms(
    specs: Sequence[RandomSpec],
    table: Table,
    exposure: np.ndarray,
    fixed: Design,
    penalised: Collection[str] = (),
) -> tuple[list[RandomTerm], list[GroupedRows]]:
    """Learn the groups from rows whose `exposure` is positive, and code those rows.

    A `penalised` term, such as a map, leaves something of its own levels to be random.
    """
    names = dict.fromkeys(name for spec in specs for name in spec.columns)
    short, gaps = table, fixed.allow_missing
    if isinstance(table, Distributed):
        short, exposure = condensed_groups(table, list(names), exposure, allow_missing=gaps)
    columns = {name: learn_groups(short, name, allow_missing=gaps) for name in names}
    groupings = {
        key: _learn_grouping([columns[name] for name in key], exposure)
        for key in dict.fromkeys(spec.columns for spec in specs)
    }
    terms = [RandomTerm(groupings[spec.columns][0], spec.slope) for spec in specs]
    codes = [groupings[spec.columns][1] for spec in specs]
    if isinstance(table, Distributed):
        rows = encode_random_terms(terms, table, allow_missing=gaps)
    else:
        rows = [term.rows(table, own) for term, own in zip(terms, codes, strict=True)]
    for term, coded in zip(terms, rows, strict=True):
        _refuse_if_fixed_too(term, [other for other in fixed.terms if other.name not in penalised])
        if coded.values is not None and not coded.values.any():
            raise DataError(f"The random slope {term.name!r} is on a number that is always 0.")
    _refuse_twins(terms, codes)
    return terms, rows


def _learn_grouping(
    columns: list[tuple[Groups, np.ndarray]], exposure: np.ndarray
) -> tuple[Grouping, np.ndarray]:
    groups, keys, codes = [column for column, _ in columns], None, columns[0][1]
    if len(columns) > 1:
        sizes = [len(column) for column in groups]
        if math.prod(sizes) >= 2**62:
            raise DataError(f"{first_few(g.name for g in groups)} cross too many levels.")
        keys, codes = np.unique(
            np.ravel_multi_index([code for _, code in columns], sizes), return_inverse=True
        )
    grouping = Grouping(groups, keys, np.bincount(codes, exposure))
    if len(grouping) < 2:
        raise DataError(
            f"The grouping {grouping.name!r} has one level, {first_few(grouping.levels())}, so "
            "there is no variation between groups to measure. Remove its random term."
        )
    return grouping, codes


def _refuse_if_fixed_too(term: RandomTerm, fixed: list[Term]) -> None:
    """A coarser factor, such as lump(g) beside (1 | g), leaves something to be random."""
    columns = {column.name for column in term.grouping.columns}
    slope = [] if term.slope is None else [term.slope.name]
    for other in fixed:
        if (
            {factor.source.name for factor in other.factors} == columns
            and [curve.name for curve in other.curves] == slope
            and np.count_nonzero(other.exposure) == len(term)
            and other.held is None
        ):
            kind = "slope" if slope else "intercept"
            raise FormulaError(
                f"{other.name} is both a fixed term and a random {kind}. The fixed one would take "
                "the whole effect, with no credibility weighting: keep one of them. For groups b "
                "within a fixed factor a, write a + (1 | a:b)."
            )


def _refuse_twins(terms: list[RandomTerm], codes: list[np.ndarray]) -> None:
    for (first, a), (second, b) in combinations(zip(terms, codes, strict=True), 2):
        slopes = {term.slope and term.slope.name for term in (first, second)}
        if len(first) == len(second) and len(slopes) == 1:
            partner = np.empty(len(first), dtype=b.dtype)
            partner[a] = b
            if np.array_equal(partner[a], b):
                raise DataError(
                    f"{first.name!r} and {second.name!r} split the rows into the same "
                    f"{len(first):,} groups, so their variances cannot be told apart. "
                    "Keep one of them."
                )
