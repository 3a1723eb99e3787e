"""A plan from sheets that a person may have changed."""

import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from glmrate._display import level_text
from glmrate.data.bands import are_dates, band_names
from glmrate.data.columns import Level
from glmrate.data.levels import MISSING
from glmrate.data.values import Instant, instant, is_number
from glmrate.design.curves import PER_UNIT
from glmrate.engine.families.links import get_link
from glmrate.errors import DataError, FormulaError, count, first_few
from glmrate.plan.core.parts import (
    Approximation,
    Contents,
    Edit,
    Instrument,
    Loads,
    Origin,
    Part,
    Peril,
    PlanTariff,
)
from glmrate.plan.core.tables import ANY, ANY_LABEL, PlanTable
from glmrate.plan.core.variables import OTHER, PlanCurve, PlanFactor, Span, Variable
from glmrate.plan.export.sheets.cells import NO_LIMIT, Cell, Untyped, clear_edge, fingerprint
from glmrate.plan.export.sheets.figures import Notation
from glmrate.plan.export.sheets.grid import Fetch, Grid
from glmrate.plan.export.sheets.layout import FORMAT, LOAD_LABELS, SUMMARY
from glmrate.plan.export.sheets.two_way import as_rows
from glmrate.plan.export.titles import whole_band

Key = tuple[Cell, ...]  # a level; or a from and a to
Mapping = list[tuple[Key, Cell]]
_Read = Level | Span | None  # None stands for any other combination


@dataclass(frozen=True)
class _Rows:
    """The filled rows under a sheet's header, in the columns that the structure names."""

    keys: dict[str, list[Key]]
    values: list[list[Cell]]
    exposure: list[Cell | None]


def read_contents(structure: Any, fetch: Fetch, name: str) -> Contents:
    try:
        if structure["format"] > FORMAT:
            raise DataError(f"{name} was written by a newer glmrate. Upgrade to read it.")
        return _Reader(structure, fetch, name).contents()
    except (KeyError, TypeError, IndexError, AttributeError, FormulaError) as error:
        raise DataError(
            f"The structure kept in {name} is damaged ({error!r}). Write the plan out again."
        ) from None


class _Reader:
    def __init__(self, structure: dict[str, Any], fetch: Fetch, name: str) -> None:
        self._structure, self._fetch, self._name = structure, fetch, name
        self._changes: list[Edit] = []
        grid = fetch(SUMMARY, ["item", "value"])
        self._where, self._summary = grid.where, _summary(grid)
        figures = (row[0] for label in structure["figures"] for row in self._summary.get(label, []))
        self._notation = Notation(figures, grid.separator)

    def contents(self) -> Contents:
        structure = self._structure
        instruments = [
            Instrument(own["name"], self._peril(own["peril"])) for own in structure["instruments"]
        ]
        perils = list(map(self._peril, structure["perils"]))
        tariff = PlanTariff(perils, instruments, self._loads(), structure["signed"])
        edits = [Edit(**edit) for edit in structure["edits"]] + self._changes
        stated = [Approximation(**own) for own in structure["approximations"]]
        return Contents(tariff, Origin(**structure["origin"]), edits, stated)

    def _cell(self, label: str) -> Cell:
        cells = self._summary.get(label, [])
        if len(cells) > 1:
            raise cells[1][0].error(f"{label!r} is repeated. Keep one of its rows.")
        if not cells:
            raise DataError(f"{self._where} has no row {label!r}. Put it back.")
        self._notation.refuse_split(cells[0])
        return cells[0][0]

    def _figure(self, label: str, *, signed: bool = False, optional: bool = False) -> Any:
        cell = self._notation.read(self._cell(label))
        value = None if optional and cell.is_blank else cell.number(label.lower(), signed=signed)
        if fingerprint([value]) != self._structure["figures"][label]:
            self._changes.append(Edit("changed in file", "", f"{label} to {value}", self._name))
        return value

    def _loads(self) -> Loads:
        loads = {
            name: self._figure(label, signed=name == "profit", optional=name == "minimum_premium")
            for name, label in LOAD_LABELS.items()
        }
        try:
            return Loads(**loads)
        except DataError as error:
            raise self._cell(LOAD_LABELS["variable_expense"]).error(str(error)) from None

    def _peril(self, spec: dict[str, Any]) -> Peril:
        load = 1.0 if spec["load"] is None else self._figure(spec["load"])
        return Peril(list(map(self._part, spec["parts"])), spec["exposure"], load, spec["name"])

    def _part(self, spec: dict[str, Any]) -> Part:
        link = get_link(spec["link"])
        kinds = {own["name"]: own.get("level_kind", "number") for own in spec["variables"]}
        sheets = [self._rows(table, kinds) for table in spec["tables"]]
        variables: dict[str, Variable] = {}
        codes: dict[str, list[list[int]]] = {}
        for own in spec["variables"]:
            name, mapping = own["name"], None
            if own.get("has_dates"):
                own = own | {"edges": list(map(Instant, own["edges"]))}
            if own.get("mapping"):
                listed = self._rows(own["mapping"], {name: own["value_kind"]}, own["level_kind"])
                mapping = list(zip(listed.keys[name], (r[0] for r in listed.values), strict=True))
            columns = [rows.keys.get(name, []) for rows in sheets]
            variables[name], codes[name] = _read_variable(own, columns, mapping)
        tables = []
        for place, (table, rows) in enumerate(zip(spec["tables"], sheets, strict=True)):
            signed = table["added"] or not link.multiplicative or any(table["powers"])
            used = [variables[name] for name in table["keys"]]
            cells = np.array([codes[name][place] for name in table["keys"]]).T
            tables.append(_table(table, rows, used, cells, signed))
        return Part(
            spec["link"],
            self._figure(spec["base"], signed=not link.multiplicative),
            tables,
            spec["offsets"],
            spec["multipliers"],
            spec["period"],
            spec["name"],
            0.0 if spec["constant"] is None else self._figure(spec["constant"], signed=True),
        )

    def _rows(self, spec: dict[str, Any], kinds: dict[str, str], kind: str = "number") -> _Rows:
        """`kinds` are those of the variables' levels, and `kind` that of the values."""
        header, n_keys = spec["header"], sum(map(len, spec["keys"].values()))
        column_kinds = [
            kinds[name] if len(columns) == 1 else "number"
            for name, columns in sorted(spec["keys"].items(), key=lambda item: item[1])
            for _ in columns
        ]
        column_kinds += [kind] * (len(header) - n_keys)
        read = _read_grid if "grid" in spec else _read_cells
        rows, exposure = read(self._fetch(spec["sheet"], header), spec, column_kinds)
        self._record_changes(spec, rows, n_keys)
        keys = {
            name: [tuple(row[column - 1] for column in columns) for row in rows]
            for name, columns in spec["keys"].items()
        }
        return _Rows(keys, [row[n_keys:] for row in rows], exposure)

    def _record_changes(self, spec: dict[str, Any], rows: list[list[Cell]], n_keys: int) -> None:
        before = set(spec["rows"].split())
        plain = [[cell.plain for cell in row] for row in rows]
        marks = list(map(fingerprint, plain))
        new = [row for row, mark in zip(plain, marks, strict=True) if mark not in before]
        details = []
        if new:
            texts = [
                f"{' '.join(str(key) for key in row[:n_keys] if key is not None)} at "
                f"{' '.join(map(str, row[n_keys:]))}"
                for row in new
            ]
            details.append(f"{count(len(new), 'row')} changed or added: {first_few(texts, 20)}")
        if (fewer := len(spec["rows"].split()) - len(rows)) > 0:
            details.append(f"{count(fewer, 'row')} fewer")
        if details:
            edit = Edit("changed in file", spec["sheet"], "; ".join(details), self._name)
            self._changes.append(edit)


def _summary(grid: Grid) -> dict[Any, list[list[Cell]]]:
    """By its label, each row's value and the cell after it."""
    labels, values = 0, 1
    for headings in (["item", "value"], ["Figure", "Value"]):
        if (top := grid.header_row(headings)) is not None:
            labels, values = (grid.column(top, heading) or 0 for heading in headings)
            grid.refuse_long_rows(top)
            grid.query_rivals(top, headings[1], headings)
            break
    found: dict[Any, list[list[Cell]]] = {}
    for row in range(len(grid.rows)):
        value, beside = grid.cell(row, values), grid.cell(row, values + 1)
        is_headed = top is not None and not grid.cell(top, values + 1).is_blank
        cells = [value, replace(beside, value=None) if is_headed else beside]
        found.setdefault(grid.cell(row, labels).value, []).append(cells)
    return found


def _read_cells(
    grid: Grid, spec: dict[str, Any], kinds: list[str]
) -> tuple[list[list[Cell]], list[Cell | None]]:
    """The cells under the headings with their figures read, and each row's exposure."""
    header = spec["header"]
    if (top := grid.header_row(header)) is None:
        raise DataError(f"{grid.where} has no row with the headings {first_few(header, 10)}.")
    captions = {own["heading"]: name for name, own in spec.get("captions", {}).items()}
    wanted = [*header, *filter(None, [spec["exposure"]])]
    known = [*wanted, *captions]
    found = [grid.column(top, heading, known) for heading in wanted]
    named = {name: grid.column(top, heading, known) for heading, name in captions.items()}
    places = [place for place in found[: len(header)] if place is not None]
    if len(places) < len(header):
        raise DataError(f"{grid.where} has no row with the headings {first_few(header, 10)}.")
    volume, after = found[-1] if spec["exposure"] else None, places[-1] + 1
    grid.refuse_long_rows(top)
    grid.query_rivals(top, header[-1], known)
    if not (body := grid.body(top, places)):
        raise DataError(f"{grid.where} has no rows under its headings.")
    numeric = [place for place, kind in zip(places, kinds, strict=True) if kind == "number"]
    numeric += [] if volume is None else [volume]
    notation = Notation((grid.cell(i, place) for i in body for place in numeric), grid.separator)
    due = None if "whole_exposures" not in spec else set(spec["whole_exposures"])

    def read(row: int, place: int, kind: str) -> Cell:
        cell = grid.cell(row, place)
        # Where levels are of both kinds, a bare 0,5 is text between commas, and else a number.
        is_bare = kind == "mixed" and grid.separator != "," and isinstance(cell.value, Untyped)
        is_ratio = place == places[-1] and header[-1].startswith("relativity")
        return notation.read(cell, is_ratio=is_ratio) if kind == "number" or is_bare else cell

    rows, exposure = [], list[Cell | None]()
    for i in body:
        last = [grid.cell(i, places[-1]), grid.cell(i, after)]
        is_unheaded = grid.cell(top, after).is_blank or len(grid.rows[i]) < len(grid.rows[top])
        if places[-1] in numeric and (after == volume or is_unheaded):
            notation.refuse_split(last, due if after == volume else ())
        rows.append([read(i, place, kind) for place, kind in zip(places, kinds, strict=True)])
        amount = None if volume is None else read(i, volume, "number")
        exposure.append(None if amount is None or amount.is_blank else amount)
        for name, place in named.items():
            if place is not None:
                _check_caption(grid.cell(i, place), rows[-1], spec, name)
    return rows, exposure


def _read_grid(
    grid: Grid, spec: dict[str, Any], kinds: list[str]
) -> tuple[list[list[Cell]], list[Cell | None]]:
    """As `_read_cells`, with the rows in the order and with the exposure that they were written."""
    header, captions, across = spec["header"], spec["captions"], spec["grid"]["across"]
    headings = {
        name: [
            *([captions[name]["heading"]] if name in captions else []),
            *(header[c - 1] for c in own),
        ]
        for name, own in spec["keys"].items()
    }
    (side,) = (own for name, own in headings.items() if name != across)
    first_keys = {header[own[0] - 1] for own in spec["keys"].values()}
    found = as_rows(grid, side, headings[across], first_keys)
    columns = list(zip([*header[:-1], ""], kinds, strict=True))
    notation = Notation((own[h] for own in found for h, kind in columns if kind == "number"), None)
    is_ratio, rows = header[-1].startswith("relativity"), []
    for own in found:
        row = [
            notation.read(own[h], is_ratio=is_ratio and not h) if kind == "number" else own[h]
            for h, kind in columns
        ]
        for name, caption in captions.items():
            _check_caption(own[caption["heading"]], row, spec, name)
        rows.append(row)
    written = {mark: (place, size) for place, (mark, size) in enumerate(spec["grid"]["cells"])}
    marks = (fingerprint([cell.plain for cell in row[:-1]]) for row in rows)
    known = [written.get(mark, (len(written), None)) for mark in marks]
    order = sorted(range(len(rows)), key=lambda i: known[i][0])
    sizes = [
        None if known[i][1] is None else replace(rows[i][-1], value=known[i][1]) for i in order
    ]
    return [rows[i] for i in order], sizes


def _check_caption(caption: Cell, row: list[Cell], spec: dict[str, Any], name: str) -> None:
    """The edges set the price, so a band that was changed only in its name must not pass."""
    low, high = (row[column - 1].plain for column in spec["keys"][name])
    span = tuple(
        end if str(own).strip().lower() == NO_LIMIT else own
        for own, end in ((low, -math.inf), (high, math.inf))
    )
    if caption.is_blank or not all(is_number(end) for end in span):
        return

    def numbers(text: Any) -> list[str]:
        return re.findall(r"[0-9]+(?:\.[0-9]+)?", level_text(text).replace(",", ""))

    before = list(pairwise([-math.inf, *spec["captions"][name]["edges"], math.inf]))
    allowed = [span] if span in before else [span, *before]  # a moved band may keep its old name
    given = numbers(caption.plain)
    if given and all(given != numbers(whole_band(*map(float, own))) for own in allowed):
        raise caption.error(
            f"the band is named {caption.value!r}, but its edges make it "
            f"{whole_band(*map(float, span))!r}. The edges set the price: change them too, in "
            "every sheet that has these bands."
        )


def _table(
    spec: dict[str, Any], rows: _Rows, variables: list[Variable], cells: np.ndarray, signed: bool
) -> PlanTable:
    first_keys = next(iter(rows.keys.values()))
    is_factor = np.array([isinstance(variable, PlanFactor) for variable in variables])
    seen: dict[tuple[int, ...], Cell] = {}
    for cell, (key, *_) in zip(map(tuple, cells.tolist()), first_keys, strict=True):
        if ANY in cell and not ((np.array(cell) == ANY) == is_factor).all():
            raise key.error("a row for any other combination must say so for every factor.")
        if cell in seen:
            label = ":".join(str(_label(v, code)) for v, code in zip(variables, cell, strict=True))
            raise key.error(f"the level {label!r} is repeated from row {seen[cell].row}. Keep one.")
        seen[cell] = key
    has_curves = any(isinstance(variable, PlanCurve) for variable in variables)
    subject = "coefficient" if has_curves else spec["header"][-1]
    values = [[cell.number(subject, signed=signed) for cell in row] for row in rows.values]
    _refuse_slopes_on_missing(spec["powers"], variables, cells, rows.values)
    exposure = [np.nan if c is None else c.number("exposure", signed=False) for c in rows.exposure]
    return PlanTable(
        variables,
        cells,
        spec["powers"],
        np.array(values),
        np.array(exposure),
        spec["added"],
        spec["warns"],
    )


def _refuse_slopes_on_missing(
    powers: list[list[int]], variables: list[Variable], cells: np.ndarray, values: list[list[Cell]]
) -> None:
    """A missing value has no size to multiply, so such a figure would silently do nothing."""
    curves = [(axis, v) for axis, v in enumerate(variables) if isinstance(v, PlanCurve)]
    for place, (axis, curve) in enumerate(curves):
        for row in np.flatnonzero(cells[:, axis] == curve.size - 1) if curve.prices_missing else []:
            for cell, own in zip(values[row], powers, strict=True):
                if own[place] and cell.number("coefficient"):
                    raise cell.error("this must be 0: a missing value has only a constant.")


def _label(variable: Variable, code: int) -> Level:
    return "any other" if code == ANY else variable.levels[code]


def _read_variable(
    spec: dict[str, Any], columns: list[list[Key]], mapping: Mapping | None
) -> tuple[Variable, list[list[int]]]:
    """The variable, and its code on each row of each table."""
    is_curve = "knots" in spec
    known = spec["knots"] if is_curve else spec["edges"] or []
    own = spec["fallback"] if not is_curve and spec["has_own_fallback"] else OTHER
    kind = "text" if is_curve else spec["level_kind"]
    keys = [[_read_key(key, kind, known, own) for key in column] for column in columns]
    first: dict[Any, Key] = {}
    for column, values in zip(columns, keys, strict=True):
        for key, value in zip(column, values, strict=True):
            if value is not None:
                first.setdefault(value, key)
    variable: Variable
    if is_curve:
        variable, names = _curve(spec, first)
    else:
        variable, names = _factor(spec, first, mapping, own)
    place: dict[_Read, int] = {level: code for code, level in enumerate(variable.levels)}
    place.update({span: place[name] for span, name in names.items() if name in place})
    return variable, [[ANY if key is None else place[key] for key in own] for own in keys]


def _read_key(key: Key, kind: str, known: Sequence[float], other: Level) -> _Read:
    if key[0].value == ANY_LABEL:
        return None
    if len(key) == 1:
        return key[0].level(kind)
    if key[0].value in (MISSING, other):
        return str(key[0].value)
    low, high = _edge(key[0], -math.inf, known), _edge(key[1], math.inf, known)
    if not low < high:
        raise key[1].error(f"a band must end above its start, but runs from {low:g} to {high:g}.")
    return low, high


def _edge(cell: Cell, unlimited: float, known: Sequence[float]) -> float:
    if isinstance(cell.value, str) and cell.value.strip().lower() == NO_LIMIT:
        return unlimited
    if are_dates(known):
        if (when := instant(cell.value)) is None:
            raise cell.error(
                f'the edge must be a date such as 2024-01-31, or "{NO_LIMIT}", not {cell.value!r}.'
            )
        return when
    edge = cell.number(f'edge (a number, or "{NO_LIMIT}")')
    # A spreadsheet keeps 15 digits, and a policy on an edge must not change bands for that.
    if edge in known:
        return edge
    forms = ((own, form) for own in known for form in (own, clear_edge(own)))
    return next((own for own, form in forms if math.isclose(form, edge, rel_tol=1e-14)), edge)


def _edges(spans: dict[Span, Key], *, allow_gaps: bool) -> list[float]:
    ordered = sorted(spans)
    for a, b in pairwise(ordered):
        between = f"the band from {b[0]:g} to {b[1]:g}", f"that from {a[0]:g} to {a[1]:g}"
        if b[0] < a[1]:
            raise spans[b][0].error(
                f"{between[0]} overlaps {between[1]} ({spans[a][1].place}). Each band must start "
                "where the one before ends, in every sheet that uses them."
            )
        if b[0] > a[1] and not allow_gaps:
            raise spans[b][0].error(
                f"there is a gap between {between[0]} and {between[1]} ({spans[a][1].place}). "
                "Each band must start where the one before ends."
            )
    return sorted({edge for span in ordered for edge in span if math.isfinite(edge)})


def _curve(spec: dict[str, Any], first: dict[Any, Key]) -> tuple[PlanCurve, dict[Any, Level]]:
    spans = {value: key for value, key in first.items() if isinstance(value, tuple)}
    for value, key in first.items():
        if value not in (MISSING, PER_UNIT) and not (value in spans and math.isfinite(sum(value))):
            raise key[0].error(f"a curve cannot have a row for {value!r}.")
    if spec["knots"] and not spans:
        raise DataError(f"The curve {spec['name']} has no rows left.")
    knots = _edges(spans, allow_gaps=False)
    curve = PlanCurve(spec["name"], spec["source"], knots, MISSING in first, spec["warns"])
    return curve, {span: name for name, span in curve.spans.items()}


def _factor(
    spec: dict[str, Any], first: dict[Any, Key], mapping: Mapping | None, other: Level
) -> tuple[PlanFactor, dict[Any, Level]]:
    banded = spec["edges"] is not None
    level_of, places = _read_mapping(spec, mapping or [])
    for _, cell in mapping or []:
        # A level that was there before may have lost its rows to at=, but a new one is a slip.
        level = cell.level(spec["level_kind"])
        if level not in first and level not in spec["levels_without_rows"]:
            raise cell.error(f"no table has a row for the level {level!r}. Correct it, or add one.")
    reached = {MISSING, other, *level_of.values()}
    for value, key in first.items():
        if value in reached:
            continue
        if mapping is not None and (banded or value in level_of):
            raise key[0].error(f"nothing in {mapping[0][1].sheet} has the level {value!r}.")
        level_of[value], places[value] = value, key
    edges, names = None, {}
    if banded:
        edges = _edges(places, allow_gaps=spec["has_gaps"])
        names = dict(zip(pairwise([-math.inf, *edges, math.inf]), band_names(edges), strict=True))
    listed = {names.get(value, value): names.get(level, level) for value, level in level_of.items()}
    special = [MISSING] * spec["has_missing"] + [other] * spec["has_own_fallback"]
    levels = list(dict.fromkeys([*(names.get(v, v) for v in first), *listed.values(), *special]))
    place = {level: code for code, level in enumerate(levels)}
    factor = PlanFactor(
        spec["name"],
        spec["source"],
        edges,
        levels,
        list(listed),
        [place[level] for level in listed.values()],
        missing_as_new=spec["missing_as_new"],
        warns=spec["warns"],
        by_label=spec.get("by_label", False),
    )
    if other in place and other not in listed.values():
        return replace(factor, fallback=place[other]), names
    return replace(factor, fallback=_fallback(spec, factor)), names


def _read_mapping(spec: dict[str, Any], mapping: Mapping) -> tuple[dict[Any, Any], dict[Any, Key]]:
    level_of: dict[Any, Any] = {}
    places: dict[Any, Key] = {}
    for key, level in mapping:
        value = _read_key(key, spec["value_kind"], spec["edges"] or [], OTHER)
        if value is None or value == MISSING or (len(key) == 2 and not isinstance(value, tuple)):
            raise key[0].error(f"{key[0].value!r} belongs in the table, not in the list of levels.")
        if value in level_of:
            raise key[0].error(f"{value!r} is repeated from row {places[value][0].row}. Keep one.")
        level_of[value], places[value] = level.level(spec["level_kind"]), key
    return level_of, places


def _fallback(spec: dict[str, Any], factor: PlanFactor) -> int | None:
    """The level that values not listed are priced as. A band's edges may have been moved."""
    level = spec["fallback"]
    if level is None or level in factor.levels:
        return None if level is None else factor.levels.index(level)
    before = spec["edges"] or []
    if level in band_names(before) and before:
        place = band_names(before).index(level)
        ends = before[max(place - 1, 0) : place + 1]
        inside = sum(ends) / 2 if len(ends) == 2 else math.copysign(1e300, place - 0.5)
        band = band_names(factor.edges or [])[bisect_right(factor.edges or [], inside)]
        if (found := factor.coder.find(band)) is not None:
            return found
    raise DataError(
        f"The level {level!r} of {spec['name']} has been removed, but it prices the values that "
        "are not listed. Put it back."
    )
