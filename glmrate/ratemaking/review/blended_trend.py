"""Van Slyke's credibility-weighted trend."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import show
from glmrate.data.arguments import check_paired, number_list
from glmrate.errors import first_few, warn
from glmrate.ratemaking.review import dates
from glmrate.ratemaking.review.trend import Line


def credibility_trend(times: Any, values: Any, *, at: Any) -> "CredibilityTrend":
    """Blend a straight line with no trend at all, each by the inverse of its variance.

    The method is that of Van Slyke (1981), who offers it as an illustration and does not
    recommend it for use. Both variances rest on the total variance of the series, so the
    credibility depends on the times alone: a perfect line earns no more than noise does.

    Parameters
    ----------
    times : array-like
        Years as numbers, dates, or pandas periods, which stand for their middles.
    values : array-like
        The series, such as on-level loss ratios.
    at : number, date or array-like
        Times to project to.

    Returns
    -------
    CredibilityTrend

    Warns
    -----
    RatingWarning
        If a time is so far off that the blend has turned back towards the mean.

    Examples
    --------
    >>> import glmrate as gr
    >>> ncci = gr.datasets.load_table("van_slyke_trend/data")
    >>> trend = gr.ratemaking.credibility_trend(ncci["x"], ncci["loss_ratio"], at=6)
    >>> trend.table.round(4)
       time  no_trend  linear  credibility  blended  std_error
    0     6    0.5927  0.7751       0.4592   0.6764     0.0491
    """
    observed = number_list(values, "values")
    check_paired(times, "times", values, "values")
    n = len(observed)
    line = Line.fit(dates.times(times, "times"), observed, np.ones(n), not dates.are_numbers(times))
    ahead = np.atleast_1d(line.ahead(at))
    when = pd.Series(at if np.ndim(at) else [at]).array
    horizon = float(np.sqrt(line.time_squares * (n + 1) / n))
    if (far := np.abs(ahead) > horizon).any():
        warn(
            f"At {first_few(when[far])} the blend has turned back towards the mean, as it does "
            f"beyond {horizon:.3g} years from the middle of the series. Use a longer series."
        )
    leverage = 1 / n + ahead**2 / line.time_squares
    z = 1 / (1 + leverage)
    table = pd.DataFrame(
        {
            "time": when,
            "no_trend": line.level,
            "linear": line.level + line.slope * ahead,
            "credibility": z,
            "blended": line.level + z * line.slope * ahead,
            "std_error": np.sqrt(line.value_squares / (n - 1) * leverage * z),
        }
    )
    return CredibilityTrend(line.level, line.slope, line.r_squared, horizon, table)


@dataclass(frozen=True, eq=False, repr=False)
class CredibilityTrend:
    """The projections that `credibility_trend` makes.

    Attributes
    ----------
    mean, slope, r_squared : float
        Of the series and its least squares line.
    horizon : float
        Years from the middle of the series at which the blend is furthest from the mean.
    table : DataFrame
        By `time`: the `no_trend` and `linear` projections, the line's `credibility`, and the
        `blended` projection with its `std_error`.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.credibility_trend([0, 1, 2], [10, 12, 14], at=2).slope
    2.0
    """

    mean: float
    slope: float
    r_squared: float
    horizon: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Credibility-weighted trend: slope {self.slope:.4g} a year, R² {self.r_squared:.3f}\n"
            f"{show(self.table.astype({'time': str}), index=False)}"
        )
