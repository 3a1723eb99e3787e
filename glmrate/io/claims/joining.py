"""Joining a table of claims to a table of policies, with an account of every claim."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import is_real
from glmrate.data.arguments import frame
from glmrate.data.columns import to_labels
from glmrate.data.expressions import Expression, read_labels
from glmrate.data.levels import sort_key
from glmrate.data.table import Table, as_table
from glmrate.errors import DataError, check_choice, count, first_few, warn
from glmrate.io.claims.matching import Period, Rows, find_rows, select


@dataclass(frozen=True, repr=False)
class JoinedClaims:
    """What `join_claims` gives. Its documentation lists the attributes."""

    table: pd.DataFrame
    perils: list[str]
    unmatched: pd.DataFrame
    repeated: pd.DataFrame
    repeated_claims: pd.DataFrame
    disagreements: pd.DataFrame
    total_loss: float
    joined_loss: float
    unmatched_loss: float
    findings: list[str]

    def __repr__(self) -> str:
        head = (
            f"Joined {self.joined_loss:,.2f} of a loss of {self.total_loss:,.2f} to "
            f"{count(len(self.table), 'policy row')}."
        )
        return "\n".join([head, *(f"- {finding}" for finding in self.findings)])


def join_claims(
    policies: Any,
    claims: Any,
    *,
    on: str | Sequence[str],
    amount: str,
    peril: str | None = None,
    date: str | None = None,
    period: str | tuple[str, str] | None = None,
    counts: str | None = None,
    claim_id: str | None = None,
    cap: float | None = None,
    ambiguous: str = "report",
    prefix: str = "",
) -> JoinedClaims:
    """Give each policy row its claim count and loss, and report all that does not fit.

    Every claim goes to exactly one policy row, or is listed as unmatched. Any finding is a warning.

    Parameters
    ----------
    policies, claims : table
        A row for each policy and period, and a row for each claim. Neither is changed.
    on : str or list of str
        The key, in both tables. Keys match by value: 7, 7.0 and "7" are one.
    amount : str
        The column of `claims` with each claim's loss.
    peril : str, optional
        The column of `claims` with each claim's peril.
    date : str, optional
        The column of `claims` with the date of loss: dates, or text such as "2004-03-31".
    period : str or (str, str), optional
        With `date`, the column of `policies` with the calendar year, or those with the first and
        last day of cover. A claim on a day when one row ends and the next starts goes to the next.
    counts : str, optional
        The column of `policies` with its own claim count, to check. It may hold ``{peril}``.
    claim_id : str, optional
        A column of `claims` that should not repeat. Repeats are reported, and are all joined.
    cap : float, optional
        Also add up the part of each claim above this amount, for ``FrequencySeverity(excess=)``.
    ambiguous : {"report", "first"}, default "report"
        A claim that fits several policy rows is left unmatched, or given to the first of them.
    prefix : str, optional
        Put before the new columns' names, if `policies` has those names already.

    Returns
    -------
    JoinedClaims
        With these attributes:

        table : pandas.DataFrame
            The policy rows in their order, with ``claims``, ``loss`` and any ``excess``, and the
            same for each peril, as in ``claims_fire``.
        perils : list of str
        unmatched : pandas.DataFrame
            The claims that are not in `table`, each with its ``reason``.
        repeated, repeated_claims : pandas.DataFrame
            The policy rows that share a key and period, and the claims that share a `claim_id`.
        disagreements : pandas.DataFrame
            The key, the position ``row``, the ``column``, its count ``stated``, and that ``found``.
        total_loss, joined_loss, unmatched_loss : float
            The first is the sum of the others.
        findings : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> claims = {"id": [2, 2, 1], "paid": [100, 50, 70], "cause": ["fire", "theft", "fire"]}
    >>> joined = gr.join_claims({"id": [1, 2, 3]}, claims, on="id", amount="paid", peril="cause")
    >>> joined.table[["id", "claims", "loss", "loss_fire"]]
       id  claims   loss  loss_fire
    0   1       1   70.0       70.0
    1   2       2  150.0      100.0
    2   3       0    0.0        0.0
    """
    check_choice("ambiguous", ambiguous, ["report", "first"])
    if cap is not None and not (is_real(cap) and cap > 0):
        raise ValueError(f"cap must be a positive amount for each claim, not {cap!r}.")
    book, listing = frame(policies, "policies"), frame(claims, "claims")
    keys, read = [on] if isinstance(on, str) else list(on), as_table(listing)
    read.require(amount, " of claims, which amount= names")
    paid = Expression.of_column(amount).numbers(read, allow_missing=False)
    rows = find_rows(book, listing, keys, Period.of(date, period), ambiguous == "first")
    perils = _perils(read, peril)

    groups = {"": np.ones(len(paid), bool)} | {f"_{name}": own for name, own in perils.items()}
    amounts = {"claims": None, "loss": paid}
    amounts |= {} if cap is None else {"excess": np.maximum(paid - cap, 0)}
    added = {
        f"{prefix}{measure}{suffix}": _sums(rows.of_claim, own, values, len(book))
        for suffix, own in groups.items()
        for measure, values in amounts.items()
    }
    if taken := [name for name in added if name in book.columns]:
        raise DataError(
            f"policies has the columns {first_few(taken)} already. Rename them, or set "
            'prefix="joined_".'
        )
    left_out = rows.of_claim < 0
    reason = "reason" if "reason" not in listing else "unmatched_reason"
    unmatched = listing[left_out].assign(**{reason: rows.reasons[left_out]})
    disagreements = _disagreements(book, keys, counts, list(perils), added, prefix)
    repeats = np.zeros(len(listing), bool) if claim_id is None else _repeats(read, claim_id)
    findings = _findings(
        select(book, keys), select(listing, keys), rows, paid, disagreements, repeats
    )
    if findings:
        warn(" ".join(["The claims do not join cleanly.", *findings]))
    return JoinedClaims(
        table=pd.concat([book, pd.DataFrame(added, book.index)], axis=1),
        perils=list(perils),
        unmatched=unmatched,
        repeated=book[rows.repeated],
        repeated_claims=listing[repeats],
        disagreements=disagreements,
        total_loss=float(paid.sum()),
        joined_loss=float(paid[~left_out].sum()),
        unmatched_loss=float(paid[left_out].sum()),
        findings=findings,
    )


def _perils(claims: Table, column: str | None) -> dict[str, np.ndarray]:
    """Which claims each peril has."""
    if column is None:
        return {}
    labels = read_labels(claims, column, " of claims, which peril= names")
    seen = sorted(np.unique(labels.codes).tolist(), key=lambda code: sort_key(labels.values[code]))
    perils: dict[str, np.ndarray] = {}
    for code in seen:
        value = labels.values[code]
        name = str(int(value) if isinstance(value, float) and value.is_integer() else value)
        perils[name] = perils.get(name, False) | (labels.codes == code)
    return perils


def _sums(rows: np.ndarray, chosen: np.ndarray, values: np.ndarray | None, size: int) -> np.ndarray:
    chosen = chosen & (rows >= 0)
    if values is None:
        return np.bincount(rows[chosen], minlength=size)
    return np.bincount(rows[chosen], values[chosen], size).astype(np.float64)


def _repeats(claims: Table, column: str) -> np.ndarray:
    claims.require(column, " of claims, which claim_id= names")
    codes = to_labels(claims.column(column), column).codes
    return pd.Series(codes).duplicated(keep=False).to_numpy() & (codes >= 0)


def _disagreements(
    book: pd.DataFrame,
    keys: list[str],
    counts: str | None,
    perils: list[str],
    added: dict[str, np.ndarray],
    prefix: str,
) -> pd.DataFrame:
    found = {} if counts is None else {counts: added[f"{prefix}claims"]}
    if counts is not None and "{peril}" in counts:
        if not perils:
            raise ValueError("counts= holds {peril}, so peril= must name the claims' perils.")
        found = {counts.replace("{peril}", p): added[f"{prefix}claims_{p}"] for p in perils}
    table, tables = as_table(book), []
    for name, own in found.items():
        table.require(name, " of policies, which counts= names")
        stated = Expression.of_column(name).numbers(table, allow_missing=True)
        at = np.flatnonzero(stated != own)
        tables += [
            select(book, keys)
            .iloc[at]
            .assign(row=at, column=name, stated=stated[at], found=own[at])
        ]
    if not tables:
        return pd.DataFrame(columns=[*keys, "row", "column", "stated", "found"])
    return pd.concat(tables, ignore_index=True)


def _findings(
    policy_keys: pd.DataFrame,
    claim_keys: pd.DataFrame,
    rows: Rows,
    paid: np.ndarray,
    disagreements: pd.DataFrame,
    repeats: np.ndarray,
) -> list[str]:
    def some(keys: pd.DataFrame) -> str:
        distinct = keys.drop_duplicates()
        if keys.shape[1] == 1:
            return first_few(distinct.iloc[:, 0].tolist(), 3)
        return first_few(list(distinct.itertuples(index=False, name=None)), 3)

    def claims(chosen: np.ndarray) -> str:
        size = count(int(chosen.sum()), "claim")
        return f"{size} with a loss of {paid[chosen].sum():,.2f} (keys {some(claim_keys[chosen])})"

    findings = [
        f"Left out, as {reason}: {claims(rows.reasons == reason)}; see .unmatched."
        for reason in pd.unique(rows.reasons[rows.of_claim < 0])
    ]
    if rows.repeated.any():
        findings.append(
            f"{count(int(rows.repeated.sum()), 'policy row')} share a key and period "
            f"({some(policy_keys[rows.repeated])}); see .repeated."
        )
    if rows.by_order.any():
        findings.append(f"Given to the first of several policy rows: {claims(rows.by_order)}.")
    if len(disagreements):
        keys = some(disagreements[policy_keys.columns])
        findings.append(
            f"The stated count differs from the claims found in "
            f"{count(disagreements['row'].nunique(), 'policy row')} ({keys}); see .disagreements."
        )
    if repeats.any():
        findings.append(
            f"Joined, but sharing an identifier: {claims(repeats)}; see .repeated_claims."
        )
    if (unpaid := (paid <= 0) & (rows.of_claim >= 0)).any():
        findings.append(f"Counted, but with an amount of zero or less: {claims(unpaid)}.")
    return findings
