"""Comparing scores as Frees, Meyers and Cummings do.

See "Predictive Modeling of Multi-Peril Homeowners Insurance", CAS E-Forum, Winter 2011.
"""

from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import positive_number, whole_number
from glmrate.data.inputs import Inputs, named_scores
from glmrate.errors import DataError, check_choice
from glmrate.validation.intervals import divide
from glmrate.validation.ranking import equal_bins, rank

_PERCENTILES = (1, 5, 25, 50, 75, 95, 99)
_MOST_POINTS = 200


def loss_ratio_table(
    y_true: Any, y_pred: Any, *, premium: Any, bins: int = 10, average: str = "premium"
) -> pd.DataFrame:
    """Give the loss ratio in bins of equal count, ordered by the relativity ``y_pred / premium``.

    If the score is right, the loss ratio follows the relativity on a line of slope one.

    Parameters
    ----------
    y_true, y_pred, premium : array-like
        The observed total, the expected total and today's premium of each row.
    bins : int
        The number of bins. Equal relativities stay in one.
    average : {"premium", "rows"}
        "premium" divides a bin's losses by its premium. "rows" takes the plain mean of the rows'
        ratios, as the paper does; a claim on a small premium then weighs heavily.

    Returns
    -------
    pandas.DataFrame
        ``bin``, ``count``, the averages ``relativity`` and ``loss_ratio``, the latter's
        ``std_error``, and the totals ``premium``, ``actual`` and ``expected``.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.loss_ratio_table([0, 100, 100, 200], [40, 60, 140, 160], premium=100, bins=2).iloc[:, :4]
       bin  count  relativity  loss_ratio
    0    1      2         0.5         0.5
    1    2      2         1.5         1.5
    """
    actual, expected, base, rounding = _read(y_true, y_pred, premium)
    groups = equal_bins(expected / base, np.ones(len(base)), whole_number("bins", bins), rounding)
    weights = _weights(base, average)
    ratio, error = _means(actual / base, weights, groups)
    return pd.DataFrame(
        {
            "bin": np.arange(len(ratio)) + 1,
            "count": np.bincount(groups),
            "relativity": _means(expected / base, weights, groups)[0],
            "loss_ratio": ratio,
            "std_error": error,
            "premium": np.bincount(groups, base),
            "actual": np.bincount(groups, actual),
            "expected": np.bincount(groups, expected),
        }
    )


def loss_ratio_curve(
    y_true: Any,
    y_pred: Any,
    *,
    premium: Any,
    bandwidth: float = 0.1,
    at: Any = None,
    average: str = "premium",
) -> pd.DataFrame:
    """Smooth the loss ratio against the relativity ``y_pred / premium`` with a moving window.

    Parameters
    ----------
    y_true, y_pred, premium : array-like
        The observed total, the expected total and today's premium of each row.
    bandwidth : float
        The window at x holds the relativities from ``x - bandwidth`` to ``x + bandwidth``.
    at : array-like, optional
        The windows' centres. By default they cover the middle 98% of rows, half a bandwidth apart.
    average : {"premium", "rows"}
        As in `loss_ratio_table`.

    Returns
    -------
    pandas.DataFrame
        ``relativity``, ``count``, the ``loss_ratio`` (NaN in an empty window), its
        ``std_error``, and ``deviation``: the loss ratio less the relativity.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.loss_ratio_curve([0, 150, 100, 200], [40, 60, 140, 160], premium=100, at=[0.5, 1.5])
       relativity  count  loss_ratio  std_error  deviation
    0         0.5      2        0.75       0.75       0.25
    1         1.5      2        1.50       0.50       0.00
    """
    width = positive_number("bandwidth", bandwidth)
    actual, expected, base, rounding = _read(y_true, y_pred, premium)
    order = np.argsort(expected / base)
    relativity, ratio = (expected / base)[order], (actual / base)[order]
    centres = _grid(relativity, width) if at is None else Inputs().numbers(np.atleast_1d(at), "at")
    reach = width + rounding * (np.abs(centres) + width)  # 0.7 + 0.1 falls just short of 0.8
    firsts = np.searchsorted(relativity, centres - reach)
    stops = np.searchsorted(relativity, centres + reach, side="right")
    weights = _weights(base, average)[order]
    means, errors = np.hstack(
        [
            _means(ratio[first:stop], weights[first:stop], np.zeros(stop - first, np.intp))
            for first, stop in zip(firsts, stops, strict=True)
        ]
    )
    return pd.DataFrame(
        {
            "relativity": centres,
            "count": stops - firsts,
            "loss_ratio": means,
            "std_error": errors,
            "deviation": means - centres,
        }
    )


def score_summary(scores: Any, y_true: Any = None, *, exposure: Any = 1) -> pd.DataFrame:
    """Give the mean, extremes and percentiles of each score.

    Parameters
    ----------
    scores : dict or table
        The expected totals of each model, by name.
    y_true : array-like, optional
        The observed totals, which add a row named "actual".
    exposure : array-like, optional
        Summarise rates instead of totals. The mean is then weighted by exposure; the percentiles
        count each row with exposure once.

    Returns
    -------
    pandas.DataFrame
        ``score``, ``mean``, ``min``, ``p1``, ``p5``, ``p25``, ``p50``, ``p75``, ``p95``, ``p99``
        and ``max``.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.score_summary({"new": [1, 2, 6]}, [0, 0, 12])[["score", "mean", "p50", "max"]]
        score  mean  p50   max
    0     new   3.0  2.0   6.0
    1  actual   4.0  0.0  12.0
    """
    rates, volume, _ = _rates(scores, y_true, exposure)
    rows = [
        (name, np.average(rate, weights=volume), *np.percentile(rate, [0, *_PERCENTILES, 100]))
        for name, rate in rates.items()
    ]
    percentiles = [f"p{percent}" for percent in _PERCENTILES]
    return pd.DataFrame(rows, columns=["score", "mean", "min", *percentiles, "max"])


def rank_correlations(scores: Any, y_true: Any = None, *, exposure: Any = 1) -> pd.DataFrame:
    """Give Spearman's correlation between each pair of scores.

    Parameters
    ----------
    scores, y_true
        As in `score_summary`.
    exposure : array-like, optional
        Rank rates instead of totals. Without it, any two scores agree that long policies cost more.

    Returns
    -------
    pandas.DataFrame
        A square table with the scores' names on both axes. A constant score has NaN.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.rank_correlations({"old": [1, 2, 3], "new": [10, 30, 20]})
         old  new
    old  1.0  0.5
    new  0.5  1.0
    """
    rates, volume, inputs = _rates(scores, y_true, exposure)
    centred = np.empty((len(rates), len(volume)))
    for place, (name, rate) in enumerate(rates.items()):
        ranks = rank(rate, inputs.rounding(name, "exposure")).mean_ranks()
        centred[place] = ranks - (len(volume) + 1) / 2
    products = centred @ centred.T
    spread = np.sqrt(np.outer(np.diag(products), np.diag(products)))
    return pd.DataFrame(divide(products, spread), index=list(rates), columns=list(rates))


def _read(
    y_true: Any, y_pred: Any, premium: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    inputs = Inputs()
    actual, expected = inputs.losses(y_true), inputs.numbers(y_pred, "y_pred")
    base = inputs.positive(premium, "premium")
    return actual, expected, base, inputs.rounding("y_pred", "premium")


def _weights(premium: np.ndarray, average: str) -> np.ndarray:
    check_choice("average", average, ["premium", "rows"])
    return premium if average == "premium" else np.ones(len(premium))


def _means(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each group's weighted mean, and in a second row its standard error."""
    rows, total = np.bincount(groups, minlength=1), np.bincount(groups, weights, 1)
    mean = divide(np.bincount(groups, weights * values, 1), total)
    scatter = np.bincount(groups, (weights * (values - mean[groups])) ** 2, 1)
    return np.array([mean, divide(np.sqrt(divide(scatter * rows, rows - 1)), total)])


def _grid(relativity: np.ndarray, bandwidth: float) -> np.ndarray:
    low, high = np.percentile(relativity, [1, 99])
    step = bandwidth / 2 * max(1, np.ceil((high - low) / (bandwidth / 2) / _MOST_POINTS))
    return np.round(step * np.arange(round(low / step), round(high / step) + 1), 12)


def _rates(
    scores: Any, y_true: Any, exposure: Any
) -> tuple[dict[str, np.ndarray], np.ndarray, Inputs]:
    inputs = Inputs()
    totals = {name: inputs.numbers(values, name) for name, values in named_scores(scores).items()}
    actual = None if y_true is None else inputs.losses(y_true)
    if actual is not None:
        if "actual" in totals:
            raise DataError("A score is named 'actual', which stands for y_true. Rename it.")
        totals["actual"] = actual
    volume = inputs.exposure(exposure, actual)
    live = volume > 0
    rates = {name: total[live] / volume[live] for name, total in totals.items()}
    return rates, volume[live], inputs
