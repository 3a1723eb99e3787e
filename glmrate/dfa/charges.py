"""Two costs of workers compensation that follow the cycle (Walling and others, 1999)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate.data.arguments import column, frame, number_list
from glmrate.dfa.inputs import SHARE, adding_to_one, fraction, labels, one_fraction, phase_places
from glmrate.errors import DataError


class PolicyholderDividends:
    """What participating policies get back, by the loss ratios of the two years before.

    Parameters
    ----------
    plans : table
        A row for each ``phase``, with the share of premium in each plan. A column that `payouts`
        lacks must be ``no_plan``.
    payouts : table
        By ``loss_ratio``, each plan's dividend as a share of premium. It is interpolated between
        rows, and flat beyond them.
    history : table
        The ``premium``, ``phase`` and ``loss_ratio`` of the last two years, the older first.

    Attributes
    ----------
    ratio : float
        The share of premium that is paid next year.

    Examples
    --------
    >>> import glmrate as gr
    >>> plans = gr.datasets.load_table("walling_dfa/dividend_plans")
    >>> payouts = gr.datasets.load_table("walling_dfa/dividend_payouts")
    >>> history = {"premium": [24, 30], "phase": ["mature_soft", "immature_hard"]}
    >>> history["loss_ratio"] = [0.56, 0.54]
    >>> round(gr.dfa.PolicyholderDividends(plans, payouts, history=history).ratio, 3)
    0.051
    """

    def __init__(self, plans: Any, payouts: Any, *, history: Any) -> None:
        plans, payouts = frame(plans, "plans"), frame(payouts, "payouts")
        past, names = frame(history, "history"), [n for n in plans if n not in ("phase", "no_plan")]
        self._phases = labels(plans, "phase", [])
        ratios = number_list(labels(payouts, "loss_ratio", names), "loss_ratio", at_least=0)
        shares = fraction(plans.drop(columns="phase", errors="ignore"), "plans", SHARE)
        for phase, row in zip(self._phases, shares, strict=True):
            adding_to_one(row, f"The plans' shares in {phase!r}", " Give the rest as no_plan.")
        order, paid = np.argsort(ratios), fraction(payouts[names], "payouts", SHARE)
        self._ratios, self._paid = ratios[order], plans[names].to_numpy(float) @ paid[order].T
        if len(past) != 2:
            raise DataError(f"history needs a row for each of the last 2 years, not {len(past)}.")
        self._premium = number_list(column(past, "premium", "history"), "premium", above=0)
        self._due = self._premium * self._earned(
            phase_places(self._phases, column(past, "phase", "history"), "history"),
            number_list(column(past, "loss_ratio", "history"), "loss_ratio", at_least=0),
        )
        self.ratio = float(self._due.sum() / self._premium.sum())

    def _earned(self, places: np.ndarray, loss_ratio: np.ndarray) -> np.ndarray:
        by_phase = np.array([np.interp(loss_ratio, self._ratios, paid) for paid in self._paid])
        return np.take_along_axis(by_phase, places[None], 0)[0]

    def _shares(self, phases: Any, premium: np.ndarray, losses: np.ndarray) -> np.ndarray:
        places = phase_places(self._phases, phases, "The cycle").reshape(premium.shape)
        due = premium * self._earned(places, losses / premium)
        due, premium = (
            np.column_stack([np.tile(past, (len(own), 1)), own[:, :-1]])
            for past, own in ((self._due, due), (self._premium, premium))
        )
        return (due[:, :-1] + due[:, 1:]) / (premium[:, :-1] + premium[:, 1:])


class ResidualMarket:
    """The share of premium that is levied for the risks that no insurer would take.

    Parameters
    ----------
    mature : dict
        For each mature phase, the charge in its first year, its second, and so on.
    later : dict
        For each mature phase, the yearly change after those years. A charge stops at 0.
    towards : dict
        For each immature phase, the mature one that it leads to.
    years : int
        An immature phase takes this long to move, in equal steps, from the last mature charge to
        the first one of the phase that it leads to.
    history : list
        The phase of each year so far, from the first year of a mature phase.

    Examples
    --------
    >>> import glmrate as gr
    >>> market = gr.dfa.ResidualMarket(
    ...     {"hard": [0.05, 0.065, 0.07], "soft": [0.01, 0.008, 0.006]},
    ...     later={"hard": 0.003, "soft": -0.002},
    ...     towards={"softening": "soft", "hardening": "hard"},
    ...     years=3, history=["hard"] * 3,
    ... )
    >>> market.charges(["softening", "softening", "soft"]).round(3).tolist()
    [0.05, 0.03, 0.01]
    """

    def __init__(
        self,
        mature: Mapping[Any, Any],
        *,
        later: Mapping[Any, float],
        towards: Mapping[Any, Any],
        years: int,
        history: Sequence[Any],
    ) -> None:
        if set(later) != set(mature) or set(towards) & set(mature):
            raise DataError("later must name each mature phase, and towards only the others.")
        self._phases, own = pd.Index([*mature, *towards]), pd.Index(list(mature))
        self._mature = [
            number_list(fraction(c, "mature", SHARE), "mature") for c in mature.values()
        ]
        self._later = [one_fraction(later[phase], "later") for phase in mature]
        self._next = phase_places(own, list(towards.values()), "towards")
        self._years = whole_number("years", years)
        self._history = phase_places(self._phases, list(history), "history")
        if not len(self._history) or self._history[0] >= len(own):
            raise DataError("history must begin with the first year of a mature phase.")

    def charges(self, phases: Sequence[Any]) -> np.ndarray:
        """The charge in each of the next years, if these are their phases."""
        return self._shares(list(phases), 1)[0]

    def _shares(self, phases: Any, n_trials: int) -> np.ndarray:
        coming = phase_places(self._phases, phases, "The cycle").reshape(n_trials, -1)
        places = np.column_stack([np.tile(self._history, (n_trials, 1)), coming])
        charges, age, last = np.zeros(places.shape), np.zeros(n_trials, int), np.zeros(n_trials)
        for year, phase in enumerate(places.T):
            age = np.where(phase == places[:, year - 1], age + 1, 0) if year else age
            options = []
            for listed, later in zip(self._mature, self._later, strict=True):
                known = np.minimum(age, len(listed) - 1)
                options.append(np.maximum(listed[known] + later * (age - known), 0))
            gone = np.minimum((age + 1) / self._years, 1)
            options += [last + gone * (self._mature[place][0] - last) for place in self._next]
            charges[:, year] = np.array(options)[phase, np.arange(n_trials)]
            last = np.where(phase < len(self._mature), charges[:, year], last)
        return charges[:, len(self._history) :]
