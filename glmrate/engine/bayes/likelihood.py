"""The log-likelihood, with its gradient in the linear predictor, the dispersion and the shape.

It is split in two. The deviance holds all that depends on the coefficients, and is summed over
pooled rows. The rest, which for a Tweedie is a series for every row with a loss, depends on at
most two numbers, so it is tabulated once and not summed again at each step of the sampler.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from glmrate.engine.bayes.interpolation import Surface
from glmrate.engine.bayes.pooling import pool
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.nuisance import POWER_RANGE

_LOWEST, _SPAN = POWER_RANGE[0], POWER_RANGE[1] - POWER_RANGE[0]


@dataclass(frozen=True)
class Shapes:
    """The dispersion and the shape, as far as they are sampled, as numbers with no bounds.

    A Tweedie's dispersion changes its unit with the power. With the power sampled, the first
    number is the dispersion of y over its mean, which leaves the two nearly independent.

    Heavy-tailed losses tell less than their likelihood claims, so it is raised to the power of
    1 / `tail_weight`. The dispersion here is the one that results, which is the variance seen.
    """

    family: Family
    dispersion: float
    names: list[str]  # of "dispersion", then "power" or "theta"
    log_mean: float = 0.0
    tail_weight: float = 1.0  # the variance seen, over the likelihood's dispersion

    def start(self) -> np.ndarray:
        power = self.family.shapes["power"] if "power" in self.names else 2.0
        values = {
            "dispersion": np.log(self.dispersion) - (2 - power) * self.log_mean,
            "power": special.logit(np.clip((power - _LOWEST) / _SPAN, 0.02, 0.98)),
            "theta": np.log(self.family.shapes.get("theta", 1.0)),
        }
        return np.array([values[name] for name in self.names])

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """By name. Each row of `x` may hold many draws."""
        values = dict(zip(self.names, np.exp(x), strict=True))
        if "power" in values:
            values["power"] = _LOWEST + _SPAN * special.expit(x[-1])
            if "dispersion" in values:
                values["dispersion"] = np.exp(x[0] + (2 - values["power"]) * self.log_mean)
        return values

    def at(self, x: np.ndarray) -> tuple[Family, float]:
        return shaped(self.family, self.dispersion, self.values(x))


def shaped(family: Family, dispersion: float, values: dict) -> tuple[Family, float]:
    """The family and the dispersion, with any of `values` put in."""
    if family.shape in values:
        family = family.with_shape(values[family.shape])
    return family, float(values.get("dispersion", dispersion))


class Likelihood:
    """Of the linear predictor, less its offset, on the rows `examples` that stand for the pools.

    `near` is any good guess at that predictor, on all the rows.
    """

    def __init__(
        self, rows: Observations, kinds: np.ndarray, link: Link, shapes: Shapes, near: np.ndarray
    ) -> None:
        self.rows, self.link, self.shapes, self._near = rows, link, shapes, near
        self.examples, self.pools = pool(
            rows, kinds, shapes.family, link, power_varies="power" in shapes.names
        )

    def __call__(self, eta: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, and its gradients in `eta` and in the shapes' numbers `x`."""
        names, eta = self.shapes.names, _with_offset(self.pools, eta)
        family, dispersion = self.shapes.at(x)
        loss, score, _ = family.loss_derivatives(self.link, self.pools, eta, False)
        if not names:
            return self._constant - loss / dispersion, score / dispersion, x
        rest, gradient = self._rest(x)
        if names[0] == "dispersion":
            gradient[0] += loss / dispersion
        if "theta" in names:
            gradient[-1] -= family.loss_by_shape(self.pools, eta)
        elif "power" in names:
            by_power = family.loss_by_shape(self.pools, eta)
            by_power += loss * self.shapes.log_mean * (names[0] == "dispersion")
            gradient[-1] -= by_power / dispersion * _SPAN * np.prod(special.expit([x[-1], -x[-1]]))
        return rest - loss / dispersion, score / dispersion, gradient

    def information(self, eta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What each pool is expected to tell of its linear predictor."""
        family, dispersion = self.shapes.at(x)
        eta = _with_offset(self.pools, eta)
        return family.loss_derivatives(self.link, self.pools, eta, False)[2] / dispersion

    @cached_property
    def _rest(self) -> Surface:
        return Surface(self._exact_rest, self.shapes.start())

    @cached_property
    def _constant(self) -> float:
        return self._exact_rest(np.zeros(0))

    @cached_property
    def _means(self) -> np.ndarray:
        return self.link.inverse(_with_offset(self.rows, self._near))

    def _exact_rest(self, x: np.ndarray) -> float:
        family, dispersion = self.shapes.at(x)
        eta = _with_offset(self.pools, self._near[self.examples])
        loss = family.loss_derivatives(self.link, self.pools, eta, False)[0]
        gap = loss - family.deviance(self.rows, self._means) / 2
        tails = self.shapes.tail_weight
        saturated = family.saturated_log_likelihood(self.rows, dispersion / tails)
        return saturated / tails + gap / dispersion


def _with_offset(rows: Observations, eta: np.ndarray) -> np.ndarray:
    return eta if rows.offset is None else eta + rows.offset
