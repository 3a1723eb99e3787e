"""Arithmetic in SQL that gives NULL, never an error, where NumPy's answer is undefined."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from glmrate.data.columns import Level
from glmrate.data.expressions import as_float
from glmrate.data.levels import keys_of
from glmrate.engine.families.links import Link, Power
from glmrate.plan.core.variables import expression
from glmrate.plan.export.sql.dialects import Statement
from glmrate.plan.export.translation import Translator, logged_column

_LOGS = {"log": 1.0, "log1p": 1.0, "log2": float(np.log(2)), "log10": float(np.log(10))}


class Arithmetic(Translator):
    def __init__(self, sql: Statement, worked_out: dict[str, str]) -> None:
        self.sql = sql
        self._worked_out = worked_out  # the names of columns that the plan itself supplies

    def value(self, source: str, *, as_levels: bool = False) -> str:
        """The name of an expression's value: finite, as in `Expression.evaluate`, or NULL."""
        parsed = expression(source)
        if (name := logged_column(source)) is not None:  # common enough to spare the checks below
            x = self.column(name)
            return self.sql.let(parsed.name, f"CASE WHEN {x} > 0 AND {x} <= 1e308 THEN ln({x}) END")
        if parsed.is_column and not as_levels and parsed.name not in self._worked_out:
            return self.sql.let(parsed.name, self.sql.as_finite(self.sql.column(parsed.name)))
        value = self.sql.let(parsed.name, self.translate(source))
        if parsed.is_column and as_levels:
            return value
        return self.sql.let(parsed.name, self.sql.finite(value))

    def is_missing(self, source: str) -> str:
        names = [name for name in expression(source).columns if name not in self._worked_out]
        return " OR ".join(self.sql.is_missing(self.sql.column(name)) for name in names) or "1 = 0"

    def number(self, value: float) -> str:
        return self.sql.number(value)

    def column(self, name: str) -> str:
        if name in self._worked_out:
            return self._worked_out[name]
        return self.sql.let(name, self.sql.as_quantity(self.sql.column(name)))

    def date(self, name: str) -> str:
        if name in self._worked_out:
            return self.sql.let("no date", "CAST(NULL AS FLOAT8)")
        return self.sql.let(f"{name} date", self.sql.as_date(self.sql.column(name)))

    def compare(self, left: str, sign: str, right: str) -> str:
        return self._indicator(f"{left} {sign} {right}")

    def is_any(self, value: str, numbers: Sequence[float]) -> str:
        listed = ", ".join(self.number(as_float(number)) for number in numbers)
        return self._indicator(f"{value} IN ({listed})" if numbers else "1 = 0")

    def given(self, needs: Sequence[str], value: str) -> str:
        tests = " AND ".join(f"{name} IS NOT NULL" for name in needs)
        return self.sql.let("known", f"CASE WHEN {tests} THEN {value} END")

    def first_defined(self, first: str, second: str) -> str:
        return self.sql.let("test", f"COALESCE({first}, {second})")

    def among(self, column: str, wanted: list[Level]) -> str:
        if column in self._worked_out:
            keys = keys_of(wanted)
            return self.is_any(self.column(column), [*keys.numbers, *keys.only_numbers])
        tests = [f"{key} IN ({', '.join(own)})" for key, own in self.keys(column, wanted)]
        missing, found = self.sql.is_missing(self.sql.column(column)), " OR ".join(tests) or "1 = 0"
        return self.sql.let(
            "test", f"CASE WHEN {missing} THEN NULL WHEN {found} THEN 1e0 ELSE 0e0 END"
        )

    def keys(self, name: str, values: list[Level]) -> list[tuple[str, dict[str, int]]]:
        """The ways to read a column, in the order to try them, and the places that each finds."""
        sql, keys, column = self.sql, keys_of(values), self.sql.column(name)
        is_number, text = sql.holds_number(column), sql.as_text(column, keys.texts)
        found: list[tuple[str, dict[str, int]]] = []
        if keys.texts:
            key = text if keys.is_plain else f"CASE WHEN NOT {is_number} THEN {text} END"
            found.append((key, {sql.literal(own): i for own, i in keys.texts.items()}))
        is_spelt = f"{is_number} OR {sql.spells_number(column)}"
        for test, numbers in ((is_spelt, keys.numbers), (is_number, keys.only_numbers)):
            # Beyond 2⁵³ a float would confuse neighbouring codes, so their digits are compared.
            long = {n: i for n, i in numbers.items() if isinstance(n, int) and abs(n) >= 2**53}
            if long:
                key = sql.let(
                    f"{name} digits",
                    f"CASE WHEN {test} THEN ltrim({text}, '+0') END",
                    is_number=False,
                )
                found.append((key, {sql.literal(str(n)): i for n, i in long.items()}))
            if short := {sql.number(n): i for n, i in numbers.items() if n not in long}:
                number = sql.let(name, sql.as_number(column))
                key = sql.let(f"{name} code", f"CASE WHEN {test} THEN {number} END")
                found.append((key, short))
        if keys.dates:
            found.append((self.date(name), {sql.number(when): i for when, i in keys.dates.items()}))
        return found

    def call(self, function: str, arguments: Sequence[str]) -> str:
        sql, infinity = self.sql, self.sql.infinity
        a, b = (sql.let("x", argument) for argument in (arguments[0], arguments[-1]))
        if function in _LOGS:
            x = sql.let("x", f"1 + {a}") if function == "log1p" else a
            log = f"ln({x})" if _LOGS[function] == 1 else self._log_in_base(x, _LOGS[function])
            if function == "log1p":
                log = f"CASE WHEN abs({a}) < 1e-8 THEN {a} * (1 - {a} / 2) ELSE {log} END"
            value = f"CASE WHEN {x} > 0 THEN {log} WHEN {x} = 0 THEN -{infinity} END"
        elif function in ("add", "subtract"):
            value = sql.defined(f"{self._float(a)} {'+' if function == 'add' else '-'} {b}")
        elif function == "multiply":
            value = sql.defined(self.product(a, b))
        elif function == "divide":
            by_zero = f"WHEN {b} = 0 AND {a} <> 0 THEN sign({a}) * {infinity}"
            value = f"CASE WHEN {b} <> 0 THEN {sql.defined(self.product(a, b, '/'))} {by_zero} END"
        elif function == "power":
            value = self._power(a, b)
        elif function in ("floor_divide", "mod"):
            value = self._divided(a, b, whole=function == "floor_divide")
        else:
            value = {
                "abs": f"abs({a})",
                "negative": f"0 - {a}",
                "exp": f"CASE WHEN {a} < -745 THEN 0e0 WHEN {a} < 709.78 THEN exp({a}) "
                f"WHEN {a} > 0 THEN {infinity} END",
                "sqrt": f"CASE WHEN {a} >= 0 THEN sqrt({a}) END",
                "minimum": sql.least(a, b),
                "maximum": sql.greatest(a, b),
            }[function]
        return sql.let(function, value)

    def product(self, a: str, b: str, sign: str = "*") -> str:
        """Two named values multiplied, or divided."""
        value = f"{self._float(a)} {sign} {b if sign == '*' else f'NULLIF({b}, 0)'}"
        if not self.sql.stops_on_overflow:
            return value
        size = f"{_log_size(a)} {'+' if sign == '*' else '-'} {_log_size(b)}"
        is_plain = " AND ".join(f"abs({x}) BETWEEN 1e-150 AND 1e150" for x in (a, b))
        return self._in_range(is_plain, size, f"sign({a}) * sign({b})", value)

    def _in_range(self, is_plain: str, log_size: str, sign: str, value: str) -> str:
        """0 or infinity in place of a result that PostgreSQL would stop the whole query on."""
        return (
            f"CASE WHEN {is_plain} THEN {value} WHEN {log_size} < -744 THEN 0e0 "
            f"WHEN {log_size} BETWEEN 709.78 AND 1e300 THEN {sign} * {self.sql.infinity} "
            f"ELSE {value} END"
        )

    def _power(self, a: str, b: str) -> str:
        infinity, value = self.sql.infinity, f"power({self._float(a)}, {b})"
        if self.sql.stops_on_overflow:
            size = self.sql.defined(f"{b} * {_log_size(a)}")
            value = self._in_range(f"{a} = 0", size, f"power(sign({a}), {b})", value)
        is_defined = f"{a} > 0 OR {a} = 0 AND {b} >= 0 OR {a} < 0 AND {b} = floor({b})"
        return (
            f"CASE WHEN {b} = 0 OR {a} = 1 THEN 1e0 WHEN {is_defined} THEN {value} "
            f"WHEN {a} = 0 AND {b} < 0 THEN {infinity} END"
        )

    def _divided(self, a: str, b: str, *, whole: bool) -> str:
        """Python's // and %, which start from the exact remainder: 1 // 0.1 is 9."""
        sql = self.sql
        top = sql.let("dividend", sql.finite(self._float(a)))
        size = sql.let("divisor", f"NULLIF({self._float(b)}, 0)")
        rest = sql.let("remainder", sql.remainder(top, size))
        is_past = f"{rest} <> 0 AND ({rest} < 0) <> ({size} < 0)"
        if not whole:
            return f"CASE WHEN {is_past} THEN {rest} + {size} ELSE {rest} END"
        times = f"round(({top} - {rest}) / {size}) - CASE WHEN {is_past} THEN 1 ELSE 0 END"
        return f"CASE WHEN {b} = 0 THEN {self.call('divide', [a, b])} ELSE {times} END"

    def _float(self, x: str) -> str:
        """PostgreSQL would work on two literals as exact decimals."""
        return x if x.startswith("plan_") else f"CAST({x} AS FLOAT8)"

    def _indicator(self, test: str) -> str:
        return self.sql.let("test", f"CASE WHEN {test} THEN 1e0 ELSE 0e0 END")

    def exp(self, x: str) -> str:
        """For a rate, which must be finite."""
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
        return (
            f"CASE WHEN {x} NOT BETWEEN 1e-300 AND 1e300 THEN {rough} "
            f"WHEN power({self._float(base)}, {whole}) = {x} THEN {whole} ELSE {rough} END"
        )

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


def _log_size(x: str) -> str:
    return f"ln(NULLIF(abs({x}), 0))"
