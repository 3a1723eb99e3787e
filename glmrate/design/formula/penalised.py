"""Reading the penalised and constrained terms: fuse, smooth, monotone and spatial."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from glmrate.data.columns import Level
from glmrate.data.expressions import Expression, function_name, parse, source
from glmrate.design.formula.specs import (
    Call,
    FactorSpec,
    PenalisedSpec,
    Spec,
    SplineSpec,
    is_finite,
    is_level,
    read_spec,
)
from glmrate.errors import FormulaError

_SIGNS = {"increasing": 1, "decreasing": -1}


@dataclass(frozen=True, eq=False, kw_only=True)
class FuseSpec(PenalisedSpec):
    ordered: bool | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothSpec(PenalisedSpec):
    df: int


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialSpec(PenalisedSpec):
    coordinates: list[Expression]  # latitude and longitude, or nothing
    pairs: list[tuple[Level, Level]] | None  # a territory with no neighbours is paired with itself
    nearest: int
    groups: int | None

    @property
    def other_columns(self) -> list[str]:
        return [column for expression in self.coordinates for column in expression.columns]


def read_variable(text: str) -> Spec:
    """Read one variable of a formula, whether or not it is penalised."""
    name = text.partition("(")[0].strip()
    if name not in _READERS:
        return read_spec(text)
    node = parse(text)
    if not isinstance(node, ast.Call) or function_name(node) != name:
        return read_spec(text)
    if not node.args:
        raise FormulaError(f"{name}() needs a column as its first argument.")
    return _READERS[name](Call(text, node))


def _inner(call: Call) -> Spec:
    return read_variable(source(call.node.args[0], call.text))


def _is_fitted_factor(spec: Spec) -> bool:
    return type(spec) is Spec or (isinstance(spec, FactorSpec) and spec.held is None)


def _alpha(call: Call, options: dict[str, Any], *, may_be_zero: bool = False) -> float | None:
    alpha: Any = options.get("alpha")
    is_allowed = is_finite(alpha) and (alpha >= 0 if may_be_zero else alpha > 0)
    if alpha is not None and not is_allowed:
        raise FormulaError(
            f"In {call.text[:200]}, alpha must be a number that is "
            f"{'not negative' if may_be_zero else 'above zero'}, not {alpha!r}. "
            "Leave it out to have it chosen from the data."
        )
    return alpha


def _fuse(call: Call) -> Spec:
    usage = "fuse(area), fuse(band(age, 20)), fuse(age, alpha=0.001) or fuse(code, ordered=False)"
    options, inner, sign = call.options(usage, "alpha", "ordered"), _inner(call), 0
    if type(inner) is PenalisedSpec:
        sign, inner = inner.sign, inner.inner
    ordered = options.get("ordered")
    call.expect(_is_fitted_factor(inner) and isinstance(ordered, bool | None), usage)
    call.expect(not sign or ordered is not False, usage)
    alpha = _alpha(call, options, may_be_zero=True)
    return FuseSpec(call.text, inner.source, inner=inner, alpha=alpha, sign=sign, ordered=ordered)


def _smooth(call: Call) -> Spec:
    usage = "smooth(x), smooth(x, df=20) with df from 3 to 200, or smooth(x, alpha=0.01)"
    options, x = call.options(usage, "df", "alpha"), call.expression()
    df: Any = options.get("df", 20)
    call.expect(type(df) is int and 3 <= df <= 200, usage)
    return SmoothSpec(call.text, x, inner=Spec(x.name, x), alpha=_alpha(call, options), df=df)


def _monotone(call: Call) -> Spec:
    usage = 'monotone(term, "increasing") or monotone(term, "decreasing")'
    direction, inner = call.options(usage, "direction").get("direction"), _inner(call)
    call.expect(isinstance(direction, str) and direction in _SIGNS, usage)
    sign = _SIGNS[str(direction)]
    if _is_fitted_factor(inner) or isinstance(inner, SplineSpec):
        return PenalisedSpec(call.text, inner.source, inner=inner, sign=sign)
    has_order = isinstance(inner, FuseSpec) and inner.ordered is not False
    may_slope = has_order or isinstance(inner, SmoothSpec)
    if may_slope and isinstance(inner, PenalisedSpec) and not inner.sign:
        return replace(inner, name=call.text, sign=sign)
    raise FormulaError(
        f"{inner.name} cannot be used inside monotone(), which takes a number, bands, an ordered "
        "factor, a spline, smooth() or an ordered fuse()."
    )


def _spatial(call: Call) -> Spec:
    usage = (
        'spatial(postcode, lat=latitude, lon=longitude) or spatial(zone, neighbours={"A": ["B"]}), '
        "and if you wish groups=10, nearest=6 or alpha=0.001"
    )
    given = {option.arg: option.value for option in call.node.keywords}
    coordinates = [_column(given[name], call.text) for name in ("lat", "lon") if name in given]
    rest = [option for option in call.node.keywords if option.arg not in ("lat", "lon")]
    name, inner = call.text, _inner(call)
    if "neighbours" in given:  # the list may run to pages
        name = name.replace(source(given["neighbours"], call.text), "...")
    call = Call(name, ast.Call(call.node.func, call.node.args, rest))
    call.expect(len(call.node.args) == 1, usage)
    options = call.options(usage, "neighbours", "nearest", "groups", "alpha")
    call.expect(len(coordinates) == 2 or (not coordinates and "neighbours" in options), usage)
    is_plain = not isinstance(inner, FactorSpec) or not (inner.bands or inner.regroupings)
    call.expect(_is_fitted_factor(inner) and is_plain, usage)
    nearest: Any = options.get("nearest", 6)
    groups = options.get("groups")
    call.expect(type(nearest) is int and 1 <= nearest <= 100, usage)
    call.expect(groups is None or (type(groups) is int and groups >= 1), usage)
    return SpatialSpec(
        name,
        inner.source,
        inner=inner,
        alpha=_alpha(call, options),
        coordinates=coordinates,
        pairs=_pairs(call, options["neighbours"], usage) if "neighbours" in options else None,
        nearest=nearest,
        groups=groups,
    )


def _column(node: ast.expr, text: str) -> Expression:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return Expression.of_column(node.value)
    return Expression(source(node, text))


def _pairs(call: Call, neighbours: Any, usage: str) -> list[tuple[Level, Level]]:
    """From a dict of each territory's neighbours, or from a list of pairs."""
    if isinstance(neighbours, dict):
        call.expect(
            all(isinstance(near, list | tuple | set) for near in neighbours.values()), usage
        )
        neighbours = [(own, other) for own, near in neighbours.items() for other in [own, *near]]
    call.expect(isinstance(neighbours, list | tuple | set) and bool(neighbours), usage)
    for pair in neighbours:
        call.expect(isinstance(pair, list | tuple) and len(pair) == 2, usage)
        call.expect(all(map(is_level, pair)), usage)
    return [(a, b) for a, b in neighbours]


_READERS: dict[str, Callable[[Call], Spec]] = {
    "fuse": _fuse,
    "smooth": _smooth,
    "monotone": _monotone,
    "spatial": _spatial,
}
