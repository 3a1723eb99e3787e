"""Charts for choosing variables: candidates, models, stability, importance and collinearity."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from glmrate._checks import whole_number
from glmrate.data.levels import number_text
from glmrate.design.curves import PER_UNIT
from glmrate.design.relativities import Legend
from glmrate.errors import DataError, first_few, suggestion
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._terms import columns_of, plain_name
from glmrate.validation.grouping import reading_order

_LEVEL = 0.05
_SMALLEST_P = 1e-20  # a bar stops here, so that the terms near the level can still be told apart


def add1(table: pd.DataFrame, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw the evidence for each candidate term, against the 5% level.

    Parameters
    ----------
    table : pandas.DataFrame
        What a model's ``add1`` returns.
    top : int, default 20
        The most terms to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(5_000)
    >>> model = gr.PoissonGLM("claims ~ area", exposure="exposure").fit(book)
    >>> len(gr.plot.add1(model.add1(book, candidates=["fuel", "region"])).patches)
    2
    """
    return _evidence(style.require_columns(table, ["term", "p_value"], "add1"), "term", top, ax)


def importance(table: pd.DataFrame, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw the deviance that shuffling each column adds.

    Parameters
    ----------
    table : pandas.DataFrame
        What `importance` returns.
    top : int, default 20
        The most columns to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(5_000)
    >>> model = gr.PoissonGLM("claims ~ area + fuel", exposure="exposure").fit(book)
    >>> len(gr.plot.importance(gr.importance(model, book)).patches)
    2
    """
    table = style.require_columns(table, ["column", "deviance_change"], "gr.importance")
    table = table.head(whole_number("top", top))
    notes = [_rounded(change) for change in table["deviance_change"]]
    ax = ranked_bars(ax, table["column"].tolist(), table["deviance_change"], notes)
    style.label_axes(ax, "Deviance added when the column is shuffled", "")
    return ax


def vif(table: pd.DataFrame, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw how much the other terms widen each term's standard errors.

    Parameters
    ----------
    table : pandas.DataFrame
        What a model's ``vif`` returns.
    top : int, default 20
        The most terms to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(5_000)
    >>> model = gr.PoissonGLM("claims ~ area + log(density)", exposure="exposure").fit(book)
    >>> gr.plot.vif(model.vif()).get_yticklabels()[0].get_text()
    'density'
    """
    table = style.require_columns(table, ["term", "error_inflation"], "vif")
    table = table.sort_values("error_inflation", ascending=False).head(whole_number("top", top))
    sizes = table["error_inflation"].to_numpy(float)
    notes = [f"× {size:.2f}" if np.isfinite(size) else "aliased" for size in sizes]
    longest = 1.2 * np.max(sizes, where=np.isfinite(sizes), initial=1)
    ax = ranked_bars(
        ax, _names(table, "term"), np.minimum(sizes, longest), _in_parts(notes, table), sizes > 2
    )
    ax.axvline(1, color=style.GUIDE, linewidth=0.8)
    style.label_axes(ax, "Standard errors, against those with no correlation between terms", "")
    return ax


def compare(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each model's held-out deviance above the lowest, with two standard errors each way.

    Parameters
    ----------
    table : pandas.DataFrame
        What `compare` returns. Without cross-validation, its AIC is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(5_000)
    >>> models = {f: gr.PoissonGLM(f"claims ~ {f}", exposure="exposure") for f in ["area", "fuel"]}
    >>> [name.get_text() for name in gr.plot.compare(gr.compare(models, book)).get_yticklabels()]
    ['area', 'fuel']
    """
    needed = ["model", "aic", "cv_deviance", "cv_std_error"]
    table = style.require_columns(table, needed, "gr.compare")
    has_folds = table["cv_deviance"].notna().any()
    values = table["cv_deviance" if has_folds else "aic"].to_numpy(float)
    gaps, margins = values - np.nanmin(values), 2 * table["cv_std_error"].to_numpy(float)
    ax, places = _rows(ax, table["model"].tolist()), np.arange(len(table))
    ax.hlines(places, gaps - margins, gaps + margins, color=style.COLOURS[0], alpha=0.6)
    ax.plot(gaps, places, "o", color=style.COLOURS[0])
    for place, gap in enumerate(gaps):
        _note(ax, "best" if gap == 0 else f"+{_rounded(gap)}", gap, place, (4, 8))
    ax.axvline(0, color=style.GUIDE, linewidth=0.8)
    ax.margins(x=0.08)
    what = "Held-out deviance above the best, ± 2 standard errors"
    style.label_axes(ax, what if has_folds else "AIC above the best", "")
    return ax


def stability(
    result: Any, factor: str | None = None, *, part: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one factor's relativities in each sample, or else all the factors, least stable first.

    Parameters
    ----------
    result : result of `stability`
        Or its ``table``, to draw the first factor; or its ``tests``.
    factor : str, optional
        A term, or its column.
    part : str, optional
        Of a composite model; by default, the part in which the factor is least stable.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(5_000)
    >>> model = gr.PoissonGLM("claims ~ area + fuel", exposure="exposure").fit(book)
    >>> ax = gr.plot.stability(gr.stability(model, book, folds=2), "fuel")
    >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
    ['Fold 1', 'Fold 2']
    """
    table, tests = getattr(result, "table", result), getattr(result, "tests", result)
    if factor is None and isinstance(tests, pd.DataFrame) and "variation" in tests:
        tests = style.require_columns(tests, ["factor", "p_value"], "gr.stability")
        if tests["p_value"].notna().any():
            return _evidence(tests, "factor", len(tests), ax)
        notes = [f"{size:.3f}" for size in tests["variation"]]
        ax = ranked_bars(ax, _names(tests, "factor"), tests["variation"], _in_parts(notes, tests))
        style.label_axes(
            ax, "Typical change in the effect between samples, on the link's scale", ""
        )
        return ax
    needed = ["factor", "level", "sample", "relativity", "ci_low", "ci_high", "exposure"]
    table = style.require_columns(table, needed, "gr.stability")
    chosen = _choose(tests, factor, part)
    rows = table[(table[chosen.index] == chosen).all(axis=1)]
    name = _in_parts([_plain(chosen["factor"])], chosen.to_frame().T)[0]
    if rows["level"].tolist() == [PER_UNIT] * len(rows):
        name = _in_parts([plain_name(chosen["factor"])], chosen.to_frame().T)[0]
        return _slopes(rows, name, table, ax)
    return _samples(rows, name, table, ax)


def _slopes(rows: pd.DataFrame, name: str, table: pd.DataFrame, ax: Axes | None) -> Axes:
    """A straight line has one figure in each sample."""
    ax, places = style.prepare(ax), np.arange(len(rows))
    style.estimates(
        ax, places, rows["relativity"], rows["ci_low"], rows["ci_high"], style.COLOURS[0]
    )
    style.label_levels(ax, rows["sample"])
    scale = (Legend.of(table).scale or "relativity").capitalize()
    style.label_axes(ax, str(table.attrs.get("by", "sample")), f"{scale} for each unit of {name}")
    return ax


def _choose(terms: pd.DataFrame, factor: str | None, part: str | None) -> pd.Series:
    terms = terms[[name for name in ("factor", "part") if name in terms]].drop_duplicates()
    if part is not None:
        parts = list(dict.fromkeys(terms.get("part", [])))
        if part not in parts:
            raise DataError(f"The model has no part {part!r}. It has {first_few(parts) or 'none'}.")
        terms = terms[terms["part"] == part]
    for names in (terms["factor"], terms["factor"].map(_plain)):
        if (found := (names == factor) | (factor is None)).any():
            return terms[found].iloc[0]
    known = list(dict.fromkeys(terms["factor"].map(_plain)))
    hint = suggestion(str(factor), known) or f" It has {first_few(known, 12)}."
    raise DataError(f"The stability table has no factor {factor!r}.{hint}")


def _samples(rows: pd.DataFrame, name: str, table: pd.DataFrame, ax: Axes | None) -> Axes:
    legend, by = Legend.of(table), str(table.attrs.get("by", "sample"))
    levels, samples = (list(dict.fromkeys(rows[column])) for column in ("level", "sample"))
    kind = legend.kinds.get(rows["factor"].iloc[0])
    levels = [levels[i] for i in reading_order(levels)] if kind == "factor" else levels
    is_curve = kind == "curve" and not any(isinstance(level, str) for level in levels)
    places = np.array(levels, float) if is_curve else np.arange(len(levels))
    ax, entries, few = style.prepare(ax), [], len(samples) <= len(style.COLOURS)
    figures = np.array(
        [
            own.set_index("level").loc[levels, ["relativity", "ci_low", "ci_high", "exposure"]]
            for _, own in rows.groupby("sample", sort=False)
        ],
        float,
    )
    # A level without claims has no finite interval, and its estimate would flatten the rest.
    figures[~np.isfinite(figures[:, :, 2]), :3] = np.nan
    for place, (sample, own) in enumerate(zip(samples, figures, strict=True)):
        look, x = style.series(place, 0 if is_curve else len(levels)), places
        if not few:
            look = {
                "color": style.COLOURS[0],
                "linewidth": 0.8,
                "alpha": max(3 / len(samples), 0.1),
            }
            look |= {"marker": "o" * (len(levels) == 1)}
        elif is_curve:
            ax.fill_between(x, own[:, 1], own[:, 2], color=look["color"], alpha=0.12, linewidth=0)
        else:
            x = x + (place - (len(samples) - 1) / 2) * min(0.1, 0.5 / len(samples))
            ax.vlines(x, own[:, 1], own[:, 2], color=look["color"], linewidth=1, alpha=0.6)
            look |= {"linewidth": 0.8}
        label = (
            str(sample) if by not in ("fold", "bootstrap sample") else f"{by.capitalize()} {sample}"
        )
        entries.append((ax.plot(x, own[:, 0], **look)[0], label))
    style.legend(ax, entries if few else [(entries[0][0], f"One line for each {by}")])
    style.focus(ax, figures[:, :, 0], figures[:, :, 1:3] if few else figures[:, :, 0])
    is_ratio = legend.scale in ("relativity", "odds ratio")
    style.guide(ax, float(is_ratio))
    if not is_curve:
        shown = [number_text(level) if isinstance(level, float) else level for level in levels]
        style.label_levels(ax, shown)
        size = figures[:, :, 3].mean(axis=0) * (1 if by == "bootstrap sample" else len(samples))
        style.exposure_bars(ax, size)
    style.label_axes(ax, name, f"{(legend.scale or 'relativity').capitalize()}, by {by}")
    return ax


def _evidence(table: pd.DataFrame, column: str, top: int, ax: Axes | None) -> Axes:
    table = table.head(whole_number("top", top))
    p = table["p_value"].to_numpy(float)
    notes = ["no test" if np.isnan(x) else f"{x:.2g}" if x > 1e-300 else "< 1e-300" for x in p]
    lengths = -np.log10(np.maximum(p, _SMALLEST_P))
    ax = ranked_bars(ax, _names(table, column), lengths, _in_parts(notes, table), p < _LEVEL)
    line = ax.axvline(-math.log10(_LEVEL), color=style.INK, linewidth=0.8, linestyle="--", zorder=0)
    ax.set_xlim(0, max(ax.get_xlim()[1], 2.2))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{10.0**-x:.0g}"))
    style.legend(ax, [(line, "5% level")])
    claim = "that the term adds nothing" if column == "term" else "that the effect is the same"
    style.label_axes(ax, f"p-value of the test {claim}", "")
    return ax


def _rows(ax: Axes | None, names: Sequence[Any]) -> Axes:
    """Axes with a named row for each, from the top down."""
    ax = style.prepare(ax, (7, 1.3 + 0.3 * max(len(names), 3)))
    ax.grid(False)
    ax.grid(axis="x", color=style.GUIDE, alpha=0.15, linewidth=0.6)
    ax.set_ylim(len(names) - 0.4, -0.6)
    style.label_levels(ax, names, "y")
    return ax


def ranked_bars(
    ax: Axes | None, names: Sequence[Any], lengths: Any, notes: Sequence[str], marked: Any = True
) -> Axes:
    ax, lengths = _rows(ax, names), np.nan_to_num(np.asarray(lengths, float))
    colours = np.where(np.broadcast_to(marked, len(names)), style.COLOURS[0], "#b4bcc6")
    ax.barh(range(len(names)), lengths, height=0.65, color=colours)
    for place, (length, note) in enumerate(zip(lengths, notes, strict=True)):
        _note(ax, note, max(length, 0), place, (4, 0))
    # Each note takes about this share of the width.
    room = np.array([min(0.02 + 0.013 * len(note), 0.6) for note in notes])
    ax.set_xlim(1.1 * min(lengths.min(), 0), max((lengths / (1 - room)).max(), 0) or 1)
    return ax


def _note(ax: Axes, text: str, x: float, y: float, offset: tuple[int, int]) -> None:
    look: dict[str, Any] = {"fontsize": style.FONT_SIZE - 1, "color": style.INK, "va": "center"}
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    ax.annotate(
        text, (x, y), offset, textcoords="offset points", bbox=box, **look, **style.AS_TYPED
    )


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _names(table: pd.DataFrame, column: str) -> list[str]:
    """Each term by its columns, unless two terms of one part would then look alike."""
    plain = list(zip(table[column].map(_plain), table.get("part", [""] * len(table)), strict=True))
    pairs = zip(plain, table[column], strict=True)
    return [own[0] if plain.count(own) == 1 else term for own, term in pairs]


def _in_parts(notes: Sequence[str], table: pd.DataFrame) -> list[str]:
    parts = table.get("part", [""] * len(table))
    return [note + f", {part}" * bool(part) for note, part in zip(notes, parts, strict=True)]


def _plain(term: str) -> str:
    return " × ".join(dict.fromkeys(columns_of(term)))
