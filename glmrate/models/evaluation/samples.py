"""Samples of a table's rows: by a column's values, in folds, or drawn with replacement."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate._checks import refuse_rows, whole_number
from glmrate.data.columns import Labels, to_labels
from glmrate.data.expressions import read_labels
from glmrate.data.inputs import Inputs
from glmrate.data.levels import sort_key
from glmrate.data.roles import Experience, check_column_name
from glmrate.data.table import Table, as_table
from glmrate.data.view import View
from glmrate.engine.penalised.folds import Folds
from glmrate.errors import DataError, count, first_few
from glmrate.models.base.splitters import check_cv, is_splitter, read_folds
from glmrate.validation.grouping import in_periods, name_of, readable

_MOST_SAMPLES = 200


@dataclass(frozen=True)
class Samples:
    """`codes` and `groups` run over the user's rows. Bootstrap samples have no codes."""

    name: str
    labels: list[Any]
    n_rows: int
    codes: np.ndarray | None
    groups: np.ndarray | None
    column: str | None = None
    seed: int = 0

    def rows(self, positions: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Each sample's places among the rows at `positions`, and their groups."""
        groups = None if self.groups is None else self.groups[positions]
        if self.codes is not None:
            codes = self.codes[positions]
            for places in (np.flatnonzero(codes == code) for code in range(len(self.labels))):
                yield places, None if groups is None else groups[places]
            return
        rng = np.random.default_rng(self.seed)  # so that every part gets the same draws
        n = self.n_rows if self.groups is None else int(self.groups.max()) + 1
        for _ in self.labels:
            times = np.bincount(rng.integers(n, size=n), minlength=n)
            times = times[positions if groups is None else groups]
            places = np.repeat(np.arange(len(positions)), times)
            # A group that is drawn twice counts as two.
            turn = np.arange(len(places)) - (np.cumsum(times) - times)[places]
            yield places, None if groups is None else groups[places] + n * turn


def read_samples(
    tables: Sequence[Any],
    experience: Experience | None,
    by: Any,
    folds: Any,
    bootstrap: int | None,
    group: str | None,
    random_state: int | None,
) -> Samples:
    """`tables` are the user's and the model's, which a pipeline may have changed."""
    if sum(option is not None for option in (by, folds, bootstrap)) > 1:
        raise ValueError("Give one of by=, folds= and bootstrap=, not several.")
    n_rows, seed = tables[-1].n_rows, int(np.random.default_rng(random_state).integers(2**32))
    groups = read_groups(tables, group, "group")
    if bootstrap is not None:
        labels = list(range(1, whole_number("bootstrap", bootstrap, 2) + 1))
        return Samples("bootstrap sample", labels, n_rows, None, groups, seed=seed)
    if by is None:
        assert experience is not None
        codes = deal(experience, 5 if folds is None else folds, groups, group, seed, "folds")
        return Samples("fold", list(range(1, codes.max() + 2)), n_rows, codes, groups)
    column = by if isinstance(by, str) else name_of(by)
    if isinstance(by, str):
        values = _read(tables, by, "by")
    else:
        inputs = Inputs()
        inputs.align("X", n_rows, as_table(tables[0]).index)
        values = to_labels(inputs.column(by, "by"), "by")
        refuse_rows(values.codes < 0, "by is missing")
    by = column or "by"
    values = _in_order(in_periods(values))
    if len(values.values) < 2:
        raise DataError(
            f"{by!r} has only one value, {first_few(values.values)}, so there is nothing to "
            "compare. Choose another column, or use folds=."
        )
    if len(values.values) > _MOST_SAMPLES:
        raise DataError(
            f"{by!r} has {count(len(values.values), 'value')}, and each would be a sample. "
            f"Group them into {_MOST_SAMPLES} or fewer, such as years."
        )
    return Samples(by, values.values, n_rows, values.codes, groups, column)


def read_groups(tables: Sequence[Any], name: str | None, argument: str) -> np.ndarray | None:
    return (
        None
        if name is None
        else np.unique(_read(tables, name, argument).codes, return_inverse=True)[1]
    )


def deal(
    experience: Experience,
    cv: Any,
    groups: np.ndarray | None,
    group_name: str | None,
    seed: int,
    argument: str,
) -> np.ndarray:
    """The fold of each of the user's rows. One that carries nothing is put in the first."""
    if not is_splitter(cv):
        whole_number(argument, cv, 2)
    check_cv(cv)
    own = groups if groups is None or experience.kept is None else groups[experience.kept]
    own = None if own is None else np.unique(own, return_inverse=True)[1]
    folds = read_folds(Folds(0, own, group_name, seed, f"Lower {argument}."), cv, experience)
    return experience.scatter(folds.deal(experience.y, has_claims=True), 0).astype(np.intp)


def _read(tables: Sequence[Any], name: str, argument: str) -> Labels:
    check_column_name(argument, name)
    model_table: Table = tables[-1]
    table = model_table if View.of(model_table).has(name) else as_table(tables[0])
    return read_labels(table, name, f", which {argument}= names")


def _in_order(labels: Any) -> Labels:
    """Only the values that occur."""
    seen = np.flatnonzero(np.bincount(labels.codes)).tolist()
    if not labels.in_order:
        seen.sort(key=lambda code: sort_key(labels.values[code]))
    codes = np.zeros(len(labels.values), np.intp)
    codes[seen] = np.arange(len(seen))
    values = [labels.values[code] for code in seen]
    return readable(Labels(codes[labels.codes], values, True, ranked=labels.ranked))
