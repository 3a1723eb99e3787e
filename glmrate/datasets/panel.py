"""Policies followed through three ages of development, with a known trend (Medina, 2011)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmrate._checks import is_real
from glmrate.errors import check_choice

_YEARS = np.arange(2002, 2010)
_PAID = {12: 0.5, 24: 0.8, 36: 1.0}
_TERRITORIES = {1: 1.5, 2: 1.0, 3: 0.8}
_CLASSES = {1: 1.0, 2: 2.0, 3: 0.75}
_MIX = np.array([0.17, 0.08, 0.07, 0.23, 0.14, 0.10, 0.12, 0.05, 0.04])  # by territory, then class

# The frequency in 2002, its trend, and each year's policies. Only X's policies are the paper's.
_STATES = {
    "X": (0.05, 0.0, [160_000, 176_800, 198_016, 215_837, 232_025, 225_064, 211_560, 192_520]),
    "Y": (0.06, 0.03, 160_000 * 1.06 ** np.arange(8)),
    "Z": (0.02, 0.03, 230_000 * 0.95 ** np.arange(8)),
}


@dataclass(frozen=True)
class PanelTruth:
    """The model behind `simulate_panel`. See `panel_truth` for the attributes."""

    base_frequency: float
    trend: float
    territory: dict[int, float]
    driver_class: dict[int, float]
    paid: dict[int, float]
    ages: dict[str, int]


def panel_truth(state: str = "X") -> PanelTruth:
    """The true model of the book that `simulate_panel` draws.

    Parameters
    ----------
    state : {"X", "Y", "Z"}, default "X"

    Returns
    -------
    PanelTruth
        A frozen object with these attributes:

        base_frequency : float
            Ultimate claims for a policy of 2002 in territory 2 and driver class 1.
        trend : float
            Its yearly growth.
        territory, driver_class : dict
            The relativity of each level.
        paid : dict
            The share of claims that is paid by each age, in months.
        ages : dict
            The age of each column, as `glmrate.stack_ages` takes them.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.datasets.panel_truth("Y").trend
    0.03
    """
    check_choice("state", state, _STATES)
    frequency, trend, _ = _STATES[state]
    ages = {f"paid_{age}": age for age in _PAID}
    return PanelTruth(frequency, trend, dict(_TERRITORIES), dict(_CLASSES), dict(_PAID), ages)


def simulate_panel(
    state: str = "X",
    *,
    size: float = 1.0,
    noise: bool = True,
    random_state: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Simulate the claim counts of accident years 2002 to 2009, as known at the end of 2009.

    The design is that of Medina (2011), "Towards Multivariate Ratemaking: Claim Frequency Analysis
    Examples". State X has the exposures of that paper's scenario X-01. Those of Y and Z are
    invented, to the paper's description.

    Parameters
    ----------
    state : {"X", "Y", "Z"}, default "X"
        X has no trend, and its volume rises and then falls. Y and Z have a trend of 3%. Y grows,
        with a mix that varies at random; Z shrinks, and moves towards its safest drivers.
    size : float, default 1.0
        A multiple of the paper's volume, which is about 200,000 policies a year.
    noise : bool, default True
        Claim counts are Poisson. With False they are the paper's: each cell has its expected
        number, rounded, and only the policies that they fall on are random.
    random_state : int, numpy.random.Generator or None
        The seed. None gives a new book each time.

    Returns
    -------
    pandas.DataFrame
        A row for each policy and year: ``accident_year``, ``territory``, ``driver_class``,
        ``exposure`` (1), and the cumulative counts ``paid_12``, ``paid_24`` and ``paid_36``,
        which are NaN for ages not yet reached.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_panel(noise=False)
    >>> book.query("accident_year == 2002").filter(like="paid").sum().tolist()
    [5435.0, 8696.0, 10870.0]
    """
    truth, rng = panel_truth(state), np.random.default_rng(random_state)
    if not is_real(size) or size < 1e-3:
        raise ValueError(f"size must be a number from 0.001 up, not {size!r}.")
    volume = size * np.array(_STATES[state][2])
    policies = _rounded(volume[:, None] * _mix(state, rng)).ravel()
    year, territory, driver = np.indices((len(_YEARS), 3, 3)).reshape(3, -1)
    frequency = truth.base_frequency * (1 + truth.trend) ** year
    frequency *= np.outer(list(_TERRITORIES.values()), list(_CLASSES.values()))[territory, driver]
    levels = {"accident_year": _YEARS[year], "territory": territory + 1, "driver_class": driver + 1}
    book = pd.DataFrame({name: values.repeat(policies) for name, values in levels.items()})
    book["exposure"] = 1.0
    firsts, paid = np.cumsum(policies) - policies, np.zeros(len(book))
    for age, share in zip(_PAID, np.diff([0, *_PAID.values()]), strict=True):
        expected = policies * frequency * share
        cell = np.arange(len(policies)).repeat(
            rng.poisson(expected) if noise else _rounded(expected)
        )
        paid = paid + np.bincount(firsts[cell] + rng.integers(policies[cell]), minlength=len(book))
        reached = book["accident_year"] + age // 12 <= _YEARS[-1] + 1
        book[f"paid_{age}"] = np.where(reached, paid, np.nan)
    return book


def _mix(state: str, rng: np.random.Generator) -> np.ndarray:
    """Each year's share of policies in each cell."""
    if state == "Y":
        return rng.dirichlet(300 * _MIX, len(_YEARS))
    moved = (_YEARS - _YEARS[0]) * (0.015 if state == "Z" else 0.0)
    return _MIX + np.outer(moved, [-1, 0, 0, 0, 0, 0, 0, 0, 1])


def _rounded(values: np.ndarray) -> np.ndarray:
    """Halves go up, as in the paper's tables."""
    return np.floor(values + 0.5 + 1e-9).astype(np.int64)
