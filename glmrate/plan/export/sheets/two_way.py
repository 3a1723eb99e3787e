"""A two-way table as a grid in a workbook, and the grid as rows again.

At the top is a line for each key of the factor that runs across, headed in the corner column.
Under those are the headings of the factor that runs down, and then its levels and the values.
"""

from dataclasses import dataclass, replace
from typing import Any

from glmrate.errors import DataError, first_few
from glmrate.plan.core.tables import ANY_LABEL
from glmrate.plan.export.sheets.cells import Cell
from glmrate.plan.export.sheets.grid import Grid, folded

NO_CELL = "n/a"  # not a blank, which is also what a formula gives that was never worked out


@dataclass(frozen=True)
class TwoWay:
    across: str  # the name of that factor
    top: list[list[Any]]  # each line's heading, and its key for each column
    side: list[str]  # the headings of the keys that start each row
    keys: list[list[Any]]
    values: list[list[Any]]
    exposure: list[list[float | None]]


def as_grid(
    header: list[str],
    rows: list[list[Any]],
    cells: Any,
    name: str,
    down: list[int],
    across: list[int],
) -> TwoWay:
    """`cells` has each row's codes, down and across. `down` and `across` are places in a row."""
    listed = {(i, j): row for (i, j), row in zip(cells, rows, strict=True) if i >= 0}
    lefts = dict(sorted({i: [row[c] for c in down] for (i, _), row in listed.items()}.items()))
    tops = dict(sorted({j: row for (_, j), row in listed.items()}.items()))
    found = [[listed.get((i, j), [NO_CELL, None]) for j in tops] for i in lefts]
    keys, values = list(lefts.values()), [[row[-2] for row in line] for line in found]
    for row in (row for (i, _), row in zip(cells, rows, strict=True) if i < 0):
        keys.append([row[c] for c in down])
        values.append([row[-2]])
    top = [[header[c], *(row[c] for row in tops.values())] for c in across]
    exposure = [[row[-1] for row in line] for line in found]
    return TwoWay(name, top, [header[c] for c in down], keys, values, exposure)


def as_rows(
    grid: Grid, side: list[str], top: list[str], first_keys: set[str]
) -> list[dict[str, Cell]]:
    """Each value's cell under "", with its keys by heading. `first_keys` head levels or starts."""
    lines: dict[str, int] = {}
    for heading in top:
        rows_below = range(max(lines.values(), default=-1) + 1, len(grid.rows))
        headed = (i for i in rows_below if folded(heading) in map(folded, grid.rows[i]))
        # A title may have the same words, but stands alone in its row.
        line = next((i for i in headed if sum(v is not None for v in grid.rows[i]) > 1), None)
        if line is None:
            raise DataError(f"{grid.where} has no row headed {heading!r}, above its grid.")
        lines[heading] = line
    last = lines[top[-1]]
    below = replace(grid, rows=grid.rows[last + 1 :]).header_row(side)
    if below is None:
        raise DataError(f"{grid.where} has no row with the headings {first_few(side, 10)}.")
    head = last + 1 + below
    places = [grid.column(head, heading, side) or 0 for heading in side]
    corner = list(map(folded, grid.rows[last])).index(folded(top[-1]))
    columns = [
        column
        for column in range(corner + 1, max(map(len, grid.rows)))
        if column not in places
        and not all(grid.cell(i, column).is_blank for i in range(lines[top[0]], len(grid.rows)))
    ]
    body = grid.body(head, [*places, *columns])
    if not body or not columns:
        raise DataError(f"{grid.where} has no rows under its headings.")
    rows = []
    for i in body:
        lefts = {heading: grid.cell(i, place) for heading, place in zip(side, places, strict=True)}
        if any(lefts[heading].value == ANY_LABEL for heading in side if heading in first_keys):
            value, *more = (grid.cell(i, column) for column in columns)
            if filled := [cell for cell in more if not cell.is_blank]:
                raise filled[0].error(f"the row {ANY_LABEL} takes one value, in its first column.")
            tops = {h: replace(value, value=ANY_LABEL if h in first_keys else None) for h in top}
            rows.append({**lefts, **tops, "": value})
            continue
        for column in columns:
            if folded((value := grid.cell(i, column)).value) != NO_CELL:
                tops = {heading: grid.cell(line, column) for heading, line in lines.items()}
                rows.append({**lefts, **tops, "": value})
    _refuse_repeats(grid, [[grid.cell(lines[h], c) for h in top] for c in columns])
    return rows


def _refuse_repeats(grid: Grid, columns: list[list[Cell]]) -> None:
    seen: dict[str, Cell] = {}
    for cells in columns:
        key = repr([cell.value for cell in cells])
        if key in seen and not cells[0].is_blank:
            where = seen[key].place.removeprefix(f"{grid.where}, ")
            raise cells[0].error(
                f"the level {cells[0].value!r} is repeated from {where}. Keep one."
            )
        seen[key] = cells[0]
