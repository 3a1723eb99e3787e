"""The simulated distribution of a book's total."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import Summary, figure, summarise

_PROBABILITIES = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A book's total in each of many trials, as a model's ``simulate`` returns it.

    Attributes
    ----------
    totals : numpy.ndarray
        One for each trial.
    expected : float
        The model's own expected total, which has no simulation error.
    mean, std : float
        Of the totals.

    Examples
    --------
    >>> import glmrate as gr
    >>> model = gr.PoissonGLM("claims ~ 1", exposure="years").fit({"claims": [1], "years": [10]})
    >>> year = model.simulate({"years": 10_000}, random_state=0)
    >>> round(year.expected), round(year.std)
    (1000, 32)
    """

    totals: np.ndarray
    expected: float

    @property
    def mean(self) -> float:
        return float(self.totals.mean())

    @property
    def std(self) -> float:
        return float(self.totals.std(ddof=1))

    def quantile(self, probability: Any) -> Any:
        """The value at risk: the least total that this share of the trials do not exceed.

        Parameters
        ----------
        probability : float or array

        Returns
        -------
        float or numpy.ndarray

        Examples
        --------
        >>> import numpy as np, glmrate as gr
        >>> gr.Simulation(np.arange(1.0, 101), expected=50.5).quantile(0.95)
        95.0
        """
        return _plain(self._ranked(_checked(probability) * len(self.totals)))

    def tail_mean(self, probability: Any) -> Any:
        """The tail value at risk: the mean of the worst ``1 - probability`` of the trials.

        Parameters
        ----------
        probability : float or array

        Returns
        -------
        float or numpy.ndarray

        Examples
        --------
        >>> import numpy as np, glmrate as gr
        >>> round(gr.Simulation(np.arange(1.0, 101), expected=50.5).tail_mean(0.95), 6)
        98.0
        """
        share, start = 1 - _checked(probability), np.asarray(self.quantile(probability))
        # Through the excess, so that trials tied at the quantile count only in part.
        excess = [np.maximum(self.totals - value, 0).mean() for value in start.ravel()]
        return _plain(start + np.reshape(excess, start.shape) / share)

    def bounds(self, probability: float = 0.9) -> tuple[float, float]:
        """The central range that holds this share of the trials, as departures from `expected`.

        Parameters
        ----------
        probability : float, default 0.9

        Returns
        -------
        tuple of float
            ``(-0.05, 0.05)`` is 5% either way: at 0.9, the usual test of full credibility.

        Examples
        --------
        >>> import numpy as np, glmrate as gr
        >>> gr.Simulation(np.arange(1.0, 101), expected=50.0).bounds(0.5)
        (-0.5, 0.5)
        """
        if self.expected == 0:
            raise ValueError("The expected total is 0, so there is no departure. Use quantile.")
        ends = self.quantile((1 + _checked(probability) * np.array([-1, 1])) / 2)
        low, high = (ends - self.expected) / abs(self.expected)
        return float(low), float(high)

    def table(self, probabilities: Sequence[float] = _PROBABILITIES) -> pd.DataFrame:
        """Quantiles and tail means.

        Parameters
        ----------
        probabilities : list of float, default from 0.5 to 0.995

        Returns
        -------
        pandas.DataFrame
            Columns ``probability``, ``quantile``, ``std_error`` and ``tail_mean``. The error is
            the quantile's, from the number of trials. It is NaN if too few trials lie beyond.

        Examples
        --------
        >>> import numpy as np, glmrate as gr
        >>> gr.Simulation(np.arange(1.0, 101), expected=50.5).table([0.9])
           probability  quantile  std_error  tail_mean
        0          0.9      90.0        3.0       95.5
        """
        chances, n = np.atleast_1d(_checked(probabilities)), len(self.totals)
        # The number of trials below a quantile is binomial.
        rank, reach = n * chances, 2 * np.sqrt(n * chances * (1 - chances))
        error = (self._ranked(rank + reach) - self._ranked(rank - reach)) / 4
        return pd.DataFrame(
            {
                "probability": chances,
                "quantile": self.quantile(chances),
                "std_error": np.where((rank > reach) & (rank + reach < n), error, np.nan),
                "tail_mean": self.tail_mean(chances),
            }
        )

    def _ranked(self, rank: np.ndarray) -> np.ndarray:
        place = np.ceil(rank * (1 - 1e-12)).astype(int) - 1
        return np.sort(self.totals).take(place, mode="clip")

    def _summary(self) -> Summary:
        lines = {
            "Expected": figure(self.expected),
            "Mean of the trials": figure(self.mean),
            "Standard deviation": figure(self.std),
        }
        title = f"The book's total in {len(self.totals):,} trials"
        return summarise(title, lines, {"Quantiles and tail means": self.table()})

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def _checked(probability: Any) -> np.ndarray:
    values = np.asarray(probability)
    if values.dtype.kind != "f" or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"A probability lies between 0 and 1, as 0.99 does, not {probability!r}.")
    return values


def _plain(values: np.ndarray) -> Any:
    return values if np.ndim(values) else float(values)
