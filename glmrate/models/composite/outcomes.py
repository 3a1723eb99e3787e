"""A composite model's random total, from the distributions of its parts."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from glmrate.data.view import View
from glmrate.engine.simulation import Amounts, Compound, Counts, Outcome, Successes, Sum, Uncertain
from glmrate.errors import DataError, warn
from glmrate.models.base.rating import RatingModel
from glmrate.models.composite.components import Component, attributed


def compound_outcome(
    frequency: Component, severity: Component, load: float, table: View, parameter_risk: bool
) -> Outcome:
    with attributed("Frequency"):
        model, rows = _ours(frequency), frequency.reach(table)
        counts = model._random_rows(rows) if parameter_risk else model._outcome(rows)
        if not isinstance(counts, Counts | Successes):
            raise DataError(
                f"{frequency.describe()} does not draw each row's count of claims. To simulate, "
                "use a Poisson, negative binomial or binomial GLM."
            )
    family = getattr(severity.model, "_family", None)
    dispersion = severity.model._dispersion_to_draw() if severity.is_ours else np.nan
    if not dispersion >= 0 or family is None or family.is_count:
        raise DataError(
            f"Severity: {severity.describe()} has no distribution of claim sizes. To simulate, use "
            "a gamma, inverse Gaussian or lognormal GLM, on more rows than it has parameters."
        )
    if load > 1:
        warn(
            "Losses were capped, so each trial is of capped losses times the load. Its mean is "
            "right, but its tail lacks the large claims. Fit without the cap to see them."
        )
    with attributed("Severity"):
        precision = severity.model._precision(severity.reach(table))
    sizes = Amounts(family, severity.rate(table), np.ones(table.n_rows), dispersion, precision)
    known = Compound(counts, sizes)
    if not parameter_risk or not known.expected:
        return Sum([known], load)
    with attributed("Frequency"):
        by_counts = model._rate_variance(rows, model._total_by_rate(rows) * sizes.rate)
    with attributed("Severity"):
        by_sizes = severity.model._rate_variance(severity.reach(table), counts.mean)
    counts = replace(counts, risk=by_counts / known.expected**2)
    return Sum([Uncertain(Compound(counts, sizes), by_sizes, family.signed)], load)


def summed_outcome(
    perils: Mapping[str, tuple[Component, View]],
    correlation: np.ndarray | None,
    parameter_risk: bool,
) -> Outcome:
    """Each peril on the rows that cover it. `correlation` is between their totals."""
    parts, covered = [], [bool(table.n_rows) for _, table in perils.values()]
    for peril, (model, table) in perils.items():
        with attributed(peril):
            if table.n_rows:
                parts.append(_ours(model)._outcome(model.reach(table), parameter_risk))
    return Sum(parts, 1.0, None if correlation is None else correlation[np.ix_(covered, covered)])


def priced_columns(parts: Iterable[Component]) -> list[str]:
    return [
        name
        for part in parts
        for name in part.inputs or part.model._priced_columns()
        if name not in part.instruments
    ]


def _ours(part: Component) -> RatingModel:
    if not part.is_ours:
        raise DataError(f"{part.describe()} gives a mean but no distribution to simulate from.")
    return part.model
