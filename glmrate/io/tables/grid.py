"""A table as the text of its cells, and finding it among titles and empty rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmrate.data.parsing.numbers import is_figure
from glmrate.errors import DataError, warn

HEAD_ROWS = 100  # the header is sought among these


@dataclass(frozen=True)
class CellGrid:
    """The header and the cells below it, as they were typed."""

    names: list[str]
    columns: list[pa.ChunkedArray]
    locate: Callable[[int], str]  # where a row stands in the file, as in "line 7"
    separator: str | None = None  # None for a workbook

    @property
    def n_rows(self) -> int:
        return len(self.columns[0])

    def place(self, row: int) -> str:
        return f"row {row + 1:,} of the data, {self.locate(row)}"

    def without(self, rows: Sequence[int] | np.ndarray) -> "CellGrid":
        if not len(rows):
            return self
        kept = np.ones(self.n_rows, dtype=bool)
        kept[rows] = False
        n_kept = int(kept.sum())
        at_end = kept[:n_kept].all()
        return replace(
            self,
            columns=[cells[:n_kept] if at_end else cells.filter(kept) for cells in self.columns],
            locate=lambda row: self.locate(int(np.flatnonzero(kept)[row])),
        )


def find_header(rows: Sequence[Sequence[str]], source: str) -> int:
    """The place of the row that names the columns. Titles above it have fewer cells."""
    filled = {i: [cell for cell in row if cell.strip()] for i, row in enumerate(rows)}
    filled = {i: cells for i, cells in filled.items() if cells}
    if not filled:
        raise DataError(f"{source} is empty. It needs a header and a row for each policy.")
    header, *others = filled
    widest, above = max(map(len, filled.values())), len(filled[header])
    for step, i in enumerate(others):
        size, figures = len(filled[i]), is_figure(filled[i])
        below = max((len(filled[j]) for j in others[step + 1 :]), default=0)
        # Names may be numbers, as a triangle's ages are, if what is above is plainly a title.
        like_names = not figures.any() or (2 * above < size and not figures[0])
        fills_out = size > above and (below > above or above == 1)
        if like_names and fills_out and not _has_row_labels(rows[header], rows[i]):
            header = i
        elif 2 * size > widest and (size > 2 or figures[0]):
            break
        above = max(above, size)
    return header


def _has_row_labels(header: Sequence[str], row: Sequence[str]) -> bool:
    """pandas and R leave the first column without a name."""
    named = [bool(name.strip()) for name in header]
    return len(named) == len(row) and not named[0] and all(named[1:])


def is_note(cells: Sequence[str]) -> bool:
    """Whether a line below a table is a remark, such as '(120 rows affected)'."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if len(filled) != 1 or filled[0] != cells[0].strip():
        return False
    return filled[0] == "```" or (" " in filled[0] and not is_figure(filled)[0])


def tidy(grid: CellGrid, source: str) -> CellGrid:
    """Leave out the empty rows, and the remarks below the last row."""
    if len(grid.columns) == 1:  # an empty row is then a missing value
        return grid
    grid = grid.without(_empty_rows(grid))
    notes: list[int] = []
    for row in reversed(range(max(grid.n_rows - HEAD_ROWS, 1), grid.n_rows)):
        if len(grid.columns) < 3 or not is_note([cells[row].as_py() for cells in grid.columns]):
            break
        notes.append(row)
    if notes:
        warn_of_notes([grid.columns[0][row].as_py() for row in reversed(notes)], source)
    return grid.without(notes)


def warn_of_notes(notes: Sequence[str], source: str) -> None:
    warn(f"{source} ends with a remark, which was left out: {' '.join(notes)[:200]!r}.")


def _empty_rows(grid: CellGrid) -> np.ndarray:
    rows = None
    for cells in grid.columns:
        some = cells if rows is None else cells.take(rows)
        empty = pc.or_(pc.equal(pc.binary_length(some), 0), pc.utf8_is_space(some)).to_numpy()
        rows = np.flatnonzero(empty) if rows is None else rows[empty]
        if not len(rows):
            break
    return np.zeros(0, int) if rows is None else rows


def has_values(cells: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells), "")).as_py())
