"""The overall rate indication, by loss ratio and by pure premium."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmrate._display import show
from glmrate.data.arguments import (
    beside,
    change,
    check_paired,
    number,
    number_list,
    numbers,
    shares,
)
from glmrate.errors import DataError, check_choice, first_few, warn
from glmrate.ratemaking.credibility.standards import square_root_credibility
from glmrate.ratemaking.exhibit import rounded

_STAGES = ("experience", "credibility", "complement", "blended")


@dataclass(frozen=True, eq=False, repr=False)
class Indication:
    """The exhibit of an overall rate indication.

    Attributes
    ----------
    change : float or None
        The indicated change, as a fraction. None for a pure premium with no current rate.
    rate : float or None
        The indicated average rate. None by the loss ratio method.
    table : DataFrame
        By year: the experience, each factor applied to it, and the year's weight.
    summary : Series
        Each stage from the weighted `experience` to the indication.

    Examples
    --------
    >>> import glmrate as gr
    >>> indication = gr.ratemaking.loss_ratio_indication(770, 1000, expenses=0.25, profit=0.05)
    >>> round(indication.change, 3), float(indication.summary["expected_loss_ratio"])
    (0.1, 0.7)
    """

    change: float | None
    rate: float | None
    table: pd.DataFrame
    summary: pd.Series

    def __repr__(self) -> str:
        found = [] if self.rate is None else [f"rate {self.rate:,.2f}"]
        found += [] if self.change is None else [f"change {self.change:+.1%}"]
        return f"Indicated {', '.join(found)}\n{show(self.table)}\n\n{show(self.summary)}"


def loss_ratio_indication(
    losses: Any,
    premium: Any,
    *,
    expenses: float | Mapping[str, float],
    profit: float = 0.0,
    fixed_expense: float = 0.0,
    development: Any = None,
    loss_trend: Any = None,
    loss_load: Any = None,
    on_level: Any = None,
    premium_trend: Any = None,
    weights: Any = None,
    claims: Any = None,
    standard: float | None = None,
    credibility: float | None = None,
    complement: float | None = None,
    decimals: int | Mapping[str, int] | None = None,
) -> Indication:
    """The overall rate change: (loss ratio + fixed expense) / (1 − expenses − profit) − 1.

    Parameters
    ----------
    losses, premium : float or array-like
        A value for each year. The index of a Series labels the exhibit.
    expenses : float or dict
        Expenses that vary with premium, as a fraction of it, in total or by name.
    profit : float, default 0
        Provision for profit and contingencies, as a fraction of premium.
    fixed_expense : float, default 0
        Other expenses, as a fraction of premium at current rates.
    development, loss_trend, loss_load : float or array-like, optional
        Factors on losses, for all years or for each. The load is for such things as claim
        handling or catastrophes.
    on_level, premium_trend : float or array-like, optional
        Factors on premium.
    weights : array-like, optional
        Weight of each year, scaled to add up to 1. By default it is the projected premium.
    claims, standard : optional
        Claim counts, by year or in total, and the full standard for the square-root rule.
    credibility : float, optional
        The credibility itself, in place of `claims` and `standard`. With neither it is 1.
    complement : float, optional
        The loss ratio that takes the rest of the weight; see `trended_complement`.
    decimals : int or dict, optional
        Round the stages ``"experience"``, ``"credibility"``, ``"complement"`` and ``"blended"``,
        all alike or by name, as a printed exhibit does. By default nothing is rounded.

    Returns
    -------
    Indication

    Examples
    --------
    >>> import glmrate as gr
    >>> years = gr.datasets.load_table("graves_castillo_relativities/indication_experience")
    >>> indication = gr.ratemaking.loss_ratio_indication(
    ...     years["losses"], years["premium"], weights=years["weight"], expenses=0.375,
    ...     profit=0.05, claims=years["claims"], standard=3000, complement=0.718,
    ... )
    >>> round(indication.change, 3)
    0.145
    """
    on_losses = {"development": development, "loss_trend": loss_trend, "loss_load": loss_load}
    on_premium = {"on_level": on_level, "premium_trend": premium_trend}
    amounts = Amount("losses", losses, on_losses), Amount("premium", premium, on_premium)
    table = project_years(*amounts, "loss_ratio", weights)
    z = _credibility(claims, standard, credibility, losses)
    stages = _blend(table, "loss_ratio", z, complement, decimals)
    provisions, remainder = _provisions(expenses, profit)
    fixed = number(fixed_expense, "fixed_expense (a fraction of premium)", at_least=0, below=1)
    indicated = (stages["blended"] + fixed) / remainder - 1
    stages |= provisions | {"fixed_expense": fixed, "expected_loss_ratio": remainder - fixed}
    return Indication(indicated, None, table, pd.Series(stages | {"indicated_change": indicated}))


def pure_premium_indication(
    losses: Any,
    exposure: Any,
    *,
    expenses: float | Mapping[str, float],
    profit: float = 0.0,
    fixed_expense: float = 0.0,
    current_rate: float | None = None,
    development: Any = None,
    loss_trend: Any = None,
    loss_load: Any = None,
    exposure_trend: Any = None,
    weights: Any = None,
    claims: Any = None,
    standard: float | None = None,
    credibility: float | None = None,
    complement: float | None = None,
    decimals: int | Mapping[str, int] | None = None,
) -> Indication:
    """The average rate: (pure premium + fixed expense) / (1 − expenses − profit).

    Arguments not listed here are those of `loss_ratio_indication`.

    Parameters
    ----------
    losses, exposure : float or array-like
        A value for each year.
    fixed_expense : float, default 0
        An amount for each unit of exposure.
    current_rate : float, optional
        Today's average premium for a unit of exposure, to state the indication as a change.
    exposure_trend : float or array-like, optional
        Factors on an inflating exposure base.
    weights : array-like, optional
        Weight of each year. By default it is the projected exposure.
    complement : float, optional
        The pure premium that takes the rest of the weight.

    Returns
    -------
    Indication

    Examples
    --------
    >>> import glmrate as gr
    >>> indication = gr.ratemaking.pure_premium_indication(
    ...     300_000, 1000, fixed_expense=20, expenses=0.15, profit=0.05, current_rate=320
    ... )
    >>> round(indication.rate, 2), round(indication.change, 2)
    (400.0, 0.25)
    """
    on_losses = {"development": development, "loss_trend": loss_trend, "loss_load": loss_load}
    on_exposure = {"exposure_trend": exposure_trend}
    amounts = Amount("losses", losses, on_losses), Amount("exposure", exposure, on_exposure)
    table = project_years(*amounts, "pure_premium", weights)
    z = _credibility(claims, standard, credibility, losses)
    stages = _blend(table, "pure_premium", z, complement, decimals)
    provisions, remainder = _provisions(expenses, profit)
    fixed = number(fixed_expense, "fixed_expense", at_least=0)
    rate, indicated = (stages["blended"] + fixed) / remainder, None
    stages |= provisions | {"fixed_expense": fixed, "indicated_rate": rate}
    if current_rate is not None:
        stages["current_rate"] = number(current_rate, "current_rate", above=0)
        stages["indicated_change"] = indicated = rate / stages["current_rate"] - 1
    return Indication(indicated, rate, table, pd.Series(stages))


def trended_complement(
    expected: float,
    *,
    net_trend: float,
    years: float = 1.0,
    last_indicated: float = 0.0,
    last_approved: float = 0.0,
) -> float:
    """What the last review would expect now: a complement for the overall indication.

    It is expected × (1 + net_trend) ^ years × (1 + last_indicated) / (1 + last_approved).

    Parameters
    ----------
    expected : float
        The loss ratio, or the pure premium, that current rates provide for.
    net_trend : float
        Annual trend in that figure, as a fraction.
    years : float, default 1
        Time since the last review.
    last_indicated, last_approved : float, default 0
        The change that the last review indicated, and the change that was made.

    Returns
    -------
    float

    Examples
    --------
    >>> import glmrate as gr
    >>> round(gr.ratemaking.trended_complement(0.575, net_trend=0.04, last_indicated=0.20), 3)
    0.718
    """
    trend = (1 + change(net_trend, "net_trend")) ** number(years, "years", at_least=0)
    needed = 1 + change(last_indicated, "last_indicated")
    made = 1 + change(last_approved, "last_approved")
    return number(expected, "expected", above=0) * trend * needed / made


def _credibility(
    claims: Any, standard: float | None, credibility: float | None, losses: Any
) -> float | None:
    if claims is None and standard is None:
        if credibility is None:
            return None
        return number(credibility, "credibility", at_least=0, at_most=1)
    if claims is None or standard is None or credibility is not None:
        raise ValueError("Give either claims= with standard=, or credibility= alone.")
    if np.ndim(claims):
        check_paired(claims, "claims", losses, "losses")
    return square_root_credibility(numbers(claims, "claims", at_least=0).sum(), standard)


def _blend(
    table: pd.DataFrame, ratio: str, z: float | None, complement: float | None, decimals: Any
) -> dict[str, float]:
    digits = decimals if isinstance(decimals, Mapping) else dict.fromkeys(_STAGES, decimals)
    for stage in digits:
        check_choice("A stage in decimals", stage, _STAGES)

    def stated(stage: str, value: float) -> float:
        return float(rounded(value, digits.get(stage)))

    table[ratio] = rounded(table[ratio], digits.get("experience"))
    experience = stated("experience", table[ratio] @ table["weight"])
    stages = {"experience": experience, "credibility": stated("credibility", 1 if z is None else z)}
    blended = stages["credibility"] * experience
    if complement is not None:
        if z is None:
            raise ValueError("A complement needs claims= with standard=, or credibility=.")
        stages["complement"] = stated("complement", number(complement, "complement", at_least=0))
        if experience and not 1 / 30 < complement / experience < 30:
            warn(
                f"The complement, {complement:g}, is far from the experience, {experience:.4g}. "
                f"Check that it is a {ratio.replace('_', ' ')} in the same units."
            )
        blended += (1 - stages["credibility"]) * stages["complement"]
    elif stages["credibility"] < 1:
        raise ValueError(
            f"The experience has credibility {z:.3g}, so the rest of the weight needs a "
            "complement=. gr.ratemaking.trended_complement gives the usual one."
        )
    return stages | {"blended": stated("blended", blended)}


def _provisions(
    expenses: float | Mapping[str, float], profit: float
) -> tuple[dict[str, float], float]:
    """The exhibit's lines for what varies with premium, and the share that they leave."""
    named: dict[str, Any] = {"expenses": expenses}
    if isinstance(expenses, Mapping | pd.Series):
        named = {f"expenses: {name}": value for name, value in expenses.items()}
    lines = {name: number(value, name, at_least=0) for name, value in named.items()}
    lines["profit"] = number(profit, "profit", above=-1)
    if (remainder := 1 - sum(lines.values())) < 1e-9:
        raise DataError(
            f"Expenses and profit take {1 - remainder:.0%} of premium and leave nothing for "
            "losses. Give them as fractions: 0.25 for 25%."
        )
    return lines, remainder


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
