"""Premium at current rate level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.arguments import (
    changes,
    check_paired,
    column,
    frame,
    names,
    number,
    numbers,
    series,
)
from glmrate.errors import DataError, check_choice, first_few
from glmrate.ratemaking.review.dates import dates, in_years, spans


def extend_exposures(
    policies: Any, rates: Any, *, premium: str, by: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Premium at current rate level, by rating each past policy again.

    Parameters
    ----------
    policies : table
        Past policies, or the pieces that `earned_exposure` makes of them.
    rates : rating plan, model or function
        Today's premium for each row, exposure included: anything with ``predict(policies)``,
        or a function of `policies`.
    premium : str
        Column of the premium that was charged for each row.
    by : str or list of str, optional
        Columns to total by. Without them there is a row for each policy.

    Returns
    -------
    DataFrame
        `premium`, `on_level_factor` and `on_level_premium`, indexed by `by`. The factor is
        missing where no premium was charged.

    Examples
    --------
    >>> import pandas as pd
    >>> import glmrate as gr
    >>> past = pd.DataFrame({"year": [2023, 2024], "exposure": [1, 2], "paid": [400, 880]})
    >>> gr.ratemaking.extend_exposures(past, lambda p: 440 * p.exposure, premium="paid", by="year")
          premium  on_level_factor  on_level_premium
    year
    2023    400.0              1.1             440.0
    2024    880.0              1.0             880.0
    """
    table = frame(policies, "policies")
    charged = column(table, premium, "premium")
    rate = getattr(rates, "predict", rates)
    if not callable(rate):
        raise DataError(
            "rates must be a rating plan, a fitted model or a function of the policies, "
            f"not a {type(rates).__name__}."
        )
    current = rate(policies)
    check_paired(current, "The current premium", charged, "policies")
    result = pd.DataFrame(
        {
            "premium": numbers(charged, f"Column {premium!r}"),
            "on_level_premium": numbers(current, "The current premium", at_least=0),
        }
    )
    if keys := [column(table, name, "by").reset_index(drop=True) for name in names(by)]:
        result = result.groupby(keys, dropna=False, observed=True).sum()
    else:
        result.index = table.index
    factor = result["on_level_premium"] / result["premium"].where(result["premium"] != 0)
    result.insert(1, "on_level_factor", factor)
    return result


def parallelogram(
    premium: Any,
    rate_changes: Any,
    *,
    term_months: float = 12,
    basis: str = "calendar",
    mid_term_changes: Any = None,
) -> pd.DataFrame:
    """Premium at current rate level, by the parallelogram method.

    Policies are taken to be written evenly through time. The areas are exact, with every
    month a twelfth of a year.

    Parameters
    ----------
    premium : dict or Series
        Premium by calendar year (2024) or by pandas period.
    rate_changes : dict or Series
        Changes as fractions, by effective date. Each applies to policies written from then.
    term_months : float, default 12
        Length of a policy.
    basis : {"calendar", "policy"}
        Whether `premium` was earned in each period, or is that of the policies written in it.
    mid_term_changes : dict or Series, optional
        Changes that also apply to the rest of every policy in force, as a change of law may.

    Returns
    -------
    DataFrame
        `premium`, `average_level`, `current_level`, `on_level_factor` and `on_level_premium`,
        indexed as `premium` is. The level before any change is 1.

    Examples
    --------
    An eighth of 2023's premium was earned at the new rates:

    >>> import glmrate as gr
    >>> gr.ratemaking.parallelogram({2023: 8100, 2024: 8700}, {"2023-07-01": 0.10}).round(4)
          premium  average_level  current_level  on_level_factor  on_level_premium
    2023   8100.0         1.0125            1.1           1.0864            8800.0
    2024   8700.0         1.0875            1.1           1.0115            8800.0
    """
    check_choice("basis", basis, ["calendar", "policy"])
    term = number(term_months, "term_months", at_least=1) / 12
    by_period = series(premium, "premium", "{2023: 8100, 2024: 8700}")
    amounts = numbers(by_period, "premium", at_least=0)
    written, renewal_levels = _levels(rate_changes, "rate_changes")
    earned, mid_term_levels = _levels(mid_term_changes, "mid_term_changes")
    levels = np.outer(renewal_levels, mid_term_levels)

    average = np.empty(len(amounts))
    for i, (start, end) in enumerate(zip(*spans(by_period.index, "premium's labels"), strict=True)):
        if basis == "calendar":
            edges = np.clip(written, start - term, end), np.clip(earned, start, end)
        else:
            edges = np.clip(written, start, end), np.clip(earned, start, end + term)
        average[i] = np.average(levels, weights=_areas(*edges, term))
    factor = levels[-1, -1] / average
    return pd.DataFrame(
        {
            "premium": amounts,
            "average_level": average,
            "current_level": levels[-1, -1],
            "on_level_factor": factor,
            "on_level_premium": amounts * factor,
        },
        index=by_period.index,
    )


def _levels(history: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The times that bound each rate level, from the endless past on, and the levels."""
    by_date = series({} if history is None else history, name, "{'2023-07-01': 0.05}")
    effective = dates(by_date.index, f"The date of {name}")
    if (twice := pd.Index(effective).duplicated()).any():
        raise DataError(
            f"{name} has more than one change on {first_few(map(str, by_date.index[twice]))}. "
            "Give one book's overall change for each date."
        )
    order = np.argsort(effective)
    edges = np.r_[-np.inf, in_years(effective[order]), np.inf]
    return edges, np.cumprod(np.r_[1, 1 + changes(by_date, name)[order]])


def _areas(written: np.ndarray, earned: np.ndarray, term: float) -> np.ndarray:
    """Exposure in each cell of a grid of times of writing by times of earning."""
    gap = np.maximum(earned[None, :] - written[:, None], 0)
    # What the policies written since one time have earned by another.
    so_far = np.where(gap < term, gap**2 / (2 * term), gap - term / 2)
    return -np.diff(np.diff(so_far, axis=0), axis=1)
