"""Figures typed into a plan's sheet as text: 0,95 or 95% or $1,250."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from glmrate.data.parsing.numbers import form_of, read_figure
from glmrate.plan.export.sheets.cells import Cell, Untyped

_USUAL_MARK = {",": ".", ";": ","}


class Notation:
    """How one sheet writes its numbers, as its separator and its cells of figures show."""

    def __init__(self, cells: Iterable[Cell], separator: str | None) -> None:
        texts = [cell.value.strip() for cell in cells if isinstance(cell.value, str)]
        self._shown = {mark for text in texts if (mark := form_of(text).shows)}
        self._separator, self._usual = separator, _USUAL_MARK.get(separator or "")
        # A spreadsheet saves 1.0 as 1, and a text editor leaves it.
        self._is_resaved = not any(text.endswith(".0") for text in texts)

    def read(self, cell: Cell, *, is_ratio: bool = False) -> Cell:
        """The cell with the number that its text spells. Any other cell stays as it is."""
        if not isinstance(cell.value, str):
            return cell
        text = cell.value.strip()
        form = form_of(text)
        if not form.decimals or form.infinite:
            return cell
        if is_ratio and form.percent and text.startswith("+"):
            raise cell.error(
                f"{text!r} looks like a change. Write the relativity itself: 1.05 or 105% for +5%."
            )
        mark = self._mark(cell, text, is_ratio) if form.is_ambiguous else min(form.decimals)
        return replace(cell, value=read_figure(text, mark))

    def _mark(self, cell: Cell, text: str, is_ratio: bool) -> str:
        """The decimal mark, for a figure such as 1,250."""
        own, other = (",", ".") if "," in text else (".", ",")
        if other not in self._shown and (self._shown or is_ratio or self._usual == own):
            return own
        if self._separator == "," and own == "." and own in self._shown:  # as `to_csv` wrote it
            return own
        if not is_ratio and self._shown <= {other} and self._usual == other:
            return other
        longer = re.sub(r"[.,][0-9]{3}", r"\g<0>0", text)
        raise cell.error(
            f"{text!r} could have a decimal mark or a thousands separator. Write it as "
            f"{text.replace(own, '')} or as {longer}."
        )

    def refuse_split(self, row: Sequence[Cell], written: Collection[int] | None = ()) -> None:
        """Between commas, 0,95 is two cells. `written` are the whole numbers due in the last."""
        whole, fraction = (cell.value for cell in row[-2:])
        if self._separator != "," or not all(isinstance(v, Untyped) for v in (whole, fraction)):
            return
        digits = re.fullmatch(
            r" *-?([0-9]{1,99}),([0-9]{1,99})(\.[0-9]+)?%? *", f"{whole},{fraction}"
        )
        if not digits or (digits[3] and len(digits[2]) != 3):
            return
        if written is None:  # the folder does not say, so only the style of the file can
            is_due = bool(digits[3]) or (self._is_resaved and int(digits[1]) != 0)
        else:
            is_due = int(digits[2]) in written
        if not is_due and (int(digits[2]) or len(digits[2]) == 3):
            raise row[-2].error(
                f"line {row[-2].row} has {whole},{fraction}, which may be one number that its "
                "comma splits in two. Write numbers with a decimal point and no thousands "
                f"separator. If {whole} is meant, write {whole.strip()}.0 or clear the next cell."
            )
