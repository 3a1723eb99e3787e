"""Learning a design from the training rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmrate._distributed import Distributed, each
from glmrate._threads import ordered_map
from glmrate.data.columns import Labels
from glmrate.data.table import Table
from glmrate.data.value_counts import pooled
from glmrate.design.contrasts import choose_codings
from glmrate.design.curves import learn_curve
from glmrate.design.dask_summaries import coded_rows, learn_spline, stand_ins
from glmrate.design.design import Design, Encoded
from glmrate.design.factors import MISSING_ADVICE, Factor, default_base, learn_factor
from glmrate.design.formula.parser import Terms
from glmrate.design.formula.specs import FactorSpec, PenalisedSpec, Spec, SplineSpec
from glmrate.design.terms import Rows, Variable, learn_term, refuse_identifier
from glmrate.errors import DataError, FormulaError, check_choice, suggestion

BaseLevels = str | Mapping[str, Any] | None


def learn_design(
    formula: Terms,
    table: Table,
    exposure: np.ndarray,
    *,
    base_levels: BaseLevels = None,
    allow_missing: bool = False,
    threads: int = 1,
) -> tuple[Design, Encoded]:
    """Learn levels, edges and knots from rows whose `exposure` is positive, and code those rows."""
    if not isinstance(base_levels, Mapping):
        check_choice("base_levels, unless it is a dict by column,", base_levels, [None, "first"])

    specs, is_distributed = formula.variables, isinstance(table, Distributed)
    short = stand_ins(specs, table, exposure, allow_missing) if is_distributed else {}

    def learn(spec: Spec) -> tuple[Variable, np.ndarray] | None:
        if isinstance(spec, PenalisedSpec):
            raise FormulaError(
                f"{spec.name} is a penalised or constrained term, which this model does not fit. "
                "Use gr.GLMM or one of the GLMs, or write an ordinary term."
            )
        if isinstance(spec, SplineSpec):
            return None
        column, volume = short.get(spec.name) or (
            spec.source.evaluate(
                table,
                allow_missing=allow_missing,
                advice=MISSING_ADVICE,
                as_levels=isinstance(spec, FactorSpec),
            ),
            exposure,
        )
        if not isinstance(spec, FactorSpec):
            if not isinstance(column, Labels):
                x = column.astype(np.float64, copy=False)
                line = learn_curve(spec, x, volume, needs_constant=False)
                if spec.name in short:  # a stand-in is only the mean
                    line.mix, line.grid = None, []
                return line, x
            if column.doubt:
                raise DataError(
                    f"Column {spec.name!r} {column.doubt}, leave the column out, "
                    f"or write C({spec.name}) to make each value a level."
                )
            spec = FactorSpec(spec.name, spec.source)
        return learn_factor(spec, column, volume, first_as_base=base_levels == "first")

    learnt = dict(zip((s.name for s in specs), ordered_map(learn, specs, threads), strict=True))
    variables = {name: pair[0] for name, pair in learnt.items() if pair}
    rows = {name: pair[1] for name, pair in learnt.items() if pair}
    if is_distributed:
        rows = {name: each(coded_rows, v, table, allow_missing) for name, v in variables.items()}
    factors = {name: v for name, v in variables.items() if isinstance(v, Factor)}
    held = [name for name, factor in factors.items() if factor.held is not None]
    names = [[spec.name for spec in term] for term in formula.terms]

    # Splines come last, since what they need depends on which other terms are factors.
    spans = {frozenset(term) for term in names}
    if formula.intercept or any(set(term) <= factors.keys() - held for term in names):
        spans.add(frozenset())
    for spec in specs:
        if isinstance(spec, SplineSpec):
            rest = {frozenset(term) - {spec.name} for term in names if spec.name in term}
            x = spec.source.numbers(table, allow_missing=allow_missing, advice=MISSING_ADVICE)
            curve = learn_spline(spec, x, exposure, needs_constant=not rest <= spans)
            variables[spec.name], rows[spec.name] = curve, x
            spans |= rest if curve.spans_constant else set()

    if isinstance(base_levels, Mapping):
        settled = {s.name for s in specs if isinstance(s, FactorSpec) and s.base is not None}
        set_bases(base_levels, variables, settled, table)
    for _, *later in shared_gaps(list(variables.values()), rows) if allow_missing else []:
        for factor in later:
            if isinstance(factor, Factor) and not _has_chosen_base(factor, specs, base_levels):
                _leave_the_gap(factor)
    codings = choose_codings(
        names, factors, held, formula.intercept, _coarser(names, factors, rows)
    )
    terms = [
        learn_term([variables[name] for name in term], coding, rows, exposure)
        for term, coding in zip(names, codings, strict=True)
    ]
    for term in terms:
        refuse_identifier(term, table.n_rows, may_be_thin=term.name in formula.shaped)
    in_order = [variables[spec.name] for spec in specs]
    design = Design(formula.intercept, in_order, terms, formula.offsets, allow_missing)
    return design, design.assemble(rows, table)


def shared_gaps(variables: Sequence[Variable], rows: Rows) -> list[list[Variable]]:
    """Each set of variables, from different columns, that are missing on just the same rows."""
    sets: list[tuple[Any, list[Variable]]] = []
    for variable in variables:
        if isinstance(variable, Factor) and variable.missing_level is not None:
            gaps = rows[variable.name] == variable.missing_level
        elif not isinstance(variable, Factor) and variable.has_missing:
            gaps = np.isnan(rows[variable.name])
        else:
            continue
        alike = next((found for known, found in sets if np.array_equal(known, gaps)), None)
        if alike is None:
            sets.append((gaps, [variable]))
        elif all(variable.source.columns != other.source.columns for other in alike):
            alike.append(variable)
    return [alike for _, alike in sets if len(alike) > 1]


def _has_chosen_base(factor: Factor, specs: Sequence[Spec], base_levels: BaseLevels) -> bool:
    named = set(base_levels) if isinstance(base_levels, Mapping) else set()
    named |= {spec.name for spec in specs if getattr(spec, "base", None) is not None}
    return factor.held is not None or bool(named & {factor.name, *factor.source.columns})


def _leave_the_gap(factor: Factor) -> None:
    """An earlier term prices this gap. Were it the base, a real level would be aliased instead."""
    if factor.base == factor.missing_level:
        is_real = np.arange(len(factor.levels)) != factor.base
        factor.base = default_base(replace(factor, exposure=factor.exposure * is_real), False)


def _coarser(terms: list[list[str]], factors: dict[str, Factor], rows: Rows) -> list[str]:
    """Factors found only in interactions, whose levels merge those of a one-way term."""
    alone = {term[0] for term in terms if len(term) == 1}
    fitted = [factors[name] for name in alone & factors.keys() if factors[name].held is None]

    def merges(coarse: Factor, fine: Factor) -> bool:
        if coarse.source.columns != fine.source.columns:
            return False
        (narrow, wide), _ = pooled([rows[fine.name], rows[coarse.name]])
        level_of = np.zeros(len(fine.levels), np.intp)
        level_of[narrow] = wide
        return np.array_equal(level_of[narrow], wide)

    crossed = [factor for name, factor in factors.items() if name not in alone]
    return [coarse.name for coarse in crossed if any(merges(coarse, fine) for fine in fitted)]


def set_bases(
    bases: Mapping[str, Any], variables: dict[str, Variable], settled: set[str], table: Table
) -> None:
    """A key is a factor's name or its column. A base given in the formula itself comes first."""
    for key, level in bases.items():
        named = [variables[key]] if isinstance(variables.get(key), Factor) else []
        using = named or [v for v in variables.values() if v.source.columns == [key]]
        factors = [variable for variable in using if isinstance(variable, Factor)]
        if using and not factors:
            raise DataError(
                f"base_levels names {key!r}, which is used as a number and has no levels. "
                f"Write C({key}) to make it a factor."
            )
        # A column that this formula leaves out is fine: one dict may serve several formulas.
        if not using and key not in table.names:
            hint = suggestion(str(key), [*variables, *table.names])
            raise DataError(f"base_levels names {key!r}, which is no factor or column.{hint}")
        for factor in [f for f in factors if f.find(level) is not None] or factors:
            if factor.name not in settled and (named or factor.name not in bases):
                factor.set_base(level)
