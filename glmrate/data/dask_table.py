"""A table whose rows stay in their partitions: a Dask DataFrame, or a folder of files."""

import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from inspect import signature
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from glmrate._distributed import Distributed, each, gather, kept, knowing, total
from glmrate._distributed.collections import in_step, is_shuffled
from glmrate._distributed.tasks import in_partition
from glmrate.data.columns import Column, Labels
from glmrate.data.roles import vector
from glmrate.data.table import Table, as_table, is_dask
from glmrate.errors import DataError, count, relayed_warnings, warn

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Partitioned:
    """A table that has not been read. `read` gives some of its columns, as partitions or lazily."""

    names: list[str]
    read: Callable[[list[str]], Any]
    is_array = False

    def find(self, name: str) -> str | None:
        return _header(self.names).find(name)

    def require(self, name: str, role: str = "") -> None:
        _header(self.names).require(name, role)


class DistributedTable(Distributed):
    """A `Table` in each partition. The client knows its names, and counts its rows if asked."""

    names: list[str]
    is_array, index, index_warning = False, None, None
    _LAYOUT: tuple[str, ...] = ("names",)

    @cached_property
    def n_rows(self) -> int:
        return total(lambda table: table.n_rows, self)

    def require(self, name: str, role: str = "") -> None:
        _header(self.names).require(name, role)

    def find(self, name: str) -> str | None:
        return _header(self.names).find(name)

    def column(self, name: str) -> Any:
        self.require(name)
        return each(lambda table: table.column(name), self)

    def like(self, tables: Distributed, **attributes: Any) -> Self:
        """Other rows with the same columns."""
        known = {name: value for name, value in vars(self).items() if name in self._LAYOUT}
        return self.viewing(tables, **known | attributes)

    def take(self, rows: Distributed) -> Self:
        """`rows` are positions within each partition."""
        return self.like(each(lambda table, own: table.take(own), self, rows))

    def where(self, mask: Distributed) -> str:
        return rows_named(mask, each(Table.where, self, mask))


def rows_named(mask: Distributed, descriptions: Distributed) -> str:
    """Name these rows in the first partition that has any, and count the rest."""
    pairs = each(lambda rows, text: (np.count_nonzero(rows), text), mask, descriptions)
    found = gather(tuple, pairs)
    place = next(i for i, (number, _) in enumerate(found) if number)
    more = sum(number for number, _ in found[place + 1 :])
    text = f"{found[place][1]} of {pairs.partition_names[place]}"
    return f"{text} and {count(more, 'later row')}" if more else text


def open_table(X: Any) -> Any:
    """Like `as_table`, for a fit that can leave the rows in their partitions."""
    if isinstance(X, Partitioned | DistributedTable):
        return X
    if not is_dask(X) or not hasattr(X, "columns"):
        return as_table(X)
    names = as_table(pd.DataFrame(columns=X.columns)).names
    if names != list(X.columns):
        X = X.rename(columns=dict(zip(X.columns, names, strict=True)))
    return Partitioned(names, lambda wanted: X[wanted])


def read_columns(table: Any, wanted: Iterable[str | None], **beside: Any) -> tuple[Any, ...]:
    """Read these columns once, and keep them. The table comes back with the values `beside` it."""
    if not isinstance(table, Partitioned):
        return table, *beside.values()
    chosen = {table.find(name) for name in wanted if name is not None}
    names = [name for name in dict.fromkeys(table.names) if name in chosen]
    frames, given = _partitions_beside(table.read(names or table.names[:1]), beside)
    parts = kept(each(_converted, frames, table.names, given))
    others = (_read_beside(parts[1][name], beside[name], value) for name, value in given.items())
    is_paired = any(isinstance(values, Distributed) for values in given.values())
    texts = gather(lambda own: own.index_warning, parts[0]) if is_paired else []
    if text := next(filter(None, texts), None):
        warn(text)
    return DistributedTable.viewing(parts[0], names=table.names, index_warning=text), *others


def rows_together(measure: F) -> F:
    """Compute all the Dask columns that a measure is given in one pass, so that they pair up."""
    parameters = signature(measure)

    @wraps(measure)
    def dispatch(*arguments: Any, **options: Any) -> Any:
        found: dict[str, Any] = {}
        for name, value in [*zip(parameters.parameters, arguments, strict=False), *options.items()]:
            members = value.items() if isinstance(value, Mapping) else [(None, value)]
            for key, own in members:
                if is_dask(own) and not isinstance(own, Distributed):
                    found[name if key is None else f"{name}[{key!r}]"] = own
        if not found:
            return measure(*arguments, **options)
        parts = kept(each(dict, in_step(found)))
        views = {id(own): _view(parts[name], own) for name, own in found.items()}

        def replaced(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: views.get(id(own), own) for key, own in value.items()}
            return views.get(id(value), value)

        return measure(*map(replaced, arguments), **{k: replaced(v) for k, v in options.items()})

    return cast(F, dispatch)


def _view(parts: Distributed, collection: Any) -> Distributed:
    if not hasattr(collection, "index"):  # an array, whose name is only a key of Dask's
        return parts
    known = "columns" if collection.ndim == 2 else "name"
    return knowing(parts, **{known: getattr(collection, known)})


def lazy_on_dask(method: F) -> F:
    """Let a method that gives a number for each row give a lazy series for a Dask DataFrame."""

    @wraps(method)
    def dispatch(self: Any, X: Any, **options: Any) -> Any:
        if isinstance(X, DistributedTable):
            return each(getattr(self, method.__name__), X, **options)
        if not is_dask(X) or not hasattr(X, "columns"):
            return method(self, X, **options)
        import cloudpickle

        if (needed := self._columns_to_price()) is not None:
            held = options.get("at") if isinstance(options.get("at"), Mapping) else {}
            X = _projected(X, needed, held or {})
        # A copy, so that a later fit or edit cannot change prices that are not yet computed.
        job = cloudpickle.dumps((self, method.__name__, options))
        name = method.__name__.partition("_")[2] or "expected"
        if is_shuffled(X):
            # Asked for a whole table here and a column elsewhere, Dask would shuffle twice.
            first, *others = (X[label] for label in X.columns)
            return first.map_partitions(_price_columns, job, name, *others, meta=(name, "float64"))
        return X.map_partitions(_price, job, name, meta=(name, "float64"))

    return cast(F, dispatch)


def _header(names: list[str]) -> Table:
    return Table(names, 0, lambda _: np.zeros(0))


def _projected(X: Any, needed: Sequence[str], held: Mapping[str, Any]) -> Any:
    """Only the columns that are needed. If one is lacking, all, so that the error can list them."""
    present = [label for label in X.columns if str(label) in needed]
    is_whole = set(needed) <= {*map(str, present), *held}
    return X[present] if present and is_whole else X


def _price(frame: pd.DataFrame, job: bytes, name: str, partition_info: Any = None) -> pd.Series:
    model, method, options = pickle.loads(job)
    with in_partition(f"partition {partition_info['number']}" if partition_info else "a partition"):
        prices = getattr(model, method)(frame, **options) if len(frame) else np.zeros(0)
    return pd.Series(prices, frame.index, name=name)


def _price_columns(
    first: pd.Series, job: bytes, name: str, *others: pd.Series, partition_info: Any = None
) -> pd.Series:
    frame = pd.DataFrame({own.name: own.array for own in (first, *others)}, first.index)
    return _price(frame, job, name, partition_info)


def _partitions_beside(frames: Any, beside: dict[str, Any]) -> tuple[Distributed, dict[str, Any]]:
    lazy = {"X": frames}
    for name, values in beside.items():
        if is_dask(values):
            lazy[name] = values
        elif not (values is None or isinstance(values, int | float | str)):
            raise DataError(
                f'X is a Dask table, so {name} must be one of its columns, as in X["claims"], '
                f"not a {type(values).__name__} in memory."
            )
    parts = in_step(lazy)
    return parts.pop("X"), beside | parts


def _read_beside(parts: Distributed, original: Any, aligned: Any) -> Any:
    if not isinstance(aligned, Distributed):
        return aligned
    if hasattr(original, "columns"):
        return DistributedTable.viewing(parts, names=[str(label) for label in original.columns])
    return parts


def _converted(frame: Any, names: list[str], beside: dict[str, Any]) -> tuple[Table, dict]:
    table, others = as_table(frame), dict[str, Any]()
    with relayed_warnings():  # the client warns once, for all the partitions
        for name, values in beside.items():
            if isinstance(values, pd.DataFrame):
                vector(pd.Series(0.0, values.index), name, table)  # checks that the rows match
                others[name] = _compact(as_table(values), [str(label) for label in values.columns])
            elif np.ndim(values):
                others[name] = np.array(vector(values, name, table))
    compact = _compact(table, names)
    compact.index_warning = table.index_warning
    return compact, others


def _compact(table: Table, names: list[str]) -> Table:
    """The converted columns, without the frame that they came from."""
    columns = {names.index(name): _narrow(table.column(name)) for name in table.names}
    return Table(names, table.n_rows, columns.__getitem__)


def _narrow(column: Column) -> Column:
    if isinstance(column, Labels):
        codes = column.codes.astype(np.min_scalar_type(-len(column.values) - 1))
        return replace(column, codes=codes)
    if column.dtype.kind == "i" and len(column):
        return column.astype(np.min_scalar_type(min(int(column.min()), -int(column.max()) - 1)))
    return np.array(column)  # a view would keep the frame's other columns alive
