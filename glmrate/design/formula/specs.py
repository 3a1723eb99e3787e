"""What one variable of a formula asks for, before it has seen any data."""

import ast
import keyword
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from glmrate.data.columns import Level, is_number
from glmrate.data.expressions import Expression, function_name, literal, parse, source
from glmrate.data.values import instant
from glmrate.errors import FormulaError

_MAX_BANDS = 10_000
_MAX_SPLINE_COLUMNS = 200


@dataclass(frozen=True)
class Spec:
    """A variable whose values decide whether it is a factor or a linear term."""

    name: str
    source: Expression = field(compare=False)


@dataclass(frozen=True, eq=False)
class OffsetSpec(Spec):
    """A known effect on the scale of the link."""


@dataclass(frozen=True, eq=False)
class FactorSpec(Spec):
    """A factor: the source is banded, then regrouped step by step, then held."""

    bands: int | list[float] | None = None
    regroupings: tuple[float | dict[Level, list[Level]], ...] = ()  # a share to lump, or groups
    held: dict[Level, float] | None = None
    base: Level | None = None


@dataclass(frozen=True, eq=False)
class SplineSpec(Spec):
    natural: bool = False
    degree: int = 3
    inner_knots: int | list[float] = 0  # how many, or where
    lower_bound: float | None = None
    upper_bound: float | None = None
    spans_constant: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedSpec(Spec):
    """A variable under a constraint and, in the classes of `shaped_specs`, under a penalty."""

    inner: Spec
    sign: int = 0  # of its steps, if it is monotone
    alpha: float | None = None


def read_spec(text: str) -> Spec:
    """Read one variable, such as ``Area`` or ``band(Age, [26, 71])``."""
    if keyword.iskeyword(text):  # `class` is a common name for a rating factor
        return column_spec(text)
    if _is_random_effect(text):
        raise FormulaError(
            f"{text!r} is a random effect, which this model does not fit. Use gr.GLMM, or make the "
            "group an ordinary factor and lump() its thin levels. For 'or', write I(a | b)."
        )
    node = parse(text)
    reader = _READERS.get(function_name(node) or "")
    if reader is None or not isinstance(node, ast.Call):
        expression = Expression(text)
        return Spec(expression.name, expression)
    if not node.args:
        raise FormulaError(f"{function_name(node)}() needs a column as its first argument.")
    return reader(Call(text, node))


def column_spec(name: str) -> Spec:
    return Spec(name, Expression.of_column(name))


def _is_random_effect(text: str) -> bool:
    node = parse(re.sub(r"\|\s*\|", "|", text))
    return isinstance(node, ast.BinOp) and type(node.op) is ast.BitOr and not _is_test(node.left)


def _is_test(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Compare) for part in ast.walk(node))


@dataclass(frozen=True)
class Call:
    text: str
    node: ast.Call

    def options(self, usage: str, *names: str) -> dict[str, Any]:
        """The arguments after the first, by name."""
        nodes = dict(zip(names, self.node.args[1:], strict=False))
        self.expect(len(self.node.args) <= 1 + len(names), usage)
        for option in self.node.keywords:
            self.expect(option.arg in names and option.arg not in nodes, usage)
            nodes[str(option.arg)] = option.value
        return {name: _value(node) for name, node in nodes.items()}

    def expect(self, holds: bool, usage: str) -> None:
        if not holds:
            raise FormulaError(f"{self.text} is not right: write {usage}.")

    def expression(self) -> Expression:
        return Expression(source(self.node.args[0], self.text))

    def factor(self) -> FactorSpec:
        """The first argument as a factor, which may itself be banded or grouped."""
        inner = read_spec(source(self.node.args[0], self.text))
        if type(inner) is Spec:
            return FactorSpec(self.text, inner.source)
        if not isinstance(inner, FactorSpec) or inner.held is not None:
            raise FormulaError(f"{inner.name} cannot be used inside {self.text}.")
        return replace(inner, name=self.text)


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name) and node.id == "Treatment":
        return None
    if isinstance(node, ast.Call) and function_name(node) == "Treatment":
        given = [*node.args, *(k.value for k in node.keywords if k.arg == "reference")]
        if len(given) == len(node.args) + len(node.keywords) <= 1:
            return literal(given[0]) if given else None
    if isinstance(node, ast.Dict):
        keys = [literal(key) for key in node.keys if isinstance(key, ast.Constant)]
        if len(set(keys)) < len(keys):
            raise FormulaError(f"{ast.unparse(node)} has a key twice.")
    return literal(node)


def is_level(value: Any) -> bool:
    return isinstance(value, str | int | float)


def is_finite(value: Any) -> bool:
    return is_number(value) and abs(value) < 1e300 and math.isfinite(value)


def _is_increasing(values: Any) -> bool:
    return (
        isinstance(values, list | tuple)
        and all(map(is_finite, values))
        and all(a < b for a, b in pairwise(values))
    )


def _categorical(call: Call) -> Spec:
    usage = 'C(x), C(x, base="B1") or C(x, Treatment("B1"))'
    options = call.options(usage, "contrast", "base")
    bases = [base for base in options.values() if base is not None]
    call.expect(len(bases) <= 1 and all(map(is_level, bases)), usage)
    return replace(call.factor(), base=bases[0]) if bases else call.factor()


def _band(call: Call) -> Spec:
    usage = "band(x, [21, 26]) with increasing edges, or band(x, 10) with 2 or more bands"
    bands = call.options(usage, "edges").get("edges")
    if type(bands) is int:
        call.expect(2 <= bands <= _MAX_BANDS, usage)
        return FactorSpec(call.text, call.expression(), bands=bands)
    call.expect(isinstance(bands, list | tuple), usage)
    edges = list(bands or ())
    # The open ends that pd.cut needs add nothing here.
    edges = edges[edges[:1] == [-math.inf] : len(edges) - (edges[-1:] == [math.inf])]
    if any(isinstance(edge, str) for edge in edges):
        usage = "band(start, ['2023-01-01', '2024-01-01']) with increasing dates, year first"
        edges = list(map(instant, edges))
    else:
        edges = [float(edge) if is_finite(edge) else None for edge in edges]
    call.expect(bool(edges) and _is_increasing(edges), usage)
    return FactorSpec(call.text, call.expression(), bands=edges)


def _lump(call: Call) -> Spec:
    usage = "lump(x, 0.01), with a share of exposure between 0 and 1"
    share: Any = call.options(usage, "share").get("share")
    call.expect(is_number(share) and 0 < share < 1, usage)
    inner = call.factor()
    return replace(inner, regroupings=(*inner.regroupings, share))


def _group(call: Call) -> Spec:
    usage = 'group(x, {"North": ["A", "B"]}), with each level in one group at most'
    given: Any = call.options(usage, "groups").get("groups")
    call.expect(isinstance(given, dict) and bool(given), usage)
    groups = {k: list(v) if isinstance(v, list | tuple | set) else [v] for k, v in given.items()}
    members = [member for group in groups.values() for member in group]
    call.expect(all(map(is_level, [*groups, *members])), usage)
    call.expect(len(set(members)) == len(members), usage)
    inner = call.factor()
    return replace(inner, regroupings=(*inner.regroupings, groups))


def _fixed(call: Call) -> Spec:
    usage = 'fixed(x, {"A": 1.0, "B": 1.2})'
    held: Any = call.options(usage, "relativities").get("relativities")
    call.expect(isinstance(held, dict) and bool(held), usage)
    call.expect(all(map(is_level, held)) and all(map(is_finite, held.values())), usage)
    return replace(call.factor(), held={level: float(value) for level, value in held.items()})


def _b_spline(call: Call) -> Spec:
    usage = "bs(x, df=5) with df at least the degree (3), or bs(x, knots=[30, 50])"
    names = ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound")
    options = call.options(usage, *names)
    degree, whole = options.get("degree", 3), options.get("include_intercept", False)
    call.expect(type(degree) is int and 0 <= degree <= 10 and isinstance(whole, bool), usage)
    spec = _spline(call, options, usage, degree + whole)
    return replace(spec, degree=degree, spans_constant=whole)


def _natural_spline(call: Call) -> Spec:
    usage = "cr(x, df=5) with df at least 3, or cr(x, knots=[30, 50])"
    options = call.options(usage, "df", "knots", "lower_bound", "upper_bound", "constraints")
    call.expect(options.get("constraints") in (None, "center"), usage)
    centred = options.get("constraints") == "center"
    spec = _spline(call, options, usage, 2 - centred)
    return replace(spec, natural=True, spans_constant=not centred)


def _spline(call: Call, options: dict[str, Any], usage: str, df_without_knots: int) -> SplineSpec:
    df, knots = options.get("df"), options.get("knots")
    low, high = options.get("lower_bound"), options.get("upper_bound")
    call.expect(all(bound is None or is_finite(bound) for bound in (low, high)), usage)
    inner: int | list[float]
    if knots is None:
        call.expect(
            type(df) is int and max(df_without_knots, 1) <= df <= _MAX_SPLINE_COLUMNS, usage
        )
        inner = (df or 0) - df_without_knots
    else:
        call.expect(_is_increasing(knots) and len(knots) <= _MAX_SPLINE_COLUMNS, usage)
        call.expect(df in (None, len(knots) + df_without_knots), usage)
        inner = [float(knot) for knot in knots]
    return SplineSpec(
        call.text, call.expression(), inner_knots=inner, lower_bound=low, upper_bound=high
    )


def _offset(call: Call) -> Spec:
    call.options("offset(log(x))")
    return OffsetSpec(call.text, call.expression())


_READERS: dict[str, Callable[[Call], Spec]] = {
    "C": _categorical,
    "band": _band,
    "lump": _lump,
    "group": _group,
    "fixed": _fixed,
    "bs": _b_spline,
    "cr": _natural_spline,
    "offset": _offset,
}
