"""What the estimators that take `penalty=` and penalised terms share."""

import copy
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmrate.data.roles import Experience, Roles
from glmrate.data.table import Table
from glmrate.design.design import Design, Encoded
from glmrate.design.factors import Factor
from glmrate.design.formula.parser import Formula, Terms
from glmrate.design.formula.penalised import SpatialSpec
from glmrate.design.penalised.bases import PenalisedBasis, learn_penalised, with_every_cell
from glmrate.errors import first_few, warn
from glmrate.models.base.regression import RegressionModel
from glmrate.models.base.result import FitResult
from glmrate.models.glm.penalised import maps
from glmrate.models.glm.penalised.fit import (
    TERM_COLUMNS,
    Penalisation,
    penalty_notes,
    penalty_text,
)
from glmrate.models.glm.penalised.penalty import (
    Penalty,
    acting_penalty,
    checked_penalty,
)

_LONGEST_FORMULA = 1_500  # a list of neighbours may run to pages


@dataclass(eq=False, repr=False, kw_only=True)
class PenalisedModel(RegressionModel):
    """`_estimate` runs a `StrengthSearch`, keeps `_penalisation`, and ends in `_described`."""

    penalty: Penalty | None = None

    # A class's default, since files saved without penalties need not hold it.
    _penalisation: Penalisation | None = field(default=None, init=False)

    @property
    def alpha_(self) -> float:
        self._require_fitted()
        return float((self._penalisation and self._penalisation.alpha) or 0.0)

    @property
    def cv_results_(self) -> pd.DataFrame | None:
        self._require_fitted()
        results = None if self._penalisation is None else self._penalisation.cv_results
        return None if results is None else results.copy()

    @property
    def penalties_(self) -> pd.DataFrame:
        self._require_fitted()
        if self._penalisation is None:
            return pd.DataFrame(columns=TERM_COLUMNS)
        return self._penalisation.terms.copy()

    def coef_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        table = super().coef_table(confidence=confidence)
        if self._penalisation is not None:
            table.loc[table.term.isin(self._penalisation.terms.term), ["z", "p_value"]] = np.nan
        return table

    coef_table.__doc__ = RegressionModel.coef_table.__doc__

    def predict_interval(
        self, X: Any, *, confidence: float = 0.95, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        self._warn_of_selection()
        return super().predict_interval(X, confidence=confidence, at=at)

    predict_interval.__doc__ = RegressionModel.predict_interval.__doc__

    def _warn_of_selection(self) -> None:
        terms = self.penalties_
        selects = terms.penalty.astype(str).str.contains("fused|lasso|elastic net")
        if names := terms.term[selects].tolist():
            warn(
                f"The data chose which levels of {first_few(names)} to merge or drop, and these "
                "intervals take that choice as given, so they are too narrow. For intervals that "
                "cover, use plain or random terms."
            )

    def merged_levels(self) -> pd.DataFrame:
        """Which values share a level, after ``fuse``, ``lump``, ``group`` or a grouped ``spatial``.

        Returns
        -------
        pandas.DataFrame
            Columns ``factor``, ``value`` and ``level``, the last as `relativities` names it.
            Merged bands are not listed: their names give their edges.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [900, 800, 700], "claims": [90, 82, 210]}
        >>> gr.PoissonGLM("claims ~ fuse(zone)", exposure="years").fit(book).merged_levels()
               factor value level
        0  fuse(zone)     A  A, B
        1  fuse(zone)     B  A, B
        2  fuse(zone)     C     C
        """
        self._require_fitted()
        rows: list[tuple[Any, ...]] = []
        for factor in self._design.variables:
            if isinstance(factor, Factor):
                levels = [factor.levels[target] for target in factor.targets]
                if levels != factor.values:
                    rows += [
                        (factor.name, *pair) for pair in zip(factor.values, levels, strict=True)
                    ]
        return pd.DataFrame(rows, columns=["factor", "value", "level"], dtype=object)

    def territories(self, k: int | None = None, *, term: str | None = None) -> pd.DataFrame:
        """The territories of a ``spatial`` term, and their grouping into k rating territories.

        This changes no price. To price by the groups, write ``spatial(..., groups=k)``.

        Parameters
        ----------
        k : int, optional
            The number of groups. They have the least exposure-weighted variance within them.
        term : str, optional
            The term or its column, if the model has more than one.

        Returns
        -------
        pandas.DataFrame
            Columns ``level``, ``lat``, ``lon``, ``exposure`` and the smoothed ``relativity``. With
            groups, also ``group``, from 1 for the cheapest, and ``group_relativity``.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"town": list("ABCD"), "north": [50, 51, 52, 53], "east": [4, 4, 4, 4]}
        >>> book |= {"years": [900] * 4, "claims": [90, 95, 180, 170]}
        >>> formula = "claims ~ spatial(town, lat=north, lon=east)"
        >>> gr.PoissonGLM(formula, exposure="years").fit(book).territories(2).group.tolist()
        [1, 1, 2, 2]
        """
        self._require_fitted()
        return maps.territory_table(self._effects(), self._link.scale, term, k)

    def with_territories(self, X: Any, *, term: str | None = None) -> Self:
        """A copy that lists further territories, at the rates that their neighbours give them.

        `predict` places a new territory by its coordinates anyway. A rating plan is a set of
        tables, and prices only the territories that are listed.

        Parameters
        ----------
        X : table
            With the territory's column and its coordinates. Listed territories are passed over.
        term : str, optional
            The term or its column, if the model has more than one.

        Returns
        -------
        A fitted model.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"town": list("ABC"), "north": [50, 51, 53], "east": [4, 4, 4]}
        >>> book |= {"years": [900] * 3, "claims": [90, 95, 180]}
        >>> formula = "claims ~ spatial(town, lat=north, lon=east)"
        >>> model = gr.PoissonGLM(formula, exposure="years").fit(book)
        >>> wider = model.with_territories({"town": "D", "north": 52, "east": 4})
        >>> wider.territories().level.tolist()
        ['A', 'B', 'C', 'D']
        """
        table, model = self._table(X), copy.copy(self)
        model._design, model._estimates = maps.listing(self._design, self._estimates, table, term)
        return model

    def _terms(self, formula: Formula, table: Table, roles: Roles) -> Terms:
        """`.` leaves out the coordinates of a map."""
        terms = super()._terms(formula, table, roles)
        spatial = [spec for spec in terms.variables if isinstance(spec, SpatialSpec)]
        taken = {column for spec in spatial for column in spec.other_columns} & set(terms.implied)
        kept = [term for term in terms.terms if not any(spec.name in taken for spec in term)]
        return replace(terms, terms=kept, implied=[c for c in terms.implied if c not in taken])

    def _learn(
        self, terms: Terms, experience: Experience
    ) -> tuple[Design, Encoded, dict[str, PenalisedBasis]]:
        def learn(plain: Terms) -> tuple[Design, Encoded]:
            return RegressionModel._learn(self, plain, experience)[:2]

        table, gaps = experience.table, self.missing == "level"
        design, encoded, shapes = learn_penalised(
            terms, table, experience.volume, learn, allow_missing=gaps
        )
        if acting_penalty(self.penalty) is not None:
            design = with_every_cell(design, but=shapes)
            encoded = design.assemble(encoded.rows, table)
        return design, encoded, shapes

    def _list_territories(self, table: Table) -> None:
        """For a severity, so that its plan prices the book's territories that had no claims."""
        for name in maps.placed(self._design):
            self._design, self._estimates = maps.listing(self._design, self._estimates, table, name)

    def _monotone_factors(self) -> list[Factor]:
        names = {row.term for row in self.penalties_.itertuples() if "creasing" in row.penalty}
        return [v for v in self._design.variables if isinstance(v, Factor) and v.name in names]

    def _lacks_covariance(self) -> str | None:
        return None if self._penalisation is None else "is penalised: fit it with plain terms"

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._summary_tables()
        if self._penalisation is None:
            return tables
        return {"Penalised terms": self._penalisation.terms, **tables}

    def _reserved_columns(self) -> list[str]:
        penalty = checked_penalty(self.penalty)
        return [penalty.cv_group] if penalty and penalty.cv_group else []

    def _described(self, result: FitResult) -> FitResult:
        """With what the summary says of the penalties."""
        if (found := self._penalisation) is None:
            return result
        setup, findings = dict(result.setup), dict(result.findings)
        if len(setup["Formula"]) > _LONGEST_FORMULA:
            setup["Formula"] = textwrap.shorten(setup["Formula"], _LONGEST_FORMULA)
        if (penalty := acting_penalty(self.penalty)) is not None:
            findings["Penalty"] = penalty_text(found, penalty)
        notes = [*result.notes, *penalty_notes(found.terms)]
        return replace(result, setup=setup, findings=findings, notes=notes)
