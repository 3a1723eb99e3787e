"""What a fit knows of each level, and from that, of each row's random part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from glmrate._distributed import each
from glmrate.design.random.terms import GroupedRows
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.matrix.covariance import uncentre
from glmrate.engine.mixed.information import MixedFactorised
from glmrate.engine.mixed.laplace import weight_slope
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.engine.mixed.start import Conditional, MixedFit, Mode, Peak, linearise

_NODES = 40
_GRID = np.linspace(-14, 14, 113)  # in standard deviations at the mode


@dataclass(frozen=True)
class LevelEffects:
    """One random term. Each array has an entry for each level, then one for a new level.

    Means, variances and covariances are conditional on the data and on the fixed effects.
    """

    modes: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    covariances: dict[int, np.ndarray]  # with a coarser term, on average over the level's rows
    errors: np.ndarray  # of prediction, which count the fixed effects' errors too
    credibility: np.ndarray
    slopes: np.ndarray  # levels × fixed effects: how far the mode falls when one rises


def level_effects(fit: MixedFit) -> list[LevelEffects]:
    setting, at, mode = fit.setting, fit.components, fit.mode
    problem, pattern = setting.under(at), mode.factorised.gram.pattern
    expected = mode.factorised
    if fit.method != "credibility":
        # Credibility is a matter of volume. The observed information would follow the losses too.
        gram = linearise(problem if fit.method == "pql" else problem.random_part(), mode.coef)[2]
        expected = setting.ridge(at.strengths).factorise(gram, setting.active)
    source = expected if fit.method == "pql" else mode.factorised
    known = fit.conditional or _expansion(problem, mode, source)
    shared = np.einsum("ij,ij->i", source.slopes @ fit.covariance, source.slopes)
    errors = np.sqrt(np.maximum(known.spreads + shared, 0))
    slopes = source.slopes + source.slopes[:, :1] * problem.matrix.fixed.centres
    modes, covariances = mode.coef[setting.width :], _by_pair(mode.factorised, known.covariances)

    def of_term(place: int, span: slice) -> LevelEffects:
        def padded(values: np.ndarray, new: float = 0.0) -> np.ndarray:
            own = values[span] if at.variances[place] > 0 else np.zeros_like(values[span])
            return np.concatenate([own, np.full((1, *own.shape[1:]), new)])

        prior = known.new_variances[place]
        means, variances = (
            padded(known.means, known.new_means[place]),
            padded(known.variances, prior),
        )
        others = {j: padded(c) for j, c in covariances[place].items() if at.variances[j] > 0}
        return LevelEffects(
            modes=padded(modes),
            means=means - variances / 2 - sum(others.values()) if known.log_of_mean else means,
            variances=variances,
            covariances=others,
            errors=padded(errors, prior**0.5),
            credibility=padded(expected.credibility),
            slopes=padded(slopes),
        )

    effects = [of_term(place, span) for place, span in enumerate(pattern.spans)]
    if fit.shear is None:
        return effects
    centres = problem.matrix.fixed.centres
    return _sheared(
        effects, fit.shear.matrix, uncentre(uncentre(fit.covariance, centres).T, centres)
    )


def _sheared(
    effects: list[LevelEffects], shear: np.ndarray, fixed: np.ndarray
) -> list[LevelEffects]:
    """From independent effects to those written. `fixed` is the fixed effects' covariance."""
    sources = [np.flatnonzero(line).tolist() for line in shear]

    def linear(name: str, i: int) -> Any:
        return sum(shear[i, a] * getattr(effects[a], name) for a in sources[i])

    def bilinear(moment: Callable[[int, int], Any], i: int, j: int) -> Any:
        return sum(shear[i, a] * shear[j, b] * moment(a, b) for a in sources[i] for b in sources[j])

    def covariance(a: int, b: int) -> Any:
        own = effects[a].covariances.get(b, effects[b].covariances.get(a, 0.0))
        return effects[a].variances if a == b else own

    def error(a: int, b: int) -> Any:
        if a == b:
            return effects[a].errors ** 2
        return covariance(a, b) + ((effects[a].slopes @ fixed) * effects[b].slopes).sum(axis=1)

    def of_term(i: int) -> LevelEffects:
        order = [(len(term.means), place) for place, term in enumerate(effects)]
        others = {j: bilinear(covariance, i, j) for j, rank in enumerate(order) if rank < order[i]}
        return LevelEffects(
            modes=linear("modes", i),
            means=linear("means", i),
            variances=bilinear(covariance, i, i),
            covariances={j: values for j, values in others.items() if np.any(values)},
            errors=np.sqrt(np.maximum(bilinear(error, i, i), 0)),
            credibility=effects[i].credibility,
            slopes=linear("slopes", i),
        )

    return list(map(of_term, range(len(effects))))


def _expansion(problem: MixedProblem, mode: Mode, source: MixedFactorised) -> Conditional:
    """About the mode. The errors come from `source`."""
    assert isinstance(mode, Peak)
    at, size = mode.at, len(mode.skew)
    shift, widening = _refinements(problem, mode)
    covariances = at.dispersion * mode.factorised.inverse
    return Conditional(
        means=mode.coef[-size:] - mode.skew + shift,
        variances=np.maximum(covariances[:size] + widening, 0),
        spreads=at.dispersion * source.inverse[:size],
        covariances=covariances,
        new_means=np.zeros(len(at.variances)),
        new_variances=at.variances,
    )


def _by_pair(factorised: MixedFactorised, covariances: np.ndarray) -> list[dict[int, np.ndarray]]:
    """Each pair's covariance, kept with the term that has more levels. Nested, it is exact."""
    pattern = factorised.gram.pattern
    size, sizes = pattern.size, [span.stop - span.start for span in pattern.spans]
    found: list[dict[int, np.ndarray]] = [{} for _ in sizes]
    for (i, j), entries in zip(combinations(range(len(sizes)), 2), pattern.pairs, strict=True):
        owner, other, ends = (
            (i, j, pattern.first) if sizes[i] > sizes[j] else (j, i, pattern.second)
        )
        levels = ends[entries.start - size : entries.stop - size]
        share = np.abs(factorised.gram.entries[entries]) + 1e-100
        total = np.bincount(levels, share * covariances[entries], size)
        found[owner][other] = total / (np.bincount(levels, share, size) + 1e-200)
    return found


def random_part(
    effects: Sequence[LevelEffects], rows: Sequence[GroupedRows]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the random part of each row's linear predictor."""
    mean, variance = np.zeros((2, len(rows[0].codes)))
    for term, coded in zip(effects, rows, strict=True):
        mean += coded.scatter(term.means)
        variance += coded.scaled(coded.scatter(term.variances))
        for other, covariances in term.covariances.items():
            variance += 2 * rows[other].scaled(coded.scatter(covariances))
    return mean, variance


def mean_rate(link: Link, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean of the rate, when the linear predictor is normal about `eta`."""
    if link.name in ("identity", "log"):
        return link.inverse(eta + variance / 2 if link.name == "log" else eta)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    spread, total = np.sqrt(np.maximum(variance, 0)), np.zeros(len(eta))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * link.inverse(eta + node * spread)
    return np.minimum(total, 1.0)


def variance_loading(
    link: Link, eta: np.ndarray, variance: np.ndarray, weight: np.ndarray
) -> tuple[float, float, float]:
    """The c for which eta + c × variance comes nearest to giving the mean rate, as tables must.

    With it come the largest and the mean error in these rows' rates, as shares of them.
    """
    if link.name in ("identity", "log") or not variance.any():
        return 0.5 * (link.name == "log"), 0.0, 0.0
    with np.errstate(all="ignore"):
        exact = each(mean_rate, link, eta, variance)
        lift = each(link.link, exact) - eta
        usable = np.isfinite(lift)
        share = (weight * variance)[usable]
        loading = share @ lift[usable] / (share @ variance[usable])
        errors = np.nan_to_num(np.abs(each(link.inverse, eta + loading * variance) / exact - 1))
    return float(loading), float(errors.max()), float(errors @ weight / weight.sum())


def _refinements(problem: MixedProblem, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """What quadrature adds to each random intercept's mean and variance, beyond the expansion.

    Thin levels are too skew for the expansion alone. Each is taken by itself, with an information
    that grows exponentially in its effect. That is exact for the Poisson, the gamma and the
    Gaussian, and right to the third derivative for the rest.

    Where the rate is exp(effect), the variance is the one that gives that its right mean.
    """
    gram, dispersion = mode.factorised.gram, mode.at.dispersion
    size = gram.pattern.size

    def visit(rows: Observations, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return 0.0, weight_slope(problem, rows, eta), np.zeros(len(eta))

    rise, information = (
        problem.random_part().tabulate(mode.coef, visit)[1][-size:],
        gram.entries[:size],
    )
    is_intercept = gram.pattern.by_level(np.array([t.values is None for t in problem.matrix.terms]))
    skew = is_intercept & (information > 0) & (np.abs(rise) > 1e-3 * information)
    growth = np.clip(rise[skew] / information[skew], -2, 2)
    data, prior = information[skew] / dispersion, mode.factorised.strengths[skew] / dispersion
    mean, variance, lift = _moments(data, growth, prior)
    if problem.link.name in ("log", "cloglog"):
        variance = 2 * (lift - mean)
    shift, widening = np.zeros((2, size))
    shift[skew] = mean + growth * data / (data + prior) ** 2 / 2
    widening[skew] = variance - 1 / (data + prior)
    return shift, widening


def _moments(data: np.ndarray, growth: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, variance and log mean exponential of the distance from the mode."""
    spread, sums = (data + prior) ** -0.5, np.zeros((4, len(data)))
    with np.errstate(over="ignore"):
        for node in _GRID:
            step = node * spread
            fall = (
                data * (np.expm1(growth * step) - growth * step) / growth**2 + prior * step**2 / 2
            )
            density = np.exp(-np.minimum(fall, 700))
            sums += (
                density,
                density * step,
                density * step**2,
                np.exp(np.maximum(step - fall, -700)),
            )
    mean, square, exponential = sums[1:] / sums[0]
    return mean, square - mean**2, np.log(exponential)
