"""The instrumental-variable forms of Frees, Meyers and Cummings.

See "Predictive Modeling of Multi-Peril Homeowners Insurance", CAS E-Forum, Winter 2011.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from glmrate._distributed import kept
from glmrate.data.view import View
from glmrate.errors import DataError, RatingWarning, count, first_few
from glmrate.models.composite.components import Component
from glmrate.models.composite.frequency_severity.model import FrequencySeverity

FORMS = [None, "pure_premium", "A", "B", "C"]
WHOLE = "pure_premium"  # the one part of a peril that has no frequency and severity


def name_of(part: str, peril: str) -> str:
    return f"log_{part}_{peril}"


def wanted(form: str | None, peril: str, perils: Sequence[str]) -> dict[str, list[str]]:
    """The instruments that each part of a peril gets."""
    others = [other for other in perils if other != peril]
    if form == "pure_premium":
        return {WHOLE: [name_of(WHOLE, other) for other in others]}
    frequency = [name_of("frequency", other) for other in others] * (form in ("A", "C"))
    return {
        "frequency": frequency + [name_of("severity", peril)] * (form == "C"),
        "severity": [name_of("frequency", peril)] * (form in ("B", "C")),
    }


def check_form(form: str | None, estimators: Mapping[str, object]) -> None:
    if form is None:
        return
    split = [p for p, model in estimators.items() if isinstance(model, FrequencySeverity)]
    whole = [peril for peril in estimators if peril not in split]
    if form == "pure_premium" and split:
        raise ValueError(
            f'instruments="pure_premium" needs one model of the loss for each peril, but '
            f'{first_few(split)} have two parts. Use gr.TweedieGLM, or the form "A", "B" or "C".'
        )
    if form != "pure_premium" and whole:
        raise ValueError(
            f"instruments={form!r} needs a gr.FrequencySeverity for every peril, which "
            f'{first_few(whole)} lack. Give them one, or use instruments="pure_premium".'
        )
    if form != "B" and len(estimators) < 2:
        raise ValueError(
            f"instruments={form!r} brings in other perils, but {first_few(estimators)} is the "
            "only one. Add a peril, or use instruments=None."
        )


def parts(peril: Component) -> dict[str, Component]:
    model = peril.estimator
    return model._parts if isinstance(model, FrequencySeverity) else {WHOLE: peril}


def sources(
    first: Mapping[str, Component], form: str | None
) -> dict[str, tuple[str, str, Component]]:
    """By instrument: the peril, the role and the first-stage model that it comes from."""
    used = {name for p in first for own in wanted(form, p, list(first)).values() for name in own}
    return {
        name_of(role, peril): (peril, role, part)
        for peril, model in first.items()
        for role, part in parts(model).items()
        if name_of(role, peril) in used
    }


def with_instruments(table: View, first: Mapping[str, Component], form: str | None) -> View:
    """The table with the log of each first-stage rate, which only a formula that names it sees."""
    columns = {}
    for name, (peril, _, part) in sources(first, form).items():
        try:
            rate = part.rate(table)
        except DataError as error:
            raise DataError(
                f"{peril}: {error} Its first stage is an instrument, so it must price every row, "
                "even where this peril is not covered."
            ) from None
        if not (rate > 0).all():
            raise DataError(
                f"{peril}: the first stage's rate is not positive in {table.where(~(rate > 0))}, "
                "so its log cannot be an instrument. Use a model with a log link."
            )
        columns[name] = kept(np.log(rate))
    return table.adding(columns).hiding(columns) if columns else table


def coefficients(final: Mapping[str, Component], confidence: float) -> pd.DataFrame:
    """The coefficients of every part that has them, with a mark on the instruments'."""
    tables = [
        table.assign(peril=peril, part=role, is_instrument=table["term"].isin(part.instruments))
        for peril, model in final.items()
        for role, part in parts(model).items()
        if hasattr(part.model, "coef_table")
        for table in [part.model.coef_table(confidence=confidence)]
    ]
    if not tables:
        raise DataError("No part of this model has coefficients. Only glmrate's regressions do.")
    table = pd.concat(tables, ignore_index=True)
    return table[["peril", "part", *table.columns.drop(["peril", "part"])]]


def collinearity(
    peril: str, final: Component, origins: Mapping[str, tuple[str, str, Component]]
) -> list[Warning]:
    """Name the instruments that tell a part nothing, or next to nothing, new."""
    warnings: list[Warning] = []
    for role, part in parts(final).items():
        estimates = getattr(part.model, "_estimates", None)
        if not part.instruments or part.design is None or estimates is None:
            continue
        aliased = {t.name for t in part.design.terms if not estimates.active[t.columns].all()}
        exact = [name for name in part.instruments if name in aliased]
        near = [
            name
            for name in part.instruments
            if name not in aliased and _adds_no_term(origins[name][2], part)
        ]
        verdicts = {
            "collinear with its own variables or earlier instruments, with coefficient 0": exact,
            "nearly collinear with its own variables, with an unstable coefficient": near,
        }
        warnings += [
            RatingWarning(
                f"{peril}: its {role.replace('_', ' ')} has {count(len(names), 'instrument')} "
                f"{verdict}: {first_few(names, 12)}. The model that an instrument comes from needs "
                "a variable of its own, which this one lacks: add one there, or remove one here."
            )
            for verdict, names in verdicts.items()
            if names
        ]
    return warnings


def _adds_no_term(source: Component, part: Component) -> bool:
    """If so, only the bend of the source's link tells its instrument from the part's variables."""
    if source.design is None or part.design is None or source.design.offsets:
        return False
    if not hasattr(source.model, "_estimates") or hasattr(source.model, "random_effects"):
        return False
    return {term.name for term in source.design.terms} <= {t.name for t in part.design.terms}
