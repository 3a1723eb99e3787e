"""A table as the text of its cells, and finding it among titles and empty rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile

import numpy as np
import pyarrow as pa

from glmrate.data.parsing.numbers import is_figure
from glmrate.errors import DataError, count

HEAD_ROWS = 100  # the header is sought among these

_RULE = re.compile(r"[-=_+|:\s]*")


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

    def rows(self, start: int, stop: int) -> list[list[str]]:
        """Some rows, with their cells trimmed."""
        columns = (cells[start:stop].to_pylist() for cells in self.columns)
        return [[cell.strip() for cell in row] for row in zip(*columns, strict=True)]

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
    filled = {i: cells for i, cells in filled.items() if cells and not is_rule(cells)}
    if not filled:
        raise DataError(f"{source} is empty. It needs a header and a row for each policy.")
    filled = _without_comments(filled)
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


def is_rule(cells: Sequence[str]) -> bool:
    """A line drawn across a table, as ---+--- is."""
    return all(map(_RULE.fullmatch, cells)) and any(re.search("[-=_]{3}", cell) for cell in cells)


def _without_comments(filled: dict[int, list[str]]) -> dict[int, list[str]]:
    """Those above the header. A header may begin with # too, but then data comes next."""
    rest = list(dropwhile(lambda row: filled[row][0].startswith(("#", "//")), filled))
    if not rest or rest[0] == min(filled) or is_figure(filled[rest[0]]).any():
        return filled
    last = max(row for row in filled if row < rest[0])
    has_figures = any(is_figure(filled[row]).any() for row in rest)
    is_header = not has_figures and len(filled[last]) == len(filled[rest[0]])
    return {row: filled[row] for row in [*[last] * is_header, *rest]}


def check_names(names: Sequence[str], width: int, source: str) -> list[str]:
    if len(names) != width:
        raise DataError(
            f"{source} has {count(width, 'column')}, but names= (--names) gives {len(names):,}."
        )
    return list(names)
