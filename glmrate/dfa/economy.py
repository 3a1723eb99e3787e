"""Interest and inflation, year by year (Walling and others)."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate.data.arguments import check_paired, number
from glmrate.dfa.inputs import SHARE, first_years, fraction, one_fraction
from glmrate.dfa.statements import by_trial_and_year
from glmrate.errors import DataError

_SERIES = ("short_rate", "prices", "claim_inflation")


class Economy:
    """A short rate that reverts to its mean, and inflation that follows it. All are fractions.

    Each year, with independent standard normal draws z, the short rate moves by
    reversion × (mean_rate − rate) + volatility × z, and stops at 0. Price inflation is
    price_intercept + price_slope × rate + price_volatility × z.

    Parameters
    ----------
    short_rate, claim_inflation : float
        Those of the year just ended.
    mean_rate, reversion, volatility : float
    price_intercept, price_slope, price_volatility : float
    claim_spread : float
        Claim inflation less price inflation.

    Attributes
    ----------
    parameters : dict

    Examples
    --------
    >>> import glmrate as gr
    >>> economy = gr.dfa.Economy(
    ...     short_rate=0.02, mean_rate=0.04, reversion=0.5, volatility=0, price_intercept=0.01,
    ...     price_slope=0.5, price_volatility=0, claim_inflation=0.04, claim_spread=0.02,
    ... )
    >>> economy.simulate(years=2, n_trials=1)
       trial  year  short_rate  prices  claim_inflation
    0      0     1       0.030  0.0250           0.0450
    1      0     2       0.035  0.0275           0.0475
    """

    _parameters: dict[str, float]
    _paths: list[np.ndarray] | None = None

    def __init__(
        self,
        *,
        short_rate: float,
        mean_rate: float,
        reversion: float,
        volatility: float,
        price_intercept: float,
        price_slope: float,
        price_volatility: float,
        claim_inflation: float,
        claim_spread: float,
    ) -> None:
        self._parameters = {
            "short_rate": one_fraction(short_rate, "short_rate"),
            "mean_rate": one_fraction(mean_rate, "mean_rate"),
            "reversion": number(reversion, "reversion", at_least=0, below=2),
            "volatility": one_fraction(volatility, "volatility", SHARE),
            "price_intercept": one_fraction(price_intercept, "price_intercept"),
            "price_slope": number(price_slope, "price_slope"),
            "price_volatility": one_fraction(price_volatility, "price_volatility", SHARE),
            "claim_inflation": one_fraction(claim_inflation, "claim_inflation"),
            "claim_spread": one_fraction(claim_spread, "claim_spread"),
        }

    @staticmethod
    def fit(short_rate: Any, prices: Any, *, claim_spread: float, **selected: float) -> "Economy":
        """Estimate the parameters by least squares, and start from the last year.

        Parameters
        ----------
        short_rate, prices : array-like
            The short rate and price inflation of each year, oldest first. Price inflation may be
            missing for some years but the last.
        claim_spread : float
        **selected
            Parameters to use in place of their estimates. A short history says little of
            ``reversion`` and ``mean_rate``.

        Examples
        --------
        >>> import glmrate as gr
        >>> rates = [0.08, 0.06, 0.05, 0.045, 0.0425]
        >>> economy = gr.dfa.Economy.fit(rates, [r / 2 for r in rates], claim_spread=0.02)
        >>> [round(economy.parameters[name], 6) for name in ("reversion", "mean_rate")]
        [0.5, 0.04]
        """
        rates = np.ravel(fraction(short_rate, "short_rate"))
        check_paired(prices, "prices", short_rate, "short_rate")
        known = pd.Series(prices).notna().to_numpy()
        inflation = np.ravel(fraction(pd.Series(prices)[known], "prices"))
        if known.sum() < 4 or not known[-1] or not min(np.ptp(rates[known]), np.ptp(rates[:-1])):
            raise DataError("Give 4 or more years, the last among them, whose short rates differ.")
        drift, slope, volatility = _line(rates[:-1], np.diff(rates))
        if not -2 < slope < 0 and not {"reversion", "mean_rate"} <= set(selected):
            raise DataError(
                "These short rates do not revert to a mean. Select reversion= and mean_rate=."
            )
        names = ["price_intercept", "price_slope", "price_volatility"]
        found = dict(zip(names, _line(rates[known], inflation), strict=True))
        found |= {"short_rate": rates[-1], "reversion": -slope, "volatility": volatility}
        found["mean_rate"] = -drift / slope if slope else np.nan
        found["claim_inflation"] = inflation[-1] + one_fraction(claim_spread, "claim_spread")
        return Economy(claim_spread=claim_spread, **found | selected)

    @staticmethod
    def from_paths(
        *, short_rate: Any, prices: Any, claim_inflation: Any, last_claim_inflation: float
    ) -> "Economy":
        """An economy of your own: a scenario, or the output of another generator.

        Parameters
        ----------
        short_rate, prices, claim_inflation : float or array-like
            One value for all years, one for each year, or an array of trials by years.
        last_claim_inflation : float
            That of the year just ended.

        Examples
        --------
        >>> import glmrate as gr
        >>> shock = gr.dfa.Economy.from_paths(
        ...     short_rate=0.03, prices=0.02, claim_inflation=[0.12, 0.06],
        ...     last_claim_inflation=0.04,
        ... )
        >>> shock.simulate(years=2, n_trials=1)["claim_inflation"].tolist()
        [0.12, 0.06]
        """
        economy, given = Economy.__new__(Economy), (short_rate, prices, claim_inflation)
        last = one_fraction(last_claim_inflation, "last_claim_inflation")
        economy._parameters = {"claim_inflation": last}
        economy._paths = [fraction(path, name) for name, path in zip(_SERIES, given, strict=True)]
        return economy

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._parameters)

    def simulate(
        self, *, years: int = 5, n_trials: int = 10_000, random_state: Any = None
    ) -> pd.DataFrame:
        """The ``short_rate``, ``prices`` and ``claim_inflation`` by ``trial`` and ``year``."""
        shape = whole_number("n_trials", n_trials), whole_number("years", years)
        return by_trial_and_year(self._draw(np.random.default_rng(random_state), *shape))

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.4g}" for name, value in self._parameters.items())
        return f"Economy({listed})" if self._paths is None else "Economy.from_paths(...)"

    def _draw(self, rng: np.random.Generator, n_trials: int, years: int) -> dict[str, np.ndarray]:
        if self._paths is not None:
            return {
                name: first_years(
                    path if np.ndim(path) else np.full(years, path), name, n_trials, years
                )
                for name, path in zip(_SERIES, self._paths, strict=True)
            }
        return self._follow(*np.moveaxis(rng.standard_normal((n_trials, years, 2)), 2, 0))

    def _follow(self, rate_draws: np.ndarray, price_draws: np.ndarray) -> dict[str, np.ndarray]:
        p, rates = self._parameters, np.empty(rate_draws.shape)
        last: Any = p["short_rate"]
        for year, z in enumerate(rate_draws.T):
            step = p["reversion"] * (p["mean_rate"] - last) + p["volatility"] * z
            rates[:, year] = last = np.maximum(last + step, 0)
        noise = p["price_volatility"] * price_draws
        prices = p["price_intercept"] + p["price_slope"] * rates + noise
        if prices.min() + min(p["claim_spread"], 0) <= -1:
            raise DataError(
                "Prices fall by over 100% in some trials. Give volatility as a fraction."
            )
        return dict(zip(_SERIES, (rates, prices, prices + p["claim_spread"]), strict=True))


def _line(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    """Intercept, slope and residual standard deviation."""
    slope, intercept = np.polyfit(x, y, 1)
    return intercept, slope, np.sqrt(((y - intercept - slope * x) ** 2).sum() / (len(x) - 2))
