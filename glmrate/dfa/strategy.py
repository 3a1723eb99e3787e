"""How the company sets its rates, and how fast it grows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate.data.arguments import like, number, numbers
from glmrate.dfa.inputs import SHARE, adding_to_one, fraction, one_fraction
from glmrate.errors import DataError


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """Each year's rate change, and the growth of exposure. All are fractions.

    Exposure grows as given, whatever the rates: a price above the market loses no business.

    Parameters
    ----------
    inflation, market, indicated : float
        The weights, which add up to 1, of three changes: last year's claim inflation; what the
        `Cycle` allows for `growth`; and what last year's loss ratio indicates.
    changes : list of float, optional
        In place of the weights, the change wanted in each year.
    permissible, investment_offset : float
        The indicated change is the trended, on-level loss ratio over their sum, less 1. That
        loss ratio has no catastrophes, so the permissible one must leave room for them.
    cap : float, optional
        The largest change allowed, up or down.
    lag : float, default 0
        The share of a capped change that is delayed by a year.
    last_change : float, default 0
        The capped change of the year just ended, of which that share is still to come.
    growth : float, default 0
        Of total exposure, each year.
    retention : float, optional
        The share of last year's exposure that renews; new business makes up the growth. By
        default every segment grows alike.

    Examples
    --------
    >>> import glmrate as gr
    >>> strategy = gr.dfa.Strategy(inflation=0.5, market=0.5, cap=0.03)
    >>> round(strategy.wanted(inflation=0.06, market=-0.055), 6)
    0.0025
    """

    inflation: float = 0.0
    market: float = 0.0
    indicated: float = 0.0
    changes: Any = None
    permissible: float | None = None
    investment_offset: float = 0.0
    cap: float | None = None
    lag: float = 0.0
    last_change: float = 0.0
    growth: float = 0.0
    retention: float | None = None

    def __post_init__(self) -> None:
        shares = ["inflation", "market", "indicated", "lag", "cap", "retention"]
        for name in [*shares, "investment_offset", "last_change", "growth"]:
            if (value := getattr(self, name)) is not None or name not in ("cap", "retention"):
                checked = one_fraction(value, name, *[SHARE] * (name in shares))
                object.__setattr__(self, name, checked)
        weights = np.array([self.inflation, self.market, self.indicated])
        if self.changes is None:
            advice = " Or give each year's changes=."
            adding_to_one(weights, "The weights inflation, market and indicated", advice)
        elif weights.any():
            raise ValueError("Give changes= or the weights of the three methods, not both.")
        else:
            changes = np.ravel(fraction(self.changes, "changes"))
            object.__setattr__(self, "changes", tuple(changes.tolist()))
        if self.indicated:
            if self.permissible is None:
                raise DataError("An indicated change needs the permissible= loss ratio.")
            number(self.permissible, "permissible (a fraction)", above=0, below=2)
            number(self.permissible + self.investment_offset, "With its offset, it", above=0)

    def wanted(self, *, inflation: Any = None, market: Any = None, loss_ratio: Any = None) -> Any:
        """The change before the cap and the lag, from whichever of these have a weight.

        Parameters
        ----------
        inflation, market : float or array-like
            Last year's claim inflation, and the change that the market allows.
        loss_ratio : float or array-like
            Trended, and on level.

        Examples
        --------
        >>> import glmrate as gr
        >>> strategy = gr.dfa.Strategy(indicated=1, permissible=0.75, investment_offset=0.05)
        >>> round(strategy.wanted(loss_ratio=0.75), 6)
        -0.0625
        """
        if self.changes is not None:
            raise DataError("This strategy has its changes= already.")
        change: Any = 0.0
        if self.inflation:
            change = change + self.inflation * numbers(inflation, "inflation")
        if self.market:
            change = change + self.market * numbers(market, "market")
        if self.indicated and self.permissible:
            needed = numbers(loss_ratio, "loss_ratio") / (self.permissible + self.investment_offset)
            change = change + self.indicated * (needed - 1)
        return like(change, inflation, market, loss_ratio)
