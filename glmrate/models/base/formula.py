"""Estimators that turn a formula into a table of effects for each term."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np

from glmrate._display import figure
from glmrate._threads import BLOCK_ROWS, PRICING_THREADS_FROM, thread_count
from glmrate.data.roles import Experience, Roles
from glmrate.data.table import Table
from glmrate.design.build import BaseLevels, learn_design
from glmrate.design.curves import Curve
from glmrate.design.design import UNSEEN_RULES, Design, Encoded
from glmrate.design.effects import Effects, known_offset
from glmrate.design.factors import Factor
from glmrate.design.formula.parser import Formula, Terms
from glmrate.design.penalised.bases import PenalisedBasis
from glmrate.design.screening import (
    UnloggedOffset,
    code_notes,
    named_leaks,
    screen,
    spelling_warnings,
    unlogged_offsets,
)
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import CLogLog, Link, Log
from glmrate.engine.families.observations import Observations
from glmrate.errors import DataError, RatingWarning, check_choice, count
from glmrate.models.base.rating import RatingModel
from glmrate.models.base.response import rate_form
from glmrate.models.base.result import FitResult
from glmrate.models.diagnostics.parts import FittedPart
from glmrate.plan.core.parts import Part, PlanTariff
from glmrate.plan.offset import PlanOffset, offset_of, require_log_link
from glmrate.plan.operations.averaging import Mix
from glmrate.plan.operations.from_model import part_of_effects
from glmrate.plan.plan import RatingPlan


@dataclass(frozen=True)
class Training:
    """The training rows, checked and coded."""

    table: Table  # as given; `experience.table` has the rows that carry information
    roles: Roles
    experience: Experience
    design: Design
    encoded: Encoded
    warnings: list[Warning]
    shapes: dict[str, PenalisedBasis] = field(default_factory=dict)  # by penalised term
    threads: int = 1
    precision: np.ndarray | None = None  # multiplies the weights, under a model of the dispersion

    def summary_lines(self, formula: str | None) -> dict[str, str]:
        """The summary's first lines."""
        roles, experience = self.roles, self.experience
        per = " per ".join([experience.name, *filter(None, [roles.exposure, roles.trials])])
        weighted = ", ".join(roles.columns)
        rows = f"{experience.table.n_rows:,}"
        idle = experience.n_given - experience.table.n_rows - experience.n_zero_exposure
        for number, what in ((experience.n_zero_exposure, "exposure"), (idle, "weight")):
            rows += f", besides {count(number, 'row')} of zero {what}" if number else ""
        lines = {
            "Formula": formula or "every column with no other role",
            "Modelled": per + (f", weighted by {weighted}" if weighted else ""),
            "Rows": rows,
        }
        if self.design.offsets:
            lines["Offset"] = " + ".join(offset.name for offset in self.design.offsets)
            if any(offset.is_plan for offset in self.design.offsets):
                lines["Offset"] += "; the base rate and relativities are changes to that plan"
        if roles.columns or experience.prior_weight is not None:
            lines["Total weight"] = figure(float(experience.volume.sum()))
        return lines

    def notes(self) -> list[str]:
        return code_notes(self.design, self.encoded, self.experience.table.n_rows)


@dataclass(eq=False, repr=False)
class FormulaModel(RatingModel):
    """A subclass's `_estimate` calls `_prepare` and `_adopt`, and it supplies `_effects`."""

    formula: str | None = None
    _: KW_ONLY
    exposure: str | None = None
    weights: str | None = None
    offset: str | RatingPlan | None = None
    base_levels: BaseLevels = None
    missing: str = "raise"
    unseen: str = "raise"
    balance: bool = False
    n_jobs: int | None = None

    _keeps_terms = True  # its fitted variables are those of its formula, under their names

    def _adopt(self, training: Training, family: Family, link: Link) -> None:
        """Keep what scoring needs. `link` turns the sum of the effects into the rate."""
        # A binomial's exposure is inside its link, so its rate is that of a Poisson process.
        is_hazard = family.is_chance and training.roles.exposure is not None
        self._roles, self._design = training.roles, training.design
        self._family, self._link = family, Log() if is_hazard else link
        require_log_link(self.offset, self._link)
        self._signed = family.signed and bool(training.experience.y.min() < 0)

    def _finish(self, result: FitResult) -> Self:
        adds = not self._link.multiplicative
        kept = [w for w in result.warnings if not (adds and isinstance(w, UnloggedOffset))]
        return super()._finish(replace(result, warnings=kept))

    def _offset_plan(self) -> RatingPlan | None:
        return next((o.plan for o in self._design.offsets if isinstance(o, PlanOffset)), None)

    def _effects(self) -> Effects:
        raise NotImplementedError

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Training:
        check_choice("missing", self.missing, ["raise", "level"])
        check_choice("unseen", self.unseen, UNSEEN_RULES)
        formula, (table, y, sample_weight) = self._formula(), self._read(X, y, sample_weight)
        roles = self._roles_in(formula)
        terms = self._terms(formula, table, roles)
        experience = roles.experience(table, y, sample_weight)
        warnings: list[Warning] = [RatingWarning(text) for text in screen(terms, roles, experience)]
        design, encoded, shapes = self._learn(terms, experience)
        warnings += map(RatingWarning, spelling_warnings(design))
        for name, text in named_leaks(design, encoded, experience).items():
            if not any(f"Column {name!r} is filled" in str(known) for known in warnings):
                warnings.append(RatingWarning(text))
        warnings += unlogged_offsets(terms, experience)
        threads = self._threads(experience.table)
        return Training(table, roles, experience, design, encoded, warnings, shapes, threads)

    def _learn(
        self, terms: Terms, experience: Experience
    ) -> tuple[Design, Encoded, dict[str, PenalisedBasis]]:
        """This refuses penalised terms. A model that fits them supplies their shapes."""
        design, encoded = learn_design(
            terms,
            experience.table,
            experience.volume,
            base_levels=self.base_levels,
            allow_missing=self.missing == "level",
            threads=self._threads(experience.table),
        )
        return design, encoded, {}

    def _roles_in(self, formula: Formula) -> Roles:
        trials, cap = getattr(self, "trials", None), self._cap()
        return Roles(formula.response, self.exposure, self.weights, trials, cap)

    def _formula_columns(self, table: Table) -> list[str | None]:
        """For the `_columns_to_fit` of a subclass that can fit a Dask table."""
        formula = self._formula()
        roles = self._roles_in(formula)
        terms = self._terms(formula, table, roles)
        sources = [roles.response, *(spec.source for spec in terms.variables), *terms.offsets]
        named = [name for source in sources if source for name in source.columns]
        named += [name for spec in terms.variables for name in getattr(spec, "other_columns", ())]
        return [*named, *roles.columns, *self._reserved_columns()]

    def _formula(self) -> Formula:
        return Formula(self.formula)

    def _reserved_columns(self) -> list[str]:
        """Columns with a role of the subclass's own, which `.` leaves out."""
        return []

    def _monotone_factors(self) -> list[Factor]:
        """The fitted factors along whose levels the rate may move only one way."""
        return []

    def _fits_without_terms(self) -> bool:
        return False

    def _terms(self, formula: Formula, table: Table, roles: Roles) -> Terms:
        offset = offset_of(self.offset)
        reserved = [*roles.columns, *self._reserved_columns()]
        reserved += [] if offset is None else offset.offset_columns()
        terms = formula.expand(table.names, reserved)
        # A misspelt `- name` would leave that column in. One that `.` never reaches does no harm.
        for name in formula.columns if terms.implied else []:
            table.require(name)
        if offset is not None:
            for name in offset.columns:
                table.require(name, f", which {'the plan in ' * offset.is_plan}offset= names")
            if any(own.name == offset.name for own in terms.offsets):
                raise DataError(f"{self.offset!r} is an offset twice: in offset= and the formula.")
            terms = replace(terms, offsets=[*terms.offsets, offset])
        if not (terms.intercept or terms.terms or self._fits_without_terms()):
            raise DataError("The formula has no terms and no intercept, so nothing to fit.")
        return terms

    def _threads(self, table: Table, from_rows: int = BLOCK_ROWS) -> int:
        threads = thread_count(self.n_jobs)
        return threads if table.n_rows > from_rows else 1

    def _encode(self, table: Table) -> Encoded:
        # Read here and not frozen, so that it can be changed on a fitted or loaded model.
        check_choice("unseen", self.unseen, UNSEEN_RULES)
        return self._design.encode(table, self.unseen, self._threads(table, PRICING_THREADS_FROM))

    def _rate(self, table: Table) -> np.ndarray:
        threads = self._threads(table, PRICING_THREADS_FROM)
        eta = self._effects().linear_predictor(self._encode(table), threads)
        with np.errstate(all="ignore"):
            return self._link.inverse_over(eta)

    def _lacks_terms(self) -> str | None:
        return None

    def _fitted_part(self, table: Table, y: Any, sample_weight: Any) -> FittedPart:
        experience = self._roles.experience(table, y, sample_weight)
        table, threads = experience.table, self._threads(experience.table)
        encoded = self._encode(table)
        if type(self)._rate is FormulaModel._rate:
            eta = self._effects().linear_predictor(encoded, threads)
        else:
            eta = self._link.link(self._rate(table))
        rows = rate_form(experience, self._family, eta).weighted(self._precision(table))
        link = self._fitted_link()
        return FittedPart(self, experience, encoded, rows, self._family, link, threads)

    def _priced_at_mean(self, encoded: Encoded) -> np.ndarray:
        """The rows that `unseen="mean"` prices, which have no interval."""
        found = np.zeros(encoded.n_rows, dtype=bool)
        for place in encoded.at_mean:
            found |= encoded.cells[place] == len(self._design.terms[place].cells)
        return found

    def _as_tariff(self) -> PlanTariff:
        # A subclass that adds to the rate must add to the tables too, or they would leave it out.
        if any(
            getattr(type(self), m) is not getattr(FormulaModel, m) for m in ("_rate", "_encode")
        ):
            return super()._as_tariff()
        return self._tariff_of(self._part())

    def _curve_mixes(self) -> dict[str, Mix]:
        mixes: dict[str, Mix] = {}
        for curve in self._design.variables:
            if isinstance(curve, Curve) and curve.mix is not None:
                name, missing = curve.source.name, [(None, curve.exposure[-1])] * curve.has_missing
                mixes[name] = [({name: x}, size) for x, size in [*curve.mix.T.tolist(), *missing]]
        return mixes

    def _part(self) -> Part:
        """The effects as tables."""
        check_choice("unseen", self.unseen, UNSEEN_RULES)
        return part_of_effects(self._effects(), self._link, self.unseen)

    def _null_model(self, experience: Experience) -> tuple[Observations, Link]:
        design = self._design
        if not design.offsets and all(term.held is None for term in design.terms):
            return super()._null_model(experience)
        offset = known_offset(design, self._encode(experience.table), self._link.multiplicative)
        return rate_form(experience, self._family, offset), self._fitted_link()

    def _fitted_link(self) -> Link:
        """The link of the mean, which for a binomial with exposure is not that of the rate."""
        is_hazard = self._family.is_chance and self._roles.exposure is not None
        return CLogLog() if is_hazard else self._link

    def _priced_columns(self) -> list[str]:
        sources = [variable.source for variable in self._design.variables] + self._design.offsets
        return [name for source in sources for name in source.columns] + self._roles.columns

    def _columns_to_price(self) -> list[str] | None:
        self._require_fitted()
        places = [e for v in self._design.variables for e in getattr(v, "coordinates", ())]
        return self._priced_columns() + [name for place in places for name in place.columns]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "level"
        return tags
