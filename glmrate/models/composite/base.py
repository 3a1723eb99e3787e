"""What the models that are made of other models share."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from glmrate._checks import refuse_rows
from glmrate._distributed import Distributed
from glmrate.data.table import Table, refuse_dask
from glmrate.data.view import View
from glmrate.design.screening import outcome_columns
from glmrate.engine.families.base import Family
from glmrate.engine.families.registry import Tweedie, get_family
from glmrate.errors import RatingWarning, count, first_few
from glmrate.models.base.rating import RatingModel


class CompositeModel(RatingModel):
    """Its tables are views, so that its parts share the columns that have been read."""

    def with_territories(self, X: Any) -> Self:
        """A copy whose ``spatial`` terms list further territories, so that its plan prices them.

        Each gets the rates that `predict` gives it from its coordinates.

        Parameters
        ----------
        X : table
            With each map's column and its coordinates. Listed territories are passed over.

        Returns
        -------
        A fitted model.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"town": list("ABC"), "north": [50, 51, 53], "east": [4, 4, 4]}
        >>> book |= {"claims": [90, 95, 180], "loss": [900, 1000, 1700]}
        >>> frequency = gr.PoissonGLM("spatial(town, lat=north, lon=east)")
        >>> severity = gr.GammaGLM("loss ~ 1")
        >>> model = gr.FrequencySeverity(frequency, severity=severity, claims="claims").fit(book)
        >>> new = {"town": "D", "north": 52, "east": 4}
        >>> plan = model.with_territories(new).to_plan()
        >>> (plan.predict(new) / model.predict(new)).round(6)
        array([1.])
        """
        table, model = self._table(X), copy.deepcopy(self)
        model._list_territories(table)
        return model

    def _list_territories(self, table: View) -> None:
        raise NotImplementedError

    def _table(self, X: Any) -> View:
        self._require_fitted()
        return View.of(X, self._columns, type(self).__name__)

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
        table, y, sample_weight = super()._read(X, y, sample_weight)
        return (
            (View.of(table) if isinstance(table, Distributed | View) else View(table, X)),
            y,
            sample_weight,
        )

    def _table_at(self, X: Any, at: Mapping[str, Any] | None) -> View:
        return View.of(super()._table_at(X, at))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = True
        return tags


def columns_of_parts(parts: Iterable[Any], table: Table) -> list[str | None]:
    """What the parts read from a Dask table. Every one must be able to fit it."""
    columns = []
    for part in parts:
        own = part._columns_to_fit(table) if isinstance(part, RatingModel) else None
        if own is None:
            refuse_dask(f"the part {type(part).__name__}")
        columns += own
    return columns


def loss_family() -> Family:
    """One power for every composite's `score`, since deviances of two cannot be compared."""
    return get_family(Tweedie(1.5))


def without_outcomes(table: View, losses: Sequence[np.ndarray], warnings: list[Warning]) -> View:
    """Hide the columns that give the losses away, from parts that take every column."""
    equal, filled = outcome_columns(table, losses)
    if filled:
        warnings.append(
            RatingWarning(
                f"{count(len(filled), 'column')} filled only where there is a loss would give the "
                f"answer away, and no part was given them: {first_few(filled, 10)}. Drop them "
                "from X, or name the rating variables in each formula."
            )
        )
    return table.hiding([*equal, *filled])


def refuse_negative(loss: np.ndarray, name: str, table: Table) -> None:
    cure = "Net each recovery against its own claim, or set those rows to 0."
    refuse_rows(loss < 0, f"{name!r} is negative", table.where, loss, cure)
