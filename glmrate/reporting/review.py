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

from glmrate._checks import positive_number, tail_probability, whole_number
from glmrate.data.columns import to_numbers
from glmrate.data.inputs import Inputs
from glmrate.data.roles import Roles, check_column_name
from glmrate.data.table import Table, as_table
from glmrate.engine.families.registry import Tweedie, get_family
from glmrate.errors import DataError, first_few, relayed_warnings, warn
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.composite.frequency_severity.model import FrequencySeverity
from glmrate.models.evaluation.factors.levels import Levels, levels_of
from glmrate.models.evaluation.factors.subject import Subject
from glmrate.models.evaluation.monitor import performance
from glmrate.models.evaluation.perils import experience_by_peril, peril_exposures
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.models.evaluation.scoring import (
    check_family,
    hidden_exposure,
    kept_rows,
    mean_deviance,
    totals,
)
from glmrate.models.evaluation.wrappers import own_columns, unwrap, without_labels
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
    subject: Subject | None = None
    # Each peril's actual, expected and exposure, on the review's rows.
    perils: dict[str, list[np.ndarray]] = field(default_factory=dict)


@dataclass
class Review:
    """The rows that have exposure. Prior weights are multiplied into every total."""

    entries: list[Entry]  # the models, then any premium scaled to the actual total
    response: str
    actual: np.ndarray  # after any cap
    uncapped: np.ndarray
    cap: float | None
    exposure: np.ndarray
    premium: np.ndarray | None
    columns: dict[str, Levels]  # those that a model uses, then those of by=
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
        """Each model's actual against expected over the whole book, with nothing capped."""
        whole = np.zeros(len(self.actual), dtype=np.int8)
        options: dict[str, Any] = {"exposure": self.exposure, "confidence": self.confidence}
        return {
            e.name: actual_vs_expected(self.uncapped, e.expected, whole, **options).iloc[0]
            for e in self.models
        }

    @cached_property
    def excess(self) -> float:
        return float((self.uncapped - self.actual).sum())

    @cached_property
    def perils(self) -> dict[str, pd.DataFrame]:
        """A row for each peril, for each model that has them."""
        return {
            e.name: pd.DataFrame(
                {p: self._peril(own, len(e.perils)) for p, own in e.perils.items()}
            ).T
            for e in self.models
            if e.perils
        }

    def capped(self, actual: np.ndarray) -> np.ndarray:
        return actual if self.cap is None else np.minimum(actual, self.cap)

    def users(self, column: str) -> dict[str, Subject]:
        """The models whose price depends on a column, by name."""
        return _users(self.entries, column)

    def by(self, entry: Entry, codes: np.ndarray) -> pd.DataFrame:
        return actual_vs_expected(
            self.actual,
            entry.expected,
            codes,
            exposure=self.exposure,
            bins=None,
            rebalance=bool(self.excess),
            confidence=self.confidence,
        )

    def _peril(self, totals: list[np.ndarray], n_perils: int) -> pd.Series:
        actual, expected, exposure = totals

        def judged(losses: np.ndarray, confidence: float) -> pd.Series:
            whole = np.zeros(len(losses), dtype=np.intp)
            return performance(losses, expected, exposure, whole, confidence).iloc[0].copy()

        # One of many perils will be off by luck, so each needs a wider interval to be called so.
        strict = 1 - (1 - self.confidence) / n_perils
        row, whole = judged(actual, self.confidence), judged(actual, strict)
        capped = judged(self.capped(actual), strict) if self.excess else whole
        row["gini"], row["excess"] = capped["gini"], whole["actual"] - capped["actual"]
        is_low = whole["ratio_low"] > 1 or capped["ratio_low"] > 1
        row["direction"] = 1 if is_low else -1 if whole["ratio_high"] < 1 else 0
        return row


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
    cap: float | None = None,
) -> Review:
    """Score every model on the table, and check that they can be compared."""
    tail_probability(confidence)
    whole_number("bins", bins)
    cap = None if cap is None else positive_number("cap", cap)
    check_column_name("exposure", exposure)
    check_family(family)
    rates, by = ([names] if isinstance(names, str) else list(names) for names in (rates, by))
    named, table = _named(models), as_table(X)
    ours = {name: _Ours.of(m, X, *found, y) for name, m in named.items() if (found := unwrap(m, X))}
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
    for name, model in named.items():
        if name in ours:
            entries.append(ours[name].entry(name, observed, y))
            if observed.experience.exposure is None and observed.experience.prior_weight is None:
                entries[-1].verdict_warnings += hidden_exposure(ours[name].model)
        else:
            expected = kept_rows(_predictions(model, name, X, table), experience)
            expected = expected * (volume if name in rates else observed.weights)
            entries.append(Entry(name, expected, _description(model)))
    rows = kept_rows(np.arange(table.n_rows), experience)
    uncapped = actual
    if cap is not None:
        actual = np.minimum(actual, cap)
        Inputs().losses(actual, f"{experience.name!r}, capped at {cap:g},")
    base = None if premium is None else _premium(premium, table, rows)
    if base is not None:
        if PREMIUM in named:
            raise ValueError(f"A model is named {PREMIUM!r}, as premium= is. Rename the model.")
        entries.append(Entry(PREMIUM, base * (actual.sum() / base.sum()), is_premium=True))

    return Review(
        entries=entries,
        response=experience.name,
        actual=actual,
        uncapped=uncapped,
        cap=cap,
        exposure=volume,
        premium=base,
        columns=_columns(entries, by, table, experience.scatter(volume, 0.0), bins),
        n_idle=table.n_rows - len(actual),
        family=_add_deviances(entries, judge, observed, family, actual),
        bins=bins,
        confidence=confidence,
    )


@dataclass(frozen=True)
class _Ours:
    """A glmrate model on the table as it reaches that model."""

    subject: Subject
    cautions: list[str]

    @classmethod
    def of(cls, estimator: Any, X: Any, model: RatingModel, reached: Any, y: Any) -> "_Ours":
        estimator, y = without_labels(estimator, X, y)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            observed = model._observed(reached, y)
        for caution in caught:  # the reader should see them as well as the modeler
            warn(str(caution.message), caution.category)
        subject = Subject(estimator, X, model, reached, observed)
        return cls(subject, [str(c.message) for c in caught])

    @property
    def model(self) -> RatingModel:
        return self.subject.model

    def entry(self, name: str, common: Observed, y: Any) -> Entry:
        subject, cautions = self.subject, [*getattr(self.model, "warnings_", []), *self.cautions]
        expected = kept_rows(subject.totals[1], common.experience)
        entry = Entry(
            name, expected, _description(self.model), self.model, cautions, subject=subject
        )
        with relayed_warnings():  # pricing the total has given them
            for peril, own in experience_by_peril(self.model, subject.reached, y).items():
                entry.perils[peril] = [
                    kept_rows(a * subject.weights, common.experience) for a in own
                ]
        if peril_exposures(self.model) and not entry.perils:
            entry.verdict_warnings.append(
                "Only its total is judged. To see each peril, pass y with a column for each."
            )
        return entry


def _users(entries: list[Entry], column: str) -> dict[str, Subject]:
    subjects = {entry.name: entry.subject for entry in entries if entry.subject is not None}
    return {name: own for name, own in subjects.items() if column in own.given_columns}


def _columns(
    entries: list[Entry], by: list[str], table: Table, exposure: np.ndarray, bins: int
) -> dict[str, Levels]:
    sources: dict[str, Table] = {}
    for subject in filter(None, (entry.subject for entry in entries)):
        sources |= {name: subject.given for name in subject.given_columns if name not in sources}
    for name in by:
        table.require(name, ", which by= names")
        sources.setdefault(str(table.find(name)), table)
    return {
        name: levels_of(name, own, exposure, [*_users(entries, name).values()], unused_bins=bins)
        for name, own in sources.items()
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
    formula = model._origin().model if isinstance(model, FrequencySeverity) else formula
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
    judge, observed = ours[first].model, ours[first].subject.observed
    actual, _, volume = ours[first].subject.totals
    for name, other in ours.items():
        its_actual, _, its_volume = other.subject.totals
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
    if len(getattr(model, "classes_", ())) == 2 and hasattr(model, "predict_proba"):
        return inputs.numbers(model.predict_proba(own_columns(model, X))[:, 1], repr(name))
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


def _add_deviances(
    entries: list[Entry],
    judge: RatingModel | None,
    observed: Observed,
    family: str | Tweedie | None,
    actual: np.ndarray,
) -> str | None:
    """Give every entry a deviance of one family, and name that family."""
    if family is not None:
        chosen = get_family(family)
    elif judge is not None:
        chosen = judge._family
    else:
        return None
    is_capped = not np.array_equal(actual, totals(observed)[0])
    if is_capped:
        observed = replace(
            observed, experience=replace(observed.experience, y=actual / observed.weights)
        )
    for entry in entries:
        scale = actual.sum() / (entry.expected.sum() or 1) if is_capped else 1
        try:
            rows = replace(observed, expected=scale * entry.expected / observed.weights)
            with np.errstate(all="ignore"):
                entry.deviance = mean_deviance(judge, rows, family)
        except DataError as error:
            entry.cautions += [] if entry.is_premium else [f"It has no deviance here. {error}"]
    return chosen.label
