"""One mixed model's fit, from checked rows and options to its estimates and tables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import LinAlgError

from glmrate._display import figure
from glmrate.design.random.terms import RandomTerm
from glmrate.engine.matrix.covariance import Covariance, uncentre
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.methods import MixedMethod, fit_by
from glmrate.engine.mixed.start import MixedFit
from glmrate.errors import DataError, count
from glmrate.models.base.regression import Estimates


def fit_mixed(problem: MixedProblem, method: MixedMethod, volume: float) -> MixedFit:
    """`volume` is the total exposure, which is the unit of k."""
    try:
        return fit_by(method, problem, volume)
    except LinAlgError:
        raise DataError(
            "The fit broke down: the random effects can follow almost every row, which leaves "
            "nothing to measure the variances by. Use more rows or fewer random terms, or supply "
            "variances= or dispersion=."
        ) from None


def covariance_at_variances(fit: MixedFit) -> Covariance:
    """Of the fixed effects, with the variances held.

    A larger variance lowers the intercept and raises each group's mean alike, so the part of the
    intercept's error that comes from the variance is no error in a price.
    """
    if fit.method != "pql":  # whose errors hold them already
        root = fit.mode.factorised.root
        fit = replace(fit, covariance=fit.components.dispersion * root @ root.T)
    return fixed_estimates(fit).covariance


def fixed_estimates(fit: MixedFit) -> Estimates:
    plain, centres = fit.setting.plain, fit.setting.problem.matrix.fixed.centres
    identity = sparse.eye_array(len(centres), format="csr")
    covariance = Covariance(np.zeros(len(centres)), identity, fit.covariance, plain.separation)
    coef = uncentre(fit.mode.coef[: len(centres)], centres)
    return Estimates(coef, plain.active, covariance.uncentred(centres))


def single_row_term(problem: MixedProblem, method: MixedMethod, names: Sequence[str]) -> str | None:
    """A term whose variance only a Tweedie's zeros tell from the dispersion. Others are refused."""
    if method.given.dispersion is not None:
        return None
    has_zeros = problem.family.has_zeros and problem.family.has_dispersion
    for name, term, is_free in zip(names, problem.matrix.terms, method.given.free, strict=True):
        if is_free and term.values is None and term.size == problem.matrix.n_rows:
            if has_zeros and method.name != "pql" and method.mixing == "normal":
                return name
            raise DataError(
                f"Each of the {term.size:,} levels of {name!r} has one row, so the variance "
                "between levels cannot be told from the dispersion within them. Use rows by "
                "policy or by year, or supply dispersion=, variances= or k=."
            )
    return None


def variance_table(fit: MixedFit, terms: Sequence[RandomTerm]) -> pd.DataFrame:
    at, coordinates = fit.components, fit.setting.coordinates
    k = np.where(at.variances > 0, at.strengths / coordinates.information(at.family), np.inf)
    given = coordinates.given
    return pd.DataFrame(
        {
            "group": [term.name for term in terms],
            "levels": [len(term) for term in terms],
            "variance": at.variances,
            "std_error": fit.variance_errors,
            "std_dev": np.sqrt(at.variances),
            "k": np.where([term.slope is None for term in terms], k, np.nan),
            "source": np.where(
                given.free, "estimated", np.where(np.isnan(given.k), "given", "from k")
            ).tolist(),
        }
    )


def history(fit: MixedFit, names: Sequence[str], method: MixedMethod) -> pd.DataFrame:
    """The first row is the start, which PQL lacks."""
    steps, first = [at for at, _ in fit.path], int(fit.method == "pql")
    columns: dict = {"iteration": first + np.arange(len(steps))}
    for place, name in enumerate(names):
        columns[f"variance({name})"] = [at.variances[place] for at in steps]
    columns["dispersion"] = [at.dispersion for at in steps]
    if shape := method.given.shape:
        columns[shape] = [at.family.shapes[shape] for at in steps]
    return pd.DataFrame(columns | {"log_likelihood": [value for _, value in fit.path]})


def method_lines(fit: MixedFit, method: MixedMethod) -> dict[str, str]:
    at, given = fit.components, method.given
    by_likelihood = not method.by_variance_seen and (
        method.mixing == "normal" or at.dispersion == 1
    )
    variances = "maximum likelihood" if by_likelihood else "moments"
    text = {
        "laplace": "maximum likelihood, by Laplace's approximation",
        "quadrature": f"maximum likelihood, by adaptive quadrature on {count(fit.nodes, 'node')}",
        "pql": "restricted pseudo-likelihood",
        "credibility": f"Bühlmann-Straub credibility, with variances by {variances}",
    }[fit.method]
    lines = {"Method": text}
    if method.mixing == "gamma":
        lines["Mixing"] = "gamma: effects multiply, and have a mean of 1"
    how = "the variance seen" if method.by_variance_seen else "maximum likelihood"
    if method.by_variance_seen and (fit.method, method.name) == ("quadrature", "auto"):
        how = "maximum likelihood; the variance seen is near it"
    origin = how if given.dispersion is None else "fixed"
    lines["Dispersion"] = f"{figure(at.dispersion)} ({origin})"
    origin = "maximum likelihood" if given.shape else "given"
    return lines | at.family.shape_lines(f" ({origin})")


def zero_variance_notes(variances: pd.DataFrame) -> list[str]:
    found = variances.group[(variances.variance == 0) & (variances.source == "estimated")]
    return [
        f"The variance of {name!r} is estimated at 0: its levels differ by no more than chance "
        "would make them, so none has credibility and all get the same price."
        for name in found
    ]
