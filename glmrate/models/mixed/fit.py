"""One mixed model's fit, from checked rows and options to its estimates."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from glmrate._distributed import each
from glmrate.design.effects import known_offset
from glmrate.design.random.terms import GroupedRows
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.glm.newton import Control
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.engine.matrix.covariance import Covariance, uncentre
from glmrate.engine.mixed.components import Components, Given
from glmrate.engine.mixed.distributed import mixed_problem_of
from glmrate.engine.mixed.laplace import fit_laplace
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.pql import fit_pql
from glmrate.engine.mixed.start import MixedFit, begin
from glmrate.errors import DataError
from glmrate.models.base.formula import Training
from glmrate.models.base.regression import Estimates
from glmrate.models.base.response import rate_form, require_claims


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
    offset = each(known_offset, design, training.encoded, link.multiplicative)
    rows = each(rate_form, experience, family, offset)
    pieces = each(list, each(design.pieces, training.encoded))
    problem = mixed_problem_of(pieces, groups, rows, family, link, threads)
    require_claims(problem.rows, family, experience.name)
    return problem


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
    covariance = Covariance(np.zeros(len(centres)), identity, fit.covariance, plain.drift)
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


def _show_progress(iteration: int, at: Components, log_likelihood: float) -> None:
    variances = ", ".join(f"{variance:.6g}" for variance in at.variances)
    text = f"iteration {iteration}: variances {variances}; dispersion {at.dispersion:.6g}"
    more = "" if np.isnan(log_likelihood) else f"; log-likelihood {log_likelihood:,.6f}"
    print(text + more, file=sys.stderr)
