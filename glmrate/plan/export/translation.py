"""A formula's arithmetic in another language. The subclasses supply the words."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Sequence

from glmrate.data.columns import Level
from glmrate.data.expressions import as_float, constant, function_name, literal, parse, source
from glmrate.data.levels import keys_of
from glmrate.data.values import instant, twin
from glmrate.errors import DataError

_CALLS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
}
_TESTS: dict[type, str] = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "=",
    ast.NotEq: "=",
}


class Translator(ABC):
    """Every result is a number, and a test gives 1 or 0. The rules are NumPy's.

    Infinity is a number. Arithmetic on what is undefined stays undefined, and a comparison with it
    fails. But the whole is undefined if a column is missing, or is not what it is used as.
    """

    _needs: list[str]

    @abstractmethod
    def number(self, value: float) -> str: ...

    @abstractmethod
    def column(self, name: str) -> str:
        """The column as a number."""

    @abstractmethod
    def date(self, name: str) -> str:
        """The column as an instant."""

    @abstractmethod
    def call(self, function: str, arguments: Sequence[str]) -> str:
        """The NumPy function of this name."""

    @abstractmethod
    def compare(self, left: str, sign: str, right: str) -> str: ...

    @abstractmethod
    def among(self, column: str, wanted: list[Level]) -> str:
        """1 if a column's value is one of these, else 0."""

    @abstractmethod
    def is_any(self, value: str, numbers: Sequence[float]) -> str: ...

    @abstractmethod
    def given(self, needs: Sequence[str], value: str) -> str:
        """The value, if all of `needs` are defined."""

    @abstractmethod
    def first_defined(self, first: str, second: str) -> str: ...

    def translate(self, text: str) -> str:
        self._needs = []
        value = self._node(parse(text), text)
        return (
            self.given(list(dict.fromkeys(self._needs)), value) if self._can_hide(text) else value
        )

    def _can_hide(self, text: str) -> bool:
        """Whether a test could turn a missing value into a number."""
        tests = ast.Compare | ast.BoolOp | ast.BitAnd | ast.BitOr | ast.Not | ast.Invert | ast.Pow
        return any(
            isinstance(node, tests) or function_name(node) == "clip"
            for node in ast.walk(parse(text))
        )

    def _needed(self, value: str) -> str:
        self._needs.append(value)
        return value

    def _node(self, node: ast.expr, text: str) -> str:
        node = _without_i(node)
        if (name := _column_name(node, text)) is not None:
            return self._needed(self.column(name))
        if (value := constant(node)) is not None:
            return self.number(as_float(value))
        if isinstance(node, ast.Call):
            return self._function(node, text)
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            tests = [self._test(op, sides[i], sides[i + 1], text) for i, op in enumerate(node.ops)]
            return self._all(tests)
        if isinstance(node, ast.UnaryOp):
            operand = self._node(node.operand, text)
            if isinstance(node.op, ast.Not | ast.Invert):
                return self._is_false(operand)
            return self.call("negative", [operand]) if isinstance(node.op, ast.USub) else operand
        assert isinstance(node, ast.BinOp | ast.BoolOp)
        operands = node.values if isinstance(node, ast.BoolOp) else [node.left, node.right]
        parts, kind = [self._node(operand, text) for operand in operands], type(node.op)
        if kind in _CALLS:
            return self.call(_CALLS[kind], parts)
        if kind in (ast.And, ast.BitAnd):
            return self._all([self._is_false(self._is_false(part)) for part in parts])
        return self._is_false(self._all([self._is_false(part) for part in parts]))

    def _is_false(self, value: str) -> str:
        return self.compare(value, "=", self.number(0))

    def _all(self, tests: list[str]) -> str:
        """By halves, since engines limit how deep steps may go."""
        if len(tests) == 1:
            return tests[0]
        half = len(tests) // 2
        return self.call("minimum", [self._all(tests[:half]), self._all(tests[half:])])

    def _function(self, node: ast.Call, text: str) -> str:
        name = function_name(node) or ""
        if name != "clip":
            return self.call(name, [self._node(argument, text) for argument in node.args])
        result, bounds = self._node(node.args[0], text), []
        for function, bound in zip(("maximum", "minimum"), node.args[1:], strict=True):
            if not (isinstance(bound, ast.Constant) and bound.value is None):
                bounds.append(self._node(bound, text))
                result = self.call(function, [result, bounds[-1]])
        if len(bounds) == 2 and None in map(constant, node.args[1:]):
            crossed = self.compare(bounds[0], ">", bounds[1])
            self._needed(self.call("sqrt", [self.call("negative", [crossed])]))  # none, if crossed
        return result

    def _test(self, op: ast.cmpop, left: ast.expr, right: ast.expr, text: str) -> str:
        if isinstance(op, ast.In | ast.NotIn):
            found = self._among(left, sorted(literal(right), key=str), text)
        else:
            sign = _TESTS[type(op)]
            if constant(right) is None and constant(left) is not None:
                left, right, sign = right, left, sign.translate(str.maketrans("<>", "><"))
            if (value := constant(right)) is None:
                found = self._between(left, sign, right, text)
            elif sign == "=":
                found = self._among(left, [value], text)
            else:
                found = self._against(left, sign, value, text)
        return self._is_false(found) if isinstance(op, ast.NotIn | ast.NotEq) else found

    def _among(self, node: ast.expr, wanted: list[Level], text: str) -> str:
        if (name := _column_name(_without_i(node), text)) is not None:
            return self._needed(self.among(name, wanted))
        keys = keys_of(wanted)
        return self.is_any(self._node(node, text), [*keys.numbers, *keys.only_numbers])

    def _against(self, node: ast.expr, sign: str, value: Level, text: str) -> str:
        if isinstance(value, str):
            return self.compare(self._date(node, text), sign, self._date(ast.Constant(value), text))
        x, limit = self._node(node, text), as_float(value)
        found = self.compare(x, sign, self.number(limit))
        other = twin(limit)
        if other is None or (other < limit) == (sign in ("<=", ">")):
            return found
        is_twin = self.is_any(x, [other])
        if "=" in sign:
            return self.call("maximum", [found, is_twin])
        return self.call("minimum", [found, self._is_false(is_twin)])

    def _date(self, node: ast.expr, text: str) -> str:
        node = _without_i(node)
        if (when := instant(constant(node))) is not None:
            return self.number(when)
        if (name := _column_name(node, text)) is None:
            raise DataError(f"In {text}, only a column can be compared with a date.")
        return self._needed(self.date(name))

    def _between(self, left: ast.expr, sign: str, right: ast.expr, text: str) -> str:
        a, b = (_column_name(_without_i(side), text) for side in (left, right))
        if a is None or b is None:
            return self.compare(self._node(left, text), sign, self._node(right, text))
        pairs = [(read(a), read(b)) for read in (self.column, self.date)]  # they may be either
        tests = [self.given(pair, self.compare(pair[0], sign, pair[1])) for pair in pairs]
        return self._needed(self.first_defined(*tests))


def bare_column(text: str) -> str | None:
    """The column's name, if the expression is nothing more than one column."""
    return _column_name(_without_i(parse(text)), text)


def logged_column(text: str) -> str | None:
    """The column's name, if the expression is the natural log of one column."""
    node = _without_i(parse(text))
    if isinstance(node, ast.Call) and function_name(node) == "log":
        return _column_name(node.args[0], text)
    return None


def _without_i(node: ast.expr) -> ast.expr:
    while isinstance(node, ast.Call) and function_name(node) == "I":
        node = node.args[0]
    return node


def _column_name(node: ast.expr, text: str) -> str | None:
    if isinstance(node, ast.Call) and function_name(node) == "Q":
        return literal(node.args[0])
    return source(node, text) if isinstance(node, ast.Name) else None
