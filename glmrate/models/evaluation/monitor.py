"""How a model in force holds up, period by period and peril by peril."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import tail_probability
from glmrate.data.inputs import Inputs
from glmrate.errors import DataError, first_few, relayed_warnings, warn
from glmrate.models.evaluation.factors.subject import Subject
from glmrate.models.evaluation.perils import experience_by_peril, peril_exposures
from glmrate.validation.data_check.mix import stability_index
from glmrate.validation.exploring.columns import Grouped
from glmrate.validation.gini import gini_index
from glmrate.validation.grouping import group_rows, in_periods, level_column, name_of, readable
from glmrate.validation.intervals import divide
from glmrate.validation.lift import actual_vs_expected

TOTAL = "(total)"
_MOST_PERIODS = 120  # a number with more values is banded
_THIN = 0.01  # levels with less of the exposure are pooled, or their noise would pass for a shift


def monitor(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    by: Any,
    sample_weight: Any = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Follow a model through time: its level, how well it sorts risk, and the shift in mix.

    Parameters
    ----------
    model : fitted model, pipeline or plan
    X : table
        The policies of every period.
    y : array-like or table, optional
        Each row's total, or a column for each peril. Leave it out if the formulas have left sides.
    by : str or array-like
        Each row's period, or its column. Dates become years, or months if in only one or two.
    sample_weight : array-like, optional
    confidence : float
        The level of the intervals.

    Returns
    -------
    pandas.DataFrame
        A row for each ``period``. A model of several perils has these for the ``peril``
        "(total)", and then for each of its own. The columns are the totals ``exposure``,
        ``actual`` and ``expected``; their ``ratio``, from ``ratio_low`` to ``ratio_high``; and
        ``gini``, from ``gini_low`` to ``gini_high``. The mix is compared with the first period's:
        ``mix_change`` is the change in the expected rate, ``psi`` is the largest population
        stability index of a rating column, and ``psi_column`` names that column.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    >>> later = {"zone": list("ABAB"), "years": [2, 2, 1, 3], "claims": [1, 3, 2, 8]}
    >>> table = gr.monitor(model, later, by=[2025, 2025, 2026, 2026])
    >>> table[["period", "ratio", "mix_change", "psi"]].round(2)
       period  ratio  mix_change   psi
    0    2025    1.0        0.00  0.00
    1    2026    2.0        0.25  0.27
    """
    tail_probability(confidence)
    subject = Subject.of(model, X, y, sample_weight)
    rows, name = np.flatnonzero(subject.totals[2]), by if isinstance(by, str) else name_of(by)
    if isinstance(by, str):
        subject.source(by).require(by, ", which by= names")
        column = subject.source(by).column(by)
    else:
        inputs = Inputs()
        inputs.align("X", subject.given.n_rows, subject.given.index)
        column = inputs.column(by, "by")
    column, exposure = in_periods(column.take(rows)), subject.totals[2][rows]
    is_fine = isinstance(column, np.ndarray) and pd.Series(column).nunique() > _MOST_PERIODS
    periods = readable(group_rows(column, exposure, 10 if is_fine else None))
    if len(periods.values) < 2:
        raise DataError(
            f"{name or 'by'!r} has only one value, {periods.values[0]!r}, so there are no periods "
            "to compare. Pass rows of several periods, or judge these with gr.report."
        )
    if len(periods.values) > max(_MOST_PERIODS, len(rows) / 4):
        raise DataError(
            f"{name or 'by'!r} has {len(periods.values):,} values in {len(rows):,} rows, so it "
            "looks like an identifier. Name a column of years, quarters or dates."
        )
    with relayed_warnings():  # pricing the total has given them
        perils = experience_by_peril(subject.model, subject.reached, y)
    if peril_exposures(subject.model) and not perils:
        warn("Only the total is judged. To see each peril, pass y with a column for each.")
    books = {TOTAL: subject.totals} | {
        peril: [amounts * subject.weights for amounts in own] for peril, own in perils.items()
    }
    shifts = _shifts(subject, rows, periods.codes, name)
    parts, rough = [], []
    for peril, book in books.items():
        actual, expected, volume = (amounts[rows] for amounts in book)
        with relayed_warnings() as found:
            part = performance(actual, expected, volume, periods.codes, confidence)
        rough += [peril] * bool(found)  # the warning about large losses, from each period
        rates = divide(part["expected"].to_numpy(), part["exposure"].to_numpy())
        part = part.assign(mix_change=divide(rates, rates[0]) - 1, **shifts)
        if perils:
            part.insert(0, "peril", peril)
        part.insert(0, "period", level_column(periods))
        parts.append(part)
    if rough:
        whose = f" of {first_few(rough)}" if perils else ""
        warn(
            f"A few large losses decide these figures{whose}, so their intervals are rough. Pass "
            "capped losses as y, and follow the excess apart."
        )
    table = pd.concat(parts, ignore_index=True)
    table.attrs["by"] = name
    return table


def performance(
    actual: np.ndarray,
    expected: np.ndarray,
    exposure: np.ndarray,
    groups: np.ndarray,
    confidence: float,
) -> pd.DataFrame:
    """Each group's totals, their ratio and its Gini index. What cannot be measured is NaN."""
    totals = {"exposure": exposure, "actual": actual, "expected": expected}
    table = pd.DataFrame({name: np.bincount(groups, values) for name, values in totals.items()})
    table["ratio"] = divide(table["actual"].to_numpy(), table["expected"].to_numpy())
    table["ratio_low"] = table["ratio_high"] = np.nan
    # A loss under a peril that its row does not cover counts in the level, but has no rate.
    volume = np.where((exposure == 0) & (actual != 0), 1e-12, exposure)
    if actual.sum() > 0:
        options: dict[str, Any] = {"exposure": volume, "bins": None, "confidence": confidence}
        ends = actual_vs_expected(actual, expected, groups, **options)
        table[["ratio_low", "ratio_high"]] = ends[["ratio_low", "ratio_high"]]
    ginis = np.full((len(table), 3), np.nan)
    for group in range(len(table)):
        rows = np.flatnonzero((groups == group) & (exposure > 0))
        if len(rows) > 1 and actual[rows].sum() > 0:
            gini = gini_index(actual[rows], expected[rows], exposure=exposure[rows])
            ginis[group] = gini.value, *gini.interval(confidence)
    table[["gini", "gini_low", "gini_high"]] = ginis
    return table


def _shifts(subject: Subject, rows: np.ndarray, periods: np.ndarray, by: Any) -> dict[str, Any]:
    exposure, size = subject.totals[2][rows], periods.max() + 1
    names = [name for name in subject.given_columns if name != subject.given.find(str(by))]
    table, indices = subject.given.take(rows), np.zeros((len(names), size))
    for place, name in enumerate(names):
        column = Grouped.of(table, name, exposure, 10)
        thin = column.by_level(column.exposure) < _THIN * exposure.sum()
        pools = np.where(thin, 0, np.cumsum(~thin))
        width = pools.max() + 1
        cells = np.bincount(periods * width + pools[column.codes], exposure, size * width)
        shares = cells.reshape(size, width) / np.bincount(periods, exposure)[:, None]
        indices[place] = [stability_index(own, shares[0]) for own in shares]
    psi = indices.max(axis=0, initial=0)
    most = [names[indices[:, i].argmax()] if psi[i] > 0 else "" for i in range(size)]
    return {"psi": psi, "psi_column": most}
