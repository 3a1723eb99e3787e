"""Splitting delimited text into cells, and refusing text that would split wrongly."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import pyarrow as pa
import pyarrow.csv as arrow_csv

from glmrate.data.parsing.numbers import is_figure
from glmrate.errors import DataError, count
from glmrate.io.tables.grid import HEAD_ROWS, CellGrid, find_header, is_note, warn_of_notes

MAX_COLUMNS = 16_384

# Commas come last: with decimal commas, a file may well split evenly at those too.
_SEPARATORS = "\t;|,"
_HEAD_BYTES = 1 << 20
_TAIL_BYTES = 1 << 12
_LINE_END = re.compile(rb"\r\n|\r|\n")
_EXCEL_HINT = re.compile(rb'"?sep=([ -~\t])"?[ \t;,]*(?=[\r\n])', re.IGNORECASE)


def split_cells(
    content: bytes, source: str, separator: str | None = None, header_row: int | None = None
) -> CellGrid:
    """Every cell of UTF-8 text, under its header. `source` names the file in messages."""
    if not content.endswith((b"\n", b"\r")):
        content += b"\n"
    if hint := _EXCEL_HINT.match(content):
        separator, content = separator or hint[1].decode(), content[hint.end() :]
    start = _start_of_line(content, header_row or 1)
    head = _head(content, start)
    separator = separator or _find_separator(head)
    if re.search(rf'{re.escape(separator)} +"', head):
        content = _without_padding(content.decode(), separator).encode()
    records = _first_records(head, separator)
    rows = [cells for _, cells in records]
    place = find_header(rows[:1] if header_row else rows, source)
    names = _fit_names(rows[place], rows[place + 1 :], source)
    first_line = (header_row or 1) + records[place][0]
    text = _Text(content, source, separator, len(names), first_line)
    if any("\n" in name or "\r" in name for name in names):  # wrapped, unless a quote is open
        list(islice(text.records(first=header_row or 1), place + 1))
    body = text.body()
    if not body:
        return CellGrid(names, [pa.chunked_array([], pa.string())] * len(names), str, separator)
    return CellGrid(names, text.split(body), text.locate, separator)


@dataclass
class _Text:
    """The lines below the header."""

    content: bytes
    source: str
    separator: str
    width: int
    first_line: int
    n_rows: int = 0

    def body(self) -> memoryview:
        """Without the blank lines and the remarks at the end."""
        content, notes = self.content, []
        start, end = _start_of_line(content, self.first_line), len(content)
        tail = content[max(start, end - _TAIL_BYTES) :].splitlines(keepends=True)
        for line in reversed(tail[1:]):
            text = line.decode().strip("\r\n")
            is_remark = self.width > 1 and self.separator not in text and '"' not in text
            if text.strip() and not (is_remark and is_note([text])):
                break
            end -= len(line)
            notes += [text.strip()] if text.strip(" \t`") else []
        if notes:
            warn_of_notes(notes[::-1], self.source)
        self.content = content if end == len(content) else content[:end]
        return memoryview(content)[start:end]

    def split(self, body: memoryview) -> list[pa.ChunkedArray]:
        quoted = b'"' in self.content
        try:
            table = self._parse(body, quoted)
        except pa.ArrowInvalid:
            table = self._parse_untidy(bytes(body), quoted)
        # A quote left open swallows the rows after it, and pyarrow does not object.
        if quoted and any(map(_spans_lines, table.columns)):
            self._check()
        self.n_rows = table.num_rows
        return table.columns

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
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )

    def _parse_untidy(self, body: bytes, quoted: bool) -> pa.Table:
        """Lines of only spaces and separators may be of any length."""
        blank = rb"(?<![^\r\n])[ \t%b]+(?![^\r\n])" % re.escape(self.separator.encode())
        empty_row = self.separator.encode() * (self.width - 1)
        try:
            return self._parse(re.sub(blank, lambda _: empty_row, body), quoted, 1 << 26)
        except pa.ArrowInvalid as error:
            self._check()
            raise DataError(f"{self.source} cannot be read as CSV: {error}") from None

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
    ends = list(islice(_LINE_END.finditer(head), 10 * HEAD_ROWS))
    is_all = start + len(head) == len(content) and len(ends) < 10 * HEAD_ROWS
    return (head if is_all or not ends else head[: ends[-1].end()]).decode(errors="ignore")


def _first_records(head: str, separator: str) -> list[tuple[int, list[str]]]:
    """Each with the number of lines up to its end."""
    reader = csv.reader(
        io.StringIO(_without_padding(head, separator), newline=""), delimiter=separator
    )
    records = []
    with suppress(csv.Error):  # a quote left open, which is reported later
        for cells in islice(reader, HEAD_ROWS):
            records.append((reader.line_num, cells))
    return records


def _find_separator(head: str) -> str:
    """The one that splits most lines into the same number of cells."""
    scores = {}
    for separator in filter(head.__contains__, _SEPARATORS):
        rows = [cells for _, cells in _first_records(head, separator) if "".join(cells).strip()]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if widths and not (separator == "\t" and head.count("\t") == head.count(",\t")):
            lines = max(widths.values())
            first = next(cells for cells in rows if len(cells) > 1)
            # Lines that split only inside their numbers are one column, or split elsewhere.
            if separator != "," or len(rows[0]) > 1 or not is_figure([",".join(first)])[0]:
                scores[separator] = (not is_figure(first).any() or len(rows[0]) > 1, lines)
            else:
                scores.setdefault("\t", (False, 0))
    return max(scores, key=scores.__getitem__, default=",")


def _without_padding(text: str, separator: str) -> str:
    """Spaces before an opening quote would make it part of the cell."""
    mark = re.escape(separator)
    if separator == " " or not re.search(rf'{mark} +"', text):
        return text
    return re.sub(rf'(?<![^\r\n{mark}]) *("[^"]*(?:""[^"]*)*")', r"\1", text)


def _fit_names(names: list[str], rows: list[list[str]], source: str) -> list[str]:
    """The header, or else the rows, may end with spare separators."""
    if len(names) > MAX_COLUMNS:
        raise DataError(
            f"{source} has {len(names):,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Are its line ends missing?"
        )
    rows = [cells for cells in rows if "".join(cells).strip()]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(names)
    shorter = min(width, len(names))
    if any("".join(cells[shorter:]).strip() for cells in [names, *rows]) or width > MAX_COLUMNS:
        return names
    return (names + [""] * width)[:width]


def _spans_lines(cells: pa.ChunkedArray) -> bool:
    texts = (chunk.buffers()[2].to_pybytes() for chunk in cells.chunks if chunk.buffers()[2])
    return any(b"\n" in text or b"\r" in text for text in texts)
