"""Charts with a mark for each row: its influence on a fit, and a classifier's ROC curve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from glmrate._checks import whole_number
from glmrate.errors import DataError, first_few
from glmrate.models.evaluation.scoring import roc_of
from glmrate.reporting.plot import _style as style
from glmrate.reporting.plot._lorenz import thinned
from glmrate.validation.roc import roc_curve

_GRID = 300  # one mark stands for all the rows in a cell of a grid this fine


def influence(
    table: pd.DataFrame, *, top: int = 5, part: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each row's Cook's distance against its leverage, and name the most influential.

    Parameters
    ----------
    table : pandas.DataFrame
        What a model's ``influence`` returns.
    top : int, default 5
        How many rows to name, by their index.
    part : str, optional
        Of a composite model; by default, the one with the most influential row.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABBB"), "claims": [1, 2, 1, 2, 9]}
    >>> table = gr.PoissonGLM("claims ~ zone").fit(book).influence(book)
    >>> gr.plot.influence(table, top=1).texts[0].get_text()
    '4'
    """
    table = style.require_columns(table, ["leverage", "cooks_distance"], "influence")
    table, parts = (
        table[table["cooks_distance"].notna()],
        list(dict.fromkeys(table.get("part", []))),
    )
    if part is not None and part not in parts:
        raise DataError(f"The model has no part {part!r}. It has {first_few(parts) or 'none'}.")
    if table.empty:
        raise DataError("Every row is fitted exactly, so none has a Cook's distance.")
    if parts:
        part = part or table["part"].iloc[table["cooks_distance"].argmax()]
        table = table[table["part"] == part]
    points = table[["leverage", "cooks_distance"]].to_numpy(float)
    cells = np.round(points / np.maximum(points.max(axis=0), 1e-300) * _GRID).astype(int)
    shown = points[np.unique(cells @ [_GRID + 1, 1], return_index=True)[1]]
    ax, colour = style.prepare(ax), style.COLOURS[0]
    ax.plot(*shown.T, "o", color=colour, markersize=3, markeredgewidth=0, alpha=0.5)
    named: list[np.ndarray] = []
    for row in np.argsort(-points[:, 1], kind="stable")[: whole_number("top", top, 0)]:
        ax.plot(*points[row], "o", color=style.COLOURS[1], markersize=5)
        # A name that would cover an earlier one goes to the left of its mark.
        side = -1 if any((np.abs(cells[row] - own) < (35, 12)).all() for own in named) else 1
        named.append(cells[row])
        look: dict[str, Any] = {
            "fontsize": style.FONT_SIZE - 1,
            "va": "center",
            "ha": "left" if side > 0 else "right",
        }
        text, offset = str(table.index[row]), (5 * side, 0)
        ax.annotate(text, points[row], offset, textcoords="offset points", **look, **style.AS_TYPED)
    ax.margins(x=0.08)
    style.label_axes(ax, "Leverage", "Cook's distance" + f", {part}" * bool(parts))
    return ax


def roc(
    y_true: Any,
    y_pred: Any = None,
    y: Any = None,
    *,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw ROC curves. The further one rises above the diagonal, the better it sorts yes from no.

    Call it as ``roc(y_true, y_pred)``, or with a fitted model as ``roc(model, X, y)``.

    Parameters
    ----------
    y_true : array-like; or a classifier, a binomial model, or a dict of them by name
        Each row's label, of two.
    y_pred : array-like, or dict or table of them
        Each row's chance of the later label, for one model or for several by name. After a
        model, the table `X`.
    y : array-like, optional
        After a model, the labels. Leave it out if the formula has a left side.
    sample_weight : array-like, optional
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> ax = gr.plot.roc(["no", "yes", "no", "yes"], {"new": [0.1, 0.3, 0.4, 0.8]})
    >>> ax.get_legend().get_texts()[0].get_text()
    'new: AUC 0.750'
    """
    if y_pred is None:
        raise DataError("Pass the labels and their chances, or a fitted model and a table.")
    if isinstance(y_true, Mapping) or hasattr(y_true, "predict"):
        models = y_true if isinstance(y_true, Mapping) else {"": y_true}
        curves = {name: roc_of(model, y_pred, y, sample_weight) for name, model in models.items()}
    else:
        if isinstance(y_pred, np.ndarray) and y_pred.shape[1:] == (2,):  # from predict_proba
            y_pred = y_pred[:, 1]
        chances = style.one_or_several(y_pred, "")
        curves = {name: roc_curve(y_true, own, sample_weight) for name, own in chances.items()}
    ax, entries = style.prepare(ax, (5.5, 5.3)), []
    for place, (name, found) in enumerate(curves.items()):
        line = ax.plot(*thinned(found.curve).T, **style.series(place))[0]
        entries.append((line, f"{name}{': ' if name != '' else ''}AUC {found.area:.3f}"))
    ax.margins(0.005)
    style.guide(ax)
    style.legend(ax, entries)
    style.label_axes(ax, "False positive rate", "True positive rate")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax
