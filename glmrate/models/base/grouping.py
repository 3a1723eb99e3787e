"""A table's rows in groups and in order of time, for a GEE and for errors by group."""

from dataclasses import dataclass

import numpy as np

from glmrate.data.expressions import Expression
from glmrate.data.roles import check_column_name
from glmrate.data.table import Table
from glmrate.data.times import Times, common_step, read_times
from glmrate.design.random.groups import learn_groups
from glmrate.engine.gee.correlations import (
    Autoregressive,
)
from glmrate.engine.gee.panel import Panel, arrange
from glmrate.errors import DataError, RatingWarning, count, first_few

_FEW_GROUPS = 40


@dataclass(frozen=True)
class Grouping:
    name: str
    order: np.ndarray | None  # the table's rows by group and time, unless they are so already
    panel: Panel
    time: str | None
    given_times: Times | None  # in the panel's order

    @classmethod
    def of(cls, table: Table, group: str, time: str | None = None, threads: int = 1) -> "Grouping":
        check_column_name("group", group)
        check_column_name("time", time)
        table.require(group, ", which holds the groups")
        source = Expression.of_column(group)
        source.evaluate(table, allow_missing=False, advice="Give every row its group.")
        groups, codes = learn_groups(table, group, allow_missing=False)
        times = None if time is None else read_times(table, time)
        order, starts = arrange(codes, None if times is None else times.codes)
        panel, places = Panel(starts, threads), slice(None) if order is None else order
        if times is not None:
            times = Times(times.codes[places], times.labels, times.places)
            again = panel.follows & (np.diff(times.codes, prepend=0) == 0)
            if again.any():
                rows = np.zeros(table.n_rows, dtype=bool)
                rows[places] = again | np.roll(again, -1)
                labels = groups.levels[np.unique(codes[rows])]
                raise DataError(
                    f"A time of {time!r} is repeated within {count(len(labels), 'group')} of "
                    f"{group!r}: {first_few(labels)}, in {table.where(rows)}. Add those rows up, "
                    "choose a finer group, or leave out time= if the correlation is exchangeable."
                )
        return cls(group, order, panel, time, times)

    @property
    def times(self) -> Times:
        """With no column of times, a group's rows count 1, 2, 3 in the table's order."""
        if self.given_times is not None:
            return self.given_times
        panel, most = self.panel, int(self.panel.sizes.max())
        codes = np.arange(panel.n_rows) - panel.starts[:-1].repeat(panel.sizes)
        return Times(codes, list(range(1, most + 1)), np.arange(1.0, most + 1))

    def places(self) -> np.ndarray:
        """Where each distinct time lies."""
        times = self.times
        if times.places is None:
            raise DataError(
                f"This correlation needs the distances between times, but {self.time!r} holds text "
                f"or dates: {first_few(times.labels)}. Turn them into numbers, such as years or "
                "months, or into an ordered categorical."
            )
        return times.places

    def step(self) -> float:
        """The unit in which lags are counted."""
        return common_step(np.diff(self.places()[self.times.codes])[self.panel.follows[1:]])

    def autoregressive(self, step: float) -> Autoregressive:
        panel, when = self.panel, self.places()[self.times.codes]
        steps = (when - when[panel.starts[:-1]].repeat(panel.sizes)) / step
        whole = np.round(steps)
        is_whole = step != 1 and np.abs(steps - whole).max() < 0.25
        return Autoregressive(panel, whole if is_whole else steps)

    def describe(self) -> str:
        low, high = self.panel.sizes.min(), self.panel.sizes.max()
        sizes = count(int(high), "row") if low == high else f"{low:,} to {high:,} rows"
        return f"{self.panel.n_groups:,} of {self.name}, with {sizes} each"

    def warnings(self, n_parameters: float) -> list[Warning]:
        if self.panel.n_groups > n_parameters:
            return []
        text = (
            f"{self.name!r} has {count(self.panel.n_groups, 'group')} for "
            f"{count(round(n_parameters), 'parameter')}, so the robust errors are far too small. "
            "Use model-based errors, or a finer group."
        )
        return [RatingWarning(text)]

    def notes(self) -> list[str]:
        few = self.panel.n_groups < _FEW_GROUPS
        return [f"With under {_FEW_GROUPS} groups, robust errors tend to be too small."] * few
