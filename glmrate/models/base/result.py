"""What every estimator's fit hands to `RatingModel._finish`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from glmrate.data.roles import Experience
from glmrate.data.table import Table


@dataclass(frozen=True)
class FitTotals:
    """Sums over the training rows that have exposure and weight. Prior weights multiply them."""

    n_rows: int
    exposure: float
    actual: float
    expected: float
    signed: bool = False  # y has negative values, so a ratio of totals means nothing

    @classmethod
    def of(cls, rows: Experience, actual: float, expected: float, signed: bool) -> "FitTotals":
        return cls(
            rows.table.n_rows, float(rows.volume.sum()), float(actual), float(expected), signed
        )

    @property
    def balance(self) -> float:
        """Actual ÷ expected, or NaN where that has no meaning."""
        return self.actual / self.expected if self.expected and not self.signed else np.nan


@dataclass(frozen=True)
class FitResult:
    table: Table  # as it was given
    totals: FitTotals
    warnings: Sequence[Warning]
    setup: Mapping[str, str]  # the summary's lines above the totals
    findings: Mapping[str, str] = field(default_factory=dict)  # and those below them
    notes: Sequence[str] = ()
    gap_by_chance: float = 0.0  # between the totals, where a prior of the user's sets the level
    unbalanced: FitTotals | None = None  # the totals before balance=True moved the base rate

    def balanced(self, expected: float) -> "FitResult":
        return replace(self, totals=replace(self.totals, expected=expected), unbalanced=self.totals)


def convergence_line(converged: bool, n_iter: int) -> dict[str, str]:
    return {"Converged": f"{'yes' if converged else 'NO'}, after iteration {n_iter}"}
