"""How closely the columns of a book go together."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.roles import Roles
from glmrate.data.table import as_table
from glmrate.engine.matrix.cells import number_cells
from glmrate.errors import first_few, warn
from glmrate.validation.exploring.columns import Grouped, chosen_columns
from glmrate.validation.grouping import Bins

_DENSE = 1 << 20  # cells of a cross-tab that are cheaper to write out than to number


def associations(
    X: Any, columns: Sequence[str] | None = None, *, exposure: str | None = None, bins: Bins = 10
) -> pd.DataFrame:
    """Give Cramér's V for each pair of columns: 0 if independent, 1 if one settles the other.

    A model cannot tell apart the effects of two columns that go closely together.

    Parameters
    ----------
    X : table
    columns : list of str, optional
        By default all but the exposure. Text that looks like an identifier is then left out, with
        a warning. Missing values are a level.
    exposure : str, optional
        A column to weight the rows by.
    bins : int
        The number of bands of equal exposure for a number with over twice as many values.

    Returns
    -------
    pandas.DataFrame
        A square table with the columns' names on both axes. A constant column has NaN.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.associations({"zone": list("AABB"), "town": list("wxyz"), "fuel": list("DPDP")})
          zone  town  fuel
    zone   1.0   1.0   0.0
    town   1.0   1.0   1.0
    fuel   0.0   1.0   1.0
    """
    table = as_table(X)
    rows = Roles(exposure=exposure).experience(table, np.zeros(table.n_rows))
    names = chosen_columns(table, columns, [exposure])
    grouped = [Grouped.of(rows.table, name, rows.volume, bins) for name in names]
    if columns is None and (keys := [own.name for own in grouped if own.is_identifier]):
        warn(
            f"Left out, as an identifier would seem to go with every column: {first_few(keys)}. "
            "Name the columns that you want in columns=."
        )
        grouped = [own for own in grouped if not own.is_identifier]
    return association_table(grouped, rows.volume)


def association_table(columns: Sequence[Grouped], exposure: np.ndarray) -> pd.DataFrame:
    values = np.diag([1.0 if len(column) > 1 else np.nan for column in columns])
    for (i, a), (j, b) in combinations(enumerate(columns), 2):
        values[i, j] = values[j, i] = _cramers_v(a, b, exposure)
    names = [column.name for column in columns]
    return pd.DataFrame(values, index=names, columns=names)


def _cramers_v(a: Grouped, b: Grouped, exposure: np.ndarray) -> float:
    if (freedom := min(len(a), len(b)) - 1) == 0:
        return np.nan
    first, second = a.by_level(a.exposure), b.by_level(b.exposure)
    if len(a) * len(b) <= _DENSE:
        cells = np.bincount(a.codes.astype(np.intp) * len(b) + b.codes, exposure, len(a) * len(b))
        independent = np.outer(first, second).ravel() / first.sum()
        contingency = ((cells - independent) ** 2 / independent).sum() / first.sum()
    else:
        seen = number_cells([a.codes, b.codes], [len(a), len(b)], len(exposure))
        margins = first[a.codes[seen.sample]] * second[b.codes[seen.sample]]
        contingency = (seen.total(exposure) ** 2 / margins).sum() - 1
    return float(np.sqrt(np.clip(contingency / freedom, 0, 1)))
