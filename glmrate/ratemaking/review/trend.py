"""Exponential trend, and the factors that carry experience to the future."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from glmrate._checks import whole_number
from glmrate._display import show
from glmrate.data.arguments import beside, change, check_paired, like, number, number_list, numbers
from glmrate.errors import DataError, check_choice, count
from glmrate.ratemaking.review import dates


@dataclass(frozen=True)
class Line:
    """A least squares line through a series, centred on its mean time."""

    centre: float
    level: float
    slope: float
    time_squares: float
    value_squares: float
    dated: bool  # the times were dates or periods, not bare numbers

    @classmethod
    def fit(cls, x: np.ndarray, y: np.ndarray, weights: np.ndarray, dated: bool) -> "Line":
        if len(np.unique(x)) < 2:
            raise DataError(
                f"A trend needs two or more different times, but has {count(len(x), 'point')} "
                "at one time."
            )
        centre = float(np.average(x, weights=weights))
        level = float(y[0] + np.average(y - y[0], weights=weights))  # exact for a flat series
        time_squares = float(weights @ (x - centre) ** 2)
        slope = float(weights @ ((x - centre) * (y - level))) / time_squares
        return cls(centre, level, slope, time_squares, float(weights @ (y - level) ** 2), dated)

    @property
    def r_squared(self) -> float:
        explained = self.slope**2 * self.time_squares
        return min(explained / self.value_squares, 1.0) if self.value_squares else np.nan

    def ahead(self, at: Any) -> np.ndarray:
        """Time from the centre."""
        if dates.are_numbers(at) == self.dated:
            # The number 2020 may stand for the start of that year, or its middle, or its end.
            kind = "dates or periods" if self.dated else "numbers"
            raise DataError(f"The trend was fitted on {kind}, so it must be projected to {kind}.")
        return dates.times(at, "at") - self.centre


@dataclass(frozen=True, eq=False, repr=False)
class ExponentialTrend:
    """The curve that `exponential_trend` fits.

    Attributes
    ----------
    annual : float
        Change a year, as a fraction.
    ci_low, ci_high : float
        Its interval, by Student's t. Missing with only two points.
    r_squared : float
        Share of the variance of the logarithms that is explained.
    table : DataFrame
        `time`, `observed` and `fitted` of the points used.

    Examples
    --------
    >>> import glmrate as gr
    >>> trend = gr.ratemaking.exponential_trend([2021, 2022, 2023], [100, 110, 121])
    >>> round(trend.project(2024), 1), round(trend.factor(2), 2)
    (133.1, 1.21)
    """

    annual: float
    ci_low: float
    ci_high: float
    r_squared: float
    table: pd.DataFrame
    _line: Line = field(repr=False)

    def project(self, at: Any) -> Any:
        """The curve's value at one or more times, of the kind that it was fitted on."""
        return like(np.exp(self._line.level + self._line.slope * self._line.ahead(at)), at)

    def factor(self, years: Any) -> Any:
        """The growth over a number of years."""
        return like(np.exp(self._line.slope * numbers(years, "years")), years)

    def __repr__(self) -> str:
        interval = f" ({self.ci_low:+.2%} to {self.ci_high:+.2%})" if len(self.table) > 2 else ""
        return (
            f"Exponential trend: {self.annual:+.2%} a year{interval}, R² {self.r_squared:.3f}\n"
            f"{show(self.table.astype({'time': str}), index=False)}"
        )


def exponential_trend(
    times: Any,
    values: Any,
    *,
    weights: Any = None,
    latest: int | None = None,
    confidence: float = 0.95,
) -> ExponentialTrend:
    """Fit A × exp(B t) to a series, by least squares on its logarithms.

    Parameters
    ----------
    times : array-like
        Years as numbers, dates, or pandas periods, which stand for their middles.
    values : array-like
        Positive frequencies, severities, pure premiums or average premiums.
    weights : array-like, optional
        Positive weights, such as claim counts. By default the points count equally.
    latest : int, optional
        Use only this many of the latest times.
    confidence : float, default 0.95
        Level of the interval, which takes the errors to be independent. It is too narrow for
        overlapping periods.

    Returns
    -------
    ExponentialTrend

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.load_table("medina_gee_trend/growth_distortion")
    >>> frequency = book["calendar_year_claims"] / book["exposure"]
    >>> round(gr.ratemaking.exponential_trend(book["year"], frequency, latest=4).annual, 3)
    0.038
    """
    level = number(confidence, "confidence", above=0, below=1)
    observed = number_list(values, "values of an exponential trend", above=0)
    check_paired(times, "times", values, "values")
    x = dates.times(times, "times")
    weight = beside(1 if weights is None else weights, "weights", values, "values", above=0)
    used = np.argsort(x, kind="stable")
    if latest is not None:
        distinct = np.unique(x)
        if whole_number("latest", latest, 2) > len(distinct):
            raise DataError(f"latest={latest}, but the series has {count(len(distinct), 'time')}.")
        used = used[x[used] >= distinct[-latest]]
    x, observed, weight = x[used], observed[used], weight[used]

    line = Line.fit(x, np.log(observed), weight, dated=not dates.are_numbers(times))
    fitted = np.exp(line.level + line.slope * (x - line.centre))
    margin = np.nan
    if (freedom := len(x) - 2) > 0:
        variance = weight @ np.log(observed / fitted) ** 2 / freedom / line.time_squares
        margin = stdtrit(freedom, (1 + level) / 2) * np.sqrt(variance)
    annual, low, high = np.expm1(line.slope + np.array([0, -margin, margin])).tolist()
    when = pd.Series(times).array.take(used)
    table = pd.DataFrame({"time": when, "observed": observed, "fitted": fitted})
    return ExponentialTrend(annual, low, high, line.r_squared, table, line)


def trend_factor(
    years: Any, *, frequency: float = 0.0, severity: float = 0.0, exposure: float = 0.0
) -> Any:
    """The net trend over some years: ((1 + frequency) (1 + severity) / (1 + exposure)) ^ years.

    Parameters
    ----------
    years : float or array-like
        Length of the trend period, as `trend_period` gives it.
    frequency, severity : float, default 0
        Annual trends in losses, as fractions. Give a pure premium trend as either one.
    exposure : float, default 0
        Annual trend in an inflating exposure base, such as payroll, which offsets them.

    Returns
    -------
    float, ndarray or Series
        In the form of `years`.

    Examples
    --------
    >>> import glmrate as gr
    >>> round(13_032_569 * gr.ratemaking.trend_factor(5.0833, frequency=0.02, severity=0.102))
    23613969
    """
    losses = (1 + change(frequency, "frequency")) * (1 + change(severity, "severity"))
    return like((losses / (1 + change(exposure, "exposure"))) ** numbers(years, "years"), years)


def trend_period(
    periods: Any,
    *,
    effective: Any,
    basis: str = "accident",
    term_months: float = 12,
    in_effect_months: float = 12,
) -> Any:
    """Years from the average accident date of past experience to that under the new rates.

    Parameters
    ----------
    periods : int, period or array-like
        Calendar years, such as 2024, or pandas periods.
    effective : date
        When the new rates take effect.
    basis : {"accident", "policy"}
        Whether a period holds the accidents that happened in it, or those of the policies
        written in it.
    term_months : float, default 12
        Length of a policy.
    in_effect_months : float, default 12
        How long policies will be written at the new rates.

    Returns
    -------
    float, ndarray or Series
        In the form of `periods`.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.trend_period([2023, 2024], effective="2026-01-01")
    array([3.5, 2.5])
    """
    check_choice("basis", basis, ["accident", "policy"])
    half_term = number(term_months, "term_months", at_least=1) / 24
    half_life = number(in_effect_months, "in_effect_months", at_least=1) / 24
    future = dates.in_years(dates.one_date(effective, "effective")) + half_life + half_term
    past = np.mean(dates.spans(periods, "periods"), axis=0) + half_term * (basis == "policy")
    return like((future - past).reshape(np.shape(periods)), periods)
