"""Credibility and minimum bias models as the parts of a rating plan."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from glmrate.design.claim_free import BorrowingDesign
from glmrate.design.design import Design
from glmrate.design.effects import Effects
from glmrate.design.random.groups import Groups
from glmrate.design.random.nesting import Nesting
from glmrate.engine.families.links import Link
from glmrate.errors import DataError
from glmrate.models.minimum_bias.differentials import Differentials
from glmrate.models.minimum_bias.fit import Tariff
from glmrate.plan.core.parts import Part, unused_name
from glmrate.plan.core.tables import PlanTable, plain_table
from glmrate.plan.core.variables import column_source
from glmrate.plan.operations.combining import with_tables
from glmrate.plan.operations.from_model import group_table, part_of_effects

_MAX_CELLS = 100_000


def tiered_part(
    nesting: Nesting,
    collective: float,
    estimates: list[np.ndarray],
    exposure: np.ndarray,
    allow_missing: bool,
) -> Part:
    """Each tier on top of the one above: as relativities if they can be, or else as amounts."""
    above = [np.array([collective]), *estimates[:-1]]
    multiplies = all((own > 0).all() for own in above) and (estimates[-1] >= 0).all()
    volumes = [exposure]
    for tier in range(len(estimates) - 1, 0, -1):
        volumes.insert(0, np.bincount(nesting.parents(tier), volumes[0]))
    tables, paths = [], [()]
    for tier, estimate in enumerate(estimates):
        parents, levels = nesting.parents(tier), nesting.levels(tier).tolist()
        paths = [(*paths[i], level) for i, level in zip(parents, levels, strict=True)]
        table = group_table(
            [groups.name for groups in nesting.groups[: tier + 1]],
            paths,
            (np.divide if multiplies else np.subtract)(estimate, above[tier][parents]),
            new=float(multiplies),
            exposure=volumes[tier],
            missing_as_new=allow_missing,
        )
        tables.append(table)
    return with_tables(Part("log" if multiplies else "identity", collective, []), tables)


def regression_part(
    design: Design, unseen: str, groups: Groups, coef: np.ndarray, exposure: np.ndarray
) -> Part:
    """`coef` has a row for each group, and a last one for a new group."""
    # Tables are linear in the coefficients, so those of each coefficient alone give every group's.
    # Each unit carries what fixed() holds, so a last unit, of that alone, takes out the surplus.
    units = [
        part_of_effects(Effects.of(design, unit, False), Link(), unseen)
        for unit in np.eye(design.width + 1, design.width)
    ]
    coef = np.column_stack([coef, 1 - coef.sum(axis=1)])
    bases = coef @ [unit.base for unit in units]
    own = group_table(
        [groups.name],
        [(level,) for level in groups.levels.tolist()],
        bases[:-1] - bases[-1],
        new=0.0,
        exposure=exposure,
        missing_as_new=design.allow_missing,
    )
    group = replace(own.variables[0], name=unused_name(groups.name, units[0].variables))
    tables = [replace(own, variables=[group])]
    for alike in zip(*(unit.tables for unit in units), strict=True):
        powers = sorted(map(list, {tuple(p) for table in alike for p in table.powers}))
        values = np.zeros((len(alike), len(alike[0].cells), len(powers)))
        for unit, table in zip(values, alike, strict=True):
            unit[:, [powers.index(p) for p in table.powers]] = table.values
        cells = alike[0].cells
        if alike[0].is_fallback.any():  # a row for any other cell cannot vary by group
            cells = _every_cell(alike[0].variables)
            values = values[:, alike[0].locate(list(cells.T))]
        levels = np.arange(len(coef)).repeat(len(cells))
        cells = np.column_stack([levels, np.tile(cells, (len(coef), 1))])
        by_group = np.tensordot(coef, values, 1).reshape(len(cells), -1)
        unknown = np.full(len(cells), np.nan)
        tables.append(PlanTable([group, *alike[0].variables], cells, powers, by_group, unknown))
    return replace(units[0], base=float(bases[-1]), tables=tables)


def mixed_part(design: Design, unseen: str, tariff: Tariff) -> Part:
    """Relativities, then amounts. Under unseen="mean", each table gives its own mean."""
    frame, tables = _frame(design, unseen), []
    for place, (table, values, adds) in enumerate(
        zip(frame.tables, tariff.tables, tariff.adds, strict=True)
    ):
        mean = np.average(values, weights=design.terms[place].exposure)
        if isinstance(design, BorrowingDesign):
            values = np.append(values, mean)[design.own_cells(place)]
        rest = mean if unseen == "mean" else float(not adds)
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
    cells = _every_cell(factors)
    totals = current.of_levels(dict(zip(current.tables, cells.T, strict=True)), size)
    return plain_table(factors, cells[totals > 0], 1 / totals[totals > 0])


def _every_cell(variables: list[Any]) -> np.ndarray:
    return np.indices([variable.size for variable in variables]).reshape(len(variables), -1).T


def _frame(design: Design, unseen: str) -> Part:
    """A table of zeros for each term: its seen cells, then its rows for new ones."""
    zeros = [np.zeros((1, len(term.cells) + 1)) for term in design.terms]
    return part_of_effects(Effects(design, 0.0, zeros, False), Link(), unseen)
