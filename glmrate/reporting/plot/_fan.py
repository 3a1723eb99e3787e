"""The range of a projected item, year by year."""

from collections.abc import Mapping

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from glmrate.dfa.statements import Projection
from glmrate.errors import DataError
from glmrate.reporting.plot import _style as style

_LEVELS = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]


def fan(
    projection: Projection | Mapping[str, Projection],
    item: str = "surplus",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw an item's median, in bands that hold 50%, 90% and 98% of the trials.

    Parameters
    ----------
    projection : Projection or dict
        What ``gr.dfa.project`` returns; or several by name, each with its 90% band alone.
    item : str, default "surplus"
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import glmrate as gr
    >>> projection = gr.dfa.project(
    ...     gr.dfa.Book(gr.datasets.load_table("walling_dfa/toy_book")),
    ...     company=gr.dfa.Company(
    ...         assets=1e6, unpaid=[], pattern=[1], pattern_inflation=0, variable_expense=0.3,
    ...         tax_rate=0.25,
    ...     ),
    ...     economy=gr.dfa.Economy.from_paths(
    ...         short_rate=0.03, prices=0.02, claim_inflation=0.04, last_claim_inflation=0.04
    ...     ),
    ...     strategy=gr.dfa.Strategy(inflation=1), n_trials=200,
    ... )
    >>> gr.plot.fan(projection).get_ylabel()
    'Surplus'
    """
    named = projection if isinstance(projection, Mapping) else {"Median": projection}
    if not named or not all(isinstance(each, Projection) for each in named.values()):
        raise DataError("Pass what gr.dfa.project returns, or a dict of such projections.")
    tables = {name: each.quantiles(item, _LEVELS) for name, each in named.items()}
    ax, entries = style.prepare(ax), list[tuple[Artist, str]]()
    for place, (name, table) in enumerate(tables.items()):
        if item == "surplus":
            table.loc[0] = named[name].opening_surplus
        years, ends = table.sort_index().index, table.sort_index().to_numpy().T
        look = style.series(place)
        entries.append((ax.plot(years, ends[3], **look)[0], str(name)))
        if len(tables) > 1:
            ax.fill_between(years, ends[1], ends[5], color=look["color"], alpha=0.12, linewidth=0)
            look["linewidth"] = 0.6
            ax.plot(years, ends[[1, 5]].T, **look)
            continue
        for edge, alpha in ((2, 0.35), (1, 0.2), (0, 0.1)):
            band = ax.fill_between(
                years, ends[edge], ends[-1 - edge], color=look["color"], alpha=alpha, linewidth=0
            )
            entries.append((band, f"{1 - 2 * _LEVELS[edge]:.0%} of trials"))
    if item == "surplus":
        style.guide(ax, 0)
    style.legend(ax, entries)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0)
    label = item.replace("_", " ").capitalize()
    style.label_axes(ax, "Year", label + ": median, and 90% of trials" * (len(tables) > 1))
    return ax
