"""From a column for each age of development to a row for each."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from glmrate.data.expressions import Expression
from glmrate.data.table import Table, as_table
from glmrate.errors import DataError, first_few, warn


def stack_ages(
    X: Any,
    ages: Mapping[str, float],
    *,
    value: str = "claims",
    age: str = "age",
    group: str = "subject",
    incremental: bool = False,
    origin: str | None = None,
    through: float | None = None,
) -> pd.DataFrame:
    """Stack a table that has a column for each age, for a joint model of trend and development.

    Each row gives a row for every age that it has reached, with its other columns repeated, the
    full exposure among them. A missing value is an age not yet reached.

    Parameters
    ----------
    X : table
        A row for each policy and accident year.
    ages : dict
        The age of each column, as in ``{"paid_12": 12, "paid_24": 24}``.
    value, age, group : str
        Names for the new columns: the cumulative value, its age, and the position of its row in
        ``X``, which is the group for `GEE` or for ``cov_group``.
    incremental : bool, default False
        The columns hold each age's own increase, and are to be added up.
    origin : str, optional
    through : float, optional
        The column of accident years, and the last calendar year observed. Later ages, taken as
        months, are left out. Use these where the future is filled with zeros.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import glmrate as gr
    >>> wide = {"year": [2008, 2009], "paid_12": [5, 6], "paid_24": [8, None]}
    >>> gr.stack_ages(wide, {"paid_12": 12, "paid_24": 24})
       year  subject  age  claims
    0  2008        0   12     5.0
    1  2008        0   24     8.0
    2  2009        1   12     6.0
    """
    table, names = as_table(X), _by_age(ages)
    kept, new = [name for name in table.names if name not in ages], [group, age, value]
    if clashes := [name for name in new if name in kept or new.count(name) > 1]:
        raise DataError(
            f"The result would have more than one column {first_few(dict.fromkeys(clashes))}. "
            "Choose other names with value=, age= and group=."
        )
    months = np.array([ages[name] for name in names])
    columns = [Expression.of_column(name).numbers(table, allow_missing=True) for name in names]
    values = np.where(_reached(table, months, origin, through), np.column_stack(columns), np.nan)
    known = ~np.isnan(values)
    _check_gaps(table, known, incremental)
    if not incremental and _falls(values):
        warn(
            "Many values fall with age, which cumulative ones seldom do. If they are not "
            "cumulative, pass incremental=True; if the future is zeros, origin= and through=."
        )
    rows, places = np.nonzero(known)
    stacked = _frame(X).drop(columns=names).take(rows).reset_index(drop=True)
    stacked[group], stacked[age] = rows, months[places]
    stacked[value] = (values.cumsum(axis=1) if incremental else values)[known]
    return stacked


def _by_age(ages: Any) -> list[str]:
    numbers = np.array(list(ages.values()) if isinstance(ages, Mapping) else [])
    if not numbers.size or numbers.dtype.kind not in "iuf" or len(set(numbers)) < len(numbers):
        raise ValueError(
            'ages gives each column an age of its own, as in {"paid_12": 12, "paid_24": 24}, '
            f"not {ages!r}."
        )
    return sorted(ages, key=ages.get)


def _reached(
    table: Table, months: np.ndarray, origin: str | None, through: float | None
) -> np.ndarray | bool:
    if origin is None and through is None:
        return True
    if origin is None or through is None:
        raise ValueError('origin= and through= go together, as in origin="year", through=2009.')
    years = Expression.of_column(origin).numbers(table, allow_missing=False)
    return years[:, None] + months / 12 <= through + 1 + 1e-9


def _check_gaps(table: Table, known: np.ndarray, incremental: bool) -> None:
    if (empty := known.sum(axis=1) == 0).any():
        raise DataError(
            f"No age has a value in {table.where(empty)}, which would be lost. "
            "Remove those rows, or fill in zeros where there were no claims."
        )
    if (gaps := (known[:, 1:] & ~known[:, :-1]).sum(axis=1) > 0).any():
        found = f"An age is missing before a later one that is known, in {table.where(gaps)}"
        if incremental:
            raise DataError(f"{found}, so the increments cannot be added up. Fill in zeros.")
        warn(f"{found}. Those ages are left out: fill in zeros if they had no claims.")


def _falls(values: np.ndarray) -> bool:
    """Whether, from some age to the next, the total loses a quarter or many values vanish."""
    change = np.diff(values, axis=1)
    before = np.where(np.isnan(change), 0, values[:, :-1])
    shrinks = np.nansum(change, axis=0) < -np.abs(before).sum(axis=0) / 4
    vanish = ((before > 0) & (values[:, 1:] == 0)).sum(axis=0) > (before > 0).sum(axis=0) / 20
    return bool((shrinks | vanish).any())


def _frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame | Mapping):
        return pd.DataFrame(X)
    return nw.from_native(X, eager_only=True).to_pandas()
