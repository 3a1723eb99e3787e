"""A statement made of named steps, and how each engine spells it."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

from glmrate.data.columns import Level
from glmrate.errors import DataError, check_choice

_NAME = re.compile(r"\bplan_\w+")
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_ROWS_A_LINE = 4
_SQLITE_JOINS = 60  # it allows 64 tables


@dataclass
class _Step:
    joins: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)


class Statement:
    """DuckDB's spelling, and the interface of the others.

    A value gets a name so that it is written once, and goes in the first step that can see all the
    names it uses. The engines differ in how they keep those names out of the result.
    """

    infinity = "CAST('Infinity' AS DOUBLE)"
    # After a whole number and after a fraction. DuckDB would read 1.5 as an exact decimal.
    _float_marks = ("e0", "e0")

    def __init__(self, table: str | Sequence[str], columns: Sequence[str]) -> None:
        parts = [table] if isinstance(table, str) else list(table)
        self._table = ".".join(map(self.identifier, parts))
        self._taken = {name.lower() for name in [*columns, *parts]}
        self._depths: dict[str, int] = {}
        self._named: dict[str, str] = {}
        self._steps: list[_Step] = []
        self._lists: list[str] = []

    def identifier(self, name: str) -> str:
        if not isinstance(name, str) or not name or "\0" in name:
            raise DataError(f"{name!r} cannot be the name of a table or a column in SQL.")
        return '"' + name.replace('"', '""') + '"'

    def literal(self, value: Level) -> str:
        if isinstance(value, str):
            if "\0" in value:
                raise DataError(f"The level {value!r} holds a NUL character, which SQL cannot.")
            return "'" + value.replace("'", "''") + "'"
        return self.number(value) if isinstance(value, float) else str(int(value))

    def number(self, value: float) -> str:
        if math.isinf(value):
            return self.infinity if value > 0 else f"(-{self.infinity})"
        text = repr(float(value)).removesuffix(".0")
        if "e" not in text:
            text += self._float_marks["." in text]
        return f"({text})" if text.startswith("-") else text

    def column(self, name: str) -> str:
        return f"policy.{self.identifier(name)}"

    def as_text(self, column: str) -> str:
        return f"CAST({column} AS TEXT)"

    def as_number(self, column: str, *, may_be_flag: bool = False) -> str:
        """The value as a float, or NULL if it is not a finite number."""
        return self.finite(f"TRY_CAST({column} AS DOUBLE)")

    def is_missing(self, column: str) -> str:
        is_float = f"typeof({column}) IN ('DOUBLE', 'FLOAT')"
        return f"({column} IS NULL OR {is_float} AND {self.as_text(column)} LIKE '%nan')"

    def finite(self, value: str) -> str:
        # Where there is a NaN, it counts as the largest number.
        return f"CASE WHEN abs({value}) <= 1e308 THEN {value} END"

    def least(self, a: str, b: str) -> str:
        """Either may be NULL, and then so is the result."""
        return f"CASE WHEN {a} <= {b} THEN {a} WHEN {a} > {b} THEN {b} END"

    def greatest(self, a: str, b: str) -> str:
        return f"CASE WHEN {a} >= {b} THEN {a} WHEN {a} < {b} THEN {b} END"

    def let(self, hint: str, value: str, *, is_number: bool = True) -> str:
        """Give a value a name, or the name that it has already."""
        if value in self._depths or re.fullmatch(r"\(?-?[0-9.]+(e[-+]?[0-9]+)?\)?", value):
            return value
        if value not in self._named:
            name, depth = self._new_name(hint), self._depth(value)
            self._named[value], self._depths[name] = name, depth + 1
            typed = self._typed(value) if is_number else value
            self._step(depth).values.append(f"{typed} AS {name}")
        return self._named[value]

    def look_up(
        self, hint: str, keys: Sequence[str], rows: Sequence[Sequence[str]], result: str
    ) -> str:
        """`result`, whose {0}, {1}... are the values in the row that starts with these keys."""
        name, tests, values = self._list(hint, keys, rows)
        depth = self._depths[name] = self._depth(" ".join([*keys, result]))
        self._step(depth).joins.append(f"LEFT JOIN {name} ON {tests}")
        return self.let(hint, result.format(*values), is_number=False)

    def render(self, outputs: dict[str, str]) -> str:
        steps, source, hidden = list(self._lists), self._table, list(self._named.values())
        for number, step in enumerate(self._steps, 1):
            values = ["policy.*", *step.values]
            if number == 1 and self._lists:  # a join would shuffle the rows
                hidden.append(order := self._new_name("row"))
                source = f"(SELECT *, row_number() OVER () AS {order} FROM {source})"
            body = "\n".join([_select(values), f"FROM {source} AS policy", *step.joins])
            source = self._new_name(f"step{number}")
            steps.append(f"{source} AS (\n{_indent(body)}\n)")
        own = f"* EXCLUDE (\n{_indent(textwrap.fill(', '.join(hidden), 90))}\n)" if hidden else "*"
        lines = [_select([own, *self._outputs(outputs)]), f"FROM {source} AS policy"]
        return _with(steps) + "\n".join(lines + [f"ORDER BY {hidden[-1]}" for _ in self._lists[:1]])

    def _outputs(self, outputs: dict[str, str]) -> list[str]:
        return [f"{self._typed(v)} AS {self.identifier(name)}" for name, v in outputs.items()]

    def _typed(self, value: str) -> str:
        return value

    def _list(
        self, hint: str, keys: Sequence[str], rows: Sequence[Sequence[str]]
    ) -> tuple[str, str, list[str]]:
        name = self._new_name(f"{hint} list")
        columns = [f"key{i + 1}" for i in range(len(keys))]
        values = [f"value{i + 1}" for i in range(len(rows[0]) - len(keys))]
        cells = [f"({', '.join(row)})" for row in rows]
        lines = [", ".join(cells[i : i + _ROWS_A_LINE]) for i in range(0, len(rows), _ROWS_A_LINE)]
        body = _indent(",\n".join(lines))
        self._lists.append(
            f"{name} ({', '.join(columns + values)}) AS MATERIALIZED (VALUES\n{body}\n)"
        )
        tests = [f"{name}.{column} = {key}" for column, key in zip(columns, keys, strict=True)]
        return name, " AND ".join(tests), [f"{name}.{value}" for value in values]

    def _new_name(self, hint: str) -> str:
        stem = "plan_" + "_".join(re.findall("[a-z0-9]+", hint.lower()))[:40].rstrip("_")
        name, number = stem, 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name

    def _depth(self, value: str) -> int:
        names = _NAME.findall(_QUOTED.sub("", value))
        return max((self._depths.get(name, 0) for name in names), default=0)

    def _step(self, depth: int) -> _Step:
        self._steps += [_Step() for _ in range(depth + 1 - len(self._steps))]
        return self._steps[depth]


class _PostgreSQL(Statement):
    infinity = "CAST('Infinity' AS FLOAT8)"
    _float_marks = (".0", "")

    def literal(self, value: Level) -> str:
        text = super().literal(value)
        # An E string reads the same whatever standard_conforming_strings is set to.
        return "E" + text.replace("\\", "\\\\") if "\\" in text else text

    def as_number(self, column: str, *, may_be_flag: bool = False) -> str:
        value = column
        if may_be_flag:  # a boolean cannot be cast to a float
            text = self.as_text(column)
            value = f"CASE {text} WHEN 'true' THEN '1' WHEN 'false' THEN '0' ELSE {text} END"
        return self.finite(f"CAST({value} AS FLOAT8)")

    def is_missing(self, column: str) -> str:
        is_float = f"pg_typeof({column}) IN ('float8', 'float4', 'numeric')"
        return f"({column} IS NULL OR {is_float} AND {self.as_text(column)} = 'NaN')"

    def render(self, outputs: dict[str, str]) -> str:
        lines = [_select(["policy.*", *self._outputs(outputs)]), f"FROM {self._table} AS policy"]
        for number, step in enumerate(self._steps, 1):
            # OFFSET 0 stops the planner from writing each value out again wherever it is used.
            body, name = (
                _indent(f"{_select(step.values)}\nOFFSET 0"),
                self._new_name(f"step{number}"),
            )
            lines += [*step.joins, f"CROSS JOIN LATERAL (\n{body}\n) AS {name}"]
        return _with(self._lists) + "\n".join(lines)

    def _typed(self, value: str) -> str:
        return f"{value}::FLOAT8" if _is_one_case(value) else f"({value})::FLOAT8"


class _SQLite(Statement):
    infinity = "9e999"
    _float_marks = (".0", "")

    def __init__(self, table: str | Sequence[str], columns: Sequence[str]) -> None:
        super().__init__(table, columns)
        self._joins: list[str] = []

    def as_text(self, column: str) -> str:
        return f"CAST({column} AS TEXT) COLLATE BINARY"

    def as_number(self, column: str, *, may_be_flag: bool = False) -> str:
        # A bare cast would read any text as 0.
        is_number = f"CAST({column} AS NUMERIC) = {column} AND abs({column} * 1.0) <= 1e308"
        return f"CASE WHEN {is_number} THEN CAST({column} AS REAL) END"

    def is_missing(self, column: str) -> str:
        return f"{column} IS NULL"

    def look_up(
        self, hint: str, keys: Sequence[str], rows: Sequence[Sequence[str]], result: str
    ) -> str:
        # Only a join gets an index, and a join cannot see the steps, so its keys are written out.
        # The + takes away a key's affinity, which would rule the index out.
        name, tests, values = self._list(hint, [f"+({self._in_full(k)})" for k in keys], rows)
        if len(self._joins) == _SQLITE_JOINS:
            return f"(SELECT {result.format(*values)} FROM {name} WHERE {tests})"
        self._joins.append(f"LEFT JOIN {name} ON {tests}")
        return result.format(*values)

    def _in_full(self, value: str) -> str:
        values = {name: own for own, name in self._named.items()}
        return re.sub(
            f"{_QUOTED.pattern}|{_NAME.pattern}",
            lambda found: (
                f"({self._in_full(values[found[0]])})" if found[0] in values else found[0]
            ),
            value,
        )

    def render(self, outputs: dict[str, str]) -> str:
        steps, source = [], ""
        for number, step in enumerate(self._steps, 1):
            # The OFFSET stops the planner from writing each value out again wherever it is used.
            body = _select(["*"] * bool(source) + step.values) + source + "\nLIMIT 1 OFFSET 0"
            steps.append(f"{(name := self._new_name(f'step{number}'))} AS (\n{_indent(body)}\n)")
            source = f"\nFROM {name}"
        worked = {
            name: f"(\n{_indent(_with(steps) + _select([value]) + source)}\n)"
            for name, value in outputs.items()
        }
        select = _select(["policy.*", *self._outputs(worked)])
        lines = [select, f"FROM {self._table} AS policy", *self._joins]
        return _with(self._lists) + "\n".join(lines)


_DIALECTS = {"duckdb": Statement, "sqlite": _SQLite, "postgresql": _PostgreSQL}


def statement(dialect: str, table: str | Sequence[str], columns: Sequence[str]) -> Statement:
    dialect = "postgresql" if dialect == "postgres" else dialect
    check_choice("dialect", dialect, _DIALECTS)
    return _DIALECTS[dialect](table, columns)


def _is_one_case(value: str) -> bool:
    return (
        value.startswith("CASE")
        and _QUOTED.sub("", value).count("END") == 1
        and value.endswith("END")
    )


def _select(values: Sequence[str]) -> str:
    return "SELECT\n" + _indent(",\n".join(values))


def _with(steps: Sequence[str]) -> str:
    return "WITH " + ",\n".join(steps) + "\n" if steps else ""


def _indent(text: str) -> str:
    """Indent each line, but not one that starts inside a level or a name."""
    pattern = f"{_QUOTED.pattern}|\n"
    return "  " + re.sub(pattern, lambda found: "\n  " if found[0] == "\n" else found[0], text)
