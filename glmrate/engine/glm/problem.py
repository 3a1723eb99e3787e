"""A likelihood over blocks of rows. Every pass over the data is a method of `Problem`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmrate._threads import even_blocks, ordered_map
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.matrix.gram import Gram

# From a block's rows and linear predictor: numbers to add up, each row's score, and its weight.
Visit = Callable[[Observations, np.ndarray], tuple[Any, np.ndarray, np.ndarray]]
Sums = tuple[Any, np.ndarray, Gram]  # the total of those numbers, X' score and X' W X

_COMPILED_STRIPE = 100_000  # rows that repay a thread's waking, and the clearing of its sums


@dataclass(frozen=True)
class Point:
    """Half the deviance (up to a constant), the score and the information at `coef`."""

    coef: np.ndarray
    loss: float
    score: np.ndarray
    gram: Gram

    @property
    def is_valid(self) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.loss + self.score.sum() + self.gram.main_diagonal().sum()))


@dataclass(frozen=True)
class Problem:
    matrix: CodedMatrix
    rows: Observations
    family: Family
    link: Link
    threads: int = 1

    def evaluate(self, coef: np.ndarray, observed: bool = True) -> Point:
        if (found := self._compiled_pass(coef, observed)) is not None:
            return Point(coef, float(found[0][0]), *found[1:])
        loss, score, gram = self.tabulate(
            coef, lambda rows, eta: self.family.loss_derivatives(self.link, rows, eta, observed)
        )
        return Point(coef, float(loss), score, gram)

    def survey(self, coef: np.ndarray) -> Sums:
        """The loss, Pearson's statistic, the actual, the expected and the count of negative means.

        Then the score, and the expected information.
        """
        if (found := self._compiled_pass(coef, observed=False)) is not None:
            return np.append(found[0], 0), *found[1:]
        family, link = self.family, self.link

        def visit(rows: Observations, eta: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
            loss, score, weight = family.loss_derivatives(link, rows, eta, False)
            # Under any link, score² / information is the squared Pearson residual.
            pearson = (score / np.maximum(weight, 1e-290)) @ score
            mu = link.inverse(eta)
            negative = 0 if link.unitless else np.count_nonzero(mu < 0)
            return [loss, pearson, rows.weight @ rows.y, rows.weight @ mu, negative], score, weight

        return self.tabulate(coef, visit)

    def tabulate(self, coef: np.ndarray, visit: Visit) -> Sums:
        def add(block: slice, eta: np.ndarray, sums: np.ndarray) -> Any:
            numbers, score, weight = visit(self.rows[block], eta)
            self.matrix.add_rows(sums, block, score, weight)
            return numbers

        total, sums = self.sweep(coef, add, self.matrix.n_sums)
        with np.errstate(all="ignore"):
            return total, *self.matrix.assemble(sums)

    def total(
        self, coef: np.ndarray | None, measure: Callable[[Observations, np.ndarray], Any]
    ) -> Any:
        """The sum of `measure(rows, eta)` over the blocks. With no `coef`, eta is the offset."""
        return self.sweep(coef, lambda block, eta, _: measure(self.rows[block], eta), 0)[0]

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

        size, stripes = self.matrix.block_rows, self._stripes(n_sums)
        return self._added(work, [even_blocks(stripe, size) for stripe in stripes])

    def _compiled_pass(self, coef: np.ndarray, observed: bool) -> Sums | None:
        """The usual families' pass in one call for each stripe, so that threads seldom wait."""
        matrix, power = self.matrix, self.family.compiled_power(self.link)
        if power is None or not (isinstance(matrix, CodedMatrix) and matrix.suits_kernels):
            return None

        def work(stripe: slice) -> tuple[np.ndarray, np.ndarray]:
            sums, rows = np.zeros(matrix.n_sums), self.rows[stripe]
            return matrix.add_power_rows(sums, stripe.start, effects, rows, power, observed), sums

        with np.errstate(all="ignore"):
            effects = matrix.effects(coef)
            total, sums = self._added(work, self._stripes(max(matrix.n_sums, _COMPILED_STRIPE)))
            return total, *matrix.assemble(sums)

    def _added(
        self, work: Callable[[Any], tuple[Any, np.ndarray]], stripes: list[Any]
    ) -> tuple[Any, np.ndarray]:
        results = ordered_map(work, stripes, self.threads)
        total, sums = next(results)
        with np.errstate(all="ignore"):
            for more, more_sums in results:
                total = total + more
                sums += more_sums
        return total, sums

    def _stripes(self, least: int) -> list[slice]:
        """Runs of rows that share one set of sums. They never depend on the thread count."""
        n = self.matrix.n_rows
        count = 1 << max((n // max(self.matrix.block_rows // 2, least)).bit_length() - 1, 0)
        return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]

    def sample(self, step: int) -> "Problem":
        """Every `step`-th row, weighted to stand for the rest. Rare claims are all kept."""
        return self.thinned(step, 4 * int(np.count_nonzero(self.rows.y != 0)) < len(self.rows))

    def subset(self, chosen: np.ndarray) -> "Problem":
        """The problem of the rows that a mask chooses."""
        places = np.flatnonzero(chosen)
        return replace(self, matrix=self.matrix.take(places), rows=self.rows[places])

    def thinned(self, step: int, keep_claims: bool, start: int = 0) -> "Problem":
        keep = self.rows.y != 0 if keep_claims else np.zeros(len(self.rows), dtype=bool)
        chosen = keep.copy()
        chosen[start::step] = True
        places = np.flatnonzero(chosen)
        rows = self.rows[places]
        rows = replace(rows, weight=rows.weight * np.where(keep[places], 1, step))
        return replace(self, matrix=self.matrix.take(places), rows=rows)
