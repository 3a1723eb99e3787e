"""A distribution of claim sizes, with its limited moments and layers."""

from typing import Any

import numpy as np

from glmrate.data.arguments import check_paired, like, number, number_list, numbers, refuse
from glmrate.errors import DataError, first_few
from glmrate.ratemaking.severity.families import find_family, is_logarithm
from glmrate.ratemaking.severity.quadrature import between, survival_integral


class ClaimSizes:
    """What follows from a survival function, be it a curve's or a sample's."""

    def _integral(
        self, lower: np.ndarray, upper: np.ndarray, order: float, ph: float
    ) -> np.ndarray:
        """The growth of E[min(X, u) ** order] from each lower bound to its upper one."""
        raise NotImplementedError

    def _survival(self, sizes: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def survival(self, size: Any) -> Any:
        """The probability that a claim exceeds `size`."""
        return like(self._survival(numbers(size, "size", at_least=0, infinite=True)), size)

    def mean(self) -> float:
        """The mean claim. It is an error if the tail is too heavy to have one."""
        return self.moment(1)

    def moment(self, order: float) -> float:
        """E[X ** order]. It is an error if that moment does not exist."""
        return self.limited_moment(np.inf, order)

    def limited_mean(self, limit: Any, *, ph: float = 1.0) -> Any:
        """E[min(X, limit)]. A `ph` below 1 loads it for risk, by using survival ** ph."""
        return self.limited_moment(limit, 1, ph=ph)

    def limited_moment(self, limit: Any, order: float, *, ph: float = 1.0) -> Any:
        """E[min(X, limit) ** order]."""
        upper = numbers(limit, "limit", at_least=0, infinite=True)
        order = number(order, "order", above=0)
        return like(self._integral(np.zeros(upper.shape), upper, order, ph_index(ph)), limit)

    def layer_mean(self, lower: Any, upper: Any = np.inf, *, ph: float = 1.0) -> Any:
        """The mean part of a claim between two sizes, counting claims that fall short as 0."""
        return like(self._integral(*layer_bounds(lower, upper), 1, ph_index(ph)), lower, upper)

    def layer_second_moment(self, lower: Any, upper: Any = np.inf) -> Any:
        """The mean square of that part."""
        bottom, top = layer_bounds(lower, upper)
        square = self._integral(bottom, top, 2, 1) - 2 * bottom * self._integral(bottom, top, 1, 1)
        return like(np.maximum(square, 0), lower, upper)


class SeverityCurve(ClaimSizes):
    """The distribution of a claim's size from the ground up, before any deductible or limit.

    Parameters
    ----------
    family : str
        With its parameters, as Klugman, Panjer and Willmot's *Loss Models* has them:
        ``"exponential"`` (theta); ``"gamma"``, ``"inverse_gamma"``, ``"pareto"``,
        ``"single_pareto"`` and ``"paralogistic"`` (alpha, theta); ``"weibull"`` and
        ``"inverse_weibull"`` (tau, theta); ``"lognormal"`` (mu, sigma); ``"inverse_gaussian"``
        (mu, theta); ``"loglogistic"`` (gamma, theta); ``"burr"`` (alpha, gamma, theta);
        ``"inverse_burr"`` (tau, gamma, theta); ``"beta_prime"`` (alpha, tau, theta).
    **parameters : float

    Attributes
    ----------
    family : str
    parameters : dict
    tail_index : float
        Moments exist only below this order. It is infinite for a light tail.

    Examples
    --------
    >>> import glmrate as gr
    >>> curve = gr.ratemaking.SeverityCurve("pareto", alpha=2, theta=1000)
    >>> round(curve.mean()), round(curve.limited_mean(3000)), round(curve.layer_mean(1000, 3000))
    (1000, 750, 250)
    """

    def __init__(self, family: str, **parameters: float) -> None:
        expected = find_family(family).parameters
        if set(parameters) != set(expected):
            raise ValueError(
                f"The {family} curve takes {first_few(expected)}, "
                f"but was given {first_few(parameters) or 'nothing'}."
            )
        self._family = family
        self._parameters = {
            name: number(parameters[name], name, above=None if is_logarithm(family, name) else 0)
            for name in expected
        }
        if is_logarithm(family, "mu"):
            number(parameters["mu"], "mu, the mean of the logarithm,", above=-100, below=100)

    @property
    def family(self) -> str:
        return self._family

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._parameters)

    @property
    def tail_index(self) -> float:
        return float(find_family(self._family).power_tail(self._parameters)[0])

    def quantile(self, probability: Any) -> Any:
        """The size that this share of claims does not exceed."""
        share = numbers(probability, "probability", at_least=0, below=1)
        return like(self.to_scipy().ppf(share), probability)

    def scaled(self, factor: float) -> "SeverityCurve":
        """The curve after every claim is multiplied by `factor`, as by inflation."""
        factor, changed = number(factor, "factor", above=0), self.parameters
        for name in {"mu", "theta"} & set(changed):
            logarithm = is_logarithm(self._family, name)
            changed[name] = changed[name] + np.log(factor) if logarithm else changed[name] * factor
        return SeverityCurve(self._family, **changed)

    def to_scipy(self) -> Any:
        """The same distribution as a frozen one of ``scipy.stats``, to sample or to plot."""
        return find_family(self._family).frozen(self._parameters)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.6g}" for name, value in self._parameters.items())
        return f"SeverityCurve({self._family!r}, {listed})"

    def _log_survival(self, sizes: np.ndarray) -> np.ndarray:
        return find_family(self._family).log_survival(sizes, self._parameters)

    def _survival(self, sizes: np.ndarray) -> np.ndarray:
        return np.exp(self._log_survival(sizes))

    def _integral(
        self, lower: np.ndarray, upper: np.ndarray, order: float, ph: float
    ) -> np.ndarray:
        index = self.tail_index * ph
        if np.isinf(upper).any() and order >= index * (1 - 1e-12):
            moment = "mean" if order == 1 else f"moment of order {order:g}"
            loaded = "" if ph == 1 else f" under ph={ph:g}"
            raise DataError(
                f"The {moment} of {SeverityCurve.__repr__(self)} does not exist{loaded}: its tail "
                f"has moments only below order {index:.4g}. Give a finite limit, or use a curve "
                "with a lighter tail."
            )
        return survival_integral(
            lambda sizes: ph * self._log_survival(sizes),
            lower,
            upper,
            order=order,
            scale=find_family(self._family).scale(self._parameters),
            tail_index=index,
        )


class Sample(ClaimSizes):
    """Claims as they are, with no curve through them."""

    def __init__(self, losses: Any) -> None:
        sizes = number_list(losses, "The claims given in place of a curve", at_least=0)
        if not sizes.any():
            raise DataError("The claims given in place of a curve are all 0.")
        self._sizes = np.sort(sizes)

    def _survival(self, sizes: np.ndarray) -> np.ndarray:
        return 1 - np.searchsorted(self._sizes, sizes, side="right") / len(self._sizes)

    def _integral(
        self, lower: np.ndarray, upper: np.ndarray, order: float, ph: float
    ) -> np.ndarray:
        bottom, top = (np.minimum(bound, self._sizes[-1]) for bound in (lower, upper))
        edges = np.unique(np.r_[0, self._sizes, bottom.ravel(), top.ravel()])
        steps = np.diff(edges**order) * self._survival(edges[:-1]) ** ph
        return between(steps, np.searchsorted(edges, bottom), np.searchsorted(edges, top))


def as_sizes(severity: Any) -> ClaimSizes:
    """A curve as it is, or a list of ground-up claims as a sample."""
    if isinstance(severity, ClaimSizes):
        return severity
    if np.ndim(severity) != 1:
        raise DataError(
            "severity must be a SeverityCurve, a fit from fit_severity, or a list of ground-up "
            f"claims, not a {type(severity).__name__}."
        )
    return Sample(severity)


def ph_index(ph: float, name: str = "ph") -> float:
    # Below 0.1 the load would rest on probabilities too small for a float.
    return number(ph, name, at_least=0.1, at_most=1)


def layer_bounds(
    lower: Any, upper: Any, names: tuple[str, str] = ("lower", "upper")
) -> tuple[np.ndarray, np.ndarray]:
    bottom = numbers(lower, names[0], at_least=0)
    top = numbers(upper, f"{names[1]} (inf for none)", at_least=0, infinite=True)
    if bottom.ndim and top.ndim:
        check_paired(upper, names[1], lower, names[0])
    bottom, top = (np.array(bound) for bound in np.broadcast_arrays(bottom, top))
    rule = f"{names[1]} counts from the ground up, so it must be at least {names[0]}"
    refuse(top < bottom, top, rule)
    return bottom, top
