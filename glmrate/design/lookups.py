"""Values that a user gives by factor and level, such as ``{"Area": {"A": 1.0, "B": 1.2}}``."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate.design.factors import Factor
from glmrate.errors import DataError, first_few, suggestion


def find_factor(factors: Sequence[Factor], name: Any, argument: str) -> Factor:
    """The factor of this name, or else the only one that is made from this column."""
    found = [factor for factor in factors if factor.name == name]
    found = found or [factor for factor in factors if factor.source.columns == [name]]
    if len(found) != 1:
        names = [factor.name for factor in factors]
        raise DataError(
            f"{argument} names {name!r}, which is not one of the factors, "
            f"{first_few(names, 10)}.{suggestion(str(name), names)}"
        )
    return found[0]


def by_factor(factors: Sequence[Factor], given: Any, argument: str) -> dict[str, Any]:
    """A dict's values under the factors' own names. None stands for an empty dict."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{argument} must be a dict by factor, not {given!r}.")
    return {find_factor(factors, key, argument).name: value for key, value in (given or {}).items()}


def by_level(factor: Factor, given: Any, argument: str, *, spare: bool = False) -> dict[int, Any]:
    """A dict's or a series' values under the places of their levels. `spare` allows others."""
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"{argument} needs a dict by level for {factor.name!r}, not {given!r}.")
    values: dict[int, Any] = {}
    unseen_levels = []
    for level, value in given.items():
        if (place := factor.find(level)) is None:
            unseen_levels.append(level)
        elif values.setdefault(place, value) is not value and values[place] != value:
            raise DataError(
                f"{argument} gives level {factor.levels[place]!r} of {factor.name!r} two values."
            )
    if unseen_levels and not spare:
        raise DataError(
            f"{argument} has levels of {factor.name!r} that are not in the data: "
            f"{first_few(unseen_levels)}. Its levels are {first_few(factor.levels, 10)}."
        )
    return values


def level_numbers(
    factor: Factor, given: Any, argument: str, default: float | None = None
) -> np.ndarray:
    """A number for each level. With no `default`, every level must be given."""
    # A whole table may list levels that these rows lack: a misspelt one shows as absent.
    values = by_level(factor, given, argument, spare=default is None)
    if bad := [v for v in values.values() if not isinstance(v, Real) or not math.isfinite(v)]:
        raise DataError(f"{argument} for {factor.name!r} must be finite numbers: {first_few(bad)}.")
    absent = [level for place, level in enumerate(factor.levels) if place not in values]
    if absent and default is None:
        raise DataError(
            f"{argument} has no value for {first_few(absent)} of {factor.name!r}. "
            "Give one for each level."
        )
    return np.array([values.get(place, default) for place in range(len(factor.levels))], float)
