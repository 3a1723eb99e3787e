"""Joining tables and plans: one table for each set of variables, products and sums."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise, product

import numpy as np
import pandas as pd

from glmrate.data.bands import are_dates, band_names, cut
from glmrate.data.columns import Level
from glmrate.data.levels import MISSING, match
from glmrate.errors import DataError
from glmrate.plan.core.parts import Instrument, Part, Peril, PlanTariff, qualified, unused_name
from glmrate.plan.core.tables import ANY, PlanTable
from glmrate.plan.core.variables import (
    PlanCurve,
    PlanFactor,
    Variable,
    expression,
    listed_factor,
    other_label,
    same_source,
)


def multiply(
    first: PlanTariff,
    second: PlanTariff,
    load: float = 1.0,
    exposure: Mapping[str, np.ndarray] | None = None,
) -> PlanTariff:
    """Frequency times severity. Exposure is the first's; log links merge into one set of tables.

    `exposure` has the first's exposure in the leading rows of any of the second's tables.
    """
    if len(first.perils) > 1 or len(second.perils) > 1 or first.loads or second.loads:
        raise DataError("Only plans of one peril, without expenses, can be multiplied.")
    (a,), (b,) = first.perils, second.perils
    load *= a.load * b.load
    parts = [*a.parts, *(replace(part, period=None) for part in b.parts)]
    if all(part.is_product and part.period is None for part in parts):
        merged = reduce(partial(_times_severity, exposure=exposure or {}), parts)
        parts, load = [replace(merged, base=merged.base * load, name="")], 1.0
    else:
        names: list[str] = []
        for place, part in enumerate(parts):
            role = "frequency" if place < len(a.parts) else "severity"
            names.append(unused_name(part.name or role, names))
        parts = [replace(part, name=name) for part, name in zip(parts, names, strict=True)]
    perils, signed = [Peril(parts, a.exposure, load, a.name)], first.signed or second.signed
    return PlanTariff(perils, _instruments([first, second]), signed=signed)


def add(perils: Mapping[str, PlanTariff]) -> PlanTariff:
    """A plan for each peril, summed."""
    if any(tariff.loads for tariff in perils.values()):
        raise DataError("Add expenses after the perils have been summed.")
    named = [
        replace(peril, name=qualified(name, peril.name))
        for name, tariff in perils.items()
        for peril in tariff.perils
    ]
    signed = any(tariff.signed for tariff in perils.values())
    return PlanTariff(named, _instruments(perils.values()), signed=signed)


def with_instruments(tariff: PlanTariff, first_stages: Mapping[str, PlanTariff]) -> PlanTariff:
    """Supply each named column as the log of another plan's rate."""
    instruments = list(tariff.instruments)
    for name, stage in first_stages.items():
        if len(stage.perils) > 1 or stage.instruments or stage.loads:
            raise DataError(f"The instrument {name!r} must be a plan of one peril and one stage.")
        instruments.append(Instrument(name, stage.perils[0]))
    return replace(tariff, instruments=instruments)


def with_tables(part: Part, tables: Sequence[PlanTable]) -> Part:
    """The part with more tables, sharing what variables they have in common."""
    for table in tables:
        part = _join(part, [table])
    return part


def merge_alike(part: Part) -> Part:
    """The same prices, from one table for each set of variables."""
    merged: dict[tuple[frozenset[str], bool], PlanTable] = {}
    for table in part.tables:
        key = frozenset(variable.name for variable in table.variables), table.added
        merged[key] = _merge(merged[key], table, part) if key in merged else table
    return replace(part, tables=list(merged.values()))


def swap_variable(table: PlanTable, name: str, new: Variable) -> PlanTable:
    return replace(table, variables=[new if v.name == name else v for v in table.variables])


def _instruments(tariffs: Iterable[PlanTariff]) -> list[Instrument]:
    """Instruments of the same name are the same first stage."""
    return list({i.name: i for tariff in tariffs for i in tariff.instruments}.values())


def _times_severity(a: Part, b: Part, exposure: Mapping[str, np.ndarray]) -> Part:
    # A severity's exposure is its claims, which would be misread beside the frequency's.
    tables = []
    for table in b.tables:
        known = exposure.get(table.name, np.zeros(0))
        unknown = np.full(len(table.cells) - len(known), np.nan)
        tables.append(replace(table, exposure=np.append(known, unknown)))
    return multiply_parts(a, replace(b, tables=tables))


def multiply_parts(a: Part, b: Part) -> Part:
    """Two parts under the log link as one, with their tables on common levels and bands."""
    return replace(
        _join(a, b.tables),
        base=a.base * b.base,
        offsets=a.offsets + b.offsets,
        multipliers=a.multipliers + b.multipliers,
    )


def _join(part: Part, more: list[PlanTable]) -> Part:
    part = replace(part, tables=_on_labelled_bands(part.tables, more))
    more = _on_labelled_bands(more, part.tables)
    tables, unpaired, taken = part.tables, dict(part.variables), set(part.variables)
    theirs = {variable.name: variable for table in more for variable in table.variables}
    # Until a variable is paired or renamed, it goes by a name that no column can have.
    for name, variable in theirs.items():
        more = [swap_variable(table, name, replace(variable, name=f"\0{name}")) for table in more]
    for name in sorted(theirs, key=lambda name: name not in taken):
        variable, stand_in = theirs[name], f"\0{name}"
        alike = [v for v in unpaired.values() if _can_share(v, variable)]
        twin = next((v for v in alike if v.name == name), alike[0] if alike else None)
        if twin is not None:
            del unpaired[twin.name]
        if isinstance(twin, PlanFactor) and isinstance(variable, PlanFactor):
            shared, left, right = _refine(twin, variable, taken - {twin.name})
            tables = [rekey(table, twin.name, shared, left) for table in tables]
            more = [rekey(table, stand_in, shared, right) for table in more]
            taken.add(shared.name)
        else:
            new = twin or replace(variable, name=unused_name(name, taken))
            more = [swap_variable(table, stand_in, new) for table in more]
            taken.add(new.name)
    return merge_alike(replace(part, tables=[*tables, *more]))


def _on_labelled_bands(tables: list[PlanTable], others: list[PlanTable]) -> list[PlanTable]:
    """A factor whose values are the labels of another's bands, as a factor of those bands."""
    banded = [factor for table in others for factor in table.factors if factor.labels]
    listed = {f.name: f for table in tables for f in table.factors if f.edges is None}
    for factor, bands in product(listed.values(), banded):
        places = match(bands.levels, factor.values)
        if same_source(factor, bands) and len(set(places) - {-1}) == len(factor.values):
            pairs = zip(bands.values, places[bands.targets], strict=True)
            found = {band: factor.targets[place] for band, place in pairs if place >= 0}
            if any(value in bands.labels for value in factor.values):
                new = replace(factor, edges=bands.edges, values=[*found], targets=[*found.values()])
                tables = [swap_variable(table, factor.name, new) for table in tables]
    return tables


def _can_share(a: Variable, b: Variable) -> bool:
    if isinstance(a, PlanFactor) and isinstance(b, PlanFactor):
        return same_source(a, b) and (a.edges is None, are_dates(a.edges)) == (
            b.edges is None,
            are_dates(b.edges),
        )
    if isinstance(a, PlanCurve) and isinstance(b, PlanCurve):
        return same_source(a, b) and (a.knots, a.prices_missing) == (b.knots, b.prices_missing)
    return False


def _refine(
    a: PlanFactor, b: PlanFactor, taken: set[str]
) -> tuple[PlanFactor, list[int], list[int]]:
    """A factor fine enough for both, and the level of `a` and of `b` that each of its own is."""
    edges = None if a.edges is None else sorted({*a.edges, *(b.edges or [])})
    if edges is None:
        only_in_b = np.flatnonzero(match(b.values, a.values) < 0)
        values = [*a.values, *(b.values[place] for place in only_in_b)]
    else:
        values = band_names(edges)
    left, right = _levels_of(a, values, edges), _levels_of(b, values, edges)
    pairs = {
        value: (i, j)
        for value, i, j in zip(values, left, right, strict=True)
        if i < a.size and j < b.size
    }
    source = expression(a.source).name
    name = a.name
    if not a.by_label and (a.name != b.name or a.edges != b.edges):
        name = unused_name(source if edges is None else f"band({source})", taken)
    # Groups stay groups if `b` does not cut across them.
    label = {value: a.levels[i] for value, (i, _) in pairs.items()}
    if not (a.edges == edges and set(a.values) >= set(pairs)) or len(set(pairs.values())) != len(
        set(label.values())
    ):
        label = {value: value for value in pairs}
    if labelled := a if a.by_label else b if b.by_label else None:
        spans = dict(zip(values, pairwise([-np.inf, *(edges or []), np.inf]), strict=True))
        own = {span: level for level, span in labelled.level_spans.items()}
        label = {v: own.get(spans[v], labelled.band_label(*spans[v])) for v in pairs}
    parents = {label[value]: pair for value, pair in pairs.items()}
    if a.missing is not None and b.missing is not None and MISSING in (*a.levels, *b.levels):
        parents[MISSING] = a.missing, b.missing
    shared = listed_factor(
        name,
        a.source,
        list(parents),
        edges=edges,
        other=a.fallback is not None and b.fallback is not None,
        missing_as_new=a.missing_as_new and b.missing_as_new,
        warns=a.warns or b.warns,
    )
    place = {level: i for i, level in enumerate(parents)}
    targets = [place[label[value]] for value in pairs]
    shared = replace(shared, values=list(pairs), targets=targets, by_label=labelled is not None)
    if a.fallback is not None and b.fallback is not None:
        parents[other_label(list(parents))] = a.fallback, b.fallback
    return shared, [i for i, _ in parents.values()], [j for _, j in parents.values()]


def _levels_of(factor: PlanFactor, values: list[Level], edges: list[float] | None) -> list[int]:
    if edges is not None and factor.edges is not None:
        bands = cut(np.array([-np.inf, *edges]), factor.edges)
        values = [bands.values[code] for code in bands.codes]
    return factor.levels_of(values).tolist()


def rekey(table: PlanTable, name: str, new: PlanFactor, parents: list[int]) -> PlanTable:
    """The table with a row for each level of `new`, copied from that of its parent level."""
    names = [variable.name for variable in table.variables]
    if name not in names:
        return table
    axis = names.index(name)
    levels = pd.DataFrame({"old": [*parents, ANY], "new": [*range(new.size), ANY]})
    rows = pd.DataFrame({"old": table.cells[:, axis], "row": np.arange(len(table.cells))})
    joined = rows.merge(levels, on="old")
    row, level = joined["row"].to_numpy(), joined["new"].to_numpy()
    cells = table.cells[row]
    cells[:, axis] = level
    # The exposure of a level that has been split is not known.
    is_real = (level != new.fallback) if new.has_own_fallback else np.ones(len(row), dtype=bool)
    whole = is_real & (np.bincount(row, is_real)[row] == 1)
    order = np.lexsort([*cells.T[::-1], (cells == ANY).any(axis=1)])
    return replace(
        table,
        variables=[new if v.name == name else v for v in table.variables],
        cells=cells[order],
        values=table.values[row][order],
        exposure=np.where(whole, table.exposure[row], np.nan)[order],
    )


def _merge(a: PlanTable, b: PlanTable, part: Part) -> PlanTable:
    """Two tables of the same variables as one. What either refuses, it refuses."""
    names, theirs = [v.name for v in a.variables], [v.name for v in b.variables]
    both = np.vstack([a.cells, b.cells[:, [theirs.index(name) for name in names]]])
    cells = np.unique(both, axis=0)
    cells = cells[np.argsort((cells == ANY).any(axis=1), kind="stable")]
    i = a.locate(list(cells.T))
    j = b.locate([cells[:, names.index(name)] for name in theirs])
    cells, i, j = (array[(i >= 0) & (j >= 0)] for array in (cells, i, j))
    if a.curves:
        order = [[c.name for c in b.curves].index(curve.name) for curve in a.curves]
        others = [[powers[k] for k in order] for powers in b.powers]
        powers = sorted(a.powers + [p for p in others if p not in a.powers])
        values = np.zeros((len(cells), len(powers)))
        values[:, [powers.index(p) for p in a.powers]] += a.values[i]
        values[:, [powers.index(p) for p in others]] += b.values[j]
    else:
        powers = a.powers
        values = a.values[i] * b.values[j] if part.multiplies(a) else a.values[i] + b.values[j]
    exposure = np.where(np.isnan(a.exposure[i]), b.exposure[j], a.exposure[i])
    warns = any(table.warns and table.is_fallback.any() for table in (a, b))
    return PlanTable(a.variables, cells, powers, values, exposure, a.added, warns)
