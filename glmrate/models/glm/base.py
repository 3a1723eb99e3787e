"""What all the GLMs share. The public classes in `glm` only choose a family."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from glmrate._display import Summary, figure, summarise
from glmrate._distributed import Distributed, each
from glmrate._threads import one_blas_thread
from glmrate.data.roles import check_column_name
from glmrate.data.table import Table
from glmrate.design.column_blocks import Piece
from glmrate.design.effects import Effects, known_offset
from glmrate.design.random.groups import learn_groups
from glmrate.engine.classical.fixed_point import check_limits
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.registry import (
    Tweedie,
    estimated_shape,
    get_family,
    has_free_dispersion,
    is_real,
)
from glmrate.engine.glm.distributed import problem_of
from glmrate.engine.glm.newton import Control
from glmrate.engine.glm.nuisance import POWER_RANGE
from glmrate.engine.glm.problem import Problem
from glmrate.errors import DataError, RatingWarning, check_choice
from glmrate.models.base.formula import Training
from glmrate.models.base.response import choose_link, rate_form, require_claims
from glmrate.models.base.warnings import negative_rates, rates_as_counts
from glmrate.models.gee.grouping import Grouping
from glmrate.models.glm.fit import GLMFit, Method, fit_glm
from glmrate.models.glm.penalised.results import PenalisedModel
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

    def _family_asked(self) -> str | Tweedie:
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table or array
            A pandas, polars, pyarrow or Dask table, a dict of columns, or an array whose columns
            are ``x0``, ``x1`` and so on. It is never changed.
        y : array, optional
            Each row's total: its claims, or its loss. Leave it out if the formula has a left side.
        sample_weight : array, optional
            Prior weights, which multiply any others.

        Returns
        -------
        self

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5]}
        >>> model = gr.PoissonGLM(exposure="years").fit(book, [1, 1, 2, 1])
        >>> round(model.base_rate_, 6)
        0.5
        """
        family, link, method = self._setting()
        with one_blas_thread():
            training = self._prepare(X, y, sample_weight)
            grouping = self._grouping(training.experience.table)
            training, fit = self._optimum(training, family, link, method)
            estimates = fit.estimates(grouping)
            warnings = [*training.warnings, *_warnings(training, fit)]
        self._estimated(training, fit.problem.family, link, estimates)
        self._record(training, fit)
        if grouping is not None:
            self._facts["Covariance"] = f"robust (sandwich) by group: {grouping.describe()}"
            self._notes += grouping.notes()
            warnings += grouping.warnings(fit.rank)
        self._finish(training.table, warnings)
        return self

    def summary(self) -> Summary:
        """What was modelled, how well it fits, the coefficients and the relativities.

        Returns
        -------
        str
            Text, which a notebook shows as tables.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> print(gr.PoissonGLM("claims ~ zone", exposure="years").fit(book).summary())
        Poisson GLM, log link
        ...
        """
        self._require_fitted()
        tables = self._summary_tables()
        return summarise(self._title, self._facts, tables, self._notes, self.warnings_)

    def drop1(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> pd.DataFrame:
        """Test each term as a whole, by refitting without it.

        A term that an interaction contains is not tested. An estimated power or theta stays at
        the full model's. The test is the likelihood ratio's, whatever `cov_type` is.

        Parameters
        ----------
        X, y, sample_weight
            The training data, as given to `fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each ``term``: its ``df``; the ``deviance``, ``deviance_change`` and ``aic``
            without it; the change over the dispersion as ``statistic``; and the chi-square
            ``p_value``.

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
            problem = self._problem(training, self._family, self._fitted_link())
            return drop_each_term(training.design, fit_glm(problem, self._method(self._family)))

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
        table, link, method = self._table(X), self._fitted_link(), self._method(self._family)
        experience = self._roles.experience(table, y, sample_weight)
        encoded = self._design.encode(experience.table)
        training = Training(table, self._roles, experience, self._design, encoded, [])
        offset = known_offset(self._design, encoded, link.multiplicative)
        # statsmodels leaves the trials out of its own Pearson estimate.
        pearson = "X2" if experience.trials is None else float(self.pearson_dispersion_)
        return fit_in_statsmodels(
            training,
            rate_form(experience, self._family, offset),
            self._family,
            link,
            self._estimates.coef,
            self._estimates.active,
            scale=pearson if isinstance(method.dispersion, str) else method.dispersion,
            **self._statsmodels_errors(experience.table, method),
        )

    def _setting(self) -> tuple[Family, Link, Method]:
        family = get_family(self._family_asked(), getattr(self, "theta", "mle"))
        link = choose_link(self.link, family, self.exposure is not None)
        return family, link, self._method(family)

    def _statsmodels_errors(self, table: Table, method: Method) -> dict[str, Any]:
        if self.cov_group is None:
            return {"cov_type": "HC0" if method.robust else "nonrobust"}
        codes = learn_groups(table, self.cov_group, allow_missing=False)[1]
        return {"cov_type": "cluster", "cov_kwds": {"groups": codes, "use_correction": False}}

    def _grouping(self, table: Table) -> Grouping | None:
        if self.cov_group is None:
            return None
        if isinstance(table, Distributed):
            raise DataError(
                "cov_group= needs each group's rows together, so it does not work on a Dask "
                'table. Use cov_type="robust", or bring the table into memory with compute().'
            )
        return Grouping.of(table, self.cov_group, threads=self._threads(table))

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        return self._formula_columns(table)

    def _reserved_columns(self) -> list[str]:
        check_column_name("cov_group", self.cov_group)
        return [*super()._reserved_columns(), *filter(None, [self.cov_group])]

    def _problem(
        self, training: Training, family: Family, link: Link, pieces: Iterable[Piece] | None = None
    ) -> Problem:
        design, experience = training.design, training.experience
        offset = each(known_offset, design, training.encoded, link.multiplicative)
        rows = each(rate_form, experience, family, offset)
        pieces = each(list, each(design.pieces, training.encoded) if pieces is None else pieces)
        problem = problem_of(pieces, rows, family, link, self._threads(experience.table))
        require_claims(problem.rows, family, experience.name)
        return problem

    def _method(self, family: Family) -> Method:
        check_choice("cov_type", self.cov_type, ["model", "robust"])
        check_limits(self.max_iter, self.tol)
        shape = estimated_shape(self._family_asked(), getattr(self, "theta", "mle"))
        control = Control(self.max_iter, self.tol, _show_progress if self.verbose else None)
        return Method(control, self._dispersion(family, shape), shape, self.cov_type == "robust")

    def _dispersion(self, family: Family, shape: str | None) -> str | float:
        asked: Any = self.dispersion
        if is_real(asked) and asked > 0:
            return float(asked)
        check_choice("dispersion, unless it is a positive number,", asked, [None, "pearson", "mle"])
        if asked == "mle" and not (family.has_density and family.has_dispersion):
            raise ValueError(
                f'This {family.name} model has no likelihood for a dispersion. Use "pearson".'
            )
        is_free = has_free_dispersion(self._family_asked())
        return asked or ("mle" if shape == "power" else "pearson" if is_free else 1.0)

    def _record(self, training: Training, fit: GLMFit) -> None:
        family, n_rows = fit.problem.family, len(fit.problem.rows)
        self.deviance_, self.null_deviance_ = fit.statistics.deviance, fit.null_deviance
        self.dispersion_, self.pearson_dispersion_ = fit.dispersion, fit.pearson_dispersion
        self.log_likelihood_ = fit.log_likelihood
        self.n_rows_, self.n_parameters_ = n_rows, fit.n_parameters
        self.df_residual_ = n_rows - fit.rank
        criteria = information_criteria(
            fit.log_likelihood, n_parameters=fit.n_parameters, n_rows=n_rows
        )
        self.aic_, self.aicc_ = criteria.aic, criteria.aicc
        self.bic_, self.hqic_ = criteria.bic, criteria.hqic
        self.n_iter_, self.converged_ = fit.solution.n_iter, fit.solution.converged
        self.power_, self.theta_ = family.variance_power, family.shapes.get("theta")
        self.theta_std_error_ = fit.theta_std_error if fit.method.shape == "theta" else None
        self._title = f"{family.name} GLM, {fit.problem.link.name} link"
        self._facts = training.summary_lines(self.formula) | self._fit_lines(training, fit)
        self._notes = training.notes()
        self._record_penalties(fit, self._facts, self._notes)

    def _fit_lines(self, training: Training, fit: GLMFit) -> dict[str, str]:
        method, lines = fit.method, self._level_lines(training, fit.statistics)
        explained = 1 - self.deviance_ / self.null_deviance_ if self.null_deviance_ else 0.0
        lines["Deviance"] = (
            f"{figure(self.deviance_, 7)} on {round(self.df_residual_, 2):,} degrees of freedom"
        )
        lines["Null deviance"] = f"{figure(self.null_deviance_, 7)} ({explained:.2%} explained)"
        how = {"pearson": "Pearson", "mle": "maximum likelihood"}.get(
            str(method.dispersion), "fixed"
        )
        lines["Dispersion"] = f"{figure(self.dispersion_)} ({how})"
        if how != "Pearson":
            lines["Dispersion"] += f"; Pearson's estimate is {figure(self.pearson_dispersion_)}"
        origin = "estimated" if method.shape else "given"
        if self.theta_std_error_ is not None:
            origin += f", standard error {figure(self.theta_std_error_, 4)}"
        lines |= self._family.shape_lines(f" ({origin})")
        lines["Log-likelihood"] = (
            f"{figure(self.log_likelihood_, 7)}, {round(fit.n_parameters, 2):,} parameters"
        )
        criteria = {"AIC": self.aic_, "AICc": self.aicc_, "HQIC": self.hqic_, "BIC": self.bic_}
        lines["Criteria"] = "; ".join(f"{name} {figure(x, 7)}" for name, x in criteria.items())
        scaled = ", with Pearson's dispersion" if isinstance(method.dispersion, str) else ""
        lines["Covariance"] = "robust (sandwich)" if method.robust else f"model-based{scaled}"
        lines["Converged"] = f"{'yes' if self.converged_ else 'NO'}, after iteration {self.n_iter_}"
        return lines

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            family = get_family(self._family_asked())
        except ValueError:  # fit reports it
            return tags
        tags.target_tags.positive_only = not family.signed
        return tags


def _warnings(training: Training, fit: GLMFit) -> list[Warning]:
    problem, family = fit.problem, fit.problem.family
    warnings = fit.warnings(training)
    if fit.statistics.n_negative and problem.rows.y.min() >= 0:
        effects = Effects.of(training.design, fit.estimates().coef, problem.link.multiplicative)
        rate = each(problem.link.inverse, each(effects.linear_predictor, training.encoded))
        if rate.min() < -1e-9 * rate.max():
            warnings.append(negative_rates(training, rate))
    warnings += rates_as_counts(problem, fit.statistics.actual)
    if fit.theta_std_error == np.inf:
        text = "The counts vary no more than a Poisson's, so theta has no limit. Use PoissonGLM."
        warnings.append(RatingWarning(text))
    power = family.shapes.get("power", np.nan)
    if fit.method.shape == "power" and min(abs(power - end) for end in POWER_RANGE) < 1e-3:
        text = (
            f"The Tweedie power stopped at {power:.2f}, the end of its range. Near 1 the "
            "amounts are multiples of one size, as counts are; near 2 they are a gamma's."
        )
        warnings.append(RatingWarning(text))
    return warnings


def _show_progress(iteration: int, deviance: float) -> None:
    print(f"iteration {iteration}: deviance {deviance:,.6f}", file=sys.stderr)
