"""Generalised estimating equations: a GLM for rows that are correlated within groups."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._checks import is_real, whole_number
from glmrate._display import figure
from glmrate.data.levels import match
from glmrate.data.table import Table
from glmrate.engine.classical.fixed_point import check_limits
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.registry import Tweedie, get_family, with_recoveries
from glmrate.engine.gee.correlations import Exchangeable, Independence, Patterned
from glmrate.engine.gee.equations import in_order
from glmrate.engine.glm.dispersion import total_dispersion
from glmrate.engine.glm.newton import Control
from glmrate.engine.glm.smearing import smearing_shift
from glmrate.engine.simulation import Outcome
from glmrate.errors import DataError, RatingWarning, first_few, warn
from glmrate.models.base.formula import Training
from glmrate.models.base.grouping import Grouping
from glmrate.models.base.problem import build_problem
from glmrate.models.base.regression import Estimates, RegressionModel
from glmrate.models.base.response import choose_link, random_rows
from glmrate.models.base.result import FitResult, convergence_line
from glmrate.models.base.steady_levels import steady_level_warnings
from glmrate.models.base.variance_warnings import lone_level_warnings, lone_levels
from glmrate.models.base.warnings import not_converged
from glmrate.models.diagnostics.parts import FittedPart
from glmrate.models.gee.fit import GEEFit, common_scale, fit_gee, structure_name, working_structure
from glmrate.models.glm.fit import GLMFit, fit_glm, glm_method, glm_warnings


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
    link, trials, theta, negative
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
    negative: str = "raise"
    dispersion: float | None = None
    max_iter: int = 100
    tol: float = 1e-7
    verbose: int = 0

    _why_off_balance = (
        "The groups' risk may go with their size or exposure: add that to the formula, or use "
        'correlation="independence".'
    )

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        group, control = self._checked_options()
        family = with_recoveries(get_family(self.family, self.theta), self.negative)
        link = choose_link(self.link, family, self.exposure is not None)
        training = self._prepare(X, y, sample_weight)
        problem = build_problem(training, family, link)
        grouping = Grouping.of(training.experience.table, group, self.time, problem.threads)
        structure = working_structure(grouping, self.correlation, self.max_lag)
        start = fit_glm(problem, glm_method(self.family, self.theta, family))
        warnings = glm_warnings(training, start)
        warnings += lone_level_warnings(lone_levels(training, grouping), grouping)
        start = replace(start, problem=in_order(start.problem, grouping.order))
        fit = fit_gee(start, structure, control)
        self._record(training, grouping, start, fit)
        warnings += steady_level_warnings(training, self._family, link, self._estimates)
        return FitResult(
            training.table,
            self._totals_from(training, fit.statistics),
            warnings + self._warnings(grouping, start, fit),
            training.summary_lines(self.formula) | {"Groups": grouping.describe()},
            self._fit_lines(),
            training.notes() + grouping.notes(),
        )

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

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._summary_tables()
        tables["Coefficients"] = self.coef_table().drop(columns=["ci_low", "ci_high"])
        if self.times_ is not None and len(self.times_) <= 10:
            labels = [str(time) for time in self.times_]
            matrix = pd.DataFrame(self.correlation_, pd.Index(labels, name=""), labels)
            tables["Working correlation"] = matrix.reset_index(allow_duplicates=True)
        return tables

    def _checked_options(self) -> tuple[str, Control]:
        if self.group is None:
            raise ValueError('A GEE needs the column of its groups, as in group="PolicyID".')
        structure_name(self.correlation)
        if self.dispersion is not None:
            _positive(self.dispersion)
        whole_number("max_lag", self.max_lag, takes_bool=True)
        check_limits(self.max_iter, self.tol)
        report = _show_progress if self.verbose else None
        return self.group, Control(self.max_iter, self.tol, report)

    def _fitted_part(self, table: Table, y: Any, sample_weight: Any) -> FittedPart:
        return replace(super()._fitted_part(table, y, sample_weight), group=self.group)

    def _reserved_columns(self) -> list[str]:
        return [name for name in (self.group, self.time) if isinstance(name, str)]

    def _criteria(self, dispersion: float) -> tuple[float, float]:
        misfit = -2 * self._quasi_likelihood / dispersion
        return misfit + 2 * self._trace / dispersion, misfit + 2 * self.n_parameters_

    def _record(self, training: Training, grouping: Grouping, start: GLMFit, fit: GEEFit) -> None:
        problem, name = start.problem, structure_name(self.correlation)
        family, dispersion = problem.family, float(self.dispersion or fit.scale)
        shift = smearing_shift(problem, fit.solution.coef)
        estimates = Estimates(fit.coef, start.solution.active, fit.robust, shift)
        self._adopt_estimates(training, family, problem.link, estimates, dispersion)
        self._simulated_dispersion = self.dispersion or total_dispersion(
            problem, fit.solution.coef, start.rank, dispersion
        )
        self._model_covariance = fit.model_based.times(dispersion)
        self.correlation_ = fit.correlation.value
        self.times_ = grouping.times.labels if np.ndim(self.correlation_) else None
        self.time_step_ = grouping.step() if name == "ar1" else None
        self.deviance_, self.null_deviance_ = fit.statistics.deviance, start.null_deviance
        self.n_groups_, self.n_parameters_ = grouping.panel.n_groups, start.rank
        self.n_iter_, self.converged_ = fit.solution.n_iter, fit.solution.converged
        self._quasi_likelihood, self._trace = fit.quasi_likelihood, fit.trace
        self.qic_dispersion_ = float(self.dispersion or common_scale(problem))
        self.qic_, self.qicu_ = self._criteria(self.qic_dispersion_)
        self._title = f"{family.name} GEE, {problem.link.name} link"

    def _fit_lines(self) -> dict[str, str]:
        structure = structure_name(self.correlation)
        if structure in ("exchangeable", "ar1"):
            structure += f", {self.correlation_:.4f}"
        if self.time_step_ is not None and self.time is not None:
            structure += f" between rows whose {self.time} differs by {self.time_step_:g}"
        elif self.time is None and (self.time_step_ is not None or self.times_ is not None):
            structure += ", with each group's rows taken in the table's order"
        how = "given" if self.dispersion else "mean squared Pearson residual"
        lines = {"Correlation": structure, "Dispersion": f"{figure(self.dispersion_)} ({how})"}
        lines |= self._family.shape_lines()
        return lines | {
            "Criteria": f"QIC {self.qic_:,.2f}; QICu {self.qicu_:,.2f}; "
            f"at a dispersion of {figure(self.qic_dispersion_)}",
            "Covariance": f"robust (sandwich) by {self.group}; model_std_error is model-based",
            **convergence_line(self.converged_, self.n_iter_),
        }

    def _warnings(self, grouping: Grouping, start: GLMFit, fit: GEEFit) -> list[Warning]:
        warnings = grouping.warnings(self.n_parameters_)
        if grouping.panel.sizes.max() == 1 and structure_name(self.correlation) != "independence":
            text = f"Every group of {self.group!r} has one row, so there is no correlation to fit."
            warnings.append(RatingWarning(text))
        if fit.correlation.limited:
            text = (
                "The working correlation is singular or no valid correlation, so it was drawn in "
                "until it is valid. The rows of a group may be copies, or their variances may not "
                'be the family\'s. Choose a simpler structure, such as "independence".'
            )
            warnings.append(RatingWarning(text))
        if not self.converged_:
            advice = "Raise max_iter, or choose a simpler correlation or formula."
            warnings.append(not_converged(self.n_iter_, advice, "GEE"))
        return warnings

    def _random_rows(self, table: Table) -> Outcome:
        """Independent rows, at the dispersion that gives their total its correlated variance.

        A GEE gives means and covariances, and no more.
        """
        expected, dispersion = self._predict(table), self._dispersion_to_draw()
        rows = random_rows(table, self._roles, self._family, expected, dispersion)
        if (
            table.find(str(self.group)) is None
            or not np.any(self.correlation_)
            or not expected.any()
        ):
            return rows
        grouping = Grouping.of(table, str(self.group))
        if grouping.panel.sizes.max() == 1:
            return rows
        if not self._family.scales_with_dispersion:
            warn(
                f"The book has several rows of one {self.group!r}, and a {self._family.name} GEE "
                "draws them as independent, which misstates the spread. Simulate one period at "
                "a time."
            )
            return rows
        grouping = Grouping.of(table, str(self.group), self.time)
        structure, spread = self._structure(grouping), self._standard_deviations(table, expected)
        products = structure.sums(spread if grouping.order is None else spread[grouping.order])
        effect = 1 + 2 * structure.pair_total(products, self.correlation_) / (spread @ spread)
        return random_rows(table, self._roles, self._family, expected, dispersion * max(effect, 0))

    def _standard_deviations(self, table: Table, expected: np.ndarray) -> np.ndarray:
        """The standard deviation of each row's total, at a dispersion of 1."""
        size, weight = (self._roles.amounts(table, role) for role in ("exposure", "weights"))
        volume = (1.0 if size is None else size) * (1.0 if weight is None else weight)
        size = None if size is None else np.where(size > 0, size, 1)
        rate = expected if size is None else expected / size
        return np.sqrt(volume * self._family.variance(Observations(rate, rate, size=size), rate))

    def _structure(self, grouping: Grouping) -> Independence:
        if self.time_step_ is not None:
            return grouping.autoregressive(self.time_step_)
        if self.times_ is None:
            return Exchangeable(grouping.panel)
        times = grouping.times
        waves = np.asarray(match(times.labels, self.times_))
        if (waves < 0).any():
            new_times = [label for label, wave in zip(times.labels, waves, strict=True) if wave < 0]
            raise DataError(
                f"The working correlation has no entry for the times {first_few(new_times)}. "
                'Simulate one period at a time, or fit with correlation="ar1" or "exchangeable".'
            )
        matrix = np.asarray(self.correlation_)
        return Patterned(grouping.panel, waves[times.codes], np.full(matrix.shape, -1), matrix)


def _positive(dispersion: Any) -> float:
    if not is_real(dispersion) or dispersion <= 0:
        raise ValueError(f"A GEE's dispersion must be a positive number, not {dispersion!r}.")
    return float(dispersion)


def _show_progress(iteration: int, step: float) -> None:
    print(f"iteration {iteration}: step of {step:.3g} standard errors", file=sys.stderr)
