"""Rows that a model cannot tell apart, added together for a job of very many passes."""

from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix.cells import distinct_rows

_GLIMPSE = 5_000  # rows
_MOST = 0.7  # pools for each row; more would save too little


@dataclass(frozen=True)
class Pools:
    """Pooled rows have the score and information of the rows, and their loss less a constant."""

    source: Problem
    examples: np.ndarray  # one row of each pool
    of_row: np.ndarray

    def problem(self, chosen: np.ndarray | None = None) -> Problem:
        """The pools of all rows, or of those that a mask chooses."""
        source, rows = self.source, self.source.rows
        weight = rows.weight if chosen is None else rows.weight * chosen
        total, actual = (np.bincount(self.of_row, amount) for amount in (weight, weight * rows.y))
        kept = np.flatnonzero(total)
        examples, total = self.examples[kept], total[kept]
        offset, size = (None if own is None else own[examples] for own in _apart(source))
        pooled = Observations(actual[kept] / total, total, offset, size)
        return replace(source, matrix=source.matrix.take(examples), rows=pooled)


def pools_of(problem: Problem) -> Pools | None:
    """None unless the table is large, and enough of its rows are alike."""
    if not problem.is_compiled:
        return None
    n_rows, (codes, values, _) = len(problem.rows), problem.matrix.coded_rows()
    numbers = [*values, *(own for own in _apart(problem) if own is not None)]
    glimpses = (x[:: n_rows // _GLIMPSE + 1] for x in numbers)
    if any(len(np.unique(glimpse)) > 0.98 * len(glimpse) for glimpse in glimpses):
        return None
    examples, of_row = distinct_rows(n_rows, [*codes, *numbers])
    return Pools(problem, examples, of_row) if len(examples) <= _MOST * n_rows else None


def _apart(problem: Problem) -> tuple[np.ndarray | None, np.ndarray | None]:
    """What sets rows apart, besides their columns."""
    return problem.rows.offset, problem.rows.size if problem.family.needs_size else None
