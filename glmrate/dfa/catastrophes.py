"""Catastrophes, net of a cover for each event."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate.data.arguments import number, numbers
from glmrate.dfa.inputs import SHARE, one_fraction
from glmrate.errors import DataError


@dataclass(frozen=True, eq=False, kw_only=True)
class Catastrophes:
    """Events that are paid in the year that they happen. They do not grow with the book.

    Parameters
    ----------
    frequency : float or distribution
        Events a year: a Poisson mean, or a frozen count distribution of ``scipy.stats``.
    severity : SeverityCurve or distribution
        The gross loss of an event.
    events : list, optional
        In place of those two, a scenario: for each year a gross loss, or a list of them.
    retention, limit : float, default 0
        Reinsurance pays each event's excess over the retention, up to the limit.
    reinsurance_rate : float, default 0
        Its cost, as a share of premium.

    Examples
    --------
    >>> import glmrate as gr
    >>> storms = gr.dfa.Catastrophes(
    ...     frequency=0.2, severity=gr.ratemaking.SeverityCurve("pareto", alpha=2, theta=1e6),
    ...     retention=500_000, limit=2_000_000, reinsurance_rate=0.03,
    ... )
    >>> storms.net([300_000, 1_500_000, 4_000_000]).tolist()
    [300000.0, 500000.0, 2000000.0]
    """

    frequency: Any = None
    severity: Any = None
    events: Any = None
    retention: float = 0.0
    limit: float = 0.0
    reinsurance_rate: float = 0.0

    def __post_init__(self) -> None:
        random = [self.frequency is not None, self.severity is not None]
        if random != [self.events is None] * 2:
            raise ValueError("Give frequency= and severity=, or else events=.")
        number(self.retention, "retention", at_least=0)
        number(self.limit, "limit", at_least=0, infinite=True)
        one_fraction(self.reinsurance_rate, "reinsurance_rate", SHARE)
        if (self.retention or self.reinsurance_rate) and not self.limit:
            raise ValueError("Reinsurance needs a limit=, which may be infinite.")
        if self.events is None:
            self._distributions()

    def net(self, gross: Any) -> np.ndarray:
        """What the company keeps of each event."""
        loss = numbers(gross, "An event's loss", at_least=0)
        return loss - np.clip(loss - self.retention, 0, self.limit)

    def _distributions(self) -> tuple[Any, Any]:
        from scipy import stats

        counts, sizes = (
            given.to_scipy() if hasattr(given, "to_scipy") else given
            for given in (self.frequency, self.severity)
        )
        if not hasattr(counts, "ppf"):
            counts = stats.poisson(number(counts, "frequency", above=0))
        if not (hasattr(counts, "pmf") and counts.support()[0] >= 0 and counts.mean() <= 1000):
            raise DataError("frequency must be a count, of at most 1,000 events a year on average.")
        if not hasattr(sizes, "ppf"):
            raise DataError("severity must be a SeverityCurve or a distribution of scipy.stats.")
        return counts, sizes

    def _draw(self, rng: np.random.Generator, n_trials: int, years: int) -> np.ndarray:
        """Net losses, by trial and year."""
        total = np.zeros((n_trials, years))
        if self.events is not None:
            if np.isscalar(self.events) or len(self.events) < years:
                raise DataError(f"events needs an entry for each of the {years} years, if only 0.")
            return total + [self.net(events).sum() for events in list(self.events)[:years]]
        counts, sizes = self._distributions()
        events = counts.rvs(size=total.shape, random_state=rng)
        for rank in range(events.max()):  # each year's first event, then its second
            struck = events > rank
            total[struck] += self.net(sizes.rvs(size=struck.sum(), random_state=rng))
        return total
