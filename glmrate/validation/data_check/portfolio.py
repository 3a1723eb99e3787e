"""A table laid out for checking. Unlike a model, this refuses nothing that the table holds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.arguments import names
from glmrate.data.columns import Column, Labels, is_number, to_labels
from glmrate.data.roles import check_column_name
from glmrate.data.table import Table, as_table
from glmrate.errors import DataError

SEVERITIES = ["error", "warning", "note"]

_CODE_VALUES = 30  # whole numbers with no more values than this may well be levels


@dataclass(frozen=True)
class Finding:
    severity: str
    check: str
    column: str
    message: str
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))


@dataclass
class Portfolio:
    table: Table
    columns: dict[str, Column]  # all that can be read
    roles: dict[str, str]  # the column of exposure, claims and loss, where one was named
    keys: list[str]
    variables: list[str]
    faults: list[Finding]

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @cached_property
    def cells(self) -> pd.DataFrame:
        def values(column: Column) -> Any:
            if not isinstance(column, Labels):
                return column
            # True and 1, or a date and its text, may be two values that are equal.
            codes, levels = pd.factorize(np.fromiter(column.values, dtype=object))
            return pd.Categorical.from_codes(
                np.append(codes, -1)[column.codes], pd.Index(levels, object)
            )

        return pd.DataFrame({name: values(c) for name, c in self.columns.items()}, copy=False)

    def amounts(self, role: str) -> np.ndarray | None:
        """A role's numbers, with NaN for any other value."""
        return as_numbers(self.columns[self.roles[role]]) if role in self.roles else None

    @cached_property
    def weights(self) -> np.ndarray:
        """Exposure where it is usable, or else one for each row."""
        exposure = self.amounts("exposure")
        if exposure is None or not (usable := np.isfinite(exposure) & (exposure > 0)).any():
            return np.ones(self.n_rows)
        return np.where(usable, exposure, 0.0)

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """The variables that hold numbers, perhaps beside stray words."""
        return {
            n: as_numbers(self.columns[n]) for n in self.variables if is_numeric(self.columns[n])
        }

    @cached_property
    def factors(self) -> dict[str, Labels]:
        """The variables that hold labels, other than dates."""
        columns = {name: self.columns[name] for name in self.variables}
        return {n: c for n, c in columns.items() if isinstance(c, Labels) and not c.doubt}

    @cached_property
    def codes(self) -> dict[str, Labels]:
        """The variables that hold a few whole numbers."""
        return {n: found for n, x in self.numbers.items() if (found := few_whole_numbers(x))}

    def finding(
        self, severity: str, check: str, column: str, rows: np.ndarray, text: str, advice: str = ""
    ) -> list[Finding]:
        """A finding if the mask `rows` has any. Its message is `text`, the rows, then `advice`."""
        if not rows.any():
            return []
        message = f"{text} in {self.table.where(rows)}. {advice}".rstrip()
        return [Finding(severity, check, column, message, np.flatnonzero(rows))]


def read_portfolio(
    X: Any,
    roles: Mapping[str, str | None],
    key: str | Iterable[str] | None = None,
    variables: Iterable[str] | None = None,
) -> Portfolio:
    table = as_table(X)
    if not table.n_rows or not table.names:
        raise DataError("The table is empty, so there is nothing to check.")

    def own(name: str, argument: str) -> str:
        check_column_name(argument, name)
        table.require(name, f", which {argument}= names")
        table.column(name)
        return table.find(name) or name

    named = {role: own(name, role) for role, name in roles.items() if name is not None}
    keys = [own(name, "key") for name in names(key)]
    columns, faults = {}, []
    for name in dict.fromkeys(table.names):
        try:
            columns[name] = table.column(name)
        except DataError as error:
            faults.append(Finding("error", "unreadable", name, str(error)))
    if variables is not None:
        faults = []
    chosen = list(columns) if variables is None else [own(n, "columns") for n in names(variables)]
    rating = [name for name in dict.fromkeys(chosen) if name not in [*named.values(), *keys]]
    return Portfolio(table, columns, named, keys, rating, faults)


def is_numeric(column: Column) -> bool:
    if not isinstance(column, Labels):
        return True
    return column.doubt is not None and any(map(is_number, column.values))


def as_numbers(column: Column) -> np.ndarray:
    if not isinstance(column, Labels):
        return column.astype(np.float64, copy=False)
    values = [np.nan if isinstance(value, str) else value for value in column.values]
    return np.array([*values, np.nan], dtype=np.float64)[column.codes]


def few_whole_numbers(x: np.ndarray) -> Labels | None:
    if len(pd.unique(x[:1000])) > _CODE_VALUES + 1:
        return None
    labels = to_labels(x, "")
    if len(labels.values) > _CODE_VALUES or not all(float(v).is_integer() for v in labels.values):
        return None
    return Labels(labels.codes, [int(value) for value in labels.values])


def by_level(labels: Labels, amounts: np.ndarray | None = None) -> np.ndarray:
    """The total of each level, less the rows where the level is missing."""
    return np.bincount(labels.codes.astype(np.intp) + 1, amounts, len(labels.values) + 1)[1:]


def rows_of(labels: Labels, levels: np.ndarray) -> np.ndarray:
    """A mask of rows, from a mask of levels."""
    return np.append(levels, False)[labels.codes]
