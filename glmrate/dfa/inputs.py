"""The checks that a projection's assumptions share."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.arguments import column, numbers
from glmrate.errors import DataError, first_few

# No assumption of a projection is 100% or more, so that is a percentage typed for a fraction.
RATE = {"above": -1, "below": 1}
SHARE = {"at_least": 0, "at_most": 1}


def fraction(value: Any, name: str, bounds: dict[str, int] = RATE) -> Any:
    """A float or an array."""
    values = numbers(value, f"{name} (a fraction: 0.05 for 5%)", **bounds)  # type: ignore[arg-type]
    return values if values.ndim else float(values)


def one_fraction(value: Any, name: str, bounds: dict[str, int] = RATE) -> float:
    if np.ndim(value):
        raise DataError(f"{name} must be one number.")
    return float(fraction(value, name, bounds))


def adding_to_one(values: np.ndarray, name: str, advice: str = "") -> np.ndarray:
    if abs(values.sum() - 1) > 1e-6:
        raise DataError(f"{name} must add up to 1, but add up to {values.sum():.7g}.{advice}")
    return values / values.sum()


def labels(table: pd.DataFrame, name: str, needed: list[str]) -> pd.Index:
    """The labels of a table's rows, from its column or index of that name."""
    table = table.reset_index() if table.index.name == name and name not in table else table
    if missing := [each for each in [name, *needed] if each not in table]:
        raise DataError(f"The table of {name}s lacks the columns {first_few(missing, 10)}.")
    index = pd.Index(column(table, name, name), name=name)
    if not len(index) or index.hasnans or not index.is_unique:
        raise DataError(f"The table needs one row for each {name}, but has {first_few(index, 10)}.")
    return index


def phase_places(known: pd.Index, phases: Any, name: str) -> np.ndarray:
    given = pd.Index(phases)
    if ((places := known.get_indexer(given)) < 0).any():
        raise DataError(
            f"{name} has {given[places.argmin()]!r}, but the phases are {first_few(known, 10)}."
        )
    return places


def first_years(path: np.ndarray, name: str, n_trials: int, years: int) -> np.ndarray:
    """Given values, for all trials or for each, as trials by years."""
    path = np.atleast_2d(path)
    if path.ndim > 2 or path.shape[1] < years or len(path) not in (1, n_trials):
        raise DataError(
            f"{name} has the shape {path.shape}. Give {years} or more years, once or for each of "
            f"the {n_trials:,} trials."
        )
    return np.broadcast_to(path[:, :years], (n_trials, years))
