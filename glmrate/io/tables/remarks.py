"""Rows that are not data: empty rows, rules, comments, units, repeated headers and footnotes.

A row that may be data is never left out. At worst it stays, and a model refuses its cells.
"""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmrate.data.parsing.cells import is_gap
from glmrate.data.parsing.dates import is_date
from glmrate.data.parsing.numbers import first_bytes, form_of, is_figure
from glmrate.errors import count, first_few, warn
from glmrate.io.tables.grid import HEAD_ROWS, CellGrid, is_rule

# Not #12 or #N/A, which may begin a row of data.
COMMENT = r"(?:(?:#+|//)(?:[ \t]|[A-Za-z]{2,}[ :])[^\r\n]*|#+(?:[a-z]{4,})?)"

_MARKER = re.compile(
    r"[*†‡©¹²³]|```|(?:#|//|--) |[(\[]?\d\d?[)\]] |\(?[\d,.]+ (?:rows?|records?)\b"
    r"|[^\W\d][\w .]*:(?!\S)"
    r"|(?:sources?|notes?|n\.?b|page|generated|exported|extracted|printed|created|end of) "
    r"|(?:confidential|provisional|unaudited|draft)\b",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:in )?(?:[%#$€£¥]|years?|yrs?|months?|days?|count|number|no\.|km|miles|k?w|hp"
    r"|cc|kg|m2|m²|eur|euros?|usd|gbp|chf|dollars|percent|amount|(?:[dmy]{2,4}[-/.]?){3})"
    r"(?:(?:/| per )\w+)?",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"(?!0+$)[(\[]?(?:in )?(?:[$€£¥]|[A-Za-z]{3} ?)?['’]?000s?[)\]]?")
ROW_COUNT = re.compile(r"\([\d,.]+ (?:rows?|row\(s\))(?: affected)?\)")
_LINKS = {"and", "are", "as", "at", "by", "for", "from", "in", "is", "not", "only", "the", "to"}
_BLANKS = bytes([*range(33), 0xC2, 0xE1, 0xE2, 0xE3])  # how every kind of space begins in UTF-8
_FILLER = re.compile(r"[-–]?|text|code|id|units?|category|factor|date|string|n/a", re.IGNORECASE)


def without_remarks(grid: CellGrid, source: str) -> CellGrid:
    if len(grid.columns) == 1:  # an empty row is then a missing value
        return grid
    empty = _empty_rows(grid)
    if notes := _notes_below(grid):
        warn_of_notes([" ".join(filter(None, cells)) for cells in notes.values()], source)
    grid = grid.without(np.array([*empty, *notes], int))
    grid = grid.without(_interruptions(grid, source))
    if len(head := grid.rows(0, HEAD_ROWS)) > 1 and _are_units(head[0], head[1:]):
        warn(
            f"{source} has a row of units under its header, which was left out: "
            f"{first_few([cell for cell in head[0] if cell])} ({grid.locate(0)})."
        )
        return grid.without([0])
    return grid


def is_note(cells: Sequence[str], width: int, *, after_gap: bool) -> bool:
    """Whether a row below a table of this width reads as a remark, such as '(120 rows)'."""
    first, *others = (cell.strip() for cell in cells if cell.strip())
    is_marked = bool(_MARKER.match(first))
    if others:
        is_labelled = first.endswith(":") and len(others) == 1
        is_prose = is_marked or (after_gap and " " in first and len(others) + 1 < width)
        return is_labelled or (is_prose and not _are_values(others).any())
    if _are_values([first])[0] or _is_a_row(first, width, is_marked):
        return False
    if is_marked or after_gap:
        return is_marked or " " in first
    words = first.split()
    is_sentence = len(words) > 2 and (len(words) != width or not _LINKS.isdisjoint(words))
    return is_sentence and bool(cells[0].strip())


def warn_of_notes(notes: Sequence[str], source: str) -> None:
    warn(
        f"{source} ends with a remark of {count(len(notes), 'line')}, which was left out: "
        f"{' '.join(notes)[:200]!r}."
    )


def query_header(grid: CellGrid, source: str) -> None:
    """Warn if the names are like the cells under them, as they are in a file with no header."""
    names = [name.strip() for name in grid.names]
    if not (rows := grid.rows(0, HEAD_ROWS)):
        return
    columns, is_value = list(zip(*rows, strict=True)), _are_values(names)
    recurs = [bool(name) and name in cells for name, cells in zip(names, columns, strict=True)]
    if is_value.any():
        own = [name for name, flag in zip(names, is_value, strict=True) if flag]
        words = [i for i, name in enumerate(names) if not (is_value[i] or is_gap(name))]
        if any(_are_values(columns[i]).mean() > 0.5 for i in words):
            return
        if _count_up(own, bool(words)) and not any(
            recurs[i] for i in words
        ):  # ages, years or places
            return
    elif len(names) < 2 or not all(recurs):
        return
    warn(
        f"The header of {source[0].lower()}{source[1:]} looks like a row of data: "
        f"{first_few(names)}. If the file has no header, give names= (--names), or that row is "
        "lost. If it is the header, confirm it with header_row= (--header-row)."
    )


def _count_up(names: list[str], has_words: bool) -> bool:
    if len(names) < 2 or not all(re.fullmatch("[0-9]{1,9}", name) for name in names):
        return len(names) > 2 and bool(is_date(names).all())
    first, steps = int(names[0]), set(np.diff(list(map(int, names))))
    if steps == {1}:
        return first >= 1900 or (len(names) > 2 and first <= has_words)
    return all(months > 0 and months % 3 == 0 for months in (first, *steps))


def _are_values(cells: Sequence[str]) -> np.ndarray:
    return is_figure(list(cells)) | is_date(cells)


def _is_a_row(text: str, width: int, is_marked: bool) -> bool:
    """Whether the text is a row of cells with another separator between them."""
    pieces = [piece.strip() for piece in re.split(r"\s{2,}|[\t;|]|,(?! )", text)]
    if len(pieces) > 1 and len(pieces) == width and (not is_marked or is_figure(pieces)[-1]):
        return True
    figures = is_figure(text.replace(";", " ").replace("|", " ").replace(",", " ").split() or [""])
    if is_marked:
        return False
    return 2 * figures.sum() >= len(figures) or (len(figures) == width and bool(figures.any()))


def _notes_below(grid: CellGrid) -> dict[int, list[str]]:
    start = max(grid.n_rows - HEAD_ROWS, 0)
    rows, width = grid.rows(start, grid.n_rows), len(grid.columns)
    end = len(rows)
    for place in reversed(range(1, len(rows))):
        if not any(cells := rows[place]) or is_rule(cells):
            continue
        if not is_note(cells, width, after_gap=True) or _is_like_those_above(grid, start + place):
            break
        follows_gap = not any(rows[place - 1]) or is_rule(rows[place - 1])
        is_last = not any(any(own) and not is_rule(own) for own in rows[place + 1 : end])
        if follows_gap or (is_last and _stands_out(cells, rows[:place])):
            end = place
    return {start + i: rows[i] for i in range(end, len(rows)) if any(rows[i])}


def _stands_out(cells: list[str], above: list[list[str]]) -> bool:
    """With no empty row above it, a note must look unlike a row whose other cells are missing."""
    if not is_note(cells, len(cells), after_gap=False):
        return False
    if sum(map(bool, cells)) > 1:
        return any(is_figure(row).any() for row in above[-5:])
    has_spaces = 2 * sum(" " in row[0] for row in above) > len(above)
    return bool(_MARKER.match("".join(cells))) or (len(cells) > 2 and not has_spaces)


def _is_like_those_above(grid: CellGrid, row: int) -> bool:
    """Whether the row's first cell occurs higher in its column, but perhaps for its digits."""
    cells = next(cells for cells in grid.columns if cells[row].as_py().strip())
    shapes = pc.replace_substring_regex(pc.utf8_trim_whitespace(cells[: row + 1]), "[0-9]+", "0")
    above = pc.equal(shapes[:row], shapes[row]).to_numpy()
    # Numbered footnotes resemble each other, but have nothing beside them.
    beside = (column[:row].filter(above) for column in grid.columns if column is not cells)
    return bool(above.any()) and any(map(has_values, beside))


def _interruptions(grid: CellGrid, source: str) -> list[int]:
    """Rules, comments, and the header again where two files were joined."""
    names = [name.strip() for name in grid.names]
    place = next((i for i, name in enumerate(names) if name), 0)
    first = grid.columns[place]
    found = np.flatnonzero(_begins_with(first, f"#-{grid.names[place][:1]}".encode()))
    if len(found):
        some = first.take(found)
        likely = pc.or_(pc.starts_with(some, "#"), pc.starts_with(some, "--"))
        found = found[pc.or_(likely, pc.equal(some, grid.names[place])).to_numpy()]
    ends = {0, grid.n_rows - 1}  # where rules of other kinds stand
    # Where many rows begin so, that is how the column's values are written.
    rows = {*found.tolist(), *ends} if len(found) <= max(HEAD_ROWS, grid.n_rows // 20) else ends
    left_out, headers, kept = [], [], []
    # Among words alone, a file with no header may well repeat its first row.
    may_repeat = len(found) and any(_are_values(own).any() for own in grid.rows(0, 3))
    for row in sorted(rows) if grid.n_rows else []:
        cells = grid.rows(row, row + 1)[0]
        is_comment = bool(re.fullmatch(COMMENT, cells[place]))
        if is_rule(cells) or (is_comment and sum(map(bool, cells)) == 1):
            left_out.append(row)
        elif may_repeat and cells == names and not _are_values(cells).any():
            headers.append(row)
        elif is_comment and cells[place].strip("#"):
            kept.append(row)
    if headers:
        warn(
            f"{source} repeats its header in {count(len(headers), 'row')}, which was left out: "
            f"see {grid.locate(headers[0])}."
        )
    if kept and 2 * len(found) < grid.n_rows:
        warn(
            f"{source} has {count(len(kept), 'row')} that begins like a comment but has cells like "
            f"data, which was kept: see {grid.locate(kept[0])}. Delete it if it is not data."
        )
    return left_out + headers


def _are_units(cells: list[str], below: list[list[str]]) -> bool:
    """Words above every column of numbers, and nothing like a level above the others."""
    cells = ["(thousands)" if _THOUSANDS.fullmatch(cell) else cell for cell in cells]
    if any(form_of(cell).decimals for cell in cells) or is_date(cells).any():
        return False
    if set(cells) <= {"", "-"}:  # no column has a unit
        return cells.count("-") > 1
    words = []
    for cell, column in zip(cells, zip(*below, strict=True), strict=True):
        if cell and cell in column:
            return False
        if (filled := [own for own in column if own]) and _are_values(filled).mean() > 0.5:
            words.append(cell)
        elif not (_UNIT.fullmatch(cell) or _FILLER.fullmatch(cell)):
            return False
    words = [word for word in words if not (is_gap(word) or _FILLER.fullmatch(word))]
    return any(map(_UNIT.fullmatch, words)) or len(set(words)) == len(words) > 1


def _empty_rows(grid: CellGrid) -> np.ndarray:
    rows = np.flatnonzero(_begins_with(grid.columns[0], _BLANKS))
    for cells in grid.columns:
        if not len(rows):
            break
        some = cells.take(rows)
        rows = rows[pc.or_(pc.equal(pc.binary_length(some), 0), pc.utf8_is_space(some)).to_numpy()]
    return rows


def _begins_with(cells: pa.ChunkedArray, wanted: bytes) -> np.ndarray:
    """A quick sieve, by each cell's first byte. That of an empty cell is 0."""
    passes = np.zeros(256, dtype=bool)
    passes[list(wanted)] = True
    return np.concatenate([passes[:0], *(passes.take(first_bytes(own)) for own in cells.chunks)])


def has_values(cells: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells), "")).as_py())
