"""Weighting one factor's relativities by credibility, and balancing them."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.arguments import beside, labels_of, number, number_list
from glmrate.errors import DataError, check_choice
from glmrate.ratemaking.exhibit import rounded

BLENDS = ("power", "linear")


def blend_relativities(
    relativities: Any,
    credibility: Any,
    *,
    weights: Any,
    blend: str = "power",
    complement: Any = 1.0,
    overall_change: float = 0.0,
    decimals: int | None = None,
) -> pd.DataFrame:
    """Weight the raw relativities of one factor by credibility, and balance them to 1.

    Parameters
    ----------
    relativities : array-like
        Raw relativity R of each level, from Bailey's method or any other. A series' index
        labels the rows.
    credibility : float or array-like
        Z of each level, from 0 to 1. A level with Z of 1 is left as it is until balancing.
    weights : array-like
        What to balance on, usually the latest year's premium.
    blend : {"power", "linear"}
        R^Z × C^(1 − Z), or Z × R + (1 − Z) × C.
    complement : float or array-like, default 1
        C. To blend loss ratios, give the overall loss ratio.
    overall_change : float, default 0
        The change in rate level that the levels are to share, as a fraction.
    decimals : int, optional
        Round each stage before the next uses it, as a filed exhibit may have.

    Returns
    -------
    DataFrame
        `weight`, `raw`, `credibility`, `weighted`, `balanced` (`weighted` over its weighted
        mean) and `change` (`balanced` × (1 + `overall_change`) − 1).

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.ratemaking.blend_relativities([1.44, 0.8], [0.5, 1], weights=[1, 1])
       weight   raw  credibility  weighted  balanced  change
    0     1.0  1.44          0.5       1.2       1.2     0.2
    1     1.0  0.80          1.0       0.8       0.8    -0.2
    """
    check_choice("blend", blend, BLENDS)
    raw = number_list(relativities, "relativities", at_least=0)
    main = relativities, "relativities"
    z = beside(credibility, "credibility", *main, at_least=0, at_most=1)
    weight = beside(weights, "weights", *main, at_least=0)
    other = beside(complement, "complement", *main, above=0)
    weighted = rounded(weigh(raw, z, other, blend), decimals)
    balanced = balance(weighted, weight, decimals)
    level = 1 + number(overall_change, "overall_change (a fraction)", above=-1)
    stages = {"weight": weight, "raw": raw, "credibility": z, "weighted": weighted}
    stages |= {"balanced": balanced, "change": balanced * level - 1}
    return pd.DataFrame(stages, index=labels_of(relativities))


def weigh(raw: np.ndarray, z: np.ndarray, other: np.ndarray | float, blend: str) -> np.ndarray:
    return raw**z * other ** (1 - z) if blend == "power" else z * raw + (1 - z) * other


def balance(values: np.ndarray, weight: np.ndarray, decimals: int | None) -> np.ndarray:
    mean = rounded(np.average(values, weights=weight), decimals) if weight.any() else 0
    if not mean > 0:
        raise DataError(
            "The relativities cannot be balanced, because their weighted mean is zero. "
            "Give some weight to a level with a positive relativity."
        )
    return rounded(values / mean, decimals)
