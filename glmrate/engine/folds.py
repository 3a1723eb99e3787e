"""Folds for cross-validation. This is the only place where a penalised fit picks out rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from glmrate.engine.families import Gaussian
from glmrate.engine.problem import Problem
from glmrate.errors import DataError, count


@dataclass(frozen=True)
class Folds:
    """Rows with the same code in `groups` stay together; without it, each row is on its own."""

    n_folds: int
    groups: np.ndarray | None = None
    group_name: str | None = None
    seed: int = 0
    advice: str = "Lower cv, or give alpha as a number."  # where there are too few claims
    given: np.ndarray | None = None  # each row's fold, if the user chose them

    def split(self, problem: Problem) -> Iterator[tuple[Problem, Problem]]:
        """The rows to fit and the rows held out, for each fold."""
        fold_of = self.assign(problem)
        for fold in range(self.n_folds):
            yield _part(problem, fold_of != fold), _part(problem, fold_of == fold)

    def assign(self, problem: Problem) -> np.ndarray:
        """Deal the groups out like cards, those with most claims first, so that folds are alike."""
        y = problem.rows.y
        groups = np.arange(len(y)) if self.groups is None else self.groups
        has_claims = not isinstance(problem.family, Gaussian)
        claims = np.bincount(groups, y != 0 if has_claims else None)
        self._require_enough(int(np.count_nonzero(claims)), has_claims)
        if self.given is not None:
            if has_claims and (bare := np.count_nonzero(np.bincount(self.given, y != 0) == 0)):
                raise DataError(
                    f"There is no claim in {bare} of the {self.n_folds} folds that cv gives, and "
                    "each needs one. Use StratifiedKFold, or give cv as a number."
                )
            return self.given
        shuffled = np.random.default_rng(self.seed).permutation(len(claims))
        order = shuffled[np.argsort(-claims[shuffled], kind="stable")]
        fold_of = np.empty(len(claims), dtype=np.int32)
        fold_of[order] = np.arange(len(claims)) % self.n_folds
        return fold_of[groups]

    def _require_enough(self, found: int, has_claims: bool) -> None:
        if found >= self.n_folds:
            return
        units = count(found, "row" if self.groups is None else "group")
        units += f" of {self.group_name!r}" * (self.groups is not None)
        raise DataError(
            f"There are too few {'claims' if has_claims else 'rows'} for {self.n_folds} folds: "
            f"the data have {units}{' with a claim' * has_claims}, and each fold needs one. "
            f"{self.advice}"
        )


def _part(problem: Problem, chosen: np.ndarray) -> Problem:
    places = np.flatnonzero(chosen)
    return replace(problem, matrix=problem.matrix.take(places), rows=problem.rows[places])
