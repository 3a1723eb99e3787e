"""The variables that AutoGLM may use, each cut as finely as it will ever be."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmrate.data.bands import fine_edges
from glmrate.data.columns import Labels
from glmrate.data.expressions import written
from glmrate.data.roles import Experience
from glmrate.design.factors import Factor, learn_factor
from glmrate.design.formula.parser import Terms
from glmrate.design.formula.specs import FactorSpec, Spec
from glmrate.design.penalised.ordering import merge_levels, natural_order
from glmrate.design.terms import Variable
from glmrate.engine.boosting.grids import Axis
from glmrate.errors import DataError, FormulaError, check_choice, first_few, suggestion
from glmrate.models.base.formula import Training

_BINS = 128
_DIRECTIONS = {"increasing": 1, "decreasing": -1}


@dataclass(frozen=True)
class Candidate:
    """A factor whose levels are the bins, ordered ones first, and each row's bin."""

    factor: Factor
    text: str  # the variable, as a formula would have it
    bins: np.ndarray
    ordered: int
    direction: int
    is_banded: bool  # its levels are its bands, so merging them only takes out edges

    def axis(self, place: int) -> Axis:
        return Axis(place, np.arange(len(self.factor.levels)), self.ordered, self.direction)


def check_terms(terms: Terms) -> None:
    """Refuse what AutoGLM would otherwise have to ignore."""
    if not terms.intercept:
        raise FormulaError("AutoGLM always has a base rate. Take the - 1 out of the formula.")
    for term in terms.terms:
        spec, name = term[0], ":".join(part.name for part in term)
        if len(term) > 1:
            raise FormulaError(
                f"AutoGLM chooses the interactions itself, so it cannot be given {name}. Join the "
                "columns with +, and add your own terms to formula_ afterwards."
            )
        if type(spec) is not Spec and (type(spec) is not FactorSpec or spec.held):
            raise FormulaError(
                f"AutoGLM chooses each variable's shape itself, so it cannot be given {name}. List "
                "the column as it is. Known effects go in offset(), and an order in monotone=."
            )


def read_directions(monotone: Any, variables: list[Variable]) -> dict[str, int]:
    """1 or -1, by variable. A key of `monotone` is a variable's name or its column."""
    if monotone is None:
        return {}
    if not isinstance(monotone, Mapping):
        raise ValueError(
            f'monotone takes a dict, such as {{"BonusMalus": "increasing"}}, not {monotone!r}.'
        )
    directions = {}
    for key, direction in monotone.items():
        check_choice(f"The direction of {key!r} in monotone", direction, _DIRECTIONS)
        using = [v for v in variables if v.name == key or key in v.source.columns]
        if not using:
            names = [variable.name for variable in variables]
            hint = suggestion(str(key), names) or f" It has {first_few(names, 12)}."
            raise DataError(f"monotone names {key!r}, which the formula does not list.{hint}")
        for variable in using:
            if variable.name != key and not variable.source.is_column:
                raise FormulaError(
                    f"monotone names {key!r}, which {variable.name} transforms. List the column "
                    "as it is, since bands do not depend on its scale, or name the whole term."
                )
            directions[variable.name] = _DIRECTIONS[direction]
    return directions


def with_infinities_banded(terms: Terms, experience: Experience) -> Terms:
    """A column with an infinite value can be no straight line, so it is cut from the start."""

    def banded(spec: Spec) -> Spec:
        if type(spec) is not Spec or not spec.source.is_column:
            return spec
        x = experience.table.column(spec.name)
        if isinstance(x, Labels) or not np.isinf(x).any():
            return spec
        return FactorSpec(spec.name, spec.source, bands=fine_edges(x, experience.volume, _BINS))

    return replace(terms, terms=[tuple(map(banded, term)) for term in terms.terms])


def candidate_of(
    variable: Variable, spec: Spec, training: Training, direction: int, base_levels: Any
) -> Candidate:
    rows = training.encoded.rows[variable.name]
    text = spec.name if isinstance(spec, FactorSpec) else written(variable.source)
    if isinstance(variable, Factor):
        return _of_factor(variable, rows, text, training, direction)
    volume = training.experience.volume
    banded = FactorSpec(variable.name, variable.source, bands=fine_edges(rows, volume, _BINS))
    factor, bins = learn_factor(banded, rows, volume, first_as_base=base_levels == "first")
    ordered = len(factor.values)
    return Candidate(factor, text, bins.astype(np.uint16), ordered, direction, True)


def _of_factor(
    factor: Factor, codes: np.ndarray, text: str, training: Training, direction: int
) -> Candidate:
    table, ranks = training.experience.table, None
    column = factor.source.evaluate(table, allow_missing=True, as_levels=True)
    # C(x) says that numbers are labels, so they are put in order only for `monotone`.
    if direction or factor.edges is not None or (isinstance(column, Labels) and column.ranked):
        ranks = natural_order(factor, table, read_text=bool(direction))
    if ranks is None and direction:
        raise DataError(
            f"monotone needs an order, but the levels of {factor.name!r} have none: "
            f"{first_few(factor.levels)}. Make it an ordered categorical, or give it numbers."
        )
    if ranks is None:
        return Candidate(factor, text, codes.astype(np.uint16), 0, 0, False)
    ordered = int(ranks.max()) + 1
    places = np.where(ranks < 0, ordered, ranks)
    is_banded = factor.edges is not None and factor.levels[:ordered] == factor.values
    in_order = merge_levels(factor, places)
    return Candidate(in_order, text, places.astype(np.uint16)[codes], ordered, direction, is_banded)
