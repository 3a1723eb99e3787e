"""A random factor against the same factor as a fixed one, and the credibility that this implies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmrate.engine.glm.newton import Control, minimise
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.mixed.effects import LevelEffects
from glmrate.engine.mixed.information import GroupRidge
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.start import linearise
from glmrate.models.base.regression import Estimates

_FREE = 1e-9  # of a level's information: a ridge that only settles what the intercept takes
_HELD = 1e9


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


def unshrunk_effects(
    problem: MixedProblem,
    estimates: Estimates,
    effects: Sequence[LevelEffects],
    variances: np.ndarray,
    dispersion: float,
    place: int,
) -> tuple[np.ndarray, bool]:
    """One term's effects, refitted with no shrinkage, and whether that fit converged.

    Coarser random terms are held, or this one would take their effects too. Finer ones stay random.
    """
    pattern, fixed = problem.matrix.pattern, estimates.coef.copy()
    fixed[:1] += problem.matrix.fixed.centres @ fixed
    modes = np.concatenate([term.modes[:-1] for term in effects])
    coef = np.append(fixed, modes)

    information = linearise(problem.random_part(), coef)[2].main_diagonal()
    sizes = np.array([len(term.modes) - 1 for term in effects])
    typical = pattern.by_term(information) / sizes
    is_held = (sizes < sizes[place]) | (variances == 0)
    strengths = np.where(is_held, _HELD * typical, dispersion / (variances + is_held))
    strengths[place], is_held[place] = _FREE * np.median(information[pattern.spans[place]]), False
    centre = modes * pattern.by_level(is_held)
    ridge = GroupRidge(pattern.by_level(strengths), np.zeros(len(fixed)), centre)

    point = problem.evaluate(coef)
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    active = np.append(estimates.active, np.ones(len(modes), dtype=bool))
    solution = minimise(
        problem, point, active, replace(baseline, loss=point.loss), Control(), ridge
    )
    return solution.coef[len(fixed) :][pattern.spans[place]], solution.converged
