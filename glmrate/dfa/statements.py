"""A projection's statements, and the distributions in them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import show
from glmrate.data.arguments import number_list
from glmrate.errors import check_choice


class Projection:
    """What `project` gives. ``projection["surplus"]`` is a table of trials by years.

    The items are ``short_rate``, ``prices``, ``claim_inflation``, ``wanted_change``,
    ``rate_change``, ``exposure``, ``premium``, ``losses``, ``net_catastrophe``,
    ``reinsurance_cost``, ``expenses``, ``reserve_development``, ``paid``, ``reserves``,
    ``cash_flow``, ``investment_income``, ``income`` before ``tax``, ``dividend``, ``assets``,
    ``surplus``, and ``gain``: income after tax, but for the interest on surplus. A trial goes on
    after ruin.

    Attributes
    ----------
    statements : DataFrame
        Every item, and the ``phase``, by ``trial`` and ``year``.
    exposure : DataFrame
        By year and segment.
    opening_surplus : float
    ruin_probability : float
        The share of trials in which surplus is negative at some year's end, before that year's
        dividend or call for capital.

    Examples
    --------
    >>> import glmrate as gr
    >>> projection = gr.dfa.project(
    ...     gr.dfa.Book(gr.datasets.load_table("walling_dfa/toy_book")),
    ...     company=gr.dfa.Company(
    ...         assets=1e6, unpaid=[], pattern=[1], pattern_inflation=0, variable_expense=0.25,
    ...         tax_rate=0,
    ...     ),
    ...     economy=gr.dfa.Economy.from_paths(
    ...         short_rate=0, prices=0, claim_inflation=0.1, last_claim_inflation=0
    ...     ),
    ...     strategy=gr.dfa.Strategy(changes=[0] * 5), n_trials=1, losses="mean",
    ... )
    >>> projection.ruin()["probability"].tolist()
    [0.0, 0.0, 0.0, 1.0, 1.0]
    """

    def __init__(
        self,
        items: Mapping[str, np.ndarray],
        phases: pd.Categorical | None,
        exposure: pd.DataFrame,
        opening_surplus: float,
    ) -> None:
        self._items, self._phases = dict(items), phases
        self.exposure, self.opening_surplus = exposure, opening_surplus

    def __getitem__(self, item: str) -> pd.DataFrame:
        check_choice("The item", item, self._items)
        table = pd.DataFrame(self._items[item], columns=self.exposure.index, copy=True)
        return table.rename_axis("trial")

    @property
    def statements(self) -> pd.DataFrame:
        table = by_trial_and_year(self._items)
        if self._phases is not None:
            table.insert(2, "phase", self._phases)
        return table

    @property
    def ruin_probability(self) -> float:
        return float(self.ruin()["probability"].iloc[-1])

    def mean(self) -> pd.DataFrame:
        """The mean statement: years by items."""
        means = {name: values.mean(axis=0) for name, values in self._items.items()}
        return pd.DataFrame(means, self.exposure.index)

    def quantiles(
        self, item: str = "surplus", probabilities: Any = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
    ) -> pd.DataFrame:
        """An item's quantiles: years by probabilities."""
        shares = number_list(probabilities, "probabilities", at_least=0, at_most=1)
        return self[item].quantile(shares).T

    def ruin(self) -> pd.DataFrame:
        """The ``probability`` of ruin by each year's end, with 95% limits for its simulation."""
        from scipy.stats import binomtest

        below = self._items["surplus"] + self._items["dividend"] < 0
        ruined = np.logical_or.accumulate(below, axis=1).sum(axis=0)
        rows = [(k / len(below), *binomtest(k, len(below)).proportion_ci()) for k in ruined]
        return pd.DataFrame(rows, self.exposure.index, ["probability", "ci_low", "ci_high"])

    def __repr__(self) -> str:
        table = self.quantiles(probabilities=[0.01, 0.05, 0.5, 0.95]).round()
        table = table.rename(columns="{:.0%}".format).assign(ruin=self.ruin()["probability"])
        trials = f"{len(self._items['surplus']):,} trials"
        return f"Surplus, from {self.opening_surplus:,.0f}, in {trials}\n{show(table)}"


def by_trial_and_year(items: Mapping[str, np.ndarray]) -> pd.DataFrame:
    places = np.indices(next(iter(items.values())).shape)
    columns = {"trial": places[0], "year": places[1] + 1, **items}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
