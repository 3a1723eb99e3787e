"""What a mixed model's fit warns of, beyond what any regression does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmrate._display import figure
from glmrate._distributed import each
from glmrate.design.random.terms import NEW, GroupedRows, RandomTerm
from glmrate.engine.mixed.methods import MixedMethod, dispersion_seen, laplace_bias
from glmrate.engine.mixed.quadrature import ALL_OR_NOTHING
from glmrate.engine.mixed.start import MixedFit
from glmrate.errors import RatingWarning, first_few
from glmrate.models.base.formula import Training
from glmrate.models.base.rating import Observed
from glmrate.models.base.warnings import not_converged, solution_warnings
from glmrate.models.glm.penalised.fit import Optimum
from glmrate.models.mixed.fit import correlation_matrix

_OVERPRICED = 0.02
_UNCHOSEN = 0.03  # as far as "auto" takes PQL where it has a choice
_PERFECT, _OFF_CENTRE = 0.95, 0.995  # correlations
_HEAVY = 1.5  # the variance seen, over the likelihood's dispersion
_FAR, _VERY_FAR = 0.06, 0.25  # in the log of the book's price as new groups, over its total
_TOO_FAR = np.log(1.5)  # even if chance can explain it


def mixed_warnings(
    training: Training, fit: MixedFit, optimum: Optimum | None, n_iter: int
) -> list[Warning]:
    setting, family = fit.setting, fit.components.family
    if optimum is None:
        plain = replace(setting.plain, converged=True)
        warnings = solution_warnings(training, setting.problem.without_groups(), plain)
    else:
        optimum = replace(optimum, solution=replace(optimum.solution, converged=True))
        warnings = optimum.warnings(fit.resumed.at.dispersion)
    if fit.shape_at_bound and (power := family.variance_power):
        text = f"The Tweedie power stopped at {power:.2f}, the end of its range."
        warnings.append(RatingWarning(f"{text} Give the power, or use another family."))
    elif fit.shape_at_bound:
        text = "Within groups, the counts vary no more than a Poisson's, so theta has no limit."
        warnings.append(RatingWarning(f'{text} Use family="poisson".'))
    if not fit.converged:
        advice = (
            "Look at history_, then raise max_iter, simplify the random terms, or supply a "
            "variance."
        )
        warnings.append(not_converged(n_iter, advice))
    return warnings


def separated_groups(fit: MixedFit, terms: Sequence[RandomTerm]) -> list[Warning]:
    """A binomial whose groups have a claim on every row or on none has no finite variance."""
    at, free = fit.components, fit.setting.coordinates.given.free
    names = [
        term.name
        for term, is_huge in zip(terms, free & (at.variances > 0.999 * ALL_OR_NOTHING), strict=True)
        if is_huge and term.slope is None
    ]
    text = (
        f"The data put no limit on the variance of {first_few(names)}: its groups all but settle "
        "which rows have a claim, so their chances are not estimates. Use more rows to a group, "
        "or supply variances=."
    )
    return [RatingWarning(text)] if names and at.family.is_chance else []


def correlation_warnings(
    fit: MixedFit, terms: Sequence[RandomTerm], method: MixedMethod
) -> list[Warning]:
    """A correlation at ±1, whether the groups put it there or only the origin of a number does."""
    if fit.shear is None:
        return []
    variances, warnings = fit.components.variances, list[Warning]()
    written, centred = (
        correlation_matrix(m, variances) for m in (fit.shear.matrix, fit.shear.centred)
    )
    for i, j in method.correlated:
        slope: Any = terms[j].slope
        both = f"The correlation of {terms[i].name!r} and {terms[j].name!r}"
        if np.isnan(written[i, j]):
            text = f"{both} cannot be estimated, as one has no variance. Take that one out."
        elif abs(centred[i, j]) > _PERFECT:
            text = (
                f"{both} is {written[i, j]:+.3f}, at or next to its bound: the rows cannot tell "
                "two effects in each group from one. Take the slope out, or write || for "
                "independent effects."
            )
        elif abs(written[i, j]) > _OFF_CENTRE and terms[i].slope is None:
            centre = fit.shear.matrix @ np.linalg.inv(fit.shear.centred)
            text = (
                f"{both} is {written[i, j]:+.3f}, because the intercept is at {slope.name} = 0, "
                "far from the rows. The prices hold, but the groups' relativities mean little. "
                f"Centre the number on about {figure(-centre[i, j], 4)}."
            )
        else:
            continue
        warnings.append(RatingWarning(text))
    return warnings


def is_rough(fit: MixedFit) -> bool:
    """Whether it is by Laplace's approximation, or by so few nodes that it errs likewise."""
    return fit.method in ("laplace", "quadrature") and fit.nodes < 5


def laplace_warnings(fit: MixedFit, names: Sequence[str]) -> list[Warning]:
    is_biased = laplace_bias(fit.setting, fit.components) / 2 > _OVERPRICED
    thin = np.array(names)[is_biased & fit.setting.coordinates.given.free].tolist()
    if not thin:
        return []
    advice = 'Use method="auto".' if fit.method == "laplace" else "Raise nodes=."
    by = "Laplace's approximation" if fit.method == "laplace" else "so few nodes"
    text = (
        f"The groups of {first_few(thin)} are too thin for {by}, so their variance is misjudged, "
        f"and new and claim-free groups are mispriced. {advice}"
    )
    return [RatingWarning(text)]


def heavy_tail_warnings(fit: MixedFit) -> list[Warning]:
    """For a fit that shrinks by the likelihood's dispersion, though the user did not ask for it."""
    setting, at = fit.setting, fit.components
    if setting.coordinates.given.dispersion is not None or not at.variances.any():
        return []
    seen = dispersion_seen(fit)
    if not seen > _HEAVY * at.dispersion:
        return []
    text = (
        f"The losses have a heavier tail than the {at.family.name}: the dispersion seen is "
        f"{figure(seen, 3)}, and the likelihood's is {figure(at.dispersion, 3)}. So large losses "
        'pass for differences between groups, which get too much credibility. Use method="auto", '
        'or accept this with dispersion="mle".'
    )
    return [RatingWarning(text)]


def single_row_warning(name: str) -> Warning:
    return RatingWarning(
        f"Each level of {name!r} has one row, so only the shape of the Tweedie tells its variance "
        "from the dispersion, and a heavy tail would pass for differences between groups. Use rows "
        'by policy or by year, supply variances= or k=, or accept this with dispersion="mle".'
    )


def pql_warnings(
    observed: Observed, expected_at_modes: np.ndarray, method: MixedMethod
) -> list[Warning]:
    """The method balances the book at the modes, which for thin groups lie below the means."""
    at_means, at_modes = observed.weights @ observed.expected, observed.weights @ expected_at_modes
    if not at_means > (1 + (_OVERPRICED if method.name == "pql" else _UNCHOSEN)) * at_modes:
        return []
    other = 'method="auto"' if method.name == "pql" else 'the likelihood (dispersion="mle")'
    text = (
        'The groups are too thin for method="pql": its fixed effects take up part of the variance, '
        f"so predict prices the training rows {at_means / at_modes - 1:.1%} above their fitted "
        f'total. Use {other}, or predict with effects="mode".'
    )
    return [RatingWarning(text)]


def new_group_warnings(
    term: RandomTerm,
    prices: np.ndarray,
    variance: float,
    as_new: float,
    observed: Observed,
    advice: str,
) -> list[Warning]:
    """`as_new` is the book's total price if every row were in a new group of `term`.

    `prices` are the levels' effects on the log of the price, with a new group's last.
    Chance moves `as_new` when a few groups hold most of the book. So does a book whose large groups
    differ from its small ones, but a new group then still costs as much as the average known one.
    """
    actual, fitted = observed.weights @ observed.actual, observed.weights @ observed.expected
    shares = term.grouping.exposure / term.grouping.exposure.sum()
    with np.errstate(all="ignore"):
        gap = np.abs(np.log([as_new / actual, as_new / fitted])).min()
        from_average = abs(np.log(np.exp(prices[:-1] - prices[-1]).mean()))
    chance = np.sqrt(variance * (shares @ shares))
    is_far = gap > _VERY_FAR or min(gap, 1.5 * from_average) > _FAR
    is_chance = not (gap > 2.5 * chance or from_average > 1)
    if not is_far or (is_chance and not gap > _TOO_FAR):
        return []
    ratio = as_new / actual
    size = f"{ratio:,.3g} times" if ratio >= 2 else f"{ratio:.0%} of"
    if advice and is_chance:
        advice = (
            "A few groups hold most of the book, which is too few to say what a new one costs. "
            "Check that price before you use it."
        )
    elif advice and from_average < gap / 3:
        advice = (
            "Its large groups differ from its small ones, and a new group is priced as the average "
            "group. Add a fixed term for a group's size."
        )
    text = f"Priced as new groups of {term.name!r}, the book would cost {size} its own total."
    return [RatingWarning(f"{text} {advice}".strip())]


def as_new_groups(
    term: RandomTerm, terms: Sequence[RandomTerm], groups: Sequence[GroupedRows]
) -> list[GroupedRows]:
    """The rows' groups, with that of `term` new. A new parent has only new children."""

    def renewed(rows: GroupedRows) -> GroupedRows:
        return replace(rows, codes=np.full(len(rows.codes), NEW))

    columns = {column.name for column in term.grouping.columns}
    return [
        each(renewed, rows) if columns <= {c.name for c in other.grouping.columns} else rows
        for other, rows in zip(terms, groups, strict=True)
    ]


def joined(effects: list[Warning], causes: list[Warning]) -> list[Warning]:
    """One fault gives one warning."""
    text = " ".join(map(str, effects + causes))
    return [RatingWarning(text)] if text else []
