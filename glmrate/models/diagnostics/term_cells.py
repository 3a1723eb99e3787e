"""A term's variables as cells, among which its test's reference distribution is drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy import special

from glmrate.design.factors import Factor
from glmrate.design.terms import Variable
from glmrate.engine.selection.reference import Cells, Reference, Residuals, ranking_key, reference
from glmrate.engine.selection.scores import Rao

_TAILS = np.array([0.001, 0.005, 0.02])  # a number's extreme values weigh most in its slope
TEST_COLUMNS = ["df", "statistic", "p_value"]


@dataclass(frozen=True)
class Axis:
    """A factor's codes; or a curve's bands, with a constant and its columns at each."""

    codes: np.ndarray
    size: int
    basis: np.ndarray | None = None

    @classmethod
    def of(cls, variable: Variable, rows: np.ndarray) -> "Axis":
        if isinstance(variable, Factor):
            return cls(rows, max(len(variable.levels), int(rows.max()) + 1))
        gaps, glimpse = np.isnan(rows), rows[:: len(rows) // 20_000 + 1]
        inner = np.linspace(0, 1, len(variable.labels) + 6)[1:-1]
        glimpse = np.append(glimpse[~np.isnan(glimpse)], 0.0 if gaps.all() else rows[~gaps][0])
        edges = np.unique(np.quantile(glimpse, np.r_[_TAILS, inner, 1 - _TAILS], method="nearest"))
        # A value that is an edge has a band of its own, since it may be a common one.
        codes = np.searchsorted(edges, rows, "left") + np.searchsorted(edges, rows, "right")
        size = 2 * len(edges) + 2
        codes[gaps] = size - 1
        means = np.bincount(codes, rows, size) / np.maximum(np.bincount(codes, None, size), 1)
        return cls(codes, size, np.column_stack([np.ones(size), variable.columns(means).T]))

    def columns(self, levels: np.ndarray) -> np.ndarray:
        return np.eye(self.size)[levels] if self.basis is None else self.basis[levels]


def joint_codes(axes: Sequence[Axis]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's cell, and each axis's level in each cell that has rows."""
    keys = np.zeros(len(axes[0].codes), np.int64)
    for axis in axes:
        keys *= axis.size
        keys += axis.codes
    sizes = [axis.size for axis in axes]
    if math.prod(sizes) > len(keys):
        codes, seen = pd.factorize(keys, sort=True)
    else:
        is_seen = np.bincount(keys) > 0
        codes, seen = (np.cumsum(is_seen) - 1)[keys], np.flatnonzero(is_seen)
    return codes, list(np.unravel_index(seen, sizes))


def term_reference(axes: Sequence[Axis], residuals: Residuals, df: int) -> Reference:
    """For the product of the axes, given every product of fewer of them."""
    codes, levels = joint_codes(axes)
    size = len(levels[0])

    def product(places: list[int]) -> np.ndarray:
        columns = (axes[place].columns(levels[place]) for place in places)
        return reduce(_by_row, columns, np.ones((size, 1)))

    every = list(range(len(axes)))
    smaller = np.hstack([product(every[:place] + every[place + 1 :]) for place in every])
    larger = None if all(axis.basis is None for axis in axes) else product(every)
    return reference(residuals, Cells(codes, *residuals.by_cell(codes, size), smaller, larger), df)


def judged(rao: Rao, by: Reference | None, residuals: Residuals) -> tuple[int, float, float, float]:
    """The `TEST_COLUMNS`, and a last figure that `most_significant_first` takes away."""
    if by is None or not residuals.pearson > 0:
        return rao.df, np.nan, np.nan, np.nan
    chi_square = by.chi_square(rao)
    statistic = rao.statistic / (residuals.pearson * by.design_effect)
    return rao.df, statistic, float(special.chdtrc(rao.df, chi_square)), chi_square


def most_significant_first(tests: pd.DataFrame) -> pd.DataFrame:
    key = ranking_key(tests["chi_square"].to_numpy(float), tests["df"].to_numpy(float))
    order = np.lexsort((-key, tests["p_value"].to_numpy(float)))
    return tests.iloc[order].drop(columns="chi_square").reset_index(drop=True)


def _by_row(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    products = (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)
    return products[:, products.any(axis=0)]
