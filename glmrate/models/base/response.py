"""A table's experience as the engine's observations, checked against the family."""

import numpy as np

from glmrate.data.roles import Experience, Roles, multiply
from glmrate.data.table import Table
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import CLogLog, Link, get_link
from glmrate.engine.families.observations import Observations
from glmrate.engine.simulation import Amounts, Counts, Successes, independent_rows
from glmrate.errors import DataError, first_few


def choose_link(link: str | float | None, family: Family, has_exposure: bool) -> Link:
    """The link that the user asked for, or the family's own."""
    if family.is_chance and has_exposure:
        if link not in (None, "cloglog"):
            raise ValueError(
                f"A binomial model with exposure= has the cloglog link, not {link!r}: the chance "
                "of a claim is 1 - exp(-exposure × rate). For counts of successes, use trials=."
            )
        return CLogLog()
    chosen = get_link(family.default_link if link is None else link)
    if family.link_is_fixed and chosen.name != family.default_link:
        raise ValueError(
            f"The {family.name.lower()} family has the {family.default_link} link, not {link!r}."
        )
    return chosen


def rate_form(
    experience: Experience, family: Family, offset: np.ndarray | None = None
) -> Observations:
    """The response per unit of exposure. A binomial's exposure is an offset instead."""
    size, weight = experience.exposure, experience.volume
    if family.is_chance:
        if size is not None:
            offset = np.log(size) if offset is None else offset + np.log(size)
        size, prior = experience.trials, multiply(experience.trials, experience.prior_weight)
        if experience.exposure is not None:  # otherwise the volume is this already
            weight = np.ones(len(weight)) if prior is None else prior
    elif experience.trials is not None:
        raise ValueError(f"trials= belongs to the binomial family, not to the {family.name}.")
    with np.errstate(over="ignore"):
        y = experience.y if size is None else experience.y / size
    if (bad := family.impossible(y)).any():
        raise DataError(_impossible(experience, family, bad))
    return Observations(y, weight, offset, size)


def require_claims(rows: Observations, family: Family, name: str) -> None:
    if not family.signed and not rows.y.any():
        raise DataError(f"{name!r} is zero in every row. With no claims, there is no rate to fit.")
    if family.is_chance and rows.y.min() == 1:
        raise DataError(f"{name!r} is a success in every row, so there is no chance to fit.")


def random_rows(
    table: Table, roles: Roles, family: Family, expected: np.ndarray, dispersion: float
) -> Counts | Successes | Amounts:
    """The rows as independent draws about their expected totals."""
    if not dispersion >= 0:
        raise DataError(
            "This model has no estimate of how much its rows vary, so it cannot be simulated. "
            "Fit a GLM, on more rows than it has parameters."
        )
    is_chance, ones = family.is_chance, np.ones(table.n_rows)
    size, weight = (
        ones if amounts is None else amounts
        for amounts in (
            roles.amounts(table, "trials" if is_chance else "exposure"),
            roles.amounts(table, "weights"),
        )
    )
    rate, volume = np.divide(expected, size, out=0 * ones, where=size > 0), size * weight
    if not family.signed and (bad := (rate < 0) | (is_chance & (rate > 1))).any():
        raise DataError(
            f"No {family.name} distribution has the mean that the model gives {table.where(bad)}: "
            f"{first_few(rate[bad])}. Leave those rows out, or use the family's usual link."
        )
    if is_chance and (bad := np.abs(volume - np.round(volume)) > 1e-6).any():
        raise DataError(
            f"A binomial needs a whole number of trials, but trials times weight is "
            f"{first_few(volume[bad])} in {table.where(bad)}. Round them."
        )
    return independent_rows(family, rate, volume, dispersion, weight)


def _impossible(experience: Experience, family: Family, bad: np.ndarray) -> str:
    values = experience.y[bad]
    advice = "Correct or remove those rows."
    if not values.any():
        advice = "Fit severity on the rows with a loss, or pure premium with a Tweedie."
    elif family.variance_power == 1:
        advice += ' If they are net recoveries, a Poisson GLM takes negative="allow".'
    return (
        f"The {family.name} family needs {experience.name!r} to be {family.support}, but "
        f"{experience.table.where(bad)} {'has' if len(values) == 1 else 'have'} "
        f"{first_few(values)}. {advice}"
    )
