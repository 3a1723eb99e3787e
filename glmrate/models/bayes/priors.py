"""What a user believes before seeing the data."""

import math
from dataclasses import dataclass
from typing import Any

from glmrate._checks import is_real
from glmrate.errors import check_choice
from glmrate.models.base.relativities import normal_quantile

_PARAMETERS = {
    "normal": ["mean", "sd"],
    "relativity": ["value", "sd"],
    "gamma": ["shape", "rate"],
    "half_normal": ["scale"],
}


@dataclass(frozen=True, repr=False)
class Prior:
    """A prior for `BayesianGLM`. Make one with a method below.

    `normal` is about a coefficient. The others are about a positive number: a relativity, the
    base rate, a random term's standard deviation, the dispersion or theta.

    Examples
    --------
    >>> import glmrate as gr
    >>> {"area": {"B": gr.Prior.relativity(1.2, sd=0.1)}, "sd(zip)": gr.Prior.half_normal(0.2)}
    {'area': {'B': Prior.relativity(1.2, sd=0.1)}, 'sd(zip)': Prior.half_normal(0.2)}
    """

    kind: str
    parameters: tuple[float, ...]

    def __post_init__(self) -> None:
        check_choice("A prior's kind", self.kind, _PARAMETERS)
        for name, value in zip(_PARAMETERS[self.kind], self.parameters, strict=True):
            _check(self.kind, name, value)

    @classmethod
    def normal(cls, mean: float, sd: float) -> "Prior":
        """A normal coefficient, on the scale of the link."""
        return cls("normal", (mean, sd))

    @classmethod
    def relativity(cls, value: float, sd: float) -> "Prior":
        """A lognormal with median `value`. `sd` is that of the log: 0.1 is about 10% either way."""
        return cls("relativity", (value, sd))

    @classmethod
    def between(cls, low: float, high: float, *, confidence: float = 0.95) -> "Prior":
        """A lognormal that lies from `low` to `high` with the probability `confidence`."""
        _check("between", "low", low)
        _check("between", "high", high)
        if high <= low:
            raise ValueError(f"Prior.between needs low below high, not {low!r} and {high!r}.")
        sd = math.log(high / low) / (2 * normal_quantile(confidence))
        return cls.relativity(math.sqrt(low * high), sd)

    @classmethod
    def gamma(cls, shape: float, rate: float) -> "Prior":
        """A gamma. For a claim frequency it is worth `shape` claims in `rate` years."""
        return cls("gamma", (shape, rate))

    @classmethod
    def half_normal(cls, scale: float) -> "Prior":
        """The size of a normal about 0, which suits a random term's standard deviation."""
        return cls("half_normal", (scale,))

    def __repr__(self) -> str:
        first, *others = (f"{value:.6g}" for value in self.parameters)
        named = [f"{n}={x}" for n, x in zip(_PARAMETERS[self.kind][1:], others, strict=True)]
        return f"Prior.{self.kind}({', '.join([first, *named])})"


def _check(kind: str, name: str, value: Any) -> None:
    if not is_real(value) or (value <= 0 and name != "mean"):
        wanted = "a number" if name == "mean" else "a number above 0"
        raise ValueError(f"The {name} of Prior.{kind} must be {wanted}, not {value!r}.")
