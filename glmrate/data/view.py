"""A table as one part of a composite model sees it: some columns hidden, and some added."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import narwhals as nw
import numpy as np
import pandas as pd

from glmrate._distributed import each
from glmrate.data.columns import Column, Labels
from glmrate.data.dask_table import DistributedTable
from glmrate.data.table import Table, as_table


class View(Table):
    """A hidden column is not among `names`, so `.` passes it over, but it can be read by name.

    Views of one table share its converted columns, so a column that many parts use is read once.
    """

    def __init__(
        self,
        table: Table,
        source: Any = None,
        rows: np.ndarray | None = None,
        hidden: frozenset[str] = frozenset(),
        added: Mapping[str, Column] | None = None,
    ) -> None:
        self._table, self._source, self._rows = table, source, rows
        self.hidden, self._added = hidden, dict(added or {})
        every = [*table.names, *(name for name in self._added if name not in table.names)]
        names = [name for name in every if name not in hidden]
        super().__init__(
            names,
            table.n_rows,
            lambda place: self.column(names[place]),
            is_array=table.is_array,
            index=table.index,
            positions=table._positions,
        )

    @classmethod
    def of(cls, X: Any, array_names: Sequence[str] | None = None, owner: str = "") -> "View":
        if isinstance(X, DistributedTable):
            return cast(View, DistributedView.around(X))
        return X if isinstance(X, View) else cls(as_table(X, array_names, owner), X)

    def has(self, name: str) -> bool:
        return name in self._added or self._table.find(name) is not None

    def column(self, name: str) -> Column:
        return self._added[name] if name in self._added else self._table.column(name)

    def stored(self, name: str) -> Column:
        return self._added[name] if name in self._added else self._table.stored(name)

    def require(self, name: str, role: str = "") -> None:
        if name not in self._added:
            self._table.require(name, role)

    def hiding(self, names: Iterable[str | None]) -> "View":
        hidden = self.hidden.union(self._table.find(name) or name for name in names if name)
        return View(self._table, self._source, self._rows, hidden, self._added)

    def adding(self, columns: Mapping[str, Column]) -> "View":
        return View(self._table, self._source, self._rows, self.hidden, {**self._added, **columns})

    def holding(self, at: Mapping[str, Any], known: Sequence[str]) -> "View":
        held = super().holding(at, known)
        return self.adding({name: held.column(name) for name in at})

    def take(self, rows: np.ndarray) -> "View":
        added = {name: column.take(rows) for name, column in self._added.items()}
        in_source = rows if self._rows is None else self._rows[rows]
        return View(self._table.take(rows), self._source, in_source, self.hidden, added)

    def frame(self, names: Sequence[str]) -> Any:
        """These columns for another library: in the user's own kind of table, or else in pandas."""
        for name in names:
            self.require(name)
        source = nw.from_native(self._source, eager_only=True, pass_through=True)
        own = [name for name in names if name not in self._added]
        if not isinstance(source, nw.DataFrame) or not own or not set(own) <= set(source.columns):
            return pd.DataFrame({name: _plain(self.column(name)) for name in names})
        frame = source.select(own) if self._rows is None else source.select(own)[self._rows]
        added = {name: _plain(self._added[name]) for name in names if name in self._added}
        return with_columns(frame, added).select(names).to_native()


class DistributedView(DistributedTable):
    """A `View` in each partition."""

    hidden: frozenset[str]
    _LAYOUT = ("names", "hidden")

    @classmethod
    def around(cls, table: DistributedTable) -> "DistributedView":
        if isinstance(table, DistributedView):
            return table
        views, text = each(View.of, table), table.index_warning
        return cls.viewing(views, names=table.names, hidden=frozenset(), index_warning=text)

    def has(self, name: str) -> bool:
        return name in self.hidden or self.find(name) is not None

    def require(self, name: str, role: str = "") -> None:
        if not self.has(name):
            super().require(name, role)

    def hiding(self, names: Iterable[str | None]) -> "DistributedView":
        more = frozenset(self.find(name) or name for name in names if name)
        shown = [name for name in self.names if name not in more]
        hidden = self.hidden | more.intersection(self.names)
        return self.like(each(View.hiding, self, more), names=shown, hidden=hidden)

    def adding(self, columns: Mapping[str, Column]) -> "DistributedView":
        new = [name for name in columns if not self.has(name)]
        return self.like(each(View.adding, self, dict(columns)), names=self.names + new)


def with_columns(frame: nw.DataFrame[Any], columns: Mapping[str, Any]) -> nw.DataFrame[Any]:
    backend = frame.implementation
    series = [nw.new_series(name, values, backend=backend) for name, values in columns.items()]
    return frame.with_columns(*series) if series else frame


def _plain(column: Column) -> Any:
    if not isinstance(column, Labels):
        return column
    values = pd.Categorical.from_codes(column.codes, column.values)
    return values if column.in_order else np.asarray(values)
