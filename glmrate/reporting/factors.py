"""The report's section on each rating factor: its relativities, and actual against expected."""

from functools import partial

import pandas as pd

from glmrate._display import amount, number, span
from glmrate.reporting import plot
from glmrate.reporting.measures import rates_grid
from glmrate.reporting.page import Chart, Part, Section, Text, TextTable
from glmrate.reporting.plot._lift import draw_rates
from glmrate.reporting.plot._relativities import largest
from glmrate.reporting.plot._style import series
from glmrate.reporting.plot._terms import Term, fitted_relativities, level_text, term_of
from glmrate.reporting.review import Review

# Limits that keep the file small, even for a factor with a level for every few rows.
_MOST_DRAWN = 40
_MOST_LISTED = 500


def factor_section(review: Review) -> Section | None:
    tables = {
        entry.name: table
        for entry in review.models
        if (table := fitted_relativities(entry.model, review.confidence)) is not None
    }
    fitted = [name for table in tables.values() for name in table["factor"].unique()]
    names = list(dict.fromkeys([*fitted, *review.variables]))
    if not names:
        return None
    about = Text(
        "Relativities come from the rows that a model was fitted on. Actual and expected rates are "
        "those of this report's rows: where the expected rate lies outside the actual one's "
        "interval, the plan may be mispricing that level. Grey bars show exposure."
    )
    return Section(
        "Rating factors", [Part(texts=[about]), *(_part(review, tables, n) for n in names)]
    )


def _part(review: Review, tables: dict[str, pd.DataFrame], name: str) -> Part:
    texts, charts, grids, is_band = [], [], [], False
    for model, table in tables.items():
        term = term_of(table, name)
        if term.rows.empty:
            continue
        is_band |= term.kind == "band"
        whose = f" in {model}" if len(review.models) > 1 else ""
        if term.kind == "linear":
            texts += [Text(_slope(term, whose))]
            continue
        if term.kind == "interaction":
            draw = partial(plot.interaction, table, name)
        else:
            limit = None if term.kind == "curve" else _MOST_DRAWN
            colour = series(review.places[model])["color"]
            draw = partial(plot.relativities, table, name, max_levels=limit, color=colour)
        charts.append(Chart(f"{term.measure}{whose}", draw))
        grids.append(_relativity_grid(term, whose))
    if name in review.variables:
        chart, grid = _experience(review, name, is_band)
        charts, grids = [*charts, chart], [*grids, grid]
    return Part(name, texts, charts, grids)


def _slope(term: Term, whose: str) -> str:
    row = term.rows.iloc[0]
    show = partial(number, digits=5)
    interval = span(row["ci_low"], row["ci_high"], show)
    text = f"{term.measure}{whose}: {show(row['relativity'])} {row['level']}"
    return f"{text} (interval {interval})." if interval else f"{text}."


def _relativity_grid(term: Term, whose: str) -> TextTable:
    rows = [
        (
            level_text(row.level),
            "no claims" if row.no_claims else number(row.relativity),
            "" if row.no_claims or row.ci_low == row.ci_high else span(row.ci_low, row.ci_high),
            amount(row.exposure),
        )
        for row in largest(term.rows, _MOST_LISTED).itertuples()
    ]
    folded = f"Table: {term.measure.lower()}{whose}{_part_of(len(rows), len(term.rows))}"
    return TextTable(
        ["Level", term.measure, "Interval", "Exposure in the fit"], rows, folded=folded
    )


def _experience(review: Review, name: str, is_band: bool) -> tuple[Chart, TextTable]:
    tables = {entry.name: review.by(entry, review.variables[name]) for entry in review.entries}
    first = next(iter(tables.values()))
    drawn, listed = (largest(first, limit) for limit in (_MOST_DRAWN, _MOST_LISTED))
    draw = partial(
        draw_rates,
        table=drawn,
        rates={model: table["expected_rate"][drawn.index] for model, table in tables.items()},
        levels=drawn["level"],
        label=name + _part_of(len(drawn), len(first)),
        ordered=is_band or first.attrs["numeric"],
        places=review.places,
    )
    folded = f"Table: actual against expected{_part_of(len(listed), len(first))}"
    shown = {model: table.loc[listed.index] for model, table in tables.items()}
    return Chart("Actual against expected", draw), rates_grid(
        "Level", listed["level"], shown, folded
    )


def _part_of(shown: int, levels: int) -> str:
    return f" (largest {shown:,} of {levels:,} levels)" if shown < levels else ""
