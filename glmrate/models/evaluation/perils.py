"""Each peril's expected and actual losses, for a multi-peril model or its plan."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np

from glmrate.data.expressions import Expression, parse, source
from glmrate.data.roles import Roles
from glmrate.data.table import Table
from glmrate.data.view import View
from glmrate.models.base.rating import RatingModel
from glmrate.models.composite.multi_peril.model import MultiPeril
from glmrate.models.composite.multi_peril.perils import is_table, read_losses
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.plan.core import pricing


def peril_exposures(model: RatingModel) -> dict[str, str | None]:
    """The exposure column of each peril. A model of one loss has no perils."""
    if isinstance(model, MultiPeril):
        return {peril: own.exposure for peril, own in model._final.items()}
    perils = model.plan._tariff.perils if isinstance(model, PlanModel) else []
    return {peril.name: peril.exposure for peril in perils if peril.name}


def expected_by_peril(model: RatingModel, table: Table) -> dict[str, np.ndarray]:
    if isinstance(model, MultiPeril):
        return model._losses(View.of(table))
    if not isinstance(model, PlanModel) or not peril_exposures(model):
        return {}
    tariff, expected = model.plan._tariff, {}
    table = pricing.with_instruments(tariff, table)
    for peril in tariff.perils:
        rows = pricing.covered(tariff, peril, table)
        alone = replace(tariff, perils=[peril], instruments=[])
        own = pricing.losses(alone, table if rows is None else table.take(rows), expected=True)
        expected[peril.name] = pricing.scatter(own, rows, table.n_rows, 0.0)
    return expected


def experience_by_peril(
    model: RatingModel, X: Any, y: Any
) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each peril's actual, expected and exposure on every row, before prior weights.

    There are none if the model has no perils, or if only their total is known.
    """
    exposures, table = peril_exposures(model), model._table(X)
    if not exposures or (y is not None and not is_table(y)):
        return {}
    roles = model._peril_roles if isinstance(model, MultiPeril) else _plan_roles(model, y)
    if not roles:
        return {}
    actual, expected = read_losses(y, table, roles)[0], expected_by_peril(model, table)
    found = {}
    for peril, column in exposures.items():
        own = Roles(exposure=column or model._roles.exposure).amounts(table, "exposure")
        found[peril] = actual[peril], expected[peril], np.ones(table.n_rows) if own is None else own
    return found


def _plan_roles(model: RatingModel, y: Any) -> dict[str, Roles]:
    """A plan remembers its response as a sum, with a term for each peril in order."""
    perils, response = list(peril_exposures(model)), model._roles.response
    terms: list[ast.expr] = []
    if response is not None:
        terms = [parse(response.text)]
        while len(terms) < len(perils) and isinstance(first := terms[0], ast.BinOp):
            terms[:1] = [first.left, first.right]
    if response is not None and len(terms) == len(perils):
        sides = (Expression(source(term, response.text)) for term in terms)
        return {peril: Roles(side) for peril, side in zip(perils, sides, strict=True)}
    named = y is not None and set(View.of(y).names) == set(perils)
    return dict.fromkeys(perils, Roles()) if named else {}
