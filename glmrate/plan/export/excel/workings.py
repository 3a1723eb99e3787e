"""The calculator's workings: reading its inputs, matching levels, and a formula's arithmetic.

Each operation has a cell to itself, which keeps every formula short and shallow. Nothing leans on
LibreOffice's habit of taking TRUE for 1, or on a spreadsheet's comparing only 15 digits.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from glmrate.data.expressions import as_float
from glmrate.data.levels import keys_of
from glmrate.data.values import DAY, WORDS, Level, number_text, twins_below
from glmrate.plan.core.variables import expression
from glmrate.plan.export.sheets.cells import EXACTLY, level_cell
from glmrate.plan.export.translation import Translator, bare_column

FIRST_ROW = 5  # of the data on every sheet: above it are a title, a note, a gap and a header

# A spreadsheet has no infinity, so any number from here up stands for it.
_HUGE, _INF = 1e300, "1E+300"
_EPOCH = "DATE(1970,1,1)"
_MOST_TERMS = 20  # in one formula
_EITHER = "MAX(ABS({a}),ABS({b}))>={inf}"
_SUM = "IF(" + _EITHER + ",IF({a}±{b}=0,NA(),SIGN({a}±{b})*{inf}),{a}±{b})"
_LOG = "IF({a}>={inf},{inf},IF({a}=0,-{inf},%s))"
_FUNCTIONS = {
    "log": _LOG % "LN({a})",
    "log2": _LOG % "LOG({a},2)",
    "log10": _LOG % "LOG10({a})",
    "log1p": "IF({a}>={inf},{inf},IF({a}=-1,-{inf},IF(ABS({a})<1E-8,{a},LN(1+{a}))))",
    "exp": "IF({a}>690,{inf},IF({a}<-708,0,EXP({a})))",
    "sqrt": "IF({a}>={inf},{inf},SQRT({a}))",
    "abs": "ABS({a})",
    "negative": "0-{a}",
    "minimum": "MIN({a},{b})",
    "maximum": "MAX({a},{b})",
    "add": _SUM.replace("±", "+"),
    "subtract": _SUM.replace("±", "-"),
    "multiply": f"IF({_EITHER},"
    "IF(OR({a}=0,{b}=0),NA(),SIGN({a})*SIGN({b})*{inf}),"
    "IFERROR({a}*{b},SIGN({a})*SIGN({b})*{inf}))",
    "divide": "IF(ABS({b})>={inf},IF(ABS({a})>={inf},NA(),0),"
    "IF(OR(ABS({a})>={inf},{b}=0),IF({a}=0,NA(),SIGN({a})*IF({b}<0,-{inf},{inf})),{a}/{b}))",
    "power": "IF({b}=0,1,IF({a}=0,IF({b}<0,{inf},0),IF(AND({a}<0,{b}<>INT({b})),NA(),"
    "IF(OR(ABS({a})>={inf},ABS({b}*LN(ABS({a})))>690),"
    "POWER(SIGN({a}),{b})*IF({b}*LN(ABS({a}))>0,{inf},0),POWER({a},{b})))))",
}


class Formula(str):
    """The only kind of text that a workbook's cell will run."""


class Listing(str):
    """The range that holds a sheet's keys or values, down a column or across a row."""

    line: str  # that whole column or row
    is_across = False

    def at(self, place: str) -> str:
        return f"INDEX({self.line},{place})"


class Workings(Translator):
    """Rows of a label and a value. `cells` are those of the policy, by column."""

    def __init__(self, cells: dict[str, str]) -> None:
        self.cells = cells
        self.rows: list[tuple[str, Any]] = []
        self.dated: set[str] = set()  # the columns that are read as dates
        self._formulas: dict[str, str] = {}
        self._subject = ""

    def constant(self, label: str, value: Any) -> str:
        self.rows.append((label, value))
        return f"Workings!$B${FIRST_ROW + len(self.rows) - 1}"

    def formula(self, label: str, formula: str) -> str:
        if formula not in self._formulas:
            self._formulas[formula] = self.constant(label, Formula(formula))
        return self._formulas[formula]

    def chain(self, label: str, terms: Sequence[str], sign: str) -> str:
        """A sum or a product, with subtotals if it is long."""
        while len(terms) > _MOST_TERMS:
            groups = (terms[i : i + _MOST_TERMS] for i in range(0, len(terms), _MOST_TERMS))
            terms = [self.formula(f"{label}: subtotal", sign.join(group)) for group in groups]
        return sign.join(terms)

    def value(self, source: str, *, as_levels: bool = False) -> str:
        """The cell of an expression's value, which is finite, as in `Expression.evaluate`."""
        parsed = expression(source)
        self._subject = parsed.name
        x = self.translate(source)
        if as_levels and parsed.is_column:
            return x
        finite = f"IF(IFERROR(ABS({x})<{_INF},FALSE),{x},NA())"
        return self.formula(f"{parsed.name}: value", finite)

    def is_missing(self, source: str) -> str:
        tests = [f'({self.cells[name]}="")' for name in expression(source).columns]
        return tests[0] if len(tests) == 1 else f"{self.chain('missing', tests, '+')}>0"

    def number(self, value: float) -> str:
        value = _bounded(value)
        if float(f"{value:.15g}") != value:  # a formula's text keeps 15 digits
            return self._work("a number", value)
        return f"({number_text(value)})".upper()

    def column(self, name: str) -> str:
        """As `read_numbers`, which refuses text such as 12.500, whose point may mark thousands."""
        cell, text, number = self.cells[name], self._unsigned(name), self._code(name)
        is_grouped = (
            f'AND(ISTEXT({cell}),LEN({text})<=7,LEFT({text})<>"0",'
            f'FIND(".",{text}&".")=LEN({text})-3)'
        )
        return self.formula(f"{name}: as a quantity", f"IF({is_grouped},NA(),{number})")

    def _unsigned(self, name: str) -> str:
        cell = self.cells[name]
        digits = f'IF(OR(LEFT({cell})="-",LEFT({cell})="+"),MID({cell},2,99),{cell}&"")'
        return self.formula(f"{name}: without a sign", digits)

    def _code(self, name: str) -> str:
        """The number that the cell holds or spells, by the rule for levels."""
        cell, text = self.cells[name], self._unsigned(name)
        whole = f'SUBSTITUTE({text},".","",1)'
        counts = f'LEN({whole})-LEN(SUBSTITUTE({whole},{{0,1,2,3,4,5,6,7,8,9}},""))'
        # VALUE alone would take 1/2 for a date, and 1.5 for one too where decimals have commas.
        spelt = (
            f'IF(AND(SUMPRODUCT({counts})=LEN({whole}),LEFT({text})<>"."),'
            f'IF(LEFT({cell})="-",-1,1)*VALUE({whole})'
            f'/10^(LEN({whole})+1-FIND(".",{text}&".")),NA())'
        )
        for word, meant in WORDS.items():
            spelt = f'IF(LOWER({cell})="{word}",{self.number(meant)},{spelt})'
        number = f'IF({cell}="",NA(),IF(ISTEXT({cell}),{spelt},{cell}*1))'
        return self.formula(f"{name}: as a number", number)

    def date(self, name: str) -> str:
        self.dated.add(name)
        cell = self.cells[name]
        year, month, day, hour, minute, second = (
            f'VALUE("0"&MID({cell},{start},{size}))'
            for start, size in ((1, 4), (6, 2), (9, 2), (12, 2), (15, 2), (18, 2))
        )
        start = self.formula(f"{name}: the day that it spells", f"DATE({year},{month},{day})")
        checks = (
            f"OR(LEN({cell})=10,LEN({cell})=16,LEN({cell})=19),"
            f'MID({cell},5,1)&MID({cell},8,1)="--",'
            f"YEAR({start})={year},MONTH({start})={month},DAY({start})={day}"
        )
        spelt = f"({start}-{_EPOCH})*{DAY}+{hour}*3600+{minute}*60+{second}"
        seconds = (
            f'IF({cell}="",NA(),IF(ISTEXT({cell}),IF(AND({checks}),{spelt},NA()),'
            f"ROUND(({cell}-{_EPOCH})*{DAY},4)))"
        )
        return self.formula(f"{name}: seconds since 1970", seconds)

    def date_forms(self, name: str) -> tuple[str, str]:
        """The column as a spreadsheet's date and as ISO text: a band's edge may be either."""
        seconds = f"INT({self.date(name)})"
        day = self.formula(f"{name}: day", f"{_EPOCH}+INT({seconds}/{DAY})")
        time = self.formula(f"{name}: time", f"{seconds}-({day}-{_EPOCH})*{DAY}")
        parts = {f"MONTH({day})": "-", f"DAY({day})": "-", f"INT({time}/3600)": "T"}
        parts |= {f"MOD(INT({time}/60),60)": ":", f"MOD({time},60)": ":"}
        text = "".join(f'&"{mark}"&RIGHT("0"&{part},2)' for part, mark in parts.items())
        return f"({day}+{time}/{DAY})", self.formula(f"{name}: as text", f"YEAR({day}){text}")

    def banded(self, source: str, edges: Sequence[float]) -> str:
        """The value to set against a sheet's edges."""
        x = self.value(source, as_levels=True)
        if not edges and (column := bare_column(source)):  # one band, of numbers or of dates
            return self.first_defined(x, self.date(column))
        if twins := twins_below(edges):
            edge = self._look_up("stands for an edge", x, twins)
            x = self._work("as written", Formula(f'IF({edge}="",{x},{edge})'))
        if any(float(f"{edge:.12g}") != edge for edge in edges):
            return x
        near = self._work(
            "to 12 digits", Formula(f"IF({x}=0,0,ROUND({x},11-INT(LOG10(ABS({x})))))")
        )
        is_short = f"AND(ABS({x}-{near})<ABS({x})*1E-14,{_exactly(x, '<', near)})"
        moved = f"IF(IFERROR({is_short},FALSE),{x}-ABS({x})*1E-13,{x})"
        return self._work("clear of an edge that it falls short of", Formula(moved))

    def call(self, function: str, arguments: Sequence[str]) -> str:
        a, b = arguments[0], arguments[-1]
        if function in ("floor_divide", "mod"):
            return self._divided(a, b, whole=function == "floor_divide")
        return self._work(function, Formula(_FUNCTIONS[function].format(a=a, b=b, inf=_INF)))

    def compare(self, left: str, sign: str, right: str) -> str:
        return self._indicator(_exactly(left, sign, right))

    def is_any(self, value: str, numbers: Sequence[float]) -> str:
        if not numbers:
            return self.number(0)
        listed = self._list("is compared with", [_bounded(as_float(n)) for n in numbers])
        return self._indicator(f"SUMPRODUCT(1*({_exactly(value, '=', listed)}))>0")

    def given(self, needs: Sequence[str], value: str) -> str:
        zeros = self.chain(self._subject, [f"0*{cell}" for cell in needs], "+")
        return self._work("if its columns are known", Formula(f"{value}+{zeros}"))

    def first_defined(self, first: str, second: str) -> str:
        return self._work("as numbers or as dates", Formula(f"IFERROR({first},{second})"))

    def among(self, column: str, wanted: list[Level]) -> str:
        row = "0"
        if wanted:
            listed = self._list("is compared with", list(map(level_cell, wanted)))
            row = self._row_of_column(column, listed, wanted)
        return self._work("is listed", Formula(f'IF({self.cells[column]}="",NA(),IF({row}>0,1,0))'))

    def row_listing(self, source: str, column: str | None, listed: str, values: list[Level]) -> str:
        """The row of `listed` that holds the policy's value, or 0, by the rules of `match`."""
        self._subject = expression(source).name
        if column is not None:
            return self._row_of_column(column, listed, values)
        x, keys = self.value(source), keys_of(values)
        row = self._row_of_number(x, listed, values, keys.numbers | keys.only_numbers)
        return self._work("row that lists it", Formula(f"{row}+0*{x}"))

    def _row_of_column(self, name: str, listed: str, values: list[Level]) -> str:
        cell, keys = self.cells[name], keys_of(values)
        same = f'ISTEXT({listed})*(EXACT({listed},{cell})+EXACT({listed},"{EXACTLY}"&{cell})>0)'
        rows = [f"IF(ISTEXT({cell}),{row_passing(listed, [same])},0)"]
        rows.append(
            self._row_of_number(
                self._code(name), listed, values, keys.numbers, by_digits=keys.is_plain
            )
        )
        if keys.only_numbers:
            row = self._row_of_number(self._code(name), listed, values, keys.only_numbers)
            rows.append(f"IF(ISTEXT({cell}),0,{row})")
        if keys.dates:
            spellings = {when: level_cell(values[place]) for when, place in keys.dates.items()}
            rows.append(
                self._row_of(self._look_up("is the date of", self.date(name), spellings), listed)
            )
        return self._first_found(rows)

    def _row_of_number(
        self,
        x: str,
        listed: str,
        values: list[Level],
        places: Mapping[float, int],
        *,
        by_digits: bool = False,
    ) -> str:
        """`by_digits` lets a whole number find its own digits as text, which then need no list."""
        same = f"({listed}={x})+({x}=1)*({listed}=TRUE)+({x}=0)*({listed}=FALSE)"
        same += f'+EXACT({listed},{x}&"")' * by_digits
        tests = [f"({same}>0)", f'({listed}<>"")']
        rows = [f"IFERROR({row_passing(listed, tests)},0)"]
        others: dict[float, Any] = {}
        for number, place in places.items():
            cell = level_cell(values[place])
            is_long_code = isinstance(number, int) and abs(number) >= 1e15
            if not (cell == number or is_long_code or (by_digits and cell == number_text(number))):
                others[_bounded(number)] = cell
        if others:
            rows.insert(0, self._row_of(self._look_up("is a spelling of", x, others), listed))
        if long := {n: cell for n, cell in others.items() if float(f"{n:.15g}") != n}:
            rows.append(
                self._row_of(self._look_up("is, to 15 digits", x, long, exact=False), listed)
            )
        return self._first_found(rows)

    def _row_of(self, level: str, listed: str) -> str:
        return f'IF({level}="",0,{row_passing(listed, [is_same(listed, level, "mixed")])})'

    def _first_found(self, rows: list[str]) -> str:
        found, *others = (self._work("row that lists it", Formula(row)) for row in rows)
        for row in others:
            found = self._work("or else", Formula(f"IF({found}>0,{found},{row})"))
        return found

    def _look_up(
        self, label: str, x: str, results: Mapping[float, Any], *, exact: bool = True
    ) -> str:
        """The result for the number `x`, or empty text."""
        above = FIRST_ROW + len(self.rows) - 1
        keys, values = (
            self._list("a value that", list(results)),
            self._list(label, list(results.values())),
        )
        test = _exactly(x, "=", keys) if exact else f"{keys}={x}"
        row = self._work(f"{label}: row", Formula(f"IFERROR({row_passing(keys, [f'({test})'])},0)"))
        return self._work(label, Formula(f'IF({row}>0,INDEX({values},{row}-{above}),"")'))

    def _divided(self, a: str, b: str, *, whole: bool) -> str:
        """Python's // and %, where 1 // 0.1 is 9. Each half of `b` multiplies exactly."""
        either = _EITHER.format(a=a, b=b, inf=_INF)
        times = self._work("quotient", Formula(f"IF({either},NA(),INT({a}/{b}))"))
        high = self._work(
            "the divisor's first digits", Formula(f"134217729*{b}-(134217729*{b}-{b})")
        )
        most = f"{times}*{high}"
        gap = f"IF(ABS({a}-{most})<ABS({a})*1E-9,{_exactly(a, '-', most)},{a}-{most})"
        rest = self._work("remainder", Formula(f"{gap}-{times}*({b}-{high})"))
        is_past = f"IF({rest}*SIGN({b})<0,1,0)"
        if not whole:
            return self._work("mod", Formula(f"{rest}+{is_past}*{b}"))
        by_zero = self.call("divide", [a, b])
        return self._work("floor_divide", Formula(f"IF({b}=0,{by_zero},{times}-{is_past})"))

    def _indicator(self, test: str) -> str:
        return self._work("test", Formula(f"IFERROR(IF({test},1,0),0)"))

    def _work(self, label: str, value: Any) -> str:
        add = self.formula if isinstance(value, Formula) else self.constant
        return add(f"{self._subject}: {label}", value)

    def _list(self, label: str, values: Sequence[Any]) -> str:
        return between([self._work(label, value) for value in values])


def row_passing(cells: str, tests: list[str]) -> str:
    """The place that passes every test, or 0. MATCH would ignore case and obey wildcards."""
    place = "COLUMN" if isinstance(cells, Listing) and cells.is_across else "ROW"
    return f"SUMPRODUCT(MAX({'*'.join(tests)}*{place}({cells})))"


def is_same(cells: str, value: str, kind: str) -> str:
    """For levels of this kind: "text", "number" or "mixed"."""
    as_text, as_number = f'EXACT({cells}&"",{value}&"")', f'({cells}={value})*({cells}<>"")'
    if kind == "mixed":
        is_text = f"ISTEXT({cells})"
        return f"({is_text}*ISTEXT({value})*{as_text}+(1-{is_text})*{as_number})"
    return as_text if kind == "text" else as_number


def between(cells: list[str]) -> str:
    return f"{cells[0]}:{cells[-1].partition('!')[2]}"


def _exactly(a: str, sign: str, b: str) -> str:
    """Taking nearly all of `a` from both sides brings their last digits into view."""
    return f"{a}{sign}0" if b == "(0)" else f"({a}-{a}*0.999999){sign}({b}-{a}*0.999999)"


def _bounded(number: float) -> float:
    return max(-_HUGE, min(float(number), _HUGE))
