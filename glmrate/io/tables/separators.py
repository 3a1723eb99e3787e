"""What stands between the cells of a text file, as its first lines show."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from glmrate.data.parsing.dates import is_date
from glmrate.data.parsing.numbers import is_figure
from glmrate.errors import warn
from glmrate.io.tables.grid import HEAD_ROWS, is_rule
from glmrate.io.tables.remarks import COMMENT

# Commas come last: with decimal commas, a file may well split evenly at those too.
_SEPARATORS = "\t;|,"
_QUOTED = r'"[^"]*(?:""[^"]*)*"'


def outline(head: str) -> list[str]:
    """The lines that may be rows, with one quote in place of each quoted text."""
    lines = re.sub(_QUOTED, '"', head).replace("\r", "\n").split("\n")
    rows = (own for own in lines if own.strip() and not re.fullmatch(COMMENT, own))
    return list(islice((line for line in rows if not is_rule([line])), HEAD_ROWS))


def splits_at_spaces(lines: list[str], n_names: int | None) -> bool:
    """`n_names` is the number of columns, for a file that has no header."""
    rows = [line.split() for line in lines]
    if rows and len(rows[0]) > 1 and set(rows[0]) == {'"'} and "\t" not in lines[0]:
        return True
    width = n_names or Counter(map(len, rows[1:])).most_common(1)[0][0] if rows[1:] else 0
    fits = (i for i, row in enumerate(rows) if len(row) == width or row == ['"'] * (width - 1))
    if width < 2 or (top := next(fits, None)) is None:
        return False
    if top and len(rows[top - 1]) == width - 1 and is_figure(rows[top])[0]:
        top -= 1  # above row names
    body = slice(top + (n_names is None), None)
    # Only a comma between digits may be part of a cell.
    if any("\t" in line for line in lines[top:]) and not _mixes_tabs(lines):
        return False
    if any(re.search(r"[;|]|(?<!\d),|,(?!\d)|,\d+,", line) for line in lines[top:]):
        return False
    if 2 * sum(len(row) == width for row in rows[body]) <= len(rows[body]):
        return False
    if n_names or '"' in rows[top]:
        return True
    if (is_figure(lines[body]) | is_date(lines[body])).all():  # as 1 000 or 1 Jan 2024
        return False
    has_figures = is_figure([cell for row in rows[body] for cell in row]).any()
    if width > 2:
        return bool(has_figures) or all(len(row) == width for row in rows)
    # One column of 'Group 1' and 'Group 2' has a space in each line too.
    is_varied = len({row[0] for row in rows[body]}) > 1
    return bool(has_figures and is_varied and not is_figure(rows[top]).any())


def _mixes_tabs(lines: list[str]) -> bool:
    """Whether the lines split evenly only if tabs and spaces both part cells."""
    if len({len(line.split()) for line in lines}) > 1:
        return False
    if len({line.count("\t") for line in lines}) == 1:
        return False
    return len({line.count("\t") for line in lines if is_figure(line.split()).any()}) > 1


def is_aligned(lines: list[str]) -> bool:
    """Whether spaces pad the cells. Otherwise two together have an empty cell between them."""
    widths = [len(line.split(" ")) for line in lines]
    words = {len(line.split()) for line in lines[1:]}
    is_padded = any("  " in line or line != line.strip(" ") for line in lines)
    return is_padded and (len(set(widths)) > 1 or words == {len(lines[0].split())})


def single_spaced(content: bytes) -> bytes:
    pattern = rb"(%b)|(?<![^\r\n]) +| +(?= |[\r\n])" % _QUOTED.encode()
    if b"\t" in content:
        content = re.sub(rb"(%b)|\t" % _QUOTED.encode(), lambda found: found[1] or b" ", content)
    return re.sub(pattern, rb"\1", content)


def query_one_column(lines: list[str], source: str) -> None:
    """Warn of lines that seem to hold several values, with nothing known between them."""
    if len(lines) < 2 or (is_figure(lines[1:]) | is_date(lines[1:])).mean() > 0.5:
        return
    is_fixed = len(set(map(len, lines))) == 1 and len(lines[0]) > 7 and re.search(r"\d", lines[0])
    is_spaced = " " in lines[0] and 2 * sum("  " in line.strip() for line in lines) > len(lines)
    has_figures = all(is_figure(line.split()).sum() > 1 for line in lines[1:])
    has_sign = any(all(sign in line for line in lines) for sign in "~^:¦\x1f")
    if is_fixed or is_spaced or has_figures or has_sign:
        warn(
            f"{source} was read as one column, since no separator was found in lines such as "
            f"{lines[1][:80]!r}. Give separator= (--separator), or read columns of fixed width "
            "with pandas.read_fwf."
        )


def first_records(head: str, separator: str) -> list[tuple[int, list[str]]]:
    """Each with the number of lines up to its end."""
    reader = csv.reader(
        io.StringIO(without_padding(head, separator), newline=""), delimiter=separator
    )
    records = []
    with suppress(csv.Error):  # a quote left open, which is reported later
        for cells in islice(reader, HEAD_ROWS):
            records.append((reader.line_num, cells))
    return records


def find_separator(head: str) -> str:
    """The one that splits most lines into the same number of cells."""
    scores = {}
    for separator in filter(head.__contains__, _SEPARATORS):
        rows = [cells for _, cells in first_records(head, separator) if "".join(cells).strip()]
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


def without_padding(text: str, separator: str) -> str:
    """Spaces before an opening quote would make it part of the cell."""
    mark = re.escape(separator)
    if separator == " " or ' "' not in text or not re.search(rf'{mark} +"', text):
        return text
    return re.sub(rf'(?<![^\r\n{mark}]) *("[^"]*(?:""[^"]*)*")', r"\1", text)
