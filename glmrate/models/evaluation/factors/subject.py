"""A model or plan on a book, which can be priced again with one column changed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from glmrate.data.columns import Column, Labels
from glmrate.data.table import Table, as_table
from glmrate.errors import DataError, relayed_warnings
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.composite.components import Component
from glmrate.models.composite.frequency_severity.model import FrequencySeverity
from glmrate.models.composite.multi_peril.model import MultiPeril
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.models.evaluation.scoring import totals
from glmrate.models.evaluation.wrappers import has_labels, unwrap, without_labels
from glmrate.plan.core.parts import Part, PlanTariff
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanCurve, expression

_PROBES = 500


@dataclass(frozen=True)
class Subject:
    """Rows are counted as in the user's table, with those that have no exposure."""

    estimator: Any  # as it was given: perhaps a pipeline, or a plan
    X: Any
    model: RatingModel
    reached: Any  # the table as it reaches the model
    observed: Observed
    has_actual: bool = True

    @classmethod
    def of(
        cls, estimator: Any, X: Any, y: Any, sample_weight: Any = None, *, needs_actual: bool = True
    ) -> "Subject":
        if needs_actual or y is not None or has_labels(estimator, X):
            estimator, y = without_labels(estimator, X, y)
        if (found := unwrap(estimator, X)) is None:
            raise DataError(
                f"{type(estimator).__name__} is not a glmrate model or plan, or a pipeline that "
                "ends in one. For any other predictions, use gr.actual_vs_expected."
            )
        model, reached = found
        table = model._table(reached)
        has_actual = needs_actual or y is not None or _has_response(model, table)
        observed = model._observed(
            table, y if has_actual else np.zeros(table.n_rows), sample_weight
        )
        return cls(estimator, X, model, reached, observed, has_actual)

    @cached_property
    def table(self) -> Table:
        return self.model._table(self.reached)

    @cached_property
    def given(self) -> Table:
        if self.reached is self.X:
            return self.table
        if (table := as_table(self.X)).n_rows != self.table.n_rows:
            raise DataError("The pipeline changes the number of rows. Filter X beforehand.")
        return table

    @cached_property
    def totals(self) -> list[np.ndarray]:
        """Actual, expected and exposure, with prior weights multiplied in."""
        return [self.observed.experience.scatter(total, 0.0) for total in totals(self.observed)]

    @cached_property
    def weights(self) -> np.ndarray:
        return self.observed.experience.scatter(self.observed.weights, 0.0)

    @cached_property
    def tariff(self) -> PlanTariff | None:
        """The model as tables, which say how it reads each column."""
        return _tariff_of(self.model)

    @cached_property
    def labels(self) -> dict[str, str]:
        """The plain titles of a plan's columns, which a model that is fitted around it keeps."""
        model = self.model
        return model.plan.labels if isinstance(model, PlanModel) else model._origin().labels

    @cached_property
    def parts(self) -> list[Part]:
        whole = [self.tariff] if self.tariff else map(_tariff_of, _plain_parts(self.model))
        return [part for tariff in whole if tariff for _, _, part in tariff.parts()]

    @cached_property
    def columns(self) -> list[str]:
        """The rating columns, as the table spells them."""
        if self.tariff is not None:
            names = self.tariff.rating_columns
        else:
            names = [n for n in self.model._priced_columns() if n not in self.model._roles.columns]
        return list(dict.fromkeys(filter(None, map(self.table.find, names))))

    @cached_property
    def given_columns(self) -> list[str]:
        """Those of the user's table that set the rate. A pipeline's are found by shuffling each."""
        if self.given is self.table:  # an offset is no rating column
            return [name for name in self.columns if self.tariff is None or self.tables_of(name)]
        _, expected, exposure = self.totals
        live = np.flatnonzero(exposure)
        by_rate = live[np.argsort(expected[live] / exposure[live], kind="stable")]
        rows = by_rate[np.linspace(0, len(live) - 1, min(len(live), _PROBES)).astype(np.intp)]
        donors, used = np.random.default_rng(0).permutation(rows), []
        with relayed_warnings():
            for name in self.given.names:
                try:
                    own, other = (self.holding(name, rows, d) for d in (rows, donors))
                    same = np.array_equal(self.model._rate(own), self.model._rate(other))
                except DataError:
                    same = False
                used += [] if same else [name]
        return used

    def source(self, name: str) -> Table:
        """The user's table, unless only a pipeline's step makes the column."""
        is_made = self.given.find(name) is None and self.table.find(name) is not None
        return self.table if is_made else self.given

    def is_piped(self, name: str) -> bool:
        return self.source(name) is not self.table

    def may_use(self, name: str) -> bool:
        return self.is_piped(name) or self.table.find(name) in self.columns

    def reads(self, text: str, name: str) -> bool:
        """Whether an expression of the tariff uses the column."""
        own = self.table.find(name)
        return own is not None and own in map(self.table.find, expression(text).columns)

    def tables_of(self, name: str) -> list[tuple[Part, PlanTable]]:
        """The tables that read the column. There are none to go by if a step alters it."""
        if self.is_piped(name) and not (
            self.table.find(name) and _same(self.given.column(name), self.table.column(name))
        ):
            return []
        return [
            (part, table)
            for part in self.parts
            for table in part.tables
            if any(self.reads(variable.source, name) for variable in table.variables)
        ]

    def is_separable(self, name: str) -> bool:
        """Whether a change of the column moves every policy's price in the same proportion."""
        tariff = self.tariff
        if tariff is None or self.is_piped(name) or self.model._approximations():
            return False
        if len(tariff.perils) > 1 or tariff.instruments:
            return False
        if tariff.loads.fixed_expense or tariff.loads.minimum_premium:
            return False
        for part in self.parts:
            terms = [[variable.source for variable in table.variables] for table in part.tables]
            for sources in [*terms, *([text] for text in part.offsets + part.multipliers)]:
                columns = {column for text in sources for column in expression(text).columns}
                if len(columns) > 1 and any(self.reads(text, name) for text in sources):
                    return False
        return all(part.is_product and part.period is None for part in self.parts)

    def holding(self, name: str, rows: np.ndarray, donors: np.ndarray) -> Table:
        """These rows as they reach the model, each with the column's value in its donor row."""
        table = self.source(name)
        place = table.place(name)
        if self.is_piped(name):
            found = unwrap(self.estimator, _copied(self.X, rows, place, donors))
            assert found is not None
            return self.model._table(found[1])
        if self.tariff is None:  # another library's part needs the user's own kind of table
            return self.model._table(_copied(self.reached, rows, place, donors))
        names = table.names
        held = Table(
            names,
            len(rows),
            lambda i: table.column(names[i]).take(donors if i == place else rows),
            is_array=table.is_array,
            known=table._known,
        )
        return self.model._table(held)

    def prices(self, name: str, held: Table, rows: np.ndarray) -> np.ndarray:
        """What the held rows would pay in all. NaN where the model has no such cell."""
        try:
            return self._prices(name, held, rows)
        except DataError:
            listed = np.flatnonzero(self._listed(held))
            if len(listed) == len(rows):
                raise
        prices = np.full(len(rows), np.nan)
        if len(listed):
            prices[listed] = self._prices(name, held.take(listed), rows[listed])
        return prices

    def _prices(self, name: str, held: Table, rows: np.ndarray) -> np.ndarray:
        pricer = self.model.plan if isinstance(self.model, PlanModel) else self.model
        if self.table.find(name) in map(self.table.find, self.model._roles.columns):
            return pricer.predict_rate(held) * self.totals[2][rows]  # it keeps its own exposure
        return pricer.predict(held) * self.weights[rows]

    def _listed(self, held: Table) -> np.ndarray:
        listed = np.ones(held.n_rows, dtype=bool)
        for table in (t for part in self.parts for t in part.tables if not t.is_complete):
            codes = []
            for variable in table.variables:
                rows = variable.encode(held).rows
                codes.append(variable.place(rows)[0] if isinstance(variable, PlanCurve) else rows)
            listed &= table.locate(codes) >= 0
        return listed


def _has_response(model: RatingModel, table: Table) -> bool:
    response = model._origin().response
    return response is not None and all(map(table.find, expression(response).columns))


def _tariff_of(model: RatingModel) -> PlanTariff | None:
    if isinstance(model, PlanModel):
        return model.plan._tariff
    try:
        return model._as_tariff()
    except (DataError, NotImplementedError):
        return None


def _plain_parts(model: RatingModel) -> Iterator[RatingModel]:
    """The glmrate models inside a composite that read the table as it is."""
    parts: Mapping[str, Component] = {}
    if isinstance(model, FrequencySeverity | MultiPeril):
        parts = model._final if isinstance(model, MultiPeril) else model._parts
    for part in parts.values():
        if part.is_ours and not part.inputs:
            yield from list(_plain_parts(part.model)) or [part.model]


def _same(a: Column, b: Column) -> bool:
    if isinstance(a, Labels) or isinstance(b, Labels):
        return isinstance(a, Labels) and isinstance(b, Labels) and {*a.values} == {*b.values}
    return np.array_equal(a, b, equal_nan=True)


def _copied(X: Any, rows: np.ndarray, place: int, donors: np.ndarray) -> Any:
    """The rows in the user's own kind of table, so that a pipeline sees the types it knows."""
    X = pd.DataFrame(dict(X)) if isinstance(X, Mapping) else X
    if isinstance(X, pd.DataFrame):
        copy = X.take(rows).reset_index(drop=True)
        copy.isetitem(place, X.iloc[:, place].take(donors).reset_index(drop=True))
        return copy
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame[rows].with_columns(frame[:, place][donors]).to_native()
    array = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    copy = array[rows]
    copy[:, place] = array[donors, place]
    return copy
