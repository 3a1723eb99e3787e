"""The finest levels that two factors of one column have between them."""

from typing import NamedTuple

import numpy as np

from glmrate.data.bands import band_names, cut
from glmrate.data.columns import Labels, Level, is_number
from glmrate.data.levels import MISSING
from glmrate.design.factors import Factor


class Common(NamedTuple):
    level: Level
    first: Level | None  # the level of each factor that it lies in, if that can price it
    second: Level | None
    exposure: float  # NaN where the factors' own totals do not settle it


def common_levels(a: Factor, b: Factor, b_exposure: np.ndarray) -> list[Common]:
    """`b_exposure` is by level of `b`, and of the same policies as the exposure of `a`."""
    names: list[Level]
    if a.edges is not None and b.edges is not None:
        edges = sorted({*a.edges, *b.edges})
        names, points = band_names(edges), [-np.inf, *edges]
    else:
        unbanded = (factor.values for factor in (a, b) if factor.edges is None)
        names = list(dict.fromkeys(value for values in unbanded for value in values))
        points = [float(name) if is_number(name) else np.nan for name in names]
    codes = np.array([_codes(factor, names, points) for factor in (a, b)])
    if a.missing_level is not None and MISSING not in names:
        gap = len(b.levels) if b.missing_level is None else b.missing_level
        names, codes = [*names, MISSING], np.column_stack([codes, [a.missing_level, gap]])
    exposure = _exposures(codes, [np.append(a.exposure, 0), np.append(b_exposure, 0)])
    firsts, seconds = ([*factor.levels, None] for factor in (a, b))
    return [
        Common(name, firsts[i], seconds[j], volume)
        for name, i, j, volume in zip(names, *codes.tolist(), exposure, strict=True)
        if firsts[i] is not None
    ]


def _codes(factor: Factor, names: list[Level], points: list[float]) -> np.ndarray:
    if factor.edges is None:
        return factor.codes_of(Labels(np.arange(len(names)), names))[0]
    return factor.codes_of(cut(np.array(points), factor.edges))[0]


def _exposures(codes: np.ndarray, totals: list[np.ndarray]) -> np.ndarray:
    """A level's total, less its known pieces, is the exposure of its one remaining piece."""
    exposure = np.full(codes.shape[1], np.nan)
    for _ in range(codes.shape[1]):
        unknown = np.isnan(exposure).sum()
        for own, total in zip(codes, totals, strict=True):
            open_ = np.isnan(exposure)
            left = total - np.bincount(own, np.nan_to_num(exposure), len(total))
            last = open_ & (np.bincount(own, open_, len(total)) == 1)[own]
            exposure[last] = np.maximum(left[own[last]], 0)
        if np.isnan(exposure).sum() in (0, unknown):
            break
    return exposure
