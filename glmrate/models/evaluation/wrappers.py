"""Reaching the estimator inside a pipeline or a search."""

from typing import Any

import narwhals as nw
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from glmrate.data.table import as_table
from glmrate.models.base.rating import RatingModel
from glmrate.models.composite.arguments import left_side
from glmrate.models.evaluation.classifier import GLMClassifier
from glmrate.models.evaluation.plan_model import PlanModel
from glmrate.plan.plan import RatingPlan


def unwrap(estimator: Any, X: Any) -> tuple[RatingModel, Any] | None:
    """The rating model that does the predicting, and the table as it reaches that model.

    An earlier step may have made or renamed the exposure, so only that table will do.
    None if the predicting is done by another library's model.
    """
    steps: list[Pipeline] = []
    while not isinstance(estimator, RatingModel):
        if isinstance(estimator, Pipeline):
            steps += [estimator[:-1]] if len(estimator) > 1 else []
            estimator = estimator[-1]
        elif isinstance(estimator, RatingPlan):
            estimator = PlanModel(estimator)
        elif isinstance(estimator, GLMClassifier):
            check_is_fitted(estimator)
            estimator = estimator.model_
        elif isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return None
    for earlier in steps:
        X = earlier.transform(X)
    return estimator, X


def fit_copy(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """A fitted clone. A pipeline's last step gets the weights."""
    copy = last = clone(estimator)
    path = ""
    while isinstance(last, Pipeline):
        path, last = f"{path}{last.steps[-1][0]}__", last[-1]
    return copy.fit(
        X, y, **({} if sample_weight is None else {f"{path}sample_weight": sample_weight})
    )


def fitted(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """The estimator if it is fitted, and otherwise a clone that is."""
    try:
        if hasattr(estimator, "fit"):
            check_is_fitted(estimator)
    except NotFittedError:
        return fit_copy(estimator, X, y, sample_weight)
    return estimator


def without_labels(estimator: Any, X: Any, y: Any) -> tuple[Any, Any]:
    """A classifier as its binomial model, with `y` as 0 and 1. Others are left as they are."""
    if isinstance(estimator, GLMClassifier):
        events = estimator._events(X, y)
        return estimator.model_, events
    if isinstance(estimator, Pipeline):
        last, y = without_labels(estimator[-1], X, y)
        if last is not estimator[-1]:
            estimator = Pipeline([*estimator.steps[:-1], (estimator.steps[-1][0], last)])
    elif hasattr(estimator, "best_estimator_"):
        best, y = without_labels(estimator.best_estimator_, X, y)
        estimator = estimator if best is estimator.best_estimator_ else best
    return estimator, y


def has_labels(estimator: Any, X: Any) -> bool:
    """Whether it is a classifier whose formula names labels that `X` has."""
    if isinstance(estimator, Pipeline):
        return has_labels(estimator[-1], X)
    if hasattr(estimator, "best_estimator_"):
        return has_labels(estimator.best_estimator_, X)
    side = left_side(estimator.model) if isinstance(estimator, GLMClassifier) else None
    return side is not None and all(map(as_table(X).find, side.columns))


def require_model(estimator: Any, X: Any, name: str) -> tuple[RatingModel, Any]:
    """As `unwrap`, for the public function `name`, which has no use for another library's."""
    if (found := unwrap(estimator, X)) is None:
        raise ValueError(
            f"{name} takes a glmrate model, also at the end of a pipeline or inside a search, "
            f"not a {type(estimator).__name__}."
        )
    return found


def own_columns(estimator: Any, X: Any) -> Any:
    """The columns that it was fitted on, since other libraries refuse a table with more."""
    names = list(getattr(estimator, "feature_names_in_", []))
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if names and isinstance(frame, nw.DataFrame) and set(names) <= set(frame.columns):
        return frame.select(names).to_native()
    return X
