"""Jewell's hierarchical credibility."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate.errors import check_choice
from glmrate.models.credibility.base import TieredCredibility


@dataclass(eq=False, repr=False)
class HierarchicalCredibility(TieredCredibility):
    """Credibility for groups within groups, to any depth. Each is blended with its parent.

    A new group gets the rate of its nearest known parent, or else the collective rate.

    Parameters
    ----------
    groups : list of str
        Columns from the widest group to the narrowest, as ``["region", "town"]``. A label counts
        within its parent, so town 1 of two regions is two towns.
    {credibility}
    method : {"unbiased", "ohlsson", "iterative"}
        The estimator of the between variances. The default, which may also be written
        ``"buhlmann_gisler"``, averages each parent's unbiased estimate, cut off at zero.
        Ohlsson's pools the parents.
    k, between_variance : dict, optional
        By column, for the tiers that are not to be estimated. Above the lowest tier, a group's
        volume for `k` is the sum of its children's credibilities.

    Attributes
    ----------
    collective_, within_variance_ : float
    between_variance_, k_ : dict
        By column. A tier whose variance is not above zero gets no credibility, with a warning,
        and passes its volume up unchanged.
    n_rows_ : int
    warnings_ : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> years = {"region": list("NNNNSSSS"), "town": list("aabbccdd")}
    >>> model = gr.HierarchicalCredibility(["region", "town"]).fit(years, [1, 2, 3, 4, 7, 8, 9, 10])
    >>> model.predict_rate({"region": ["N", "N", "W"], "town": ["a", "new", "new"]}).round(2)
    array([1.65, 2.67, 5.5 ])
    """

    groups: Sequence[str]

    @property
    def between_variance_(self) -> dict[str, float]:
        return self._of_tiers("between")

    @property
    def k_(self) -> dict[str, float]:
        return self._of_tiers("k")

    def credibility_table(
        self, group: str | None = None, *, confidence: float = 0.95
    ) -> pd.DataFrame:
        """A row for each group of each tier, from the top down.

        Parameters
        ----------
        group : str, optional
            One of the columns in `groups`, for that tier alone.
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The tier's ``group``, the ``parent``'s labels, then the columns that
            `BuhlmannStraub.credibility_table` has. Modifications and effects are against the
            parent. Above the lowest tier, ``observed`` is weighted by the children's credibility.

        Examples
        --------
        >>> import glmrate as gr
        >>> years = {"region": list("NNNNSSSS"), "town": list("aabbccdd")}
        >>> model = gr.HierarchicalCredibility(["region", "town"])
        >>> table = model.fit(years, [1, 2, 3, 4, 7, 8, 9, 10]).credibility_table("region")
        >>> table[["level", "observed", "credibility", "estimate"]].round(2)
          level  observed  credibility  estimate
        0     N       2.5         0.94      2.67
        1     S       8.5         0.94      8.33
        """
        self._require_fitted()
        nesting, tables = self._nesting, []
        names = [groups.name for groups in nesting.groups]
        check_choice("group", group, [None, *names])
        for tier, name in enumerate(names):
            if group in (None, name):
                above = np.array(nesting.paths(tier - 1) if tier else [""], dtype=object)
                table = self._tier_table(tier, confidence)
                table.insert(0, "parent", above[nesting.parents(tier)])
                table.insert(0, "group", name)
                tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def _of_tiers(self, quantity: str) -> dict[str, float]:
        self._require_fitted()
        tiers = zip(self._nesting.groups, self._fit.tiers, strict=True)
        return {groups.name: getattr(tier, quantity) for groups, tier in tiers}

    def _tier_names(self) -> list[str]:
        check_choice("method", self.method, ["unbiased", "buhlmann_gisler", "ohlsson", "iterative"])
        names = [self.groups] if isinstance(self.groups, str) else self.groups
        is_list = isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)
        if not is_list or not 0 < len(names) == len(set(names)):
            raise ValueError(
                'groups must list columns from the widest down, each once, as ["region", "town"], '
                f"not {self.groups!r}."
            )
        return list(names)

    def _by_tier(self, value: Any, argument: str) -> list[Any]:
        names, value = self._tier_names(), {} if value is None else value
        if not isinstance(value, Mapping) or not set(value) <= set(names):
            raise ValueError(
                f"{argument} must be a dict by the columns in groups, such as "
                f"{{{names[-1]!r}: 50}}, not {value!r}."
            )
        return [value.get(name) for name in names]
