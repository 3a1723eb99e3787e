"""Scorers for scikit-learn's model selection, which find the exposure by themselves."""

from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from glmrate.data.columns import to_numbers
from glmrate.data.inputs import Inputs
from glmrate.data.roles import Experience, Roles, check_column_name
from glmrate.data.table import as_table
from glmrate.engine.families.base import Family
from glmrate.engine.families.registry import Tweedie, estimated_shape, get_family
from glmrate.errors import DataError, check_choice, relayed_warnings, warn
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.base.searches import check_search, warn_of_unlike_deviances
from glmrate.models.evaluation.wrappers import own_columns, unwrap, without_labels
from glmrate.validation.gini import gini_index
from glmrate.validation.roc import ROC, roc_curve


def scorer(
    name: str,
    family: str | Tweedie | None = None,
    *,
    exposure: str | None = None,
    premium: str | None = None,
    predicts: str = "total",
) -> "Scorer":
    """Make a value for ``scoring=`` in ``cross_val_score``, ``GridSearchCV`` and their kin.

    The exposure and weights are those of the estimator, also at the end of a ``Pipeline`` or
    inside a search. A higher score is better.

    Parameters
    ----------
    name : {"gini", "normalized_gini", "neg_deviance", "auc"}
        The Gini index; minus the deviance per unit of weight; or, for a binomial model or any
        classifier, the area under the ROC curve.
    family : str or Tweedie, optional
        Whose deviance to use; by default, each model's own. Deviances of different families or
        Tweedie powers cannot be compared, so name one to search over those. Otherwise it warns.
    exposure : str, optional
        The column of `X` with the exposure. It is for another library's regressor, and for the
        Gini index of a model that has its exposure in an offset.
    premium : str, optional
        A column of `X` with today's premium, to measure the Gini index against.
    predicts : {"total", "rate"}
        What another library's regressor predicts. `y` is always each row's total.

    Returns
    -------
    callable
        ``score(estimator, X, y=None, sample_weight=None)``. It can be pickled.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    >>> round(gr.scorer("gini")(model, book), 4), round(gr.scorer("neg_deviance")(model, book), 4)
    (0.2667, -0.4795)
    """
    check_choice("name", name, ["gini", "normalized_gini", "neg_deviance", "auc"])
    check_choice("predicts", predicts, ["total", "rate"])
    check_column_name("exposure", exposure)
    check_column_name("premium", premium)
    if name == "auc" and (family, exposure, premium) != (None, None, None):
        raise ValueError("The AUC takes no family=, exposure= or premium=.")
    if name == "neg_deviance" and premium is not None:
        raise ValueError("premium= goes with the Gini index, not with the deviance.")
    if name != "neg_deviance" and family is not None:
        raise ValueError("family= goes with the deviance, not with the Gini index.")
    check_family(family)
    return Scorer(name, family=family, exposure=exposure, premium=premium, predicts=predicts)


@dataclass(frozen=True)
class Scorer:
    name: str
    _: KW_ONLY
    family: str | Tweedie | None
    exposure: str | None
    premium: str | None
    predicts: str
    _request: bool | str | None = field(default=True, init=False, repr=False, compare=False)

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        estimator, y = without_labels(estimator, X, y)
        model, table = unwrap(estimator, X) or (None, X)
        if self.name == "auc":
            return roc_of(estimator, X, y, sample_weight).area
        if model is None:
            observed = self._observe_other(estimator, X, y, sample_weight)
        else:
            observed = model._observed(table, y, sample_weight)
        if self.name == "neg_deviance":
            if model is not None and self.family is None and not check_search(model):
                self._check_family(model._family, observed)
            return -mean_deviance(model, observed, self.family)
        actual, expected, volume = totals(observed)
        base: dict[str, Any] = {"exposure": volume}
        if self.premium is not None:
            base = {"premium": _amounts(X, "premium", self.premium, observed, sample_weight)}
        elif model is not None and self.exposure is None:
            for caution in hidden_exposure(model):
                warn(caution)
        elif model is not None and self.exposure is not None and _lacks(model, self.exposure):
            years = _amounts(X, "exposure", self.exposure, observed, None)
            base = {"exposure": years * observed.weights}
        with relayed_warnings():  # they are of its error, which a score leaves out
            return gini_index(actual, expected, normalize=self.name != "gini", **base).value

    def get_metadata_routing(self) -> MetadataRequest:
        """It asks for `sample_weight`, so that scikit-learn's routing changes no score."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=self._request)
        return request

    def set_score_request(self, *, sample_weight: bool | str | None = True) -> Self:
        """As for scikit-learn's scorers: False declines the weights, and a name is their alias."""
        object.__setattr__(self, "_request", sample_weight)
        return self

    @cached_property
    def _families(self) -> dict[tuple[float, ...], Family]:
        """The family that last judged each set of rows."""
        return {}

    def _check_family(self, family: Family, observed: Observed) -> None:
        rows = len(observed.actual), float(observed.actual.sum()), float(observed.exposure.sum())
        last, self._families[rows] = self._families.get(rows, family), family
        if last != family:
            pair = f"a {last.label} and a {family.label}"
            pair = pair if last.label != family.label else f"two values of {family.shape}"
            warn_of_unlike_deviances(f"This scorer has judged the same rows by {pair}")

    def _accept_sample_weight(self) -> bool:
        """scikit-learn's searches ask this of every scorer in a dict."""
        return True

    def _observe_other(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> Observed:
        needs_exposure = self.premium is None or self.predicts == "rate"
        if (needs_exposure and self.exposure is None) or (
            self.name == "neg_deviance" and self.family is None
        ):
            raise DataError(
                f"{type(estimator).__name__} is not a glmrate model, so the scorer must be told "
                'what it cannot find there, as in gr.scorer("gini", exposure="Exposure") or '
                'gr.scorer("neg_deviance", family="poisson", exposure="Exposure").'
            )
        experience = Roles(exposure=self.exposure).experience(as_table(X), y, sample_weight)
        expected = Inputs().numbers(estimator.predict(own_columns(estimator, X)), "The prediction")
        expected = kept_rows(expected, experience)
        if self.predicts == "rate":
            expected = expected * experience.exposure
        return Observed(experience, expected)


def roc_of(estimator: Any, X: Any, y: Any, sample_weight: Any) -> ROC:
    """A row of several trials counts as that many rows."""
    estimator, y = without_labels(estimator, X, y)
    model, table = unwrap(estimator, X) or (None, X)
    if model is None and len(getattr(estimator, "classes_", ())) == 2:
        chance = estimator.predict_proba(own_columns(estimator, X))[:, 1]
        return roc_curve(np.asarray(y) == estimator.classes_[1], chance, sample_weight)
    if model is not None:
        model._require_fitted()
    if model is None or not model._family.is_chance:
        raise ValueError(
            "The AUC is for a binomial model or a classifier of two classes, not a "
            f'{type(model or estimator).__name__}. For rates, use gr.scorer("gini").'
        )
    observed = model._observed(table, y, sample_weight)
    rows, chance = model._beside(observed, model._family)
    return ROC.of(rows.y, chance, rows.weight)


def _lacks(model: RatingModel, exposure: str) -> bool:
    """Whether the model has no exposure, nor this column as its weights."""
    roles = model._roles
    return roles.exposure is None and roles.trials is None and roles.weights != exposure


def hidden_exposure(model: RatingModel) -> list[str]:
    """A caution for each offset that may be the exposure, which a Gini index would then miss."""
    offsets = getattr(getattr(model, "_design", None), "offsets", [])
    return [
        f"The model names no exposure, but has the offset {offset.name}. If that stands for "
        "exposure, the Gini index rewards it for knowing the length of each policy. Name the "
        "column with exposure=."
        for offset in ([] if model._roles.columns else offsets)
        if offset.offset_columns()
    ]


def check_family(family: str | Tweedie | None) -> None:
    """Refuse a family that does not settle one deviance."""
    if family is not None and estimated_shape(family):
        raise ValueError(
            f"family={family!r} leaves a parameter to estimate, so it fixes no deviance. "
            'Use "poisson", or gr.Tweedie with a number.'
        )


def totals(observed: Observed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Actual, expected and exposure, with the prior weights multiplied in."""
    weights = observed.weights
    return observed.actual * weights, observed.expected * weights, observed.exposure * weights


def mean_deviance(
    model: RatingModel | None, observed: Observed, family: str | Tweedie | None
) -> float:
    """Deviance per unit of weight, under `family` or else the model's own."""
    chosen = None if family is None else get_family(family)
    if model is None:
        assert chosen is not None
        model = RatingModel()
        model._family = chosen
    unit_deviance, weight = model._unit_deviance(observed, chosen)
    return float(np.average(unit_deviance, weights=weight))


def _amounts(X: Any, role: str, column: str, observed: Observed, sample_weight: Any) -> np.ndarray:
    """A column of the user's own table, on the rows that were observed."""
    table = as_table(X)
    table.require(column, f", which {role}= names")
    amounts = to_numbers(table.column(column), column)
    if sample_weight is not None:
        amounts = amounts * np.asarray(sample_weight, dtype=float)
    return kept_rows(amounts, observed.experience)


def kept_rows(values: np.ndarray, experience: Experience) -> np.ndarray:
    return values if experience.kept is None else values[experience.kept]
