"""A formula's arithmetic in another language. The subclasses supply the words."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Sequence

from glmrate.data.columns import Level
from glmrate.data.expressions import function_name, literal, parse, source

_SIGNS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*"}
_CALLS: dict[type, str] = {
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
    ast.NotEq: "<>",
}


class Translator(ABC):
    """Every result is a number: a test gives 1 or 0. What is undefined stays undefined."""

    @abstractmethod
    def number(self, value: float) -> str: ...

    @abstractmethod
    def column(self, name: str, *, may_be_flag: bool) -> str: ...

    @abstractmethod
    def call(self, function: str, arguments: Sequence[str]) -> str: ...

    @abstractmethod
    def indicator(self, test: str) -> str: ...

    @abstractmethod
    def among(self, column: str, wanted: list[Level]) -> str:
        """1 if a column's value is one of these, else 0."""

    def translate(self, text: str) -> str:
        return self._node(parse(text), text, in_arithmetic=False)

    def _node(self, node: ast.expr, text: str, in_arithmetic: bool = True) -> str:
        node = _without_i(node)
        if (name := _column_name(node, text)) is not None:
            return self.column(name, may_be_flag=in_arithmetic)
        if isinstance(node, ast.Constant):
            return self.number(float(str(node.value + 0)))  # type: ignore[operator]
        if isinstance(node, ast.Call):
            return self._function(node, text)
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            tests = [self._test(op, sides[i], sides[i + 1], text) for i, op in enumerate(node.ops)]
            return tests[0] if len(tests) == 1 else f"({' * '.join(tests)})"
        if isinstance(node, ast.UnaryOp):
            operand = self._node(node.operand, text)
            if isinstance(node.op, ast.Not | ast.Invert):
                return self.indicator(f"{operand} = 0")
            return f"(0 - {operand})" if isinstance(node.op, ast.USub) else operand
        assert isinstance(node, ast.BinOp | ast.BoolOp)
        operands = node.values if isinstance(node, ast.BoolOp) else [node.left, node.right]
        parts, kind = [self._node(operand, text) for operand in operands], type(node.op)
        if kind in _SIGNS:
            return f"({parts[0]} {_SIGNS[kind]} {parts[1]})"
        if kind in _CALLS:
            return self.call(_CALLS[kind], parts)
        joint = " * " if kind in (ast.And, ast.BitAnd) else " + "
        return self.indicator(f"({joint.join(self.call('abs', [part]) for part in parts)}) > 0")

    def _function(self, node: ast.Call, text: str) -> str:
        name = function_name(node) or ""
        if name != "clip":
            return self.call(name, [self._node(argument, text, False) for argument in node.args])
        result = self._node(node.args[0], text, False)
        for function, bound in zip(("maximum", "minimum"), node.args[1:], strict=True):
            if not (isinstance(bound, ast.Constant) and bound.value is None):
                result = self.call(function, [result, self._node(bound, text, False)])
        return result

    def _test(self, op: ast.cmpop, left: ast.expr, right: ast.expr, text: str) -> str:
        if isinstance(op, ast.Eq | ast.NotEq) and isinstance(left, ast.Constant):
            left, right = right, left
        if isinstance(op, ast.In | ast.NotIn):
            wanted = sorted(literal(right), key=str)
        elif isinstance(op, ast.Eq | ast.NotEq) and isinstance(right, ast.Constant):
            wanted = [right.value]
        else:
            sides = self._node(left, text), self._node(right, text)
            return self.indicator(f"{sides[0]} {_TESTS[type(op)]} {sides[1]}")
        if (name := _column_name(_without_i(left), text)) is not None and wanted:
            found = self.among(name, wanted)
        else:
            value = self._node(left, text)
            numbers = [self.number(float(w)) for w in wanted if not isinstance(w, str)]
            hits = [self.indicator(f"{value} = {number}") for number in numbers]
            found = self.indicator(f"({' + '.join(hits) or 0}) > 0")
        return f"(1 - {found})" if isinstance(op, ast.NotIn | ast.NotEq) else found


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
