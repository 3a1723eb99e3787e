"""Smooth terms of two variables: a curve for each level of a factor, and a surface.

In the design each is an ordinary interaction of splines, so a plan holds it exactly.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._distributed import combine, each, gather
from glmrate._threads import blocks
from glmrate.data.columns import Labels
from glmrate.data.quantiles import few_values
from glmrate.data.table import Table
from glmrate.design.column_blocks import Piece
from glmrate.design.curves import Curve
from glmrate.design.design import Design
from glmrate.design.factors import MISSING_ADVICE, Factor
from glmrate.design.formula.parser import Terms
from glmrate.design.formula.penalised import CrossedSpec, SmoothSpec
from glmrate.design.formula.specs import FactorSpec, PenalisedSpec, Spec, SplineSpec
from glmrate.design.penalised.splines import at_reference, bends, curve_steps, slopes, steps_within
from glmrate.design.terms import Rows, Term, are_few
from glmrate.errors import DataError, count, first_few

_MOST_CURVES = 50  # each has a strength to choose
_LEAST_VALUES = 4  # as many as a cubic has coefficients
_COLLINEAR = 0.999
_SAMPLE = 20_000
_FEW_COLUMNS = 64  # beyond this, curves by level are kept as codes times values


@dataclass(frozen=True)
class Bending:
    """One of a term's penalties, on the squares of `root` @ its coefficients at `places`."""

    name: str  # the level, or the number along which a surface bends
    places: np.ndarray
    root: sparse.csr_array
    n_lines: int = 0  # of a curve: 1 if a straight line is free


def written_out(
    terms: Terms, table: Table, allow_missing: bool
) -> tuple[Terms, dict[int, CrossedSpec]]:
    """Each such term as a pair of variables, and their places.

    Curves by level all pass through one point, so the levels get a term too if they have none.
    """
    written: list[tuple[Spec, ...]] = []
    pairs: dict[int, CrossedSpec] = {}
    for term in terms.terms:
        if not isinstance(spec := term[0], CrossedSpec):
            written.append(term)
            continue
        second, is_line_enough = spec.second, False
        if type(second) is Spec:
            second, is_line_enough = _as_factor(spec, table, allow_missing)
        alone = [other[0] for other in (*terms.terms, *written) if len(other) == 1]
        is_random = second.source.name in terms.random
        if not (isinstance(second, SmoothSpec) or is_random) and not any(
            _has_levels_of(other, second, is_line_enough) for other in alone
        ):
            written.append((second,))
        pairs[len(written)] = spec
        written.append((spec.first, second))
    return replace(terms, terms=written), pairs


def _as_factor(spec: CrossedSpec, table: Table, allow_missing: bool) -> tuple[Spec, bool]:
    """A bare column as levels, and whether a linear term gives each of them its own rate."""
    by = spec.second
    column = each(by.source.evaluate, table, allow_missing=allow_missing, advice=MISSING_ADVICE)
    if combine(isinstance, any, column, Labels):
        return by, True
    values = few_values(column.astype(np.float64), _MOST_CURVES)
    if values is None:
        raise DataError(
            f"{spec.name} would need a curve for each of more than {_MOST_CURVES} values of "
            f"{by.name!r}. Write by=band({by.source.text}, 4), or for a surface, "
            f"smooth({spec.source.text}, {by.source.text})."
        )
    return FactorSpec(f"C({by.source.text})", by.source), len(values) <= 2


def _has_levels_of(other: Spec, by: Spec, is_line_enough: bool) -> bool:
    """Whether the term `other` already rates by the levels of `by`, as the user wants them."""
    if other.source.name != by.source.name or isinstance(other, SmoothSpec | SplineSpec):
        return False
    if other.name == by.name or not isinstance(by, FactorSpec):
        return True
    if type(other) is Spec:
        return is_line_enough or bool(by.regroupings and not by.bands)
    return not isinstance(other, PenalisedSpec) or not isinstance(other.inner, SplineSpec)


def learn_crossed(
    spec: CrossedSpec, design: Design, place: int, rows: Rows, earlier: Mapping[str, Any]
) -> tuple[Term, sparse.csr_array, tuple[Bending, ...]]:
    """The term, its columns × the coefficients that it is fitted in, and their penalties.

    `earlier` names the penalised terms so far. A number that one of those smooths is left to it.
    """
    named, old = {variable.name: variable for variable in design.variables}, design.terms[place]
    variables = [named[variable.name] for variable in old.variables]
    every = np.arange(len(old.cells))[None]
    term = Term(variables, old.cells, old.exposure, every, label=spec.name)
    smoothed = {
        curve.source.name
        for other in design.terms
        if other.name in earlier and isinstance(earlier[other.name].spec, SmoothSpec)
        for curve in other.curves
    }
    if term.factors:
        return term, *_by_level(term, rows, term.curves[0].source.name in smoothed)
    _refuse_collinear(term, rows)
    return term, *_surface(term, [curve.source.name in smoothed for curve in term.curves])


def _by_level(
    term: Term, rows: Rows, is_departure: bool
) -> tuple[sparse.csr_array, tuple[Bending, ...]]:
    """Departures from a common curve are shrunk to nothing, and whole curves to straight lines.

    A level has only the steps that its own rows reach, so its curve levels off beyond them.
    """
    (curve,), (factor,) = term.curves, term.factors
    if len(factor.levels) > _MOST_CURVES:
        raise DataError(
            f"{term.name} has {len(factor.levels):,} levels, and may have {_MOST_CURVES}. Use "
            "lump() or group() inside by=."
        )
    knots, steps = curve.knots or [], curve_steps(curve)
    each_level = sparse.eye_array(len(factor.levels), format="csr")
    parts, bendings, start = [], [], 0
    for level, (low, high) in enumerate(_ranges(term, curve, factor, rows)):
        own = steps_within(knots, low, high)
        root = slopes(knots)[own] if is_departure else bends(knots)[own[:-1]]
        places, name = start + np.arange(len(own)), str(factor.levels[level])
        bendings.append(Bending(name, places, root[:, own], int(not is_departure)))
        parts.append(sparse.kron(each_level[:, [level]], steps[:, own]))
        start += len(own)
    if curve.has_missing and not is_departure:  # one effect for all, as some levels may have none
        parts.append(sparse.kron(np.ones((len(factor.levels), 1)), steps[:, [-1]]))
    return sparse.csr_array(sparse.hstack(parts)), tuple(bendings)


def _ranges(term: Term, curve: Curve, factor: Factor, rows: Rows) -> np.ndarray:
    """The least and the greatest value in each level, which must have enough for a curve."""

    def ends(codes: np.ndarray, x: np.ndarray) -> pd.DataFrame:
        pairs = pd.DataFrame({"level": codes, "x": x}).dropna().drop_duplicates()
        by_level = pairs.sort_values("x").groupby("level")
        return pd.concat([by_level.head(_LEAST_VALUES), by_level.tail(1)])

    seen = pd.concat(gather(ends, rows[factor.name], rows[curve.name]))
    found = seen.groupby("level").x.agg(["min", "max", "nunique"])
    found, least = found.reindex(range(len(factor.levels))), min(_LEAST_VALUES, seen.x.nunique())
    if thin := [factor.levels[i] for i in np.flatnonzero(~(found["nunique"] >= least))]:
        raise DataError(
            f"{term.name} has too few distinct values of {curve.source.name!r} for a curve in "
            f"{count(len(thin), 'level')} of {factor.source.name!r}: {first_few(thin)}. Each needs "
            f"{least}. Merge thin levels with lump() or group() inside by=."
        )
    return found[["min", "max"]].to_numpy()


def _surface(term: Term, smoothed: list[bool]) -> tuple[sparse.csr_array, tuple[Bending, ...]]:
    """A tensor product of splines, less the effect of each number alone that is `smoothed`.

    A missing number stands at its mean, and has one coefficient of its own.
    """
    margins, to_columns, roots = [], [], []
    for curve in term.curves:
        size = len(curve.means)
        steps = np.tri(size, size - 1, -1)
        margins.append(np.column_stack([np.ones(size), steps - curve.means @ steps]))
        to_columns.append(np.vstack([np.eye(size), *[curve.means] * curve.has_missing]))
        roots.append(bends(curve.knots or []) @ np.diff(np.eye(size), axis=0))
    sizes = [len(margin) for margin in margins]
    kept = np.ones(sizes, dtype=bool)
    kept[:, 0], kept[0, :] = not smoothed[0], not smoothed[1]
    kept[0, 0] = False
    grid = np.kron(*margins)[:, kept.ravel()]
    along = np.kron(roots[0], np.eye(sizes[1])), np.kron(np.eye(sizes[0]), roots[1])
    bendings = tuple(
        Bending(curve.source.name, np.arange(grid.shape[1]), _without_rounding(root @ grid))
        for curve, root in zip(term.curves, along, strict=True)
    )
    basis = np.kron(*to_columns) @ grid
    basis -= np.kron(*map(at_reference, term.curves)) @ basis
    cells = np.indices([len(own) for own in to_columns]).reshape(2, -1)
    for axis, curve in enumerate(term.curves):
        if curve.has_missing and not smoothed[axis]:
            basis = np.column_stack([basis, cells[axis] == sizes[axis]])
    return sparse.csr_array(basis), bendings


def _without_rounding(matrix: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(np.where(np.abs(matrix) > 1e-14, matrix, 0.0))


def _refuse_collinear(term: Term, rows: Rows) -> None:
    """By ranks, since a number and its logarithm lie along one curve too."""

    def glimpse(x: np.ndarray, z: np.ndarray) -> pd.DataFrame:
        step = len(x) // _SAMPLE + 1
        return pd.DataFrame({"x": x[::step], "z": z[::step]})

    x, z = term.curves
    ranks = pd.concat(gather(glimpse, rows[x.name], rows[z.name])).dropna().rank()
    if abs(correlation := ranks.corr().iloc[0, 1]) > _COLLINEAR:
        raise DataError(
            f"{term.name} needs two numbers that vary apart, but {x.source.name!r} and "
            f"{z.source.name!r} are collinear, with a rank correlation of {correlation:.4f}. The "
            f"rows lie along one line of the surface, so write smooth({x.source.text})."
        )


def crossed_pieces(
    term: Term, basis: sparse.csr_array, columns: np.ndarray, rows: Rows
) -> Iterator[Piece]:
    """The term's part of the model matrix, in the coefficients of `basis`."""
    first, second = (pd.factorize(rows[v.name], use_na_sentinel=False) for v in term.variables)
    codes, keys = pd.factorize(first[0] * len(second[1]) + second[0])
    one = sparse.csr_array(np.ones((1, 1)))
    if are_few(len(keys), len(codes)):
        values = first[1][keys // len(second[1])], second[1][keys % len(second[1])]
        distinct = {v.name: own for v, own in zip(term.variables, values, strict=True)}
        at_codes = sparse.csr_array(_values(term, basis, distinct).T)
        yield Piece(term.name, columns, at_codes, codes.astype(np.int16), coupled=True)
    elif term.factors and len(columns) > _FEW_COLUMNS:
        yield from _step_pieces(term, basis, columns, rows)
    else:
        for place, column in enumerate(_values(term, basis, rows)):
            yield Piece(term.name, columns[place : place + 1], one, None, column)


def _values(term: Term, basis: sparse.csr_array, rows: Rows) -> np.ndarray:
    """Coefficients × rows."""
    cells, n_rows = term.locate(rows), len(rows[term.curves[0].name])
    by_cell = basis.toarray().reshape(len(term.cells), term.curve_width, -1)
    values = np.empty((basis.shape[1], n_rows))
    for cell, own in enumerate(by_cell):
        places = np.arange(n_rows) if cells is None else np.flatnonzero(cells == cell)
        for block in blocks(len(places)):
            values[:, places[block]] = own.T @ term.curve_columns(rows, places[block])
    return values


def _step_pieces(
    term: Term, basis: sparse.csr_array, columns: np.ndarray, rows: Rows
) -> Iterator[Piece]:
    """A piece for each step, whose values all the levels that have that step share."""
    by_cell = basis.toarray().reshape(len(term.cells), term.curve_width, -1)
    has = by_cell.any(axis=1)  # levels × coefficients
    shapes = by_cell[has.argmax(axis=0), :, np.arange(len(columns))]
    steps, step_of = np.unique(shapes, axis=0, return_inverse=True)
    for step, values in enumerate(steps @ term.curve_columns(rows)):
        own = step_of.ravel() == step
        levels = sparse.csr_array(1.0 * has[:, own])
        yield Piece(term.name, columns[own], levels, term.locate(rows), values, coupled=True)
