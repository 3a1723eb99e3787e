"""A penalised optimum as a model's results: merged levels, estimates and what was penalised."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._distributed import each
from glmrate.data.columns import Level
from glmrate.data.levels import MISSING
from glmrate.design.build import BaseLevels
from glmrate.design.factors import Factor, default_base
from glmrate.design.formula.penalised import CrossedSpec, FuseSpec, SmoothSpec, SpatialSpec
from glmrate.design.penalised.bases import (
    PenalisedBasis,
    with_variables,
)
from glmrate.design.penalised.ordering import merge_bands, merge_levels
from glmrate.design.terms import Variable, join_levels
from glmrate.engine.glm.newton import Solution
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.statistics import measure
from glmrate.engine.matrix.covariance import Covariance, uncentre
from glmrate.engine.matrix.gram import Gram
from glmrate.engine.penalised.penalties import Roughness, SurfaceRoughness
from glmrate.engine.penalised.tuning import Fitter, degrees_of_freedom
from glmrate.errors import RatingWarning, count, first_few
from glmrate.models.base.formula import Training
from glmrate.models.base.grouping import Grouping
from glmrate.models.base.regression import Estimates
from glmrate.models.base.splitters import folds_text
from glmrate.models.base.warnings import order_warnings, solution_warnings
from glmrate.models.glm.fit import GLMFit
from glmrate.models.glm.penalised.penalty import Penalty
from glmrate.models.glm.penalised.search import StrengthSearch

TERM_COLUMNS = ["term", "penalty", "alpha", "chosen_by", "edf"]
_FAR = np.log(10)
_MANY_LEVELS = 10
_MATERIAL = 0.05  # the standard deviation of the log of a term's relativities
_CAVEATS = {
    "ridge": "are shrunk, and so biased. Their errors take the penalty as a prior",
    "lasso|elastic net": (
        "were selected and shrunk by the data. Their errors ignore the selection and the bias, "
        "so their intervals are too narrow, and a coefficient at zero has none"
    ),
    "fused": (
        "have levels that the data merged. Their errors take the merging as given, so their "
        "intervals are too narrow"
    ),
    "smooth|spatial": (
        "are smoothed. Their intervals are Bayesian, at the strength shown: they cover on average "
        "over the term, not at each point (a map in groups has none)"
    ),
    "creasing": (
        "are constrained. Their errors take the ties that the constraint made as given, and their "
        "intervals may cross it"
    ),
}


@dataclass(frozen=True)
class Penalisation:
    """What a fitted model keeps of its penalties."""

    alpha: float | None
    terms: pd.DataFrame
    cv_results: pd.DataFrame | None


@dataclass(frozen=True)
class Optimum:
    """`solution` is in the coefficients that were fitted; `to_design` leads to the design's."""

    training: Training  # with fused levels merged
    fitter: Fitter
    solution: Solution  # its active columns are those that no penalty holds at zero
    edf: float
    to_design: sparse.csr_array
    aliased: np.ndarray
    penalisation: Penalisation

    @property
    def problem(self) -> Problem:
        return self.fitter.problem

    def warnings(self, dispersion: float) -> list[Warning]:
        training = self.training
        sizes, solution = abs(self.to_design), self.solution
        active = sizes @ self.aliased == 0
        active[: training.design.intercept] = True
        separation = solution.separation
        if separation is not None:
            separation = self.to_design @ uncentre(separation, self.problem.matrix.centres)
        reach = sizes @ self.problem.matrix.reach / np.maximum(sizes.sum(axis=1), 1e-100)
        terms = self.penalisation.terms
        shrunk = set(terms.term[(terms.alpha > 0) | (terms.chosen_by == "significance")])
        solution = replace(solution, active=active, separation=separation)
        warnings = solution_warnings(training, self.problem, solution, reach, shrunk)
        warnings += _barely_shrunk(training, self, shrunk) + _noise_kept(training, self, dispersion)
        warnings += _cut_short(self.penalisation)
        return warnings + _overlaps(training) + _undone(training, shrunk)


@dataclass(frozen=True)
class PenalisedFit(GLMFit):
    optimum: Optimum

    @property
    def rank(self) -> float:
        return self.optimum.edf

    def estimates(self, grouping: Grouping | None = None) -> Estimates:
        return mapped(super().estimates(grouping), self.optimum.to_design)

    def warnings(self, training: Training) -> list[Warning]:
        return self.optimum.warnings(self.error_dispersion)


def mapped(estimates: Estimates, matrix: sparse.csr_array) -> Estimates:
    """The estimates of `matrix` @ coef. It must leave the largest plain factor's columns alone."""
    old = estimates.covariance
    used = np.flatnonzero(old.core.any(axis=0))
    covariance = Covariance(
        (matrix * matrix) @ old.diagonal,
        sparse.csr_array(matrix @ old.loadings[:, used]),
        old.core[np.ix_(used, used)],
        None if old.separation is None else matrix @ old.separation,
    )
    active = abs(matrix) @ estimates.active > 0
    return replace(estimates, coef=matrix @ estimates.coef, active=active, covariance=covariance)


def fit_penalised(search: StrengthSearch, base_levels: BaseLevels) -> tuple[Training, PenalisedFit]:
    search.run()
    fitter = search.fitter
    statistics = measure(fitter.problem, search.solution.coef, fitter.baseline)
    optimum = optimum_of(search, base_levels, statistics.information)
    fit = PenalisedFit(
        fitter.problem,
        search.method,
        optimum.solution,
        replace(
            statistics,
            information=search.total.near(search.solution.coef).curved(statistics.information),
        ),
        max(fitter.baseline.deviance, 0.0),
        search.theta_std_error,
        optimum,
    )
    return optimum.training, fit


def optimum_of(search: StrengthSearch, base_levels: BaseLevels, information: Gram) -> Optimum:
    """Measure what the search found, and put it in a design whose fused levels are merged."""
    solution, coordinates = search.solution, search.coordinates
    total = search.total.near(solution.coef)
    free = search.fitter.estimated(total, solution.coef, solution.active)
    shares, aliased = degrees_of_freedom(information, total, free), ~solution.active
    for name, edf in search.held.items():
        columns = coordinates.columns[name]
        shares[columns[0]], aliased[columns] = edf, False
    training, members = _merged(search, base_levels)
    return Optimum(
        training,
        search.fitter,
        replace(solution, active=free),
        float(shares.sum()),
        coordinates.to_design(training.design, members),
        aliased,
        Penalisation(search.alpha, _term_table(search, shares), search.cv_results),
    )


def path_table(search: StrengthSearch, alphas: np.ndarray | int) -> pd.DataFrame:
    """Every coefficient at every strength. `alphas` is the strengths, or their number."""
    if search.training.shapes or search.method.shape:
        search.run()
    if isinstance(alphas, int):
        alphas = search.path.strengths(alphas) / search.weight
    design, centres = search.training.design, search.fitter.problem.matrix.centres
    matrix, names = search.coordinates.to_design(design, {}), design.column_names()
    fits = list(search.path.walk(alphas * search.weight))
    return pd.DataFrame(
        {
            "alpha": alphas.repeat(len(names)),
            "term": [term for term, _ in names] * len(fits),
            "level": pd.Series([level for _, level in names] * len(fits), dtype=object),
            "coef": np.concatenate([matrix @ uncentre(fit.coef, centres) for fit, _ in fits]),
            "deviance": np.repeat([deviance for _, deviance in fits], len(names)),
            "converged": np.repeat([fit.converged for fit, _ in fits], len(names)),
        }
    )


def _merged(
    search: StrengthSearch, base_levels: BaseLevels
) -> tuple[Training, dict[str, np.ndarray]]:
    """The training rows in the merged design, and one old level for each merged one."""
    training, coordinates = search.training, search.coordinates
    rows, variables, members = dict(training.encoded.rows), list[Variable](), {}
    for name, shape in coordinates.shapes.items():
        found = _merge(shape, search.solution.coef[coordinates.penalised_columns(name)])
        if found is not None:
            factor, groups = found
            if not _has_given_base(shape, base_levels):
                factor.base = default_base(factor, first=False)
            variables.append(factor)
            rows[name], members[name] = (
                each(np.take, groups, rows[name]),
                np.unique(groups, return_index=True)[1],
            )
    if not variables:
        return training, {}
    design = with_variables(training.design, variables)
    encoded = design.assemble(rows, training.experience.table)
    return replace(training, design=design, encoded=encoded), members


def _merge(shape: PenalisedBasis, steps: np.ndarray) -> tuple[Factor, np.ndarray] | None:
    """The merged factor, and the group of each of its old levels."""
    factor, ranks = shape.variable, shape.ranks
    if not isinstance(factor, Factor) or ranks is None:
        return None
    if isinstance(shape.spec, SpatialSpec):
        size = ranks[factor.targets].max() + 1
        names: list[Level] = [f"Territory {i + 1}" for i in range(size)]
        return merge_levels(factor, ranks, names + [MISSING] * int(ranks.max() == size)), ranks
    if not isinstance(shape.spec, FuseSpec) or ranks.max() < 0:
        return None
    runs = np.append(0, np.cumsum(steps != 0))
    groups = np.where(ranks < 0, runs[-1] + 1, runs[ranks])
    are_bands = factor.edges is not None and factor.values == factor.levels[: len(factor.values)]
    merge = merge_bands if are_bands and shape.has_order else merge_levels
    return merge(factor, groups), groups


def _has_given_base(shape: PenalisedBasis, base_levels: BaseLevels) -> bool:
    spec = shape.spec
    if getattr(spec.inner, "base", None) is not None or isinstance(base_levels, str):
        return True
    return any(key == spec.name or [key] == spec.source.columns for key in base_levels or {})


def _term_table(search: StrengthSearch, shares: np.ndarray) -> pd.DataFrame:
    coordinates, in_net, rows = search.coordinates, search.net_terms(), []
    for name, columns in coordinates.columns.items():
        shape, kinds, alpha, how = coordinates.shapes.get(name), [], np.nan, ""
        if name in in_net and search.penalty is not None:
            kinds, alpha = [search.penalty._name], search.alpha or 0.0
            how = "given" if search.cv_results is None else "cross-validation"
        elif shape is not None and (kind := _KINDS.get(type(shape.spec))):
            kinds, alpha, how = [kind], *_strength(search, shape, name)
        if shape is not None and shape.spec.sign:
            kinds.append("increasing" if shape.spec.sign > 0 else "decreasing")
        if shape is not None and shape.bendings:
            for part, alpha, edf in _parts(search, shape, columns, shares):
                how = "REML" if shape.spec.alpha is None else "given"
                rows.append((name, ", ".join(kinds), alpha, how, edf, part))
        elif kinds and (len(columns) or shape is not None):
            rows.append((name, ", ".join(kinds), float(alpha), how, shares[columns].sum(), ""))
    table = pd.DataFrame(rows, columns=[*TERM_COLUMNS, "part"])
    table = table.astype({"alpha": float, "edf": float})
    return table if (table.part != "").any() else table[TERM_COLUMNS]


_KINDS: dict[type, str] = {
    FuseSpec: "fused",
    SmoothSpec: "smooth",
    CrossedSpec: "smooth",
    SpatialSpec: "spatial",
}


def _parts(
    search: StrengthSearch, shape: PenalisedBasis, columns: np.ndarray, shares: np.ndarray
) -> list[tuple[str, float, float]]:
    """The name, strength and edf of each level's curve, or each of a surface's two numbers."""
    own = [part for part in search.parts if np.isin(part.columns, columns).any()]
    strengths = [part.strength for part in own if isinstance(part, Roughness)]
    strengths += [s for part in own if isinstance(part, SurfaceRoughness) for s in part.strengths]
    edfs = [shares[columns[bending.places]].sum() for bending in shape.bendings]
    if shape.is_surface:  # its degrees of freedom cannot be shared between the two
        edfs[1] = np.nan
    edfs[0] += shares[columns[shape.n_penalised :]].sum()
    found = zip(shape.bendings, strengths, edfs, strict=True)
    return [(bending.name, strength / search.weight, edf) for bending, strength, edf in found]


def _strength(search: StrengthSearch, shape: PenalisedBasis, name: str) -> tuple[float, str]:
    if shape.spec.alpha is not None:
        return shape.spec.alpha, "given"
    columns = search.coordinates.penalised_columns(name)
    for part in search.parts:
        if isinstance(part, Roughness) and np.array_equal(part.columns, columns):
            return part.strength / search.weight, "REML"
    return np.nan, "significance"


def _overlaps(training: Training) -> list[Warning]:
    """A constraint or a penalty binds its own term, and cannot stop another from undoing it."""
    warnings: list[Warning] = []
    for name, shape in training.shapes.items():
        if shape.spec.sign:
            warnings += order_warnings(name, shape.spec.source, training.design)
    return warnings


def _barely_shrunk(training: Training, fit: Optimum, shrunk: set[str]) -> list[Warning]:
    """A weak penalty leaves a level without claims next to zero, as no penalty would."""
    problem, warnings = fit.problem, list[Warning]()
    if not problem.link.unitless or not problem.family.has_zeros:
        return warnings
    coef = fit.to_design @ uncentre(fit.solution.coef, problem.matrix.centres)
    outcomes = [("no claims", 0, -1)] + [("a claim on every row", 1, 1)] * problem.family.is_chance
    for place, term in enumerate(training.design.terms):
        if term.curves or term.name not in shrunk:
            continue
        effect, cells = term.basis[:-1] @ coef[term.columns], training.encoded.cells[place]
        if np.ptp(effect) < _FAR:
            continue
        assert cells is not None
        for outcome, value, side in outcomes:
            has_other = np.bincount(cells[problem.rows.y != value], minlength=len(effect)) > 0
            usual = np.average(effect[has_other], weights=term.exposure[has_other])
            found = ~has_other & (term.exposure > 0) & (side * (effect - usual) > _FAR)
            if found.any():
                levels = term.cell_levels()
                names = [join_levels(levels[cell]) for cell in np.flatnonzero(found)]
                text = (
                    f"{term.name} has {count(len(names), 'level')} with {outcome}, which the "
                    f"penalty leaves over 10 times from the others' rate: {first_few(names, 10)}. "
                    "The penalty alone sets that rate. Raise alpha, or merge thin levels with "
                    "lump() or group()."
                )
                warnings.append(RatingWarning(text))
    return warnings


def _noise_kept(training: Training, fit: Optimum, dispersion: float) -> list[Warning]:
    """Cross-validation finds one strength for all terms, which is too weak for one of noise."""
    terms, problem, warnings = fit.penalisation.terms, fit.problem, list[Warning]()
    shared = set(terms.term[terms.chosen_by == "cross-validation"])
    if len(shared) < 2 or not problem.link.unitless:
        return warnings
    point = None
    for term in training.design.terms:
        if term.curves or term.name not in shared - set(training.shapes):
            continue
        columns = fit.to_design[term.columns].indices  # one for each level
        if len(columns) < _MANY_LEVELS or not np.ptp(effect := fit.solution.coef[columns]):
            continue
        point = point or fit.fitter.quadratic(fit.solution)
        weight = np.maximum(point.gram.main_diagonal()[columns], 1e-100)
        unshrunk = effect + point.score[columns] / weight
        effect, unshrunk = (x - np.average(x, weights=weight) for x in (effect, unshrunk))
        # Stein's estimate of what the term takes off the squared error of the true prices.
        edf = terms.edf[terms.term == term.name].sum()
        gain = weight @ (effect * (2 * unshrunk - effect)) - 2 * edf * dispersion
        if (spread := np.average(effect**2, weights=weight) ** 0.5) > _MATERIAL and gain < 0:
            text = (
                f"The levels of {term.name} differ by little more than chance, "
                f"yet they move a typical price by {spread:.0%}, because one alpha serves all the "
                "terms. Leave the term out, or give it a strength of its own, with fuse() or as a "
                "random term in a GLMM."
            )
            warnings.append(RatingWarning(text))
    return warnings


def _cut_short(found: Penalisation) -> list[Warning]:
    """Cross-validation cannot judge a strength that leaves a held-out claim no possible mean."""
    if found.cv_results is None:
        return []
    weaker = found.cv_results.deviance[found.cv_results.alpha < found.alpha]
    text = (
        f"Cross-validation stopped at an alpha of {found.alpha:.3g}, because the next gives some "
        "held-out row an impossible mean. The penalty may be far too strong. Use the family's "
        "usual link, or give alpha as a number."
    )
    return [RatingWarning(text)] if len(weaker) and np.isinf(weaker.iloc[0]) else []


def _undone(training: Training, shrunk: set[str]) -> list[Warning]:
    """A free rate for each of a column's values leaves nothing for a penalised term to say."""
    free = {
        v.source.name: v.name
        for term in training.design.terms
        if term.name not in shrunk and term.name not in training.shapes
        if len(term.variables) == 1 and isinstance(v := term.variables[0], Factor)
        if v.edges is None and v.held is None and len(v.levels) >= len(v.values)
    }
    return [
        RatingWarning(
            f"{name} has no effect, because the term {free[shape.spec.source.name]} gives each "
            "level its own rate, with no penalty. Take that term out; after a `.`, subtract it."
        )
        for name, shape in training.shapes.items()
        if not shape.spec.sign and not shape.bendings and shape.spec.source.name in free
    ]


def penalty_text(found: Penalisation, penalty: Penalty) -> str:
    text = f"{penalty._name}, alpha {found.alpha:.4g}"
    text += f", l1_ratio {penalty.l1_ratio:g}" * bool(0 < penalty.l1_ratio < 1)
    text += ", on standardised columns" * bool(penalty.standardize)
    if found.cv_results is not None:
        text += f"; chosen by cross-validation on {folds_text(penalty.cv)}"
        text += f" grouped by {penalty.cv_group}" * (penalty.cv_group is not None)
        if found.alpha == found.cv_results.alpha.min():
            text += ", and the smallest tried"
        elif found.alpha == found.cv_results.alpha.max():
            text += ", and the largest tried, as no other was clearly better"
    return text


def penalty_notes(terms: pd.DataFrame) -> list[str]:
    texts = [
        "A penalty makes ordinary standard errors invalid, so the penalised terms have no z or "
        "p-value. The other terms' errors take the penalties as given. Parameters are counted as "
        "effective degrees of freedom (edf)."
    ] * (not terms.empty)
    for kinds, caveat in _CAVEATS.items():
        if names := terms.term[terms.penalty.astype(str).str.contains(kinds)].unique().tolist():
            texts.append(f"These terms {caveat}: {first_few(names)}.")
    return texts
