"""The training rows as the problem that the engine solves."""

from collections.abc import Iterable, Sequence
from typing import overload

from glmrate._distributed import each
from glmrate.design.column_blocks import Piece
from glmrate.design.effects import known_offset
from glmrate.design.random.terms import GroupedRows
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.glm.distributed import problem_of
from glmrate.engine.glm.problem import Problem
from glmrate.engine.mixed.distributed import mixed_problem_of
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.models.base.formula import Training
from glmrate.models.base.response import rate_form, require_claims
from glmrate.models.base.warnings import require_positive_totals


@overload
def build_problem(
    training: Training, family: Family, link: Link, *, pieces: Iterable[Piece] | None = None
) -> Problem: ...
@overload
def build_problem(
    training: Training,
    family: Family,
    link: Link,
    *,
    groups: Sequence[GroupedRows],
    pieces: Iterable[Piece] | None = None,
) -> MixedProblem: ...
def build_problem(
    training: Training,
    family: Family,
    link: Link,
    *,
    pieces: Iterable[Piece] | None = None,
    groups: Sequence[GroupedRows] | None = None,
) -> Problem:
    """`pieces` stand in for the design's own columns, and `groups` add random terms to them."""
    design, experience, threads = training.design, training.experience, training.threads
    offset = each(known_offset, design, training.encoded, link.multiplicative)
    rows = each(rate_form, experience, family, offset)
    if training.precision is not None:
        rows = rows.weighted(training.precision)
    blocks = each(list, each(design.pieces, training.encoded) if pieces is None else pieces)
    if groups is None:
        problem = problem_of(blocks, rows, family, link, threads)
    else:
        problem = mixed_problem_of(blocks, groups, rows, family, link, threads)
    require_claims(problem.rows, family, experience.name)
    if not family.signed:
        require_positive_totals(training)
    return problem
