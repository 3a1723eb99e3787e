"""One mixed model's fit, from checked rows and options to its estimates."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glmrate.design.effects import known_offset
from glmrate.design.random_terms import GroupedRows
from glmrate.engine.catalogue import is_real
from glmrate.engine.covariance import Covariance, uncentre
from glmrate.engine.families import Family, Gamma, Gaussian
from glmrate.engine.links import Link
from glmrate.engine.matrix import CodedMatrix
from glmrate.engine.mixed.components import Components, Given
from glmrate.engine.mixed.laplace import fit_laplace
from glmrate.engine.mixed.matrix import MixedMatrix, MixedProblem
from glmrate.engine.mixed.pql import fit_pql
from glmrate.engine.mixed.start import MixedFit, begin
from glmrate.engine.newton import Control
from glmrate.engine.problem import Problem
from glmrate.engine.solve import fit_baseline, solve
from glmrate.errors import DataError, first_few, suggestion
from glmrate.models.formula_model import Training
from glmrate.models.regression import Estimates
from glmrate.models.response import rate_form, require_claims

Supplied = float | Mapping[str, float] | None


@dataclass(frozen=True)
class MixedMethod:
    name: str  # "laplace" or "pql"
    given: Given
    control: Control
    verbose: bool = False


def mixed_problem(
    training: Training, groups: Sequence[GroupedRows], family: Family, link: Link, threads: int
) -> MixedProblem:
    design, experience = training.design, training.experience
    offset = known_offset(design, training.encoded, link.multiplicative)
    rows = rate_form(experience, family, offset)
    require_claims(rows, family, experience.name)
    pieces = list(design.pieces(training.encoded))
    matrix = MixedMatrix(CodedMatrix(pieces, len(rows), threads), pieces, groups)
    return MixedProblem(matrix, rows, family, link, threads)


def fixed_part(problem: MixedProblem) -> Problem:
    return Problem(
        problem.matrix.fixed, problem.rows, problem.family, problem.link, problem.threads
    )


def fit_mixed(problem: MixedProblem, method: MixedMethod, volume: float) -> MixedFit:
    """`volume` is the total exposure, which is the unit of k."""
    given, is_laplace = method.given, method.name == "laplace"
    if given.shape and not is_laplace:
        # A pseudo-likelihood says nothing of a power or a theta, so the likelihood supplies it.
        fixed = None if problem.family.has_dispersion else 1.0
        first = replace(given, dispersion=given.dispersion if fixed is None else fixed)
        shaped = fit_mixed(problem, replace(method, name="laplace", given=first), volume)
        problem = replace(problem, family=shaped.components.family)
        fit = fit_mixed(problem, replace(method, given=replace(given, shape=None)), volume)
        converged = fit.converged and shaped.converged
        return replace(fit, converged=converged, shape_at_bound=shaped.shape_at_bound)
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    plain = solve(fixed_part(problem), baseline, Control())
    start = begin(problem, baseline, plain, given, volume, by_likelihood=is_laplace)
    report = _show_progress if method.verbose else lambda *_: None
    return (fit_laplace if is_laplace else fit_pql)(*start, method.control, report)


def fixed_estimates(fit: MixedFit) -> Estimates:
    plain, centres = fit.setting.plain, fit.setting.problem.matrix.fixed.centres
    identity = sparse.eye_array(len(centres), format="csr")
    covariance = Covariance(np.zeros(len(centres)), identity, fit.covariance, plain.drift)
    coef = uncentre(fit.coef[: len(centres)], centres)
    return Estimates(coef, plain.active, covariance.uncentred(centres))


def by_term(argument: str, supplied: Any, names: Sequence[str], *, allow_zero: bool) -> np.ndarray:
    """A supplied value for each random term, and NaN where there is none."""
    if supplied is None:
        supplied = {}
    elif not isinstance(supplied, Mapping):
        if len(names) > 1:
            raise ValueError(
                f"With several random terms, {argument} is a dict by their names: "
                f"{first_few(names, 10)}."
            )
        supplied = {names[0]: supplied}
    for name, value in supplied.items():
        if name not in names:
            raise ValueError(
                f"{argument} names {name!r}, which is not a random term of the formula."
                f"{suggestion(str(name), names)} The terms are {first_few(names, 10)}."
            )
        if not is_real(value) or value < 0 or (value == 0 and not allow_zero):
            least = "of 0 or more" if allow_zero else "above 0"
            raise ValueError(f"{argument} for {name!r} must be a number {least}, not {value!r}.")
    return np.array([supplied.get(name, np.nan) for name in names], dtype=np.float64)


def refuse_single_rows(problem: MixedProblem, method: MixedMethod, names: Sequence[str]) -> None:
    """A Tweedie's zeros tell its dispersion from a variance. Nothing else does."""
    is_blind = method.name == "pql" or isinstance(problem.family, Gaussian | Gamma)
    if method.given.dispersion is not None or not is_blind:
        return
    for name, term, is_free in zip(names, problem.matrix.terms, method.given.free, strict=True):
        if is_free and term.values is None and term.size == problem.matrix.n_rows:
            raise DataError(
                f"Each of the {term.size:,} levels of {name!r} has one row, so the variance "
                "between levels cannot be told from the dispersion within them. Use rows by "
                "policy or by year, or supply dispersion=, variances= or k=."
            )


def _show_progress(iteration: int, at: Components, log_likelihood: float) -> None:
    variances = ", ".join(f"{variance:.6g}" for variance in at.variances)
    text = f"iteration {iteration}: variances {variances}; dispersion {at.dispersion:.6g}"
    more = "" if np.isnan(log_likelihood) else f"; log-likelihood {log_likelihood:,.6f}"
    print(text + more, file=sys.stderr)
