"""Dealing the rows into folds, in a way that does not depend on their order."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmrate.data.columns import to_labels
from glmrate.data.expressions import Expression
from glmrate.data.levels import sort_key
from glmrate.data.table import Table
from glmrate.engine.glm.problem import Problem
from glmrate.engine.penalised.folds import Folds

# With more rows than this to a risk, equal rows are a class of policies rather than one policy.
_ROWS_PER_RISK = 3


def risk_codes(columns: list[np.ndarray], n_rows: int) -> np.ndarray:
    """The same number for rows that agree in every column."""
    codes, size = np.zeros(n_rows, np.int64), 1
    for column in columns:
        own, values = pd.factorize(column, sort=True, use_na_sentinel=False)
        if size * len(values) >= 2**62:
            codes, size = pd.factorize(codes, sort=True)[0], n_rows
        codes, size = codes * len(values) + own, size * len(values)
    return np.unique(codes, return_inverse=True)[1]


def group_codes(table: Table, name: str) -> np.ndarray:
    table.require(name, ", which cv_group= names")
    labels = to_labels(Expression.of_column(name).evaluate(table, allow_missing=False), name)
    order = sorted(range(len(labels.values)), key=lambda place: sort_key(labels.values[place]))
    return pd.factorize(np.argsort(order)[labels.codes], sort=True)[0]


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
