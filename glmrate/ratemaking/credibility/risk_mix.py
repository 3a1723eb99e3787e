"""Bühlmann and exact Bayesian estimates when the mix of risks is known."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp, softmax, xlogy

from glmrate._display import show
from glmrate.data.arguments import (
    beside,
    labels_of,
    like,
    number,
    number_list,
    numbers,
    refuse,
    shares,
)
from glmrate.errors import DataError, first_few
from glmrate.ratemaking.credibility.standards import buhlmann_credibility

# Observations and their exposures in; log probabilities out, observations by types.
Likelihood = Callable[[np.ndarray, np.ndarray], np.ndarray]


class RiskMix:
    """A class made of known types of risk, when it is not known which risk is which.

    Nothing is estimated from data. Means, variances and estimates are for one unit of
    exposure. The moments alone give Bühlmann estimates; Bayesian ones need the whole
    distribution, from `RiskMix.poisson` or `RiskMix.discrete`.

    Parameters
    ----------
    means, variances : array-like
        Hypothetical mean and process variance of each type.
    weights : array-like, optional
        How common each type is, scaled to add up to 1. By default they are equally common.

    Attributes
    ----------
    collective : float
        The mean of the class.
    within_variance, between_variance : float
        Expected process variance, and variance of the hypothetical means.
    k : float
        Their ratio, which is infinite if the types have one mean.
    table : DataFrame
        `weight`, `mean` and `variance` of each type.

    Examples
    --------
    >>> import glmrate as gr
    >>> mix = gr.ratemaking.RiskMix.poisson([0.15, 0.20, 0.25, 0.30, 0.35])
    >>> round(mix.k), round(mix.credibility(100), 3)
    (50, 0.667)
    >>> round(mix.buhlmann(40, exposure=100), 4), round(mix.bayes(40, exposure=100), 4)
    (0.35, 0.336)
    """

    def __init__(self, means: Any, variances: Any, *, weights: Any = None) -> None:
        self._means = number_list(means, "means")
        self._variances = beside(variances, "variances", means, "means", at_least=0)
        given = beside(1 if weights is None else weights, "weights", means, "means")
        self._weights = shares(given, "weights")
        self._types = labels_of(means)
        self._likelihood: Likelihood | None = None

    @classmethod
    def poisson(cls, frequencies: Any, *, weights: Any = None) -> "RiskMix":
        """Types whose claim counts are Poisson, with these frequencies."""
        rates = number_list(frequencies, "frequencies", at_least=0)
        mix = cls(frequencies, rates, weights=weights)
        mix._likelihood = partial(_poisson, rates)
        return mix

    @classmethod
    def discrete(cls, outcomes: Any, probabilities: Any, *, weights: Any = None) -> "RiskMix":
        """Types that give one of a few outcomes in each period.

        `probabilities` has a row for each type and a column for each of `outcomes`.
        """
        values = number_list(outcomes, "outcomes")
        chances = numbers(probabilities, "probabilities", at_least=0)
        if chances.ndim != 2 or chances.shape[1] != len(values):
            raise DataError(
                "probabilities needs a row for each type and a column for each of the "
                f"{len(values)} outcomes, but has shape {chances.shape}."
            )
        totals = chances.sum(axis=1)
        refuse(np.abs(totals - 1) > 1e-6, totals, "The sum of a type's probabilities must be 1")
        chances /= totals[:, None]
        means = chances @ values
        variances = (chances * (values - means[:, None]) ** 2).sum(axis=1)
        if isinstance(probabilities, pd.DataFrame):
            means = pd.Series(means, index=probabilities.index)
        mix = cls(means, variances, weights=weights)
        mix._likelihood = partial(_discrete, values, chances)
        return mix

    @classmethod
    def compound(
        cls,
        frequencies: Any,
        *,
        severity_mean: Any,
        severity_variance: Any,
        count_variance: Any = None,
        weights: Any = None,
    ) -> "RiskMix":
        """Types whose loss is a number of independent claims. Counts are Poisson by default."""
        rates = number_list(frequencies, "frequencies", at_least=0)
        each = partial(beside, main=frequencies, main_name="frequencies", at_least=0)
        size = each(severity_mean, "severity_mean")
        spread = rates if count_variance is None else each(count_variance, "count_variance")
        variances = rates * each(severity_variance, "severity_variance") + spread * size**2
        return cls(like(rates * size, frequencies), variances, weights=weights)

    @property
    def table(self) -> pd.DataFrame:
        columns = {"weight": self._weights, "mean": self._means, "variance": self._variances}
        return pd.DataFrame(columns, index=self._types)

    @property
    def collective(self) -> float:
        # Measured from one type's mean, so that equal means leave no rounding to look credible.
        return float(self._means[0] + self._weights @ (self._means - self._means[0]))

    @property
    def within_variance(self) -> float:
        return float(self._weights @ self._variances)

    @property
    def between_variance(self) -> float:
        return float(self._weights @ (self._means - self.collective) ** 2)

    @property
    def k(self) -> float:
        return self.within_variance / self.between_variance if self.between_variance else np.inf

    def credibility(self, exposure: Any) -> Any:
        """The weight that a risk's own experience earns: exposure / (exposure + k)."""
        return buhlmann_credibility(exposure, self.k)

    def buhlmann(self, history: Any, *, exposure: Any = 1) -> float:
        """The linear estimate for one risk, from its total and its exposure in each period."""
        totals, volumes = _history(history, exposure)
        if not volumes.any():
            return self.collective
        z = self.credibility(volumes.sum())
        return float(z * totals.sum() / volumes.sum() + (1 - z) * self.collective)

    def posterior(self, history: Any, *, exposure: Any = 1) -> pd.Series:
        """The probability that one risk is of each type, given its total in each period."""
        joint = self._log_likelihood(*_history(history, exposure)).sum(axis=0) + _log(self._weights)
        if np.isneginf(joint).all():
            raise DataError(
                f"No type of risk in the mix can give the history {first_few(np.ravel(history))}."
            )
        return pd.Series(softmax(joint), index=self._types, name="probability")

    def bayes(self, history: Any, *, exposure: Any = 1) -> float:
        """The posterior mean for one risk, from its total and its exposure in each period."""
        return float(self.posterior(history, exposure=exposure).to_numpy() @ self._means)

    def compare(self, outcomes: Any, *, exposure: float = 1) -> pd.DataFrame:
        """Both estimates after each possible total of one period.

        The columns are `outcome`, its `probability`, `bayes` and `buhlmann`.
        """
        totals, volume = number_list(outcomes, "outcomes"), number(exposure, "exposure", above=0)
        joint = self._log_likelihood(totals, np.full(len(totals), volume)) + _log(self._weights)
        refuse(np.isneginf(joint).all(axis=1), totals, "An outcome must be possible for some type")
        z = self.credibility(volume)
        return pd.DataFrame(
            {
                "outcome": totals,
                "probability": np.exp(logsumexp(joint, axis=1)),
                "bayes": softmax(joint, axis=1) @ self._means,
                "buhlmann": z * totals / volume + (1 - z) * self.collective,
            }
        )

    def squared_error(self, credibility: Any, outcomes: Any, *, exposure: float = 1) -> Any:
        """How far the linear estimate with this weight is from the Bayesian one.

        The squared differences are weighted by probability and summed over `outcomes`.
        """
        z = numbers(credibility, "credibility", at_least=0, at_most=1)
        chance, observed, bayes = self._departures(outcomes, exposure)
        return like((bayes - z[..., None] * observed) ** 2 @ chance, credibility)

    def best_credibility(self, outcomes: Any, *, exposure: float = 1) -> float:
        """The weight with the least `squared_error`. Over all outcomes it is Bühlmann's."""
        chance, observed, bayes = self._departures(outcomes, exposure)
        if not (spread := chance @ observed**2):
            raise DataError("Every weight does equally well on these outcomes. Give more of them.")
        return float(chance @ (bayes * observed) / spread)

    def __repr__(self) -> str:
        return (
            f"RiskMix: collective {self.collective:.6g}, within variance "
            f"{self.within_variance:.6g}, between variance {self.between_variance:.6g}, "
            f"k {self.k:.6g}\n{show(self.table)}"
        )

    def _departures(self, outcomes: Any, exposure: float) -> tuple[np.ndarray, ...]:
        """Each outcome's probability, and its observed and Bayesian rates less the collective."""
        table = self.compare(outcomes, exposure=exposure)
        rates = table["outcome"] / exposure, table["bayes"]
        return table["probability"].to_numpy(), *(r.to_numpy() - self.collective for r in rates)

    def _log_likelihood(self, totals: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        if self._likelihood is None:
            raise ValueError(
                "A Bayesian estimate needs each type's whole distribution, not two moments. "
                "Build the mix with RiskMix.poisson or RiskMix.discrete."
            )
        return self._likelihood(totals, volumes)


def _history(history: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
    totals = number_list(history, "history") if np.size(history) else np.empty(0)
    volumes = beside(exposure, "exposure", history, "history", at_least=0)
    refuse((volumes == 0) & (totals != 0), totals, "history must be 0 where exposure is 0")
    return totals, volumes


def _log(probabilities: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def _poisson(rates: np.ndarray, claims: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    refuse((claims < 0) | (claims % 1 != 0), claims, "A claim count must be 0, 1, 2 and so on")
    expected = np.outer(exposure, rates)
    return xlogy(claims[:, None], expected) - expected - gammaln(claims + 1)[:, None]


def _discrete(
    outcomes: np.ndarray, chances: np.ndarray, observed: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    rule = "A discrete mix takes one outcome for each period, so exposure must be 1"
    refuse(exposure != 1, exposure, rule)
    return _log(np.isclose(observed[:, None], outcomes, rtol=1e-12, atol=0) @ chances.T)
