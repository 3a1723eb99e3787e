"""Likelihood ratio tests of whole terms."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from glmrate.design.design import Design
from glmrate.errors import warn
from glmrate.models.glm.fit import GLMFit, fit_glm

_COLUMNS = ["term", "df", "deviance", "deviance_change", "aic", "statistic", "p_value"]


def drop_each_term(design: Design, full: GLMFit) -> pd.DataFrame:
    """Refit without each term that no interaction contains, at the full fit's power or theta."""
    method = replace(full.method, shape=None)
    members = [{variable.name for variable in term.variables} for term in design.terms]
    # Pearson's estimate moves too much with a few large losses. A Gaussian's follows the deviance.
    family = full.problem.family
    is_held = method.dispersion == "pearson" and family.has_dispersion and not family.is_normal
    rows = []
    for term, own in zip(design.terms, members, strict=True):
        if any(own < other for other in members) or term.columns.start == term.columns.stop:
            continue
        allowed = np.ones(design.width, dtype=bool)
        allowed[term.columns] = False
        less = fit_glm(full.problem, method, allowed)
        if not (less.solution.converged and full.solution.converged):
            warn(
                f"The test of {term.name} rests on a fit that did not converge.", ConvergenceWarning
            )
        df, deviance = full.rank - less.rank, less.statistics.deviance
        change = max(deviance - full.statistics.deviance, 0.0)
        with np.errstate(all="ignore"):
            statistic = np.float64(change) / full.error_dispersion
        aic = 2 * (full.n_parameters - df - less.log_likelihood)
        if is_held:
            aic = 2 * (full.n_parameters - df - full.log_likelihood) + statistic
        p_value = special.chdtrc(df, statistic) if df else np.nan
        rows.append((term.name, df, deviance, change, aic, statistic, p_value))
    return pd.DataFrame(rows, columns=_COLUMNS)
