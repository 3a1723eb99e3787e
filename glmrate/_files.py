"""Atomic writes: a file is either the old one or the whole new one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

StrPath = str | os.PathLike[str]


@contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, and move it there only if the block succeeds."""
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():
        # A device or a pipe cannot be replaced, and a folder fails here with the usual error.
        with given.open("wb") as stream:
            yield stream
        return
    target = given.resolve()  # write through a link, not over it
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(scratch)):
            raise
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        if scratch.exists():
            scratch.unlink()
