"""Compiling an inner loop. Import this only in `fit`: scoring needs no numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    # Reordering lets a sum use vector instructions. The order is still the same on every call.
    return _compile(function, {"reassoc"})


def compiled_products(function: Callable[..., Any]) -> Any:
    """For sums of products, which may also multiply and add in one step."""
    return _compile(function, {"reassoc", "contract"})


def compiled_in_order(function: Callable[..., Any]) -> Any:
    """For arithmetic whose digits depend on the order that it is written in."""
    return _compile(function, {"contract"})


def _compile(function: Callable[..., Any], liberties: set[str]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": liberties, "error_model": "numpy"}
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)
    if hasattr(kernel, "_cache"):
        kernel._cache = _ForgivingCache(kernel._cache)
    return kernel


class _ForgivingCache:
    """numba's cache on disk. A damaged file costs one compilation, and is then written again."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            self._cache.save_overload(*arguments)
