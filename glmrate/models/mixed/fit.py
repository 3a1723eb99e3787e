"""One mixed model's fit, from checked rows and options to its estimates, tables and warnings."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import LinAlgError

from glmrate._display import figure
from glmrate.design.random.terms import RandomTerm
from glmrate.engine.glm.newton import Control
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.engine.matrix.covariance import Covariance, uncentre
from glmrate.engine.mixed.components import Components, Given
from glmrate.engine.mixed.laplace import fit_laplace
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.pql import fit_pql
from glmrate.engine.mixed.start import MixedFit, begin
from glmrate.errors import DataError, RatingWarning
from glmrate.models.base.formula import Training
from glmrate.models.base.rating import Observed
from glmrate.models.base.regression import Estimates
from glmrate.models.base.warnings import not_converged, solution_warnings

_OVERPRICED = 0.02


@dataclass(frozen=True)
class MixedMethod:
    name: str  # "laplace" or "pql"
    given: Given
    control: Control
    verbose: bool = False


def fit_mixed(problem: MixedProblem, method: MixedMethod, volume: float) -> MixedFit:
    """`volume` is the total exposure, which is the unit of k."""
    given, is_laplace = method.given, method.name == "laplace"
    if given.shape and not is_laplace:
        # A pseudo-likelihood says nothing of a power or a theta, so the likelihood supplies it.
        first = given if problem.family.has_dispersion else replace(given, dispersion=1.0)
        shaped = fit_mixed(problem, replace(method, name="laplace", given=first), volume)
        problem = replace(problem, family=shaped.components.family)
        fit = fit_mixed(problem, replace(method, given=replace(given, shape=None)), volume)
        converged = fit.converged and shaped.converged
        return replace(fit, converged=converged, shape_at_bound=shaped.shape_at_bound)
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    plain = solve(problem.without_groups(), baseline, Control())
    report = _show_progress if method.verbose else lambda *_: None
    try:
        start = begin(problem, baseline, plain, given, volume, by_likelihood=is_laplace)
        return (fit_laplace if is_laplace else fit_pql)(*start, method.control, report)
    except LinAlgError:
        raise DataError(
            "The fit broke down: the random effects can follow almost every row, which leaves "
            "nothing to measure the variances by. Use more rows or fewer random terms, or supply "
            "variances= or dispersion=."
        ) from None


def fixed_estimates(fit: MixedFit) -> Estimates:
    plain, centres = fit.setting.plain, fit.setting.problem.matrix.fixed.centres
    identity = sparse.eye_array(len(centres), format="csr")
    covariance = Covariance(np.zeros(len(centres)), identity, fit.covariance, plain.separation)
    coef = uncentre(fit.mode.coef[: len(centres)], centres)
    return Estimates(coef, plain.active, covariance.uncentred(centres))


def refuse_single_rows(problem: MixedProblem, method: MixedMethod, names: Sequence[str]) -> None:
    """A Tweedie's zeros tell its dispersion from a variance. Nothing else does."""
    is_blind = method.name == "pql" or not problem.family.has_zeros
    if method.given.dispersion is not None or not is_blind:
        return
    for name, term, is_free in zip(names, problem.matrix.terms, method.given.free, strict=True):
        if is_free and term.values is None and term.size == problem.matrix.n_rows:
            raise DataError(
                f"Each of the {term.size:,} levels of {name!r} has one row, so the variance "
                "between levels cannot be told from the dispersion within them. Use rows by "
                "policy or by year, or supply dispersion=, variances= or k=."
            )


def variance_table(fit: MixedFit, terms: Sequence[RandomTerm]) -> pd.DataFrame:
    at, coordinates = fit.components, fit.setting.coordinates
    with np.errstate(divide="ignore"):
        k = at.dispersion / (coordinates.information(at.family) * at.variances)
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
    """Laplace's first row is its start."""
    steps, first = [at for at, _ in fit.path], int(method.name == "pql")
    columns: dict = {"iteration": first + np.arange(len(steps))}
    for place, name in enumerate(names):
        columns[f"variance({name})"] = [at.variances[place] for at in steps]
    columns["dispersion"] = [at.dispersion for at in steps]
    if shape := method.given.shape:
        columns[shape] = [at.family.shapes[shape] for at in steps]
    return pd.DataFrame(columns | {"log_likelihood": [value for _, value in fit.path]})


def method_lines(fit: MixedFit, method: MixedMethod) -> dict[str, str]:
    at, given, is_laplace = fit.components, method.given, method.name == "laplace"
    how = "maximum likelihood" if is_laplace else "restricted pseudo-likelihood"
    lines = {"Method": f"{how}, by Laplace's approximation" if is_laplace else how}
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


def mixed_warnings(training: Training, fit: MixedFit, n_iter: int) -> list[Warning]:
    setting, family = fit.setting, fit.components.family
    plain = replace(setting.plain, converged=True)
    warnings = solution_warnings(training, setting.problem.without_groups(), plain)
    if fit.shape_at_bound and (power := family.variance_power):
        text = f"The Tweedie power stopped at {power:.2f}, the end of its range."
        warnings.append(RatingWarning(f"{text} Give the power, or use another family."))
    elif fit.shape_at_bound:
        text = "Within groups, the counts vary no more than a Poisson's, so theta has no limit."
        warnings.append(RatingWarning(f'{text} Use family="poisson".'))
    if not fit.converged:
        advice = (
            "Look at history_, then raise max_iter, simplify the random terms, or supply a "
            "variance."
        )
        warnings.append(not_converged(n_iter, advice))
    return warnings


def pql_warnings(observed: Observed, expected_at_modes: np.ndarray) -> list[Warning]:
    """The method balances the book at the modes, which for thin groups lie below the means."""
    at_means, at_modes = observed.weights @ observed.expected, observed.weights @ expected_at_modes
    if not at_means > (1 + _OVERPRICED) * at_modes:
        return []
    text = (
        'The groups are too thin for method="pql": its fixed effects take up part of the variance, '
        f"so predict prices the training rows {at_means / at_modes - 1:.1%} above their fitted "
        'total. Use method="laplace", or predict with effects="mode".'
    )
    return [RatingWarning(text)]


def _show_progress(iteration: int, at: Components, log_likelihood: float) -> None:
    variances = ", ".join(f"{variance:.6g}" for variance in at.variances)
    text = f"iteration {iteration}: variances {variances}; dispersion {at.dispersion:.6g}"
    more = "" if np.isnan(log_likelihood) else f"; log-likelihood {log_likelihood:,.6f}"
    print(text + more, file=sys.stderr)
