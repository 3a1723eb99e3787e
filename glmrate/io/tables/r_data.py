"""A data frame from R's .rds and .rda files. The rdata package parses them, and runs no R code."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.parsing.charsets import as_utf8
from glmrate.errors import DataError, first_few, suggestion, warn

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3  # among a string's flags
_MISSING_INTEGER64 = np.iinfo(np.int64).min


def read_r(
    content: bytes, source: str, wanted: str | int | None, encoding: str | None
) -> pd.DataFrame:
    """`wanted` chooses among several data frames, by name or by place."""
    try:
        from rdata.parser import parse_data
    except ImportError:
        raise DataError(
            f'{source} is an R data file, which needs an extra: pip install "glmrate[r]"'
        ) from None
    parsed = parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    reader = _Reader(source, encoding)
    frames = reader.frames(parsed.object, "")
    if not frames:
        raise DataError(
            f"{source} is an R data file with no data frame in it. In R, save as.data.frame(x)."
        )
    names = list(frames)
    if wanted is None and len(names) > 1:
        warn(
            f"{source} has the data frames {first_few(names)}. Only {names[0]!r} was read. "
            "Choose one with sheet= (--sheet)."
        )
    name = dict(enumerate(names)).get(wanted or 0, wanted)  # type: ignore[arg-type]
    if name not in frames:
        hint = suggestion(str(name), names) or f" It has {first_few(names, 12)}."
        raise DataError(f"{source} has no data frame {wanted!r}.{hint}")
    return reader.frame(frames[str(name)])


class _Reader:
    def __init__(self, source: str, encoding: str | None) -> None:
        self._source, self._encoding = source, encoding

    def frames(self, node: Any, name: str) -> dict[str, Any]:
        """The data frames among a workspace's objects, or in a list, by name."""
        kind = node.info.type.name
        if kind == "LIST":
            members = list(_pairs(node).items())
        elif kind != "VEC":
            return {}
        elif "data.frame" in self._attribute(node, "class"):
            return {name: node}
        else:
            labels = self._attribute(node, "names") or range(1, len(node.value) + 1)
            prefix = f"{name}$" if name else ""
            members = [(f"{prefix}{a}", b) for a, b in zip(labels, node.value, strict=True)]
        return {a: b for label, own in members for a, b in self.frames(own, label).items()}

    def frame(self, node: Any) -> pd.DataFrame:
        names, columns, unread = [], [], []
        rows = _pairs(node.attributes).get("row.names")
        if rows is not None and rows.info.type.name == "STR":
            labels = self._texts(rows)
            if not all(label and label.isdecimal() for label in labels):
                names, columns = ["Unnamed: 0"], [pd.Series(labels)]
        for name, own in zip(self._attribute(node, "names"), node.value, strict=True):
            if (column := self._column(own)) is None:
                unread.append(name)
            else:
                names, columns = [*names, name or f"Unnamed: {len(names)}"], [*columns, column]
        if unread:
            warn(
                f"{self._source} has columns with more than one number or text a row, which were "
                f"left out: {first_few(unread)}."
            )
        return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)

    def _column(self, node: Any) -> pd.Series | None:
        kind, classes = node.info.type.name, self._attribute(node, "class")
        shape = _pairs(node.attributes).get("dim")
        if kind not in ("STR", "LGL", "INT", "REAL") or (shape and np.prod(shape.value[1:]) != 1):
            return None
        if kind == "STR":
            return pd.Series(self._texts(node))
        values, gaps = np.array(np.ma.filled(node.value, 0)), np.ma.getmaskarray(node.value)
        if "factor" in classes:
            places, levels = pd.factorize(pd.Series(self._attribute(node, "levels")))
            codes = np.append(-1, places)[values.astype(np.intp)]  # R counts from 1, and NA is 0
            return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
        if "Date" in classes or "POSIXct" in classes:
            return self._moments(node, np.where(gaps, np.nan, values), "Date" in classes)
        if "integer64" in classes:  # kept in the bits of a float
            values = values.astype(np.float64).view(np.int64)
            gaps = values == _MISSING_INTEGER64
        elif kind == "REAL":
            # R's NA is a NaN with a signal in it, which arithmetic would warn of.
            return pd.Series(np.where(gaps | np.isnan(values), np.nan, values))
        column = pd.Series(values.astype(bool if kind == "LGL" else np.int64))
        return column.convert_dtypes().mask(gaps) if gaps.any() else column

    def _moments(self, node: Any, numbers: np.ndarray, in_days: bool) -> pd.Series:
        """Times are on the clock of the column's own zone, or else in UTC."""
        known = np.isfinite(numbers)
        numbers = np.where(known, numbers, 0)
        ticks = np.round((np.floor(numbers) * 86_400 if in_days else numbers) * 1e6)
        moments = pd.Series(ticks.astype(np.int64).view("datetime64[us]")).where(known)
        zone = next(iter(self._attribute(node, "tzone")), None)
        if in_days or not zone:
            return moments
        return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)

    def _attribute(self, node: Any, name: str) -> list[Any]:
        found = _pairs(node.attributes).get(name)
        return [] if found is None or found.info.type.name != "STR" else self._texts(found)

    def _texts(self, node: Any) -> list[str | None]:
        cells = [(own.value, own.info.gp & (_LATIN_1 | _UTF_8)) for own in node.value]
        texts = {cell: self._text(*cell) for cell in dict.fromkeys(cells)}
        return [texts[cell] for cell in cells]

    def _text(self, raw: bytes | None, flags: int) -> str | None:
        if raw is None or raw.isascii() or flags == _UTF_8:
            return None if raw is None else raw.decode(errors="replace")
        if flags == _LATIN_1:  # R takes it as the Windows code page that extends it
            return raw.decode("cp1252", "replace")
        return as_utf8(raw, self._source, self._encoding).decode()


def _pairs(node: Any) -> dict[str, Any]:
    """A linked list of R's, by its tags."""
    found = {}
    while node is not None and node.info.type.name == "LIST":
        if (tag := node.tag) is not None:
            symbol = tag.referenced_object if tag.info.type.name == "REF" else tag
            found[symbol.value.value.decode(errors="replace")] = node.value[0]
        node = node.value[1]
    return found
