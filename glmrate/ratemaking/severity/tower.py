"""Credibility for a tower of excess layers (Clark, 2011)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import show
from glmrate.data.arguments import beside, number, numbers
from glmrate.errors import DataError, warn
from glmrate.ratemaking.severity.curve import SeverityCurve, layer_bounds


@dataclass(frozen=True, eq=False, repr=False)
class TowerCredibility:
    """What `tower_credibility` finds.

    Attributes
    ----------
    blend : float
        The expected losses of the top layer.
    variance : float
        That estimate's variance. It is NaN if the credibilities were given.
    estimates : DataFrame or None
        The ``estimate``, ``variance`` and ``weight`` of the top layer's ``exposure``,
        ``experience`` and, above another layer, ``relativity`` estimates. None if the
        credibilities were given.
    covariance : DataFrame or None
        Of those estimates.
    table : DataFrame
        By layer: ``lower``, ``upper``, and its ``exposure`` and ``experience`` estimates. From
        those two alone come ``k``, ``own_credibility`` and ``own_blend``. ``credibility`` and
        ``blend`` climb the tower. Unless given, they are tuned to the top layer, so price the
        lower one by its own blend.

    Examples
    --------
    >>> import glmrate as gr
    >>> tower = gr.ratemaking.tower_credibility(
    ...     gr.ratemaking.SeverityCurve("single_pareto", alpha=1.5, theta=5e5), 1e6, 2e6,
    ...     losses=[], claims=5, claims_cv=0.3, alpha_variance=0.05, volume_ratio=0.2,
    ... )
    >>> tower.estimates["weight"].round(3).tolist()
    [0.522, 0.478]
    """

    blend: float
    variance: float
    estimates: pd.DataFrame | None
    covariance: pd.DataFrame | None
    table: pd.DataFrame

    def __repr__(self) -> str:
        weights = "" if self.estimates is None else f"\n\n{show(self.estimates)}"
        return f"Top layer {self.blend:,.0f}\n{show(self.table, index=False)}{weights}"


def tower_credibility(
    curve: SeverityCurve,
    lower: Any,
    upper: Any,
    *,
    losses: Any,
    claims: float,
    claims_cv: float,
    alpha_variance: float,
    volume_ratio: float,
    credibility: Any = None,
) -> TowerCredibility:
    """Blend a layer's exposure rate, its own losses, and the losses of the layer below.

    Parameters
    ----------
    curve : SeverityCurve
        The prior sizes, of a family with an ``alpha``. In the paper it is ``"single_pareto"``,
        whose ``theta`` is the threshold.
    lower, upper : float or array-like
        Each layer's ends from the ground up, lowest layer first.
    losses : array-like
        The past claims, each from the ground up and trended to the future period.
    claims, claims_cv : float
        The prior number of the curve's claims in the future period, and the coefficient of
        variation of that prior.
    alpha_variance : float
        The variance of the prior for ``alpha``.
    volume_ratio : float
        Future premium over past premium. The latter is on level, and each year's is divided by
        its factor of excess development.
    credibility : array-like, optional
        Each layer's weight on its own losses; the rest goes to the blend below it, carried up
        by the curve. Three or more layers need it.

    Returns
    -------
    TowerCredibility

    Examples
    --------
    >>> import glmrate as gr
    >>> tower = gr.ratemaking.tower_credibility(
    ...     gr.ratemaking.SeverityCurve("single_pareto", alpha=1.5, theta=5e5),
    ...     [5e5, 1e6], [1e6, 2e6],
    ...     losses=gr.datasets.load_table("clark_excess_tower/toy_claims")["loss"],
    ...     claims=5, claims_cv=0.3, alpha_variance=0.05, volume_ratio=0.2,
    ... )
    >>> round(tower.blend), tower.estimates["weight"].round(3).tolist()
    (574407, [0.322, 0.196, 0.482])
    """
    bottom, top = _layers(curve, lower, upper)
    n, v = number(claims, "claims", above=0), number(volume_ratio, "volume_ratio", above=0)
    c2 = number(claims_cv, "claims_cv", at_least=0) ** 2
    alpha_sd = np.sqrt(number(alpha_variance, "alpha_variance", at_least=0))
    sizes = numbers(losses, "losses", at_least=0).reshape(-1, 1)

    mean, square = curve.layer_mean(bottom, top), curve.layer_second_moment(bottom, top)
    if not mean.all():
        raise DataError(f"The curve gives no losses above {bottom[mean == 0][0]:,.0f}.")
    mean_sd = alpha_sd * _slope_in_alpha(curve, bottom, top)  # with its sign
    exposure, experience = n * mean, v * np.clip(sizes - bottom, 0, top - bottom).sum(axis=0)
    prior, process = n**2 * (c2 * mean**2 + (1 + c2) * mean_sd**2), v * n * square
    own = prior / (prior + process)
    table = pd.DataFrame({"lower": bottom, "upper": top})
    table["exposure"], table["experience"] = exposure, experience
    table["k"] = np.divide(n**2 * square, prior, out=np.full(len(own), np.inf), where=prior > 0)
    table["own_credibility"], table["own_blend"] = own, own * experience + (1 - own) * exposure

    estimates, covariance, variance = None, None, np.nan
    if credibility is not None:
        z = beside(credibility, "credibility", bottom, "lower", at_least=0, at_most=1)
    elif len(bottom) > 2:
        raise DataError(
            "The best weights are known for one or two layers. For more, give each layer's "
            "credibility=, or price each beside the one below it."
        )
    else:
        values = {"exposure": exposure[-1], "experience": experience[-1]}
        matrix = np.diag([prior[-1], process[-1], 0][: len(bottom) + 1])
        if len(bottom) == 2:
            ratio = mean[1] / mean[0]
            ratio_sd = (mean_sd[1] - ratio * mean_sd[0]) / mean[0]
            values["relativity"] = ratio * experience[0]
            matrix[2, 2] = process[0] * ratio**2 + (exposure[0] ** 2 + process[0]) * ratio_sd**2
            matrix[0, 2] = matrix[2, 0] = n * exposure[0] * mean_sd[1] * ratio_sd
            matrix[1, 2] = matrix[2, 1] = v * exposure[1] * (top[0] - bottom[0]) * ratio
        w = _best_weights(matrix, list(values))
        z = np.array([w[2] / (w[2] + w[0]), w[1]]) if len(bottom) == 2 else w[1:]
        covariance, variance = pd.DataFrame(matrix, [*values], [*values]), float(w @ matrix @ w)
        estimates = pd.DataFrame({"estimate": values}).assign(variance=matrix.diagonal(), weight=w)

    per_claim, blends = n, []
    for weight, seen, each in zip(z, experience, mean, strict=True):
        per_claim = weight * seen / each + (1 - weight) * per_claim
        blends.append(per_claim * each)
    table["credibility"], table["blend"] = z, blends
    return TowerCredibility(float(blends[-1]), variance, estimates, covariance, table)


def _layers(curve: Any, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(curve, SeverityCurve) or "alpha" not in curve.parameters:
        raise DataError(
            "curve must be a SeverityCurve with an alpha, such as "
            'SeverityCurve("single_pareto", alpha=1.5, theta=500_000).'
        )
    bottom, top = (np.ravel(bound) for bound in layer_bounds(lower, upper))
    if not len(bottom) or (top == bottom).any():
        raise DataError("Give one or more layers, each with upper above lower.")
    if (overlap := np.flatnonzero(bottom[1:] < top[:-1])).size:
        first, second = (f"{bottom[i]:,.0f} to {top[i]:,.0f}" for i in overlap[0] + np.arange(2))
        raise DataError(
            f"The layers {first} and {second} overlap, or are not in rising order. Each must "
            "begin at or above the end of the one before."
        )
    if bottom[0] < (threshold := curve.quantile(0)):
        raise DataError(
            f"A layer begins at {bottom[0]:,.0f}, below the curve's threshold of {threshold:,.0f}. "
            "The curve says nothing of smaller claims."
        )
    return bottom, top


def _slope_in_alpha(curve: SeverityCurve, bottom: np.ndarray, top: np.ndarray) -> np.ndarray:
    alpha = curve.parameters["alpha"]
    below, above = (
        SeverityCurve(curve.family, **curve.parameters | {"alpha": alpha * (1 + step)})
        for step in (-1e-5, 1e-5)
    )
    return (above.layer_mean(bottom, top) - below.layer_mean(bottom, top)) / (2e-5 * alpha)


def _best_weights(covariance: np.ndarray, names: list[str]) -> np.ndarray:
    if covariance[0, 0] == 0:  # a certain prior
        return np.eye(len(names))[0]
    weights = np.linalg.solve(covariance, np.ones(len(names)))
    weights /= weights.sum()
    if weights.min() < -1e-9:
        warn(
            f"The {names[weights.argmin()]} estimate gets a weight of {weights.min():.1%}, so the "
            "blend falls as it rises, and may lie outside all three. Consider the own_blend."
        )
    return weights
