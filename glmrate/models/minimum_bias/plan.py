"""A minimum bias model's amounts and current differentials as the parts of a rating plan."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from glmrate.design.claim_free import BorrowingDesign
from glmrate.design.design import AT_MEAN, Design
from glmrate.design.effects import Effects
from glmrate.engine.families.links import Link
from glmrate.errors import DataError
from glmrate.models.minimum_bias.differentials import Differentials
from glmrate.models.minimum_bias.fit import Tariff
from glmrate.plan.core.parts import Part
from glmrate.plan.core.tables import PlanTable, plain_table
from glmrate.plan.core.variables import column_source
from glmrate.plan.operations.from_model import every_cell, part_of_effects

_MAX_CELLS = 100_000


def mixed_part(design: Design, unseen: str, tariff: Tariff) -> Part:
    """Relativities, then amounts. Under unseen="mean", each table gives its own mean."""
    frame, tables = _frame(design, unseen), []
    for place, (table, values, adds) in enumerate(
        zip(frame.tables, tariff.tables, tariff.adds, strict=True)
    ):
        mean = np.average(values, weights=design.terms[place].exposure)
        if isinstance(design, BorrowingDesign):
            values = np.append(values, mean)[design.own_cells(place)]
        rest = mean if unseen in AT_MEAN else float(not adds)
        column = np.append(values, np.full(len(table.cells) - len(values), rest))
        tables.append(replace(table, values=column[:, None], added=adds))
    return replace(frame, link="log", base=tariff.base_rate, tables=tables)


def undoing_part(design: Design, unseen: str, current: Differentials) -> Part:
    """One over the current differentials."""
    if current.column is not None:
        return Part("log", 1.0, [], multipliers=[f"1 / {column_source(current.column)}"])
    adds = {name in current.adding for name in current.tables}
    factors, tables = _frame(design, unseen).variables, []
    if len(adds) > 1:
        return Part("log", 1.0, [_joint_table([factors[name] for name in current.tables], current)])
    for name, values in current.tables.items():
        size = factors[name].size
        own = values.take(np.arange(size), mode="clip")  # the last is for a level not in the fit
        own = own if True in adds else 1 / own
        tables.append(plain_table([factors[name]], np.arange(size), own))  # type: ignore[list-item]
    return Part(-1.0 if True in adds else "log", 1.0, tables)


def _joint_table(factors: list[Any], current: Differentials) -> PlanTable:
    """One over a product plus a sum has no table for each factor, so they share one."""
    if (size := math.prod(factor.size for factor in factors)) > _MAX_CELLS:
        raise DataError(
            f"Differentials that both multiply and add need one table of {size:,} rows, which is "
            "too many for a plan. Give them as a column."
        )
    cells = every_cell(factors)
    totals = current.of_levels(dict(zip(current.tables, cells.T, strict=True)), size)
    return plain_table(factors, cells[totals > 0], 1 / totals[totals > 0])


def _frame(design: Design, unseen: str) -> Part:
    """A table of zeros for each term: its seen cells, then its rows for new ones."""
    zeros = [np.zeros((1, len(term.cells) + 1)) for term in design.terms]
    return part_of_effects(Effects(design, 0.0, zeros, False), Link(), unseen)
