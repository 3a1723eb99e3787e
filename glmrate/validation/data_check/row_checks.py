"""Checks that point at rows: gaps, repeats, impossible amounts and outliers."""

from collections.abc import Iterator

import numpy as np
from scipy.special import pdtrc

from glmrate.data.columns import Labels, missing_rows
from glmrate.data.levels import number_text, spelt
from glmrate.validation.data_check.portfolio import Finding, Portfolio, rows_of
from glmrate.validation.data_check.totals import totals_rows

NAMES = [
    "missing",
    "unreadable",
    "repeated_rows",
    "repeated_keys",
    "totals_row",
    "negative",
    "zero_exposure",
    "claims_without_exposure",
    "claims_without_loss",
    "loss_without_claims",
    "fractional_claims",
    "outliers",
    "large_loss",
]
_FENCE = 3  # widths of the central 90%
_LARGE_LOSS = 0.05  # of the book's total
_MANY_LOSSES = 200
_MANY_VALUES = 20


def run(book: Portfolio) -> Iterator[Finding]:
    for name in [*book.roles.values(), *book.keys, *book.variables]:
        yield from _gaps(book, name)
        yield from _unreadable(book, name)
    for check in (_repeats, _exposure, _claims_and_losses, _outliers, _large_amounts):
        yield from check(book)


def _gaps(book: Portfolio, name: str) -> list[Finding]:
    column = book.columns[name]
    gaps = missing_rows(column)
    gaps = np.zeros(book.n_rows, bool) if gaps is None else gaps
    if isinstance(column, Labels):
        blank = [isinstance(value, str) and not value.strip() for value in column.values]
        gaps = gaps | rows_of(column, np.array(blank, dtype=bool))
    text = f"{name!r} is missing"
    if name not in book.variables:
        return book.finding("error", "missing", name, gaps, text, "Fill them in or remove them.")
    share = book.weights[gaps].sum() / book.weights.sum()
    advice = f'That is {share:.2%} of the book. Fill them in, or fit with missing="level".'
    return book.finding("warning", "missing", name, gaps, text, advice)


def _unreadable(book: Portfolio, name: str) -> list[Finding]:
    column = book.columns[name]
    if not isinstance(column, Labels):
        return book.finding("error", "unreadable", name, np.isinf(column), f"{name!r} is infinite")
    words = np.array([isinstance(value, str) for value in column.values], dtype=bool)
    if name in book.keys or (column.doubt or "").startswith("holds dates"):
        return []
    if column.doubt:
        rows = np.flatnonzero(rows_of(column, words))
        return [Finding("error", "unreadable", name, f"{name!r} {column.doubt}.", rows)]
    if name in book.roles.values():
        text = f"{name!r} should hold numbers, but holds text"
        return book.finding("error", "unreadable", name, rows_of(column, words), text)
    # Another reader may have turned the whole column into text for the sake of one word.
    if not words.all() or len(words) < _MANY_VALUES or any(map(_is_code, column.values[:100])):
        return []
    stray = np.array([spelt(value) is None for value in column.values])
    if stray.mean() > 0.1 or not stray.any():
        return []
    text = f"{name!r} holds numbers as text, with a word such as {column.values[stray.argmax()]!r}"
    advice = "A model would take each number for a level. Correct them and convert the column."
    return book.finding("warning", "unreadable", name, rows_of(column, stray), text, advice)


def _is_code(value: object) -> bool:
    return isinstance(value, str) and value.startswith("0") and value[1:2].isdigit()


def _repeats(book: Portfolio) -> Iterator[Finding]:
    cells = book.cells
    if cells.empty:
        return
    repeated = cells.duplicated().to_numpy()
    advice = "" if book.keys else "With no key to tell them apart, they may be like policies."
    text = "An earlier row is repeated in full"
    yield from book.finding(
        "warning" if book.keys else "note", "repeated_rows", "", repeated, text, advice
    )
    if book.keys:
        keys = cells[book.keys]
        again = (keys.duplicated() & keys.notna().all(axis=1)).to_numpy()
        name = ", ".join(book.keys)
        advice = "If a policy has several rows, keep them on one side of any split."
        text = f"The key ({name}) of an earlier row is repeated"
        yield from book.finding("warning", "repeated_keys", name, again, text, advice)
    totals = np.zeros(book.n_rows, bool)
    totals[totals_rows(cells)] = True
    text = "The other rows are added up"
    yield from book.finding("error", "totals_row", "", totals, text, "Remove the totals.")


def _exposure(book: Portfolio) -> Iterator[Finding]:
    active = np.zeros(book.n_rows, bool)
    for role, name in book.roles.items():
        amounts = book.amounts(role)
        assert amounts is not None
        advice = "Net each cancellation or recovery against the row that it corrects."
        yield from book.finding(
            "error", "negative", name, amounts < 0, f"{name!r} is negative", advice
        )
        if role != "exposure":
            active |= amounts > 0
    if (exposure := book.amounts("exposure")) is None:
        return
    name, zero = book.roles["exposure"], exposure == 0
    text, advice = f"{name!r} is zero despite a claim", "A claim needs exposure."
    yield from book.finding("error", "claims_without_exposure", name, zero & active, text, advice)
    text, advice = f"{name!r} is zero", "A fit learns nothing from them."
    yield from book.finding("warning", "zero_exposure", name, zero & ~active, text, advice)


def _claims_and_losses(book: Portfolio) -> Iterator[Finding]:
    if (claims := book.amounts("claims")) is None:
        return
    name = book.roles["claims"]
    text, advice = f"{name!r} is not a whole number", "Is it a frequency, or a developed count?"
    yield from book.finding(
        "note", "fractional_claims", name, claims > np.floor(claims), text, advice
    )
    if (loss := book.amounts("loss")) is None:
        return
    amount = book.roles["loss"]
    nil, text = (claims > 0) & ((loss == 0) | np.isnan(loss)), f"{name!r} has claims without a loss"
    advice = "Count them in both frequency and severity, or in neither."
    yield from book.finding("warning", "claims_without_loss", amount, nil, text, advice)
    orphan, text = (loss > 0) & (claims == 0), f"{amount!r} has a loss without a claim"
    advice = f"Severity cannot use their total of {loss[orphan].sum():,.2f}."
    yield from book.finding("error", "loss_without_claims", amount, orphan, text, advice)


def _outliers(book: Portfolio) -> Iterator[Finding]:
    columns = dict(book.numbers)
    if (exposure := book.amounts("exposure")) is not None:
        columns[book.roles["exposure"]] = exposure
    for name, x in columns.items():
        known = x[np.isfinite(x) & (x != 0)]  # many amounts are mostly zero
        if len(known) < _MANY_VALUES:
            continue
        low, middle, high = np.quantile(known, [0.05, 0.5, 0.95], method="nearest")
        floor, cap = low - _FENCE * (high - low), high + _FENCE * (high - low)
        if low == high:
            floor, cap = -10 * abs(low), 10 * abs(high)
        elif low > 0 and middle > 0:  # a long tail is normal for a size, so go by ratios too
            cap = max(cap, high * (high / middle) ** 2)
        far = np.isfinite(x) & (x != 0) & ((x > cap) | (x < floor) | ((x < 0) & (low > 0)))
        if name not in book.variables:
            far &= x > 0  # negative exposure has its own finding
        if far.any():
            worst = x[far][np.abs(x[far] - middle).argmax()]
            text = f"{name!r} is far outside its usual range, {low:.6g} to {high:.6g},"
            advice = f"It reaches {number_text(worst)}. Check for a slip or a code for 'unknown'."
            yield from book.finding("warning", "outliers", name, far, text, advice)


def _large_amounts(book: Portfolio) -> Iterator[Finding]:
    if (claims := book.amounts("claims")) is not None and (claims > 0).any():
        counts = np.where(np.isfinite(claims) & (claims > 0), claims, 0)
        # Even at ten times the book's frequency, no row should have so many.
        mean = 10 * book.weights * counts.sum() / book.weights.sum()
        suspects = np.flatnonzero((counts > np.maximum(mean, 2)) & (mean > 0))
        far = np.zeros(book.n_rows, bool)
        far[suspects] = pdtrc(counts[suspects] - 1, mean[suspects]) < 0.01 / book.n_rows
        name, advice = book.roles["claims"], f"It reaches {counts[far].max(initial=0):g}."
        text = f"{name!r} is far too high for the exposure"
        yield from book.finding("warning", "outliers", name, far, text, advice)
    if (loss := book.amounts("loss")) is not None:
        loss = np.where(np.isfinite(loss) & (loss > 0), loss, 0)
        if (n_losses := np.count_nonzero(loss)) < _MANY_VALUES:
            return
        share = _LARGE_LOSS * max(_MANY_LOSSES / n_losses, 1)
        name, large = book.roles["loss"], loss > share * loss.sum()
        text = f"One row's {name!r} is over {share:.0%} of the book's"
        advice = f"The largest is {loss.max():,.2f}. Cap large losses, and load for them apart."
        yield from book.finding("warning", "large_loss", name, large, text, advice)
