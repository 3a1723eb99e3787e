"""A price that is a sum over perils."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmrate.data.roles import Roles, check_column_name, vector
from glmrate.data.table import Table
from glmrate.data.view import View
from glmrate.engine.simulation import Outcome
from glmrate.errors import RatingWarning, check_choice, first_few
from glmrate.models.base.balance import but_balance, is_off_balance, off_balance, wants_balance
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.base.result import FitResult, FitTotals
from glmrate.models.composite.arguments import last_step
from glmrate.models.composite.base import CompositeModel, columns_of_parts
from glmrate.models.composite.components import attributed
from glmrate.models.composite.multi_peril import fit as peril_fit
from glmrate.models.composite.multi_peril import instruments as forms
from glmrate.models.composite.multi_peril import tables as peril_tables
from glmrate.models.composite.multi_peril import two_stage_errors
from glmrate.models.composite.multi_peril.perils import (
    SLOT,
    estimators_by_peril,
    filled,
    outcomes_of,
    read_losses,
    role_of,
    total_loss,
)
from glmrate.models.composite.outcomes import priced_columns, summed_outcome
from glmrate.models.diagnostics.parts import PartRows
from glmrate.plan.core.parts import Approximation, Origin, PlanTariff
from glmrate.plan.operations import combining


@dataclass(eq=False, repr=False)
class MultiPeril(CompositeModel):
    """A model for each peril, summed; on request, each is refitted with the others' rates.

    ``y`` is a table with a loss column for each peril. The forms with instruments are those of
    Frees, Meyers and Cummings (2011), "Predictive Modeling of Multi-Peril Homeowners Insurance".

    Parameters
    ----------
    estimators : estimator or dict
        One for all perils, in whose formulas and column names ``{peril}`` stands for each peril's
        name; or one for each, by peril. They are glmrate estimators, other libraries' regressors,
        or pipelines that end in either. They are copied.
    instruments : {None, "pure_premium", "A", "B", "C"}
        The logs of first-stage rates that the second stage adds to each peril. ``"pure_premium"``:
        the other perils' pure premiums. The rest need `FrequencySeverity` models. ``"A"``: the
        others' frequencies, to its frequency. ``"B"``: its own frequency, to its severity.
        ``"C"``: both, and its own severity to its frequency.
    exposure : str, optional
        A column of ``X``, for every peril whose estimator names none. It may hold ``{peril}``. A
        peril's exposure is zero where it is not covered.
    perils : list of str, optional
        The perils of a shared estimator; by default, the columns of ``y``.
    balance : bool, default False
        Move each peril's base rate, so that its expected total on the training rows is its actual
        one. Otherwise a gap of over 3% gives a warning. ``balance_`` is actual ÷ expected in all.

    Attributes
    ----------
    perils_ : list of str
    estimators_ : dict
        The fitted model of each peril. With instruments, it needs the columns of
        `predict_instruments` to be used on its own.
    first_stage_ : dict
        Each peril's model without instruments.
    warnings_ : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5]}
    >>> losses = {"fire": [0, 400, 0, 600], "theft": [40, 0, 100, 0]}
    >>> model = gr.MultiPeril(gr.TweedieGLM("zone"), exposure="years").fit(book, losses)
    >>> model.predict_rate({"zone": ["A", "B"]}).round(2)
    array([110., 350.])
    """

    estimators: Any
    _: KW_ONLY
    instruments: str | None = None
    exposure: str | None = None
    perils: Sequence[str] | None = None
    balance: bool = False

    _title = "Multi-peril model"

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit every peril, and then its second stage if there are instruments.

        Parameters
        ----------
        X : table or array
        y : table, optional
            A loss column for each peril, named as the peril or as the left side of its formula.
            Leave it out if every formula has that left side.
        sample_weight : array, optional
            Prior weights, for every part.

        Returns
        -------
        self

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"loss_fire": [0, 400], "loss_theft": [40, 0]}
        >>> model = gr.MultiPeril(gr.TweedieGLM("loss_{peril} ~ 1"), perils=["fire", "theft"])
        >>> model.fit(book).predict(book).round(2)
        array([220., 220.])
        """
        check_choice("instruments", self.instruments, forms.FORMS)
        check_column_name("exposure", self.exposure)
        estimators = estimators_by_peril(self.estimators, self.perils, y)
        if wants_balance(self.balance):
            for model in map(last_step, estimators.values()):
                if isinstance(model, RatingModel):
                    model.balance = True
        return self._fit(*self._read_for(X, y, sample_weight, estimators), estimators)

    def predict_perils(
        self, X: Any, *, rates: bool = False, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each row's expected loss from each peril. The columns add up to `predict`.

        Parameters
        ----------
        X : table or array
        rates : bool, default False
            Give each peril's rate per unit of its exposure. These add up to `predict_rate`.
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import glmrate as gr
        >>> book, losses = {"id": [1, 2]}, {"fire": [0, 400], "theft": [40, 0]}
        >>> gr.MultiPeril(gr.TweedieGLM("1")).fit(book, losses).predict_perils(book).round(2)
            fire  theft
        0  200.0   20.0
        1  200.0   20.0
        """
        table = self._table_at(X, at)
        return pd.DataFrame(self._rates(table) if rates else self._losses(table), table.index)

    def predict_instruments(self, X: Any) -> pd.DataFrame:
        """The columns that the second stage adds: logs of the first stage's rates.

        Parameters
        ----------
        X : table or array

        Returns
        -------
        pandas.DataFrame
            Columns such as ``log_frequency_fire``. It has none if there are no instruments.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = gr.datasets.simulate_homeowners(20_000)
        >>> each = gr.TweedieGLM("loss_{peril} ~ hazard_{peril}")
        >>> model = gr.MultiPeril(each, instruments="pure_premium", perils=["fire", "wind"])
        >>> list(model.fit(book).predict_instruments(book))
        ['log_pure_premium_fire', 'log_pure_premium_wind']
        """
        table = self._instrumented(self._table(X))
        columns = {name: table.column(name) for name in forms.sources(self._first, self._form)}
        return pd.DataFrame(columns, range(table.n_rows) if table.index is None else table.index)

    def coef_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """The coefficients of every part. With instruments, the errors ignore the first stage.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            Columns ``peril`` and ``part``, those of a GLM's ``coef_table``, and ``is_instrument``.

        Examples
        --------
        >>> import glmrate as gr
        >>> book, losses = {"id": [1, 2]}, {"fire": [0, 400], "theft": [40, 0]}
        >>> gr.MultiPeril(gr.TweedieGLM("1")).fit(book, losses).coef_table().iloc[:, :5]
           peril          part       term level      coef
        0   fire  pure_premium  Intercept        5.298317
        1  theft  pure_premium  Intercept        2.995732
        """
        self._require_fitted()
        return forms.coefficients(self._final, confidence)

    def instrument_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """The instruments' coefficients, which under a log link are elasticities.

        Their errors ignore the first stage; `bootstrap` allows for it.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            Columns ``peril`` and ``part``, for what is modelled; ``instrument`` and
            ``from_peril``; and ``coef``, ``std_error``, ``z``, ``p_value``, ``ci_low`` and
            ``ci_high``. A collinear instrument has coefficient 0 and no error.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = gr.datasets.simulate_homeowners(20_000)
        >>> each = gr.TweedieGLM("loss_{peril} ~ hazard_{peril}")
        >>> model = gr.MultiPeril(each, instruments="pure_premium", perils=["fire", "wind"])
        >>> model.fit(book).instrument_table()[["peril", "instrument"]]
          peril             instrument
        0  fire  log_pure_premium_wind
        1  wind  log_pure_premium_fire
        """
        table = self.coef_table(confidence=confidence).query("is_instrument")
        origins = forms.sources(self._first, self._form)
        table = table.assign(level=[origins[name][0] for name in table["term"]])
        table = table.rename(columns={"term": "instrument", "level": "from_peril"})
        return table.drop(columns="is_instrument").reset_index(drop=True)

    def bootstrap(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        draws: int = 200,
        group: str | None = None,
        confidence: float = 0.95,
        random_state: int | np.random.Generator | None = 0,
    ) -> pd.DataFrame:
        """`coef_table`, with errors that allow for the first stage. The model is not changed.

        Each draw fits both stages again, with a random exponential weight on every row.

        Parameters
        ----------
        X, y, sample_weight
            The training data, as given to `fit`.
        draws : int, default 200
        group : str, optional
            A column whose equal values share a weight, such as the policy in a panel.
        confidence : float, default 0.95
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        pandas.DataFrame
            As `coef_table`, whose own errors are kept as ``plain_std_error``. A band whose edges
            are learnt, and so differ between draws, has no error.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = gr.datasets.simulate_homeowners(20_000)
        >>> each = gr.TweedieGLM("loss_{peril} ~ hazard_{peril}")
        >>> model = gr.MultiPeril(each, instruments="pure_premium", perils=["fire", "wind"])
        >>> model.fit(book).bootstrap(book, draws=5).query("is_instrument").shape
        (2, 12)
        """
        table = self._table(X)
        prior = 1.0 if sample_weight is None else vector(sample_weight, "sample_weight", table)
        copy = replace(self, instruments=self._form)
        estimators = two_stage_errors.with_bases_held(self._first)
        return two_stage_errors.bootstrap_table(
            self.coef_table(confidence=confidence),
            lambda weight: copy._fit(table, y, prior * weight, estimators).coef_table(),
            two_stage_errors.units_of(table, group),
            draws=draws,
            confidence=confidence,
            random_state=random_state,
        )

    def dependence(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Whether perils strike together more often than chance, or the first stage, says.

        Parameters
        ----------
        X, y
            Rows and their losses, as for `fit`.

        Returns
        -------
        pandas.DataFrame
            The table of `peril_dependence`, with and without covariates. A pair is judged on the
            rows that cover both perils.

        Examples
        --------
        >>> import glmrate as gr
        >>> book, losses = {"id": [1, 2, 3, 4]}, {"fire": [0, 0, 9, 9], "theft": [0, 0, 5, 5]}
        >>> model = gr.MultiPeril(gr.FrequencySeverity(gr.BinomialGLM("1"))).fit(book, losses)
        >>> model.dependence(book, losses)[["joint_count", "ratio", "adjusted_ratio"]].round(2)
           joint_count  ratio  adjusted_ratio
        0            2    2.0             2.0
        """
        table = self._table(X)
        losses = read_losses(y, table, self._peril_roles)[0]
        return peril_tables.dependence(table, losses, self._first)

    def relativities(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """Every peril's relativities, one under another. Instruments are held constant in them.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            Each peril's ``relativities()``, with a column ``peril``.

        Examples
        --------
        >>> import glmrate as gr
        >>> book, losses = {"zone": list("AABB")}, {"fire": [0, 4, 0, 6], "theft": [4, 0, 2, 0]}
        >>> model = gr.MultiPeril(gr.TweedieGLM("zone")).fit(book, losses)
        >>> model.relativities().query("level == 'B'")[["peril", "relativity"]].round(2)
           peril  relativity
        1   fire         1.5
        3  theft         0.5
        """
        self._require_fitted()
        return peril_tables.relativities(self._final, confidence)

    @property
    def perils_(self) -> list[str]:
        return list(self.estimators_)

    @property
    def estimators_(self) -> dict[str, Any]:
        self._require_fitted()
        return {peril: model.estimator for peril, model in self._final.items()}

    @property
    def first_stage_(self) -> dict[str, Any]:
        self._require_fitted()
        return {peril: model.estimator for peril, model in self._first.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments. A dict's are also listed as ``estimators__fire__formula`` and so on."""
        params = super().get_params(deep)
        if deep and isinstance(self.estimators, Mapping):
            for peril, estimator in self.estimators.items():
                own = estimator.get_params() if hasattr(estimator, "get_params") else {}
                params[f"estimators__{peril}"] = estimator
                params |= {f"estimators__{peril}__{name}": value for name, value in own.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set arguments, by any name that `get_params` lists."""
        nested = {key: params.pop(key) for key in list(params) if key.startswith("estimators__")}
        super().set_params(**params)
        if not isinstance(self.estimators, Mapping):
            return super().set_params(**nested)
        for key in sorted(nested, key=len):  # a new estimator before its own arguments
            peril, _, name = key.removeprefix("estimators__").partition("__")
            if peril not in self.estimators:
                raise ValueError(f"{key} names no peril. They are {first_few(self.estimators)}.")
            if name:
                self.estimators[peril].set_params(**{name: nested[key]})
            else:
                self.estimators = {**self.estimators, peril: nested[key]}
        return self

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Perils": self._totals}
        if self._has_instrument_errors():
            tables["Instruments"] = self.instrument_table().drop(columns="from_peril").iloc[:, :7]
        return tables

    def _summary_notes(self) -> list[str]:
        note = "These errors ignore the first stage. bootstrap() allows for it."
        return [note] if self._has_instrument_errors() else []

    def _total_lines(self, totals: FitTotals) -> dict[str, str]:
        return {}  # the table of perils has them

    def _has_instrument_errors(self) -> bool:
        parts = [part for model in self._final.values() for part in forms.parts(model).values()]
        return any(part.instruments and hasattr(part.model, "coef_table") for part in parts)

    def _fit(self, given: View, y: Any, sample_weight: Any, estimators: dict[str, Any]) -> Self:
        forms.check_form(self.instruments, estimators)
        warnings: list[Warning] = []
        shared = None if isinstance(self.estimators, Mapping) else self.estimators
        book = peril_fit.gather(
            given, y, sample_weight, estimators, self.exposure, shared, warnings
        )
        first = final = peril_fit.first_stage(book, estimators, warnings)
        if self.instruments is not None:
            book, final = peril_fit.second_stage(
                book, estimators, first, self.instruments, warnings
            )
        for peril, model in final.items():
            if self.balance and not model.is_ours:
                with attributed(peril):
                    model.balance_to(book.seen_by(peril), book.losses[peril], book.weight)
        self._first, self._final, self._form = first, final, self.instruments
        self._peril_roles, self._family = book.roles, peril_fit.total_family(final)
        exposures = {roles.exposure for roles in book.roles.values()}
        exposure = None if self.exposure is None or SLOT in self.exposure else self.exposure
        weights = {role_of(estimator, "weights") for estimator in estimators.values()}
        self._roles = Roles(None, _common(exposures) or exposure, _common(weights))
        self._totals = peril_tables.totals(book, final)
        self._correlation = peril_tables.correlation_of_totals(book, final)
        # Perils may differ in exposure, and the largest stands for the book's.
        exposure_total = float(self._totals["exposure"].max())
        actual, expected = (float(self._totals[name].sum()) for name in ("actual", "expected"))
        totals = FitTotals(book.table.n_rows, exposure_total, actual, expected)
        setup = peril_tables.summary_lines(book, first, self.instruments, given.n_rows)
        return self._finish(FitResult(given, totals, but_balance(warnings), setup))

    def _balance_warnings(self, result: FitResult) -> list[Warning]:
        """By peril, since gaps that cancel in the total still misprice each cover."""
        warnings: list[Warning] = []
        for row in self._totals.itertuples():
            part = self._final[row.peril]
            if part.is_ours:
                found = list(filter(is_off_balance, part.model.warnings_))
            else:
                totals = FitTotals(0, row.exposure, row.actual, row.expected)
                found = off_balance(totals, f"A {part.describe()} need not balance.")
            warnings += [RatingWarning(f"{row.peril}: {text}") for text in found]
        return warnings

    @property
    def balance_(self) -> float:
        """Actual ÷ expected over the training rows, for all perils together."""
        self._require_fitted()
        return float(self._totals["actual"].sum() / self._totals["expected"].sum())

    def _read_for(
        self, X: Any, y: Any, sample_weight: Any, estimators: dict[str, Any]
    ) -> tuple[View, Any, Any]:
        """Which columns a Dask table must give is known only once the perils are named."""
        return replace(self, estimators=estimators, perils=None)._read(X, y, sample_weight)

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        exposures = [filled(self.exposure, peril) for peril in self.estimators]
        return [*columns_of_parts(self.estimators.values(), table), *exposures]

    def _submodels(self) -> dict[str, Any]:
        return {k: v for peril, own in self._final.items() for k, v in own.submodels(peril).items()}

    def _part_rows(self, X: Any, y: Any, sample_weight: Any) -> dict[str, PartRows]:
        table, parts = self._table(X), dict[str, PartRows]()
        losses, outcomes = read_losses(y, table, self._peril_roles)
        outcomes += [name for own in self._first.values() for name in outcomes_of(own.estimator)]
        exposures = {self.exposure, *(own.exposure for own in self._final.values())}
        table = self._instrumented(table).hiding(outcomes)
        for peril, own in self._final.items():
            seen = table.hiding(exposures - {own.exposure})
            parts |= own.part_rows(peril, seen, losses[peril], sample_weight, None)
        return parts

    def _instrumented(self, table: View) -> View:
        return forms.with_instruments(table, self._first, self._form)

    def _rates(self, table: View) -> dict[str, np.ndarray]:
        table, rates = self._instrumented(table), {}
        for peril, model in self._final.items():
            with attributed(peril):
                rates[peril] = model.rate(table)
        return rates

    def _losses(self, table: View) -> dict[str, np.ndarray]:
        table, expected = self._instrumented(table), {}
        for peril, model in self._final.items():
            with attributed(peril):
                expected[peril] = peril_tables.expected_losses(table, model)
        return expected

    def _as_tariff(self) -> PlanTariff:
        total = combining.add({peril: model.tariff() for peril, model in self._final.items()})
        stages = {}
        for name, (peril, role, part) in forms.sources(self._first, self._form).items():
            stages[name] = part.tariff()
            if role == "severity":  # its exposure is the claim count, which a new policy lacks
                own = replace(stages[name].perils[0], exposure=self._first[peril].exposure)
                stages[name] = replace(stages[name], perils=[own])
        return combining.with_instruments(total, stages)

    def _approximations(self) -> list[Approximation]:
        stages = {name: own[2] for name, own in forms.sources(self._first, self._form).items()}
        return [a for name, own in (stages | self._final).items() for a in own.approximations(name)]

    def _origin(self) -> Origin:
        sides = [roles.response for roles in self._peril_roles.values()]
        total = " + ".join(f"({side.text})" for side in sides if side) if all(sides) else None
        return replace(super()._origin(), response=total, exposure=self._roles.exposure)

    def _rate(self, table: Table) -> np.ndarray:
        return np.sum(list(self._rates(View.of(table)).values()), axis=0)

    def _predict(self, table: Table) -> np.ndarray:
        return self._checked(np.sum(list(self._losses(View.of(table)).values()), axis=0), table)

    def _observed(self, X: Any, y: Any = None, sample_weight: Any = None) -> Observed:
        table, roles = self._table(X), self._roles
        total = total_loss(y, table, self._peril_roles)
        if any(model.exposure != roles.exposure for model in self._final.values()):
            cover = peril_tables.has_cover(table, self._final)
            table, roles = peril_tables.common_exposure(table, roles, cover)
        experience = replace(roles.experience(table, total, sample_weight), name="loss")
        return Observed(experience, self._predict(experience.table))

    def _list_territories(self, table: View) -> None:
        for part in (*self._first.values(), *self._final.values()):
            part.list_territories(table)

    def _outcome(self, table: Table, parameter_risk: bool = False) -> Outcome:
        rows = self._instrumented(View.of(table))
        perils = {p: (own, peril_tables.covered(rows, own)[1]) for p, own in self._final.items()}
        return summed_outcome(perils, self._correlation, parameter_risk)

    def _priced_columns(self) -> list[str]:
        return priced_columns(self._first.values())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


def _common(names: set[str | None]) -> str | None:
    return next(iter(names)) if len(names) == 1 else None
