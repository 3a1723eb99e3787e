"""The terms that could be added to a model, and the reasons for leaving some out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from glmrate._threads import ordered_map
from glmrate.data.columns import Labels, all_finite, is_dated
from glmrate.data.expressions import Expression, written
from glmrate.data.roles import Experience
from glmrate.data.view import View
from glmrate.design.build import learn_design
from glmrate.design.curves import learn_curve
from glmrate.design.factors import Factor
from glmrate.design.formula.parser import Formula, Terms
from glmrate.design.formula.penalised import read_variable
from glmrate.design.formula.specs import PenalisedSpec, Spec, column_spec
from glmrate.design.screening import identifier_warning, leak_warning, outcome_columns
from glmrate.design.terms import Variable
from glmrate.errors import DataError, FormulaError, count
from glmrate.models.diagnostics.parts import FittedPart

MAX_COLUMNS = 2_000
_BANDS = 8
_PAIR_BANDS = 4
_FEW_VALUES = 20  # a number with no more values than this gets a level for each
_GLIMPSE = 2_000
_LEAK_BANDS = 40
_LEAK_ROWS = 15_000
_MANY = 50  # no column with fewer values is an identifier
_IDENTIFIER = "looks like an identifier"
LEAK = "gives the answer away"

Coded = tuple[Variable, np.ndarray]  # with its rows


@dataclass
class Candidates:
    """`terms` have their variables under their text, and `left_out` has each refusal's reason."""

    part: FittedPart
    terms: dict[str, list[Coded]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def add_unused_columns(self) -> None:
        model, table = self.part.model, self.part.experience.table
        response = model._roles.response
        taken = [*model._priced_columns(), *model._reserved_columns()]
        taken += (model._columns_to_price() or []) + (response.columns if response else [])
        design = model._design
        # A column that only the plan in offset= reads has no change yet, so it is worth a test.
        of_plan = {name for own in design.offsets if own.is_plan for name in own.columns}
        of_plan -= {name for v in design.variables for name in v.source.columns}
        of_plan -= {name for own in design.offsets for name in own.offset_columns()}
        of_plan -= {*model._roles.columns, *model._reserved_columns()}
        used = {table.find(name) for name in taken if name not in of_plan}
        for name in self._screened([name for name in table.names if name not in used]):
            try:
                text = self._as_term(Expression.of_column(name), _BANDS)
                self.terms[text] = self._learn([read_variable(text)])
            except DataError as error:
                self.left_out[name] = f"cannot be used: {error}".rstrip(".")

    def add_given(self, texts: Sequence[str]) -> None:
        table, asked = self.part.experience.table, {}
        for text in texts:
            if table.find(text) is not None:
                text = written(Expression.of_column(text))
            asked[text] = _one_term(text, table.names)
        columns = {text: [c for s in asked[text] for c in s.source.columns] for text in asked}
        named = list(dict.fromkeys(name for names in columns.values() for name in names))
        for name in named:
            table.require(name, ", which candidates= names")
        outcomes = [name for name in named if table.find(name) is None]  # a composite hides them
        self.left_out |= dict.fromkeys(outcomes, "is a claim, a loss or an exposure of the model")
        sound = set(self._screened([name for name in named if name not in outcomes]))
        texts = [text for text in asked if sound.issuperset(columns[text])]
        learnt = ordered_map(self._learn, [asked[text] for text in texts], self.part.threads)
        self.terms |= zip(texts, learnt, strict=True)

    def add_pairs(self) -> None:
        """Of the variables that have a term of their own, and are not yet crossed."""
        terms = self.part.design.terms
        crossed = [{c for v in t.variables for c in v.source.columns} for t in terms]
        for (a, first), (b, second) in combinations(self._main_effects(), 2):
            own, other = set(first[0].source.columns), set(second[0].source.columns)
            if not own & other and not any(own | other <= columns for columns in crossed):
                self.terms.setdefault(f"{a}:{b}", [first, second])

    def _main_effects(self) -> Iterator[tuple[str, Coded]]:
        part, table = self.part, self.part.experience.table
        for term in part.design.terms:
            variable = term.variables[0]
            if term.variables[1:] or not all(map(table.find, variable.source.columns)):
                continue  # an interaction, or an instrument
            text = _written(variable)
            if part.model._keeps_terms and not isinstance(read_variable(text), PenalisedSpec):
                yield text, (variable, part.encoded.rows[variable.name])
            else:  # a penalised term cannot be crossed, so its column stands in for it
                text = self._as_term(variable.source, _PAIR_BANDS)
                yield text, self._learn([read_variable(text)])[0]

    def _as_term(self, source: Expression, bands: int) -> str:
        column = source.evaluate(self.part.experience.table, allow_missing=True, as_levels=True)
        if isinstance(column, Labels) and not is_dated(column):
            return written(source)
        values = column.codes if isinstance(column, Labels) else column
        n_values = len(pd.unique(values[:_GLIMPSE]))
        n_values = n_values if n_values > _FEW_VALUES else len(pd.unique(values))
        if n_values <= 2 and not isinstance(column, Labels) and all_finite(column):
            return written(source)
        is_few = n_values <= (_FEW_VALUES if bands == _BANDS else bands)
        return f"C({written(source)})" if is_few else f"band({written(source)}, {bands})"

    def _learn(self, specs: Sequence[Spec]) -> list[Coded]:
        rows, terms = self.part.experience, Terms(True, [(spec,) for spec in specs], [], [])
        design, encoded = learn_design(terms, rows.table, rows.volume, allow_missing=True)
        return [(variable, encoded.rows[variable.name]) for variable in design.variables]

    def _screened(self, names: list[str]) -> list[str]:
        """The columns that are neither identifiers nor leaks."""
        rows = self.part.experience
        others = set(rows.table.names) - {rows.table.find(name) for name in names}
        equal, filled = outcome_columns(View.of(rows.table).hiding(others), [rows.y])
        for name in names:
            own = rows.table.find(name)
            try:
                why = LEAK if own in (*equal, *filled) else self._objection(name)
            except DataError as error:
                why = f"cannot be used: {error}".rstrip(".")
            if why:
                self.left_out[name] = why
        return [name for name in names if name not in self.left_out]

    def _objection(self, name: str) -> str | None:
        rows, spec = self.part.experience, column_spec(name)
        column = spec.source.evaluate(rows.table, allow_missing=True, as_levels=True)
        places, sample = self._sample
        suspect: object
        if isinstance(column, Labels) and not is_dated(column):
            bins, n_ordered, size = column.codes[places].astype(np.intp) + 1, 0, len(column.values)
            if size > _MANY:
                size = int(np.count_nonzero(np.bincount(column.codes + np.intp(1))))
            if size > MAX_COLUMNS:
                many = f"has {count(size, 'level')}, too many to test: try it in gr.GLMM"
                return _IDENTIFIER if 4 * size > len(rows.y) else many
            suspect = size > _MANY and identifier_warning(*self._learn([spec])[0], True)
        elif isinstance(column, Labels):  # dates
            return None
        else:
            some = column[places].astype(np.float64)
            known = np.append(some[np.isfinite(some)], 0.0)
            suspect = (known == np.round(known)).all() and len(np.unique(known)) > _MANY
            if suspect:
                x = np.where(np.isinf(column), np.nan, column.astype(np.float64, copy=False))
                curve = learn_curve(spec, x, rows.volume, needs_constant=False)
                suspect = identifier_warning(curve, x, True)
            edges = np.unique(np.quantile(known, np.linspace(0, 1, _LEAK_BANDS)[1:-1]))
            # The lowest value, which is often 0, has a band of its own.
            bins, n_ordered = np.searchsorted(edges, some), len(edges)
        if leak_warning(name, bins, n_ordered, sample):
            return LEAK
        return _IDENTIFIER if suspect else None

    @cached_property
    def _sample(self) -> tuple[np.ndarray, Experience]:
        """Rows enough to show a leak, with their response and exposure."""
        rows = self.part.experience
        places = np.arange(0, len(rows.y), len(rows.y) // _LEAK_ROWS + 1)
        exposure = None if rows.exposure is None else rows.exposure[places]
        return places, replace(rows, y=rows.y[places], exposure=exposure)


def _written(variable: Variable) -> str:
    is_bare = variable.source.is_column and variable.name == variable.source.name
    return written(variable.source) if is_bare else variable.name


def _one_term(text: str, columns: Sequence[str]) -> tuple[Spec, ...]:
    formula = Formula(text)
    terms = formula.expand(columns, [])
    specs = max(terms.terms, key=len, default=())
    if not specs or formula.response or terms.offsets or len(terms.variables) > len(specs):
        raise FormulaError(
            f'A candidate is one term, such as "fuel", "band(age, 5)" or "area:fuel", not {text!r}.'
        )
    if any(isinstance(spec, PenalisedSpec) or getattr(spec, "held", None) for spec in specs):
        raise FormulaError(
            f"{text} is penalised or held, so it has no score test. Test its column, or judge "
            "the model that has it with gr.compare."
        )
    return specs


def is_plain_factor(term: Sequence[Coded]) -> bool:
    return all(isinstance(variable, Factor) for variable, _ in term)
