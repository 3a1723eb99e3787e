"""Compiling an inner loop. Import this only in `fit`: scoring needs no numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    # Reordering lets a sum use vector instructions. The order is still the same on every call.
    return _compile(function, {"reassoc"})


def compiled_in_order(function: Callable[..., Any]) -> Any:
    """For arithmetic whose digits depend on the order that it is written in."""
    return _compile(function, {"contract"})


def _compile(function: Callable[..., Any], liberties: set[str]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": liberties, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)
