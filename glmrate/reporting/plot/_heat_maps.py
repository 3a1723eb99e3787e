"""Heat maps: of an interaction's cells, of associations, and of perils' dependence."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from glmrate._display import level_text
from glmrate.design.relativities import Legend
from glmrate.errors import DataError, check_choice
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._terms import find_factor, plain_name, relativity_table, term_of
from glmrate.validation.grouping import reading_order

_MOST_PRINTED = 10  # with more rows or columns than this, a cell has no room for its figure
_SHADES = LinearSegmentedColormap.from_list(
    "cheaper to dearer", [style.COLOURS[0], "#f7f7f7", style.COLOURS[1]]
)
_DEPTHS = LinearSegmentedColormap.from_list(
    "less to more", ["#dbe9f4", style.COLOURS[0], "#00304b"]
)
_MEASURES = {
    "ratio": "Joint claims ÷ expected",
    "t": "t statistic",
    "adjusted_ratio": "Joint claims ÷ expected, given covariates",
    "adjusted_t": "t statistic, given covariates",
}


def interaction(model: Any, factor: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw an interaction as a heat map: blue for cheaper cells, orange for dearer ones.

    The figures apply on top of the main effects. A cell with no rows or no claims is grey.

    Parameters
    ----------
    model : fitted model or pandas.DataFrame
        A model, or the table that its ``relativities()`` gives.
    factor : str, optional
        The interaction's name in that table, or its columns, as in "age:fuel". It may be left out
        if there is only one. The last variable runs across, and the others down.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "fuel": list("DPDP"), "claims": [10, 20, 30, 90]}
    >>> ax = gr.plot.interaction(gr.PoissonGLM("claims ~ zone * fuel").fit(book))
    >>> [text.get_text() for text in ax.texts]
    ['1.00', '1.00', '1.00', '1.50']
    """
    table = relativity_table(model)
    layouts = Legend.of(table).cells
    if not layouts:
        raise DataError("The model has no interaction to draw. Add one, as in 'zone * fuel'.")
    term = term_of(table, find_factor(factor, list(layouts), "interaction"))
    *variables, last = layouts[term.name]["variables"]
    cells = layouts[term.name]["levels"]
    if len(cells) != len(term.rows):
        raise DataError(f"The table lacks rows of {term.name!r}. Pass relativities() whole.")
    firsts, lasts = [cell[:-1] for cell in cells], [cell[-1:] for cell in cells]
    down, rows = _axis(firsts, lasts, table, variables)
    across, columns = _axis(lasts, firsts, table, [last])
    grid = np.full((len(rows), len(columns)), np.nan)
    grid[down, across] = term.rows["relativity"].mask(term.rows["no_claims"])
    ax = style.prepare(ax)
    # Effects of a few percent stay pale.
    _draw_cells(ax, grid, term.multiplies, term.measure, least=0.1 * term.multiplies)
    style.label_levels(ax, columns)
    style.label_levels(ax, rows, "y")
    style.label_axes(ax, plain_name(last), plain_name(":".join(variables)))
    ax.set_xlim(-0.5, len(columns) - 0.5)
    return ax


def _draw_cells(
    ax: Axes, grid: np.ndarray, multiplies: bool, measure: str, least: float, gap: str = "#bdbdbd"
) -> None:
    """Shade and label the cells. The darkest shade stands for an effect of at least `least`."""
    effect = np.log(np.where(grid > 0, grid, np.nan)) if multiplies else grid
    reach = float(np.abs(effect[np.isfinite(effect)]).max(initial=least)) or 1.0
    if multiplies:
        effect[grid == 0] = -reach
    shades = _SHADES.with_extremes(bad=gap)
    image = ax.imshow(
        effect, cmap=shades, vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    _colour_bar(ax, image, reach, multiplies, measure)
    if max(grid.shape) <= _MOST_PRINTED:
        _print_cells(
            ax, grid, np.abs(effect) > 0.75 * reach, partial(_figure, multiplies=multiplies)
        )
    ax.grid(False)
    ax.spines[:].set_visible(False)


def draw_amounts(
    ax: Axes, grid: np.ndarray, measure: str, reach: tuple[float, float], columns: Any, rows: Any
) -> None:
    """Shade cells over the range `reach`, and name the grid's columns and rows."""
    low, top = reach
    shades = _DEPTHS.with_extremes(bad="white")
    image = ax.imshow(grid, cmap=shades, vmin=low, vmax=top, aspect="auto", interpolation="nearest")
    bar: Any = ax.figure.colorbar(
        image, ax=ax, fraction=0.05, pad=0.03, extend="max" if (grid > top).any() else "neither"
    )
    _style_bar(bar, measure)
    if max(grid.shape) <= _MOST_PRINTED:
        digits = 0 if top >= 20 else 2 if top >= 0.15 else 3
        _print_cells(ax, grid, grid > low + 0.4 * (top - low), f"{{:,.{digits}f}}".format)
    ax.grid(False)
    ax.spines[:].set_visible(False)
    style.label_levels(ax, columns)
    style.label_levels(ax, rows, "y")
    ax.set_xlim(-0.5, len(columns) - 0.5)


def associations(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each pair of columns as a cell: the darker, the more closely they go together.

    Parameters
    ----------
    table : pandas.DataFrame
        From `glmrate.associations`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> table = gr.associations({"zone": list("AABB"), "town": list("wxyz")})
    >>> [text.get_text() for text in gr.plot.associations(table).texts]
    ['1.00']
    """
    style.require_columns(table, [], "gr.associations")
    if len(table) < 2 or table.index.tolist() != table.columns.tolist():
        raise DataError("Pass the square table of gr.associations, for two columns or more.")
    below = np.where(np.tri(len(table), k=-1, dtype=bool), table.to_numpy(dtype=float), np.nan)
    ax = style.prepare(ax, (7, 5))
    draw_amounts(ax, below[1:, :-1], "Cramér's V", (0, 1), table.columns[:-1], table.index[1:])
    return ax


def _axis(
    keys: list[Any], others: list[Any], table: pd.DataFrame, variables: list[str]
) -> tuple[list[int], list[str]]:
    """Each cell's place, and the places' names. An empty cell must not upset the levels' order."""
    fullest = Counter(others).most_common(1)[0][0]
    line = [key for key, other in zip(keys, others, strict=True) if other == fullest]
    distinct = list(dict.fromkeys(line + keys))
    main = table.loc[table["factor"] == ":".join(variables), "level"]
    order = {(level,): place for place, level in enumerate(main)}
    distinct.sort(key=lambda key: order.get(key, len(order)))
    distinct = [distinct[place] for place in reading_order([key[0] for key in distinct])]
    places = {key: place for place, key in enumerate(distinct)}
    return [places[key] for key in keys], [":".join(map(level_text, key)) for key in distinct]


def _colour_bar(ax: Axes, image: Any, reach: float, multiplies: bool, measure: str) -> None:
    bar: Any = ax.figure.colorbar(image, ax=ax, fraction=0.05, pad=0.03)
    ticks = np.linspace(-reach, reach, 5)
    shown = np.exp(ticks) if multiplies else ticks
    bar.set_ticks(ticks, labels=[_figure(value, multiplies) for value in shown])
    _style_bar(bar, measure)


def _style_bar(bar: Any, measure: str) -> None:
    bar.set_label(measure, fontsize=style.FONT_SIZE, color=style.INK)
    bar.ax.tick_params(labelsize=style.FONT_SIZE, length=0)
    bar.outline.set_visible(False)


def _print_cells(
    ax: Axes, grid: np.ndarray, dark: np.ndarray, show: Callable[[float], str]
) -> None:
    for (row, column), value in np.ndenumerate(grid):
        if np.isfinite(value):
            colour = "white" if dark[row, column] else style.INK
            ax.text(column, row, show(value), ha="center", va="center", color=colour, fontsize=8)


def _figure(value: float, multiplies: bool) -> str:
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.2f}" if multiplies and value >= 0.01 else f"{value:.3g}"


def dependence(table: Any, value: str = "ratio", *, ax: Axes | None = None) -> Axes:
    """Draw each pair of perils as a cell: orange where they strike together more than expected.

    Parameters
    ----------
    table : pandas.DataFrame
        From `peril_dependence` or `MultiPeril.dependence`.
    value : {"ratio", "t", "adjusted_ratio", "adjusted_t"}
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> table = gr.peril_dependence({"fire": [0, 0, 9, 9], "theft": [0, 0, 5, 5]})
    >>> [text.get_text() for text in gr.plot.dependence(table).texts]
    ['2.00']
    """
    check_choice("value", value, _MEASURES)
    source = "MultiPeril.dependence()" if value.startswith("adjusted") else "peril_dependence()"
    style.require_columns(table, ["peril_a", "peril_b", value], source)
    across, columns = pd.factorize(table["peril_a"])
    down, rows = pd.factorize(table["peril_b"])
    grid = np.full((len(rows), len(columns)), np.nan)
    grid[down, across] = table[value] if value.endswith("ratio") else table[value].round(1) + 0
    ax = style.prepare(ax, (7, 5))
    is_ratio = value.endswith("ratio")
    # On the scale of t, what chance alone gives stays pale.
    _draw_cells(ax, grid, is_ratio, _MEASURES[value], np.log(2) if is_ratio else 4.0, gap="white")
    style.label_levels(ax, columns)
    style.label_levels(ax, rows, "y")
    ax.set_xlim(-0.5, len(columns) - 0.5)
    return ax
