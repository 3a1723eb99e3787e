"""Postcodes and other units of territory whose boundaries move (Werner, 1999)."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import refuse_rows
from glmrate.data.arguments import (
    column,
    frame,
    names,
    number,
    number_column,
    numbers,
    places_among,
    series,
)
from glmrate.data.values import instant, spelt
from glmrate.errors import DataError, check_choice, first_few

_PERIOD = re.compile(r"\D*(?:[0-9]+|[0-9]{4}\D+[0-9]+)\D*")  # one number, or the year first


def unit_stability(
    X: Any,
    *,
    unit: str,
    period: str,
    exposure: str,
    threshold: float = 0.1,
    min_exposure: float = 0.0,
) -> pd.DataFrame:
    """Find the units that appear, vanish or jump, against the whole book's growth.

    Real growth sets it off too, and it misses small moves.

    Parameters
    ----------
    X : table
    unit, period, exposure : str
        Its columns. Periods are numbers, dates, text such as 2024Q1, or an ordered categorical.
    threshold : float, default 0.1
        A larger change, either way, is a jump.
    min_exposure : float, default 0
        A move of less exposure than this is not flagged.

    Returns
    -------
    DataFrame
        For each `unit` and `period`: its `exposure`; `moved`, that less last period's grown as the
        book grew; the same as a fraction, `change`; and a `flag` of ``"new"``, ``"vanished"``,
        ``"jump"`` or ``""``.

    Examples
    --------
    >>> import glmrate as gr
    >>> records = gr.datasets.load_table("werner_zip_changes/records")
    >>> table = gr.ratemaking.unit_stability(
    ...     records, unit="premium_zip", period="year", exposure="exposure"
    ... )
    >>> table[table["flag"] != ""].round(3)
       unit  period  exposure  moved  change  flag
    7     B    1996    1750.0 -250.0  -0.125  jump
    12    C    1996    1000.0  250.0   0.333  jump
    """
    rows = frame(X, "X")
    keys = [_labels(rows, unit, "unit").rename("unit"), _labels(rows, period, "period")]
    amounts = pd.Series(number_column(rows, exposure, "exposure", at_least=0))
    now = amounts.groupby([keys[0], keys[1].rename("period")], observed=True).sum()
    now = now.unstack(fill_value=0.0)
    now = now.loc[:, now.sum() > 0]
    now = now.iloc[:, _in_time(now.columns, period)]
    if now.shape[1] < 2:
        raise DataError(f"Column {period!r} needs two periods with exposure, to show a change.")
    due = (now / now.sum()).shift(axis=1) * now.sum()
    table = pd.DataFrame({"exposure": now.stack(), "due": due.fillna(-1).stack()})
    due = table.pop("due").where(lambda values: values >= 0)
    table["moved"] = table["exposure"] - due
    table["change"] = table["moved"] / due.where(due > 0)
    size, limit = table["moved"].abs(), number(threshold, "threshold", at_least=0)
    large = (size > 0) & (size >= number(min_exposure, "min_exposure", at_least=0))
    tests = [~large, due == 0, table["exposure"] == 0, table["change"].abs() > limit + 1e-12]
    table["flag"] = np.select(tests, ["", "new", "vanished", "jump"], "")
    return table.reset_index()


def unit_mismatches(
    X: Any, *, unit: str, loss_unit: str, loss: str, claims: str | None = None
) -> pd.DataFrame:
    """Total the claims that are coded to another unit than their policy is.

    Parameters
    ----------
    X : table
    unit, loss_unit, loss : str
        Columns of the policy's unit, the claim's unit, and the loss.
    claims : str, optional
        A column of counts. Without it, a row with a loss is one claim.

    Returns
    -------
    DataFrame
        `unit`, `loss_unit`, `claims`, `loss` and its `share` of all losses, largest first.

    Examples
    --------
    >>> import glmrate as gr
    >>> records = gr.datasets.load_table("werner_zip_changes/records")
    >>> gr.ratemaking.unit_mismatches(
    ...     records, unit="premium_zip", loss_unit="loss_zip", loss="loss"
    ... ).round(4)
      unit loss_unit  claims      loss   share
    0    B         C     1.0  137500.0  0.0017
    """
    rows = frame(X, "X")
    amounts = number_column(rows, loss, "loss")
    counts = 1.0 * (amounts != 0) if claims is None else number_column(rows, claims, "claims")
    claimed = (amounts != 0) | (counts != 0)
    own, coded = (
        _labels(rows[claimed], unit, "unit"),
        _labels(rows[claimed], loss_unit, "loss_unit"),
    )
    table = pd.DataFrame({"unit": own, "loss_unit": coded})
    table["claims"], table["loss"] = counts[claimed], amounts[claimed]
    units = own.drop_duplicates()
    table = table[places_among(own, units) != places_among(coded, units)]
    table = table.groupby(["unit", "loss_unit"], observed=True, as_index=False).sum()
    table["share"] = table["loss"] / amounts.sum()
    return table.sort_values("loss", ascending=False, ignore_index=True)


def recode_units(
    X: Any,
    crosswalk: Any,
    *,
    unit: str,
    amounts: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    rates: Mapping[Any, float] | pd.Series | None = None,
    unlisted: str = "raise",
) -> pd.DataFrame:
    """Put a book's history on one map, keeping its totals.

    Shares only approximate a recoding by address.

    Parameters
    ----------
    X : table
    crosswalk : table or dict
        Columns ``old``, ``new`` and, where a unit is divided, ``share``; or ``{old: new}``.
    unit : str
        The column of `X` to recode.
    amounts, keep : str or list of str, optional
        When a row is divided, the columns to share out, such as exposure and losses, and the
        numbers to repeat, such as the year. Every column of numbers must be in one of them.
    rates : dict or Series, optional
        The rate or relativity of every unit, old and new.
    unlisted : {"raise", "keep"}, default "raise"
        ``"keep"`` leaves a unit that the crosswalk lacks as it is.

    Returns
    -------
    DataFrame
        A row for each piece, under its own index label, with the former unit in ``old_<unit>``.
        With `rates`, also its `rate_change`.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.recode_units(
    ...     {"zip": ["B"], "exposure": [2000]},
    ...     {"old": ["B", "B"], "new": ["B", "C"], "share": [0.875, 0.125]},
    ...     unit="zip", amounts="exposure", rates={"B": 550, "C": 495},
    ... ).round(6)
      zip  exposure old_zip  rate_change
    0   B    1750.0       B          0.0
    0   C     250.0       B         -0.1
    """
    check_choice("unlisted", unlisted, ["raise", "keep"])
    rows, walk = frame(X, "X"), _read_crosswalk(crosswalk)
    shared = [column(rows, name, "amounts").name for name in names(amounts)]
    unit = column(rows, unit, "unit").name
    old, former = _labels(rows, unit, "unit"), f"old_{unit}"
    if clash := [name for name in [former, *["rate_change"] * (rates is not None)] if name in rows]:
        raise DataError(f"X already has a column {first_few(clash)}. Rename or drop it.")
    listed = walk["old"].drop_duplicates()
    place = places_among(old, listed)
    if unlisted == "raise" and (place < 0).any():
        raise DataError(
            f"The crosswalk lacks these units: {first_few(old[place < 0].unique())}. Add them, or "
            'pass unlisted="keep" if they did not move.'
        )
    pieces = pd.DataFrame({"row": np.arange(len(rows)), "place": place}).merge(
        pd.DataFrame({"place": places_among(walk["old"], listed), "line": np.arange(len(walk))}),
        how="left",
    )
    row, line = pieces["row"].to_numpy(), pieces["line"].fillna(-1).to_numpy(int)
    named = {unit, *shared, *(column(rows, name, "keep").name for name in names(keep))}
    unsure = [name for name, own in rows.items() if name not in named and _are_numbers(own)]
    if len(row) > len(rows) and unsure:
        raise DataError(
            f"The crosswalk divides some rows, and repeating {first_few(unsure, 10)} could count "
            "them twice. List each in amounts= to share it out, or in keep= to repeat it."
        )
    result, share = rows.iloc[row].copy(), np.where(line < 0, 1, walk["share"].to_numpy()[line])
    for name in dict.fromkeys(shared):
        result[name] = number_column(rows, name, "amounts")[row] * share
    was = old.to_numpy(object)[row]
    new = pd.Series(np.where(line < 0, was, walk["new"].to_numpy(object)[line])).infer_objects()
    result[unit], result[former] = new.array, old.array.take(row)
    if rates is not None:
        result["rate_change"] = _rates(new, rates) / _rates(old, rates)[row] - 1
    return result


def _in_time(periods: pd.Index, name: str) -> list[int]:
    """The places of the periods, earliest first. The alphabet would put Feb before Jan."""
    places, values = list(range(len(periods))), periods.tolist()
    if getattr(periods, "ordered", False):
        return places
    keys: list[Any] = values
    if any(isinstance(value, str) for value in values):
        texts = list(map(str, values))
        shapes = {tuple(re.split("[0-9]+", text)) for text in texts}
        has_order = len(shapes) == 1 and all(map(_PERIOD.fullmatch, texts))
        counts = [list(map(int, re.findall("[0-9]+", t))) if has_order else None for t in texts]
        ways: list[list[Any]] = [list(map(spelt, texts)), list(map(instant, texts)), counts]
        if not (keys := next((way for way in ways if None not in way), [])):
            raise DataError(
                f"Column {name!r} has periods whose order is not clear: {first_few(values)}. Give "
                "it numbers, dates, or an ordered categorical."
            )
    return sorted(places, key=keys.__getitem__)


def _read_crosswalk(crosswalk: Any) -> pd.DataFrame:
    if isinstance(crosswalk, Mapping) and not {"old", "new"} <= set(crosswalk):
        crosswalk = {"old": list(crosswalk), "new": list(crosswalk.values())}
    walk = frame(crosswalk, "crosswalk")
    if not len(walk) or not {"old", "new"} <= set(walk):
        raise DataError(
            "The crosswalk needs rows, in columns 'old', 'new' and, to divide a unit, 'share'."
        )
    share = number_column(walk, "share", "share", at_least=0) if "share" in walk else 1.0
    walk = pd.DataFrame({name: _labels(walk, name, name) for name in ("old", "new")})
    walk["share"] = share
    total = walk.groupby("old", observed=True)["share"].transform("sum")
    if (wrong := (total - 1).abs() > 1e-6).any():
        found = dict(zip(walk["old"][wrong], total[wrong], strict=True))
        shown = first_few([f"{unit}: {share:.6g}" for unit, share in found.items()])
        raise DataError(
            "The shares of each old unit must add up to 1, or exposure is lost or counted twice. "
            f"These do not: {shown}."
        )
    return walk.assign(share=walk["share"] / total)[walk["share"] > 0]


def _are_numbers(values: pd.Series) -> bool:
    """Decimals too, which pandas holds as objects."""
    kind = pd.api.types.infer_dtype(values)
    return kind in ("integer", "floating", "mixed-integer-float", "decimal")


def _labels(rows: pd.DataFrame, name: str, role: str) -> pd.Series:
    values = column(rows, name, role).reset_index(drop=True)
    refuse_rows(values.isna().to_numpy(), f"Column {name!r} is missing")
    return values


def _rates(units: pd.Series, rates: Any) -> np.ndarray:
    given = series(rates, "rates", "{'A': 550, 'B': 495}")
    if not given.index.is_unique:
        raise DataError(f"rates repeats {first_few(given.index[given.index.duplicated()])}.")
    place = places_among(units, given.index.to_series())
    if (place < 0).any():
        raise DataError(f"rates lacks these units: {first_few(units[place < 0].unique())}.")
    return numbers(given, "rates", above=0)[place]
