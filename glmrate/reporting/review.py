"""What a report judges: each model's expected totals beside the actual ones, on the same rows."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import tail_probability, whole_number
from glmrate.data.columns import Column, Labels, to_numbers
from glmrate.data.inputs import Inputs
from glmrate.data.roles import Roles, check_column_name
from glmrate.data.table import Table, as_table
from glmrate.engine.families.registry import Tweedie, get_family
from glmrate.errors import DataError, first_few, warn
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.models.evaluation.scoring import (
    check_family,
    hidden_exposure,
    kept_rows,
    mean_deviance,
    totals,
)
from glmrate.models.evaluation.wrappers import own_columns, unwrap
from glmrate.validation.gini import GiniIndex, GiniTest, gini_index, gini_test
from glmrate.validation.lift import actual_vs_expected

PREMIUM = "Today's premium"


@dataclass
class Entry:
    """One set of prices under review."""

    name: str
    expected: np.ndarray  # totals, on the review's rows
    description: str = ""
    model: RatingModel | None = None
    cautions: list[str] = field(default_factory=list)
    deviance: float = np.nan
    is_premium: bool = False
    verdict_warnings: list[str] = field(default_factory=list)


@dataclass
class Review:
    """The rows that have exposure. Prior weights are multiplied into every total."""

    entries: list[Entry]  # the models, then any premium scaled to the actual total
    response: str
    actual: np.ndarray
    exposure: np.ndarray
    premium: np.ndarray | None
    variables: dict[str, pd.Series]
    n_idle: int  # rows given that have no exposure or weight
    family: str | None  # whose deviance is shown
    bins: int
    confidence: float

    @property
    def models(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.is_premium]

    @cached_property
    def places(self) -> dict[str, int]:
        return {entry.name: place for place, entry in enumerate(self.entries)}

    @cached_property
    def ginis(self) -> dict[str, GiniIndex]:
        return {
            e.name: gini_index(self.actual, e.expected, exposure=self.exposure)
            for e in self.entries
        }

    @cached_property
    def ginis_against_premium(self) -> dict[str, GiniIndex]:
        models = [] if self.premium is None else self.models
        return {e.name: gini_index(self.actual, e.expected, premium=self.premium) for e in models}

    @cached_property
    def ranked(self) -> list[Entry]:
        """From the highest Gini index down."""
        return sorted(self.entries, key=lambda entry: -round(self.ginis[entry.name].value, 10))

    @cached_property
    def tests(self) -> dict[tuple[str, str], GiniTest]:
        """Every pair, the better one first."""
        return {
            (a.name, b.name): gini_test(self.actual, a.expected, b.expected, exposure=self.exposure)
            for a, b in combinations(self.ranked, 2)
        }

    @cached_property
    def significant(self) -> dict[tuple[str, str], bool]:
        """By Holm's rule, since the best of many is ahead partly by luck."""
        from statsmodels.stats.multitest import multipletests

        p_values = np.nan_to_num([test.p_value for test in self.tests.values()], nan=1)
        rejected = multipletests(p_values, 1 - self.confidence, "holm")[0] if self.tests else []
        return dict(zip(self.tests, map(bool, rejected), strict=True))

    @cached_property
    def balances(self) -> dict[str, pd.Series]:
        """Each model's actual against expected over the whole book."""
        whole = np.zeros(len(self.actual), dtype=np.int8)
        return {entry.name: self.by(entry, whole).iloc[0] for entry in self.models}

    def by(self, entry: Entry, column: Any) -> pd.DataFrame:
        return actual_vs_expected(
            self.actual,
            entry.expected,
            column,
            exposure=self.exposure,
            bins=self.bins,
            confidence=self.confidence,
        )


def gather(
    models: Any,
    X: Any,
    y: Any = None,
    *,
    premium: Any = None,
    by: str | Sequence[str] = (),
    exposure: str | None = None,
    rates: str | Sequence[str] = (),
    family: str | Tweedie | None = None,
    bins: int = 10,
    confidence: float = 0.95,
) -> Review:
    """Score every model on the table, and check that they can be compared."""
    tail_probability(confidence)
    whole_number("bins", bins)
    check_column_name("exposure", exposure)
    check_family(family)
    rates, by = ([names] if isinstance(names, str) else list(names) for names in (rates, by))
    named, table = _named(models), as_table(X)
    ours = {name: _Ours.of(*found, y) for name, m in named.items() if (found := unwrap(m, X))}
    if wrong := [name for name in rates if name not in named or name in ours]:
        raise ValueError(
            f"rates= names arrays and other libraries' models, but {first_few(wrong)} is not one."
        )
    judge, observed = _common_ground(ours, table, y, exposure)
    experience = observed.experience
    actual, _, volume = totals(observed)
    Inputs().losses(actual, repr(experience.name))
    if len(actual) < 2:
        raise DataError("A report compares rows, but only 1 has exposure. Use more rows.")

    entries: list[Entry] = []
    variables: dict[str, pd.Series] = {}
    for name, model in named.items():
        if name in ours:
            entries.append(ours[name].entry(name, observed))
            if observed.experience.exposure is None and observed.experience.prior_weight is None:
                entries[-1].verdict_warnings = hidden_exposure(ours[name].model)
            for column, values in ours[name].variables(observed).items():
                variables.setdefault(column, values)
        else:
            expected = kept_rows(_predictions(model, name, X, table), experience)
            expected = expected * (volume if name in rates else observed.weights)
            entries.append(Entry(name, expected, _description(model)))
    rows = kept_rows(np.arange(table.n_rows), experience)
    for column in by:
        table.require(column, ", which by= names")
        variables.setdefault(column, _series(table.take(rows).column(column), column))
    base = None if premium is None else _premium(premium, table, rows)
    if base is not None:
        if PREMIUM in named:
            raise ValueError(f"A model is named {PREMIUM!r}, as premium= is. Rename the model.")
        entries.append(Entry(PREMIUM, base * (actual.sum() / base.sum()), is_premium=True))

    return Review(
        entries=entries,
        response=experience.name,
        actual=actual,
        exposure=volume,
        premium=base,
        variables=variables,
        n_idle=table.n_rows - len(actual),
        family=_add_deviances(entries, judge, observed, family),
        bins=bins,
        confidence=confidence,
    )


@dataclass(frozen=True)
class _Ours:
    """A glmrate model on the table as it reaches that model."""

    model: RatingModel
    observed: Observed
    cautions: list[str]

    @classmethod
    def of(cls, model: RatingModel, X: Any, y: Any) -> "_Ours":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            observed = model._observed(X, y)
        for caution in caught:  # the reader should see them as well as the modeler
            warn(str(caution.message), caution.category)
        return cls(model, observed, [str(c.message) for c in caught])

    def whole(self) -> list[np.ndarray]:
        """Actual, expected and exposure for every row that was given."""
        return [self.observed.experience.scatter(total, 0.0) for total in totals(self.observed)]

    def entry(self, name: str, common: Observed) -> Entry:
        cautions = [*getattr(self.model, "warnings_", []), *self.cautions]
        expected = kept_rows(self.whole()[1], common.experience)
        return Entry(name, expected, _description(self.model), self.model, cautions)

    def variables(self, common: Observed) -> dict[str, pd.Series]:
        own = self.observed.experience
        places = own.scatter(np.arange(len(own.y), dtype=float), -1).astype(np.intp)
        rows = kept_rows(places, common.experience)
        variables = self.model._rating_variables(self.observed.table)
        return {
            name: values.iloc[rows].reset_index(drop=True) for name, values in variables.items()
        }


def _named(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping | pd.DataFrame):
        pairs = [(str(name), model) for name, model in models.items()]
    else:
        several = isinstance(models, list | tuple) and not any(isinstance(m, Real) for m in models)
        listed = list(models) if several else [models]
        names = [type(m).__name__ if hasattr(m, "predict") else "Model" for m in listed]
        numbered = [f"{n} {i}" if names.count(n) > 1 else n for i, n in enumerate(names, 1)]
        pairs = list(zip(numbered, listed, strict=True))
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError("A report needs at least one model, and each needs a name of its own.")
    return dict(pairs)


def _description(model: Any) -> str:
    if not hasattr(model, "predict"):
        return "Given as numbers"
    if isinstance(model, PlanModel):
        return model.description
    formula = getattr(model, "formula", None)
    return type(model).__name__ + (f": {formula}" if isinstance(formula, str) else "")


def _common_ground(
    ours: Mapping[str, _Ours], table: Table, y: Any, exposure: str | None
) -> tuple[RatingModel | None, Observed]:
    """The experience that all models are judged on, and the model that says what it is."""
    if not ours:
        if y is None or exposure is None:
            raise DataError(
                "With no glmrate model to name them, the report needs y (each row's total) and "
                "exposure= (the name of a column of X; for equal rows, add a column of ones)."
            )
        experience = Roles(exposure=exposure).experience(table, y)
        return None, Observed(experience, experience.y)
    # A model with an exposure knows more about the rows than one without.
    first = max(ours, key=lambda name: bool(ours[name].model._roles.columns))
    judge, observed = ours[first].model, ours[first].observed
    actual, _, volume = ours[first].whole()
    for name, other in ours.items():
        its_actual, _, its_volume = other.whole()
        if len(its_actual) != table.n_rows:
            raise DataError(f"The pipeline of {name!r} changes the number of rows.")
        _require_equal(its_actual, actual, f"{name!r} and {first!r} differ in response", table)
        if other.model._roles.columns:
            _require_equal(its_volume, volume, f"{name!r} and {first!r} differ in exposure", table)
    if exposure is not None and not judge._roles.columns:  # it may be in an offset
        experience = Roles(exposure=exposure).experience(table, actual)
        observed = Observed(replace(experience, name=observed.experience.name), experience.y)
    elif exposure is not None and exposure not in judge._roles.columns:
        raise DataError(
            f"exposure= names {exposure!r}, but {first!r} has its own: "
            f"{first_few(judge._roles.columns)}. Leave exposure= out."
        )
    return judge, observed


def _require_equal(one: np.ndarray, other: np.ndarray, fault: str, table: Table) -> None:
    if (differ := ~np.isclose(one, other, rtol=1e-6, atol=0)).any():
        raise DataError(
            f"{fault} in {table.where(differ)}, so they cannot be compared. Write a report for "
            "each, or pass one model's expected totals as an array."
        )


def _predictions(model: Any, name: str, X: Any, table: Table) -> np.ndarray:
    inputs = Inputs()
    inputs.align("X", table.n_rows, table.index)
    if hasattr(model, "predict"):
        return inputs.numbers(np.asarray(model.predict(own_columns(model, X))), repr(name))
    return inputs.numbers(model, repr(name))


def _premium(premium: Any, table: Table, rows: np.ndarray) -> np.ndarray:
    inputs = Inputs()
    inputs.align("X", table.n_rows, table.index)
    if isinstance(premium, str):
        table.require(premium, ", which premium= names")
        premium = to_numbers(table.column(premium), premium)
    live = np.bincount(rows, minlength=table.n_rows) > 0
    return inputs.positive(premium, "premium", live)[rows]


def _series(column: Column, name: str) -> pd.Series:
    if not isinstance(column, Labels):
        return pd.Series(column, name=name)
    levels = pd.Index(column.values, dtype=object)
    values = pd.Series(pd.Categorical.from_codes(column.codes, levels), name=name)
    return values if column.in_order else values.astype(object)


def _add_deviances(
    entries: list[Entry],
    judge: RatingModel | None,
    observed: Observed,
    family: str | Tweedie | None,
) -> str | None:
    """Give every entry a deviance of one family, and name that family."""
    if family is not None:
        chosen = get_family(family)
    elif judge is not None:
        chosen = judge._family
    else:
        return None
    for entry in entries:
        try:
            rows = replace(observed, expected=entry.expected / observed.weights)
            with np.errstate(all="ignore"):
                entry.deviance = mean_deviance(judge, rows, family)
        except DataError as error:
            entry.cautions += [] if entry.is_premium else [f"It has no deviance here. {error}"]
    return chosen.label
