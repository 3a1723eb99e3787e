"""The report's section on who would pay more, and who less."""

from functools import partial

import numpy as np
import pandas as pd

from glmrate._display import amount, percent
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.plan.operations.dislocation import dislocation
from glmrate.reporting import plot
from glmrate.reporting.page import Chart, Part, Section, Text, TextTable
from glmrate.reporting.review import Entry, Review

_MOST_LEVELS = 40


def dislocation_section(review: Review) -> Section | None:
    """Against today's premium or, where there is none, each later plan against the first."""
    if review.premium is not None:
        # Only a plan with expenses is a premium; anything else is brought to the same total.
        pairs = [(e, "today's premium", review.premium, not _is_premium(e)) for e in review.models]
    else:
        first, *later = review.models
        plans = [entry for entry in later if isinstance(entry.model, PlanModel)]
        pairs = [
            (entry, first.name, _prices(review, first), _is_premium(entry) != _is_premium(first))
            for entry in plans
        ]
    parts = [
        _part(review, entry, against, old, scaled)
        for entry, against, old, scaled in pairs
        if old.min() > 0 and entry.expected.sum() > 0
    ]
    return Section("Dislocation", parts) if parts else None


def _is_premium(entry: Entry) -> bool:
    return isinstance(entry.model, PlanModel) and bool(entry.model.plan._tariff.loads)


def _prices(review: Review, entry: Entry) -> np.ndarray:
    if isinstance(entry.model, PlanModel):
        return entry.model.premiums(entry.expected, review.exposure)
    return entry.expected


def _part(review: Review, entry: Entry, against: str, old: np.ndarray, scaled: bool) -> Part:
    new = _prices(review, entry)
    new = new * (old.sum() / new.sum() if scaled else 1)
    levels = {
        name: pd.Categorical.from_codes(own.labels.codes, pd.Index(own.labels.values, dtype=object))
        for name, own in review.columns.items()
    }
    columns = pd.DataFrame(levels, index=pd.RangeIndex(len(old)))
    result = dislocation(old, new, columns)
    bands = result.bands
    up, down = (bands["share"][side].sum() for side in (bands["from"] >= 0.1, bands["to"] <= -0.1))
    total = (
        f"{entry.name} is scaled to the same total, so only its shape counts."
        if scaled
        else f"The total changes by {round(result.change, 3) + 0:+.1%}."
    )
    text = (
        f"{total} {percent(up)} of policies would pay over 10% more, and {percent(down)} over "
        "10% less."
    )
    charts = [Chart("Policies by change in price", partial(plot.dislocation, result))]
    tables = {name: result.by(name) for name in columns}
    few = [name for name, table in tables.items() if 1 < len(table) <= _MOST_LEVELS]
    if few:
        name = max(few, key=lambda name: (tables[name]["change"].abs() * tables[name]["old"]).sum())
        caption = f"By {name}, which moves most"
        charts.append(Chart(caption, partial(plot.dislocation, result, name)))
    rows = [
        (
            r.band,
            f"{r.policies:,}",
            percent(r.share),
            amount(r.old),
            amount(r.new),
            percent(r.change),
        )
        for r in bands.itertuples()
    ]
    header = ["Change", "Policies", "Share", "Old total", "New total", "Change in total"]
    grid = TextTable(header, rows, folded="Table: policies by change")
    return Part(f"{entry.name} against {against}", [Text(text)], charts, [grid])
