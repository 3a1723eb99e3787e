"""What all the GLMs share. The public classes in `models` only choose a family."""

import copy
import sys
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from glmrate._display import figure
from glmrate._distributed import require_in_memory
from glmrate._threads import one_blas_thread
from glmrate.data.roles import check_column_name
from glmrate.data.table import Table
from glmrate.design.effects import known_offset
from glmrate.design.random.groups import learn_groups
from glmrate.engine.classical.fixed_point import check_limits
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.registry import (
    Tweedie,
    get_family,
    with_recoveries,
)
from glmrate.engine.glm.newton import Control
from glmrate.engine.simulation import Amounts, Outcome
from glmrate.errors import check_choice, warn
from glmrate.models.base.formula import Training
from glmrate.models.base.grouping import Grouping
from glmrate.models.base.problem import build_problem
from glmrate.models.base.response import choose_link, rate_form
from glmrate.models.base.result import FitResult, convergence_line
from glmrate.models.base.steady_levels import steady_level_warnings
from glmrate.models.base.variance_warnings import (
    FAR_ABOVE_ONE,
    criteria_notes,
    held_at_one,
    lone_level_warnings,
    lone_levels,
    weights_set_the_scale,
)
from glmrate.models.diagnostics.parts import FittedPart
from glmrate.models.glm.dispersion_model import (
    DispersionModel,
    DoubleFit,
    check_family,
    fit_double,
    learn_dispersion,
    weighted_method,
)
from glmrate.models.glm.fit import GLMFit, Method, fit_glm, glm_method, glm_warnings
from glmrate.models.glm.penalised.fit import (
    PenalisedFit,
    fit_penalised,
    path_table,
)
from glmrate.models.glm.penalised.model import PenalisedModel
from glmrate.models.glm.penalised.penalty import (
    acting_penalty,
    checked_alphas,
    checked_penalty,
)
from glmrate.models.glm.penalised.search import StrengthSearch
from glmrate.models.glm.term_tests import drop_each_term
from glmrate.models.glm.to_statsmodels import fit_in_statsmodels
from glmrate.validation.criteria import information_criteria


@dataclass(eq=False, repr=False, kw_only=True)
class BaseGLM(PenalisedModel):
    link: str | float | None = None
    cov_type: str = "model"
    cov_group: str | None = None
    dispersion: str | float | None = None
    max_iter: int = 100
    tol: float = 1e-11
    verbose: int = 0
    dispersion_formula: str | None = None

    # A class's default, since files saved without one need not hold it.
    _dispersion_model: DispersionModel | None = field(default=None, init=False)

    def _family_asked(self) -> str | Tweedie:
        raise NotImplementedError

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        family, link, method = self._setting()
        training, double = self._prepare(X, y, sample_weight), None
        grouping = self._grouping(training.experience.table)
        if self.dispersion_formula is None:
            training, fit = self._fit_mean(link, training, family, method)
        else:
            double = self._fit_double(link, training, family, method)
            training, fit = double.training, double.fit
        penalisation = fit.optimum.penalisation if isinstance(fit, PenalisedFit) else None
        estimates, warnings = fit.estimates(grouping), glm_warnings(training, fit)

        self._adopt_estimates(
            training, fit.problem.family, link, estimates, fit.dispersion.reported
        )
        self._penalisation = penalisation
        self._dispersion_model, statistics = None, fit.statistics
        self._record(fit)
        if double is not None:
            self._dispersion_model, statistics = double.model, double.plain
            self.deviance_, self.null_deviance_ = statistics.deviance, double.null_deviance
            warnings += double.warnings

        totals, notes = self._totals_from(training, statistics), training.notes()
        notes += criteria_notes(fit.dispersion)
        warnings += self._variance_warnings(training, fit, grouping)
        setup, findings = training.summary_lines(self.formula), self._fit_lines(fit)
        if penalisation is not None:
            findings["Covariance"] += "; not valid in the ordinary way: see the notes"
        if grouping is not None:
            findings["Covariance"] = f"robust (sandwich) by group: {grouping.describe()}"
            notes += grouping.notes()
            warnings += grouping.warnings(fit.rank)
        return self._described(FitResult(training.table, totals, warnings, setup, findings, notes))

    def _fit_mean(
        self, link: Link, training: Training, family: Family, method: Method
    ) -> tuple[Training, GLMFit]:
        """With the rows again, since merging levels changes the design."""
        penalty = acting_penalty(self.penalty)
        if penalty is None and not training.shapes:
            return training, fit_glm(build_problem(training, family, link), method)
        search = StrengthSearch(training, family, link, method, penalty)
        return fit_penalised(search, self.base_levels)

    def _fit_double(
        self, link: Link, training: Training, family: Family, method: Method
    ) -> DoubleFit:
        text: Any = self.dispersion_formula
        learnt = learn_dispersion(text, training, self._reserved_columns(), self.base_levels)
        fit_mean, asked = partial(self._fit_mean, link), cast(str | None, self.dispersion)
        return fit_double(fit_mean, training, family, method, learnt, asked)

    def _variance_warnings(
        self, training: Training, fit: GLMFit, grouping: Grouping | None
    ) -> list[Warning]:
        tuned, shrunk = list[str](), set[str]()
        if self._penalisation is not None:
            terms = self._penalisation.terms
            tuned = terms.term[terms.chosen_by.isin(["REML", "significance"])].unique().tolist()
            shrunk = set(terms.term[terms.alpha > 0])
        is_robust, warnings = grouping is not None or fit.method.robust, list[Warning]()
        if self.dispersion is None and not fit.dispersion.is_estimated:
            if tuned:
                warnings += weights_set_the_scale(fit.problem.rows, fit.pearson_dispersion, tuned)
            if not warnings and (tuned or not is_robust):
                advice = 'Set dispersion="pearson".'
                warnings += held_at_one(fit.problem.rows, fit.pearson_dispersion, advice)
        if is_robust:
            lone = lone_levels(training, grouping, shrunk)
            warnings += lone_level_warnings(lone, grouping)
        if self._penalisation is None and (is_robust or (self._family.variance_power or 0) > 2):
            warnings += steady_level_warnings(training, self._family, self._link, self._estimates)
        return warnings

    def _record(self, fit: GLMFit) -> None:
        self.deviance_, self.null_deviance_ = fit.statistics.deviance, fit.null_deviance
        self.pearson_dispersion_, self.log_likelihood_ = fit.pearson_dispersion, fit.log_likelihood
        self._simulated_dispersion = fit.dispersion.for_simulation
        self.n_parameters_, self.df_residual_ = fit.n_parameters, self.n_rows_ - fit.rank
        criteria = information_criteria(
            fit.log_likelihood, n_parameters=fit.n_parameters, n_rows=self.n_rows_
        )
        self.aic_, self.aicc_ = criteria.aic, criteria.aicc
        self.bic_, self.hqic_ = criteria.bic, criteria.hqic
        self.n_iter_, self.converged_ = fit.solution.n_iter, fit.solution.converged
        self.theta_std_error_ = fit.theta_std_error if fit.method.shape == "theta" else None
        self._title = f"{self._family.name} GLM, {fit.problem.link.name} link"

    def _fit_lines(self, fit: GLMFit) -> dict[str, str]:
        method, lines = fit.method, {}
        explained = 1 - self.deviance_ / self.null_deviance_ if self.null_deviance_ else 0.0
        lines["Deviance"] = (
            f"{figure(self.deviance_, 7)} on {round(self.df_residual_, 2):,} degrees of freedom"
        )
        lines["Null deviance"] = f"{figure(self.null_deviance_, 7)} ({explained:.2%} explained)"
        how = "Pearson" if method.dispersion == "pearson" else "maximum likelihood"
        how = how if fit.dispersion.is_estimated or self._dispersion_model else "fixed"
        lines["Dispersion"] = f"{figure(self.dispersion_)} ({how})"
        if how != "Pearson":
            lines["Dispersion"] += f"; Pearson's estimate is {figure(self.pearson_dispersion_)}"
        if self._dispersion_model:
            lines["Dispersion formula"] = f"{self.dispersion_formula}, about that typical figure"
        origin = "estimated" if method.shape else "given"
        if self.theta_std_error_ is not None:
            origin += f", standard error {figure(self.theta_std_error_, 4)}"
        lines |= self._family.shape_lines(f" ({origin})")
        lines["Log-likelihood"] = (
            f"{figure(self.log_likelihood_, 7)}, {round(fit.n_parameters, 2):,} parameters"
        )
        criteria = {"AIC": self.aic_, "AICc": self.aicc_, "HQIC": self.hqic_, "BIC": self.bic_}
        lines["Criteria"] = "; ".join(f"{name} {figure(x, 7)}" for name, x in criteria.items())
        scaled = ", with Pearson's dispersion and Student's t" * fit.dispersion.is_estimated
        lines["Covariance"] = "robust (sandwich)" if method.robust else f"model-based{scaled}"
        return lines | convergence_line(self.converged_, self.n_iter_)

    def dispersion_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """The coefficients of ``dispersion_formula``, on the scale of the log dispersion.

        They maximise the exact likelihood. ``dispersion="pearson"`` then moves the intercept to the
        variance seen. Their errors allow for heavy tails, unless ``dispersion="mle"``.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            With the columns of `coef_table`.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB") * 6, "y": [9, 11, 18, 22] * 6}
        >>> model = gr.GLM("y ~ zone", family="gaussian", dispersion_formula="zone").fit(book)
        >>> model.dispersion_table().iloc[1:, :3].round(3)
           term level   coef
        1  zone     B  1.386
        """
        self._require_fitted()
        if (found := self._dispersion_model) is None:
            raise ValueError(
                "This model has one dispersion for all rows, which is dispersion_. To model it, "
                'fit with dispersion_formula=, as in dispersion_formula="area + fuel".'
            )
        return found.estimates.table(found.design, confidence)

    def predict_dispersion(self, X: Any) -> np.ndarray:
        """Each row's dispersion, for one unit of exposure and weight.

        Without a ``dispersion_formula`` it is ``dispersion_`` in every row.

        Parameters
        ----------
        X : table or array

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB") * 6, "y": [9, 11, 18, 22] * 6}
        >>> model = gr.GLM("y ~ zone", family="gaussian", dispersion_formula="zone").fit(book)
        >>> model.predict_dispersion({"zone": ["A", "B"]}).round(3)
        array([1., 4.])
        """
        table = self._table(X)
        if self._dispersion_model is None:
            return np.full(table.n_rows, self.dispersion_)
        return self._dispersion_model.predict(table, self.unseen)

    def drop1(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> pd.DataFrame:
        """Test each term as a whole, by refitting without it.

        A term that an interaction contains is not tested. An estimated power or theta stays at
        the full model's. The test is the likelihood ratio's, at the dispersion of the standard
        errors. With robust or grouped errors, each term's dispersion comes from the sandwich
        (Rao and Scott's correction).

        Parameters
        ----------
        X, y, sample_weight
            The training data, as given to `fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each ``term``: its ``df``; the ``deviance``, ``deviance_change`` and ``aic``
            without it; the change over the dispersion as ``statistic``; and the ``p_value``, from
            chi-square, or from F where the dispersion is estimated. ``aic`` is the model's own,
            plus ``statistic``, less twice ``df``; for a Gaussian or lognormal it is the refit's.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> gr.PoissonGLM("claims ~ zone", exposure="years").fit(book).drop1(book).round(3)
           term  df  deviance  deviance_change     aic  statistic  p_value
        0  zone   1      4.36            1.483  14.974      1.483    0.223
        """
        self._refuse_if_penalised("drop1", "compare penalised models by their held-out deviance")
        with one_blas_thread():
            training = self._prepare(self._table(X), y, sample_weight)
            training = replace(training, precision=self._precision(training.experience.table))
            problem = build_problem(training, self._family, self._fitted_link())
            full = fit_glm(problem, self._fitted_method())
            grouping = self._grouping(training.experience.table)
            lone = lone_levels(training, grouping) if grouping or full.method.robust else {}
            return drop_each_term(training.design, full, grouping, lone)

    def to_statsmodels(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Any:
        """The same model as a fitted statsmodels GLM, for the diagnostics that it has.

        This writes out the model matrix, less any aliased columns, so it needs the memory for that.

        Parameters
        ----------
        X, y, sample_weight
            The training data, as given to `fit`.

        Returns
        -------
        statsmodels.genmod.generalized_linear_model.GLMResults

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
        >>> model.to_statsmodels(book).params.round(4).to_dict()
        {'Intercept': -0.6931, 'zone[B]': 1.0986}
        """
        self._refuse_if_penalised("to_statsmodels", "its refit would drop the penalty")
        table, link, method = self._table(X), self._fitted_link(), self._fitted_method()
        experience = self._roles.experience(table, y, sample_weight)
        encoded = self._design.encode(experience.table)
        training = Training(table, self._roles, experience, self._design, encoded, [])
        offset = known_offset(self._design, encoded, link.multiplicative)
        # statsmodels leaves the trials out of its own Pearson estimate.
        pearson = "X2" if experience.trials is None else float(self.pearson_dispersion_)
        return fit_in_statsmodels(
            training,
            rate_form(experience, self._family, offset).weighted(self._precision(experience.table)),
            self._family,
            link,
            self._estimates.coef,
            self._estimates.active,
            scale=pearson if isinstance(method.dispersion, str) else method.dispersion,
            use_t=bool(np.isfinite(self._estimates.df)),
            **self._statsmodels_errors(experience.table, method),
        )

    def penalty_path(
        self, X: Any, y: Any = None, *, alphas: Any = 100, sample_weight: Any = None
    ) -> pd.DataFrame:
        """The coefficients at many strengths of ``penalty``, each fit starting from the last.

        The model need not be fitted, and is not changed.

        Parameters
        ----------
        X, y, sample_weight
            The training data, as for `fit`.
        alphas : int or array, default 100
            The strengths, or how many to spread from one that leaves nothing of the penalised
            terms to one that hardly shrinks them.

        Returns
        -------
        pandas.DataFrame
            A row for each ``alpha``, largest first, and each ``term`` and ``level``: its ``coef``,
            and that fit's ``deviance`` and whether it ``converged``.

        Examples
        --------
        >>> import glmrate as gr
        >>> line = {"x": [0, 1, 2, 3], "y": [1.0, 3.0, 5.0, 7.0]}
        >>> lasso = gr.Penalty(l1_ratio=1, standardize=False)
        >>> model = gr.GLM("y ~ x", family="gaussian", penalty=lasso)
        >>> model.penalty_path(line, alphas=[3, 1.25]).query("term == 'x'").coef.round(6).tolist()
        [0.0, 1.0]
        """
        penalty, given = checked_penalty(self.penalty), checked_alphas(alphas)
        if penalty is None:
            raise ValueError("A path needs a penalty, such as penalty=gr.Penalty(l1_ratio=1).")
        model = copy.copy(self)
        model.penalty = replace(penalty, alpha=penalty.alpha or "cv")
        with one_blas_thread():
            family, link, method = model._setting()
            training = model._prepare(X, y, sample_weight)
            if model.dispersion_formula is not None:  # the weights are held at those of one fit
                double = model._fit_double(link, training, family, method)
                training = replace(training, precision=double.training.precision)
                family, method = double.fit.problem.family, replace(double.fit.method, shape=None)
            return path_table(StrengthSearch(training, family, link, method, model.penalty), given)

    def _precision(self, table: Table) -> np.ndarray | None:
        found = self._dispersion_model
        return None if found is None else found.typical / found.predict(table, self.unseen)

    def _random_rows(self, table: Table) -> Outcome:
        rows = super()._random_rows(table)
        if isinstance(rows, Amounts):
            return replace(rows, precision=self._precision(table))
        return rows

    def _fitted_method(self) -> Method:
        method, found = self._method(self._family), self._dispersion_model
        if found is None:
            return method
        return weighted_method(method, self.dispersion, found.design.width, found.typical)

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._summary_tables()
        if self._dispersion_model is not None:
            tables["Coefficients of the log dispersion"] = self.dispersion_table().iloc[:, :6]
        return tables

    def _outcome(self, table: Table, parameter_risk: bool = False) -> Outcome:
        ratio = self.pearson_dispersion_ / self.dispersion_ if self.dispersion_ else 1.0
        # Release 0.1 did not keep the variance seen, which an estimated power needs.
        is_old = self._simulated_dispersion is None and self._family.has_dispersion and ratio > 2
        # Robust errors spare a fit the warning of a dispersion held at 1, but not a simulation.
        is_robust = self.cov_type == "robust" or self.cov_group is not None
        is_held = is_robust and self.dispersion_ == 1 and ratio > FAR_ABOVE_ONE
        if self.dispersion is None and (is_held or is_old):
            warn(
                f"The rows are drawn at a dispersion of {figure(self.dispersion_, 3)}, but "
                f"Pearson's estimate is {figure(self.pearson_dispersion_, 3)}, so the spread is "
                'too narrow. Fit again with dispersion="pearson".'
            )
        return super()._outcome(table, parameter_risk)

    def _setting(self) -> tuple[Family, Link, Method]:
        family = get_family(self._family_asked(), getattr(self, "theta", "mle"))
        family = with_recoveries(family, getattr(self, "negative", "raise"))
        link = choose_link(self.link, family, self.exposure is not None)
        if self.dispersion_formula is not None:
            check_family(family, self.dispersion)
        return family, link, self._method(family)

    def _statsmodels_errors(self, table: Table, method: Method) -> dict[str, Any]:
        if self.cov_group is None:
            return {"cov_type": "HC0" if method.robust else "nonrobust"}
        codes = learn_groups(table, self.cov_group, allow_missing=False)[1]
        return {"cov_type": "cluster", "cov_kwds": {"groups": codes, "use_correction": False}}

    def _grouping(self, table: Table) -> Grouping | None:
        if self.cov_group is None:
            return None
        require_in_memory(
            table,
            "cov_group= needs each group's rows together, so it does not work on a Dask "
            'table. Use cov_type="robust", or bring the table into memory with compute().',
        )
        return Grouping.of(table, self.cov_group, threads=self._threads(table))

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        return self._formula_columns(table)

    def _method(self, family: Family) -> Method:
        check_choice("cov_type", self.cov_type, ["model", "robust"])
        check_limits(self.max_iter, self.tol)
        theta = getattr(self, "theta", "mle")
        method = glm_method(self._family_asked(), theta, family, self.dispersion)
        control = Control(self.max_iter, self.tol, _show_progress if self.verbose else None)
        return replace(method, control=control, robust=self.cov_type == "robust")

    def _reserved_columns(self) -> list[str]:
        check_column_name("cov_group", self.cov_group)
        return [*super()._reserved_columns(), *filter(None, [self.cov_group])]

    def _fitted_part(self, table: Table, y: Any, sample_weight: Any) -> FittedPart:
        return replace(super()._fitted_part(table, y, sample_weight), group=self.cov_group)

    def _lacks_leverage(self) -> str | None:
        is_robust = self.cov_type == "robust" or self.cov_group is not None
        if self._penalisation is not None and is_robust:
            return 'is penalised and has robust errors: refit it with cov_type="model"'
        return None

    def _refuse_if_penalised(self, method: str, reason: str) -> None:
        self._require_fitted()
        if self._penalisation is not None or acting_penalty(self.penalty) is not None:
            raise ValueError(
                f"{method}() is for models with no penalty and no penalised terms: {reason}."
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            family = get_family(self._family_asked())
        except ValueError:  # fit reports it
            return tags
        tags.target_tags.positive_only = not family.signed
        return tags


def _show_progress(iteration: int, deviance: float) -> None:
    print(f"iteration {iteration}: deviance {deviance:,.6f}", file=sys.stderr)
