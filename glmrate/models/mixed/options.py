"""A mixed model's options, checked and turned into what the engine is given."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from glmrate.design.formula.random import RandomSpec
from glmrate.engine.classical.fixed_point import check_limits
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.registry import (
    estimated_shape,
    has_free_dispersion,
    is_real,
)
from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.components import Given
from glmrate.errors import FormulaError, check_choice, first_few, suggestion
from glmrate.models.base.response import choose_link
from glmrate.models.mixed.fit import MixedMethod

if TYPE_CHECKING:
    from glmrate.models.mixed.model import GLMM

Supplied = float | Mapping[str, float] | None

_ROUNDING = 1e-14  # no smaller gain in the log-likelihood can be measured


def mixed_link(model: "GLMM", family: Family) -> Link:
    link = choose_link(model.link, family, model.exposure is not None)
    if not link.unitless and link.name not in family.safe_links:
        raise ValueError(
            f"Under the {link.name} link, a normal random effect can give a {family.name} an "
            f"impossible mean. Use the {family.default_link} link."
        )
    return link


def mixed_method(model: "GLMM", family: Family, specs: Sequence[RandomSpec]) -> MixedMethod:
    if not specs:
        raise FormulaError(
            'A GLMM needs a random term, as in "claims ~ area + (1 | postcode)". '
            "Without one, use gr.GLM."
        )
    check_choice("method", model.method, ["laplace", "pql"])
    check_limits(model.max_iter, model.tol)
    names = [spec.name for spec in specs]
    variances = by_term("variances", model.variances, names, allow_zero=True)
    k = by_term("k", model.k, names, allow_zero=False)
    for spec, has_variance, has_k in zip(specs, variances >= 0, k > 0, strict=True):
        if has_k and (has_variance or spec.slope is not None):
            cause = "has a variance too" if has_variance else "is a slope"
            raise ValueError(f"k names {spec.name!r}, which {cause}. Give its variance alone.")
    shape = estimated_shape(model.family, model.theta)
    given = Given(variances, k, _given_dispersion(model, family), shape)
    control = Control(model.max_iter, max(model.tol, _ROUNDING))
    return MixedMethod(model.method, given, control, bool(model.verbose))


def _given_dispersion(model: "GLMM", family: Family) -> float | None:
    asked: Any = model.dispersion
    is_number = is_real(asked) and asked > 0
    if not is_number:
        check_choice("dispersion, unless it is a positive number,", asked, [None, "pearson"])
    if model.method == "laplace":
        lacks = None
        if not family.has_density:
            lacks = f"a Tweedie of power {family.variance_power:g}"
        elif asked == "pearson" or (not family.has_dispersion and asked not in (None, 1)):
            lacks = f"a {family.name} with dispersion={asked!r}"
        if lacks:
            raise ValueError(f'Laplace\'s method has no likelihood for {lacks}. Use method="pql".')
    if is_number:
        return float(asked)
    is_quasi = model.method == "pql" and (asked or has_free_dispersion(model.family))
    return None if family.has_dispersion or is_quasi else 1.0


def by_term(argument: str, supplied: Any, names: Sequence[str], *, allow_zero: bool) -> np.ndarray:
    """A supplied value for each random term, and NaN where there is none."""
    if supplied is None:
        supplied = {}
    elif not isinstance(supplied, Mapping):
        if len(names) > 1:
            raise ValueError(
                f"With several random terms, {argument} is a dict by their names: "
                f"{first_few(names, 10)}."
            )
        supplied = {names[0]: supplied}
    for name, value in supplied.items():
        if name not in names:
            raise ValueError(
                f"{argument} names {name!r}, which is not a random term of the formula."
                f"{suggestion(str(name), names)} The terms are {first_few(names, 10)}."
            )
        if not is_real(value) or value < 0 or (value == 0 and not allow_zero):
            least = "of 0 or more" if allow_zero else "above 0"
            raise ValueError(f"{argument} for {name!r} must be a number {least}, not {value!r}.")
    return np.array([supplied.get(name, np.nan) for name in names], dtype=np.float64)
