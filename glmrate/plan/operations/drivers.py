"""How much each factor adds to the change in a policy's price.

A factor counts from its mean over the book, so the result does not depend on base levels. Sums
over perils and added amounts are shared out by logarithmic means, which leave no remainder.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmrate.data.table import Table
from glmrate.plan.core import pricing
from glmrate.plan.core.parts import Part, PlanTariff
from glmrate.plan.core.variables import expression

OVERALL, EXPENSES, CAP, REST = "(overall level)", "(expenses and minimum)", "(cap)", "(other)"

Columns = tuple[str, ...]
Terms = dict[Columns, Any]


@dataclass(frozen=True)
class Shares:
    """The log of each policy's price is `level`, plus each of `factors`, plus `expenses`."""

    level: np.ndarray
    factors: Terms
    expenses: np.ndarray


def shares_of(tariff: PlanTariff, table: Table, weights: np.ndarray) -> Shares:
    full, n = pricing.with_instruments(tariff, table), table.n_rows
    typical, total, amounts = np.zeros(n), np.zeros(n), defaultdict[Columns, Any](float)
    with np.errstate(all="ignore"):
        for peril in tariff.perils:
            rows = pricing.covered(tariff, peril, full)
            own = full if rows is None else full.take(rows)
            if not own.n_rows:
                continue
            volume = (weights if rows is None else weights[rows]) + 1e-300
            size = peril.load * pricing.peril_exposure(peril, own)
            rate, usual, logs = size, size, defaultdict[Columns, Any](float)
            for part in peril.parts:
                own_rate, own_usual, terms = _part_logs(part, own, volume)
                rate, usual = rate * own_rate, usual * own_usual
                for columns, values in terms.items():
                    logs[columns] = logs[columns] + values
            for columns, values in logs.items():
                amount = values * _log_mean(rate, usual)
                amounts[columns] = amounts[columns] + pricing.scatter(amount, rows, n, 0.0)
            total += pricing.scatter(rate, rows, n, 0.0)
            typical += pricing.scatter(usual, rows, n, 0.0)
        factors = {key: amount / _log_mean(total, typical) for key, amount in amounts.items()}
        loaded = tariff.loads.premium(total, pricing.units(tariff, table))
        return Shares(np.log(typical), factors, np.log(loaded / total))


def columns_read(sources: Iterable[str], table: Table | None = None) -> Columns:
    names = (name for source in sources for name in expression(source).columns)
    return tuple(sorted({(table and table.find(name)) or name for name in names}))


def _part_logs(part: Part, table: Table, volume: np.ndarray) -> tuple[Any, Any, Terms]:
    """Its rates, its rate with every factor at its mean, and the log of each one's share."""
    lookup = pricing.Lookup(replace(part, multipliers=[]), table)
    linked, added = defaultdict[Columns, Any](float), defaultdict[Columns, Any](float)
    for own in part.tables:
        values, key = lookup.values(own), columns_read((v.source for v in own.variables), table)
        terms = added if own.added else linked
        terms[key] = terms[key] + (_log(values) if part.multiplies(own) else values)
    for source, values in zip(part.offsets, lookup.offsets, strict=True):
        linked[columns_read([source], table)] += values

    def through_link(score: Any) -> Any:
        return part.rate(part.base * np.exp(score) if part.multiplicative else part.base + score)

    centre = sum(np.average(values, weights=volume) for values in linked.values())
    gap = np.broadcast_to(sum(linked.values()) - centre, table.n_rows)
    gap = np.where(np.abs(gap) < 1e-7, 1e-7, gap)
    slope = (through_link(centre + gap) - through_link(np.float64(centre))) / gap
    rate = lookup.rates()
    usual = through_link(np.float64(centre)) + part.constant
    usual += sum(np.average(values, weights=volume) for values in added.values())
    logs, scale = defaultdict[Columns, Any](float), _log_mean(rate, usual)
    for terms, step in ((linked, 1.0 if part.is_product else slope / scale), (added, 1 / scale)):
        for key, values in terms.items():
            logs[key] = logs[key] + step * (values - np.average(values, weights=volume))
    for source in part.multipliers:
        values = expression(source).numbers(table, allow_missing=False)
        mean = np.average(_log(values), weights=volume)
        logs[columns_read([source], table)] += _log(values) - mean
        rate, usual = rate * values, usual * np.exp(mean)
    return rate, usual, logs


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-300))


def _log_mean(a: Any, b: Any) -> Any:
    """(a − b) ÷ (log a − log b), which turns a difference of logs into one of amounts."""
    change = a / b - 1
    return np.where(np.abs(change) > 1e-12, b * change / np.log1p(change), np.where(b, b, 0.0))
