"""Earning that follows the risk, where it is uneven over the term (Bowron and Kerper, 2011)."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate.data.arguments import change, number, shares
from glmrate.errors import DataError, check_choice, count, first_few, warn

_METHODS = ["pro_rata", "rule_of_78", "reverse_rule_of_78", "balance"]


def earning_curve(
    term: int, method: Any, *, shorten: float = 0.0, interest: float | None = None
) -> pd.Series:
    """The share of a policy that earns in each month, for ``earned_exposure(curve=...)``.

    Parameters
    ----------
    term : int
        In months.
    method : str or array-like
        ``"pro_rata"``; ``"rule_of_78"``, in proportion to the months left;
        ``"reverse_rule_of_78"``, to the months gone; ``"balance"``, to the opening balance of a
        level loan; or a weight for each month, such as its expected loss.
    shorten : float, default 0
        Earn all in a term shorter by this fraction. Where that ends within a month, the month
        counts in part.
    interest : float, optional
        For ``"balance"``, the loan's yearly rate, a twelfth of which is charged each month.

    Returns
    -------
    Series
        By month, from 1. It adds up to 1.

    Examples
    --------
    >>> import glmrate as gr
    >>> (78 * gr.ratemaking.earning_curve(12, "rule_of_78")).round(6).tolist()[:3]
    [12.0, 11.0, 10.0]
    """
    month = np.arange(1, whole_number("term", term) + 1)
    short = number(shorten, "shorten (a fraction)", at_least=0, below=1)
    named = isinstance(method, str)
    if named:
        check_choice("method", method, _METHODS)
    if (interest is not None) != (named and method == "balance"):
        raise ValueError('The "balance" method needs interest=, and no other takes it.')
    if not named:
        weights = shares(method, "The monthly weights")
        if short:
            raise ValueError("shorten= is for the named methods. Set the last weights to 0.")
        if len(weights) != term:
            raise DataError(f"A term of {term} months has {count(len(weights), 'weight')}.")
    else:
        weights = np.maximum(round(term * (1 - short), 9) + 1 - month, 0)  # the months left
        if method in ("pro_rata", "reverse_rule_of_78"):
            weights = np.minimum(weights, 1) * (1 if method == "pro_rata" else month)
        elif interest:
            weights = 1 - (1 + change(interest, "interest") / 12) ** -weights
    return pd.Series(weights / weights.sum(), pd.Index(month, name="month"), name="share")


def earned_along(curve: Any, opens: np.ndarray, closes: np.ndarray, term: np.ndarray) -> np.ndarray:
    """The share of each term that earns between two ages. All are in months."""
    months, is_named = np.maximum(np.rint(term), 1).astype(int), isinstance(curve, str)
    if is_named:
        check_choice("curve, unless it is from earning_curve,", curve, _METHODS[:-1])
    else:
        weights = shares(curve, "The curve's weights")
        if (other := (months != len(weights)) & (term > 0)).any():
            warn(
                f"The curve has {count(len(weights), 'month')}, but some policies run for "
                f"{first_few(np.unique(months[other]))}. It was stretched to fit them, which is "
                "wrong for a policy that was cancelled early. Earn each term on its own curve."
            )
    earned = np.zeros(len(term))
    for length in np.unique(months[term > 0]).tolist():
        rows = (months == length) & (term > 0)
        so_far = np.r_[0, np.cumsum(earning_curve(length, curve) if is_named else weights)]
        ages = np.array([opens[rows], closes[rows]]) / term[rows]
        earned[rows] = np.diff(np.interp(ages, np.linspace(0, 1, len(so_far)), so_far), axis=0)[0]
    return earned
