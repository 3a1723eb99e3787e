"""Where a partition's arrays stay between passes: in memory, or in a file that is mapped back."""

import mmap
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from dataclasses import dataclass
from typing import Any

_ALIGNMENT = 64


@dataclass(frozen=True)
class InMemory:
    value: Any
    size: int

    def load(self) -> Any:
        return self.value

    def __sizeof__(self) -> int:
        return self.size  # a worker decides by this when to spill


@dataclass(frozen=True)
class OnDisk:
    """The system keeps the file in memory while there is room, so loading copies nothing."""

    outline: bytes
    path: str
    spans: list[tuple[int, int]]

    def load(self) -> Any:
        with open(self.path, "rb") as file:
            whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        return pickle.loads(self.outline, buffers=[whole[a:b] for a, b in self.spans])


class Folder:
    """A temporary folder, which is removed with the last value that needs it."""

    def __init__(self, parent: str | None) -> None:
        self.path = tempfile.mkdtemp(prefix="glmrate-", dir=parent)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def store(folder: str | None, limit: int, value: Any) -> InMemory | OnDisk:
    """With a `folder`, a value of more than `limit` bytes goes there."""
    import cloudpickle

    buffers: list[pickle.PickleBuffer] = []
    outline = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    size = sum(buffer.raw().nbytes for buffer in buffers)
    if folder is None or size <= limit:
        return InMemory(value, size + len(outline))
    path, spans = os.path.join(folder, uuid.uuid4().hex), []
    with open(path, "wb") as file:
        for buffer in buffers:
            start = file.seek(-file.tell() % _ALIGNMENT, os.SEEK_CUR)
            spans.append((start, start + file.write(buffer.raw())))
    return OnDisk(outline, path, spans)
