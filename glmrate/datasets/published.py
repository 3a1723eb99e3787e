"""The small tables of published worked examples, which ship with the package."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from glmrate.errors import first_few, suggestion

_DETAILS = ["name", "origin", "description", "citation"]


def list_tables() -> pd.DataFrame:
    """List the tables that `load_table` reads.

    Returns
    -------
    DataFrame
        `name`, `origin`, `description` and `citation`. The origin is ``"published"``,
        ``"computed"`` (from the paper's data), ``"mixed"`` (some of each) or ``"invented"``
        (made up to try the paper's method).

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.datasets.list_tables().set_index("name").loc["holler_minimum_bias/data", "origin"]
    'published'
    """
    return pd.DataFrame(list(_manifest().values()), columns=_DETAILS)


def load_table(name: str) -> pd.DataFrame:
    """Read a table of a published worked example. No network is needed.

    Parameters
    ----------
    name : str
        A name from `list_tables`, as ``"example/table"``. ``"example"`` alone stands for
        ``"example/data"``.

    Returns
    -------
    DataFrame
        A fresh copy, whose ``attrs`` hold its `name`, `origin`, `description` and `citation`.

    Examples
    --------
    >>> import glmrate as gr
    >>> cells = gr.datasets.load_table("holler_minimum_bias/data")
    >>> int(cells["claims"].sum())
    268
    >>> cells.attrs["citation"]
    'Holler, K. D., Sommer, D. and Trahair, G. (1999)...'
    """
    entry = _find(str(name))
    text = dict.fromkeys(entry.get("text", []), str)
    table = pd.read_csv(_folder() / f"{entry['name']}.csv", dtype=text)
    table.attrs = {key: entry[key] for key in _DETAILS}
    return table


def _find(name: str) -> dict[str, Any]:
    manifest = _manifest()
    if entry := manifest.get(name) or manifest.get(f"{name}/data"):
        return entry
    near = [known for known in manifest if name in known]
    hint = f" Did you mean {first_few(near, 10)}?" if near else suggestion(name, manifest)
    raise ValueError(f"There is no table {name!r}.{hint} gr.datasets.list_tables() lists them all.")


@cache
def _manifest() -> dict[str, dict[str, Any]]:
    examples = tomllib.loads((_folder() / "manifest.toml").read_text(encoding="utf-8"))
    entries = (
        {"name": f"{folder}/{table}", "citation": example["citation"], **details}
        for folder, example in examples.items()
        for table, details in example["tables"].items()
    )
    return {entry["name"]: entry for entry in entries}


def _folder() -> Path:
    """A wheel has the tables beside this file, and a checkout has them at its top."""
    here = Path(__file__).resolve().parent
    return here / "tables" if (here / "tables").is_dir() else here.parents[1] / "datasets"
