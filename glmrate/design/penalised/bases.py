"""Learning a design that has penalised terms, and the coefficients that each is fitted in."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glmrate._distributed import Distributed, combine, each, gather
from glmrate.data.bands import equal_exposure_edges, fine_edges
from glmrate.data.columns import Labels
from glmrate.data.quantiles import around_shares, distinct_values, few_values
from glmrate.data.table import Table
from glmrate.data.value_counts import condensed, pooled
from glmrate.data.values import as_written
from glmrate.design.curves import Curve
from glmrate.design.dask_summaries import learn_spline
from glmrate.design.design import Design, Encoded
from glmrate.design.factors import MISSING_ADVICE, Factor
from glmrate.design.formula.parser import Terms
from glmrate.design.formula.penalised import FuseSpec, SmoothSpec, SpatialSpec
from glmrate.design.formula.specs import FactorSpec, PenalisedSpec, Spec, SplineSpec
from glmrate.design.penalised import crossed
from glmrate.design.penalised.crossed import Bending
from glmrate.design.penalised.ordering import level_steps, natural_order
from glmrate.design.penalised.splines import bends, curve_steps, smooth_knots
from glmrate.design.terms import Term, Variable
from glmrate.design.territories import learn_territories
from glmrate.errors import DataError, FormulaError, first_few

_MOST_COEFFICIENTS = 1_200  # of a map: their Gram matrix is dense
_PULL = 0.01  # towards the overall rate, against 1 towards each neighbour
_MOST_LEVELS = 1_000  # in a row: their steps have a dense Gram matrix
_MOST_BANDS = 100  # that a fused number starts with
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class PenalisedBasis:
    """How one penalised term is fitted: `basis` takes its coefficients to its levels or columns.

    The penalty or the constraint acts on the first `n_penalised`; any other prices missing values.
    """

    spec: PenalisedSpec
    variable: Variable
    basis: sparse.csr_array
    n_penalised: int
    roughness: sparse.csr_array | None = None  # the penalty is on the squares of these rows
    ranks: np.ndarray | None = None  # of the levels, if the coefficients are steps between them
    has_order: bool = True  # of its own, before the data rank its levels
    bendings: tuple[Bending, ...] = ()  # in place of `roughness`, where there are several

    @property
    def is_surface(self) -> bool:
        return isinstance(getattr(self.spec, "second", None), SmoothSpec)

    def ranked(self, ranks: np.ndarray) -> "PenalisedBasis":
        basis = level_steps(ranks, self.variable.exposure)
        return replace(
            self, basis=basis, n_penalised=max(ranks.max(), 0), ranks=ranks, roughness=None
        )


def learn_penalised(
    terms: Terms,
    table: Table,
    exposure: np.ndarray,
    learn: Callable[[Terms], tuple[Design, Encoded]],
    *,
    allow_missing: bool,
) -> tuple[Design, Encoded, dict[str, PenalisedBasis]]:
    """`learn` learns the design with an ordinary variable in the place of each penalised one."""
    specs = [spec for spec in terms.variables if isinstance(spec, PenalisedSpec)]
    if not specs:
        return *learn(terms), {}
    _refuse_misplaced(terms)
    terms, pairs = crossed.written_out(terms, table, allow_missing)
    specs = [spec for spec in terms.variables if isinstance(spec, PenalisedSpec)]
    plain = {spec.name: _plain(spec, table, exposure, allow_missing) for spec in specs}
    ordinary = [tuple(plain.get(spec.name, spec) for spec in term) for term in terms.terms]
    design, encoded = learn(replace(terms, terms=ordinary, shaped=tuple(plain)))
    variables, shapes = {variable.name: variable for variable in design.variables}, {}
    for spec in specs:
        variable, rows = variables[spec.name], encoded.rows[spec.name]
        if isinstance(variable, Factor):
            shapes[spec.name] = _factor_basis(spec, variable, rows, table)
        elif isinstance(spec, SmoothSpec):
            whole = learn_spline(plain[spec.name], rows, exposure, needs_constant=True)
            shapes[spec.name] = _curve_basis(spec, whole)
        else:
            shapes[spec.name] = _curve_basis(spec, variable)
    design = with_variables(design, [shape.variable for shape in shapes.values()])
    alone = {term.name for term in design.terms}
    shapes = {name: shape for name, shape in shapes.items() if name in alone}
    for place, spec in pairs.items():
        term, basis, bendings = crossed.learn_crossed(spec, design, place, encoded.rows, shapes)
        design = replace(design, terms=[*design.terms[:place], term, *design.terms[place + 1 :]])
        size = 1 + max(int(bending.places[-1]) for bending in bendings)
        shapes[spec.name] = PenalisedBasis(spec, term.curves[0], basis, size, bendings=bendings)
    return design, encoded, shapes


def with_variables(design: Design, variables: list[Variable]) -> Design:
    """A copy of the design with other forms of some variables, each of which is a term alone."""
    new = {variable.name: variable for variable in variables}
    terms = [_alone(new[t.name], t) if t.name in new else replace(t) for t in design.terms]
    return replace(design, variables=[new.get(v.name, v) for v in design.variables], terms=terms)


def with_every_cell(design: Design, but: Collection[str]) -> Design:
    """A column for every cell with data, base or not, so that a penalty treats all alike.

    Cells without data are listed too. They have no column, and so no effect of their own.
    """
    terms = [
        replace(term)
        if term.name in but or not term.factors or term.held is not None
        else _full(term)
        for term in design.terms
    ]
    return replace(design, terms=terms)


def _full(term: Term) -> Term:
    sizes = [len(factor.levels) for factor in term.factors]
    if math.prod(sizes) > _MOST_CELLS:
        raise DataError(
            f"{term.name} has {math.prod(sizes):,} cells, and a penalised interaction may have "
            f"{_MOST_CELLS:,}. lump() or group() the levels of its factors."
        )
    seen = np.ravel_multi_index(tuple(term.cells.T), sizes)
    exposure, columns = np.zeros(math.prod(sizes)), np.full(math.prod(sizes), -1)
    exposure[seen], columns[seen] = term.exposure, np.arange(len(seen))
    return Term(
        term.variables, np.indices(sizes).reshape(len(sizes), -1).T, exposure, columns[None]
    )


def _alone(variable: Variable, old: Term) -> Term:
    if isinstance(variable, Curve):
        return replace(old, variables=[variable])
    levels = np.arange(len(variable.levels))
    columns = np.where(levels == variable.base, -1, levels - (levels > variable.base))
    return Term([variable], levels[:, None], variable.exposure, columns[None])


def _refuse_misplaced(terms: Terms) -> None:
    for term in terms.terms:
        for spec in term:
            if isinstance(spec, PenalisedSpec) and len(term) > 1:
                raise FormulaError(
                    f"{spec.name} cannot be part of an interaction. Keep it as a term of its own, "
                    "and shrink an interaction of ordinary terms with penalty=."
                )
            if isinstance(spec, PenalisedSpec) and not terms.intercept:
                raise FormulaError(f"{spec.name} needs the intercept. Take out the `- 1` or `0 +`.")


def _plain(spec: PenalisedSpec, table: Table, exposure: np.ndarray, allow_missing: bool) -> Spec:
    name, source = spec.name, spec.source
    if isinstance(spec, SmoothSpec):
        x = source.numbers(table, allow_missing=allow_missing, advice=MISSING_ADVICE)
        return SplineSpec(name, source, inner_knots=smooth_knots(x, spec.df), spans_constant=True)
    if type(spec.inner) is not Spec or type(spec) is PenalisedSpec:
        return replace(spec.inner, name=name)
    if not isinstance(spec, FuseSpec) or spec.ordered is False:
        return FactorSpec(name, source)
    column = each(
        source.evaluate, table, allow_missing=allow_missing, advice=MISSING_ADVICE, as_levels=True
    )
    if combine(isinstance, any, column, Labels):
        (column,), _ = pooled([column])
        if column.doubt:
            raise DataError(f"Column {source.name!r} {column.doubt}, or write fuse(C(...)).")
        return FactorSpec(name, source)
    return FactorSpec(name, source, bands=_fused_edges(each(as_written, column), exposure))


def _fused_edges(x: Any, exposure: np.ndarray) -> list[float]:
    """Infinity, such as an unlimited cover, has a band of its own."""
    ends = np.concatenate(gather(_ends, x))
    finite = ends[np.isfinite(ends)]
    if not np.isinf(ends).any():
        return _fine_edges(x, exposure)
    edges = _fine_edges(each(np.where, np.isinf(x), np.nan, x), exposure) if len(finite) else []
    below = [float(finite.min())] if len(finite) and -np.inf in ends else []
    top = np.unique(ends[~np.isnan(ends)])[-2:]
    return below + edges + (fine_edges(top, np.ones(len(top)), 2) if np.inf in ends else [])


def _ends(x: np.ndarray) -> np.ndarray:
    """The least and the greatest value, of all and of the finite ones."""
    own = (x[~np.isnan(x)], x[np.isfinite(x)])
    return np.array([end for some in own if len(some) for end in (some.min(), some.max())])


def _fine_edges(x: np.ndarray, exposure: np.ndarray) -> list[float]:
    """Half by exposure and half by distinct values, so that a thin tail has bands too."""
    if isinstance(x, Distributed):
        return _distributed_fine_edges(x, exposure)
    known = ~np.isnan(x)
    values, places = np.unique(x[known], return_inverse=True)
    if len(values) <= _MOST_BANDS:
        return values[1:].tolist()
    volume = np.bincount(places, exposure[known])
    return equal_exposure_edges(values, volume + volume.mean(), _MOST_BANDS)


def _distributed_fine_edges(x: Any, exposure: Any) -> list[float]:
    if (few := few_values(x, _MOST_BANDS)) is not None:
        return few[1:].tolist()
    values = distinct_values(x)
    mean = exposure @ ~np.isnan(x) / len(values)
    both = each(np.append, x, values), each(np.append, exposure, mean * np.ones_like(values))
    return equal_exposure_edges(*around_shares(*both, _MOST_BANDS), _MOST_BANDS)


def _curve_basis(spec: PenalisedSpec, curve: Curve) -> PenalisedBasis:
    basis = curve_steps(curve)
    roughness = bends(curve.knots or []) if isinstance(spec, SmoothSpec) else None
    return PenalisedBasis(spec, curve, basis, basis.shape[1] - curve.has_missing, roughness)


def _factor_basis(
    spec: PenalisedSpec, factor: Factor, codes: np.ndarray, table: Table
) -> PenalisedBasis:
    if isinstance(table, Distributed) and (factor.edges is None or isinstance(spec, SpatialSpec)):
        names = [*factor.source.columns, *getattr(spec, "other_columns", ())]
        table = condensed({name: table.column(name) for name in names})[0]
        codes = factor.encode(table, allow_missing=True)[0]
    if isinstance(spec, SpatialSpec):
        territories, pairs = learn_territories(spec, factor, codes, table)
        basis = map_basis(pairs, territories.exposure)
        roughness = map_roughness(pairs, territories.exposure) @ basis
        return PenalisedBasis(spec, territories, basis, basis.shape[1], roughness)
    size = len(factor.levels)
    if size > _MOST_LEVELS:
        raise DataError(
            f"{spec.name} has {size:,} levels, and may have {_MOST_LEVELS:,}. Use band() or lump() "
            "inside it, or spatial() for territories."
        )
    ordered = True if spec.sign else getattr(spec, "ordered", None)
    ranks = None if ordered is False else natural_order(factor, table, read_text=bool(ordered))
    if ranks is None and ordered:
        raise DataError(
            f"{spec.name} needs levels that have an order, but those of {factor.source.name!r} are "
            f"unordered: {first_few(factor.levels)}. Make the column an ordered categorical, as in "
            "pd.Categorical(x, categories=[...], ordered=True), and group only neighbouring levels."
        )
    # Levels with no order are first fitted with a ridge, which ranks them by credible experience.
    each = sparse.eye_array(size, format="csr")
    shape = PenalisedBasis(spec, factor, each, size, each, has_order=ranks is not None)
    return shape if ranks is None else shape.ranked(ranks)


def map_roughness(pairs: np.ndarray, exposure: np.ndarray) -> sparse.csr_array:
    """A row for each pair's difference, then one for each territory's own effect.

    A territory without data has no pull of its own, so it lies exactly at its neighbours' mean.
    An island has the overall rate as its one neighbour.
    """
    from scipy.sparse.csgraph import connected_components

    links, each = _links(pairs, len(exposure)), sparse.eye_array(len(exposure), format="csr")
    part = connected_components(links, directed=False)[1]
    adrift = (np.bincount(part, exposure)[part] == 0) | (links.sum(axis=1) == 0)
    pull = np.where(adrift, 1.0, _PULL * (exposure > 0))
    differences = each[pairs[:, 0]] - each[pairs[:, 1]]
    return sparse.vstack([differences, sparse.diags_array(np.sqrt(pull))], "csr")


def map_basis(pairs: np.ndarray, exposure: np.ndarray) -> sparse.csr_array:
    """Territories × coefficients: one each, or on a large map, blurred patches of neighbours."""
    size = len(exposure)
    basis = each = sparse.eye_array(size, format="csr")
    if size <= _MOST_COEFFICIENTS:
        return basis
    links = _links(pairs, size)
    while (excess := basis.shape[1] - _MOST_COEFFICIENTS) > 0:
        patch_of = _pair_off(sparse.csr_array(basis.T @ links @ basis), exposure @ basis, excess)
        if patch_of.max() + 1 == basis.shape[1]:
            break
        basis = basis @ sparse.eye_array(patch_of.max() + 1, format="csr")[patch_of]
    # A territory keeps more than half its own value, so that no two patches blur into one.
    own = links.sum(axis=1) + 1
    blur = sparse.diags_array(1 / (2 * own - 1)) @ (links + each * own)
    for _ in range(int(np.ceil(np.sqrt(size / basis.shape[1])))):
        basis = blur @ basis
    return sparse.csr_array(basis)


def _links(pairs: np.ndarray, size: int) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    return one_way + one_way.T


def _pair_off(links: sparse.csr_array, exposure: np.ndarray, most: int) -> np.ndarray:
    """Join up to `most` pairs of neighbours, the thinnest first. Gives each one's new number."""
    partner, taken = np.arange(len(exposure)), np.zeros(len(exposure), dtype=bool)
    for own in np.argsort(exposure, kind="stable"):
        near = links.indices[links.indptr[own] : links.indptr[own + 1]]
        near = near[~taken[near] & (near != own)]
        if most and len(near) and not taken[own]:
            partner[own] = near[np.argmin(exposure[near])]
            taken[[own, partner[own]]] = True
            most -= 1
    return np.unique(partner, return_inverse=True)[1]
