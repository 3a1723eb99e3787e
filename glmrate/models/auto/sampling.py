"""Putting the rows in an order of their own, finding those of one risk, and dealing the folds."""

from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.families.observations import Observations
from glmrate.engine.penalised.folds import Folds

# With more rows than this to a risk, equal rows are a class of policies rather than one policy.
_ROWS_PER_RISK = 3
# Fewer or larger groups are no policies either, and say too little of how their rows vary together.
_FEWEST_GROUPS, _ROWS_PER_GROUP = 100, 50
_DWARFING, _MANY_ROWS = 3.0, 200  # in a table of a few classes, one may well hold most of the book


@dataclass(frozen=True)
class Deal:
    """`order` does not depend on how the rows came. The other arrays follow it."""

    order: np.ndarray
    fold_of: np.ndarray
    risks: np.ndarray | None  # a number shared by the rows of one policy, if any has several
    kept_together: str


def dwarfing_volume(volume: np.ndarray) -> float:
    """Above this, one or two rows dwarf all others, as an exposure in days would among years."""
    return _DWARFING * float(np.partition(volume, -3)[-3]) if len(volume) > 2 else np.inf


def usual_volume(volume: np.ndarray) -> np.ndarray:
    return volume if len(volume) < _MANY_ROWS else np.minimum(volume, dwarfing_volume(volume))


def deal(rows: Observations, alike: np.ndarray, folds: Folds) -> Deal:
    """`alike` has one number for the rows that agree in every variable."""
    # Shuffled, since runs of one cell would slow the cross-tabs.
    shuffled = np.random.default_rng(0).permutation(int(alike.max()) + 1)[alike]
    keys = [rows.offset, rows.weight, rows.y, folds.groups, shuffled]
    order = np.lexsort([key for key in keys if key is not None])
    n_rows, y, groups, together = len(order), rows.y[order], None, ""
    risks = alike[order] if (alike.max() + 1) * _ROWS_PER_RISK >= n_rows else None
    if folds.groups is not None:
        groups, together = folds.groups[order], f"each {folds.group_name}"
        if groups.max() + 1 >= max(_FEWEST_GROUPS, n_rows / _ROWS_PER_GROUP):
            risks = groups
    elif folds.given is None and risks is not None and len(set(risks[y != 0])) >= folds.n_folds:
        groups, together = risks, "identical risks"
    given = None if folds.given is None else folds.given[order]
    fold_of = replace(folds, groups=groups, given=given).deal(y, has_claims=True)
    has_copies = risks is not None and risks.max() + 1 < n_rows
    return Deal(order, fold_of, risks if has_copies else None, together)
