"""Dask's tables and columns as partitions whose rows stay in step.

A shuffle, as in `merge`, orders a partition's rows differently each time that it runs, and the
index that it leaves does not show it. A query or a sample may do the same. So columns that belong
together must share one run.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glmrate._distributed.values import Distributed, each
from glmrate.errors import DataError, count


def partitions_of(collection: Any) -> Distributed:
    if isinstance(collection, Distributed):
        return collection
    with _untuned():
        return _named(collection.to_delayed())


def in_step(collections: Mapping[str, Any]) -> dict[str, Distributed]:
    """The partitions of each. They pair up within one pass, so keep them together."""
    first, *others = collections
    plans = {name: _plan(own) for name, own in collections.items()}
    shuffles = {name: _shuffles(plan) for name, plan in plans.items()}
    apart = [name for name in others if shuffles[name] != shuffles[first]]
    has_arrays = any(plan is None for plan in plans.values())
    if apart and (has_arrays or not all(own.known_divisions for own in collections.values())):
        raise _out_of_step(apart[0], first)
    if has_arrays or not others:
        parts = {name: partitions_of(own) for name, own in collections.items()}
        _check_counts({name: own.n_partitions for name, own in parts.items()})
        return parts
    _check_counts({name: own.npartitions for name, own in collections.items()})
    import dask.dataframe as dd

    options = {"enforce_metadata": False, "clear_divisions": True, "meta": (None, object)}
    packed = dd.map_partitions(_pack, *collections.values(), **options)
    with _untuned():
        # Dask may shuffle each column apart, to move fewer bytes.
        columns = packed.optimize(fuse=False).expr.dependencies() if shuffles[first] else []
        is_shared = len(set(map(_shuffles, columns))) < 2
        rows = _named(packed.to_delayed(optimize_graph=is_shared or bool(apart)))
    if apart:
        rows = each(_check_labels, rows, apart[0], first)
    return {name: rows[place] for place, name in enumerate(collections)}


def is_shuffled(collection: Any) -> bool:
    return bool(_shuffles(_plan(collection)))


def _plan(collection: Any) -> Any:
    """The steps of a Dask table or series. None for an array, which does not tell them."""
    return collection.expr if hasattr(type(collection), "known_divisions") else None


def _shuffles(plan: Any) -> frozenset[str]:
    steps = [] if plan is None else plan.lower_completely().walk()
    return frozenset(
        step._name for step in steps if any(w in type(step).__name__ for w in ("Shuffle", "P2P"))
    )


def _untuned() -> Any:
    """Tuning joins small partitions, which would then match neither y's nor the user's numbers."""
    import dask

    return dask.config.set({"optimization.tune.active": False})


def _named(parts: Any) -> Distributed:
    parts = parts.ravel().tolist() if isinstance(parts, np.ndarray) else parts
    return Distributed.of(parts, map("partition {}".format, range(len(parts))))


def _pack(*parts: Any) -> tuple[Any, ...]:
    return parts


def _check_counts(counts: Mapping[str, int]) -> None:
    (first, wanted), *others = counts.items()
    for name, found in others:
        if found != wanted:
            raise DataError(
                f"{name} has {count(found, 'partition')}, but {first} has {wanted:,}. "
                "Take both from the same Dask table."
            )


def _check_labels(parts: tuple[Any, ...], name: str, first: str) -> tuple[Any, ...]:
    """Tables that were sorted apart pair up only by labels that occur once."""
    index = parts[0].index
    if not index.is_unique or not all(part.index.equals(index) for part in parts):
        raise _out_of_step(name, first)
    return parts


def _out_of_step(name: str, first: str) -> DataError:
    return DataError(
        f"{name} and {first} do not come from the same merge, sort or shuffle, so there is no "
        "telling which of their rows belong together. Take both from the same Dask table after "
        "its last such step, and leave them as columns, not arrays."
    )
