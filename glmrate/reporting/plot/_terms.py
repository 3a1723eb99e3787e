"""One factor's rows of a table of relativities, ready to draw."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate.errors import DataError, first_few, suggestion
from glmrate.reporting.plot._style import require_columns

_SCALES = {
    "relativity": "Relativity",
    "odds ratio": "Odds ratio",
    "amount": "Amount added",
    "linear predictor": "Effect on the linear predictor",
}


@dataclass(frozen=True)
class Term:
    name: str
    kind: str
    scale: str
    rows: pd.DataFrame  # level, relativity, ci_low, ci_high, exposure, no_claims

    @property
    def multiplies(self) -> bool:
        return self.scale in ("relativity", "odds ratio")

    @property
    def measure(self) -> str:
        return _SCALES.get(self.scale, self.scale.capitalize())


def relativity_table(model: Any, confidence: float = 0.95) -> pd.DataFrame:
    """A model's relativities, or the table itself if that is what was given."""
    if not isinstance(model, pd.DataFrame):
        if not hasattr(model, "relativities"):
            raise DataError(
                f"{type(model).__name__} has no relativities(). Pass a fitted rating model, or "
                "its table of relativities."
            )
        # A model without intervals may not take their level.
        options = {} if confidence == 0.95 else {"confidence": confidence}
        model = model.relativities(**options)
    return require_columns(model, ["factor", "level", "relativity"], "relativities()")


def find_factor(name: Any, names: list[str], noun: str = "factor") -> str:
    """The one that a user means: by its full name, or by the column that it is made from."""
    if name in names:
        return name
    if name is None and len(names) == 1:
        return names[0]
    if name is None:
        raise DataError(f"Name the {noun} to draw: one of {first_few(names, 12)}.")
    made_from = re.compile(rf"(\w+\()+[\"']?{re.escape(str(name))}[\"']?[,)][^:]*")
    if len(found := [known for known in names if made_from.fullmatch(known)]) == 1:
        return found[0]
    hint = suggestion(str(name), names)
    raise DataError(f"There is no {noun} {name!r}.{hint} The model has {first_few(names, 12)}.")


def term_of(table: pd.DataFrame, name: str) -> Term:
    columns = ["level", "relativity", "ci_low", "ci_high", "exposure"]
    rows = table[table["factor"] == name].reindex(columns=columns).reset_index(drop=True)
    rows = rows.astype(dict.fromkeys(columns[1:], float))
    rows["no_claims"] = (
        (rows["ci_low"] == 0) & (rows["ci_high"] == np.inf) & (rows["relativity"] < 1)
    )
    rows.attrs = {}
    kind = table.attrs.get("kinds", {}).get(name, "factor")
    return Term(name, kind, table.attrs.get("scale", "relativity"), rows)
