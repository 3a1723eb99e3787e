"""The columns with a role: the response, exposure, weights and trials."""

from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from glmrate._checks import refuse_rows
from glmrate._distributed import Distributed, each, gather
from glmrate.data.columns import (
    as_column,
    refuse_name,
    refuse_non_finite,
    to_numbers,
)
from glmrate.data.expressions import Expression
from glmrate.data.table import Table, is_dask
from glmrate.errors import DataError, warn

_EMPTY = "The table is empty: it has 0 rows."
_IDLE = "Every row has zero weight or zero exposure, so there is nothing to use."


class NoRowsError(DataError):
    """No row has weight and exposure, which one partition of a table may well lack."""


@dataclass(frozen=True)
class Experience:
    """The rows that carry information, with what was observed on them."""

    table: Table
    y: np.ndarray
    exposure: np.ndarray | None
    trials: np.ndarray | None
    prior_weight: np.ndarray | None  # weights × sample_weight
    volume: np.ndarray  # exposure × trials × prior weight, always positive
    kept: np.ndarray | None  # positions in the user's table, if some rows carry nothing
    n_given: int
    n_zero_exposure: int
    name: str  # of the response

    def scatter(self, values: np.ndarray, fill: float) -> np.ndarray:
        """One value for each row of the user's table."""
        if self.kept is None:
            return values
        whole = np.full(self.n_given, fill)
        whole[self.kept] = values
        return whole


@dataclass(frozen=True)
class Cap:
    """How the losses of a severity were limited: to `limit` a claim, or by a column of excesses."""

    limit: float | None
    claims: str | None
    excess: str | None

    def apply(self, table: Table, loss: np.ndarray) -> np.ndarray:
        if not loss.any():
            return loss
        if self.limit is not None:
            claims = 1.0 if self.claims is None else read_amounts(table, self.claims, "claims")
            return np.minimum(loss, self.limit * claims)
        above = read_amounts(table, str(self.excess), "excess")
        # No whole loss is as small as its excess, so such losses have been capped already.
        return loss if ((above > 0) & (above >= loss)).any() else loss - above


@dataclass(frozen=True)
class Roles:
    """Which column does what."""

    response: Expression | None = None
    exposure: str | None = None
    weights: str | None = None
    trials: str | None = None
    cap: Cap | None = None

    def __post_init__(self) -> None:
        for role in ("exposure", "weights", "trials"):
            check_column_name(role, getattr(self, role))
        if len(set(self.columns)) < len(self.columns):
            raise DataError(
                f"One column has two of the roles exposure, weights and trials: {self.columns}. "
                "Exposure is a weight already, so it would count twice."
            )
        for role in ("exposure", "trials"):
            name = getattr(self, role)
            if name is not None and self.response is not None and self.response.is_per(name):
                raise DataError(
                    f"{self.response.name} is already divided by {name!r}, and {role}= would "
                    f"divide it again. Put the total on the left, or use weights={name!r}."
                )

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.exposure, self.weights, self.trials) if name is not None]

    def amounts(self, table: Table, role: str) -> np.ndarray | None:
        """The exposure, weights or trials of each row, or None if the model has none."""
        name = getattr(self, role)
        return None if name is None else read_amounts(table, name, role)

    def experience(self, table: Table, y: Any, sample_weight: Any = None) -> Experience:
        if isinstance(table, Distributed):
            return _distributed_experience(table, each(self.live_rows, table, y, sample_weight))
        if table.n_rows == 0:
            raise DataError(_EMPTY)
        experience = self.live_rows(table, y, sample_weight)
        if experience.table.n_rows == 0:
            raise NoRowsError(_IDLE)
        return experience

    def live_rows(self, table: Table, y: Any, sample_weight: Any) -> Experience:
        """There may be none, as in an empty partition."""
        # In another letter case, one column could still take two roles.
        named = [n and (table.find(n) or n) for n in (self.exposure, self.weights, self.trials)]
        Roles(exposure=named[0], weights=named[1], trials=named[2])
        exposure, trials = self.amounts(table, "exposure"), self.amounts(table, "trials")
        given = None if y is None else vector(y, "y", table)
        prior = multiply(self.amounts(table, "weights"), _sample_weight(sample_weight, table))
        n_given, kept = table.n_rows, None
        if prior is not None and not prior.all():  # these rows teach nothing, whatever they hold
            kept = np.flatnonzero(prior)
            table = table.take(kept)
            given, exposure, trials, prior = (
                _take(a, kept) for a in (given, exposure, trials, prior)
            )
        observed, name = self._response(table, given)

        size, n_weighted = multiply(exposure, trials), table.n_rows
        if size is not None and not size.all():
            if (claims := (size == 0) & (observed != 0)).any():
                raise DataError(
                    f"{name!r} is not zero where {self.exposure or self.trials!r} is zero, in "
                    f"{table.where(claims)}. A claim needs exposure: correct or remove those rows."
                )
            live = np.flatnonzero(size)
            table, observed, kept = (
                table.take(live),
                observed[live],
                live if kept is None else kept[live],
            )
            exposure, trials, prior, size = (
                _take(a, live) for a in (exposure, trials, prior, size)
            )
        if self.cap is not None:
            observed = self.cap.apply(table, observed)
        volume = multiply(size, prior)
        return Experience(
            table=table,
            y=observed,
            exposure=exposure,
            trials=trials,
            prior_weight=prior,
            volume=np.ones(table.n_rows) if volume is None else volume,
            kept=kept,
            n_given=n_given,
            n_zero_exposure=n_weighted - table.n_rows,
            name=name,
        )

    def _response(self, table: Table, given: np.ndarray | None) -> tuple[np.ndarray, str]:
        response = self.response
        if given is None:
            if response is None:
                raise DataError(
                    "This model requires y to be passed, but the target y is None. "
                    'Pass y, or name it in the formula, as in "claims ~ Area".'
                )
            return response.numbers(table, allow_missing=False), response.name
        refuse_non_finite(given, "y", table.where)
        if response is None:
            return given, "y"
        if all(table.find(name) is not None for name in response.columns):
            in_table = response.numbers(table, allow_missing=False)
            if (differ := ~np.isclose(given, in_table, rtol=1e-6, atol=0)).any():
                raise DataError(
                    f"y differs from {response.name!r}, the formula's left side, in "
                    f"{table.where(differ)}. Give the response in one place only."
                )
        return given, response.name


def _distributed_experience(table: Any, parts: Distributed) -> Any:
    """The partitions that have live rows, with the counts and totals that every fit asks for."""

    def facts(own: Experience) -> tuple[Any, ...]:
        absent = [n for n in ("exposure", "trials", "prior_weight") if getattr(own, n) is None]
        counts = len(own.y), own.n_given, own.n_zero_exposure
        return counts, own.y.min(initial=np.inf), own.volume.sum(), absent, own.name

    counts, lows, volumes, absent, names = zip(*gather(facts, parts), strict=True)
    n_rows, n_given, n_zero_exposure = np.sum(counts, axis=0).tolist()
    if not n_rows:
        raise DataError(_IDLE if n_given else _EMPTY)
    live = parts.only(own[0] for own in counts)
    return Distributed.viewing(
        live,
        table=table.like(live.table, n_rows=n_rows),
        y=Distributed.viewing(live.y, min=lambda: min(lows)),
        volume=Distributed.viewing(live.volume, sum=lambda: sum(volumes)),
        n_given=n_given,
        n_zero_exposure=n_zero_exposure,
        name=names[0],
        **dict.fromkeys(absent[0]),
    )


def check_column_name(role: str, name: Any) -> None:
    if name is not None and not isinstance(name, str):
        raise DataError(
            f'{role}= takes the name of a column of X, as in {role}="{role.title()}", so that it '
            f"follows the rows through splits and pipelines. It was given a {type(name).__name__}."
        )


def multiply(a: np.ndarray | None, b: np.ndarray | None) -> np.ndarray | None:
    """The product, where None stands for ones."""
    return b if a is None else a if b is None else a * b


def vector(values: Any, name: str, table: Table) -> np.ndarray:
    """One float for each row of the table, from an array, a list or a series."""
    refuse_name(values, name)
    if is_dask(values):
        raise DataError(f"{name} is a Dask column, but X is in memory. Take both from one table.")
    if isinstance(values, pd.Series | pd.DataFrame):
        table.check_index(name, values.index)
    if not isinstance(nw.from_native(values, series_only=True, pass_through=True), nw.Series):
        values = np.asarray(values)
        if values.shape[1:] == (1,) and name == "y":
            warn(
                "A column-vector y was passed when a 1d array was expected.", DataConversionWarning
            )
        elif values.ndim != 1:
            raise DataError(f"{name} must have one value a row, but has shape {values.shape}.")
    numbers = to_numbers(as_column(values, name), name)
    if len(numbers) != table.n_rows:
        raise DataError(f"{name} has {len(numbers):,} values, but X has {table.n_rows:,} rows.")
    return numbers


def _take(values: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[rows]


def _sample_weight(values: Any, table: Table) -> np.ndarray | None:
    if values is None:
        return None
    if isinstance(values, int | float | np.number):
        values = np.full(table.n_rows, values)
    weight = vector(values, "sample_weight", table)
    refuse_non_finite(weight, "sample_weight", table.where)
    _refuse_negative(weight, "sample_weight", table)
    return weight


def _refuse_negative(values: np.ndarray, subject: str, table: Table) -> None:
    refuse_rows(values < 0, f"{subject} is negative", table.where, values)


def read_amounts(table: Table, name: str, argument: str) -> np.ndarray:
    """The column that `argument` names: numbers, with none missing or negative."""
    check_column_name(argument, name)
    table.require(name, f", which {argument}= names")
    values = Expression.of_column(name).numbers(table, allow_missing=False)
    _refuse_negative(values, f"The {argument} column {name!r}", table)
    return values
