"""The exhibits of a rate filing, as a page that prints or as a workbook."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from glmrate._files import StrPath
from glmrate._version import __version__
from glmrate.errors import DataError, count, relayed_warnings, warn
from glmrate.plan.core import exhibits
from glmrate.plan.core.parts import qualified
from glmrate.plan.export.excel.workbook import write_workbook
from glmrate.plan.operations.dislocation import Dislocation
from glmrate.plan.plan import RatingPlan
from glmrate.reporting.filing import basis, figures, rates
from glmrate.reporting.filing.case import Case
from glmrate.reporting.filing.workbook import add_sections
from glmrate.reporting.page import Part, Section, Text, TextTable, write_page

_LARGE_CHANGE = 0.5


def filing(
    plan: RatingPlan,
    X: Any,
    *,
    model: Any = None,
    current: Any = None,
    holdout: Any = None,
    notes: Mapping[str, str] | None = None,
    path: StrPath,
    y: Any = None,
    holdout_y: Any = None,
    by: str | None = None,
    protected: str | None = None,
    title: str = "Rate filing",
) -> Path:
    """Write the exhibits of a rate filing, and list as missing those that it lacks the inputs for.

    They are the data, the variables, the model and its tests, associations, stability, held-out
    lift and Gini, the current, indicated and selected relativities, the rating tables, every edit,
    dislocation with its extremes, and sample calculations.

    Parameters
    ----------
    plan : RatingPlan
        The proposed plan. Its labels are the titles.
    X : table
        The book: for the model's tests, the rows that it was fitted on.
    model : fitted model, optional
        The one that the plan came from.
    current : RatingPlan or str, optional
        Today's tariff, or the column of each policy's premium for its exposure.
    holdout : table, optional
        Rows that the model was not fitted on.
    notes : dict, optional
        The rationale for each variable, by column. The key ``"data"`` describes the data's source
        and any rows that were removed beforehand.
    path : str or path
        An ``.html`` file, or an ``.xlsx`` workbook, which `RatingPlan.from_excel` also reads.
    y, holdout_y : array-like, optional
        Each row's total, if the model's formula has no left side.
    by : str, optional
        A column, such as the year, to test stability by. Without it, five random folds.
    protected : str, optional
        A column for the exhibit of `fairness`.
    title : str

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import glmrate as gr
    >>> plan = gr.RatingPlan.from_tables(100, {"zone": {"A": 1.0, "B": 1.5}})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = gr.filing(plan, {"zone": ["A", "B"]}, path=pathlib.Path(folder, "filing.html"))
    ...     "No model was given" in file.read_text("utf-8")
    True
    """
    file = Path(path).expanduser()
    if (suffix := file.suffix.lower()) not in (".html", ".htm", ".xlsx"):
        raise DataError(f"A filing is written as .html or .xlsx, not as {file.name!r}.")
    case = Case(plan, X, y, model, current, holdout, holdout_y, notes, by, protected)  # type: ignore[arg-type]
    with relayed_warnings() as pricing:
        case.check()
        if not case.prices.any():
            raise DataError("No row of X has a price, so there is nothing to file.")
        changes = rates.price_changes(case)
    with relayed_warnings() as testing:
        sections = _sections(case, changes, with_tables=suffix != ".xlsx")
        case.cautions += [text for text, _ in [*pricing, *testing]]
        sections = [_summary(case, changes), *sections]
        subtitle = f"{count(case.table.n_rows, 'row')} · glmrate {__version__}"
        if suffix == ".xlsx":
            add = partial(add_sections, title=str(title), subtitle=subtitle, sections=sections)
            origin = replace(plan._origin, labels=case.labels)
            contents = plan._contents._replace(origin=origin)
            write_workbook(contents, file, rates.middle_policy(case), add)
        else:
            style = resources.files(__package__).joinpath("filing.css").read_text("utf-8")
            write_page(file, str(title), subtitle, list(map(_fitting_a_page, sections)), style)
    for text, category in dict.fromkeys(pricing):
        warn(text, category)
    return file


def _sections(case: Case, changes: Dislocation | None, *, with_tables: bool) -> list[Section]:
    sections = [
        basis.data_section(case),
        basis.variables_section(case),
        basis.model_section(case),
        basis.associations_section(case),
        basis.stability_section(case),
        basis.holdout_section(case),
        basis.fairness_section(case),
        rates.comparison_section(case),
        rates.tables_section(case) if with_tables else None,  # a workbook has a sheet for each
        rates.edits_section(case),
        rates.dislocation_section(case, changes),
        rates.samples_section(case),
    ]
    return [section for section in sections if section is not None]


def _summary(case: Case, changes: Dislocation | None) -> Section:
    tariff = case.plan._tariff
    lead = f"The proposed plan has {count(len(tariff.tables()), 'table')}"
    rows = [
        (qualified(peril.name, "Base rate"), figures.amount(exhibits.base_rate(peril)))
        for peril in tariff.perils
    ]
    rows += [*rates.expense_rows(case), ("Proposed total", figures.size(case.prices.sum()))]
    if changes is not None:
        lead += f", and changes the book's total by {figures.change(changes.change)}"
        change = changes.policies["change"]
        rows += [
            ("Current total", figures.size(changes.policies["old"].sum())),
            ("Change in the total", figures.change(changes.change)),
            ("Smallest change for a policy", figures.change(change.min())),
            ("Largest change for a policy", figures.change(change.max())),
        ]
        had_expenses = case.tariff is None or bool(case.tariff._tariff.loads)
        if abs(changes.change) > _LARGE_CHANGE or (
            had_expenses and not tariff.loads and changes.change < -0.1
        ):
            case.cautions.append(
                f"The total changes by {figures.change(changes.change)}. Check that both prices "
                "are in the same units, and that both include expenses."
            )
    texts = [Text(f"{lead}.", "lead")]
    parts = [Part(texts=texts, grids=[TextTable(["Figure", "Value"], rows)])]
    if case.missing:
        grid = TextTable(["Exhibit", "Why"], case.missing, 2)
        parts.append(Part("Missing from this filing", grids=[grid]))
    else:
        texts.append(Text("Every exhibit is included."))
    fit = [f"From the fit: {text}" for text in getattr(case.model, "warnings_", [])]
    if cautions := list(dict.fromkeys([*case.cautions, *fit])):
        parts.append(Part("Cautions", [Text(text, "caution") for text in cautions]))
    return Section("Summary", parts)


def _fitting_a_page(section: Section) -> Section:
    parts = [
        replace(part, grids=[own for grid in part.grids for own in figures.narrowed(grid)])
        for part in section.parts
    ]
    return replace(section, parts=parts)
