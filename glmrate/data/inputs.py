"""Reading and checking the plain arrays that every measure takes."""

import zlib
from collections.abc import Mapping
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from glmrate._checks import Refuse, compare_indexes, refuse_rows, rows_at
from glmrate._distributed import Distributed, each, gather, kept
from glmrate._distributed.collections import is_shuffled, partitions_of
from glmrate.data.columns import (
    Column,
    Labels,
    as_column,
    refuse_name,
    refuse_non_finite,
    to_numbers,
)
from glmrate.data.dask_table import rows_named
from glmrate.data.table import is_dask
from glmrate.errors import DataError, count, first_few, warn

# Two rates this close, relatively, are one rate that multiplying and dividing has blurred.
ROUNDING = 1e-12
_FLOAT32_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class Inputs:
    """The arrays of one call. Each must have the length, and any index, of those before it."""

    def __init__(self, *, takes_dask: bool = False, refuse: Refuse = "any") -> None:
        self._takes_dask, self._refuse = takes_dask, refuse
        self._layout: tuple[str, list[tuple[int, int]], Distributed] | None = None
        self._length: tuple[str, int] | None = None
        self._index: tuple[str, pd.Index] | None = None
        self._float32: set[str] = set()

    def align(self, name: str, n_rows: int, index: pd.Index | None = None) -> None:
        if n_rows == 0:
            raise DataError(f"{name} is empty: it has 0 rows.")
        first, length = self._length = self._length or (name, n_rows)
        if n_rows != length:
            raise DataError(
                f"{name} has {count(n_rows, 'value')}, but {first} has {length:,}. "
                "They must have the same length, with one value for each row."
            )
        if index is not None:
            first, known = self._index = self._index or (name, index)
            if text := compare_indexes(name, index, first, known, self._refuse):
                warn(text)

    def column(self, values: Any, name: str) -> Column:
        """Numbers or labels, as they are."""
        refuse_name(values, name)
        if is_dask(values) or self._layout is not None:
            return self._distributed(values, name)
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        column = as_column(values, name)
        n_rows = len(column.codes if isinstance(column, Labels) else column)
        self.align(name, n_rows, values.index if isinstance(values, pd.Series) else None)
        return column

    def numbers(self, values: Any, name: str) -> np.ndarray:
        """Finite float64 values. May be a view of the user's data."""
        column = self.column(values, name)
        if isinstance(column, np.ndarray) and column.dtype == np.float32:
            self._float32.add(name)
        numbers = each(to_numbers, column, name)
        refuse_non_finite(numbers, name, _where)
        return numbers

    def losses(self, values: Any, name: str = "y_true") -> np.ndarray:
        """Observed totals. A recovery may make a row negative, but not the whole book."""
        losses = self.numbers(values, name)
        if (total := losses.sum()) <= 0:
            found = f"adds up to {total:g}" if losses.any() else "is zero in every row"
            raise DataError(
                f"There are no losses to judge by: {name} {found}. Use more rows, or a longer "
                "period."
            )
        return losses

    def exposure(self, values: Any, losses: np.ndarray | None = None) -> np.ndarray:
        """Exposure of each row, from an array or one number for all."""
        exposure = self.amounts(values, "exposure")
        least = exposure.min()
        if least < 0:
            refuse_rows(exposure < 0, "exposure is negative", _where, exposure)
        if least == 0 and losses is not None:
            claims, cure = (
                (exposure == 0) & (losses != 0),
                "A claim needs exposure: correct or remove those rows.",
            )
            refuse_rows(claims, "There are losses on zero exposure", _where, cure=cure)
        if least == 0 and not exposure.any():
            raise DataError("exposure is zero in every row, so there is nothing to measure.")
        return exposure

    def positive(self, values: Any, name: str, among: np.ndarray | None = None) -> np.ndarray:
        """A premium, or anything else to divide by. With `among`, only those rows must be."""
        amounts = self.amounts(values, name)
        if amounts.min() <= 0:
            bad = amounts <= 0 if among is None else (amounts <= 0) & among
            refuse_rows(bad, f"{name} must be positive, but is zero or negative", _where, amounts)
        return amounts

    def base(self, losses: np.ndarray, exposure: Any, premium: Any) -> tuple[str, np.ndarray]:
        """Whichever of exposure and premium was given, with its name."""
        if (exposure is None) == (premium is None):
            raise DataError(
                f"Give exactly one of exposure= and premium=, not "
                f"{'neither' if exposure is None else 'both'}. exposure= ranks the rows by "
                "predicted rate (use exposure=1 for equal rows); premium= ranks them by "
                "prediction over today's premium."
            )
        if premium is None:
            return "exposure", self.exposure(exposure, losses)
        return "premium", self.positive(premium, "premium")

    def rounding(self, *names: str) -> float:
        """How far apart two equal ratios of these arrays may have come out."""
        return _FLOAT32_ROUNDING if self._float32.intersection(names) else ROUNDING

    def _distributed(self, values: Any, name: str) -> Any:
        """A Dask column, computed once. Its partitions must match those of the columns before."""
        if not self._takes_dask:
            raise DataError(
                f"{name} is a Dask column, and this needs every row on one machine. Bring it into "
                "memory with compute(). Lift, actual against expected and Gini take Dask."
            )
        if not is_dask(values) or (self._length is not None and self._layout is None):
            raise DataError(
                f"Some columns are Dask columns and others are in memory, as {name} shows. "
                "Take them all from one Dask table."
            )
        if is_shuffled(values):  # `rows_together` has computed those that it could find
            raise DataError(
                f"{name} comes from a merge or a shuffle, and computed alone its rows may be in "
                "another order than the other columns'. Call persist() on its table first."
            )
        parts = kept(each(_read_partition, partitions_of(values), name))
        layout, kinds = map(list, zip(*gather(tuple, parts[1]), strict=True))
        self.align(name, sum(size for size, _ in layout))
        column = parts[0].only(size for size, _ in layout)
        first, known, _ = self._layout = self._layout or (name, layout, column)
        if layout != known:
            raise DataError(
                f"The partitions of {name} do not hold the same rows as those of {first}. "
                "Take both from the same Dask table."
            )
        if "float32" in kinds:
            self._float32.add(name)
        return Distributed.viewing(column, is_numeric="labels" not in kinds)

    def amounts(self, values: Any, name: str) -> np.ndarray:
        """Like `numbers`, but one number may stand for every row."""
        if isinstance(values, Real) and self._layout is not None:
            amount = Inputs().numbers([values], name)[0]
            return np.ones_like(self._layout[2], dtype=np.float64) * amount
        if isinstance(values, Real) and self._length is not None:
            values = np.full(self._length[1], float(values))
        return self.numbers(values, name)


def named_scores(scores: Any) -> dict[str, Any]:
    """The arrays of a dict, or the columns of a table, by name."""
    if is_dask(scores) and hasattr(scores, "columns"):
        scores = {name: scores[name] for name in scores.columns}
    if not isinstance(scores, Mapping | pd.DataFrame):
        frame = nw.from_native(scores, eager_only=True, pass_through=True)
        if not isinstance(frame, nw.DataFrame):
            raise DataError(
                "scores must be a table with a column for each score, or a dict such as "
                f'{{"old": old, "new": new}}, not a {type(scores).__name__}.'
            )
        scores = frame.to_dict()
    pairs = [(str(name), values) for name, values in scores.items()]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise DataError(
            "scores needs at least one score, each with a name of its own, but has "
            f"[{first_few(name for name, _ in pairs)}]."
        )
    return dict(pairs)


def _read_partition(values: Any, name: str) -> tuple[Column, tuple[tuple[int, int], str]]:
    """The column, with its length, a checksum of its index, and its kind."""
    if isinstance(values, Labels):
        return values, ((len(values.codes), 0), "labels")
    column, index = Inputs().column(values, name) if len(values) else np.zeros(0), 0
    if hasattr(values, "index"):
        index = zlib.crc32(pd.util.hash_pandas_object(values.index).to_numpy().data)
    return column, (
        (len(values), index),
        "labels" if isinstance(column, Labels) else column.dtype.name,
    )


def _where(mask: np.ndarray) -> str:
    return rows_named(mask, each(rows_at, mask)) if isinstance(mask, Distributed) else rows_at(mask)
