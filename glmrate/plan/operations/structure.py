"""Changes to which tables a plan has, to their labels, and to the level of single perils."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from glmrate.data.spellings import find_name
from glmrate.data.table import Table
from glmrate.errors import DataError, first_few, suggestion, warn
from glmrate.plan.core import pricing
from glmrate.plan.core.parts import Edit, Part, Peril, PlanTariff, qualified, unused_name
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import expression
from glmrate.plan.operations import edits
from glmrate.plan.operations.dislocation import premiums
from glmrate.plan.operations.levels import describe_row
from glmrate.plan.tariffs.entries import bare
from glmrate.plan.tariffs.tables import Written, table_of

Changed = tuple[PlanTariff, list[Edit]]


def add_table(tariff: PlanTariff, written: Written, only: str | None) -> Changed:
    """One more multiplier of each peril's rate, or of one peril's."""
    (columns, entries), done = written, []
    wanted, only = set(map(bare, columns)), edits.find_peril(tariff, only)

    def add(peril: Peril) -> Peril:
        if only is not None and peril.name != only:
            return peril
        parts = list(peril.parts)
        if not (free := [part for part in parts if part.is_product and part.period is None]):
            free = [Part("log", 1.0, [], name=unused_name("factors", [p.name for p in parts]))]
            parts += free
        part = free[0]
        for own in part.tables:
            names = [v.name if expression(v.source).is_column else "" for v in own.variables]
            if len(names) == len(wanted) and all(find_name(name, names) for name in wanted):
                raise DataError(
                    f"The plan has a table {qualified(peril.name, own.name)!r} already, so its "
                    "column would count twice. Change that with edit, or drop it first."
                )
        table = table_of(columns, entries, part.variables)
        parts[parts.index(part)] = replace(part, tables=[*part.tables, table])
        rows = [f"{describe_row(table, i)} at {v:.6g}" for i, v in enumerate(table.values[:50, 0])]
        more = f" and {len(table.cells) - len(rows):,} more" * (len(table.cells) > len(rows))
        name = qualified(qualified(peril.name, part.name), table.name)
        done.append(Edit("add table", name, ", ".join(rows) + more))
        return replace(peril, parts=parts)

    return replace(tariff, perils=list(map(add, tariff.perils))), done


def drop_table(tariff: PlanTariff, given: Any, only: str | None, book: Table | None) -> Changed:
    """With a `book`, the table's peril is scaled so that the book's total stays."""
    name = edits.find_table(tariff, given, only)
    part, table = tariff.tables()[name]
    rest = replace(part, tables=[own for own in part.tables if own is not table])
    dropped = edits.with_part(tariff, name, table, rest)
    if len(table.variables) == 1:
        _warn_if_still_crossed(name, table, rest)
    if book is None:
        return dropped, [Edit("drop table", name, "the base rate stays")]
    owners = [p.name for p in dropped.perils if rest in p.parts] or [p.name for p in tariff.perils]
    losses, units = pricing.peril_losses(dropped, book, expected=True), pricing.units(tariff, book)
    target = float(pricing.price(tariff, book, expected=True).sum())

    def total(scale: float) -> float:
        scaled = (own * (scale if peril in owners else 1) for peril, own in losses.items())
        return float(tariff.loads.premium(sum(scaled), units).sum())

    if (scale := edits.solve_scale(total, target)) is None:
        raise DataError(f"Without {name}, no base rate keeps these rows' total of {target:,.2f}.")
    detail = f"the base rate moves by {scale:.6g}, to keep a total of {target:,.2f}"
    return edits.scale_losses(dropped, scale, owners), [Edit("drop table", name, detail)]


def _warn_if_still_crossed(name: str, dropped: PlanTable, rest: Part) -> None:
    """Dropping a column's own table looks like taking the column out of the price."""
    source = dropped.variables[0].source
    crossed = [
        table.name
        for table in rest.tables
        if len(table.variables) > 1 and any(own.source == source for own in table.variables)
    ]
    if crossed:
        warn(
            f"Without the table {name!r}, prices still depend on {expression(source).name}, "
            f"through {first_few(crossed)}. To take it out of the price, drop that too."
        )


def rebalance_perils(tariff: PlanTariff, X: Any, book: Table, to: Any, change: Any) -> Changed:
    """Move the named perils' totals, which are before expenses, and no other's."""
    targets, changes = (
        {edits.find_peril(tariff, name) or "": value for name, value in own.items()}
        if isinstance(own, Mapping)
        else {}
        for own in (to, change)
    )
    if not (targets or changes):
        raise ValueError('Name a peril to rebalance, as in to={"fire": 250_000}.')
    losses, done = pricing.peril_losses(tariff, book, expected=True), []
    for name in dict.fromkeys([*targets, *changes]):
        now = float(losses[name].sum())
        aim = targets.get(name) if isinstance(to, Mapping) else to
        step = changes.get(name) if isinstance(change, Mapping) else change
        target = now if aim is None else _total(aim, name, X, book)
        target *= 1 + (0.0 if step is None else edits.finite(step, "change"))
        if not (now > 0 and target > 0):
            raise DataError(f"No base rate brings {name!r} from {now:,.2f} to {target:,.2f}.")
        tariff = edits.scale_losses(tariff, target / now, [name])
        detail = f"by {target / now:.6g}, from a total of {now:,.2f} to {target:,.2f}"
        done.append(Edit("rebalance", name, detail))
    return tariff, done


def _total(aim: Any, peril: str, X: Any, book: Table) -> float:
    if isinstance(aim, Real):
        return edits.finite(aim, f"The total of {peril!r}")
    if hasattr(aim, "predict_perils"):
        aim = aim.to_plan()
    tariff = getattr(aim, "_tariff", None)
    if not isinstance(tariff, PlanTariff):
        return float(premiums(aim, X, book, "to").sum())
    own = edits.find_peril(tariff, peril) if tariff.perils[0].name else ""
    return float(pricing.peril_losses(tariff, book, expected=True)[own or ""].sum())


def checked_labels(labels: Any, names: Collection[str]) -> dict[str, str]:
    if not isinstance(labels, Mapping) or not labels:
        raise DataError(f'label takes text by column, as in {{"age": "Age"}}, not {labels!r}.')
    found = {}
    for key, text in labels.items():
        key = ":".join(map(str, key)) if isinstance(key, tuple) else str(key)
        if (name := find_name(key, list(names))) is None:
            hint = suggestion(key, names) or f" It has {first_few(names, 12)}."
            raise DataError(f"The plan has no column or table {key!r}.{hint}")
        if not isinstance(text, str) or not text.strip():
            raise DataError(f"The label of {key!r} must be text, not {text!r}.")
        found[name] = text
    return found
