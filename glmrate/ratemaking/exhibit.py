"""How exhibits round and print."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from glmrate.ratemaking.inputs import whole_number


def rounded(values: Any, decimals: int | None) -> Any:
    """Round as a spreadsheet does, halves away from zero. None keeps full precision."""
    if decimals is None:
        return values
    unit = 10.0 ** whole_number(decimals, "decimals", at_least=0)
    # Binary fractions put a typed half, such as 1.005, a hair below the half.
    return np.sign(values) * np.floor(np.abs(values) * unit * (1 + 1e-14) + 0.5) / unit


def show(table: pd.DataFrame | pd.Series, *, index: bool = True) -> str:
    """A table as text, each column to the decimals that suit its size."""
    if isinstance(table, pd.Series):
        return table.to_string(float_format=_format(table))
    formats = {name: _format(column) for name, column in table.select_dtypes(float).items()}
    return table.to_string(index=index, na_rep="", formatters=formats)


def _format(column: pd.Series) -> Callable[[float], str]:
    sizes = column.abs()[np.isfinite(column)]
    largest = sizes.max()
    if largest >= 1e6 or (largest >= 10 and (sizes % 1 == 0).all()):
        return "{:,.0f}".format
    if largest >= 100:
        return lambda value: f"{value:,.2f}" if abs(value) >= 10 else f"{value:.4f}"
    return "{:.4g}".format if 0 < largest < 0.01 else "{:.4f}".format
