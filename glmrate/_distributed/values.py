"""A value for each partition, and the few ways to work on one.

`each`, `total`, `combine`, `gather`, `kept` and `knowing` also take plain values, as one partition
in memory. So the same lines fit a table of either kind.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NoReturn, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from glmrate._distributed import tasks
from glmrate._distributed.storage import Folder, store
from glmrate.errors import DataError

_LOCAL_BYTES = 64 << 20  # with no cluster, a larger value is kept on disk


@dataclass(frozen=True, eq=False)
class _Stored:
    parts: Mapping[int, Any]  # delayed or plain, by partition
    folder: Folder | None = None


@dataclass(frozen=True, eq=False)
class _Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Distributed(NDArrayOperatorsMixin):
    """Attributes, items and arithmetic are lazy, and all steps of a pass share one task.

    Only reductions come back. Whatever would bring the rows to the client is an error.
    """

    def __init__(self, node: _Stored | _Call, partitions: Mapping[int, str]) -> None:
        self._node, self._partitions = node, partitions

    @classmethod
    def of(cls, parts: Iterable[Any], names: Iterable[str]) -> Self:
        """From a delayed value for each partition, and what messages call that partition."""
        return cls(_Stored(dict(enumerate(parts))), dict(enumerate(names)))

    @classmethod
    def viewing(cls, other: "Distributed", **attributes: Any) -> Self:
        """The same value, with some attributes that the client knows."""
        view = cls(other._node, other._partitions)
        vars(view).update(attributes)
        return view

    def beside(self, values: Iterable[Any]) -> "Distributed":
        """A small or delayed value for each of the same partitions."""
        return Distributed(
            _Stored(dict(zip(self._partitions, values, strict=True))), self._partitions
        )

    def only(self, wanted: Iterable[Any]) -> "Distributed":
        """Some of the partitions. What is computed with them has only those."""
        pairs = zip(self._partitions.items(), wanted, strict=True)
        return Distributed(self._node, dict(item for item, is_wanted in pairs if is_wanted))

    @property
    def n_partitions(self) -> int:
        return len(self._partitions)

    @property
    def partition_names(self) -> list[str]:
        return list(self._partitions.values())

    def delayed(self) -> list[Any]:
        """A Dask task for each partition."""
        nodes = list(_in_order(self._node, {}))
        stored = [node for node in nodes if isinstance(node, _Stored)]
        calls = [node for node in nodes if isinstance(node, _Call)]
        slots = {node: tasks.Slot(place) for place, node in enumerate([*stored, *calls])}
        steps = [
            (call.function, tuple(slots[a] if _is_node(a) else a for a in call.arguments))
            for call in calls
        ]
        inputs = [(name, *(s.parts[i] for s in stored)) for i, name in self._partitions.items()]
        return tasks.submit(steps, inputs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return each(getattr, self, name)

    def __getitem__(self, key: Any) -> Any:
        return each(operator.getitem, self, key)

    def __call__(self, *arguments: Any) -> Any:
        return each(operator.call, self, *arguments)

    def __len__(self) -> int:
        return total(len, self)

    def sum(self) -> Any:
        return total(np.sum, self)

    def mean(self) -> Any:
        return np.divide(*total(lambda x: np.array([x.sum(), len(x)]), self))

    def min(self, initial: float = np.inf) -> Any:
        return np.min(gather(lambda x: x.min() if len(x) else initial, self), initial=initial)

    def max(self, initial: float = -np.inf) -> Any:
        return np.max(gather(lambda x: x.max() if len(x) else initial, self), initial=initial)

    def any(self) -> bool:
        return combine(np.any, any, self)

    def all(self) -> bool:
        return combine(np.all, all, self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            self._refuse()
        return (total if ufunc is np.matmul else each)(ufunc, *inputs)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in (np.where, np.nan_to_num, np.zeros_like, np.ones_like, np.flatnonzero):
            return each(function, *arguments, **options)
        if function is np.bincount:
            return combine(partial(function, **options), _add_ragged, *arguments)
        if function is np.array_equal:
            return combine(function, all, *arguments)
        if function in (np.count_nonzero, np.dot):
            return total(function, *arguments)
        return self._refuse()

    def _first(self, limit: int) -> list[Any]:
        """For `first_few`."""
        return total(lambda x: list(x[:limit]), self)[:limit]

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise DataError(
            "This needs every row on one machine, so it does not work on a Dask table. "
            "Bring the table, or a sample of it, into memory with compute()."
        )

    __array__ = __bool__ = __iter__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        # A closure that captures a whole problem must not send every partition to every task.
        return object, ()


def each(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`function` of each partition, lazily. A list or a dict may hold distributed values too."""
    if not any(map(_holds_distributed, arguments)):
        return function(*arguments, **options)
    arguments = tuple(map(_as_one, arguments))
    distributed = [argument for argument in arguments if isinstance(argument, Distributed)]
    partitions = {
        place: name
        for place, name in distributed[0]._partitions.items()
        if all(place in other._partitions for other in distributed)
    }
    nodes = tuple(a._node if isinstance(a, Distributed) else a for a in arguments)
    return Distributed(_Call(partial(function, **options), nodes), partitions)


def combine(
    function: Callable[..., Any], merge: Callable[[list[Any]], Any], *arguments: Any
) -> Any:
    """One pass. `merge` turns a list of results, or of its own results, into one."""
    results = each(function, *arguments)
    return tasks.merged(results.delayed(), merge) if isinstance(results, Distributed) else results


def total(function: Callable[..., Any], *arguments: Any) -> Any:
    """The sum over the partitions. A tuple is added place by place."""
    return combine(function, _add, *arguments)


def gather(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """A small result from each partition, in order."""
    return combine(lambda *parts: [function(*parts)], _add, *arguments)


def kept(value: Any) -> Any:
    """Compute the partitions once. A cluster computes those of a lost worker again."""
    if not isinstance(value, Distributed):
        return value
    import dask

    folder = None if tasks.on_cluster() else Folder(dask.config.get("temporary-directory", None))
    stored = each(store, folder and folder.path, _LOCAL_BYTES // value.n_partitions, value)
    parts = dask.persist(*stored.delayed(), optimize_graph=False)
    places = value._partitions
    return Distributed(_Stored(dict(zip(places, parts, strict=True)), folder), places)


def knowing(value: Any, **facts: Any) -> Any:
    """The value, with attributes that the client knows. One in memory has them already."""
    return Distributed.viewing(value, **facts) if isinstance(value, Distributed) else value


def require_in_memory(value: Any, message: str) -> None:
    if isinstance(value, Distributed):
        raise DataError(message)


def _is_node(value: Any) -> bool:
    return isinstance(value, _Stored | _Call)


def _in_order(node: _Stored | _Call, seen: dict[Any, None]) -> dict[Any, None]:
    """Every node once, after those that it needs."""
    if node not in seen:
        for argument in filter(_is_node, getattr(node, "arguments", ())):
            _in_order(argument, seen)
        seen[node] = None
    return seen


def _holds_distributed(value: Any) -> bool:
    if type(value) in (list, dict):
        members = value.values() if isinstance(value, dict) else value
        return any(isinstance(member, Distributed) for member in members)
    return isinstance(value, Distributed)


def _as_one(value: Any) -> Any:
    if isinstance(value, Distributed) or not _holds_distributed(value):
        return value
    if isinstance(value, list):
        return each(lambda *members: list(members), *value)
    return each(
        lambda keys, *members: dict(zip(keys, members, strict=True)), [*value], *value.values()
    )


def _add(results: list[Any]) -> Any:
    if type(results[0]) is tuple:
        return tuple(_add(list(same)) for same in zip(*results, strict=True))
    with np.errstate(all="ignore"):
        return None if results[0] is None else reduce(operator.add, results)


def _add_ragged(tables: list[np.ndarray]) -> np.ndarray:
    size = max(map(len, tables))
    return _add([np.pad(table, (0, size - len(table))) for table in tables])
