"""Maximum likelihood by adaptive Gauss-Hermite quadrature, for groups too thin for Laplace.

One term, the finest, is integrated level by level. If it is the only term, that is the whole
likelihood. Any others get a joint normal distribution about their conditional means, and each row's
loss is averaged over it (a Gaussian variational approximation), so they may be thin as well.

With the finest term integrated, the information on everything else is what eliminating that term's
levels would leave under a suitable ridge on each. So the sparse factorisation serves unchanged.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from glmrate.design.random.terms import GroupedRows
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.dispersion import log_likelihood
from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.components import Components
from glmrate.engine.mixed.effects import mean_rate
from glmrate.engine.mixed.equations import Equations, Solved, Step, solve_equations
from glmrate.engine.mixed.integrands import Integrand, Noise, integrand_of
from glmrate.engine.mixed.laplace import STEP, central_slope
from glmrate.engine.mixed.start import Conditional, MixedFit, Mode, Report, Setting

FINE = 41  # nodes for prices, and for a fit that fewer leave off balance
ALL_OR_NOTHING = 50.0  # a variance at which most groups' chances are as good as 0 or 1
_FOR_MOMENTS = 9  # fewer nodes than this give no usable variance
_NEAR = np.array([-3e-3, 0.0, 3e-3])  # in standard deviations: for differences at the mode


@dataclass(frozen=True)
class _Integral:
    """Each level's integral. Arrays are nodes × levels."""

    integrand: Integrand
    modes: np.ndarray
    nodes: np.ndarray
    chances: np.ndarray  # the conditional distribution of the effect
    shares: np.ndarray  # by which the nodes' gradients add up to that of the rule's result
    log_value: float
    loss: float  # over all levels, by those shares
    score: float
    mean_scores: np.ndarray
    score_variances: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        return _mean(self.chances, values)

    def variance(self, values: np.ndarray) -> np.ndarray:
        return _variance(self.chances, values)


def _mean(chances: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", chances, values)


def _variance(chances: np.ndarray, values: np.ndarray) -> np.ndarray:
    gaps = values - _mean(chances, values)
    return np.einsum("ij,ij,ij->j", chances, gaps, gaps)


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and log weights for a function that includes the normal's shape."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


def _peaks(integrand: Integrand, strength: float, start: np.ndarray, dispersion: float) -> tuple:
    """Each level's mode, and the standard deviation that its curvature there implies."""
    matrix, link = integrand.problem.matrix, integrand.problem.link
    reach = matrix.reach[matrix.fixed.width + matrix.pattern.spans[integrand.place].start]
    longest = 2 / reach if link.unitless else np.inf
    modes, (low, high) = start, np.full((2, len(start)), [[-np.inf], [np.inf]])
    for _ in range(100):
        score, information = integrand.slopes(modes)
        information = np.maximum(information, 0) + strength
        step = np.clip((score - strength * modes) / information, -longest, longest)
        spread = np.sqrt(dispersion / information)
        is_moving = np.abs(step) > 1e-9 * spread
        if not is_moving.any():
            break
        low, high = np.where(step > 0, modes, low), np.where(step < 0, modes, high)
        modes = modes + step
        modes = np.where(is_moving & ((modes <= low) | (modes >= high)), (low + high) / 2, modes)
    return modes, spread


def _integrate(
    integrand: Integrand, strength: float, dispersion: float, start: np.ndarray, count: int
) -> _Integral:
    modes, spread = _peaks(integrand, strength, start, dispersion)
    rules = [_rule(count)] + [_rule(_FOR_MOMENTS)] * (count < _FOR_MOMENTS)
    places = np.concatenate([*(rule[0] for rule in rules), _NEAR])
    nodes = places[:, None] * spread
    nodes += modes
    loss, score = integrand.curves(nodes)
    height = nodes * nodes
    height *= strength / 2
    height += loss
    peak = height[-2].copy()
    height -= peak
    height *= -1 / dispersion

    def weigh(rule: tuple, span: slice) -> tuple[np.ndarray, np.ndarray]:
        weights = np.zeros(nodes.shape)
        np.exp(height[span] + rule[1][:, None], out=weights[span])
        total = weights.sum(axis=0)
        weights /= total
        return weights, total

    shares, total = weigh(rules[0], slice(count))
    chances = weigh(rules[1], slice(count, -3))[0] if len(rules) > 1 else shares.copy()
    log_value = np.log(total * spread * np.sqrt(strength / dispersion)) - peak / dispersion

    # The nodes follow the mode and its curvature, which an exact integral would not notice.
    pull = np.subtract(score, strength * nodes, out=height)
    by_mode, by_spread = np.stack([np.ones(count), places[:count]]) @ (shares * pull)[:count]
    by_mode, by_spread = by_mode * spread / dispersion, 1 + by_spread * spread / dispersion
    gap = _NEAR[-1]
    third = (pull[-3] - 2 * pull[-2] + pull[-1]) * spread / (dispersion * gap**2)
    first, second = (by_mode + by_spread * third / 2) / (2 * gap), by_spread / (2 * gap**2)
    shares[-3:] = second - first, -2 * second, second + first
    return _Integral(
        integrand,
        modes,
        nodes,
        chances,
        shares,
        float(log_value.sum()),
        float(np.vdot(shares, loss)),
        float(np.vdot(shares, score)),
        _mean(chances, score),
        _variance(chances, score),
    )


@dataclass(frozen=True)
class _Likelihood(Equations):
    count: int
    place: int

    @property
    def span(self) -> slice:
        return self.setting.problem.matrix.pattern.spans[self.place]

    def without_own(self, coef: np.ndarray) -> np.ndarray:
        coef = coef.copy()
        coef[self.setting.width :][self.span] = 0
        return coef

    def step(self, coef: np.ndarray, at: Components, last: Step | None) -> Step:
        setting, span, strength = self.setting, self.span, at.strengths[self.place]
        start = coef[setting.width :][span] if last is None else last.found.modes
        coef = self.without_own(coef)
        lender, problem = self.lender(coef, at, last), setting.under(at)
        problem = problem.without_cross() if lender else problem
        integrand = integrand_of(problem, coef, self.place, self.noise(last))
        integral = _integrate(integrand, strength, at.dispersion, start, self.count)
        score, gram = integrand.tabulate(integral.nodes, integral.shares, integral.chances)

        # The share of a level's information that its own effect takes up, and the ridge for that.
        information, ridge = np.maximum(gram.entries[span], 1e-100), setting.ridge(at.strengths)
        taken = integral.score_variances / (at.dispersion * information)
        most = 1 - 0.01 * strength / (strength + information)
        taken = np.clip(np.nan_to_num(taken), 1e-100, most)
        ridge.strengths[span] = information * (1 - taken) / taken
        factorised = ridge.factorise(gram, setting.active)
        if lender:
            factorised.borrow(lender.factorised)
        score = self.without_own(score - ridge.pull(coef))
        return Step(
            coef, at, factorised, score, self.without_own(factorised.solve(score)), integral, lender
        )

    def noise(self, step: Step | None) -> Noise:
        """The covariance that the other terms leave, once the integrated one has followed them."""
        if step is None or len(step.at.strengths) == 1:
            return None
        factorised, span = step.factorised, self.span
        inverse = factorised.inverse.copy()
        inverse[span] -= 1 / (factorised.gram.entries[span] + factorised.strengths[span])
        return step.at.dispersion * inverse

    def inherited(self, step: Step) -> np.ndarray:
        """The variance of each level's conditional mean that comes from the other terms."""
        integral, at, span = step.found, step.at, self.span
        if len(at.strengths) == 1:
            return np.zeros(len(integral.modes))
        gram, size = step.factorised.gram, len(step.factorised.strengths)
        products = step.factorised.inverse * gram.entries
        products[:size] = 0
        information = np.maximum(gram.entries[span], 1e-100)
        taken = information / (information + step.factorised.strengths[span])
        others = -at.dispersion * gram.pattern.row_sums(products)[span] / (taken * information)
        follows = 1 - integral.variance(integral.nodes) * at.strengths[self.place] / at.dispersion
        return follows**2 * others

    def value(self, root: Step) -> tuple[float, float]:
        """The log-likelihood, and the expected deviance."""
        setting, at, span, factorised = self.setting, root.at, self.span, root.factorised
        integral, levels = root.found, root.coef[setting.width :]
        constant = integral.integrand.constant()
        penalised = 2 * constant + factorised.strengths @ levels**2
        value = integral.log_value + log_likelihood(setting.under(at), penalised, at.dispersion)
        if len(at.strengths) > 1:
            ratio = factorised.gram.entries[span] / factorised.strengths[span]
            value -= (factorised.log_ratio - np.log1p(ratio).sum()) / 2
            if integral.integrand.noise is not None:  # the loss has paid for it once already
                value += (factorised.credibility.sum() - (ratio / (1 + ratio)).sum()) / 2
        return value, 2 * (constant + integral.loss)

    def assess(self, x: np.ndarray, root: Step) -> tuple[float, np.ndarray]:
        setting, at, integral = self.setting, root.at, root.found
        problem, given = setting.under(at), setting.coordinates.given
        value, deviance = self.value(root)
        levels = (root.coef + root.step)[setting.width :]
        by_level = root.factorised.strengths * levels**2 / at.dispersion
        by_level -= root.factorised.credibility
        squares = np.einsum("ij,ij,ij->j", integral.shares, integral.nodes, integral.nodes)
        squares += self.inherited(root)
        by_level[self.span] = squares * (at.strengths[self.place] / at.dispersion) - 1
        by_strength = problem.matrix.pattern.by_term(by_level) / 2

        def reshaped(step: float) -> float:
            other = replace(problem, family=setting.coordinates.shaped(max(x[-1], STEP) + step))
            integrand = integrand_of(other, root.coef, self.place, integral.integrand.noise)
            loss = np.vdot(integral.shares, integrand.curves(integral.nodes)[0])
            return log_likelihood(other, 2 * (loss + integrand.constant()), at.dispersion)

        by_dispersion = 0.0
        if given.dispersion is None:
            by_dispersion = -by_strength.sum() - central_slope(
                lambda step: log_likelihood(problem, deviance, at.dispersion * np.exp(step))
            )
        if setting.is_restricted:
            shared = problem.matrix.pattern.by_term(root.factorised.shared)
            by_strength += at.strengths * shared / 2
            by_dispersion -= setting.rank / 2
        by_shape = -central_slope(reshaped) if given.shape else 0.0
        return value, setting.coordinates.gradient(x, by_strength, by_dispersion, by_shape)

    def finer(self, root: Step) -> _Integral:
        at, integral = root.at, root.found
        strength, count = at.strengths[self.place], max(self.count, FINE)
        with np.errstate(all="ignore"):
            return _integrate(integral.integrand, strength, at.dispersion, integral.modes, count)


def _likelihood(setting: Setting, count: int) -> _Likelihood:
    terms, variances = setting.problem.matrix.terms, setting.coordinates.given.variances
    ranks = [(v != 0, t.values is None, t.size) for t, v in zip(terms, variances, strict=True)]
    return _Likelihood(setting, count, ranks.index(max(ranks)))


def integrated_log_likelihood(setting: Setting, coef: np.ndarray, at: Components) -> float:
    """The greatest that the fixed effects can make it, at these variances and this dispersion."""
    likelihood = _likelihood(setting, 15)
    with np.errstate(all="ignore"):
        return float(likelihood.value(likelihood.settle(coef, at))[0])


def fit_quadrature(
    setting: Setting,
    coef: np.ndarray,
    x: np.ndarray,
    control: Control,
    report: Report,
    *,
    nodes: int,
    refine: bool = False,
    priced_by_rate: bool = False,
) -> MixedFit:
    """With `refine`, more nodes are taken if `nodes` prove too few for the variance.

    `priced_by_rate` is for a binomial with exposure, whose chance is priced from its mean rate.
    """
    if setting.problem.family.is_chance:  # where groups separate, the likelihood rises for ever
        ceilings = [
            ALL_OR_NOTHING if t.values is None else np.inf for t in setting.problem.matrix.terms
        ]
        setting = replace(
            setting, coordinates=replace(setting.coordinates, ceilings=np.array(ceilings))
        )
        x = np.minimum(x, setting.coordinates.bounds()[1])
    likelihood = _likelihood(setting, nodes)
    solved = solve_equations(likelihood, coef, x, control, report)
    integral = likelihood.finer(solved.root)
    if refine and nodes < FINE and _is_coarse(solved.root.found, integral):
        likelihood, earlier = _likelihood(setting, FINE), solved.path
        solved = solve_equations(likelihood, solved.root.coef, solved.x, control, report)
        solved, integral = replace(solved, path=earlier[:-1] + solved.path), solved.root.found
    return _as_fit(likelihood, solved, integral, priced_by_rate)


def _is_coarse(rough: _Integral, fine: _Integral) -> bool:
    """Whether more nodes noticeably move the levels' scores, which balance the book."""
    return bool(abs(rough.score - fine.mean_scores.sum()) > 5e-4 * np.abs(fine.mean_scores).sum())


def _as_fit(
    likelihood: _Likelihood, solved: Solved, integral: _Integral, of_rate: bool
) -> MixedFit:
    setting, root, span = likelihood.setting, solved.root, likelihood.span
    at, factorised, coef = root.at, root.factorised, root.coef + root.step
    coef[setting.width :][span] = integral.modes
    means, size = coef[setting.width :].copy(), len(factorised.strengths)
    noise = likelihood.noise(root)
    variances = np.zeros(size) if noise is None else noise[:size].copy()
    means[span], own = integral.mean(integral.nodes), integral.variance(integral.nodes)
    spreads, new_means = variances.copy(), np.zeros(len(at.variances))
    spreads[span] += own
    products = _products(root, span, means, own)
    problem = setting.problem
    if problem.matrix.terms[likelihood.place].values is None and at.variances[likelihood.place] > 0:
        if problem.link.name in ("log", "cloglog"):  # the variance that gives exp(effect) its mean
            own = 2 * np.log(integral.mean(np.exp(integral.nodes - means[span])))
        if problem.family.is_chance:
            prior = at.variances[likelihood.place]
            means[span], new_means[likelihood.place] = _matched(
                integral, means[span], own, prior, of_rate
            )
    variances[span] += own
    conditional = Conditional(
        means,
        variances,
        spreads,
        at.dispersion * factorised.inverse,
        new_means,
        at.variances,
        products=products,
    )
    return MixedFit(
        setting,
        Mode(coef, at, factorised, score=root.score),
        solved.path,
        solved.converged,
        solved.covariance,
        solved.variance_errors,
        solved.shape_at_bound,
        "quadrature",
        conditional,
        likelihood.count,
        hessian=solved.hessian,
    )


def _products(root: Step, span: slice, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """At the entries of Z' W Z.

    The ridge of an integrated level gives the others their information, and overstates how far its
    own mean follows them. That is by its credibility.
    """
    at, factorised = root.at, root.factorised
    pattern, information = (
        factorised.gram.pattern,
        np.maximum(factorised.gram.entries[span], 1e-100),
    )
    strength, scale = pattern.by_level(at.strengths)[span], np.ones(pattern.size)
    taken = information / (information + factorised.strengths[span])
    follows = 1 - variances * strength / at.dispersion
    scale[span] = np.where(taken > 1e-4, follows / taken, 1.0)  # below that it is rounding
    first, second = (
        np.append(np.arange(pattern.size), ends) for ends in (pattern.first, pattern.second)
    )
    covariances = at.dispersion * factorised.inverse * scale[first] * scale[second]
    return means[first] * means[second] + covariances


def _matched(
    integral: _Integral, means: np.ndarray, variances: np.ndarray, prior: float, of_rate: bool
) -> tuple[np.ndarray, float]:
    """The means at which `predict` gives each level, and a new one, its mean chance.

    It takes an effect as normal, and a thin level's is skew. With exposure it also takes the
    chance of the mean rate, which is above the mean chance.
    """
    integrand, link = integral.integrand, integral.integrand.problem.link
    nodes, chances = integral.nodes, integral.chances

    def exact(rows: Observations, eta: np.ndarray, noise: Noise, own: GroupedRows) -> Any:
        known, spread = np.zeros(len(eta)), 0 * eta if noise is None else np.maximum(noise, 0)
        for effects, chance in zip(nodes, chances, strict=True):
            moved = eta + own.scatter(effects)
            sides = [0.0] if noise is None else [-(spread**0.5), spread**0.5]
            mean = sum(link.inverse(moved + side) for side in sides) / len(sides)
            known += own.scatter(chance) * mean
        return rows.weight * known, rows.weight * mean_rate(link, eta, prior + spread), rows.weight

    def priced(centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        def measure(rows: Observations, eta: np.ndarray, noise: Noise, own: GroupedRows) -> Any:
            eta, variance = eta + own.scatter(centres), own.scatter(spreads)
            variance = variance if noise is None else variance + noise
            mean = link.inverse(eta + variance / 2) if of_rate else mean_rate(link, eta, variance)
            return [rows.weight * mean]

        return integrand.by_level(measure, 1)[0]

    def match(price: Any, target: np.ndarray, weight: np.ndarray, start: np.ndarray) -> np.ndarray:
        def miss(centres: np.ndarray) -> np.ndarray:
            return np.nan_to_num(
                link.link(target / weight) - link.link(price(centres) / weight), posinf=0, neginf=0
            )

        gap, slope = miss(start), np.ones(len(start))
        for _ in range(20):  # the secant method
            if np.abs(gap).max() < 1e-6:
                break
            step = np.clip(gap / slope, -1, 1)
            start, before, gap = start + step, gap, miss(start + step)
            slope = np.clip(np.nan_to_num((before - gap) / step, nan=1.0), 0.1, 2)
        return start

    with np.errstate(all="ignore"):
        known, new, weight = integrand.by_level(exact, 3)
        ones = np.ones(len(means))
        means = match(lambda centres: priced(centres, variances), known, weight, means)
        shift = match(
            lambda centre: priced(centre * ones, prior * ones).sum(keepdims=True),
            new.sum(keepdims=True),
            weight.sum(keepdims=True),
            np.zeros(1),
        )
    return means, float(shift[0])
