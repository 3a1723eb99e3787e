"""A likelihood over blocks of rows. Every pass over the data is a method of `Problem`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmrate._threads import BLOCK_ROWS, blocks, even_blocks, ordered_map, stripes
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.matrix.coded import COMPILED_FROM, STRIPE_ROWS, CodedMatrix
from glmrate.engine.matrix.gram import Gram

# From a block's rows and linear predictor: numbers to add up, each row's score, and its weight.
Visit = Callable[[Observations, np.ndarray], tuple[Any, np.ndarray, np.ndarray]]
Sums = tuple[Any, np.ndarray, Gram]  # the total of those numbers, X' score and X' W X
ScoreVisit = Callable[[Observations, np.ndarray], tuple[Any, np.ndarray]]


def total_sums(family: Family, rows: Observations, mu: np.ndarray) -> np.ndarray:
    """The sums of the totals' squared errors, of their variances, and of those squared."""
    error, variance = (rows.y - mu) * rows.weight, family.variance(rows, mu) * rows.weight
    return np.array([error @ error, variance.sum(), variance @ variance])


@dataclass(frozen=True)
class Slope:
    """Half the deviance (up to a constant) and the score at `coef`."""

    coef: np.ndarray
    loss: float
    score: np.ndarray

    @property
    def is_valid(self) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.loss + self.score.sum()))


@dataclass(frozen=True)
class Point(Slope):
    """With the information too."""

    gram: Gram

    @property
    def is_valid(self) -> bool:
        with np.errstate(all="ignore"):
            return super().is_valid and bool(np.isfinite(self.gram.main_diagonal().sum()))


@dataclass(frozen=True)
class Problem:
    matrix: CodedMatrix
    rows: Observations
    family: Family
    link: Link
    threads: int = 1

    def evaluate(self, coef: np.ndarray, observed: bool = True) -> Point:
        if self.is_compiled:
            totals, score, gram = self._compiled_pass(coef, observed)
            return Point(coef, float(totals[0]), score, gram)
        loss, score, gram = self.tabulate(
            coef, lambda rows, eta: self.family.loss_derivatives(self.link, rows, eta, observed)
        )
        return Point(coef, float(loss), score, gram)

    def slope(self, coef: np.ndarray) -> Slope:
        """As `evaluate` without the information, which spares every cross-tab."""
        if self.is_compiled:
            totals, sums = self._compiled_sums(coef, True, self.matrix.n_effects)
            with np.errstate(all="ignore"):
                return Slope(coef, float(totals[0]), self.matrix.score(sums))
        loss, score = self.scores(
            coef, lambda rows, eta: self.family.loss_derivatives(self.link, rows, eta, False)[:2]
        )
        return Slope(coef, float(loss), score)

    def survey(self, coef: np.ndarray) -> Sums:
        """The loss, Pearson's statistic, the actual, the expected and the count of negative means.

        The three `total_sums` follow those. Then come the score, and the expected information.
        """
        if self.is_compiled:
            return self._compiled_pass(coef, observed=False)
        family, link = self.family, self.link

        def visit(rows: Observations, eta: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
            loss, score, weight = family.loss_derivatives(link, rows, eta, False)
            # Under any link, score² / information is the squared Pearson residual.
            pearson = (score / np.maximum(weight, 1e-290)) @ score
            mu = link.inverse(eta)
            negative = 0 if link.unitless else np.count_nonzero(mu < 0)
            totals = [loss, pearson, rows.weight @ rows.y, rows.weight @ mu, negative]
            return [*totals, *total_sums(family, rows, mu)], score, weight

        return self.tabulate(coef, visit)

    def tabulate(self, coef: np.ndarray, visit: Visit) -> Sums:
        matrix = self.matrix
        weights = np.empty(matrix.n_rows) if isinstance(matrix, CodedMatrix) else None

        def add(block: slice, eta: np.ndarray, sums: np.ndarray) -> Any:
            numbers, score, weight = visit(self.rows[block], eta)
            if weights is None:
                matrix.add_rows(sums, block, score, weight)
            else:
                weights[block] = weight
                matrix.add_scores(sums, block, score)
            return numbers

        total, sums = self.sweep(coef, add, matrix.n_sums if weights is None else matrix.n_effects)
        with np.errstate(all="ignore"):
            if weights is None:
                return total, *matrix.assemble(sums)
            return total, matrix.score(sums), matrix.gram(weights, self._gram_threads)

    def scores(self, coef: np.ndarray | None, visit: ScoreVisit) -> tuple[Any, np.ndarray]:
        """As `tabulate`, for a `visit` that gives no weights. With no `coef`, eta is the offset."""

        def add(block: slice, eta: np.ndarray, sums: np.ndarray) -> Any:
            numbers, score = visit(self.rows[block], eta)
            self.matrix.add_scores(sums, block, score)
            return numbers

        total, sums = self.sweep(coef, add, self.matrix.n_effects)
        with np.errstate(all="ignore"):
            return total, self.matrix.score(sums)

    def total(
        self, coef: np.ndarray | None, measure: Callable[[Observations, np.ndarray], Any]
    ) -> Any:
        """The sum of `measure(rows, eta)` over the blocks. With no `coef`, eta is the offset."""
        return self.sweep(coef, lambda block, eta, _: measure(self.rows[block], eta), 0)[0]

    def claims_total(self, measure: Callable[[Observations], Any]) -> Any:
        """The sum of `measure(rows)`, to which rows where y is 0 add nothing."""
        rows = self.rows.with_claims
        parts = even_blocks(slice(0, len(rows)), BLOCK_ROWS)

        def work(part: slice) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.asarray(measure(rows[part]))

        return sum(ordered_map(work, parts or [slice(0, 0)], self.threads))

    def sweep(
        self,
        coef: np.ndarray | None,
        add: Callable[[slice, np.ndarray, np.ndarray], Any],
        n_sums: int,
    ) -> tuple[Any, np.ndarray]:
        """Call `add(block, eta, sums)` on each block, and add up its results and its sums."""
        with np.errstate(all="ignore"):
            effects = None if coef is None else self.matrix.effects(coef)
        offset = self.rows.offset

        def work(stripe: list[slice]) -> tuple[Any, np.ndarray]:
            total, sums = 0.0, np.zeros(n_sums)
            # A trial step may overflow. The solver sees that in the loss, and steps back.
            with np.errstate(all="ignore"):
                for block in stripe:
                    size = block.stop - block.start
                    eta = np.zeros(size) if offset is None else offset[block].copy()
                    if effects is not None:
                        self.matrix.add_effects(eta, effects, block)
                    total = total + np.asarray(add(block, eta, sums))
            return total, sums

        size = self.matrix.block_rows
        return self._added(work, [even_blocks(stripe, size) for stripe in self._stripes(n_sums)])

    @property
    def is_compiled(self) -> bool:
        is_large = isinstance(self.matrix, CodedMatrix) and self.matrix.is_compiled
        return is_large and self.family.compiled_form(self.link) is not None

    @property
    def _gram_threads(self) -> int:
        return self.threads if self.matrix.n_rows * self.matrix.gram_cost > 2 * STRIPE_ROWS else 1

    def _compiled_pass(self, coef: np.ndarray, observed: bool) -> Sums:
        matrix = self.matrix
        with np.errstate(all="ignore"):
            if matrix.is_narrow:
                totals, sums = self._compiled_sums(coef, observed, matrix.n_sums)
                return totals, *matrix.assemble(sums)
            weights = np.empty(matrix.n_rows)
            totals, sums = self._compiled_sums(coef, observed, matrix.n_effects, weights)
            return totals, matrix.score(sums), matrix.gram(weights, self._gram_threads)

    def _compiled_sums(
        self, coef: np.ndarray, observed: bool, n_sums: int, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The usual families' pass in one call for each stripe, so that threads seldom wait."""
        matrix, form = self.matrix, self.family.compiled_form(self.link)
        assert form is not None

        def work(stripe: slice) -> tuple[np.ndarray, np.ndarray]:
            sums, kept = np.zeros(n_sums), np.zeros(0) if weights is None else weights[stripe]
            given = stripe.start, effects, self.rows[stripe], form, observed
            return matrix.add_family_scores(sums, kept, *given), sums

        with np.errstate(all="ignore"):
            effects = matrix.effects(coef)
        # Even a sample is long enough for two threads.
        least = min(STRIPE_ROWS, max(matrix.n_rows // 2, STRIPE_ROWS // 4))
        return self._added(work, stripes(matrix.n_rows, max(n_sums, least)))

    def _added(
        self, work: Callable[[Any], tuple[Any, np.ndarray]], parts: list[Any]
    ) -> tuple[Any, np.ndarray]:
        results = ordered_map(work, parts, self.threads)
        total, sums = next(results)
        with np.errstate(all="ignore"):
            for more, more_sums in results:
                total = total + more
                sums += more_sums
        return total, sums

    def _stripes(self, least: int) -> list[slice]:
        return stripes(self.matrix.n_rows, max(self.matrix.block_rows // 2, least))

    def sample(self, step: int, whole: np.ndarray | None = None) -> "Problem":
        """Every `step`-th row, weighted to stand for the rest.

        Rare claims are all kept, and so are the rows of the indicator columns that `whole` marks.
        """
        return self.thinned(step, 4 * len(self.rows.claims) < len(self.rows), 0, whole)

    def subset(self, chosen: np.ndarray) -> "Problem":
        """The problem of the rows that a mask chooses."""
        return self._taken(np.flatnonzero(chosen))

    def thinned(
        self, step: int, keep_claims: bool, start: int = 0, whole: np.ndarray | None = None
    ) -> "Problem":
        keep = np.zeros(len(self.rows), dtype=bool)
        if whole is not None:
            effects = self.matrix.effects(1.0 * whole)
            for block in blocks(len(keep)):
                marks = np.zeros(block.stop - block.start)
                self.matrix.add_effects(marks, effects, block)
                keep[block] = marks != 0
        if keep_claims:
            keep[self.rows.claims] = True
        chosen = keep.copy()
        chosen[start::step] = True
        places = np.flatnonzero(chosen)
        part = self._taken(places)
        weight = part.rows.weight * np.where(keep[places], 1.0, step)
        return replace(part, rows=replace(part.rows, weight=weight))

    def _taken(self, places: np.ndarray) -> "Problem":
        takers: list[Any] = [self.matrix.take, self.rows.__getitem__]
        matrix, rows = ordered_map(lambda take: take(places), takers, self.threads)
        return replace(self, matrix=matrix, rows=rows)

    @property
    def gram_cost(self) -> float:
        """Roughly how many passes for the score the information adds to a pass."""
        return self.matrix.gram_cost

    @property
    def repays_score_passes(self) -> bool:
        """Whether several passes for the score are quicker than a few exact ones."""
        return self.matrix.n_rows >= COMPILED_FROM

    @property
    def repays_chord_steps(self) -> bool:
        """Whether they are quicker even if each solves with the same information afresh."""
        matrix = self.matrix
        if not (self.link.unitless and hasattr(matrix, "gram_cost") and self.repays_score_passes):
            return False
        is_quickly_solved = not matrix.eliminated.size and matrix.width**3 < 1000 * matrix.n_rows
        return is_quickly_solved and self.gram_cost > 3
