"""Effects that multiply and have a mean of 1, each estimated by Bühlmann-Straub credibility.

A level's estimate is (actual + k) / (expected + k), where the expected comes from the other terms
and a row counts by weight × mean^(1 - power) (Ohlsson and Johansson). That mean leaves out the
effects that are uncertain (Ma and Jørgensen), so the equations are linear in the losses and hold
for any distribution.

For a Poisson they give the conditional means under gamma effects, and the variances maximise the
likelihood. Otherwise variances and dispersion come from the moments, by the equations of REML.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.dispersion import log_likelihood
from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.bfgs import BoundedBFGS, BoundedNewton
from glmrate.engine.mixed.components import Components
from glmrate.engine.mixed.equations import Equations, Step, solve_equations
from glmrate.engine.mixed.information import MixedFactorised
from glmrate.engine.mixed.start import Conditional, MixedFit, Mode, Report, Setting

_LARGE = 30.0  # a gamma's shape from which Stirling's series is exact to rounding


def has_gamma_likelihood(setting: Setting) -> bool:
    return not setting.problem.family.has_dispersion and setting.coordinates.given.dispersion == 1


def _as_good_as_fixed(factorised: MixedFactorised) -> np.ndarray:
    """How far each level counts in the mean that weights the rows. The finest term's do not."""
    spans = factorised.gram.pattern.spans
    shares = special.expit(15 * (factorised.credibility - 0.7))
    shares[max(spans, key=lambda span: span.stop - span.start)] = 0
    return shares


class _Credibility(Equations):
    def step(self, coef: np.ndarray, at: Components, last: Step | None) -> Step:
        setting, levels = self.setting, coef[self.setting.width :]
        power: Any = at.family.variance_power

        def visit(rows: Observations, eta: np.ndarray, random: np.ndarray) -> tuple:
            fixed = np.exp(eta - random)
            weight, mean = rows.weight * fixed ** (1 - power), np.exp(eta)
            score = weight * (rows.y - mean)
            return score @ ((rows.y - mean) / fixed), score, weight * mean

        unsure = levels
        if last is not None and not has_gamma_likelihood(setting):
            unsure = levels * (1 - _as_good_as_fixed(last.factorised))
        lender, problem = self.lender(coef, at, last), setting.under(at)
        problem = problem.without_cross() if lender else problem
        squares, score, gram = problem.tabulate_with_leverage(coef, None, visit, unsure)
        ridge = setting.ridge(at.strengths)
        score[: setting.width] -= ridge.pull(coef)[: setting.width]
        score[setting.width :] -= ridge.strengths * np.expm1(levels)
        ridge = replace(ridge, strengths=ridge.strengths * np.exp(levels))
        factorised = ridge.factorise(gram, setting.active)
        if lender:
            factorised.borrow(lender.factorised)
        return Step(coef, at, factorised, score, factorised.solve(score), float(squares), lender)

    def assess(self, x: np.ndarray, root: Step) -> tuple[float, np.ndarray]:
        setting, at, factorised = self.setting, root.at, root.factorised
        pattern, levels = factorised.gram.pattern, (root.coef + root.step)[setting.width :]
        strengths, gaps = pattern.by_level(at.strengths), np.expm1(levels)
        if has_gamma_likelihood(setting):
            shapes = 1 / factorised.inverse[: pattern.size]  # of the conditional distributions
            by_level = strengths * (gaps - levels + _log_gap(shapes) - _log_gap(strengths))
            if setting.is_restricted:
                by_level += strengths * factorised.shared * np.exp(levels) / 2
            gradient = setting.coordinates.gradient(x, pattern.by_term(by_level), 0.0)
            return self._log_likelihood(root, strengths, shapes), gradient
        shared = factorised.shared * np.exp(levels)
        by_level = strengths * (gaps**2 / at.dispersion + shared) - factorised.credibility
        squares = (root.found + strengths @ gaps**2) / at.dispersion
        spare = setting.problem.matrix.n_rows - setting.rank
        by_strength = pattern.by_term(by_level) / 2
        return np.nan, setting.coordinates.gradient(x, by_strength, (spare - squares) / 2)

    def _log_likelihood(self, root: Step, strengths: np.ndarray, shapes: np.ndarray) -> float:
        """Laplace's approximation with Stirling's remainders, which is exact for a single term."""
        problem, levels = self.setting.problem, root.coef[self.setting.width :]
        family = problem.family
        deviance = problem.total(root.coef, lambda rows, eta: family.deviance(rows, np.exp(eta)))
        value = log_likelihood(problem, deviance + 2 * strengths @ (np.expm1(levels) - levels), 1.0)
        remainders = (_remainder(shapes) - _remainder(strengths)).sum()
        return float(value - (root.factorised.log_ratio + levels.sum()) / 2 + remainders)


def _log_gap(shape: np.ndarray) -> np.ndarray:
    """A gamma's log mean less its mean log."""
    r = 1 / shape
    series = r / 2 + r**2 * (1 / 12 - r**2 * (1 / 120 - r**2 / 252))
    return np.where(shape > _LARGE, series, np.log(shape) - special.digamma(shape))


def _remainder(shape: np.ndarray) -> np.ndarray:
    """What Stirling's formula lacks of the log of the gamma function."""
    r = 1 / shape
    exact = special.gammaln(shape) - (shape - 0.5) * np.log(shape) + shape - np.log(2 * np.pi) / 2
    return np.where(shape > _LARGE, r * (1 / 12 - r**2 * (1 / 360 - r**2 / 1260)), exact)


def fit_credibility(
    setting: Setting, coef: np.ndarray, x: np.ndarray, control: Control, report: Report
) -> MixedFit:
    """The variances are of the effects themselves, and the dispersion is the mean within levels."""
    kind = BoundedBFGS if has_gamma_likelihood(setting) else BoundedNewton
    solved = solve_equations(_Credibility(setting), coef, x, control, report, kind)
    root = solved.root
    at, factorised, coef = root.at, root.factorised, root.coef + root.step
    pattern, levels = factorised.gram.pattern, coef[setting.width :]
    power: Any = at.family.variance_power

    # For intervals, an effect is the lognormal that has its mean and its squared relative error.
    scale = np.exp(levels * (power - 1) / 2)
    covariances = at.dispersion * factorised.inverse
    covariances *= np.append(scale**2, scale[pattern.first] * scale[pattern.second])
    variances, priors = np.log1p(covariances[: pattern.size]), np.log1p(at.variances)
    shrunk = np.sqrt(variances / covariances[: pattern.size])
    covariances[pattern.size :] *= shrunk[pattern.first] * shrunk[pattern.second]
    conditional = Conditional(levels, variances, variances, covariances, 0 * priors, priors, True)
    return MixedFit(
        setting,
        Mode(coef, at, factorised, score=root.score),
        solved.path,
        solved.converged,
        solved.covariance,
        solved.variance_errors,
        method="credibility",
        conditional=conditional,
        hessian=solved.hessian,
    )


def fit_lognormal_credibility(
    setting: Setting, coef: np.ndarray, x: np.ndarray, control: Control, report: Report
) -> MixedFit:
    """The same prices, with variances, effects and intercept those of normal effects on the log."""
    coordinates, given = setting.coordinates, setting.coordinates.given
    coordinates = replace(coordinates, given=replace(given, variances=np.expm1(given.variances)))

    def restated(at: Components, shares: Any = 0.0) -> Components:
        variances, powers = np.log1p(at.variances), (at.family.variance_power or 0) * (1 - shares)
        lift = np.exp((variances * powers * (powers - 1)).sum() / 2)  # the mean of effect^power
        dispersion = given.dispersion or float(at.dispersion / lift)
        return replace(at, variances=variances, dispersion=dispersion)

    fit = fit_credibility(
        replace(setting, coordinates=coordinates),
        coef,
        x,
        control,
        lambda iteration, at, value: report(iteration, restated(at), value),
    )
    assert fit.conditional is not None
    matrix, weight = setting.problem.matrix, setting.information
    shares = matrix.pattern.by_term(weight * _as_good_as_fixed(fit.mode.factorised))
    shares /= matrix.pattern.by_term(weight)
    at = restated(fit.components, shares)
    lifts = at.variances / 2 * matrix.fixed.has_intercept
    coef = fit.mode.coef + np.append(np.zeros(setting.width), matrix.pattern.by_level(lifts))
    coef[0] -= lifts.sum()
    return replace(
        fit,
        setting=setting,
        mode=replace(fit.mode, coef=coef, at=at),
        unrestated=fit.mode,
        path=[(restated(step, shares), value) for step, value in fit.path],
        variance_errors=fit.variance_errors / (1 + fit.components.variances),
        conditional=replace(fit.conditional, means=coef[setting.width :], new_means=lifts),
    )
