"""Text in any usual encoding, as UTF-8."""

import codecs
import re

import numpy as np

from glmrate.errors import DataError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in [*range(1250, 1258), 874, 932, 949, 950]] + ["gb18030"]
_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøœùúûüÿß"
_SIGNS = "€£¥¢§°ºªµ²³½¼×±·–—‘’‚“”„«»…•™©®´¿¡‰\xa0"
# Other code pages, read as the Western one, give rare letters, runs of accents, signs inside
# words, or accents where no Western language has them.
_NOT_WESTERN = re.compile(
    rf"[^\0-\x7f{_LETTERS}{_SIGNS}]|[{_LETTERS}]{{4}}|(?<![a-z{_LETTERS}])[{_LETTERS}]{{3}}"
    rf"|[a-z][£¥³¿¡¼½±][a-z{_LETTERS}]|[£³][{_LETTERS}]|[ìò][a-z]{{2}}|ø[íá]|\bè[a-z]|ñs",
    re.IGNORECASE,
)
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")
_HEAD_BYTES = 4096
_SAMPLES = 500
_OPTION = "encoding= (--encoding)"


def as_utf8(content: bytes, source: str, encoding: str | None) -> bytes:
    """Without byte order marks, or the padding that old systems leave."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding := marked or encoding or _unmarked_utf16(content[:_HEAD_BYTES]):
        content = _decoded(content, encoding, source).encode(errors="replace")
    if _CONTROLS.search(content, 0, _HEAD_BYTES):
        raise DataError(
            f"{source} holds binary data in no format that can be read. Save it as CSV, Excel, "
            "Parquet, Feather, R, SAS or Stata."
        )
    if not content.isascii():
        # A file that was saved twice may have two marks.
        content = re.sub(
            rb"\A([\r\n]*)(?:\xef\xbb\xbf)+", rb"\1", content.removeprefix(codecs.BOM_UTF8)
        )
        try:
            content.decode()
        except UnicodeDecodeError:
            content = _from_code_page(content, source).encode()
    return content.replace(b"\0", b"").removesuffix(b"\x1a")


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < len(head) / 4 or min(even, odd) >= len(head) / 20:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decoded(content: bytes, encoding: str, source: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((content[: error.start].decode(encoding, "replace") + ".").splitlines())
        raise DataError(
            f"{source} is not {encoding} text: line {line:,} has the byte "
            f"0x{content[error.start]:02X}. Save it as UTF-8, or give its {_OPTION}."
        ) from None


def _from_code_page(content: bytes, source: str) -> str:
    sample = _accented_cells(content)
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return _decoded(content, "cp1252", source)
    if not _NOT_WESTERN.search(_mixed(sample)) or _is_mostly_utf8(sample):
        return _mixed(content)
    from charset_normalizer import from_bytes

    guess = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    encoding = guess.encoding if guess else "cp1252"
    text = _decoded(content, encoding, source)
    example = sample.decode(encoding, "replace").split("\n")[0]
    warn(
        f"{source} is not UTF-8 and does not name its code page. It was read as {encoding}, "
        f"which gives {example!r}. If that is wrong, give its {_OPTION}, such as cp1250."
    )
    return text


def _accented_cells(content: bytes) -> bytes:
    """Distinct cells that are not ASCII, from all through the file, one on a line."""
    places = np.flatnonzero(np.frombuffer(content, np.uint8) > 127)
    cells: dict[bytes, None] = {}
    for place in places[:: len(places) // _SAMPLES + 1].tolist():
        before = re.split(rb'[,;\t"\r\n]', content[max(place - 60, 0) : place])[-1]
        cells[before + re.split(rb'[,;\t"\r\n]', content[place : place + 60])[0]] = None
    return b"\n".join(cells)


def _is_mostly_utf8(sample: bytes) -> bool:
    text = sample.decode(errors="replace")
    return 5 * text.count("\ufffd") < len(re.findall(r"[^\0-\x7f]", text))


def _mixed(content: bytes) -> str:
    """UTF-8 with some Western bytes, as when two exports were joined."""
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
        content.decode(errors="surrogateescape"),
    )
