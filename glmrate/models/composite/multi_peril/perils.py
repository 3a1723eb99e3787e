"""Which perils there are, each one's estimator, and each one's losses."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from glmrate._distributed import Distributed, each
from glmrate.data.columns import to_numbers
from glmrate.data.dask_table import DistributedTable, open_table
from glmrate.data.roles import Roles, vector
from glmrate.data.table import Table, as_table, is_dask
from glmrate.errors import DataError, first_few, suggestion
from glmrate.models.composite.arguments import check_part, last_step, left_side, option
from glmrate.models.composite.base import refuse_negative
from glmrate.models.composite.frequency_severity.model import FrequencySeverity

SLOT = "{peril}"


def estimators_by_peril(estimators: Any, perils: Any, y: Any) -> dict[str, Any]:
    """A copy of each peril's estimator, with its name in place of ``{peril}``."""
    if isinstance(estimators, Mapping):
        names = _checked_names(estimators)
        if perils is not None and _checked_names(perils) != names:
            raise ValueError("The keys of estimators name the perils, so leave perils= out.")
        for name in names:
            check_part(estimators[name], f"The estimator for {name!r}")
        return {name: _filled(estimators[name], name) for name in names}
    check_part(estimators, "estimators, unless it is a dict by peril,")
    names = _checked_names(_perils_of(y, estimators) if perils is None else perils)
    return {name: _filled(estimators, name) for name in names}


def filled(text: str | None, peril: str) -> str | None:
    return text.replace(SLOT, peril) if isinstance(text, str) else text


def parts_of(estimator: Any) -> list[Any]:
    model = last_step(estimator)
    if not isinstance(model, FrequencySeverity):
        return [model]
    return [part for part in (model.frequency, model.severity) if part is not None]


def loss_side(estimator: Any) -> Any:
    model = last_step(estimator)
    return left_side(model.severity if isinstance(model, FrequencySeverity) else model)


def role_of(estimator: Any, role: str) -> str | None:
    """The exposure or weights that an estimator names, by itself or in its frequency."""
    return option(estimator, role) or option(parts_of(estimator)[0], role)


def outcomes_of(estimator: Any) -> list[str]:
    model, side = last_step(estimator), loss_side(estimator)
    if isinstance(model, FrequencySeverity):
        return model._outcomes()
    return side.columns if side else []


def role_columns(estimator: Any) -> set[str | None]:
    roles = ("exposure", "weights", "offset", "trials")
    named = (option(part, role) for part in (estimator, *parts_of(estimator)) for role in roles)
    return {name for name in named if name is None or isinstance(name, str)}


def templated_columns(estimator: Any, peril: str, columns: Sequence[str]) -> set[str]:
    """The columns that a shared estimator names with ``{peril}``, for this peril."""
    texts = [filled(text, "\0") or "" for text in _texts(estimator)]
    return {
        name
        for name in columns
        if peril in name
        and any(
            re.search(rf"(?<!\w){re.escape(name.replace(peril, chr(0)))}(?!\w)", text)
            for text in texts
        )
    }


def read_losses(
    y: Any, table: Table, roles: Mapping[str, Roles]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each peril's losses, and the names that `y` has for them."""
    if y is None:
        losses = {peril: _from_formula(peril, own, table) for peril, own in roles.items()}
        names = []
    else:
        given = _loss_table(y, list(roles))
        if is_dask(y) and not is_dask(table):
            raise DataError("y is a Dask table, but X is in memory. Take both from one table.")
        if given.n_rows != table.n_rows:
            raise DataError(f"y has {given.n_rows:,} rows, but X has {table.n_rows:,}.")
        if given.index is not None:
            table.check_index("y", given.index)
        columns = {peril: _column_of(peril, own, given) for peril, own in roles.items()}
        names = list(columns.values())
        if extra := [name for name in given.names if name not in names]:
            raise DataError(
                f"y has losses for {first_few(extra)}, which no estimator is for, so the total "
                "would leave them out. Add estimators for them, or drop those columns from y."
            )
        losses = {p: each(to_numbers, given.column(name), name) for p, name in columns.items()}
    return losses, names


def total_loss(y: Any, table: Table, roles: Mapping[str, Roles]) -> np.ndarray:
    """The sum over the perils. `y` may be that sum already."""
    if y is not None and not is_table(y):
        return vector(y, "y", table)
    return np.sum(list(read_losses(y, table, roles)[0].values()), axis=0)


def summed_losses(y: Any, table: Table, perils: list[str]) -> Any:
    """`y` as one total, for a plan, which knows its perils but not their columns' names."""
    if y is None or not is_table(y):
        return y
    names = _loss_table(y, perils).names
    if len(names) != len(perils):
        raise DataError(f"y has {len(names)} columns, but the perils are {first_few(perils, 12)}.")
    return total_loss(y, table, dict.fromkeys(names, Roles()))


def check_losses(peril: str, loss: np.ndarray, table: Table) -> None:
    refuse_negative(loss, peril, table)
    if not loss.any():
        raise DataError(
            f"The peril {peril!r} has no claims in {table.n_rows:,} rows, so it has no rate to "
            "fit. Leave it out, or add its losses to another peril's."
        )


def is_table(y: Any) -> bool:
    return isinstance(y, Mapping) or len(getattr(y, "shape", ()) or np.shape(y)) >= 2


def _loss_table(y: Any, perils: list[str] | None) -> Table:
    if isinstance(y, DistributedTable) or (is_dask(y) and hasattr(type(y), "columns")):
        return open_table(y)
    if isinstance(y, str | Distributed) or not is_table(y):
        raise DataError(
            'y must be a table with a loss column for each peril, as in X[["fire", "theft"]], '
            "but it is one vector or name."
        )
    table = as_table(y)
    if not table.is_array:
        return table
    width = len(table.names)
    if perils is not None and width != len(perils):
        raise DataError(f"y has {width} columns, but the perils are {first_few(perils, 12)}.")
    return as_table(y, perils or [f"y{i}" for i in range(width)])


def _column_of(peril: str, roles: Roles, y: Table) -> str:
    side = roles.response
    for name in [peril, *([side.name] if side else [])]:
        if name in y.names:
            return name
    raise DataError(
        f"y has no column for the peril {peril!r}.{suggestion(peril, y.names)} It has "
        f"{first_few(y.names, 12)}. Add or rename that column, or take the peril out."
    )


def _from_formula(peril: str, roles: Roles, table: Table) -> np.ndarray:
    if roles.response is None:
        raise DataError(
            f"This model requires y to be passed, but the target y is None and {peril!r} has no "
            "loss in its formula. Pass a table with a loss column for each peril, or write "
            '"loss_{peril} ~ ...".'
        )
    return roles.response.numbers(table, allow_missing=False)


def _perils_of(y: Any, estimator: Any) -> list[str]:
    if y is None:
        raise DataError(
            "This model requires y to be passed, but the target y is None. With one estimator for "
            "all perils, pass a table with a loss column for each, or name them in perils=."
        )
    names, mark = _loss_table(y, None).names, "PERIL0"
    side = loss_side(_filled(estimator, mark))
    if side is None or mark not in side.name:
        return names
    # With "loss_{peril} ~ ...", the column loss_fire is the peril fire.
    before, _, after = map(re.escape, side.name.partition(mark))
    found = [re.fullmatch(f"{before}(.+){after}", name) for name in names]
    return [match[1] if match else name for match, name in zip(found, names, strict=True)]


def _checked_names(perils: Any) -> list[str]:
    names = [] if isinstance(perils, str) else list(perils)
    if (
        not names
        or not all(isinstance(n, str) and n for n in names)
        or len(set(names)) < len(names)
    ):
        raise ValueError(
            f'The perils need names that differ, as in ["fire", "theft"], not {first_few(names)}.'
            if names
            else 'There must be a list of one peril or more, such as ["fire", "theft"].'
        )
    return names


def _texts(estimator: Any) -> list[str]:
    values = estimator.get_params().values()
    return [value for value in values if isinstance(value, str) and SLOT in value]


def _filled(estimator: Any, peril: str) -> Any:
    def fill(value: Any) -> Any:
        if isinstance(value, dict):
            return {fill(key): item for key, item in value.items()}
        return [fill(item) for item in value] if isinstance(value, list) else filled(value, peril)

    copy = clone(estimator)
    for name, value in copy.get_params().items():
        members = value if isinstance(value, dict | list) else [value]
        if any(isinstance(text, str) and SLOT in text for text in members):
            copy.set_params(**{name: fill(value)})
    return copy
