"""A model as one or more regressions, each beside the rows that it describes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate.data.roles import Experience
from glmrate.data.table import Table
from glmrate.design.column_blocks import Piece
from glmrate.design.design import Design, Encoded
from glmrate.design.random.groups import learn_groups
from glmrate.design.random.terms import GroupedRows
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.distributed import problem_of
from glmrate.engine.selection.reference import Residuals
from glmrate.engine.selection.scores import Expansion
from glmrate.errors import DataError, first_few, warn


@dataclass(frozen=True)
class PartRows:
    """An estimator, and the arguments that its own `fit` would get."""

    model: Any
    table: Table
    y: Any
    weight: Any
    positions: np.ndarray | None = None  # of its rows in the user's table, if it has only some

    def within(self, outer: np.ndarray | None) -> "PartRows":
        """`outer` gives the positions in the user's table of the rows that it was taken from."""
        if outer is None:
            return self
        return replace(self, positions=outer if self.positions is None else outer[self.positions])


@dataclass(frozen=True)
class FittedPart:
    """A regression on some rows, whose offset is the whole linear predictor that it gives them."""

    model: Any
    experience: Experience
    encoded: Encoded
    rows: Observations
    family: Family
    link: Link
    threads: int
    group: str | None = None  # the column within whose values rows are correlated
    random: Sequence[tuple[GroupedRows, float]] = field(default=())  # each with its variance
    positions: np.ndarray | None = None
    shift: float = 0.0  # what its prices add to that linear predictor

    @property
    def design(self) -> Design:
        return self.model._design

    @property
    def eta(self) -> np.ndarray:
        return np.asarray(self.rows.offset)

    @cached_property
    def user_rows(self) -> np.ndarray:
        """Where its rows stand in the user's table."""
        kept = self.experience.kept
        own = np.arange(len(self.rows)) if kept is None else kept
        return own if self.positions is None else self.positions[own]

    @cached_property
    def groups(self) -> np.ndarray | None:
        if self.group is None:
            return None
        self.experience.table.require(self.group, ", which holds the groups")
        return learn_groups(self.experience.table, self.group, allow_missing=False)[1]

    @cached_property
    def expansion(self) -> Expansion:
        pieces, ridge = list(safe_pieces(self.design, self.encoded)), np.zeros(self.design.width)
        for rows, variance in self.random:
            if variance > 0:
                pieces.append(indicators(rows.codes, rows.size, len(ridge), rows.values))
                ridge = np.append(ridge, np.full(rows.size, self.model.dispersion_ / variance))
        return Expansion(problem_of(pieces, self.rows, self.family, self.link, self.threads), ridge)

    @cached_property
    def residuals(self) -> Residuals:
        return self.residuals_of(self.expansion, self.groups)

    def residuals_of(self, at: Expansion, groups: np.ndarray | None) -> Residuals:
        if not len(at.row_score) > at.rank + 1e-6:
            raise DataError(
                "The model has as many parameters as rows, so nothing is left to measure chance by."
            )
        return Residuals(at.row_score, at.row_information, at.pearson, at.rank, groups)


def safe_pieces(design: Design, encoded: Encoded) -> Iterator[Piece]:
    """The design's columns, on rows that may lie in cells which fit did not see."""
    for piece in design.pieces(encoded):
        if piece.codes is not None and piece.codes.max() >= piece.basis.shape[0]:
            empty = sparse.csr_array((1, piece.basis.shape[1]))
            piece = replace(piece, basis=sparse.vstack([piece.basis, empty], "csr"))
        yield piece


def indicators(codes: np.ndarray, size: int, start: int, values: np.ndarray | None = None) -> Piece:
    """A column for each code, from column `start`. A code of -1 has none."""
    basis = sparse.eye_array(size + 1, size, format="csr")
    return Piece("", start + np.arange(size), basis, np.where(codes < 0, size, codes), values)


def able_parts(models: Mapping[str, Any], hook: str, name: str, needs: str) -> list[str]:
    """The parts whose `hook` does not object. It refuses if there are none, and names the rest."""
    objections = {
        label: getattr(model, hook, lambda: "is not a glmrate model")()
        for label, model in models.items()
    }
    unable = [
        f"{f'the {label}, a' if label else 'this'} {type(models[label]).__name__}"
        f"{',' * bool(label)} {why}"
        for label, why in objections.items()
        if why
    ]
    if len(unable) == len(models):
        raise ValueError(f"{name} needs {needs}, but {'; '.join(unable)}.")
    if unable:
        left = [label for label, why in objections.items() if why]
        warn(f"{name} leaves out {first_few(left, 12)}: it needs {needs}, but {unable[0]}.")
    return [label for label, why in objections.items() if not why]


def fitted_parts(
    model: Any, X: Any, y: Any, sample_weight: Any, name: str, hook: str = "_lacks_terms"
) -> dict[str, FittedPart]:
    """By label, which is empty for a model of one part. `name` is that of the public caller."""
    needs = "a formula's terms" if hook == "_lacks_terms" else "a fit by likelihood"
    labels = able_parts(model._submodels(), hook, name, needs)
    given, parts = model._part_rows(X, y, sample_weight), {}
    for label in labels:
        own = given[label]
        part = own.model._fitted_part(own.table, own.y, own.weight)
        parts[label] = replace(part, positions=own.positions)
    return parts


def stacked(tables: Mapping[str, pd.DataFrame], *, keep_index: bool = False) -> pd.DataFrame:
    """The parts' tables as one, with a last column ``part`` if they have labels."""
    if list(tables) == [""]:
        return tables[""]
    named = [table.assign(part=label) for label, table in tables.items()]
    return pd.concat([t for t in named if len(t)] or named[:1], ignore_index=not keep_index)


def prefix(label: str) -> str:
    """For a message about one part."""
    return f"{label[:1].upper()}{label[1:]}: " if label else ""
