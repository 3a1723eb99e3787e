"""A composite model's random total, from the distributions of its parts."""

from collections.abc import Iterable, Mapping

import numpy as np

from glmrate.data.view import View
from glmrate.engine.simulation import Amounts, Compound, Counts, Outcome, Successes, Sum
from glmrate.errors import DataError, warn
from glmrate.models.composite.components import Component, attributed


def compound_outcome(
    frequency: Component, severity: Component, load: float, table: View
) -> Outcome:
    with attributed("Frequency"):
        counts = _outcome(frequency, table)
        if not isinstance(counts, Counts | Successes):
            raise DataError(
                f"{frequency.describe()} does not draw each row's count of claims. To simulate, "
                "use a Poisson, negative binomial or binomial GLM."
            )
    family = getattr(severity.model, "_family", None)
    dispersion = getattr(severity.model, "dispersion_", np.nan)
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
    sizes = Amounts(family, severity.rate(table), np.ones(table.n_rows), dispersion)
    return Sum([Compound(counts, sizes)], load)


def summed_outcome(perils: Mapping[str, tuple[Component, View]]) -> Outcome:
    """Independent perils, each on the rows that cover it."""
    parts = []
    for peril, (model, table) in perils.items():
        with attributed(peril):
            parts += [_outcome(model, table)] if table.n_rows else []
    return Sum(parts)


def priced_columns(parts: Iterable[Component]) -> list[str]:
    return [
        name
        for part in parts
        for name in part.inputs or part.model._priced_columns()
        if name not in part.instruments
    ]


def _outcome(part: Component, table: View) -> Outcome:
    if not part.is_ours:
        raise DataError(f"{part.describe()} gives a mean but no distribution to simulate from.")
    return part.model._outcome(part.reach(table))
