"""What the credibility estimators share: a priori rates, supplied values and intervals."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from glmrate._checks import tail_probability
from glmrate._distributed import combine
from glmrate.data.expressions import Expression
from glmrate.data.roles import Experience, check_column_name
from glmrate.data.table import Table
from glmrate.errors import DataError, first_few


def positive_column(table: Table, name: str | None, role: str) -> np.ndarray | None:
    if name is None:
        return None
    check_column_name(role, name)
    table.require(name, f", which {role}= names")
    values = Expression.of_column(name).numbers(table, allow_missing=False)
    if values.min(initial=1) <= 0:
        raise DataError(
            f"The {role} column {name!r} must be above zero, but has "
            f"{first_few(values[values <= 0])} in {table.where(values <= 0)}. Correct those rows."
        )
    return values


def refuse_exposure_in_prior(prior: np.ndarray | None, experience: Experience) -> None:
    exposure = experience.exposure
    if prior is None or exposure is None:
        return

    def are_equal(a: np.ndarray, b: np.ndarray) -> bool:
        return all(np.allclose(a[:n], b[:n], rtol=1e-9, atol=0) for n in (1000, None))

    if combine(are_equal, all, prior, exposure) and exposure.min() < exposure.max():
        raise DataError(
            "The a priori rates equal the exposure, which would then count twice. "
            "prior= takes a rate per unit of exposure."
        )


def against_prior(
    experience: Experience, prior: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rate and weight. Against a priori rates, actual ÷ expected and the expected."""
    refuse_exposure_in_prior(prior, experience)
    rate = experience.y if experience.exposure is None else experience.y / experience.exposure
    return (rate, experience.volume) if prior is None else (rate / prior, experience.volume * prior)


def supplied(value: Any, name: str, *, infinite: bool = False) -> float | None:
    """A variance or a constant that the user gave, if any."""
    if value is None:
        return None
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not value >= 0 or (value == np.inf and not infinite):
        raise ValueError(f"{name} must be a number that is not negative, not {value!r}.")
    return float(value)


def t_interval(
    estimate: np.ndarray, variance: np.ndarray, degrees: int, confidence: float, signed: bool
) -> dict[str, np.ndarray]:
    """Student's interval. A rate that cannot be negative has its lower end cut at zero."""
    tail_probability(confidence)  # checks it
    margin = special.stdtrit(degrees or np.nan, (1 + confidence) / 2) * np.sqrt(variance)
    low = estimate - margin
    return {"ci_low": low if signed else np.maximum(low, 0), "ci_high": estimate + margin}
