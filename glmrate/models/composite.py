"""What the models that are made of other models share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmrate.design.screening import outcome_columns
from glmrate.design.table import Table
from glmrate.design.view import View
from glmrate.engine.catalogue import Tweedie, get_family
from glmrate.engine.families import Family
from glmrate.errors import DataError, RatingWarning, count, first_few
from glmrate.models.base import RatingModel


class CompositeModel(RatingModel):
    """Its tables are views, so that its parts share the columns that have been read."""

    def _table(self, X: Any) -> View:
        self._require_fitted()
        return View.of(X, self._columns, type(self).__name__)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def loss_family() -> Family:
    """One power for every composite's `score`, since deviances of two cannot be compared."""
    return get_family(Tweedie(1.5))


def without_outcomes(table: View, losses: Sequence[np.ndarray], doubts: list[Warning]) -> View:
    """Hide the columns that give the losses away, from parts that take every column."""
    equal, filled = outcome_columns(table, losses)
    if filled:
        doubts.append(
            RatingWarning(
                f"{count(len(filled), 'column')} filled only where there is a loss would give the "
                f"answer away, and no part was given them: {first_few(filled, 10)}. Drop them "
                "from X, or name the rating variables in each formula."
            )
        )
    return table.hiding([*equal, *filled])


def refuse_negative(loss: np.ndarray, name: str, table: Table) -> None:
    if (negative := loss < 0).any():
        raise DataError(
            f"{name!r} is negative in {table.where(negative)}: {first_few(loss[negative])}. "
            "Net each recovery against its own claim, or set those rows to 0."
        )
