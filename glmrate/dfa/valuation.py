"""A company's value, from its dividends (Lommele and Bingham, 1999) or earnings (Sturgis, 1981)."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.arguments import numbers
from glmrate.dfa.inputs import one_fraction
from glmrate.dfa.statements import Projection
from glmrate.errors import DataError


def company_value(
    flows: Any,
    *,
    rate: float,
    final_surplus: Any = None,
    net_worth: Any = 0.0,
    required_surplus: Any = None,
    forgone_return: float | None = None,
) -> Any:
    """Discount amounts at the end of each year, the first of them a year from now.

    Parameters
    ----------
    flows : array-like or Projection
        Dividends, or gains after tax without the income on surplus: by year, or trials by years.
        A `Projection` stands for its dividends and its last surplus. A trial that ends ruined
        counts its deficit, as if the owner made it good.
    rate : float
        The return that the owner requires.
    final_surplus : float or array-like, optional
        What the owner holds at the end of the last year, when valuing dividends.
    net_worth : float, default 0
        Added as it is: the opening net worth when valuing gains, or else any correction to the
        opening reserves and assets.
    required_surplus : array-like, optional
        Like `flows`. With gains, each year is charged `forgone_return` on it.
    forgone_return : float, optional

    Returns
    -------
    float, or an array or a Series with a value for each trial

    Examples
    --------
    >>> import glmrate as gr
    >>> years = gr.datasets.load_table("lommele_sturgis_valuation/lommele_statements")
    >>> last = years["surplus"].iloc[-1]
    >>> round(gr.dfa.company_value(years["dividend"], rate=0.125, final_surplus=last), -1)
    4927270.0
    """
    if (required_surplus is None) != (forgone_return is None):
        raise ValueError("A cost of capital needs both required_surplus= and forgone_return=.")
    if isinstance(flows, Projection):
        if final_surplus is not None or required_surplus is not None:
            raise ValueError(
                "A projection has its own last surplus, and its dividends bear the cost of "
                'capital. To value earnings, pass projection["gain"].'
            )
        flows, final_surplus = flows["dividend"], flows["surplus"].iloc[:, -1]
    amounts = numbers(flows, "flows")
    if amounts.ndim not in (1, 2) or not amounts.size:
        raise DataError("flows needs an amount for each year, or a table of trials by years.")
    names = getattr(flows, "column_names", getattr(flows, "columns", []))
    words = [name.lower() for name in names if isinstance(name, str) and not name.isdigit()]
    if words and (len(names) == 1 or "year" in words):
        raise DataError(
            "A table of flows has a row for each trial and a column for each year. For one "
            'projection, pass the column of its amounts, as in table["dividend"].'
        )
    if required_surplus is not None:
        capital = _shaped(required_surplus, "required_surplus", amounts.shape[-1:], amounts.shape)
        amounts = amounts - one_fraction(forgone_return, "forgone_return") * capital
    discount = (1 + one_fraction(rate, "rate")) ** -np.arange(1.0, amounts.shape[-1] + 1)
    value = amounts @ discount + _shaped(net_worth, "net_worth", amounts.shape[:-1])
    if final_surplus is not None:
        value += discount[-1] * _shaped(final_surplus, "final_surplus", amounts.shape[:-1])
    if isinstance(flows, pd.DataFrame):
        return pd.Series(value, flows.index, name="value")
    return value if amounts.ndim == 2 else float(value)


def _shaped(values: Any, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    array = numbers(values, name)
    if array.ndim and array.shape not in shapes:
        wanted = f"the shape {shapes[-1]}" if shapes[-1] else "one number"
        raise DataError(f"{name} has the shape {array.shape}, but these flows need {wanted}.")
    return array
