"""Who pays more, and who less, when one set of prices replaces another."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate._display import signed_percent
from glmrate.data.bands import cut, equal_exposure_edges
from glmrate.data.columns import Labels, refuse_non_finite, to_labels
from glmrate.data.levels import MISSING, sort_key
from glmrate.data.roles import vector
from glmrate.data.table import Table, as_table
from glmrate.design.terms import join_levels
from glmrate.errors import DataError, count, relayed_warnings
from glmrate.plan.core.parts import unused_name
from glmrate.plan.core.variables import column_source, expression
from glmrate.plan.operations import drivers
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
    _pricers: tuple[Any, ...] = (None, None)  # the plans or models, where the prices are from any

    def by(
        self, column: str | Sequence[str], *, bands: int | Sequence[float] | None = None
    ) -> pd.DataFrame:
        """The change for each ``level`` of a column of X, with its ``smallest`` and ``largest``.

        A number with many values is cut into ten bands, or into `bands`: a count, or the edges.
        A list of columns gives a row for each combination, and a column for each one's level.
        """
        columns = [column] if isinstance(column, str) else list(column)
        if not columns or not all(isinstance(name, str) for name in columns):
            raise DataError(f"by takes a column's name, or a list of names, not {column!r}.")
        names, codes = [], []
        for name in columns:
            is_text = len(columns) > 1 and isinstance(self._table.column(name), Labels)
            labels = _labels(self._table, name, None if is_text else bands)
            order = list(range(len(labels.values)))
            if not labels.in_order:
                order.sort(key=[sort_key(value) for value in labels.values].__getitem__)
            names.append(np.array([*(labels.values[i] for i in order), MISSING], dtype=object))
            codes.append(np.append(np.argsort(order), len(order)).astype(np.intp)[labels.codes])
        groups = self.policies.reset_index(drop=True).groupby(codes)
        totals = _totals(groups, len(self.policies))
        totals["smallest"], totals["largest"] = groups["change"].min(), groups["change"].max()
        levels = [own[totals.index.get_level_values(i)] for i, own in enumerate(names)]
        for name, own in reversed(list(zip(columns, levels, strict=True)) * (len(columns) > 1)):
            totals.insert(0, unused_name(name, [*totals, "level"]), own)
        joined = [join_levels(cell) for cell in zip(*levels, strict=True)]
        totals.insert(0, "level", np.array(joined, dtype=object))
        return totals.reset_index(drop=True)

    def drivers(self, n: int = 10) -> pd.DataFrame:
        """Which factors make the `n` largest increases, and the `n` largest decreases.

        Both prices must be from plans or models. Each policy has a row for each ``factor`` that
        moves its price, the one that pushes hardest first: its ``side``, the ``policy`` (its
        index in X), its ``old`` and ``new`` price and their ``change``, and the factor's ``level``
        and ``effect``. One plus the effects multiply to one plus the change. An effect is measured
        from the factor's mean over the book, and the factor ``(overall level)`` has the rest.
        """
        n, change = whole_number("n", n), self.policies["change"].to_numpy()
        effects, rows = self._log_effects(), []
        for side, sign in (("increase", 1), ("decrease", -1)):
            largest = np.argsort(-sign * change, kind="stable")[:n]
            for place in largest[sign * change[largest].round(_DIGITS) > 0]:
                policy = self.policies.iloc[place]
                head = [side, self.policies.index[place], *policy[["old", "new", "change"]]]
                own = {key: values[place] for key, values in effects.items()}
                for key in sorted(own, key=lambda key, own=own, sign=sign: -sign * own[key]):  # type: ignore[misc]
                    if not abs(own[key]) < 1e-9:
                        name = key if isinstance(key, str) else ":".join(key)
                        rows.append([*head, name, self._level(key, place), np.expm1(own[key])])
        columns = ["side", "policy", "old", "new", "change", "factor", "level", "effect"]
        return pd.DataFrame(rows, columns=columns)

    def _log_effects(self) -> dict[Any, np.ndarray]:
        plans = [own.to_plan() if hasattr(own, "to_plan") else own for own in self._pricers]
        if not all(hasattr(plan, "_tariff") for plan in plans):
            raise DataError(
                "The drivers need both prices as plans or models, since a column of premiums has "
                "no factors. Load today's tariff with gr.read_tariff, or look at by(column)."
            )
        before, after = (self.policies[name].to_numpy() for name in ("old", "new"))
        with relayed_warnings(), np.errstate(all="ignore"):  # pricing has given its warnings
            old, new = (drivers.shares_of(plan._tariff, self._table, before) for plan in plans)
            effects: dict[Any, np.ndarray] = {
                key: new.factors.get(key, 0.0) - old.factors.get(key, 0.0)
                for key in old.factors | new.factors
            }
            effects[drivers.OVERALL] = new.level - old.level + np.log1p(self.base_change)
            effects[drivers.EXPENSES] = new.expenses - old.expenses
            if "uncapped" in self.policies:
                wanted = self.policies["uncapped"].to_numpy() * (1 + self.base_change)
                effects[drivers.CAP] = np.log(after / wanted)
            effects = {key: np.nan_to_num(own, posinf=0, neginf=0) for key, own in effects.items()}
            effects[drivers.REST] = np.log(after / before) - sum(effects.values())
        return effects

    def _level(self, columns: Any, place: int) -> Any:
        if isinstance(columns, str) or not all(map(self._table.find, columns)):
            return ""
        labels = [to_labels(self._table.column(c).take(np.array([place])), c) for c in columns]
        return join_levels([[*own.values, MISSING][own.codes[0]] for own in labels])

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
        With ``bands``, ``by(column)``, ``drivers()``, ``policies``, ``change``, ``off_balance``
        and ``base_change``.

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
    # A copy keeps a model's fit, should it be fitted again before the drivers are asked for.
    pricers = tuple(copy(own) if hasattr(own, "predict") else None for own in (old, new))
    by_change = _by_change(policies, bands)
    return Dislocation(policies, by_change, change, off_balance, scale - 1, table, pricers)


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
