"""Which method fits a mixed model, and the likelihood of a fit that did not maximise one.

| The dispersion is         | Thick groups | Thin groups |
|---------------------------|--------------|-------------|
| the likelihood's, or held | Laplace      | quadrature  |
| the variance seen         | PQL          | credibility |

Credibility is linear in the losses, so it holds under any tail. Where it finds groups that
clearly differ, and the family's own tail, the likelihood gets more from the same rows.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError

from glmrate.engine.glm.dispersion import likelihood_dispersion, log_likelihood, seen_dispersion
from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.components import Components, Given
from glmrate.engine.mixed.credibility import fit_credibility, fit_lognormal_credibility
from glmrate.engine.mixed.laplace import fit_laplace
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.pql import fit_pql
from glmrate.engine.mixed.quadrature import fit_quadrature, integrated_log_likelihood
from glmrate.engine.mixed.start import MixedFit, Report, Setting, Start, begin

_BIAS = 0.005  # in a variance, which is a quarter of a percent of a new group's price
# Means over the book of a level's conditional variance, and of that times 1 - credibility. PQL
# misses a new group's price by about half the first, and the book's by half the second.
_UNKNOWN, _UNEARNED = 0.06, 0.02
_HOPELESS = 1.5  # a thinness from which a method is not waited for
_SAME_TAIL = 1.2  # the most by which the variance seen and the likelihood's may then differ


@dataclass(frozen=True)
class MixedMethod:
    name: str  # "auto", "laplace", "quadrature" or "pql"
    given: Given
    control: Control
    report: Report = lambda *_: None
    by_variance_seen: bool = False  # and not by the likelihood
    mixing: str = "normal"
    nodes: int = 15
    has_exposure: bool = False
    with_errors: bool = True
    correlated: tuple[tuple[int, int], ...] = ()  # pairs of terms, the earlier first


def fit_by(
    method: MixedMethod, problem: MixedProblem, volume: float, start: Start | None = None
) -> MixedFit:
    """`volume` is the total exposure, which is the unit of k. May raise `LinAlgError`."""
    given, name = method.given, method.name
    by_moments = method.by_variance_seen or method.mixing == "gamma"
    wants_dispersion = by_moments and not method.by_variance_seen and given.dispersion is None
    if wants_dispersion or (given.shape and by_moments):
        # Moments say nothing of a power or a theta, so the likelihood supplies it.
        first = given if problem.family.has_dispersion else replace(given, dispersion=1.0)
        by, control = "laplace", method.control
        if name != "pql":
            by, control = "auto", replace(control, tol=max(control.tol, 1e-6))
        pilot = MixedMethod(by, first, control, method.report, with_errors=False)
        shaped = fit_by(pilot, problem, volume, start)
        at, given = shaped.components, replace(given, shape=None)
        given = replace(given, dispersion=at.dispersion) if wants_dispersion else given
        fit = fit_by(
            replace(method, given=given), replace(problem, family=at.family), volume, start
        )
        converged = fit.converged and shaped.converged
        return replace(fit, converged=converged, shape_at_bound=shaped.shape_at_bound)
    if name == "quadrature" and method.by_variance_seen:
        seen = fit_by(replace(method, name="auto"), problem, volume, start).components.dispersion
        held = replace(method, given=replace(given, dispersion=seen), by_variance_seen=False)
        return _with_likelihood(fit_by(held, problem, volume, start))

    setting, coef, x = begin(problem, start, given, volume, by_likelihood=not by_moments)
    setting = replace(setting, with_errors=method.with_errors)

    def run(fit: Callable[..., MixedFit]) -> MixedFit:
        return fit(setting, coef, x, method.control, method.report)

    def first_sound(thick: Callable, thin: Callable, thinness: Callable, doubt: float) -> MixedFit:
        """A `thinness` above 1 is too thin. The start may overstate it by a factor of `doubt`."""

        def watched(iteration: int, at: Components, value: float) -> None:
            method.report(iteration, at, value)
            if setting.penalty and thinness(setting, at) > _HOPELESS:  # each iteration costs more
                raise LinAlgError("The groups are too thin.")

        was_thin = start and start.earlier and start.earlier.method in ("quadrature", "credibility")
        if not was_thin and thinness(setting, setting.coordinates.unpack(x)) <= doubt:
            with suppress(LinAlgError):
                fit = thick(setting, coef, x, method.control, watched)
                if thinness(setting, fit.components) <= 1:
                    return fit
        return run(thin)

    quadrature = partial(
        fit_quadrature,
        nodes=method.nodes,
        refine=name == "auto",
        priced_by_rate=method.has_exposure,
    )
    if method.mixing == "gamma":
        return _with_likelihood(run(fit_credibility))
    if name != "auto":
        return (
            run(fit_pql) if name == "pql" else run(fit_laplace if name == "laplace" else quadrature)
        )
    if not by_moments and problem.link.name not in problem.family.safe_links:
        return run(fit_laplace)  # a node could give an impossible mean
    if not by_moments:
        return first_sound(fit_laplace, quadrature, lambda *at: laplace_bias(*at).max() / _BIAS, 1)
    if not takes_credibility(problem):
        return _with_likelihood(run(fit_pql))
    fit = _with_likelihood(first_sound(fit_pql, fit_lognormal_credibility, _thinness_for_pql, 4))
    at = fit.components
    has_same_tail = abs(np.log(at.dispersion / fit.likeliest_dispersion)) < np.log(_SAME_TAIL)
    is_clear = problem.family.has_dispersion and (at.variances > 3 * fit.variance_errors).any()
    if fit.method == "credibility" and is_clear and has_same_tail:
        with suppress(LinAlgError):
            coef, x = fit.mode.coef, setting.coordinates.pack(at.variances, at.dispersion)
            return run(quadrature)
    return fit


def dispersion_seen(fit: MixedFit) -> float:
    """Beside a fit by the likelihood. Thin groups hide a heavy tail from Pearson's statistic."""
    setting, at = fit.setting, fit.components
    problem = setting.under(at)
    if takes_credibility(problem) and _thinness_for_pql(setting, at) > 1:
        given = replace(setting.coordinates.given, shape=None)
        coordinates = replace(setting.coordinates, given=given, family=at.family)
        start = fit.mode.coef, coordinates.pack(at.variances, at.dispersion)
        other = replace(setting, problem=problem, coordinates=coordinates)
        with suppress(LinAlgError):
            linear = fit_lognormal_credibility(other, *start, Control(20, 1e-3), MixedMethod.report)
            return linear.components.dispersion
    rank = setting.rank + fit.mode.factorised.credibility.sum()
    return seen_dispersion(problem, fit.mode.coef, rank)


def takes_credibility(problem: MixedProblem) -> bool:
    has_slopes = any(term.values is not None for term in problem.matrix.terms)
    return problem.family.takes_credibility and problem.link.name == "log" and not has_slopes


def _unknown(setting: Setting, at: Components) -> tuple[np.ndarray, np.ndarray]:
    """Each level's credibility and conditional variance, taken alone and at the book's mean."""
    matrix = setting.problem.matrix
    credibility = setting.information / (
        setting.information + matrix.pattern.by_level(at.strengths)
    )
    reach = matrix.reach[setting.width :]
    typical = matrix.pattern.by_level([1.0 if t.values is None else 1 / 3 for t in matrix.terms])
    return credibility, (1 - credibility) * matrix.pattern.by_level(
        at.variances
    ) * typical * reach**2


def laplace_bias(setting: Setting, at: Components) -> np.ndarray:
    """Roughly how far Laplace's method would move each variance.

    That is the slope of the next term in its expansion, over the information on the variance.
    """
    pattern = setting.problem.matrix.pattern
    if setting.problem.family.is_normal:
        return np.zeros(len(at.variances))
    credibility, variance = _unknown(setting, at)
    scale = np.where(at.variances > 0, 1 / (2 * pattern.by_term(credibility**2) + 1e-300), 0)
    return scale * pattern.by_term(credibility * variance**2)


def _thinness_for_pql(setting: Setting, at: Components) -> float:
    credibility, variance = _unknown(setting, at)
    pattern, weight = setting.problem.matrix.pattern, setting.information
    unknown, unearned = (
        (pattern.by_term(weight * values) / pattern.by_term(weight)).sum()
        for values in (variance, variance * (1 - credibility))
    )
    return float(max(unknown / _UNKNOWN, unearned / _UNEARNED))


def _with_likelihood(fit: MixedFit) -> MixedFit:
    """The likelihood at the fit's credibilities and the dispersion that suits it best, as a GLM's.

    The variances stay in proportion to that dispersion, so heavy tails earn a term nothing more.
    """
    setting, at, coef = fit.setting, fit.components, fit.mode.coef
    problem, family = setting.under(at), at.family
    if not setting.with_errors:  # it is only a step towards another fit
        return fit
    if not family.has_density or (fit.method == "credibility" and np.isfinite(fit.path[-1][1])):
        return fit
    levels = coef[setting.width :]
    if fit.method == "credibility":  # its effects are not the modes
        priors = fit.conditional.new_variances if fit.conditional else at.variances
        strengths = np.where(priors > 0, at.dispersion / (priors + 1e-300), at.strengths)
        at = replace(at, strengths=strengths)
        coef = setting.settle(problem, coef, setting.ridge(strengths), Control(tol=1e-6)).coef
        levels = coef[setting.width :]
    deviance = problem.total(
        coef, lambda rows, eta: family.deviance(rows, problem.link.inverse(eta))
    )
    penalised = float(deviance + setting.ridge(at.strengths).strengths @ levels**2)
    dispersion, value = (
        likelihood_dispersion(problem, penalised)
        if family.has_dispersion
        else (1.0, log_likelihood(problem, penalised, 1.0))
    )
    if fit.method == "pql":
        value -= fit.mode.factorised.log_ratio / 2
    else:
        value = integrated_log_likelihood(setting, coef, replace(at, dispersion=dispersion))
    return replace(
        fit, path=[*fit.path[:-1], (fit.components, value)], likeliest_dispersion=dispersion
    )
