"""From what a user writes for `family=` to the family."""

from dataclasses import dataclass
from typing import Any

from glmrate._checks import is_real
from glmrate.engine.families.base import Family
from glmrate.engine.families.counts import Binomial, NegativeBinomial
from glmrate.engine.families.power import (
    Gamma,
    Gaussian,
    InverseGaussian,
    Lognormal,
    NetPoisson,
    Poisson,
    PowerFamily,
)
from glmrate.errors import check_choice

FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "gamma": Gamma(),
    "gaussian": Gaussian(),
    "inverse_gaussian": InverseGaussian(),
    "binomial": Binomial(),
    "negative_binomial": NegativeBinomial(1.0),
    "lognormal": Lognormal(),
}
_WHOLE_POWERS = {0: Gaussian(), 1: Poisson(), 2: Gamma(), 3: InverseGaussian()}


@dataclass(frozen=True)
class Tweedie:
    """The Tweedie family, as a value of ``family=``. Its variance is ``mean ** power``.

    Parameters
    ----------
    power : float or "mle", default 1.5
        Between 1 and 2 for a pure premium, which may be zero. 0, 1, 2 and 3 are the Gaussian,
        Poisson, gamma and inverse Gaussian. ``"mle"`` estimates it, between 1 and 2.

    Examples
    --------
    >>> import glmrate as gr
    >>> gr.GLM("loss ~ area", family=gr.Tweedie(1.67)).family
    Tweedie(power=1.67)
    """

    power: float | str = 1.5

    def __post_init__(self) -> None:
        power: Any = self.power
        if not (is_mle(power) or (is_real(power) and (power == 0 or power >= 1))):
            raise ValueError(
                f'A Tweedie power must be "mle", 0, or a number from 1 up, not {power!r}. '
                "Pure premiums take a power between 1 and 2."
            )


def is_mle(value: Any) -> bool:
    return isinstance(value, str) and value == "mle"


def get_family(family: str | Tweedie, theta: float | str = "mle") -> Family:
    """A power or a theta that is to be estimated is given its starting value."""
    if isinstance(family, Tweedie):
        power = 1.5 if is_mle(family.power) else float(family.power)
        return _WHOLE_POWERS[int(power)] if power in _WHOLE_POWERS else PowerFamily(power)
    if isinstance(family, str) and family.lower() == "tweedie":
        raise ValueError("The Tweedie family needs its power: write family=gr.Tweedie(1.5).")
    check_choice("family, unless it is gr.Tweedie(power),", family, FAMILIES)
    if is_mle(theta):
        return FAMILIES[family]
    if FAMILIES[family].shape != "theta":
        raise ValueError(f"theta belongs to the negative binomial family, not to {family!r}.")
    if not is_real(theta) or float(theta) <= 0:
        raise ValueError(f'theta must be "mle" or a positive number, not {theta!r}.')
    return FAMILIES[family].with_shape(float(theta))


def with_recoveries(family: Family, negative: str) -> Family:
    """The family under an estimator's `negative=`."""
    check_choice("negative", negative, ["raise", "allow"])
    if negative == "raise":
        return family
    if family != Poisson():
        raise ValueError(
            f'negative="allow" is for the Poisson family, not the {family.name}. For amounts net '
            'of recoveries, use PoissonGLM with dispersion="pearson".'
        )
    return NetPoisson()


def estimated_shape(family: str | Tweedie, theta: float | str = "mle") -> str | None:
    """The name of the parameter that these arguments leave to be estimated, if any."""
    is_free = is_mle(family.power if isinstance(family, Tweedie) else theta)
    shape = get_family(family, theta).shape
    return shape if is_free else None


def has_free_dispersion(family: str | Tweedie) -> bool:
    """`Tweedie(1)` is the quasi-Poisson: it has a dispersion, though its likelihood has none."""
    return isinstance(family, Tweedie) or get_family(family).has_dispersion
