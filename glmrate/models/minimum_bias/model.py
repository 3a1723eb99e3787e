"""Bailey's method and its relatives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import is_real
from glmrate._display import figure
from glmrate._distributed import each
from glmrate.data.roles import Experience
from glmrate.data.table import Table
from glmrate.design.design import Encoded
from glmrate.design.effects import Effects
from glmrate.design.relativities import Legend
from glmrate.engine.classical.fixed_point import check_limits
from glmrate.engine.families.links import Link, Log
from glmrate.engine.families.observations import Observations
from glmrate.errors import check_choice, count
from glmrate.models.base.balance import is_balanced
from glmrate.models.base.formula import FormulaModel
from glmrate.models.base.rating import RatingModel
from glmrate.models.base.result import FitResult, FitTotals
from glmrate.models.minimum_bias import checks, exhibits
from glmrate.models.minimum_bias.cells import CellTotals
from glmrate.models.minimum_bias.differentials import Differentials
from glmrate.models.minimum_bias.fit import Recipe, balanced, fit_bias
from glmrate.models.minimum_bias.plan import mixed_part, undoing_part
from glmrate.plan.core.parts import Peril, PlanTariff
from glmrate.plan.operations.combining import multiply


@dataclass(eq=False, repr=False, kw_only=True)
class MinimumBias(FormulaModel):
    """Relativities by sweeps over the cell totals, one factor at a time, in the formula's order.

    Every term must be a factor. Cells may be empty.

    Parameters
    ----------
    {factor_formula}
    method : str or tuple, default "bailey"
        ``"bailey"`` balances every level. ``"chi_square"`` (Bailey and Simon's),
        ``"least_squares"``, ``"exponential"``, ``"gamma"`` and ``"lognormal"`` each minimise
        their criterion. ``"one_way"`` takes each factor alone. ``(k, p, q)`` is Fu and Wu's
        multiplicative family, whose update is (Σ wᵖ rᵏ y^(q−k) / Σ wᵖ y^q)^(1/k).
    structure : {"multiplicative", "additive", "mixed"}
    additive : list of str, optional
        In a mixed plan, the factors that are added to the product of the others. Their base
        levels are held at 0, so here the choice of base changes the fit.
    differentials : str or dict, optional
        For loss ratios: a column with each row's current differential, or the current factors,
        as in ``{"age": {"young": 1.5, "old": 1}}``; for a factor that adds, amounts to add to 1.
        The relativities then replace the current ones; without it they are changes to them.
    start : dict, optional
        Starting values by factor and level. By default 1, or 0 for a factor that adds.
    relative_to : {"mean", "base"} or float
        The rate that counts as 1 in `start` and ``history_``: the overall mean, the observed
        rate of the base cell, or this number. It does not change the result.
    {negative}
    max_iter : int, default 1000
    tol : float, default 1e-10
        The fit ends with a sweep that moves no value by more than this, relative to its size
        or, for an amount, to the mean rate.

    Attributes
    ----------
    base_rate_ : float
    history_ : pandas.DataFrame
        Each ``factor`` and ``level``'s ``value`` after each ``sweep``, before rebasing; sweep 0
        is the start. From the 31st on, a sweep starts from a point extrapolated from those before.
    convergence_ : pandas.DataFrame
        The largest ``change`` of each ``sweep``.
    absolute_bias_, chi_square_ : float
        Over the cells, the weighted mean of |observed − fitted| and the weighted sum of
        (observed − fitted)² / fitted.
    n_cells_, n_iter_ : int
    converged_ : bool
    warnings_ : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> cells = gr.datasets.load_table("holler_minimum_bias")
    >>> model = gr.MinimumBias("claims ~ car + C(age)", exposure="exposure", base_levels="first")
    >>> model.fit(cells).relativities()["relativity"].round(3).tolist()
    [1.0, 2.92, 5.837, 1.0, 3.743]
    """

    method: str | tuple[float, float, float] = "bailey"
    structure: str = "multiplicative"
    additive: Sequence[str] | None = None
    differentials: str | Mapping[str, Any] | None = None
    start: Mapping[str, Any] | None = None
    relative_to: float | str = "mean"
    negative: str = "raise"
    max_iter: int = 1000
    tol: float = 1e-10

    _base_rate_at = "factors at their base"
    _why_off_balance = 'Of the methods, only "bailey" balances every level.'

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        method = checks.read_method(self.method, self.structure)
        check_limits(self.max_iter, self.tol)
        if not (is_real(self.relative_to) and float(self.relative_to) > 0):
            argument = "relative_to, unless it is a positive number,"
            check_choice(argument, self.relative_to, ["mean", "base"])
        with np.errstate(all="ignore"):
            training = self._prepare(X, y, sample_weight)
            design, rows = training.design, training.experience.table
            checks.require_factors(design)
            adds = checks.additive_terms(design, self.structure, self.additive)
            recipe = Recipe(
                method, self.structure, adds, self.start, self.relative_to, self.max_iter, self.tol
            )
            current = Differentials.read(self.differentials, design, adds)
            totals = CellTotals.of(
                training, each(current.of_rows, rows, training.encoded) if current else None
            )
            checks.check_response(totals, recipe, self.negative)
            fit = fit_bias(totals, recipe)
            checks.require_finite(fit)
            family = exhibits.scoring_family(recipe, training.experience.y, self.negative)
            overall = _overall(totals, fit.fitted, family.signed)
            if moves := self.balance and not is_balanced(overall):
                fit = balanced(totals, fit, self.structure)
            warnings = [*training.warnings, *checks.bias_warnings(totals, recipe, fit)]

        self._adopt(training, family, Link() if self.structure == "additive" else Log())
        self._tariff, self._differentials, self._structure = fit.tariff, current, self.structure
        self._sweeps, self._changes = fit.path.points, fit.path.changes
        self._balance = exhibits.level_totals(totals, fit.fitted)
        self.base_rate_, self.n_cells_ = fit.tariff.base_rate, len(totals.rate)
        self.n_iter_, self.converged_ = len(fit.path.changes), bool(fit.path.converged)
        self.absolute_bias_, self.chi_square_ = exhibits.misfit(totals, fit.fitted)
        self._title = f"Minimum bias: {method}, {self.structure}"

        setup = training.summary_lines(self.formula) | {"Cells": f"{self.n_cells_:,}"}
        if current is not None:
            source = current.column or ", ".join(current.tables)
            setup["Differentials"] = f"{source}; the figures below are at current base rates"
        sweeps = count(self.n_iter_, "sweep")
        findings = {
            "Absolute bias": figure(self.absolute_bias_),
            "Chi-square": figure(self.chi_square_),
            "Converged": f"{'yes' if self.converged_ else 'NO'}, after {sweeps}",
        }
        result = FitResult(training.table, overall, warnings, setup, findings)
        return result.balanced(float(totals.weight @ fit.fitted)) if moves else result

    @property
    def history_(self) -> pd.DataFrame:
        self._require_fitted()
        return exhibits.history(self._design, self._sweeps)

    @property
    def convergence_(self) -> pd.DataFrame:
        self._require_fitted()
        return pd.DataFrame({"sweep": np.arange(self.n_iter_) + 1, "change": self._changes})

    def relativities(self) -> pd.DataFrame:
        """A row for each level, in the form that a GLM gives.

        Returns
        -------
        pandas.DataFrame
            Columns ``factor``, ``level``, ``relativity``, ``ci_low``, ``ci_high`` and
            ``exposure``. The method has no model of the errors, so the intervals are NaN. A
            factor that adds has amounts to add to the rate; ``attrs["additive"]`` lists those.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
        >>> gr.MinimumBias("claims ~ zone", exposure="years").fit(book).relativities()
          factor level  relativity  ci_low  ci_high  exposure
        0   zone     A         1.0     NaN      NaN       4.0
        1   zone     B         3.0     NaN      NaN       2.0
        """
        self._require_fitted()
        return exhibits.relativities(self._design, self._tariff, self._structure)

    def balance_table(self) -> pd.DataFrame:
        """Each level's one-way figure beside its relativity, and its actual and fitted totals.

        Returns
        -------
        pandas.DataFrame
            Columns ``factor``, ``level``, ``exposure``, ``one_way``, ``relativity``, ``actual``,
            ``expected`` and ``actual_to_expected``, on the training rows. With differentials by
            factor, ``current`` has them on the same base.

        Examples
        --------
        >>> import glmrate as gr
        >>> cells = gr.datasets.load_table("holler_minimum_bias")
        >>> model = gr.MinimumBias("claims ~ car + C(age)", exposure="exposure")
        >>> model.fit(cells).balance_table()[["level", "one_way", "relativity"]].head(3).round(3)
            level  one_way  relativity
        0   large    0.580       0.342
        1  medium    1.000       1.000
        2   small    2.456       1.999
        """
        table = self.relativities()
        return exhibits.balance(
            table, self._design, self._tariff, self._balance, self._differentials
        )

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        table, tables = self.balance_table(), {}
        adds = table["factor"].isin(Legend.of(self.relativities()).additive or [])
        for caption, rows in (("Relativities", table[~adds]), ("Amounts to add", table[adds])):
            if len(rows):
                tables[caption] = rows
        return tables

    def _lacks_terms(self) -> str | None:
        return "is mixed, so its terms share no link" if self._structure == "mixed" else None

    def _priced_columns(self) -> list[str]:
        return [*super()._priced_columns(), *self._reserved_columns()]

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        return self._formula_columns(table)

    def _reserved_columns(self) -> list[str]:
        return [self.differentials] if isinstance(self.differentials, str) else []

    def _effects(self) -> Effects:
        """The indicated rate, before any current differentials are divided out."""
        if self._structure == "mixed":
            raise ValueError(
                "A mixed plan is not one sum or product of tables. Take its figures from "
                "relativities() and base_rate_."
            )
        return self._tariff.effects(self._design, self._link.multiplicative)

    def _as_tariff(self) -> PlanTariff:
        design, unseen, current = self._design, self.unseen, self._differentials
        if self._structure == "mixed":
            part = mixed_part(design, unseen, self._tariff)
        else:
            part = self._part()
        if current is None:
            return self._tariff_of(part)
        undoing = replace(undoing_part(design, unseen, current), name="current")
        indicated = self._tariff_of(replace(part, name="indicated"))
        return multiply(indicated, PlanTariff([Peril([undoing])]))

    def _rate(self, table: Table) -> np.ndarray:
        encoded = self._encode(table)
        with np.errstate(all="ignore"):
            if self._structure == "mixed":
                rate = self._mixed_rate(encoded)
            else:
                eta = self._effects().linear_predictor(encoded, self._threads(table))
                rate = self._link.inverse(eta)
        current = self._differentials
        return rate if current is None else rate / current.of_rows(table, encoded)

    def _mixed_rate(self, encoded: Encoded) -> np.ndarray:
        tariff, added = self._tariff, np.zeros(encoded.n_rows)
        product = tariff.base_rate * np.exp(added if encoded.offset is None else encoded.offset)
        for place, (values, adds) in enumerate(zip(tariff.tables, tariff.adds, strict=True)):
            mean = np.average(values, weights=self._design.terms[place].exposure)
            unseen = mean if place in encoded.at_mean else float(not adds)
            of_rows = np.append(values, unseen)[encoded.cells[place]]
            product, added = (product, added + of_rows) if adds else (product * of_rows, added)
        return product + added

    def _null_model(self, experience: Experience) -> tuple[Observations, Link]:
        if self._structure == "mixed" or self._differentials is not None:
            return RatingModel._null_model(self, experience)
        return super()._null_model(experience)


def _overall(totals: CellTotals, fitted: np.ndarray, signed: bool) -> FitTotals:
    weight, rate, n_rows = totals.weight, totals.rate, totals.training.experience.table.n_rows
    actual, expected = float(weight @ rate), float(weight @ fitted)
    return FitTotals(n_rows, float(weight.sum()), actual, expected, signed and bool(rate.min() < 0))
