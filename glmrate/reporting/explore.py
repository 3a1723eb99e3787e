"""A first look at a book, as tables and as one HTML file."""

from collections.abc import Sequence
from typing import Any

from glmrate._files import StrPath
from glmrate.validation.exploring.exploration import Exploration


def explore(
    X: Any,
    *,
    exposure: str,
    claims: str | None = None,
    loss: str | None = None,
    premium: str | None = None,
    columns: Sequence[str] | None = None,
    path: StrPath | None = None,
    bins: int = 20,
    confidence: float = 0.95,
    title: str = "Portfolio exploration",
) -> Exploration:
    """Show a book's frequency, severity, pure premium and loss ratio by each of its columns.

    Parameters
    ----------
    X : table
        A row for each policy, or for each cell of policies.
    exposure, claims, loss, premium : str
        The columns with each row's totals. Only the exposure is required, and a measure is given
        if both of its totals are. Rows without exposure are left out.
    columns : list of str, optional
        By default all the others, less identifiers and columns that give the claims away.
    path : str or path, optional
        Also write one HTML file, with every column's charts, the associations and large losses.
    bins : int
        The number of bands of equal exposure for a number with over twice as many values.
        Two-way tables and associations have half as many.
    confidence : float
        The level of the intervals.
    title : str
        The page's heading.

    Returns
    -------
    Exploration
        With the tables ``one_way(column, bins=None)``, ``two_way(a, b, bins=None)``,
        ``associations``, ``large_losses`` and ``totals``; the ``columns`` explored; and those
        ``left_out``, each with its reason. A one-way or two-way table has the levels, the totals,
        and ``frequency``, ``severity``, ``pure_premium`` and ``loss_ratio``, each with an interval
        such as ``frequency_low`` to ``frequency_high``.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 1, 1], "n": [1, 1, 2, 1]}
    >>> book["cost"] = [9, 7, 4, 2]
    >>> found = gr.explore(book, exposure="years", claims="n", loss="cost")
    >>> found.one_way("zone")[["level", "exposure", "frequency", "severity", "pure_premium"]]
      level  exposure  frequency  severity  pure_premium
    0     A       4.0        0.5       8.0           4.0
    1     B       2.0        1.5       2.0           3.0
    """
    roles = {"exposure": exposure, "claims": claims, "loss": loss, "premium": premium}
    exploration = Exploration(X, roles, columns, bins, confidence)
    if path is not None:
        from glmrate.reporting.explore_page import write_exploration  # it loads matplotlib

        write_exploration(exploration, path, title)
    return exploration
