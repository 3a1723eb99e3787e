"""The rates themselves: their tables and edits, who they move, and how a price is worked out."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import level_text
from glmrate.data.columns import Level, to_labels
from glmrate.data.levels import MISSING
from glmrate.plan.core import exhibits
from glmrate.plan.core.parts import Part as PlanPart
from glmrate.plan.core.parts import qualified, size_columns
from glmrate.plan.core.pricing import total_exposure
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.core.variables import PlanFactor
from glmrate.plan.export.excel import notes
from glmrate.plan.export.titles import across_of, heading_of, shown_table, whole_bands
from glmrate.plan.operations.comparison import compare_plans
from glmrate.plan.operations.dislocation import Dislocation, dislocation
from glmrate.reporting import plot
from glmrate.reporting.filing import figures
from glmrate.reporting.filing.case import Case
from glmrate.reporting.filing.figures import Value, columns_table
from glmrate.reporting.page import MOST_DRAWN, Chart, Part, Section, Text, TextTable
from glmrate.validation.grouping import reading_order

_NO_TARIFF = "Today's tariff was not given: pass it as current=."
_ONLY_PREMIUMS = (
    "Today's prices were given as a column, which has no tables. Pass the tariff as current=."
)
_EXTREMES = 5
_SAMPLES = {"Low": 0.1, "Middle": 0.5, "High": 0.9}


def comparison_section(case: Case) -> Section:
    about = Text(
        "Each variable's tables and curves are multiplied, on common bands and one base level. "
        "Indicated is what the model gave, and selected is the proposed plan. A plan that does not "
        "use a variable has 1; a blank is a level that it does not price."
    )
    parts, roles = [Part(texts=[about])], ["current", "indicated", "selected", "change"]
    if case.tariff is None:
        why = _NO_TARIFF if case.current is None else _ONLY_PREMIUMS
        parts.append(case.lacks("Current relativities", why))
        roles = roles[1:3]
    if case.indicated is None:
        parts.append(case.lacks("Indicated relativities", "No model was given: pass model=."))
        roles.remove("indicated")
    title = "Current, indicated and selected"
    if roles == ["selected"]:
        return Section(title, parts[1:])
    table = compare_plans(case.tariff or case.plan, case.plan, indicated=case.indicated, X=case.X)
    attrs = table.attrs
    table = table.assign(current=table["current"] if case.tariff else np.nan)
    for factor, rows in table.groupby("factor", sort=False):
        columns = str(factor).rpartition(": ")[2].split(":")
        is_cut = all(map(case.table.find, columns)) and (
            len(columns) > 1 or attrs["kind"][factor] == "band"
        )
        if attrs["kind"][factor] == "factor" and len(columns) == 1:
            rows = rows.iloc[reading_order(rows["level"].tolist())]
        names = (figures.in_wholes if is_cut else figures.as_text)(rows["level"])
        rows = rows.assign(level=names)
        rows.attrs = attrs
        cells = {
            role.title(): map(figures.change if role == "change" else figures.number, rows[role])
            for role in roles
        }
        grid = columns_table(1, Level=names, **cells, Exposure=map(figures.size, rows["exposure"]))
        draw = partial(plot.compare_plans, rows, max_levels=MOST_DRAWN)
        charts = [Chart("Relativities", draw)] * (len(columns) == 1 and len(rows) > 1)
        parts.append(Part(attrs["titles"][factor], charts=charts, grids=[grid]))
    return Section(title, parts)


def tables_section(case: Case) -> Section:
    contents = case.plan._contents
    rules = TextTable(["Item", "Rule"], notes.summary_lines(contents), 2)
    rounded = Text("Figures are rounded here. The plan and its workbook keep every digit.", "note")
    parts = [Part("How a price is made", [rounded], grids=[rules, _bases(case)])]
    listed: set[PlanFactor] = set()
    for name, (part, table) in contents.tariff.tables().items():
        shown = shown_table(part, table, case.labels)
        labels = 1 if across_of(table) and not table.is_fallback.any() else len(table.variables)
        cells = [
            shown[heading]
            if place < labels
            else map(figures.size if heading == "exposure" else figures.number, shown[heading])
            for place, heading in enumerate(shown)
        ]
        header = [h.capitalize() if h in ("exposure", part.scale(table)) else h for h in shown]
        grids = [TextTable(header, list(zip(*cells, strict=True)), labels)]
        in_wholes = any(map(whole_bands, table.variables))
        texts = [
            Text(line, "note")
            for line in notes.notes(part, table, is_grid=False, has_captions=in_wholes)
        ]
        grids += _coefficients(part, table)
        for factor in table.factors:
            if factor.is_grouped and factor not in listed:
                listed.add(factor)
                grids += _members(factor, case)
        parts.append(Part(case.titles[name], texts, grids=grids))
    return Section("Rating tables", parts)


def _bases(case: Case) -> TextTable:
    rows = []
    for name, peril in case.plan._tariff.named_perils():
        for part in peril.parts:
            label = qualified(qualified(name, part.name), exhibits.base_name(part))
            rows.append((label[0].upper() + label[1:], figures.number(part.base)))
            rows += [(qualified(name, "Amount added"), figures.number(part.constant))] * bool(
                part.constant
            )
        rows += [(qualified(name, "Flat load"), figures.number(peril.load))] * (peril.load != 1)
    return TextTable(["Figure", "Value"], rows + expense_rows(case))


def expense_rows(case: Case) -> list[tuple[str, str]]:
    shares = ("variable_expense", "profit")
    return [
        (
            name.replace("_", " ").capitalize(),
            (figures.stated_share if name in shares else figures.amount)(value),
        )
        for name, value in case.plan.loads.items()
        if value
    ]


def _members(factor: PlanFactor, case: Case) -> list[TextTable]:
    """The values in each level that is not simply one value under its own name."""
    members: dict[Level, list[Level]] = {}
    for value, target in zip(factor.values, factor.targets, strict=True):
        members.setdefault(factor.levels[target], []).append(value)
    bands = whole_bands(factor)
    rows = [
        (level_text(level), ", ".join(bands.get(value, level_text(value)) for value in own))
        for level, own in members.items()
        if own != [level] and not (factor.by_label and level in factor.level_spans)
    ]
    return [TextTable([heading_of(factor, case.labels), "Holds"], rows, 2)] * bool(rows)


def _coefficients(part: PlanPart, table: PlanTable) -> list[TextTable]:
    """A curve's points only illustrate it, so its exact figures follow."""
    if len(table.curves) != 1:
        return []
    frame = exhibits.table_frame(part, table)
    cells = {
        name.capitalize(): map("{:.10g}".format, frame[name])
        for name in exhibits.monomial_names(table)
    }
    return [columns_table(1, Piece=map(level_text, frame["level"]), **cells)]


def edits_section(case: Case) -> Section:
    edits = case.plan.edits
    texts = [Text(stated.describe(), "caution") for stated in case.plan._approximations]
    if edits.empty:
        return Section("Edits", [Part(texts=[Text("The plan has no edits."), *texts])])
    rows = [
        (
            str(step),
            e.action.capitalize(),
            e.table if e.action == "label" else case.titles.get(e.table, e.table),
            e.detail,
            e.note,
        )
        for step, e in enumerate(edits.itertuples(), 1)
    ]
    table = TextTable(["Step", "Action", "Table", "Detail", "Reason"], rows, 5)
    about = Text("Every change that was made to the plan, in order.")
    return Section("Edits", [Part(texts=[about, *texts], grids=[table])])


def price_changes(case: Case) -> Dislocation | None:
    if case.current is None:
        return None
    by_place = case.table.take(np.arange(case.table.n_rows))  # the labels of X's rows may repeat
    return dislocation(case.current, case.plan, by_place)


def dislocation_section(case: Case, result: Dislocation | None) -> Section:
    if result is None:
        return Section("Dislocation", [case.lacks("Dislocation", _NO_TARIFF)])
    bands, change = result.bands, result.policies["change"]
    text = (
        f"The total changes by {figures.change(result.change)}. Policies change by "
        f"{figures.change(change.min())} to {figures.change(change.max())}."
    )
    grid = _totals(bands, "Change", bands["band"])
    charts = [Chart("Policies by change in price", partial(plot.dislocation, result))]
    moves = bool(change.round(12).any())
    if case.tariff and moves:
        charts.append(
            Chart("What moves the 100 largest changes each way", partial(plot.drivers, result))
        )
    parts = [Part(texts=[Text(text)], charts=charts, grids=[grid])]
    parts += _extremes(case, result) if moves else []
    for name in filter(case.table.find, case.columns):
        if 1 < len(table := result.by(name)) <= MOST_DRAWN:
            grid = _totals(table, "Level", figures.in_wholes(table["level"]))
            parts.append(Part(f"By {case.title(name)}", grids=[grid]))
    return Section("Dislocation", parts)


def _totals(table: pd.DataFrame, heading: str, levels: Iterable[str]) -> TextTable:
    columns = {
        heading: levels,
        "Policies": map(figures.whole, table["policies"]),
        "Share": map(figures.percent, table["share"]),
        "Current total": map(figures.size, table["old"]),
        "Proposed total": map(figures.size, table["new"]),
        "Change in total": map(figures.change, table["change"]),
    }
    for end in ("smallest", "largest") if "smallest" in table else ():
        columns[f"{end.title()} change"] = map(figures.change, table[end])
    return columns_table(1, **columns)


def _extremes(case: Case, result: Dislocation) -> list[Part]:
    change = result.policies["change"].to_numpy()
    drivers = None if case.tariff is None else result.drivers(_EXTREMES)
    about = Text(
        "Each effect is measured from the factor's mean over the book, and the overall level has "
        "the rest. One plus the effects multiply to one plus the change."
    )
    parts = []
    for side, sign in (("increase", 1), ("decrease", -1)):
        rows = np.argsort(-sign * change, kind="stable")[:_EXTREMES]
        if not len(rows := rows[sign * change[rows].round(12) > 0]):
            continue
        header = ["Policy", *_identities(case, rows)]
        grids = [TextTable(header, [*_policies(case, rows), *_prices(result.policies.iloc[rows])])]
        if drivers is not None:
            own = drivers[drivers["side"] == side]
            effects = own.pivot(index="factor", columns="policy", values="effect")[rows].fillna(0)
            effects = effects.loc[(sign * effects.mean(axis=1)).sort_values(ascending=False).index]
            lines = [
                (" × ".join(map(case.title, str(name).split(":"))), *map(figures.change, row))
                for name, row in effects.iterrows()
            ]
            grids.append(TextTable(["Effect of", *header[1:]], lines))
        parts.append(Part(f"The largest {side}s", [about] * (len(grids) > 1), grids=grids))
    if drivers is None:
        parts.append(case.lacks("The factors behind the largest changes", _ONLY_PREMIUMS))
    return parts


def _identities(case: Case, rows: np.ndarray) -> list[Value]:
    return list(map(Value, rows if case.table.index is None else case.table.index[rows]))


def _prices(policies: pd.DataFrame) -> list[tuple[str, ...]]:
    return [
        ("Current price", *map(figures.amount, policies["old"])),
        ("Proposed price", *map(figures.amount, policies["new"])),
        ("Change", *map(figures.change, policies["change"])),
    ]


def _policies(case: Case, rows: np.ndarray) -> list[tuple[str, ...]]:
    """A line for each column that the plan reads."""
    lines = []
    for name in case.plan.columns:
        labels = to_labels(case.table.column(name).take(rows), name)
        values = [*labels.values, MISSING]
        lines.append(
            (case.title(name), *(Value(level_text(values[code])) for code in labels.codes))
        )
    return lines


def _sample_rows(case: Case) -> np.ndarray:
    volume = total_exposure(case.plan._tariff, case.table)
    live = np.flatnonzero(volume)
    by_rate = live[np.argsort(case.prices[live] / volume[live], kind="stable")]
    return by_rate[[round(share * (len(live) - 1)) for share in _SAMPLES.values()]]


def middle_policy(case: Case) -> dict[str, Any]:
    """The middle sample, for a workbook's calculator to start from."""
    row = _sample_rows(case)[1:2]
    labels = {
        name: to_labels(case.table.column(name).take(row), name) for name in case.plan.columns
    }
    return {name: [*own.values, None][own.codes[0]] for name, own in labels.items()}


def samples_section(case: Case) -> Section:
    tariff, rows = case.plan._tariff, _sample_rows(case)
    steps, sizes = case.plan.explain(case.table.take(rows)), size_columns(tariff.perils)
    names = {"rate": "Rate", "expected": "Price of the policy", "loss_rate": "Loss cost"}
    lines = []
    for name in steps.columns.drop(["expense_factor", "minimum_premium"], errors="ignore"):
        if name == "rate" and tariff.loads:
            lines += _expenses(case, steps)
        title = case.titles.get(name) or (case.title(name) if name in sizes else None)
        title = title or names.get(name) or name[0].upper() + name[1:].replace("_", " ")
        lines.append((title, *map(figures.number, steps[name])))
    policies = [("Policy", *_identities(case, rows)), *_policies(case, rows)]
    about = Text(
        "The book's policies at the 10th, 50th and 90th percentile of the rate. Each step is the "
        "plan's own figure, shown rounded."
    )
    grids = [TextTable(["Value", *_SAMPLES], policies), TextTable(["Step", *_SAMPLES], lines)]
    return Section("Sample calculations", [Part("Three policies", [about], grids=grids)])


def _expenses(case: Case, steps: pd.DataFrame) -> list[tuple[str, ...]]:
    loads = case.plan._tariff.loads
    gross = (steps["loss_rate"] + loads.fixed_expense) / loads.permissible
    amounts = {
        f"Variable expense, {figures.stated_share(loads.variable_expense)} of the premium": gross
        * loads.variable_expense,
        f"Profit, {figures.stated_share(loads.profit)} of the premium": gross * loads.profit,
    }
    if loads.minimum_premium is not None:
        amounts["Raised to the minimum premium"] = (steps["rate"] - gross).round(10)
    return [(name, *map(figures.number, values)) for name, values in amounts.items()]
