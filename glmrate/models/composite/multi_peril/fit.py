"""Fitting every peril: first on its own variables, and then with the instruments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from glmrate._distributed import Distributed, each
from glmrate.data.roles import Experience, Roles
from glmrate.data.view import View
from glmrate.engine.families.base import Family
from glmrate.engine.families.power import Gamma, Poisson, PowerFamily
from glmrate.errors import DataError, first_few
from glmrate.models.composite.arguments import takes_every_column
from glmrate.models.composite.base import loss_family, without_outcomes
from glmrate.models.composite.components import Component, attributed, refuse_outcomes
from glmrate.models.composite.frequency_severity.model import FrequencySeverity, SecondStage
from glmrate.models.composite.multi_peril import instruments, perils


@dataclass(frozen=True)
class PerilBook:
    """The training rows that have weight and cover some peril."""

    table: View
    losses: dict[str, np.ndarray]
    weight: np.ndarray | None
    roles: dict[str, Roles]
    outcomes: list[str]  # the columns of claims and losses
    foreign: dict[str, set[str | None]]  # by peril, the columns that belong to the others

    def seen_by(self, peril: str) -> View:
        return self.table.hiding(self.foreign[peril])


def peril_roles(estimators: Mapping[str, Any], exposure: str | None) -> dict[str, Roles]:
    return {
        peril: Roles(
            perils.loss_side(estimator),
            perils.role_of(estimator, "exposure") or perils.filled(exposure, peril),
        )
        for peril, estimator in estimators.items()
    }


def gather(
    given: View,
    y: Any,
    weight: Any,
    estimators: Mapping[str, Any],
    exposure: str | None,
    shared: Any,
    warnings: list[Warning],
) -> PerilBook:
    """`shared` is the estimator that all perils were copied from, if there is one."""
    roles = peril_roles(estimators, exposure)
    losses, loss_columns = perils.read_losses(y, given, roles)
    rows: dict[str, Experience] = {}
    for peril, own in roles.items():
        with attributed(peril):
            rows[peril] = own.experience(given, losses[peril], weight)
        perils.check_losses(peril, rows[peril].y, rows[peril].table)
        if isinstance(model := estimators[peril], FrequencySeverity):
            with attributed(peril):
                model._check_idle_rows(given, rows[peril], own.exposure)
    if isinstance(given, Distributed):  # with the partitions that a peril does not cover
        rows = {p: each(own.live_rows, given, losses[p], weight) for p, own in roles.items()}
    in_use = each(_in_use, list(rows.values()))
    used, prior = in_use[0], None if weight is None else in_use[1]
    outcomes = [name for estimator in estimators.values() for name in perils.outcomes_of(estimator)]
    outcomes = list(dict.fromkeys([*loss_columns, *outcomes]))
    table = given.hiding(outcomes)
    if not used.all():
        live = np.flatnonzero(used)
        table, prior = table.take(live), None if prior is None else prior[live]
        losses = {peril: loss[live] for peril, loss in losses.items()}
    if any(takes_every_column(part) for e in estimators.values() for part in perils.parts_of(e)):
        table = without_outcomes(
            table, [*losses.values(), reduce(np.add, losses.values())], warnings
        )

    own_columns = {
        peril: {roles[peril].exposure, *perils.role_columns(estimator)}
        | (set() if shared is None else perils.templated_columns(shared, peril, table.names))
        for peril, estimator in estimators.items()
    }
    every = {exposure}.union(*own_columns.values())
    foreign = {peril: every - own for peril, own in own_columns.items()}
    return PerilBook(table, losses, prior, roles, outcomes, foreign)


def _in_use(by_peril: list[Experience]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row serves some peril, and if so its prior weight."""
    used, prior = np.zeros(by_peril[0].n_given, dtype=bool), np.zeros(by_peril[0].n_given)
    for found in by_peril:
        kept = slice(None) if found.kept is None else found.kept
        used[kept] = True
        if found.prior_weight is not None:
            prior[kept] = found.prior_weight
    return used, prior


def first_stage(
    book: PerilBook, estimators: Mapping[str, Any], warnings: list[Warning]
) -> dict[str, Component]:
    fitted = {}
    for peril, estimator in estimators.items():
        with attributed(peril, warnings):
            model = Component.of(estimator, book.roles[peril].exposure)
            fitted[peril] = model.fit(book.seen_by(peril), book.losses[peril], book.weight)
            for part in instruments.parts(model).values():
                refuse_outcomes(part, book.outcomes)
    return fitted


def second_stage(
    book: PerilBook,
    estimators: Mapping[str, Any],
    first: dict[str, Component],
    form: str,
    warnings: list[Warning],
) -> tuple[PerilBook, dict[str, Component]]:
    """The book with its instruments, and the perils fitted again."""
    origins = instruments.sources(first, form)
    if taken := [name for name in origins if book.table.has(name)]:
        raise DataError(f"X has columns named as instruments are: {first_few(taken)}. Rename them.")
    book = replace(book, table=instruments.with_instruments(book.table, first, form))
    final = {}
    for peril, estimator in estimators.items():
        exposure, wanted = book.roles[peril].exposure, instruments.wanted(form, peril, list(first))
        data = book.seen_by(peril), book.losses[peril], book.weight
        found: list[Warning] = []
        with attributed(peril, found):
            if isinstance(estimator, FrequencySeverity):
                model = replace(estimator, exposure=exposure)
                model._fit(*data, SecondStage(first[peril].estimator, **wanted))
                final[peril] = Component(model, exposure)
            else:
                part = Component.of(estimator, exposure, wanted[instruments.WHOLE])
                final[peril] = part.fit(*data)
        collinear, known = (
            instruments.collinearity(peril, final[peril], origins),
            {*map(str, warnings)},
        )
        # A part's own word on an aliased instrument says less, and advises wrongly.
        found = [d for d in found if not (collinear and "aliased" in str(d))]
        warnings += [warning for warning in found if str(warning) not in known] + collinear
    return book, final


def total_family(final: Mapping[str, Component]) -> Family:
    """Whose deviance scores the sum over the perils."""
    families = [getattr(model.model, "_family", None) for model in final.values()]
    if all(f is not None and f.is_count for f in families):
        return Poisson()
    first = families[0]
    given = all(getattr(model.model, "power", None) != "mle" for model in final.values())
    if given and type(first) in (PowerFamily, Gamma) and all(f == first for f in families):
        return first  # type: ignore[return-value]
    return loss_family()
