"""Averaging a price over the mix of some columns, so that the plan no longer reads them.

This is the discrimination-free price of Lindholm, Richman, Tsanakas and Wüthrich (2022): the model
is fitted with the column, and every policy is then priced at the same mix of its values.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import level_text
from glmrate.data.columns import Labels, to_labels
from glmrate.data.levels import MISSING
from glmrate.data.table import Table
from glmrate.design.terms import join_levels
from glmrate.errors import DataError, count, first_few, relayed_warnings, suggestion
from glmrate.plan.core.parts import Edit, Instrument, Part, Peril, PlanTariff, qualified
from glmrate.plan.core.pricing import total_exposure
from glmrate.plan.core.tables import PlanTable, plain_table
from glmrate.plan.core.variables import (
    PlanFactor,
    Variable,
    column_source,
    expression,
    value_inside,
)
from glmrate.plan.operations.combining import merge_alike, swap_variable
from glmrate.plan.operations.from_model import every_cell
from glmrate.plan.operations.reshaping import hold

Mix = list[tuple[dict[str, Any], float]]  # values by column, and their exposure

_MOST_POINTS = 5_000
_MOST_COPIES = 128  # of a peril whose average is no product of tables
_MOST_CELLS = 200_000


def average(
    tariff: PlanTariff,
    columns: Any,
    curves: Mapping[str, Mix],
    book: Table | None,
    left_out: Sequence[str],
) -> tuple[PlanTariff, Edit]:
    """The mix is the `book`'s; or else that beside the tables, and in `curves` for a number."""
    asked = _checked(tariff, columns, left_out)
    if not (columns := [name for name in asked if name in tariff.rating_columns]):
        return tariff, Edit("average", "", f"over {' and '.join(asked)}, which the fit left out")
    if book is None:
        mixes = list(_recorded_mixes(tariff, columns, curves))
        _limit(math.prod(map(len, mixes)), columns)
        mix = [
            ({k: v for at, _ in own for k, v in at.items()}, math.prod(size for _, size in own))
            for own in product(*mixes)
        ]
        source = "the training rows" + ", each with its own mix" * (len(mixes) > 1)
    else:
        mix, source = _mix_in(tariff, columns, book), count(book.n_rows, "row")
    shares = np.array([size for _, size in mix]) / math.fsum(size for _, size in mix)
    names = [", ".join(f"{k} {_text(v)}" for k, v in at.items()) for at, _ in mix]
    with relayed_warnings():  # the fit has said how it prices these values
        held = [_held(tariff, at, name) for (at, _), name in zip(mix, names, strict=True)]
    listed = "; ".join(f"{name} {share:.2%}" for name, share in zip(names, shares, strict=True))
    detail = f"over {' and '.join(columns)}, by exposure in {source}: "
    detail += listed if len(mix) <= 12 else count(len(mix), "value")
    return _mean_tariff(tariff, columns, held, shares, names), Edit("average", "", detail)


def _checked(tariff: PlanTariff, columns: Any, left_out: Sequence[str]) -> list[str]:
    """`left_out` are columns that the fit was offered, and found no effect for."""
    columns = [columns] if isinstance(columns, str) else columns
    if not isinstance(columns, Sequence) or not all(isinstance(name, str) for name in columns):
        raise DataError(f'average_over= takes names of columns, as in ["gender"], not {columns!r}.')
    used = tariff.rating_columns
    for name in columns:
        if name not in used and name not in left_out:
            hint = suggestion(name, used) or f" It uses {first_few(used, 12)}."
            raise DataError(
                f"average_over= names {name!r}, which the rate does not depend on.{hint} The model "
                "must be fitted with the column, and at= must not hold it."
            )
    return list(dict.fromkeys(columns))


def _text(value: Any) -> str:
    return MISSING if value is None else level_text(value)


def _held(tariff: PlanTariff, at: dict[str, Any], name: str) -> PlanTariff:
    try:
        return hold(tariff, at)
    except DataError as error:
        raise DataError(
            f"The model has no price at {name}, which is in the mix to average over. {error}"
        ) from None


def _limit(points: int, columns: list[str]) -> None:
    if points > _MOST_POINTS:
        raise DataError(
            f"{first_few(columns)} take {points:,} values, and at most {_MOST_POINTS:,} can be "
            "averaged over. Put them in bands in the formula, or round them in X=."
        )


def _readers(tariff: PlanTariff, column: str) -> list[Variable | str]:
    """The variables, offsets and multipliers that read a column."""
    return [
        own
        for _, _, part in tariff.parts()
        for own in [*part.variables.values(), *part.offsets, *part.multipliers]
        if column in expression(own if isinstance(own, str) else own.source).columns
    ]


def _recorded_mixes(
    tariff: PlanTariff, columns: list[str], curves: Mapping[str, Mix]
) -> Iterator[Mix]:
    """Columns that one table crosses have their joint mix there. Any other has its own."""
    # A later part is a severity, whose exposure is claims.
    tables = [table for peril in tariff.perils for table in peril.parts[0].tables]
    tables = [t for t in tables if not np.isnan(t.exposure).all()]
    largest = max((np.nansum(table.exposure) for table in tables), default=0)
    left = list(columns)
    while left:
        found = [(_telling(tariff, table, left), table) for table in tables]
        found = [(own, table) for own, table in found if own and _is_whole(table, tariff)]
        if found:
            factors, table = max(
                found, key=lambda f: (round(np.nansum(f[1].exposure) / largest, 9), len(f[0]))
            )
            yield _table_mix(table, factors)
            left = [name for name in left if name not in factors]
        elif left[0] in curves:
            yield curves[left.pop(0)]
        else:
            raise DataError(
                f"The model has not kept the mix of {left[0]!r} in its training rows. Pass those "
                f"rows too, as in to_plan(average_over={columns!r}, X=book)."
            )


def _is_whole(table: PlanTable, tariff: PlanTariff) -> bool:
    """Whether it has its peril's whole exposure. That of a level which was split is not known."""
    own = next(peril.parts[0].tables for peril in tariff.perils if table in peril.parts[0].tables)
    totals = [np.nansum(other.exposure) for other in own if _knows_every_level(other)]
    return bool(totals) and bool(np.nansum(table.exposure) >= (1 - 1e-9) * max(totals))


def _knows_every_level(table: PlanTable) -> bool:
    is_real = ~table.is_fallback
    for variable, codes in zip(table.variables, table.cells.T, strict=True):
        if isinstance(variable, PlanFactor) and variable.has_own_fallback:
            is_real &= codes != variable.fallback
    return not np.isnan(table.exposure[is_real]).any()


def _telling(tariff: PlanTariff, table: PlanTable, columns: list[str]) -> dict[str, PlanFactor]:
    """By column, the table's factors whose level settles all that the plan reads of it."""
    return {
        source.name: factor
        for factor in table.factors
        if (source := expression(factor.source)).is_column
        and source.name in columns
        and all(_settles(factor, other) for other in _readers(tariff, source.name))
    }


def _settles(factor: PlanFactor, other: Variable | str) -> bool:
    if not isinstance(other, PlanFactor) or not expression(other.source).is_column:
        return False
    if (factor.edges is None) != (other.edges is None) or {*(other.edges or [])} - {
        *(factor.edges or [])
    }:
        return False
    if factor.edges != other.edges:
        return not factor.is_grouped
    pairs = set(zip(factor.targets, other.levels_of(factor.values).tolist(), strict=True))
    return len(pairs) == len(set(factor.targets))


def _table_mix(table: PlanTable, factors: dict[str, PlanFactor]) -> Mix:
    live = table.exposure > 0
    codes = table.cells[live][:, [table.variables.index(f) for f in factors.values()]]
    cells, places = np.unique(codes, axis=0, return_inverse=True)
    sizes = np.bincount(places.ravel(), table.exposure[live])
    values = [_a_value_of_each_level(factor) for factor in factors.values()]
    return [
        ({name: own.get(code) for name, own, code in zip(factors, values, cell, strict=True)}, size)
        for cell, size in zip(cells.tolist(), sizes.tolist(), strict=True)
    ]


def _a_value_of_each_level(factor: PlanFactor) -> dict[int, Any]:
    """The level of missing values has none."""
    pairs = reversed(list(zip(factor.targets, factor.values, strict=True)))
    return {at: v if factor.edges is None else value_inside(factor.spans[v]) for at, v in pairs}


def _mix_in(tariff: PlanTariff, columns: list[str], book: Table) -> Mix:
    volume = total_exposure(tariff, book)
    if not len(live := np.flatnonzero(volume)):
        raise DataError("X has no exposure, so it has no mix to average over.")
    book, keys = book.take(live), []
    labels: dict[str, Labels] = {name: to_labels(book.column(name), name) for name in columns}
    for name in columns:
        readers = _readers(tariff, name)
        factors = [
            own
            for own in readers
            if isinstance(own, PlanFactor) and expression(own.source).columns == [name]
        ]
        by_level = len(factors) == len(readers)  # then one value can stand for its whole level
        keys += [f.encode(book).rows for f in factors] if by_level else [labels[name].codes]
    places = pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup().to_numpy()
    firsts = np.unique(places, return_index=True)[1]
    _limit(len(firsts), columns)
    values = {name: [*own.values, None] for name, own in labels.items()}
    return [
        ({name: values[name][labels[name].codes[row]] for name in columns}, size)
        for row, size in zip(firsts, np.bincount(places, volume[live]).tolist(), strict=True)
    ]


def _mean_tariff(
    tariff: PlanTariff,
    columns: list[str],
    held: list[PlanTariff],
    shares: np.ndarray,
    names: list[str],
) -> PlanTariff:
    """One set of tables where the mean has that form; else a sum with a term for each value."""
    moved = [
        own.name
        for own in tariff.instruments
        if set(columns) & set(PlanTariff([own.peril]).rating_columns)
    ]
    perils: list[Peril] = []
    for copies in zip(*(own.perils for own in held), strict=True):
        reads_moved = set(moved) & set(PlanTariff([copies[0]]).rating_columns)
        if not reads_moved and (mean := _mean_peril(copies, shares)) is not None:
            perils.append(mean)
            continue
        if len(copies) > _MOST_COPIES:
            raise DataError(
                f"This model's mean over {first_few(columns)} is no product of tables, so it needs "
                f"a set of tables for each of {len(copies):,} values. Use fewer levels or bands."
            )
        for peril, share, name in zip(copies, shares.tolist(), names, strict=True):
            parts = [_reading(part, moved, name) for part in peril.parts]
            perils.append(
                Peril(parts, peril.exposure, peril.load * share, qualified(peril.name, name))
            )
    instruments = [own for own in held[0].instruments if own.name not in moved]
    instruments += [
        Instrument(f"{own.name} at {name}", own.peril)
        for copy, name in zip(held, names, strict=True)
        for own in copy.instruments
        if own.name in moved
    ]
    return replace(tariff, perils=perils, instruments=instruments)


def _reading(part: Part, instruments: list[str], name: str) -> Part:
    """The part, with each of these instruments as it is at one point of the mix."""
    tables = part.tables
    for variable in part.variables.values():
        source = expression(variable.source)
        if set(source.columns) & set(instruments):
            if not source.is_column:
                raise DataError(f"Cannot average {variable.name}, an expression of an instrument.")
            new = replace(variable, source=column_source(f"{source.name} at {name}"))
            tables = [swap_variable(table, variable.name, new) for table in tables]
    return replace(part, tables=tables)


def _mean_peril(copies: Sequence[Peril], shares: np.ndarray) -> Peril | None:
    first, by_part = copies[0], list(zip(*(peril.parts for peril in copies), strict=True))
    if any(len({_sources(part) for part in own}) > 1 for own in by_part):
        return None
    weights = shares * [peril.load for peril in copies]
    parts, load = list(first.parts), float(weights.sum())
    varying = [i for i, own in enumerate(by_part) if _differing(own) or _differ_in_base(own)]
    if len(varying) > 1:
        return None
    for place in varying:
        mean = _mean_part(by_part[place], weights / load)
        if mean is None:
            return None
        parts[place] = mean
    is_same_load = len({peril.load for peril in copies}) == 1
    return replace(first, parts=parts, load=first.load if is_same_load else load)


def _sources(part: Part) -> tuple[Any, ...]:
    tables = (tuple(variable.source for variable in table.variables) for table in part.tables)
    return *tables, *part.offsets, *part.multipliers


def _differ_in_base(copies: Sequence[Part]) -> bool:
    return len({(part.base, part.constant) for part in copies}) > 1


def _differing(copies: Sequence[Part]) -> list[int]:
    """The places of the tables that are not the same in every copy."""
    return [
        place
        for place, (a, *others) in enumerate(zip(*(part.tables for part in copies), strict=True))
        if not all(
            np.array_equal(a.cells, b.cells) and np.array_equal(a.values, b.values) for b in others
        )
    ]


def _mean_part(copies: Sequence[Part], shares: np.ndarray) -> Part | None:
    first, differing = copies[0], _differing(copies)
    is_sum = first.function.name == "identity"
    if first.period is not None or not (is_sum or first.function.name == "log"):
        return None
    if any(first.tables[place].curves for place in differing):
        return None
    bases = shares * [part.base for part in copies]
    scaled = [place for place in differing if first.multiplies(first.tables[place])]
    # A mean of sums is a sum of means, but tables that multiply must be averaged as one.
    groups = [[place] for place in differing if place not in scaled] + [scaled] * bool(scaled)
    tables = dict(enumerate(first.tables))
    for group in groups:
        weights = bases / bases.sum() if group is scaled else shares
        mean = _mean_table([[part.tables[place] for place in group] for part in copies], weights)
        if mean is None:
            return None
        tables = {place: own for place, own in tables.items() if place not in group[1:]}
        tables[group[0]] = mean
    constant = float(shares @ [part.constant for part in copies])
    return merge_alike(
        replace(first, base=float(bases.sum()), tables=[*tables.values()], constant=constant)
    )


def _mean_table(copies: list[list[PlanTable]], weights: np.ndarray) -> PlanTable | None:
    """The mean over the copies of the product of their tables."""
    first = copies[0]
    factors = list({f.name: f for table in first for f in table.factors}.values())
    if math.prod(factor.size for factor in factors) > _MOST_CELLS:
        return None
    cells = every_cell(factors)
    codes = dict(zip((factor.name for factor in factors), cells.T, strict=True))

    def at(table: PlanTable, figures: np.ndarray) -> np.ndarray:
        return np.append(figures, np.nan)[table.locate([codes[f.name] for f in table.factors])]

    values = np.array([np.prod([at(t, t.values[:, 0]) for t in own], axis=0) for own in copies])
    priced = ~np.isnan(values)
    for table in first:
        rows = [codes[factor.name] for factor in table.factors]
        own = [copy[first.index(table)].locate(rows) >= 0 for copy in copies]
        if (lost := np.any(own, axis=0) & ~np.all(own, axis=0)).any():
            names = [
                join_levels([f.levels[code] for f, code in zip(table.factors, cell, strict=True)])
                for cell in np.unique(np.column_stack(rows)[lost], axis=0)
            ]
            raise DataError(
                f"In {table.name}, the model prices {first_few(names)} for "
                "only some of the values to average over, as the others had no rows there. Group "
                'those levels, drop the interaction, or fit with unseen="mean".'
            )
    kept = priced.all(axis=0)
    exposure = None
    if len(first) == 1:
        exposure = at(first[0], np.where(first[0].is_fallback, np.nan, first[0].exposure))[kept]
    return plain_table(
        factors, cells[kept], (weights @ values)[kept], exposure, added=first[0].added
    )
