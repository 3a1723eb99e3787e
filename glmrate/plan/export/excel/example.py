"""A policy that a plan can price, for the calculator to start from."""

import ast
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from glmrate.data.expressions import constant, parse
from glmrate.data.table import as_table
from glmrate.errors import DataError
from glmrate.plan.core.parts import PlanTariff, size_columns
from glmrate.plan.core.pricing import price
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor, Variable, value_inside
from glmrate.plan.export.translation import bare_column

_TRIES = 200
_ROUND_NUMBERS = [1, 10, 100, 1000, 0.5, 0, 100_000]


def example_policy(tariff: PlanTariff) -> dict[str, Any]:
    """The commonest level of each factor or, if that is not priced, the first policy found."""
    options: dict[str, list[Any]] = {}
    tables = sorted((t for _, t in tariff.tables().values()), key=lambda t: len(t.variables))
    for table in tables:
        for variable in table.variables:
            if (column := bare_column(variable.source)) is not None:
                options[column] = options.get(column, []) + _values(variable, table)
    for _, _, part in tariff.parts():
        for source in [v.source for v in part.variables.values()] + part.offsets + part.multipliers:
            for column, values in _compared_with(source):
                options[column] = options.get(column, []) + values
    choices = {column: options.get(column) or _ROUND_NUMBERS for column in tariff.rating_columns}
    sizes = dict.fromkeys(size_columns(tariff.perils), 1)
    first = {column: values[0] for column, values in choices.items()}
    random = np.random.default_rng(0)
    policy = first
    for _ in range(_TRIES):
        if _is_priced(tariff, {**sizes, **policy}):
            return {**policy, **{k: v for k, v in sizes.items() if k not in policy}}
        policy = {column: own[random.integers(len(own))] for column, own in choices.items()}
    return {**sizes, **first}


def _compared_with(source: str) -> Iterator[tuple[str, list[Any]]]:
    """Columns that are compared with text or dates, for which a round number may not do."""
    for node in ast.walk(parse(source)):
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        texts = [value for value in map(constant, sides) if isinstance(value, str)]
        for side in sides if texts else []:
            if (
                column := bare_column(f"({ast.get_source_segment(source.strip(), side)})")
            ) is not None:
                yield column, texts


def _values(variable: Variable, table: PlanTable) -> list[Any]:
    if not isinstance(variable, PlanFactor):
        return [value_inside((variable.knots[0], variable.knots[-1]))] if variable.knots else []
    codes = table.cells[:, table.variables.index(variable)]
    volume = np.bincount(codes + 1, np.nan_to_num(table.exposure), variable.size + 1)[1:]
    order = np.argsort(-volume[variable.targets], kind="stable")[:20]
    values = [variable.values[place] for place in order]
    return values if variable.edges is None else [value_inside(variable.spans[v]) for v in values]


def _is_priced(tariff: PlanTariff, policy: dict[str, Any]) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            price(tariff, as_table(policy), expected=True)
    except (DataError, Warning):
        return False
    return True
