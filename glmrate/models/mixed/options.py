"""From a GLMM's options to the method that fits it, or to an error that says why none can."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from glmrate._checks import is_real, whole_number
from glmrate.design.formula.random import RandomSpec, correlated_pairs
from glmrate.engine.classical.fixed_point import check_limits
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.registry import estimated_shape, has_free_dispersion
from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.components import Components, Given
from glmrate.engine.mixed.methods import MixedMethod
from glmrate.errors import FormulaError, check_choice
from glmrate.models.mixed.grouped import by_term

_ROUNDING = 1e-14  # no smaller gain in the log-likelihood can be measured
_MAX_NODES = 100


def chosen_method(
    model: Any, family: Family, link: Link, specs: Sequence[RandomSpec]
) -> MixedMethod:
    if not specs:
        raise FormulaError(
            'A GLMM needs a random term, as in "claims ~ area + (1 | postcode)". '
            "Without one, use gr.GLM."
        )
    check_choice("method", model.method, ["auto", "laplace", "quadrature", "pql"])
    check_choice("mixing", model.mixing, ["normal", "gamma"])
    whole_number("nodes", model.nodes, 1)
    if model.nodes > _MAX_NODES:
        raise ValueError(f"nodes must be at most {_MAX_NODES}, not {model.nodes!r}.")
    check_limits(model.max_iter, model.tol)
    if model.mixing == "gamma":
        _check_gamma_mixing(model.method, family, link, specs)
    names = [spec.name for spec in specs]
    variances = by_term("variances", model.variances, names, allow_zero=True)
    k = by_term("k", model.k, names, allow_zero=False)
    for spec, has_variance, has_k in zip(specs, variances >= 0, k > 0, strict=True):
        if has_k and (has_variance or spec.slope is not None):
            cause = "has a variance too" if has_variance else "is a slope"
            raise ValueError(f"k names {spec.name!r}, which {cause}. Give its variance alone.")
    pairs = correlated_pairs(specs)
    if given := [names[i] for pair in pairs for i in pair if variances[i] >= 0 or k[i] > 0]:
        raise ValueError(
            f"{given[0]!r} is one of several correlated effects, whose variances are estimated "
            "together. To supply one, write || for independent effects."
        )
    dispersion, by_variance_seen = _dispersion(model, family)
    return MixedMethod(
        model.method,
        Given(variances, k, dispersion, estimated_shape(model.family, model.theta)),
        Control(model.max_iter, max(model.tol, _ROUNDING)),
        _show_progress if model.verbose else MixedMethod.report,
        by_variance_seen,
        model.mixing,
        int(model.nodes),
        model.exposure is not None,
        correlated=pairs,
    )


def _check_gamma_mixing(
    method: str, family: Family, link: Link, specs: Sequence[RandomSpec]
) -> None:
    if method != "auto":
        raise ValueError(
            f'method={method!r} is for normal effects. With mixing="gamma", leave it at "auto".'
        )
    if not family.takes_credibility or link.name != "log":
        raise ValueError(
            'mixing="gamma" takes the Poisson, Tweedie and gamma families under the log link, not '
            f'the {family.name} under the {link.name}. Use mixing="normal".'
        )
    if slopes := [spec.name for spec in specs if spec.slope is not None]:
        raise ValueError(
            f'mixing="gamma" gives each group a multiplier, so it cannot have the slope '
            f'{slopes[0]!r}. Use mixing="normal".'
        )


def _dispersion(model: Any, family: Family) -> tuple[float | None, bool]:
    """Its value unless it is estimated, and whether the fit goes by variances and not densities."""
    asked, method = model.dispersion, model.method
    is_number = is_real(asked) and asked > 0
    if not is_number:
        check_choice("dispersion, unless it is a positive number,", asked, [None, "pearson", "mle"])
    lacks = None
    if not family.has_density:
        lacks = f"a Tweedie of power {family.variance_power:g}"
    elif not family.has_dispersion and asked not in (None, 1):
        lacks = f"a {family.name} with dispersion={asked!r}"
    if asked == "mle" and (lacks or method == "pql"):
        cause = f"for {lacks}" if lacks else 'under method="pql"'
        raise ValueError(f'There is no likelihood {cause}. Use dispersion="pearson".')
    if method == "laplace" and asked == "pearson":
        lacks = f"a {family.name} with dispersion={asked!r}"
    if lacks and method in ("laplace", "quadrature"):
        by = "Laplace's method" if method == "laplace" else "Quadrature"
        raise ValueError(f'{by} has no likelihood for {lacks}. Use method="pql" or "auto".')

    if is_number:
        return float(asked), method == "pql" or bool(lacks)
    if method == "laplace" or asked == "mle":
        return None if family.has_dispersion else 1.0, False
    is_free = family.has_dispersion if method == "quadrature" else has_free_dispersion(model.family)
    if not (is_free or asked):
        return 1.0, method == "pql"
    # A normal likelihood's dispersion is the variance seen.
    return None, method == "pql" or bool(asked) or not family.is_normal


def _show_progress(iteration: int, at: Components, log_likelihood: float) -> None:
    variances = ", ".join(f"{variance:.6g}" for variance in at.variances)
    text = f"iteration {iteration}: variances {variances}; dispersion {at.dispersion:.6g}"
    more = "" if np.isnan(log_likelihood) else f"; log-likelihood {log_likelihood:,.6f}"
    print(text + more, file=sys.stderr)
