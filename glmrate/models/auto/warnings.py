"""What AutoGLM's limits on single rows can leave wrong: the base rate, and a small class."""

from typing import NamedTuple

import numpy as np
from scipy.special import kl_div

from glmrate._display import number, percent
from glmrate.errors import RatingWarning, count
from glmrate.models.auto.candidates import Candidate
from glmrate.models.auto.sampling import dwarfing_volume
from glmrate.validation.exploring.large_losses import dominant_loss

_NOTED_RISE, _WARNED_RISE = 0.1, 0.3  # of every price, from one row
_BEYOND_CHANCE = 10.0  # in deviance, above the most that so many levels would show by chance
_FAR_OFF = 1.5  # actual over expected, or the reverse


class RiskClass(NamedTuple):
    """The rows in a run of one variable's bins."""

    candidate: Candidate
    first: int
    last: int


def base_rate_findings(actual: np.ndarray, expected: np.ndarray) -> tuple[list[Warning], list[str]]:
    """A warning or a note, if one row raises every price through the base rate."""
    if (found := dominant_loss(actual, expected)) is None:
        return [], []
    rise = _change_from(int(actual.argmax()), actual, expected)
    text = (
        f"{found}. The base rate carries it, so every price is {percent(rise)} higher for that one "
        "row. Check it. If it is real, cap it and load the excess over more years."
    )
    if rise > _WARNED_RISE:
        return [RatingWarning(text)], []
    return [], [text] if rise > _NOTED_RISE else []


def volume_warnings(volume: np.ndarray, actual: np.ndarray, expected: np.ndarray) -> list[Warning]:
    """If one row of huge volume and few claims lowers every price through the base rate."""
    row = int(volume.argmax())
    fall = -_change_from(row, actual, expected)
    text = (
        f"One row has {percent(volume[row] / volume.sum())} of the exposure or weight, and far "
        f"less of the losses. The base rate follows it, so every price is {percent(fall)} lower "
        "for that one row. Check its units."
    )
    is_odd = fall > _NOTED_RISE and volume[row] > dwarfing_volume(volume)
    return [RatingWarning(text)] if is_odd else []


def _change_from(row: int, actual: np.ndarray, expected: np.ndarray) -> float:
    """The base rate, over the one that would balance the other rows, less 1."""
    others = actual.sum() - actual[row]
    return float((expected.sum() - expected[row]) / others - 1) if others > 0 else 0.0


def unfollowed_classes(
    score: np.ndarray, weight: np.ndarray, bins: list[np.ndarray], candidates: list[Candidate]
) -> list[RiskClass]:
    """Levels, or an ordered variable's ends, whose capped scores chance does not explain."""
    found = []
    for candidate, own in zip(candidates, bins, strict=True):
        if candidate.direction or candidate.is_leak:  # the user knows why these are off
            continue
        size, ordered = len(candidate.factor.levels), candidate.ordered
        bar = _BEYOND_CHANCE + 2 * np.log(len(candidates) * size)
        levels, edges = np.arange(ordered, size), np.arange(1, ordered)
        first = np.concatenate([levels, np.zeros_like(edges), edges])
        last = np.concatenate([levels, edges - 1, np.full_like(edges, ordered - 1)])
        running = np.cumsum([np.bincount(own, x, size) for x in (score, weight, score > 0)], axis=1)
        running = np.pad(running, [(0, 0), (1, 0)])
        gaps, expected, n_above = running[:, last + 1] - running[:, first]
        actual = np.maximum(expected + gaps, 0)
        deviance = 2 * kl_div(actual, np.maximum(expected, 1e-100))
        is_off = (actual > _FAR_OFF * expected) & (n_above > 2)  # one or two are just odd rows
        places = np.flatnonzero((is_off | (_FAR_OFF * actual < expected)) & (deviance > bar))
        places = places[np.argsort(-deviance[places])][: 1 if ordered else None]
        found += [RiskClass(candidate, int(first[at]), int(last[at])) for at in places]
    return found


def class_warnings(
    classes: list[RiskClass], actual: np.ndarray, expected: np.ndarray
) -> list[Warning]:
    """For those of `unfollowed_classes` that the plan misprices widely."""
    texts = []
    for candidate, first, last in classes:
        rows, levels = (first <= candidate.bins) & (candidate.bins <= last), candidate.factor.levels
        ratio = actual[rows].sum() / expected[rows].sum()
        if not 1 / _FAR_OFF < ratio < _FAR_OFF:
            where = f"from {levels[first]} to {levels[last]}" if last > first else levels[first]
            texts.append(f"{number(ratio, 2)} where {candidate.factor.name} is {where}")
    more = f", and so on in {count(len(texts) - 5, 'other place')}" * (len(texts) > 5)
    text = (
        f"Actual ÷ expected is {', '.join(texts[:5])}{more}. Chance does not explain that, but "
        "AutoGLM lets no price rest on a few claims. If the class is real, give it a load or a "
        "discount through offset(), or edit the plan."
    )
    return [RatingWarning(text)] if texts else []
