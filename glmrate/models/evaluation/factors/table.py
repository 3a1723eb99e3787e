"""One column's experience beside its whole effect on the price."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import tail_probability
from glmrate.errors import DataError, relayed_warnings, warn
from glmrate.models.evaluation.factors.effect import effect_of
from glmrate.models.evaluation.factors.levels import base_of, levels_of
from glmrate.models.evaluation.factors.subject import Subject
from glmrate.validation.grouping import Bins
from glmrate.validation.intervals import divide
from glmrate.validation.lift import actual_vs_expected

_MOST_PRICES = 100_000_000


def factor_table(
    model: Any,
    X: Any,
    column: str,
    y: Any = None,
    *,
    bins: Bins = None,
    base: Any = None,
    sample_weight: Any = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Show a column's actual and expected rates beside its whole effect on the price.

    The relativity is the book's total price with the column set to a level, over the same at its
    base. So it covers every term, interaction, part and peril that reads the column.

    Parameters
    ----------
    model : fitted model, pipeline or plan
    X : table
        The book.
    column : str
        A column of `X`, or one that a pipeline makes. If the model does not use it, every
        relativity is 1, and the partial residuals show what it would add.
    y : array-like, optional
        Each row's total. If neither it nor the formula's left side is at hand, the columns about
        actual experience are NaN.
    bins : int or list, optional
        How many bands a number gets, or the edges of a number or a date. By default, the model's
        own bands, over all its parts; up to 25 for a curve; and 10 for a column that it lacks.
    base : optional
        The level, or a number in the band, whose relativity is 1. By default it is the model's
        own base, or else the level with most exposure.
    sample_weight : array-like, optional
    confidence : float
        The level of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``level``, ``exposure``, ``actual_rate``, ``expected_rate``; ``relativity`` with ``ci_low``
        and ``ci_high``, which are NaN for a model without standard errors; ``partial_residual``,
        the relativity times actual ÷ expected; the actual rate's interval, ``actual_low`` to
        ``actual_high``; and the ``value`` at which the level was priced, which for a band is its
        median. A plan's relativities include its expenses, and its expected rates do not.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    >>> gr.factor_table(model, book, "zone").iloc[:, :7].round(2)
      level  exposure  actual_rate  expected_rate  relativity  ci_low  ci_high
    0     A       4.0          0.5            0.5         1.0     1.0     1.00
    1     B       2.0          1.5            1.5         3.0     0.5    17.95
    """
    tail_probability(confidence)
    if not isinstance(column, str):
        raise DataError(f"column takes the name of a column, not a {type(column).__name__}.")
    subject = Subject.of(model, X, y, sample_weight, needs_actual=False)
    levels = levels_of(column, subject.source(column), subject.totals[2], [subject], bins)
    place = base_of(levels, [subject]) if base is None else levels.find(base)
    effect = effect_of(subject, levels, place, confidence, _MOST_PRICES)
    for note in effect.notes:
        warn(note)

    codes, (actual, expected, exposure) = levels.labels.codes, subject.totals
    actual, expected, exposure = actual[levels.rows], expected[levels.rows], exposure[levels.rows]
    rates = [np.bincount(codes, total) / levels.exposure for total in (actual, expected)]
    if not subject.has_actual:
        rates[0] = np.full(len(levels.donors), np.nan)
    ends: Any = {"ci_low": np.nan, "ci_high": np.nan}
    if actual.sum() > 0:
        options: dict[str, Any] = {"exposure": exposure, "bins": None, "confidence": confidence}
        with relayed_warnings():  # large losses do not move a relativity
            ends = actual_vs_expected(actual, expected, codes, **options)
    table = pd.DataFrame(
        {
            "level": levels.names,
            "exposure": levels.exposure,
            "actual_rate": rates[0],
            "expected_rate": rates[1],
            "relativity": effect.relativity,
            "ci_low": effect.ci_low,
            "ci_high": effect.ci_high,
            "partial_residual": effect.relativity * divide(*rates),
            "actual_low": ends["ci_low"],
            "actual_high": ends["ci_high"],
            "value": levels.values,
        }
    )
    table.attrs = {"column": column, "kind": levels.kind, "base": levels.labels.values[place]}
    if levels.title != column:
        table.attrs["title"] = levels.title
    return table
