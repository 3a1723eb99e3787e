"""Link ratios, their credibility, and factors to ultimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate._display import show
from glmrate.data.arguments import number, numbers, series
from glmrate.errors import DataError, check_choice, first_few
from glmrate.ratemaking.credibility.standards import buhlmann_credibility
from glmrate.ratemaking.exhibit import rounded
from glmrate.ratemaking.review.triangles import as_triangle, check_oldest_first, latest_ages


@dataclass(frozen=True, eq=False, repr=False)
class Development:
    """The exhibit that `link_ratios` makes.

    Attributes
    ----------
    triangle : DataFrame
        Cumulative amounts, origins by ages.
    ratios : DataFrame
        Each origin's own link ratio from each age.
    table : DataFrame
        By age: `to_age`, the number of `origins` averaged, their `volume` at the earlier age,
        their `average` ratio, its `credibility` and `complement` (if blended), the `selected`
        link, the `adjustment` (if any) and `to_ultimate`. The last row is the tail.
    ultimates : DataFrame
        By origin: its latest `age` and `latest` amount, `to_ultimate` and `ultimate`.

    Examples
    --------
    >>> import glmrate as gr
    >>> counts = gr.datasets.load_table("medina_gee_trend/triangle")
    >>> development = gr.ratemaking.link_ratios(counts, origin="accident_year")
    >>> round(development.ultimates.loc[2009, "ultimate"])
    13080
    """

    triangle: pd.DataFrame
    ratios: pd.DataFrame
    table: pd.DataFrame
    ultimates: pd.DataFrame

    def __repr__(self) -> str:
        return f"Link ratios\n{show(self.table)}\n\nUltimates\n{show(self.ultimates)}"


def link_ratios(
    triangle: Any,
    *,
    origin: str | None = None,
    age: str | None = None,
    value: str | None = None,
    average: str = "volume",
    latest: int | None = None,
    complement: Development | None = None,
    k: Any = None,
    selected: Any = None,
    tail: float | str | None = None,
    adjustment: Any = None,
    decimals: int | None = None,
    absent: str | None = None,
) -> Development:
    """Develop losses or claim counts to ultimate by the chain ladder.

    Parameters
    ----------
    triangle : table
        Cumulative amounts, with cells not yet observed left missing. Either wide, with a
        column for each age, or long, with a row for each origin and age. Valuation years,
        dates or periods in place of ages are turned into ages in months.
    origin : str, optional
        Column of accident or policy years. A wide table may have them as its index.
    age, value : str, optional
        A long table's columns of ages and of amounts.
    average : {"volume", "simple"}
        The ratio of the sums, or the plain mean of the ratios.
    latest : int, optional
        Average only the latest origins that have both ages.
    complement : Development, optional
        A wider book's development, to blend with. Where the triangle has no link of its own,
        the complement's stands alone.
    k : float or dict, optional
        With a complement, a link's credibility is L / (L + k), where L is the volume at the
        earlier age. One number, or one for each age; ``inf`` gives no credibility.
    selected : dict, optional
        Links chosen by judgement, by their earlier age.
    tail : float or "last", optional
        Factor from the last age to ultimate; ``"last"`` repeats the last link. By default it
        is the complement's, or else 1.
    adjustment : dict, optional
        Further factors on the factor to ultimate at some ages, such as for claim expenses.
    decimals : int, optional
        Round each stage as a printed exhibit does. By default nothing is rounded.
    absent : {"unchanged", "unknown"}, optional
        What an empty cell on or before the latest diagonal means: that nothing was paid or
        reported there, or that it is to be left out of the links. By default there is a warning,
        and cells that a long table has no row for are unchanged, while blank ones are unknown.

    Returns
    -------
    Development

    Examples
    --------
    >>> import glmrate as gr
    >>> counts = gr.datasets.load_table("medina_gee_trend/triangle")
    >>> development = gr.ratemaking.link_ratios(counts, origin="accident_year", decimals=3)
    >>> development.table["to_ultimate"].to_dict()
    {12: 2.0, 24: 1.25, 36: 1.0}
    """
    check_choice("average", average, ["volume", "simple"])
    check_choice("absent", absent, [None, "unchanged", "unknown"])
    if (complement is None) != (k is None):
        raise ValueError("complement= and k= go together: k sets the complement's weight.")
    own = as_triangle(triangle, origin, age, value, absent)
    if latest is not None:
        whole_number("latest", latest, 1)
        check_oldest_first(own)
    wide = own if complement is None else own.reindex(columns=_shared_ages(own, complement))
    earlier, later = wide.iloc[:, :-1], wide.shift(-1, axis=1).iloc[:, :-1]

    table = _averages(earlier, later, average, latest).reindex(wide.columns)
    table.insert(0, "to_age", [*wide.columns[1:], "ultimate"])
    table["origins"] = table["origins"].fillna(0).astype(int)
    links = table["average"] = rounded(table["average"], decimals)
    if complement is not None:
        z = table["credibility"] = rounded(_credibility(table, k), decimals)
        table["complement"] = complement.table["selected"]
        links = z * links.fillna(0) + (1 - z) * table["complement"]
    chosen = _by_age(selected, "selected", earlier.columns, above=0)
    links = chosen.reindex(table.index).fillna(rounded(links, decimals))
    _refuse_gaps(links.iloc[:-1], average)
    links.iloc[-1] = _tail(tail, links)
    table["selected"] = links

    to_ultimate = rounded(links.iloc[::-1].cumprod().iloc[::-1], decimals)
    if adjustment is not None:
        factors = _by_age(adjustment, "adjustment", table.index, above=0)
        table["adjustment"] = factors.reindex(table.index, fill_value=1.0)
        to_ultimate = rounded(to_ultimate * table["adjustment"], decimals)
    table["to_ultimate"] = to_ultimate
    ratios = (later / earlier.where(earlier > 0)).dropna(axis=1, how="all")
    return Development(own, ratios, table, _ultimates(own, to_ultimate))


def _shared_ages(triangle: pd.DataFrame, complement: Development) -> pd.Index:
    if not isinstance(complement, Development):
        raise DataError("complement= takes the result of link_ratios for the wider book.")
    ages = complement.table.index
    if len(strays := triangle.columns.difference(ages)):
        raise DataError(
            f"The complement has no age {first_few(strays)}; it has {first_few(ages, 12)}. "
            "Both triangles must be valued at the same ages."
        )
    ages = ages[ages >= triangle.columns[0]]
    if len(skipped := ages[ages < triangle.columns[-1]].difference(triangle.columns)):
        raise DataError(
            f"The triangle has no age {first_few(skipped)}, which the complement has. "
            "Both triangles must be valued at the same ages."
        )
    return ages


def _averages(
    earlier: pd.DataFrame, later: pd.DataFrame, average: str, latest: int | None
) -> pd.DataFrame:
    used = earlier.notna() & later.notna()
    if latest is not None:
        used &= used.iloc[::-1].cumsum().iloc[::-1] <= latest
    before, after = earlier.where(used), later.where(used)
    volume = before.sum()
    if average == "volume":
        mean = after.sum() / volume.where(volume > 0)
    else:
        mean = (after / before).mean().mask((before == 0).any())
    return pd.DataFrame({"origins": used.sum(), "volume": volume, "average": mean}, dtype=float)


def _credibility(table: pd.DataFrame, k: Any) -> pd.Series:
    observed = table.index[table["volume"] > 0]
    _refuse_gaps(table.loc[observed, "average"], "simple")
    if np.isscalar(k):
        constants = k
    else:
        constants = _by_age(k, "k", table.index, at_least=0, infinite=True).reindex(observed)
        if constants.isna().any():
            raise DataError(
                f"k has no value for age {first_few(observed[constants.isna()])}. "
                "Give inf at an age where the complement is to stand alone."
            )
    z = buhlmann_credibility(table.loc[observed, "volume"], constants)
    return z.reindex(table.index, fill_value=0.0)


def _by_age(values: Any, name: str, ages: pd.Index, **bounds: Any) -> pd.Series:
    given = series({} if values is None else values, name, "{12: 1.25}")
    if strays := [age for age in given.index if age not in ages]:
        raise DataError(
            f"{name} names age {first_few(strays)}, but the ages it can take are "
            f"{first_few(ages, 12)}."
        )
    return pd.Series(numbers(given, name, **bounds), index=given.index)


def _refuse_gaps(links: pd.Series, average: str) -> None:
    if links.isna().any():
        other = 'use average="volume", ' if average == "simple" else ""
        raise DataError(
            f"There is no link ratio from age {first_few(links.index[links.isna()])}: an amount "
            f"there is 0, or no origin has both ages. To go on, {other}give the link in "
            "selected=, or blend with a complement."
        )


def _tail(tail: float | str | None, links: pd.Series) -> float:
    if tail is None:
        return 1.0 if np.isnan(links.iloc[-1]) else links.iloc[-1]
    if not isinstance(tail, str):
        return number(tail, "tail", above=0)
    check_choice("tail", tail, ["last"])
    if len(links) < 2:
        raise DataError('tail="last" needs a link to repeat, but the triangle has one age.')
    return links.iloc[-2]


def _ultimates(triangle: pd.DataFrame, to_ultimate: pd.Series) -> pd.DataFrame:
    ages = latest_ages(triangle)
    table = pd.DataFrame({"age": ages, "latest": triangle.ffill(axis=1).iloc[:, -1]})
    table["to_ultimate"] = ages.map(to_ultimate)
    table["ultimate"] = table["latest"] * table["to_ultimate"]
    return table
