"""Fitting severity curves to claims, and ranking them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmrate._display import show
from glmrate.data.arguments import names
from glmrate.errors import DataError, check_choice, count, first_few, warn
from glmrate.ratemaking.severity.curve import SeverityCurve
from glmrate.ratemaking.severity.families import FAMILIES, Parameters, find_family, is_logarithm
from glmrate.ratemaking.severity.recorded_claims import RecordedClaims

# How far a logarithm may go: a shape's from 0, and a scale's from that of the typical claim.
_SHAPE_REACH, _SCALE_REACH = 12, 30
_EDGE = 2
_FLAT = 0.005  # log-likelihood lost when parameters change by a factor of e

_STATISTICS = ["log_likelihood", "aic", "bic", "ks", "ad", "actual_to_expected", "tail_index"]


class SeverityFit(SeverityCurve):
    """The `SeverityCurve` that `fit_severity` finds, with the statistics of its fit.

    Attributes
    ----------
    std_errors : dict
        Of the fitted parameters, from the observed information.
    n_claims : float
    log_likelihood, aic, bic : float
    ks, ad : float
        Kolmogorov-Smirnov and Anderson-Darling statistics, allowing for deductibles and
        limits. Smaller is better. The usual critical values do not hold for a fitted curve.
    actual_to_expected : float
        The average paid on the claims over what the curve expects on the same terms.
    converged : bool
        False if the likelihood has no clear maximum in this family.

    Examples
    --------
    >>> import glmrate as gr
    >>> fit = gr.ratemaking.fit_severity([100, 200, 300, 600], "exponential")
    >>> round(fit.std_errors["theta"]), round(fit.actual_to_expected, 3)
    (150, 1.0)
    """

    def __init__(self, claims: RecordedClaims, family: str, fixed: Mapping[str, float]) -> None:
        parameters, self.std_errors, self.converged = maximise(claims, family, fixed)
        super().__init__(family, **parameters)
        self._threshold = claims.threshold
        self.n_claims = float(claims.count.sum())
        self.log_likelihood = claims.log_likelihood(FAMILIES[family], parameters)
        self.aic = 2 * len(self.std_errors) - 2 * self.log_likelihood
        self.bic = float(np.log(self.n_claims)) * len(self.std_errors) - 2 * self.log_likelihood
        self.ks, self.ad = claims.distances(self)
        self.actual_to_expected = claims.mean_payment()[0] / claims.expected_payment(self)

    def __repr__(self) -> str:
        warning = "" if self.converged else ", not converged"
        fit = f"fitted to {self.n_claims:,.0f} claims: AIC {self.aic:,.1f}{warning}"
        return f"{super().__repr__()} {fit}"

    def _integral(
        self, lower: np.ndarray, upper: np.ndarray, order: float, ph: float
    ) -> np.ndarray:
        result = super()._integral(lower, upper, order, ph)
        # Reaching below a modest deductible is what the fit is for; below a tail's, it is a guess.
        if (lower < self._threshold).any() and not 0.25 < self.survival(self._threshold) < 1:
            warn(
                f"The curve was fitted only to claims above {self._threshold:,g}, and says "
                "little of smaller ones, on which this result depends. Join it to the small "
                "claims with SplicedSeverity, or price only layers above that size."
            )
        return result


@dataclass(frozen=True, eq=False, repr=False)
class SeverityRanking:
    """The fits that `rank_severity` makes, best first.

    Attributes
    ----------
    table : DataFrame
        By family: `n_parameters` fitted, and the statistics of `SeverityFit`.
    fits : dict
        Each family's `SeverityFit`.
    best : SeverityFit

    Examples
    --------
    >>> import glmrate as gr
    >>> claims = [90, 100, 105, 120, 130]
    >>> ranking = gr.ratemaking.rank_severity(claims, families=["exponential", "gamma"])
    >>> list(ranking.fits)
    ['gamma', 'exponential']
    """

    table: pd.DataFrame
    fits: dict[str, SeverityFit]
    best: SeverityFit

    def __repr__(self) -> str:
        return show(self.table)


def fit_severity(
    losses: Any,
    family: str,
    *,
    deductible: Any = 0.0,
    limit: Any = np.inf,
    basis: str = "ground_up",
    counts: Any = None,
    fixed: Mapping[str, float] | None = None,
) -> SeverityFit:
    """Fit the curve of ground-up claim sizes by maximum likelihood.

    Parameters
    ----------
    losses : array-like
        One positive amount for each claim.
    family : str
        One of those of `SeverityCurve`.
    deductible : float or array-like, default 0
        For all claims or for each. Smaller losses are taken to have gone unreported.
    limit : float or array-like, default inf
        For all claims or for each. A loss at its limit is known only to be that large or more.
    basis : {"ground_up", "payment"}
        Whether `losses` and `limit` include the deductible, or are amounts paid after it.
    counts : array-like, optional
        How many claims each row stands for.
    fixed : dict, optional
        Parameters to hold. The ``"single_pareto"`` always holds its threshold, theta, which by
        default is the lowest deductible.

    Returns
    -------
    SeverityFit

    Warns
    -----
    RatingWarning
        If the likelihood has no clear maximum, or if the curve misses the average payment by
        over 10% and over two standard errors.

    Examples
    --------
    Of these claims 1,200 lies above the deductible, and three did not reach the limit:

    >>> import glmrate as gr
    >>> claims = [200, 300, 400, 700]
    >>> round(gr.ratemaking.fit_severity(claims, "exponential", deductible=100, limit=700).mean())
    400
    """
    claims = RecordedClaims.read(losses, deductible, limit, counts, basis)
    fit = SeverityFit(claims, family, _held(family, fixed or {}, claims))
    _query(fit, claims)
    return fit


def rank_severity(
    losses: Any,
    *,
    families: Sequence[str] | None = None,
    by: str = "aic",
    deductible: Any = 0.0,
    limit: Any = np.inf,
    basis: str = "ground_up",
    counts: Any = None,
) -> SeverityRanking:
    """Fit several families to the same claims, and rank them.

    Parameters
    ----------
    losses, deductible, limit, basis, counts
        As in `fit_severity`.
    families : list of str, optional
        By default all, with ``"single_pareto"`` only if every claim has a deductible.
    by : {"aic", "bic", "ks", "ad"}
        The statistic to rank by. Smaller is better.

    Returns
    -------
    SeverityRanking

    Warns
    -----
    RatingWarning
        As `fit_severity` does, of the best fit only.

    Examples
    --------
    >>> import glmrate as gr
    >>> truth = gr.ratemaking.SeverityCurve("lognormal", mu=7, sigma=1)
    >>> claims = truth.to_scipy().rvs(500, random_state=1)
    >>> gr.ratemaking.rank_severity(claims, families=["gamma", "lognormal"]).best.family
    'lognormal'
    """
    check_choice("by", by, ["aic", "bic", "ks", "ad"])
    claims = RecordedClaims.read(losses, deductible, limit, counts, basis)
    if families is None:
        families = [name for name in FAMILIES if name != "single_pareto" or claims.threshold]
    if not (held := {name: _held(name, {}, claims) for name in names(families)}):
        raise ValueError("families is empty. Leave it out to try them all.")
    fits = [SeverityFit(claims, name, fixed) for name, fixed in held.items()]
    # Above a threshold several families may become one curve, and then the simplest leads.
    fits.sort(key=lambda fit: (round(getattr(fit, by), 5), len(fit.std_errors)))
    table = pd.DataFrame(
        {name: [getattr(fit, name) for fit in fits] for name in [*_STATISTICS, "converged"]},
        index=pd.Index([fit.family for fit in fits], name="family"),
    )
    table.insert(0, "n_parameters", [len(fit.std_errors) for fit in fits])
    _query(fits[0], claims)
    return SeverityRanking(table, {fit.family: fit for fit in fits}, fits[0])


def _held(family: str, fixed: Mapping[str, float], claims: RecordedClaims) -> dict[str, float]:
    known = find_family(family).parameters
    if family == "single_pareto" and "theta" not in fixed:
        if not claims.threshold:
            raise ValueError(
                "The single_pareto curve starts at a known threshold. Give it as deductible=, "
                'or as fixed={"theta": threshold}.'
            )
        fixed = {**fixed, "theta": claims.threshold}
    if not set(fixed) < set(known):
        raise ValueError(
            f"fixed may hold some, but not all, of {first_few(known)}; it has {first_few(fixed)}."
        )
    checked = SeverityCurve(family, **{**dict.fromkeys(known, 1.0), **fixed}).parameters
    return {name: checked[name] for name in fixed}


def _query(fit: SeverityFit, claims: RecordedClaims) -> None:
    if not fit.converged:
        warn(
            f"The likelihood has no clear maximum: {fit!r}. The curve may suit the claims seen, "
            "but its parameters, and its sizes below any deductible, mean little. Try a family "
            "with fewer parameters, or hold one with fixed=."
        )
    actual, error = claims.mean_payment()
    expected = claims.expected_payment(fit)
    if abs(expected - actual) > max(0.1 * actual, 2 * error):
        expects = "has no mean" if np.isinf(expected) else f"expects {expected:,.6g}"
        warn(
            f"The claims pay {actual:,.6g} on average, but the {fit.family} curve {expects}. "
            "Before pricing high limits with it, compare its limited means with the claims' own. "
            "SplicedSeverity joins the claims to a curve fitted to the large ones alone."
        )


class Maximum(NamedTuple):
    parameters: dict[str, float]
    std_errors: dict[str, float]  # of those that were fitted; NaN unless converged
    converged: bool


def maximise(claims: RecordedClaims, name: str, fixed: Parameters) -> Maximum:
    """Search on the logarithms of the parameters, from the best of a grid of starts."""
    from statsmodels.tools.numdiff import approx_hess3

    family, n = FAMILIES[name], claims.count.sum()
    free = [parameter for parameter in family.parameters if parameter not in fixed]
    _refuse_too_few(claims, name, len(free))
    as_is = np.array([is_logarithm(name, parameter) for parameter in free])
    is_scale = np.isin(free, ["theta", "mu"])
    typical = np.average(np.log(claims.size), weights=claims.count)
    spread = np.sqrt(np.average((np.log(claims.size) - typical) ** 2, weights=claims.count))
    reach = np.where(is_scale, _SCALE_REACH, _SHAPE_REACH)

    def parameters(point: np.ndarray) -> dict[str, float]:
        logs = point + typical * is_scale
        return {
            **fixed,
            **dict(zip(free, np.where(as_is, logs, np.exp(logs)).tolist(), strict=True)),
        }

    def loss(point: np.ndarray) -> float:
        return min(-claims.log_likelihood(family, parameters(point)) / n, 1e100)

    shapes = np.log(np.clip(spread, 0.01, 10)) * np.array([1, -1, -2])
    grid = product(*([-3, 0, 2] if scale else [*shapes, -1, 1] for scale in is_scale))
    point, settled = _descend(
        loss, np.array(min(grid, key=lambda p: loss(np.array(p))), dtype=float), reach
    )
    if loss(point) >= 1e100:
        raise DataError(f"No {name} curve with these fixed parameters can give these claims.")

    errors = np.full(len(free), np.nan)
    information = n * approx_hess3(point, loss, epsilon=1e-3)
    inside = (np.abs(point) < reach - _EDGE).all()
    converged = bool(settled and inside) and _is_peak(lambda p: n * loss(p), point, information)
    best = parameters(point)
    if converged:
        slopes = np.where(as_is, 1, [best[parameter] for parameter in free])
        errors = slopes * np.sqrt(np.diag(np.linalg.inv(information)))
    return Maximum(best, dict(zip(free, errors.tolist(), strict=True)), converged)


def _descend(
    loss: Callable[[np.ndarray], float], point: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Nelder-Mead, which steps back from an impossible curve, restarted until it gains nothing."""
    from scipy.optimize import Bounds, minimize

    lowest, step = np.inf, 0.5
    for _ in range(5):
        simplex = point - np.vstack([0 * point, np.diag(np.copysign(step, point))])
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-10, "maxfev": 1000}
        found = minimize(
            loss, point, method="Nelder-Mead", bounds=Bounds(-reach, reach), options=options
        )
        if lowest - found.fun < 1e-10:
            return found.x, True
        point, lowest, step = found.x, found.fun, 0.01
    return point, False


def _is_peak(loss: Callable[[np.ndarray], float], point: np.ndarray, curvature: np.ndarray) -> bool:
    """False on a ridge, along which a family tends to a simpler one and the likelihood is flat."""
    if not np.abs(curvature).max() < 1e50:
        return False
    strengths, directions = np.linalg.eigh(curvature)
    rise = min(loss(point + step * directions[:, 0]) for step in (-1, 1)) - loss(point)
    return bool(min(strengths[0] / 2, rise) > _FLAT)


def _refuse_too_few(claims: RecordedClaims, name: str, n_free: int) -> None:
    distinct = len(np.unique(claims.size[~claims.capped]))
    if distinct < n_free:
        raise DataError(
            f"The {name} curve has {count(n_free, 'parameter')} to fit, but the claims have "
            f"{count(distinct, 'distinct size')} below their limits. Use more claims, or a "
            "family with fewer parameters."
        )
