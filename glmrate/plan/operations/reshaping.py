"""Taking variables out of a plan: holding controls at given values, and banding curves."""

import ast
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmrate.data.bands import cut, equal_exposure_edges
from glmrate.data.columns import is_dated, to_instants
from glmrate.data.expressions import function_name, parse, source
from glmrate.data.levels import MISSING
from glmrate.data.table import Table, as_table
from glmrate.data.values import Instant
from glmrate.errors import DataError, FormulaError, first_few, suggestion, warn
from glmrate.plan.core.parts import Part, Peril, PlanTariff, unused_name
from glmrate.plan.core.pricing import (
    Lookup,
    covered,
    peril_exposure,
    total_exposure,
    with_instruments,
)
from glmrate.plan.core.tables import ANY, PlanTable
from glmrate.plan.core.variables import (
    PlanCurve,
    PlanFactor,
    check_increasing,
    column_source,
    expression,
    listed_factor,
)
from glmrate.plan.operations.combining import merge_alike, swap_variable


@dataclass(frozen=True)
class _Sample:
    """Values of the variables that are going, each with its share of one new level."""

    rows: dict[str, np.ndarray]
    level: np.ndarray
    share: np.ndarray
    factor: PlanFactor | None  # what takes their place


def hold(tariff: PlanTariff, at: Mapping[str, Any]) -> PlanTariff:
    """The plan for policies that all have these values, which no longer needs those columns."""
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise DataError(f'at= takes one value for each column, as in {{"Year": 2025}}, not {at!r}.')
    for column in at:
        _require_rating_column(tariff, column, "at=")
    point = as_table(dict(at))
    return tariff.with_perils(lambda peril: _hold_peril(peril, point))


def band(tariff: PlanTariff, column: str, bands: int | Sequence[float], table: Table) -> PlanTariff:
    """Replace every curve of one column by its exposure-weighted mean in each band."""
    curves = [v for _, _, part in tariff.parts() for v in part.variables.values()]
    named = [expression(v.source).columns for v in curves if v.name == column]
    column = named[0][0] if named and len(named[0]) == 1 else column
    _require_rating_column(tariff, column, "band")
    if not any(_curves_of(part, column) for _, _, part in tariff.parts()):
        raise DataError(f"The plan has no curve of {column!r} alone, so there is nothing to band.")
    x = expression(column_source(column)).numbers(table, allow_missing=True)
    volume = total_exposure(tariff, table)
    live = ~np.isnan(x) & (volume > 0)
    x, volume = x[live], volume[live]
    edges = equal_exposure_edges(x, volume, bands) if isinstance(bands, int) else list(bands)
    check_increasing(column, edges)
    return tariff.with_parts(lambda part: _band_part(part, column, edges, x, volume))


def measure_exposure(tariff: PlanTariff, table: Table, *, only_unknown: bool = False) -> PlanTariff:
    """The same prices, with each row's exposure taken from these policies."""
    table = with_instruments(tariff, table)

    def measure(peril: Peril) -> Peril:
        rows = covered(tariff, peril, table)
        own_rows = table if rows is None else table.take(rows)
        volume, parts = peril_exposure(peril, own_rows), []
        for part in peril.parts:
            lookup, tables = Lookup(part, own_rows), []
            for own in part.tables:
                if not only_unknown or np.isnan(own.exposure).all():
                    totals = np.bincount(
                        lookup.rows(own)[0] + np.intp(1), volume, len(own.cells) + 1
                    )
                    own = replace(own, exposure=totals[1:].astype(np.float64))
                tables.append(own)
            parts.append(replace(part, tables=tables))
        return replace(peril, parts=parts)

    return tariff.with_perils(measure)


def _require_rating_column(tariff: PlanTariff, column: str, caller: str) -> None:
    columns = tariff.rating_columns
    if column not in columns:
        hint = suggestion(str(column), columns) or f" It uses {first_few(columns, 12)}."
        raise DataError(f"{caller} names {column!r}, which the rate does not depend on.{hint}")


def _hold_peril(peril: Peril, point: Table) -> Peril:
    parts, loads = zip(*(_hold_part(part, point) for part in peril.parts), strict=True)
    return replace(peril, parts=list(parts), load=peril.load * math.prod(loads))


def _hold_part(part: Part, point: Table) -> tuple[Part, float]:
    """The part, and what is left of held multipliers that its base cannot take."""

    def is_held(text: str) -> bool:
        return set(expression(text).columns) <= set(point.names)

    whole = [t for t in part.tables if all(is_held(v.source) for v in t.variables)]
    lookup = Lookup(Part("log" if part.multiplicative else "identity", 1.0, whole), point)
    lookup.rates()  # refuses an empty cell
    rows = {name: coded.rows for name, coded in lookup.coded.items()}
    for name, variable in part.variables.items():
        if name not in rows and is_held(variable.source):
            coded = variable.encode(point)
            rows[name] = coded.rows
            if coded.warning:
                warn(coded.warning)
    sample = _Sample(rows, np.zeros(1, dtype=int), np.ones(1), None)
    base, tables, constants = part.base, [], []
    for table in part.tables:
        kept = [variable for variable in table.variables if variable.name not in rows]
        if kept:
            table = _replace_variables(table, sample, part)
            for v in kept:
                table = swap_variable(table, v.name, replace(v, source=_fold(v.source, point)))
            tables.append(table)
            continue
        value = float(lookup.values(table)[0])
        if table.added:
            constants.append(value)
        else:
            base = base * value if part.multiplicative else base + value
    for offset in filter(is_held, part.offsets):
        value = _value(offset, point)
        base = base * float(np.exp(value)) if part.multiplicative else base + value
    known = Part("log", 1.0, [], multipliers=list(filter(is_held, part.multipliers)))
    scale = float(Lookup(known, point).rates()[0])
    scale, load = (scale, 1.0) if part.function.name == "log" else (1.0, scale)
    held = replace(
        part,
        base=base * scale,
        tables=tables,
        offsets=[_fold(text, point) for text in part.offsets if not is_held(text)],
        multipliers=[_fold(text, point) for text in part.multipliers if not is_held(text)],
        constant=part.constant + sum(constants),
    )
    return merge_alike(held), load


def _value(text: str, point: Table) -> float:
    return float(expression(text).numbers(point, allow_missing=False)[0])


def _fold(text: str, point: Table) -> str:
    """The expression with numbers in place of whatever depends on held columns alone."""
    if not set(expression(text).columns) & set(point.names):
        return text

    class Folder(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            try:
                own = f"({source(node, text)})"
                columns = expression(own).columns if isinstance(node, ast.expr) else []
            except FormulaError:  # a constant, or a list to compare with
                return node
            if columns and set(columns) <= set(point.names):
                if is_dated(held := expression(own).evaluate(point, allow_missing=False)):
                    return parse(repr(Instant(to_instants(held, own)[0])))
                return parse(repr(_value(own, point)))
            if isinstance(node, ast.Name) or function_name(node) == "Q":
                return parse(column_source(columns[0]))
            if isinstance(node, ast.Call):
                node.args = [self.visit(argument) for argument in node.args]  # type: ignore[misc]
                return node
            return self.generic_visit(node)

    return ast.unparse(Folder().visit(parse(text)))


def _curves_of(part: Part, column: str) -> list[PlanCurve]:
    return [
        variable
        for variable in part.variables.values()
        if isinstance(variable, PlanCurve) and expression(variable.source).columns == [column]
    ]


def _band_part(
    part: Part, column: str, edges: list[float], x: np.ndarray, volume: np.ndarray
) -> Part:
    curves = _curves_of(part, column)
    if not curves:
        return part
    bands = cut(x, edges)
    level, names = bands.codes.astype(np.int64), bands.values
    name = unused_name(f"band({column})", part.variables)
    totals = np.bincount(level, volume, len(names))
    if not totals.all():
        empty = [band for band, total in zip(names, totals, strict=True) if not total]
        raise DataError(
            f"X has no exposure where {column!r} is {first_few(empty)}, so there is nothing to "
            "average the curve over. Take those edges out."
        )
    share = volume / totals[level]
    if all(curve.prices_missing for curve in curves):
        x, level, share = np.append(x, np.nan), np.append(level, len(names)), np.append(share, 1.0)
        names = [*names, MISSING]
    points = Table([column], len(x), lambda _: x)
    rows = {c.name: expression(c.source).numbers(points, allow_missing=True) for c in curves}
    factor = listed_factor(name, column_source(column), names, edges=edges)
    sample = _Sample(rows, level, share, factor)
    tables = [_replace_variables(table, sample, part) for table in part.tables]
    return merge_alike(replace(part, tables=tables))


def _replace_variables(table: PlanTable, sample: _Sample, part: Part) -> PlanTable:
    """Average the table over the sample, for each level of the factor that replaces it."""
    gone = [i for i, variable in enumerate(table.variables) if variable.name in sample.rows]
    if not gone:
        return table
    kept = [i for i in range(len(table.variables)) if i not in gone]
    variables = [table.variables[i] for i in kept]
    staying = [i for i, curve in enumerate(table.curves) if curve.name not in sample.rows]
    reduced = [[powers[i] for i in staying] for powers in table.powers]
    powers = sorted(map(list, set(map(tuple, reduced))))
    keys, key_of = np.unique(table.cells[:, kept], axis=0, return_inverse=True)
    key_of, n_levels = key_of.ravel(), sample.level.max() + 1

    values, found = np.zeros((len(keys), n_levels, len(powers))), np.zeros(len(keys), dtype=bool)
    codes, terms = _sample_terms(table, sample, gone)
    for combination in np.unique(codes, axis=0):
        here = (codes == combination).all(axis=1)
        rows = _rows_at(table, gone, combination, keys, kept)
        found |= rows >= 0
        for column, term in enumerate(terms):
            mean = np.bincount(sample.level[here], term[here], n_levels)
            values[:, :, powers.index(reduced[column])] += np.outer(
                table.values[rows, column], mean
            )
    if table.curves and not staying and part.multiplies(table):
        values = np.exp(values)
    exposure = np.bincount(key_of, np.nan_to_num(table.exposure))
    exposure[np.bincount(key_of, ~np.isnan(table.exposure)) == 0] = np.nan
    is_fallback = (keys == ANY).any(axis=1)
    order = np.argsort(is_fallback, kind="stable")
    order = order[found[order]]
    keys, values, exposure = keys[order], values[order].reshape(-1, len(powers)), exposure[order]
    if sample.factor is not None:
        if is_fallback.any():
            keys, values = _written_out(variables, keys, values.reshape(len(keys), n_levels, -1))
        levels = np.tile(np.arange(n_levels), len(keys))
        keys = np.insert(keys.repeat(n_levels, axis=0), gone[0], levels, axis=1)
        variables.insert(gone[0], sample.factor)
        exposure = np.full(len(keys), np.nan)
    return replace(
        table, variables=variables, cells=keys, powers=powers, values=values, exposure=exposure
    )


def _sample_terms(
    table: PlanTable, sample: _Sample, gone: list[int]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each sampled point's codes, and its weight on each column of the table."""
    codes, terms = [], [sample.share] * len(table.powers)
    for variable in (table.variables[i] for i in gone):
        code = sample.rows[variable.name]
        if isinstance(variable, PlanCurve):
            code, distance = variable.place(code)
            axis = table.curves.index(variable)
            terms = [t * distance ** p[axis] for t, p in zip(terms, table.powers, strict=True)]
        codes.append(code)
    return np.column_stack(codes), terms


def _rows_at(
    table: PlanTable, gone: list[int], combination: np.ndarray, keys: np.ndarray, kept: list[int]
) -> np.ndarray:
    cells = np.empty((len(keys), len(table.variables)), dtype=np.int64)
    cells[:, gone], cells[:, kept] = combination, keys
    return table.locate(list(cells.T))


def _written_out(
    variables: list[Any], keys: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every cell in its own row: a row for any other cell cannot vary by band."""
    index = PlanTable(
        variables,
        keys,
        [[0] * sum(isinstance(variable, PlanCurve) for variable in variables)],
        np.zeros((len(keys), 1)),
        np.zeros(len(keys)),
    )
    cells = np.indices([variable.size for variable in variables]).reshape(len(variables), -1)
    return cells.T, values[index.locate(list(cells))].reshape(-1, values.shape[2])
