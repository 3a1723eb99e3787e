"""The company's opening balance sheet, its costs, and the rules of its accounts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate.data.arguments import number, number_list, numbers
from glmrate.dfa.inputs import SHARE, adding_to_one, one_fraction


@dataclass(frozen=True, kw_only=True)
class Company:
    """An insurer at the end of the year just ended. It holds only cash, at the short rate.

    Parameters
    ----------
    assets : float
    unpaid : list of float
        The reserves, by the year in which they fall due, next year first.
    pattern : list of float
        The share of a year's losses paid in that year, in the next, and so on.
    pattern_inflation : float
        The claim inflation that `unpaid` and `pattern` already allow for. Any more is adverse
        development of the reserves.
    variable_expense : float
        A share of premium.
    fixed_expense : float, default 0
        The amount of the year just ended. It grows with prices.
    tax_rate : float
        On positive income. A loss is not carried forward.
    surplus_to_reserves, surplus_to_premium : float, optional
        Each year pay out, or call in, whatever holds surplus at this ratio. By default there
        are no dividends.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.dfa.Company(
    ...     assets=600, unpaid=[160, 60], pattern=[0.5, 0.3, 0.2], pattern_inflation=0.04,
    ...     variable_expense=0.2, tax_rate=0.25,
    ... ).surplus
    380.0
    """

    assets: float
    unpaid: Any
    pattern: Any
    pattern_inflation: float
    variable_expense: float
    tax_rate: float
    fixed_expense: float = 0.0
    surplus_to_reserves: float | None = None
    surplus_to_premium: float | None = None

    def __post_init__(self) -> None:
        advice = " Give each year's own share, not the share paid so far."
        pattern = number_list(self.pattern, "pattern")
        checked: dict[str, Any] = {
            "assets": number(self.assets, "assets", at_least=0),
            "unpaid": tuple(numbers(self.unpaid, "unpaid").ravel().tolist()),
            "pattern": tuple(adding_to_one(pattern, "The pattern's shares", advice).tolist()),
            "pattern_inflation": one_fraction(self.pattern_inflation, "pattern_inflation"),
            "variable_expense": one_fraction(self.variable_expense, "variable_expense", SHARE),
            "tax_rate": one_fraction(self.tax_rate, "tax_rate", SHARE),
            "fixed_expense": number(self.fixed_expense, "fixed_expense", at_least=0),
        }
        if None not in (self.surplus_to_reserves, self.surplus_to_premium):
            raise ValueError("Give surplus_to_reserves= or surplus_to_premium=, not both.")
        for name in ("surplus_to_reserves", "surplus_to_premium"):
            if getattr(self, name) is not None:
                checked[name] = number(getattr(self, name), name, at_least=0)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def surplus(self) -> float:
        """Assets less reserves, at the start."""
        return self.assets - sum(self.unpaid)

    def _pay(self, losses: np.ndarray, inflation: np.ndarray) -> dict[str, np.ndarray]:
        """Run off the old reserves and each year's losses. All arrays are trials by years."""
        due = np.zeros((len(losses), max(len(self.pattern), len(self.unpaid), 1)))
        due[:, : len(self.unpaid)] = self.unpaid
        development, paid, reserves = np.empty((3, *losses.shape))
        for year in range(losses.shape[1]):
            surprise = (1 + inflation[:, year]) / (1 + self.pattern_inflation)
            development[:, year] = due.sum(axis=1) * (surprise - 1)
            due *= surprise[:, None]
            due[:, : len(self.pattern)] += np.outer(losses[:, year], self.pattern)
            paid[:, year] = due[:, 0]
            due = np.column_stack([due[:, 1:], np.zeros(len(due))])
            reserves[:, year] = due.sum(axis=1)
        return {"reserve_development": development, "paid": paid, "reserves": reserves}


def close_accounts(
    assets: float,
    short_rate: np.ndarray,
    cash_flow: np.ndarray,
    underwriting_gain: np.ndarray,
    liabilities: np.ndarray,
    tax_on: Callable[[np.ndarray, int], np.ndarray],
    required_surplus: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """Add investment income, tax and dividends to each year's underwriting."""
    names = ["investment_income", "income", "tax", "dividend", "assets", "surplus"]
    items = dict(zip(names, np.zeros((len(names), *cash_flow.shape)), strict=True))
    held: Any = assets
    for year in range(cash_flow.shape[1]):
        earned = short_rate[:, year] * (held + cash_flow[:, year] / 2)
        income = underwriting_gain[:, year] + earned
        tax, dividend = tax_on(income, year), 0.0
        held = held + cash_flow[:, year] + earned - tax
        if required_surplus is not None:
            dividend = held - liabilities[:, year] - required_surplus[:, year]
            held = held - dividend
        values = earned, income, tax, dividend, held, held - liabilities[:, year]
        for name, value in zip(names, values, strict=True):
            items[name][:, year] = value
    return items
