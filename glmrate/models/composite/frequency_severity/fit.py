"""The steps of a frequency-severity fit: checking the set-up, and fitting each part."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glmrate._display import figure
from glmrate.data.roles import Experience, Roles, check_column_name
from glmrate.data.view import View
from glmrate.design.claim_free import BorrowingDesign, borrowing
from glmrate.design.penalised.ordering import join_neighbours
from glmrate.engine.families.registry import is_real
from glmrate.errors import DataError, RatingWarning, check_choice, count, first_few, warn
from glmrate.models.base.formula import FormulaModel
from glmrate.models.bayes.model import BayesianGLM
from glmrate.models.composite.arguments import check_part, last_step, left_side, option
from glmrate.models.composite.components import Component, refuse_outcomes
from glmrate.models.composite.frequency_severity.claim_counts import Claims
from glmrate.models.glm.models import GammaGLM
from glmrate.models.glm.penalised.results import PenalisedModel

if TYPE_CHECKING:
    from glmrate.models.composite.frequency_severity.model import FrequencySeverity


@dataclass(frozen=True)
class SecondStage:
    """The instruments to add to each part. A part that gets none is kept from `first`."""

    first: "FrequencySeverity"
    frequency: Sequence[str]
    severity: Sequence[str]


def checked_roles(model: "FrequencySeverity") -> Roles:
    check_part(model.frequency, "frequency")
    if model.severity is not None:
        check_part(model.severity, "severity")
    check_choice("nil_claims", model.nil_claims, ["raise", "exclude"])
    for name in ("claims", "excess", "exposure"):
        check_column_name(name, getattr(model, name))
    if model.cap is not None and not (is_real(model.cap) and model.cap > 0):
        raise ValueError(f"cap must be a positive amount for each claim, not {model.cap!r}.")
    if model.cap is not None and model.excess is not None:
        raise ValueError("Give cap= or excess=, not both: either one says what is capped.")
    if option(model.frequency, "trials") is not None:
        raise ValueError(
            "A binomial frequency is the chance that a row has a loss, so it takes no trials=. "
            "For rows of several policies, use a Poisson frequency with exposure=."
        )
    own = option(model.frequency, "exposure")
    if None not in (own, model.exposure) and own != model.exposure:
        raise ValueError(
            f"exposure= is {model.exposure!r}, but the frequency's is {own!r}. Give just one."
        )
    loss = left_side(model.severity)
    _check_severity_roles(model, loss.columns if loss else None)
    return Roles(loss, model.exposure or own, option(model.frequency, "weights"))


def _check_severity_roles(model: "FrequencySeverity", loss_columns: list[str] | None) -> None:
    if (own := option(model.severity, "exposure")) not in (None, model.claims):
        raise ValueError(
            f"The severity's exposure is the claim count, but it has exposure={own!r} and "
            f"claims= is {model.claims!r}. Name the count in claims=, and leave the other out."
        )
    is_mean = [*(loss_columns or []), option(model.severity, "weights")]
    if loss_columns and model.claims is not None and model.claims in is_mean:
        raise DataError(
            "The severity looks like a model of the mean claim, but its left side must be the "
            f"row's total loss, with no weights={model.claims!r}. Dividing by the count, and "
            "weighting by it, are done for you."
        )


def fit_frequency(
    model: "FrequencySeverity",
    table: View,
    rows: Experience,
    roles: Roles,
    claims: Claims,
    stage: SecondStage | None,
) -> Component:
    if stage and not stage.frequency:
        return stage.first._frequency
    part = Component.of(model.frequency, roles.exposure, stage.frequency if stage else ())
    table = table.hiding(
        _role_columns(model.severity) - _role_columns(model.frequency) - {roles.exposure}
    )
    return part.fit(table, claims.counted, _other_weights(part, rows, roles))


def fit_severity(
    model: "FrequencySeverity",
    table: View,
    rows: Experience,
    roles: Roles,
    claims: Claims,
    capped: np.ndarray,
    frequency: Component,
    stage: SecondStage | None,
) -> Component:
    if stage and not stage.severity:
        return stage.first._severity
    estimator = GammaGLM("1") if model.severity is None else model.severity
    counts = None if model._one_a_row else model.claims
    # The count is the exposure, which is a weight already.
    options = {"weights": None} if option(estimator, "weights") == model.claims else {}
    options = options if hasattr(last_step(estimator), "weights") else {}
    if stage and stage.first._severity.bases:  # aligned with the frequency's already
        options["base_levels"] = getattr(stage.first._severity.model, "base_levels", None)
    part = Component.of(estimator, counts, stage.severity if stage else (), **options)
    offsets = frequency.design.offsets if frequency.design else []
    in_offsets = [name for offset in offsets for name in offset.columns]
    table = table.hiding({*roles.columns, *in_offsets, *_role_columns(model.frequency)})
    claimed, weight = np.flatnonzero(claims.counted), _other_weights(part, rows, roles)
    weight = None if weight is None else weight[claimed]
    part.fit(table.take(claimed), capped[claimed], weight, None if stage else frequency.bases)
    refuse_outcomes(part, model._outcomes())
    if isinstance(part.model, PenalisedModel):
        part.model._list_territories(part.reach(table))
    if isinstance(part.model, FormulaModel):
        _keep_in_order(part.model, part.reach(table))
    if part.design is not None:
        part.model._design = borrowing(part.design, part.reach(table))
    if isinstance(part.model, BayesianGLM):
        part.model._measure_plan(part.reach(table), rows.volume)
    return part


def _keep_in_order(severity: FormulaModel, table: View) -> None:
    """At the mean relativity, a level without claims could break a monotone order."""
    joined = {f.source.name: join_neighbours(f, table) for f in severity._monotone_factors()}
    for name, levels in joined.items():
        if levels:
            warn(
                f"{name} has {count(len(levels), 'level')} with policies but no claims: "
                f"{first_few(levels, 10)}. To keep its order, each is priced as the nearest level "
                "with claims below it, or else as the lowest."
            )


def fit_lines(
    model: "FrequencySeverity", rows: Experience, claims: Claims, capped: np.ndarray
) -> dict[str, str]:
    idle, exposure = rows.n_given - len(rows.y), model._roles.exposure
    nil = f", besides {figure(claims.n_nil, 1)} with no loss" if claims.n_nil else ""
    lines = {
        "Frequency": model._frequency.describe(),
        "Severity": model._severity.describe(),
        "Modelled": rows.name + (f" per {exposure}" if exposure else ""),
        "Rows": f"{len(rows.y):,}" + f", besides {idle:,} of no exposure or weight" * bool(idle),
        "Claims": figure(claims.counted.sum(), 1)
        + ", one for each row with a loss" * model._one_a_row
        + nil,
        "Total loss": figure(rows.y.sum()),
    }
    if model.cap is not None or model.excess is not None:
        limit = repr(model.excess) if model.cap is None else f"{model.cap:,.10g} a claim"
        lines["Capped"] = (
            f"{count(int((capped < rows.y).sum()), 'row')} by {limit}; the excess of "
            f"{figure((rows.y - capped).sum())} is put back as a load of {model.load_:.4f}"
        )
    return lines


def _role_columns(estimator: Any) -> set[str | None]:
    return {option(estimator, role) for role in ("weights", "offset")}


def _other_weights(part: Component, rows: Experience, roles: Roles) -> np.ndarray | None:
    """The prior weights, less a column of them that the part applies by itself."""
    own = roles.amounts(rows.table, "weights")
    if own is None or rows.prior_weight is None or option(part.model, "weights") != roles.weights:
        return rows.prior_weight
    return rows.prior_weight / own


def levels_without_claims(severity: Component) -> list[Warning]:
    design = severity.design
    found = design.borrowed() if isinstance(design, BorrowingDesign) else {}
    return [
        RatingWarning(
            f"Severity: {name} has {count(len(levels), 'level')} with policies but no claims: "
            f"{first_few(levels, 10)}. They get the mean severity relativity. Merge thin levels "
            "with lump() or group()."
        )
        for name, levels in found.items()
    ]
