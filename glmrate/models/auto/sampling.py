"""Dealing the rows into folds, in a way that does not depend on their order."""

from dataclasses import replace

import numpy as np

from glmrate.engine.glm.problem import Problem
from glmrate.engine.penalised.folds import Folds

# With more rows than this to a risk, equal rows are a class of policies rather than one policy.
_ROWS_PER_RISK = 3


def deal(problem: Problem, risks: np.ndarray, folds: Folds) -> tuple[np.ndarray, list[slice], str]:
    """The order that sorts the rows by fold, the folds in that order, and what stayed together."""
    rows, n_risks = problem.rows, int(risks.max()) + 1
    # Shuffled, since runs of one cell would slow the cross-tabs.
    shuffled = np.random.default_rng(0).permutation(n_risks)[risks]
    keys = [rows.offset, rows.weight, rows.y, folds.groups, shuffled]
    order = np.lexsort([key for key in keys if key is not None])
    if folds.groups is not None:
        groups, together = folds.groups[order], f"each {folds.group_name}"
    elif folds.given is None and _are_policies(risks, rows.y, folds.n_folds):
        groups, together = risks[order], "identical risks"
    else:
        groups, together = None, ""
    given = None if folds.given is None else folds.given[order]
    fold_of = replace(folds, groups=groups, given=given).assign(replace(problem, rows=rows[order]))
    ends = np.cumsum(np.bincount(fold_of)).tolist()
    slices = [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]
    return order[np.argsort(fold_of, kind="stable")], slices, together


def _are_policies(risks: np.ndarray, y: np.ndarray, n_folds: int) -> bool:
    claims = np.bincount(risks, y != 0)
    return len(claims) * _ROWS_PER_RISK >= len(risks) and int(np.count_nonzero(claims)) >= n_folds
