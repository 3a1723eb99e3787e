"""Random terms, lifted out of a formula before patsy sees it: it has no grammar for the bar."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from glmrate.data.expressions import Expression
from glmrate.design.formula.parser import Formula, Terms
from glmrate.design.formula.specs import FactorSpec, Spec
from glmrate.errors import FormulaError

_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_COMPARISON = re.compile(r"[<>]|[=!]=|\bin\b")


@dataclass(frozen=True)
class RandomSpec:
    """An intercept, or a slope, for each combination of the values of `columns`."""

    columns: tuple[str, ...]
    slope: Expression | None = None
    n_correlated: int = 0  # it is correlated with this many of the terms just before it

    @property
    def name(self) -> str:
        return random_name(":".join(self.columns), self.slope)


def random_name(group: str, slope: Expression | None) -> str:
    return group if slope is None else f"{slope.name} | {group}"


def correlated_pairs(specs: Sequence[RandomSpec]) -> tuple[tuple[int, int], ...]:
    return tuple((i, j) for j, spec in enumerate(specs) for i in range(j - spec.n_correlated, j))


def lift_random_terms(text: str | None) -> tuple[Formula, list[RandomSpec]]:
    """The fixed part of a formula, and its random terms in the order written."""
    if not isinstance(text, str) or "|" not in text:
        return Formula(text), []
    bare = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    fixed, specs = text, []
    for start, bar, end in _bracketed_bars(bare):
        term = text[start : end + 1]
        before, after = bare[:start].rstrip(), bare[end + 1 :].lstrip()
        if before[-1:] not in ("", "~", "+") or after[:1] not in ("", "+", "-"):
            raise FormulaError(
                f"The random term {term} must be added to the right side on its own, as in "
                "y ~ x + (1 | g). Write an interaction inside it, as in (1 | a:b)."
            )
        bars = 1 + (bare[bar + 1] == "|")
        specs += _read(term, text[start + 1 : bar], text[bar + bars : end], independent=bars == 2)
        # Blanks keep the rest in place, for the marker under an error.
        first = len(before) - 1 if before.endswith("+") else start
        fixed = fixed[:first] + " " * (end + 1 - first) + fixed[end + 1 :]
    _refuse_repeats(specs)
    is_empty = specs and fixed.rstrip()[-1:] in ("", "~")
    return Formula(f"{fixed.rstrip()} 1" if is_empty else fixed), specs


def _bracketed_bars(bare: str) -> Iterator[tuple[int, int, int]]:
    """Where each random term opens, has its bar, and closes."""
    opened: list[int] = []
    bar = None
    for place, letter in enumerate(bare):
        if letter in "([{":
            opened.append(place)
        elif letter in ")]}" and opened:
            start = opened.pop()
            if bar is not None and start < bar:
                yield start, bar, place
                bar = None
        elif letter == "|" and bar is None:
            if _is_or(bare[opened[-1] + 1 if opened else 0 : place]):
                continue
            if not opened:
                raise FormulaError("A random term needs brackets around it, as in y ~ x + (1 | g).")
            if not any(re.search(r"\w\s*$", bare[:start]) for start in opened):  # not in a call
                bar = place


def _is_or(left: str) -> bool:
    """Whether what stands before a bar is a bare test, as in ``a > 1 | b``."""
    removed = 1
    while removed:
        left, removed = re.subn(r"\([^()]*\)", "", left)
    return bool(_COMPARISON.search(left))


def _read(term: str, left: str, right: str, independent: bool) -> list[RandomSpec]:
    effects, groups = (_side(term, side) for side in (left, right))
    slopes: list[Expression | None] = [None] * effects.intercept
    for specs in effects.terms:
        if len(specs) > 1 or type(specs[0]) is not Spec:
            raise FormulaError(
                f"In {term}, a random slope must be a number, such as x or log(x). For an effect "
                "of each level of a factor f within a group g, write (1 | g:f)."
            )
        slopes.append(specs[0].source)
    if not slopes or not groups.terms:
        raise FormulaError(f"{term} has no effect or no group. Write (1 | g) or (0 + x | g).")
    return [
        RandomSpec(
            tuple(_group_column(term, spec) for spec in specs), slope, 0 if independent else place
        )
        for specs in groups.terms
        for place, slope in enumerate(slopes)
    ]


def _side(term: str, text: str) -> Terms:
    if text.strip() not in ("", "."):
        formula = Formula(text.strip())
        terms = formula.expand([], [])
        if formula.response is None and not terms.offsets:
            return terms
    raise FormulaError(f"Cannot read the random term {term}. Write (1 | g) or (0 + x | g).")


def _group_column(term: str, spec: Spec) -> str:
    is_plain = type(spec) is Spec or (
        type(spec) is FactorSpec and not (spec.bands or spec.regroupings or spec.held)
    )
    if not (is_plain and spec.source.is_column):
        raise FormulaError(
            f"In {term}, groups must be columns, as in g, a:b or a/b. Add {spec.name} to the "
            "table as a column."
        )
    return spec.source.name


def _refuse_repeats(specs: list[RandomSpec]) -> None:
    seen = set()
    for spec in specs:
        key = frozenset(spec.columns), spec.slope and spec.slope.name
        if key in seen:
            raise FormulaError(
                f"The formula has the random term {spec.name!r} twice. Remove one: (1 | a/b) "
                "includes (1 | a), and (x || g) includes (1 | g)."
            )
        seen.add(key)
