"""Venezian's two-state explanation of excess variance."""

import math
from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class AccidentProneness:
    """Drivers who switch between a good and a bad state, and who all start bad.

    It gives the mean and the excess variance of claim counts by age, to set beside those that
    `excess_variance_test` measures. The parameters are given, not fitted.

    Parameters
    ----------
    good_frequency, bad_frequency : float
        Accidents a year in each state: the rate per mile times the miles a year.
    to_bad, to_good : float
        The yearly rates at which a good driver turns bad, and a bad one good.
    start_age : float
        The age at which every driver is bad.

    References
    ----------
    Venezian, E. (1981). Good and Bad Drivers: A Markov Model of Accident Proneness.
    *Proceedings of the Casualty Actuarial Society* LXVIII, 65-85.

    Examples
    --------
    >>> import glmrate as gr
    >>> men = gr.AccidentProneness(
    ...     good_frequency=4.20e-6 * 12_000,
    ...     bad_frequency=18.76e-6 * 12_000,
    ...     to_bad=0.03,
    ...     to_good=0.17,
    ...     start_age=18.37,
    ... )
    >>> round(men.mean(years=3), 2), round(men.share_bad(), 2)
    (0.23, 0.15)
    """

    good_frequency: float
    bad_frequency: float
    to_bad: float
    to_good: float
    start_age: float

    def __post_init__(self) -> None:
        for field in fields(self):
            _require_amount(field.name, getattr(self, field.name))
        if self.bad_frequency <= self.good_frequency:
            raise ValueError("bad_frequency must be above good_frequency.")
        if self.to_bad + self.to_good == 0:
            raise ValueError("to_bad and to_good cannot both be 0.")

    def share_bad(self, age: float = math.inf, *, years: float = 0, age_span: float = 0) -> float:
        """The share of time spent bad, by default in the long run.

        The drivers' ages are spread evenly from `age` to ``age + age_span`` when they are first
        seen, and they are watched for `years`.
        """
        _require_amount("years", years)
        _require_amount("age_span", age_span)
        rate = self.to_bad + self.to_good
        averaging = _mean_decay(rate * years) * _mean_decay(rate * age_span)
        elapsed = rate * (age - self.start_age) - math.log(averaging)
        if not elapsed >= 0:
            raise ValueError(f"age {age!r} is too low: driving starts at {self.start_age!r}.")
        return (self.to_bad + self.to_good * math.exp(-elapsed)) / rate

    def mean(self, age: float = math.inf, *, years: float = 1, age_span: float = 0) -> float:
        """The mean accident count over `years`. The arguments are those of `share_bad`."""
        bad = self.share_bad(age, years=years, age_span=age_span)
        return years * ((1 - bad) * self.good_frequency + bad * self.bad_frequency)

    def excess_variance(
        self, age: float = math.inf, *, years: float = 1, age_span: float = 0
    ) -> float:
        """The count's variance less its mean. As in the paper, nobody switches within `years`."""
        bad = self.share_bad(age, years=years, age_span=age_span)
        return (years * (self.bad_frequency - self.good_frequency)) ** 2 * bad * (1 - bad)

    def share_bad_after_accident(self, age: float = math.inf) -> float:
        """The chance that a driver who has just had an accident is bad."""
        bad = self.share_bad(age)
        if bad == 0:
            return 0.0
        return (
            bad * self.bad_frequency / (bad * self.bad_frequency + (1 - bad) * self.good_frequency)
        )

    def stays_good(self, years: float = 1) -> float:
        """The chance that a good driver is good throughout `years`."""
        _require_amount("years", years)
        return math.exp(-self.to_bad * years)

    def stays_bad(self, years: float = 1) -> float:
        """The chance that a bad driver is bad throughout `years`."""
        _require_amount("years", years)
        return math.exp(-self.to_good * years)


def _mean_decay(length: float) -> float:
    """The mean of exp(-u) for u from 0 to `length`."""
    return -math.expm1(-length) / length if length else 1.0


def _require_amount(name: str, value: float) -> None:
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a finite number, 0 or more, not {value!r}.")
