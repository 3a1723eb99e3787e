"""Credibility and minimum bias models as the parts of a rating plan."""

from dataclasses import replace

import numpy as np

from glmrate.design.design import Design
from glmrate.design.effects import Effects
from glmrate.design.groups import Groups
from glmrate.design.nesting import Nesting
from glmrate.engine.links import Link
from glmrate.models.bias_fit import Tariff
from glmrate.models.differentials import Differentials
from glmrate.plan.building import group_table, part_of_effects
from glmrate.plan.combining import with_tables
from glmrate.plan.parts import Part, unused_name
from glmrate.plan.tables import PlanTable, plain_table
from glmrate.plan.variables import column_source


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
    if any(len(term.factors) > 1 or term.held is not None for term in design.terms):
        raise NotImplementedError(
            "A regression credibility model with fixed() or with an interaction of factors cannot "
            "be written as tables."
        )
    # Tables are linear in the coefficients, so those of each coefficient alone give every group's.
    units = [
        part_of_effects(Effects.of(design, unit, False), Link(), unseen)
        for unit in np.eye(design.width)
    ]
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
        levels = np.arange(len(coef)).repeat(len(alike[0].cells))
        cells = np.column_stack([levels, np.tile(alike[0].cells, (len(coef), 1))])
        by_group = np.tensordot(coef, values, 1).reshape(len(cells), -1)
        unknown = np.full(len(cells), np.nan)
        tables.append(PlanTable([group, *alike[0].variables], cells, powers, by_group, unknown))
    return replace(units[0], base=float(bases[-1]), tables=tables)


def mixed_part(design: Design, unseen: str, tariff: Tariff) -> Part:
    """Relativities, then amounts. Under unseen="mean", each table gives its own mean."""
    frame, tables = _frame(design, unseen), []
    for term, table, values, adds in zip(
        design.terms, frame.tables, tariff.tables, tariff.adds, strict=True
    ):
        rest = np.average(values, weights=term.exposure) if unseen == "mean" else float(not adds)
        column = np.append(values, np.full(len(table.cells) - len(values), rest))
        tables.append(replace(table, values=column[:, None], added=adds))
    return replace(frame, link="log", base=tariff.base_rate, tables=tables)


def undoing_part(design: Design, unseen: str, current: Differentials) -> Part:
    """One over the current differentials."""
    if current.column is not None:
        return Part("log", 1.0, [], multipliers=[f"1 / {column_source(current.column)}"])
    adds = {name in current.adding for name in current.tables}
    if len(adds) > 1:
        raise NotImplementedError(
            "Differentials that both multiply and add cannot be written as tables. "
            "Give them as a column."
        )
    factors, tables = _frame(design, unseen).variables, []
    for name, values in current.tables.items():
        size = factors[name].size
        own = values[:size] if True in adds else 1 / values[:size]
        tables.append(plain_table([factors[name]], np.arange(size), own))  # type: ignore[list-item]
    return Part(-1.0 if True in adds else "log", 1.0, tables)


def _frame(design: Design, unseen: str) -> Part:
    """A table of zeros for each term: its seen cells, then its rows for new ones."""
    zeros = [np.zeros((1, len(term.cells) + 1)) for term in design.terms]
    return part_of_effects(Effects(design, 0.0, zeros, False), Link(), unseen)
