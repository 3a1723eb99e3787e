"""A problem whose rows stay in their partitions. A pass sends coefficients and gets back sums.

Each partition has an ordinary `Problem`, with a matrix that is laid out and centred for its own
rows. Its sums are moved to the centres that all share before they are added up.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from glmrate._distributed import Distributed, each, gather, kept, total
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.problem import Point, Problem, ScoreVisit, Slope, Sums, Visit
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.matrix.gram import Gram

_TASK_ROWS = 200_000  # a task takes about as long to schedule as these take to score


class DistributedRows(Distributed):
    """`Observations` in each partition."""

    sizes: list[int]
    n_claims: int  # rows where y is not 0

    def __len__(self) -> int:
        return sum(self.sizes)


def problem_of(pieces: Any, rows: Any, family: Family, link: Link, threads: int = 1) -> Problem:
    """The problem of a list of pieces and their rows, which may be distributed."""
    if not isinstance(rows, Distributed):
        return Problem(CodedMatrix(pieces, len(rows), threads), rows, family, link, threads)
    parts = each(lambda own, found: (CodedMatrix(own, len(found)), found), pieces, rows)
    if isinstance(pieces, Distributed):
        parts = kept(parts)
        return DistributedProblem(*described(parts[0], parts[1]), family, link)
    # At most an intercept, beside rows that are kept already.
    layout = _layout(CodedMatrix(pieces, 1)) | {"n_rows": len(rows)}
    return DistributedProblem(Distributed.viewing(parts[0], **layout), rows, family, link)


def described(matrix: Distributed, rows: Distributed) -> tuple[Any, Any]:
    """The partitions' matrices and rows, with what the solver asks of them on the client."""
    found = gather(_partition_summary, matrix, rows)
    parts = [part for part in found if part["n_rows"]]
    matrix, rows = (own.only(part["n_rows"] for part in found) for own in (matrix, rows))
    first, sizes = parts[0], [part["n_rows"] for part in parts]
    own = np.array([part["centres"] for part in parts])
    centres = own[0] + np.average(own - own[0], axis=0, weights=sizes)
    reach = np.max([part["reach"] + np.abs(part["centres"] - centres) for part in parts], axis=0)
    shared = {name: first[name] for name in ("width", "has_intercept", "eliminated", "gram_cost")}
    shared["is_indicator"] = np.all([part["is_indicator"] for part in parts], axis=0)
    matrix = Distributed.viewing(matrix, **shared, n_rows=sum(sizes), centres=centres, reach=reach)
    low, high = min(part["low"] for part in parts), max(part["high"] for part in parts)
    y = Distributed.viewing(
        rows.y, min=lambda: low, max=lambda: high, any=lambda: bool(low or high)
    )
    weight = Distributed.viewing(rows.weight, sum=lambda: sum(part["weight"] for part in parts))
    n_claims, absent = sum(part["n_claims"] for part in parts), dict.fromkeys(first["absent"])
    attributes = {"sizes": sizes, "n_claims": n_claims, "y": y, "weight": weight}
    return matrix, DistributedRows.viewing(rows, **attributes, **absent)


@dataclass(frozen=True)
class DistributedProblem(Problem):
    matrix: Any
    rows: Any

    def evaluate(self, coef: np.ndarray, observed: bool = True) -> Point:
        def own(problem: Problem, coef: np.ndarray) -> tuple[float, np.ndarray, Gram]:
            point = problem.evaluate(coef, observed)
            return point.loss, point.score, point.gram

        return Point(coef, *self._tabulated(own, coef))

    def slope(self, coef: np.ndarray) -> Slope:
        def own(problem: Problem, shift: np.ndarray) -> tuple[float, np.ndarray]:
            slope = problem.slope(own_coef(coef, shift))
            return slope.loss, slope.score + shift * slope.score[0]

        return Slope(coef, *total(own, self.parts, self.shifts))

    def scores(self, coef: np.ndarray | None, visit: ScoreVisit) -> tuple[Any, np.ndarray]:
        def own(problem: Problem, shift: np.ndarray) -> tuple[Any, np.ndarray]:
            numbers, score = problem.scores(None if coef is None else own_coef(coef, shift), visit)
            return numbers, score + shift * score[0]

        return total(own, self.parts, self.shifts)

    @property
    def gram_cost(self) -> float:
        """Even a pass for the score waits on the scheduler, so the information adds less to it."""
        rows = max(self.rows.sizes)
        return self.matrix.gram_cost * rows / (rows + _TASK_ROWS)

    @property
    def repays_score_passes(self) -> bool:
        return super().repays_score_passes and self.gram_cost > 1

    def survey(self, coef: np.ndarray) -> Sums:
        return self._tabulated(lambda problem, coef: problem.survey(coef), coef)

    def tabulate(self, coef: np.ndarray, visit: Visit) -> Sums:
        return self._tabulated(lambda problem, coef: problem.tabulate(coef, visit), coef)

    def total(
        self, coef: np.ndarray | None, measure: Callable[[Observations, np.ndarray], Any]
    ) -> Any:
        def own(problem: Problem, shift: np.ndarray) -> Any:
            return problem.total(None if coef is None else own_coef(coef, shift), measure)

        return total(own, self.parts, self.shifts)

    def claims_total(self, measure: Callable[[Observations], Any]) -> Any:
        return total(Problem.claims_total, self.parts, measure)

    def sample(self, step: int, whole: np.ndarray | None = None) -> "DistributedProblem":
        """The same rows as in memory, so that both fits take the same path."""
        are_rare = 4 * self.rows.n_claims < len(self.rows)
        starts = self.rows.beside((-np.cumsum([0, *self.rows.sizes[:-1]]) % step).tolist())
        return self.narrowed(each(Problem.thinned, self.parts, step, are_rare, starts, whole))

    def subset(self, chosen: np.ndarray) -> Self:
        return self.narrowed(each(Problem.subset, self.parts, chosen))

    def narrowed(self, parts: Distributed) -> Self:
        """The problem of some of each partition's rows, with the same centres."""
        pairs = kept(each(lambda problem: (problem.matrix, problem.rows), parts))
        matrix, rows = described(pairs[0], pairs[1])
        matrix.centres, matrix.reach = self.matrix.centres, self.matrix.reach
        return replace(self, matrix=matrix, rows=rows)

    @property
    def parts(self) -> Distributed:
        return each(Problem, self.matrix, self.rows, self.family, self.link)

    @property
    def shifts(self) -> Distributed:
        return each(centre_shift, self.matrix, self.matrix.centres)

    def _tabulated(self, job: Callable[..., tuple], coef: np.ndarray) -> tuple:
        def own(problem: Problem, shift: np.ndarray) -> tuple:
            numbers, score, gram = job(problem, own_coef(coef, shift))
            border, core = gram.border, gram.core
            if shift.any():
                score, moves = score + shift * score[0], shift[gram.rest]
                border, core = moved(border, moves), moved(moved(core, moves).T, moves)
            return numbers, score, gram.diagonal, border, core

        numbers, score, *blocks = total(own, self.parts, self.shifts)
        eliminated = self.matrix.eliminated
        rest = np.setdiff1d(np.arange(self.matrix.width), eliminated, assume_unique=True)
        return numbers, score, Gram(eliminated, rest, *blocks)


def centre_shift(matrix: CodedMatrix, centres: np.ndarray) -> np.ndarray:
    """What to add to a partition's own columns, to get those with the shared centres."""
    shift = matrix.centres - centres
    return np.where(np.abs(shift) > 1e-13 * np.abs(centres), shift, 0.0)  # a constant stays 0


def own_coef(coef: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return np.append(coef[0] + shift @ coef[: len(shift)], coef[1:]) if shift.any() else coef


def moved(table: Any, shift: np.ndarray) -> Any:
    """Sums against columns, of which the first is the intercept, after adding `shift` to them."""
    if sparse.issparse(table):
        return table + table[:, [0]] @ sparse.csr_array(shift[None])
    return table + table[:, :1] * shift


def _layout(matrix: CodedMatrix) -> dict[str, Any]:
    names = ("n_rows", "width", "has_intercept", "eliminated", "centres", "reach")
    return {name: getattr(matrix, name) for name in (*names, "is_indicator", "gram_cost")}


def _partition_summary(matrix: CodedMatrix, rows: Observations) -> dict[str, Any]:
    return _layout(matrix) | {
        "absent": [name for name in ("offset", "size") if getattr(rows, name) is None],
        "low": rows.y.min(initial=np.inf),
        "high": rows.y.max(initial=-np.inf),
        "weight": rows.weight.sum(),
        "n_claims": np.count_nonzero(rows.y != 0),
    }
