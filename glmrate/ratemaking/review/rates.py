"""From relativities to manual rates: off-balance, base rates and rounding."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import rows_at
from glmrate.data.arguments import (
    beside,
    check_paired,
    labels_of,
    like,
    number,
    number_list,
    numbers,
)
from glmrate.errors import DataError, first_few
from glmrate.ratemaking.exhibit import rounded

_BUREAU_STEPS = {0.0: 0.001, 0.05: 0.01, 1.0: 0.1, 10.0: 0.5, 100.0: 1.0}


def base_rates(
    premium: Any,
    exposure: Any,
    *,
    group: Any = None,
    differential: Any = 1.0,
    relativity: Any = 1.0,
    territory_relativity: float = 1.0,
    change: float = 0.0,
    off_balance: float | None = None,
) -> pd.DataFrame:
    """New base rates and class rates for the classes of one territory.

    A group's base rate is its premium ÷ its adjusted exposure × off-balance × its relativity ×
    the territory's relativity × (1 + change).

    Parameters
    ----------
    premium, exposure : array-like
        Premium at current rates, and exposure, of each class.
    group : array-like, optional
        The group of each class. Classes of a group share a base rate. By default each row is a
        group of its own.
    differential : float or array-like, default 1
        A class's rate over its group's base rate. Adjusted exposure is exposure × differential.
    relativity : float or array-like, default 1
        The balanced relativity of each row's group.
    territory_relativity : float, default 1
    change : float, default 0
        The overall change in rate level, as a fraction.
    off_balance : float, optional
        By default total premium ÷ the total of premium × relativity, so that the groups'
        relativities move none of the territory's premium.

    Returns
    -------
    DataFrame
        A row for each row given: its `group`, that group's `premium`, `adjusted_exposure`,
        `off_balance` and `base_rate`, and the `class_rate`, which is not rounded.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.base_rates([100, 300], [50, 100], relativity=[2, 1], change=0.1)
       group  premium  adjusted_exposure  off_balance  base_rate  class_rate
    0      0    100.0               50.0          0.8       3.52        3.52
    1      1    300.0              100.0          0.8       2.64        2.64
    """
    money = number_list(premium, "premium", at_least=0)
    main = premium, "premium"
    steps = beside(differential, "differential", *main, above=0)
    adjusted = beside(exposure, "exposure", *main, at_least=0) * steps
    factor = beside(relativity, "relativity", *main, above=0)
    codes, names = _group_codes(group, premium, len(money))
    money_of, adjusted_of = np.bincount(codes, money)[codes], np.bincount(codes, adjusted)[codes]
    if (empty := (money_of == 0) | (adjusted_of == 0)).any():
        raise DataError(
            "A base rate needs premium and exposure, but group "
            f"{first_few(pd.unique(names[empty]))} has none. Put those classes in another group."
        )
    shared = np.empty(codes.max() + 1)
    shared[codes] = factor
    if (differ := ~np.isclose(factor, shared[codes], rtol=1e-9)).any():
        raise DataError(
            f"relativity differs within group {first_few(pd.unique(names[differ]))}. It belongs "
            "to the group: put differences between classes in differential."
        )
    if off_balance is None:
        off_balance = money.sum() / (money @ factor)
    correction = number(off_balance, "off_balance", above=0)
    level = number(territory_relativity, "territory_relativity", above=0)
    level *= 1 + number(change, "change (a fraction)", above=-1)
    base = money_of / adjusted_of * correction * factor * level
    table = {"group": names, "premium": money_of, "adjusted_exposure": adjusted_of}
    table |= {"off_balance": np.full(len(base), correction), "base_rate": base}
    return pd.DataFrame(table | {"class_rate": base * steps}, index=labels_of(premium))


def round_rates(rates: Any, *, steps: Mapping[float, float] | None = None) -> Any:
    """Round each rate to a step that depends on its size. Exact halves go up.

    Parameters
    ----------
    rates : float or array-like
    steps : dict, optional
        The step for rates from each lower bound up, starting at 0. The default is that of
        Graves and Castillo (1990): ``{0: 0.001, 0.05: 0.01, 1: 0.1, 10: 0.5, 100: 1}``.

    Returns
    -------
    float, ndarray or Series
        In the form of `rates`.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.round_rates([0.0437, 0.437, 4.37, 43.7, 437.2]).tolist()
    [0.044, 0.44, 4.4, 43.5, 437.0]
    """
    values = numbers(rates, "rates", at_least=0)
    steps = _BUREAU_STEPS if steps is None else steps
    if not isinstance(steps, Mapping) or 0 not in steps:
        raise ValueError(
            "steps must be a dict from lower bound to step that starts at 0, such as "
            f"{{0: 0.01, 10: 0.5}}, not {steps!r}."
        )
    bounds = number_list(list(steps), "The bounds in steps", at_least=0)
    sizes = number_list(list(steps.values()), "The steps", above=0)[np.argsort(bounds)]
    step = sizes[np.searchsorted(np.sort(bounds), values, side="right") - 1]
    # The second rounding is because 3 × 0.1 is a hair over 0.3 in binary.
    return like(np.round(rounded(values / step, 0) * step, 12), rates)


def _group_codes(group: Any, premium: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if group is None:
        labels = labels_of(premium)
        return np.arange(size), np.arange(size) if labels is None else labels.to_numpy()
    check_paired(group, "group", premium, "premium")
    names = pd.Series(group).to_numpy()
    codes = pd.factorize(names)[0]
    if (codes < 0).any():
        raise DataError(f"group is missing in {rows_at(codes < 0)}. Give each class a group.")
    return codes, names
