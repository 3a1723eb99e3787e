"""Score tests of the terms that a model lacks."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from glmrate.design.curves import Curve
from glmrate.design.factors import Factor
from glmrate.engine.selection.reference import Cells, Reference, reference
from glmrate.engine.selection.scores import Rao
from glmrate.errors import count, warn
from glmrate.models.diagnostics.candidates import (
    LEAK,
    MAX_COLUMNS,
    Candidates,
    Coded,
    is_plain_factor,
)
from glmrate.models.diagnostics.parts import fitted_parts, stacked
from glmrate.models.diagnostics.term_cells import (
    TEST_COLUMNS,
    Axis,
    joint_codes,
    judged,
    most_significant_first,
    term_reference,
)

_MOST_NAMED = 12


def rank_candidates(
    model: Any, X: Any, y: Any, sample_weight: Any, candidates: Any, interactions: bool
) -> pd.DataFrame:
    if not isinstance(interactions, bool | np.bool_):
        raise ValueError(
            f"interactions must be True or False, not {interactions!r}. To test one, name it, as "
            'in candidates=["area:fuel"].'
        )
    texts, tables, left_out = _texts(candidates), {}, dict[str, str]()
    columns: dict[str, set[str]] = {}
    for label, part in fitted_parts(model, X, y, sample_weight, "add1()").items():
        found = Candidates(part)
        found.add_unused_columns() if texts is None else found.add_given(texts)
        if interactions:
            found.add_pairs()
        rows = [(text, *judged(rao, by, part.residuals)) for text, rao, by in _tests(found)]
        tables[label] = pd.DataFrame(rows, columns=["term", *TEST_COLUMNS, "chi_square"])
        left_out |= {
            name: why for name, why in found.left_out.items() if left_out.get(name) != LEAK
        }
        for text, term in found.terms.items():
            columns[text] = {name for variable, _ in term for name in variable.source.columns}
    # What gives one part's answer away is not known when a policy is priced, in any part.
    leaks = {name for name, why in left_out.items() if why == LEAK}
    unfit = [text for text, names in columns.items() if names & leaks]
    table = most_significant_first(
        stacked({k: t[~t["term"].isin(unfit)] for k, t in tables.items()})
    )
    table.attrs["left_out"] = left_out
    if left_out:
        named = [f"{name!r} {why}" for name, why in left_out.items()]
        more = f"; and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
        listed = "; ".join(named[:_MOST_NAMED])
        warn(f"add1() did not rank {count(len(named), 'candidate')}: {listed}{more}.")
    return table


def _texts(candidates: Any) -> list[str] | None:
    if candidates is None:
        return None
    is_list = np.iterable(candidates) and not isinstance(candidates, str)
    texts = list(candidates) if is_list else [candidates]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError(
            'candidates must be a list of columns or terms, such as ["fuel", "band(age, 5)"], '
            f"not {repr(candidates)[:80]}."
        )
    return texts


def _tests(found: Candidates) -> Iterator[tuple[str, Rao, Reference | None]]:
    """A term that adds nothing to the model's own has no reference."""
    at, residuals = found.part.expansion, found.part.residuals
    singles = {}
    for text, term in found.terms.items():
        factors = [Axis.of(v, rows) for v, rows in term if isinstance(v, Factor)]
        codes, size = _cells(factors, len(residuals.score))
        width = size * math.prod(len(v.labels) for v, _ in term if isinstance(v, Curve))
        if width > MAX_COLUMNS:
            found.left_out[text] = f"has {width:,} parameters, too many to test: lump() its levels"
        elif len(term) == 1 and factors:
            singles[text] = (codes, size)
        else:
            if is_plain_factor(term):
                rao = at.test_factor(next(at.cross_tabs([(codes, size)])))
            else:
                rao = at.test_curves(codes, size, _curve_columns(term))
            axes = [Axis.of(*variable) for variable in term]
            yield text, rao, term_reference(axes, residuals, rao.df) if rao.df else None
    texts = sorted(singles, key=lambda text: singles[text][1])
    for text, table in zip(texts, at.cross_tabs([singles[text] for text in texts]), strict=True):
        (codes, size), rao = singles[text], at.test_factor(table)
        cells = Cells(codes, table.information, table.squares, np.ones((size, 1)))
        yield text, rao, reference(residuals, cells, rao.df) if rao.df else None


def _cells(factors: Sequence[Axis], n_rows: int) -> tuple[np.ndarray, int]:
    if len(factors) < 2:
        return (factors[0].codes, factors[0].size) if factors else (np.zeros(n_rows, np.intp), 1)
    codes, levels = joint_codes(factors)
    return codes, len(levels[0])


def _curve_columns(term: Sequence[Coded]) -> np.ndarray:
    bases = [variable.columns(rows) for variable, rows in term if isinstance(variable, Curve)]
    return reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1]), bases)
