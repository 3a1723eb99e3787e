"""Grouping rows by any column: its levels, or bands of a number."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate._distributed import Distributed
from glmrate.data.bands import cut, equal_exposure_edges
from glmrate.data.columns import Column, Labels, to_labels
from glmrate.data.levels import MISSING, sort_key

Bins = int | Sequence[float] | None


def group_rows(column: Column, exposure: np.ndarray, bins: Bins) -> Labels:
    """The levels that occur, in the order a model would list them, with missing values last."""
    labels = column if isinstance(column, Labels) else _band(column, exposure, bins)
    names = [*labels.values, MISSING]
    missing = names.index(MISSING)
    codes = np.where(labels.codes < 0, np.intp(missing), labels.codes)
    seen = np.flatnonzero(np.bincount(codes)).tolist()
    if not labels.in_order:
        seen.sort(key=lambda place: (place == missing, sort_key(names[place])))
    places = np.zeros(len(names), dtype=np.intp)
    places[seen] = np.arange(len(seen))
    return Labels(places[codes], [names[place] for place in seen], labels.in_order)


def level_column(levels: Labels) -> pd.Series:
    """The levels, each with its own type: 1 stays 1 beside 2.5 or "(missing)"."""
    mixed = len(set(map(type, levels.values))) > 1
    return pd.Series(levels.values, dtype=object if mixed else None)


def name_of(values: Any) -> str | None:
    name = getattr(values, "name", None)
    return None if name is None or isinstance(name, Distributed) or name == "" else str(name)


def _band(x: np.ndarray, exposure: np.ndarray, bins: Bins) -> Labels:
    if bins is not None and not isinstance(bins, Real | str):
        return cut(x, checked_edges("bins", bins))
    if bins is None or pd.Series(x).nunique() <= whole_number("bins", bins):
        return to_labels(x, "by")
    usable = np.isfinite(x) & (exposure > 0)
    return cut(x, equal_exposure_edges(x[usable], exposure[usable], whole_number("bins", bins)))


def checked_edges(argument: str, bins: Any) -> list[float]:
    edges = np.asarray(bins)
    if not (
        edges.ndim == 1
        and edges.dtype.kind in "iuf"
        and np.isfinite(edges).all()
        and (edges[1:] > edges[:-1]).all()
    ):
        raise ValueError(
            f"{argument} must be a whole number, or finite edges in increasing order, not {bins!r}."
        )
    return edges.astype(np.float64).tolist()
