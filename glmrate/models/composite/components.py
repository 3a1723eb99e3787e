"""One part of a composite model: a glmrate estimator, another library's, or a pipeline."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline

from glmrate.data.columns import Level
from glmrate.data.roles import Experience, Roles
from glmrate.data.view import View, with_columns
from glmrate.design.design import Design
from glmrate.design.factors import Factor
from glmrate.errors import DataError, FormulaError, RatingWarning, count, first_few
from glmrate.models.base.formula import FormulaModel
from glmrate.models.base.rating import RatingModel
from glmrate.models.composite.arguments import last_step, takes_every_column
from glmrate.models.credibility.base import TieredCredibility
from glmrate.models.diagnostics.parts import PartRows
from glmrate.plan.core.parts import Approximation, PlanTariff


@dataclass
class Component:
    """A copy of the user's estimator, and the columns that it is given."""

    estimator: Any
    exposure: str | None = None
    instruments: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)  # of a pipeline, or another library's model
    balancing: float = 1.0  # multiplies the rate of another library's model

    @classmethod
    def of(
        cls, estimator: Any, exposure: str | None, instruments: Sequence[str] = (), **options: Any
    ) -> "Component":
        """An unfitted copy that has this exposure, and these columns as further terms."""
        part = cls(_flattened(clone(estimator)), exposure, list(instruments))
        if part.is_ours:
            if instruments:
                options["formula"] = _with_terms(part.model, instruments)
            vars(part.model).update(exposure=exposure, **options)
        return part

    @property
    def model(self) -> Any:
        return last_step(self.estimator)

    @property
    def is_ours(self) -> bool:
        return isinstance(self.model, RatingModel)

    @property
    def design(self) -> Design | None:
        return getattr(self.model, "_design", None)

    @property
    def base_rate(self) -> float:
        is_tiered = isinstance(self.model, TieredCredibility)
        return self.model.collective_ if is_tiered else self.model.base_rate_

    @property
    def bases(self) -> dict[str, Level]:
        variables = self.design.variables if self.design else []
        return {v.name: v.levels[v.base] for v in variables if isinstance(v, Factor)}

    def fit(
        self,
        table: View,
        y: np.ndarray,
        weight: np.ndarray | None,
        bases: Mapping[str, Level] | None = None,
    ) -> "Component":
        """`y` is each row's total. `bases` are base levels to use where the user has set none."""
        if self.is_ours and not self._has_steps:
            return self._fit_ours(table, y, weight, bases)
        rows = Roles(exposure=self.exposure).experience(table, y, weight)
        table, rate = View.of(rows.table), rows.y / _or_one(rows.exposure)
        # Steps may rename the exposure, and then a `.` would take it for a rating variable.
        exposure = self.exposure and table.find(self.exposure)
        withheld = exposure if takes_every_column(self.model) else None
        self.inputs = [name for name in table.names if name != withheld]
        features = self._fit_steps(table, rate) if self._has_steps else table.frame(self.inputs)
        if self.is_ours:
            return self._fit_ours(self._beside(features, table), rows.y, rows.prior_weight, bases)
        self.model.fit(self._with_instruments(features, table), rate, **self._weights(rows))
        return self

    def balance_to(self, table: View, y: np.ndarray, weight: np.ndarray | None) -> None:
        """For another library's model, which has no balance= of its own."""
        rows = Roles(exposure=self.exposure).experience(table, y, weight)
        expected = float(rows.volume @ self.rate(View.of(rows.table)))
        if not expected > 0:
            raise DataError(f"It cannot be balanced, since its prices add up to {expected:g}.")
        self.balancing *= float(np.sum(rows.y * _or_one(rows.prior_weight))) / expected

    def rate(self, table: View) -> np.ndarray:
        if self.is_ours:
            return self.model.predict_rate(self.reach(table))
        if not table.n_rows:
            return np.zeros(0)
        rate = self.model.predict(self._with_instruments(self._features(table), table))
        return np.asarray(rate, dtype=np.float64).reshape(table.n_rows) * self.balancing

    def expected(self, table: View) -> np.ndarray:
        if self.is_ours:
            return self.model.predict(self.reach(table))
        exposure = Roles(exposure=self.exposure).amounts(table, "exposure")
        return self.rate(table) * _or_one(exposure)

    def reach(self, table: View) -> View:
        """The table as it reaches a glmrate model, after any steps of a pipeline."""
        return self._beside(self._features(table), table) if self._has_steps else table

    def list_territories(self, table: View) -> None:
        if hasattr(self.model, "_list_territories"):
            self.model._list_territories(self.reach(table))

    def submodels(self, label: str) -> dict[str, Any]:
        own = self.model._submodels() if self.is_ours else {"": self.model}
        return {f"{label} {inner}".strip(): model for inner, model in own.items()}

    def part_rows(
        self, label: str, table: View, y: Any, weight: Any, positions: np.ndarray | None
    ) -> dict[str, PartRows]:
        """Another library's model has none. `positions` are the rows' in the user's table."""
        own = self.model._part_rows(self.reach(table), y, weight) if self.is_ours else {}
        return {f"{label} {inner}".strip(): rows.within(positions) for inner, rows in own.items()}

    def tariff(self) -> PlanTariff:
        if not self.is_ours or self._has_steps:
            raise DataError(
                f"A {type(self.estimator).__name__} cannot be written as tables. For a plan, every "
                "part must be a glmrate model, outside any pipeline."
            )
        return self.model._as_tariff()

    def approximations(self, label: str) -> list[Approximation]:
        own = self.model._approximations() if self.is_ours else []
        return [replace(a, cause=f"{label}: {a.cause}") for a in own]

    def describe(self) -> str:
        formula = getattr(self.model, "formula", None)
        return type(self.model).__name__ + (f", {formula}" if isinstance(formula, str) else "")

    @property
    def _has_steps(self) -> bool:
        return isinstance(self.estimator, Pipeline) and len(self.estimator) > 1

    def _fit_ours(
        self, table: View, y: np.ndarray, weight: Any, bases: Mapping[str, Level] | None
    ) -> "Component":
        model = self.model
        if bases and isinstance(model, FormulaModel) and model.base_levels != "first":
            given = model.base_levels or {}
            chosen = {
                v.name: bases[v.name]
                for v in model._prepare(table, y, weight).design.variables
                if isinstance(v, Factor) and bases.get(v.name) in v.levels
                if v.levels[v.base] != bases[v.name]
                and not any(name in given for name in (v.name, *v.source.columns))
            }
            if chosen and isinstance(given, Mapping):
                model.base_levels = {**chosen, **given}
        model.fit(table, y, sample_weight=weight)
        return self

    def _fit_steps(self, table: View, rate: np.ndarray) -> Any:
        steps = self.estimator[:-1]
        try:
            features = steps.fit_transform(table.frame(self.inputs), rate)
        except (KeyError, ValueError) as error:
            withheld = sorted({*table.hidden, self.exposure or ""} - {*self.inputs, ""})
            said = f"{error} {error.__cause__}"  # older scikit-learn names it only in the cause
            if named := [name for name in withheld if repr(name) in said]:
                raise DataError(
                    f"A step of the pipeline asks for {first_few(named)}. Claims, losses and "
                    "exposure go straight to the model, so take them out of the steps."
                ) from error
            raise
        self.estimator.steps[:-1] = steps.steps  # a pipeline with a cache fits copies
        return features

    def _features(self, table: View) -> Any:
        if self.exposure in self.inputs and not table.has(str(self.exposure)):
            table = table.adding({str(self.exposure): np.ones(table.n_rows)})
        features = table.frame(self.inputs)
        return self.estimator[:-1].transform(features) if self._has_steps else features

    def _beside(self, features: Any, table: View) -> View:
        """What the steps made, with the columns that they must neither drop nor rescale."""
        made = View.of(features)
        if made.n_rows != table.n_rows:
            raise DataError("A part's pipeline changes the number of rows. Filter X beforehand.")
        kept = [self.exposure, getattr(self.model, "weights", None), *sorted(table.hidden)]
        columns = {name: table.column(name) for name in kept if name and table.has(name)}
        return made.adding(columns).hiding(table.hidden)

    def _with_instruments(self, features: Any, table: View) -> Any:
        columns = {name: table.column(name) for name in self.instruments}
        if not columns:
            return features
        frame = nw.from_native(features, eager_only=True, pass_through=True)
        if isinstance(frame, nw.DataFrame):
            return with_columns(frame, columns).to_native()
        more = np.column_stack([np.asarray(values) for values in columns.values()])
        if sparse.issparse(features):
            return sparse.hstack([features, more], format="csr")
        return np.hstack([features, more])

    def _weights(self, rows: Experience) -> dict[str, np.ndarray]:
        arguments = signature(self.model.fit).parameters.values()
        if any(a.name == "sample_weight" or a.kind is a.VAR_KEYWORD for a in arguments):
            return {"sample_weight": rows.volume}
        if np.ptp(rows.volume) > 0:
            raise DataError(
                f"{type(self.model).__name__}.fit takes no sample_weight, but the rows differ in "
                "exposure, claims or weight. Choose a regressor that takes weights."
            )
        return {}


@contextmanager
def attributed(label: str, collected: list[Warning] | None = None) -> Iterator[None]:
    """Say which part an error comes from. Its warnings are likewise added to `collected`."""
    try:
        if collected is None:
            yield
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except (DataError, FormulaError) as error:
        raise type(error)(f"{label}: {error}") from None
    for found in caught:
        if issubclass(found.category, RatingWarning | ConvergenceWarning):
            text = f"{label}: {found.message}"
            collected += [] if text in map(str, collected) else [found.category(text)]
        else:
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)


def refuse_outcomes(part: Component, outcomes: Sequence[str]) -> None:
    """A formula that names the claims could not price a policy, whose claims are not yet known."""
    design = part.design
    sources = [*(v.source for v in design.variables), *design.offsets] if design else []
    if (dispersion := getattr(part.model, "_dispersion_model", None)) is not None:
        sources += [*(v.source for v in dispersion.design.variables), *dispersion.design.offsets]
    if used := [name for name in outcomes if any(name in s.columns for s in sources)]:
        raise FormulaError(
            f"The right side uses {count(len(used), 'column')} of claims or losses, "
            f"{first_few(used)}, which will not be known when a policy is priced. Remove them."
        )


def _or_one(values: np.ndarray | None) -> Any:
    return 1.0 if values is None else values


def _flattened(estimator: Any) -> Any:
    while isinstance(estimator, Pipeline) and isinstance(estimator[-1], Pipeline):
        *before, (outer, inner) = estimator.steps
        estimator.steps = before + [(f"{outer}-{name}", step) for name, step in inner.steps]
    return estimator


def _with_terms(model: RatingModel, columns: Sequence[str]) -> str:
    if not hasattr(model, "formula"):
        raise ValueError(
            f"{type(model).__name__} has no formula to add instruments to. Use a GLM for that "
            "part, or instruments=None."
        )
    terms = [name if name.isascii() and name.isidentifier() else f"Q({name!r})" for name in columns]
    return " + ".join([model.formula or ".", *terms])
