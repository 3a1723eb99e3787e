"""What a design learns from a Dask table: small stand-ins that teach the same as its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmrate._distributed import Distributed, combine, each, gather
from glmrate.data.bands import are_dates, cut
from glmrate.data.columns import Column, Labels, is_dated, missing_rows, read_numbers, to_labels
from glmrate.data.quantiles import around_shares, distinct_values, quantiles
from glmrate.data.table import Table
from glmrate.data.value_counts import ValueCounts, merge_counts, tally
from glmrate.design.curves import Curve, learn_curve
from glmrate.design.factors import MISSING_ADVICE, Factor
from glmrate.design.formula.specs import FactorSpec, Spec, SplineSpec
from glmrate.design.terms import Variable

_MOST_VALUES = 20_000  # a number with more is not tallied; its quantiles are searched for


def stand_ins(
    specs: Sequence[Spec], table: Any, exposure: Any, allow_missing: bool
) -> dict[str, tuple[Column, np.ndarray]]:
    """A short column and its exposure, for each factor and straight line."""
    specs = [spec for spec in specs if type(spec) in (Spec, FactorSpec)]

    def survey(part: Table, weight: np.ndarray) -> list[ValueCounts | None]:
        return [_tally(spec, _column(spec, part, allow_missing), weight) for spec in specs]

    def merge(parts: list[list[ValueCounts | None]]) -> list[ValueCounts | None]:
        return [_merge(*pair) for pair in zip(specs, zip(*parts, strict=True), strict=True)]

    found: dict[str, tuple[Column, np.ndarray]] = {}
    for spec, own in zip(specs, combine(survey, merge, table, exposure), strict=True):
        if own is None:
            found[spec.name] = _around_edges(
                spec, each(_column, spec, table, allow_missing), exposure
            )
        else:
            found[spec.name] = own.keys[0], own.sums[0]
    return found


def coded_rows(variable: Variable, table: Table, allow_missing: bool) -> np.ndarray:
    if isinstance(variable, Factor):
        return variable.encode(table, allow_missing=allow_missing)[0]
    return variable.source.numbers(table, allow_missing=allow_missing, advice=MISSING_ADVICE)


def learn_spline(spec: Any, x: Any, exposure: Any, *, needs_constant: bool) -> Curve:
    """`learn_curve` for rows of either kind. With the knots settled, partitions just add up."""
    if not isinstance(x, Distributed):
        return learn_curve(spec, x, exposure, needs_constant=needs_constant)
    ends = np.array(gather(lambda part: [np.fmin.reduce(part), np.fmax.reduce(part)], x))
    ends = np.array([np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])])
    bare = replace(spec, inner_knots=[]) if isinstance(spec.inner_knots, int) else spec
    low, *_, high = learn_curve(bare, ends, np.ones(2), needs_constant=False).knots or []
    spec = replace(spec, lower_bound=low, upper_bound=high)
    if isinstance(spec.inner_knots, int) and spec.inner_knots:
        shares = np.linspace(0, 1, spec.inner_knots + 2)[1:-1]
        inside = each(np.clip, x, low, high)
        inner = quantiles(distinct_values(inside) if spec.natural else inside, shares)
        spec = replace(spec, inner_knots=inner.tolist())
    return _joined(gather(_own_curve, spec, x, exposure, needs_constant))


def _own_curve(
    spec: SplineSpec, x: np.ndarray, exposure: np.ndarray, needs_constant: bool
) -> tuple[Curve | None, float]:
    """The curve of the rows that have a value, and the exposure of the others."""
    gaps, curve = np.isnan(x), None
    if not gaps.all():
        curve = learn_curve(spec, x[~gaps], exposure[~gaps], needs_constant=needs_constant)
    return curve, exposure[gaps].sum()


def _joined(parts: list[tuple[Curve | None, float]]) -> Curve:
    curves, missing = [curve for curve, _ in parts if curve], sum(gap for _, gap in parts)
    exposure = np.array([curve.exposure for curve in curves])
    means = np.average([curve.means for curve in curves], axis=0, weights=exposure.sum(axis=1))
    totals = np.append(exposure.sum(axis=0), [missing] * bool(missing))
    return replace(curves[0], exposure=totals, means=means, has_missing=bool(missing), mix=None)


def _column(spec: Spec, table: Table, allow_missing: bool) -> Column:
    column = spec.source.evaluate(
        table,
        allow_missing=allow_missing,
        advice=MISSING_ADVICE,
        as_levels=isinstance(spec, FactorSpec),
    )
    if (bands := getattr(spec, "bands", None)) is None or is_dated(column):
        return column
    if isinstance(bands, list) and are_dates(bands):
        return to_labels(column, spec.source.name)
    is_whole = isinstance(column, np.ndarray) and column.dtype.kind in "iu"
    return column if is_whole else read_numbers(column, spec.source.name)


def _tally(spec: Any, column: Column, weight: np.ndarray) -> ValueCounts | None:
    if isinstance(column, Labels):
        return tally([column], [weight])
    if not isinstance(spec, FactorSpec):
        return _mean_and_missing(column, weight)
    if isinstance(spec.bands, list):
        bands = tally([cut(column, spec.bands)], [weight])
        one_in_each = np.array([-np.inf, *spec.bands, np.nan])
        return replace(bands, keys=[one_in_each[bands.keys[0].codes]])  # type: ignore[union-attr]
    if spec.bands is None:
        return tally([column], [weight])
    if len(np.unique(column[: 2 * _MOST_VALUES])) > _MOST_VALUES:
        return None
    return _merge(
        spec, [tally([column.astype(np.float64) if column.dtype.kind == "f" else column], [weight])]
    )


def _merge(spec: Spec, parts: Sequence[ValueCounts | None]) -> ValueCounts | None:
    tallies = [part for part in parts if part is not None]
    if len(tallies) < len(parts):
        return None
    whole = merge_counts(tallies)
    if isinstance(whole.keys[0], Labels):
        return whole
    return (
        None
        if isinstance(getattr(spec, "bands", None), int) and len(whole) > _MOST_VALUES
        else whole
    )


def _mean_and_missing(x: np.ndarray, weight: np.ndarray) -> ValueCounts:
    gaps, missing = missing_rows(x), 0.0
    if gaps is not None:
        x, weight, missing = x[~gaps], weight[~gaps], weight[gaps].sum()
    known = weight.sum()
    return tally([np.array([weight @ x / known, np.nan])], [np.array([known, missing])])


def _around_edges(
    spec: Any, x: Distributed, exposure: Distributed
) -> tuple[np.ndarray, np.ndarray]:
    """The values on both sides of every equal-exposure edge, and the weight between them."""
    values, weights = around_shares(x, exposure, spec.bands)
    missing = exposure @ np.isnan(x)
    return (
        (np.append(values, np.nan), np.append(weights, missing)) if missing else (values, weights)
    )
