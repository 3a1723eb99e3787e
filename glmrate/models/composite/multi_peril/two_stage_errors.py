"""Errors of second-stage coefficients that allow for the first stage, by a weighted bootstrap.

Each draw gives every row an exponential weight (Rubin's Bayesian bootstrap). Drawing rows instead
would now and then lose a thin level, or all the claims of a rare peril.
"""

import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from glmrate._checks import whole_number
from glmrate.data.expressions import read_labels
from glmrate.data.table import Table
from glmrate.errors import RatingWarning, count, warn
from glmrate.models.base.relativities import normal_quantile
from glmrate.models.composite.arguments import last_step
from glmrate.models.composite.components import Component
from glmrate.models.composite.frequency_severity.model import FrequencySeverity

_KEYS = ["peril", "part", "term", "level"]
_LEARNT_BANDS = re.compile(r"band\(.*, *(\w+ *= *)?\d+\)")


def with_bases_held(first: Mapping[str, Component]) -> dict[str, Any]:
    """Unfitted copies whose coefficients are measured from the same levels in every draw."""

    def held(part: Component) -> Any:
        copy = clone(part.estimator)
        if bases := {k: v for k, v in part.bases.items() if not _LEARNT_BANDS.search(k)}:
            last_step(copy).set_params(base_levels=bases)
        return copy

    return {
        peril: clone(model.estimator).set_params(
            **{role: held(part) for role, part in model.estimator._parts.items()}
        )
        if isinstance(model.estimator, FrequencySeverity)
        else held(model)
        for peril, model in first.items()
    }


def units_of(table: Table, group: str | None) -> np.ndarray:
    """The rows that are drawn together share a code."""
    if group is None:
        return np.arange(table.n_rows)
    return read_labels(table, group, ", which group= names").codes


def bootstrap_table(
    fitted: pd.DataFrame,
    refit: Callable[[np.ndarray], pd.DataFrame],
    units: np.ndarray,
    *,
    draws: int,
    confidence: float,
    random_state: Any,
) -> pd.DataFrame:
    """`refit` takes a weight for each row, and gives a table like `fitted`."""
    whole_number("draws", draws, 2)
    reach, rng = normal_quantile(confidence), np.random.default_rng(random_state)
    keys, samples, stalled = list(fitted[_KEYS].itertuples(index=False)), [], 0
    for _ in range(draws):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore", RatingWarning)  # the fit itself gave these
            warnings.simplefilter("always", ConvergenceWarning)
            draw = refit(rng.exponential(size=int(units.max()) + 1)[units])
        stalled += any(issubclass(found.category, ConvergenceWarning) for found in caught)
        coef = dict(zip(draw[_KEYS].itertuples(index=False), draw["coef"], strict=True))
        samples.append([coef.get(key, np.nan) for key in keys])
    if stalled:
        warn(
            f"In {count(stalled, 'draw')} of {draws:,} a fit did not converge. Raise max_iter.",
            ConvergenceWarning,
        )
    plain, estimate = fitted["std_error"], fitted["coef"]
    # A coefficient that is aliased, or has no limit, is no better known for being drawn again.
    error = plain.where(~np.isfinite(plain), np.std(samples, axis=0, ddof=1))
    return fitted.assign(
        std_error=error,
        z=estimate / error,
        p_value=2 * special.ndtr(-np.abs(estimate / error)),
        ci_low=estimate - reach * error,
        ci_high=estimate + reach * error,
        plain_std_error=plain,
    )
