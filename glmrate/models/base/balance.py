"""Whether a fit prices its own training rows at their total, and the step that makes it do so."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from glmrate.engine.families.links import Link
from glmrate.errors import DataError, RatingWarning
from glmrate.models.base.result import FitTotals

TOLERANCE = 0.03
_EXACT = 1e-10
_OFF = "does not balance"


def wants_balance(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"balance must be True or False, not {value!r}.")
    return bool(value)


def is_balanced(totals: FitTotals) -> bool:
    scale = max(abs(totals.actual), abs(totals.expected))
    return abs(totals.actual - totals.expected) <= _EXACT * scale


def off_balance(totals: FitTotals, cause: str, by_chance: float = 0.0) -> list[Warning]:
    """`by_chance` is the gap to allow where the user has brought a level from outside the rows."""
    gap = totals.expected - totals.actual
    if not (abs(totals.balance - 1) > TOLERANCE and abs(gap) > by_chance and totals.actual > 0):
        return []
    text = (
        f"The fit {_OFF}: it prices the training rows {abs(gap) / totals.actual:.1%} "
        f"{'above' if gap > 0 else 'below'} their actual total (actual / expected is "
        f"{totals.balance:.3f}). {cause} Set balance=True to move the base rate to that total."
    )
    return [RatingWarning(text)]


def is_off_balance(warning: Warning | str) -> bool:
    return f"The fit {_OFF}:" in str(warning)


def but_balance(warnings: Iterable[Warning]) -> list[Warning]:
    """A composite model answers for the total that its parts make."""
    return [warning for warning in warnings if not is_off_balance(warning)]


def require_total(actual: float) -> None:
    if not actual > 0:
        raise DataError(
            f"balance=True needs a total above zero, but the training rows add up to {actual:g}."
        )


def balancing_step(expected: Callable[[float], float], link: Link, actual: float) -> float:
    """The step in the linear predictor at which the `expected` mean is the `actual` one."""

    def gap(step: float) -> float:
        return float(np.diff(link.link(np.array([actual, expected(step)])))[0])

    # Secant steps. On the link's scale the gap is nearly a line of slope 1, and often exactly.
    with np.errstate(all="ignore"):
        step, slope, last = 0.0, 1.0, gap(0.0)
        goal = float(np.abs(link.link(np.array([actual])))[0])
        enough = 1e-12 * (1.0 if link.unitless else goal or abs(last))
        for _ in range(50):
            if abs(last) <= enough:
                return step
            move = -last / slope
            if not np.isfinite(new := gap(step + move)):
                slope *= 2
            elif new == last:  # rounding has the last word
                return step
            else:
                step, slope, last = step + move, (new - last) / move, new
    raise DataError(
        f"Under the {link.name} link, no base rate gives the training rows their actual total. "
        "Use the family's usual link, or balance=False."
    )
