"""Credibility models as the parts of a rating plan."""

from dataclasses import replace

import numpy as np

from glmrate.design.design import Design
from glmrate.design.effects import Effects
from glmrate.design.random.groups import Groups
from glmrate.design.random.nesting import Nesting
from glmrate.engine.families.links import Link
from glmrate.plan.core.parts import Part, unused_name
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.operations.combining import with_tables
from glmrate.plan.operations.from_model import every_cell, group_table, part_of_effects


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
            cells = every_cell(alike[0].variables)
            values = values[:, alike[0].locate(list(cells.T))]
        levels = np.arange(len(coef)).repeat(len(cells))
        cells = np.column_stack([levels, np.tile(cells, (len(coef), 1))])
        by_group = np.tensordot(coef, values, 1).reshape(len(cells), -1)
        unknown = np.full(len(cells), np.nan)
        tables.append(PlanTable([group, *alike[0].variables], cells, powers, by_group, unknown))
    return replace(units[0], base=float(bases[-1]), tables=tables)
