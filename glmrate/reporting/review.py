"""What a report judges: each model's expected totals beside the actual ones, on the same rows."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from glmrate.models.base.rating import RatingModel
from glmrate.validation.gini import GiniIndex, GiniTest, gini_index, gini_test
from glmrate.validation.lift import actual_vs_expected


@dataclass
class Entry:
    """One set of prices under review."""

    name: str
    expected: np.ndarray  # totals, on the review's rows
    description: str = ""
    model: RatingModel | None = None
    cautions: list[str] = field(default_factory=list)
    deviance: float = np.nan
    is_premium: bool = False
    verdict_warnings: list[str] = field(default_factory=list)


@dataclass
class Review:
    """The rows that have exposure. Prior weights are multiplied into every total."""

    entries: list[Entry]  # the models, then any premium scaled to the actual total
    response: str
    actual: np.ndarray
    exposure: np.ndarray
    premium: np.ndarray | None
    variables: dict[str, pd.Series]
    n_idle: int  # rows given that have no exposure or weight
    family: str | None  # whose deviance is shown
    bins: int
    confidence: float

    @property
    def models(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.is_premium]

    @cached_property
    def places(self) -> dict[str, int]:
        return {entry.name: place for place, entry in enumerate(self.entries)}

    @cached_property
    def ginis(self) -> dict[str, GiniIndex]:
        return {
            e.name: gini_index(self.actual, e.expected, exposure=self.exposure)
            for e in self.entries
        }

    @cached_property
    def ginis_against_premium(self) -> dict[str, GiniIndex]:
        models = [] if self.premium is None else self.models
        return {e.name: gini_index(self.actual, e.expected, premium=self.premium) for e in models}

    @cached_property
    def ranked(self) -> list[Entry]:
        """From the highest Gini index down."""
        return sorted(self.entries, key=lambda entry: -round(self.ginis[entry.name].value, 10))

    @cached_property
    def tests(self) -> dict[tuple[str, str], GiniTest]:
        """Every pair, the better one first."""
        return {
            (a.name, b.name): gini_test(self.actual, a.expected, b.expected, exposure=self.exposure)
            for a, b in combinations(self.ranked, 2)
        }

    @cached_property
    def significant(self) -> dict[tuple[str, str], bool]:
        """By Holm's rule, since the best of many is ahead partly by luck."""
        from statsmodels.stats.multitest import multipletests

        p_values = np.nan_to_num([test.p_value for test in self.tests.values()], nan=1)
        rejected = multipletests(p_values, 1 - self.confidence, "holm")[0] if self.tests else []
        return dict(zip(self.tests, map(bool, rejected), strict=True))

    @cached_property
    def balances(self) -> dict[str, pd.Series]:
        """Each model's actual against expected over the whole book."""
        whole = np.zeros(len(self.actual), dtype=np.int8)
        return {entry.name: self.by(entry, whole).iloc[0] for entry in self.models}

    def by(self, entry: Entry, column: Any) -> pd.DataFrame:
        return actual_vs_expected(
            self.actual,
            entry.expected,
            column,
            exposure=self.exposure,
            bins=self.bins,
            confidence=self.confidence,
        )
