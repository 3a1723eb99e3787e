"""One table of a plan: a row for each combination of levels that it prices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmrate.data.columns import Level
from glmrate.errors import DataError
from glmrate.plan.core.variables import PlanCurve, PlanFactor, Variable

# In place of every factor's level, this marks the row for combinations that have none of their own.
ANY = -1
ANY_LABEL = "(any other)"

_DENSE_KEYS = 1 << 18


@dataclass(frozen=True, eq=False)
class PlanTable:
    """Without curves, a row holds one relativity or amount, exactly as it is filed.

    With curves, it holds a polynomial's coefficients on the scale of the link.
    """

    variables: list[Variable]
    cells: np.ndarray  # rows × variables: a factor's level, or a curve's piece
    powers: list[list[int]]  # for each column of `values`, the power of each curve
    values: np.ndarray
    exposure: np.ndarray  # NaN where it is not known
    added: bool = False  # amounts added to the rate once everything else is multiplied
    warns: bool = True  # when the row for other combinations is used

    def __post_init__(self) -> None:
        rows, sizes = len(self.cells), [variable.size for variable in self.variables]
        if (
            self.cells.shape != (rows, len(sizes))
            or self.values.shape != (rows, len(self.powers))
            or self.exposure.shape != (rows,)
            or any(len(powers) != len(self.curves) for powers in self.powers)
            or ((self.cells < ANY) | (self.cells >= sizes)).any()
        ):
            raise DataError(f"The rows of the table {self.name!r} do not fit its levels.")
        if not rows:
            raise DataError(f"The table {self.name!r} has no row left, so it can price no policy.")
        if not np.isfinite(self.values).all():
            raise DataError(
                f"The table {self.name!r} has values that are not finite. If it is crossed with a "
                "number far from 0, such as a year, centre that number, as in I(Year - 2020)."
            )

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables) + " (added)" * self.added

    @cached_property
    def factors(self) -> list[PlanFactor]:
        return [variable for variable in self.variables if isinstance(variable, PlanFactor)]

    @cached_property
    def curves(self) -> list[PlanCurve]:
        return [variable for variable in self.variables if isinstance(variable, PlanCurve)]

    @cached_property
    def is_complete(self) -> bool:
        """Whether every combination has its own row."""
        return int((~self.is_fallback).sum()) == math.prod(v.size for v in self.variables)

    @cached_property
    def is_fallback(self) -> np.ndarray:
        return (self.cells == ANY).any(axis=1)

    def labels(self) -> list[tuple[Level, ...]]:
        names = [[*variable.levels, ANY_LABEL] for variable in self.variables]
        return [tuple(map(list.__getitem__, names, cell)) for cell in self.cells.tolist()]

    def locate(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        """The row that prices each combination of codes, or -1."""
        if self._rows_are_codes:
            return codes[0]
        rows = self._find(codes)
        if not self.is_complete and self.is_fallback.any() and (absent := rows < 0).any():
            rows[absent] = self._find(
                [
                    np.full(absent.sum(), ANY) if isinstance(variable, PlanFactor) else code[absent]
                    for variable, code in zip(self.variables, codes, strict=True)
                ]
            )
        return rows

    def evaluate(self, rows: np.ndarray, distances: Sequence[np.ndarray]) -> Any:
        """The value at these rows, given how far each policy lies into each curve's piece."""
        if len(self.cells) == 1:
            return polynomial(self.values[0], self.powers, distances)
        columns = [column.take(rows, mode="clip") for column in self._columns]
        return polynomial(columns, self.powers, distances)

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.ascontiguousarray(self.values.T)

    @cached_property
    def _rows_are_codes(self) -> bool:
        only = self.variables[0]
        return np.array_equal(self.cells, np.arange(only.size)[:, None])

    @cached_property
    def _key_count(self) -> int:
        return math.prod(variable.size + 1 for variable in self.variables)

    def _keys(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        keys: np.ndarray = codes[0].astype(np.int64 if self._key_count >= 2**15 else np.int16)
        keys += 1
        for variable, code in zip(self.variables[1:], codes[1:], strict=True):
            keys *= variable.size + 1
            keys += code
            keys += 1
        return keys

    @cached_property
    def _index(self) -> tuple[np.ndarray | None, np.ndarray]:
        """Sorted keys and their rows; or, where keys are few, None and the row of every key."""
        keys = self._keys(list(self.cells.T))
        if self._key_count > _DENSE_KEYS:
            order = np.argsort(keys)
            return keys[order], order
        rows = np.full(self._key_count, -1)
        rows[keys] = np.arange(len(keys))
        return None, rows

    def _find(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        (known, rows), keys = self._index, self._keys(codes)
        if known is None:
            return rows.take(keys)
        places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        return np.where(known[places] == keys, rows[places], -1)


def polynomial(coefficients: Any, powers: list[list[int]], distances: Sequence[Any]) -> Any:
    """The same steps on arrays and on plain numbers, so that both give the same digits."""
    total = None
    for term, exponents in zip(coefficients, powers, strict=True):
        for distance, exponent in zip(distances, exponents, strict=True):
            for _ in range(exponent):
                term = term * distance
        total = term if total is None else total + term
    return total


def plain_table(
    factors: Sequence[PlanFactor], cells: Any, values: Any, exposure: Any = None, **options: bool
) -> PlanTable:
    """A table with one value a row."""
    column = np.asarray(values, dtype=np.float64)[:, None]
    volume = np.full(len(column), np.nan) if exposure is None else np.asarray(exposure, float)
    keys = np.asarray(cells, dtype=np.int64).reshape(len(column), len(factors))
    return PlanTable(list(factors), keys, [[]], column, volume, **options)
