"""From a design with penalties to its optimum, choosing any strengths that were left open."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._distributed import each
from glmrate.design.formula.penalised import FuseSpec, SmoothSpec, SpatialSpec
from glmrate.design.penalised.bases import PenalisedBasis
from glmrate.design.penalised.reparametrise import Coordinates
from glmrate.design.territories import Territories, nearest_centre
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.glm import nuisance
from glmrate.engine.glm.dispersion import measure_dispersion
from glmrate.engine.glm.newton import Solution
from glmrate.engine.glm.statistics import measure
from glmrate.engine.penalised.combined import Combined
from glmrate.engine.penalised.kmeans import cluster_centres
from glmrate.engine.penalised.paths import FOLD_ERROR, PenaltyPath, column_deviations, total_weight
from glmrate.engine.penalised.penalties import (
    ElasticNet,
    Fusion,
    GroupLasso,
    Monotone,
    Roughness,
    SurfaceRoughness,
    TermPenalty,
    combine,
)
from glmrate.engine.penalised.tuning import Fitter, degrees_of_freedom
from glmrate.errors import DataError, count
from glmrate.models.base.formula import Training
from glmrate.models.base.problem import build_problem
from glmrate.models.glm.fit import Method
from glmrate.models.glm.penalised.penalty import Penalty

_CV_STRENGTHS = 50
_CLEAR = 3.84  # chi-square's 5% point
_MOST_RANKS = 100  # levels beyond this many share a rank with those nearest in experience


class StrengthSearch:
    """The state of one penalised fit. `run` leaves the answer in `solution`."""

    parts: list[TermPenalty]  # `penalty=` comes first
    solution: Solution
    _path_kind: Any = PenaltyPath

    def __init__(
        self,
        training: Training,
        family: Family,
        link: Link,
        method: Method,
        penalty: Penalty | None,
    ) -> None:
        self.training, self.method, self.penalty = training, method, penalty
        self._link = link
        self.coordinates = Coordinates(training.design, training.shapes)
        self.fitter = self._fitter(family)
        self.weight = total_weight(self.fitter.problem)
        self.alpha = None if penalty is None or isinstance(penalty.alpha, str) else penalty.alpha
        self.cv_results: pd.DataFrame | None = None
        self.theta_std_error = np.nan
        self.held: dict[str, float] = {}  # grouped maps, with their degrees of freedom before that
        self._set_penalties()

    @property
    def total(self) -> Combined:
        return combine(self.parts, self.coordinates.width)

    @property
    def path(self) -> PenaltyPath:
        net = self.parts[0]
        assert isinstance(net, ElasticNet)
        return self._path_kind(self.fitter, net, self.parts[1:])

    def run(self) -> None:
        is_open = self.penalty is not None and self.alpha is None
        if self.method.shape:
            if is_open:
                self.parts[0] = replace(self.path.net, strength=self.path.strengths(4)[2])
            self.solution = self.fitter.fit(self.total)
            self._estimate_shape()
            self._set_penalties()
        if is_open:
            self._cross_validate()
        self.parts, self.solution = self.fitter.tune(self.parts)
        if not all(shape.has_order for shape in self.coordinates.shapes.values()):
            self._rank_levels()
            self.parts, self.solution = self.fitter.tune(self.parts)
        # A power sets the deviance's scale, and so the strengths' meaning. Theta does not.
        if self.method.shape == "theta":
            self._estimate_shape()
        self._group_territories()
        self.solution = self.fitter.finish(self.total, self.solution)

    def net_terms(self) -> list[str]:
        """The terms that `penalty=` acts on: those with no penalty of their own."""
        own = FuseSpec | SmoothSpec | SpatialSpec
        taken = [name for name, s in self.coordinates.shapes.items() if isinstance(s.spec, own)]
        return [name for name in self.coordinates.columns if self.penalty and name not in taken]

    def _fitter(self, family: Family) -> Fitter:
        pieces, rule = each(self.coordinates.pieces, self.training.encoded), self.method.dispersion
        problem = build_problem(self.training, family, self._link, pieces=pieces)
        return Fitter(problem, self.method.control, None if isinstance(rule, str) else rule)

    def _set_penalties(self) -> None:
        coordinates, parts = self.coordinates, list[TermPenalty]()
        if self.penalty is not None:
            by_term = list(map(coordinates.penalised_columns, self.net_terms()))
            columns = np.concatenate([np.zeros(0, int), *by_term])
            scales = np.ones(len(columns))
            if self.penalty.standardize:
                scales = column_deviations(self.fitter.problem)[columns]
            strength, ratio = (self.alpha or 0.0) * self.weight, self.penalty._lasso_share
            net = ElasticNet(columns, scales=scales, l1_ratio=ratio, strength=strength)
            if self.penalty.by_term:
                terms = [np.searchsorted(columns, own) for own in by_term if len(own)]
                net = GroupLasso(**vars(net), terms=terms)
            parts.append(net)
        # A direction is the rate's, and under an inverse link the rate falls as an effect rises.
        slope = int(np.sign(np.diff(self.fitter.problem.link.inverse(np.array([0.25, 0.5])))[0]))
        for name, shape in coordinates.shapes.items():
            if shape.n_penalised:
                columns = coordinates.penalised_columns(name)
                parts += _own_penalties(shape, columns, self.weight, slope * shape.spec.sign)
        self.parts = self.fitter.gentle(parts)

    def _reshape(self, changed: dict[str, PenalisedBasis]) -> None:
        self.coordinates = replace(self.coordinates, shapes=self.coordinates.shapes | changed)
        self.fitter = self._fitter(self.fitter.problem.family)

    def _effects(self, name: str) -> np.ndarray:
        coordinates = self.coordinates
        return coordinates.shapes[name].basis @ self.solution.coef[coordinates.columns[name]]

    def _estimate_shape(self) -> None:
        problem, control, start = self.fitter.problem, self.method.control, self.solution
        if self.method.shape == "power":
            given = self.fitter.dispersion
            problem, self.solution = nuisance.estimate_power(
                problem, control, given, self.total, start
            )
        else:
            found = nuisance.estimate_theta(problem, control, self.total, start)
            problem, self.solution, self.theta_std_error = found
        self.fitter = replace(self.fitter, problem=problem)

    def _cross_validate(self) -> None:
        """Terms that will choose a strength are only gently penalised, so the folds stay fair."""
        assert self.penalty is not None
        path, folds = self.path, self.penalty._folds(self.training.experience)
        strengths = path.strengths(_CV_STRENGTHS)
        deviances, weights = path.cross_validate(strengths, folds)
        mean = deviances.sum(axis=0) / self.weight
        if not np.isfinite(mean).any():
            raise DataError(
                "At every alpha some held-out row gets an impossible mean. Use the family's usual "
                "link, or give alpha as a number."
            )
        best = int(np.argmax(mean <= mean.min() * (1 + 1e-10)))
        # The folds' own levels cancel in a difference, which leaves the error that matters.
        excess = (deviances - deviances[:, [best]]) / weights[:, None]
        errors = np.where(np.isfinite(mean), excess, 0).std(axis=0, ddof=1) / len(weights) ** 0.5
        if self.penalty.cv_rule == "1se":
            best = int(np.argmax(mean <= mean[best] + errors))
        fits = [fit for fit, _ in path.walk(strengths, error=FOLD_ERROR)]
        # A few large losses in the held-out rows can make any alpha look best.
        gain = (mean[0] - mean[best]) * self.weight
        if gain > 0 and self._may_be_luck(gain, errors[0] * self.weight, fits[0]):
            best = 0
        nonzero = [np.count_nonzero(fit.coef[path.net.columns]) for fit in fits]
        alphas = strengths / self.weight
        self.cv_results = pd.DataFrame(
            {"alpha": alphas, "deviance": mean, "std_error": errors, "n_nonzero": nonzero}
        )
        self.alpha = float(alphas[best])
        self.parts[0] = replace(path.net, strength=self.alpha * self.weight)

    def _may_be_luck(self, gain: float, error: float, flat: Solution) -> bool:
        """Whether heavy tails could give this gain in held-out deviance over the `flat` fit."""
        problem, rule = self.fitter.problem, self.method.dispersion
        if not isinstance(rule, str):
            return False
        found = measure(problem, flat.coef)
        # A gain that lies in one fold, as one loss's does, equals its standard error.
        if gain > max(_CLEAR * found.pearson / len(problem.rows), 1.1 * error):
            return False
        dispersion = measure_dispersion(problem, flat.coef, rule, found, 1)
        return dispersion.has_heavy_tails

    def _rank_levels(self) -> None:
        ranked = {}
        for name, shape in self.coordinates.shapes.items():
            if not shape.has_order:
                effects = self._effects(name)
                known = np.arange(len(effects)) != getattr(shape.variable, "missing_level", None)
                places, ranks = np.argsort(effects[known], kind="stable"), np.full(len(known), -1)
                ranks[known] = np.argsort(places) * min(len(places), _MOST_RANKS) // len(places)
                ranked[name] = shape.ranked(ranks)
        self._reshape(ranked)
        self._set_penalties()

    def _group_territories(self) -> None:
        """Hold each group at the mean of its smoothed effects, and fit the other terms again."""
        coef, active, grouped = self.solution.coef.copy(), self.solution.active.copy(), {}
        for name, shape in self.coordinates.shapes.items():
            if isinstance(shape.spec, SpatialSpec) and shape.spec.groups:
                columns = self.coordinates.columns[name]
                self.held[name] = float(self._degrees_of_freedom()[columns].sum())
                grouped[name], coef[columns] = _grouped(shape, self._effects(name))
                active[columns] = False
        if grouped:
            self._reshape(grouped)
            start = replace(self.solution, active=active)
            self.solution = self.fitter.fit(self.total, start, coef)

    def _degrees_of_freedom(self) -> np.ndarray:
        coef, total = self.solution.coef, self.total.near(self.solution.coef)
        free = self.fitter.estimated(total, coef, self.solution.active)
        return degrees_of_freedom(self.fitter.quadratic(self.solution).gram, total, free)


def _own_penalties(
    shape: PenalisedBasis, columns: np.ndarray, weight: float, sign: int
) -> list[TermPenalty]:
    spec, parts = shape.spec, list[TermPenalty]()
    tuning, strength = spec.alpha is None, (spec.alpha or 0.0) * weight
    if shape.roughness is not None:
        tuning |= not shape.has_order
        lines = int(isinstance(spec, SmoothSpec))
        root = shape.roughness
        parts.append(Roughness(columns, tuning, root=root, n_unpenalised=lines, strength=strength))
    elif shape.is_surface:
        roots = tuple(bending.root for bending in shape.bendings)
        parts.append(SurfaceRoughness(columns, tuning, roots=roots, strengths=(strength,) * 2))
    elif shape.bendings:
        parts += [
            Roughness(
                columns[own.places],
                tuning,
                root=own.root,
                n_unpenalised=own.n_lines,
                strength=strength,
            )
            for own in shape.bendings
        ]
    elif isinstance(spec, FuseSpec):
        n_ranked = 0 if shape.has_order else shape.basis.shape[0]
        parts.append(Fusion(columns, tuning, sign=sign, n_ranked=n_ranked, strength=strength))
    return parts + [Monotone(columns, sign=sign)] * bool(sign)


def require_territories(territories: Territories, k: int) -> None:
    assert territories.volumes is not None
    if k > (known := int(np.count_nonzero(territories.volumes))):
        raise DataError(
            f"{territories.name} has data for {count(known, 'level')}, too few for {k:,} groups."
        )


def _grouped(shape: PenalisedBasis, effects: np.ndarray) -> tuple[PenalisedBasis, np.ndarray]:
    """The map with a coefficient for each group, at its old width, and those coefficients."""
    found, spec = shape.variable, shape.spec
    assert isinstance(found, Territories)
    assert isinstance(spec, SpatialSpec)
    require_territories(found, spec.groups or 1)
    smoothed = effects[found.targets]
    centres = cluster_centres(smoothed, found.exposure[found.targets], spec.groups or 1)
    centres = centres[np.unique(nearest_centre(smoothed, centres))]
    groups = np.full(len(effects), len(centres))  # missing values keep a level of their own
    groups[found.targets] = nearest_centre(smoothed, centres)
    coef = np.zeros(shape.basis.shape[1])
    coef[groups] = effects
    coef[: len(centres)] = centres
    basis = sparse.eye_array(len(coef), format="csr")[groups]
    variable = replace(found, smoothed=smoothed, centres=centres)
    return replace(shape, variable=variable, basis=basis, ranks=groups, roughness=None), coef
