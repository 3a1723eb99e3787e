"""The test of one fitted model against another that contains it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from glmrate.engine.glm.dispersion import term_p_value
from glmrate.engine.matrix.gram import factorise
from glmrate.engine.selection.reference import Reference, Residuals
from glmrate.engine.selection.scores import Expansion, Rao
from glmrate.models.diagnostics.parts import FittedPart
from glmrate.models.diagnostics.refits import about, linear_predictor
from glmrate.models.diagnostics.term_cells import Axis, term_reference


def is_unshrunk(part: FittedPart) -> bool:
    model = part.model
    return hasattr(model, "n_parameters_") and not part.random and not model._lacks_covariance()


def nested_p_value(one: Mapping[str, FittedPart], other: Mapping[str, FittedPart]) -> float:
    """NaN unless each part of one model lies within the same part of the other.

    It is the F test of the deviances. Where that would not hold its level, with thin levels, heavy
    tails or correlated rows, it is the score test that `add1` makes.
    """
    if not one or list(one) != list(other):
        return np.nan
    pairs = [(one[label], other[label]) for label in one]
    if not all(is_unshrunk(part) for pair in pairs for part in pair):
        return np.nan
    if sum(a.expansion.rank - b.expansion.rank for a, b in pairs) > 0:
        pairs = [(b, a) for a, b in pairs]
    if not all(_is_within(*pair) for pair in pairs):
        return np.nan
    tests = [_test(*pair) for pair in pairs if pair[1].expansion.rank > pair[0].expansion.rank]
    if not tests:
        return np.nan
    df = sum(rao.df for _, rao, _ in tests)
    by = Reference.of_sum([(replace(own, scale=1.0), rao.df) for _, rao, own in tests])
    if by.draws is None and all(large.group is None for _, large in pairs):
        spare = sum(large.residuals.df for _, large in pairs)
        return term_p_value(sum(change for change, _, _ in tests), df, spare)
    statistic = sum(rao.statistic / own.scale for _, rao, own in tests)
    return float(special.chdtrc(df, by.chi_square(Rao(statistic, df))))


def _is_within(small: FittedPart, large: FittedPart) -> bool:
    """Whether the larger model can give any linear predictor that the smaller can."""
    # An estimated power or theta differs a little between the two, and the larger's is used.
    if small.family.name != large.family.name or small.link.name != large.link.name:
        return False
    if not np.array_equal(small.rows.y == 0, large.rows.y == 0):
        return False
    own, at = small.expansion.problem, large.expansion
    if not np.allclose(small.rows.y * small.rows.weight, large.rows.y * large.rows.weight):
        return False
    change = np.random.default_rng(0).standard_normal(own.matrix.width)
    gap = linear_predictor(own, change / np.maximum(own.matrix.reach, 1e-100)) - large.eta
    # Least squares on the larger model's columns, which a problem's sums give with `gap` as y.
    plain = replace(at.problem, rows=replace(large.rows, y=gap, offset=None))
    zeros = np.zeros(at.problem.matrix.width)
    _, right, counts = plain.tabulate(zeros, lambda rows, _: (0, rows.y.copy(), np.ones(len(rows))))
    missed = gap - linear_predictor(plain, factorise(counts, at.active).solve(right))
    return bool(np.abs(missed).max() < 1e-5)


def _test(small: FittedPart, large: FittedPart) -> tuple[float, Rao, Reference]:
    """The change in deviance over the dispersion, the score statistic, and its reference."""
    at = Expansion(about(large.expansion.problem, small.eta))
    df = int(large.expansion.rank - small.expansion.rank)
    groups = large.groups if small.groups is None else small.groups
    residuals = Residuals(
        at.row_score, at.row_information, at.pearson, small.expansion.rank, groups
    )
    names, added = {term.name for term in small.design.terms}, []
    for term in large.design.terms:
        width = int(large.expansion.active[term.columns].sum())
        if term.name not in names and width:
            axes = [Axis.of(v, large.encoded.rows[v.name]) for v in term.variables]
            added.append((term_reference(axes, residuals, width), width))
    by = Reference.of_sum(added) if added else Reference(residuals.scale)
    deviances = [
        large.family.deviance(large.rows, large.link.inverse(part.eta)) for part in (small, large)
    ]
    # The larger model's residuals give the dispersion, as in R's analysis of deviance.
    scale = by.scale * large.residuals.pearson / residuals.pearson
    change = max(deviances[0] - deviances[1], 0.0) / scale
    return change, Rao(float(at.score @ at.solve(at.score)), df), by
