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
    column_spec,
    is_finite,
    is_level,
    read_spec,
)
from glmrate.errors import FormulaError

_SIGNS = {"increasing": 1, "decreasing": -1}
_CURVE_DF = 20
_SURFACE_DF = 7  # along each number


@dataclass(frozen=True, eq=False, kw_only=True)
class FuseSpec(PenalisedSpec):
    ordered: bool | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothSpec(PenalisedSpec):
    df: int


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossedSpec(SmoothSpec):
    """A curve for each level of `second`, or a surface if that is a curve too."""

    first: SmoothSpec
    second: Spec

    @property
    def other_columns(self) -> list[str]:
        return self.second.source.columns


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
    usage = (
        "smooth(x), smooth(x, by=group) or smooth(x, z), and if you wish alpha=0.01, or df=20 "
        "with df from 3 to 200"
    )
    args, keywords = list(call.node.args), call.node.keywords
    by = [option.value for option in keywords if option.arg == "by"]
    z = [args.pop(1)] if len(args) > 1 and _names_a_column(args[1]) else []
    call.expect(len(by + z) <= 1, usage)
    call = Call(call.text, ast.Call(call.node.func, args, [k for k in keywords if k.arg != "by"]))
    options, x = call.options(usage, "df", "alpha"), call.expression()
    df: Any = options.get("df", _SURFACE_DF if z else _CURVE_DF)
    dfs = list(df) if z and isinstance(df, list | tuple) and len(df) == 2 else [df, df]
    call.expect(all(type(df) is int and 3 <= df <= 200 for df in dfs), usage)
    whole = {"inner": Spec(x.name, x), "alpha": _alpha(call, options), "df": dfs[0]}
    if not by + z:
        return SmoothSpec(call.text, x, **whole)
    second = _margin(_column(z[0], call.text), dfs[1]) if z else _by(by[0], call)
    if second.source.name == x.name:
        raise FormulaError(f"{call.text} uses {x.name!r} twice. Write smooth({x.text}).")
    return CrossedSpec(call.text, x, **whole, first=_margin(x, dfs[0]), second=second)


def _names_a_column(node: ast.expr) -> bool:
    parts = ast.walk(node)
    return any(isinstance(p, ast.Name) or isinstance(getattr(p, "value", 0), str) for p in parts)


def _margin(x: Expression, df: int) -> SmoothSpec:
    """Named as the same spline would be on its own, so that one name is always one spline."""
    name = f"smooth({x.text})" if df == _CURVE_DF else f"smooth({x.text}, df={df})"
    return SmoothSpec(name, x, inner=Spec(x.name, x), df=df)


def _by(node: ast.expr, call: Call) -> Spec:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return column_spec(node.value)
    spec = read_variable(source(node, call.text)) if _names_a_column(node) else None
    if spec is None or not _is_fitted_factor(spec):
        raise FormulaError(
            f"In {call.text}, by= takes a factor, such as by=fuel or by=band(power, [6, 9])."
        )
    return spec


def _monotone(call: Call) -> Spec:
    usage = 'monotone(term, "increasing") or monotone(term, "decreasing")'
    direction, inner = call.options(usage, "direction").get("direction"), _inner(call)
    call.expect(isinstance(direction, str) and direction in _SIGNS, usage)
    sign = _SIGNS[str(direction)]
    if _is_fitted_factor(inner) or isinstance(inner, SplineSpec):
        return PenalisedSpec(call.text, inner.source, inner=inner, sign=sign)
    has_order = isinstance(inner, FuseSpec) and inner.ordered is not False
    is_surface = isinstance(inner, CrossedSpec) and isinstance(inner.second, SmoothSpec)
    may_slope = has_order or (isinstance(inner, SmoothSpec) and not is_surface)
    if may_slope and isinstance(inner, PenalisedSpec) and not inner.sign:
        return replace(inner, name=call.text, sign=sign)
    raise FormulaError(
        f"{inner.name} cannot be used inside monotone(), which takes a number, bands, an ordered "
        "factor, a spline, smooth() of one number or an ordered fuse()."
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
