"""Fitting all the tables at once: Newton's steps, each solved by conjugate gradients."""

from collections.abc import Callable, Sequence

import numpy as np

from glmrate._threads import ordered_map
from glmrate.engine.auto.grids import TableLayout
from glmrate.engine.auto.kernels import add_to_rows, cell_totals
from glmrate.engine.auto.priors import STRONG, PriorTable
from glmrate.engine.auto.scores import Sample, Scores

_MOST_GRADIENTS = 10
_LONGEST_STEP = 1.5  # of any row, so that the quadratic stays near the likelihood
# In deviance over the dispersion: what is too little to solve for, and to go another round for.
_SOLVED, _SETTLED = 0.005, 0.03


class JointFit:
    """`eta` is the offset plus the `tables`, and `score` and `weight` are the rows' at it."""

    def __init__(self, sample: Sample, intercept: float) -> None:
        n, offset = len(sample.rows), sample.rows.offset
        self.sample, self.scores = sample, Scores(sample)
        self.eta = np.full(n, intercept) if offset is None else offset + intercept
        self.base = PriorTable(TableLayout(()), np.zeros(n, np.uint16), 1e4)
        self.tables: list[PriorTable] = []
        self.score, self.weight = self.scores.at(self.eta, 1.0)
        self.tick: Callable[[], object] = lambda: None

    def run(
        self,
        most_rounds: int,
        learning: Sequence[PriorTable] = (),
        *,
        fixed: Sequence[PriorTable] = (),
        sets_leverage: bool = False,
    ) -> None:
        """Solve for all but the `fixed` tables, and update the variances of those `learning`.

        Unless it `sets_leverage`, the rows keep the leverage that they had.
        """
        tables = [self.base, *(table for table in self.tables if table not in fixed)]
        # A strong table's variances hardly follow one row, and they should show its true spread.
        parts = [
            1 / (1 + (max(table.evidence, 0) / STRONG) ** 2) if table in learning else 1.0
            for table in (tables if sets_leverage else [])
        ]
        for done in range(most_rounds):
            for table in learning:
                if not table.is_stale:
                    table.learn()
            moved = self._step(tables)
            if sets_leverage:
                own = [part * t.leverage() for part, t in zip(parts, tables, strict=True)]
                self.scores.leverage = self._on_rows(tables, own)
            self.refresh()
            self.tick()
            if learning or sets_leverage:  # these creep, and a pause is not yet the end
                if moved < _SETTLED / 100 and done > 1:
                    break
            elif moved < _SETTLED:
                break

    def drop(self, tables: Sequence[PriorTable]) -> None:
        for table in tables:
            self.put(table, np.zeros(table.grid.size))
            self.tables.remove(table)
        if tables:
            self.refresh()

    def put(self, table: PriorTable, values: np.ndarray) -> None:
        add_to_rows(self.eta, table.cells, values - table.values)
        table.values = values

    def refresh(self) -> None:
        freedom = sum(float(table.freedom.sum()) for table in self.tables)
        self.score, self.weight = self.scores.at(self.eta, 1 + freedom)

    def totals(self, rows: np.ndarray, tables: Sequence[PriorTable]) -> list[np.ndarray]:
        def total(table: PriorTable) -> np.ndarray:
            return cell_totals(rows, table.cells, table.grid.size)

        return list(ordered_map(total, tables, self.sample.threads))

    def without(self, is_held_out: np.ndarray) -> list[np.ndarray]:
        """How the base and each table change if some rows are left out, at the same variances."""
        tables, weight = [self.base, *self.tables], self.weight * ~is_held_out
        scores = self.totals(-self.score * is_held_out, tables)
        slopes = [table.project(own) for table, own in zip(tables, scores, strict=True)]
        steps = self._solve(tables, weight, slopes)
        return [table.expand(step) for table, step in zip(tables, steps, strict=True)]

    def _step(self, tables: list[PriorTable]) -> float:
        """One Newton step. Gives the sum of the weighted squares of the rows' moves."""
        for table, weight in zip(tables, self.totals(self.weight, tables), strict=True):
            table.weigh(weight, self.scores.skew)
        start = self._on_rows(tables, [table.expand(table.coef) - table.values for table in tables])
        scores = self.totals(self.score - self.weight * start, tables)
        slopes = [t.project(own) - t.coef for t, own in zip(tables, scores, strict=True)]
        for table, step in zip(tables, self._solve(tables, self.weight, slopes), strict=True):
            table.coef = table.coef + step
        changes = [table.expand(table.coef) - table.values for table in tables]
        move = self._on_rows(tables, changes)
        share = _LONGEST_STEP / max(float(np.abs(move).max()), _LONGEST_STEP)
        for table, change in zip(tables, changes, strict=True):
            table.values = table.values + share * change
        self.eta += share * move
        return float(self.weight @ move**2)

    def _on_rows(self, tables: list[PriorTable], values: list[np.ndarray]) -> np.ndarray:
        rows = np.zeros(len(self.eta))
        for table, own in zip(tables, values, strict=True):
            add_to_rows(rows, table.cells, own)
        return rows

    def _solve(
        self, tables: list[PriorTable], weight: np.ndarray, slopes: list[np.ndarray]
    ) -> list[np.ndarray]:
        ends = np.cumsum([slope.size for slope in slopes]).tolist()
        spans = [slice(end - slope.size, end) for end, slope in zip(ends, slopes, strict=True)]

        def apart(flat: np.ndarray) -> list[np.ndarray]:
            return [flat[span].reshape(s.shape) for span, s in zip(spans, slopes, strict=True)]

        def curvature(flat: np.ndarray) -> np.ndarray:
            values = [table.expand(own) for table, own in zip(tables, apart(flat), strict=True)]
            totals = self.totals(weight * self._on_rows(tables, values), tables)
            return flat + _flat([t.project(own) for t, own in zip(tables, totals, strict=True)])

        left, diagonal = _flat(slopes), 1 + _flat([table.information for table in tables])
        step, direction = np.zeros(len(left)), left / diagonal
        size = left @ direction
        for done in range(_MOST_GRADIENTS):
            if size < (_SOLVED if done else 1e-20):
                break
            bent = curvature(direction)
            length = size / (direction @ bent)
            step += length * direction
            left -= length * bent
            last, size = size, left @ (left / diagonal)
            direction = left / diagonal + size / last * direction
        return apart(step)


def _flat(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])
