"""The value of a GLM's `penalty=`."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from glmrate._checks import is_real, whole_number
from glmrate.data.roles import Experience, check_column_name
from glmrate.engine.penalised.folds import Folds
from glmrate.errors import check_choice
from glmrate.models.base.splitters import check_cv, read_folds


@dataclass(eq=False, repr=False)
class Penalty(BaseEstimator):
    """A ridge, lasso or elastic net, on the scale that glum and scikit-learn use.

    The fit minimises ``deviance / (2 × total weight)`` plus
    ``alpha × (l1_ratio × sum(|coef|) + (1 - l1_ratio) × sum(coef²) / 2)``. The intercept is free.
    Every level of a factor has a coefficient, so prices do not depend on the base.

    Parameters
    ----------
    alpha : float or "cv", default "cv"
        The strength, or ``"cv"`` to choose it by cross-validation.
    l1_ratio : float, default 0
        0 is the ridge, which shrinks, and 1 the lasso, which also sets coefficients to zero.
    standardize : bool, default True
        Penalise each coefficient times the weighted standard deviation of its column, so that
        units do not matter. Without it, thin levels are shrunk most, as by credibility.
    cv : int or splitter, default 5
        The number of folds, over which claims are spread evenly; or a scikit-learn splitter that
        holds out each row once.
    cv_group : str, optional
        A column, such as a policy number, whose rows stay in one fold.
    cv_rule : {"min", "1se"}, default "min"
        Take the alpha with least held-out deviance, or the largest whose excess over that is
        within its own standard error.
    random_state : int, default 0
        The seed of the folds.
    by_term : bool, default False
        The group lasso, under which a term stays or goes whole. A term of k columns adds
        ``sqrt(k × sum(coef²))`` in place of ``sum(|coef|)``. An ``l1_ratio`` of 0, which would
        drop nothing, is then taken as 1.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> ridge = gr.Penalty(2, standardize=False)
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years", penalty=ridge).fit(book)
    >>> model.relativities().relativity.round(3).tolist()
    [1.0, 1.205]
    """

    alpha: float | str = "cv"
    _: KW_ONLY
    l1_ratio: float = 0.0
    standardize: bool = True
    cv: Any = 5
    cv_group: str | None = None
    cv_rule: str = "min"
    random_state: int = 0
    by_term: bool = False

    def _check(self) -> None:
        alpha: Any = self.alpha
        if not (alpha == "cv" if isinstance(alpha, str) else is_real(alpha) and alpha >= 0):
            raise ValueError(f'alpha must be "cv" or a number that is not negative, not {alpha!r}.')
        if not is_real(self.l1_ratio) or not 0 <= self.l1_ratio <= 1:
            raise ValueError(
                f"l1_ratio must be a number from 0 (ridge) to 1 (lasso), not {self.l1_ratio!r}."
            )
        for name in ("standardize", "by_term"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
        check_cv(self.cv)
        whole_number("random_state", self.random_state, 0, takes_bool=True)
        check_column_name("cv_group", self.cv_group)
        check_choice("cv_rule", self.cv_rule, ["min", "1se"])

    @property
    def _lasso_share(self) -> float:
        return self.l1_ratio or float(self.by_term)

    @property
    def _name(self) -> str:
        name = {0.0: "ridge", 1.0: "lasso"}.get(self._lasso_share, "elastic net")
        return f"group {name}" if self.by_term else name

    def _folds(self, experience: Experience) -> Folds:
        return read_folds(Folds(0, None, self.cv_group, self.random_state), self.cv, experience)


def checked_penalty(penalty: Any) -> Penalty | None:
    if penalty is None:
        return None
    if not isinstance(penalty, Penalty):
        raise ValueError(
            f"penalty must be None or a gr.Penalty, such as gr.Penalty(0.001, l1_ratio=1) for a "
            f"lasso, not {penalty!r}."
        )
    penalty._check()
    return penalty


def acting_penalty(penalty: Any) -> Penalty | None:
    checked = checked_penalty(penalty)
    return None if checked is None or checked.alpha == 0 else checked


def checked_alphas(alphas: Any) -> np.ndarray | int:
    """The strengths from the largest down, or their number."""
    if isinstance(alphas, Integral) and int(alphas) >= 1:
        return int(alphas)
    given = np.asarray(alphas)
    is_list = given.ndim == 1 and len(given) and given.dtype.kind in "iuf"
    if not is_list or not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(
            f"alphas must be a count, or a list of numbers above zero, not {alphas!r}."
        )
    return np.sort(given.astype(np.float64))[::-1]
