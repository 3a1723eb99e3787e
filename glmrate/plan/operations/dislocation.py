"""Who pays more, and who less, when one set of prices replaces another."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import signed_percent
from glmrate.data.bands import cut, equal_exposure_edges
from glmrate.data.columns import Labels, refuse_non_finite, to_labels
from glmrate.data.levels import MISSING, sort_key
from glmrate.data.roles import vector
from glmrate.data.table import Table, as_table
from glmrate.errors import DataError, count
from glmrate.plan.core.variables import column_source, expression
from glmrate.plan.operations.edits import finite, read_bounds, solve_scale

_EDGES = (-0.25, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.25)
_MOST_NUMBERS = 25  # a numeric column with more values than this is shown in bands
_DIGITS = 12  # of a change: a policy capped at 10% must not count as 10.000000000000009%


@dataclass(frozen=True, eq=False, repr=False)
class Dislocation:
    """The result of `dislocation`.

    Attributes
    ----------
    policies : DataFrame
        ``old``, ``new`` and ``change`` for each policy, after any cap; then also ``uncapped``.
    bands : DataFrame
        For each ``band`` of change: its ``policies``, their ``share`` of all policies, their
        ``old`` and ``new`` totals, and the ``change`` in that total.
    change : float
        The change in the book's total: 0.05 is 5% more.
    off_balance : float
        What the cap does to the new total: -0.02 means that it collects 2% less. 0 with no cap.
    base_change : float
        With ``rebalance=True``, how far all new prices were moved to make up the off-balance.
    """

    policies: pd.DataFrame
    bands: pd.DataFrame
    change: float
    off_balance: float
    base_change: float
    _table: Table

    def by(self, column: str, *, bands: int | Sequence[float] | None = None) -> pd.DataFrame:
        """The change for each ``level`` of a column of X, with its ``smallest`` and ``largest``.

        A number with many values is cut into ten bands, or into `bands`: a count, or the edges.
        """
        labels = _labels(self._table, column, bands)
        names = [*labels.values, MISSING]
        order = list(range(len(labels.values)))
        if not labels.in_order:
            order.sort(key=lambda place: sort_key(names[place]))
        groups = self.policies.reset_index(drop=True).groupby(labels.codes)
        totals = _totals(groups, len(self.policies))
        totals["smallest"], totals["largest"] = groups["change"].min(), groups["change"].max()
        totals = totals.loc[[place for place in [*order, -1] if place in totals.index]]
        totals.insert(0, "level", np.array([names[place] for place in totals.index], dtype=object))
        return totals.reset_index(drop=True)

    def __repr__(self) -> str:
        change = self.policies["change"]
        lines = [
            f"The total changes by {self.change:+.2%}; "
            f"policies change by {change.min():+.1%} to {change.max():+.1%}."
        ]
        if "uncapped" in self.policies:
            lines.append(f"The cap's off-balance is {self.off_balance:+.2%}.")
        if self.base_change:
            lines.append(f"New prices were moved by {self.base_change:+.2%} to make it up.")
        formats = {"share": "{:.1%}", "old": "{:,.2f}", "new": "{:,.2f}", "change": "{:+.1%}"}
        shown = {name: text.format for name, text in formats.items()}
        return "\n".join([*lines, self.bands.to_string(index=False, formatters=shown, na_rep="")])


def dislocation(
    old: Any,
    new: Any,
    X: Any,
    *,
    bands: Sequence[float] = _EDGES,
    cap: float | tuple[float | None, float | None] | None = None,
    rebalance: bool = False,
) -> Dislocation:
    """Compare two prices of each policy.

    Parameters
    ----------
    old, new : plan, model, column name or array
        Each policy's whole price, exposure included.
    X : table
        The policies.
    bands : list of float
        The edges of the bands of change. A change on an edge counts with the smaller changes.
    cap : float or (float or None, float or None), optional
        The most that a policy may change: 0.1 either way, or ``(-0.05, 0.2)``.
    rebalance : bool
        Move all new prices by one factor before the cap, so that the cap costs nothing.

    Returns
    -------
    Dislocation
        With ``bands``, ``by(column)``, ``policies``, ``change``, ``off_balance``, ``base_change``.

    Examples
    --------
    >>> import pandas as pd
    >>> import glmrate as gr
    >>> book = pd.DataFrame({"today": [100, 100, 200], "proposed": [90, 150, 210]})
    >>> result = gr.dislocation("today", "proposed", book, cap=0.2)
    >>> result.policies["new"].tolist()
    [90.0, 120.0, 210.0]
    >>> round(result.change, 4), round(result.off_balance, 4)
    (0.05, -0.0667)
    """
    table = as_table(X)
    before, wanted = premiums(old, X, table, "old"), premiums(new, X, table, "new")
    if (free := (before < 0) | ((before == 0) & (wanted != 0))).any():
        raise DataError(
            f"The old price is not positive in {table.where(free)}, so a change has no meaning "
            "there. Correct or remove those rows."
        )
    if not before.any():
        raise DataError(f"None of the {count(table.n_rows, 'row')} has a price to compare.")
    if rebalance and cap is None:
        raise ValueError("rebalance=True makes up a cap's off-balance, so it needs cap=.")
    columns, off_balance, scale = {"old": before, "new": wanted}, 0.0, 1.0
    if cap is not None:
        columns["new"], off_balance, scale = _capped(before, wanted, cap, rebalance)
    ratio = np.divide(columns["new"], before, out=np.ones(len(before)), where=before > 0)
    columns["change"] = ratio - 1
    if cap is not None:
        columns["uncapped"] = wanted
    policies = pd.DataFrame(columns, index=table.index, copy=True)
    change = float(columns["new"].sum() / before.sum() - 1)
    return Dislocation(policies, _by_change(policies, bands), change, off_balance, scale - 1, table)


def premiums(prices: Any, X: Any, table: Table, role: str) -> np.ndarray:
    """Each policy's price from a plan, a model, a column or an array."""
    if isinstance(prices, str):
        table.require(prices, f", which {role} names")
        return expression(column_source(prices)).numbers(table, allow_missing=False)
    values = vector(prices.predict(X) if hasattr(prices, "predict") else prices, role, table)
    refuse_non_finite(values, role, table.where)
    return values


def _capped(
    before: np.ndarray, wanted: np.ndarray, cap: Any, rebalance: bool
) -> tuple[np.ndarray, float, float]:
    usage = "cap=0.1 or cap=(-0.05, 0.2)"
    low, high = read_bounds((-float(cap), cap) if isinstance(cap, Real) else cap, usage)
    if not low <= 0 <= high:
        raise ValueError(f"A cap is a change and must allow none, as in {usage}, not {cap!r}.")
    floor, ceiling = before * (1 + max(low, -1e300)), before * (1 + min(high, 1e100))

    def total(scale: float) -> float:
        return float(np.clip(wanted * scale, floor, ceiling).sum())

    scale = solve_scale(total, float(wanted.sum())) if rebalance else 1.0
    if scale is None:
        raise DataError(
            f"The new total is {wanted.sum() / before.sum() - 1:+.1%} from the old, which no "
            "prices within the cap can reach. Widen the cap."
        )
    off_balance = total(1.0) / wanted.sum() - 1 if wanted.any() else 0.0
    return np.clip(wanted * scale, floor, ceiling), float(off_balance), scale


def _by_change(policies: pd.DataFrame, bands: Sequence[float]) -> pd.DataFrame:
    edges = _edges(bands)
    change = policies["change"].to_numpy().round(_DIGITS)
    band = np.where(
        change > 0, np.searchsorted(edges, change), np.searchsorted(edges, change, side="right")
    )
    text = [signed_percent(edge) for edge in edges]
    names = [f"below {text[0]}", *(f"{a} to {b}" for a, b in pairwise(text)), f"above {text[-1]}"]
    totals = _totals(policies.reset_index(drop=True).groupby(band), len(policies))
    totals = totals.reindex(range(len(names)), fill_value=0)
    totals.loc[totals["policies"] == 0, "change"] = np.nan
    totals.insert(0, "band", names)
    totals.insert(1, "from", [-np.inf, *edges])
    totals.insert(2, "to", [*edges, np.inf])
    return totals


def _totals(groups: Any, n_policies: int) -> pd.DataFrame:
    size, old, new = groups.size(), groups["old"].sum(), groups["new"].sum()
    change = (new / old.where(old > 0) - 1).fillna(0.0)
    return pd.DataFrame(
        {"policies": size, "share": size / n_policies, "old": old, "new": new, "change": change}
    )


def _edges(bands: Any) -> list[float]:
    edges = [finite(edge, "A band's edge") for edge in bands] if np.ndim(bands) == 1 else []
    if not edges or any(a >= b for a, b in pairwise(edges)):
        raise ValueError(f"bands takes edges that increase, such as [-0.1, 0.1], not {bands!r}.")
    return edges


def _labels(table: Table, name: str, bands: int | Sequence[float] | None) -> Labels:
    column = table.column(name)
    if bands is None and (isinstance(column, Labels) or len(pd.unique(column)) <= _MOST_NUMBERS):
        return to_labels(column, name)
    x = expression(column_source(name)).numbers(table, allow_missing=True)
    if bands is None or isinstance(bands, int):
        return cut(x, equal_exposure_edges(x, np.ones(len(x)), bands or 10))
    return cut(x, _edges(bands))
