"""The table of relativities, as models, plans and products of models all give it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmrate.data.columns import Level
from glmrate.design.terms import join_levels

COLUMNS = ["factor", "level", "relativity", "ci_low", "ci_high", "exposure"]


class TermRows(NamedTuple):
    """One term's rows. Each has a level of every variable."""

    name: str
    variables: list[str]
    first_kind: str  # of its first variable: "factor", "band", "curve" or "linear"
    levels: list[tuple[Level, ...]]
    exposure: Sequence[float] | np.ndarray


@dataclass(frozen=True)
class Legend:
    """What a table's figures are.

    It is kept in the table's `attrs`, since users hand the bare table to the charts. Nothing else
    reads or writes those.
    """

    scale: str | None = None
    kinds: dict[str, str] = field(default_factory=dict)
    cells: dict[str, dict[str, Any]] = field(default_factory=dict)  # of each interaction
    additive: list[str] | None = None  # the terms that add, whatever the scale

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Legend":
        return cls(**{name: table.attrs[name] for name in vars(cls()) if name in table.attrs})

    @classmethod
    def joined(cls, scale: str, legends: Sequence["Legend"]) -> "Legend":
        """Of the terms of several tables. A term that they share is as the first has it."""
        kinds: dict[str, str] = {}
        cells: dict[str, dict[str, Any]] = {}
        for legend in legends:
            kinds, cells = kinds | legend.kinds | kinds, cells | legend.cells | cells
        return cls(scale, kinds, cells)

    def renamed(self, name: Callable[[str], str]) -> "Legend":
        kinds = {name(term): kind for term, kind in self.kinds.items()}
        cells = {name(term): layout for term, layout in self.cells.items()}
        return Legend(self.scale, kinds, cells, [name(term) for term in self.additive or []])

    def put_on(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs = {name: value for name, value in vars(self).items() if value is not None}
        return table


def table_of_terms(
    terms: Sequence[TermRows], scale: str, additive: list[str] | None = None, **figures: Any
) -> pd.DataFrame:
    """`figures` are columns that run through the terms' rows in order."""
    cells = {
        term.name: {"variables": term.variables, "levels": term.levels}
        for term in terms
        if len(term.variables) > 1
    }
    kinds = {t.name: "interaction" if t.name in cells else t.first_kind for t in terms}
    rows = [(term.name, join_levels(levels)) for term in terms for levels in term.levels]
    exposure = np.concatenate([[], *(term.exposure for term in terms)])
    return table_of_rows(rows, Legend(scale, kinds, cells, additive), **figures, exposure=exposure)


def table_of_rows(rows: Sequence[tuple[str, Any]], legend: Legend, **figures: Any) -> pd.DataFrame:
    """`rows` are each a factor and a level."""
    levels = pd.Series([level for _, level in rows], dtype=object)
    return legend.put_on(pd.DataFrame({"factor": [f for f, _ in rows], "level": levels, **figures}))


def extended(table: pd.DataFrame, more: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The table with further rows, such as those of random intercepts."""
    parts = [part for part in (table, *more) if len(part)] or [table]
    return Legend.of(table).put_on(pd.concat(parts, ignore_index=True))


def relativities_of(model: Any, confidence: float) -> pd.DataFrame:
    """A model without intervals need not take their level."""
    takes_level = "confidence" in signature(model.relativities).parameters
    return model.relativities(confidence=confidence) if takes_level else model.relativities()
