"""The Poisson-gamma model, in which the Bühlmann estimate is the exact Bayesian one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from glmrate.data.arguments import beside, labels_of, number, number_list, refuse
from glmrate.ratemaking.credibility.standards import buhlmann_credibility


@dataclass(frozen=True)
class PoissonGamma:
    """Poisson claim counts, whose frequency varies among risks as a gamma distribution.

    Parameters
    ----------
    shape, rate : float
        Of the gamma distribution. They act as `shape` claims already seen in `rate` units of
        exposure, so `rate` is Bühlmann's k.

    Attributes
    ----------
    mean, variance : float
        Of the frequency.

    Examples
    --------
    >>> import glmrate as gr
    >>> prior = gr.ratemaking.PoissonGamma(shape=2, rate=20)
    >>> prior.update(3, exposure=10)
    PoissonGamma(shape=5.0, rate=30.0)
    >>> round(prior.credibility(10), 3), round(prior.update(3, exposure=10).mean, 3)
    (0.333, 0.167)
    """

    shape: float
    rate: float

    def __post_init__(self) -> None:
        for name in ("shape", "rate"):
            object.__setattr__(self, name, number(getattr(self, name), name, above=0))

    @classmethod
    def from_moments(cls, mean: float, variance: float) -> "PoissonGamma":
        """From the frequency's mean and variance among risks.

        For counts on one unit of exposure, that variance is the counts' own less their mean.
        """
        mean, variance = number(mean, "mean", above=0), number(variance, "variance", above=0)
        return cls(mean**2 / variance, mean / variance)

    @property
    def mean(self) -> float:
        return self.shape / self.rate

    @property
    def variance(self) -> float:
        return self.shape / self.rate**2

    def credibility(self, exposure: Any) -> Any:
        """The weight that a risk's own experience earns: exposure / (exposure + rate)."""
        return buhlmann_credibility(exposure, self.rate)

    def update(self, claims: Any, *, exposure: Any = 1) -> "PoissonGamma":
        """The posterior for one risk, from its claims and exposure in each period."""
        counts, volumes = _experience(claims, exposure)
        return PoissonGamma(self.shape + counts.sum(), self.rate + volumes.sum())

    def predictive(self, exposure: float = 1) -> Any:
        """The claim count on future exposure, as SciPy's negative binomial distribution."""
        from scipy.stats import nbinom

        return nbinom(self.shape, self.rate / (self.rate + number(exposure, "exposure", above=0)))

    def credibility_table(
        self, claims: Any, *, exposure: Any = 1, confidence: float = 0.95
    ) -> pd.DataFrame:
        """The posterior frequency of several risks, from each one's claims and exposure.

        The columns are `exposure`, `observed`, `credibility`, `estimate`, `std_error`, `ci_low`,
        `ci_high` and `modification`, which is the estimate over the prior mean.
        """
        level = number(confidence, "confidence", above=0, below=1)
        counts, volumes = _experience(claims, exposure)
        shape, rate = self.shape + counts, self.rate + volumes
        columns = {
            "exposure": volumes,
            "observed": counts / np.where(volumes > 0, volumes, np.nan),
            "credibility": self.credibility(volumes),
            "estimate": shape / rate,
            "std_error": np.sqrt(shape) / rate,
            "ci_low": gammaincinv(shape, (1 - level) / 2) / rate,
            "ci_high": gammaincinv(shape, (1 + level) / 2) / rate,
            "modification": shape / rate / self.mean,
        }
        return pd.DataFrame(columns, index=labels_of(claims))


def _experience(claims: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
    counts = number_list(claims, "claims", at_least=0)
    volumes = beside(exposure, "exposure", claims, "claims", at_least=0)
    refuse((volumes == 0) & (counts > 0), counts, "claims must be 0 where exposure is 0")
    return counts, volumes
