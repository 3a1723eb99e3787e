"""What estimators with random terms share, however they are fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import is_real
from glmrate.data.roles import Roles
from glmrate.data.table import Table
from glmrate.design.formula.parser import Formula, Terms
from glmrate.design.formula.random import RandomSpec, lift_random_terms
from glmrate.design.random.groups import learn_groups
from glmrate.design.random.terms import (
    GroupedRows,
    RandomTerm,
    encode_random_terms,
    learn_random_terms,
)
from glmrate.design.relativities import COLUMNS
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.registry import Tweedie, get_family
from glmrate.engine.matrix.cells import distinct_rows
from glmrate.errors import FormulaError, first_few, suggestion
from glmrate.models.base.formula import FormulaModel, Training
from glmrate.models.base.relativities import new_group_row, normal_quantile
from glmrate.models.diagnostics.parts import FittedPart

Supplied = float | Mapping[str, float] | None


@dataclass(eq=False, repr=False)
class GroupedModel(FormulaModel):
    """`_estimate` calls `_learn_groups` after `_prepare`, and keeps `_random_terms`."""

    def _random_specs(self) -> list[RandomSpec]:
        return lift_random_terms(self.formula)[1]

    def _formula(self) -> Formula:
        return lift_random_terms(self.formula)[0]

    def _terms(self, formula: Formula, table: Table, roles: Roles) -> Terms:
        intercepts = [spec.name for spec in self._random_specs() if spec.slope is None]
        return replace(super()._terms(formula, table, roles), random=tuple(intercepts))

    def _reserved_columns(self) -> list[str]:
        groups = [column for spec in self._random_specs() for column in spec.columns]
        return [*super()._reserved_columns(), *groups]

    def _priced_columns(self) -> list[str]:
        terms = self._random_terms
        slopes = [column for term in terms if term.slope for column in term.slope.columns]
        groups = [column.name for term in terms for column in term.grouping.columns]
        return [*super()._priced_columns(), *groups, *slopes]

    def _learn_groups(self, training: Training) -> tuple[list[RandomTerm], list[GroupedRows]]:
        specs, response = self._random_specs(), training.roles.response
        for spec in specs:
            used = {*spec.columns, *(spec.slope.columns if spec.slope else ())}
            if response is not None and set(response.columns) <= used:
                raise FormulaError(
                    f"The random term {spec.name!r} uses the response, {response.name}, to predict "
                    "itself. Take it out of the right side."
                )
        experience = training.experience
        design, shaped = training.design, training.shapes
        return learn_random_terms(specs, experience.table, experience.volume, design, shaped)

    def _encode_groups(self, table: Table) -> list[GroupedRows]:
        allowed = self._design.allow_missing
        return encode_random_terms(self._random_terms, table, allow_missing=allowed)

    def _fitted_part(self, table: Table, y: Any, sample_weight: Any) -> FittedPart:
        part = super()._fitted_part(table, y, sample_weight)
        groups, variances = self._encode_groups(part.experience.table), vars(self)["variances_"]
        return replace(part, random=list(zip(groups, variances.values(), strict=True)))

    def random_effects(self) -> pd.DataFrame:
        raise NotImplementedError

    def _random_relativities(self, confidence: float) -> pd.DataFrame:
        """The random intercepts as rows of `relativities`, for charts and reports."""
        table = self.random_effects()
        table = table[table["group"].isin([t.name for t in self._random_terms if t.slope is None])]
        margin = normal_quantile(confidence) * table["std_error"]
        shown = np.exp if self._link.multiplicative else np.asarray
        table = table.assign(
            factor=table["group"],
            ci_low=shown(table["effect"] - margin),
            ci_high=shown(table["effect"] + margin),
        )
        return table[COLUMNS]

    def _group_relativities(self, confidence: float) -> list[pd.DataFrame]:
        """What a composite model lists for each random intercept: its groups, then a new one."""
        return [
            pd.concat([rows, new_group_row(str(name), np.nan)])  # for a subclass to price
            for name, rows in self._random_relativities(confidence).groupby("factor", sort=False)
        ]

    def _identities(self, table: Table) -> list[np.ndarray]:
        """For each random term, a number for each row's group, whether known or new."""
        allowed, identities = self._design.allow_missing, []
        for term in self._random_terms:
            names = [column.name for column in term.grouping.columns] * bool(table.n_rows)
            codes = [learn_groups(table, name, allow_missing=allowed)[1] for name in names]
            identities.append(distinct_rows(table.n_rows, codes)[1])
        return identities


def mixed_family(family: str | Tweedie, theta: float | str, owner: str) -> Family:
    """The family that was asked for, if a model with random terms can have it."""
    chosen = get_family(family, theta)
    if not chosen.takes_random_terms:
        raise ValueError(
            f"{owner} does not fit the {chosen.name} family. It takes 'poisson', "
            "'negative_binomial', 'binomial', 'gamma', 'gaussian' and gr.Tweedie(power). "
            "For severity, use 'gamma'."
        )
    return chosen


def by_term(argument: str, supplied: Any, names: Sequence[str], *, allow_zero: bool) -> np.ndarray:
    """A supplied value for each random term, and NaN where there is none."""
    if supplied is None:
        supplied = {}
    elif not isinstance(supplied, Mapping):
        if len(names) > 1:
            raise ValueError(
                f"With several random terms, {argument} is a dict by their names: "
                f"{first_few(names, 10)}."
            )
        supplied = {names[0]: supplied}
    for name, value in supplied.items():
        if name not in names:
            raise ValueError(
                f"{argument} names {name!r}, which is not a random term of the formula."
                f"{suggestion(str(name), names)} The terms are {first_few(names, 10)}."
            )
        if not is_real(value) or value < 0 or (value == 0 and not allow_zero):
            least = "of 0 or more" if allow_zero else "above 0"
            raise ValueError(f"{argument} for {name!r} must be a number {least}, not {value!r}.")
    return np.array([supplied.get(name, np.nan) for name in names], dtype=np.float64)


def random_effects_table(
    terms: Sequence[RandomTerm],
    link: Link,
    effect: np.ndarray,
    std_error: np.ndarray,
    credibility: np.ndarray,
) -> pd.DataFrame:
    """A row for each level. The arrays run through the terms in order."""
    with np.errstate(over="ignore"):  # an intercept far from the rows, of which fit has warned
        relativity = np.exp(effect) if link.multiplicative else effect
    table = pd.DataFrame(
        {
            "group": [name for term in terms for name in [term.name] * len(term)],
            "level": pd.Series([x for term in terms for x in term.grouping.levels()], dtype=object),
            "effect": effect,
            "std_error": std_error,
            "relativity": relativity,
            "credibility": credibility,
            "exposure": np.concatenate([[], *(term.grouping.exposure for term in terms)]),
        }
    )
    table.attrs["scale"] = link.scale
    return table
