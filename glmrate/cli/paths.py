"""Opening a command's files, and checks on them that are made before the work starts."""

from pathlib import Path
from typing import Any

import glmrate as gr

MODEL_HELP = "a saved model or plan, a plan's workbook, or its folder of CSV files"


def open_model(path: str) -> Any:
    file = Path(path).expanduser()
    if file.is_dir():
        return gr.RatingPlan.from_csv(path)
    is_workbook = file.suffix.lower() in (".xlsx", ".xlsm")
    return gr.RatingPlan.from_excel(path) if is_workbook else gr.load(path)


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
