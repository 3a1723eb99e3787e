"""Information criteria: a log-likelihood, penalised for the parameters that it took."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class InformationCriteria:
    """Four criteria on the usual scale of -2 log L. The smallest is best.

    One result less another gives the four differences, negative where the first model is better.
    """

    aic: float
    aicc: float
    hqic: float
    bic: float

    def __sub__(self, other: "InformationCriteria") -> "InformationCriteria":
        if not isinstance(other, InformationCriteria):
            return NotImplemented
        return InformationCriteria(
            self.aic - other.aic,
            self.aicc - other.aicc,
            self.hqic - other.hqic,
            self.bic - other.bic,
        )


def information_criteria(
    log_likelihood: float, *, n_parameters: float, n_rows: float
) -> InformationCriteria:
    """AIC, small-sample AIC, the Hannan-Quinn criterion and BIC.

    Parameters
    ----------
    log_likelihood : float
        The maximised log-likelihood, not its negative. NaN gives NaN for every criterion.
    n_parameters : float
        Every estimated parameter, dispersion and shape included. An effective number, as of a
        penalised fit, need not be whole.
    n_rows : float
        The number of observations.

    Returns
    -------
    InformationCriteria
        With p parameters and N rows, -2 log L plus a penalty: ``aic`` 2p, ``aicc``
        2pN / (N - p - 1), ``hqic`` 2p log log N and ``bic`` p log N. Where a criterion is
        undefined it is infinite, so that it never picks the model: ``aicc`` for N <= p + 1, and
        ``hqic`` for N <= 1. Subtract two results to compare two models of the same rows.

    References
    ----------
    Venter, G. G. (2011). Mortality Trend Models. *Casualty Actuarial Society E-Forum*,
    Winter 2011, Volume 2. His figures are half of these.

    Examples
    --------
    One more parameter gains 2.2 in log-likelihood. Only BIC rejects it:

    >>> import glmrate as gr
    >>> small = gr.information_criteria(-5002.2, n_parameters=242, n_rows=1855)
    >>> large = gr.information_criteria(-5000.0, n_parameters=243, n_rows=1855)
    >>> change = large - small
    >>> [round(x, 2) for x in (change.aic, change.aicc, change.hqic, change.bic)]
    [-2.4, -1.75, -0.36, 3.13]
    """
    misfit, p, n = -2 * float(log_likelihood), float(n_parameters), float(n_rows)
    if not 0 <= p < math.inf:
        raise ValueError(f"n_parameters must be a finite number, 0 or more, not {n_parameters!r}.")
    if not 0 < n < math.inf:
        raise ValueError(f"n_rows must be a finite number above 0, not {n_rows!r}.")
    undefined = math.nan if math.isnan(misfit) else math.inf
    return InformationCriteria(
        aic=misfit + 2 * p,
        aicc=misfit + 2 * p * n / (n - p - 1) if n > p + 1 else undefined,
        hqic=misfit + 2 * p * math.log(math.log(n)) if n > 1 else undefined,
        bic=misfit + p * math.log(n),
    )
