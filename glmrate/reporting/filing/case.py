"""What a filing is made from, checked once, and what it turns out to lack."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from glmrate.data.table import Table, as_table
from glmrate.errors import DataError, first_few, suggestion
from glmrate.models.base.rating import RatingModel
from glmrate.models.evaluation.factors.subject import Subject
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.models.evaluation.wrappers import unwrap
from glmrate.plan.core.parts import size_columns
from glmrate.plan.export.titles import table_titles
from glmrate.plan.plan import RatingPlan
from glmrate.reporting.page import Part, Text

DATA = "data"  # the key of the note on where the rows came from


@dataclass
class Case:
    plan: RatingPlan
    X: Any
    y: Any
    estimator: Any  # the model as it was given, perhaps in a pipeline
    current: RatingPlan | str | None  # today's tariff, or its column of premiums
    holdout: Any
    holdout_y: Any
    notes: dict[str, str]
    by: str | None
    protected: str | None
    missing: list[tuple[str, str]] = field(default_factory=list)  # an exhibit, and why
    cautions: list[str] = field(default_factory=list)

    def check(self) -> None:
        if not isinstance(self.plan, RatingPlan):
            raise DataError(
                f"filing takes a rating plan first, not a {type(self.plan).__name__}. Pass "
                "model.to_plan(), and the model as model=."
            )
        for option in ("by", "protected"):
            if (name := getattr(self, option)) is not None:
                if not isinstance(name, str):
                    raise DataError(f"{option}= takes the name of a column of X, not {name!r}.")
                self.table.require(name, f", which {option}= names")
        self._check_current()
        self._check_notes()
        if self.model is not None and self.plan._origin.model != self.model._origin().model:
            self.cautions.append(
                "The plan does not name this model as its source, so its tables may not be the "
                f"model's. The plan is from: {self.plan._origin.model or 'tables'}."
            )

    @cached_property
    def table(self) -> Table:
        return as_table(self.X)

    @cached_property
    def prices(self) -> np.ndarray:
        return self.plan.predict(self.table)

    @cached_property
    def model(self) -> RatingModel | None:
        if self.estimator is None:
            return None
        found = unwrap(self.estimator, self.X)
        if found is None or isinstance(found[0], PlanModel):
            raise DataError(
                "model= takes the fitted glmrate model that the plan came from, not a "
                f"{type(self.estimator).__name__}."
            )
        found[0]._require_fitted()
        return found[0]

    @cached_property
    def indicated(self) -> RatingPlan | None:
        return None if self.model is None else self.model.to_plan()

    @cached_property
    def book(self) -> Subject:
        """X as the model reads it, or else as the plan does."""
        return self.subject_on(self.X, self.y)

    @cached_property
    def held_out(self) -> Subject | None:
        return None if self.holdout is None else self.subject_on(self.holdout, self.holdout_y)

    def subject_on(self, X: Any, y: Any) -> Subject:
        return Subject.of(
            self.plan if self.model is None else self.estimator, X, y, needs_actual=False
        )

    def is_training(self, subject: Subject) -> bool | None:
        """Whether these rows have the totals of the model's fit. None if that cannot be told."""
        if self.model is None or (fit := self.model._fit_totals) is None or not subject.has_actual:
            return None
        rows = subject.observed.experience.table.n_rows
        return bool(rows == fit.n_rows and np.isclose(subject.totals[0].sum(), fit.actual, 1e-9))

    @property
    def tariff(self) -> RatingPlan | None:
        return self.current if isinstance(self.current, RatingPlan) else None

    @cached_property
    def labels(self) -> dict[str, str]:
        return (self.tariff.labels if self.tariff else {}) | self.plan.labels

    @cached_property
    def titles(self) -> dict[str, str]:
        origin = replace(self.plan._origin, labels=self.labels)
        return table_titles(self.plan._contents._replace(origin=origin))

    @cached_property
    def columns(self) -> list[str]:
        """The plan's rating columns; then any that only the model or today's tariff reads."""
        plans = filter(None, [self.plan, self.indicated, self.tariff])
        names = (name for plan in plans for name in plan._tariff.rating_columns)
        return list({self.table.find(name) or name: None for name in names})

    def title(self, column: str) -> str:
        spelt = {self.table.find(name) or name: text for name, text in self.labels.items()}
        return spelt.get(self.table.find(column) or column, column)

    def lacks(self, exhibit: str, why: str) -> Part:
        """Record an exhibit as missing, and give the paragraph that stands in its place."""
        self.missing.append((exhibit, why))
        return Part(texts=[Text(f"Missing: {exhibit[0].lower()}{exhibit[1:]}. {why}", "caution")])

    def _check_current(self) -> None:
        if isinstance(self.current, str):
            self.table.require(self.current, ", which current= names")
            return
        if isinstance(self.current, RatingModel):
            self.current = self.current.to_plan()
        if self.current is None:
            return
        if not isinstance(self.current, RatingPlan):
            raise DataError(
                "current= takes today's tariff as a plan, or the name of its column of premiums, "
                f"not a {type(self.current).__name__}."
            )
        old, new = self.current._tariff, self.plan._tariff
        if new.exposure is not None and not size_columns(old.perils):
            # A year's rate against a part-year's price would look like a decrease.
            perils = [replace(peril, exposure=new.exposure) for peril in old.perils]
            self.current = self.current._changed(replace(old, perils=perils))
            self.cautions.append(
                f"The current tariff names no exposure, so its rates are taken per {new.exposure}."
            )
        elif {*size_columns(old.perils)} != {*size_columns(new.perils)}:
            self.cautions.append(
                f"The current tariff is per {first_few(size_columns(old.perils))} and the proposed "
                f"plan per {first_few(size_columns(new.perils)) or 'policy'}, so their prices may "
                "not be comparable."
            )

    def _check_notes(self) -> None:
        notes = {} if self.notes is None else self.notes
        notes = {DATA: notes} if isinstance(notes, str) else notes
        if not isinstance(notes, Mapping) or not all(
            isinstance(text, str) for pair in notes.items() for text in pair
        ):
            raise DataError('notes= takes text by column, as in {"age": "Why it is used."}.')
        self.notes = {}
        for name, text in notes.items():
            if (own := self.table.find(name) or name) not in [
                DATA,
                *self.table.names,
                *self.columns,
            ]:
                hint = suggestion(name, [*self.table.names, DATA])
                raise DataError(f"notes= names {name!r}, which is not a column or {DATA!r}.{hint}")
            if text.strip():
                self.notes[own] = text
