"""What the rates rest on: the data, the variables, the model and its tests."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import level_text
from glmrate.data.columns import Labels
from glmrate.data.table import Table
from glmrate.errors import count, first_few
from glmrate.models.base.formula import FormulaModel
from glmrate.models.base.rating import RatingModel
from glmrate.models.diagnostics.parts import PartRows
from glmrate.models.evaluation.factors.subject import Subject
from glmrate.models.evaluation.fairness import NO_VERDICT, fairness
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.models.evaluation.stability import stability
from glmrate.plan.core.parts import unused_name
from glmrate.plan.core.pricing import total_exposure
from glmrate.plan.core.variables import PlanFactor, expression
from glmrate.plan.plan import RatingPlan
from glmrate.reporting import plot
from glmrate.reporting.filing import figures
from glmrate.reporting.filing.case import DATA, Case
from glmrate.reporting.filing.figures import columns_table, frame_table
from glmrate.reporting.measures import gini_section, lift_section
from glmrate.reporting.page import MOST_DRAWN, Chart, Part, Section, Text, TextTable
from glmrate.reporting.plot._terms import columns_of, plain_name
from glmrate.reporting.review import gather
from glmrate.validation.exploring.associations import associations

_NO_MODEL = "No model was given: pass model=."
_NO_RESPONSE = "X does not have the model's response: add that column, or pass y=."
_MOST_CHARTS = 6


def data_section(case: Case) -> Section:
    sets = {"Book": case.book} | ({"Held out": case.held_out} if case.held_out else {})
    facts = {name: _facts(subject) for name, subject in sets.items()}
    lines = list(dict.fromkeys(line for own in facts.values() for line in own))
    columns = {name: [own.get(line, "") for line in lines] for name, own in facts.items()}
    texts = []
    if (is_training := case.is_training(case.book)) is not None and case.model is not None:
        fit = case.model._fit_totals
        text = "The book has the rows and the total that the model was fitted on."
        if not is_training:
            text = (
                f"The model was fitted on other data than this book: {count(fit.n_rows, 'row')} "
                f"with an actual total of {figures.size(fit.actual)}."
            )
            case.cautions.append(text)
        texts.append(Text(text))
    parts = [Part(texts=texts, grids=[columns_table(1, **{"": lines}, **columns)])]
    if DATA in case.notes:
        return Section("Data", [Part(texts=_paragraphs(case.notes[DATA])), *parts])
    why = f'Only rows that reached the filing are counted. Describe the rest in notes["{DATA}"].'
    return Section(
        "Data", [*parts, case.lacks("The source of the data and any earlier filters", why)]
    )


def _paragraphs(note: str) -> list[Text]:
    return [Text(" ".join(text.split())) for text in note.split("\n\n") if text.strip()]


def _facts(subject: Subject) -> dict[str, str]:
    rows, (actual, _, exposure) = subject.observed.experience, subject.totals
    idle = rows.n_given - rows.table.n_rows - rows.n_zero_exposure
    facts = {
        "Rows given": figures.whole(rows.n_given),
        "Left out for zero exposure": figures.whole(rows.n_zero_exposure),
        "Left out for zero weight": figures.whole(idle),
        "Rows used": figures.whole(rows.table.n_rows),
        "Exposure": figures.size(exposure.sum()),
    }
    if subject.has_actual:
        name = "the response" if rows.name == "y" else rows.name
        facts[f"Rows where {name} is not 0"] = figures.whole(np.count_nonzero(actual))
        facts[f"Total of {name}"] = figures.size(actual.sum())
        facts[f"Largest value of {name}"] = figures.size(subject.observed.actual.max())
        facts["Total per unit of exposure"] = figures.amount(actual.sum() / exposure.sum())
    return facts


def variables_section(case: Case) -> Section:
    names = [*case.columns, *(n for n in case.notes if n != DATA and n not in case.columns)]
    rated = [name for name in names if _uses(case, name)]
    rows = [
        (case.title(name), name, _role(case, name), _values(case, name), case.notes.get(name, ""))
        for name in names
    ]
    rows = [(*row[:4], row[4] or "Missing" * (row[1] in rated)) for row in rows]
    table = TextTable(
        ["Variable", "Column", "How it is rated", "In the book", "Rationale"], rows, 5
    )
    parts = [Part(grids=[table]) if rows else Part(texts=[Text("The plan has one rate for all.")])]
    if silent := [case.title(name) for name in rated if name not in case.notes]:
        parts.append(case.lacks(f"The rationale for {', '.join(silent)}", "Give it in notes=."))
    return Section("Variables", parts)


def _uses(case: Case, name: str) -> list[str]:
    """Each way in which the plan reads a column."""
    uses = []
    for _, _, part in case.plan._tariff.parts():
        for table in part.tables:
            columns = [expression(variable.source).columns for variable in table.variables]
            for variable, own in zip(table.variables, columns, strict=True):
                if name not in (case.table.find(column) or column for column in own):
                    continue
                source = expression(variable.source)
                if not isinstance(variable, PlanFactor):
                    use = "a curve" if variable.knots else "a straight line"
                else:
                    is_banded = variable.edges is not None
                    size = len(set(variable.targets))
                    is_grouped = size < len(variable.values)
                    use = count(size, "group" if is_grouped else "band" if is_banded else "level")
                use += f" of {source.name}" * (not source.is_column)
                others = [case.title(c) for some in columns if some is not own for c in some]
                uses.append(use + f", crossed with {' and '.join(others)}" * bool(others))
        for text in part.offsets + part.multipliers:
            if name in map(case.table.find, expression(text).columns):
                uses.append(f"a known factor, {expression(text).name}")
    return list(dict.fromkeys(uses))


def _role(case: Case, name: str) -> str:
    if text := "; ".join(_uses(case, name)):
        return text[0].upper() + text[1:]
    for plan, role in (
        (case.indicated, "in the model only"),
        (case.tariff, "in today's tariff only"),
    ):
        if plan and name in (case.table.find(own) or own for own in plan._tariff.rating_columns):
            return f"Not rated: {role}"
    return "Not rated"


def _values(case: Case, name: str) -> str:
    if case.table.find(name) is None:
        return "Not in the book"
    column = case.table.column(name)
    if isinstance(column, Labels):
        gaps = column.codes < 0
        seen = sorted(level_text(column.values[code]) for code in np.unique(column.codes[~gaps]))
        text = ", ".join(seen) if len(seen) <= 6 else f"{len(seen):,} values, such as {seen[0]}"
    else:
        gaps = np.isnan(column)
        ends = [column[~gaps].min(), column[~gaps].max()] if not gaps.all() else []
        text = " to ".join(f"{end:,.6g}" if end % 1 else f"{end:.0f}" for end in map(float, ends))
    return text + f"; missing in {count(int(gaps.sum()), 'row')}" * bool(gaps.any())


def model_section(case: Case) -> Section:
    model = case.model
    if model is None:
        return Section("Model", [case.lacks("Family, link, coefficients and tests", _NO_MODEL)])
    submodels, rows = model._submodels(), dict[str, PartRows]()
    if case.book.has_actual:
        rows = model._part_rows(case.book.reached, case.y, None)
    parts = [] if "" in submodels else [_about(model, "")]
    for label, own in submodels.items():
        lead = f"{label[0].upper()}{label[1:]}: " if label else ""
        if not isinstance(own, RatingModel):
            parts.append(case.lacks(f"{lead}Coefficients", "That part is another library's model."))
            continue
        parts.append(_about(own, lead))
        tables = own._summary_tables()
        if hasattr(own, "coef_table"):  # its relativities are in the plan's sections
            tables = {name: t for name, t in tables.items() if "relativity" not in t}
            tables["Coefficients"] = own.coef_table()
        parts += [
            Part(lead + name, grids=[_by_term(case, t)]) for name, t in tables.items() if len(t)
        ]
        parts.append(_term_tests(case, own, lead, rows.get(label)))
    return Section("Model", parts)


def _about(model: RatingModel, lead: str) -> Part:
    facts = {"Estimator": vars(model).get("_title", type(model).__name__)}
    if isinstance(model, FormulaModel):
        facts |= {"Family": model._family.label, "Link": model._fitted_link().name}
    table = TextTable(["Item", "Value"], list((facts | model._summary_lines).items()), 2)
    texts = [Text(f"Warning from the fit: {text}", "caution") for text in model.warnings_]
    if isinstance(model, FormulaModel) and model._offset_plans():
        texts.append(
            Text("It was fitted around a tariff, so its terms are changes to that tariff.")
        )
    texts += [Text(note, "note") for note in model._summary_notes()]
    return Part(f"{lead}The fit" if lead else "The fit", texts, grids=[table])


def _by_term(case: Case, frame: pd.DataFrame) -> TextTable:
    for column in {"term", "factor"} & {*frame}:
        frame = _plain_bands(case, frame, column)
        frame = frame.assign(**{column: _term_titles(case, frame, column)})
    return frame_table(frame)


def _plain_bands(case: Case, frame: pd.DataFrame, column: str) -> pd.DataFrame:
    """The bands of each term of plain columns as "21 to 25", as the rating tables have them."""
    if "level" not in frame:
        return frame
    levels = frame["level"].to_numpy(object, copy=True)
    for term, rows in frame.groupby(column, sort=False).indices.items():
        names = plain_name(str(term)).split(" × ")
        if "(" in str(term) and all(map(case.table.find, names)):
            plain = figures.in_wholes(levels[rows])
            if plain != figures.as_text(levels[rows]):  # a curve's points stay numbers
                levels[rows] = plain
    return frame.assign(level=levels)


def _term_titles(case: Case, frame: pd.DataFrame, column: str) -> list[str]:
    """Each term under its columns' labels, with its code too where two of a part look alike."""
    terms = list(zip(map(str, frame[column]), frame.get("part", [""] * len(frame)), strict=True))
    plain = {own: " × ".join(map(case.title, plain_name(own[0]).split(" × "))) for own in terms}
    taken = Counter((title, part) for (_, part), title in plain.items())
    return [plain[t, part] + f", as {t}" * (taken[plain[t, part], part] > 1) for t, part in terms]


def _term_tests(case: Case, model: Any, lead: str, rows: PartRows | None) -> Part:
    exhibit = f"{lead}Tests of each term"
    if not hasattr(model, "drop1"):
        return case.lacks(exhibit, f"{type(model).__name__} has no test of a whole term.")
    if rows is None:
        return case.lacks(exhibit, _NO_RESPONSE)
    if case.is_training(case.book) is False:
        return case.lacks(exhibit, "They need the rows that the model was fitted on, as X.")
    try:
        tests = model.drop1(rows.table, rows.y, sample_weight=rows.weight)
    except ValueError as error:
        return case.lacks(exhibit, str(error))
    about = Text(
        "The model is fitted again without each term. A small p-value says that the term explains "
        "more than chance would. A term that an interaction contains is not tested."
    )
    table = _by_term(case, tests[["term", "df", "deviance_change", "statistic", "p_value"]])
    return Part(exhibit, [about], grids=[table] * bool(len(tests)))


def associations_section(case: Case) -> Section | None:
    names = [name for name in case.columns if case.table.find(name)]
    if len(names) < 2:
        return None
    size = unused_name("exposure", names)
    volume = total_exposure(case.plan._tariff, case.table)
    book = Table(
        [*names, size],
        case.table.n_rows,
        lambda i: case.table.column(names[i]) if i < len(names) else volume,
    )
    table = associations(book, names, exposure=size)
    titles = [case.title(name) for name in names]
    titles = [t if titles.count(t) == 1 else name for t, name in zip(titles, names, strict=True)]
    table = table.set_axis(titles, axis=0).set_axis(titles, axis=1)
    about = Text(
        "Cramér's V of each pair of variables, by exposure: 0 if they are independent, and 1 if "
        "one settles the other. Numbers are in ten bands."
    )
    rows = [(title, *map(figures.two_places, row)) for title, row in table.iterrows()]
    chart = Chart("Cramér's V", partial(plot.associations, table), (5, 4.2))
    grid = TextTable(["Variable", *titles], rows)
    return Section("Associations", [Part(texts=[about], charts=[chart], grids=[grid])])


def stability_section(case: Case) -> Section:
    exhibit = "Stability of the relativities"
    if case.model is None or not case.book.has_actual:
        why = _NO_MODEL if case.model is None else _NO_RESPONSE
        return Section("Stability", [case.lacks(exhibit, why)])
    try:
        found = stability(case.estimator, case.X, case.y, by=case.by)
    except ValueError as error:
        return Section("Stability", [case.lacks(exhibit, str(error))])
    samples = f"each value of {case.title(case.by)}" if case.by else "each of five random folds"
    text = (
        f"The model's terms are fitted again on {samples}. A small p-value says that a term's "
        "effect differs between them by more than chance. The variation is the typical gap between "
        "a sample's effect and the common one, on the scale of the link."
    )
    text += f" Held at their fitted values: {first_few(found.held, 20)}." * bool(found.held)
    charts, table = [], _plain_bands(case, found.table, "factor")
    for title, row in zip(
        _term_titles(case, found.tests, "factor"), found.tests.itertuples(), strict=True
    ):
        part = getattr(row, "part", None)
        own = table[table["factor"] == row.factor]
        if own["level"].nunique() <= MOST_DRAWN and len(columns_of(row.factor)) == 1:
            draw = partial(plot.stability, table, row.factor, part=part)
            charts.append(Chart(title + f", {part}" * bool(part), draw))
    parts = [Part(texts=[Text(text)], grids=[_by_term(case, found.tests)])]
    if charts:
        heading = "The least stable terms" if len(charts) > _MOST_CHARTS else "Each term, by sample"
        parts.append(Part(heading, charts=charts[:_MOST_CHARTS]))
    return Section("Stability", parts)


def holdout_section(case: Case) -> Section:
    title, exhibit, subject = "Held-out tests", "Held-out lift and Gini", case.held_out
    if subject is None:
        return Section(title, [case.lacks(exhibit, "No held-out rows were given: pass holdout=.")])
    if not subject.has_actual:
        why = "The held-out rows have no response: add that column, or pass holdout_y=."
        return Section(title, [case.lacks(exhibit, why)])
    if case.is_training(subject) or (case.model is None and case.holdout is case.X):
        why = "The rows given as holdout= are the training rows, which would flatter the plan."
        return Section(title, [case.lacks(exhibit, why)])
    plans = {"Proposed": case.plan} | ({"Current": case.tariff} if case.tariff else {})
    if case.indicated is not None and _departs(case.plan, case.indicated, subject):
        plans["Indicated"] = case.indicated
    has_premium = isinstance(case.current, str) and subject.given.find(case.current)
    actual = subject.observed.experience.scatter(subject.observed.actual, 0.0)
    review = gather(plans, case.holdout, actual, premium=case.current if has_premium else None)
    # The double lift that matters is of the proposed prices against today's.
    filed = replace(review, entries=[own for own in review.entries if own.name != "Indicated"])
    (drawn,), (listed,) = gini_section(filed).parts, gini_section(review).parts
    (lift,) = lift_section(review).parts
    parts = [
        replace(drawn, heading="Gini index", grids=listed.grids),
        replace(lift, heading="Lift", grids=[]),
    ]
    for entry, grid in zip(review.entries, lift.grids, strict=True):
        parts.append(Part(f"Lift by bin: {entry.name}", grids=[replace(grid, folded=None)]))
    about = Text(
        "Expected rates are before any expenses that a plan states. Intervals are at 95%.", "note"
    )
    return Section(title, [Part(texts=[about]), *parts])


def _departs(plan: RatingPlan, indicated: RatingPlan, subject: Subject) -> bool:
    """Whether the edits change a loss cost. Through a pipeline, only the model could say."""
    if subject.given is not subject.table:
        return False
    return not np.allclose(
        PlanModel(plan)._predict(subject.table), indicated.predict(subject.table)
    )


def fairness_section(case: Case) -> Section | None:
    if case.protected is None:
        return None
    rows = case.book.observed
    actual = rows.experience.scatter(rows.actual, 0.0) if case.book.has_actual else None
    found = fairness(case.plan, case.X, actual, protected=case.protected)
    proxies = found.proxies.assign(column=list(map(case.title, found.proxies["column"])))
    proxies.attrs = found.proxies.attrs
    charts = [Chart("Groups", partial(plot.fairness, found.groups))]
    grids = [frame_table(found.groups.dropna(axis=1, how="all"))]
    if proxies["share"].notna().any():
        charts.append(Chart("What makes the gap", partial(plot.fairness, proxies)))
        grids.append(frame_table(proxies))
    about = Text(
        f"Mean prices by {case.title(case.protected)}, and each variable's share of the gap "
        f"between the groups' mean log prices. {NO_VERDICT}"
    )
    return Section("Proxy test", [Part(texts=[about], charts=charts, grids=grids)])
