"""Compiling an inner loop. Import this only in `fit`: scoring needs no numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    # Reordering lets a sum use vector instructions. The order is still the same on every call.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)
