"""From checked rows and options to a posterior that is ready to sample, and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate.design.design import INTERCEPT
from glmrate.design.random.terms import RandomTerm
from glmrate.engine.bayes import priors as densities
from glmrate.engine.bayes.likelihood import Likelihood, Shapes
from glmrate.engine.bayes.posterior import Hierarchy, Posterior
from glmrate.engine.bayes.priors import Densities, Density
from glmrate.engine.bayes.whitening import LARGE
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.newton import Control, Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.mixed.components import Given
from glmrate.engine.mixed.methods import MixedMethod
from glmrate.errors import DataError
from glmrate.models.base.formula import Training
from glmrate.models.base.problem import build_problem
from glmrate.models.base.regression import Estimates
from glmrate.models.base.warnings import solution_warnings
from glmrate.models.bayes.default_priors import (
    INTERCEPT_WIDTH,
    Beliefs,
    Standardised,
    default_units,
    density_of,
    sd_name,
)
from glmrate.models.bayes.draws import Coded, Draws
from glmrate.models.bayes.priors import Prior
from glmrate.models.glm.fit import Method, fit_glm
from glmrate.models.mixed import fit as glmm_fit

_ROUGH = Control(max_iter=30, tol=1e-6)


@dataclass(frozen=True)
class Start:
    """The GLMM's fit, or with no random terms, the GLM's."""

    problem: Problem  # of the fixed terms, with the family as it was estimated
    plain: Solution
    estimates: Estimates
    modes: np.ndarray
    variances: np.ndarray
    floors: np.ndarray  # each term's variance that the data can only just tell from 0
    dispersion: float
    tail_weight: float = 1.0  # the variance seen, over the likelihood's dispersion
    no_claims: bool = False  # the book has none, and `problem` has stand-ins

    @property
    def rows(self) -> Observations:
        rows = self.problem.rows
        return replace(rows, y=np.zeros(len(rows))) if self.no_claims else rows

    def warnings(self, training: Training, beliefs: Beliefs) -> list[Warning]:
        """A prior gives every level an estimate, so only aliasing without one is a fault."""
        active = self.plain.active.copy()
        active[list(beliefs.by_column)] = True
        calm = replace(self.plain, active=active, converged=True, separation=None)
        return solution_warnings(training, self.problem, calm)


def fit_start(
    training: Training,
    coded: Coded,
    names: Sequence[str],
    family: Family,
    link: Link,
    given: Given,
    beliefs: Beliefs,
    by_variance_seen: bool,
) -> Start:
    """Without claims the likelihood has no peak, so half a claim is spread over the book."""
    design, experience = training.design, training.experience
    no_claims = family.is_count and family.adds_up and not experience.y.any()
    if no_claims:
        if not set(range(1 if design.intercept else design.width)) <= set(beliefs.by_column):
            raise DataError(
                f"{experience.name!r} is zero in every row, so the base rate needs a prior of your "
                'own, as in priors={"Intercept": gr.Prior.gamma(2, 20)}. Without an intercept, '
                "every fixed term needs one."
            )
        exposure = np.ones(len(coded)) if experience.exposure is None else experience.exposure
        stand_ins = 0.5 * exposure / experience.volume.sum()
        training = replace(training, experience=replace(experience, y=stand_ins))
    start = _likeliest(training, coded, names, family, link, given, by_variance_seen)
    return replace(start, no_claims=no_claims)


def _likeliest(
    training: Training,
    coded: Coded,
    names: Sequence[str],
    family: Family,
    link: Link,
    given: Given,
    by_variance_seen: bool,
) -> Start:
    if not names:
        problem = build_problem(training, family, link)
        glm = fit_glm(problem, Method(Control(), given.dispersion or "mle", given.shape))
        if given.dispersion is None and not glm.statistics.deviance > 1e-12 * glm.null_deviance:
            raise DataError(
                "The terms fit every row exactly, so the dispersion cannot be estimated. Use rows "
                "by policy or by year, or supply dispersion=."
            )
        none = np.zeros(0)
        likeliest, seen = glm.dispersion.reported, glm.dispersion.pearson
        tails = _tail_weight(problem, glm.solution, seen / likeliest) if by_variance_seen else 1.0
        rest = none, none, none, tails * likeliest, tails
        return Start(glm.problem, glm.solution, glm.estimates(), *rest)
    mixed = build_problem(training, family, link, groups=coded.groups)
    method, volume = MixedMethod("auto", given, _ROUGH), float(training.experience.volume.sum())
    has_single_rows = glmm_fit.single_row_term(
        names, coded.groups, mixed.matrix.n_rows, family, method
    )
    fit = glmm_fit.fit_explained(mixed, method, volume)
    likeliest = fit.components.dispersion
    if by_variance_seen and not has_single_rows:
        method = replace(method, given=replace(given, shape=None), by_variance_seen=True)
        fit = glmm_fit.fit_explained(replace(mixed, family=fit.components.family), method, volume)
    at, setting = fit.components, fit.setting
    tails = _tail_weight(mixed, setting.plain, at.dispersion / likeliest)
    return Start(
        replace(mixed.without_groups(), family=at.family),
        setting.plain,
        glmm_fit.fixed_estimates(fit),
        fit.mode.coef[setting.width :],
        at.variances,
        setting.coordinates.units / np.sqrt([rows.size for rows in coded.groups]),
        tails * likeliest,
        tails,
    )


def _tail_weight(problem: Problem, plain: Solution, ratio: float) -> float:
    """The posterior itself allows for the coefficients, and is never made surer than its family."""
    return float(np.fmax(ratio * (1 - plain.active.sum() / problem.matrix.n_rows), 1.0))


class Scale(NamedTuple):
    """A log sd, or one of the likelihood's shapes."""

    start: float
    unsure: bool
    prior: Density


class Assembly:
    """The posterior of one model. It works with the engine's centred columns."""

    def __init__(
        self,
        coded: Coded,
        terms: Sequence[RandomTerm],
        start: Start,
        given: Given,
        beliefs: Beliefs,
    ) -> None:
        self._coded, self._terms, self._start, self._beliefs = coded, terms, start, beliefs
        self._given, self._width = given, coded.design.width
        rows, link = start.problem.rows, start.problem.link
        mean = np.average(rows.y, weights=rows.weight)
        spread = np.sqrt(np.average((rows.y - mean) ** 2, weights=rows.weight)) or abs(mean) or 1.0
        self._unit, self._sd_unit = default_units(link, float(spread))
        self._described: list[tuple[str, object, str, str]] = []
        self.active = start.estimates.active.copy()
        self.active[list(beliefs.by_column)] = True
        if not self.active.any() and not terms:
            raise DataError("Every effect in the formula is held, so there is nothing to sample.")

        # Only the intercept differs between the user's coefficients and the centred ones.
        shift = sparse.csr_array(start.problem.matrix.centres[None])
        shift.resize(self._width, self._width)
        self._uncentre, self._centre = (sparse.eye_array(self._width) + s * shift for s in (-1, 1))

        names = ["dispersion"] * (given.dispersion is None) + [given.shape] * bool(given.shape)
        log_mean = float(np.log(mean)) if given.shape == "power" else 0.0
        self.shapes = Shapes(
            start.problem.family,
            start.dispersion,
            list(map(str, names)),
            log_mean,
            start.tail_weight,
        )
        self.posterior = self._posterior()

    @property
    def priors(self) -> pd.DataFrame:
        table = pd.DataFrame(self._described, columns=["term", "level", "prior", "source"])
        return table.astype({"level": object})

    def draws(self, points: np.ndarray) -> Draws:
        chains, count = points.shape[0], points.shape[0] * points.shape[1]
        sizes, n_active = [len(term) for term in self._terms], int(self.active.sum())
        effects = np.zeros((self._width + sum(sizes), count))
        variances, shapes = np.empty((len(sizes), count)), np.empty((len(self.shapes.names), count))
        for draw, point in enumerate(points.reshape(count, -1)):
            values, variances[:, draw], shapes[:, draw] = self.posterior.unpack(point)
            effects[: self._width][self.active, draw] = values[:n_active]
            effects[self._width :, draw] = values[n_active:]
        effects[: self._width] = self._uncentre @ effects[: self._width]
        return Draws(chains, effects, variances, self.shapes.values(shapes))

    def credibility(self, draws: Draws) -> np.ndarray:
        """Each level's information / (information + 1 / variance), averaged over the draws."""
        ends = np.cumsum([len(term) for term in self._terms], dtype=np.intp)
        shares = [
            1 - sum(1 / (1 + information * variance) for variance in variances) / len(variances)
            for information, variances in zip(
                np.split(self.posterior.level_information, ends), draws.variances, strict=False
            )
        ]
        return np.concatenate([[], *shares])

    def _posterior(self) -> Posterior:
        start, coded, width = self._start, self._coded, self._width
        examples, kinds = coded.distinct(with_offset=False)
        matrix = coded.take(examples).matrix()
        near = (matrix @ np.append(start.estimates.coef, start.modes))[kinds]
        likelihood = Likelihood(start.rows, kinds, start.problem.link, self.shapes, near)
        matrix = matrix[kinds[likelihood.examples]]
        fixed = sparse.csr_array(matrix[:, :width] @ self._uncentre)
        contrasts, fixed_priors = self._fixed_priors(fixed, likelihood.pools.weight)
        scales = [self._sd(int(place)) for place in np.flatnonzero(self._given.free)]
        scales += map(self._shape, self.shapes.names, self.shapes.start())
        model = Hierarchy(
            likelihood,
            sparse.hstack([fixed[:, self.active], matrix[:, width:]], format="csr"),
            contrasts[self.active][:, self.active],
            Densities.of([fixed_priors[column] for column in np.flatnonzero(self.active)]),
            [len(term) for term in self._terms],
            self._given.variances,
            Densities.of([scale.prior for scale in scales]),
        )
        effects = np.append((self._centre @ start.estimates.coef)[self.active], start.modes)
        unsure = np.array([scale.unsure for scale in scales], dtype=bool)
        return Posterior(model, effects, np.array([scale.start for scale in scales]), unsure)

    def _fixed_priors(
        self, fixed: sparse.csr_array, weight: np.ndarray
    ) -> tuple[sparse.csr_array, list[Density]]:
        design, start, own = self._coded.design, self._start, self._beliefs.by_column
        problem, estimates = start.problem, start.estimates
        standard = Standardised.of(design, fixed, weight, estimates.active)
        level = fit_baseline(problem.rows, problem.family, problem.link).intercept
        means, sds = level * standard.constant + 0.0, self._unit * standard.units  # not -0
        sds[: design.intercept] *= INTERCEPT_WIDTH
        # A default must not fight the data: it widens to reach any effect that they make certain.
        raw = sparse.csr_array(standard.contrasts @ self._centre)
        certain = np.abs(raw @ estimates.coef - means) - 2 * estimates.std_errors(raw)
        reach = np.nan_to_num(certain / sds, neginf=0)
        spans = [(INTERCEPT, slice(0, 1))] * design.intercept
        labels = design.column_names()
        for name, span in spans + [(term.name, term.columns) for term in design.terms]:
            sds[span] *= reach[span].max(initial=1.0)
            columns = [column for column in range(span.start, span.stop) if self.active[column]]
            chosen = [own.get(c) or Prior.normal(float(means[c]), float(sds[c])) for c in columns]
            is_shared = len(set(chosen)) == 1
            for column, prior in zip(columns[:1] if is_shared else columns, chosen, strict=False):
                self._describe(name, "" if is_shared else labels[column][1], prior, column in own)
        is_own = np.isin(np.arange(design.width), list(own)).astype(np.float64)
        contrasts = sparse.diags_array(is_own) @ self._uncentre
        contrasts = contrasts + sparse.diags_array(1 - is_own) @ standard.contrasts
        return sparse.csr_array(contrasts), [
            density_of(own[column])
            if column in own
            else densities.normal(means[column], sds[column])
            for column in range(design.width)
        ]

    def _sd(self, place: int) -> Scale:
        start, own, rows = self._start, self._beliefs.by_scale, self._coded.groups[place]
        name = sd_name(self._terms[place].name)
        unit = self._sd_unit / (1.0 if rows.values is None else np.sqrt(np.mean(rows.values**2)))
        sd, floor = np.sqrt([start.variances[place], start.floors[place]])
        prior = own.get(name) or Prior.half_normal(float(max(unit, sd)))
        self._describe(name, "", prior, name in own)
        unsure = rows.size <= LARGE or sd < floor or name in own
        return Scale(np.log(max(sd, min(floor, unit) / 2)), unsure, density_of(prior))

    def _shape(self, name: str, x: float) -> Scale:
        own, rows = self._beliefs.by_scale, self._start.problem.rows
        if name in own:
            text, density = repr(own[name]), density_of(own[name])
        elif name == "dispersion":
            text = repr(Prior.relativity(float(self._start.dispersion), 2))
            density = densities.normal(x, 2)
        elif name == "power":
            text, density = "nearly flat from 1.01 to 1.99", densities.normal(0, 1.5)
        else:
            scale = max(1.0, np.exp(-x / 2))
            text = f"1 / sqrt(theta) is {Prior.half_normal(scale)}"
            density = densities.half_normal(scale, -0.5)
        self._describe(name, "", text, name in own)
        if name == "theta":  # its estimate may be infinite
            x = min(x, np.log(100 * max(rows.total(rows.y).mean(), 1)))
        return Scale(x, name in own or name == "theta", density)

    def _describe(self, term: str, level: object, prior: Prior | str, is_own: bool) -> None:
        self._described.append((term, level, str(prior), "given" if is_own else "default"))
