"""Dependence between perils, as Frees, Meyers and Cummings measure it.

See "Predictive Modeling of Multi-Peril Homeowners Insurance", CAS E-Forum, Winter 2011.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmrate._checks import refuse_rows
from glmrate.data.expressions import Expression
from glmrate.data.table import Table, as_table
from glmrate.errors import DataError, first_few

ByPeril = Mapping[str, np.ndarray]


def peril_dependence(y: Any, *, probabilities: Any = None, exposure: Any = None) -> pd.DataFrame:
    """Test whether each pair of perils strikes the same rows more often than chance would.

    The ratio is the count of rows with claims from both, over the count that independence gives:
    the sum of q, the product of the two chances. t is the difference over √Σ q(1 − q).

    Parameters
    ----------
    y : table
        A column of losses, or of claim counts, for each peril.
    probabilities : table, optional
        Each row's chance of a claim from each peril, under the same names, from models that take
        the perils to be independent. `MultiPeril.dependence` supplies them.
    exposure : table, optional
        Each row's exposure to each peril. A pair is judged on the rows where both are positive.

    Returns
    -------
    pandas.DataFrame
        A row for each pair: ``peril_a``, ``peril_b``, ``joint_count``, and ``expected``,
        ``ratio``, ``t`` and the two-sided normal ``p_value`` with one chance for all rows. With
        `probabilities`, the same four again, as ``adjusted_expected`` and so on.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.peril_dependence({"fire": [0, 0, 9, 9], "theft": [0, 0, 5, 5]}).round(3)
      peril_a peril_b  joint_count  expected  ratio      t  p_value
    0    fire   theft            2       1.0    2.0  1.155    0.248
    """
    table = as_table(y)
    struck = {peril: values > 0 for peril, values in _read(table, table, "y").items()}
    chances = cover = None
    if probabilities is not None:
        chances = _read(as_table(probabilities, table.names), table, "probabilities")
        if above := [peril for peril, values in chances.items() if values.max() > 1]:
            raise DataError(
                f"The probabilities of {first_few(above)} go above 1. Give each row's chance of "
                "a claim, not its expected count or loss."
            )
    if exposure is not None:
        amounts = _read(as_table(exposure, table.names), table, "exposure")
        cover = {peril: values > 0 for peril, values in amounts.items()}
        for peril, rows in cover.items():
            refuse_rows(
                struck[peril] & ~rows, f"{peril!r} has a claim but no exposure", table.where
            )
    return dependence_table(struck, chances, cover)


def dependence_table(
    struck: ByPeril, chances: ByPeril | None, cover: ByPeril | None
) -> pd.DataFrame:
    if len(struck) < 2:
        raise DataError(f"Dependence needs two perils or more, but there is {first_few(struck)}.")
    pairs = []
    for a, b in combinations(struck, 2):
        both = None if cover is None else cover[a] & cover[b]
        rows = slice(None) if both is None or both.all() else np.flatnonzero(both)
        first, second = struck[a][rows], struck[b][rows]
        joint, n = int((first & second).sum()), len(first)
        q = first.mean() * second.mean() if n else 0.0
        pair = {"peril_a": a, "peril_b": b, "joint_count": joint}
        pair |= _test(joint, n * q, n * q * (1 - q))
        if chances is not None:
            each = chances[a][rows] * chances[b][rows]
            adjusted = _test(joint, each.sum(), each @ (1 - each))
            pair |= {f"adjusted_{name}": value for name, value in adjusted.items()}
        pairs.append(pair)
    return pd.DataFrame(pairs)


def _test(joint: int, expected: float, variance: float) -> dict[str, float]:
    t = (joint - expected) / np.sqrt(variance) if variance > 0 else np.nan
    ratio = joint / expected if expected > 0 else np.nan
    return {"expected": expected, "ratio": ratio, "t": t, "p_value": 2 * special.ndtr(-abs(t))}


def _read(table: Table, like: Table, name: str) -> dict[str, np.ndarray]:
    """A column for each peril, none of them negative or missing."""
    if table.n_rows != like.n_rows or not table.n_rows:
        raise DataError(
            f"{name} has {table.n_rows:,} rows, but y has {like.n_rows:,}."
            if like.n_rows
            else "y is empty: it has 0 rows."
        )
    like.check_index(name, table.index, "y")
    columns = {}
    for peril in like.names:
        table.require(peril, f" in {name}")
        columns[peril] = Expression.of_column(peril).numbers(table, allow_missing=False)
        refuse_rows(columns[peril] < 0, f"{peril!r} is negative in {name},", table.where)
    return columns
