"""A GEE's book as a random total. The model gives means and covariances, and no more."""

from typing import TYPE_CHECKING

import numpy as np

from glmrate.data.levels import match
from glmrate.data.table import Table
from glmrate.engine.families.observations import Observations
from glmrate.engine.gee.correlations import Exchangeable, Independence, Patterned
from glmrate.engine.simulation import Outcome
from glmrate.errors import DataError, first_few, warn
from glmrate.models.base.response import random_rows
from glmrate.models.gee.grouping import Grouping

if TYPE_CHECKING:
    from glmrate.models.gee.model import GEE


def correlated_rows(model: "GEE", table: Table) -> Outcome:
    """Independent rows, at the dispersion that gives their total its correlated variance."""
    expected, dispersion = model._predict(table), model.dispersion_
    rows = random_rows(table, model._roles, model._family, expected, dispersion)
    if table.find(str(model.group)) is None or not np.any(model.correlation_) or not expected.any():
        return rows
    grouping = Grouping.of(table, str(model.group))
    if grouping.panel.sizes.max() == 1:
        return rows
    if not model._family.scales_with_dispersion:
        warn(
            f"The book has several rows of one {model.group!r}, and a {model._family.name} GEE "
            "draws them as independent, which misstates the spread. Simulate one period at a time."
        )
        return rows
    grouping = Grouping.of(table, str(model.group), model.time)
    structure, spread = _structure(model, grouping), _spreads(model, table, expected)
    products = structure.sums(spread if grouping.order is None else spread[grouping.order])
    effect = 1 + 2 * structure.pair_total(products, model.correlation_) / (spread @ spread)
    return random_rows(table, model._roles, model._family, expected, dispersion * max(effect, 0))


def _spreads(model: "GEE", table: Table, expected: np.ndarray) -> np.ndarray:
    """The standard deviation of each row's total, at a dispersion of 1."""
    size, weight = (model._roles.amounts(table, role) for role in ("exposure", "weights"))
    volume = (1.0 if size is None else size) * (1.0 if weight is None else weight)
    size = None if size is None else np.where(size > 0, size, 1)
    rate = expected if size is None else expected / size
    return np.sqrt(volume * model._family.variance(Observations(rate, rate, size=size), rate))


def _structure(model: "GEE", grouping: Grouping) -> Independence:
    if model.time_step_ is not None:
        return grouping.autoregressive(model.time_step_)
    if model.times_ is None:
        return Exchangeable(grouping.panel)
    times = grouping.times
    waves = np.asarray(match(times.labels, model.times_))
    if (waves < 0).any():
        new_times = [label for label, wave in zip(times.labels, waves, strict=True) if wave < 0]
        raise DataError(
            f"The working correlation has no entry for the times {first_few(new_times)}. Simulate "
            'one period at a time, or fit with correlation="ar1" or "exchangeable".'
        )
    matrix = np.asarray(model.correlation_)
    return Patterned(grouping.panel, waves[times.codes], np.full(matrix.shape, -1), matrix)
