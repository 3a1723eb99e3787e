"""Fitting, weighting and balancing relativities until none breaks its floor or cap."""

from dataclasses import dataclass

import numpy as np

from glmrate.design.factors import Factor
from glmrate.engine.classical.minimum_bias import FLOOR, BiasCells, one_way, sweep
from glmrate.engine.classical.sweeps import Margin, split
from glmrate.errors import DataError, first_few, warn
from glmrate.ratemaking.exhibit import rounded
from glmrate.ratemaking.review.blending import balance, weigh

_MAX_SWEEPS = 5_000


@dataclass(frozen=True)
class Subject:
    """A factor under review. All but `codes` are by level."""

    factor: Factor
    codes: np.ndarray
    volume: np.ndarray | None
    credibility: np.ndarray
    balance_on: np.ndarray
    current: np.ndarray
    floor: np.ndarray
    cap: np.ndarray


@dataclass(frozen=True)
class Stages:
    raw: np.ndarray
    credibility: np.ndarray
    weighted: np.ndarray
    balanced: np.ndarray
    indicated: np.ndarray
    limited: np.ndarray


@dataclass(frozen=True)
class Review:
    subjects: list[Subject]
    relative: np.ndarray  # each cell's loss ratio over the overall one
    weight: np.ndarray
    method: str
    blend: str
    center: bool
    decimals: int | None

    def run(self) -> list[Stages]:
        # A tie is a level's ratio to its base level, or NaN while the level is free.
        ties = [np.full(len(subject.current), np.nan) for subject in self.subjects]
        while True:
            fits = list(zip(self.subjects, ties, self._fit(ties), strict=True))
            stages = [self._stages(*fit) for fit in fits]
            broken = [
                _tie_new(s, tie, stage) for (s, tie, _), stage in zip(fits, stages, strict=True)
            ]
            if not any(broken):
                for subject, stage in zip(self.subjects, stages, strict=True):
                    _warn_free_cover(subject, stage)
                return stages

    def _fit(self, ties: list[np.ndarray]) -> list[np.ndarray]:
        """Raw relativities. A tied level is fitted as part of its base level.

        Holding it at a number would limit nothing: the other factors would take up the scale.
        """
        margins, stand_ins, known = [], [], np.ones(len(self.weight))
        for subject, tie in zip(self.subjects, ties, strict=True):
            free = np.isnan(tie)
            stand_ins.append(np.where(free, np.arange(len(tie)), subject.factor.base))
            margins.append(Margin(stand_ins[-1][subject.codes], np.ones(len(tie)), free))
            known *= np.where(free, 1, tie)[subject.codes]
        if self.method == "one_way":
            margins.append(Margin(np.zeros(len(known), np.intp), np.ones(1), np.ones(1, bool)))
        grid = BiasCells(margins, self.relative, self.weight, known, np.zeros(len(known)))
        if self.method == "one_way":
            path, scale = one_way(grid), self.weight @ self.relative / (self.weight @ known)
        else:
            path, scale = sweep(grid, "bailey", max_iter=_MAX_SWEEPS, tol=1e-11), 1.0
        if not path.converged:
            raise DataError(
                "Bailey's method does not settle on these cells, because those with losses are "
                'too few to tell the factors apart. Group thin levels, or use method="one_way".'
            )
        fitted = zip(split(path.points[-1], margins), stand_ins, ties, strict=False)
        return [
            np.where(values[at] <= 2 * FLOOR, 0, scale * values[at] * np.nan_to_num(tie, nan=1))
            for values, at, tie in fitted
        ]

    def _stages(self, subject: Subject, tie: np.ndarray, raw: np.ndarray) -> Stages:
        factor, limited = subject.factor, ~np.isnan(tie)
        if self.center:
            raw = balance(raw, factor.exposure, None)
        raw, z = (rounded(x, self.decimals) for x in (raw, subject.credibility))
        weighted = rounded(weigh(raw, z, 1.0, self.blend), self.decimals)
        if not weighted[factor.base]:
            raise DataError(
                f"The base level {factor.levels[factor.base]!r} of {factor.name!r} has no losses, "
                "so nothing can be measured from it. Choose another in base_levels."
            )
        weighted = np.where(limited, weighted[factor.base] * tie, weighted)
        balanced = balance(weighted, subject.balance_on, self.decimals)
        ratio = np.where(limited, tie, balanced / balanced[factor.base])
        indicated = rounded(subject.current * ratio, self.decimals)
        indicated = np.where(limited, np.clip(indicated, subject.floor, subject.cap), indicated)
        weighted = rounded(weighted, self.decimals)
        return Stages(raw, z, weighted, balanced, indicated, limited)


def _tie_new(subject: Subject, tie: np.ndarray, stages: Stages) -> bool:
    """Tie each level that breaks a limit, and say whether there was one."""
    allowed = np.clip(stages.indicated, subject.floor, subject.cap)
    broken = (allowed != stages.indicated) & np.isnan(tie)
    broken[subject.factor.base] = False
    tie[broken] = (allowed / subject.current)[broken]
    return bool(broken.any())


def _warn_free_cover(subject: Subject, stages: Stages) -> None:
    if len(places := np.flatnonzero(stages.balanced == 0)):
        factor = subject.factor
        warn(
            f"{factor.name!r} has no losses in {first_few([factor.levels[i] for i in places])}, "
            "and the blend leaves a relativity of 0. Give a floor in limits, base credibility on "
            'claims, or use blend="linear".'
        )
