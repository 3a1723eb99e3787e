"""How prices differ between the groups of a protected column, and which columns cause that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import tail_probability
from glmrate._display import Summary, summarise
from glmrate.errors import DataError, first_few, relayed_warnings
from glmrate.models.evaluation.factors.effect import effect_of
from glmrate.models.evaluation.factors.levels import Levels, base_of, levels_of
from glmrate.models.evaluation.factors.subject import Subject
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.validation.exploring.associations import associations
from glmrate.validation.grouping import Bins
from glmrate.validation.intervals import divide
from glmrate.validation.lift import actual_vs_expected

_MOST_PRICES = 1_000_000
_MOST_GROUPS = 100
_NO_GAP = 1e-9  # in the mean log price
NO_VERDICT = "These are measurements. Whether a gap is lawful or justified is not decided here."


@dataclass(frozen=True, repr=False)
class Fairness:
    """What `fairness` gives."""

    groups: pd.DataFrame
    proxies: pd.DataFrame

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()

    def _summary(self) -> Summary:
        tables = {"Groups": self.groups.dropna(axis=1, how="all")}
        if len(self.proxies):
            tables["Each column's share of the gap"] = self.proxies
        return summarise(f"Prices by {self.groups.attrs['column']}", {}, tables, [NO_VERDICT])


def fairness(
    plan: Any,
    X: Any,
    y: Any = None,
    *,
    protected: str,
    bins: Bins = 5,
    confidence: float = 0.95,
) -> Fairness:
    """Measure how prices differ between protected groups, and which columns make the gap.

    The gap is that between the groups' mean log prices. A column's part in it is the gap in the
    mean of its log relativity, as `factor_table` has that. It gives no legal verdict.

    Parameters
    ----------
    plan : plan, fitted model or pipeline
    X : table
        The book, with the protected column.
    y : array-like, optional
        Each row's total. If neither it nor the formula's left side is at hand, actual ÷ expected
        is NaN.
    protected : str
        The column whose levels are the groups. The plan need not use it. Missing values are
        a group.
    bins : int or list of float, default 5
        For a number with more values than this: how many bands, or their edges.
    confidence : float, default 0.95

    Returns
    -------
    Fairness
        ``groups`` has each ``level``, its ``exposure``, its ``mean_rate`` with any expenses, the
        ``ratio`` of that to the largest group's, and ``actual_to_expected`` before expenses, with
        ``ci_low`` and ``ci_high``. ``proxies`` has each rating ``column``, largest first: its
        ``share`` of the gap, which is negative if it narrows the gap; the ``ratio`` that it alone
        makes between the group that stands out most and the largest; and its ``association`` with
        the protected column, as Cramér's V. Shares add up to 1, and are NaN if there is no gap.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"sex": list("FFMM"), "car": ["city", "van", "van", "van"], "claims": [1, 2, 2, 2]}
    >>> plan = gr.PoissonGLM("claims ~ car").fit(book).to_plan()
    >>> found = gr.fairness(plan, book, protected="sex")
    >>> found.groups[["level", "mean_rate", "ratio"]].round(2)
      level  mean_rate  ratio
    0     F        1.5   1.00
    1     M        2.0   1.33
    >>> found.proxies[["column", "share"]]
      column  share
    0    car    1.0
    """
    tail_probability(confidence)
    if not isinstance(protected, str):
        raise DataError(
            f"protected= takes the name of one column of X, not a {type(protected).__name__}. To "
            "cross two columns, join them into one."
        )
    subject = Subject.of(plan, X, y, needs_actual=False)
    source = subject.source(protected)
    source.require(protected, ", which protected= names")
    groups = levels_of(protected, source, subject.totals[2], [], unused_bins=bins)  # type: ignore[arg-type]
    if not 1 < len(groups.exposure) <= _MOST_GROUPS:
        raise DataError(
            f"{protected!r} must have 2 to {_MOST_GROUPS} groups with exposure, but has "
            f"{len(groups.exposure):,}: {first_few(groups.labels.values)}."
        )
    prices = subject.totals[1]
    if isinstance(subject.model, PlanModel) and subject.model.plan._tariff.loads:
        with relayed_warnings():  # pricing the losses has given them
            prices = subject.model.plan.predict(subject.table) * subject.weights
    if (free := (prices <= 0) & (subject.totals[2] > 0)).any():
        raise DataError(
            f"The price is not positive in {subject.table.where(free)}, so prices cannot be "
            "compared as ratios. Correct the plan, or leave those rows out."
        )
    prices = prices[groups.rows]
    return Fairness(
        _groups(subject, groups, prices, confidence), _proxies(subject, groups, prices, confidence)
    )


def _groups(
    subject: Subject, groups: Levels, prices: np.ndarray, confidence: float
) -> pd.DataFrame:
    codes = groups.labels.codes
    actual, expected, exposure = (total[groups.rows] for total in subject.totals)
    rates = np.bincount(codes, prices) / groups.exposure
    found: Any = dict.fromkeys(["ratio", "ratio_low", "ratio_high"], np.nan)
    if subject.has_actual and actual.sum() > 0:
        options: dict[str, Any] = {"exposure": exposure, "bins": None, "confidence": confidence}
        with relayed_warnings():  # the intervals allow for large losses
            found = actual_vs_expected(actual, expected, codes, **options)
    table = pd.DataFrame(
        {
            "level": groups.names,
            "exposure": groups.exposure,
            "mean_rate": rates,
            "ratio": rates / rates[np.argmax(groups.exposure)],
            "actual_to_expected": found["ratio"],
            "ci_low": found["ratio_low"],
            "ci_high": found["ratio_high"],
        }
    )
    table.attrs["column"] = groups.name
    return table


def _proxies(
    subject: Subject, groups: Levels, prices: np.ndarray, confidence: float
) -> pd.DataFrame:
    exposure, codes = subject.totals[2], groups.labels.codes
    volume = exposure[groups.rows]

    def gaps(values: np.ndarray) -> np.ndarray:
        """Each group's mean, less the book's."""
        totals = np.bincount(codes, values * volume)
        return totals / groups.exposure - totals.sum() / volume.sum()

    whole = gaps(np.log(prices / volume))
    # Offsets count here: a column can stand in for another through one as well as through a table.
    names = subject.columns if subject.given is subject.table else subject.given_columns
    parts, links = np.zeros((len(names), len(whole))), np.zeros(len(names))
    is_inexact = np.zeros(len(names), dtype=bool)
    most = _MOST_PRICES // (20 if subject.model._approximations() else 1)
    for place, name in enumerate(names):
        levels = levels_of(name, subject.source(name), exposure, [subject])
        own = effect_of(subject, levels, base_of(levels, [subject]), confidence, most).relativity
        logs = np.log(own, out=np.zeros(len(own)), where=own > 0)
        parts[place] = gaps(logs[levels.labels.codes])
        is_inexact[place] = levels.kind == "curve" or not subject.is_separable(name)
        links[place] = _association(levels, groups, volume)
    # What interactions, perils, expenses and curves within a band add goes to their columns.
    sizes = is_inexact[:, None] * (np.abs(parts) + _NO_GAP)
    parts += np.nan_to_num(divide(sizes, sizes.sum(axis=0))) * (whole - parts.sum(axis=0))

    # With several groups, a share is the slope of the column's gaps on the whole price's.
    weighted = groups.exposure * whole
    has_gap = np.abs(whole).max() > _NO_GAP
    shares = parts @ weighted / (whole @ weighted) if has_gap else np.full(len(names), np.nan)
    largest = int(np.argmax(groups.exposure))
    apart = groups.exposure * (whole - whole[largest]) ** 2
    apart[largest] = -1
    other = int(np.argmax(apart))
    ratios = np.exp(parts[:, other] - parts[:, largest])
    table = pd.DataFrame({"column": names, "share": shares, "ratio": ratios, "association": links})
    table = table.sort_values("share", ascending=False, kind="stable", ignore_index=True)
    values = groups.labels.values
    table.attrs = {"column": groups.name, "group": values[other], "largest": values[largest]}
    return table


def _association(a: Levels, b: Levels, volume: np.ndarray) -> float:
    pair = {"a": pd.Categorical(a.labels.codes), "b": pd.Categorical(b.labels.codes)}
    table = associations(pd.DataFrame(pair | {"size": volume}), ["a", "b"], exposure="size")
    return float(table.to_numpy()[0, 1])
