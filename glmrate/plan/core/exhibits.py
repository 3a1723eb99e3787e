"""A plan as DataFrames: its tables, and the steps from the base rate to each policy's price."""

import math
from functools import partial

import numpy as np
import pandas as pd

from glmrate.data.columns import Level
from glmrate.data.levels import MISSING
from glmrate.data.table import Table
from glmrate.data.values import Instant
from glmrate.design.relativities import TermRows, table_of_terms
from glmrate.design.terms import join_levels
from glmrate.plan.core.parts import Part, Peril, PlanTariff, qualified, size_columns, unused_name
from glmrate.plan.core.pricing import (
    Lookup,
    amounts,
    covered,
    peril_price,
    scatter,
    units,
    with_instruments,
)
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor, expression, has_spans

CURVE_POINTS = 21
_BASE_NAMES = {"log": "base rate", "identity": "base rate", "logit": "base odds"}
_POWER_NAMES = ["constant", "linear", "quadratic", "cubic"]


def base_name(part: Part) -> str:
    return _BASE_NAMES.get(part.function.name, "base score")


def base_rate(peril: Peril) -> float:
    return float(peril_price(peril, [part.rate(part.base) + part.constant for part in peril.parts]))


def monomial_names(table: PlanTable) -> list[str]:
    """Name the columns of a table with curves."""
    is_straight = not has_spline(table)
    names = []
    for powers in table.powers:
        if is_straight and set(powers) == {1} and max(map(max, table.powers)) == 1:
            names.append("coefficient")
        elif len(powers) == 1 and powers[0] < len(_POWER_NAMES):
            names.append(_POWER_NAMES[powers[0]])
        else:
            names.append(f"of {monomial(table, powers)}" if any(powers) else "constant")
    return names


def monomial(table: PlanTable, powers: list[int]) -> str:
    pairs = zip(curve_letters(table), powers, strict=True)
    return " × ".join(t if power == 1 else f"{t}^{power}" for t, power in pairs if power)


def curve_letters(table: PlanTable) -> list[str]:
    return ["t"] if len(table.curves) == 1 else [f"t{i + 1}" for i in range(len(table.curves))]


def table_frame(part: Part, table: PlanTable) -> pd.DataFrame:
    labels = table.labels()
    columns: dict[str, object] = {"level": pd.Series(map(join_levels, labels), dtype=object)}
    values: dict[str, np.ndarray] = {}
    if not table.curves:
        values["relativity"] = table.values[:, 0]
    else:
        if not has_spline(table) and len(table.curves) == 1:
            is_missing = [
                label[table.variables.index(table.curves[0])] == MISSING for label in labels
            ]
            slope = table.values[:, [power > 0 for (power,) in table.powers]].sum(axis=1)
            effect = np.where(is_missing, table.values[:, 0], slope)
            with np.errstate(over="ignore"):
                values["relativity"] = np.exp(effect) if part.multiplies(table) else effect
        values.update(zip(monomial_names(table), table.values.T, strict=True))
    values["exposure"] = table.exposure
    if len(table.variables) > 1:
        for variable, levels in zip(table.variables, zip(*labels, strict=True), strict=True):
            columns[unused_name(variable.name, [*columns, *values])] = pd.Series(
                levels, dtype=object
            )
    elif has_spans(table.variables[0]):
        first = table.variables[0]
        spans = first.level_spans if isinstance(first, PlanFactor) else first.spans
        ends = [spans.get(label, (np.nan, np.nan)) for (label,) in labels]
        columns["from"], columns["to"] = np.array(ends).T
        if any(isinstance(end, Instant) for pair in ends for end in pair):
            for name, own in zip(("from", "to"), zip(*ends, strict=True), strict=True):
                columns[name] = pd.to_datetime([getattr(end, "datetime", None) for end in own])
    frame = pd.DataFrame({**columns, **values})
    frame.attrs["scale"] = part.scale(table)
    return frame


def curve_points(knots: list[float]) -> list[float]:
    """Both ends of a spline, and round numbers evenly between them."""
    low, high = knots[0], knots[-1]
    decimals = -math.floor(math.log10((high - low) / (CURVE_POINTS - 1)))
    return [low, *np.linspace(low, high, CURVE_POINTS)[1:-1].round(decimals).tolist(), high]


def relativities(tariff: PlanTariff) -> pd.DataFrame:
    tables, terms, values, scales = tariff.tables(), [], [], set()
    for name, (part, table) in tables.items():
        if len(table.curves) > 1:
            continue
        if has_spline(table):
            levels, own = spline_rows(part, table)
            exposure = np.full(len(levels), np.nan)
        else:
            levels, exposure = table.labels(), table.exposure
            own = table_frame(part, table)["relativity"].tolist()
        names = [variable.name for variable in table.variables]
        terms.append(TermRows(name, names, _kind(table), levels, exposure))
        values += own
        scales.add(part.function.scale)
    adding = [name for name, (part, table) in tables.items() if part.scale(table) == "amount"]
    scale = " or ".join(sorted(scales - {"amount"} or scales)) or "relativity"
    return table_of_terms(terms, scale, adding, relativity=np.array(values)).astype({"factor": str})


def has_spline(table: PlanTable) -> bool:
    return any(curve.knots for curve in table.curves)


def spline_rows(part: Part, table: PlanTable) -> tuple[list[tuple[Level, ...]], list[float]]:
    (curve,) = table.curves
    axis, points = table.variables.index(curve), curve_points(curve.knots)
    names: list[Level] = [*points, *[MISSING] * curve.prices_missing]
    pieces, distances = curve.place(np.array(points + [np.nan] * curve.prices_missing))
    levels, figures = [], []
    for cell, labels in zip(table.cells, table.labels(), strict=True):
        if cell[axis] == 0:
            codes = [pieces if i == axis else np.full(len(pieces), c) for i, c in enumerate(cell)]
            values = np.broadcast_to(table.evaluate(table.locate(codes), [distances]), len(names))
            levels += [(*labels[:axis], name, *labels[axis + 1 :]) for name in names]
            figures += list(np.exp(values) if part.multiplies(table) else values)
    return levels, figures


def _kind(table: PlanTable) -> str:
    first = table.variables[0]
    if table.curves:
        return "curve" if has_spans(first) else "linear"
    return "band" if has_spans(first) else "factor"


def explain(tariff: PlanTariff, table: Table) -> pd.DataFrame:
    steps: dict[str, object] = {}

    def put(name: str, values: object) -> None:
        steps[unused_name(name, [*steps, "rate", "expected"])] = values

    priced = all(table.find(name) for name in size_columns(tariff.perils))
    full, loss, expected = with_instruments(tariff, table), 0.0, 0.0
    for instrument in tariff.instruments:
        put(instrument.name, full.column(instrument.name))
    for peril in tariff.perils:
        rows = covered(tariff, peril, full) if priced else None
        own = full if rows is None else full.take(rows)
        named, rates = _peril_steps(peril, own)
        named += [("rate", peril_price(peril, rates))] * (len(tariff.perils) > 1)
        for name, values in named:
            put(qualified(peril.name, name), scatter(values, rows, table.n_rows, np.nan))
        loss = loss + scatter(peril_price(peril, rates), rows, table.n_rows, np.nan)
        if priced:
            totals = peril_price(peril, rates, partial(amounts, own))
            expected = expected + scatter(totals, rows, table.n_rows, 0.0)
    loads = tariff.loads
    if loads:
        put("loss_rate", loss)
        put("fixed_expense", loads.fixed_expense)
        put("expense_factor", 1 / loads.permissible)
        if loads.minimum_premium is not None:
            put("minimum_premium", loads.minimum_premium)
    steps["rate"] = loads.premium(loss)
    if priced:
        for name in size_columns(tariff.perils):
            put(name, amounts(table, name))
        steps["expected"] = loads.premium(expected, units(tariff, table))
    index = pd.RangeIndex(table.n_rows) if table.index is None else table.index
    return pd.DataFrame(steps, index=index)


def _peril_steps(peril: Peril, table: Table) -> tuple[list[tuple[str, object]], list[np.ndarray]]:
    """Each step by name, and each part's rates."""
    named: list[tuple[str, object]] = []
    rates = []
    for part in peril.parts:
        lookup = Lookup(part, table)
        rates.append(lookup.rates())
        named += [(qualified(part.name, step), own) for step, own in _part_steps(lookup).items()]
        named += [(qualified(part.name, "rate"), rates[-1])] * (len(peril.parts) > 1)
    return named + [("load", peril.load)] * (peril.load != 1), rates


def _part_steps(lookup: Lookup) -> dict[str, object]:
    part = lookup.part
    steps: dict[str, object] = {base_name(part).replace(" ", "_"): part.base}
    named: list[tuple[str, object]] = [
        (t.name, lookup.values(t)) for t in part.tables if not t.added
    ]
    for source, offset in zip(part.offsets, lookup.offsets, strict=True):
        name = f"offset({expression(source).name})"
        named.append((name, np.exp(offset) if part.multiplicative else offset))
    named += zip((expression(m).name for m in part.multipliers), lookup.multipliers, strict=True)
    named += [(table.name, lookup.values(table)) for table in part.tables if table.added]
    named += [("amount added", part.constant)] * bool(part.constant)
    for name, values in named:
        steps[unused_name(name, steps)] = values
    return steps
