"""One mixed model's fit, from checked rows and options to its estimates and tables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import LinAlgError

from glmrate._display import figure
from glmrate.design.random.terms import GroupedRows, RandomTerm
from glmrate.engine.families.base import Family
from glmrate.engine.matrix.covariance import Covariance, uncentre
from glmrate.engine.mixed.correlated import fit_mixed
from glmrate.engine.mixed.effects import LevelEffects, level_effects
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.methods import MixedMethod
from glmrate.engine.mixed.start import MixedFit
from glmrate.errors import DataError, count
from glmrate.models.base.regression import Estimates
from glmrate.models.glm.penalised.fit import Optimum, mapped


@contextmanager
def breakdown_explained() -> Iterator[None]:
    try:
        yield
    except LinAlgError:
        raise DataError(
            "The fit broke down: the random effects can follow almost every row, which leaves "
            "nothing to measure the variances by. Use more rows or fewer random terms, or supply "
            "variances= or dispersion=."
        ) from None


def fit_explained(problem: MixedProblem, method: MixedMethod, volume: float) -> MixedFit:
    """`volume` is the total exposure, which is the unit of k."""
    with breakdown_explained():
        return fit_mixed(method, problem, volume)


def covariance_at_variances(fit: MixedFit, optimum: Optimum | None) -> Covariance:
    """Of the fixed effects, with the variances held.

    A larger variance lowers the intercept and raises each group's mean alike, so the part of the
    intercept's error that comes from the variance is no error in a price.
    """
    if fit.method != "pql":  # whose errors hold them already
        root = fit.mode.factorised.root
        fit = replace(fit, covariance=fit.components.dispersion * root @ root.T)
    return fixed_estimates(fit, optimum).covariance


def fixed_estimates(fit: MixedFit, optimum: Optimum | None = None) -> Estimates:
    """Under a penalty, the core of their covariance is of the columns that were fitted."""
    plain, centres = fit.setting.plain, fit.setting.problem.matrix.fixed.centres
    identity = sparse.eye_array(len(centres), format="csr")
    covariance = Covariance(np.zeros(len(centres)), identity, fit.covariance, plain.separation)
    coef = uncentre(fit.mode.coef[: len(centres)], centres)
    covariance = covariance.uncentred(centres)
    if optimum is None:
        return Estimates(coef, plain.active, covariance)
    core = Covariance(covariance.diagonal, identity, covariance.dense(), covariance.separation)
    return mapped(Estimates(coef, plain.active, core), optimum.to_design)


def fitted_effects(fit: MixedFit, optimum: Optimum | None) -> list[LevelEffects]:
    """Under a penalty, their slopes are on the columns of that core."""
    effects, active = level_effects(fit), fit.setting.plain.active
    return effects if optimum is None else [replace(e, slopes=e.slopes[:, active]) for e in effects]


def single_row_term(
    names: Sequence[str],
    terms: Sequence[GroupedRows],
    n_rows: int,
    family: Family,
    method: MixedMethod,
) -> str | None:
    """A term whose variance only a Tweedie's zeros tell from the dispersion. Others are refused."""
    if method.given.dispersion is not None:
        return None
    has_zeros = family.has_zeros and family.has_dispersion
    for name, term, is_free in zip(names, terms, method.given.free, strict=True):
        if is_free and term.values is None and term.size == n_rows:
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
    variances = fit.variances
    strengths = np.where(
        variances == at.variances, at.strengths, at.dispersion / (variances + 1e-200)
    )
    k = np.where(variances > 0, strengths / coordinates.information(at.family), np.inf)
    given = coordinates.given
    return pd.DataFrame(
        {
            "group": [term.name for term in terms],
            "levels": [len(term) for term in terms],
            "variance": variances,
            "std_error": fit.variance_errors,
            "std_dev": np.sqrt(variances),
            "k": np.where([term.slope is None for term in terms], k, np.nan),
            "source": np.where(
                given.free, "estimated", np.where(np.isnan(given.k), "given", "from k")
            ).tolist(),
        }
    )


def correlation_matrix(shear: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """NaN beside a term that has no variance."""
    covariance = shear * variances @ shear.T
    deviations = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan))
    matrix = np.clip(covariance / deviations / deviations[:, None], -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def correlations(
    fit: MixedFit, terms: Sequence[RandomTerm], method: MixedMethod
) -> dict[str, pd.DataFrame]:
    """For each grouping, a square table of its terms that are correlated."""
    if fit.shear is None:
        return {}
    names, by_group = [term.name for term in terms], dict[str, list[str]]()
    table = pd.DataFrame(
        correlation_matrix(fit.shear.matrix, fit.components.variances), names, names
    )
    for place in np.unique(method.correlated):
        by_group.setdefault(terms[place].grouping.name, []).append(names[place])
    return {group: table.loc[own, own] for group, own in by_group.items()}


def correlation_table(by_group: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    pairs = [(a, b, own.loc[a, b]) for own in by_group.values() for a, b in combinations(own, 2)]
    return pd.DataFrame(pairs, columns=["term", "with", "correlation"])


def history(fit: MixedFit, names: Sequence[str], method: MixedMethod) -> pd.DataFrame:
    """The first row is the start, which PQL lacks."""
    steps, first = [at for at, _ in fit.path], int(fit.method == "pql")
    columns: dict = {"iteration": first + np.arange(len(steps))}
    for place, name in enumerate(names):
        columns[f"variance({name})"] = [fit.variances_at(at)[place] for at in steps]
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
