"""Earned exposure and premium from policy dates."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import rows_at
from glmrate.data.arguments import column, frame, names, number_column
from glmrate.errors import DataError, check_choice, first_few, warn
from glmrate.ratemaking.review.dates import DAY, INSTANT, MONTH, dates, one_date, twelfths_between
from glmrate.ratemaking.review.earning_curves import earned_along

_PERIODS = {"year": (12, "Y"), "quarter": (3, "Q"), "month": (1, "M")}
_LONGEST_TERM = 36_525 * DAY
_LONGEST_USUAL_TERM = 7_306 * DAY  # 20 years


def earned_exposure(
    policies: Any,
    *,
    start: str,
    end: str,
    period: str | None = "year",
    as_of: Any = None,
    end_inclusive: bool = False,
    day_count: str = "anniversary",
    units: str | None = None,
    earn: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    curve: Any = None,
) -> pd.DataFrame:
    """Split each policy into the calendar periods in which it earns.

    Parameters
    ----------
    policies : table
        A row for each policy term.
    start, end : str
        Columns of dates. For a cancelled policy, `end` is the date of cancellation.
    period : {"year", "quarter", "month", None}
        None leaves each policy whole.
    as_of : date, optional
        Earn up to the end of this day.
    end_inclusive : bool, default False
        True if `end` is the last day covered (1 January to 31 December), and False if it is
        the first day not covered (1 January to 1 January).
    day_count : {"anniversary", "months", "actual/365", "actual/365.25"}
        How days become years. By ``"anniversary"`` a policy earns by the day and reaches
        exactly 1 after a year, leap or not. By ``"months"`` every month earns a twelfth.
    units : str, optional
        Column of units insured, such as vehicles, which multiplies the exposure.
    earn : str or list of str, optional
        Columns of amounts for the whole term, such as written premium, to earn pro rata.
        An open-ended policy has no term, so its amounts are refused.
    keep : str or list of str, optional
        Columns to repeat on each piece, such as rating factors. Others are left behind, since
        repeating a policy's claims would count them twice.
    curve : str or array-like, optional
        Earn exposure and amounts along a curve, not evenly. Give monthly weights, as from
        `earning_curve`, or one of its methods, which is then fitted to each policy's term.

    Returns
    -------
    DataFrame
        A row for each policy and period, under the policy's own index label: the `keep`
        columns, `period` (a pandas period), `exposure` in years and the `earn` columns.
        A policy that has earned nothing keeps one row, in the period of its start.

    Examples
    --------
    >>> import glmrate as gr
    >>> policies = {"from": ["2023-10-01"], "to": ["2024-10-01"], "premium": [600]}
    >>> gr.ratemaking.earned_exposure(
    ...     policies, start="from", end="to", earn="premium", day_count="months"
    ... )
      period  exposure  premium
    0   2023      0.25    150.0
    0   2024      0.75    450.0
    """
    check_choice("period", period, [*_PERIODS, None])
    check_choice("day_count", day_count, _DAY_COUNTS)
    table, earn, keep = frame(policies, "policies"), names(earn), names(keep)
    _refuse_clashes([*keep, *(["period"] if period else []), "exposure", *earn])
    first, last = _terms(table, start, end, end_inclusive)
    cutoff = None if as_of is None else one_date(as_of, "as_of").astype("datetime64[D]") + DAY
    stop = last if cutoff is None else np.maximum(first, np.minimum(last, cutoff))
    _check_open_ends(last - first, end, earn, cutoff is not None)
    if (endless := stop - first > _LONGEST_TERM).any():
        raise DataError(
            f"Policies earn for over 100 years in {rows_at(endless)}. Correct {start!r} or as_of=."
        )

    policy, periods, opens, closes = _split(first, stop, period)
    age = _DAY_COUNTS[day_count]
    term = age(first, last)[policy]
    if curve is None:
        years = age(first[policy], closes) - age(first[policy], opens)
    else:
        if (endless := last - first > _LONGEST_TERM).any():
            raise DataError(f"A curve needs a term, but {end!r} is open in {rows_at(endless)}.")
        months = [
            12 * twelfths_between(first[policy], day) for day in (opens, closes, last[policy])
        ]
        years = term * earned_along(curve, *months)
    pieces = {name: column(table, name, "keep").array.take(policy) for name in keep}
    if periods is not None:
        pieces["period"] = periods
    pieces["exposure"] = years
    if units is not None:
        insured = number_column(table, units, "units", at_least=0)
        pieces["exposure"] = years * insured[policy]

    # A policy of no length earns whatever it was charged at once.
    begun = np.ones(len(policy)) if cutoff is None else (first[policy] < cutoff).astype(float)
    share = np.divide(years, term, out=begun, where=term > 0)
    for name in earn:
        pieces[name] = share * number_column(table, name, "earn")[policy]
    return pd.DataFrame(pieces, index=table.index[policy])


def _check_open_ends(terms: np.ndarray, end: str, earn: list[str], has_cutoff: bool) -> None:
    """Systems mark a policy that has no end with a far date, such as 9999-12-31 or 2099-12-31."""
    if earn:
        cure = (
            f"there is no term to spread {first_few(earn)} over. Give each policy the end of the "
            "term that was paid for. Or, for an amount a year, pass as_of=, list the column in "
            "keep= and multiply it by the exposure"
        )
    elif has_cutoff:
        return
    else:
        cure = "pass as_of= to say when earning stops"
    advice = f"If {end!r} marks them as open-ended, {cure}."
    if (endless := terms > _LONGEST_TERM).any():
        raise DataError(f"Policies run for over 100 years in {rows_at(endless)}. {advice}")
    if (long := terms > _LONGEST_USUAL_TERM).any():
        warn(f"Policies run for over 20 years in {rows_at(long)}. {advice}")


def _refuse_clashes(columns: list[str]) -> None:
    if twice := sorted({name for name in columns if columns.count(name) > 1}):
        raise DataError(
            f"The result would have two columns named {first_few(twice)}. "
            "Rename yours, or list each only once in keep= and earn=."
        )


def _terms(
    table: pd.DataFrame, start: str, end: str, end_inclusive: bool
) -> tuple[np.ndarray, np.ndarray]:
    first = dates(column(table, start, "start"), f"Column {start!r}")
    last = dates(column(table, end, "end"), f"Column {end!r}")
    if (backward := last < first).any():
        pairs = zip(first[backward], last[backward], strict=True)
        shown = [f"{str(a)[:10]} to {str(b)[:10]}" for a, b in pairs]
        raise DataError(
            f"A policy ends before it starts: {end!r} is earlier than {start!r} in "
            f"{rows_at(backward)}: {first_few(shown)}. Correct or remove those rows."
        )
    return first, (last.astype("datetime64[D]") + DAY).astype(INSTANT) if end_inclusive else last


def _split(
    first: np.ndarray, stop: np.ndarray, period: str | None
) -> tuple[np.ndarray, Any, np.ndarray, np.ndarray]:
    """For each piece: its policy's position, its period, and when it opens and closes."""
    if period is None:
        return np.arange(len(first)), None, first, stop
    months, frequency = _PERIODS[period]
    final = np.maximum(first, stop - np.timedelta64(1, "s"))
    low, high = (instants.astype(MONTH).astype(np.int64) // months for instants in (first, final))
    pieces = high - low + 1
    policy = np.repeat(np.arange(len(first)), pieces)
    ordinal = np.arange(len(policy)) + (low - (np.cumsum(pieces) - pieces))[policy]
    opens, closes = (((ordinal + n) * months).astype(MONTH).astype(INSTANT) for n in (0, 1))
    periods = pd.PeriodIndex.from_ordinals(ordinal, freq=frequency).array
    return policy, periods, np.maximum(opens, first[policy]), np.minimum(closes, stop[policy])


def _policy_years(first: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """Anniversaries passed, plus the share of days gone of the policy year under way."""
    month = first.astype(MONTH)
    into_month = first - month.astype(INSTANT)

    def anniversary(years: np.ndarray) -> np.ndarray:
        same_month = month + 12 * years
        day = same_month.astype(INSTANT) + into_month
        return np.where(day < same_month + 1, day, day - DAY)  # 29 February becomes the 28th

    whole = (instants.astype(MONTH) - month).astype(np.int64) // 12
    whole -= anniversary(whole) > instants
    latest = anniversary(whole)
    return whole + (instants - latest) / (anniversary(whole + 1) - latest)


_DAY_COUNTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "anniversary": _policy_years,
    "months": twelfths_between,
    "actual/365": lambda first, instants: (instants - first) / DAY / 365,
    "actual/365.25": lambda first, instants: (instants - first) / DAY / 365.25,
}
