"""One AutoGLM fit: screen the variables, search, balance, and write up what was chosen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate.design.build import BaseLevels, set_bases
from glmrate.design.column_blocks import Piece
from glmrate.design.design import Design
from glmrate.design.effects import Effects
from glmrate.design.formula.parser import Terms
from glmrate.design.formula.specs import Spec
from glmrate.design.screening import identifier_warning, is_constant, leak_warning
from glmrate.engine.auto.grids import TableLayout
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.newton import Control
from glmrate.engine.glm.nuisance import estimate_power
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.matrix.cells import distinct_rows
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.penalised.folds import Folds
from glmrate.errors import RatingWarning
from glmrate.models.auto.candidates import Candidate, candidate_of, read_directions
from glmrate.models.auto.sampling import deal, usual_volume
from glmrate.models.auto.tables import build_design
from glmrate.models.auto.to_formula import formula_terms
from glmrate.models.auto.warnings import (
    RiskClass,
    base_rate_findings,
    class_warnings,
    unfollowed_classes,
    volume_warnings,
)
from glmrate.models.auto.zigzags import zigzag
from glmrate.models.base.formula import Training
from glmrate.models.base.response import rate_form, require_claims
from glmrate.models.base.splitters import read_folds
from glmrate.models.base.warnings import order_warnings

if TYPE_CHECKING:
    from glmrate.engine.auto.joint import JointFit
    from glmrate.engine.auto.scores import Sample
    from glmrate.engine.auto.sizes import Sized

_ODD = 1e-4  # a row that counts for less has no say in Tweedie's power either
_THREADS_FROM = 100_000  # rows; with fewer, threads would mostly wait for each other


@dataclass(frozen=True)
class Settings:
    interactions: int
    three_way: int
    max_cells: int | None
    monotone: Any
    cv: Any
    cv_group: str | None
    seed: int
    base_levels: BaseLevels
    estimates_power: bool
    threads: int


@dataclass(frozen=True)
class AutoFit:
    family: Family  # with the power as it was estimated
    design: Design
    coef: np.ndarray
    ranking: pd.DataFrame
    formula: str
    size_path: pd.DataFrame
    crossed: list[tuple[str, ...]]
    zigzags: dict[str, str]
    left_out: dict[str, str]
    kept_together: str
    actual: float
    expected: float
    deviance: float
    null_deviance: float
    dispersion: float
    warnings: list[Warning]
    notes: list[str]


def fit_auto(
    training: Training,
    terms: Terms,
    family: Family,
    link: Link,
    settings: Settings,
    report: Callable[[str], object],
) -> AutoFit:
    experience = training.experience
    rows = rate_form(experience, family, training.encoded.offset)
    require_claims(rows, family, experience.name)
    candidates, left_out, warnings = _screen(training, terms, settings)
    problem = Problem(CodedMatrix([], len(rows)), rows, family, link)
    family, sized, together, unfollowed = _search(training, problem, candidates, settings, report)
    tables = sized.tables

    settled = _settled_bases(candidates, terms, settings.base_levels, training)
    design, coef = build_design(tables, candidates, experience.volume, training.design, settled)
    effects = Effects.of(design, coef, True)
    eta = effects.linear_predictor(design.encode(experience.table))
    if family.is_chance and experience.exposure is not None:
        eta += np.log(experience.exposure)
    coef[0] = _balancing_intercept(rows, link, eta)
    mu = link.inverse(eta + coef[0])
    actual, expected = rows.weight * rows.y, rows.weight * mu
    from_one_row, notes = base_rate_findings(actual, expected)
    warnings += from_one_row + volume_warnings(experience.volume, actual, expected)
    warnings += class_warnings(unfollowed, actual, expected)

    names = [candidate.factor.name for candidate in candidates]
    used = {names[place] for grid in tables for place in grid.variables}
    for place, name in enumerate(names):
        if name not in used:
            is_cut = place in sized.cut
            left_out[name] = "no room within max_cells" if is_cut else "no gain on held-out rows"
    path = pd.DataFrame(sized.path, columns=["cells", "tables", "cv_deviance"])
    path["chosen"] = path["cells"] == sum(grid.size for grid in tables)
    return AutoFit(
        family=family,
        design=design,
        coef=coef,
        ranking=_ranking(design, list(tables), names, sized.gains),
        formula=_formula(training, terms, family, rows, sized.plain, candidates),
        size_path=path,
        crossed=[tuple(names[i] for i in grid.variables) for grid in tables if len(grid.axes) > 1],
        zigzags=_zigzags(effects, list(tables), names),
        left_out=left_out,
        kept_together=together,
        actual=float(rows.weight @ rows.y),
        expected=float(rows.weight @ mu),
        deviance=family.deviance(rows, mu),
        null_deviance=fit_baseline(rows, family, link).deviance,
        dispersion=_dispersion(family, rows, mu, design.width),
        warnings=warnings,
        notes=notes,
    )


def _screen(
    training: Training, terms: Terms, settings: Settings
) -> tuple[list[Candidate], dict[str, str], list[Warning]]:
    """The variables to search, why the others are left out, and the warnings."""
    variables, specs = training.design.variables, {spec.name: spec for spec in terms.variables}
    directions = read_directions(settings.monotone, variables)
    candidates, left_out, texts = [], {}, []
    for variable in variables:
        name = variable.name
        rows = training.encoded.rows[name]
        if is_constant(rows):
            left_out[name] = "constant"
        elif text := identifier_warning(variable, rows, type(specs[name]) is Spec):
            left_out[name] = "identifier"
            texts.append(text)
        else:
            direction, bases = directions.get(name, 0), settings.base_levels
            found = candidate_of(variable, specs[name], training, direction, bases)
            is_reported = any(f"Column {name!r}" in str(warning) for warning in training.warnings)
            text = leak_warning(found.factor.name, found.bins, found.ordered, training.experience)
            candidates.append(replace(found, is_leak=bool(text) or is_reported))
            if text and not is_reported:
                texts.append(text)
    warnings: list[Warning] = [RatingWarning(text) for text in texts]
    for variable in (variable for variable in variables if variable.name in directions):
        own, way = variable.source, directions[variable.name]
        alike = [v.name for v in variables if v.source.text == own.text]
        agreeing = [name for name in alike if directions.get(name) == way]
        warnings += order_warnings(variable.name, own, training.design, agreeing)
    return candidates, left_out, warnings


def _search(
    training: Training,
    problem: Problem,
    candidates: list[Candidate],
    settings: Settings,
    report: Callable[[str], object],
) -> tuple[Family, "Sized", str, list[RiskClass]]:
    """The family, the plan, the folds' rule, and the classes that the fit does not follow."""
    from glmrate.engine.auto.scores import Sample
    from glmrate.engine.auto.search import Variable, choose_tables
    from glmrate.engine.auto.sizes import size_plans

    n_rows, rated = len(problem.rows), [training.encoded.rows[c.factor.name] for c in candidates]
    alike = distinct_rows(n_rows, rated, sort=True)[1]
    asked = Folds(
        0, None, settings.cv_group, settings.seed, "Lower cv, or fit a plain GLM with few terms."
    )
    asked = read_folds(asked, settings.cv, training.experience, sort=True)
    dealt = deal(problem.rows, alike, asked)
    rows, bins = problem.rows[dealt.order], [c.bins[dealt.order] for c in candidates]
    rows = replace(rows, weight=usual_volume(rows.weight))
    volume = usual_volume(training.experience.volume)
    threads = settings.threads if n_rows >= _THREADS_FROM else 1
    sample = Sample(rows, bins, dealt.risks, problem.family, problem.link, threads)
    variables, zones = [], {}
    for place, candidate in enumerate(candidates):
        shape = training.shapes.get(candidate.factor.name)
        layout = (shape.basis, shape.roughness) if shape and shape.roughness is not None else None
        variables.append(Variable(candidate.axis(place), candidate.scales(volume), layout))
        if groups := shape and getattr(shape.spec, "groups", None):
            zones[place] = groups
    intercept = _first_intercept(sample)
    if settings.estimates_power:
        first = choose_tables(sample, variables, intercept, (0, 0), report).fit
        sample = replace(sample, family=_with_power(problem, first, intercept))
    limits = settings.interactions, settings.three_way
    choice = choose_tables(sample, variables, intercept, limits, report)
    report("fusing")
    sized = size_plans(choice, variables, dealt.fold_of, settings.max_cells, zones)
    unfollowed = unfollowed_classes(*choice.fit.scores.in_full(choice.fit.eta), bins, candidates)
    return sample.family, sized, dealt.kept_together, unfollowed


def _first_intercept(sample: "Sample") -> float:
    """From a start that one huge loss had set, that loss would pass for a typical claim."""
    from glmrate.engine.auto.scores import without_largest

    rows = sample.rows
    if not sample.family.is_chance:
        rows = replace(rows, y=without_largest(rows.weight * rows.y) / rows.weight)
    return fit_baseline(rows, sample.family, sample.link).intercept


def _with_power(problem: Problem, fit: "JointFit", intercept: float) -> Family:
    """The family at the power that suits this fit."""
    rows = replace(fit.sample.rows, offset=fit.eta - intercept)[fit.scores.kept > _ODD]
    constant = Piece("", np.array([0]), sparse.csr_array(np.ones((1, 1))))
    known = replace(problem, matrix=CodedMatrix([constant], len(rows)), rows=rows)
    return estimate_power(known, Control(), None)[0].family


def _zigzags(effects: Effects, grids: list[TableLayout], names: list[str]) -> dict[str, str]:
    found = {}
    for grid, term, table in zip(grids, effects.design.terms, effects.tables, strict=True):
        ordered = grid.axes[0].ordered if len(grid.axes) == 1 else 0
        if way := zigzag(table[0, :ordered], term.exposure[:ordered]):
            found[names[grid.variables[0]]] = way
    return found


def _settled_bases(
    candidates: list[Candidate], terms: Terms, base_levels: BaseLevels, training: Training
) -> set[int]:
    """Set the bases that the user chose, and give the places of those variables."""
    written = {spec.name for spec in terms.variables if getattr(spec, "base", None) is not None}
    if base_levels == "first":
        for candidate in candidates:
            if candidate.factor.name not in written:
                candidate.factor.base = 0
        return set(range(len(candidates)))
    chosen = base_levels if isinstance(base_levels, Mapping) else {}
    factors = [candidate.factor for candidate in candidates]
    set_bases(chosen, {factor.name: factor for factor in factors}, written, training.table)
    return {
        place
        for place, factor in enumerate(factors)
        if factor.name in written or chosen.keys() & {factor.name, *factor.source.columns}
    }


def _balancing_intercept(rows: Observations, link: Link, eta: np.ndarray) -> float:
    """The intercept at which the expected total is the actual one."""
    from scipy import optimize

    actual = rows.weight @ rows.y
    if link.name == "log":
        return float(np.log(actual / (rows.weight @ np.exp(eta - eta.max()))) - eta.max())

    def excess(intercept: float) -> float:
        with np.errstate(over="ignore"):
            return float(rows.weight @ link.inverse(eta + intercept) - actual)

    flat = float(link.link(np.array([actual / rows.weight.sum()]))[0])
    return optimize.brentq(excess, flat - eta.max() - 1, flat - eta.min() + 1, xtol=1e-14)


def _dispersion(family: Family, rows: Observations, mu: np.ndarray, n_parameters: int) -> float:
    """Pearson's estimate, or 1 for counts."""
    if not family.has_dispersion:
        return 1.0
    spare = len(rows) - n_parameters
    return float(np.sum(family.pearson_residuals(rows, mu) ** 2) / spare) if spare > 0 else np.nan


def _ranking(
    design: Design, grids: list[TableLayout], names: list[str], gains: dict[tuple[int, ...], float]
) -> pd.DataFrame:
    saved = np.array([gains.get(grid.variables, 0.0) for grid in grids])
    columns = {
        "term": np.array([":".join(names[i] for i in grid.variables) for grid in grids], object),
        "deviance_saved": saved,
        "share": np.maximum(saved, 0) / (np.maximum(saved, 0).sum() or 1),
        "cells": np.array([len(term.cells) for term in design.terms], int),
        "table": np.array([term.name for term in design.terms], object),
    }
    order = np.argsort(-saved, kind="stable")
    return pd.DataFrame({name: values[order] for name, values in columns.items()})


def _formula(
    training: Training,
    terms: Terms,
    family: Family,
    rows: Observations,
    tables: dict[TableLayout, np.ndarray],
    candidates: list[Candidate],
) -> str:
    outcomes = [rows.y > 0, *[rows.y < 1] * family.is_chance]
    parts = formula_terms(tables, candidates, training.experience.volume, outcomes)
    parts += [f"offset({offset.text})" for offset in terms.offsets]
    response = training.roles.response
    return (f"{response.text} ~ " if response else "") + (" + ".join(parts) or "1")
