"""Rows that add up the other rows, as the last line of a spreadsheet often does."""

import re

import numpy as np
import pandas as pd

_LABEL = re.compile(
    r"\b(?:(?:sub|grand)?tota(?:l|ls|le|les|al|ux|lt)|sum|summe|somme|suma|soma|summa|razem|celkem"
    r"|gesamt\w*|insgesamt|ergebnis|összesen|toplam|итого|всего)\b|^all$|合计|合計|总计|합계",
    re.IGNORECASE,
)
_ROUNDING = 1e-3  # rows are often shown with fewer digits than were added up
_NO_COINCIDENCE = 10  # terms in a sum


def totals_rows(frame: pd.DataFrame) -> list[int]:
    """The positions of a last or first row of totals, and of the subtotals that go with it."""
    if len(frame) < 3:
        return []
    for row in (len(frame) - 1, 0):
        cells = frame.iloc[row].tolist()
        words = [place for place, cell in enumerate(cells) if isinstance(cell, str)]
        labels = [
            frame.iloc[:, place]
            for place in words
            if _LABEL.search(cells[place]) and (frame.iloc[:, place] == cells[place]).sum() == 1
        ]
        if labels and len(rows := _labelled(labels[0])) > 1 and _sums(frame, row, rows):
            return rows
        sums = _sums(frame, row, [row])
        if (labels and sums) or sum(terms >= _NO_COINCIDENCE for terms in sums) > 1:
            return [row]
        if (labels or sums) and len(words) == len(labels) and _lacks_what_others_have(frame, row):
            return [row]
    return []


def _labelled(column: pd.Series) -> list[int]:
    labels = [cell for cell in column.unique() if isinstance(cell, str) and _LABEL.search(cell)]
    return np.flatnonzero(column.isin(labels)).tolist()


def _sums(frame: pd.DataFrame, row: int, left_out: list[int]) -> list[int]:
    """For each column whose sum the row holds, the number of terms that are not zero."""
    found = []
    for _, column in frame.items():
        if column.dtype.kind not in "iuf" or pd.isna(total := column.iloc[row]) or not total:
            continue
        values = (
            np.asarray(column)
            if isinstance(column.dtype, np.dtype)
            else column.astype(float).to_numpy()
        )
        with np.errstate(all="ignore"):
            whole = values.sum(dtype=float)
            whole = np.nansum(values) if np.isnan(whole) else whole
            rest = whole - np.nansum(values[left_out], dtype=float)
            if not abs(rest - total) <= _ROUNDING * abs(total) < np.inf:
                continue
        if (terms := np.count_nonzero(np.nan_to_num(np.delete(values, left_out)))) > 1:
            found.append(int(terms))
    return found


def _lacks_what_others_have(frame: pd.DataFrame, row: int) -> bool:
    """Whether the row alone has no value in a column of text or dates, or in the first column."""
    return any(
        pd.isna(column.iloc[row]) and column.isna().sum() == 1
        for place, (_, column) in enumerate(frame.items())
        if place == 0 or column.dtype.kind not in "iuf"
    )
