"""Arithmetic in SQL that gives NULL, never an error, where NumPy's answer is undefined."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from glmrate.data.columns import Level
from glmrate.data.levels import match, number_text
from glmrate.engine.families.links import Link, Power
from glmrate.plan.core.variables import expression
from glmrate.plan.export.sql.dialects import Statement
from glmrate.plan.export.translation import Translator, logged_column

_LOGS = {"log": 1.0, "log1p": 1.0, "log2": float(np.log(2)), "log10": float(np.log(10))}


class Arithmetic(Translator):
    def __init__(self, sql: Statement, worked_out: dict[str, str]) -> None:
        self.sql = sql
        self._worked_out = worked_out  # the names of columns that the plan itself supplies

    def value(self, source: str) -> str:
        """The name of an expression's value, which is finite or NULL."""
        parsed = expression(source)
        if (name := logged_column(source)) is not None:  # common enough to spare the checks below
            x = self.column(name)
            return self.sql.let(parsed.name, f"CASE WHEN {x} > 0 THEN ln({x}) END")
        value = self.sql.let(parsed.name, self.translate(source))
        return value if parsed.is_column else self.sql.let(parsed.name, self.sql.finite(value))

    def is_missing(self, source: str) -> str:
        names = [name for name in expression(source).columns if name not in self._worked_out]
        return " OR ".join(self.sql.is_missing(self.sql.column(name)) for name in names) or "1 = 0"

    def number(self, value: float) -> str:
        return self.sql.number(value)

    def column(self, name: str, *, may_be_flag: bool = False) -> str:
        if name in self._worked_out:
            return self._worked_out[name]
        value = self.sql.as_number(self.sql.column(name), may_be_flag=may_be_flag)
        return self.sql.let(name, value)

    def indicator(self, test: str) -> str:
        return self.sql.let("test", f"CASE WHEN {test} THEN 1e0 WHEN NOT ({test}) THEN 0e0 END")

    def among(self, column: str, wanted: list[Level]) -> str:
        key, spellings = self.key(column, wanted)
        found = self.indicator(f"{key} IN ({', '.join(s for own in spellings for s in own)})")
        missing = self.sql.is_missing(self.sql.column(column))
        return self.sql.let("test", f"CASE WHEN NOT ({missing}) THEN COALESCE({found}, 0e0) END")

    def key(self, column: str, values: list[Level]) -> tuple[str, list[list[str]]]:
        """What to compare a column's values by, and the ways in which each may be written."""
        sql = self.sql
        if all(not isinstance(value, str) and abs(value) <= 2**53 for value in values):
            is_flag = all(value in (0, 1) for value in values)
            return self.column(column, may_be_flag=is_flag), [[sql.literal(v)] for v in values]
        texts = [v if isinstance(v, str) else _number_text(v) for v in values]
        spellings, taken = [[sql.literal(text)] for text in texts], set(texts)
        # A database that read "007" as a number holds 7, and the plan matches that too.
        numbers = {text.lstrip("0") or "0" for text in texts if text.isascii() and text.isdigit()}
        aliases = sorted(numbers - taken)
        for alias, place in zip(aliases, match(aliases, values).tolist(), strict=True):
            if place >= 0:
                spellings[place].append(sql.literal(alias))
        return sql.as_text(sql.column(column)), spellings

    def call(self, function: str, arguments: Sequence[str]) -> str:
        sql, infinity = self.sql, self.sql.infinity
        if function == "abs":
            return f"abs({arguments[0]})"
        a, b = (sql.let("x", argument) for argument in (arguments[0], arguments[-1]))
        if function in _LOGS:
            x = sql.let("x", f"1 + {a}") if function == "log1p" else a
            log = f"ln({x})" if _LOGS[function] == 1 else self._log_in_base(x, _LOGS[function])
            value = f"CASE WHEN {x} > 0 THEN {log} WHEN {x} = 0 THEN -{infinity} END"
        elif function == "divide":
            by_zero = f"WHEN {b} = 0 AND {a} <> 0 THEN sign({a}) * {infinity}"
            value = f"CASE WHEN {b} <> 0 THEN {a} / NULLIF({b}, 0) {by_zero} END"
        elif function == "power":
            is_defined = f"{a} > 0 OR {a} = 0 AND {b} >= 0 OR {a} < 0 AND {b} = floor({b})"
            by_zero = f"WHEN {a} = 0 AND {b} < 0 THEN {infinity}"
            value = f"CASE WHEN {is_defined} THEN power({a}, {b}) {by_zero} END"
        else:
            value = {
                "exp": self.exp(a),
                "sqrt": f"CASE WHEN {a} >= 0 THEN sqrt({a}) END",
                "floor_divide": f"floor({a} / NULLIF({b}, 0))",
                "mod": f"{a} - {b} * floor({a} / NULLIF({b}, 0))",
                "minimum": sql.least(a, b),
                "maximum": sql.greatest(a, b),
            }[function]
        return sql.let(function, value)

    def exp(self, x: str) -> str:
        """PostgreSQL stops the whole query if one row overflows or underflows."""
        return f"CASE WHEN {x} < -700 THEN 0e0 WHEN {x} < 700 THEN exp({x}) END"

    def chance(self, expected: str) -> str:
        """1 - exp(-x), with its digits kept where x is small."""
        x = self.sql.let("events", expected)
        series = f"{x} * (1 - {x} / 2 * (1 - {x} / 3 * (1 - {x} / 4)))"
        return f"CASE WHEN {x} < 1e-3 THEN {series} ELSE 1 - {self.exp(f'(-{x})')} END"

    def through(self, link: Link, score: str) -> str:
        """The rate for a part's score."""
        if link.name in ("log", "identity"):
            return score
        s = self.sql.let("score", score)
        if isinstance(link, Power):
            if link.exponent == -1:
                return f"1 / NULLIF({s}, 0)"
            sign = ">=" if link.exponent > 0 else ">"
            return f"CASE WHEN {s} {sign} 0 THEN power({s}, {self.number(1 / link.exponent)}) END"
        if link.name == "probit":
            return self._normal(s)
        return f"{s} / (1 + {s})" if link.name == "logit" else self.chance(s)

    def _log_in_base(self, x: str, log_of_base: float) -> str:
        """Exact at whole powers, where ln(1000) / ln(10) would fall short of a band's edge."""
        rough = f"ln({x}) / {self.number(log_of_base)}"
        base = self.number(round(float(np.exp(log_of_base))))
        whole = f"floor({rough} + 5e-1)"
        return f"CASE WHEN power({base}, {whole}) = {x} THEN {whole} ELSE {rough} END"

    def _normal(self, z: str) -> str:
        """The normal distribution function, which SQLite and PostgreSQL 15 lack."""
        t = self.sql.let("normal t", f"2 / (2 + abs({z}) / sqrt(2e0))")
        u = self.sql.let("normal u", f"2 * {t} - 1")
        *rest, highest = map(self.number, _normal_tail())
        series = highest
        for coefficient in reversed(rest):
            series = f"({series} * {u} + {coefficient})"
        log = self.sql.let("normal log", f"{series} - {z} * {z} / 2")
        tail = self.sql.let("normal tail", f"{t} * {self.exp(log)} / 2")
        return f"CASE WHEN {z} < 0 THEN {tail} ELSE 1 - {tail} END"


@cache
def _normal_tail() -> list[float]:
    """log(erfcx(x) / t) as a polynomial in 2t - 1, where t = 2 / (2 + x); good to 1e-13."""
    from scipy.special import erfcx

    def target(u: Any) -> Any:
        t = (u + 1) / 2
        return np.log(erfcx(2 / t - 2) / t)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(target, 22)).tolist()


def _number_text(value: float) -> str:
    return str(int(value)) if isinstance(value, int) else number_text(value)
