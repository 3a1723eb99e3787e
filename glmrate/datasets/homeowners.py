"""An invented homeowners book of nine perils, whose true rates and dependence are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import is_real, whole_number

# The percentage of policies with a claim, and the median claim, in Frees, Meyers and Cummings,
# "Predictive Modeling of Multi-Peril Homeowners Insurance", CAS E-Forum, Winter 2011.
_PUBLISHED = {
    "fire": (0.310, 4152),
    "lightning": (0.527, 899),
    "wind": (1.226, 1315),
    "hail": (0.491, 4484),
    "water_weather": (0.776, 1481),
    "water_nonweather": (1.332, 2167),
    "liability": (0.187, 1000),
    "other": (0.464, 875),
    "theft_vandalism": (0.812, 1119),
}
_TERRITORIES = {"Coast": 0.2, "City": 0.25, "Plains": 0.2, "Suburb": 0.35}  # with their shares
_TERRITORY_RELATIVITIES = {
    "fire": (0.9, 1.3, 1.2, 1.0),
    "lightning": (1.3, 0.7, 1.5, 1.0),
    "wind": (2.2, 0.8, 1.5, 1.0),
    "hail": (0.6, 0.9, 2.5, 1.0),
    "water_weather": (1.7, 1.1, 0.8, 1.0),
    "water_nonweather": (1.0, 1.3, 0.8, 1.0),
    "liability": (1.0, 1.4, 0.8, 1.0),
    "other": (1.1, 1.1, 1.0, 1.0),
    "theft_vandalism": (0.9, 2.0, 0.6, 1.0),
}
_CONSTRUCTIONS = {"Frame": (0.6, 1.0, 1.0), "Masonry": (0.4, 0.8, 0.9)}  # share, frequency, size
_HAZARD_SLOPE = 0.35
_INSURED_MEDIAN, _INSURED_SPREAD, _INSURED_POWER = 200_000, 0.45, 0.5
_SIZE_SPREAD = 1.4  # of a claim's log, so that the mean is about 2.7 times the median


@dataclass(frozen=True, eq=False)
class HomeownersTruth:
    """The model behind `simulate_homeowners`. See `homeowners_truth` for the attributes."""

    dependence: float
    perils: list[str]
    frequency_formula: str
    severity_formula: str

    def frequency(self, book: Any) -> pd.DataFrame:
        """Each row's true expected claims from each peril, given all its rating variables."""
        unobserved = np.exp(self.dependence / 4)
        rates = {peril: self._rate(book, peril) * unobserved for peril in self.perils}
        return pd.DataFrame(rates, getattr(book, "index", None))

    def severity(self, book: Any) -> pd.DataFrame:
        """Each row's true mean claim from each peril."""
        scale = _size(book) * np.exp(_SIZE_SPREAD**2 / 2)
        sizes = {peril: median * scale for peril, (_, median) in _PUBLISHED.items()}
        return pd.DataFrame(sizes, getattr(book, "index", None))

    def _rate(self, book: Any, peril: str) -> np.ndarray:
        """The claim rate where the unobserved half of the shared factor is 0."""
        hazards = {name: np.asarray(book[f"hazard_{name}"]) for name in self.perils}
        shared = np.sqrt(self.dependence / 2 / len(hazards)) * sum(hazards.values())
        territory = _look_up(book["territory"], _TERRITORIES, _TERRITORY_RELATIVITIES[peril])
        built = _look_up(book["construction"], _CONSTRUCTIONS, _construction(1))
        own = _HAZARD_SLOPE * hazards[peril]
        return self._base(peril) * territory * built * np.exp(own + shared)

    def _base(self, peril: str) -> float:
        """The base rate at which the published share of policies has a claim."""
        from scipy.optimize import brentq

        overlap = 2 * _HAZARD_SLOPE * np.sqrt(self.dependence / 2 / len(self.perils))
        spread = np.sqrt(_HAZARD_SLOPE**2 + overlap + self.dependence)
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        by_class = np.kron(_TERRITORY_RELATIVITIES[peril], _construction(1))
        shares = np.kron(np.kron([*_TERRITORIES.values()], _construction(0)), weights)
        rates, target = np.kron(by_class, np.exp(spread * nodes)), _PUBLISHED[peril][0] / 100

        def surplus(base: float) -> float:
            return float(np.average(-np.expm1(-base * rates), weights=shares)) - target

        return float(brentq(surplus, 0, 1, xtol=1e-15))


def homeowners_truth(*, dependence: float = 0.3) -> HomeownersTruth:
    """The true model of the book that `simulate_homeowners` draws.

    Parameters
    ----------
    dependence : float, default 0.3
        As given to `simulate_homeowners`.

    Returns
    -------
    HomeownersTruth
        A frozen object with these attributes and methods:

        perils : list of str
        frequency_formula, severity_formula : str
            Each peril's own variables, with ``{peril}`` for its name. The severity's is the true
            model, and so is the frequency's if `dependence` is 0.
        frequency(book), severity(book) : pandas.DataFrame
            Each row's true expected claims, and mean claim, with a column for each peril.

    Examples
    --------
    >>> import glmrate as gr
    >>> truth, book = gr.datasets.homeowners_truth(), gr.datasets.simulate_homeowners(20_000)
    >>> print(f"{truth.frequency(book).wind.mean():.3f}")
    0.012
    """
    if not is_real(dependence) or not 0 <= dependence <= 4:
        raise ValueError(f"dependence must be a number from 0 to 4, not {dependence!r}.")
    return HomeownersTruth(
        dependence=float(dependence),
        perils=list(_PUBLISHED),
        frequency_formula="territory + construction + hazard_{peril}",
        severity_formula="loss_{peril} ~ construction + log(amount_insured)",
    )


def simulate_homeowners(
    n_policies: int = 400_000,
    *,
    dependence: float = 0.3,
    random_state: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Simulate a year of a homeowners book with nine perils.

    Each peril's share of policies with a claim, and its median claim, are those published by
    Frees, Meyers and Cummings (2011). All else is invented. Counts are Poisson and sizes lognormal.

    Parameters
    ----------
    n_policies : int
    dependence : float, default 0.3
        The variance of the log of a factor that multiplies all nine frequencies of a policy. Half
        of it comes from the nine hazard scores, so one peril's score says something about the
        others; half is unobserved. At 0 the perils are independent, given their own variables.
        At 0.3, joint claims are about 1.5 times what independence gives, as in the paper.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        A row for each policy: ``policy_id``, ``territory``, ``construction``,
        ``amount_insured``, ``exposure`` (always 1), and for each peril a standard normal score
        such as ``hazard_fire``, its ``claims_fire`` and its ``loss_fire``.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_homeowners(50_000)
    >>> print(f"{(book.filter(like='loss_').sum(axis=1) > 0).mean():.2f}")
    0.06
    """
    truth, n = homeowners_truth(dependence=dependence), whole_number("n_policies", n_policies)
    rng = np.random.default_rng(random_state)
    territory = rng.choice(len(_TERRITORIES), n, p=[*_TERRITORIES.values()])
    built = rng.choice(len(_CONSTRUCTIONS), n, p=_construction(0))
    book = {
        "policy_id": np.arange(1, n + 1, dtype=np.int64),
        "territory": pd.Categorical.from_codes(territory, list(_TERRITORIES)),
        "construction": pd.Categorical.from_codes(built, list(_CONSTRUCTIONS)),
        "amount_insured": rng.lognormal(np.log(_INSURED_MEDIAN), _INSURED_SPREAD, n).round(-3),
        "exposure": np.ones(n),
        **{f"hazard_{peril}": rng.normal(size=n).round(2) for peril in truth.perils},
    }
    unobserved, size = rng.lognormal(0, np.sqrt(dependence / 2), n), _size(book)
    counts = {peril: rng.poisson(truth._rate(book, peril) * unobserved) for peril in truth.perils}
    book |= {f"claims_{peril}": claims for peril, claims in counts.items()}
    for peril, claims in counts.items():
        rows = np.repeat(np.arange(n), claims)
        amounts = rng.lognormal(np.log(_PUBLISHED[peril][1] * size[rows]), _SIZE_SPREAD)
        book[f"loss_{peril}"] = np.bincount(rows, np.maximum(amounts, 0.01), n).round(2) * 1.0
    return pd.DataFrame(book)


def _construction(place: int) -> list[float]:
    return [figures[place] for figures in _CONSTRUCTIONS.values()]


def _look_up(column: Any, levels: Any, values: Any) -> np.ndarray:
    return pd.Series(column).map(dict(zip(levels, values, strict=True))).to_numpy(dtype=float)


def _size(book: Any) -> np.ndarray:
    """A claim's median, as a multiple of its peril's."""
    built = _look_up(book["construction"], _CONSTRUCTIONS, _construction(2))
    claim_shares = np.multiply(_construction(0), _construction(1))
    typical = np.exp(np.average(np.log(_construction(2)), weights=claim_shares))
    insured = np.asarray(book["amount_insured"]) / _INSURED_MEDIAN
    return built / typical * insured**_INSURED_POWER
