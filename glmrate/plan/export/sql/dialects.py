"""A statement made of named steps, and how each engine spells it."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from glmrate.data.columns import Level
from glmrate.data.values import DATE_PATTERN, GROUPED_PATTERN, NUMBER_PATTERN, WORDS, ZONE_PATTERN
from glmrate.errors import DataError, check_choice

_NAME = re.compile(r"\bplan_\w+")
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_LITERAL = re.compile(r"\(?-?[0-9.]+(e[-+]?[0-9]+)?\)?")
_WORDS = ", ".join(f"'{word}'" for word in WORDS)
_EXACT_TYPES = "BOOLEAN|DOUBLE|[A-Z]*INT(EGER)?"  # that DuckDB casts to the number written
_ROWS_A_LINE = 4
_SQLITE_JOINS = 60  # it allows 64 tables
_SQLITE_DEPTH, _SQLITE_LENGTH = 6, 1_000_000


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
    stops_on_overflow = False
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

    def as_text(self, column: str, levels: Iterable[str] = ()) -> str:
        """The value as text that is compared with `levels` letter for letter."""
        return f'CAST({column} AS TEXT) COLLATE "binary"'

    def holds_number(self, column: str) -> str:
        """Whether the value's own type is a number or a boolean."""
        return f"regexp_full_match(typeof({column}), '{_EXACT_TYPES}|FLOAT|DECIMAL.*')"

    def spells_number(self, column: str) -> str:
        """Whether text is a number by the rule for levels, which allows no exponent or space."""
        text = self.as_text(column)
        return f"(regexp_full_match({text}, '{NUMBER_PATTERN}') OR lower({text}) IN ({_WORDS}))"

    def as_number(self, column: str) -> str:
        """The number that was written, or NULL. A cast alone would widen 0.7 to 0.699999988."""
        text = f"CAST({column} AS TEXT)"
        is_exact = f"regexp_full_match(typeof({column}), '{_EXACT_TYPES}')"
        written = self._or_word(text, f"TRY_CAST({text} AS DOUBLE)")
        return self.defined(
            f"CASE WHEN {is_exact} THEN TRY_CAST({column} AS DOUBLE) ELSE {written} END"
        )

    def as_quantity(self, column: str) -> str:
        """As `read_numbers`: text must spell a number plainly, with no point that may mark 1000."""
        is_unsure = f"NOT {self.spells_number(column)} OR {self._is_grouped(column)}"
        return (
            f"CASE WHEN {self._holds_text(column)} AND ({is_unsure}) THEN NULL "
            f"ELSE {self.as_number(column)} END"
        )

    def as_finite(self, column: str) -> str:
        return self.finite(self.let("number", self.as_quantity(column)))

    def _holds_text(self, column: str) -> str:
        return f"regexp_full_match(typeof({column}), 'VARCHAR.*|ENUM.*')"

    def _is_grouped(self, column: str) -> str:
        return f"regexp_full_match({self.as_text(column)}, '{GROUPED_PATTERN}')"

    def as_date(self, column: str) -> str:
        """Seconds since 1970 began, or NULL. The session's time zone plays no part."""
        text = f"CAST({column} AS TEXT)"
        zoned = self._zoned(text, "regexp_matches({}, {})")
        return (
            f"CASE WHEN typeof({column}) IN ('DATE', 'TIMESTAMP') "
            f"THEN epoch_us(TRY_CAST({column} AS TIMESTAMP)) "
            f"WHEN regexp_full_match({text}, '{DATE_PATTERN}') "
            f"THEN epoch_us(TRY_CAST({zoned} AS TIMESTAMPTZ)) "
            "END / 1e6"
        )

    def is_missing(self, column: str) -> str:
        is_float = f"typeof({column}) IN ('DOUBLE', 'FLOAT')"
        return f"({column} IS NULL OR {is_float} AND CAST({column} AS TEXT) LIKE '%nan')"

    def defined(self, value: str) -> str:
        """NULL in place of NaN, which would count as the largest number."""
        return f"NULLIF({value}, CAST('NaN' AS FLOAT8))"

    def remainder(self, a: str, b: str) -> str:
        """C's fmod, which is exact, for a finite `a` and a `b` that is not 0."""
        return f"{a} % {b}"

    def _or_word(self, text: str, number: str) -> str:
        words = (f"WHEN '{word}' THEN {self.number(value)}" for word, value in WORDS.items())
        return f"CASE lower({text}) {' '.join(words)} ELSE {number} END"

    def _zoned(self, text: str, matches: str) -> str:
        """ISO text with seconds and a zone, which is UTC if it had none."""
        has_zone = matches.format(text, f"':.*{ZONE_PATTERN}$'")
        return (
            f"{text} || CASE WHEN length({text}) = 10 THEN ' 00:00:00Z' "
            f"WHEN length({text}) = 16 THEN ':00Z' WHEN {has_zone} THEN '' ELSE 'Z' END"
        )

    def finite(self, value: str) -> str:
        return f"CASE WHEN abs({value}) <= 1e308 THEN {value} END"

    def least(self, a: str, b: str) -> str:
        """Either may be NULL, and then so is the result."""
        return f"CASE WHEN {a} <= {b} THEN {a} WHEN {a} > {b} THEN {b} END"

    def greatest(self, a: str, b: str) -> str:
        return f"CASE WHEN {a} >= {b} THEN {a} WHEN {a} < {b} THEN {b} END"

    def let(self, hint: str, value: str, *, is_number: bool = True) -> str:
        """Give a value a name, or the name that it has already."""
        if value in self._depths or _LITERAL.fullmatch(value):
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
        # The table's row travels as one struct, so none of its columns can be taken for a step's.
        order = self._new_name("row") if self._lists else ""  # a join would shuffle the rows
        first = [
            "struct_pack(*COLUMNS(*)) AS policy",
            *[f"row_number() OVER () AS {order}"] * bool(order),
        ]
        source = self._new_name("step0")
        steps = [*self._lists, f"{source} AS (SELECT {', '.join(first)} FROM {self._table})"]
        for number, step in enumerate(self._steps, 1):
            body = "\n".join(
                [_select([f"{source}.*", *step.values]), f"FROM {source}", *step.joins]
            )
            source = self._new_name(f"step{number}")
            steps.append(f"{source} AS (\n{_indent(body)}\n)")
        lines = [_select(["policy.*", *self._outputs(outputs)]), f"FROM {source}"]
        return _with(steps) + "\n".join(lines + [f"ORDER BY {order}"] * bool(order))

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
    stops_on_overflow = True
    _float_marks = (".0", "")

    def literal(self, value: Level) -> str:
        text = super().literal(value)
        # An E string reads the same whatever standard_conforming_strings is set to.
        return "E" + text.replace("\\", "\\\\") if "\\" in text else text

    def as_text(self, column: str, levels: Iterable[str] = ()) -> str:
        text = f'CAST({column} AS TEXT) COLLATE "C"'
        if padded := [self.literal(level) for level in levels if level.endswith(" ")]:
            # A client reads CHAR(n) with its padding, as concat does. A cast takes it off.
            whole = f'concat({column}) COLLATE "C"'
            return f"CASE WHEN {whole} IN ({', '.join(padded)}) THEN {whole} ELSE {text} END"
        return text

    def holds_number(self, column: str) -> str:
        types = "'float8', 'int4', 'int8', 'numeric', 'float4', 'int2', 'bool'"
        return f"pg_typeof({column}) = ANY(CAST(ARRAY[{types}] AS REGTYPE[]))"

    def spells_number(self, column: str) -> str:
        text = self.as_text(column)
        return f"({text} ~ '^{NUMBER_PATTERN}$' OR lower({text}) IN ({_WORDS}))"

    def as_number(self, column: str) -> str:
        # By way of text, since a cast that does not suit the column's type stops the whole query.
        text, pattern = self.as_text(column), f"^{NUMBER_PATTERN}(e[+-][0-9]{{1,2}})?$"
        is_sure = f"{self.holds_number(column)} AND pg_typeof({column}) <> CAST('bool' AS REGTYPE)"
        return self.defined(
            f"CASE WHEN {is_sure} OR {text} ~ '{pattern}' THEN CAST({text} AS FLOAT8) "
            f"ELSE {self._or_word(text, 'NULL')} END"
        )

    def _holds_text(self, column: str) -> str:
        # JSON sees through a domain, to the number or the text under it.
        return f"NOT {self.holds_number(column)} AND jsonb_typeof(to_jsonb({column})) = 'string'"

    def _is_grouped(self, column: str) -> str:
        return f"{self.as_text(column)} ~ '^{GROUPED_PATTERN}$'"

    def as_date(self, column: str) -> str:
        # JSON spells a date in ISO, whatever DateStyle is set to.
        text = self.let("date text", f"to_jsonb({column}) #>> '{{}}'", is_number=False)
        moment = f"CAST({self._zoned(text, '{} ~ {}')} AS TIMESTAMPTZ)"
        is_date = f"{text} ~ '^{DATE_PATTERN}$' AND {text} NOT LIKE '0000%'"
        return f"CASE WHEN {is_date} THEN CAST(extract(epoch FROM {moment}) AS FLOAT8) END"

    def is_missing(self, column: str) -> str:
        is_float = f"pg_typeof({column}) IN ('float8', 'float4', 'numeric')"
        return f"({column} IS NULL OR {is_float} AND {self.as_text(column)} = 'NaN')"

    def remainder(self, a: str, b: str) -> str:
        """There is no % for floats, so Dekker's product finds what q × b loses by rounding."""
        top = self.let("dividend", f"abs({a})")
        size = self.let("divisor", f"CASE WHEN abs({b}) BETWEEN 1e-100 AND 1e100 THEN abs({b}) END")
        times = self.let(
            "quotient",
            f"CASE WHEN {top} < {size} THEN 0 WHEN {top} < 1e100 THEN floor({top} / {size}) END",
        )
        (q1, q2), (b1, b2) = self._halves(times), self._halves(size)
        lost = f"{q1} * {b1} - {times} * {size} + {q1} * {b2} + {q2} * {b1} + {q2} * {b2}"
        rest = self.let("rest", f"({top} - {times} * {size}) - ({lost})")
        exact = f"sign({a}) * CASE WHEN {rest} < 0 THEN {rest} + {size} ELSE {rest} END"
        return f"CASE WHEN {top} < abs({b}) THEN {a} ELSE {exact} END"

    def _halves(self, x: str) -> tuple[str, str]:
        high = self.let("high", f"134217729 * {x} - (134217729 * {x} - {x})")
        return high, f"({x} - {high})"

    def render(self, outputs: dict[str, str]) -> str:
        homes = [self._new_name(f"step{number + 1}") for number in range(len(self._steps))]
        # In full, so that none of the table's own columns can be taken for a step's.
        full = {name: f"{homes[self._depths[name] - 1]}.{name}" for name in self._named.values()}
        values = [_renamed(value, full) for value in self._outputs(outputs)]
        lines = [_select(["policy.*", *values]), f"FROM {self._table} AS policy"]
        for home, step in zip(homes, self._steps, strict=True):
            named = (value.rpartition(" AS ") for value in step.values)
            values = [f"{_renamed(value, full)} AS {name}" for value, _, name in named]
            # OFFSET 0 stops the planner from writing each value out again wherever it is used.
            body = _indent(f"{_select(values)}\nOFFSET 0")
            lines += [_renamed(join, full) for join in step.joins]
            lines.append(f"CROSS JOIN LATERAL (\n{body}\n) AS {home}")
        return _with(self._lists) + "\n".join(lines)

    def _typed(self, value: str) -> str:
        return f"{value}::FLOAT8" if _is_one_case(value) else f"({value})::FLOAT8"


class _SQLite(Statement):
    infinity = "9e999"
    _float_marks = (".0", "")

    def __init__(self, table: str | Sequence[str], columns: Sequence[str]) -> None:
        super().__init__(table, columns)
        self._joins: list[str] = []

    def as_text(self, column: str, levels: Iterable[str] = ()) -> str:
        return f"CAST({column} AS TEXT) COLLATE BINARY"

    def holds_number(self, column: str) -> str:
        return f"typeof({column}) IN ('integer', 'real')"

    def spells_number(self, column: str) -> str:
        digits = f"ltrim({column}, '+-')"
        is_plain = f"{digits} GLOB '[0-9]*' AND {digits} NOT GLOB '*[^0-9.]*'"
        return f"({is_plain} OR lower({column}) IN ({_WORDS}))"

    def as_number(self, column: str) -> str:
        # A bare cast would read any text as 0.
        is_number = f"CAST({column} AS NUMERIC) = {column}"
        word = self._or_word(column, "NULL")
        return f"CASE WHEN {is_number} THEN CAST({column} AS REAL) ELSE {word} END"

    def as_finite(self, column: str) -> str:
        # In one step, since each step costs SQLite a subquery for every row.
        return f"NULLIF(NULLIF({self.as_quantity(column)}, 9e999), -9e999)"

    def _holds_text(self, column: str) -> str:
        return f"typeof({column}) = 'text'"

    def _is_grouped(self, column: str) -> str:
        digits = f"ltrim({column}, '+-')"
        return f"{digits} GLOB '[1-9]*.???' AND length({digits}) <= 7"

    def as_date(self, column: str) -> str:
        # The fraction is set apart, since SQLite would round 23:59:59.9999 up to the next day.
        day, tail = f"substr({column}, 1, 10)", f"substr({column}, 20)"
        zone = f"ltrim({tail}, '.0123456789')"
        minutes = f"CASE WHEN {zone} GLOB '[+-]??' THEN ':00' ELSE '' END"
        whole = f"substr({column}, 1, 19) || {zone} || {minutes}"
        fraction = f"CAST(substr({tail}, 1, 7) AS REAL)"
        micro = f"CASE WHEN {tail} GLOB '.*' THEN round(1e6 * {fraction}) ELSE 0 END"
        return (
            f"CASE WHEN date({day}, '+0 days') = {day} "
            f"THEN (strftime('%s', {whole}) * 1e6 + {micro}) / 1e6 END"
        )

    def defined(self, value: str) -> str:
        return value

    def remainder(self, a: str, b: str) -> str:
        return f"mod({a}, {b})"

    def is_missing(self, column: str) -> str:
        return f"{column} IS NULL"

    def look_up(
        self, hint: str, keys: Sequence[str], rows: Sequence[Sequence[str]], result: str
    ) -> str:
        # Only a join gets an index, and a join cannot see the steps, so its keys are written out.
        # The + takes away a key's affinity, which would rule the index out.
        whole = [self._in_full(key) for key in keys]
        can_join = len(self._joins) < _SQLITE_JOINS and None not in whole
        name, tests, values = self._list(
            hint, [f"+({k})" for k in (whole if can_join else keys)], rows
        )
        if not can_join:
            return f"(SELECT {result.format(*values)} FROM {name} WHERE {tests})"
        self._joins.append(f"LEFT JOIN {name} ON {tests}")
        return result.format(*values)

    def _in_full(self, value: str) -> str | None:
        """The value without names, or None if that is too long or too deep for the parser."""
        values = {name: f"({own})" for own, name in self._named.items()}
        for _ in range(_SQLITE_DEPTH):
            if (longer := _renamed(value, values)) == value:
                return value
            if len(value := longer) > _SQLITE_LENGTH:
                break
        return None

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


def _renamed(value: str, names: dict[str, str]) -> str:
    pattern = f"{_QUOTED.pattern}|{_NAME.pattern}"
    return re.sub(pattern, lambda found: names.get(found[0], found[0]), value)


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
