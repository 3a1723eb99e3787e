"""Rows that a model cannot tell apart, as one row."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations


def distinct_rows(
    n_rows: int, columns: Iterable[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and each row's kind."""
    kinds, possible = np.zeros(n_rows, dtype=np.int64), 1
    for column in columns:
        if column is None:
            continue
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if possible * len(values) >= 2**62:
            kinds, possible = pd.factorize(kinds)[0], n_rows
        kinds, possible = kinds * len(values) + codes, possible * len(values)
    kinds, values = pd.factorize(kinds)
    examples = np.empty(len(values), dtype=np.intp)
    examples[kinds] = np.arange(n_rows)
    return examples, kinds


def pool(
    rows: Observations, kinds: np.ndarray, family: Family, link: Link, *, power_varies: bool
) -> tuple[np.ndarray, Observations]:
    """One row of each pool, and the pools. Their deviance is the rows', less a constant.

    Rows of one kind pool unless an offset, or a negative binomial's exposure, sets them apart.
    """
    power = family.variance_power if link.name == "log" and not power_varies else None
    if rows.offset is not None and power is not None:
        weight = rows.weight * np.exp((2 - power) * rows.offset)
        rows = Observations(rows.y * np.exp(-rows.offset), weight)
    size = rows.size if family.needs_size else None
    examples, pools = distinct_rows(len(rows), [kinds, rows.offset, size])
    weight = np.bincount(pools, rows.weight)
    y = np.bincount(pools, rows.weight * rows.y) / weight
    return examples, replace(replace(rows, size=size)[examples], y=y, weight=weight)
