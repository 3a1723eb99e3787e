"""Generalised estimating equations: a GLM for rows that are correlated within groups."""

import sys
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._display import Summary, summarise
from glmrate._threads import one_blas_thread
from glmrate.data.table import Table
from glmrate.engine.families.registry import Tweedie, get_family, is_real
from glmrate.engine.gee.equations import in_order
from glmrate.engine.glm.newton import Control
from glmrate.engine.simulation import Outcome
from glmrate.models.base.docstrings import FORMULA, documented
from glmrate.models.base.formula import Training
from glmrate.models.base.regression import Estimates, RegressionModel
from glmrate.models.base.response import choose_link
from glmrate.models.gee.fit import GEEFit, common_scale, fit_gee
from glmrate.models.gee.grouping import Grouping, structure_name, working_structure
from glmrate.models.gee.remarks import gee_lines, gee_warnings
from glmrate.models.gee.simulation import correlated_rows
from glmrate.models.glm.base import _warnings as glm_warnings
from glmrate.models.glm.fit import GLMFit, fit_glm
from glmrate.models.glm.models import GLM


@documented(formula=FORMULA)
@dataclass(eq=False, repr=False, kw_only=True)
class GEE(RegressionModel):
    """A GLM for rows that are correlated within groups, such as the years of one policy.

    It estimates the average over groups, so predictions need neither the group nor the time.
    The errors are robust: they hold even where the working correlation is wrong.

    Parameters
    ----------
    {formula}
    family : str or Tweedie, default "poisson"
        As in `GLM`. A power or theta of ``"mle"`` is estimated as if the rows were independent.
    group : str
        The column whose values are the groups. The rows may come in any order.
    time : str, optional
        The column that orders a group's rows, and may have gaps. By default, the table's order.
    correlation : str or array, default "exchangeable"
        ``"independence"``, ``"exchangeable"``, ``"ar1"``, ``"unstructured"``, ``"m_dependent"``,
        or a fixed matrix with a row and a column for each time.
    max_lag : int, default 1
        Under ``"m_dependent"``, rows more than this many steps apart are uncorrelated.
    link, trials, theta
        As in `GLM`.
    dispersion : float, optional
        A known scale, for the model-based errors, QIC and `simulate`.
    max_iter : int, default 100
    tol : float, default 1e-7
        The fit ends when a step moves no coefficient by this many standard errors.
    verbose : int, default 0
        Print the size of each step on standard error.

    Attributes
    ----------
    coef_, intercept_, base_rate_
        As in `GLM`.
    correlation_ : float or numpy.ndarray
        One number for independence, exchangeable and AR(1), and otherwise a matrix over `times_`.
        It is NaN for two times that no group has together.
    times_ : list or None
    time_step_ : float or None
        The time over which an AR(1) correlation is ``correlation_``: 12 for ages 12, 24 and 36.
    dispersion_ : float
        The mean squared Pearson residual.
    qic_, qicu_ : float
        Pan's criteria, at the scale ``qic_dispersion_``. Lower is better. See `qic`.
    deviance_, null_deviance_ : float
    power_, theta_ : float or None
    n_rows_, n_groups_, n_parameters_, n_iter_ : int
    converged_ : bool
    warnings_ : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> years = {"policy": list("abcabc"), "claims": [0, 2, 5, 1, 3, 4]}
    >>> model = gr.GEE("claims ~ 1", group="policy").fit(years)
    >>> round(model.base_rate_, 4), round(model.correlation_, 4)
    (2.5, 0.8286)
    """

    family: str | Tweedie = "poisson"
    group: str | None = None
    time: str | None = None
    correlation: Any = "exchangeable"
    max_lag: int = 1
    link: str | float | None = None
    trials: str | None = None
    theta: float | str = "mle"
    dispersion: float | None = None
    max_iter: int = 100
    tol: float = 1e-7
    verbose: int = 0

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table or array
        y : array, optional
            Each row's total. Leave it out if the formula has a left side.
        sample_weight : array, optional
            Prior weights, which divide a row's variance.

        Returns
        -------
        self

        Examples
        --------
        >>> import glmrate as gr
        >>> years = {"policy": list("abcabc"), "claims": [0, 2, 5, 1, 3, 4]}
        >>> gr.GEE("claims ~ 1", group="policy").fit(years).n_groups_
        3
        """
        group, control = self._checked_options()
        family = get_family(self.family, self.theta)
        link = choose_link(self.link, family, self.exposure is not None)
        glm = GLM(family=self.family, theta=self.theta, n_jobs=self.n_jobs)
        with one_blas_thread():
            training = self._prepare(X, y, sample_weight)
            problem = glm._problem(training, family, link)
            grouping = Grouping.of(training.experience.table, group, self.time, problem.threads)
            structure = working_structure(grouping, self.correlation, self.max_lag)
            start = fit_glm(problem, glm._method(family))
            warnings = [*training.warnings, *glm_warnings(training, start)]
            start = replace(start, problem=in_order(start.problem, grouping.order))
            fit = fit_gee(start, structure, control)
            self._record(training, grouping, start, fit)
        self._finish(training.table, warnings + gee_warnings(self, grouping, start, fit))
        return self

    def coef_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """The coefficients, with robust errors, tests and intervals, and the model-based errors.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            A GLM's columns, and ``model_std_error``, which trusts the working correlation. Where
            the two errors are alike, that correlation is adequate.

        Examples
        --------
        >>> import glmrate as gr
        >>> years = {"policy": list("abcabc"), "claims": [0, 2, 5, 1, 3, 4]}
        >>> model = gr.GEE("claims ~ 1", group="policy", correlation="independence").fit(years)
        >>> model.coef_table()[["coef", "std_error", "model_std_error"]]
               coef  std_error  model_std_error
        0  0.916291   0.377124         0.278887
        """
        table = super().coef_table(confidence=confidence)
        trusting = replace(self._estimates, covariance=self._model_covariance)
        each = sparse.eye_array(len(table), format="csr")
        return table.assign(model_std_error=trusting.std_errors(each))

    def qic(self, dispersion: float) -> tuple[float, float]:
        """Pan's (2001) QIC and QICu at a given scale, which all candidates must share.

        QIC chooses among correlations and formulas, and QICu among formulas only. `qic_` and
        `qicu_` use 1 for counts, and otherwise the scale about the overall mean. The
        `dispersion_` of the fullest candidate is a sharper choice for QICu.

        Parameters
        ----------
        dispersion : float

        Returns
        -------
        tuple of float

        Examples
        --------
        >>> import glmrate as gr
        >>> years = {"policy": list("abcabc"), "claims": [0, 2, 5, 1, 3, 4]}
        >>> [round(x, 3) for x in gr.GEE("claims ~ 1", group="policy").fit(years).qic(2.0)]
        [3.389, 3.256]
        """
        self._require_fitted()
        return self._criteria(_positive(dispersion))

    def summary(self) -> Summary:
        """What was modelled, the working correlation, both errors and the relativities.

        Returns
        -------
        str
            Text, which a notebook shows as tables.

        Examples
        --------
        >>> import glmrate as gr
        >>> years = {"policy": list("abcabc"), "claims": [0, 2, 5, 1, 3, 4]}
        >>> print(gr.GEE("claims ~ 1", group="policy").fit(years).summary())
        Poisson GEE, log link
        ...
        """
        self._require_fitted()
        tables = self._summary_tables()
        tables["Coefficients"] = self.coef_table().drop(columns=["ci_low", "ci_high"])
        if self.times_ is not None and len(self.times_) <= 10:
            labels = [str(time) for time in self.times_]
            matrix = pd.DataFrame(self.correlation_, pd.Index(labels, name=""), labels)
            tables["Working correlation"] = matrix.reset_index(allow_duplicates=True)
        return summarise(self._title, self._facts, tables, self._notes, self.warnings_)

    def _checked_options(self) -> tuple[str, Control]:
        if self.group is None:
            raise ValueError('A GEE needs the column of its groups, as in group="PolicyID".')
        structure_name(self.correlation)
        if self.dispersion is not None:
            _positive(self.dispersion)
        if not isinstance(self.max_lag, Integral) or self.max_lag < 1:
            raise ValueError(f"max_lag must be a whole number from 1 up, not {self.max_lag!r}.")
        control = GLM(max_iter=self.max_iter, tol=self.tol)._method(get_family("poisson")).control
        return self.group, replace(control, report=_show_progress if self.verbose else None)

    def _reserved_columns(self) -> list[str]:
        return [name for name in (self.group, self.time) if isinstance(name, str)]

    def _criteria(self, dispersion: float) -> tuple[float, float]:
        misfit = -2 * self._quasi_likelihood / dispersion
        return misfit + 2 * self._trace / dispersion, misfit + 2 * self.n_parameters_

    def _outcome(self, table: Table) -> Outcome:
        return correlated_rows(self, table)

    def _record(self, training: Training, grouping: Grouping, start: GLMFit, fit: GEEFit) -> None:
        problem, name = start.problem, structure_name(self.correlation)
        family, dispersion = problem.family, float(self.dispersion or fit.scale)
        shift = family.mean_shift(problem.rows, dispersion)
        estimates = Estimates(fit.coef, start.solution.active, fit.robust, shift)
        self._estimated(training, family, problem.link, estimates)
        self.dispersion_, self._model_covariance = dispersion, fit.model_based.times(dispersion)
        self.correlation_ = fit.correlation.value
        self.times_ = grouping.times.labels if np.ndim(self.correlation_) else None
        self.time_step_ = grouping.step() if name == "ar1" else None
        self.deviance_, self.null_deviance_ = fit.statistics.deviance, start.null_deviance
        self.power_, self.theta_ = family.variance_power, family.shapes.get("theta")
        self.n_rows_, self.n_groups_ = len(problem.rows), grouping.panel.n_groups
        self.n_parameters_ = start.rank
        self.n_iter_, self.converged_ = fit.solution.n_iter, fit.solution.converged
        self._quasi_likelihood, self._trace = fit.quasi_likelihood, fit.trace
        self.qic_dispersion_ = float(self.dispersion or common_scale(problem))
        self.qic_, self.qicu_ = self._criteria(self.qic_dispersion_)
        self._title = f"{family.name} GEE, {problem.link.name} link"
        self._facts = training.summary_lines(self.formula) | {"Groups": grouping.describe()}
        self._facts |= self._level_lines(training, fit.statistics) | gee_lines(self, name)
        self._notes = training.notes() + grouping.notes()


def _positive(dispersion: Any) -> float:
    if not is_real(dispersion) or dispersion <= 0:
        raise ValueError(f"A GEE's dispersion must be a positive number, not {dispersion!r}.")
    return float(dispersion)


def _show_progress(iteration: int, step: float) -> None:
    print(f"iteration {iteration}: step of {step:.3g} standard errors", file=sys.stderr)
