"""The report's section on each column: every model's whole effect, and actual against expected."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glmrate._display import amount, level_text, number, span
from glmrate.design.relativities import Legend
from glmrate.errors import DataError
from glmrate.models.evaluation.factors.effect import Effect, effect_of
from glmrate.models.evaluation.factors.levels import Levels, base_of
from glmrate.reporting import plot
from glmrate.reporting.measures import rates_grid
from glmrate.reporting.page import (
    MOST_DRAWN,
    MOST_LISTED,
    Chart,
    Part,
    Section,
    Text,
    TextTable,
    part_of,
)
from glmrate.reporting.plot._factor import Axis, draw_effects, draw_experience, lacks_claims
from glmrate.reporting.plot._relativities import largest
from glmrate.reporting.plot._terms import fitted_relativities, plain_name, term_of
from glmrate.reporting.review import Review

# Prices to work out for one column. A model without exact tables is a posterior, and slow.
_MOST_PRICES = 1_000_000
_MOST_SLOW_PRICES = 50_000


def factor_section(review: Review) -> Section | None:
    parts = [_column(review, levels) for levels in review.columns.values()]
    parts += _terms(review)
    if not parts:
        return None
    about = Text(
        "A relativity is the total price of these rows with the column set to a level, over the "
        "same at the base level, so it covers every term, part and peril. Where the expected rate "
        "lies outside the actual one's interval, the plan may be mispricing that level. Grey bars "
        "show exposure."
    )
    return Section("Rating factors", [Part(texts=[about]), *parts])


def _column(review: Review, levels: Levels) -> Part:
    effects, texts = _effects(review, levels)
    frame = pd.DataFrame(
        {"level": levels.names, "exposure": levels.exposure, "value": levels.values}
    )
    drawn = frame if levels.kind == "curve" else largest(frame, MOST_DRAWN)
    listed = largest(frame, MOST_LISTED)
    axis, label = Axis.of(drawn, levels.kind), levels.title + part_of(len(drawn), len(frame))
    of_listed = part_of(len(listed), len(frame))

    def chart(
        caption: str,
        draw: Callable[..., Axes],
        tables: Mapping[str, pd.DataFrame],
        places: Mapping[str, int],
    ) -> Chart:
        shown = {name: table.loc[drawn.index] for name, table in tables.items()}
        return Chart(caption, partial(draw, axis=axis, label=label, tables=shown, places=places))

    relativities = {name: _table(e.relativity, e.ci_low, e.ci_high) for name, e in effects.items()}
    rates = {entry.name: review.by(entry, levels.labels.codes) for entry in review.entries}
    charts = [chart("Actual against expected", draw_experience, rates, review.places)]
    shown = {name: table.loc[listed.index] for name, table in rates.items()}
    grids = [
        rates_grid("Level", listed["level"], shown, f"Table: actual against expected{of_listed}")
    ]
    if effects:
        charts.insert(0, chart("Relativity", draw_effects, relativities, review.places))
        folded = f"Table: relativity{of_listed}"
        grids.insert(0, _relativity_grid(listed, relativities, levels.kind == "curve", folded))
    for name, effect in effects.items():
        perils = {p: _table(own) for p, own in effect.by_peril.items() if not np.allclose(own, 1)}
        if perils and len(effect.by_peril) > 1:
            caption = "Relativity by peril" + f" in {name}" * (len(review.models) > 1)
            places = {peril: place for place, peril in enumerate(effect.by_peril)}
            charts.append(chart(caption, draw_effects, perils, places))
    return Part(levels.title, texts, charts, grids)


def _effects(review: Review, levels: Levels) -> tuple[dict[str, Effect], list[Text]]:
    users = review.users(levels.name)
    base = base_of(levels, list(users.values()))
    effects, notes = {}, []
    for name, subject in users.items():
        most = _MOST_SLOW_PRICES if subject.model._approximations() else _MOST_PRICES
        try:
            effects[name] = effect_of(subject, levels, base, review.confidence, most)
            notes += [f"{name}: {note}" for note in effects[name].notes]
        except DataError as error:
            notes.append(
                f"{name} has no relativities here, as it cannot price every level. {error}"
            )
    others = [e.name for e in review.models if e.subject is not None and e.name not in users]
    if effects:
        at = levels.values[base] if levels.kind == "curve" else levels.labels.values[base]
        notes.insert(0, f"The base is {level_text(at)}.")
    if others:
        notes.append(f"Not used by {', '.join(others)}.")
    return effects, [Text(" ".join(notes), "note")] * bool(notes)


def _table(relativity: np.ndarray, low: object = np.nan, high: object = np.nan) -> pd.DataFrame:
    return pd.DataFrame({"relativity": relativity, "ci_low": low, "ci_high": high})


def _relativity_grid(
    levels: pd.DataFrame, tables: Mapping[str, pd.DataFrame], is_curve: bool, folded: str
) -> TextTable:
    header, cells = ["Level"], [list(map(level_text, levels["level"]))]
    if is_curve:
        header.append("Priced at")
        cells.append(["" if pd.isna(value) else amount(value) for value in levels["value"]])
    for name, whole in tables.items():
        table, whose = whole.loc[levels.index], f"{name}: " * (len(tables) > 1)
        header += [f"{whose}Relativity", f"{whose}Interval"]
        cells += _estimates(table, lacks_claims(table))
    return TextTable(header, list(zip(*cells, strict=True)), folded=folded)


def _estimates(table: pd.DataFrame, no_claims: pd.Series) -> list[list[str]]:
    rows = list(zip(table["relativity"], table["ci_low"], table["ci_high"], no_claims, strict=True))
    return [
        ["no claims" if none else number(value) for value, _, _, none in rows],
        ["" if none or low == high else span(low, high) for _, low, high, none in rows],
    ]


def _terms(review: Review) -> Iterator[Part]:
    """The interactions, and each model's own table, which the columns' effects are made of."""
    charts, grids = [], []
    for entry in review.models:
        if (table := fitted_relativities(entry.model, review.confidence)) is None:
            continue
        whose = f" in {entry.name}" * (len(review.models) > 1)
        if entry.subject is not None and entry.subject.model._offset_plans():
            whose += ", as changes to its tariff"
        rows: list[tuple[str, ...]] = []
        for term in (term_of(table, name) for name in table["factor"].unique()):
            if term.name in Legend.of(table).cells:
                caption = f"{plain_name(term.name)}, on top of the main effects{whose}"
                charts.append(Chart(caption, partial(plot.interaction, table, term.name)))
            own = largest(term.rows, MOST_LISTED)
            name = plain_name(term.name) + part_of(len(own), len(term.rows))
            name += f" ({term.measure.lower()})" * (term.scale != "relativity")
            levels, exposure = map(level_text, own["level"]), map(amount, own["exposure"])
            estimates = _estimates(own, own["no_claims"])
            rows += zip([name, *[""] * (len(own) - 1)], levels, *estimates, exposure, strict=True)
        header = ["Term", "Level", "Relativity", "Interval", "Exposure in the fit"]
        grids.append(TextTable(header, rows, 2, f"Table: every term{whose}"))
    if grids:
        yield Part("Terms as fitted", [], charts, grids)
