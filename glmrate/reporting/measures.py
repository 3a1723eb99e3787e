"""The report's sections on each model as a whole: Gini, lift, warnings and method."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glmrate._display import amount, level_text, number, p_value, percent, points, span
from glmrate.reporting import plot
from glmrate.reporting.page import Chart, Part, Section, Text, TextTable
from glmrate.reporting.plot._lift import LIFT_LABEL, draw_rates, ratio_labels
from glmrate.reporting.plot._style import focus
from glmrate.reporting.review import Entry, Review
from glmrate.validation.lift import double_lift_table, lift_table


def gini_section(review: Review) -> Section:
    about = Text(
        "The Gini index says how well a plan tells good risks from bad: 0% is no better than one "
        "rate for all, and higher is better. The further a Lorenz curve sags, the higher the index."
    )
    charts = [Chart("Lorenz curve", partial(plot.lorenz, review.ginis))]
    if review.premium is not None:
        draw = partial(plot.lorenz, review.ginis_against_premium)
        charts.append(Chart("Lorenz curve against today's premium", draw))
    best, *others = review.ranked
    # A ratio of two plans needs positive prices.
    rivals = [other for other in others if min(other.expected.min(), best.expected.sum()) > 0]
    charts += [_double_lift(review, best, rival) for rival in rivals]
    double = Text(
        "A double lift orders policies by how much two plans disagree, with both scaled to the "
        "actual total. The better plan is the one that the actual rate follows at both ends."
    )
    texts = [about, double] if rivals else [about]
    grids = [_scoreboard(review), *([_pairs(review)] if review.tests else [])]
    return Section("Measures", [Part(texts=texts, charts=charts, grids=grids)])


def lift_section(review: Review) -> Section:
    about = Text(
        "Policies stand in bins of equal exposure, from the lowest predicted rate to the highest. "
        "In a good plan the actual rate climbs steeply, and the expected rate follows it."
    )
    tables = {
        entry.name: lift_table(
            review.actual,
            entry.expected,
            exposure=review.exposure,
            bins=review.bins,
            rebalance=bool(review.excess),
            confidence=review.confidence,
        )
        for entry in review.entries
    }
    charts = [_lift_chart(review, name, tables) for name in tables]
    grids = [rates_grid("Bin", t["bin"], {name: t}, f"Table: {name}") for name, t in tables.items()]
    return Section("Lift", [Part(texts=[about], charts=charts, grids=grids)])


def warnings_section(review: Review) -> Section | None:
    parts = [
        Part(entry.name, [Text(caution, "caution") for caution in entry.cautions])
        for entry in review.models
        if entry.cautions
    ]
    if not parts and all(entry.model is None for entry in review.models):
        return None
    return Section("Warnings", parts or [Part(texts=[Text("No fit gave a warning.")])])


def method_section(review: Review) -> Section:
    notes = [
        "The figures are fair only on rows that no model was fitted on. Intervals are at "
        f"{100 * review.confidence:g}%, and treat the rows as independent.",
        "The Gini index and its paired test follow Frees, Meyers and Cummings (2011), Summarizing "
        "Insurance Scores Using a Gini Index. Equal rates are pooled.",
    ]
    if len(review.tests) > 1:
        notes.append("Significance allows for the number of comparisons, by Holm's rule.")
    if review.family:
        notes.append(
            f"The deviance is that of the {review.family} family for every plan, per unit of "
            "weight. Lower is better."
        )
    if review.premium is not None:
        notes.append("Today's premium is scaled to the actual total, so only its shape is judged.")
    rows = [(entry.name, entry.description) for entry in review.models]
    texts = [Text(note, "note") for note in notes]
    return Section(
        "Method", [Part(texts=texts, grids=[TextTable(["Plan", "Model"], rows, labels=2)])]
    )


def rates_grid(
    label: str, levels: pd.Series, tables: dict[str, pd.DataFrame], folded: str
) -> TextTable:
    """The actual experience of each level, then each model's expected rate and ratio."""
    table = next(iter(tables.values()))
    columns = {
        "Exposure": map(amount, table["exposure"]),
        "Actual": map(amount, table["actual"]),
        "Actual rate": map(number, table["actual_rate"]),
        "Interval": map(span, table["ci_low"], table["ci_high"]),
    }
    for name, model in tables.items():
        whose = f"{name}: " if len(tables) > 1 else ""
        columns[f"{whose}Expected rate"] = map(number, model["expected_rate"])
        columns[f"{whose}Actual ÷ expected"] = map(percent, model["ratio"])
    rows = list(zip(map(level_text, levels), *columns.values(), strict=True))
    return TextTable([label, *columns], rows, folded=folded)


def _scoreboard(review: Review) -> TextTable:
    rows = []
    for entry in review.ranked:
        gini, row = review.ginis[entry.name], {"Plan": entry.name}
        row["Gini index"] = percent(gini.value)
        row["Interval"] = span(*gini.interval(review.confidence), percent)
        if against := review.ginis_against_premium.get(entry.name):
            row["Gini against premium"] = percent(against.value)
            row["Its interval"] = span(*against.interval(review.confidence), percent)
        if not entry.is_premium:
            row["Actual ÷ expected" + ", uncapped" * bool(review.excess)] = percent(
                review.balances[entry.name]["ratio"]
            )
        if not np.isnan(entry.deviance):
            row["Deviance"] = number(entry.deviance, 5)
        rows.append(row)
    header = list(dict.fromkeys(name for row in sorted(rows, key=len)[::-1] for name in row))
    return TextTable(header, [[row.get(name, "") for name in header] for row in rows])


def _pairs(review: Review) -> TextTable:
    rows = [
        (
            *pair,
            points(test.difference),
            span(*test.interval(review.confidence), points),
            p_value(test.p_value),
            "yes" if review.significant[pair] else "no",
        )
        for pair, test in review.tests.items()
    ]
    header = ["Plan", "Against", "Gini lead, points", "Interval", "p-value", "Significant"]
    return TextTable(header, rows, labels=2)


def _lift_chart(review: Review, name: str, tables: dict[str, pd.DataFrame]) -> Chart:
    table, every = tables[name], pd.concat(tables.values())

    def draw(ax: Axes) -> Axes:
        rates = {name: table["expected_rate"]}
        draw_rates(ax, table, rates, table["bin"], LIFT_LABEL, places=review.places)
        # One scale for all plans, so that a steeper line is a better one.
        focus(ax, every[["actual_rate", "expected_rate"]], every[["ci_low", "ci_high"]])
        return ax

    first, last = table["actual_rate"].iloc[[0, -1]]
    spread = len(table) > 1 and first > 0
    return Chart(f"{name}: last bin {last / first:.1f} times the first" if spread else name, draw)


def _double_lift(review: Review, a: Entry, b: Entry) -> Chart:
    table = double_lift_table(
        review.actual,
        a.expected,
        b.expected,
        exposure=review.exposure,
        bins=review.bins,
        rebalance=True,
        confidence=review.confidence,
    )
    draw = partial(
        draw_rates,
        table=table,
        rates={a.name: table["expected_a_rate"], b.name: table["expected_b_rate"]},
        levels=ratio_labels(table),
        label=f"{a.name} ÷ {b.name}, by bin",
        places=review.places,
    )
    return Chart(f"Double lift: {a.name} against {b.name}", draw)
