"""Folds for cross-validation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmrate._distributed import each, kept
from glmrate.data.columns import Labels
from glmrate.data.levels import number_text
from glmrate.engine.glm.distributed import DistributedProblem
from glmrate.engine.glm.problem import Problem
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

    def assign(self, problem: Problem) -> np.ndarray:
        """Deal the groups out like cards, those with most claims first, so that folds are alike."""
        if isinstance(problem, DistributedProblem):
            return self._assign_distributed(problem)
        return self.deal(problem.rows.y, has_claims=not problem.family.is_normal)

    def deal(self, y: np.ndarray, *, has_claims: bool) -> np.ndarray:
        groups = np.arange(len(y)) if self.groups is None else self.groups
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
        # Small whole numbers sort many times faster.
        keys = (-claims).astype(np.min_scalar_type(-int(claims.max()) - 1))
        order = shuffled[np.argsort(keys[shuffled], kind="stable")]
        fold_of = np.empty(len(claims), dtype=np.int32)
        fold_of[order] = np.arange(len(claims)) % self.n_folds
        return fold_of[groups]

    def _assign_distributed(self, problem: DistributedProblem) -> np.ndarray:
        """Each partition deals its own rows. A group may span partitions, so it goes by a hash."""

        def deal(claim: np.ndarray, groups: np.ndarray | None, place: int) -> np.ndarray:
            if groups is not None:
                salt = np.random.default_rng(seed).integers(2**63, dtype=np.uint64)
                return (pd.util.hash_array(groups ^ salt) % n_folds).astype(np.int32)
            shuffled = np.random.default_rng([seed, place]).permutation(len(claim))
            fold_of = np.empty(len(claim), dtype=np.int32)
            fold_of[shuffled[np.argsort(~claim[shuffled], kind="stable")]] = (
                place + np.arange(len(claim))
            ) % n_folds
            return fold_of

        rows, n_folds, has_claims = problem.rows, self.n_folds, not problem.family.is_normal
        seed = int(np.random.default_rng(self.seed).integers(2**32))
        claim = (rows.y != 0) | (not has_claims)
        fold_of = kept(each(deal, claim, self.groups, rows.beside(range(rows.n_partitions))))
        if (found := np.count_nonzero(np.bincount(fold_of, claim))) < n_folds:
            raise DataError(
                f"Only {found} of the {n_folds} folds have {'a claim' if has_claims else 'rows'}, "
                "and each needs one. Lower cv, or give alpha as a number."
            )
        return fold_of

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


def group_keys(labels: Labels) -> np.ndarray:
    """A number for each row's group, which is the same in every partition."""
    names = [number_text(v) if isinstance(v, float) else str(v) for v in labels.values]
    return pd.util.hash_array(np.array(names, dtype=object)).take(labels.codes)
