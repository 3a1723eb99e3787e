"""From the fit without random terms to a good start, and what the methods share from there."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.dispersion import likelihood_dispersion
from glmrate.engine.glm.newton import Baseline, Control, Solution, minimise
from glmrate.engine.glm.solve import fit_baseline, solve
from glmrate.engine.mixed.components import Components, Coordinates, Given
from glmrate.engine.mixed.information import GroupRidge, LocalPenalty, MixedFactorised, MixedGram
from glmrate.engine.mixed.matrix import MixedProblem
from glmrate.errors import DataError

Report = Callable[[int, Components, float], None]  # told each iteration and its log-likelihood

_STEADY = 1e-6  # far below any data's information, and far above what a separated column has left
_ROUGH = Control(max_iter=10, tol=1e-4)


@dataclass(frozen=True)
class Setting:
    """What stays the same through a fit."""

    problem: MixedProblem
    baseline: Baseline
    plain: Solution  # without the random terms; its aliased and separated columns stay so
    coordinates: Coordinates
    information: np.ndarray  # what each level's rows are expected to tell of it, under `plain`
    penalty: LocalPenalty | None = None
    with_errors: bool = True
    hessian: np.ndarray | None = None  # in the coordinates, from a fit that this one goes on from

    @property
    def rank(self) -> float:
        """The degrees of freedom of the fixed effects."""
        return self.penalty.edf if self.penalty else int(self.plain.active.sum())

    @property
    def is_restricted(self) -> bool:
        """Whether a likelihood integrates out the fixed effects too.

        Taken as known, a map would get the credit for what is the groups' own.
        """
        return self.penalty is not None and self.penalty.smooths

    @property
    def width(self) -> int:
        return len(self.plain.coef)

    @property
    def active(self) -> np.ndarray:
        return np.append(self.plain.active, np.ones(self.problem.matrix.pattern.size, dtype=bool))

    def under(self, at: Components) -> MixedProblem:
        return replace(self.problem, family=at.family)

    def ridge(self, strengths: np.ndarray) -> GroupRidge:
        matrix, along = self.problem.matrix, self.plain.separation
        steady = np.zeros(self.width) if along is None else (along != 0) * matrix.fixed.reach**2
        return GroupRidge(
            matrix.pattern.by_level(strengths), _STEADY * steady, penalty=self.penalty
        )

    def settle(
        self, problem: MixedProblem, coef: np.ndarray, ridge: GroupRidge, control: Control
    ) -> Solution:
        """The GLM's solver, with the ridge."""
        point = problem.evaluate(coef)
        if not point.is_valid:
            return Solution(coef, self.active, 0, False)
        # The loss has a constant that changes with the power or theta.
        scale = replace(self.baseline, loss=point.loss)
        return minimise(problem, point, self.active, scale, control, ridge)


@dataclass(frozen=True)
class Mode:
    """Where the levels are likeliest, and the information there."""

    coef: np.ndarray  # the fixed effects, for the centred columns, then the levels
    at: Components
    factorised: MixedFactorised  # the observed information
    score: Any = field(default=None, kw_only=True)  # of a method's equations, net of penalties


@dataclass(frozen=True)
class Peak(Mode):
    """With what Laplace's expansion needs."""

    deviance: float
    skew: np.ndarray  # from each level's mode down to its mean, to first order
    by_fixed: np.ndarray  # the gradient of Laplace's objective in the fixed effects
    cost: float = 0.0  # what a penalty on the fixed effects adds to that objective


@dataclass(frozen=True)
class Conditional:
    """The levels' distribution given the data, as the normal one that gives the right prices."""

    means: np.ndarray
    variances: np.ndarray
    spreads: np.ndarray  # the true variances, for errors
    covariances: np.ndarray  # at the entries of Z' W Z; those between levels are read
    new_means: np.ndarray  # of a new level of each term
    new_variances: np.ndarray
    log_of_mean: bool = False  # the means are those of exp(effect), logged
    products: np.ndarray | None = None  # the true mean product of each pair of levels that meet


@dataclass(frozen=True)
class Shear:
    """The terms' effects are `matrix` @ the independent ones that were fitted."""

    x: np.ndarray
    matrix: np.ndarray
    centred: np.ndarray  # the same, were each slope's number centred


@dataclass(frozen=True)
class MixedFit:
    setting: Setting
    mode: Mode
    path: list[tuple[Components, float]]  # each iteration, with its log-likelihood
    converged: bool
    covariance: np.ndarray  # of the fixed effects
    variance_errors: np.ndarray
    shape_at_bound: bool = False
    method: str = "laplace"
    conditional: Conditional | None = None  # None where the expansion about the mode gives it
    nodes: int = 1
    likeliest_dispersion: float = np.nan  # where the fit went by the variance seen
    unrestated: Mode | None = None  # where `mode` restates multipliers as effects on the log
    shear: Shear | None = None
    hessian: np.ndarray | None = None  # in the coordinates, if the method kept it

    @property
    def variances(self) -> np.ndarray:
        return self.variances_at(self.components)

    def variances_at(self, at: Components) -> np.ndarray:
        """Of the terms as they were written."""
        return at.variances if self.shear is None else self.shear.matrix**2 @ at.variances

    @property
    def components(self) -> Components:
        return self.path[-1][0]

    @property
    def resumed(self) -> Mode:
        """In the terms of the method's own equations."""
        return self.unrestated or self.mode


@dataclass(frozen=True)
class Start:
    """The fit without random terms, any penalty on its columns, and any fit to go on from."""

    plain: Solution
    penalty: LocalPenalty | None = None
    earlier: MixedFit | None = None
    coef: np.ndarray | None = None  # to go on from, if not the earlier fit's


def linearise(problem: MixedProblem, coef: np.ndarray) -> tuple[float, np.ndarray, MixedGram]:
    """Pearson's statistic, the score and the expected information."""

    def visit(rows: Observations, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        _, score, weight = problem.family.loss_derivatives(problem.link, rows, eta, False)
        return float(score @ (score / np.maximum(weight, 1e-290))), score, weight

    return problem.tabulate(coef, visit)  # type: ignore[return-value]


def begin(
    problem: MixedProblem,
    start: Start | None,
    given: Given,
    volume: float,
    *,
    by_likelihood: bool,
) -> tuple[Setting, np.ndarray, np.ndarray]:
    """The setting, and coefficients and coordinates to start from. `volume` is total exposure."""
    if start is not None and start.earlier is not None:
        return _resume(problem, start, start.earlier, given)
    baseline = fit_baseline(problem.rows, problem.family, problem.link, problem.threads)
    start = start or Start(solve(problem.without_groups(), baseline, Control()))
    plain, penalty = start.plain, start.penalty
    pattern, width = problem.matrix.pattern, len(plain.coef)
    coef = np.append(plain.coef, np.zeros(pattern.size))
    pearson, score, gram = linearise(problem.random_part(), coef)
    if given.dispersion is None and pearson <= 1e-20 * baseline.size:
        raise DataError("The fixed terms fit every row exactly, so there is no variance to share.")
    spare = max(problem.matrix.n_rows - (penalty.edf if penalty else int(plain.active.sum())), 1)
    dispersion = given.dispersion or pearson / spare

    information = gram.main_diagonal()
    typical = _typical(problem, information)
    excess = score[width:] ** 2 / np.maximum(information, 1e-290) - dispersion * (information > 0)
    moments = np.maximum(pattern.by_term(excess) / pattern.by_term(information), 0)
    if problem.link.unitless:  # that was the variance of exp(effect)
        sizes = np.array([problem.matrix.reach[width + span.start] for span in pattern.spans]) ** 2
        moments = np.log1p(moments * sizes) / sizes
    coordinates = _coordinates(problem, given, dispersion / typical, volume)
    setting = Setting(problem, baseline, plain, coordinates, information, penalty)
    floors = coordinates.units / np.sqrt(pattern.by_term(information > 0)) / 10
    at = coordinates.unpack(coordinates.pack(np.maximum(moments, floors), dispersion))
    coef = setting.settle(problem, coef, setting.ridge(at.strengths), _ROUGH).coef

    variances = at.variances
    if given.dispersion is None:
        dispersion = _dispersion(setting, coef, at, spare, by_likelihood)
        setting = replace(setting, coordinates=replace(coordinates, units=dispersion / typical))
    return setting, coef, setting.coordinates.pack(variances, dispersion)


def informed(setting: Setting) -> Setting:
    """With the levels' information and the variances' units anew, after their columns changed."""
    problem, coordinates = setting.problem, setting.coordinates
    coef = np.append(setting.plain.coef, np.zeros(problem.matrix.pattern.size))
    information = linearise(problem.random_part(), coef)[2].main_diagonal()
    units = (
        coordinates.units * _typical(problem, setting.information) / _typical(problem, information)
    )
    return replace(setting, information=information, coordinates=replace(coordinates, units=units))


def _typical(problem: MixedProblem, information: np.ndarray) -> np.ndarray:
    by_term = (information[span] for span in problem.matrix.pattern.spans)
    return np.array([np.median(own[own > 0]) for own in by_term])


def _resume(
    problem: MixedProblem, start: Start, earlier: MixedFit, given: Given
) -> tuple[Setting, np.ndarray, np.ndarray]:
    mode, old = earlier.resumed, earlier.setting
    coordinates = replace(old.coordinates, given=given, family=problem.family)
    setting = replace(
        old, problem=problem, plain=start.plain, coordinates=coordinates, penalty=start.penalty
    )
    is_alike = (given.shape, given.n_estimated) == (
        old.coordinates.given.shape,
        old.coordinates.given.n_estimated,
    )
    setting = replace(setting, hessian=earlier.hessian if is_alike else None)
    x = np.clip(coordinates.pack(mode.at.variances, mode.at.dispersion), *coordinates.bounds())
    return setting, mode.coef if start.coef is None else start.coef, x


def _dispersion(
    setting: Setting, coef: np.ndarray, at: Components, spare: float, by_likelihood: bool
) -> float:
    problem, ridge = setting.problem, setting.ridge(at.strengths)
    pearson, _, gram = linearise(problem.random_part(), coef)
    left = max(spare - ridge.factorise(gram, setting.active).credibility.sum(), 0.01 * spare)
    if not by_likelihood:
        return float(pearson / left)
    deviance = problem.total(
        coef, lambda rows, eta: problem.family.deviance(rows, problem.link.inverse(eta))
    )
    return likelihood_dispersion(problem, float(deviance))[0] * spare / left


def _coordinates(
    problem: MixedProblem, given: Given, units: np.ndarray, volume: float
) -> Coordinates:
    def measure(rows: Observations, eta: np.ndarray) -> list[float]:
        ones = np.ones(len(rows))
        return [rows.weight @ rows.y, rows.weight.sum(), rows.total(ones).mean() * len(rows)]

    actual, weight, size = problem.total(None, measure)
    mean, size = np.array([actual / weight]), np.array([size / problem.matrix.n_rows])
    typical = Observations(mean, np.array([weight / volume]), size=size)
    information = partial(_information, problem.link, typical)
    return Coordinates(given, problem.family, units, float((mean * size)[0]), information)


def _information(link: Link, row: Observations, family: Family) -> float:
    with np.errstate(all="ignore"):
        return float(family.loss_derivatives(link, row, link.link(row.y), False)[2][0])
