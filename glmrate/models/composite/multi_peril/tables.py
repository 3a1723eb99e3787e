"""The tables that describe a multi-peril model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmrate._distributed import total
from glmrate.data.roles import Roles
from glmrate.data.view import View
from glmrate.design.relativities import Legend
from glmrate.errors import DataError, relayed_warnings
from glmrate.models.composite.components import Component, attributed
from glmrate.models.composite.frequency_severity.model import FrequencySeverity
from glmrate.models.composite.frequency_severity.product_table import part_table
from glmrate.models.composite.multi_peril import instruments
from glmrate.models.composite.multi_peril.fit import PerilBook
from glmrate.models.composite.multi_peril.perils import role_of
from glmrate.models.glm.models import BinomialGLM
from glmrate.validation.dependence import dependence_table

_COVERED = "rows with cover"
_FORMS = {
    None: "none: the perils are fitted independently",
    "pure_premium": "the other perils' pure premiums",
    "A": "form A: the other perils' frequencies, in frequency",
    "B": "form B: the peril's own frequency, in severity",
    "C": "form C: those of A and B, and the peril's own severity in frequency",
}

_ROWS_FOR_CORRELATION = 200
_INDEPENDENT = 0.05  # dependence that adds less to the variance of the total is left out


def covered(table: View, model: Component) -> tuple[np.ndarray | slice, View]:
    """The rows where a peril has exposure, as positions and as a table."""
    exposure = Roles(exposure=model.exposure).amounts(table, "exposure")
    if exposure is None or exposure.all():
        return slice(None), table
    rows = np.flatnonzero(exposure)
    return rows, table.take(rows)


def has_cover(table: View, final: Mapping[str, Component]) -> np.ndarray:
    found = np.zeros(table.n_rows, dtype=bool)
    for model in final.values():
        found[covered(table, model)[0]] = True
    return found


def common_exposure(table: View, roles: Roles, any_cover: np.ndarray) -> tuple[View, Roles]:
    """The exposure that the total is judged on, where the perils have their own."""
    exposure = roles.amounts(table, "exposure")
    if exposure is None:  # each row that covers some peril counts as one
        return table.adding({_COVERED: 1.0 * any_cover}), replace(roles, exposure=_COVERED)
    if (stray := any_cover & (exposure == 0)).any():
        raise DataError(
            f"{roles.exposure!r} is zero where a peril is covered, in {table.where(stray)}. "
            "Correct that exposure, or the peril's."
        )
    return table, roles


def expected_losses(table: View, model: Component) -> np.ndarray:
    """A row that does not cover a peril need not be one that its model can price."""
    rows, own = covered(table, model)
    expected = np.zeros(table.n_rows)
    expected[rows] = model.expected(own)
    return expected


def totals(book: PerilBook, final: Mapping[str, Component]) -> pd.DataFrame:
    rows = []
    for peril, model in final.items():
        roles = Roles(exposure=model.exposure, weights=role_of(model.estimator, "weights"))
        found = roles.experience(book.table, book.losses[peril], book.weight)
        prior = 1.0 if found.prior_weight is None else found.prior_weight
        if isinstance(model.model, FrequencySeverity):
            expected = model.model._fit_totals.expected
        else:
            with attributed(peril, []):  # the fit has given its warnings
                expected = (prior * model.expected(View.of(found.table))).sum()
        actual = (prior * found.y).sum()
        rows.append((peril, found.volume.sum(), np.count_nonzero(found.y), actual, expected))
    table = pd.DataFrame(
        rows, columns=["peril", "exposure", "rows_with_loss", "actual", "expected"]
    )
    return table.assign(ratio=table["actual"] / table["expected"])


def correlation_of_totals(book: PerilBook, final: Mapping[str, Component]) -> np.ndarray | None:
    """Between the perils' totals, from each row's errors. None if they seem independent."""

    def products(
        table: View, losses: Mapping[str, np.ndarray], weight: Any
    ) -> tuple[np.ndarray, float]:
        errors = np.empty((len(final), table.n_rows))
        for error, (peril, model) in zip(errors, final.items(), strict=True):
            own = Roles(weights=role_of(model.estimator, "weights")).amounts(table, "weights")
            with relayed_warnings():  # the fit has given them
                error[:] = losses[peril] - expected_losses(table, model)
            error *= (1.0 if own is None else own) * (1.0 if weight is None else weight)
        errors[~np.isfinite(errors)] = 0  # a row without the cover may have no loss recorded
        shared = errors.sum(axis=0) ** 2 - (errors**2).sum(axis=0)
        return errors @ errors.T, float(shared @ shared)

    if len(final) < 2 or book.table.n_rows < _ROWS_FOR_CORRELATION:
        return None
    covariance, noise = total(products, book.table, book.losses, book.weight)
    spread = np.sqrt(covariance.diagonal())
    added = covariance.sum() - spread @ spread
    if not spread.all() or added < max(_INDEPENDENT * (spread @ spread), 2 * np.sqrt(noise)):
        return None
    return covariance / np.outer(spread, spread)


def summary_lines(
    book: PerilBook, first: Mapping[str, Component], form: str | None, n_given: int
) -> dict[str, str]:
    idle = n_given - book.table.n_rows
    found = {
        "Rows": f"{book.table.n_rows:,}" + f", besides {idle:,} of no cover or weight" * bool(idle),
        "Instruments": _FORMS[form],
    }
    for peril, model in first.items():
        text = "; ".join(part.describe() for part in instruments.parts(model).values())
        power = getattr(model.model, "power", None) and getattr(model.model, "power_", None)
        text += f"; power {power:.4g}" if power else ""
        found[f"Peril {peril}"] = text + (f"; per {model.exposure}" if model.exposure else "")
    return found


def relativities(final: Mapping[str, Component], confidence: float) -> pd.DataFrame:
    own = {peril: part_table(model, confidence) for peril, model in final.items()}
    tables = [table.assign(peril=peril) for peril, table in own.items()]
    whole = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    legends = [Legend.of(t).renamed(partial("{}: {}".format, peril)) for peril, t in own.items()]
    scales = dict.fromkeys(str(Legend.of(table).scale) for table in tables if len(table))
    legend = Legend.joined(" or ".join(scales) or "relativity", legends)
    adding = [name for part in legends for name in part.additive or []]
    return replace(legend, additive=adding).put_on(whole)


def dependence(
    table: View, losses: Mapping[str, np.ndarray], first: Mapping[str, Component]
) -> pd.DataFrame:
    struck, chances, cover = {}, {}, {}
    for peril, model in first.items():
        with attributed(peril):
            Roles(exposure=model.exposure).experience(table, losses[peril])  # for its checks
            rows, own = covered(table, model)
            struck[peril] = losses[peril] > 0
            chances[peril], cover[peril] = np.zeros(table.n_rows), np.zeros(table.n_rows, bool)
            chances[peril][rows] = _chance_of_a_claim(model, own, struck[peril][rows])
            cover[peril][rows] = True
    return dependence_table(struck, chances, cover)


def _chance_of_a_claim(model: Component, table: View, struck: np.ndarray) -> np.ndarray:
    part = instruments.parts(model).get("frequency", model)
    family, mean = getattr(part.model, "_family", None), part.expected(table)
    if family is not None and (chance := family.chance_of_claim(mean)) is not None:
        return chance
    if part is not model:
        return -np.expm1(-np.maximum(mean, 0))
    if struck.all() or not struck.any():
        return struck.astype(float)
    # A Tweedie's chance of a loss has this form, but its dispersion is too rough to supply it.
    rows = pd.DataFrame({"x": np.log(np.maximum(mean, 1e-12 * mean.max()))})
    formula = "x" if np.ptp(rows["x"]) > 1e-9 else "1"
    return BinomialGLM(formula, link="cloglog").fit(rows, struck).predict(rows)
