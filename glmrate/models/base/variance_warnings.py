"""The variance that a fit relies on, beside the one in its rows, and warnings where they differ."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from glmrate._display import figure
from glmrate._distributed import each, total
from glmrate.data.roles import Experience
from glmrate.design.terms import Term, join_levels
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.dispersion import (
    Dispersion,
    dispersion_of_total,
    pearson_dispersion,
)
from glmrate.engine.glm.problem import total_sums
from glmrate.errors import RatingWarning, count, first_few
from glmrate.models.base.formula import Training
from glmrate.models.base.grouping import Grouping
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.base.response import rate_form

FAR_ABOVE_ONE = 10.0  # short exposures alone take an ordinary frequency's dispersion above 2


@dataclass(frozen=True)
class _Weighting:
    """What kind of numbers a count model's y and prior weights are."""

    whole_counts: bool
    whole_weights: bool
    whole_products: bool
    n_rows: int
    n_ones: int  # rows whose weight is 1
    mean: float
    of_claim: float  # the mean weight of a claim

    @classmethod
    def of(cls, rows: Observations) -> "_Weighting":
        def sums(rows: Observations) -> np.ndarray:
            k, w = rows.total(rows.y), rows.prior_weight
            broken = [np.count_nonzero(np.abs(x - np.round(x)) > 1e-6) for x in (k, w, k * w)]
            ones = np.count_nonzero(np.abs(w - 1) < 1e-9)
            return np.array([*broken, len(w), ones, w.sum(), k.sum(), k @ w])

        *broken, n_rows, ones, weight, claims, weighted = total(sums, rows)
        counts, weights, products = (not number for number in broken)
        return cls(counts, weights, products, n_rows, ones, weight / n_rows, weighted / claims)

    @property
    def repeats_rows(self) -> bool:
        return self.whole_counts and self.whole_weights


def held_at_one(rows: Observations, pearson: float, advice: str) -> list[Warning]:
    """For a fit whose dispersion is 1 by default."""
    if not pearson > FAR_ABOVE_ONE:
        return []
    weights = _Weighting.of(rows)
    # A table of distinct counts, each weighted by its number of policies, is that many rows.
    if weights.repeats_rows and pearson / weights.mean <= FAR_ABOVE_ONE:
        return []
    text = (
        f"The dispersion is held at 1, but Pearson's estimate is {figure(pearson, 3)}, so errors "
        f"and simulations are about {figure(pearson**0.5, 2)} times too narrow, and noise passes "
        f"for an effect. {advice} If y is money, fit a Tweedie."
    )
    return [RatingWarning(text)]


def see_spread(
    model: RatingModel,
    observed: Observed,
    rank: float,
    *,
    is_estimated: bool,
    advice: str | None,
    tuned: Sequence[str] = (),
) -> list[Warning]:
    """Give `simulate` the variance seen, in a model that has no GLM's `Dispersion`.

    If the dispersion is held at 1 by default, `advice` says how else to fit, and `tuned` names the
    terms whose credibility rests on that.
    """
    family, experience = model._family, observed.experience

    def beside(rows: Experience, expected: np.ndarray) -> tuple[Observations, np.ndarray]:
        return model._beside(Observed(rows, expected), family)

    def sums(rows: Experience, expected: np.ndarray) -> np.ndarray:
        found, mu = beside(rows, expected)
        with np.errstate(all="ignore"):
            residuals = family.pearson_residuals(found, mu)
            return np.append(residuals @ residuals, total_sums(family, found, mu))

    model._simulated_dispersion = None
    if not is_estimated and advice is None:
        return []
    statistic, *rest = total(sums, experience, observed.expected)
    pearson = pearson_dispersion(statistic, experience.table.n_rows, rank)
    if not is_estimated:
        rows = each(rate_form, experience, family)
        rescaled = weights_set_the_scale(rows, pearson, list(tuned)) if tuned else []
        return rescaled or held_at_one(rows, pearson, str(advice))
    if family.scales_with_dispersion and np.isfinite(pearson):
        model._simulated_dispersion = dispersion_of_total(np.array(rest), rank, pearson)
    return []


def weights_set_the_scale(rows: Observations, pearson: float, tuned: list[str]) -> list[Warning]:
    """For terms that choose their strength at a dispersion of 1, where weights count as claims."""
    weights = _Weighting.of(rows)
    if weights.n_ones == weights.n_rows or (weights.repeats_rows and weights.n_ones):
        return []
    if weights.whole_counts:
        found = f"a claim counts as {figure(weights.of_claim, 3)} claims"
        is_off = not 2 / 3 < weights.of_claim < 1.5
    else:  # y is a rate, which its weights should make a count
        found = "y times its weight is not a count"
        is_off = not weights.whole_products and not 2 / 3 < pearson < FAR_ABOVE_ONE
    text = (
        f"The scale of the weights sets the strength of {first_few(tuned)}: the dispersion is held "
        f'at 1, and {found}. Set dispersion="pearson", under which only their ratios matter, or '
        "dispersion=1 if the scale is meant."
    )
    return [RatingWarning(text)] if is_off else []


def criteria_notes(dispersion: Dispersion) -> list[str]:
    """The criteria rest on the likelihood, and so on its dispersion."""
    if not dispersion.has_heavy_tails:
        return []
    return [
        f"The rows vary {figure(dispersion.excess, 2)} times as much as the likelihood "
        "allows, so AIC and the other criteria favour terms that are only noise. Choose between "
        "models with gr.compare."
    ]


def lone_levels(
    training: Training, grouping: Grouping | None, shrunk: Collection[str] = ()
) -> dict[str, list[str]]:
    """By term, the levels that lie within one group, or without groups on one row.

    Such a level's residuals add up to nothing, and they are all that the sandwich knows of it.
    """
    found, encoded = {}, training.encoded
    for place, term in enumerate(training.design.terms):
        if term.name in shrunk or term.held is not None:
            continue
        if term.factors:
            cells = encoded.cells[place]
            assert cells is not None
            alone = _in_one_group(cells, len(term.cells), grouping)
            levels = term.cell_levels() if alone.any() else []
            found[term.name] = [str(join_levels(levels[cell])) for cell in np.flatnonzero(alone)]
        elif grouping is not None:
            found[term.name] = _lone_values(term, encoded.rows[term.curves[0].name], grouping)
    return {name: levels for name, levels in found.items() if levels}


def _in_one_group(cells: np.ndarray, size: int, grouping: Grouping | None) -> np.ndarray:
    if grouping is None:
        return np.bincount(cells, minlength=size) == 1
    panel = grouping.panel
    cells = cells if grouping.order is None else cells[grouping.order]
    groups, example = np.arange(panel.n_groups).repeat(panel.sizes), np.full(size, -1)
    example[cells] = groups
    return (example >= 0) & (np.bincount(cells, groups != example[cells], size) == 0)


def _lone_values(term: Term, x: np.ndarray, grouping: Grouping) -> list[str]:
    """A number that is the same in all groups but one, as a flag may be, is a level of that one."""
    x = x if grouping.order is None else x[grouping.order]
    starts = grouping.panel.starts
    if len(term.curves) > 1 or len(starts) < 4:
        return []
    usual = np.median(x[starts[:3]])
    others = np.flatnonzero(x != usual)
    if not len(others) or np.ptp(np.searchsorted(starts, others[[0, -1]], side="right")):
        return []
    return [f"other than {usual:g}"]


def lone_level_warnings(lone: dict[str, list[str]], grouping: Grouping | None) -> list[Warning]:
    where = "on one row" if grouping is None else f"within one group of {grouping.name!r}"
    return [
        RatingWarning(
            f"{name} has {count(len(levels), 'level')} {where}: {first_few(levels, 10)}. A robust "
            "error leaves out such a level's own noise, so it is far too small. Merge thin levels "
            "with lump() or group(), or use model-based errors."
        )
        for name, levels in lone.items()
    ]
