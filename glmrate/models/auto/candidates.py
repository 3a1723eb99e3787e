"""The variables that AutoGLM may use, each cut as finely as it will ever be."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmrate.data.bands import fine_edges
from glmrate.data.columns import Labels, holds_dates, is_dated
from glmrate.data.expressions import written
from glmrate.data.roles import Experience
from glmrate.data.table import Table
from glmrate.design.factors import Factor, learn_factor
from glmrate.design.formula.parser import Terms
from glmrate.design.formula.penalised import SpatialSpec
from glmrate.design.formula.specs import FactorSpec, Spec
from glmrate.design.penalised.ordering import merge_levels, natural_order
from glmrate.design.terms import Variable
from glmrate.engine.auto.grids import Axis
from glmrate.errors import DataError, FormulaError, check_choice, first_few, suggestion
from glmrate.models.auto.sampling import usual_volume
from glmrate.models.base.formula import Training

_BINS = 128
_FEW_DATES = 50  # written as text; so few are more likely periods, which are levels
_TAIL = 0.002  # of the volume; a number beyond it does not stretch the scale
_SMALL = 0.05  # of the volume; so near 0, a logarithm would give a few rows a long lever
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
    numbers: np.ndarray | None = None  # each ordered bin's median, if the variable is a number
    is_leak: bool = False  # it all but gives y away

    def axis(self, place: int) -> Axis:
        bands = np.arange(len(self.factor.levels))
        return Axis(place, bands, self.ordered, self.direction, self.factor.missing_level)

    def scales(self, row_volume: np.ndarray) -> np.ndarray:
        """Ordered bins × the scales on which an effect may be straight: rank, value, logarithm."""
        volume = np.bincount(self.bins, row_volume, self.ordered)[: self.ordered]
        ranks = (np.cumsum(volume) - volume / 2) / (volume.sum() or 1)
        if self.numbers is None or self.ordered < 3:
            return np.column_stack([ranks, np.arange(self.ordered)])
        first, last = np.searchsorted(np.cumsum(volume) / volume.sum(), [_TAIL, 1 - _TAIL])
        x = np.clip(self.numbers, self.numbers[first], self.numbers[last])
        if not x.any():
            return ranks[:, None]
        x = x / np.abs(x).max()
        order = np.argsort(np.abs(x))[np.count_nonzero(x == 0) :]
        below = np.cumsum(volume[order])
        unit = abs(x[order[np.searchsorted(below, _SMALL * below[-1])]])
        return np.column_stack([ranks, x, np.arcsinh(x / unit)])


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
        if type(spec) not in (Spec, FactorSpec, SpatialSpec) or getattr(spec, "held", None):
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


def without_dates(terms: Terms, table: Table) -> tuple[Terms, list[str]]:
    """Also their names. Later policies lie beyond every date that was seen, so none can rate."""

    def is_date(spec: Spec) -> bool:
        if type(spec) is not Spec or not spec.source.is_column:
            return False
        column = table.column(spec.source.columns[0])
        is_many = isinstance(column, Labels) and len(column.values) > _FEW_DATES
        return holds_dates(column) or (is_many and is_dated(column))

    dates = [spec.name for spec in terms.variables if is_date(spec)]
    return replace(terms, terms=[t for t in terms.terms if t[0].name not in dates]), dates


def with_infinities_banded(terms: Terms, experience: Experience) -> Terms:
    """A column with an infinite value can be no straight line, so it is cut from the start."""
    if experience.table.is_array:  # scikit-learn expects an array with infinities to be refused
        return terms

    def banded(spec: Spec) -> Spec:
        if type(spec) is not Spec or not spec.source.is_column:
            return spec
        x = experience.table.column(spec.name)
        if isinstance(x, Labels) or not np.isinf(x).any():
            return spec
        edges = fine_edges(x, usual_volume(experience.volume), _BINS)
        return FactorSpec(spec.name, spec.source, bands=edges)

    return replace(terms, terms=[tuple(map(banded, term)) for term in terms.terms])


def candidate_of(
    variable: Variable, spec: Spec, training: Training, direction: int, base_levels: Any
) -> Candidate:
    rows = training.encoded.rows[variable.name]
    text = spec.name if isinstance(spec, FactorSpec) else written(variable.source)
    if isinstance(variable, Factor) and isinstance(spec, SpatialSpec):
        if direction:
            raise DataError(
                f"monotone needs an order, but the territories of {spec.name} have none."
            )
        return Candidate(variable, spec.name, rows.astype(np.uint16), 0, 0, False)
    if isinstance(variable, Factor):
        return _of_factor(variable, rows, text, training, direction)
    volume = training.experience.volume
    edges = fine_edges(rows, usual_volume(volume), _BINS)
    banded = FactorSpec(variable.name, variable.source, bands=edges)
    factor, bins = learn_factor(banded, rows, volume, first_as_base=base_levels == "first")
    ordered = len(factor.values)
    counts = np.bincount(bins)[:ordered]
    medians = np.sort(rows)[np.cumsum(counts) - counts // 2 - 1]
    return Candidate(factor, text, bins.astype(np.uint16), ordered, direction, True, medians)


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
