"""Claims as an insurer records them: cut off by deductibles and capped at limits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import rows_at
from glmrate.data.arguments import beside, number_list, refuse
from glmrate.errors import DataError, check_choice, first_few
from glmrate.ratemaking.severity.curve import SeverityCurve
from glmrate.ratemaking.severity.families import CurveFamily, Parameters


@dataclass(frozen=True)
class RecordedClaims:
    """Distinct claims and how often each occurs. Every amount counts from the ground up."""

    size: np.ndarray
    deductible: np.ndarray
    limit: np.ndarray
    count: np.ndarray

    @classmethod
    def read(
        cls, losses: Any, deductible: Any, limit: Any, counts: Any, basis: str
    ) -> "RecordedClaims":
        check_choice("basis", basis, ["ground_up", "payment"])
        size = number_list(losses, "losses", at_least=0)
        refuse(size == 0, size, "losses must be above 0 (leave out claims without a loss)")
        floor = beside(deductible, "deductible", losses, "losses", at_least=0)
        cap = beside(limit, "limit (inf for none)", losses, "losses", above=0, infinite=True)
        count = beside(1 if counts is None else counts, "counts", losses, "losses", at_least=0)
        size = np.where(np.isclose(size, cap, rtol=1e-7, atol=0), cap, size)  # as float32 holds it
        if (over := size > cap).any():
            raise DataError(
                f"losses exceed their limit in {rows_at(over)}: {first_few(size[over])}. Cap them "
                "with np.minimum(losses, limit), or correct the limit."
            )
        if basis == "payment":
            size, cap = size + floor, cap + floor
        if (under := (size < floor) | (cap <= floor)).any():
            raise DataError(
                f"losses, or their limits, fall short of the deductible in {rows_at(under)}: "
                f"{first_few(size[under])}. If they are amounts paid after the deductible, "
                'pass basis="payment".'
            )
        if not count.any():
            raise DataError("counts are all zero, so there are no claims to fit.")
        totals = pd.Series(count).groupby([size, floor, cap]).sum()
        totals = totals[totals > 0]
        size, floor, cap = (totals.index.get_level_values(i).to_numpy() for i in range(3))
        return cls(size, floor, cap, totals.to_numpy())

    @property
    def threshold(self) -> float:
        """The size below which no claim could have been recorded."""
        return float(self.deductible.min())

    @cached_property
    def capped(self) -> np.ndarray:
        return self.size >= self.limit

    @cached_property
    def _survivors(self) -> tuple[np.ndarray, np.ndarray]:
        """Sizes at which log survival enters the likelihood, and how many times."""
        sizes = np.r_[self.size[self.capped], self.deductible]
        times = pd.Series(np.r_[self.count[self.capped], -self.count]).groupby(sizes).sum()
        times = times[(times.index > 0) & (times != 0)]
        return times.index.to_numpy(), times.to_numpy()

    def log_likelihood(self, family: CurveFamily, parameters: Parameters) -> float:
        exact = ~self.capped
        sizes, times = self._survivors
        with np.errstate(all="ignore"):
            total = self.count[exact] @ family.log_density(self.size[exact], parameters)
            if len(sizes):
                total += times @ family.log_survival(sizes, parameters)
        return float(total) if np.isfinite(total) else -np.inf

    def mean_payment(self) -> tuple[float, float]:
        """The average paid on these claims, and its standard error."""
        paid, n = self.size - self.deductible, self.count.sum()
        mean = self.count @ paid / n
        return float(mean), float(np.sqrt(self.count @ (paid - mean) ** 2) / n)

    def expected_payment(self, curve: SeverityCurve) -> float:
        """What the curve expects that average to be, under each claim's own terms."""
        if curve.tail_index <= 1 + 1e-9 and np.isinf(self.limit).any():
            return np.inf
        with np.errstate(all="ignore"):
            paid = curve.layer_mean(self.deductible, self.limit) / curve.survival(self.deductible)
        return float(np.average(paid, weights=self.count))

    def distances(self, curve: SeverityCurve) -> tuple[float, float]:
        """The Kolmogorov-Smirnov and Anderson-Darling statistics.

        Under the curve, a claim's probability given its own deductible is uniform. So the
        Kaplan-Meier estimate of those probabilities is compared with the uniform distribution.
        """
        hazard = curve._log_survival(self.deductible) - curve._log_survival(self.size)
        steps = pd.DataFrame({"leave": self.count, "exact": self.count * ~self.capped})
        steps = steps.groupby(np.clip(hazard, 1e-300, 1e300)).sum()
        hazard, at_risk = steps.index.to_numpy(), steps["leave"].to_numpy()[::-1].cumsum()[::-1]
        after = 1 - np.cumprod(1 - steps["exact"].to_numpy() / at_risk)
        before, fitted = np.r_[0, after[:-1]], -np.expm1(-hazard)
        ks = np.maximum(after - fitted, fitted - before).max()

        # ∫ (estimate − u)² / (u (1 − u)) du, a step at a time, as far as the claims are seen.
        log_fitted = np.log(fitted)
        area = before[1:] ** 2 @ np.diff(log_fitted) - fitted[-1]
        area += (1 - before) ** 2 @ np.diff(hazard, prepend=0)
        if after[-1] == 1:
            area += -log_fitted[-1] - (1 - fitted[-1])
        return float(ks), float(self.count.sum() * area) if hazard[-1] < 1e300 else np.inf
