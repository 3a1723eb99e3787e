"""The value of `cv=`: a number of folds, or one of scikit-learn's splitters."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from glmrate._distributed import Distributed, each, require_in_memory
from glmrate.data.expressions import read_labels
from glmrate.data.levels import sort_key
from glmrate.data.roles import Experience
from glmrate.engine.penalised.folds import Folds, group_keys
from glmrate.errors import DataError, count


def is_splitter(cv: Any) -> bool:
    return hasattr(cv, "split") and hasattr(cv, "get_n_splits") and not isinstance(cv, type)


def check_cv(cv: Any) -> None:
    if not is_splitter(cv) and (not isinstance(cv, Integral) or int(cv) < 2):
        raise ValueError(
            "cv must be a number of folds from 2 up, or a scikit-learn splitter such as KFold "
            f"or PredefinedSplit, not {repr(cv)[:80]}."
        )


def read_folds(folds: Folds, cv: Any, experience: Experience, *, sort: bool = False) -> Folds:
    """The folds with their groups, and the number that `cv` is or the rows where it puts them.

    With `sort`, the groups' numbers do not depend on the order of the rows.
    """
    if folds.group_name is not None and folds.groups is None:
        folds = replace(folds, groups=_group_codes(experience.table, folds.group_name, sort))
    if not is_splitter(cv):
        return replace(folds, n_folds=int(cv))
    name, groups = type(cv).__name__, folds.groups
    advice = "For a Dask table, give cv as a number."
    require_in_memory(experience, f"{name} needs its rows in memory. {advice}")
    if groups is None and "Group" in name:
        raise ValueError(f"{name} needs groups. Name their column in cv_group.")
    fold_of = _held_out_in(cv, experience, groups)
    if groups is not None:
        any_fold = np.zeros(groups.max() + 1, int)
        any_fold[groups] = fold_of
        if n_split := len(np.unique(groups[any_fold[groups] != fold_of])):
            raise DataError(
                f"{name} splits {count(n_split, 'group')} of {folds.group_name!r} over folds, but "
                "cv_group keeps each in one. Use GroupKFold, or give cv as a number."
            )
    if not fold_of.any():
        raise DataError(f"{name} puts every row that has weight and exposure in one fold.")
    return replace(folds, n_folds=int(fold_of.max()) + 1, given=fold_of)


def _group_codes(table: Any, name: str, sort: bool) -> np.ndarray:
    labels = read_labels(table, name, ", which cv_group= names")
    if isinstance(labels, Distributed):
        return each(group_keys, labels)
    codes = labels.codes
    if sort:
        order = sorted(range(len(labels.values)), key=lambda place: sort_key(labels.values[place]))
        codes = np.argsort(order)[codes]
    return pd.factorize(codes, sort=sort)[0]


def _held_out_in(cv: Any, experience: Experience, groups: np.ndarray | None) -> np.ndarray:
    """Each row's fold. The splitter counts the user's rows, those that carry nothing included."""
    n_rows, has_claim = experience.n_given, experience.scatter(1.0 * (experience.y != 0), 0)
    grouped = groups is not None and "Group" in type(cv).__name__  # the others warn of groups
    labels = experience.scatter(np.asarray(groups), 0) if grouped else None
    fold_of, is_sound = np.full(n_rows, -1), True
    for fold, (train, test) in enumerate(cv.split(np.zeros((n_rows, 1)), has_claim, labels)):
        is_sound = len(train) + len(test) == n_rows and bool((fold_of[test] < 0).all())
        if not is_sound:
            break
        fold_of[test] = fold
    if not is_sound or fold_of.min() < 0:
        raise ValueError(
            f"cv must hold out each of the {count(n_rows, 'row')} exactly once, and train on all "
            f"the others, which this {type(cv).__name__} does not. Use KFold, GroupKFold or "
            "PredefinedSplit, or put the model in GridSearchCV."
        )
    kept = fold_of if experience.kept is None else fold_of[experience.kept]
    return np.unique(kept, return_inverse=True)[1]


def folds_text(cv: Any) -> str:
    return f"the folds of {type(cv).__name__}" if is_splitter(cv) else f"{cv} folds"
