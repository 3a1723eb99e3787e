"""Boosting tables in every fold at once, each for as long as the held-out rows gain by it.

Scores are limited, to keep one huge loss from choosing the tables. Cross-validation alone does not:
every fold but one trains on the loss, and the last rewards any rise in its price. Counts need no
limit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from glmrate._threads import blocks, ordered_map
from glmrate.engine.boosting.grids import TableLayout, in_order
from glmrate.engine.boosting.steps import climb, move_and_tabulate
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations

# Thresholds and gains are chi-square statistics: deviance over the dispersion.
_DECAY = 0.7
_FLOOR = 0.5
_PATIENCE = 6.0  # a table stops once it has lost this much of its best held-out gain
_MAX_ROUNDS = 100
_ORDINARY = 3.0  # a loss that exceeds its mean by no more than this multiple is never capped


@dataclass(frozen=True)
class Sample:
    """The training rows, sorted by fold, with each variable's bins."""

    rows: Observations
    bins: list[np.ndarray]
    folds: list[slice]
    family: Family
    link: Link
    threads: int

    def at_claims(self, eta: np.ndarray) -> tuple[Observations, np.ndarray]:
        places, rows = self._claims
        return rows, eta[places]

    @cached_property
    def _claims(self) -> tuple[np.ndarray, Observations]:
        places = np.flatnonzero(self.rows.y)
        return places, self.rows[places]


@dataclass(eq=False)
class Course:
    """How one table has fared."""

    grid: TableLayout
    cells: np.ndarray
    threshold: float = np.inf  # the best so far
    gain: float = 0.0  # the held-out deviance saved at that threshold
    latest_gain: float = 0.0
    best: list[np.ndarray] = field(default_factory=list)  # by fold


class Fold:
    """The tables that are fitted without one fold's rows."""

    def __init__(self, sample: Sample, held_out: slice, intercept: float) -> None:
        n, offset = len(sample.rows), sample.rows.offset
        self.sample, self.held_out = sample, held_out
        self.tables: dict[TableLayout, np.ndarray] = {}
        self.eta = np.full(n, intercept) if offset is None else offset + intercept
        # Between two looks at the likelihood, a row's score is score - weight × moved.
        self.score, self.weight, self.moved = np.zeros((3, n), np.float32)
        self._pending = np.zeros(n, np.uint16), np.zeros(1, np.float32)
        self._merits: dict[TableLayout, float] = {}
        self.unit = 0.0  # of scores and weights, which keeps them within single precision
        self.dispersion = 1.0

    def refresh(self) -> None:
        """Look at the likelihood again, and bring the intercept up to date."""
        sample, sums = self.sample, np.zeros(3)
        self._tabulate(self._pending[0], len(self._pending[1]))
        self.eta += self.moved
        limit = score_limit(sample.family, sample.link, *sample.at_claims(self.eta))
        for block in blocks(len(self.eta)):
            rows, eta = sample.rows[block], self.eta[block]
            _, score, weight = sample.family.loss_derivatives(sample.link, rows, eta, True)
            temper(sample.family, score, weight, limit)
            self.unit = self.unit or float(weight.mean()) or 1.0
            score /= self.unit
            weight /= self.unit
            self.score[block], self.weight[block] = score, np.maximum(weight, 0)
            sums += score.sum(), weight.sum(), score @ score
        self._noise = max(sums[2] / sums[1], 1e-12)
        self.dispersion = self._noise * self.unit
        held = [part[self.held_out].sum(dtype=np.float64) for part in (self.score, self.weight)]
        self.moved[:] = np.clip((sums[0] - held[0]) / max(sums[1] - held[1], 1e-100), -1, 1)

    def visit(self, course: Course, threshold: float) -> tuple[float, float]:
        """Boost one table. Gives its best shape's merit, and the held-out deviance saved."""
        grid = course.grid
        # A table far below the threshold is looked at less often.
        if 1.5 * self._merits.get(grid, np.inf) < threshold < np.inf:
            self._merits[grid] *= 1.1
            return self._merits[grid], 0.0
        sums = self._tabulate(course.cells, grid.shape[0] * grid.shape[1])
        (score, weight), (held_score, held_weight) = sums.reshape(2, 2, *grid.shape)
        change, ordered = np.zeros(grid.shape), (grid.axes[0].ordered, grid.axes[-1].ordered)
        merit = climb(score, weight, *ordered, threshold * self._noise, change) / self._noise
        self._merits[grid] = merit
        if merit <= threshold:
            return merit, 0.0
        before = self.table(grid)
        self.tables[grid] = in_order(grid, before + change, weight, self.tables)
        change = self.tables[grid] - before
        self._pending = course.cells, change.ravel().astype(np.float32)
        return merit, self.unit * float(np.sum(change * (2 * held_score - held_weight * change)))

    def table(self, grid: TableLayout) -> np.ndarray:
        return self.tables[grid] if grid in self.tables else np.zeros(grid.shape)

    def put(self, course: Course, table: np.ndarray) -> None:
        change = table - self.table(course.grid)
        if change.any():
            self.moved += change.ravel().astype(np.float32).take(course.cells)
            self.tables[course.grid] = table
            self._merits.pop(course.grid, None)

    def _tabulate(self, cells: np.ndarray, size: int) -> np.ndarray:
        """(Training, held out) × (score, weight) × cells."""
        sums, held, (last, change) = np.zeros((2, size, 2)), self.held_out, self._pending
        for part, side in ((slice(held.start), 0), (held, 1), (slice(held.stop, None), 0)):
            state = self.moved[part], self.score[part], self.weight[part]
            move_and_tabulate(*state, last[part], change, cells[part], sums[side])
        self._pending = last, np.zeros_like(change)
        return np.ascontiguousarray(sums.transpose(0, 2, 1))


class Booster:
    """The folds, in step. The fitted tables are their average."""

    def __init__(self, sample: Sample, intercept: float, tick: Callable[[], object]) -> None:
        self.sample, self.tick = sample, tick
        self.folds = [Fold(sample, held_out, intercept) for held_out in sample.folds]

    @property
    def dispersion(self) -> float:
        return float(np.mean([fold.dispersion for fold in self.folds]))

    def course(self, grid: TableLayout) -> Course:
        return Course(grid, grid.locate(self.sample.bins))

    def average(self, grid: TableLayout) -> np.ndarray:
        return np.mean([fold.table(grid) for fold in self.folds], axis=0)

    def descend(self, courses: list[Course], settled: list[Course]) -> None:
        """Lower the threshold on `courses`, and leave each at its best. `settled` keep theirs."""
        active, settled = list(courses), list(settled)
        for course in active:
            self.clear(course)
        threshold = np.inf
        for _ in range(_MAX_ROUNDS):
            if not active or threshold < _FLOOR:
                break
            jobs = [(c, threshold) for c in active] + [(c, c.threshold) for c in settled]
            merits, gains = self.round(jobs)
            highest = merits[: len(active)].max()
            for course, gain in zip(list(active), gains, strict=False):
                course.latest_gain += gain
                if course.latest_gain > course.gain:
                    course.gain, course.threshold = course.latest_gain, threshold
                    course.best = [fold.table(course.grid) for fold in self.folds]
                elif course.latest_gain < course.gain - _PATIENCE * self.dispersion:
                    self._put(course)
                    active.remove(course)
                    settled += [course] if course.gain > 0 else []
            threshold = _DECAY * min(threshold, highest)
        for course in active:
            self._put(course)

    def round(self, jobs: list[tuple[Course, float]]) -> tuple[np.ndarray, np.ndarray]:
        """Visit each table in each fold. Gives each one's highest merit and its total gain."""

        def work(fold: Fold) -> list[tuple[float, float]]:
            fold.refresh()
            return [fold.visit(course, threshold) for course, threshold in jobs]

        results = np.array(list(ordered_map(work, self.folds, self.sample.threads)))
        self.tick()
        results = results.reshape(len(self.folds), len(jobs), 2)
        return results[:, :, 0].max(axis=0), results[:, :, 1].sum(axis=0)

    def clear(self, course: Course) -> None:
        course.threshold, course.gain, course.latest_gain = np.inf, 0.0, 0.0
        course.best = [np.zeros(course.grid.shape)] * len(self.folds)
        self._put(course)

    def _put(self, course: Course) -> None:
        for fold, table in zip(self.folds, course.best, strict=True):
            fold.put(course, table)


def score_limit(family: Family, link: Link, claims: Observations, eta: np.ndarray) -> float:
    """The score at which a claim supplies 1 / √claims of the sum of the capped squares."""
    if family.is_count:
        return np.inf
    squares = family.loss_derivatives(link, claims, eta, True)[1] ** 2
    limit = float(squares.max())
    for _ in range(30):
        last, limit = limit, float(np.minimum(squares, limit).sum() / np.sqrt(len(squares)))
        if limit >= 0.99 * last:
            break
    return limit**0.5


def temper(family: Family, score: np.ndarray, weight: np.ndarray, limit: float) -> None:
    """Change scores and observed weights to what they would be with the largest losses capped."""
    if limit < np.inf:
        large, excess = np.flatnonzero(score > limit), (family.variance_power or 1) - 1
        expected = np.maximum(weight[large] - excess * score[large], 0)
        score[large] = np.minimum(score[large], np.maximum(limit, _ORDINARY * expected))
        weight[large] = expected + excess * score[large]
