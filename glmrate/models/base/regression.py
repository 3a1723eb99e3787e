"""Estimators with coefficients and a covariance: their tables, intervals and residuals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmrate._distributed import total
from glmrate._threads import blocks
from glmrate.data.roles import Experience, multiply
from glmrate.data.table import Table
from glmrate.design.design import Design
from glmrate.design.effects import Effects
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link, Power
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.dispersion import critical_value, two_sided_p
from glmrate.engine.glm.statistics import Statistics
from glmrate.engine.matrix.covariance import Covariance
from glmrate.errors import check_choice, relayed_warnings
from glmrate.models.base.balance import balancing_step, require_total
from glmrate.models.base.formula import FormulaModel, Training
from glmrate.models.base.rating import Observed
from glmrate.models.base.relativities import Exhibit, base_effect
from glmrate.models.base.result import FitTotals
from glmrate.models.diagnostics.parts import FittedPart

_CAPTIONS = {
    "relativity": "Relativities",
    "odds ratio": "Odds ratios",
    "amount": "Amounts to add to the base rate",
    "linear predictor": "Effects on the linear predictor",
}


@dataclass(frozen=True)
class Estimates:
    """The coefficients, intercept first, and how sure they are."""

    coef: np.ndarray
    active: np.ndarray  # False where a column is aliased, and its coefficient 0
    covariance: Covariance
    shift: float = 0.0  # from the linear predictor of the median to that of the mean
    df: float = np.inf  # of Student's t, if the covariance has an estimated dispersion in it

    def std_errors(self, contrasts: sparse.csr_array) -> np.ndarray:
        """NaN for a combination that has aliased columns and no others."""
        errors, sizes = self.covariance.std_errors(contrasts), abs(contrasts)
        errors[(sizes @ self.active == 0) & (sizes @ ~self.active > 0)] = np.nan
        return errors

    def table(self, design: Design, confidence: float) -> pd.DataFrame:
        coef, names = self.coef, design.column_names()
        errors = self.std_errors(sparse.eye_array(len(coef), format="csr"))
        margin = critical_value(confidence, self.df) * errors
        with np.errstate(all="ignore"):
            z = coef / errors
        return pd.DataFrame(
            {
                "term": [term for term, _ in names],
                "level": pd.Series([level for _, level in names], dtype=object),
                "coef": coef,
                "std_error": errors,
                "z": z,
                "p_value": two_sided_p(z, self.df),
                "ci_low": coef - margin,
                "ci_high": coef + margin,
            }
        )


@dataclass(eq=False, repr=False)
class RegressionModel(FormulaModel):
    """`_estimate` calls `_adopt_estimates`."""

    _base_rate_at = "factors at their base and linear terms at 0"
    _base_shift = 0.0  # what balance=True adds to the linear predictor; `_estimates` stay the fit's

    def _adopt_estimates(
        self,
        training: Training,
        family: Family,
        link: Link,
        estimates: Estimates,
        dispersion: float,
    ) -> None:
        self._adopt(training, family, link)
        self._estimates, self.dispersion_ = estimates, dispersion
        self._base_shift = 0.0
        self.n_rows_ = training.experience.table.n_rows
        self.power_, self.theta_ = family.variance_power, family.shapes.get("theta")

    @property
    def coef_(self) -> np.ndarray:
        self._require_fitted()
        return self._estimates.coef[self._design.intercept :]

    @property
    def intercept_(self) -> float:
        self._require_fitted()
        return float(self._estimates.coef[0] + self._base_shift) if self._design.intercept else 0.0

    @property
    def base_rate_(self) -> float:
        self._require_fitted()
        eta = base_effect(self._design, self._estimates.coef) + self._estimates.shift
        eta += self._base_shift
        with np.errstate(all="ignore"):
            return float(self._link.inverse(np.array([eta]))[0])

    def coef_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """The coefficients, with standard errors, Wald tests and intervals.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            Columns ``term``, ``level``, ``coef``, ``std_error``, ``z``, ``p_value``, ``ci_low``
            and ``ci_high``. An aliased column's error is NaN. The error is infinite where the
            data put no limit on a coefficient, as for a level without claims. Where a GLM's
            errors rest on an estimated dispersion, ``z`` is read against Student's t.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
        >>> model.coef_table().iloc[:, :4]
                term level      coef  std_error
        0  Intercept       -0.693147   0.707107
        1       zone     B  1.098612   0.912871
        """
        self._require_fitted()
        estimates = replace(self._estimates, coef=self._priced_coef())
        return estimates.table(self._design, confidence)

    def relativities(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each level, with its interval and its exposure.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            Columns ``factor``, ``level``, ``relativity``, ``ci_low``, ``ci_high`` and
            ``exposure``. A linear term has one row, ``per unit``, and a spline a row at each point
            of a grid. ``attrs["scale"]`` says what the figures are: ``"relativity"``,
            ``"odds ratio"`` under the logit link, ``"amount"`` under the identity, or
            ``"linear predictor"``.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> gr.PoissonGLM("claims ~ zone", exposure="years").fit(book).relativities().round(2)
          factor level  relativity  ci_low  ci_high  exposure
        0   zone     A         1.0     1.0     1.00       4.0
        1   zone     B         3.0     0.5    17.95       2.0
        """
        self._require_fitted()
        exhibit = Exhibit.of(self._design, self._link)
        effect = exhibit.contrasts @ self._estimates.coef
        reach = critical_value(confidence, self._estimates.df)
        margin = reach * self._estimates.std_errors(exhibit.contrasts)
        return exhibit.table(effect, effect - margin, effect + margin)

    def predict_interval(
        self, X: Any, *, confidence: float = 0.95, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each row's expected total, with a confidence interval for that expected value.

        The interval reflects the error in the coefficients, not the randomness of claims.

        Parameters
        ----------
        X : table or array
        confidence : float, default 0.95
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027, "recall": 0}``.

        Returns
        -------
        pandas.DataFrame
            Columns ``expected``, ``ci_low`` and ``ci_high``. A row priced by ``unseen="mean"``
            has no interval.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
        >>> model.predict_interval({"zone": "B", "years": 2}).round(2)
           expected  ci_low  ci_high
        0       3.0    0.97      9.3
        """
        table, link = self._table_at(X, at), self._link
        encoded = self._encode(table)
        eta, margin = self._effects().linear_predictor(encoded), np.empty(table.n_rows)
        for rows in blocks(table.n_rows):
            margin[rows] = self._estimates.covariance.std_errors(
                self._design.model_matrix(encoded, rows)
            )
        margin[self._priced_at_mean(encoded)] = np.nan
        ends = eta + critical_value(confidence, self._estimates.df) * margin * np.array([[-1], [1]])
        if isinstance(link, Power):  # the interval stops where the link's branch does
            ends = np.where(ends * eta < 0, np.copysign(0, eta), ends)
        with np.errstate(all="ignore"):
            expected = self._expected(table, self._checked(link.inverse(eta), table))
            low, high = np.sort([self._expected(table, link.inverse(end)) for end in ends], axis=0)
        return pd.DataFrame({"expected": expected, "ci_low": low, "ci_high": high}, table.index)

    def residuals(
        self,
        X: Any,
        y: Any = None,
        kind: str = "deviance",
        *,
        sample_weight: Any = None,
        random_state: int | np.random.Generator | None = None,
    ) -> np.ndarray:
        """A residual for each row.

        Parameters
        ----------
        X : table or array
        y : array, optional
            Each row's total. Leave it out if the formula has a left side.
        kind : {"deviance", "response", "pearson", "quantile"}
            ``"response"`` is the actual total less the expected. Deviance and Pearson residuals
            include the weights but not the dispersion, so their squares add up to the deviance and
            to Pearson's statistic. Under a ``dispersion_formula`` they also include each row's
            dispersion over the typical one. Randomised quantile residuals are standard normal if
            the model is right, even for sparse counts; they are NaN where a row has no exposure or
            weight.
        sample_weight : array, optional
        random_state : int, optional
            The seed for quantile residuals.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
        >>> model.residuals(book, kind="response")
        array([ 0.5 , -0.5 ,  1.25, -1.25])
        """
        check_choice("kind", kind, ["deviance", "response", "pearson", "quantile"])
        if kind == "response":
            table = self._table(X)
            experience = replace(self._roles, weights=None).experience(table, y)
            return experience.scatter(experience.y - self._predict(experience.table), 0.0)
        observed = self._observed(X, y, sample_weight)
        if kind == "quantile":
            return observed.experience.scatter(self._quantiles(observed, random_state), np.nan)
        rows, mu = self._weighted(observed)
        if kind == "pearson":
            return observed.experience.scatter(self._family.pearson_residuals(rows, mu), 0.0)
        deviance = np.maximum(self._unit_deviance(observed)[0] * rows.weight, 0)
        return observed.experience.scatter(np.sign(rows.y - mu) * np.sqrt(deviance), 0.0)

    def _weighted(self, observed: Observed) -> tuple[Observations, np.ndarray]:
        rows, mu = self._beside(observed, self._family)
        return rows.weighted(self._precision(observed.experience.table)), mu

    def _quantiles(self, observed: Observed, random_state: Any) -> np.ndarray:
        low, high = self._family.cdf(*self._weighted(observed), self.dispersion_)
        share = low + (high - low) * np.random.default_rng(random_state).random(len(low))
        return special.ndtri(np.clip(share, 1e-16, 1 - 1e-16))

    def _effects(self) -> Effects:
        effects = Effects.of(self._design, self._estimates.coef, self._link.multiplicative)
        shift = self._estimates.shift + self._base_shift
        return replace(effects, intercept=effects.intercept + shift)

    def _priced_coef(self) -> np.ndarray:
        """The coefficients, with the intercept where balance=True left it."""
        return np.append([self.intercept_] * self._design.intercept, self.coef_)

    def _move_base(self, totals: FitTotals, X: Any, y: Any, sample_weight: Any) -> float:
        link = self._fitted_link()
        if link.name != "identity":
            require_total(totals.actual)

        def expected(step: float) -> float:
            self._base_shift = step
            return total(self._expected_total, rows)

        with relayed_warnings():  # the fit has given them
            rows = self._roles.experience(*self._read(X, y, sample_weight))
            size = total(_trials, rows) if self._family.is_chance else totals.exposure
            return expected(
                balancing_step(lambda x: expected(x) / size, link, totals.actual / size)
            )

    def _expected_total(self, rows: Experience) -> float:
        observed = Observed(rows, self._predict(rows.table))
        return float(observed.weights @ observed.expected)

    def _fitted_part(self, table: Table, y: Any, sample_weight: Any) -> FittedPart:
        """As the likelihood has it, before any step that only the prices take."""
        part = super()._fitted_part(table, y, sample_weight)
        if shift := self._estimates.shift + self._base_shift:
            part = replace(part, rows=replace(part.rows, offset=part.eta - shift))
        return replace(part, shift=shift)

    def _lacks_covariance(self) -> str | None:
        return None

    def _rate_variance(self, table: Table, loads: np.ndarray) -> float:
        with relayed_warnings():  # pricing the rows has given them
            slopes = self._slopes(table, loads)
            variance = self._coef_variance(self._gradient(table, slopes)) * self._error_scale()
        if self._estimates.shift and self._fit_totals is not None:
            # The step from the median to the mean is an estimate too, and the less sure of the two.
            weight = self._fit_totals.exposure / self.n_rows_
            more = np.expm1(self._dispersion_to_draw() / weight) - self.dispersion_ / weight
            variance += max(more, 0) / self.n_rows_ * slopes.sum() ** 2
        return variance

    def _error_scale(self) -> float:
        """From the dispersion behind the standard errors to the one that a total was seen to have.

        A large loss on a short exposure swells Pearson's, and yet moves the estimates no further
        than any other loss of its size.
        """
        seen, errors = self._simulated_dispersion, getattr(self, "pearson_dispersion_", None)
        is_scaled = np.isfinite(self._estimates.df) and self._family.scales_with_dispersion
        if not (is_scaled and seen) or getattr(self, "dispersion", None) == "mle":
            return 1.0
        return float(seen / (errors or self.dispersion_))

    def _slopes(self, table: Table, loads: np.ndarray) -> np.ndarray:
        """What `loads` @ the rates gains from each row's linear predictor."""
        rate = self._rate(table)
        with np.errstate(all="ignore"):
            slopes = loads * self._link.derivative(self._link.link(rate), rate)
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def _gradient(self, table: Table, slopes: np.ndarray) -> np.ndarray:
        encoded, design = self._encode(table), self._design
        parts = (slopes[rows] @ design.model_matrix(encoded, rows) for rows in blocks(len(slopes)))
        return sum(parts, np.zeros(design.width))

    def _coef_variance(self, gradient: np.ndarray) -> float:
        """To first order, which stays finite for a level without claims, as its rate is nil."""
        covariance = replace(self._estimates.covariance, separation=None)
        return float(covariance.std_errors(sparse.csr_array(gradient[None]))[0] ** 2)

    def _as_mean(self, expected: np.ndarray) -> np.ndarray:
        return expected * np.exp(-self._estimates.shift) if self._estimates.shift else expected

    def _totals_from(self, training: Training, statistics: Statistics) -> FitTotals:
        expected = statistics.expected * np.exp(self._estimates.shift)
        return FitTotals.of(training.experience, statistics.actual, expected, self._signed)

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Coefficients": self.coef_table().iloc[:, :6]}
        if self._design.terms:
            caption = _CAPTIONS[self._link.scale]
            if self._link.name == "cloglog":
                caption += " of -log(1 - probability)"
            tables[f"{caption}, with 95% intervals"] = self.relativities()
        return tables


def _trials(rows: Experience) -> float:
    trials = multiply(rows.trials, rows.prior_weight)
    return float(len(rows.y) if trials is None else trials.sum())
