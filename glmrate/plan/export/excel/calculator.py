"""The formulas that price one policy in a workbook. A policy that the plan refuses gets #N/A."""

from collections.abc import Sequence
from dataclasses import dataclass

from glmrate.data.bands import are_dates
from glmrate.data.levels import MISSING
from glmrate.design.curves import PER_UNIT
from glmrate.engine.families.links import Power
from glmrate.plan.core.exhibits import base_name
from glmrate.plan.core.parts import Part, Peril, qualified, size_columns
from glmrate.plan.core.tables import ANY_LABEL, PlanTable
from glmrate.plan.core.variables import PlanCurve, PlanFactor, column_source, expression
from glmrate.plan.export.excel.workings import (
    FIRST_ROW,
    Formula,
    Listing,
    Workings,
    between,
    is_same,
    row_passing,
)
from glmrate.plan.export.sheets.cells import (
    NO_LIMIT,
    column_letters,
    edge_cell,
    level_cell,
    level_kind,
)
from glmrate.plan.export.sheets.layout import LOAD_LABELS, SUMMARY, Layout, Sheet
from glmrate.plan.export.sheets.two_way import NO_CELL
from glmrate.plan.export.translation import bare_column

SPARE_ROWS = 500  # that the formulas search below a table, for rows added later
_SPARE_COLUMNS = 100

_INVERSES = {"logit": "{0}/(1+{0})", "cloglog": "1-EXP(-{0})", "probit": "NORMSDIST({0})"}


@dataclass(frozen=True)
class Step:
    label: str
    value: Formula
    level: Formula | None = None
    is_total: bool = False


@dataclass(frozen=True)
class _Key:
    """Where a policy stands on one variable."""

    cell: str  # its level, or its band's lower edge
    kind: str  # as `level_kind` gives
    shown: str
    distance: str | None = None


class Calculator:
    """Inputs go in column B of the calculator from FIRST_ROW; the steps follow in column C."""

    def __init__(self, layout: Layout, inputs: Sequence[str], figure_rows: dict[str, int]) -> None:
        self._layout, self._figure_rows = layout, figure_rows
        cells = {name: f"Calculator!$B${FIRST_ROW + i}" for i, name in enumerate(inputs)}
        self.first_step = FIRST_ROW + len(inputs) + 2
        self.steps: list[Step] = []
        self.workings = Workings(cells)
        self._formula, self._chain = self.workings.formula, self.workings.chain
        self._price()

    def _step(self, label: str, value: str, level: str = "", *, total: bool = False) -> str:
        self.steps.append(Step(label, Formula(value), Formula(level) if level else None, total))
        return f"Calculator!$C${self.first_step + len(self.steps) - 1}"

    def _figure(self, label: str) -> str:
        return f"{SUMMARY}!$B${self._figure_rows[label]}"

    def _size(self, column: str) -> str:
        return _not_negative(self.workings.value(column_source(column)))

    def _price(self) -> None:
        tariff = self._layout.contents.tariff
        for instrument in tariff.instruments:
            rate, _ = self._peril(instrument.name, instrument.peril)
            log = f"LN({rate})"
            self.workings.cells[instrument.name] = self._step(instrument.name, log, total=True)
        rates, amounts = zip(*(self._peril(p.name, p) for p in tariff.perils), strict=True)
        if len(amounts) > 1:  # a peril with no exposure need not have a rate
            sizes = ["*".join(map(self._size, size_columns([p]))) or "1" for p in tariff.perils]
            amounts = tuple(
                self._step(qualified(peril.name, "expected"), f"IF({size}=0,0,{amount})")
                for peril, size, amount in zip(tariff.perils, sizes, amounts, strict=True)
            )
        fixed, variable, profit, least = map(self._figure, LOAD_LABELS.values())
        unit = self._size(tariff.exposure) if tariff.exposure else "1"
        # Every expense has a step, since any of them may be typed into the summary later.
        cost = self._step("Loss cost", self._chain("rate", rates, "+"), total=True)
        flat = self._step("Fixed expense", fixed)
        gross = self._formula("Rate before any minimum", f"({cost}+{flat})/(1-{variable}-{profit})")
        for label, share in (("Variable expense", variable), ("Profit", profit)):
            self._step(label, f"{gross}*{share}", f'ROUND(100*{share},4)&"% of the premium"')
        rate = self._formula("Rate", f'IF({least}="",{gross},MAX({gross},{least}))')
        self._step("Raised to the minimum premium", f"{rate}-{gross}")
        self._step("Rate", rate, total=True)
        label = "Price of the policy"
        premium = f"({self._chain(label, amounts, '+')}+{fixed}*{unit})/(1-{variable}-{profit})"
        premium = self._formula(f"{label} before any minimum", premium)
        self._step(label, f'IF({least}="",{premium},MAX({premium},{least}*{unit}))', total=True)

    def _peril(self, name: str, peril: Peril) -> tuple[str, str]:
        """The formulas of its rate and of its expected value."""
        rates = [self._part(qualified(name, part.name), part) for part in peril.parts]
        amounts = [
            rate if part.period is None else f"(1-EXP(-{self._size(part.period)}*{rate}))"
            for part, rate in zip(peril.parts, rates, strict=True)
        ]
        if (label := self._layout.labels.get((name, "load"))) is not None:
            load = self._step(label, self._figure(label))
            rates, amounts = [*rates, load], [*amounts, load]
        amounts += [] if peril.exposure is None else [self._size(peril.exposure)]
        return "*".join(rates), self._formula(qualified(name, "expected"), "*".join(amounts))

    def _part(self, name: str, part: Part) -> str:
        keys = {
            key: self._factor(variable, self._layout.homes[name, key])
            if isinstance(variable, PlanFactor)
            else self._curve(variable, self._layout.homes[name, key])
            for key, variable in part.variables.items()
        }
        label = self._layout.labels[name, "base"]
        cells = [self._step(label, self._figure(label))]
        cells += [self._table(name, part, t, keys) for t in part.tables if not t.added]
        for source in part.offsets:
            value = (
                f"EXP({self.workings.value(source)})"
                if part.multiplicative
                else self.workings.value(source)
            )
            cells.append(self._step(qualified(name, f"offset({expression(source).name})"), value))
        score = f"{'PRODUCT' if part.multiplicative else 'SUM'}({between(cells)})"
        link = part.function
        if link.name not in ("log", "identity"):
            score = self._step(qualified(name, base_name(part).removeprefix("base ")), score)
            inverse = f"POWER({{0}},1/({link.exponent!r}))" if isinstance(link, Power) else ""
            if isinstance(link, Power) and link.exponent != -1:
                score = _not_negative(score)
            score = (inverse or _INVERSES[link.name]).format(score)
        for source in part.multipliers:
            value = "IF({0}>0,{0},NA())".format(self.workings.value(source))
            score = f"({score})*{self._step(qualified(name, expression(source).name), value)}"
        added = [self._table(name, part, table, keys) for table in part.tables if table.added]
        if (constant := self._layout.labels.get((name, "constant"))) is not None:
            added.append(self._step(constant, self._figure(constant)))
        rate = self._chain(name or "rate", [score, *added], "+")
        return (
            self._step(qualified(name, "rate"), rate, total=True)
            if name
            else self._formula("rate", rate)
        )

    def _table(self, owner: str, part: Part, table: PlanTable, keys: dict[str, _Key]) -> str:
        sheet, name = self._layout.tables[owner, table.name], qualified(owner, table.name)
        title = self._layout.titles[name]
        level = '&" : "&'.join(keys[variable.name].shown for variable in table.variables)
        if sheet.two_way is not None:
            return self._step(title, self._grid_value(name, sheet, keys), level)
        own, other = [], []
        for variable in table.variables:
            key, column = keys[variable.name], key_listing(sheet, variable.name)
            own.append(is_same(column, key.cell, key.kind))
            other.append(
                f'({column}="{ANY_LABEL}")' if isinstance(variable, PlanFactor) else own[-1]
            )
        row = self._formula(f"{name}: row", _row(sheet, own))
        if table.is_fallback.any():
            row = self._formula(f"{name}: or else row", f"IF({row}>0,{row},{_row(sheet, other)})")
        distances = [keys[curve.name].distance for curve in table.curves]
        terms = [
            _at(sheet, column, row)
            + "".join(
                f"*{t}" + f"^{k}" * (k > 1) for t, k in zip(distances, powers, strict=True) if k
            )
            for column, powers in zip(sheet.values, table.powers, strict=True)
        ]
        value = self._chain(name, terms, "+")
        value = f"EXP({value})" if table.curves and part.multiplies(table) else value
        return self._step(title, f"IF({row}>0,{value},NA())", level)

    def _grid_value(self, name: str, sheet: Sheet, keys: dict[str, _Key]) -> str:
        grid = sheet.two_way
        assert grid is not None
        (down,) = (own for own in sheet.keys if own != grid.across)
        places = []
        for variable, what in ((down, "row"), (grid.across, "column")):
            cells, key = key_listing(sheet, variable), keys[variable]
            found = row_passing(cells, [is_same(cells, key.cell, key.kind)])
            places.append(self._formula(f"{name}: {what}", found))
        row, column = places
        cell = f"INDEX('{sheet.name}'!$A$1:{value_block(sheet).partition(':')[2]},{row},{column})"
        cell = f'IF({row}*{column}>0,IF({cell}="",NA(),{cell}),"{NO_CELL}")'
        cell, side = self._formula(f"{name}: cell", cell), key_listing(sheet, down)
        other = self._formula(
            f"{name}: or else row", row_passing(side, [f'({side}="{ANY_LABEL}")'])
        )
        rest = f"IF({other}>0,{_at(sheet, len(grid.side) + 1, other)},NA())"
        return f'IF({cell}="{NO_CELL}",{rest},{cell})'

    def _factor(self, factor: PlanFactor, home: Sheet) -> _Key:
        name = factor.name
        by_edge = factor.edges is not None and home.table is not None
        column, listed = bare_column(factor.source), key_listing(home, name)
        if factor.edges is None:
            row = self.workings.row_listing(factor.source, column, listed, factor.values)
        else:
            if are_dates(factor.edges):
                forms: tuple[str, ...] = self.workings.date_forms(column or factor.source)
            else:
                forms = (self.workings.banded(factor.source, factor.edges),)
            tests = [
                _reaches(listed, "<=", *forms),
                _reaches(key_listing(home, name, 1), ">", *forms),
            ]
            row = row_passing(listed, tests)
            if factor.labels and column is not None:
                cell = self.workings.cells[column]
                same = f"ISTEXT({cell})*EXACT({listing(home, home.values[0])},{cell})"
                named = self._formula(f"{name}: row with its label", _row(home, [same]))
                row = f"IF({named}>0,{named},{row})"
            row = self._formula(f"{name}: row that lists it", row)

        def key_of(level: int | None, role: str) -> str:
            if level is None:
                return "NA()"
            label = factor.levels[level]
            is_band = by_edge and label in factor.spans
            cell = edge_cell(factor.spans[label][0]) if is_band else level_cell(label)
            return self.workings.constant(f"{name}: priced as, if {role}", cell)

        found = listed.at(row) if home.table else _at(home, home.values[0], row)
        missing, other = key_of(factor.missing, "missing"), key_of(factor.fallback, "not listed")
        level = (
            f"IF({self.workings.is_missing(factor.source)},{missing},IF({row}>0,{found},{other}))"
        )
        cell = shown = self._formula(f"{name}: level", level)
        if by_edge:
            band = _band_text(cell, key_listing(home, name, 1).at(row), name in home.captions)
            shown = self._formula(f"{name}: band", f"IF(IFERROR({row},0)>0,{band},{cell})")
        real = [factor.levels[target] for target in factor.targets]
        return _Key(cell, "number" if by_edge else level_kind(real), shown)

    def _curve(self, curve: PlanCurve, home: Sheet) -> _Key:
        name = curve.name
        x = distance = self.workings.value(curve.source)
        shown, piece = f"ROUND({x},4)", f'"{PER_UNIT}"'
        if curve.knots:
            low, high = (listing(home, column) for column in home.keys[name])
            x = self._formula(f"{name}: within its edges", f"MIN(MAX({x},MIN({low})),MAX({high}))")
            test = f"ISNUMBER({low})*({low}<={x})*((({high}>{x})+({high}=MAX({high})))>0)"
            row = self._formula(f"{name}: row that lists it", _row(home, [test]))
            piece = _at(home, home.keys[name][0], row)
            distance = f"{x}-{piece}"
        if curve.prices_missing:
            gap = self.workings.is_missing(curve.source)
            piece, shown = (f'IF({gap},"{MISSING}",{own})' for own in (piece, shown))
            distance = f"IF({gap},0,{distance})"
        cell = self._formula(f"{name}: piece", piece)
        return _Key(cell, "number", shown, self._formula(f"{name}: t", distance))


def listing(sheet: Sheet, column: int, spare: int = SPARE_ROWS) -> Listing:
    grid, letter = sheet.two_way, column_letters(column)
    first = FIRST_ROW + (0 if grid is None else len(grid.top))
    last = first + len(sheet.rows if grid is None else grid.keys) - 1 + spare
    cells = Listing(f"'{sheet.name}'!${letter}${first}:${letter}${last}")
    cells.line = f"'{sheet.name}'!${letter}:${letter}"
    return cells


def key_listing(sheet: Sheet, variable: str, edge: int = 0, spare: int = SPARE_ROWS) -> Listing:
    """A variable's levels or lower edges; or with `edge=1`, its upper ones."""
    if (grid := sheet.two_way) is None:
        return listing(sheet, sheet.keys[variable][edge], spare)
    place = edge + (variable in sheet.captions)
    if variable != grid.across:
        return listing(sheet, place + 1, spare)
    row, first = FIRST_ROW - 1 + place, len(grid.side) + 1
    last = first + len(grid.top[0]) - 2 + min(spare, _SPARE_COLUMNS)
    cells = Listing(f"'{sheet.name}'!${column_letters(first)}${row}:${column_letters(last)}${row}")
    cells.line, cells.is_across = f"'{sheet.name}'!${row}:${row}", True
    return cells


def value_block(sheet: Sheet) -> str:
    """A grid's values, or the first column of a list's."""
    if (grid := sheet.two_way) is None:
        return listing(sheet, sheet.values[0])
    first = len(grid.side) + 1
    last = first + len(grid.top[0]) - 2 + _SPARE_COLUMNS
    return f"{listing(sheet, first).partition(':')[0]}:{listing(sheet, last).partition(':')[2]}"


def _band_text(low: str, high: str, in_wholes: bool) -> str:
    inner = f'{low}&" to "&{high}'
    if in_wholes:
        inner = f'{low}&IF({high}-{low}=1,""," to "&({high}-1))'
    return (
        f'IF({low}="{NO_LIMIT}","Under "&{high},IF({high}="{NO_LIMIT}",{low}&" and over",{inner}))'
    )


def _row(sheet: Sheet, tests: list[str]) -> str:
    return row_passing(listing(sheet, 1), tests)


def _reaches(edges: str, sign: str, number: str, text: str = "") -> str:
    """Each edge set against a number, or against a date that is also given as `text`."""
    test = f'({edges}="{NO_LIMIT}")+ISNUMBER({edges})*({edges}{sign}{number})'
    test += f"+ISTEXT({edges})*({edges}{sign}{text})" * bool(text)
    return f"({test}>0)"


def _at(sheet: Sheet, column: int, row: str) -> str:
    return f"INDEX('{sheet.name}'!${column_letters(column)}:${column_letters(column)},{row})"


def _not_negative(value: str) -> str:
    return f"IF({value}<0,NA(),{value})"
