"""Actual against expected totals: by predicted rate, by two models' ratio, or by any column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate._distributed import Distributed
from glmrate.data.columns import Labels, plain_value
from glmrate.data.dask_table import rows_together
from glmrate.data.inputs import Inputs
from glmrate.data.levels import match
from glmrate.errors import DataError, first_few
from glmrate.validation.distributed import distributed_bins, distributed_groups
from glmrate.validation.grouping import Bins, group_rows, level_column, name_of
from glmrate.validation.intervals import divide, total_interval
from glmrate.validation.ranking import equal_bins


@rows_together
def lift_table(
    y_true: Any,
    y_pred: Any,
    *,
    exposure: Any,
    bins: int = 10,
    rebalance: bool = False,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Compare actual with expected in bins of equal exposure, from lowest predicted rate up.

    Rows with the same rate stay in one bin, so a tariff with few rates may fill fewer bins.

    Parameters
    ----------
    y_true, y_pred : array-like
        The observed and the expected total of each row, exposure included.
    exposure : array-like or float
        The exposure of each row; 1 for equal rows.
    bins : int
        The number of bins.
    rebalance : bool
        First scale the expected total to the actual one.
    confidence : float
        The level of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``bin`` (from 1); the totals ``exposure``, ``actual`` and ``expected``; ``actual_rate``
        with its interval ``ci_low`` to ``ci_high``; ``expected_rate``; and ``ratio`` (actual over
        expected) with its interval ``ratio_low`` to ``ratio_high``.

    Examples
    --------
    >>> import glmrate as gr
    >>> claims, expected, years = [1, 1, 2, 1], [0.5, 1.5, 0.75, 2.25], [1, 3, 0.5, 1.5]
    >>> gr.lift_table(claims, expected, exposure=years).iloc[:, :5]
       bin  exposure  actual  expected  actual_rate
    0    1       4.0     2.0       2.0          0.5
    1    2       2.0     3.0       3.0          1.5
    """
    inputs = Inputs(takes_dask=True)
    actual = inputs.losses(y_true)
    expected = inputs.numbers(y_pred, "y_pred")
    volume = inputs.exposure(exposure, actual)
    groups = _bins(expected, volume, volume, bins, inputs.rounding("y_pred", "exposure"))
    table = _totals(groups, actual, volume, {"expected": expected}, rebalance, confidence)
    table.insert(0, "bin", table.index + 1)
    return _with_ratio(table)


@rows_together
def double_lift_table(
    y_true: Any,
    a: Any,
    b: Any,
    *,
    exposure: Any,
    bins: int = 10,
    rebalance: bool = False,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Compare two models where they disagree, in bins of equal exposure ordered by ``a / b``.

    The better model is the one that the actual rate follows in the first and last bins.

    Parameters
    ----------
    y_true, a, b : array-like
        The observed total of each row, and two models' expected totals. `b` must be positive
        wherever there is exposure.
    exposure, bins, confidence
        As in `lift_table`.
    rebalance : bool
        First scale both expected totals to the actual one. Use it when `b` is a premium.

    Returns
    -------
    pandas.DataFrame
        ``bin``; the totals ``exposure``, ``actual``, ``expected_a`` and ``expected_b``;
        ``actual_rate`` with ``ci_low`` and ``ci_high``; ``expected_a_rate``, ``expected_b_rate``
        and ``a_over_b``.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.double_lift_table([0, 1, 2, 5], [1, 1, 3, 3], [2, 2, 2, 2], exposure=1).iloc[:, :5]
       bin  exposure  actual  expected_a  expected_b
    0    1       2.0     1.0         2.0         4.0
    1    2       2.0     7.0         6.0         4.0
    """
    inputs = Inputs(takes_dask=True)
    actual = inputs.losses(y_true)
    volume = inputs.exposure(exposure, actual)
    first, second = inputs.numbers(a, "a"), inputs.positive(b, "b", volume > 0)
    groups = _bins(first, second, volume, bins, inputs.rounding("a", "b"))
    models = {"expected_a": first, "expected_b": second}
    table = _totals(groups, actual, volume, models, rebalance, confidence)
    table.insert(0, "bin", table.index + 1)
    return table.assign(a_over_b=table["expected_a"] / table["expected_b"])


@rows_together
def actual_vs_expected(
    y_true: Any,
    y_pred: Any,
    by: Any,
    *,
    exposure: Any = 1,
    bins: Bins = 10,
    rebalance: bool = False,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Compare actual with expected for each level of any column, in the model or not.

    Parameters
    ----------
    y_true, y_pred : array-like
        The observed and the expected total of each row, exposure included.
    by : array-like
        The column to group by. Missing values form the level "(missing)".
    exposure : array-like or float
        The exposure of each row. Left out, each row counts as 1.
    bins : int, list of float or None
        For a numeric `by`: the number of bands of equal exposure, or their edges. A column with
        no more values than `bins` is not banded, nor is any column if `bins` is None.
    rebalance : bool
        First scale the expected total to the actual one, which takes out a change of level.
    confidence : float
        The level of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``level``, then the columns of `lift_table`.

    Examples
    --------
    >>> import glmrate as gr
    >>> table = gr.actual_vs_expected([1, 1, 2, 1], [1, 3, 0.5, 1.5], list("AABB"))
    >>> table[["level", "actual", "expected", "ratio"]]
      level  actual  expected  ratio
    0     A     2.0       4.0    0.5
    1     B     3.0       2.0    1.5
    """
    inputs = Inputs(takes_dask=True)
    actual = inputs.losses(y_true)
    expected = {"expected": inputs.numbers(y_pred, "y_pred")}
    volume = inputs.exposure(exposure, actual)
    column = inputs.column(by, "by")
    levels = _levels(column, volume, bins)
    table = _with_ratio(_totals(levels.codes, actual, volume, expected, rebalance, confidence))
    table.insert(0, "level", level_column(levels))
    is_numeric = (
        column.is_numeric if isinstance(column, Distributed) else isinstance(column, np.ndarray)
    )
    table.attrs = {"by": name_of(by), "numeric": is_numeric}
    return table


@rows_together
def one_way_table(
    y_true: Any,
    by: Any,
    *,
    exposure: Any,
    bins: Bins = 10,
    base: Any = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Give the observed rate of each level of one column, ignoring all others.

    Where these relativities differ from a model's, the column is correlated with other factors.

    Parameters
    ----------
    y_true : array-like
        The observed total of each row.
    by, bins, confidence
        As in `actual_vs_expected`.
    exposure : array-like or float
        Years for a frequency or pure premium, claims for a severity, premium for a loss ratio.
    base : optional
        The level whose relativity is 1; by default, the one with most exposure.

    Returns
    -------
    pandas.DataFrame
        ``level``, ``exposure``, ``actual``, ``actual_rate`` with ``ci_low`` and ``ci_high``, and
        ``relativity``, which is NaN if the base level has no losses.

    Examples
    --------
    >>> import glmrate as gr
    >>> table = gr.one_way_table([1, 1, 2, 1], list("AABB"), exposure=[1, 3, 0.5, 1.5])
    >>> table[["level", "exposure", "actual_rate", "relativity"]]
      level  exposure  actual_rate  relativity
    0     A       4.0          0.5         1.0
    1     B       2.0          1.5         3.0
    """
    inputs = Inputs(takes_dask=True)
    actual = inputs.losses(y_true)
    volume = inputs.exposure(exposure, actual)
    levels = _levels(inputs.column(by, "by"), volume, bins)
    table = _totals(levels.codes, actual, volume, {}, False, confidence)
    table.insert(0, "level", level_column(levels))
    if base is None:  # the first of near ties, so that row order cannot change it
        place = int(np.argmax(table["exposure"] >= table["exposure"].max() * (1 - 1e-10)))
    elif (place := match([plain_value(base, "base")], levels.values)[0]) < 0:
        raise DataError(f"The base {base!r} is not one of the levels {first_few(levels.values)}.")
    rates = table["actual_rate"].to_numpy()
    table["relativity"] = divide(rates, rates[place])
    table.attrs["by"] = name_of(by)
    return table


def _levels(column: Any, exposure: np.ndarray, bins: Bins) -> Labels:
    return (distributed_groups if isinstance(column, Distributed) else group_rows)(
        column, exposure, bins
    )


def _bins(
    top: np.ndarray, bottom: np.ndarray, exposure: np.ndarray, bins: int, rounding: float
) -> np.ndarray:
    if isinstance(top, Distributed):
        return distributed_bins(top / bottom, exposure, whole_number("bins", bins), rounding)
    live = exposure > 0
    ranked = equal_bins(
        top[live] / bottom[live], exposure[live], whole_number("bins", bins), rounding
    )
    # A row without exposure has no rate, but anything expected of it belongs in the totals.
    groups = np.full(len(live), ranked.max())
    groups[live] = ranked
    return groups


def _totals(
    groups: np.ndarray,
    actual: np.ndarray,
    exposure: np.ndarray,
    models: Mapping[str, np.ndarray],
    rebalance: bool,
    confidence: float,
) -> pd.DataFrame:
    volume = np.bincount(groups, exposure)
    columns = {"exposure": volume, "actual": np.bincount(groups, actual)}
    for name, expected in models.items():
        columns[name] = np.bincount(groups, expected)
        if rebalance:
            if expected.sum() <= 0:
                raise DataError(f"Cannot rebalance: {name} adds up to {expected.sum():g}.")
            columns[name] *= actual.sum() / expected.sum()
    shape = next(iter(models.values()), exposure)
    if (shape[exposure > 0] <= 0).any() or shape.min() < 0:
        shape = exposure
    low, high = total_interval(groups, actual, shape, confidence)
    totals = {"actual_rate": columns["actual"], "ci_low": low, "ci_high": high}
    totals |= {f"{name}_rate": columns[name] for name in models}
    return pd.DataFrame(columns | {name: divide(total, volume) for name, total in totals.items()})


def _with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    expected = table["expected_rate"].where(table["expected_rate"] > 0)
    return table.assign(
        ratio=table["actual_rate"] / expected,
        ratio_low=table["ci_low"] / expected,
        ratio_high=table["ci_high"] / expected,
    )
