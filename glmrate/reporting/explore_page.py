"""The HTML file of `explore`."""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np

from glmrate._display import amount, level_text, number, percent, span
from glmrate._files import StrPath
from glmrate._version import __version__
from glmrate.errors import count
from glmrate.reporting import plot
from glmrate.reporting.page import (
    MOST_DRAWN,
    MOST_LISTED,
    Chart,
    Part,
    Section,
    Text,
    TextTable,
    part_of,
    write_page,
)
from glmrate.reporting.plot._experience import NAMES
from glmrate.reporting.plot._relativities import largest
from glmrate.validation.exploring.exploration import MEASURES, Exploration

_TWO_WAYS = 4
_PAIRS = 10
_MOST_CROSSED = 25  # levels of a two-way chart, and columns of the chart of associations


def write_exploration(book: Exploration, path: StrPath, title: str) -> None:
    sections = [_summary(book), _columns(book), _associations(book), _large_losses(book)]
    subtitle = f"{count(book._table.n_rows, 'row')} with exposure · glmrate {__version__}"
    write_page(path, title, subtitle, [section for section in sections if section is not None])


def _shown(name: str) -> Callable[[float], str]:
    return percent if name == "loss_ratio" else number if name in MEASURES else amount


def _summary(book: Exploration) -> Section:
    rows = [(NAMES[str(name)], _shown(str(name))(value)) for name, value in book.totals.items()]
    texts = [Text(f"Left out: {name} {reason}", "note") for name, reason in book.left_out.items()]
    texts = [Text(caution, "caution") for caution in book._cautions()] + texts
    return Section("Summary", [Part(texts=texts, grids=[TextTable(["Whole book", ""], rows)])])


def _columns(book: Exploration) -> Section:
    about = Text(
        "Each chart looks at one column and ignores the rest, so it also shows the effect of any "
        f"column that goes with it. Lines are {100 * book._confidence:g}% intervals, the level "
        "line is the whole book, and grey bars show what each figure rests on."
    )
    return Section("Columns", [Part(texts=[about]), *(_column(book, c) for c in book.columns)])


def _column(book: Exploration, name: str) -> Part:
    table = book.one_way(name)
    if len(table) == 1:
        return Part(name, [Text(f"It is {level_text(table['level'][0])} in every row.")])
    drawn, listed = (largest(table, limit) for limit in (MOST_DRAWN, MOST_LISTED))
    charts = [
        Chart(
            NAMES[measure] + part_of(len(drawn), len(table)),
            partial(plot.one_way, table, measure, max_levels=MOST_DRAWN),
        )
        for measure in book.measures or ["exposure"]
    ]
    header, cells = ["Level"], [list(map(level_text, listed["level"]))]
    for figure in map(str, book.totals.index):
        header.append(NAMES[figure])
        cells.append(list(map(_shown(figure), listed[figure])))
        if figure in MEASURES:
            ends = listed[f"{figure}_low"], listed[f"{figure}_high"]
            header.append("Its interval")
            cells.append(list(map(partial(span, show=_shown(figure)), *ends)))
    folded = f"Table{part_of(len(listed), len(table))}"
    return Part(
        name, [], charts, [TextTable(header, list(zip(*cells, strict=True)), folded=folded)]
    )


def _associations(book: Exploration) -> Section | None:
    table = book.associations
    pairs = [(a, b, table.loc[a, b]) for a, b in combinations(table.columns, 2)]
    pairs = sorted((pair for pair in pairs if np.isfinite(pair[2])), key=lambda pair: -pair[2])
    if not pairs:
        return None
    about = Text(
        "Cramér's V is 0 for independent columns, and 1 where one settles the other. A model "
        "cannot tell apart the effects of two columns that go closely together."
    )
    rows = [(a, b, f"{value:.2f}") for a, b, value in pairs[:_PAIRS]]
    grid = TextTable(["Column", "With", "Cramér's V"], rows, 2, "Table: the closest pairs")
    shown = list(dict.fromkeys(name for a, b, _ in pairs for name in (a, b)))[:_MOST_CROSSED]
    shown = [name for name in table.columns if name in shown]
    caption = "Cramér's V" + f" (closest {len(shown)} columns)" * (len(table) > _MOST_CROSSED)
    chart = Chart(caption, partial(plot.associations, table.loc[shown, shown]), (5, 4.2))
    sizes = {name: len(book._group(name, None, paired=True)) for name in book.columns}
    measure = NAMES[(book.measures or ["exposure"])[0]]
    small = [(a, b) for a, b, _ in pairs if max(sizes[a], sizes[b]) <= _MOST_CROSSED]
    two_ways = [  # the column with more levels runs across, where it has more room
        Chart(f"{measure} by {a} and {b}", partial(plot.two_way, book.two_way(a, b)))
        for a, b in (sorted(pair, key=lambda name: -sizes[name]) for pair in small[:_TWO_WAYS])
    ]
    parts = [Part("", [about], [chart], [grid])]
    parts += [Part("The closest pairs", charts=two_ways)] * bool(two_ways)
    return Section("Associations", parts)


def _large_losses(book: Exploration) -> Section | None:
    if not book.totals.get("loss", 0) > 0:
        return None
    table = book.large_losses
    about = Text(
        "These are the rows' total losses. A useful cap touches few of them, yet removes the "
        "amounts that would otherwise decide a relativity. The load puts the excess back."
    )
    charts = [
        Chart("What lies above each threshold", partial(plot.large_losses, table)),
        Chart("Mean excess", partial(plot.large_losses, table, "mean_excess")),
    ]
    header = ["Threshold", "Above it", "Their share", "Mean excess", "A cap removes", "Load"]
    shows = [amount, amount, percent, number, percent, number]
    rows = [[show(v) for show, v in zip(shows, row, strict=True)] for row in table.to_numpy()]
    return Section("Large losses", [Part("", [about], charts, [TextTable(header, rows)])])
