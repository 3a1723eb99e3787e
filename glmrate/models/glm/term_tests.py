"""Likelihood ratio tests of whole terms, at one dispersion."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from sklearn.exceptions import ConvergenceWarning

from glmrate.design.design import Design
from glmrate.engine.glm.dispersion import term_p_value
from glmrate.engine.glm.large import refit_without
from glmrate.engine.glm.newton import Baseline
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.engine.glm.statistics import covariance_of, deviance_of, measure
from glmrate.engine.matrix.covariance import Covariance
from glmrate.errors import warn
from glmrate.models.base.grouping import Grouping
from glmrate.models.glm.fit import GLMFit

_COLUMNS = ["term", "df", "deviance", "deviance_change", "aic", "statistic", "p_value"]
_MOST_COLUMNS = 1_000  # of a wider term, so many stand for the rest in its design effect


def drop_each_term(
    design: Design, full: GLMFit, grouping: Grouping | None = None, lone: Collection[str] = ()
) -> pd.DataFrame:
    """Refit without each term that no interaction contains, at the full fit's power or theta.

    The `lone` terms have a level whose noise the sandwich cannot see.
    """
    problem, dispersion = full.problem, full.dispersion
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    members = [{variable.name for variable in term.variables} for term in design.terms]
    is_robust, df_errors = grouping is not None or full.method.robust, dispersion.df
    if is_robust:
        plain = covariance_of(problem, full.solution, full.statistics.information)
        robust = full.estimates(grouping).covariance
        df_errors = np.inf if grouping is None else max(grouping.panel.n_groups - 1, 1)
    rows = []
    for term, own in zip(design.terms, members, strict=True):
        if any(own < other for other in members) or term.columns.start == term.columns.stop:
            continue
        allowed = np.ones(design.width, dtype=bool)
        allowed[term.columns] = False
        deviance, rank, converged = _without(full, allowed, baseline)
        if not (converged and full.solution.converged):
            warn(
                f"The test of {term.name} rests on a fit that did not converge.", ConvergenceWarning
            )
        df = full.rank - rank
        change = np.float64(max(deviance - full.statistics.deviance, 0.0))
        scale, evenness = dispersion.for_tests, 1.0
        if is_robust and df:
            columns = np.flatnonzero(full.solution.active & ~allowed)
            scale, evenness = _design_effect(plain, robust, columns)
            if term.name in lone or _has_no_limit(plain, columns):
                scale = max(scale, dispersion.for_tests)
        with np.errstate(all="ignore"):
            statistic = misfit = change / scale
            if problem.family.is_normal and dispersion.is_estimated and not is_robust:
                # Here the likelihood's dispersion is the variance seen, so a refit's AIC is sound.
                misfit = len(problem.rows) * np.log1p(change / full.statistics.deviance)
        aic = 2 * (full.n_parameters - df - dispersion.log_likelihood) + misfit
        p_value = term_p_value(statistic * evenness, df * evenness, df_errors)
        rows.append((term.name, df, deviance, change, aic, statistic, p_value))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _without(full: GLMFit, allowed: np.ndarray, baseline: Baseline) -> tuple[float, int, bool]:
    """The deviance and the rank of the `allowed` columns, and whether their fit converged."""
    problem, control, information = full.problem, full.method.control, full.statistics.information
    if quick := refit_without(problem, full.solution, information, allowed, baseline, control):
        return deviance_of(problem, quick.coef, quick.loss, baseline), int(allowed.sum()), True
    less = solve(problem, baseline, control, allowed=allowed)
    deviance = measure(problem, less.coef, baseline, less.survey).deviance
    return deviance, int(less.active.sum()), less.converged


def _design_effect(
    plain: Covariance, robust: Covariance, columns: np.ndarray
) -> tuple[float, float]:
    """Rao and Scott's correction, from the eigenvalues of the sandwich over the plain covariance.

    Their mean is the dispersion that these columns see. The more they differ, the smaller is the
    second result, Satterthwaite's share of the degrees of freedom. A Wald test would invert the
    sandwich, which a few large losses or too few groups leave all but singular.
    """
    columns = columns[:: len(columns) // _MOST_COLUMNS + 1]
    model, seen = plain.block(columns), robust.block(columns)
    unit = 1 / np.sqrt(np.outer(model.diagonal(), model.diagonal()))
    ratio = linalg.pinvh(model * unit) @ (seen * unit)
    total, squares = np.trace(ratio), (ratio * ratio.T).sum()
    if not squares > 0:
        return 0.0, 1.0
    return float(total / len(columns)), float(total**2 / squares / len(columns))


def _has_no_limit(covariance: Covariance, columns: np.ndarray) -> bool:
    each = sparse.eye_array(len(covariance.diagonal), format="csr")[columns]
    return bool(np.isinf(covariance.std_errors(each)).any())
