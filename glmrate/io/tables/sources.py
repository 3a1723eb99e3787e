"""A file's bytes, unpacked, and the format that they are in."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa

from glmrate._archives import check_expansion
from glmrate._files import StrPath
from glmrate.errors import DataError, first_few, suggestion

PARQUET_SUFFIXES = (".parquet", ".pq")

_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
# A CSV header may begin with the same letters as a binary file, but has no zero byte.
_FORMATS = {
    rb"PAR1.*?\0": "Parquet",
    rb"ARROW1\0|FEA1.*?\0": "Feather",
    rb"\0{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "Stata",
    rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0": "R data",
    rb"A\r?\n[23]\r?\n(\d{6}\r?\n){2}": "R data",
    rb"(\xef\xbb\xbf)?(\s|%[^\n]*+)*+(?i:@relation)\s": "ARFF",
    rb"PK\x03\x04": "xlsx",
    rb"\xd0\xcf\x11\xe0": "xls",
}
_NOT_READ = {
    rb"%PDF-": "a PDF document",
    rb"\$FL[23]@": "an SPSS file",
    rb"SQLite format 3": "a database",
    rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*((\[\s*)?\{\s*"|\[\s*\[\s*["\d])': "JSON",
    rb"Obj\x01": "an Avro file",
    rb"ORC.{0,64}[\0-\x08]": "an ORC file",
    rb"\xff\xff\xff\xff.{4}\x10\0\0\0": "an Arrow stream",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05][\x95c}\](]": "a Python pickle",
    rb"\0\x01\0\0Standard (Jet|ACE) DB": "an Access database",
    rb".{8}DUCK.\0": "a DuckDB database",
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{8}\0\0": "a dBase table",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb".{40}ASCII SPSS PORT FILE": "an SPSS portable file",
    rb"\x0b\x0e\x0a[\x0c\xc1\xcd]": "an R qs file",
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive",
    rb"Rar!\x1a\x07": "a RAR archive",
    rb".{257}ustar[\0 ]": "a tar archive",
    rb"\{\\rtf": "an RTF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a.{0,64}\0": "a picture",
    rb"version https://git-lfs": "a Git LFS pointer to a file",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file",
}
_OTHER_ZIPS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers file",
}
_CHUNK = 1 << 24


class _MissingFileError(DataError, FileNotFoundError):
    """Callers may catch a missing file as either."""


def read_source(path: StrPath) -> tuple[bytes, str, str]:
    """The file's unpacked bytes, their format, and the file's name for messages."""
    content, source = _content(path)
    try:
        content, was_zipped = _unpacked(content, source), content.startswith(b"PK")
        if was_zipped and not content.startswith(b"PK"):  # R's files are compressed themselves
            content = _unpacked(content, source)
    except DataError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(f"{source} is a damaged archive or Excel workbook: {error}") from None
    for mark, kind in _NOT_READ.items():
        if re.match(mark, content[:1024], re.DOTALL):
            raise DataError(f"{source} is {kind}, which cannot be read. Save it as CSV or .xlsx.")
    named = "Parquet" if content and Path(path).suffix.lower() in PARQUET_SUFFIXES else "text"
    marked = (kind for mark, kind in _FORMATS.items() if re.match(mark, content, re.DOTALL))
    return content, next(marked, named), source


def _content(path: StrPath) -> tuple[bytes, str]:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be the name of a file, not a {type(path).__name__}.")
    file, source = Path(os.path.expanduser(path)), f"The file {os.fspath(path)!r}"
    try:
        return file.read_bytes(), source
    except FileNotFoundError:
        hint = suggestion(file.name, (other.name for other in file.parent.glob("*")))
        raise _MissingFileError(f"{source} does not exist.{hint}") from None
    except OSError as error:
        raise DataError(f"{source} cannot be read: {error.strerror}.") from None


def _unpacked(content: bytes, source: str) -> bytes:
    for mark, opener in _OPENERS.items():
        if re.match(mark, content):
            return _read_within_limit(opener(io.BytesIO(content)), len(content), source)
    if not content.startswith(b"PK\x03\x04"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names:
            raise DataError(f"{source} is a binary workbook (.xlsb). Save it as .xlsx or CSV.")
        if other := next((kind for name, kind in _OTHER_ZIPS.items() if name in names), None):
            raise DataError(f"{source} is {other}, which cannot be read. Save it as CSV or .xlsx.")
        if "[Content_Types].xml" in names or "mimetype" in names:
            return content
        files = [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
        if len(files) != 1:
            raise DataError(
                f"{source} is a zip archive of {len(files)} files ({first_few(files)}). "
                "Unpack it, and name one."
            )
        check_expansion(len(content), archive.getinfo(files[0]).file_size, source)
        return _read_within_limit(archive.open(files[0]), len(content), source)


def _read_within_limit(stream: Any, packed: int, source: str) -> bytes:
    whole = io.BytesIO()
    with stream:
        while chunk := stream.read(_CHUNK):
            check_expansion(packed, whole.tell() + len(chunk), source)
            whole.write(chunk)
    return whole.getvalue()
