"""Bühlmann-Straub credibility."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.columns import plain_value
from glmrate.data.roles import check_column_name
from glmrate.design.random.groups import as_values
from glmrate.errors import DataError, check_choice, first_few
from glmrate.models.credibility.base import TieredCredibility

_MAX_COVARIANCE = 5_000


@dataclass(eq=False, repr=False)
class BuhlmannStraub(TieredCredibility):
    """Each group's own rate, blended with the collective's by Z = exposure / (exposure + k).

    With no exposure or weights it is Bühlmann's model. A new group gets the collective rate.

    Parameters
    ----------
    group : str
        The column of risks, classes or territories.
    {credibility}
    method : {"unbiased", "iterative"}
        The estimator of the between variance: Bühlmann and Straub's, or Bichsel and Straub's.
    k, between_variance : float, optional
        Supply one instead of estimating it. With `k`, a group needs only one row.

    Attributes
    ----------
    collective_ : float
    within_variance_, between_variance_, k_ : float
        ``k_`` is their ratio. A between variance estimated at or below zero is set to 0, with a
        warning, and ``k_`` is then infinite.
    n_rows_ : int
    warnings_ : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> years = gr.datasets.load_table("greig_buhlmann_straub")
    >>> model = gr.BuhlmannStraub("group", exposure="exposure").fit(years, years["claims"])
    >>> model.predict_rate({"group": ["LH", "P", "PL", "new"]}).round(5)
    array([0.01575, 0.01679, 0.01181, 0.01478])
    """

    group: str

    @property
    def between_variance_(self) -> float:
        self._require_fitted()
        return self._fit.tiers[0].between

    @property
    def k_(self) -> float:
        self._require_fitted()
        return self._fit.tiers[0].k

    def credibility_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each group, with its estimate and how sure that is.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            ``level``, ``exposure``, ``observed``, ``credibility`` and ``estimate``; its
            ``std_error`` as a prediction of the group's true mean, with ``ci_low`` and
            ``ci_high``; the experience ``modification`` (estimate ÷ collective) and the
            ``effect`` (estimate − collective); ``cv`` and ``t``. With a priori rates,
            ``observed`` and ``estimate`` are factors on them, and ``expected`` is their total.

        Examples
        --------
        >>> import glmrate as gr
        >>> years = gr.datasets.load_table("greig_buhlmann_straub")
        >>> model = gr.BuhlmannStraub("group", exposure="exposure").fit(years, years["claims"])
        >>> model.credibility_table()[["level", "credibility", "modification"]].round(2)
          level  credibility  modification
        0    LH         0.67          1.07
        1     P         0.77          1.14
        2    PL         0.58          0.80
        """
        self._require_fitted()
        return self._tier_table(0, confidence)

    def error_covariance(self, levels: Sequence[Any] | None = None) -> pd.DataFrame:
        """The covariance of the errors in the collective rate and in the groups' effects.

        Parameters
        ----------
        levels : list, optional
            The groups to include. By default all, up to 5,000.

        Returns
        -------
        pandas.DataFrame
            Square, with ``"(collective)"`` first.

        Examples
        --------
        >>> import glmrate as gr
        >>> years = gr.datasets.load_table("greig_buhlmann_straub")
        >>> model = gr.BuhlmannStraub("group", exposure="exposure").fit(years, years["claims"])
        >>> (1e6 * model.error_covariance(["P"])).round(2)
                      (collective)     P
        (collective)          4.84 -3.70
        P                    -3.70  5.12
        """
        self._require_fitted()
        groups, fit = self._nesting.groups[0], self._fit
        places = np.arange(len(groups))
        if levels is not None:
            wanted = as_values([plain_value(level, groups.name) for level in levels])
            if ((places := groups.find(wanted)) < 0).any():
                raise DataError(f"{groups.name!r} had no {first_few(wanted[places < 0])} in fit.")
        if len(places) > _MAX_COVARIANCE:
            raise DataError(
                f"{len(places):,} groups are too many for one matrix. List some levels."
            )
        z = fit.tiers[0].credibility[places]
        loading, own = np.append(1, -z), np.append(0, fit.within * z / self._weight[places])
        names = ["(collective)", *groups.levels[places].tolist()]
        matrix = fit.collective_error * np.outer(loading, loading) + np.diag(own)
        return pd.DataFrame(matrix, names, names)

    def _tier_names(self) -> list[str]:
        check_choice("method", self.method, ["unbiased", "iterative"])
        if isinstance(self.group, list | tuple) or self.group is None:
            raise ValueError(
                "group must name one column. For groups within groups, use HierarchicalCredibility."
            )
        check_column_name("group", self.group)
        return [self.group]

    def _by_tier(self, value: Any, argument: str) -> list[Any]:
        return [value]
