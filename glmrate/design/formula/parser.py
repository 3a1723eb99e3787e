"""A formula's terms. patsy supplies the grammar; the variables are read by `specs`."""

import math
import re
import tokenize
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from patsy import PatsyError, Term
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import parse_formula

from glmrate.data.expressions import Expression
from glmrate.data.spellings import find_name
from glmrate.design.formula.penalised import read_variable
from glmrate.design.formula.specs import FactorSpec, OffsetSpec, Spec, column_spec
from glmrate.errors import FormulaError

MAX_TERMS = 5_000
MAX_CHARACTERS = 1_000_000
MAX_BRACKETS = 30

_TOO_MANY = f"this makes more than {MAX_TERMS:,} terms, which is the limit"


@dataclass(frozen=True)
class Terms:
    """The right side of a formula, with any `.` filled in."""

    intercept: bool
    terms: list[tuple[Spec, ...]]
    offsets: list[Expression]
    implied: list[str]  # the columns that only `.` brought in
    shaped: tuple[str, ...] = ()  # penalised variables, whose levels borrow from one another
    random: tuple[str, ...] = ()  # columns whose levels have a random intercept

    @property
    def variables(self) -> list[Spec]:
        return list({spec.name: spec for term in self.terms for spec in term}.values())


class Formula:
    """A parsed formula. ``None`` stands for ``~ .``."""

    def __init__(self, text: str | None) -> None:
        if text is not None and (not isinstance(text, str) or not text.strip()):
            raise FormulaError(
                f'formula must be text such as "claims ~ Area + log(Density)", not {text!r}.'
            )
        self.text = "." if text is None else text
        self._check_size()
        try:
            tree = parse_formula(self.text)
        except PatsyError as error:
            raise self._error(f"Cannot read the formula: {error.message}.", error.origin) from None
        except (tokenize.TokenError, SyntaxError, AssertionError, ValueError, SystemError):
            raise self._error("Cannot read the formula. Check its brackets and quotes.") from None
        self._right = tree.args[-1]
        if sum(1 for _ in _leaves(self._right)) > 2 * MAX_TERMS:
            raise self._error(f"Cannot read the formula: {_TOO_MANY}.")
        self.response = self._read_response(tree) if len(tree.args) == 2 else None
        self._specs = {
            node.token.extra: self._read(node.token.extra, node.origin)
            for node in _leaves(self._right)
            if node.type == "PYTHON_EXPR" and node.token.extra != "."
        }

    def expand(self, columns: Sequence[str], reserved: Collection[str]) -> Terms:
        """The terms, with `.` standing for each of `columns` that has no other role."""
        specs = {spec.name: spec for spec in self._specs.values()}
        typed = set(specs)
        taken = {*reserved, *(self.response.columns if self.response else ())}
        taken.update(
            c for s in specs.values() if isinstance(s, OffsetSpec) for c in s.source.columns
        )

        # `.` spells a column as the rest of the formula does, whatever its letter case.
        spelt = {find_name(name, columns): name for name in self.columns}
        taken = {find_name(name, columns) or name for name in taken}

        def variable(_: Any, node: Any) -> IntermediateExpr:
            if node.token.extra == ".":
                names = [spelt.get(name, name) for name in columns if name not in taken]
                specs.update({name: column_spec(name) for name in names if name not in specs})
            else:
                names = [self._specs[node.token.extra].name]
            return IntermediateExpr(False, None, False, [Term([name]) for name in names])

        evaluator = _BoundedEvaluator()
        evaluator.add_op("PYTHON_EXPR", 0, variable)
        try:
            right = evaluator.eval(self._right)
        except PatsyError as error:
            raise self._error(f"Cannot read the formula: {error.message}.", error.origin) from None
        except RecursionError:
            raise self._error("The formula is too long. Write `.` for many columns.") from None
        terms = [tuple(specs[name] for name in term.factors) for term in right.terms]
        offsets = [term[0].source for term in terms if self._is_offset(term)]
        terms = _with_held_effects([term for term in terms if not self._is_offset(term)])
        used = dict.fromkeys(spec.name for term in terms for spec in term)
        implied = [name for name in used if name not in typed]
        return Terms(not right.intercept_removed, terms, offsets, implied)

    @property
    def columns(self) -> list[str]:
        """Every column that the right side names, even one that it then removes."""
        specs = self._specs.values()
        return [c for s in specs for c in (*s.source.columns, *getattr(s, "other_columns", ()))]

    def _check_size(self) -> None:
        if len(self.text) > MAX_CHARACTERS:
            raise self._error(
                f"The formula has {len(self.text):,} characters, and the limit is "
                f"{MAX_CHARACTERS:,}. Put long lists of levels in a column of the table."
            )
        brackets = re.findall(r"[][(){}]", re.sub(r""""[^"]*"|'[^']*'""", "", self.text))
        if max(accumulate(1 if b in "([{" else -1 for b in brackets), default=0) > MAX_BRACKETS:
            raise self._error(
                f"The formula is nested too deeply: the limit is {MAX_BRACKETS} brackets."
            )

    def _read_response(self, tree: Any) -> Expression:
        # As in R, the left side is plain arithmetic: `loss / 1000 ~ ...`.
        text = " ".join(self.text[: tree.token.origin.start].splitlines()).strip()
        spec = self._read(text, tree.args[0].origin)
        if type(spec) is not Spec:
            raise self._error("The left side must be a column or arithmetic.", tree.args[0].origin)
        return spec.source

    def _read(self, text: str, origin: Any) -> Spec:
        try:
            return read_variable(text)
        except FormulaError as error:
            raise self._error(str(error), origin) from None
        except RecursionError:
            raise self._error("This term is nested too deeply.", origin) from None

    def _is_offset(self, term: tuple[Spec, ...]) -> bool:
        found = any(isinstance(spec, OffsetSpec) for spec in term)
        if found and len(term) > 1:
            raise self._error("offset() cannot be part of an interaction.")
        return found

    def _error(self, message: str, origin: Any = None) -> FormulaError:
        # Blanking line ends one for one keeps the marker under its place.
        shown = "".join(" " if letter.isspace() else letter for letter in self.text)
        start, end = (0, 0) if origin is None else (origin.start, origin.end)
        first = max(start - 50, 0)
        lines = [message, shown[first : first + 160]]
        if origin is not None:
            lines.append(" " * (start - first) + "^" * min(max(end - start, 1), 110))
        return FormulaError("\n    ".join(lines))


class _BoundedEvaluator(Evaluator):
    """Refuses a product of terms that would take for ever to write out."""

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if tree.type == "EVALUATED":
            return tree.value
        if _is_sum(tree):
            return self._sum(tree)
        if tree.type in ("*", ":", "**", "/"):
            left = self.eval(tree.args[0])
            right = tree.args[1]
            if tree.type != "**":
                right = _Evaluated(self.eval(right))
                size = len(right.value.terms) * (1 if tree.type == "/" else len(left.terms))
            else:
                digits = right.token.extra if right.type == "NUMBER" else ""
                order = min(int(digits[:9]), len(left.terms), 20) if digits.isdecimal() else 1
                size = sum(math.comb(len(left.terms), k + 1) for k in range(order))
            if size > MAX_TERMS:
                raise PatsyError(_TOO_MANY, tree)
            tree = type(tree)(tree.type, tree.token, [_Evaluated(left), right], tree.origin)
        return self._bounded(super().eval(tree, require_evalexpr), tree)

    def _sum(self, tree: Any) -> Any:
        """In a loop, since patsy's recursion ends after a few hundred terms."""
        links = []
        while _is_sum(tree):
            links.append(tree)
            tree = tree.args[0]
            if len(links) > MAX_TERMS:
                raise PatsyError(_TOO_MANY, links[0])
        total = self.eval(tree)
        for link in reversed(links):
            step = type(link)(link.type, link.token, [_Evaluated(total), link.args[1]], link.origin)
            total = self._bounded(super().eval(step), link)
        return total

    def _bounded(self, value: Any, tree: Any) -> Any:
        if len(getattr(value, "terms", ())) > MAX_TERMS:
            raise PatsyError(_TOO_MANY, tree)
        return value


def _is_sum(tree: Any) -> bool:
    return tree.type in ("+", "-") and len(tree.args) == 2


@dataclass
class _Evaluated:
    value: Any
    type: str = "EVALUATED"


def _leaves(tree: Any) -> Iterator[Any]:
    pending = [tree]
    while pending:
        node = pending.pop()
        pending.extend(reversed(node.args))
        if not node.args:
            yield node


def _with_held_effects(terms: list[tuple[Spec, ...]]) -> list[tuple[Spec, ...]]:
    """Held relativities apply even where `fixed` appears only in an interaction."""
    present = {term[0].name for term in terms if len(term) == 1}
    complete: list[tuple[Spec, ...]] = []
    for term in terms:
        for spec in term:
            if isinstance(spec, FactorSpec) and spec.held and spec.name not in present:
                present.add(spec.name)
                complete.append((spec,))
        complete.append(term)
    return complete
