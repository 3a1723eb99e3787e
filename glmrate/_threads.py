"""The thread pool that works through blocks of rows."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

# A block's few working arrays fit in a core's own cache.
BLOCK_ROWS = 32_768
# Pricing is many short steps, so on fewer rows threads lose more in waiting than they gain.
PRICING_THREADS_FROM = 1_000_000

_is_alone = ContextVar("is_alone", default=False)


def thread_count(n_jobs: int | None) -> int:
    """Read `n_jobs`: None and -1 are every core, -2 all but one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is None:
        return cores or 1
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
    return int(n_jobs) if n_jobs > 0 else max((cores or 1) + 1 + int(n_jobs), 1)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep this thread's work off the pool, where a scheduler has other work for the cores."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def blocks(stop: int, size: int = BLOCK_ROWS, start: int = 0) -> list[slice]:
    """Cut a range of rows into blocks."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def even_blocks(rows: slice, most: int) -> list[slice]:
    """Cut a range of rows into as few blocks as can be, of nearly one size."""
    n = max(rows.stop - rows.start, 1)
    return blocks(rows.stop, math.ceil(n / math.ceil(n / most)), rows.start)


def stripes(n_rows: int, least: int) -> list[slice]:
    """Runs of rows that each have their own sums. They never depend on the thread count."""
    count = 1 << max((n_rows // least).bit_length() - 1, 0)
    return [slice(n_rows * i // count, n_rows * (i + 1) // count) for i in range(count)]


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="glmrate")


def ordered_map(work: Callable[[T], R], items: Sequence[T], threads: int) -> Iterator[R]:
    """Yield `work(item)` in the items' order, holding few results at once.

    `work` must not call this function with more than one thread: it would wait on its own pool.
    """
    if threads == 1 or len(items) < 2 or _is_alone.get():
        yield from map(work, items)
        return
    pool = _pool(threads - 1, os.getpid())
    pending: deque[tuple[T, Future[R]]] = deque()

    def first_result() -> R:
        # This thread works while it waits, so it loses nothing if the others are slow to wake.
        for place, (item, future) in enumerate(list(pending)):
            if pending[0][1].done():
                break
            if future.cancel():
                pending[place] = item, _done_here(work, item)
        return pending.popleft()[1].result()

    try:
        for item in items:
            pending.append((item, pool.submit(work, item)))
            if len(pending) > 4 * threads:
                yield first_result()
        while pending:
            yield first_result()
    finally:
        for _, future in pending:
            future.cancel()


def _done_here(work: Callable[[T], R], item: T) -> Future[R]:
    """An error waits for its turn, so the first item's is raised whichever thread met it."""
    future: Future[R] = Future()
    try:
        future.set_result(work(item))
    except Exception as error:
        future.set_exception(error)
    return future


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS off the pool's cores, and its sums in one order. Fits may overlap."""
    with _blas_lock:
        _blas_limits.append(None if _blas_limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()
