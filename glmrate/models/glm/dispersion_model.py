"""A GLM's `dispersion_formula`: its design, its fit in turn with the mean's, and what is kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from glmrate._distributed import require_in_memory
from glmrate.data.table import Table
from glmrate.design.build import BaseLevels, learn_design
from glmrate.design.design import Design, Encoded
from glmrate.design.effects import Effects, known_offset
from glmrate.design.formula.parser import Formula
from glmrate.design.formula.specs import PenalisedSpec
from glmrate.design.screening import screen
from glmrate.design.terms import join_levels
from glmrate.engine.families.base import Family
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.log_dispersion import DispersionProblem, LogDispersion
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.glm.statistics import Statistics
from glmrate.engine.matrix.aliasing import find_aliased
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.matrix.covariance import uncentre
from glmrate.errors import DataError, FormulaError, RatingWarning, count, first_few
from glmrate.models.base.formula import Training
from glmrate.models.base.regression import Estimates
from glmrate.models.base.warnings import name_columns, not_converged
from glmrate.models.diagnostics.refits import linear_predictor
from glmrate.models.glm.fit import GLMFit, Method

FitMean = Callable[[Training, Family, Method], tuple[Training, GLMFit]]

_FEW_CLAIMS = 10
_WIDEST = np.log(1e12)  # of the ratio between two rows' dispersions


@dataclass(frozen=True)
class DispersionModel:
    """The coefficients of the log dispersion, and the dispersion of a row of precision 1."""

    design: Design
    estimates: Estimates
    typical: float

    def predict(self, table: Table, unseen: str) -> np.ndarray:
        effects = Effects.of(self.design, self.estimates.coef, True)
        with np.errstate(over="ignore"):
            found = np.exp(effects.linear_predictor(self.design.encode(table, unseen)))
        if (bad := ~np.isfinite(found) | (found == 0)).any():
            raise DataError(
                f"The dispersion overflows in {table.where(bad)}. Their values lie far outside "
                "the training rows': correct them, or clip() the term."
            )
        return found


@dataclass(frozen=True)
class DoubleFit:
    """`fit` is at the weights times `training.precision`, and `plain` at the weights as given."""

    training: Training
    fit: GLMFit
    model: DispersionModel
    plain: Statistics
    null_deviance: float
    warnings: list[Warning]


def check_family(family: Family, dispersion: Any) -> None:
    if family.is_count or not family.has_dispersion:
        raise ValueError(
            f"The {family.name} family has no dispersion for dispersion_formula= to model. It is "
            'for the gamma, Tweedie and Gaussian families. For counts, use dispersion="pearson" or '
            "the negative binomial."
        )
    if not (family.has_density and family.scales_with_dispersion):
        raise ValueError(
            f"dispersion_formula= does not take the {family.label} family. Use the gamma, the "
            "Gaussian, the inverse Gaussian, or a Tweedie with a power between 1 and 2."
        )
    if not isinstance(dispersion, str | None):
        raise ValueError(
            f"dispersion={dispersion!r} holds the dispersion, and dispersion_formula= estimates "
            "it. Give only one of them."
        )


def learn_dispersion(
    text: str, training: Training, reserved: list[str], bases: BaseLevels
) -> tuple[Design, Encoded]:
    """The design of the log dispersion."""
    experience, roles, table = training.experience, training.roles, training.experience.table
    require_in_memory(
        table,
        "dispersion_formula= does not work on a Dask table. Bring it into memory with compute().",
    )
    if not isinstance(text, str) or not text.strip():
        raise FormulaError(f'dispersion_formula must be text such as "area + fuel", not {text!r}.')
    try:
        formula = Formula(text)
        taken = [*reserved, *roles.columns, *(roles.response.columns if roles.response else ())]
        terms = formula.expand(table.names, taken)
        if formula.response is not None or not terms.intercept:
            raise FormulaError("It has no left side, and keeps its intercept.")
        if own := [spec.name for spec in terms.variables if isinstance(spec, PenalisedSpec)]:
            raise FormulaError(f"{own[0]} is penalised. Use band() or bs() in its place.")
        # Exposure may well be an offset here: it need not divide the variance as weights assume.
        screen(replace(terms, offsets=[]), roles, experience)
        if isinstance(bases, dict):
            used = {name for spec in terms.variables for name in (spec.name, *spec.source.columns)}
            bases = {name: level for name, level in bases.items() if name in used}
        gaps = training.design.allow_missing
        return learn_design(terms, table, experience.volume, base_levels=bases, allow_missing=gaps)
    except (DataError, FormulaError) as error:
        raise type(error)(f"In dispersion_formula: {error}") from None


def weighted_method(method: Method, asked: Any, width: int, typical: float) -> Method:
    """The dispersion is reported as the likelihood has it, and errors go by the variance seen."""
    if asked == "mle":
        return replace(method, dispersion=typical, n_dispersion=width)
    return replace(method, dispersion=asked or "profile", n_dispersion=width - 1)


def fit_double(
    fit_mean: FitMean,
    given: Training,
    family: Family,
    method: Method,
    learnt: tuple[Design, Encoded],
    asked: str | None,
) -> DoubleFit:
    """Fit the mean and the dispersion in turn. `asked` is the user's `dispersion=`."""
    design, encoded = learnt
    matrix = CodedMatrix(list(design.pieces(encoded)), encoded.n_rows)
    offset = known_offset(design, encoded, True)
    training, fit = fit_mean(given, family, replace(method, shape=None))
    rows, found = fit.problem.rows, None
    warnings = _check_columns(design, encoded, matrix, family.uncertain(rows.y))
    # A search for strengths is slow, and its choices may flip for ever between near equals.
    is_searched = hasattr(fit, "optimum")
    settled, most = (1e-2, 5) if is_searched else (1e-6, max(method.control.max_iter, 2))
    for _ in range(most):
        before, found = found, _fit_dispersion(matrix, offset, rows, fit, method, found)
        # On average a row keeps its weight, so that a penalty's alpha keeps its meaning.
        typical = float(1 / np.average(np.exp(-found.eta), weights=rows.weight))
        weighted = replace(given, precision=typical * np.exp(-found.eta))
        own = weighted_method(method, asked, design.width, typical)
        training, fit = fit_mean(weighted, found.family, replace(own, shape=None))
        if before is not None and np.abs(found.eta - before.eta).max() < settled:
            break
    else:
        if not is_searched:
            fit = replace(fit, solution=replace(fit.solution, converged=False))
            warnings.append(not_converged(most, "Simplify dispersion_formula.", "dispersion's fit"))
    assert found is not None
    fit = replace(fit, method=own)
    coef, reported = uncentre(found.coef, matrix.centres), fit.dispersion.reported
    coef[0] += np.log(reported / typical)
    covariance = found.covariance.uncentred(matrix.centres)
    covariance = covariance if asked == "mle" else covariance.times(found.excess)
    estimates = Estimates(coef, np.ones(len(coef), dtype=bool), covariance)

    mu, family, link = _means(fit), found.family, fit.problem.link
    actual, expected = float(rows.weight @ rows.y), float(rows.weight @ mu)
    deviance = family.deviance(rows, mu)
    plain = replace(fit.statistics, deviance=deviance, actual=actual, expected=expected)
    null_deviance = max(fit_baseline(rows, family, link).deviance, 0.0)
    model = DispersionModel(design, estimates, reported)
    return DoubleFit(training, fit, model, plain, null_deviance, warnings)


def _means(fit: GLMFit) -> np.ndarray:
    return fit.problem.link.inverse(linear_predictor(fit.problem, fit.solution.coef))


def _fit_dispersion(
    matrix: CodedMatrix,
    offset: np.ndarray | None,
    rows: Observations,
    fit: GLMFit,
    method: Method,
    earlier: LogDispersion | None,
) -> LogDispersion:
    problem = DispersionProblem(matrix, offset, rows, _means(fit))
    solve = problem.fit_with_power if method.shape else problem.fit
    try:
        with np.errstate(all="ignore"):
            found = solve(fit.problem.family, earlier)
        if found.converged and np.ptp(found.eta) < _WIDEST:
            return found
    except LinAlgError:
        pass
    raise DataError(
        "The dispersion has no estimate, as it runs to zero or without limit for some rows: their "
        "means fit them exactly, or they have no claims. Simplify dispersion_formula."
    )


def _check_columns(
    design: Design, encoded: Encoded, matrix: CodedMatrix, claims: np.ndarray | slice
) -> list[Warning]:
    """Refuse what has no estimate, and warn of what has a poor one."""
    every, warnings = np.ones(design.width, dtype=bool), list[Warning]()
    if (aliased := find_aliased(matrix.gram(np.ones(matrix.n_rows)), every)).any():
        raise DataError(
            "In dispersion_formula, earlier terms already explain "
            f"{name_columns(design, aliased)}. Remove or regroup one of the terms that overlap."
        )
    for term, cells in zip(design.terms, encoded.cells, strict=True):
        if cells is None or term.held is not None:
            continue
        counts = np.bincount(cells[claims], minlength=len(term.cells))
        least = 2 if counts.min() < 2 else _FEW_CLAIMS
        if len(thin := np.flatnonzero(counts < least)):
            levels = term.cell_levels()
            text = (
                f"In dispersion_formula, {term.name} has {count(len(thin), 'level')} with fewer "
                f"than {least} losses: {first_few([join_levels(levels[cell]) for cell in thin])}. "
                "So few cannot say how much a level varies, and so what weight its rows deserve. "
                "Merge thin levels with lump() or group()."
            )
            if least < _FEW_CLAIMS:
                raise DataError(text)
            warnings.append(RatingWarning(text))
    return warnings
