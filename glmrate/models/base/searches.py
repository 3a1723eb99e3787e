"""Noticing that deviances of different families, powers or thetas are being compared."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from glmrate.errors import warn

_SHAPES = ("family", "power", "theta")


def warn_of_unlike_deviances(cause: str) -> None:
    warn(
        f"{cause}. Each family, power and theta has a deviance of its own, so these scores cannot "
        "be compared: the winner may change with the currency. Judge all by one, as in "
        'gr.scorer("neg_deviance", family=gr.Tweedie(1.5)), or estimate a power with power="mle".'
    )


def check_search(model: Any) -> bool:
    """Warn if a scikit-learn search that is scoring this model varies its family, and say if so."""
    for name in _varied_parameters():
        if (own := name.rpartition("__")[2]) in _SHAPES and hasattr(model, own):
            warn_of_unlike_deviances(f"The search varies {name}")
            return True
    return False


def _varied_parameters() -> Iterator[str]:
    """scikit-learn tells an estimator nothing of the search around it, so ask the callers."""
    frame, candidate = inspect.currentframe(), None
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("sklearn.model_selection"):
            search = frame.f_locals.get("self")
            grids = getattr(search, "param_grid", getattr(search, "param_distributions", None))
            if candidate is not None and grids is not None:
                yield from (name for name in candidate if _varies(name, grids))
                return
            if candidate is None and frame.f_code.co_name == "_fit_and_score":
                candidate = frame.f_locals.get("parameters") or {}
        frame = frame.f_back
    yield from candidate or {}  # a worker sees only its own candidate


def _varies(name: str, grids: Any) -> bool:
    choices = [
        grid[name] for grid in ([grids] if isinstance(grids, Mapping) else grids) if name in grid
    ]
    if any(hasattr(values, "rvs") for values in choices):
        return True
    return len({repr(value) for values in choices for value in values}) > 1
