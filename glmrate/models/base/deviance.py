"""The deviance of a fitted model and of one rate for all, in memory or over a Dask table."""

from typing import Any

import numpy as np

from glmrate._distributed import each, gather, kept
from glmrate.data.dask_table import Partitioned, open_table, read_columns
from glmrate.data.roles import NoRowsError
from glmrate.data.table import is_dask, refuse_dask
from glmrate.engine.glm.distributed import problem_of
from glmrate.engine.glm.solve import fit_baseline


def deviances(model: Any, X: Any, y: Any, sample_weight: Any) -> tuple[float, float]:
    """The model's, and the null deviance."""
    if is_dask(X) and isinstance(table := open_table(X), Partitioned):
        deviance, rows, link = _over_partitions(model, table, y, sample_weight)
    else:
        deviance, rows, link = _measured(model, X, y, sample_weight)
    low = rows.y.min()
    if low == rows.y.max() and (rows.offset is None or low in (0, 1)):
        return deviance, 0.0
    return deviance, fit_baseline(rows, model._family, link).deviance


def _measured(model: Any, X: Any, y: Any, sample_weight: Any) -> tuple[float, Any, Any]:
    """The deviance, and the rows and link of the null model."""
    observed = model._observed(X, y, sample_weight)
    deviance = float(np.dot(*model._unit_deviance(observed)))
    rows, link = model._null_model(observed.experience)
    return deviance, rows, link


def _over_partitions(model: Any, X: Partitioned, y: Any, weight: Any) -> tuple[float, Any, Any]:
    def own(table: Any, y: Any, weight: Any) -> tuple[float, Any, Any] | None:
        try:
            return _measured(model, table, y, weight) if table.n_rows else None
        except NoRowsError:
            return None

    parts = kept(each(own, *read_columns(X, _columns(model, X), y=y, sample_weight=weight)))
    found = gather(lambda part: part and (part[0], part[2]), parts)
    if not (live := list(filter(None, found))):
        raise NoRowsError("No row has weight and exposure, so there is nothing to score.")
    rows, link = parts.only(found)[1], live[0][1]
    described = problem_of(each(lambda _: [], rows), rows, model._family, link).rows
    return sum(deviance for deviance, _ in live), described, link


def _columns(model: Any, X: Partitioned) -> list[str | None]:
    priced, roles = model._columns_to_price(), model._roles
    if priced is None and (priced := model._columns_to_fit(X)) is None:
        refuse_dask(f"score of this {type(model).__name__}")
    capped = [] if roles.cap is None else [roles.cap.claims, roles.cap.excess]
    return [*priced, *roles.columns, *(roles.response.columns if roles.response else []), *capped]
