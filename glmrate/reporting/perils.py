"""The report's sections on what the total hides: each peril, and the losses above a cap."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glmrate._display import amount, percent, span
from glmrate.reporting import plot
from glmrate.reporting.page import Chart, Part, Section, Text, TextTable
from glmrate.reporting.plot import _style as style
from glmrate.reporting.review import Entry, Review
from glmrate.validation.exploring.large_losses import dominant_loss
from glmrate.validation.lift import lift_table

_LARGEST = 5


def peril_section(review: Review) -> Section | None:
    if not review.perils:
        return None
    about = Text(
        "Perils can be wrong in opposite directions while their total is right. Each is judged "
        "here on its own losses and exposure."
    )
    charts = [Chart("Actual ÷ expected by peril", partial(_draw_ratios, review))]
    parts = [_peril_part(review, entry) for entry in review.models if entry.perils]
    return Section("Perils", [Part(texts=[about], charts=charts), *parts])


def excess_section(review: Review) -> Section | None:
    if review.cap is None or not review.excess:
        return None
    about = Text(
        f"Each row's {review.response} is capped at {amount(review.cap)} for the Gini indices, "
        "lift, deviance and rating factors. In those, every plan is scaled to the capped total, so "
        "only its shape counts. The excess is here."
    )
    capped = review.actual.sum()
    totals = [("Up to the cap", capped), ("Excess", review.excess)]
    totals += [("Whole", capped + review.excess)]
    header = ["Losses", "Amount", *(f"÷ expected by {entry.name}" for entry in review.models)]
    rows = [
        [
            name,
            amount(total),
            *(percent(total / (e.expected.sum() or np.nan)) for e in review.models),
        ]
        for name, total in totals
    ]
    above = -np.sort(-review.uncapped[review.uncapped > review.cap])[:_LARGEST]
    largest = Text(f"The largest above the cap: {'; '.join(map(amount, above))}.")
    return Section("Excess", [Part(texts=[about, largest], grids=[TextTable(header, rows)])])


def _peril_part(review: Review, entry: Entry) -> Part:
    table = review.perils[entry.name]
    columns = {
        "Peril": list(table.index),
        "Actual": map(amount, table["actual"]),
        "Of which excess": map(amount, table["excess"]),
        "Expected": map(amount, table["expected"]),
        "Actual ÷ expected": map(percent, table["ratio"]),
        "Interval": map(partial(span, show=percent), table["ratio_low"], table["ratio_high"]),
        "Gini index": map(percent, table["gini"]),
    }
    if not review.excess:
        del columns["Of which excess"]
    charts, texts = [], []
    for peril, (actual, expected, exposure) in entry.perils.items():
        rows = exposure > 0
        if (capped := review.capped(actual[rows])).sum() > 0 and expected[rows].sum() > 0:
            if found := dominant_loss(capped, exposure[rows]):
                texts.append(Text(f"{peril}: {found}, so its figures are rough.", "caution"))
            lift = lift_table(
                capped,
                expected[rows],
                exposure=exposure[rows],
                bins=review.bins,
                rebalance=bool(review.excess),
                confidence=review.confidence,
            )
            charts.append(Chart(f"Lift: {peril}", partial(plot.lift, lift)))
    grid = TextTable(list(columns), list(zip(*columns.values(), strict=True)))
    return Part(entry.name, texts, charts, [grid])


def _draw_ratios(review: Review, ax: Axes) -> Axes:
    every = pd.concat(review.perils.values())
    ax, perils, entries = style.prepare(ax), every.index.unique(), []
    for step, (name, table) in enumerate(review.perils.items()):
        x = perils.get_indexer(table.index) + 0.12 * (step - (len(review.perils) - 1) / 2)
        look: dict[str, Any] = style.series(review.places[name], len(perils)) | {"linestyle": ""}
        entries.append((ax.plot(x, table["ratio"], **look)[0], name))
        style.intervals(ax, x, table["ratio_low"], table["ratio_high"], look["color"])
    style.guide(ax, 1)
    style.focus(ax, [1, *every["ratio"]], every[["ratio_low", "ratio_high"]])
    style.percent_ticks(ax)
    style.label_levels(ax, perils)
    style.label_axes(ax, "Peril", "Actual ÷ expected")
    style.legend(ax, entries)
    return ax
