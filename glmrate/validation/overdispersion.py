"""The excess variance test: do claim counts vary more than a Poisson model allows?"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import refuse_rows
from glmrate.data.inputs import Inputs
from glmrate.errors import DataError


@dataclass(frozen=True)
class ExcessVarianceTest:
    """The result of `excess_variance_test`, which describes the attributes."""

    z: float
    p_value: float
    mean: float
    excess_variance: float
    theta: float
    n_rows: int


def excess_variance_test(
    y_true: Any,
    y_pred: Any = None,
    *,
    exposure: Any = None,
    n_policies: Any = None,
    n_parameters: float | None = None,
) -> ExcessVarianceTest:
    """Test Poisson claim counts against a mixed Poisson, such as the negative binomial.

    With counts alone this is Venezian's test, z = (S / M) sqrt(N / 2), where M is the mean and
    S the sample variance less M. It assumes one mean for all rows. With `y_pred` or `exposure`,
    each row is measured from its own mean m: z = sum((y - m)² - y) / sqrt(2 sum(m²)), the score
    test against the negative binomial. Both need a large sample.

    Parameters
    ----------
    y_true : array-like
        The claim count of each row.
    y_pred : array-like, optional
        The expected count of each row, exposure included, as ``predict`` gives it.
    exposure : array-like, optional
        Instead of `y_pred`: all rows share one rate, but were observed for different times.
    n_policies : array-like, optional
        How many policies each row stands for, when the data is a table of policies by number
        of claims.
    n_parameters : float, optional
        How many parameters were fitted to these same rows to get `y_pred`; by default none.
        Squared residuals are scaled up by N / (N - n_parameters), as in a sample variance.

    Returns
    -------
    ExcessVarianceTest
        ``z``; its one-sided ``p_value``, small when the counts are overdispersed; the ``mean``
        count; the ``excess_variance`` per policy; ``theta``, the negative binomial shape by
        moments, infinite when there is no excess; and ``n_rows``, the number of policies.

    References
    ----------
    Venezian, E. (1981). Good and Bad Drivers: A Markov Model of Accident Proneness.
    *Proceedings of the Casualty Actuarial Society* LXVIII, 65-85.

    Examples
    --------
    >>> import glmrate as gr
    >>> test = gr.excess_variance_test([0, 1, 2, 3], n_policies=[9100, 800, 90, 10])
    >>> round(test.z, 1), round(test.theta, 2)
    (9.7, 0.74)
    """
    if y_pred is not None and exposure is not None:
        raise ValueError("Give y_pred or exposure, not both: y_pred includes the exposure.")
    if y_pred is None and n_parameters is not None:
        raise ValueError("n_parameters describes the model behind y_pred. Give y_pred too.")
    rows = Inputs(refuse="reordered" if isinstance(y_true, pd.Series) else "none")
    claims = _amounts(y_true, "y_true", rows, whole=True)
    policies = _amounts(n_policies, "n_policies", rows, whole=True)
    name, given = ("exposure", exposure) if y_pred is None else ("y_pred", y_pred)
    expected = _amounts(given, name, rows)
    impossible = (expected == 0) & (claims > 0) & (policies > 0)
    refuse_rows(impossible, f"y_true has claims where {name} is zero,")
    policies = np.where(expected > 0, policies, 0.0)  # rows with no exposure carry nothing
    n, fitted = policies.sum(), 1 if y_pred is None else n_parameters or 0
    if n < 2:
        raise DataError(f"The test needs at least 2 rows with exposure, and has {n:.0f}.")
    if not 0 <= fitted < n:
        raise ValueError(f"n_parameters must be at least 0 and below {n:,.0f}, not {fitted!r}.")
    mean = policies @ claims / n
    if y_pred is None:
        if mean == 0:
            raise DataError("y_true has no claims, so there is no variance to test.")
        expected = expected * (mean * n / (policies @ expected))
    variance = policies @ (claims - expected) ** 2 / (n - fitted)
    return _result(mean, variance - mean, policies @ expected**2 / n, n)


def excess_variance_test_from_stats(
    *, mean: float, variance: float, n_rows: int
) -> ExcessVarianceTest:
    """`excess_variance_test` from the moments alone, of counts with equal exposure.

    Parameters
    ----------
    mean, variance : float
        The sample mean and the sample variance of the claim counts.
    n_rows : int
        The number of policies.

    Returns
    -------
    ExcessVarianceTest

    Examples
    --------
    Venezian's California men aged 31 to 35:

    >>> import glmrate as gr
    >>> test = gr.excess_variance_test_from_stats(mean=0.256, variance=0.314, n_rows=10_200)
    >>> round(test.z, 1)
    16.2
    """
    if not 0 < mean < math.inf:
        raise DataError(f"mean must be a finite number above 0, not {mean!r}.")
    if not 0 <= variance < math.inf:
        raise DataError(f"variance must be a finite number, 0 or more, not {variance!r}.")
    if not 2 <= n_rows < math.inf or n_rows % 1:
        raise DataError(f"n_rows must be a whole number of at least 2, not {n_rows!r}.")
    return _result(mean, variance - mean, mean**2, n_rows)


def _result(mean: float, excess: float, mean_square: float, n: float) -> ExcessVarianceTest:
    z = float(excess / math.sqrt(2 * mean_square / n))
    return ExcessVarianceTest(
        z=z,
        p_value=math.erfc(z / math.sqrt(2)) / 2,
        mean=float(mean),
        excess_variance=float(excess),
        theta=float(mean_square / excess) if excess > 0 else math.inf,
        n_rows=int(n),
    )


def _amounts(values: Any, name: str, rows: Inputs, *, whole: bool = False) -> np.ndarray:
    numbers = rows.amounts(1 if values is None else values, name)
    refuse_rows(numbers < 0, f"{name} is negative", values=numbers)
    if whole:
        refuse_rows(numbers != np.floor(numbers), f"{name} is not a whole count", values=numbers)
    return numbers
