"""The years of experience behind an indication, brought to future levels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmrate.data.arguments import beside, check_paired, number_list, shares
from glmrate.errors import first_few, warn


class Amount(NamedTuple):
    """A yearly amount as the user gave it, and its factors by name; None is no factor."""

    name: str
    values: Any
    factors: dict[str, Any]


def project_years(losses: Amount, base: Amount, ratio: str, weights: Any) -> pd.DataFrame:
    """Both amounts through each of their factors, their ratio, and each year's weight."""
    years: Any = number_list(losses.values, "losses", at_least=0)
    given = [losses.values, base.values, *losses.factors.values(), *base.factors.values(), weights]
    # The first labels found become the losses' own, so that all the others are held to them.
    labelled = [v for v in given if isinstance(v, pd.Series) and len(v) == len(years)]
    index = labelled[0].index if labelled else pd.RangeIndex(len(years))
    years = pd.Series(years, index=index)
    if np.size(base.values) != len(years):  # one premium cannot stand for every year
        check_paired(base.values, base.name, years, "losses")

    columns = {base.name: beside(base.values, base.name, years, "losses", above=0)}
    volume = _project(base, columns, years)
    columns["losses"] = years.to_numpy()
    projected = _project(losses, columns, years)
    columns[ratio] = projected / volume
    weight = volume if weights is None else beside(weights, "weights", years, "losses")
    columns["weight"] = shares(weight, "weights")
    return pd.DataFrame(columns, index=index)


def _project(amount: Amount, columns: dict[str, np.ndarray], years: pd.Series) -> np.ndarray:
    """Add the amount's factors, and what they make of it, to the exhibit's columns."""
    projected = columns[amount.name]
    factors = {name: values for name, values in amount.factors.items() if values is not None}
    for name, values in factors.items():
        factor = columns[name] = beside(values, name, years, "losses", above=0)
        if (small := factor < 0.3).any():
            warn(
                f"{name} of {first_few(factor[small])} cuts {amount.name} by over 70%. "
                "It is read as a factor: 1.05 for +5%, not 0.05."
            )
        projected = projected * factor
    if factors:
        columns[f"projected_{amount.name}"] = projected
    return projected
