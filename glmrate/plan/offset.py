"""A plan as a model's offset, and the plan of a model that was fitted around one."""

from dataclasses import replace
from typing import Any

import numpy as np

from glmrate.data.expressions import Expression
from glmrate.data.levels import match
from glmrate.data.roles import check_column_name
from glmrate.data.table import Table
from glmrate.data.values import Level, end_below, number_text
from glmrate.engine.families.links import Link
from glmrate.errors import DataError, first_few, warn
from glmrate.plan.core import pricing
from glmrate.plan.core.parts import Part, Peril, PlanTariff, unused_name
from glmrate.plan.core.variables import PlanFactor, expression, same_source
from glmrate.plan.operations.combining import multiply_parts
from glmrate.plan.plan import RatingPlan


class PlanOffset(Expression):
    """The log of a plan's rate, before expenses and the minimum premium."""

    is_plan = True

    def __init__(self, plan: RatingPlan) -> None:
        if len(perils := [peril.name for peril in plan._tariff.perils]) > 1:
            raise DataError(
                f"offset= takes a plan of one peril, but this has {first_few(perils)}. "
                'Give each peril its own, as in MultiPeril({"fire": TweedieGLM(..., offset=fire), '
                "...})."
            )
        self.plan, self.columns = plan, plan._tariff.rating_columns
        self.text = self.name = "log(the plan's rate)"
        self.is_column = False

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return PlanOffset, (self.plan,)

    def evaluate(self, table: Table, **_: Any) -> np.ndarray:
        try:
            rates = pricing.losses(self.plan._tariff, table, expected=False)
        except DataError as error:
            raise DataError(f"The plan in offset= cannot price these rows. {error}") from None
        if rates.min(initial=1) <= 0:
            raise DataError(
                f"The plan in offset= has a rate of 0 or less in {table.where(rates <= 0)}, which "
                "no change can multiply. Correct the plan, or remove those rows."
            )
        return np.log(rates)

    def offset_columns(self) -> list[str]:
        """What the plan reads as offsets or multipliers of its own, and not by tables."""
        parts = (part for _, _, part in self.plan._tariff.parts())
        sources = (text for part in parts for text in part.offsets + part.multipliers)
        return [name for text in sources for name in expression(text).columns]


def offset_of(given: Any) -> Expression | None:
    """What an estimator's ``offset`` stands for."""
    if isinstance(given, RatingPlan):
        return PlanOffset(given)
    if hasattr(given, "to_plan"):
        raise DataError("offset= takes a column's name or a plan. Pass the model's to_plan().")
    check_column_name("offset", given)
    return None if given is None else Expression.of_column(given)


def require_log_link(offset: Any, link: Link) -> None:
    if isinstance(offset, RatingPlan) and link.name != "log":
        raise DataError(
            f"A plan in offset= multiplies the rate, which needs the log link, but this model has "
            f"the {link.name} link. Fit it with a log link, or give offset= a column that is on "
            "the scale of its own link. A credibility regression takes the plan's rate in prior=."
        )


def around(plan: RatingPlan, changes: PlanTariff) -> PlanTariff:
    """The plan's tables times a model's, on common bands. Exposure is the model's."""
    (old,), (new,) = plan._tariff.perils, changes.perils
    (own,) = new.parts
    # The exposure beside its tables is of some earlier book.
    parts = [replace(_without_exposure(part), period=None) for part in old.parts]
    if own.function.name == "log" and all(part.is_product for part in parts):
        merged = parts[0]
        for part in [*parts[1:], own]:
            merged = multiply_parts(merged, part)
        if _known_exposure(merged) < (1 - 1e-9) * _known_exposure(own):
            merged = _without_exposure(merged)  # what is left must not pass for the book's mix
        merged = replace(merged, base=merged.base * old.load, period=own.period, name=own.name)
        peril = replace(new, parts=[merged])
    elif own.period is not None or any(table.added for table in own.tables):
        raise DataError(
            "This model cannot be written as tables around a plan that is not a product of "
            "relativities. Give offset= a column with the log of the plan's rate."
        )
    else:
        parts = [replace(part, name=part.name or "current") for part in parts]
        parts.append(replace(own, name=unused_name("change", [part.name for part in parts])))
        peril = Peril(parts, new.exposure, old.load * new.load)
    return replace(changes, perils=[peril], instruments=plan._tariff.instruments)


def _without_exposure(part: Part) -> Part:
    tables = [replace(own, exposure=np.full(len(own.cells), np.nan)) for own in part.tables]
    return replace(part, tables=tables)


def _known_exposure(part: Part) -> float:
    return max((np.nansum(table.exposure) for table in part.tables), default=0.0)


def warn_of_lost_levels(plan: RatingPlan, tariff: PlanTariff) -> None:
    """A level that the training rows lack has no change, so the new plan may not list it."""
    kept = [f for _, table in tariff.tables().values() for f in table.factors]
    lost = {}
    for old in (f for _, table in plan._tariff.tables().values() for f in table.factors):
        if gone := _not_listed(old, [new for new in kept if same_source(new, old)]):
            lost[old.name] = f"{old.name} {first_few(dict.fromkeys(gone))}"
    if lost:
        warn(
            f"The plan in offset= has levels that the training rows lack, so the new plan does not "
            f'price them: {"; ".join(lost.values())}. To keep them, set unseen="base" or '
            'unseen="mean" on the model.'
        )


def warn_of_disputed_ends(plan: RatingPlan, tariff: PlanTariff) -> None:
    """A tariff's (2, 5] and a model's [2, 5) look alike, but disagree at 2 and at 5."""
    kept = [f for _, table in tariff.tables().values() for f in table.factors]
    found = {}
    for old in (f for _, table in plan._tariff.tables().values() for f in table.factors):
        own = old.edges or []
        added = {e for new in kept if same_source(new, old) for e in new.edges or []} - {*own}
        if ends := [end for end in map(end_below, own) if end is not None and end in added]:
            found[expression(old.source).name] = ", ".join(map(number_text, ends))
    for column, values in found.items():
        warn(
            f"The plan in offset= ends a band of {column} at {values}, where the model starts one. "
            "A policy at exactly such a value gets the lower band's relativity and the upper "
            "band's change. To match the plan, put the model's edges a little higher, before the "
            "next value that occurs."
        )


def _not_listed(old: PlanFactor, factors: list[PlanFactor]) -> list[Level]:
    if old.edges is None:
        listed = [value for new in factors if new.edges is None for value in new.values]
        listed += [label for new in factors for label in new.labels]
        places = match(old.values, list(dict.fromkeys(listed)))
        return [old.values[place] for place in np.flatnonzero(places < 0)]
    starts = [new.spans[band][0] for new in factors if new.edges is not None for band in new.values]
    bands = zip(map(old.spans.__getitem__, old.values), old.targets, strict=True)
    return [old.levels[i] for (a, b), i in bands if not any(a <= start < b for start in starts)]
