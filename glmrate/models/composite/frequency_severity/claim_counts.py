"""The claims and losses of a frequency-severity model, checked against each other."""

from dataclasses import dataclass

import numpy as np

from glmrate._distributed import each
from glmrate.data.columns import to_numbers
from glmrate.data.expressions import Expression
from glmrate.data.roles import Experience, read_amounts
from glmrate.data.table import Table
from glmrate.errors import DataError
from glmrate.models.composite.base import refuse_negative


@dataclass(frozen=True)
class Claims:
    reported: np.ndarray  # as the table has them
    counted: np.ndarray  # less nil claims; 0 or 1 where a row with a loss is one claim
    n_nil: float


def read_claims(rows: Experience, column: str | None, *, one_a_row: bool, nil: str) -> Claims:
    table, loss, has_loss = rows.table, rows.y, rows.y > 0
    refuse_negative(loss, rows.name, table)
    if not has_loss.any():
        raise DataError(
            f"{rows.name!r} is zero in every row. With no claims, there is no rate to fit."
        )
    if column is None:
        return Claims(has_loss.astype(float), has_loss.astype(float), 0.0)
    reported = read_amounts(rows.table, column, "claims")
    has_claim = reported > 0
    if (bare := has_loss & ~has_claim).any():
        raise DataError(
            f"{rows.name!r} has a loss with no claim in {column!r}, in {table.where(bare)}. "
            "Correct the counts, or set claims=None to count each row with a loss as one claim."
        )
    is_nil = has_claim & ~has_loss
    if nil == "raise" and is_nil.any():
        raise DataError(
            f"{column!r} has a claim with no loss in {rows.name!r}, in {table.where(is_nil)}. "
            'Correct those rows, or set nil_claims="exclude" to take such claims out of both parts.'
        )
    counted = has_loss.astype(float) if one_a_row else reported * has_loss
    return Claims(reported, counted, float(reported[is_nil].sum()))


def refuse_claims_without_exposure(table: Table, column: str, exposure: str) -> None:
    """Rows of zero exposure and zero loss are left out before `read_claims` sees them."""
    table.require(column, ", which claims= names")
    claims, size = (each(to_numbers, table.column(name), name) for name in (column, exposure))
    if (stray := (claims > 0) & (size == 0)).any():
        raise DataError(
            f"{column!r} has a claim where {exposure!r} is zero, in {table.where(stray)}. "
            'A claim needs exposure: correct those rows, or set nil_claims="exclude".'
        )


def check_left_side(
    left: Expression | None, rows: Experience, claims: Claims, column: str | None
) -> None:
    """The frequency's formula may name the claims, but no other response."""
    if left is None:
        return
    named = left.numbers(rows.table, allow_missing=False)
    if any(
        np.array_equal(named, n) for n in (claims.reported, claims.counted, claims.reported > 0)
    ):
        return
    counted = "one claim for each row with a loss" if column is None else f"claims={column!r}"
    raise DataError(
        f"{left.name!r}, the left side of the frequency's formula, differs from {counted} in "
        f"{rows.table.where(named != claims.reported)}. If it is the claim count, set "
        f"claims={left.name!r}; if not, take it out of the formula."
    )


def capped_loss(
    rows: Experience, claims: Claims, cap: float | None, excess: str | None
) -> np.ndarray:
    """Only a row's total is known, so `cap` limits its mean claim. `excess` is exact."""
    if excess is None:
        return rows.y if cap is None else np.minimum(rows.y, cap * claims.reported)
    above = read_amounts(rows.table, excess, "excess")
    if (whole := (above > 0) & (above >= rows.y)).any():
        raise DataError(
            f"{excess!r} is not less than {rows.name!r} in {rows.table.where(whole)}. "
            "It must be the part of each row's loss that lies above the cap."
        )
    return rows.y - above
