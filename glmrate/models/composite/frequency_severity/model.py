"""Pure premium as claim frequency times severity."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmrate._display import Summary, summarise
from glmrate.data.dask_table import lazy_on_dask
from glmrate.data.roles import Experience, Roles
from glmrate.data.table import Table
from glmrate.data.view import View
from glmrate.design.relativities import Legend
from glmrate.engine.simulation import Outcome
from glmrate.models.composite.arguments import last_step, left_side, option, takes_every_column
from glmrate.models.composite.base import (
    CompositeModel,
    columns_of_parts,
    loss_family,
    without_outcomes,
)
from glmrate.models.composite.components import Component, attributed, refuse_outcomes
from glmrate.models.composite.frequency_severity import claim_counts
from glmrate.models.composite.frequency_severity import fit as steps
from glmrate.models.composite.frequency_severity.claim_counts import Claims
from glmrate.models.composite.frequency_severity.fit import SecondStage
from glmrate.models.composite.frequency_severity.product_table import (
    product_table,
    severity_exposure,
)
from glmrate.models.composite.outcomes import compound_outcome, priced_columns
from glmrate.models.glm.models import BinomialGLM
from glmrate.plan.core.parts import Approximation, Origin, PlanTariff
from glmrate.plan.operations import combining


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

    Attributes
    ----------
    frequency_, severity_ : estimator
        The fitted parts. ``severity_`` is of capped losses, and without the load.
    load_ : float
        Total loss over total capped loss.
    base_rate_ : float
        The product of the parts' base rates and the load.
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
        return self._severity.rate(table) * self.load_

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

    def summary(self) -> Summary:
        """What was modelled, the totals, and the relativities. Each part has a summary too.

        Returns
        -------
        str

        Examples
        --------
        >>> import glmrate as gr
        >>> model = gr.FrequencySeverity(gr.PoissonGLM("1")).fit({"id": [1, 2, 3]}, [0, 100, 500])
        >>> print(model.summary())
        Frequency-severity model
        ...
        """
        table = self.relativities()
        shown = ["factor", "level", "frequency", "severity", "relativity", "ci_low", "ci_high"]
        caption = f"Relativities ({Legend.of(table).scale}), with 95% intervals"
        caption = caption.replace(" (relativity)", "")
        tables = {caption: table[[*shown, "exposure"]]} if len(table) else {}
        notes = [
            note for part in self._parts.values() for note in getattr(part.model, "_notes", [])
        ]
        notes = list(dict.fromkeys(notes))
        return summarise("Frequency-severity model", self._facts, tables, notes, self.warnings_)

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
        return self._frequency.base_rate * self._severity.base_rate * self.load_

    @property
    def _parts(self) -> dict[str, Component]:
        return {"frequency": self._frequency, "severity": self._severity}

    def _as_tariff(self) -> PlanTariff:
        frequency, severity = self._frequency.tariff(), self._severity.tariff()
        return combining.multiply(frequency, severity, self.load_, self._cell_exposure)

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

    def _outcome(self, table: Table) -> Outcome:
        return compound_outcome(self._frequency, self._severity, self.load_, View.of(table))

    def _priced_columns(self) -> list[str]:
        return [name for name in priced_columns(self._parts.values()) if name != self.claims]

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        steps.checked_roles(self)
        parts = [part for part in (self.frequency, self.severity) if part is not None]
        return [*columns_of_parts(parts, table), self.claims, self.excess, self.exposure]

    def _rating_variables(self, X: Any) -> dict[str, pd.Series]:
        table = self._table(X)
        variables = self._frequency.rating_variables(table)
        return variables | {
            name: values
            for name, values in self._severity.rating_variables(table).items()
            if name not in variables
        }

    def _fit(self, given: View, y: Any, weight: Any, stage: SecondStage | None = None) -> Self:
        roles, warnings = steps.checked_roles(self), list[Warning]()
        rows = roles.experience(given, y, weight)
        claims = self._read_claims(given, rows, roles)
        table = View.of(rows.table).hiding(self._outcomes())
        if self._takes_every_column():
            table = without_outcomes(table, [rows.y, claims.reported], warnings)
        capped = claim_counts.capped_loss(rows, claims, self.cap, self.excess)

        with attributed("Frequency", warnings):
            frequency = steps.fit_frequency(self, table, rows, roles, claims, stage)
            refuse_outcomes(frequency, self._outcomes())
        with attributed("Severity", warnings):
            severity = steps.fit_severity(
                self, table, rows, roles, claims, capped, frequency, stage
            )
        warnings += steps.levels_without_claims(severity)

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
        self._facts = steps.fit_lines(self, rows, claims, capped)
        self._facts["Actual / expected"] = f"{actual / expected:.4f}" if expected else "n/a"
        self._expected_total = expected
        self._finish(given, warnings)
        return self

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
