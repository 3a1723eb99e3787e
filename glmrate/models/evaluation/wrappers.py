"""Reaching the estimator inside a pipeline or a search."""

from typing import Any

import narwhals as nw
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from glmrate.models.base.rating import RatingModel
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
        elif isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return None
    for earlier in steps:
        X = earlier.transform(X)
    return estimator, X


def own_columns(estimator: Any, X: Any) -> Any:
    """The columns that it was fitted on, since other libraries refuse a table with more."""
    names = list(getattr(estimator, "feature_names_in_", []))
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if names and isinstance(frame, nw.DataFrame) and set(names) <= set(frame.columns):
        return frame.select(names).to_native()
    return X
