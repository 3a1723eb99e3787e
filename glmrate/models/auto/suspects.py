"""Columns that a search must not be trusted with: constants, identifiers, and leaks of y."""

import re

import numpy as np
import pandas as pd

from glmrate.data.roles import Experience
from glmrate.design.factors import Factor
from glmrate.design.terms import Variable
from glmrate.errors import DataError, count
from glmrate.models.auto.candidates import Candidate

_ID_NAME = re.compile(r"(?i:(^|[_ ])(id|key)$|^id[_ ]|^pol(icy)?[_ ]?(no|nr|num|number|id)$)|^ID")
_CAMEL_ID = re.compile(r"[a-z](ID|Id)$")
_MANY = 50  # fewer values than this say nothing about a column, whatever the size of the table
_MAX_LEVELS = 60_000
_LEAK = 0.9  # no rating variable accounts for this share of who claims
_GLIMPSE = 20_000


def is_constant(rows: np.ndarray) -> bool:
    return bool((rows == rows[0]).all() or pd.isna(rows).all())


def identifier_warning(variable: Variable, rows: np.ndarray, is_plain: bool) -> str | None:
    """`is_plain` is False where the formula says how to use the column, as C(x) does."""
    name, is_factor = variable.name, isinstance(variable, Factor)
    values = pd.unique(rows[~pd.isna(rows)])
    share = len(values) / len(rows)
    named = share > 0.05 and bool(_ID_NAME.search(name) or _CAMEL_ID.search(name))
    if is_factor:
        suspect = named or share > 0.25
    else:
        is_serial = share > 0.99 and np.ptp(values) < 3 * len(values)
        suspect = (named or is_serial) and bool((values == np.round(values)).all())
    if suspect and is_plain and variable.source.is_column and len(values) > _MANY:
        return (
            f"Column {name!r} looks like an identifier, with {count(len(values), 'value')} in "
            f"{count(len(rows), 'row')}, so it is left out. If it is a rating variable, write "
            f"{'C' if is_factor else 'I'}({name}) in the formula."
        )
    if is_factor and len(values) > _MAX_LEVELS:
        raise DataError(
            f"{name} has {count(len(values), 'level')}, and AutoGLM takes {_MAX_LEVELS:,} at most. "
            "Merge the thin ones with lump(), or leave it out."
        )
    return None


def leak_warning(candidate: Candidate, experience: Experience) -> str | None:
    """Whether the bins all but settle which rows have a claim, or how large y is."""
    step = len(candidate.bins) // _GLIMPSE + 1
    bins, y = candidate.bins[::step], experience.y[::step]
    if len(y) < _MANY or 5 * len(np.unique(bins)) > len(y):
        return None
    claims = np.count_nonzero(y)
    if min(claims, len(y) - claims) >= 10 and _explained(bins, (y > 0) * 1.0) > _LEAK:
        what = "which rows have a claim"
    elif candidate.ordered > 10 and claims == len(y) and _settles_size(bins, experience, step):
        what = "the size of y"
    else:
        return None
    return (
        f"{candidate.factor.name!r} all but settles {what}, so it probably gives the answer away. "
        "Leave it out, unless it will be known when a policy is priced."
    )


def _settles_size(bins: np.ndarray, experience: Experience, step: int) -> bool:
    totals = experience.y[::step]
    rates = totals if experience.exposure is None else totals / experience.exposure[::step]
    return any(_explained(bins, pd.Series(y).rank().to_numpy()) > 0.99 for y in (totals, rates))


def _explained(bins: np.ndarray, y: np.ndarray) -> float:
    """The share of the variance that lies between bins."""
    y = y - y.mean()
    between = (np.bincount(bins, y) ** 2 / np.maximum(np.bincount(bins), 1)).sum()
    return float(between / (y @ y)) if y.any() else 0.0
