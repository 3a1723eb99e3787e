"""Slips that give a plausible but wrong fit: leaks, double exposure and codes used as numbers."""

import re
from collections.abc import Sequence

import numpy as np

from glmrate._distributed import combine, each, gather, total
from glmrate.data.columns import Column, Labels, missing_rows, to_labels, to_numbers
from glmrate.data.roles import Experience, Roles
from glmrate.data.spellings import twins, twins_warning
from glmrate.data.table import Table
from glmrate.design.curves import Curve
from glmrate.design.design import Design, Encoded
from glmrate.design.factors import Factor
from glmrate.design.formula.parser import Terms
from glmrate.errors import DataError, FormulaError

_GLIMPSE = 2_000  # rows enough to clear almost every column without reading the rest
_CODE_NAME = re.compile(r"(?i:(^|_)(id|no|num)$|^id_|code|zip)|^ID|[a-z](ID|Id)$")


def screen(terms: Terms, roles: Roles, experience: Experience) -> list[str]:
    """Refuse what cannot be meant, and return warnings for what probably is not."""
    _refuse_exposure_in_offset(terms, roles, experience)
    if roles.response is not None:
        response = {experience.table.find(name) or name for name in roles.response.columns}
        for spec in terms.variables:
            if response <= {experience.table.find(name) or name for name in spec.source.columns}:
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
        values = offset.numbers(experience.table, allow_missing=False)
        copied = combine(_is_log_of, all, values, exposure) and values.any()
        find = experience.table.find
        if find(str(roles.exposure)) in map(find, offset.columns) or copied:
            raise FormulaError(
                f"The offset {offset.name} is built from {roles.exposure!r}, which exposure= "
                "already allows for, so exposure would count twice. Remove the offset."
            )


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
    glimpse = np.arange(min(len(loss), _GLIMPSE))
    return not _filled(column.take(glimpse))[loss[glimpse] <= 0].any()


def _is_rounded(column: Column, y: np.ndarray) -> bool:
    """Whether the column is y but for the order in which its amounts were added up."""

    def is_close(own: Column, amounts: np.ndarray) -> bool:
        return not isinstance(own, Labels) and np.allclose(own, amounts, 1e-6, 0)

    return combine(is_close, all, column, y) and len(y) > 1
