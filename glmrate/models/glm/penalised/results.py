"""What a GLM gains from `penalty=` and from penalised terms."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from glmrate._threads import one_blas_thread
from glmrate.data.roles import Experience, Roles
from glmrate.data.table import Table
from glmrate.design.column_blocks import Piece
from glmrate.design.design import Design, Encoded
from glmrate.design.factors import Factor
from glmrate.design.formula.parser import Formula, Terms
from glmrate.design.formula.penalised import SpatialSpec
from glmrate.design.penalised.bases import PenalisedBasis, learn_penalised, with_every_cell
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.glm.problem import Problem
from glmrate.models.base.formula import Training
from glmrate.models.base.regression import RegressionModel
from glmrate.models.glm.fit import GLMFit, Method, fit_glm
from glmrate.models.glm.penalised import maps
from glmrate.models.glm.penalised import notes as penalised_notes
from glmrate.models.glm.penalised.fit import TERM_COLUMNS, Penalisation, conclude, path_table
from glmrate.models.glm.penalised.penalty import Penalty, checked_penalty
from glmrate.models.glm.penalised.search import StrengthSearch


@dataclass(eq=False, repr=False, kw_only=True)
class PenalisedModel(RegressionModel):
    penalty: Penalty | None = None

    # A class's default, since files saved without penalties need not hold it.
    _penalisation: Penalisation | None = field(default=None, init=False)

    def _setting(self) -> tuple[Family, Link, Method]:
        raise NotImplementedError

    def _problem(
        self, training: Training, family: Family, link: Link, pieces: Iterable[Piece] | None = None
    ) -> Problem:
        raise NotImplementedError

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
        penalty, given = checked_penalty(self.penalty), _checked_alphas(alphas)
        if penalty is None:
            raise ValueError("A path needs a penalty, such as penalty=gr.Penalty(l1_ratio=1).")
        model = copy.copy(self)
        model.penalty = replace(penalty, alpha=penalty.alpha or "cv")
        with one_blas_thread():
            search = model._search(model._prepare(X, y, sample_weight), *model._setting())
            if search.training.shapes or search.method.shape:
                search.run()
            if given is None:
                given = search.path.strengths(alphas) / search.weight
            return path_table(search, given)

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

    def _list_territories(self, table: Table) -> None:
        """For a severity, so that its plan prices the book's territories that had no claims."""
        for name in maps.placed(self._design):
            self._design, self._estimates = maps.listing(self._design, self._estimates, table, name)

    def _monotone_factors(self) -> list[Factor]:
        names = {row.term for row in self.penalties_.itertuples() if "creasing" in row.penalty}
        return [v for v in self._design.variables if isinstance(v, Factor) and v.name in names]

    def _reserved_columns(self) -> list[str]:
        penalty = checked_penalty(self.penalty)
        return [penalty.cv_group] if penalty and penalty.cv_group else []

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
        if self._acting_penalty() is not None:
            design = with_every_cell(design, but=shapes)
            encoded = design.assemble(encoded.rows, table)
        return design, encoded, shapes

    def _acting_penalty(self) -> Penalty | None:
        penalty = checked_penalty(self.penalty)
        return None if penalty is None or penalty.alpha == 0 else penalty

    def _search(
        self, training: Training, family: Family, link: Link, method: Method
    ) -> StrengthSearch:
        def problem(pieces: Iterable[Piece]) -> Problem:
            return self._problem(training, family, link, pieces)

        return StrengthSearch(training, problem, method, self._acting_penalty())

    def _optimum(
        self, training: Training, family: Family, link: Link, method: Method
    ) -> tuple[Training, GLMFit]:
        """The fit, and the training rows in the design that it ends with."""
        if not training.shapes and self._acting_penalty() is None:
            return training, fit_glm(self._problem(training, family, link), method)
        search = self._search(training, family, link, method)
        search.run()
        return conclude(search, self.base_levels)

    def _record_penalties(self, fit: GLMFit, lines: dict[str, str], notes: list[str]) -> None:
        self._penalisation = found = getattr(fit, "penalisation", None)
        if found is not None:
            lines |= penalised_notes.summary_lines(lines, found, self._acting_penalty())
            notes += penalised_notes.notes(found) + penalised_notes.balance_notes(lines)

    def _refuse_if_penalised(self, method: str, reason: str) -> None:
        self._require_fitted()
        if self._penalisation is not None or self._acting_penalty() is not None:
            raise ValueError(
                f"{method}() is for models with no penalty and no penalised terms: {reason}."
            )

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._summary_tables()
        if self._penalisation is None:
            return tables
        return {"Penalised terms": self._penalisation.terms, **tables}


def _checked_alphas(alphas: Any) -> np.ndarray | None:
    """The strengths from the largest down, or None if `alphas` is their number."""
    if isinstance(alphas, Integral) and int(alphas) >= 1:
        return None
    given = np.asarray(alphas)
    is_list = given.ndim == 1 and len(given) and given.dtype.kind in "iuf"
    if not is_list or not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(
            f"alphas must be a count, or a list of numbers above zero, not {alphas!r}."
        )
    return np.sort(given.astype(np.float64))[::-1]
