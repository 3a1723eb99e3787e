"""What a plan looks up about a policy: its level of a factor, or its place on a curve."""

import math
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from glmrate.data.bands import band_names, count_reached
from glmrate.data.columns import Labels, Level, missing_rows
from glmrate.data.expressions import Expression
from glmrate.data.levels import MISSING, number_text
from glmrate.data.table import Table
from glmrate.data.values import DAY, Instant, end_below, spelt
from glmrate.design.factors import Factor
from glmrate.errors import DataError, count, first_few

OTHER = "(other)"
_WHOLE_RANGE = re.compile(r"[0-9] ?([-–]|to) ?[0-9]|[0-9] ?\+")

Span = tuple[float, float]


@lru_cache(maxsize=4096)
def expression(text: str) -> Expression:
    return Expression(text)


def column_source(name: str) -> str:
    return Expression.of_column(name).text


@dataclass(frozen=True)
class Coded:
    """A variable on some rows: level codes for a factor, numbers for a curve."""

    rows: np.ndarray
    new: np.ndarray | None = None  # the rows that took a factor's fallback
    warning: str | None = None


@dataclass(frozen=True, eq=False)
class PlanFactor:
    """The map from a source's values, or from its bands, to levels."""

    name: str
    source: str
    edges: list[float] | None
    levels: list[Level]
    values: list[Level]  # the values, or the names of the bands, that are listed
    targets: list[int]  # the level of each of those
    fallback: int | None = None  # the level of a value that is not listed; None refuses it
    missing_as_new: bool = False  # with no level of its own, a missing value counts as not listed
    warns: bool = True  # when the fallback is used
    by_label: bool = False  # a column may hold the bands' labels, as text, in place of numbers

    def __post_init__(self) -> None:
        used = [*self.targets, self.fallback or 0]
        if len(self.values) != len(self.targets) or not 0 <= min(used) <= max(used) < self.size:
            raise DataError(f"The levels of {self.name!r} do not fit its values.")
        check_increasing(self.name, self.edges or [])

    @property
    def size(self) -> int:
        return len(self.levels)

    @cached_property
    def missing(self) -> int | None:
        """The level of a missing value, if it is priced."""
        if MISSING in self.levels:
            return self.levels.index(MISSING)
        return self.fallback if self.missing_as_new else None

    @cached_property
    def has_own_fallback(self) -> bool:
        """Whether values that are not listed have a level to themselves."""
        return self.fallback is not None and self.fallback not in self.targets

    @cached_property
    def is_grouped(self) -> bool:
        """Whether the levels are anything other than the listed values themselves."""
        return self.by_label or self.values != [self.levels[target] for target in self.targets]

    @cached_property
    def spans(self) -> dict[Level, Span]:
        """Where each band starts and ends, by its name."""
        if self.edges is None:
            return {}
        ends = pairwise([-np.inf, *self.edges, np.inf])
        return dict(zip(band_names(self.edges), ends, strict=True))

    @cached_property
    def level_spans(self) -> dict[Level, Span]:
        """Where each level starts and ends, if it is one band or a run of them."""
        runs: dict[Level, list[Span]] = {}
        for value, target in zip(self.values, self.targets, strict=True):
            if value in self.spans:
                runs.setdefault(self.levels[target], []).append(self.spans[value])
        return {
            level: (min(run)[0], max(run)[1])
            for level, run in runs.items()
            if all(a[1] == b[0] for a, b in pairwise(sorted(run)))
        }

    @cached_property
    def labels(self) -> dict[str, int]:
        """The level of each text that names a band."""
        named = enumerate(self.levels) if self.by_label else ()
        return {
            level: code
            for code, level in named
            if isinstance(level, str) and level in self.level_spans and spelt(level) is None
        }

    def band_label(self, low: float, high: float) -> str:
        """What to call a span: its own label if it is a level, or else one in the same style."""
        for level, span in self.level_spans.items() if self.by_label else ():
            if span == (low, high):
                return str(level)
        in_wholes = any(_WHOLE_RANGE.search(label) for label in self.labels)
        ends = [end for end in (low, high) if np.isfinite(end)]
        if not in_wholes or any(isinstance(end, Instant) or end % 1 or end < 0 for end in ends):
            return span_label(low, high)
        if np.isinf(low) or np.isinf(high):
            return f"{number_text(low)}+" if np.isfinite(low) else span_label(low, high)
        return "-".join(dict.fromkeys([number_text(low), number_text(high - 1)]))

    @cached_property
    def coder(self) -> Factor:
        """The same factor as a model holds it, so that both match levels by the same rules."""
        listed = dict(zip(self.values, self.targets, strict=True))
        missing = self.missing if MISSING in self.levels else None
        if missing is not None:
            listed[MISSING] = missing
        targets = np.array(list(listed.values()), dtype=np.int64)
        source, nothing = expression(self.source), np.zeros(self.size)
        return Factor(
            self.name, source, self.edges, list(listed), targets, self.levels, nothing, missing
        )

    def levels_of(self, values: list[Level]) -> np.ndarray:
        """The level that each value or band is priced as, or `size` where it is refused."""
        codes = self.coder.codes_of(Labels(np.arange(len(values)), values))[0].astype(np.int64)
        return codes if self.fallback is None else np.where(codes < self.size, codes, self.fallback)

    def encode(self, table: Table) -> Coded:
        allowed = self.missing is not None or self.missing_as_new
        codes, unlisted = self._codes(table, allowed)
        if not unlisted:
            return Coded(codes)
        new = codes == self.size
        found = (
            f"{_subject(self)} has {count(len(unlisted), 'level')} that the plan does not list: "
            f"{first_few(unlisted)}, in {table.where(new)}."
        )
        if self.fallback is None:
            advice = "Map them to known levels, or add them to the plan."
            if self.name.startswith("spatial("):
                advice += (
                    " model.with_territories(X).to_plan() lists them at the model's rates."
                    if re.search(r"\blat\s*=", self.name)
                    else " Or name them among the model's neighbours, and fit it again."
                )
            raise DataError(f"{found} {advice}")
        warning = f"{found} They are priced as {self.levels[self.fallback]!r}."
        codes = np.where(new, np.intp(self.fallback), codes)
        return Coded(codes, new, warning if self.warns else None)

    def _codes(self, table: Table, allow_missing: bool) -> tuple[np.ndarray, list[Level]]:
        if not self.by_label:
            return self.coder.encode(table, allow_missing=allow_missing)
        source = expression(self.source)
        column = source.evaluate(table, allow_missing=allow_missing, as_levels=True)
        if not isinstance(column, Labels):
            codes, unlisted = self.coder.encode(table, allow_missing=allow_missing)
        else:
            named = [self.labels.get(v, -1) if isinstance(v, str) else -1 for v in column.values]
            codes, unlisted = np.array([*named, -1], dtype=np.intp)[column.codes], []
            if len(rest := np.flatnonzero(codes < 0)):
                try:
                    own = self.coder.encode(table.take(rest), allow_missing=allow_missing)
                except DataError as error:
                    raise DataError(
                        f"{error} Or use the labels {first_few(self.labels)}."
                    ) from None
                codes[rest], unlisted = own
        return codes, [span_label(*self.spans[v]) if v in self.spans else v for v in unlisted]


@dataclass(frozen=True, eq=False)
class PlanCurve:
    """A number, cut into pieces. Tables hold a polynomial in the distance from a piece's start.

    A straight line has no knots and one piece, which is measured from 0. Beyond its outer knots
    a spline is flat. Missing values, if they are priced, are one more piece.
    """

    name: str
    source: str
    knots: list[float]
    prices_missing: bool = False
    warns: bool = False  # when a value is missing

    def __post_init__(self) -> None:
        if len(self.knots) == 1:
            raise DataError(f"The curve {self.name!r} needs a knot at each end.")
        check_increasing(self.name, self.knots)

    @property
    def spans(self) -> dict[Level, Span]:
        if not self.knots:
            return {"per unit": (-np.inf, np.inf)}
        return {f"{number_text(a)} to {number_text(b)}": (a, b) for a, b in pairwise(self.knots)}

    @cached_property
    def levels(self) -> list[Level]:
        return [*self.spans, *[MISSING] * self.prices_missing]

    @property
    def size(self) -> int:
        return len(self.levels)

    def encode(self, table: Table) -> Coded:
        x = expression(self.source).numbers(table, allow_missing=self.prices_missing)
        if self.warns and (gaps := missing_rows(x)) is not None:
            warning = (
                f"{_subject(self)} is missing in {table.where(gaps)}, which was not seen in fit. "
                "They are priced at the mean value."
            )
            return Coded(x, warning=warning)
        return Coded(x)

    def place(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's piece, and how far into that piece it lies."""
        gaps = missing_rows(x) if self.prices_missing else None
        if self.knots:
            piece = count_reached(x, self.knots[1:-1], {})
            x = np.clip(x, self.knots[0], self.knots[-1])
            x -= np.take(self.knots, piece, mode="clip")
        else:
            piece = np.zeros(len(x), dtype=np.int8)
        if gaps is None:
            return piece, x
        return np.where(gaps, np.intp(self.size - 1), piece), np.where(gaps, 0.0, x)


Variable = PlanFactor | PlanCurve


def listed_factor(
    name: str,
    source: str,
    values: list[Level],
    *,
    edges: list[float] | None = None,
    other: bool = False,
    missing_as_new: bool = False,
    warns: bool = True,
) -> PlanFactor:
    """A factor with a level for each value and, if `other` is set, one for all the rest."""
    listed = [place for place, value in enumerate(values) if value != MISSING]
    levels = [*values, other_label(values)] if other else list(values)
    fallback = len(values) if other else None
    known = [values[place] for place in listed]
    return PlanFactor(name, source, edges, levels, known, listed, fallback, missing_as_new, warns)


def span_label(low: float, high: float) -> str:
    """A span as a band is named, with a round bracket at an end that it does not include."""
    below, top = end_below(low), end_below(high)
    start = number_text(low if below is None else below) if np.isfinite(low) else None
    end = number_text(high if top is None else top) if np.isfinite(high) else None
    if start is None:
        return "all" if end is None else f"{'<' if top is None else '<='} {end}"
    if end is None:
        return f"{'>=' if below is None else '>'} {start}"
    return f"{'[' if below is None else '('}{start}, {end}{')' if top is None else ']'}"


def has_spans(variable: Variable) -> bool:
    return bool(variable.knots) if isinstance(variable, PlanCurve) else variable.edges is not None


def value_inside(span: Span) -> Any:
    """A number or a date that lies in a band."""
    low, high = span
    if isinstance(low, Instant) or isinstance(high, Instant):
        return Instant(low if math.isfinite(low) else high - DAY).datetime
    if math.isinf(low):
        return 1 if math.isinf(high) else high - 1 if not 0 < high <= 1 else high / 2
    if math.isinf(high):
        return low
    middle = (low + high) / 2
    return math.floor(middle) if math.floor(middle) >= low else middle


def other_label(levels: list[Level]) -> str:
    label = OTHER
    while label in levels:
        label = f"({label})"
    return label


def same_source(a: Variable, b: Variable) -> bool:
    first, second = expression(a.source), expression(b.source)
    return (first.is_column, first.name) == (second.is_column, second.name)


def _subject(variable: Variable) -> str:
    is_column = variable.name == expression(variable.source).name
    return f"Column {variable.name!r}" if is_column else variable.name


def check_increasing(name: str, numbers: list[float]) -> None:
    if not np.isfinite(numbers).all() or any(a >= b for a, b in pairwise(numbers)):
        raise DataError(f"The edges of {name!r} must be finite and increase: {first_few(numbers)}.")
