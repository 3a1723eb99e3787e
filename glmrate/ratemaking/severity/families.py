"""SciPy's distributions under the names and parameters of Klugman, Panjer and Willmot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmrate.errors import check_choice

Parameters = Mapping[str, float]


@dataclass(frozen=True)
class CurveFamily:
    """A family of claim size distributions. Its functions take the parameters by name."""

    parameters: tuple[str, ...]
    scipy_name: str
    scipy_arguments: Callable[..., tuple[float, ...]]  # the shapes, and then the scale
    # A power tail is (x / theta) ** -index, to within (x / theta) ** -onset. None if lighter.
    index_and_onset: Callable[..., tuple[float, float]] | None = None

    def frozen(self, parameters: Parameters) -> Any:
        *shapes, scale = self.scipy_arguments(**parameters)
        return self._scipy()(*shapes, scale=scale)

    def log_density(self, x: np.ndarray, parameters: Parameters) -> np.ndarray:
        *shapes, scale = self.scipy_arguments(**parameters)
        with np.errstate(all="ignore"):
            return self._scipy().logpdf(x, *shapes, scale=scale)

    def log_survival(self, x: np.ndarray, parameters: Parameters) -> np.ndarray:
        *shapes, scale = self.scipy_arguments(**parameters)
        index, far = self.power_tail(parameters)
        with np.errstate(all="ignore"):
            near = np.minimum(x, far) / scale
            if self.scipy_name == "burr":  # SciPy takes 1 less the cdf, which loses the tail
                result = np.log(-np.expm1(-shapes[1] * np.log1p(near ** -shapes[0])))
            else:
                result = self._scipy().logsf(near, *shapes)
            if self.scipy_name == "gamma":  # where that underflows, the hazard is nearly flat
                hazard = 1 - (shapes[0] - 1) / near
                deep = self._scipy().logpdf(near, *shapes) - np.log(hazard)
                result = np.where(result < -700, deep, result)
            result = np.where(x > far, result - index * np.log(x / far), result)
        return np.where(np.isnan(result), -np.inf, result)  # NaN comes of underflow in the tail

    def power_tail(self, parameters: Parameters) -> tuple[float, float]:
        """The order at which moments end, and the size from which the tail is a pure power."""
        if self.index_and_onset is None:
            return np.inf, np.inf
        index, onset = self.index_and_onset(**parameters)
        return index, parameters["theta"] * np.exp(min(40 / onset, 250))

    def scale(self, parameters: Parameters) -> float:
        return self.scipy_arguments(**parameters)[-1]

    def _scipy(self) -> Any:
        from scipy import stats

        return getattr(stats, self.scipy_name)


FAMILIES = {
    "exponential": CurveFamily(("theta",), "expon", lambda theta: (theta,)),
    "gamma": CurveFamily(("alpha", "theta"), "gamma", lambda alpha, theta: (alpha, theta)),
    "weibull": CurveFamily(("tau", "theta"), "weibull_min", lambda tau, theta: (tau, theta)),
    "lognormal": CurveFamily(("mu", "sigma"), "lognorm", lambda mu, sigma: (sigma, np.exp(mu))),
    "inverse_gaussian": CurveFamily(
        ("mu", "theta"), "invgauss", lambda mu, theta: (mu / theta, theta)
    ),
    "pareto": CurveFamily(
        ("alpha", "theta"),
        "lomax",
        lambda alpha, theta: (alpha, theta),
        lambda alpha, theta: (alpha, 1),
    ),
    "single_pareto": CurveFamily(
        ("alpha", "theta"),
        "pareto",
        lambda alpha, theta: (alpha, theta),
        lambda alpha, theta: (alpha, np.inf),
    ),
    "loglogistic": CurveFamily(
        ("gamma", "theta"),
        "burr12",
        lambda gamma, theta: (gamma, 1, theta),
        lambda gamma, theta: (gamma, gamma),
    ),
    "paralogistic": CurveFamily(
        ("alpha", "theta"),
        "burr12",
        lambda alpha, theta: (alpha, alpha, theta),
        lambda alpha, theta: (alpha**2, alpha),
    ),
    "burr": CurveFamily(
        ("alpha", "gamma", "theta"),
        "burr12",
        lambda alpha, gamma, theta: (gamma, alpha, theta),
        lambda alpha, gamma, theta: (alpha * gamma, gamma),
    ),
    "inverse_burr": CurveFamily(
        ("tau", "gamma", "theta"),
        "burr",
        lambda tau, gamma, theta: (gamma, tau, theta),
        lambda tau, gamma, theta: (gamma, gamma),
    ),
    "inverse_gamma": CurveFamily(
        ("alpha", "theta"),
        "invgamma",
        lambda alpha, theta: (alpha, theta),
        lambda alpha, theta: (alpha, 1),
    ),
    "inverse_weibull": CurveFamily(
        ("tau", "theta"),
        "invweibull",
        lambda tau, theta: (tau, theta),
        lambda tau, theta: (tau, tau),
    ),
    "beta_prime": CurveFamily(
        ("alpha", "tau", "theta"),
        "betaprime",
        lambda alpha, tau, theta: (tau, alpha, theta),
        lambda alpha, tau, theta: (alpha, 1),
    ),
}


def find_family(name: str) -> CurveFamily:
    check_choice("family", name, FAMILIES)
    return FAMILIES[name]


def is_logarithm(family: str, parameter: str) -> bool:
    """True of the one parameter that may be negative."""
    return (family, parameter) == ("lognormal", "mu")
