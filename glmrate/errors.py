"""Errors and warnings, and the few phrases that their messages share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_relay: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("relay", default=None)


class DataError(ValueError):
    """The data, or a file, cannot be used as it is. The message gives the cause and the way out.

    Examples
    --------
    >>> import glmrate as gr
    >>> issubclass(gr.DataError, ValueError)
    True
    """


class FormulaError(ValueError):
    """A formula cannot be read, or asks for something that the model cannot do.

    Examples
    --------
    >>> import glmrate as gr
    >>> issubclass(gr.FormulaError, ValueError)
    True
    """


class RatingWarning(UserWarning):
    """A result was produced, but an actuary should look at it before relying on it.

    Examples
    --------
    Stop on any doubtful fit:

    >>> import warnings
    >>> import glmrate as gr
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gr.RatingWarning)
    """


def warn(message: str, category: type[Warning] = RatingWarning) -> None:
    """Warn, pointing at the user's line however deep the call is."""
    if (relay := _relay.get()) is not None:
        relay.append((message, category))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def relayed_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's warnings, for a caller that will pass them on."""
    found: list[tuple[str, type[Warning]]] = []
    token = _relay.set(found)
    try:
        yield found
    finally:
        _relay.reset(token)


def count(number: float, noun: str) -> str:
    """Say '1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(values: Iterable[Any], limit: int = 5, width: int = 80) -> str:
    """List the first values as a user would type them, and say how many more there are."""
    items: Any = values if isinstance(values, Sized) else list(values)
    first = items._first(limit) if hasattr(type(items), "_first") else islice(items, limit)
    shown = [repr(v.item() if hasattr(v, "item") else v) for v in first]
    more = len(items) - len(shown)
    text = ", ".join(s if len(s) <= width else s[: width - 3] + "..." for s in shown)
    return f"{text} and {more:,} more" if more else text


def suggestion(name: str, known: Iterable[str]) -> str:
    """Give " Did you mean ...?" for the nearest known name, or nothing."""
    by_folded = {option.casefold().strip(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), list(by_folded), n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: Any, choices: Iterable[str | None]) -> None:
    """Refuse an option that is not one of `choices`."""
    options = list(choices)
    if not (value is None or isinstance(value, str)) or value not in options:
        hint = suggestion(value, filter(None, options)) if isinstance(value, str) else ""
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{argument} must be one of {listed}, not {value!r}.{hint}")
