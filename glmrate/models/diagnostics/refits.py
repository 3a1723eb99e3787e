"""A model's own columns, coded once and fitted again on samples of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmrate.design.column_blocks import Piece
from glmrate.design.design import Design, Encoded
from glmrate.design.effects import held_effects
from glmrate.engine.families.base import Family
from glmrate.engine.glm.distributed import problem_of
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.models.diagnostics.parts import FittedPart, safe_pieces


@dataclass(frozen=True)
class FreeTerms:
    """Some terms of a fitted part. All else that it charges is in the problem's offset."""

    design: Design
    encoded: Encoded
    problem: Problem

    @classmethod
    def of(
        cls,
        part: FittedPart,
        free: Sequence[int],
        dropped: Sequence[int] = (),
        more: Sequence[Piece] = (),
        intercept: bool = True,
    ) -> "FreeTerms":
        """`free` and `dropped` are places of terms. The columns of `more` count from 0."""
        old, effects = part.design, part.model._effects()
        tables = [
            table - held_effects(term, effects.multiplicative) * (place in free)
            if place in free or place in dropped
            else 0 * table
            for place, (term, table) in enumerate(zip(old.terms, effects.tables, strict=True))
        ]
        own = replace(effects, intercept=effects.intercept - part.shift, tables=tables)
        taken_out = own.linear_predictor(replace(part.encoded, offset=None), part.threads)
        rows = replace(part.rows, offset=part.eta - taken_out)
        terms = [replace(old.terms[place]) for place in free]
        design = Design(intercept, old.variables, terms, [], old.allow_missing)
        encoded = replace(part.encoded, cells=[part.encoded.cells[place] for place in free])
        pieces = [*safe_pieces(design, encoded)]
        pieces += [replace(piece, columns=piece.columns + design.width) for piece in more]
        return cls(design, encoded, problem_of(pieces, rows, part.family, part.link, part.threads))


def refit(problem: Problem, allowed: np.ndarray | None = None) -> Solution:
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    return solve(problem, baseline, Control(), allowed=allowed)


def has_outcomes(y: np.ndarray, family: Family) -> bool:
    """Whether there is a rate to fit: some claim, and for a chance some failure too."""
    return bool(len(y) and (family.signed or y.any()) and not (family.is_chance and y.min() == 1))


def linear_predictor(problem: Problem, coef: np.ndarray) -> np.ndarray:
    offset = problem.rows.offset
    eta = np.zeros(len(problem.rows)) if offset is None else offset.copy()
    problem.matrix.add_effects(eta, problem.matrix.effects(coef), slice(0, len(eta)))
    return eta


def about(problem: Problem, eta: np.ndarray) -> Problem:
    """The same columns, as changes to the linear predictor `eta`."""
    return replace(problem, rows=replace(problem.rows, offset=eta))
