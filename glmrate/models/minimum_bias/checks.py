"""What minimum bias refuses, and what it warns of."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from glmrate._checks import is_real
from glmrate.design.design import Design
from glmrate.design.factors import Factor
from glmrate.design.lookups import find_factor
from glmrate.design.terms import join_levels
from glmrate.engine.classical.minimum_bias import METHODS, Powers
from glmrate.errors import DataError, FormulaError, RatingWarning, check_choice, count, first_few
from glmrate.models.base.warnings import (
    name_columns,
    negative_rates,
    one_sided_levels,
    overlap_advice,
    require_positive_totals,
)
from glmrate.models.minimum_bias.cells import CellTotals
from glmrate.models.minimum_bias.fit import BiasFit, Recipe, terms_overlap

# Under these a sum is free to fall below zero. The others divide by the fitted rate.
LINEAR_METHODS = ("bailey", "least_squares", "one_way")
_VANISHED = 1e-7  # of the mean rate


def read_method(method: Any, structure: str) -> str | Powers:
    check_choice("structure", structure, ["multiplicative", "additive", "mixed"])
    if not isinstance(method, tuple | list):
        check_choice("method, unless it is a tuple (k, p, q),", method, METHODS)
        return method
    if len(method) != 3 or not all(map(is_real, method)) or not method[0] > 0:
        raise ValueError(f"method must be three numbers (k, p, q) with k above 0, not {method!r}.")
    if structure != "multiplicative":
        raise ValueError(
            f"The (k, p, q) family is multiplicative. For structure={structure!r}, name a method: "
            f"{', '.join(map(repr, METHODS))}."
        )
    return float(method[0]), float(method[1]), float(method[2])


def require_factors(design: Design) -> None:
    for variable in design.variables:
        if not isinstance(variable, Factor):
            column = variable.source.columns[0]
            column = column if column.isidentifier() else f"Q({column!r})"
            raise FormulaError(
                f"Minimum bias works on cells, so every term must be a factor, but "
                f"{variable.name!r} is continuous. Cut it with band({column}, 10) or "
                f"band({column}, [edges]), or write C({column}) if its values are labels."
            )
    for term in design.terms:
        if len(term.factors) > 1 and any(factor.held is not None for factor in term.factors):
            raise FormulaError(
                f"The interaction {term.name} would undo what fixed() holds. Use it on its own."
            )


def additive_terms(design: Design, structure: str, additive: Any) -> list[bool]:
    """Whether each term adds."""
    if structure != "mixed":
        if additive is not None:
            raise ValueError(f'additive= belongs to structure="mixed", not to {structure!r}.')
        return [structure == "additive"] * len(design.terms)
    if terms_overlap(design):
        raise FormulaError("A mixed plan can use each factor once. Write a:b instead of a*b.")
    names = [additive] if isinstance(additive, str) else list(additive or ())
    terms = [term.name for term in design.terms]
    singles = [term.factors[0] for term in design.terms if len(term.factors) == 1]
    chosen = {n if n in terms else find_factor(singles, n, "additive").name for n in names}
    if not 0 < len(chosen) < len(terms):
        raise ValueError(
            f'structure="mixed" needs additive= to list some of the factors {first_few(terms)}, '
            "but not all. Those are added to the product of the others."
        )
    return [name in chosen for name in terms]


def check_response(totals: CellTotals, recipe: Recipe, negative: str) -> None:
    experience = totals.training.experience
    may_be_negative = recipe.structure != "multiplicative" and recipe.method in LINEAR_METHODS
    check_choice("negative", negative, ["raise", "allow"])
    if negative == "allow" and not may_be_negative:
        if recipe.method != "bailey":
            raise ValueError(f'negative="allow" is for method="bailey", not {recipe.method!r}.')
        require_positive_totals(totals.training)
    elif not may_be_negative and experience.y.min() < 0:
        below = experience.y < 0
        raise DataError(
            f"{experience.name!r} is negative in {experience.table.where(below)}: "
            f"{first_few(experience.y[below])}. Correct those rows, or use Bailey's method "
            'with negative="allow" or structure="additive".'
        )
    if not totals.rate.any():
        raise DataError(f"{experience.name!r} is zero in every cell, so there is no rate to fit.")
    if recipe.method == "lognormal" and not totals.rate.all():
        raise DataError(
            f"The lognormal method takes the logarithm of each cell's rate, but "
            f"{experience.name!r} is zero in {totals.name(totals.rate == 0)}. Merge thin levels "
            'with lump() or group(), fit severity on the rows with claims, or use method="bailey".'
        )


def require_finite(fit: BiasFit) -> None:
    """Where zero cells leave a method no solution, its sweeps can run off without limit."""
    values = np.concatenate([[fit.tariff.base_rate], fit.fitted, *fit.tariff.tables])
    if not np.abs(values).max() < 1e100:
        raise DataError(
            "The sweeps diverge, because cells without claims leave this method no solution. "
            'Merge thin levels with lump() or group(), or use method="bailey".'
        )


def bias_warnings(totals: CellTotals, recipe: Recipe, fit: BiasFit) -> list[Warning]:
    training, path = totals.training, fit.path
    mean = np.average(np.abs(totals.rate), weights=totals.weight)
    vanished = fit.fitted < _VANISHED * mean
    if recipe.structure != "multiplicative" and recipe.method not in LINEAR_METHODS:
        _refuse_bound(
            totals, recipe, fit.fitted < max(_VANISHED, min(10 * recipe.tol, 1e-3)) * mean
        )

    texts = []
    if fit.aliased.any():
        texts.append(
            f"Earlier terms already explain {count(int(fit.aliased.sum()), 'level')}, which are "
            f"aliased and get no effect: {name_columns(training.design, fit.aliased)}. "
            + overlap_advice(training)
        )
    empty = np.zeros(len(totals.rate), dtype=bool)
    for codes in totals.codes:
        empty |= (np.bincount(codes, totals.rate != 0) == 0).take(codes)
    if empty.any():
        texts += one_sided_levels(training, training.experience.y)
    if (
        recipe.structure == "multiplicative"
        and (separated := vanished & ~empty & (totals.rate == 0)).any()
    ):
        texts.append(
            f"The factors together drive the rate to zero in {totals.name(separated)} without "
            "claims. Their relativities are not estimates. Merge thin levels."
        )
    warnings: list[Warning] = [RatingWarning(text) for text in texts]
    if training.experience.y.min() >= 0:
        if fit.fitted.min() < -1e-9 * mean:
            warnings.append(negative_rates(training, totals.by_row(fit.fitted)))
        elif recipe.structure == "additive":
            warnings += _negative_empty_cell(training.design, fit, mean)
    if not path.converged:
        moved = f", the last of which moved {path.changes[-1]:.2g}" if len(path.changes) else ""
        warnings.append(
            ConvergenceWarning(
                f"The fit did not converge in {count(len(path.changes), 'sweep')}{moved}, so its "
                "figures cannot be relied on. Raise max_iter, or merge thin levels."
            )
        )
    return warnings


def _refuse_bound(totals: CellTotals, recipe: Recipe, at_bound: np.ndarray) -> None:
    if at_bound.any():
        raise DataError(
            f"The {recipe.method} method needs fitted rates above zero, but this plan reaches "
            f"zero in {totals.name(at_bound)}. Merge levels that have few claims, check any "
            'starting values, or use method="bailey" or a multiplicative plan.'
        )


def _negative_empty_cell(design: Design, fit: BiasFit, mean: float) -> list[Warning]:
    """The cheapest combination of levels may be one that the training rows lack."""
    tariff = fit.tariff
    lowest = tariff.base_rate + sum(table.min() for table in tariff.tables)
    if design.offsets or terms_overlap(design) or fit.aliased.any() or lowest >= -1e-9 * mean:
        return []
    cell = ", ".join(
        f"{term.name}={join_levels(term.cell_levels()[table.argmin()])}"
        for term, table in zip(design.terms, tariff.tables, strict=True)
    )
    text = (
        f"The fitted rate is negative, {lowest:.4g}, in a cell that has no exposure yet: {cell!r}."
    )
    return [RatingWarning(f"{text} A multiplicative model cannot go below zero.")]
