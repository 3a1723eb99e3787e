"""Rows that a model cannot tell apart, as one row."""

from dataclasses import replace

import numpy as np

from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.matrix.cells import distinct_rows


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
