"""One factor's rows of a table of relativities, ready to draw."""

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.expressions import TERM_FUNCTIONS, function_name, parse, source
from glmrate.design.formula.penalised import CrossedSpec, read_variable
from glmrate.design.relativities import Legend, extended, relativities_of
from glmrate.errors import DataError, FormulaError, first_few, suggestion
from glmrate.reporting.plot._style import require_columns

_QUALIFIED = re.compile(r"((?:[^:(]+: )*)(.*?)( \((?:frequency|severity|added)\))?", re.DOTALL)
_PIECES = re.compile(r"""'[^']*'|"[^"]*"|.""", re.DOTALL)

_INVERSES: dict[str, Any] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda x: 10**x,
    "sqrt": np.square,
}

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
    wanted = sorted(str(name).split(":"))
    found = [known for known in names if sorted(columns_of(known)) == wanted]
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(
            f"{name!r} is in {len(found)} terms: {first_few(found, 12)}. Name one of them, or draw "
            "a column's whole effect with gr.plot.factor(model, X, column)."
        )
    hint = suggestion(str(name), names)
    raise DataError(f"There is no {noun} {name!r}.{hint} The model has {first_few(names, 12)}.")


def plain_name(term: str) -> str:
    """A term as people say it: "age × fuel" for band(age, 5):C(fuel)."""
    owner, variables, part = _split(term)
    return owner + " × ".join(_unwrapped(variable) for variable in variables) + part


def columns_of(term: str) -> list[str]:
    """The first column of each of a term's variables."""
    return [_unwrapped(variable, every_function=True) for variable in _split(term)[1]]


def _split(term: str) -> tuple[str, list[str], str]:
    """Any peril before a term, its variables, and any part after it."""
    found = _QUALIFIED.fullmatch(term)
    assert found is not None
    variables, depth = [""], 0
    for piece in _PIECES.findall(found[2]):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == ":" and not depth:
            variables.append("")
        else:
            variables[-1] += piece
    return found[1] or "", [own for v in variables for own in _uncrossed(v)], found[3] or ""


def _uncrossed(variable: str) -> list[str]:
    """smooth(x, z) and smooth(x, by=g) are each two variables."""
    try:
        spec = read_variable(variable) if "smooth(" in variable else None
    except FormulaError:
        return [variable]
    return [spec.first.name, spec.second.name] if isinstance(spec, CrossedSpec) else [variable]


def _unwrapped(variable: str, *, every_function: bool = False) -> str:
    try:
        node = whole = parse(variable)
    except FormulaError:  # a column's name, with spaces or signs
        return variable
    while isinstance(node, ast.Call) and node.args:
        if (name := function_name(node)) == "Q" and isinstance(node.args[0], ast.Constant):
            return str(node.args[0].value)
        if not every_function and name not in (*TERM_FUNCTIONS, "I"):
            break
        node = node.args[0]
    return variable if node is whole else source(node, variable)


def line_of(model: Any, term: Term) -> tuple[str, pd.DataFrame] | None:
    """A straight line over the values that fit saw, against their mean, and the axis's name.

    None for a table, a plan or a fit on Dask, which do not know those values.
    """
    if term.kind != "linear" or len(term.rows) > 1 or not hasattr(model, "_submodels"):
        return None
    name = _split(term.name)[1][0]
    parts = list(model._submodels().values())
    variables = [v for own in parts if hasattr(own, "_design") for v in own._design.variables]
    line = next((v for v in variables if v.name == name and getattr(v, "grid", None)), None)
    if line is None or line.grid[0] == line.grid[-1] or line.grid == [0, 1]:
        return None
    x = np.linspace(line.grid[0], line.grid[-1], 101)
    distance, slope = x - line.means[0], term.rows[["relativity", "ci_low", "ci_high"]].iloc[0]
    with np.errstate(all="ignore"):
        effects = [s**distance if term.multiplies else s * distance for s in slope]
    label, node = plain_name(term.name), parse(line.source.text)
    if isinstance(node, ast.Call) and (undo := _INVERSES.get(function_name(node) or "")):
        x, label = undo(x), label.replace(name, _unwrapped(source(node.args[0], line.source.text)))
    ends = {"ci_low": np.minimum(*effects[1:]), "ci_high": np.maximum(*effects[1:])}
    return label, pd.DataFrame({"level": x, "relativity": effects[0], **ends, "no_claims": False})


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
