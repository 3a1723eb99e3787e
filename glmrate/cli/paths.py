"""Checks on a command's files, made before the work starts."""

from pathlib import Path


def check_output(out: str | None, *inputs: str) -> None:
    if out is None:
        return
    target = Path(out).expanduser()
    if target.is_dir():
        raise ValueError(f"--out {out} is a folder. Give a file's name.")
    if not target.parent.is_dir():
        raise ValueError(f"--out {out} is in a folder that does not exist.")
    for source in (Path(name).expanduser() for name in inputs):
        if target.exists() and source.exists() and target.samefile(source):
            raise ValueError(f"--out {out} is also an input, which would be lost. Name a new file.")
