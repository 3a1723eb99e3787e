"""Looking a portfolio over before any model is fitted to it."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate.errors import check_choice, count
from glmrate.validation.data_check import factor_checks, row_checks
from glmrate.validation.data_check.mix import compare_mix
from glmrate.validation.data_check.portfolio import SEVERITIES, Finding, read_portfolio


@dataclass(frozen=True, repr=False, eq=False)
class DataCheck:
    """What `check_data` gives. Its documentation lists the attributes."""

    findings: pd.DataFrame
    mix: pd.DataFrame | None
    shifts: pd.DataFrame | None
    _heading: str
    _found: list[Finding] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether no finding is an error."""
        return not (self.findings["severity"] == "error").any()

    def rows(self, check: str, column: str | None = None) -> np.ndarray:
        """The positions of the rows that a check found, for ``X.iloc``."""
        checks = [*row_checks.NAMES, *factor_checks.NAMES, "new_levels", "mix_shift"]
        check_choice("check", check, checks)
        chosen = [f.rows for f in self._found if f.check == check and column in (None, f.column)]
        return np.unique(np.concatenate([np.zeros(0, np.intp), *chosen]))

    def __repr__(self) -> str:
        lines = [self._heading]
        for severity in SEVERITIES:
            messages = [f.message for f in self._found if f.severity == severity]
            lines += ["", count(len(messages), severity)] if messages else []
            lines += [
                textwrap.fill(m, 100, initial_indent="- ", subsequent_indent="  ") for m in messages
            ]
        return "\n".join(lines if self._found else [*lines, "Nothing was found."])


def check_data(
    X: Any,
    *,
    exposure: str | None = None,
    claims: str | None = None,
    loss: str | None = None,
    key: str | Iterable[str] | None = None,
    columns: Iterable[str] | None = None,
    against: Any = None,
    thin: float = 0.001,
) -> DataCheck:
    """List what would stop a fit or mislead it. The table is not changed.

    It looks for missing and unreadable values, repeated rows and keys, totals rows, zero or
    negative exposure, claims without a loss and losses without a claim, outliers, thin and
    claim-free levels, levels spelt in two ways, nearly aliased factors, and columns that give
    away the response.

    Parameters
    ----------
    X : table
        A pandas, polars or pyarrow table.
    exposure, claims, loss : str, optional
        The columns of years insured, claim counts and amounts. A check that needs one is
        skipped without it.
    key : str or list of str, optional
        The columns that should identify a row, such as ``["policy", "year"]``.
    columns : list of str, optional
        The rating variables to check. By default, every column with no other role.
    against : table, optional
        An earlier book, such as the training rows. The result then shows how the mix of `X` has
        shifted from it, and the levels that are new in `X`.
    thin : float, default 0.001
        A level is thin below this share of exposure.

    Returns
    -------
    DataCheck
        Print it for a report. ``findings`` is a table of ``severity``, ``check``, ``column``,
        ``rows`` and ``message``; ``ok`` is whether none is an error; and
        ``rows(check, column=None)`` gives the positions of the rows found. With `against`,
        ``mix`` has each level's share of both books, and ``shifts`` each column's population
        stability index.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, -0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> check = gr.check_data(book, exposure="years", claims="claims")
    >>> check.findings[["severity", "check", "column", "rows"]]
      severity     check column  rows
    0    error  negative  years     1
    >>> check.rows("negative")
    array([2])
    """
    if not (isinstance(thin, Real) and 0 <= float(thin) < 1):
        raise ValueError(f"thin must be a share of exposure from 0 up to 1, not {thin!r}.")
    roles = {"exposure": exposure, "claims": claims, "loss": loss}
    book = read_portfolio(X, roles, key, columns)
    found = [*book.faults, *row_checks.run(book), *factor_checks.run(book, thin)]
    mix = shifts = None
    if against is not None:
        mix, shifts, changes = compare_mix(book, against)
        found += changes
    found.sort(key=lambda finding: SEVERITIES.index(finding.severity))
    findings = pd.DataFrame(
        [(f.severity, f.check, f.column, len(f.rows), f.message) for f in found],
        columns=["severity", "check", "column", "rows", "message"],
    )
    heading = f"Checked {count(book.n_rows, 'row')} and {count(book.cells.shape[1], 'column')}."
    if absent := [role for role, name in {**roles, "key": key}.items() if name is None]:
        heading += f" Not named, so not checked: {', '.join(absent)}."
    return DataCheck(findings, mix, shifts, heading, found)
