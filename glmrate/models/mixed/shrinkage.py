"""A random factor against the same factor as a fixed one, and the credibility that this implies."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmrate.data.roles import Experience
from glmrate.engine.glm.newton import Control, minimise
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.mixed.information import GroupRidge
from glmrate.engine.mixed.start import linearise
from glmrate.errors import DataError, check_choice, warn
from glmrate.models.base.formula import Training
from glmrate.models.mixed.fit import mixed_problem

if TYPE_CHECKING:
    from glmrate.models.mixed.model import GLMM

_FREE = 1e-9  # of a level's information: a ridge that only settles what the intercept takes
_HELD = 1e9


def shrinkage_of(model: "GLMM", experience: Experience, group: str | None) -> pd.DataFrame:
    names = [term.name for term in model._random_terms]
    intercepts = [term.name for term in model._random_terms if term.slope is None]
    if not intercepts:
        raise ValueError("The model has only random slopes, which have no relativities to compare.")
    if group is None and len(intercepts) == 1:
        group = intercepts[0]
    check_choice("group", group, intercepts)
    place = names.index(str(group))
    grouping, effects = model._random_terms[place].grouping, model._level_effects[place]
    fixed, link = _as_fixed(model, experience, place), model._link
    table = compare(grouping.exposure, fixed, effects.modes[:-1], link.multiplicative)
    table.insert(0, "level", pd.Series(grouping.levels(), dtype=object))
    table["credibility"] = effects.credibility[:-1]
    table.attrs |= {"group": group, "scale": link.scale, "k_variances": model.k_[str(group)]}
    return table


def compare(
    exposure: np.ndarray, fixed: np.ndarray, shrunken: np.ndarray, multiplicative: bool
) -> pd.DataFrame:
    """From two sets of effects, on any bases, to Klinker's inferred credibility and its k."""
    share, par = exposure / exposure.sum(), float(multiplicative)
    fixed, shrunken = (
        np.exp(effects) / (share @ np.exp(effects)) if multiplicative else effects - share @ effects
        for effects in (fixed, shrunken)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        inferred = np.where(shrunken.min() == shrunken.max(), 0, (shrunken - par) / (fixed - par))
        odds = 1 / inferred - 1
    table = pd.DataFrame(
        {
            "exposure": exposure,
            "fixed": fixed,
            "shrunken": shrunken,
            "inferred_credibility": inferred,
            "out_of_range": ~((inferred >= 0) & (inferred <= 1)),
        }
    )
    usable = np.isfinite(odds)
    thinness = 1 / exposure[usable]
    k = odds[usable] @ thinness / (thinness @ thinness) if usable.any() else np.inf
    table.attrs["k_regression"] = float(k)
    return table


def _as_fixed(model: "GLMM", experience: Experience, place: int) -> np.ndarray:
    """One term's effects, refitted with no shrinkage.

    Coarser random terms are held, or this one would take their effects too. Finer ones stay random.
    """
    table, terms = experience.table, model._random_terms
    groups = model._encode_groups(table)
    for term, rows in zip(terms, groups, strict=True):
        totals = np.bincount(rows.codes + 1, experience.volume, len(term) + 1)
        if not np.allclose(totals, np.append(0, term.grouping.exposure), rtol=1e-6, atol=0):
            raise DataError(
                f"These are not the training rows: the exposure of the levels of {term.name!r} "
                "differs. Pass the data and the weights that fit was given."
            )
    training = Training(table, model._roles, experience, model._design, model._encode(table), [])
    problem = mixed_problem(
        training, groups, model._family, model._fitted_link(), model._threads(table)
    )
    pattern, fixed = problem.matrix.pattern, model._estimates.coef.copy()
    fixed[:1] += problem.matrix.fixed.centres @ fixed
    modes = np.concatenate([effects.modes[:-1] for effects in model._level_effects])
    coef = np.append(fixed, modes)

    information = linearise(problem.random_part(), coef)[2].main_diagonal()
    variances, sizes = np.array(list(model.variances_.values())), np.array(list(map(len, terms)))
    typical = pattern.by_term(information) / sizes
    is_held = (sizes < sizes[place]) | (variances == 0)
    strengths = np.where(is_held, _HELD * typical, model.dispersion_ / (variances + is_held))
    strengths[place], is_held[place] = _FREE * np.median(information[pattern.spans[place]]), False
    centre = modes * pattern.by_level(is_held)
    ridge = GroupRidge(pattern.by_level(strengths), np.zeros(len(fixed)), centre)

    point = problem.evaluate(coef)
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    active = np.append(model._estimates.active, np.ones(len(modes), dtype=bool))
    solution = minimise(
        problem, point, active, replace(baseline, loss=point.loss), Control(), ridge
    )
    if not solution.converged:
        warn(f"The fit with {terms[place].name!r} as a fixed factor did not converge.")
    return solution.coef[len(fixed) :][pattern.spans[place]]
