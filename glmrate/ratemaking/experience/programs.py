"""What a loss management program did, against a control group (Mahler and Blomstrom, 1999)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from glmrate._checks import refuse_rows, tail_probability
from glmrate._display import percent, show, span
from glmrate.data.arguments import beside, check_paired, like, number_list, numbers, refuse
from glmrate.errors import DataError, first_few

_CELLS = pd.MultiIndex.from_product(
    [["control", "treated"], ["before", "after"]], names=["group", "period"]
)


@dataclass(frozen=True, eq=False, repr=False)
class ProgramEffect:
    """What `program_effect` finds.

    Attributes
    ----------
    improvement : float
        1 − (treated after / treated before) / (control after / control before), of loss ratios.
    ci_low, ci_high : float
        Its interval. They are NaN where one risk has all of a group's losses, as totals do.
    change, control_change : float
        The change in each group's loss ratio, as a fraction.
    table : DataFrame
        By group and period: ``rows``, ``losses``, ``premium`` and ``loss_ratio``.

    Examples
    --------
    >>> import glmrate as gr
    >>> effect = gr.ratemaking.program_effect(
    ...     [50, 40, 50, 50], 100, treated=[1, 1, 0, 0], after=[0, 1, 0, 1]
    ... )
    >>> round(effect.change, 6)
    -0.2
    """

    improvement: float
    ci_low: float
    ci_high: float
    change: float
    control_change: float
    table: pd.DataFrame

    def trend_factor(self, share: Any) -> Any:
        """Multiply a year's loss ratio by this, lest a fall that happens once be taken for trend.

        Parameters
        ----------
        share : float or array-like
            The participants' share of that year's losses.

        Examples
        --------
        >>> import glmrate as gr
        >>> effect = gr.ratemaking.program_effect(
        ...     [50, 40, 50, 50], 100, treated=[1, 1, 0, 0], after=[0, 1, 0, 1]
        ... )
        >>> round(effect.trend_factor(0.15), 6)
        1.0375
        """
        part = numbers(share, "share", at_least=0, at_most=1)
        return like(1 - part + part / (1 - self.improvement), share)

    def __repr__(self) -> str:
        interval = span(self.ci_low, self.ci_high, percent)
        text = f"Improvement {percent(self.improvement)}" + f" ({interval})" * bool(interval)
        text += f"\n{show(self.table)}"
        before = self.table["loss_ratio"].xs("before", level="period")
        if before["treated"] > 1.1 * before["control"]:
            text += (
                "\nNote: the participants began worse. If a bad year made them join, some of this"
                "\n  improvement would have come anyway. Try an earlier year as the one before."
            )
        return text


def program_effect(
    losses: Any,
    premium: Any,
    *,
    treated: Any,
    after: Any,
    risk: Any = None,
    confidence: float = 0.95,
) -> ProgramEffect:
    """How much more the participants' loss ratio fell than everyone else's.

    Parameters
    ----------
    losses, premium : array-like
        For each risk and period, or four totals; at one maturity and one rate level.
    treated, after : array-like of bool
        Whether the row is a participant's, and whether it is of the later period.
    risk : array-like, optional
        Each row's risk. The interval is a jackknife of whole risks, and without this of rows,
        which makes it wider than it need be where risks differ.
    confidence : float, default 0.95

    Returns
    -------
    ProgramEffect

    Examples
    --------
    A fall of 30%, while the market fell by 20%:

    >>> import glmrate as gr
    >>> effect = gr.ratemaking.program_effect(
    ...     [100, 70, 500, 400], [150, 150, 900, 900], treated=[1, 1, 0, 0], after=[0, 1, 0, 1]
    ... )
    >>> round(effect.improvement, 6)
    0.125
    """
    loss, tail = number_list(losses, "losses", at_least=0), tail_probability(confidence)
    earned = beside(premium, "premium", losses, "losses", at_least=0)
    cell = 2 * _flags(treated, "treated", losses) + _flags(after, "after", losses)
    totals = {"losses": np.bincount(cell, loss, 4), "premium": np.bincount(cell, earned, 4)}
    table = pd.DataFrame({"rows": np.bincount(cell, minlength=4), **totals}, _CELLS)
    for name, total in totals.items():
        if not total.all():
            group, period = _CELLS[total == 0][0]
            raise DataError(f"The {group} group has no {name} {period}, so there is no ratio.")
    table["loss_ratio"] = ratios = totals["losses"] / totals["premium"]
    control, own = ratios[1] / ratios[0], ratios[3] / ratios[2]
    margin = _margin(loss, earned, cell, _units(risk, losses, cell), tail)
    ends = 1 - own / control * np.exp([0, margin, -margin])
    improvement, low, high = ends.tolist()
    return ProgramEffect(improvement, low, high, float(own - 1), float(control - 1), table)


def _flags(values: Any, name: str, losses: Any) -> np.ndarray:
    flags = beside(values, name, losses, "losses")
    refuse((flags != 0) & (flags != 1), flags, f"{name} must be true or false")
    return flags.astype(int)


def _units(risk: Any, losses: Any, cell: np.ndarray) -> np.ndarray:
    if risk is None:
        return np.arange(len(cell))
    check_paired(risk, "risk", losses, "losses")
    codes, labels = pd.factorize(pd.Series(risk))
    refuse_rows(codes < 0, "risk is missing")
    share = np.bincount(codes, cell >= 2) / np.bincount(codes)
    if (both := (share > 0) & (share < 1)).any():
        raise DataError(
            f"Some risks are in both groups: {first_few(labels[both])}. A participant's rows are "
            "all treated, those before its entry too."
        )
    return codes


def _margin(
    loss: np.ndarray, premium: np.ndarray, cell: np.ndarray, unit: np.ndarray, tail: float
) -> float:
    """Half the interval of the log of the ratio, from leaving out each unit in turn."""
    n = unit.max() + 1
    lost, earned = (np.bincount(4 * unit + cell, x, 4 * n).reshape(n, 4) for x in (loss, premium))
    kept = 1 - lost / lost.sum(axis=0), 1 - earned / earned.sum(axis=0)
    if min(share.min() for share in kept) < 1e-12:
        return np.nan
    squares = (np.log(kept[0] / kept[1]) @ [1, -1, -1, 1]) ** 2
    if not squares.any():
        return 0.0
    # Satterthwaite's degrees of freedom are few where a few large losses make the variance.
    df = min(2 * squares.sum() ** 2 / (squares**2).sum(), max(n - 4, 1))
    return float(-stdtrit(df, tail) * np.sqrt(squares.sum()))
