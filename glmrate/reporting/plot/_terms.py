"""One factor's rows of a table of relativities, ready to draw."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate.design.relativities import Legend, extended, relativities_of
from glmrate.errors import DataError, first_few, suggestion
from glmrate.reporting.plot._style import require_columns

SCALES = {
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
        return SCALES.get(self.scale, self.scale.capitalize())


def relativity_table(model: Any, confidence: float = 0.95) -> pd.DataFrame:
    """A model's relativities, or the table itself if that is what was given."""
    table = model if isinstance(model, pd.DataFrame) else fitted_relativities(model, confidence)
    if table is None:
        raise DataError(
            f"{type(model).__name__} has no relativities to draw. Pass a fitted rating model with "
            "at least one factor, or the table that its relativities() gives."
        )
    return require_columns(table, ["factor", "level", "relativity"], "relativities()")


def fitted_relativities(model: Any, confidence: float) -> pd.DataFrame | None:
    """None if the model has none. One without intervals need not take their level."""
    if not hasattr(model, "relativities"):
        return None
    table = relativities_of(model, confidence)
    if hasattr(model, "_random_relativities"):  # random intercepts follow the fixed factors
        table = extended(table, [model._random_relativities(confidence)])
        return table if len(table) else None
    if "peril" in table:
        table["factor"] = [f"{row.peril}: {row.factor}" for row in table.itertuples()]
    if len(table):  # parts that do not multiply have no product to draw
        table = table[table["factor"].isin(table["factor"][table["relativity"].notna()])]
    return table if len(table) else None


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


def level_text(level: Any) -> str:
    """A level as typed, but a point of a curve's grid without its last digits."""
    return f"{level:.10g}" if isinstance(level, float) else str(level)


def term_of(table: pd.DataFrame, name: str) -> Term:
    columns = ["level", "relativity", "ci_low", "ci_high", "exposure"]
    chosen = table["factor"].to_numpy() == name
    rows = pd.DataFrame({c: table[c].to_numpy()[chosen] if c in table else np.nan for c in columns})
    rows = rows.astype(dict.fromkeys(columns[1:], float))
    rows["no_claims"] = (
        (rows["ci_low"] == 0) & (rows["ci_high"] == np.inf) & (rows["relativity"] < 1)
    )
    legend = Legend.of(table)
    adds = name in (legend.additive or ())  # a mixed plan has factors of both kinds
    scale = "amount" if adds else legend.scale or "relativity"
    return Term(name, legend.kinds.get(name, "factor"), scale, rows)
