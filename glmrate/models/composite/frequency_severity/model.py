"""Pure premium as claim frequency times severity."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmrate._checks import is_real
from glmrate._display import figure
from glmrate.data.dask_table import lazy_on_dask
from glmrate.data.roles import Cap, Experience, Roles, check_column_name
from glmrate.data.table import Table
from glmrate.data.view import View
from glmrate.design.claim_free import BorrowingDesign, borrowing, join_other
from glmrate.design.penalised.ordering import join_neighbours
from glmrate.design.relativities import Legend
from glmrate.engine.simulation import Outcome, Sum
from glmrate.errors import DataError, RatingWarning, check_choice, count, first_few, warn
from glmrate.models.base.balance import but_balance, is_balanced, wants_balance
from glmrate.models.base.formula import FormulaModel
from glmrate.models.base.result import FitResult, FitTotals
from glmrate.models.bayes.model import BayesianGLM
from glmrate.models.composite.arguments import (
    check_part,
    last_step,
    left_side,
    option,
    takes_every_column,
)
from glmrate.models.composite.base import (
    CompositeModel,
    columns_of_parts,
    loss_family,
    without_outcomes,
)
from glmrate.models.composite.components import Component, attributed, refuse_outcomes
from glmrate.models.composite.frequency_severity import claim_counts
from glmrate.models.composite.frequency_severity.claim_counts import Claims
from glmrate.models.composite.frequency_severity.product_table import (
    product_table,
    severity_exposure,
)
from glmrate.models.composite.outcomes import compound_outcome, priced_columns
from glmrate.models.diagnostics.parts import PartRows
from glmrate.models.glm.models import BinomialGLM, GammaGLM
from glmrate.models.glm.penalised.model import PenalisedModel
from glmrate.plan.core.parts import Approximation, Origin, PlanTariff
from glmrate.plan.operations import combining


@dataclass(frozen=True)
class SecondStage:
    """The instruments to add to each part. A part that gets none is kept from `first`."""

    first: "FrequencySeverity"
    frequency: Sequence[str]
    severity: Sequence[str]


@dataclass(eq=False, repr=False)
class FrequencySeverity(CompositeModel):
    """Expected loss as the product of a frequency model and a severity model.

    ``y`` is each row's loss. Severity is fitted on the rows with claims, weighted by their count,
    and every row is scored: a level without claims gets the mean severity relativity.

    Parameters
    ----------
    frequency : estimator
        A model of counts, or a binomial model of whether a row has a loss. Each part is a glmrate
        estimator, another library's regressor, or a pipeline that ends in either. It is copied.
    severity : estimator, optional
        A model of the loss per claim; by default, one mean for all. Its formula's left side, if it
        has one, is the row's total loss.
    claims : str, optional
        The column of claim counts, which only `fit` needs. Without it, or with a binomial
        frequency, a row with a loss is one claim.
    nil_claims : {"raise", "exclude"}, default "raise"
        ``"exclude"`` takes the claims of rows without a loss out of both parts.
    exposure : str, optional
        A column of ``X``; by default the frequency's. Another library's regressor is fitted on
        rates, weighted by exposure or by claims.
    cap : float, optional
        Fit severity with each row's loss limited to this much a claim. The excess is put back as
        one load on every row.
    excess : str, optional
        In place of `cap`, a column with the part of each row's loss that lies above a cap, as
        `join_claims` makes. This caps claim by claim where a row has several.
    {balance}

    Attributes
    ----------
    frequency_, severity_ : estimator
        The fitted parts. ``severity_`` is of capped losses, and without the load. Its ``score``,
        ``residuals`` and ``drop1`` cap the losses that they are given.
    load_ : float
        Total loss over total capped loss.
    base_rate_ : float
        The product of the parts' base rates and the load, and any move by ``balance``.
    warnings_ : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> model = gr.FrequencySeverity(
    ...     gr.PoissonGLM("zone", exposure="years"), severity=gr.GammaGLM("zone"), claims="claims"
    ... ).fit(book, [100, 300, 500, 400])
    >>> model.predict_rate({"zone": ["A", "B"]}).round(2)
    array([100., 450.])
    """

    frequency: Any
    _: KW_ONLY
    severity: Any = None
    claims: str | None = None
    nil_claims: str = "raise"
    exposure: str | None = None
    cap: float | None = None
    excess: str | None = None
    balance: bool = False

    _title = "Frequency-severity model"
    _balancing = 1.0  # what balance=True multiplies the severity by

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit both parts.

        Parameters
        ----------
        X : table or array
        y : array, optional
            Each row's loss. Leave it out if the severity's formula has a left side.
        sample_weight : array, optional
            Prior weights, for both parts.

        Returns
        -------
        self

        Examples
        --------
        >>> import glmrate as gr
        >>> model = gr.FrequencySeverity(gr.PoissonGLM("1"), claims="claims", cap=500)
        >>> model.fit({"claims": [0, 1, 2, 1]}, [0, 100, 400, 1500]).load_
        2.0
        """
        return self._fit(*self._read(X, y, sample_weight))

    @lazy_on_dask
    def predict_frequency(self, X: Any, *, at: Mapping[str, Any] | None = None) -> np.ndarray:
        """Each row's expected claims per unit of exposure.

        Parameters
        ----------
        X : table or array
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"claims": [0, 1, 2], "years": [1, 2, 3]}
        >>> model = gr.FrequencySeverity(gr.PoissonGLM("1"), claims="claims", exposure="years")
        >>> model.fit(book, [0, 100, 500]).predict_frequency(book).round(2)
        array([0.5, 0.5, 0.5])
        """
        table = self._table_at(X, at)
        return self._frequency.rate(table)

    @lazy_on_dask
    def predict_severity(self, X: Any, *, at: Mapping[str, Any] | None = None) -> np.ndarray:
        """Each row's expected loss per claim, with any load for capped losses.

        Parameters
        ----------
        X : table or array
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"claims": [0, 1, 2]}
        >>> model = gr.FrequencySeverity(gr.PoissonGLM("1"), claims="claims")
        >>> model.fit(book, [0, 100, 500]).predict_severity(book).round(2)
        array([200., 200., 200.])
        """
        table = self._table_at(X, at)
        return self._severity.rate(table) * self._whole_load

    def relativities(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each level: its frequency and severity relativities, and their product.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            Columns ``factor``, ``level``, ``relativity`` (the product), ``ci_low``, ``ci_high``,
            ``exposure``, ``frequency`` and ``severity``. The interval takes the parts to be
            independent. The product is NaN unless both parts have effects that multiply; with a
            logit frequency it is an odds ratio times a relativity, as ``attrs["scale"]`` says.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> parts = gr.PoissonGLM("zone", exposure="years"), gr.GammaGLM("zone")
        >>> model = gr.FrequencySeverity(parts[0], severity=parts[1], claims="claims")
        >>> table = model.fit(book, [100, 300, 500, 400]).relativities()
        >>> table[["level", "frequency", "severity", "relativity"]].round(2)
          level  frequency  severity  relativity
        0     A        1.0       1.0         1.0
        1     B        3.0       1.5         4.5
        """
        self._require_fitted()
        return product_table(self._frequency, self._severity, self._cell_exposure, confidence)

    @property
    def frequency_(self) -> Any:
        self._require_fitted()
        return self._frequency.estimator

    @property
    def severity_(self) -> Any:
        self._require_fitted()
        return self._severity.estimator

    @property
    def base_rate_(self) -> float:
        self._require_fitted()
        return self._frequency.base_rate * self._severity.base_rate * self._whole_load

    @property
    def _whole_load(self) -> float:
        return self.load_ * self._balancing

    @property
    def _why_off_balance(self) -> str:  # type: ignore[override]
        parts = [
            f"The {role}'s own is {part.model.balance_:.3f}."
            for role, part in self._parts.items()
            if part.is_ours
        ]
        return " ".join([*parts, "A product need not balance even where its parts do."])

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        table = self.relativities()
        shown = ["factor", "level", "frequency", "severity", "relativity", "ci_low", "ci_high"]
        caption = f"Relativities ({Legend.of(table).scale}), with 95% intervals"
        caption = caption.replace(" (relativity)", "")
        return {caption: table[[*shown, "exposure"]]} if len(table) else {}

    def _summary_notes(self) -> list[str]:
        by_part = (getattr(part.model, "_notes", []) for part in self._parts.values())
        return list(dict.fromkeys(note for notes in by_part for note in notes))

    def _total_lines(self, totals: FitTotals) -> dict[str, str]:
        return {"Actual / expected": super()._total_lines(totals).get("Actual / expected", "n/a")}

    @property
    def _parts(self) -> dict[str, Component]:
        return {"frequency": self._frequency, "severity": self._severity}

    def _as_tariff(self) -> PlanTariff:
        frequency, severity = self._frequency.tariff(), self._severity.tariff()
        # Around a plan, the severity's tables no longer have the rows that were measured.
        exposure = {} if self._severity.model._offset_plans() else self._cell_exposure
        return combining.multiply(frequency, severity, self._whole_load, exposure)

    def _approximations(self) -> list[Approximation]:
        return [own for role, part in self._parts.items() for own in part.approximations(role)]

    def _origin(self) -> Origin:
        model = " × ".join(part.describe() for part in self._parts.values())
        return replace(super()._origin(), model=model)

    def _rate(self, table: Table) -> np.ndarray:
        return self.predict_frequency(table) * self.predict_severity(table)

    def _predict(self, table: Table) -> np.ndarray:
        expected = self._frequency.expected(View.of(table)) * self.predict_severity(table)
        return self._checked(expected, table)

    def _list_territories(self, table: View) -> None:
        for part in self._parts.values():
            part.list_territories(table)

    def _outcome(self, table: Table, parameter_risk: bool = False) -> Outcome:
        parts = self._frequency, self._severity
        outcome = compound_outcome(*parts, self.load_, View.of(table), parameter_risk)
        return Sum([outcome], self._balancing)

    def _priced_columns(self) -> list[str]:
        return [name for name in priced_columns(self._parts.values()) if name != self.claims]

    def _submodels(self) -> dict[str, Any]:
        return self._frequency.submodels("frequency") | self._severity.submodels("severity")

    def _part_rows(self, X: Any, y: Any, sample_weight: Any) -> dict[str, PartRows]:
        given, roles, frequency, severity = self._table(X), self._roles, *self._parts.values()
        rows = roles.experience(given, y, sample_weight)
        claims = self._read_claims(given, rows, roles)
        table, claimed = (
            View.of(rows.table).hiding(self._outcomes()),
            np.flatnonzero(claims.counted),
        )
        weight = _other_weights(frequency, rows, roles)
        parts = frequency.part_rows("frequency", table, claims.counted, weight, rows.kept)
        loss = claim_counts.capped_loss(rows, claims, self.cap, self.excess)[claimed]
        if severity.is_ours and severity.model._roles.cap is not None:  # it caps them itself
            loss = rows.y[claimed]
        table = table.hiding({*roles.columns, *_role_columns(self.frequency)}).take(claimed)
        weight = _other_weights(severity, rows, roles)
        weight = None if weight is None else weight[claimed]
        positions = claimed if rows.kept is None else rows.kept[claimed]
        return parts | severity.part_rows("severity", table, loss, weight, positions)

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        self._checked_roles()
        parts = [part for part in (self.frequency, self.severity) if part is not None]
        return [*columns_of_parts(parts, table), self.claims, self.excess, self.exposure]

    def _fit(self, given: View, y: Any, weight: Any, stage: SecondStage | None = None) -> Self:
        roles, warnings = self._checked_roles(), list[Warning]()
        rows = roles.experience(given, y, weight)
        claims = self._read_claims(given, rows, roles)
        table = View.of(rows.table).hiding(self._outcomes())
        if self._takes_every_column():
            table = without_outcomes(table, [rows.y, claims.reported], warnings)
        capped = claim_counts.capped_loss(rows, claims, self.cap, self.excess)

        with attributed("Frequency", warnings):
            frequency = self._fit_frequency(table, rows, roles, claims, stage)
            refuse_outcomes(frequency, self._outcomes())
        with attributed("Severity", warnings):
            severity = self._fit_severity(table, rows, roles, claims, capped, frequency, stage)
        warnings += _levels_without_claims(severity)

        prior = np.ones_like(capped) if rows.prior_weight is None else rows.prior_weight
        actual = float(prior @ rows.y)
        load = actual / float(prior @ capped)
        with attributed("Severity", warnings):
            sizes = severity.rate(table)
            self._cell_exposure = severity_exposure(frequency, severity, table, rows.volume)
        with attributed("Frequency", warnings):
            expected = load * float(prior @ (frequency.expected(table) * sizes))
        self._frequency, self._severity, self.load_ = frequency, severity, load
        self._roles, self._family = roles, loss_family()
        totals = FitTotals.of(rows, actual, expected, signed=False)
        setup = self._fit_lines(rows, claims, capped)
        result = FitResult(given, totals, but_balance(warnings), setup)
        self._balancing = 1.0
        if self.balance and not is_balanced(totals):
            self._balancing = actual / expected
            result = result.balanced(expected * self._balancing)
        return self._finish(result)

    def _checked_roles(self) -> Roles:
        check_part(self.frequency, "frequency")
        if self.severity is not None:
            check_part(self.severity, "severity")
        wants_balance(self.balance)
        check_choice("nil_claims", self.nil_claims, ["raise", "exclude"])
        for name in ("claims", "excess", "exposure"):
            check_column_name(name, getattr(self, name))
        if self.cap is not None and not (is_real(self.cap) and self.cap > 0):
            raise ValueError(f"cap must be a positive amount for each claim, not {self.cap!r}.")
        if self.cap is not None and self.excess is not None:
            raise ValueError("Give cap= or excess=, not both: either one says what is capped.")
        if option(self.frequency, "trials") is not None:
            raise ValueError(
                "A binomial frequency is the chance that a row has a loss, so it takes no trials=. "
                "For rows of several policies, use a Poisson frequency with exposure=."
            )
        own = option(self.frequency, "exposure")
        if None not in (own, self.exposure) and own != self.exposure:
            raise ValueError(
                f"exposure= is {self.exposure!r}, but the frequency's is {own!r}. Give just one."
            )
        loss = left_side(self.severity)
        self._check_severity_roles(loss.columns if loss else None)
        return Roles(loss, self.exposure or own, option(self.frequency, "weights"))

    def _check_severity_roles(self, loss_columns: list[str] | None) -> None:
        if (own := option(self.severity, "exposure")) not in (None, self.claims):
            raise ValueError(
                f"The severity's exposure is the claim count, but it has exposure={own!r} and "
                f"claims= is {self.claims!r}. Name the count in claims=, and leave the other out."
            )
        is_mean = [*(loss_columns or []), option(self.severity, "weights")]
        if loss_columns and self.claims is not None and self.claims in is_mean:
            raise DataError(
                "The severity looks like a model of the mean claim, but its left side must be the "
                f"row's total loss, with no weights={self.claims!r}. Dividing by the count, and "
                "weighting by it, are done for you."
            )

    def _fit_frequency(
        self,
        table: View,
        rows: Experience,
        roles: Roles,
        claims: Claims,
        stage: SecondStage | None,
    ) -> Component:
        if stage and not stage.frequency:
            return stage.first._frequency
        part = Component.of(self.frequency, roles.exposure, stage.frequency if stage else ())
        table = table.hiding(
            _role_columns(self.severity) - _role_columns(self.frequency) - {roles.exposure}
        )
        return part.fit(table, claims.counted, _other_weights(part, rows, roles))

    def _fit_severity(
        self,
        table: View,
        rows: Experience,
        roles: Roles,
        claims: Claims,
        capped: np.ndarray,
        frequency: Component,
        stage: SecondStage | None,
    ) -> Component:
        if stage and not stage.severity:
            return stage.first._severity
        estimator = GammaGLM("1") if self.severity is None else self.severity
        counts = None if self._one_a_row else self.claims
        # The count is the exposure, which is a weight already.
        options = {"weights": None} if option(estimator, "weights") == self.claims else {}
        options = options if hasattr(last_step(estimator), "weights") else {}
        if stage and stage.first._severity.bases:  # aligned with the frequency's already
            options["base_levels"] = getattr(stage.first._severity.model, "base_levels", None)
        part = Component.of(estimator, counts, stage.severity if stage else (), **options)
        offsets = frequency.design.offsets if frequency.design else []
        in_offsets = [name for offset in offsets for name in offset.offset_columns()]
        table = table.hiding({*roles.columns, *in_offsets, *_role_columns(self.frequency)})
        claimed, weight = np.flatnonzero(claims.counted), _other_weights(part, rows, roles)
        weight = None if weight is None else weight[claimed]
        part.fit(table.take(claimed), capped[claimed], weight, None if stage else frequency.bases)
        refuse_outcomes(part, self._outcomes())
        if part.is_ours and (self.cap, self.excess) != (None, None):
            part.model._roles = replace(
                part.model._roles, cap=Cap(self.cap, self.claims, self.excess)
            )
        if isinstance(part.model, PenalisedModel):
            part.model._list_territories(part.reach(table))
        if isinstance(part.model, FormulaModel):
            _keep_in_order(part.model, part.reach(table))
        if part.design is not None:
            if option(part.model, "unseen") == "other":
                join_other(part.design, part.reach(table))
            part.model._design = borrowing(part.design, part.reach(table))
        if (own := getattr(part.model, "_dispersion_model", None)) is not None:
            design = borrowing(own.design, part.reach(table))
            part.model._dispersion_model = replace(own, design=design)
        if isinstance(part.model, BayesianGLM):
            part.model._measure_plan(part.reach(table), rows.volume)
        return part

    def _fit_lines(self, rows: Experience, claims: Claims, capped: np.ndarray) -> dict[str, str]:
        idle, exposure = rows.n_given - len(rows.y), self._roles.exposure
        nil = f", besides {figure(claims.n_nil, 1)} with no loss" if claims.n_nil else ""
        lines = {
            "Frequency": self._frequency.describe(),
            "Severity": self._severity.describe(),
            "Modelled": rows.name + (f" per {exposure}" if exposure else ""),
            "Rows": f"{len(rows.y):,}"
            + f", besides {idle:,} of no exposure or weight" * bool(idle),
            "Claims": figure(claims.counted.sum(), 1)
            + ", one for each row with a loss" * self._one_a_row
            + nil,
            "Total loss": figure(rows.y.sum()),
        }
        if self.cap is not None or self.excess is not None:
            limit = repr(self.excess) if self.cap is None else f"{self.cap:,.10g} a claim"
            lines["Capped"] = (
                f"{count(int((capped < rows.y).sum()), 'row')} by {limit}; the excess of "
                f"{figure((rows.y - capped).sum())} is put back as a load of {self.load_:.4f}"
            )
        return lines

    def _read_claims(self, given: View, rows: Experience, roles: Roles) -> Claims:
        claims = claim_counts.read_claims(
            rows, self.claims, one_a_row=self._one_a_row, nil=self.nil_claims
        )
        self._check_idle_rows(given, rows, roles.exposure)
        claim_counts.check_left_side(left_side(self.frequency), rows, claims, self.claims)
        return claims

    def _check_idle_rows(self, given: View, rows: Experience, exposure: str | None) -> None:
        if rows.n_zero_exposure and exposure and self.claims and self.nil_claims == "raise":
            claim_counts.refuse_claims_without_exposure(given, self.claims, exposure)

    @property
    def _one_a_row(self) -> bool:
        is_binomial = isinstance(last_step(self.frequency), BinomialGLM)
        return self.claims is None or is_binomial or option(self.frequency, "family") == "binomial"

    def _takes_every_column(self) -> bool:
        parts = [part for part in (self.frequency, self.severity) if part is not None]
        return any(map(takes_every_column, parts))

    def _outcomes(self) -> list[str]:
        """The columns that are known only once the claims are."""
        sides = [left_side(self.frequency), left_side(self.severity)]
        named = [column for side in sides if side for column in side.columns]
        return list(dict.fromkeys(filter(None, [self.claims, self.excess, *named])))


def _keep_in_order(severity: FormulaModel, table: View) -> None:
    """At the mean relativity, a level without claims could break a monotone order."""
    joined = {f.source.name: join_neighbours(f, table) for f in severity._monotone_factors()}
    for name, levels in joined.items():
        if levels:
            warn(
                f"{name} has {count(len(levels), 'level')} with policies but no claims: "
                f"{first_few(levels, 10)}. To keep its order, each is priced as the nearest level "
                "with claims below it, or else as the lowest."
            )


def _role_columns(estimator: Any) -> set[str | None]:
    named = (option(estimator, role) for role in ("weights", "offset"))
    return {name for name in named if name is None or isinstance(name, str)}


def _other_weights(part: Component, rows: Experience, roles: Roles) -> np.ndarray | None:
    """The prior weights, less a column of them that the part applies by itself."""
    own = roles.amounts(rows.table, "weights")
    if own is None or rows.prior_weight is None or option(part.model, "weights") != roles.weights:
        return rows.prior_weight
    return rows.prior_weight / own


def _levels_without_claims(severity: Component) -> list[Warning]:
    design = severity.design
    found = design.borrowed() if isinstance(design, BorrowingDesign) else {}
    return [
        RatingWarning(
            f"Severity: {name} has {count(len(levels), 'level')} with policies but no claims: "
            f"{first_few(levels, 10)}. They get the mean severity relativity. Merge thin levels "
            'with group(), or with lump() and unseen="other".'
        )
        for name, levels in found.items()
    ]
