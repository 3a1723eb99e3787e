"""Links between the mean and the linear predictor."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from glmrate.errors import check_choice


@dataclass(frozen=True)
class Link:
    """The identity link, and the interface of the others."""

    name = "identity"
    scale = "amount"  # what a table of effects shows under this link

    @property
    def multiplicative(self) -> bool:
        """Whether tables show exp(effect)."""
        return self.scale in ("relativity", "odds ratio")

    @property
    def unitless(self) -> bool:
        """Whether a step of a given size means the same whatever the units of y."""
        return self.multiplicative or self.name == "probit"

    def link(self, mu: np.ndarray) -> np.ndarray:
        return mu

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def inverse_over(self, eta: np.ndarray) -> np.ndarray:
        """As `inverse`, where `eta` may be overwritten."""
        return self.inverse(eta)

    def derivative(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """d mu / d eta."""
        return np.ones_like(mu)

    def curvature(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray | float:
        """The second derivative over the first."""
        return 0.0

    def complement(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """1 - mu, with its digits kept where mu is near 1."""
        return 1 - mu


class Log(Link):
    name = "log"
    scale = "relativity"

    def link(self, mu: np.ndarray) -> np.ndarray:
        return np.log(mu)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def inverse_over(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta, out=eta)

    def derivative(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return mu

    def curvature(self, eta: np.ndarray, mu: np.ndarray) -> float:
        return 1.0


class Logit(Link):
    name = "logit"
    scale = "odds ratio"

    def link(self, mu: np.ndarray) -> np.ndarray:
        return special.logit(mu)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def derivative(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return mu * special.expit(-eta)

    def curvature(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return 1 - 2 * mu

    def complement(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return special.expit(-eta)


class Probit(Link):
    name = "probit"
    scale = "linear predictor"

    def link(self, mu: np.ndarray) -> np.ndarray:
        return special.ndtri(mu)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return special.ndtr(eta)

    def derivative(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi)

    def curvature(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return -eta

    def complement(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return special.ndtr(-eta)


class CLogLog(Link):
    """The chance of at least one event, where exp(eta) is the expected number of them."""

    name = "cloglog"
    scale = "relativity"

    def link(self, mu: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(eta))

    def derivative(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return np.exp(eta - np.exp(eta))

    def curvature(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return 1 - np.exp(np.minimum(eta, 700))  # finite, since the derivative beside it is 0

    def complement(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return np.exp(-np.exp(eta))


@dataclass(frozen=True)
class Power(Link):
    """eta = mu ** exponent. Only the inverse link is defined where eta is negative."""

    exponent: float
    scale = "linear predictor"

    @property
    def name(self) -> str:  # type: ignore[override]
        named = {exponent: name for name, exponent in _NAMED_POWERS.items()}
        return named.get(self.exponent, f"power {self.exponent:g}")

    def link(self, mu: np.ndarray) -> np.ndarray:
        return np.power(mu, self.exponent)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        if self.exponent == -1:
            return 1 / eta
        return np.power(np.where(eta >= 0, eta, np.nan), 1 / self.exponent)

    def derivative(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return mu / (self.exponent * eta)

    def curvature(self, eta: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return (1 / self.exponent - 1) / eta


_LINKS = {link.name: link for link in (Log(), Link(), Logit(), Probit(), CLogLog())}
_NAMED_POWERS = {"inverse": -1.0, "inverse_squared": -2.0, "sqrt": 0.5}


def get_link(link: str | float) -> Link:
    """A link by name, or a power link by its exponent."""
    if isinstance(link, Real) and not isinstance(link, bool) and np.isfinite(float(link)):
        return {0.0: Log(), 1.0: Link()}.get(float(link), Power(float(link)))
    check_choice("link, unless it is a power such as 0.5,", link, [*_LINKS, *_NAMED_POWERS])
    return _LINKS.get(str(link)) or Power(_NAMED_POWERS[str(link)])
