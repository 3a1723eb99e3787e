"""Checks that point at rating variables: their levels, their overlaps, and leaks."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from glmrate.data.columns import Labels, missing_rows
from glmrate.data.spellings import twins, twins_warning
from glmrate.design.screening import filled_only_with_claims, marks_claims
from glmrate.errors import count, first_few
from glmrate.validation.data_check.portfolio import Finding, Portfolio, by_level, rows_of

NAMES = [
    "constant",
    "identifier",
    "spellings",
    "thin_levels",
    "claim_free_levels",
    "aliased",
    "leak",
]

_ALIASED = 0.98  # share of the errors of guessing one factor that knowing the other removes
_CORRELATED = 0.99
_ROWS_A_LEVEL = 5  # with fewer, a factor predicts anything by chance
_ENOUGH_CLAIMS = 10
_SAMPLE_ROWS = 20_000


def run(book: Portfolio, thin: float) -> Iterator[Finding]:
    rated = {}
    for name, labels in {**book.factors, **book.codes}.items():
        sizes = by_level(labels)
        n_levels = np.count_nonzero(sizes)
        if n_levels == 1 and sizes.sum() == book.n_rows > 1:
            value = labels.values[sizes.argmax()]
            yield Finding("note", "constant", name, f"{name!r} is {value!r} in every row.")
        elif n_levels > max(50, book.n_rows / 2):
            text = (
                f"{name!r} has {n_levels:,} levels in {count(book.n_rows, 'row')}, so it looks "
                "like an identifier. Leave it out."
            )
            yield Finding("note", "identifier", name, text)
        elif n_levels > 1:
            if name in book.factors:
                yield from _levels(book, name, labels, sizes > 0, thin)
            if _ROWS_A_LEVEL * n_levels <= book.n_rows:
                rated[name] = labels
    yield from _aliased_factors(book, rated)
    yield from _correlated_numbers(book)
    yield from _leaks(book, rated)


def _response(book: Portfolio) -> tuple[str, np.ndarray] | None:
    for role in ("claims", "loss"):
        if (amounts := book.amounts(role)) is not None:
            return book.roles[role], np.nan_to_num(amounts, posinf=0, neginf=0)
    return None


def _levels(
    book: Portfolio, name: str, labels: Labels, present: np.ndarray, thin: float
) -> Iterator[Finding]:
    def finding(check: str, levels: np.ndarray, what: str, advice: str) -> Iterator[Finding]:
        if levels.any():
            values = first_few([labels.values[place] for place in np.flatnonzero(levels)])
            text = f"{name!r} has {count(int(levels.sum()), 'level')} {what}: {values}. {advice}"
            yield Finding("warning", check, name, text, np.flatnonzero(rows_of(labels, levels)))

    if sets := twins([v if seen else None for v, seen in zip(labels.values, present, strict=True)]):
        text = twins_warning(name, [[labels.values[place] for place in found] for found in sets])
        rows = np.flatnonzero(np.isin(labels.codes, np.concatenate(sets)))
        yield Finding("warning", "spellings", name, text, rows)
    small = present & (by_level(labels, book.weights) < thin * book.weights.sum())
    advice = "Merge them with lump() or group(), or use credibility."
    yield from finding("thin_levels", small, f"with under {100 * thin:g}% of the book", advice)
    if (response := _response(book)) and (claimed := response[1] > 0).any():
        free = present & (by_level(labels, claimed) == 0)
        yield from finding("claim_free_levels", free, "without a claim", "A GLM prices them at 0.")


def _aliased_factors(book: Portfolio, factors: dict[str, Labels]) -> Iterator[Finding]:
    step = book.n_rows // _SAMPLE_ROWS + 1
    codes = {name: labels.codes.astype(np.int64) + 1 for name, labels in factors.items()}
    for a, b in combinations(codes, 2):
        # A sample clears most pairs, with room for its noise.
        if max(_overlaps(codes[a][::step], codes[b][::step])) < _ALIASED - 0.2:
            continue
        a_gives_b, b_gives_a = _overlaps(codes[a], codes[b])
        if (share := max(a_gives_b, b_gives_a)) >= _ALIASED:
            fine, coarse = (a, b) if a_gives_b >= b_gives_a else (b, a)
            how = "fixes" if share == 1 else f"all but fixes ({np.floor(1000 * share) / 1000:.1%})"
            text = (
                f"{fine!r} {how} the level of {coarse!r}, so as factors they are aliased. "
                "Use one, or nest them."
            )
            yield Finding("warning", "aliased", f"{fine}, {coarse}", text)


def _overlaps(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """Goodman and Kruskal's lambda, for guessing b from a and a from b."""
    width = int(b.max()) + 1
    cell, cells = pd.factorize(a * width + b)
    sizes, (rows, columns) = np.bincount(cell), np.divmod(cells, width)

    def gain(known: np.ndarray, guessed: np.ndarray) -> float:
        best = np.zeros(known.max() + 1, dtype=sizes.dtype)
        np.maximum.at(best, known, sizes)
        blind = np.bincount(guessed, sizes).max()
        return (
            float((best.sum() - blind) / (len(a) - blind)) if blind < len(a) else 1.0 * (len(a) > 1)
        )

    return gain(rows, columns), gain(columns, rows)


def _correlated_numbers(book: Portfolio) -> Iterator[Finding]:
    if book.n_rows < 2 * _ROWS_A_LEVEL or len(book.numbers) < 2:
        return
    step = book.n_rows // _SAMPLE_ROWS + 1
    table = pd.DataFrame({name: x[::step] for name, x in book.numbers.items()})
    correlations = table.corr(min_periods=2 * _ROWS_A_LEVEL)
    for a, b in combinations(book.numbers, 2):
        if (a in book.codes and b in book.codes) or not abs(correlations.at[a, b]) > 0.9:
            continue
        if abs(r := _correlation(book.numbers[a], book.numbers[b])) >= _CORRELATED:
            text = f"{a!r} and {b!r} have a correlation of {r:.3f}, so are nearly aliased."
            yield Finding("warning", "aliased", f"{a}, {b}", text)


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    both = np.isfinite(x) & np.isfinite(y)
    if both.sum() < 2 * _ROWS_A_LEVEL:
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.corrcoef(x[both], y[both])[0, 1]))


def _leaks(book: Portfolio, factors: dict[str, Labels]) -> Iterator[Finding]:
    if (response := _response(book)) is None:
        return
    target, y = response
    enough = min(np.count_nonzero(y > 0), np.count_nonzero(y <= 0)) >= _ENOUGH_CLAIMS
    for name in book.variables:
        how = _follows_an_amount(book, name)
        if how is None and enough:
            how = _marks_claims(book, name, factors.get(name), target, y)
        if how:
            text = f"{name!r} {how}, so it gives the answer away. Do not rate on it."
            yield Finding("warning", "leak", name, text)


def _follows_an_amount(book: Portfolio, name: str) -> str | None:
    for role in ("claims", "loss"):
        if name in book.numbers and (amounts := book.amounts(role)) is not None:
            x = book.numbers[name]
            if book.n_rows > 1 and np.array_equal(x, amounts):
                return f"equals {book.roles[role]!r}"
            if abs(r := _correlation(x, amounts)) >= _CORRELATED:
                return f"has a correlation of {r:.3f} with {book.roles[role]!r}"
    return None


def _marks_claims(
    book: Portfolio, name: str, labels: Labels | None, target: str, y: np.ndarray
) -> str | None:
    claimed, column = y > 0, book.columns[name]
    if filled_only_with_claims(column, y):
        return f"is filled only where {target!r} is positive"
    gaps = missing_rows(column)
    codes = gaps if labels is None else labels.codes.astype(np.int64) + 1
    if codes is not None and _overlaps(codes.astype(np.int64), claimed.astype(np.int64))[0] >= 0.9:
        return f"tells the rows where {target!r} is positive from the others"
    if name in book.numbers and gaps is None:
        with_claims, without = book.numbers[name][claimed], book.numbers[name][~claimed]
        if with_claims.min() > without.max() or with_claims.max() < without.min():
            return f"has one range where {target!r} is positive and another elsewhere"
    if labels is None and name in book.numbers:
        codes = np.abs(book.numbers[name]) > 0
    if codes is not None and marks_claims(codes.astype(np.int64), claimed):
        return f"marks out a few rows that hold nearly every positive {target!r}"
    return None
