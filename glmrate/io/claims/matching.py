"""Finding the policy row of each claim, by key and date."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.columns import to_labels
from glmrate.data.expressions import Expression
from glmrate.data.levels import match
from glmrate.data.table import as_table
from glmrate.errors import DataError, first_few

NO_POLICY = "no policy has its key"
NO_PERIOD = "no period of its policy has its date"
NO_DATE = "it has no date"
SEVERAL = "several policy rows fit it"


@dataclass(frozen=True)
class Rows:
    of_claim: np.ndarray  # the position of each claim's policy row, or -1
    reasons: np.ndarray  # why a claim has none
    by_order: np.ndarray  # the claims that were given to the first of several rows
    repeated: np.ndarray  # the policy rows that overlap another of the same key


@dataclass(frozen=True)
class Period:
    """The claims' date, and the policies' year or first and last day."""

    date: str
    columns: tuple[str, ...]

    @classmethod
    def of(cls, date: str | None, period: Any) -> "Period | None":
        if date is None and period is None:
            return None
        columns = (period,) if isinstance(period, str) else tuple(period or ())
        if date is None or len(columns) not in (1, 2):
            raise ValueError(
                "date= and period= go together: the claims' date, and the policies' year or their "
                'first and last day, as in date="LossDate", period=("Start", "End").'
            )
        return cls(date, columns)

    def bounds(self, policies: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last day of each row."""
        table = as_table(policies)
        for name in self.columns:
            table.require(name, " of policies, which period= names")
        if len(self.columns) == 1:
            year = Expression.of_column(self.columns[0]).numbers(table, allow_missing=False)
            if (odd := (year % 1 != 0) | (year < 1000) | (year > 9999)).any():
                raise DataError(
                    f"{self.columns[0]!r} is not a calendar year in {table.where(odd)}: "
                    f"{first_few(year[odd])}. For dates, give period=(first day, last day)."
                )
            years = (year.astype(np.int64) - 1970).astype("datetime64[Y]")
            return years.astype("datetime64[D]"), (years + 1).astype("datetime64[D]") - 1
        first, last = (_days(policies, name) for name in self.columns)
        if (bad := ~(first <= last)).any():
            raise DataError(
                f"The period from {self.columns[0]!r} to {self.columns[1]!r} lacks a date, or "
                f"ends before it starts, in {table.where(bad)}. Correct those rows."
            )
        return first, last


def select(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Columns under the names given, which the table may spell in another letter case."""
    table = as_table(frame)
    return frame[[table.find(name) for name in names]].set_axis(names, axis=1)


def find_rows(
    policies: pd.DataFrame, claims: pd.DataFrame, on: list[str], period: Period | None, first: bool
) -> Rows:
    policy_key, claim_key = _keys(policies, claims, on)
    left = pd.DataFrame({"key": claim_key, "claim": np.arange(len(claims))})[claim_key >= 0]
    right = pd.DataFrame({"key": policy_key, "row": np.arange(len(policies))})
    pairs = left.merge(right, on="key")
    claim, row = pairs["claim"].to_numpy(), pairs["row"].to_numpy()
    reasons = np.full(len(claims), NO_POLICY, dtype=object)
    if period is None:
        repeated = right["key"].duplicated(keep=False).to_numpy() & (policy_key >= 0)
    else:
        as_table(claims).require(period.date, " of claims, which date= names")
        (start, end), day = period.bounds(policies), _days(claims, period.date)
        reasons[claim] = np.where(np.isnat(day[claim]), NO_DATE, NO_PERIOD)
        fits = (start[row] <= day[claim]) & (day[claim] <= end[row])
        # On the day of a renewal, the old row gives way to the new.
        renewed = np.isin(claim, claim[fits & (start[row] == day[claim])])
        fits &= ~(renewed & (end[row] == day[claim]) & (start[row] < end[row]))
        claim, row, repeated = claim[fits], row[fits], _overlapping(policy_key, start, end)
    several = np.bincount(claim, minlength=len(claims)) > 1
    of_claim = np.full(len(claims), len(policies))
    np.minimum.at(of_claim, claim, row)
    of_claim[(of_claim == len(policies)) | (several & (not first))] = -1
    reasons[several] = SEVERAL
    reasons[of_claim >= 0] = ""
    return Rows(of_claim, reasons, several & first, repeated)


def _keys(policies: pd.DataFrame, claims: pd.DataFrame, on: list[str]) -> tuple[Any, Any]:
    """A code for each row's key, or -1 if part of it is missing or belongs to no policy."""
    if not on:
        raise ValueError("on= must name the key's column, or a list of columns.")
    tables = {"policies": as_table(policies), "claims": as_table(claims)}
    key = np.zeros(len(policies) + len(claims), dtype=np.int64)
    for name in on:
        for whose, table in tables.items():
            table.require(name, f" of {whose}, which on= names")
        own, theirs = (to_labels(table.column(name), name) for table in tables.values())
        found = np.append(match(theirs.values, own.values), -1)[theirs.codes]
        codes = np.concatenate([own.codes, found]).astype(np.int64)
        known = (key >= 0) & (codes >= 0)
        key = np.where(known, pd.factorize(key * (len(own.values) + 1) + codes)[0], -1)
    return key[: len(policies)], key[len(policies) :]


def _days(frame: pd.DataFrame, name: str) -> np.ndarray:
    values = select(frame, [name])[name]
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype.kind in "iufb" and values.notna().any():
        raise DataError(
            f"{name!r} holds numbers, not dates. Convert it with pandas.to_datetime; or, if it is "
            "a year that both tables have, add it to on=."
        )
    # Only ISO text is read: 03/04/2004 is March in one country and April in another.
    dates = pd.to_datetime(values, errors="coerce", format="ISO8601")
    if (bad := (dates.isna() & values.notna()).to_numpy()).any():
        raise DataError(
            f"{name!r} is not a date such as 2004-03-31 in {as_table(frame).where(bad)}: "
            f"{first_few(values[bad].tolist())}. Convert it with pandas.to_datetime and its format."
        )
    return dates.dt.tz_localize(None).to_numpy().astype("datetime64[D]")


def _overlapping(key: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The rows that share more than a renewal day with another row of their key."""
    order = np.lexsort((end, start, key))
    key, first, last = key[order], start[order].astype(np.int64), end[order].astype(np.int64)
    reach = pd.Series(last).groupby(key).cummax().to_numpy()
    same_key = (key[1:] == key[:-1]) & (key[1:] >= 0)
    joins = same_key & ((first[1:] < reach[:-1]) | (first[1:] == first[:-1]))
    repeated = np.zeros(len(key), dtype=bool)
    repeated[order[1:][joins]] = repeated[order[:-1][joins]] = True
    return repeated
