"""One pass over the partitions as Dask tasks, on whichever scheduler is Dask's current one."""

import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate._distributed.storage import InMemory, OnDisk
from glmrate._threads import one_blas_thread, one_thread
from glmrate.errors import DataError, relayed_warnings, warn

_FAN_IN = 8

# Each is told the number of partitions as a pass starts.
watchers: list[Callable[[int], None]] = []


@dataclass(frozen=True)
class Slot:
    """Stands for a task's input, or for the result of an earlier step."""

    place: int


Step = tuple[Callable[..., Any], tuple[Any, ...]]


def submit(steps: list[Step], inputs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """A delayed result for each partition. Its inputs start with its name."""
    import cloudpickle
    from dask import delayed

    key = uuid.uuid4().hex
    program = delayed(cloudpickle.dumps(steps), name=f"glmrate-steps-{key}", traverse=False)
    run = delayed(_run, name="glmrate-run")
    for watcher in watchers:
        watcher(len(inputs))
    return [
        run(program, *own, dask_key_name=(f"glmrate-pass-{key}", place))
        for place, own in enumerate(inputs)
    ]


def merged(results: list[Any], merge: Callable[[list[Any]], Any]) -> Any:
    """Merge neighbours in a fixed tree, so that the answer never depends on who finished first."""
    from dask import delayed

    key, task = uuid.uuid4().hex, delayed(merge, name="glmrate-merge")
    while True:
        results = [
            task(results[i : i + _FAN_IN], dask_key_name=(f"glmrate-merge-{key}", len(results), i))
            for i in range(0, len(results), _FAN_IN)
        ]
        if len(results) == 1:
            return results[0].compute(optimize_graph=False)


def on_cluster() -> bool:
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return type(owner).__module__.startswith("distributed")


@contextmanager
def in_partition(name: str) -> Iterator[None]:
    """Name the partition in errors and warnings, and leave the other cores to Dask."""
    try:
        with one_thread(), one_blas_thread(), relayed_warnings() as relayed:
            yield
    except DataError as error:
        raise DataError(f"In {name}: {error}") from None
    for text, category in relayed:
        _tell_client(f"In {name}: {text}", category)


def _tell_client(text: str, category: type[Warning]) -> None:
    if distributed := sys.modules.get("distributed"):
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            return distributed.warn(text, category)
    return warn(text, category)


def _run(program: bytes, name: str, *inputs: Any) -> Any:
    values = [item.load() if isinstance(item, InMemory | OnDisk) else item for item in inputs]
    # The caller's error state does not travel. It checks what comes back for overflow.
    with in_partition(name), np.errstate(all="ignore"):
        for function, arguments in pickle.loads(program):
            given = (values[a.place] if isinstance(a, Slot) else a for a in arguments)
            values.append(function(*given))
    return values[-1]
