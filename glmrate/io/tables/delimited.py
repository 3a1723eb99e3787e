"""Splitting delimited text into cells, and refusing text that would split wrongly."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from glmrate.data.parsing.numbers import is_figure, plain_integers
from glmrate.errors import DataError, count, warn
from glmrate.io.tables.grid import HEAD_ROWS, CellGrid, check_names, find_header, is_rule
from glmrate.io.tables.remarks import COMMENT, ROW_COUNT, is_note, warn_of_notes
from glmrate.io.tables.separators import (
    find_separator,
    first_records,
    is_aligned,
    outline,
    query_one_column,
    single_spaced,
    splits_at_spaces,
    without_padding,
)

MAX_COLUMNS = 16_384

_HEAD_BYTES = 1 << 20
_TAIL_BYTES = 1 << 12
_LINE_END = re.compile(rb"\r\n|\r|\n")
_EXCEL_HINT = re.compile(rb'"?sep=([ -~\t])"?[ \t;,]*(?=[\r\n])', re.IGNORECASE)
_ASIDE = re.compile(  # a quoted cell is matched only to pass over the lines inside it
    rb'("[^"]*")|(?<![^\r\n])(?:%b|[ +|]*+[-=_]{3}[-=_+|: ]*+)(?![^\r\n])' % COMMENT.encode()
)


def split_cells(
    content: bytes,
    source: str,
    separator: str | None = None,
    header_row: int | None = None,
    names: Sequence[str] | None = None,
) -> CellGrid:
    """Every cell of UTF-8 text, under its header. `source` names the file in messages."""
    if not content.endswith((b"\n", b"\r")):
        content += b"\n"
    if hint := _EXCEL_HINT.match(content):
        separator, content = separator or hint[1].decode(), content[hint.end() :]
    head = _head(content, _start_of_line(content, header_row or 1))
    lines, is_found = outline(head), separator is None
    n_names = None if names is None or header_row else len(names)
    separator = separator or (" " if splits_at_spaces(lines, n_names) else find_separator(head))
    if separator == " " and (is_aligned(lines) or (is_found and "\t" in "".join(lines))):
        content = single_spaced(content)
        head = _head(content, _start_of_line(content, header_row or 1))
        lines = outline(head)
    elif re.search(rf'{re.escape(separator)} +"', head):
        content = without_padding(content.decode(), separator).encode()
    records = first_records(head, separator)
    rows, first_line, has_row_names = [cells for _, cells in records], 1, False
    if n_names and lines:
        place, found = -1, [""] * _usual_width(rows, n_names)
    else:
        has_row_names = _has_row_names(rows, lines, separator, source)
        top = rows[:1] if header_row or has_row_names else rows
        place = find_header(_without_titles(top) if separator == " " else top, source)
        found = _fit_names([""] * has_row_names + rows[place], rows[place + 1 :], source)
        first_line = (header_row or 1) + records[place][0]
    if is_found and len(found) == 1 and names is None:
        query_one_column(lines, source)
    text = _Text(content, source, separator, len(found), first_line)
    if any("\n" in name or "\r" in name for name in found):  # wrapped, unless a quote is open
        list(islice(text.records(first=header_row or 1), place + 1))
    if names is not None:
        own = check_names(names, len(found) - has_row_names, source)
        found = [""] * has_row_names + own
    body = text.body()
    if not body:
        return CellGrid(found, [pa.chunked_array([], pa.string())] * len(found), str, separator)
    columns = text.split(body, _quoted_columns(lines, separator, len(found), not n_names))
    if has_row_names and _are_row_numbers(columns[0]):
        found, columns = found[1:], columns[1:]
    return CellGrid(found, columns, text.locate, separator)


def _usual_width(rows: list[list[str]], default: int) -> int:
    widths = Counter(len(cells) for cells in rows if "".join(cells).strip())
    return widths.most_common(1)[0][0] if widths else default


def _without_titles(rows: list[list[str]]) -> list[list[str]]:
    """Split at its spaces, a title may have more cells than the header."""
    width = _usual_width(rows, 0)
    first = next((i for i, cells in enumerate(rows) if len(cells) == width), 0)
    return rows if not rows or is_figure(rows[first]).any() else [[]] * first + rows[first:]


def _has_row_names(rows: list[list[str]], lines: list[str], separator: str, source: str) -> bool:
    """R's write.table has no name above the row names, so its header is one cell short."""
    body = [cells for cells in rows[1:] if cells]
    if not body or any(len(cells) != len(rows[0]) + 1 for cells in body) or not rows[0]:
        return False
    labels = [cells[0] for cells in body]
    if len(set(labels)) < len(labels) or not any(cells[-1].strip() for cells in body):
        return False
    if not is_figure(body[0]).any() or (len(rows[0]) == 1 and labels[0] != "1"):
        return False  # a title above the header
    is_quoted = set(lines[0].split(separator)) == {'"'} and all(own[0] == '"' for own in lines)
    if not is_quoted and not (separator in "\t " and all(map(str.isdecimal, labels))):
        return False
    if not is_quoted or separator == ",":
        warn(
            f"{source} has one name too few in its header. The first cell of each line was taken "
            "as a row name, as R writes them. If another name is missing, add it."
        )
    return True


def _are_row_numbers(cells: pa.ChunkedArray) -> bool:
    numbers = plain_integers(cells)
    return numbers is not None and np.array_equal(numbers, np.arange(1, len(cells) + 1))


def _quoted_columns(lines: list[str], separator: str, width: int, has_header: bool) -> list[int]:
    """Those whose text is always in quotes. There a bare NA is R's missing value."""
    rows = [line.split(separator) for line in lines]
    top = next((i for i, cells in enumerate(rows) if set(cells) == {'"'}), None)
    if has_header and top is None:
        return []
    rows = [cells for cells in rows[(top or 0) + 1 if has_header else 0 :] if len(cells) == width]
    kinds = [set(cells) for cells in zip(*rows, strict=True)]
    quoted = [place for place, own in enumerate(kinds) if own <= {'"', "NA"}]
    return quoted if any('"' in kinds[place] for place in quoted) else []


@dataclass
class _Text:
    """The lines below the header."""

    content: bytes
    source: str
    separator: str
    width: int
    first_line: int
    n_rows: int = 0
    marks_na: bool = False  # whether a bare NA is parsed as null

    def body(self) -> memoryview:
        """Without the blank lines and the remarks at the end."""
        content, notes = self.content, []
        start, end = _start_of_line(content, self.first_line), len(content)
        tail = content[max(start, end - _TAIL_BYTES) :].splitlines(keepends=True)
        texts, size, pending = [line.decode(errors="ignore").strip("\r\n") for line in tail], 0, []
        for place in reversed(range(1, len(tail))):
            size, text = size + len(tail[place]), texts[place]
            if text.strip() and not self._is_note(text, after_gap=True):
                break
            pending += [text] if text.strip() else []
            # Some lines are remarks only if an empty line parts them from the table.
            if not text.strip() or all(self._is_note(own, after_gap=False) for own in pending):
                notes += [
                    own.strip() for own in pending if own.strip(" \t`") and not is_rule([own])
                ]
                end, pending = len(content) - size, []
        if notes:
            warn_of_notes(notes[::-1], self.source)
        self.content = content if end == len(content) else content[:end]
        return memoryview(content)[start:end]

    def _is_note(self, line: str, *, after_gap: bool) -> bool:
        if self.width == 1 or line.count('"') % 2:
            return False
        if ROW_COUNT.fullmatch(line.strip()):  # between spaces, it may split as a row does
            return True
        cells = next(csv.reader([line], delimiter=self.separator))
        if len(cells) == self.width or not "".join(cells).strip():
            return False
        if self.separator == " ":
            cells = [line]
        if not (is_rule(cells) or is_note(cells, self.width, after_gap=after_gap)):
            return False
        # A row that was cut short begins as other rows do.
        return self.content.count(f"\n{cells[0]}{self.separator}".encode()) <= (len(cells) > 1)

    def split(self, body: memoryview, quoted_columns: Sequence[int]) -> list[pa.ChunkedArray]:
        quoted, self.marks_na = b'"' in self.content, bool(quoted_columns)
        try:
            table = self._parse(body, quoted)
        except pa.ArrowInvalid:
            table = self._parse_untidy(bytes(body), quoted)
        # A quote left open swallows the rows after it, and pyarrow does not object.
        if quoted and any(map(_spans_lines, table.columns)):
            self._check()
        self.n_rows = table.num_rows
        return [
            cells.fill_null("" if place in quoted_columns else "NA") if cells.null_count else cells
            for place, cells in enumerate(table.columns)
        ]

    def locate(self, row: int) -> str:
        if self._line_count == self.n_rows:
            return f"line {self.first_line + row:,} of the file"
        lines = (line for line, cells in self.records(strict=False) if self._is_row(cells))
        return f"line {next(islice(lines, row, None), self.first_line + row):,} of the file"

    def records(
        self, first: int | None = None, *, strict: bool = True
    ) -> Iterator[tuple[int, list[str]]]:
        """Each record with the line where it starts. Slow, but it can be strict about quotes."""
        line = first = first or self.first_line
        stream = io.BytesIO(self.content)
        stream.seek(_start_of_line(self.content, first))
        lines = io.TextIOWrapper(stream, "utf-8", newline="")
        reader = csv.reader(lines, delimiter=self.separator, strict=strict)
        try:
            for cells in reader:
                yield line, cells
                line = first + reader.line_num
        except csv.Error as error:
            raise DataError(
                f"{self.source} has a cell that does not end properly, from line {line:,} "
                f"({error}). Close its quotes, and write a quote inside it twice."
            ) from None

    @cached_property
    def _line_count(self) -> int:
        ends = self.content.count(b"\n") + self.content.count(b"\r") - self.content.count(b"\r\n")
        return ends - self.first_line + 1

    def _is_row(self, cells: list[str]) -> bool:
        return bool(cells) or self.width == 1

    def _parse(self, body: bytes | memoryview, quoted: bool, block: int = 1 << 20) -> pa.Table:
        names = [str(place) for place in range(self.width)]
        return arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            arrow_csv.ReadOptions(
                column_names=names, block_size=block, use_threads=len(body) > block
            ),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=quoted,
                ignore_empty_lines=self.width > 1,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                check_utf8=False,
                null_values=["NA"],
                strings_can_be_null=self.marks_na,
                quoted_strings_can_be_null=False,
            ),
        )

    def _parse_untidy(self, body: bytes, quoted: bool) -> pa.Table:
        """Comments, rules, and lines of only spaces and separators may be of any length."""
        start = len(self.content) - len(body)
        body = _ASIDE.sub(self._unless_aside, body)
        self.content = self.content[:start] + body
        blank = rb"(?<![^\r\n])[ \t%b]+(?![^\r\n])" % re.escape(self.separator.encode())
        empty_row = self.separator.encode() * (self.width - 1)
        try:
            return self._parse(re.sub(blank, lambda _: empty_row, body), quoted, 1 << 26)
        except pa.ArrowInvalid as error:
            self._check()
            raise DataError(f"{self.source} cannot be read as CSV: {error}") from None

    def _unless_aside(self, found: re.Match[bytes]) -> bytes:
        """A line of the table's width is left for `without_remarks` to judge."""
        is_row = found[0].count(self.separator.encode()) == self.width - 1
        return found[0] if found[1] or is_row else b""

    def _check(self) -> None:
        for line, cells in self.records():
            if len(cells) != self.width and any(map(str.strip, cells)):
                raise DataError(
                    f"{self.source} has {count(len(cells), 'cell')} on line {line:,}, but "
                    f"{count(self.width, 'name')} in its header: "
                    f"{self.separator.join(cells)[:80]!r}. Put a cell that holds "
                    f"{self.separator!r} in double quotes. If the separator or the header was "
                    "mistaken, give separator= or header_row= (--separator, --header-row)."
                )


def _start_of_line(content: bytes, line: int) -> int:
    if line == 1:
        return 0
    end = next(islice(_LINE_END.finditer(content), line - 2, None), None)
    return len(content) if end is None else end.end()


def _head(content: bytes, start: int) -> str:
    head = content[start : start + _HEAD_BYTES]
    # A short stretch usually has all the lines that are needed.
    for size in (_HEAD_BYTES >> 3, _HEAD_BYTES):
        if len(lines := head[:size].splitlines(keepends=True)) > 10 * HEAD_ROWS:
            break
    is_cut = start + min(size, len(head)) < len(content) and len(lines) > 1
    return b"".join(lines[: len(lines) - is_cut][: 10 * HEAD_ROWS]).decode(errors="ignore")


def _fit_names(names: list[str], rows: list[list[str]], source: str) -> list[str]:
    """The header, or else the rows, may end with spare separators."""
    if len(names) > MAX_COLUMNS:
        raise DataError(
            f"{source} has {len(names):,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Are its line ends missing?"
        )
    rows = [cells for cells in rows if "".join(cells).strip()]
    width = _usual_width(rows, len(names))
    shorter = min(width, len(names))
    if any("".join(cells[shorter:]).strip() for cells in [names, *rows]) or width > MAX_COLUMNS:
        return names
    return (names + [""] * width)[:width]


def _spans_lines(cells: pa.ChunkedArray) -> bool:
    texts = (chunk.buffers()[2].to_pybytes() for chunk in cells.chunks if chunk.buffers()[2])
    return any(b"\n" in text or b"\r" in text for text in texts)
