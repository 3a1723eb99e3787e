"""Which columns each term needs so that, with the other terms, none is redundant."""

from collections.abc import Collection, Sequence
from itertools import combinations

from glmrate.errors import FormulaError

# The factors of one set of columns: True keeps the base level, False leaves it out.
Coding = dict[str, bool]

_MAX_FACTORS_IN_A_TERM = 8


def choose_codings(
    terms: Sequence[Sequence[str]],
    factors: Collection[str],
    held: Collection[str],
    intercept: bool,
    spanned: Collection[str] = (),
) -> list[list[Coding]]:
    """Give each term what the terms of lower order leave out, as R and patsy do.

    The span of a term is the sum, over each subset of its factors, of that subset's contrasts.
    `spanned` factors have their main effects within another factor's.
    """
    nothing: frozenset[str] = frozenset()
    covered = {(nothing, nothing)} if intercept else set()
    covered.update((nothing, frozenset([name])) for name in spanned)
    codings: list[list[Coding]] = [[] for _ in terms]
    for place in sorted(range(len(terms)), key=lambda place: len(terms[place])):
        own = [name for name in terms[place] if name in factors]
        if len(own) > _MAX_FACTORS_IN_A_TERM:
            raise FormulaError(
                f"{':'.join(terms[place])} crosses more than {_MAX_FACTORS_IN_A_TERM} factors."
            )
        curves = frozenset(terms[place]) - set(own)
        if len(terms[place]) == 1 and terms[place][0] in held:
            covered.add((curves, frozenset(own)))  # held levels cannot stand in for an intercept
            codings[place] = [{own[0]: True}]
            continue
        subsets = [part for size in range(len(own) + 1) for part in combinations(own, size)]
        needed = [part for part in subsets if (curves, frozenset(part)) not in covered]
        covered.update((curves, frozenset(part)) for part in needed)
        codings[place] = _merge([dict.fromkeys(part, False) for part in needed])
    return codings


def _merge(codings: list[Coding]) -> list[Coding]:
    """A set of columns, and the same set times a factor's contrasts, are that factor in full."""
    for short, long in combinations(codings, 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            (extra,) = long.keys() - short.keys()
            if not long[extra]:
                rest = [
                    {**long, extra: True} if c is long else c for c in codings if c is not short
                ]
                return _merge(rest)
    return codings
