"""The warnings of a fit, in the user's terms."""

from collections.abc import Collection, Iterable
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from glmrate._distributed import gather
from glmrate.data.columns import Level
from glmrate.data.expressions import Expression
from glmrate.data.roles import multiply
from glmrate.design.build import shared_gaps
from glmrate.design.design import Design, Encoded
from glmrate.design.factors import Factor
from glmrate.design.terms import join_levels
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.bounds import on_bound
from glmrate.engine.glm.newton import Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix.covariance import SEPARATION, uncentre
from glmrate.errors import DataError, RatingWarning, count, first_few
from glmrate.models.base.formula import Training

CELL_WIDTH = 1_000  # a cell is named in full, however many factors it has


def solution_warnings(
    training: Training,
    problem: Problem,
    solution: Solution,
    reach: np.ndarray | None = None,
    shrunk: Collection[str] = (),
) -> list[Warning]:
    """`reach` is the size of the design's columns, where they are not the problem's."""
    design, texts = training.design, []
    if not solution.active.all():
        texts.append(
            f"Earlier terms already explain {count(int((~solution.active).sum()), 'column')}. "
            f"An aliased column gets coefficient 0: {name_columns(design, ~solution.active)}. "
            + overlap_advice(training)
        )
    extreme = []
    # Under the usual links a level without claims separates, so a clean fit has none.
    is_clean = solution.separation is None and solution.converged and problem.link.unitless
    if not is_clean and (problem.link.unitless or not problem.family.signed):
        extreme = one_sided_levels(training, problem.rows.y, problem.family.is_chance, shrunk)
    texts += extreme
    if solution.separation is not None and not extreme:
        direction = solution.separation
        if reach is None:  # the solver's intercept is at the columns' means, and the user's at 0
            direction, reach = uncentre(direction, problem.matrix.centres), problem.matrix.reach
        separated = np.abs(direction) * reach > SEPARATION
        texts.append(
            f"The data put no limit on {name_columns(design, separated)}: together they separate "
            "rows with claims from rows without. These are not estimates. Simplify those terms."
        )
    warnings: list[Warning] = [RatingWarning(text) for text in texts]
    if solution.converged and not extreme and (held := on_bound(problem, solution.coef)):
        warnings.append(
            RatingWarning(
                f"The {problem.link.name} link leaves the rate at its bound in "
                f"{count(held, 'row')}. Those rates are not estimates, and the standard errors "
                "do not hold. Use the family's usual link, or bands in place of a line."
            )
        )
    if not solution.converged:
        advice = "Raise max_iter, simplify the formula, or use the family's usual link."
        warnings.append(not_converged(solution.n_iter, advice))
    return warnings


def overlap_advice(training: Training) -> str:
    """What to do about aliased columns."""
    shared = shared_gaps(training.design.variables, training.encoded.rows)
    causes = [
        f"{first_few([variable.name for variable in alike], 10)} are missing on the same rows, so "
        "the first carries the whole effect of that gap, and a policy that lacks only some of them "
        "has no sound price. "
        for alike in shared
    ]
    return "".join(causes) + "Remove or regroup one of the terms that overlap."


def not_converged(n_iter: int, advice: str, subject: str = "fit") -> ConvergenceWarning:
    return ConvergenceWarning(
        f"The {subject} did not converge in {count(n_iter, 'iteration')}, so its figures cannot "
        f"be relied on. {advice}"
    )


def one_sided_levels(
    training: Training, y: np.ndarray, is_binomial: bool = False, shrunk: Collection[str] = ()
) -> list[str]:
    """A warning for each term that has levels with no claims, or with nothing else."""
    texts = []
    outcomes = {"no claims": y != 0} | ({"a claim on every row": y != 1} if is_binomial else {})
    for place, term in enumerate(training.design.terms):
        if term.curves or term.name in shrunk:
            continue
        cells: Any = training.encoded.cells[place]
        fitted = term.exposure > 0 if term.held is None else np.isnan(term.held)
        for outcome, other in outcomes.items():
            found = fitted & (np.bincount(cells[other], minlength=len(term.cells)) == 0)
            if found.any():
                levels = term.cell_levels()
                names = [join_levels(levels[cell]) for cell in np.flatnonzero(found)]
                texts.append(
                    f"{term.name} has {count(len(names), 'level')} with {outcome}: "
                    f"{first_few(names, 10)}. The rate there sits at its bound and is not an "
                    "estimate. Merge thin levels with lump() or group()."
                )
    return texts


def require_positive_totals(training: Training) -> None:
    """A rate above zero cannot match a level whose recoveries outweigh its losses."""
    experience = training.experience
    if experience.y.min() >= 0:
        return
    y: Any = multiply(experience.y, experience.prior_weight)
    cure = "Merge thin levels with lump() or group(), or correct those rows."
    if not y.sum() > 0:
        raise DataError(f"{experience.name!r} adds up to {y.sum():g}, so there is no rate to fit.")
    for place, term in enumerate(training.design.terms):
        if term.curves:
            continue
        net, gross = (
            np.bincount(training.encoded.cells[place], x, len(term.cells))  # type: ignore[arg-type]
            for x in (y, abs(y))
        )
        lost = (gross > 0) & (net <= 1e-12 * gross)
        if (lost := lost if term.held is None else lost & np.isnan(term.held)).any():
            levels = term.cell_levels()
            names = [join_levels(levels[cell]) for cell in np.flatnonzero(lost)]
            raise DataError(
                f"{experience.name!r} adds up to zero or less in {count(len(names), 'level')} of "
                f"{term.name}: {first_few(names, 10)}. {cure}"
            )


def negative_rates(training: Training, rate: np.ndarray) -> RatingWarning:
    """Name the cells with the lowest rates."""

    def lowest(design: Design, encoded: Encoded, own: np.ndarray) -> list[tuple[float, str]]:
        rows = np.flatnonzero(own < 0)
        return [
            (own[row], cell_name(design, encoded, row))
            for row in rows[np.argsort(own[rows])][:1000]
        ]

    found = chain.from_iterable(gather(lowest, training.design, training.encoded, rate))
    cells = dict.fromkeys(name for _, name in sorted(found, key=itemgetter(0))[:1000])
    return RatingWarning(
        f"The fitted rate is negative in {training.experience.table.where(rate < 0)}, down to "
        f"{rate.min():.4g}: {first_few(cells, 3, CELL_WIDTH)}. "
        "A multiplicative model cannot go below zero."
    )


def cell_name(design: Design, encoded: Encoded, row: int) -> str:
    parts = []
    for variable in design.variables:
        value = encoded.rows[variable.name][row]
        shown = variable.levels[value] if isinstance(variable, Factor) else f"{value:g}"
        parts.append(f"{variable.name}={shown}")
    return ", ".join(parts)


def rates_as_counts(problem: Problem, actual: float) -> list[Warning]:
    """Warn if y is not whole, but times the exposure it is: a frequency given for a count."""
    if not problem.family.is_count or problem.family.is_chance or _is_whole(actual):
        return []

    def tally(rows: Observations, _: np.ndarray) -> tuple[int, int]:
        if rows.size is None:
            return 0, 0
        rows = rows[np.flatnonzero(rows.y != 0)]
        given, size = rows.total(rows.y), rows.total(np.ones(len(rows)))
        return (~_is_whole(given) & (size < 1)).sum(), (~_is_whole(given * size)).sum()

    for_it, against = problem.total(None, tally)
    text = (
        "y has fractions, but y times the exposure is whole in every row, so y seems to be a "
        "frequency. exposure= divides it again. Give the claim counts, or use weights= instead."
    )
    return [RatingWarning(text)] if for_it >= 3 and not against else []


def order_warnings(
    name: str, source: Expression, design: Design, harmless: Collection[str] = ()
) -> list[Warning]:
    """Name the other terms, bar the `harmless`, and the offsets that read the same column."""
    own = set(source.columns)
    others = [
        term.name
        for term in design.terms
        if term.name != name and term.name not in harmless
        if any(own & set(v.source.columns) for v in term.variables)
    ]
    others += [f"offset({offset.name})" for offset in design.offsets if own & set(offset.columns)]
    text = (
        f"{name} is monotone, but the rate as a whole may not be, because its column is also in "
        f"{', '.join(others)}. Take those out if prices must be monotone."
    )
    return [RatingWarning(text)] if others else []


def _is_whole(values: np.ndarray | float) -> np.ndarray:
    return np.abs(values - np.round(values)) < 1e-6


def name_columns(design: Design, chosen: np.ndarray) -> str:
    names = design.column_names()
    by_term: dict[str, list[Level]] = {}
    for column in np.flatnonzero(chosen):
        by_term.setdefault(names[column][0], []).append(names[column][1])
    return "; ".join(_named(term, levels) for term, levels in by_term.items())


def _named(term: str, levels: Iterable[Level]) -> str:
    shown = [level for level in levels if level not in ("", "per unit")]
    return f"{term} ({first_few(shown)})" if shown else term
