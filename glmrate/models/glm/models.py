"""The generalised linear models."""

from dataclasses import dataclass

from glmrate.engine.families.registry import Tweedie
from glmrate.models.glm.base import BaseGLM


@dataclass(eq=False, repr=False, kw_only=True)
class GLM(BaseGLM):
    """A generalised linear model of any family.

    Parameters
    ----------
    {formula}
    family : str or Tweedie, default "poisson"
        ``"poisson"``, ``"gamma"``, ``"gaussian"``, ``"inverse_gaussian"``, ``"binomial"``,
        ``"negative_binomial"``, ``"lognormal"`` or ``gr.Tweedie(power)``. The lognormal is
        least squares on log y, and its predictions are means, not medians.
    {trials}
    {theta}
    {negative}
    {glm_options}

    Attributes
    ----------
    {glm_attributes}

    Examples
    --------
    >>> import glmrate as gr
    >>> line = {"x": [0, 1, 2, 3], "y": [1.0, 3.5, 4.5, 7.0]}
    >>> gr.GLM("y ~ x", family="gaussian").fit(line).coef_
    array([1.9])
    """

    family: str | Tweedie = "poisson"
    trials: str | None = None
    theta: float | str = "mle"
    negative: str = "raise"

    def _family_asked(self) -> str | Tweedie:
        return self.family


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonGLM(BaseGLM):
    """Claim frequency. With ``dispersion="pearson"`` it is the quasi-Poisson model.

    Parameters
    ----------
    {formula}
    {negative}
    {glm_options}

    Attributes
    ----------
    {glm_attributes}

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> gr.PoissonGLM("claims ~ zone", exposure="years").fit(book).predict_rate(book)
    array([0.5, 0.5, 1.5, 1.5])
    """

    negative: str = "raise"

    def _family_asked(self) -> str | Tweedie:
        return "poisson"


@dataclass(eq=False, repr=False, kw_only=True)
class GammaGLM(BaseGLM):
    """Claim severity. Give the claim count as ``exposure``, and the total loss as ``y``.

    Parameters
    ----------
    {formula}
    {glm_options}

    Attributes
    ----------
    {glm_attributes}

    Examples
    --------
    >>> import glmrate as gr
    >>> losses = {"loss": [100, 900, 200], "claims": [1, 3, 1]}
    >>> round(gr.GammaGLM("loss ~ 1", exposure="claims").fit(losses).base_rate_)
    240
    """

    def _family_asked(self) -> str | Tweedie:
        return "gamma"


@dataclass(eq=False, repr=False, kw_only=True)
class TweedieGLM(BaseGLM):
    """Pure premium: a loss that is often zero.

    Parameters
    ----------
    {formula}
    power : float or "mle", default 1.5
        The variance is proportional to ``mean ** power``. ``"mle"`` estimates the power, between
        1 and 2, and the dispersion, from the exact likelihood.
    {glm_options}

    Attributes
    ----------
    {glm_attributes}

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"loss": [0, 100, 500], "years": [0.5, 1, 2.5]}
    >>> round(gr.TweedieGLM("loss ~ 1", exposure="years").fit(book).base_rate_)
    150
    """

    power: float | str = 1.5

    def _family_asked(self) -> str | Tweedie:
        return Tweedie(self.power)


@dataclass(eq=False, repr=False, kw_only=True)
class BinomialGLM(BaseGLM):
    """The chance of a claim, a lapse or a sale. `predict` gives probabilities, times any trials.

    With ``exposure``, the chance is 1 - exp(-exposure × rate), and `predict_rate` gives that rate.

    Parameters
    ----------
    {formula}
    {trials}
    {glm_options}

    Attributes
    ----------
    {glm_attributes}

    Examples
    --------
    >>> import glmrate as gr
    >>> quotes = {"sold": [1, 6], "quoted": [10, 30]}
    >>> round(gr.BinomialGLM("sold ~ 1", trials="quoted").fit(quotes).base_rate_, 3)
    0.175
    """

    trials: str | None = None

    def _family_asked(self) -> str | Tweedie:
        return "binomial"


@dataclass(eq=False, repr=False, kw_only=True)
class NegativeBinomialGLM(BaseGLM):
    """Claim counts that vary more than a Poisson's. Exposure multiplies the mean count.

    Parameters
    ----------
    {formula}
    {theta}
    {glm_options}

    Attributes
    ----------
    {glm_attributes}

    Examples
    --------
    >>> import glmrate as gr
    >>> counts = {"claims": [0, 0, 0, 1, 1, 2, 5, 7]}
    >>> round(gr.NegativeBinomialGLM("claims ~ 1").fit(counts).theta_, 4)
    0.7464
    """

    theta: float | str = "mle"

    def _family_asked(self) -> str | Tweedie:
        return "negative_binomial"
