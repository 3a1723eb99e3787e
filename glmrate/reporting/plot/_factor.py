"""The factor chart: a column's experience beside its whole effect on the price."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from glmrate._checks import whole_number
from glmrate.errors import DataError
from glmrate.models.evaluation.factors.table import factor_table
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._relativities import largest, mark_no_claims
from glmrate.validation.grouping import Bins
from glmrate.validation.intervals import divide

_COLUMNS = ["level", "exposure", "actual_rate", "expected_rate", "relativity", "ci_low", "ci_high"]
_COLUMNS += ["partial_residual", "actual_low", "actual_high", "value"]


def factor(
    model: Any,
    X: Any = None,
    column: str | None = None,
    y: Any = None,
    *,
    partial_residuals: bool = False,
    bins: Bins = None,
    base: Any = None,
    sample_weight: Any = None,
    confidence: float = 0.95,
    max_levels: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a column's relativity with its interval, beside actual and expected, over exposure.

    The actual and expected rates are divided by the base level's expected rate, so that all share
    one scale. They include the effects of the other columns, and the relativity does not.

    Parameters
    ----------
    model, X, column, y, bins, base, sample_weight, confidence
        As in `factor_table`. Or pass the table that it returns as the only argument.
    partial_residuals : bool
        Draw these in place of the rates. Where they leave the line, the model has the wrong shape.
    max_levels : int, optional
        Draw only this many levels, those with most exposure.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    >>> [text.get_text() for text in gr.plot.factor(model, book, "zone").get_legend().get_texts()]
    ['Relativity', 'Actual', 'Expected']
    """
    if X is not None and column is None:
        raise DataError('Name the column to draw, as in gr.plot.factor(model, X, "age").')
    if X is not None and column is not None:
        options = {"bins": bins, "base": base, "sample_weight": sample_weight}
        model = factor_table(model, X, column, y, **options, confidence=confidence)
    whole = style.require_columns(model, _COLUMNS, "gr.factor_table")
    is_base = np.array([level == whole.attrs.get("base") for level in whole["level"]])
    at_base = is_base.argmax() if is_base.any() else (whole["relativity"] - 1).abs().argmin()
    table = whole
    label = whole.attrs.get("title", whole.attrs.get("column", "Level"))
    if max_levels is not None and len(whole) > whole_number("max_levels", max_levels):
        table = largest(whole, max_levels)
        label += f" (largest {max_levels:,} of {len(whole):,} levels)"

    ax = style.prepare(ax)
    axis = Axis.of(table, whole.attrs.get("kind", "factor"))
    line, drawn = axis.relativity(ax, table, 0, axis.offset(-1))
    entries, values = [(line, "Relativity")], [drawn]
    ends = [table["ci_low"], table["ci_high"]]
    if table["actual_rate"].notna().any():
        unit: Any = 1 / (whole["expected_rate"].iloc[at_base] or np.nan)
        if partial_residuals:
            unit = divide(table["relativity"].to_numpy(), table["expected_rate"].to_numpy())
        actual, low, high = (table[name] * unit for name in ("actual_rate", *_COLUMNS[-3:-1]))
        if not partial_residuals:  # a second set of intervals would hide the relativity's
            low = high = actual * np.nan
        points = style.estimates(ax, axis.x, actual, low, high)
        entries.append((points, "Partial residual" if partial_residuals else "Actual"))
        values.append(actual)
        ends += [low, high]
        if not partial_residuals:
            values.append(table["expected_rate"] * unit)
            entries.append((axis.line(ax, values[-1], 1, axis.offset(1)), "Expected"))
    style.guide(ax, 1)
    entries += axis.no_claims(ax, table)
    style.ratio_scale(ax, values, ends)
    axis.finish(ax, label, "Relative to the base level")
    style.legend(ax, entries)
    return ax


@dataclass(frozen=True)
class Axis:
    """Where a column's levels stand: a curve's on the column's own scale, and others in a row."""

    x: np.ndarray
    levels: pd.Series
    exposure: pd.Series
    kind: str

    @classmethod
    def of(cls, table: pd.DataFrame, kind: str) -> "Axis":
        x = np.arange(len(table), dtype=float)
        if kind == "curve":
            values = pd.to_numeric(table["value"], errors="coerce").to_numpy(dtype=float)
            # A missing value has no place on a scale.
            is_scale = len(values) > 2 and np.isfinite(values).all() and (np.diff(values) > 0).all()
            x, kind = (values, kind) if is_scale else (x, "band")
        return cls(x, table["level"], table["exposure"], kind)

    def offset(self, steps: float) -> float:
        """How far to set marks aside, where no line joins them."""
        return steps * min(0.014 * len(self.x), 0.24) if self.kind == "factor" else 0.0

    def line(self, ax: Axes, values: Any, place: int, offset: float = 0) -> Artist:
        look = style.series(place, len(self.x) * (self.kind != "curve"))
        if self.kind == "factor":  # a line would suggest an order
            look["linestyle"] = ""
        return ax.plot(self.x + offset, values, **look, zorder=2.5)[0]

    def relativity(
        self, ax: Axes, table: pd.DataFrame, place: int, offset: float
    ) -> tuple[Artist, pd.Series]:
        """Draw it with its interval. Gives the line, and the values that are estimates."""
        values = table["relativity"].mask(lacks_claims(table))
        line, colour = self.line(ax, values, place, offset), style.series(place)["color"]
        low, high = (table[end].where(np.isfinite(table["ci_high"])) for end in _COLUMNS[5:7])
        if self.kind == "curve":
            ax.fill_between(self.x, low, high, color=colour, alpha=0.18, linewidth=0)
        else:
            style.intervals(ax, self.x + offset, low, high, colour)
        return line, values

    def no_claims(self, ax: Axes, *tables: pd.DataFrame) -> list[tuple[Artist, str]]:
        return mark_no_claims(ax, self.x[np.any([lacks_claims(t) for t in tables], axis=0)])

    def finish(self, ax: Axes, label: str, measure: str) -> None:
        if self.kind == "curve":
            style.exposure_bars(ax, self.exposure, at=self.x)
            style.spread_out(ax, self.x)
            if self.x[0] >= 1800 and self.x[-1] <= 2200:
                style.year_ticks(ax)
        else:
            style.exposure_bars(ax, self.exposure)
            style.label_levels(ax, self.levels)
        style.label_axes(ax, label, measure)


def lacks_claims(table: pd.DataFrame) -> pd.Series:
    return (table["ci_high"] == np.inf) & (table["relativity"] < 1e-3)


def draw_effects(
    ax: Axes,
    axis: Axis,
    label: str,
    tables: Mapping[str, pd.DataFrame],
    places: Mapping[str, int],
) -> Axes:
    """Several models' or perils' relativities on one scale."""
    ax, entries, values = style.prepare(ax), [], []
    room = min(1, 3 / len(tables))
    for step, (name, table) in enumerate(tables.items()):
        offset = axis.offset(room * (step - (len(tables) - 1) / 2))
        line, drawn = axis.relativity(ax, table, places[name], offset)
        entries.append((line, name))
        values.append(drawn)
    style.guide(ax, 1)
    entries += axis.no_claims(ax, *tables.values())
    style.ratio_scale(ax, values, [t[end] for t in tables.values() for end in _COLUMNS[5:7]])
    axis.finish(ax, label, "Relativity")
    style.legend(ax, entries)
    return ax


def draw_experience(
    ax: Axes, axis: Axis, label: str, tables: Mapping[str, pd.DataFrame], places: Mapping[str, int]
) -> Axes:
    """The actual rate beside each model's, from their tables of `actual_vs_expected`."""
    ax, first = style.prepare(ax), next(iter(tables.values()))
    actual = style.estimates(ax, axis.x, first["actual_rate"], first["ci_low"], first["ci_high"])
    entries = [(actual, "Actual")]
    for step, (name, table) in enumerate(tables.items(), 1):
        offset = axis.offset(step * min(1, 2 / len(tables)))
        entries.append((axis.line(ax, table["expected_rate"], places[name], offset), name))
    rates = [first["actual_rate"], *(table["expected_rate"] for table in tables.values())]
    style.focus(ax, rates, first[["ci_low", "ci_high"]])
    axis.finish(ax, label, "Rate")
    style.legend(ax, entries)
    return ax
