"""What was observed on each row, in the form that every family works with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Observations:
    """`y` is a rate or a proportion, whose variance is dispersion × V(mu) / `weight`."""

    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray | None = None
    size: np.ndarray | None = None  # the exposure or trials that the total was divided by

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Observations":
        offset, weight = None if self.offset is None else self.offset[rows], self.weight[rows]
        size = (
            weight if self.size is self.weight else None if self.size is None else self.size[rows]
        )
        return Observations(self.y[rows], weight, offset, size)

    @cached_property
    def claims(self) -> np.ndarray:
        """The places of the rows where y is not 0."""
        return np.flatnonzero(self.y != 0)

    @property
    def with_claims(self) -> "Observations":
        return self if len(self.claims) == len(self) else self._claim_rows

    @cached_property
    def _claim_rows(self) -> "Observations":
        return self[self.claims]

    def pooled(self) -> "Observations":
        """The rows with claims, and one row for all the others. It suits one rate for all."""
        if 2 * len(self.claims) > len(self):
            return self
        y, weight = self.with_claims.y, self.with_claims.weight
        rest = self.weight.sum() - weight.sum()
        if rest < weight.sum():  # the difference has lost digits
            rest = self.weight[self.y == 0].sum()
        return Observations(np.append(y, 0.0), np.append(weight, rest))

    def weighted(self, precision: np.ndarray | None) -> "Observations":
        """With each row's variance divided by its `precision`."""
        if precision is None:
            return self
        return Observations(self.y, self.weight * precision, self.offset, self.size)

    def total(self, rate: np.ndarray) -> np.ndarray:
        """A rate, back on the scale of the rows' totals."""
        return rate if self.size is None else rate * self.size

    @property
    def prior_weight(self) -> np.ndarray:
        return self.weight if self.size is None else self.weight / self.size
