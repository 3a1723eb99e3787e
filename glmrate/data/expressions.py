"""Arithmetic on columns, from a fixed list of operations. Nothing is ever passed to `eval`."""

import ast
import datetime
import keyword
import math
import operator
import threading
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from glmrate._checks import refuse_rows
from glmrate._distributed import Distributed, each
from glmrate.data.columns import (
    Column,
    Labels,
    all_finite,
    is_dated,
    missing_rows,
    read_numbers,
    to_instants,
    to_labels,
)
from glmrate.data.levels import match
from glmrate.data.table import Table
from glmrate.data.values import Instant, instant, is_number, plain_value, twin
from glmrate.errors import DataError, FormulaError, first_few, suggestion

TERM_FUNCTIONS: tuple[str, ...] = ("C", "band", "lump", "group", "fixed", "bs", "cr", "offset")
TERM_FUNCTIONS += ("fuse", "smooth", "monotone", "spatial")

MAX_DEPTH = 100
MAX_NAMES = 500

_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "log": (np.log, 1),
    "log1p": (np.log1p, 1),
    "log2": (np.log2, 1),
    "log10": (np.log10, 1),
    "exp": (np.exp, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "clip": (np.clip, 3),
}
# These turn integers into floats as they go, which spares a copy of the column.
_ON_INTEGERS = {function for function, _ in _FUNCTIONS.values()}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}

_NAMED: dict[str, bool | float] = {
    **dict.fromkeys(["inf", "np.inf", "numpy.inf", "math.inf"], math.inf),
    "np.True_": True,
    "np.False_": False,
}
_MAKERS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["float", "float16", "float32", "float64", "Decimal"], float),
    **{f"{sign}int{bits}": int for sign in ("", "u") for bits in (8, 16, 32, 64)},
    "str_": str,
    "date": datetime.date,
    "datetime": datetime.datetime,
    **dict.fromkeys(["Timestamp", "datetime64"], datetime.datetime.fromisoformat),
}

_Step = Callable[[Table], Any]


# In Python 3.11 two threads that parse at once can fail, and each Dask task parses its terms.
_parsing = threading.RLock()


def parse(text: str) -> ast.expr:
    try:
        with _parsing:
            return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read {text!r}. Join terms with +, and write a column name that has spaces "
            'or signs as Q("its name").'
        ) from None


def source(node: ast.AST, text: str) -> str:
    """A node as it was typed: `ast` itself would normalise the letters of a name."""
    return ast.get_source_segment(text.strip(), node) or ""


def function_name(node: ast.AST) -> str | None:
    """The name that a call uses, less any `np.`."""
    if not isinstance(node, ast.Call):
        return None
    if isinstance(node.func, ast.Name):
        return node.func.id
    spelling = ast.unparse(node.func)
    prefix, _, name = spelling.partition(".")
    return name if prefix in ("np", "numpy") and name in _FUNCTIONS else spelling


def literal(node: ast.expr) -> Any:
    try:
        return _written_out(node)
    except (ValueError, TypeError, ArithmeticError):
        raise FormulaError(
            f"{ast.unparse(node)!r} must be written out as a number, text, list or dict. "
            "A formula cannot see your variables: put their values in with an f-string."
        ) from None


def _written_out(node: ast.expr) -> Any:
    """Python's literals, and what an f-string makes of infinity, NumPy's numbers and dates."""
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        kind = {ast.List: list, ast.Tuple: tuple, ast.Set: set}[type(node)]
        return kind(map(_written_out, node.elts))
    if isinstance(node, ast.Dict) and None not in node.keys:
        return dict(zip(map(_written_out, node.keys), map(_written_out, node.values), strict=True))  # type: ignore[arg-type]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_written_out(node.operand)
    if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _NAMED:
        return _NAMED[ast.unparse(node)]
    if isinstance(node, ast.Call) and (maker := _maker(node)) and not node.keywords:
        return plain_value(maker(*map(_written_out, node.args)), "")
    return ast.literal_eval(node)


def _maker(node: ast.Call) -> Callable[..., Any] | None:
    if any(isinstance(given, ast.Name) for given in node.args):
        return None
    return _MAKERS.get(ast.unparse(node.func).rpartition(".")[2])


def constant(node: ast.expr) -> Any:
    """The number or text that a part of an expression is, or None. A bare `inf` is a column."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        inner = constant(node.operand)
        return -inner if isinstance(inner, int | float) else None
    if isinstance(node, ast.Attribute):
        return _NAMED.get(ast.unparse(node))
    if isinstance(node, ast.Constant) or (isinstance(node, ast.Call) and _maker(node)):
        value = literal(node)
        return value if isinstance(value, str | int | float) else None
    return None


def as_float(number: float) -> float:
    return float(str(number + 0))  # via text: a huge integer becomes inf


class Expression:
    """A column, or arithmetic on columns, checked when it is made."""

    is_plan = False  # an offset may be a plan's rate, whose columns are rating factors

    def __init__(self, text: str) -> None:
        self.text = text
        self.columns: list[str] = []
        tree = parse(text)
        if (
            _depth(tree) > MAX_DEPTH
            or sum(isinstance(n, ast.Name) for n in ast.walk(tree)) > MAX_NAMES
        ):
            raise FormulaError(
                f"This term is nested too deeply or is too long: the limits are {MAX_DEPTH} "
                f"operations on one another and {MAX_NAMES} names. Work it out as a column first."
            )
        self._step = self._compile(tree)
        if not self.columns:
            raise FormulaError(f'{text!r} uses no column. Write an odd column name as Q("name").')
        self.is_column = isinstance(tree, ast.Name) or function_name(tree) == "Q"
        self.name = self.columns[0] if self.is_column else text

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(f"Q({name!r})")

    def offset_columns(self) -> list[str]:
        """The columns that have no role but this, if it is an offset."""
        return self.columns

    def is_per(self, column: str) -> bool:
        """Whether this is something divided by the column."""
        node = parse(self.text)
        while isinstance(node, ast.Call) and function_name(node) == "I":
            node = node.args[0]
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)):
            return False
        is_column = isinstance(node.right, ast.Name) or function_name(node.right) == "Q"
        return is_column and self._column_name(node.right) == column

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    def evaluate(
        self, table: Table, *, allow_missing: bool, advice: str = "", as_levels: bool = False
    ) -> Column:
        """The value of every row: finite, or missing where that is allowed.

        A column that is read `as_levels` or as bands may be infinite, and keeps its own type.
        """
        gaps = None
        for name in self.columns:
            column = table.stored(name) if as_levels else table.column(name)
            allow_infinite = as_levels or not self.is_column
            gap = _check_column(table, name, column, allow_missing, allow_infinite, advice)
            if gap is not None:
                gaps = gap if gaps is None else gaps | gap
        if self.is_column:
            return column
        with np.errstate(all="ignore"):
            result = self._step(table)
        if not isinstance(result, np.ndarray):
            return result
        if result.dtype == bool:
            codes = result.view(np.int8)
            return Labels(codes if gaps is None else np.where(gaps, -1, codes), [False, True])
        if not all_finite(result):
            self._refuse(
                table, ~np.isfinite(result) if gaps is None else ~np.isfinite(result) & ~gaps
            )
        return result if gaps is None else np.where(gaps, np.nan, result)

    def unchecked(self, table: Any) -> Any:
        """The bare result, for a caller that checks the values. `table` needs only `column`."""
        return self._step(table)

    def numbers(self, table: Table, *, allow_missing: bool, advice: str = "") -> np.ndarray:
        if isinstance(table, Distributed):
            return each(self.numbers, table, allow_missing=allow_missing, advice=advice)
        column = self.evaluate(table, allow_missing=allow_missing, advice=advice)
        numbers = read_numbers(column, self.name)
        if isinstance(column, Labels):
            _check_column(table, self.name, numbers, allow_missing, False, advice)
        return numbers

    def _refuse(self, table: Table, bad: np.ndarray) -> None:
        if not bad.any():
            return
        name = self.columns[0]
        labels = to_labels(table.column(name).take(np.flatnonzero(bad)), name)
        values = [labels.values[code] for code in np.unique(labels.codes)]
        raise DataError(
            f"{self.text} is infinite or undefined in {table.where(bad)}, where {name!r} is "
            f"{first_few(values)}. Correct the data, or bound it, as in log(maximum(x, 1))."
        )

    def _compile(self, node: ast.expr) -> _Step:
        name = function_name(node)
        if isinstance(node, ast.Name) or name == "Q":
            column = self._column_name(node)
            if column not in self.columns:
                self.columns.append(column)
            return lambda table: table.column(column)
        if isinstance(value := constant(node), int | float):
            number = np.float64(as_float(value))
            return lambda table: number
        if isinstance(node, ast.Call) and name is not None and value is None:
            return self._call(node, name)
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            tests = [self._compare(op, sides[i], sides[i + 1]) for i, op in enumerate(node.ops)]
            return lambda table: reduce(np.logical_and, (test(table) for test in tests))
        if isinstance(node, ast.BoolOp):
            parts, join = [self._numeric(part) for part in node.values], _LOGIC[type(node.op)]
            return lambda table: reduce(join, (part(table) for part in parts))
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            operation = _ARITHMETIC.get(type(node.op)) or _LOGIC.get(type(node.op))
            if operation is not None:
                operands = (
                    [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
                )
                return self._apply(operation, operands)
        typed = source(node, self.text)
        hint = f"If it is a column, write Q({typed!r})."
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            hint = "Write a power with **, as in I(x ** 2)."
        raise FormulaError(f"{typed!r} is not allowed in a formula. {hint}")

    def _column_name(self, node: ast.expr) -> str:
        if not isinstance(node, ast.Call):
            return source(node, self.text)
        name = literal(node.args[0]) if len(node.args) == 1 and not node.keywords else None
        if not isinstance(name, str):
            raise FormulaError('Q takes one column name in quotes, as in Q("sum insured").')
        return name

    def _call(self, node: ast.Call, name: str) -> _Step:
        if name in TERM_FUNCTIONS:
            raise FormulaError(f"{name}() is a term of its own and cannot be used inside another.")
        if name != "I" and name not in _FUNCTIONS:
            known = [*_FUNCTIONS, "I", "Q", *TERM_FUNCTIONS]
            raise FormulaError(
                f"{name}() is not a function that formulas know.{suggestion(name, known)} "
                f"They know {', '.join(known)}."
            )
        function, arity = _FUNCTIONS.get(name, (None, 1))
        if len(node.args) != arity or node.keywords:
            raise FormulaError(f"{name}() takes {arity} value{'s' * (arity > 1)}, without names.")
        if function is None:
            return self._compile(node.args[0])
        if name == "clip":
            return self._clip(*node.args)
        return self._apply(function, node.args)

    def _clip(self, value: ast.expr, low: ast.expr, high: ast.expr) -> _Step:
        steps = [self._numeric(value)]
        for bound, unbounded in ((low, "-1e999"), (high, "1e999")):
            is_none = isinstance(bound, ast.Constant) and bound.value is None
            steps.append(self._numeric(parse(unbounded) if is_none else bound))

        def clip(table: Table) -> np.ndarray:
            x, floor, cap = (step(table) for step in steps)
            if np.any(floor > cap):
                raise FormulaError(f"In {self.text}, the lower bound is above the upper one.")
            return np.clip(x, floor, cap)

        return clip

    def _apply(self, function: Callable[..., Any], operands: list[ast.expr]) -> _Step:
        if function not in _ON_INTEGERS:
            steps = [self._numeric(operand) for operand in operands]
            return lambda table: function(*(step(table) for step in steps))
        steps = [self._numeric(operand, keep_integers=True) for operand in operands]
        return lambda table: function(*(step(table) for step in steps), dtype=np.float64)

    def _numeric(self, node: ast.expr, *, keep_integers: bool = False) -> _Step:
        step, name = self._compile(node), source(node, self.text)

        def numbers(table: Table) -> np.ndarray:
            column = step(table)
            if keep_integers and isinstance(column, np.ndarray) and column.dtype.kind in "iu":
                return column
            return read_numbers(column, name)

        return numbers

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> _Step:
        if isinstance(op, ast.In | ast.NotIn):
            return self._among(left, literal(right), negate=isinstance(op, ast.NotIn))
        if type(op) not in _COMPARISONS:
            raise FormulaError(f"In {self.text!r}, compare with <, <=, >, >=, ==, != or in.")
        compare = _COMPARISONS[type(op)]
        for side, other, sign in ((left, right, 1), (right, left, -1)):
            if (value := constant(other)) is None:
                continue
            if isinstance(op, ast.Eq | ast.NotEq):
                return self._among(side, [value], negate=isinstance(op, ast.NotEq))
            return self._against(side, value, compare, sign)
        steps = [(self._compile(side), source(side, self.text)) for side in (left, right)]

        def between(table: Table) -> np.ndarray:
            sides = [(step(table), name) for step, name in steps]
            read = to_instants if any(is_dated(column) for column, _ in sides) else read_numbers
            return compare(*(read(column, name) for column, name in sides))

        return between

    def _against(self, node: ast.expr, value: Any, compare: Callable[..., Any], sign: int) -> _Step:
        """An ordering against a number or a date, which is on the left if `sign` is -1."""
        limit = instant(value) if isinstance(value, str) else as_float(value)
        if limit is None:
            raise FormulaError(
                f"In {self.text}, {value!r} has no order. Compare with a number, or with a date "
                "written as '2024-01-31'; for text, use == or in."
            )
        step, name, other = self._compile(node), source(node, self.text), twin(limit)
        # The first instant on the far side, which is the limit itself for < and >=.
        edge = limit if compare(*(0, 0)[::sign]) == compare(*(1, 0)[::sign]) else limit + 1e-6

        def against(table: Table) -> np.ndarray:
            if isinstance(limit, Instant):
                x = to_instants(step(table), name, [edge])
            else:
                x = read_numbers(step(table), name)
            if other is not None and np.any(same := x == other):
                x = np.where(same, limit, x)
            return compare(*(x, np.float64(limit))[::sign])

        return against

    def _among(self, node: ast.expr, wanted: Any, *, negate: bool) -> _Step:
        if not isinstance(wanted, list | tuple | set) or not all(
            isinstance(value, str | int | float) for value in wanted
        ):
            raise FormulaError(
                f"In {self.text!r}, compare with a number, a text or a list of them."
            )
        step, wanted = self._compile(node), list(wanted)
        is_numeric = all(map(is_number, wanted))
        numbers = [*wanted, *filter(None, map(twin, wanted))] if is_numeric else []

        def among(table: Table) -> np.ndarray:
            column = step(table)
            if not isinstance(column, Labels) and is_numeric:
                return np.isin(column, numbers, invert=negate)
            labels = to_labels(np.atleast_1d(column) if np.isscalar(column) else column, self.text)
            hits = np.append(match(labels.values, wanted) >= 0, False)
            return (hits != negate)[labels.codes]

        return among


def _depth(tree: ast.AST) -> int:
    layer, depth = [tree], 0
    while layer := [
        c for node in layer for c in ast.iter_child_nodes(node) if isinstance(c, ast.expr)
    ]:
        depth += 1
    return depth


def written(source: Expression) -> str:
    """A column's bare name where a formula can take it, and otherwise its full text."""
    name = source.name
    is_plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if source.is_column and is_plain else source.text


def read_labels(table: Table, name: str, role: str) -> Labels:
    """A column that puts every row in a group. `role` ends the error if there is no such column."""
    table.require(name, role)
    return each(
        to_labels, each(Expression.of_column(name).evaluate, table, allow_missing=False), name
    )


def _check_column(
    table: Table, name: str, column: Column, allow_missing: bool, allow_infinite: bool, advice: str
) -> np.ndarray | None:
    if isinstance(column, np.ndarray) and not allow_infinite:
        if all_finite(column):
            return None
        refuse_rows(np.isinf(column), f"Column {name!r} is infinite (inf)", table.where)
    gaps = missing_rows(column)
    if gaps is not None and not allow_missing:
        raise DataError(
            f"Column {name!r} has missing values (NaN) in {table.where(gaps)}. "
            f"Fill them in or remove those rows{advice}."
        )
    return gaps
