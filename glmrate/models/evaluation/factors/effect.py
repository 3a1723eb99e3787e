"""The book's total price at each level of a column, and the error of its ratio to the base."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from glmrate._threads import blocks
from glmrate.data.table import Table
from glmrate.data.view import View
from glmrate.engine.glm.dispersion import critical_value
from glmrate.errors import DataError, count, first_few, relayed_warnings
from glmrate.models.base.regression import RegressionModel
from glmrate.models.composite.components import Component
from glmrate.models.composite.frequency_severity.model import FrequencySeverity
from glmrate.models.composite.multi_peril.model import MultiPeril
from glmrate.models.composite.multi_peril.tables import covered
from glmrate.models.evaluation.factors.levels import Levels
from glmrate.models.evaluation.factors.subject import Subject
from glmrate.models.evaluation.perils import expected_by_peril
from glmrate.models.mixed.grouped import GroupedModel
from glmrate.validation.intervals import divide

_BATCH = 250_000  # policies that are priced at once
_FOR_ERRORS = 60_000  # policies, over all levels, whose mix gives the standard errors
_LEAST_ROWS = 30


@dataclass(frozen=True)
class Effect:
    relativity: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    by_peril: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # where the ratio is not of the whole book


def effect_of(
    subject: Subject, levels: Levels, base: int, confidence: float, most_prices: int
) -> Effect:
    """A book that would need over `most_prices` prices is sampled."""
    size = len(levels.donors)
    if not subject.may_use(levels.name):
        return Effect(np.ones(size), np.ones(size), np.ones(size))
    most = 1 if subject.is_separable(levels.name) else max(most_prices // size, _LEAST_ROWS)
    rows, weights = _sample(subject, levels.rows, most)
    notes = []
    if 1 < most < len(levels.rows):
        notes.append(
            f"The relativities of {levels.name!r} are averaged over a sample of {len(rows):,} of "
            f"the {len(levels.rows):,} policies."
        )
    with relayed_warnings():  # the book's own rows have given theirs
        at_base = _priced_at(subject, levels.name, levels.donors[[base]], rows)[1][0] * weights
        relativity, partial = np.empty(size), np.zeros(size, dtype=bool)
        for batch in blocks(size, max(_BATCH // len(rows), 1)):
            prices = _priced(subject, levels, batch, base, rows)[1] * weights
            both = np.isfinite(prices + at_base)
            totals = (np.where(both, own, 0).sum(axis=1) for own in (prices, at_base))
            relativity[batch], partial[batch] = divide(*totals), ~both.all(axis=1)
        few = min(most, max(min(_FOR_ERRORS // size, 4000), _LEAST_ROWS))
        margin, by_peril = _margins(
            subject, levels, base, confidence, *_sample(subject, levels.rows, few)
        )
    if partial.any():
        names = [levels.labels.values[place] for place in np.flatnonzero(partial)]
        notes.append(
            f"Some policies have no price at {count(len(names), 'level')} of {levels.name!r}, as "
            f"the model lacks their cell: {first_few(names)}. Those levels' relativities are over "
            "the policies, if any, that have a price both there and at the base."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        ends = np.sort([relativity * np.exp(-margin), relativity * np.exp(margin)], axis=0)
    return Effect(relativity, ends[0], ends[1], by_peril, notes)


def _sample(subject: Subject, rows: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows at even steps through the expected total, cheapest rate first, and their weights."""
    if len(rows) <= most:
        return rows, np.ones(len(rows))
    _, expected, exposure = (total[rows] for total in subject.totals)
    size = np.abs(expected) if expected.any() else exposure
    if most == 1:
        return rows[[np.argmax(size)]], np.ones(1)
    order = np.argsort(divide(expected, exposure))
    below = np.cumsum(size[order])
    steps = np.searchsorted(below, (np.arange(most) + 0.5) / most * below[-1])
    chosen, times = np.unique(order[steps], return_counts=True)
    return rows[chosen], times / size[chosen]


def _priced(
    subject: Subject, levels: Levels, chosen: slice, base: int, rows: np.ndarray
) -> tuple[Table, np.ndarray]:
    """The rows at each chosen level, one level after another; and their prices, a level a row."""
    donors = levels.donors[chosen]
    try:
        return _priced_at(subject, levels.name, donors, rows)
    except DataError:  # a value that occurs only where a peril is not covered
        refused = np.zeros(len(donors), dtype=bool)
    for place in range(len(donors)):
        try:
            _priced_at(subject, levels.name, donors[[place]], rows)
        except DataError:
            refused[place] = True
    donors = np.where(refused, levels.donors[base], donors)
    held, prices = _priced_at(subject, levels.name, donors, rows)
    return held, np.where(refused[:, None], np.nan, prices)


def _priced_at(
    subject: Subject, name: str, donors: np.ndarray, rows: np.ndarray
) -> tuple[Table, np.ndarray]:
    stacked = np.tile(rows, len(donors))
    held = subject.holding(name, stacked, donors.repeat(len(rows)))
    return held, subject.prices(name, held, stacked).reshape(len(donors), -1)


def _margins(
    subject: Subject,
    levels: Levels,
    base: int,
    confidence: float,
    rows: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Half the interval of each log relativity, by the delta method; and each peril's ratios.

    Parts and perils count as independent. It is NaN if one that matters has no covariance.
    """
    size, n = len(levels.donors), len(rows)
    held, prices = _priced(subject, levels, slice(None), base, rows)
    priced = np.flatnonzero(np.isfinite(prices))
    both = np.isfinite(prices + prices[base])
    level, row = np.nonzero(both)
    amounts = np.where(both, prices * weights, 0), np.where(both, prices[base] * weights, 0)
    # Levels × stacked rows: each row's share of the level's total, and of the total at the base.
    starts: tuple[Any, Any] = level, base
    own, at_base = (
        sparse.csr_array(
            (divide(a[level, row], a.sum(axis=1)[level]), (level, start * n + row)),
            (size, size * n),
        )[:, priced]
        for a, start in zip(amounts, starts, strict=True)
    )
    held, contrast = held.take(priced), own - at_base
    shares = expected_by_peril(subject.model, held)
    total: Any = sum(shares.values())
    shares = {peril: np.nan_to_num(divide(amount, total)) for peril, amount in shares.items()}
    variance = np.zeros(size)
    for model, table, places, share in _fitted_parts(subject.model, held, shares):
        if isinstance(model, RegressionModel):
            reach = critical_value(confidence, model._estimates.df)
            variance += reach**2 * _variance(
                model, table, contrast[:, places] * share, own[:, places] * share
            )
        else:
            variance += np.nan
    variance[base] = variance[base] if np.isnan(variance).all() else 0
    # A peril's ratio is that of its totals, which the shares give but for the whole's own ratio.
    whole = divide(*(a.sum(axis=1) for a in amounts))
    by_peril = {p: whole * divide(own @ share, at_base @ share) for p, share in shares.items()}
    return np.sqrt(variance), by_peril


def _fitted_parts(
    model: Any, table: Table, shares: dict[str, np.ndarray]
) -> Iterator[tuple[Any, Table, np.ndarray, np.ndarray]]:
    """Each simple model with its table, the places of those rows, and its share of their price."""
    places = np.arange(table.n_rows)
    if isinstance(model, MultiPeril):
        view = model._instrumented(View.of(table))
        for peril, part in model._final.items():
            rows, own = covered(view, part)
            for inner, reached, _, _ in _fitted_parts(part, own, {}) if own.n_rows else ():
                yield inner, reached, places[rows], shares[peril][rows]
    elif isinstance(model, FrequencySeverity):
        for part in model._parts.values():
            yield from _fitted_parts(part, table, {})
    elif isinstance(model, Component) and model.is_ours:
        yield from _fitted_parts(model.model, model.reach(View.of(table)), {})
    else:
        yield model, table, places, np.ones(table.n_rows)


def _variance(model: RegressionModel, table: Table, contrast: Any, shares: Any) -> np.ndarray:
    """`contrast` turns changes in the rows' log prices into those of the log relativities."""
    table = model._table(table)
    encoded, rate, link = model._encode(table), model._rate(table), model._link
    with np.errstate(all="ignore"):
        slope = link.derivative(link.link(rate), rate) / rate
        if model._family.is_chance and model._roles.exposure is not None:
            hazard = rate * model._roles.amounts(table, "exposure")
            slope = slope * hazard / np.expm1(hazard)
    contrast = sparse.csr_array(contrast * np.nan_to_num(slope))
    gradient = sparse.csr_array(contrast @ model._design.model_matrix(encoded, slice(None)))
    # What cancels but for rounding must not count as an aliased or unbounded coefficient's part.
    gradient.data[np.abs(gradient.data) < 1e-10] = 0
    gradient.eliminate_zeros()
    variance = model._estimates.std_errors(gradient) ** 2
    if isinstance(model, GroupedModel) and model._random_terms:
        errors, start = model.random_effects()["std_error"].to_numpy(), 0
        for term, rows in zip(model._random_terms, model._encode_groups(table), strict=True):
            known = np.flatnonzero(rows.codes >= 0)
            values = rows[known].scaled(errors[start + rows.codes[known].astype(np.intp)])
            loads = sparse.csr_array(
                (values, (known, rows.codes[known])), (table.n_rows, len(term))
            )
            variance += (contrast @ loads).power(2).sum(axis=1)
            start += len(term)
    # A level that is priced at the mean of the others has no estimate of its own.
    at_mean = shares @ (1.0 * model._priced_at_mean(encoded))
    return np.where(at_mean > 0.5 * shares.sum(axis=1), np.nan, variance)
