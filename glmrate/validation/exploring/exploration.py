"""A book's frequency, severity, pure premium and loss ratio, by one column or by two."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import tail_probability, whole_number
from glmrate._display import amount, number
from glmrate.data.columns import Labels, to_labels
from glmrate.data.expressions import Expression
from glmrate.data.roles import Roles, check_column_name, read_amounts
from glmrate.data.table import Table, as_table
from glmrate.design.screening import has_identifier_name, outcome_columns
from glmrate.engine.matrix.cells import number_cells
from glmrate.errors import DataError, count, first_few, relayed_warnings
from glmrate.validation.exploring.associations import association_table
from glmrate.validation.exploring.columns import Grouped, chosen_columns
from glmrate.validation.exploring.large_losses import dominant_loss, large_losses
from glmrate.validation.grouping import Bins, level_column
from glmrate.validation.intervals import LossFree, divide, total_interval

# Each measure is one total over another.
MEASURES = {
    "frequency": ("claims", "exposure"),
    "severity": ("loss", "claims"),
    "pure_premium": ("loss", "exposure"),
    "loss_ratio": ("loss", "premium"),
}
_GLIMPSE = 2_000


class Exploration:
    """What `explore` returns.

    Attributes
    ----------
    columns : list of str
        The columns that were explored.
    left_out : dict
        The other columns without a role, each with the reason.
    measures : list of str
        Those of frequency, severity, pure premium and loss ratio that the roles allow.
    totals : pandas.Series
        The whole book's totals and measures.
    """

    def __init__(
        self,
        X: Any,
        roles: dict[str, str | None],
        columns: Sequence[str] | None,
        bins: int,
        confidence: float,
    ) -> None:
        tail_probability(confidence)
        table = as_table(X)
        self._table, self._amounts = _read(table, roles)
        self._bins, self._confidence = whole_number("bins", bins), confidence
        self.measures = [name for name, pair in MEASURES.items() if {*pair} <= {*self._amounts}]
        struck = np.zeros(self._table.n_rows, dtype=bool)
        outcomes = [self._amounts[role] for role in ("claims", "loss") if role in self._amounts]
        for values in outcomes:
            struck |= values != 0
        self._struck = np.flatnonzero(struck)
        self._on_struck = {role: values[self._struck] for role, values in self._amounts.items()}
        self._squares = {r: v * v for r, v in self._amounts.items() if r in ("exposure", "premium")}

        self._grouped: dict[tuple[str, int], Grouped] = {}
        names = chosen_columns(table, columns, list(roles.values()))
        reasons = {} if columns is not None else self._screen(names, outcomes)
        self.left_out = {name: reasons[name] for name in names if name in reasons}
        self.columns = [name for name in names if name not in reasons]
        totals = {role: float(values.sum()) for role, values in self._amounts.items()}
        for name in self.measures:
            top, bottom = (totals[role] for role in MEASURES[name])
            totals[name] = top / bottom if bottom else np.nan
        self.totals = pd.Series(totals)

    def one_way(self, column: str, *, bins: Bins = None) -> pd.DataFrame:
        """A row for each level or band of a column.

        Parameters
        ----------
        column : str
        bins : int or list, optional
            How many bands of equal exposure a number gets, or the edges of a number or a date.

        Returns
        -------
        pandas.DataFrame
            ``level``; the totals ``exposure``, ``claims``, ``loss`` and ``premium``; and each
            measure with its interval, as ``frequency``, ``frequency_low`` and ``frequency_high``.
        """
        grouped = self._group(column, bins)
        sums = {role: grouped.total(values) for role, values in self._dense().items()}
        sums["exposure"] = grouped.by_level(grouped.exposure)
        figures = self._figures(
            grouped.levels.codes[grouped.values[self._struck]], sums, grouped.total
        )
        table = pd.DataFrame({"level": level_column(grouped.levels), **figures})
        table.attrs = {"columns": [column], "ordered": [grouped.is_ordered]}
        return table

    def two_way(self, a: str, b: str, *, bins: Bins = None) -> pd.DataFrame:
        """A row for each combination of two columns' levels that has exposure.

        Parameters
        ----------
        a, b : str
        bins : int, optional
            How many bands of equal exposure a number gets.

        Returns
        -------
        pandas.DataFrame
            The levels, under the two columns' names, then the columns of `one_way`.
        """
        if a == b:
            raise DataError(f"A two-way table needs two different columns, not {a!r} twice.")
        pair = [self._group(name, bins, paired=True) for name in (a, b)]
        cells = number_cells([own.codes for own in pair], [*map(len, pair)], self._table.n_rows)
        sums = {role: cells.total(values) for role, values in self._dense().items()}
        sums["exposure"] = cells.total(self._amounts["exposure"])
        figures = self._figures(cells.of_row[self._struck], sums, cells.total)
        names = [f"{name} (level)" if name in figures else name for name in (a, b)]
        levels = {
            name: level_column(own.levels).take(own.codes[cells.sample]).reset_index(drop=True)
            for name, own in zip(names, pair, strict=True)
        }
        table = pd.DataFrame(levels | figures)
        table.attrs = {
            "columns": names,
            "ordered": [own.is_ordered for own in pair],
            "levels": [own.levels.values for own in pair],
        }
        return table

    @cached_property
    def associations(self) -> pd.DataFrame:
        """Cramér's V of each pair of the columns, weighted by exposure."""
        grouped = [self._group(name, None, paired=True) for name in self.columns]
        return association_table(grouped, self._amounts["exposure"])

    @cached_property
    def large_losses(self) -> pd.DataFrame:
        """The table of `large_losses`, for the rows' total losses."""
        if "loss" not in self._amounts:
            raise DataError("Large losses need the amounts. Name their column with loss=.")
        return large_losses(self._amounts["loss"])

    def __repr__(self) -> str:
        figures = [
            f"{str(name).replace('_', ' ')} {(number if name in MEASURES else amount)(value)}"
            for name, value in self.totals.items()
        ]
        lines = [
            f"{count(self._table.n_rows, 'row')}: {', '.join(figures)}",
            f"Columns: {first_few(self.columns, 30)}",
            *(f"Left out: {name!r} {reason}" for name, reason in self.left_out.items()),
            *self._cautions(),
        ]
        return "\n".join(lines)

    def _dense(self) -> dict[str, np.ndarray]:
        return {role: values for role, values in self._amounts.items() if role == "premium"}

    def _group(self, name: str, bins: Bins, *, paired: bool = False) -> Grouped:
        exposure = self._amounts["exposure"]
        if bins is not None:
            return Grouped.of(self._table, name, exposure, bins, keeps_few=False)
        bands = max(self._bins // 2, 2) if paired else self._bins
        if (name, bands) not in self._grouped:
            self._grouped[name, bands] = Grouped.of(self._table, name, exposure, bands)
        return self._grouped[name, bands]

    def _cautions(self) -> list[str]:
        if not self.totals.get("loss", 0) > 0:
            return []
        found = dominant_loss(self._amounts["loss"], self._amounts["exposure"])
        rest = "and lifts every level that it falls in. Explore capped losses too."
        return [f"{found}, {rest}"] if found else []

    def _figures(
        self, groups: np.ndarray, sums: dict[str, np.ndarray], total: Callable[[Any], np.ndarray]
    ) -> dict[str, np.ndarray]:
        """`groups` are those of the rows with a claim, and `total` sums any values of all rows."""
        size = len(sums["exposure"])
        own = {role: np.bincount(groups, values, size) for role, values in self._on_struck.items()}
        figures = {role: sums.get(role, own[role]) for role in self._amounts}
        # An interval asks only whether a level has a row without a claim, so they are not counted.
        rows = 1.0 * (own["exposure"] < sums["exposure"] * (1 - 1e-12))
        others = {
            role: LossFree(
                rows - 1,  # a row of nothing stands for one of them
                sums[role] - own[role],
                total(squares) - np.bincount(groups, self._on_struck[role] ** 2, size),
            )
            for role, squares in self._squares.items()
        }
        padded, nothing = np.append(groups, np.arange(size)), np.zeros(size)
        for name in self.measures:
            top, bottom = MEASURES[name]
            ends: Any = np.full((2, size), np.nan)
            if own[top].sum() > 0:
                actual, base = (np.append(self._on_struck[r], nothing) for r in (top, bottom))
                rest = others.get(bottom) or LossFree(nothing - 1, nothing, nothing)
                with relayed_warnings():  # large losses get one caution, for the whole book
                    ends = total_interval(padded, actual, base, self._confidence, rest)
            for suffix, values in (("", figures[top]), ("_low", ends[0]), ("_high", ends[1])):
                figures[name + suffix] = divide(values, figures[bottom])
        return figures

    def _marks_claims(self, column: Grouped) -> bool:
        if len(column) != 2 or min(len(self._struck), len(column.values) - len(self._struck)) < 20:
            return False
        levels = column.levels.codes[column.values[self._struck]]
        is_whole = np.isclose(
            column.by_level(column.exposure)[levels[0]], self._on_struck["exposure"].sum()
        )
        return bool(is_whole and (levels == levels[0]).all())

    def _screen(self, names: list[str], outcomes: list[np.ndarray]) -> dict[str, str]:
        equal, filled = outcome_columns(self._table, outcomes)
        reasons = dict.fromkeys(equal, "repeats the claims or the loss.")
        reasons |= dict.fromkeys(filled, "is filled only where there is a claim.")
        for name in (name for name in names if name not in reasons):
            try:
                if _is_named_key(self._table, name) or self._group(name, None).is_identifier:
                    reasons[name] = "looks like an identifier."
                    self._grouped.pop((name, self._bins), None)
                elif self._marks_claims(self._group(name, None)):
                    reasons[name] = "says which rows have a claim."
            except DataError as error:
                reasons[name] = f"cannot be read. {error}"
        return reasons


def _read(table: Table, roles: dict[str, str | None]) -> tuple[Table, dict[str, np.ndarray]]:
    """The rows that have exposure, and their amounts by role."""
    for role, name in roles.items():
        check_column_name(role, name)
    if roles["exposure"] is None:
        raise DataError("exposure= must name a column of X. For equal rows, add a column of ones.")
    amounts = {}
    for role, name in roles.items():
        if name is not None and role == "loss":  # a recovery may make it negative
            table.require(name, ", which loss= names")
            amounts[role] = Expression.of_column(name).numbers(table, allow_missing=False)
        elif name is not None:
            amounts[role] = read_amounts(table, name, role)
    if table.n_rows and amounts["exposure"].all():
        return table, amounts
    rows = Roles(exposure=roles["exposure"]).experience(table, np.zeros(table.n_rows))
    for name in filter(None, (roles["claims"], roles["loss"])):
        Roles(Expression.of_column(name), roles["exposure"]).experience(table, None)  # its checks
    return rows.table, {role: values[rows.kept] for role, values in amounts.items()}


def _is_named_key(table: Table, name: str) -> bool:
    """Told from some rows only, since coding a whole identifier is slow."""
    if not has_identifier_name(name):
        return False
    glimpse = table.column(name).take(np.arange(0, table.n_rows, table.n_rows // _GLIMPSE + 1))
    codes = (glimpse if isinstance(glimpse, Labels) else to_labels(glimpse, name)).codes
    return len(np.unique(codes)) > max(50, len(codes) / 2)
