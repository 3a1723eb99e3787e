"""Hachemeister's regression credibility."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import figure
from glmrate._threads import blocks
from glmrate.data.roles import check_column_name
from glmrate.data.table import Table
from glmrate.design.design import Encoded
from glmrate.design.random.groups import learn_groups
from glmrate.engine.families.links import Link
from glmrate.engine.families.power import Gaussian
from glmrate.errors import FormulaError, check_choice, relayed_warnings
from glmrate.models.base.formula import FormulaModel
from glmrate.models.base.result import FitResult, FitTotals
from glmrate.models.credibility.lines import Options, coefficient_names, fit_lines
from glmrate.models.credibility.parts import (
    against_prior,
    positive_column,
    supplied,
    t_interval,
)
from glmrate.models.credibility.plans import regression_part
from glmrate.plan.core.parts import PlanTariff
from glmrate.plan.core.variables import column_source

_SHOWN = 60  # rows of the table in the summary


@dataclass(eq=False, repr=False, kw_only=True)
class RegressionCredibility(FormulaModel):
    """A linear regression for each group, such as a trend, blended with the collective's.

    A group may have too few rows for a regression of its own. A new one gets the collective's.

    Parameters
    ----------
    formula : str
        Such as ``"severity ~ quarter"``. Every coefficient varies by group.
    group : str
        The column of groups.
    exposure, weights, base_levels, missing, unseen, balance, n_jobs
        As for `GLM`. `unseen` concerns the formula's factors, not the groups.
    offset : str, optional
        A column that is added to the rate.
    {prior}
    method : {"iterative", "unbiased"}
        The estimator of the between covariance. The default is that of Hachemeister's model in
        R's actuar.
    center : bool, optional
        Put the intercept at the weighted mean of the regressors and give each coefficient a
        credibility of its own, so that it lies between the group's and the collective's. By
        default True for ``"unbiased"`` and False for ``"iterative"``.
    within_variance : float, optional
    between_variance : array, optional
        Supply them instead of estimating them: a covariance matrix, or its diagonal.
    k : float or array, optional
        Instead of `between_variance`: within ÷ between variance, for each coefficient.
    max_iter : int, default 1000
    tol : float, default 1e-9

    Attributes
    ----------
    collective_ : numpy.ndarray
        The collective's coefficients, intercept first. Slopes are per unit of their regressor.
    center_ : numpy.ndarray
        Where the intercept is taken, for each other coefficient's regressor. In a centred model
        with several, each is measured net of those before it.
    within_variance_ : float
    between_variance_ : numpy.ndarray
        The covariance of the groups' true coefficients.
    k_ : numpy.ndarray
    n_rows_, n_iter_ : int
    converged_ : bool
    warnings_ : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> years = {"state": list("AAABBBCCC"), "year": [1, 2, 3] * 3}
    >>> years["cost"] = [10, 13, 14, 20, 20, 23, 12, 18, 22]
    >>> model = gr.RegressionCredibility("cost ~ year", group="state", method="unbiased").fit(years)
    >>> model.predict({"state": ["A", "new"], "year": [4, 4]}).round(1)
    array([16.6, 22.6])
    """

    group: str
    prior: str | None = None
    method: str = "iterative"
    center: bool | None = None
    k: Any = None
    within_variance: float | None = None
    between_variance: Any = None
    max_iter: int = 1000
    tol: float = 1e-9

    _title = "Regression credibility"
    _why_off_balance = "Lines that are drawn towards the collective's need not add up to the total."

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        options, training = self._options(), self._prepare(X, y, sample_weight)
        experience, design = training.experience, training.design
        table, encoded = experience.table, training.encoded
        groups, codes = learn_groups(table, self.group, allow_missing=design.allow_missing)
        rate, weight = against_prior(experience, positive_column(table, self.prior, "prior"))
        lines, warnings = fit_lines(training, groups, codes, rate, weight, options)

        self._adopt(training, Gaussian(), Link())
        self._groups, self._lines, self._prior = groups, lines, self.prior
        self._exposure = np.bincount(codes, experience.volume)
        self.collective_, self.between_variance_ = lines.fit.collective, lines.fit.between
        self.within_variance_, self.k_, self.center_ = lines.within, lines.k, lines.center
        self.n_rows_, self.n_iter_, self.converged_ = len(codes), lines.n_iter, lines.converged
        fitted = self._moments(encoded, codes)[0]
        return FitResult(
            training.table,
            FitTotals.of(experience, weight @ rate, weight @ fitted, self._signed),
            [*training.warnings, *warnings],
            training.summary_lines(self.formula),
            self._fit_lines(options),
        )

    def credibility_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each group and coefficient.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            ``level``, ``term``, ``exposure``, the group's own coefficient as ``observed`` (NaN
            if it has too few rows), ``credibility``, ``estimate``, ``std_error``, ``ci_low`` and
            ``ci_high``. Unless the model is centred, credibility is a matrix; the table has its
            diagonal, which can lie outside 0 to 1.

        Examples
        --------
        >>> import glmrate as gr
        >>> years = {"state": list("AAABBB"), "t": [1, 2, 3] * 2, "cost": [1, 3, 2, 5, 9, 13]}
        >>> model = gr.RegressionCredibility("cost ~ t", group="state", center=True).fit(years)
        >>> model.credibility_table()[["level", "term", "observed", "estimate"]].round(2)
          level       term  observed  estimate
        0     A  Intercept       2.0      2.04
        1     A          t       0.5      0.61
        2     B  Intercept       9.0      8.96
        3     B          t       4.0      3.89
        """
        self._require_fitted()
        fit, names = self._lines.fit, coefficient_names(self._design)
        estimate = fit.coef.ravel()
        error = np.maximum(np.diagonal(fit.error, 0, 1, 2).ravel(), 0)
        return pd.DataFrame(
            {
                "level": pd.Series(self._groups.levels.repeat(len(names)), dtype=object),
                "term": names * len(self._groups),
                "exposure": self._exposure.repeat(len(names)),
                "observed": self._lines.own.ravel(),
                "credibility": np.diagonal(fit.credibility, 0, 1, 2).ravel(),
                "estimate": estimate,
                "std_error": np.sqrt(error),
                **t_interval(estimate, error, self.n_rows_ - len(names), confidence, True),
            }
        )

    def predict_interval(
        self, X: Any, *, confidence: float = 0.95, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each row's expected total, with an interval for its group's true mean at that point.

        Parameters
        ----------
        X : table or array
        confidence : float, default 0.95
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        pandas.DataFrame
            Columns ``expected``, ``ci_low`` and ``ci_high``. The variances are taken as known.

        Examples
        --------
        >>> import glmrate as gr
        >>> years = {"state": list("AAABBB"), "t": [1, 2, 3] * 2, "cost": [1, 3, 2, 5, 9, 13]}
        >>> model = gr.RegressionCredibility("cost ~ t", group="state", center=True).fit(years)
        >>> model.predict_interval({"state": "B", "t": 4}).round(1)
           expected  ci_low  ci_high
        0      16.8    13.1     20.4
        """
        table = self._table_at(X, at)
        rate, error = self._moments(self._encode(table), self._codes(table), errors=True)
        degrees = self.n_rows_ - self._design.width
        rates = t_interval(rate, error, degrees, confidence, self._signed or bool((rate < 0).any()))
        size = self._expected(table, self._times_prior(table, np.ones(table.n_rows)))
        rates = {"expected": self._checked(rate, table)} | rates
        return pd.DataFrame({name: size * values for name, values in rates.items()}, table.index)

    def _move_base(self, totals: FitTotals, X: Any, y: Any, sample_weight: Any) -> float:
        if not self._design.intercept:
            raise FormulaError("balance=True moves the intercept, but the formula has none.")
        with relayed_warnings():  # the fit has given them
            rows = self._roles.experience(*self._read(X, y, sample_weight))
        weight = self._times_prior(rows.table, rows.volume)
        step = np.eye(self._design.width)[0] * (totals.actual - totals.expected) / weight.sum()
        fit = self._lines.fit
        fit = replace(fit, collective=fit.collective + step, coef=fit.coef + step)
        self._lines, self.collective_ = replace(self._lines, fit=fit), fit.collective
        return float(weight @ self._moments(self._encode(rows.table), self._codes(rows.table))[0])

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        table, fit = self.credibility_table(), self._lines.fit
        collective = {
            "term": coefficient_names(self._design),
            "estimate": fit.collective,
            "std_error": np.sqrt(np.diag(fit.collective_error)),
            "between_std": np.sqrt(np.diag(fit.between)),
        }
        caption = f"Estimates by {self._groups.name}, with 95% intervals"
        caption += " (the largest groups)" * (len(table) > _SHOWN)
        shown = table.nlargest(_SHOWN, "exposure").sort_index()
        return {"Collective": pd.DataFrame(collective), caption: shown}

    def _options(self) -> Options:
        check_choice("method", self.method, ["iterative", "unbiased"])
        check_column_name("group", 0 if self.group is None else self.group)
        if self.center not in (None, True, False):
            raise ValueError(f"center must be True, False or None, not {self.center!r}.")
        centred = self.method == "unbiased" if self.center is None else bool(self.center)
        within = supplied(self.within_variance, "within_variance")
        return Options(
            self.method, centred, within, self.between_variance, self.k, self.max_iter, self.tol
        )

    def _fit_lines(self, options: Options) -> dict[str, str]:
        lines = {"Groups": f"{len(self._groups):,} of {self.group}"}
        if self.prior is not None:
            lines["A priori rate"] = f"{self.prior}; the regression is a factor on it"
        if options.centred and self._design.intercept and len(self.center_):
            points = zip(coefficient_names(self._design)[1:], self.center_, strict=True)
            lines["Intercept at"] = ", ".join(f"{name} = {figure(x)}" for name, x in points)
        lines["Within variance"] = figure(self.within_variance_)
        estimated = self.k is None and self.between_variance is None
        lines["Between variance"] = self.method if estimated else "supplied"
        return lines

    def _lacks_terms(self) -> str | None:
        return "has a line for each group instead"

    def _priced_columns(self) -> list[str]:
        return [*super()._priced_columns(), *self._reserved_columns()]

    def _reserved_columns(self) -> list[str]:
        return [name for name in (self.group, self.prior) if isinstance(name, str)]

    def _codes(self, table: Table) -> np.ndarray:
        return self._groups.encode(table, allow_missing=self._design.allow_missing)

    def _moments(
        self, encoded: Encoded, codes: np.ndarray, *, errors: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's rate before any prior, and its error variance if that is asked for."""
        lines, fit = self._lines, self._lines.fit
        rate, error = np.zeros(len(codes)), np.zeros(len(codes))
        for rows in blocks(len(codes)):
            x, code = lines.regressors(self._design, encoded, rows), codes[rows]
            new = code < 0
            rate[rows] = (x * np.where(new[:, None], fit.collective, fit.coef[code])).sum(axis=1)
            if errors:
                new_group = fit.between + fit.collective_error
                covariance = np.where(new[:, None, None], new_group, fit.error[code])
                error[rows] = np.maximum(np.einsum("ni,nij,nj->n", x, covariance, x), 0)
        return rate + lines.known(self._design, encoded), error

    def _times_prior(self, table: Table, rate: np.ndarray) -> np.ndarray:
        prior = positive_column(table, self._prior, "prior")
        return rate if prior is None else rate * prior

    def _as_tariff(self) -> PlanTariff:
        lines = self._lines
        coef = np.vstack([lines.fit.coef, lines.fit.collective]) @ lines.transform.T
        part = regression_part(self._design, self.unseen, self._groups, coef, self._exposure)
        prior = [column_source(self._prior)] if self._prior else []
        return self._tariff_of(replace(part, multipliers=prior))

    def _rate(self, table: Table) -> np.ndarray:
        return self._times_prior(table, self._moments(self._encode(table), self._codes(table))[0])
