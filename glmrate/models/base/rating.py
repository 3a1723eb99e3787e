"""The contract that every estimator keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from glmrate._checks import whole_number
from glmrate._display import Summary, figure, summarise
from glmrate._threads import one_blas_thread, thread_count
from glmrate.data.dask_table import (
    DistributedTable,
    Partitioned,
    lazy_on_dask,
    open_table,
    read_columns,
)
from glmrate.data.roles import Cap, Experience, Roles, multiply
from glmrate.data.table import Table, as_table, refuse_dask
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.simulation import Outcome, run_trials
from glmrate.errors import DataError, relayed_warnings, warn
from glmrate.models.base.balance import is_balanced, off_balance, wants_balance
from glmrate.models.base.deviance import deviances
from glmrate.models.base.docstrings import filled
from glmrate.models.base.response import choose_link, random_rows, rate_form
from glmrate.models.base.result import FitResult, FitTotals
from glmrate.models.base.searches import check_search
from glmrate.models.base.simulation import Simulation
from glmrate.models.diagnostics.add1 import rank_candidates
from glmrate.models.diagnostics.influence import influence_table, vif_table
from glmrate.models.diagnostics.parts import PartRows
from glmrate.plan.core.parts import Approximation, Origin, Part, Peril, PlanTariff
from glmrate.plan.offset import around, warn_of_disputed_ends, warn_of_lost_levels
from glmrate.plan.operations.averaging import Mix, average
from glmrate.plan.plan import RatingPlan


@dataclass(frozen=True)
class Observed:
    """A fitted model beside what happened, on the rows that have exposure and weight."""

    experience: Experience
    expected: np.ndarray

    @property
    def table(self) -> Table:
        return self.experience.table

    @property
    def actual(self) -> np.ndarray:
        return self.experience.y

    @property
    def exposure(self) -> np.ndarray:
        """Exposure times trials, or ones."""
        size = multiply(self.experience.exposure, self.experience.trials)
        return np.ones_like(self.expected, float) if size is None else size

    @property
    def weights(self) -> np.ndarray:
        """Prior weights, or ones. They multiply actual, expected and exposure alike."""
        prior = self.experience.prior_weight
        return np.ones_like(self.expected, float) if prior is None else prior

    def totals(self, signed: bool) -> FitTotals:
        weights = self.weights
        return FitTotals.of(self.experience, weights @ self.actual, weights @ self.expected, signed)


class RatingModel(RegressorMixin, BaseEstimator):
    """Fitting, scoring and the summary, on top of a subclass's `_estimate` and `_rate`.

    `_estimate` sets `_roles` and `_family`. Whatever a fit sets is saved with the model, and is
    listed in `io.saving.schema`.
    """

    _roles: Roles
    _family: Family  # whose deviance `score` uses
    _columns: list[str]
    _signed = False  # y had negative values, so a negative rate is no surprise
    _fit_totals: FitTotals  # None in a model that release 0.1 saved
    _title: str
    _simulated_dispersion: float | None = None  # the variance seen, where `dispersion_` is not it
    _notes: Sequence[str] = ()
    _base_rate_at: str | None = None  # which risk pays `base_rate_`, if the summary shows it
    _why_off_balance = (
        "This family and link need not balance, and a few large rows or a missing term widen the "
        "gap."
    )
    balance: bool
    warnings_: list[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = cls.__doc__ and filled(cls.__doc__)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table or array
            A pandas, polars or pyarrow table, a dict of columns, or an array whose columns are
            ``x0``, ``x1`` and so on; for most estimators also a Dask table. It is never changed.
            Its rows are policies or cells, and for credibility, each group's periods.
        y : array, optional
            Each row's total: its claims, or its loss. With ``weights=`` it is already a rate.
            Leave it out if the formula has a left side.
        sample_weight : array, optional
            Prior weights, which multiply any others and divide a row's variance. For counts, a
            weight of 2 is twice the data.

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
        balance = wants_balance(self.balance)
        if self._cap() is not None:  # a new fit is of the losses as they are given
            self._roles = replace(self._roles, cap=None)
        with one_blas_thread():
            result = self._estimate(X, y, sample_weight)
            if balance and not is_balanced(result.totals):
                result = result.balanced(self._move_base(result.totals, X, y, sample_weight))
        return self._finish(result)

    @property
    def balance_(self) -> float:
        """Actual ÷ expected over the training rows. NaN for a ``y`` of both signs."""
        self._require_fitted()
        if self._fit_totals is None:  # release 0.1 kept it only as the summary shows it
            return float(self._summary_lines.get("Actual / expected", "nan").replace("n/a", "nan"))
        return self._fit_totals.balance

    @lazy_on_dask
    def predict(self, X: Any, *, at: Mapping[str, Any] | None = None) -> np.ndarray:
        """The expected total of each row, exposure included.

        Parameters
        ----------
        X : table or array
            With the rating variables, and the exposure if the model has one.
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027, "recall": 0}``.

        Returns
        -------
        numpy.ndarray
            Or a lazy series, for a Dask DataFrame.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> gr.PoissonGLM("claims ~ zone", exposure="years").fit(book).predict(book)
        array([0.5 , 1.5 , 0.75, 2.25])
        """
        return self._predict(self._table_at(X, at))

    @lazy_on_dask
    def predict_rate(self, X: Any, *, at: Mapping[str, Any] | None = None) -> np.ndarray:
        """The expected value of each row per unit of exposure.

        Parameters
        ----------
        X : table or array
            With the rating variables. It needs no exposure.
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027, "recall": 0}``.

        Returns
        -------
        numpy.ndarray
            Or a lazy series, for a Dask DataFrame.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> gr.PoissonGLM("claims ~ zone", exposure="years").fit(book).predict_rate({"zone": "B"})
        array([1.5])
        """
        table = self._table_at(X, at)
        return self._checked(self._rate(table), table)

    def simulate(
        self,
        X: Any,
        *,
        n_trials: int = 10_000,
        random_state: int | np.random.Generator | None = None,
        at: Mapping[str, Any] | None = None,
        parameter_risk: bool = False,
    ) -> Simulation:
        """Draw the total of a book many times, with the variance that was seen in training.

        Parameters
        ----------
        X : table or array
            The book, with its exposure. Under ``weights=``, a row counts as its weight times y.
        n_trials : int, default 10,000
        random_state : int or numpy.random.Generator, optional
            The seed.
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027, "recall": 0}``.
        parameter_risk : bool, default False
            Also draw the error that the coefficients and the groups' effects leave in the book's
            expected total. Otherwise the fitted rates are taken as the truth.

        Returns
        -------
        Simulation
            The totals, with their quantiles and tail means.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
        >>> model.simulate(book, random_state=0).quantile(0.95)
        9.0
        """
        n_trials = whole_number("n_trials", n_trials, 2)
        if not isinstance(parameter_risk, bool | np.bool_):
            raise ValueError(f"parameter_risk must be True or False, not {parameter_risk!r}.")
        outcome = self._outcome(self._table_at(X, at), bool(parameter_risk))
        rng = np.random.default_rng(random_state)
        threads = thread_count(getattr(self, "n_jobs", None))
        return Simulation(run_trials(outcome, n_trials, rng, threads), outcome.expected)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The share of deviance explained, against one rate fitted to these same rows.

        Parameters
        ----------
        X : table or array
        y : array, optional
            Each row's total. Leave it out if the formula has a left side.
        sample_weight : array, optional

        Returns
        -------
        float
            1 is a perfect fit, and below 0 is worse than one rate for all.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> round(gr.PoissonGLM("claims ~ zone", exposure="years").fit(book).score(book), 3)
        0.34
        """
        deviance, null = deviances(self, X, y, sample_weight)
        check_search(self)
        return 1 - deviance / null if null > 0 else float(deviance == 0)

    def add1(
        self,
        X: Any,
        y: Any = None,
        *,
        candidates: Sequence[str] | None = None,
        interactions: bool = False,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Rank the terms that the model lacks, by score tests that need no refit.

        Parameters
        ----------
        X, y, sample_weight
            The training data, as given to `fit`, with the columns to try.
        candidates : list of str, optional
            Columns or terms, read as a formula reads them: ``"age"`` is a straight line, and
            ``"band(age, 5)"`` is not. By default, every column with no role, numbers in bands.
        interactions : bool, default False
            Also try each pair of the model's own variables.

        Returns
        -------
        pandas.DataFrame
            Best first: the ``term``, to paste into the formula; the ``df`` that it adds; Rao's
            ``statistic`` over Pearson's dispersion; and a ``p_value`` that allows for thin levels
            and large losses. A composite model's has a row for each ``part``. Identifiers and
            leaks are not ranked: a warning and ``attrs["left_out"]`` name them.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = gr.datasets.simulate_motor(20_000)
        >>> model = gr.PoissonGLM("claims ~ area", exposure="exposure").fit(book)
        >>> model.add1(book, candidates=["fuel", "band(driver_age, 8)"])[["term", "df"]]
                          term  df
        0  band(driver_age, 8)   7
        1                 fuel   2
        """
        self._require_fitted()
        with one_blas_thread():
            return rank_candidates(self, X, y, sample_weight, candidates, interactions)

    def influence(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> pd.DataFrame:
        """How far each training row pulls the fit. It is for the GLMs, `GLMM` and composites.

        Parameters
        ----------
        X, y, sample_weight
            The training data, as given to `fit`.

        Returns
        -------
        pandas.DataFrame
            Each row's ``leverage`` and ``cooks_distance``, as R has them, under the index of `X`.
            A composite model's has the rows of each ``part``, one part under another.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
        >>> model.influence(book).leverage.round(2).tolist()
        [0.25, 0.75, 0.25, 0.75]
        """
        self._require_fitted()
        with one_blas_thread():
            return influence_table(self, X, y, sample_weight)

    def vif(self) -> pd.DataFrame:
        """How much the other terms inflate each term's variance. It is for unpenalised regressions.

        Returns
        -------
        pandas.DataFrame
            Each ``term``, its ``df``, and its generalised variance inflation factor, ``gvif``,
            which is infinite if it has an aliased column. ``error_inflation``, its root of order
            2 × df, is the factor on a standard error, and can be compared between terms. A
            composite model's has the terms of each ``part``.

        Examples
        --------
        >>> import glmrate as gr
        >>> line = {"a": [0, 1, 2, 3], "b": [0, 2, 1, 3], "y": [1.0, 2.0, 4.0, 6.0]}
        >>> gr.GLM("y ~ a + b", family="gaussian").fit(line).vif().gvif.round(2).tolist()
        [2.78, 2.78]
        """
        self._require_fitted()
        with one_blas_thread():
            return vif_table(self)

    def to_plan(
        self,
        at: Mapping[str, Any] | None = None,
        *,
        average_over: str | Sequence[str] | None = None,
        X: Any = None,
    ) -> RatingPlan:
        """A base rate and tables that price as this model does, to edit, file and deploy.

        Parameters
        ----------
        at : dict, optional
            Control variables, each with the value to hold it at. The plan does not read them.
        average_over : list of str, optional
            Columns, such as a protected one, that the plan is not to read. Each policy pays its
            mean price over their mix in the training rows, by exposure. Columns that no term
            crosses are mixed independently.
        X : table, optional
            Policies to take that mix from instead, jointly. A number with very many values, or
            one inside an expression, needs them.

        Returns
        -------
        RatingPlan

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
        >>> model.to_plan()
        <RatingPlan: base rate 0.5, 1 table>
        >>> model.to_plan(at={"zone": "B"})
        <RatingPlan: base rate 1.5, 0 tables, 1 edit>
        >>> model.to_plan(average_over=["zone"])
        <RatingPlan: base rate 0.833333, 0 tables, 1 edit>
        """
        self._require_fitted()
        tariff = self._as_tariff()
        for current in self._offset_plans():
            warn_of_lost_levels(current, tariff)
            warn_of_disputed_ends(current, tariff)
        plan = RatingPlan(tariff, self._origin(), (), self._approximations())._held(at)
        if average_over is None or (isinstance(average_over, list | tuple) and not average_over):
            if X is not None:
                raise ValueError("X= gives the mix for average_over=, so name its columns too.")
            return plan
        # A severity's rows are weighted by their claims, which is not the book's mix.
        parts = [own for label, own in self._submodels().items() if not label.endswith("severity")]
        ours = [own for own in parts[::-1] if isinstance(own, RatingModel)]
        mixes = {name: mix for own in ours for name, mix in own._curve_mixes().items()}
        book = None if X is None else self._table(X)
        left_out = [n for own in self._submodels().values() for n in getattr(own, "left_out_", [])]
        return plan._changed(*average(plan._tariff, average_over, mixes, book, left_out))

    def summary(self) -> Summary:
        """What was modelled, how well it fits, the estimates, and any warnings.

        The tables are the estimator's own: coefficients and relativities, variances, priors, the
        largest groups or the perils. The parts of a composite model have summaries too.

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
        tables, notes = self._summary_tables(), self._summary_notes()
        return summarise(self._title, self._summary_lines, tables, notes, self.warnings_)

    def _finish(self, result: FitResult) -> Self:
        """Where every fit ends. It warns last, so that the fit survives a warning made an error."""
        self._columns, self._named = result.table.names, not result.table.is_array
        self._simulated_dispersion = self._simulated_dispersion  # a saved model holds even a None
        self._fit_totals, self._notes = result.totals, list(result.notes)
        self._summary_lines = {
            **result.setup,
            **self._total_lines(result.totals),
            **result.findings,
        }
        if before := result.unbalanced:
            self._summary_lines["Balanced"] = (
                f"the base rate was moved after the fit, which expected {figure(before.expected)} "
                f"of an actual {figure(before.actual)}"
            )
        result = replace(result, warnings=[*result.warnings, *self._balance_warnings(result)])
        # The warning about indexes was given when y was read.
        self.warnings_ = [*filter(None, [result.table.index_warning]), *map(str, result.warnings)]
        for warning in result.warnings:
            warn(str(warning), type(warning))
        return self

    def _balance_warnings(self, result: FitResult) -> list[Warning]:
        return off_balance(result.totals, self._why_off_balance, result.gap_by_chance)

    def _total_lines(self, totals: FitTotals) -> dict[str, str]:
        lines = {"Observed mean": figure(totals.actual / totals.exposure)}
        if not np.isnan(totals.balance):
            lines["Actual / expected"] = f"{totals.balance:.4f}"
        if self._base_rate_at:
            lines["Base rate"] = f"{figure(self.base_rate_)}, with {self._base_rate_at}"
        return lines

    # What a subclass supplies or refines.

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        """Check the options, read the rows, and set the fitted attributes."""
        raise NotImplementedError

    def _move_base(self, totals: FitTotals, X: Any, y: Any, sample_weight: Any) -> float:
        """Make the training rows' expected total their actual one, and return it."""
        raise NotImplementedError

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        raise NotImplementedError

    def _summary_notes(self) -> Sequence[str]:
        return self._notes

    def _rate(self, table: Table) -> np.ndarray:
        raise NotImplementedError

    def _as_tariff(self) -> PlanTariff:
        raise NotImplementedError(f"A {type(self).__name__} cannot be written as tables.")

    def _curve_mixes(self) -> dict[str, Mix]:
        """By column, the training rows' values of each number that has few, with their exposure."""
        return {}

    def _approximations(self) -> list[Approximation]:
        """How far those tables are from the model, if they are not exact."""
        return []

    def _origin(self) -> Origin:
        formula, name = getattr(self, "formula", None), type(self).__name__
        model = f"{vars(self).get('_title', name)}: {formula}" if formula else name
        response, judge = self._roles.response, self._family.judge
        plans = self._offset_plans()
        labels = {name: text for plan in plans for name, text in plan.labels.items()}
        model += ", as changes to a plan" * bool(plans)
        text = response.text if response else None
        return Origin(model, text, self._roles.weights, judge, labels=labels)

    def _offset_plan(self) -> RatingPlan | None:
        """The plan that it was fitted around."""
        return None

    def _offset_plans(self) -> list[RatingPlan]:
        """Those of all its parts."""
        parts = (own for own in self._submodels().values() if isinstance(own, RatingModel))
        return list(dict.fromkeys(filter(None, (own._offset_plan() for own in parts))))

    def _tariff_of(self, part: Part) -> PlanTariff:
        """One part, with exposure and trials applied as `_expected` applies them."""
        exposure, trials = self._roles.exposure, self._roles.trials
        if self._family.is_chance:
            part, exposure = replace(part, period=exposure), trials
        tariff = PlanTariff([Peril([part], exposure)], signed=self._signed)
        return tariff if (plan := self._offset_plan()) is None else around(plan, tariff)

    def _outcome(self, table: Table, parameter_risk: bool = False) -> Outcome:
        """The book's random total."""
        rows = self._random_rows(table)
        if not parameter_risk:
            return rows
        return rows.uncertain(self._rate_variance(table, self._total_by_rate(table)))

    def _random_rows(self, table: Table) -> Outcome:
        """By default they are independent, of the model's family."""
        expected, dispersion = self._predict(table), self._dispersion_to_draw()
        return random_rows(table, self._roles, self._family, expected, dispersion)

    def _precision(self, table: Table) -> np.ndarray | None:
        """The typical dispersion over each row's, where the rows differ in theirs."""
        return None

    def _dispersion_to_draw(self) -> float:
        seen = self._simulated_dispersion
        return getattr(self, "dispersion_", np.nan) if seen is None else seen

    def _rate_variance(self, table: Table, loads: np.ndarray) -> float:
        """The variance of `loads` @ the rows' rates, from what is unknown of the parameters."""
        raise ValueError(
            f"{type(self).__name__} gives its estimates no errors, so it has no parameter risk to "
            "draw. Leave out parameter_risk, or fit the same terms as a GLM."
        )

    def _total_by_rate(self, table: Table) -> np.ndarray:
        """What the book's expected total gains from each row's rate."""
        loads = np.ones(table.n_rows)
        for role in ("exposure", "trials", "weights"):
            if (amounts := self._roles.amounts(table, role)) is not None:
                loads = loads * amounts
                if role == "exposure" and self._family.is_chance:
                    with relayed_warnings():  # pricing the rows has given them
                        loads *= np.exp(-amounts * self._rate(table))
        return loads

    def _priced_columns(self) -> list[str]:
        """The columns that `at` may hold."""
        return self._columns

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        """All that `fit` reads from a Dask table, or None if it needs its rows in memory."""
        return None

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
        """The arguments of `fit`. Those of a Dask table stay in their partitions."""
        table = open_table(X)
        if not isinstance(table, Partitioned | DistributedTable):
            return table, y, sample_weight
        if (wanted := self._columns_to_fit(cast(Table, table))) is None:
            refuse_dask(type(self).__name__)
        return read_columns(table, wanted, y=y, sample_weight=sample_weight)

    def _columns_to_price(self) -> list[str] | None:
        """All that `predict` reads from a Dask table, or None if that may be any column."""
        self._require_fitted()
        return None

    def _expected(self, table: Table, rate: np.ndarray) -> np.ndarray:
        exposure, trials = (self._roles.amounts(table, role) for role in ("exposure", "trials"))
        if exposure is not None:
            rate = -np.expm1(-exposure * rate) if self._family.is_chance else exposure * rate
        return rate if trials is None else trials * rate

    def _null_model(self, experience: Experience) -> tuple[Observations, Link]:
        """The rows and the link for a fit of one rate, with any offsets that it keeps."""
        link = choose_link(None, self._family, self._roles.exposure is not None)
        return rate_form(experience, self._family), link

    def _as_mean(self, expected: np.ndarray) -> np.ndarray:
        """What the family's deviance compares y with, if that is not its expected value."""
        return expected

    def _submodels(self) -> dict[str, Any]:
        """The estimators that it is made of, by label. One that has no parts has no label."""
        return {"": self}

    def _part_rows(self, X: Any, y: Any, sample_weight: Any) -> dict[str, PartRows]:
        """What each of the `_submodels` is fitted on."""
        return {"": PartRows(self, self._table(X), y, sample_weight)}

    # Each of these says why a diagnostic has no meaning here, or else gives None.

    def _lacks_terms(self) -> str | None:
        return "has only the rates of its groups"

    def _lacks_leverage(self) -> str | None:
        return "is not one"

    def _lacks_covariance(self) -> str | None:
        return "has none"

    # What scorers, reports and composite models call.

    def _cap(self) -> Cap | None:
        """Of a fitted severity, whose diagnostics must read the losses as its fit did."""
        return self._roles.cap if "_roles" in vars(self) else None

    def _table(self, X: Any) -> Table:
        self._require_fitted()
        return as_table(X, self._columns, type(self).__name__)

    def _table_at(self, X: Any, at: Mapping[str, Any] | None) -> Table:
        table = self._table(X)
        return table if at is None else table.holding(at, self._priced_columns())

    def _predict(self, table: Table) -> np.ndarray:
        return self._expected(table, self._checked(self._rate(table), table))

    def _observed(self, X: Any, y: Any = None, sample_weight: Any = None) -> Observed:
        table = self._table(X)
        experience = self._roles.experience(table, y, sample_weight)
        return Observed(experience, self._predict(experience.table))

    def _unit_deviance(
        self, observed: Observed, family: Family | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's unit deviance and its weight, under the model's family or another."""
        family = family or self._family
        rows, mu = self._beside(observed, family)
        if not family.admits(mu) and (mu < 0).any():
            raise DataError(
                f"The model's rate is negative in {observed.table.where(mu < 0)}, "
                f"so it has no {family.name} deviance."
            )
        with np.errstate(divide="ignore"):
            return family.unit_deviance(rows, mu), rows.weight

    def _beside(self, observed: Observed, family: Family) -> tuple[Observations, np.ndarray]:
        """The rows and their means, on the scale of the rate."""
        experience = observed.experience
        if not family.is_chance and experience.trials is not None:
            experience = replace(experience, exposure=observed.exposure, trials=None)
        rows = rate_form(experience, family)
        mean = self._as_mean(observed.expected) if family == self._family else observed.expected
        return rows, mean if rows.size is None else mean / rows.size

    def _checked(self, rate: np.ndarray, table: Table) -> np.ndarray:
        low, high = rate.min(initial=0), rate.max(initial=0)
        if not np.isfinite(low + high):
            raise DataError(
                f"The rate overflows or is undefined in {table.where(~np.isfinite(rate))}. "
                "Their values lie far outside the training rows': correct them, or clip() the term."
            )
        if low < 0 and not self._signed:
            warn(f"The rate is negative in {table.where(rate < 0)}, down to {low:.4g}.")
        if high > 1 and self._family.is_chance and self._roles.exposure is None:
            warn(f"The probability is above 1 in {table.where(rate > 1)}, up to {high:.4g}.")
        return rate

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    # scikit-learn and notebooks.

    @property
    def n_features_in_(self) -> int:
        self._require_fitted()
        return len(self._columns)

    @property
    def feature_names_in_(self) -> np.ndarray:
        self._require_fitted()
        if not self._named:
            raise AttributeError("The model was fitted on an array, whose columns have no names.")
        return np.array(self._columns, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return "_columns" in vars(self)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        if self.__sklearn_is_fitted__():
            return self.summary()._repr_html_()
        return estimator_html_repr(self)
