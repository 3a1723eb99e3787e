"""Slips that give a plausible but wrong fit: leaks, identifiers, codes and double exposure."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmrate._distributed import combine, each, gather, total
from glmrate.data.columns import Column, Labels, missing_rows, to_labels, to_numbers
from glmrate.data.roles import Experience, Roles
from glmrate.data.spellings import twins, twins_warning
from glmrate.data.table import Table
from glmrate.design.curves import Curve
from glmrate.design.design import Design, Encoded
from glmrate.design.factors import Factor
from glmrate.design.formula.parser import Terms
from glmrate.design.terms import Variable
from glmrate.errors import DataError, FormulaError, RatingWarning, count

_ID_NAME = re.compile(r"(?i:(^|[_ ])(id|key)$|^id[_ ]|^pol(icy)?[_ ]?(no|nr|num|number|id)$)|^ID")
_CAMEL_ID = re.compile(r"[a-z](ID|Id)$")
_MANY = 50  # fewer values than this say nothing about a column, whatever the size of the table
_MAX_LEVELS = 60_000
_LEAK = 0.9  # no rating variable accounts for this share of who claims
_SAMPLE = 20_000
_LEAK_SAMPLE = 8_000  # rows that every fit reads for each variable
_LARGEST_LOG = 30  # the logarithm of ten trillion
_LOG_NAME = re.compile(r"(?i:log|(^|[^a-z])ln)")
_DECISIVE = 15  # a scaled deviance that chance gives once in 10,000 times
_GLIMPSE = 2_000  # rows enough to clear almost every column without reading the rest
_CODE_NAME = re.compile(r"(?i:(^|_)(id|no|num)$|^id_|code|zip)|^ID|[a-z](ID|Id)$")


def screen(terms: Terms, roles: Roles, experience: Experience) -> list[str]:
    """Refuse what cannot be meant, and return warnings for what probably is not."""
    _refuse_exposure_in_offset(terms, roles, experience)
    if roles.response is not None:
        response = {experience.table.find(name) or name for name in roles.response.columns}
        for spec in terms.variables:
            columns = [*spec.source.columns, *getattr(spec, "other_columns", ())]
            if response <= {experience.table.find(name) or name for name in columns}:
                raise FormulaError(
                    f"{spec.name} uses the response, {roles.response.name}, to predict itself. "
                    "Take it out of the right side."
                )
    if experience.table.is_array:
        return []
    y, warnings = experience.y, []
    for name in terms.implied:
        column = experience.table.column(name)
        if _equals(column, y):
            raise DataError(
                f"Column {name!r} equals y, so it would give the answer away. Drop it from X, "
                f'or write a formula, as in "{name} ~ .".'
            )
        if filled_only_with_claims(column, y):
            warnings.append(
                f"Column {name!r} is filled only where y > 0, so it gives the answer away and "
                "will not be known when a policy is priced. Leave it out."
            )
    return warnings


def _refuse_exposure_in_offset(terms: Terms, roles: Roles, experience: Experience) -> None:
    exposure = experience.exposure
    if exposure is None:
        return
    for offset in terms.offsets:
        copied, find = False, experience.table.find
        if not offset.is_plan:
            values = offset.numbers(experience.table, allow_missing=False)
            copied = combine(_is_log_of, all, values, exposure) and bool(values.any())
        if find(str(roles.exposure)) in map(find, offset.offset_columns()) or copied:
            raise FormulaError(
                f"The offset {offset.name} is built from {roles.exposure!r}, which exposure= "
                "already allows for, so exposure would count twice. Remove the offset."
            )


class UnloggedOffset(RatingWarning):
    """It holds only where effects multiply, which the design does not know."""


def unlogged_offsets(terms: Terms, experience: Experience) -> list[Warning]:
    """Warn of each offset that looks like an exposure or a rate, and not like its logarithm."""
    warnings: list[Warning] = []
    for offset in (own for own in terms.offsets if not own.is_plan):
        x = offset.numbers(experience.table, allow_missing=False)
        if x.min() < 0:
            continue
        if (largest := x.max()) > _LARGEST_LOG:
            cause = f"it reaches {largest:,.6g}"
        elif _LOG_NAME.search(offset.name) or x.min() == largest:
            continue
        elif x.min() > 0 and (ones := np.count_nonzero(x == 1)) >= max(_MANY, 0.02 * len(x)):
            cause = f"it is above 0 in every row and exactly 1 in {ones:,}"
        elif _log_fits_better(x, experience):
            cause = "its logarithm fits these rows far better"
        else:
            continue
        warnings.append(
            UnloggedOffset(
                f"The offset {offset.name} multiplies the rate by exp({offset.name}), but {cause}, "
                f"so it seems not to have been logged. Take its logarithm, as in "
                f"offset(log({offset.name})), or if it is the exposure, name it in exposure=."
            )
        )
    return warnings


def _log_fits_better(x: np.ndarray, experience: Experience) -> bool:
    """By the Poisson's quasi-likelihood of one rate, at a dispersion that errs on the high side."""

    def sums(own: np.ndarray, rows: Experience) -> tuple[Any, ...]:
        live = own > 0
        y = np.maximum(rows.y if rows.prior_weight is None else rows.y * rows.prior_weight, 0)
        own, y, volume = own[live], y[live], rows.volume[live]
        unround = np.count_nonzero(np.abs(own - own.round(2)) > 1e-6)
        gain, plain, logged = y @ (np.log(own) - own), volume @ np.exp(own), volume @ own
        return y.sum(), y @ y, gain, plain, logged, volume.sum(), unround

    actual, squares, gain, plain, logged, volume, unround = total(sums, x, experience)
    # Above 1 a logarithm is merely flatter, which may suit a true log offset too. But that is not
    # a round number, as months and relativities are.
    if not actual or (unround and logged > volume):
        return False
    return bool(2 * (gain + actual * np.log(plain / logged)) > _DECISIVE * squares / actual)


def _is_log_of(values: np.ndarray, exposure: np.ndarray) -> bool:
    return all(
        np.allclose(values[:n], np.log(exposure[:n]), rtol=1e-6, atol=1e-9)
        for n in (_GLIMPSE, None)
    )


def _equals(column: Column, y: np.ndarray) -> bool:
    return combine(_has_same_numbers, all, column, y) and len(y) > 1


def _has_same_numbers(column: Column, y: np.ndarray) -> bool:
    if isinstance(column, Labels) and any(isinstance(value, str) for value in column.values):
        return False
    values = to_numbers(column, "")
    return all(np.array_equal(values[:n], y[:n]) for n in (_GLIMPSE, None))


def filled_only_with_claims(column: Column, y: np.ndarray) -> bool:
    def counts(filled: np.ndarray, claim: np.ndarray) -> tuple[int, ...]:
        return tuple(map(np.count_nonzero, (filled & ~claim, filled, claim, ~claim)))

    stray, filled, with_claim, without = total(counts, each(_filled, column), y > 0)
    # A rare flag can miss the claim-free rows by chance; a leak covers the rows with claims.
    return bool(without and not stray and 2 * filled >= with_claim > 0)


def spelling_warnings(design: Design) -> list[str]:
    """Warn of the levels that are priced apart though they look like one."""
    warnings = []
    for factor in design.variables:
        if isinstance(factor, Factor):
            apart = [found for found in twins(factor.values) if np.ptp(factor.targets[found])]
            if apart:
                sets = [[factor.values[place] for place in found] for found in apart]
                warnings.append(twins_warning(factor.source.name, sets))
    return list(dict.fromkeys(warnings))


def _filled(column: Column) -> np.ndarray:
    if isinstance(column, Labels):
        blank = [value == "" or value == 0 for value in column.values]
        return ~np.array([*blank, True])[column.codes]
    gaps = missing_rows(column)
    return column != 0 if gaps is None else (column != 0) & ~gaps


def code_notes(design: Design, encoded: Encoded, n_rows: int) -> list[str]:
    """Note each column of whole numbers that got a slope but looks like a set of labels."""
    notes = []
    for curve in design.variables:
        if not isinstance(curve, Curve) or curve.knots or not curve.source.is_column:
            continue
        glimpse = slice(None, None, n_rows // _GLIMPSE + 1)
        x = np.concatenate(gather(np.array, encoded.rows[curve.name][glimpse]))
        x = x[~np.isnan(x)]
        if (x != np.round(x)).any():
            continue
        distinct = len(to_labels(x, curve.name).values)
        few_and_repeated = 2 < distinct <= min(25, len(x) / 2)
        counts_rows = len(x) > 50 and bool((np.diff(x) > 0).all())
        if few_and_repeated or counts_rows or _CODE_NAME.search(curve.name):
            notes.append(
                f"{curve.name!r} is fitted as a straight line, but looks like a code. If its "
                f"values are labels, write C({curve.name}); if it is an identifier, leave it out."
            )
    return notes


def outcome_columns(table: Table, losses: Sequence[np.ndarray]) -> tuple[list[str], list[str]]:
    """The columns that equal one of the losses, and others filled only where one is positive."""
    equal, filled = [], []
    for name in [] if table.is_array else table.names:
        try:
            column = table.column(name)
        except DataError:  # only a part that uses the column need refuse it
            continue
        suspects = [loss for loss in losses if combine(_may_follow, all, column, loss)]
        if any(_equals(column, loss) or _is_rounded(column, loss) for loss in suspects):
            equal.append(name)
        elif any(filled_only_with_claims(column, loss) for loss in suspects):
            filled.append(name)
    return equal, filled


def _may_follow(column: Column, loss: np.ndarray) -> bool:
    # From all over the table, since the rows with claims may stand first.
    glimpse = np.arange(0, len(loss), len(loss) // _GLIMPSE + 1)
    return not _filled(column.take(glimpse))[loss[glimpse] <= 0].any()


def _is_rounded(column: Column, y: np.ndarray) -> bool:
    """Whether the column is y but for the order in which its amounts were added up."""

    def is_close(own: Column, amounts: np.ndarray) -> bool:
        return not isinstance(own, Labels) and all(
            np.allclose(own[:n], amounts[:n], 1e-6, 0) for n in (_GLIMPSE, None)
        )

    return combine(is_close, all, column, y) and len(y) > 1


def is_constant(rows: np.ndarray) -> bool:
    return bool((rows == rows[0]).all() or pd.isna(rows).all())


def has_identifier_name(name: str) -> bool:
    return bool(_ID_NAME.search(name) or _CAMEL_ID.search(name))


def identifier_warning(variable: Variable, rows: np.ndarray, is_plain: bool) -> str | None:
    """`is_plain` is False where the formula says how to use the column, as C(x) does."""
    name, is_factor = variable.name, isinstance(variable, Factor)
    values = pd.unique(rows[~pd.isna(rows)])
    share = len(values) / len(rows)
    named = share > 0.05 and has_identifier_name(name)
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


def leak_warning(name: str, bins: np.ndarray, n_ordered: int, experience: Experience) -> str | None:
    """Whether the bins all but settle which rows have a claim, or how large y is."""
    step = len(bins) // _SAMPLE + 1
    bins, y = bins[::step], experience.y[::step]
    if len(y) < _MANY or 5 * len(np.unique(bins)) > len(y):
        return None
    claims = np.count_nonzero(y)
    is_enough = min(claims, len(y) - claims) >= 10
    if (is_enough and _explained(bins, (y > 0) * 1.0) > _LEAK) or marks_claims(bins, y > 0):
        what = "which rows have a claim"
    elif n_ordered > 10 and claims == len(y) and _settles_size(bins, experience, step):
        what = "the size of y"
    else:
        return None
    return _leak_text(repr(name), what)


def marks_claims(bins: np.ndarray, claimed: np.ndarray) -> bool:
    """Whether a few bins hold nearly every claim and few other rows, as reported claims would."""
    claims, rows = np.bincount(bins, claimed), np.bincount(bins)
    n_claims = claims.sum()
    # Where most rows have claims, as cells do, a level without any is no sign of a leak.
    if not 30 <= n_claims <= 0.4 * len(bins) or 20 * np.count_nonzero(rows) > len(bins):
        return False
    marked = claims >= 0.3 * rows
    caught = claims[marked].sum()
    return caught >= 0.98 * n_claims and rows[marked].sum() - caught <= 0.1 * (len(bins) - n_claims)


def named_leaks(design: Design, encoded: Encoded, experience: Experience) -> dict[str, str]:
    """A warning for each of the formula's variables that marks the rows with claims."""
    glimpse = slice(None, None, (experience.table.n_rows // _LEAK_SAMPLE) | 1)

    def sampled(own: Encoded, y: np.ndarray) -> list[np.ndarray]:
        columns = [own.rows[variable.name][glimpse] for variable in design.variables]
        return [y[glimpse] > 0, *(np.abs(x) > 0 if x.dtype.kind == "f" else x for x in columns)]

    parts = gather(sampled, encoded, experience.y) if design.variables else [[np.zeros(0)]]
    claimed, *columns = map(np.concatenate, zip(*parts, strict=True))
    return {
        variable.name: _leak_text(f"Column {variable.name!r}", "which rows have a claim")
        for variable, bins in zip(design.variables, columns, strict=True)
        if marks_claims(bins.astype(np.intp), claimed)
    }


def _leak_text(subject: str, what: str) -> str:
    return (
        f"{subject} all but settles {what}, so it probably gives the answer away. "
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
