"""A rating plan in the shape of a fitted model, so that reports and scorers can judge it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.roles import Roles
from glmrate.data.table import Table, as_table
from glmrate.data.view import View
from glmrate.engine.families.registry import Tweedie, get_family
from glmrate.errors import count
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.composite.multi_peril.perils import summed_losses
from glmrate.models.composite.multi_peril.tables import common_exposure
from glmrate.plan.core.parts import Loads, size_columns
from glmrate.plan.core.pricing import total_exposure
from glmrate.plan.core.variables import expression
from glmrate.plan.plan import RatingPlan


class PlanModel(RatingModel):
    """It predicts before expenses, since that is what the losses can be compared with."""

    def __init__(self, plan: RatingPlan) -> None:
        self.plan = plan
        origin, tariff = plan._origin, plan._tariff
        self._net = plan._changed(replace(tariff, loads=Loads()))
        family = get_family(
            origin.family if isinstance(origin.family, str) else Tweedie(origin.family)
        )
        periods = {part.period for peril in tariff.perils for part in peril.parts} - {None}
        period = periods.pop() if len(periods) == 1 else None
        response = None if origin.response is None else expression(origin.response)
        if family.is_chance:
            self._roles = Roles(response, period, origin.weights, tariff.exposure)
        else:
            self._roles = Roles(
                response, origin.exposure or tariff.exposure or period, origin.weights
            )
        self._family, self._columns, self._signed = family, plan.columns, tariff.signed
        self.warnings_ = [stated.describe() for stated in plan._approximations]

    def _lacks_terms(self) -> str | None:
        return "is only tables: pass the model that the plan came from"

    def _columns_to_price(self) -> list[str]:
        return self.plan.columns

    @property
    def description(self) -> str:
        edits = f" with {count(self.plan._n_edits, 'edit')}" if self.plan._n_edits else ""
        model = self.plan._origin.model
        net = ", judged before expenses" * bool(self.plan._tariff.loads)
        return f"Rating plan{edits}{net}" + f", from {model}" * bool(model)

    def premiums(self, expected: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        tariff = self.plan._tariff
        return tariff.loads.premium(expected, exposure if tariff.exposure else 1.0)

    def relativities(self) -> pd.DataFrame:
        return self.plan.relativities()

    def _table(self, X: Any) -> Table:
        return as_table(X)

    def _observed(self, X: Any, y: Any = None, sample_weight: Any = None) -> Observed:
        tariff = self.plan._tariff
        if not tariff.perils[0].name:
            return super()._observed(X, y, sample_weight)
        table, roles = View.of(X), self._roles
        total = summed_losses(y, table, [peril.name for peril in tariff.perils])
        if size_columns(tariff.perils):
            table, roles = common_exposure(table, roles, total_exposure(tariff, table) > 0)
        experience = replace(roles.experience(table, total, sample_weight), name="loss")
        return Observed(experience, self._predict(experience.table))

    def _rate(self, table: Table) -> np.ndarray:
        return self._net.predict_rate(table)

    def _predict(self, table: Table) -> np.ndarray:
        return self._net.predict(table)
