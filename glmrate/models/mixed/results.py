"""What a mixed model's fit has to tell: its summary's lines, its tables and its warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from glmrate._display import figure
from glmrate.design.random.terms import RandomTerm
from glmrate.engine.mixed.start import MixedFit
from glmrate.errors import RatingWarning, count
from glmrate.models.base.formula import Training
from glmrate.models.base.rating import Observed
from glmrate.models.base.warnings import solution_warnings
from glmrate.models.mixed.fit import MixedMethod

if TYPE_CHECKING:
    from glmrate.models.mixed.model import GLMM

_OVERPRICED = 0.02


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


def fit_lines(model: "GLMM", observed: Observed) -> dict[str, str]:
    actual, expected = observed.weights @ observed.actual, observed.weights @ observed.expected
    lines = {"Observed mean": figure(actual / observed.experience.volume.sum())}
    if expected and not model._signed:
        lines["Actual / expected"] = f"{actual / expected:.4f}"
    lines["Base rate"] = (
        f"{figure(model._base_rate())}, with factors at their base, and linear terms and random "
        "effects at 0"
    )
    lines["Deviance"] = f"{figure(model.deviance_, 7)}; null {figure(model.null_deviance_, 7)}"
    if model.method == "laplace":
        parameters = count(model.n_parameters_, "parameter")
        lines["Log-likelihood"] = f"{figure(model.log_likelihood_, 7)}, {parameters}"
        lines["Criteria"] = f"AIC {figure(model.aic_, 7)}; BIC {figure(model.bic_, 7)}"
    lines["Converged"] = f"{'yes' if model.converged_ else 'NO'}, after iteration {model.n_iter_}"
    return lines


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
        warnings.append(
            ConvergenceWarning(
                f"The fit did not converge in {count(n_iter, 'iteration')}, so its figures cannot "
                "be relied on. Look at history_, then raise max_iter, simplify the random terms, "
                "or supply a variance."
            )
        )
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
