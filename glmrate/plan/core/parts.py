"""How tables make a price: a plan sums perils, a peril multiplies parts, a part joins tables."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glmrate.engine.families.links import Link, get_link
from glmrate.errors import DataError
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import Variable, expression


@dataclass(frozen=True, eq=False)
class Part:
    """A base and tables under one link.

    The score is the base times the relativities or, if the link does not multiply, the base plus
    the amounts. The rate is that score through the link, times the multipliers, plus added tables.
    """

    link: str | float
    base: float
    tables: list[PlanTable]
    offsets: list[str] = field(default_factory=list)  # expressions on the scale of the link
    multipliers: list[str] = field(default_factory=list)  # expressions, such as an a priori rate
    period: str | None = None  # a column; if set, a policy expects 1 - exp(-period × rate)
    name: str = ""
    constant: float = 0.0  # what is left of added tables whose variables are held

    def __post_init__(self) -> None:
        if not math.isfinite(self.base) or (self.multiplicative and self.base < 0):
            raise DataError(f"A plan cannot have a base of {self.base}.")
        for table in self.tables:
            if self.multiplies(table) and not table.curves and (table.values < 0).any():
                raise DataError(f"The table {table.name!r} has a negative relativity.")

    @cached_property
    def function(self) -> Link:
        return get_link(self.link)

    @cached_property
    def multiplicative(self) -> bool:
        return self.function.multiplicative

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {variable.name: variable for table in self.tables for variable in table.variables}

    @property
    def is_product(self) -> bool:
        """Whether the rate is simply the base times every table."""
        adds = self.constant != 0 or any(table.added for table in self.tables)
        return self.function.name == "log" and not adds

    def multiplies(self, table: PlanTable) -> bool:
        return self.multiplicative and not table.added

    def scale(self, table: PlanTable) -> str:
        """What the table's values are called."""
        return "amount" if table.added else self.function.scale

    def rate(self, score: Any) -> Any:
        name = self.function.name
        if name in ("log", "identity"):
            return score
        with np.errstate(all="ignore"):
            return self.function.inverse(np.log(score) if self.multiplicative else score)


@dataclass(frozen=True, eq=False)
class Peril:
    """The product of some parts and a flat load, per unit of one exposure column."""

    parts: list[Part]
    exposure: str | None = None
    load: float = 1.0
    name: str = ""

    def __post_init__(self) -> None:
        if not self.parts or not 0 <= self.load < math.inf:
            raise DataError(f"A peril needs tables and a load of 0 or more, not {self.load}.")


@dataclass(frozen=True, eq=False)
class Instrument:
    """A rate that is worked out first, and whose log later tables use as the column `name`."""

    name: str
    peril: Peril


@dataclass(frozen=True)
class Loads:
    """From the expected loss to the premium. Amounts are per unit of exposure."""

    fixed_expense: float = 0.0
    variable_expense: float = 0.0
    profit: float = 0.0
    minimum_premium: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (
                math.isfinite(value) and (value >= 0 or name == "profit")
            ):
                raise DataError(f"{name} must be a finite number of 0 or more, not {value}.")
        if self.permissible <= 0:
            raise DataError(
                "variable_expense and profit are shares of the premium, such as 0.25, and must "
                f"add up to less than 1, not {1 - self.permissible:g}."
            )

    @property
    def permissible(self) -> float:
        """The share of the premium that is left for losses and fixed expenses."""
        return 1 - self.variable_expense - self.profit

    def __bool__(self) -> bool:
        return self != _NO_LOADS

    def premium(self, loss: Any, units: Any = 1.0) -> Any:
        if not self:
            return loss
        premium = (loss + self.fixed_expense * units) / self.permissible
        if self.minimum_premium is None:
            return premium
        return np.maximum(premium, self.minimum_premium * units)


_NO_LOADS = Loads()


@dataclass(frozen=True, eq=False)
class PlanTariff:
    """Everything that sets a price."""

    perils: list[Peril]
    instruments: list[Instrument] = field(default_factory=list)
    loads: Loads = _NO_LOADS
    signed: bool = False  # negative rates are expected, and so get no warning

    def __post_init__(self) -> None:
        names = [name for name, _, _ in self.parts()]
        if not self.perils or len(set(names)) < len(names):
            raise DataError(f"A plan needs parts with different names, not {names}.")

    def named_perils(self) -> list[tuple[str, Peril]]:
        """Instruments first, since that is the order of working."""
        first = [(instrument.name, instrument.peril) for instrument in self.instruments]
        return first + [(peril.name, peril) for peril in self.perils]

    def parts(self) -> Iterator[tuple[str, Peril, Part]]:
        for name, peril in self.named_perils():
            for part in peril.parts:
                yield qualified(name, part.name), peril, part

    def tables(self) -> dict[str, tuple[Part, PlanTable]]:
        return {
            qualified(name, table.name): (part, table)
            for name, _, part in self.parts()
            for table in part.tables
        }

    @cached_property
    def exposure(self) -> str | None:
        """The exposure column, if the whole plan has the same one."""
        columns = {peril.exposure for peril in self.perils}
        return columns.pop() if len(columns) == 1 else None

    @property
    def rating_columns(self) -> list[str]:
        """The columns that the rate depends on."""
        names: list[str] = []
        for _, _, part in self.parts():
            sources = [v.source for v in part.variables.values()] + part.offsets + part.multipliers
            names += [column for source in sources for column in expression(source).columns]
        worked_out = {instrument.name for instrument in self.instruments}
        return [name for name in dict.fromkeys(names) if name not in worked_out]

    def with_perils(self, change: Callable[[Peril], Peril]) -> "PlanTariff":
        """Visits the perils in the order of `named_perils`."""
        instruments = [replace(i, peril=change(i.peril)) for i in self.instruments]
        return replace(self, perils=[change(p) for p in self.perils], instruments=instruments)

    def with_parts(self, change: Callable[[Part], Part]) -> "PlanTariff":
        return self.with_perils(lambda p: replace(p, parts=[change(part) for part in p.parts]))


@dataclass(frozen=True)
class Edit:
    """One line of a plan's record."""

    action: str
    table: str
    detail: str
    note: str = ""


@dataclass(frozen=True)
class Approximation:
    """How far the tables are from what they stand for, as shares of its rate."""

    cause: str
    largest_error: float
    mean_error: float

    def describe(self) -> str:
        return (
            f"{self.cause}: the largest error in a rate is {100 * self.largest_error:.3g}%, "
            f"and the mean error {100 * self.mean_error:.3g}%."
        )


@dataclass(frozen=True)
class Origin:
    """What a plan keeps of its model, to be described and judged by."""

    model: str = ""  # in words
    response: str | None = None
    weights: str | None = None
    family: str | float = "poisson"  # whose deviance judges it: a name, or a Tweedie power
    exposure: str | None = None  # what it is judged on, where its perils have their own
    labels: dict[str, str] = field(default_factory=dict)  # plain titles, by column or by table


class Contents(NamedTuple):
    """All that a plan holds."""

    tariff: PlanTariff
    origin: Origin
    edits: list[Edit]
    approximations: list[Approximation]


def qualified(owner: str, name: str) -> str:
    return f"{owner}: {name}" if owner and name else owner or name


def size_columns(perils: list[Peril]) -> list[str]:
    """The columns that turn these perils' rates into expected values."""
    names = [name for p in perils for name in (p.exposure, *(part.period for part in p.parts))]
    return [name for name in dict.fromkeys(names) if name is not None]


def unused_name(name: str, taken: Any) -> str:
    """`name`, with a number after it if it is among `taken`."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name} ({number})"
    return candidate
