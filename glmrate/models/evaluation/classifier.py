"""A binomial model as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, column_or_1d

from glmrate._checks import refuse_rows
from glmrate.data.columns import Labels, refuse_name
from glmrate.data.expressions import Expression, written
from glmrate.data.table import as_table
from glmrate.data.view import View
from glmrate.errors import DataError, first_few
from glmrate.models.base.rating import RatingModel
from glmrate.models.composite.arguments import left_side, takes_every_column
from glmrate.models.glm.models import BinomialGLM


class GLMClassifier(ClassifierMixin, BaseEstimator):
    """A binomial model that takes any two labels, for scikit-learn's classifier tools.

    It suits retention and conversion models. The model gives the chance of the later label in
    sorted order: ``"yes"``, ``True`` or 1.

    Parameters
    ----------
    model : estimator, optional
        A `BinomialGLM`, or another glmrate model with ``family="binomial"``. It is copied, not
        changed. By default, a `BinomialGLM` of every column.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The two labels, sorted.
    model_ : estimator
        The fitted model, with its summary, relativities and plan.

    Examples
    --------
    >>> import glmrate as gr
    >>> quotes = {"channel": ["web"] * 4 + ["agent"] * 4, "sold": list("nnnyyyyn")}
    >>> model = gr.GLMClassifier(gr.BinomialGLM("sold ~ channel")).fit(quotes)
    >>> model.predict_proba({"channel": "agent"}).round(2)
    array([[0.25, 0.75]])
    >>> model.predict({"channel": ["web", "agent"]}).tolist()
    ['n', 'y']
    """

    def __init__(self, model: Any = None) -> None:
        self.model = model

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit a copy of the model.

        Parameters
        ----------
        X : table or array
        y : array, optional
            Each row's label. Leave it out if the formula has a left side.
        sample_weight : array, optional

        Returns
        -------
        self

        Examples
        --------
        >>> import glmrate as gr
        >>> gr.GLMClassifier().fit({"price": [1, 2, 3, 4]}, ["b", "a", "b", "a"]).classes_.tolist()
        ['a', 'b']
        """
        model = self._copy_of_model()
        labels = self._labels(X, y)
        if not len(labels):
            raise DataError("The table is empty: it has 0 rows.")
        kind = "binary" if labels.dtype == object and _are_text(labels) else None
        if (kind or type_of_target(labels, "y", raise_unknown=True)) == "continuous":
            raise DataError(
                "y is continuous, and a classifier needs labels. For shares, use gr.BinomialGLM."
            )
        classes = np.unique(labels)
        if len(classes) > 2:
            raise DataError(
                f"Only binary classification is supported, but y has {first_few(classes)}."
            )
        if len(classes) < 2:
            raise DataError(f"y has only one class, {first_few(classes)}, and needs two.")
        if np.asarray(sample_weight).shape == labels.shape:
            weighted = np.unique(labels[np.asarray(sample_weight) != 0])
            if len(weighted) == 1:
                raise DataError(f"Only one class has any weight: {first_few(weighted)}.")
        self.model_ = model.fit(X, _like(y, 1.0 * (labels == classes[1])), sample_weight)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's chance of each class, over its exposure if the model has one.

        Parameters
        ----------
        X : table or array

        Returns
        -------
        numpy.ndarray
            A column for each of ``classes_``.

        Examples
        --------
        >>> import glmrate as gr
        >>> model = gr.GLMClassifier(gr.BinomialGLM("1")).fit({"x": [1, 2, 3, 4]}, [0, 0, 0, 1])
        >>> model.predict_proba({"x": 1}).round(2)
        array([[0.75, 0.25]])
        """
        self._require_fitted()
        chance = np.clip(self.model_.predict(self.model_._table(X)), 0, 1)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likelier label.

        Parameters
        ----------
        X : table or array

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import glmrate as gr
        >>> model = gr.GLMClassifier(gr.BinomialGLM("1")).fit({"x": [1, 2, 3]}, ["a", "b", "b"])
        >>> model.predict({"x": 1}).tolist()
        ['b']
        """
        chances = self.predict_proba(X)
        return self.classes_[chances.argmax(axis=1)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The share of rows whose label is predicted. ``gr.scorer("auc")`` usually says more.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float

        Examples
        --------
        >>> import glmrate as gr
        >>> quotes = {"sold": [0, 0, 0, 1]}
        >>> gr.GLMClassifier(gr.BinomialGLM("sold ~ 1")).fit(quotes).score(quotes)
        0.75
        """
        return float(super().score(X, self._labels(X, y), sample_weight))

    def summary(self) -> str:
        """The fitted model's summary.

        Returns
        -------
        str

        Examples
        --------
        >>> import glmrate as gr
        >>> print(gr.GLMClassifier(gr.BinomialGLM("sold ~ 1")).fit({"sold": [0, 0, 1]}).summary())
        Binomial GLM, logit link
        ...
        """
        self._require_fitted()
        return self.model_.summary()

    def add1(self, X: Any, y: Any = None, **options: Any) -> pd.DataFrame:
        """The fitted model's ``add1``, with `y` as labels.

        Examples
        --------
        >>> import glmrate as gr
        >>> quotes = {"channel": ["web"] * 40 + ["agent"] * 40, "sold": list("nnnyynyn" * 10)}
        >>> gr.GLMClassifier(gr.BinomialGLM("sold ~ 1")).fit(quotes).add1(quotes)["term"].tolist()
        ['channel']
        """
        events, side = self._events(X, y), left_side(self.model)
        rows = View.of(self.model_._table(X)).hiding(side.columns if side else [])
        return self.model_.add1(rows, events, **options)

    def influence(self, X: Any, y: Any = None, **options: Any) -> pd.DataFrame:
        """The fitted model's ``influence``, with `y` as labels.

        Examples
        --------
        >>> import glmrate as gr
        >>> quotes = {"sold": list("nnny")}
        >>> model = gr.GLMClassifier(gr.BinomialGLM("sold ~ 1")).fit(quotes)
        >>> model.influence(quotes)["leverage"].round(2).tolist()
        [0.25, 0.25, 0.25, 0.25]
        """
        events = self._events(X, y)
        return self.model_.influence(X, events, **options)

    def vif(self) -> pd.DataFrame:
        """The fitted model's ``vif``.

        Examples
        --------
        >>> import glmrate as gr
        >>> gr.GLMClassifier().fit({"price": [1, 2, 3, 4]}, list("baba")).vif()["term"].tolist()
        ['price']
        """
        self._require_fitted()
        return self.model_.vif()

    def _copy_of_model(self) -> RatingModel:
        """Without its left side, whose labels it could not read."""
        model = BinomialGLM() if self.model is None else self.model
        is_binomial = isinstance(model, BinomialGLM) or getattr(model, "family", "") == "binomial"
        if not (isinstance(model, RatingModel) and is_binomial):
            raise ValueError(
                'GLMClassifier takes a binomial model, such as gr.BinomialGLM("area + age") or one '
                f'with family="binomial", not {repr(model)[:80]}. '
                "A pipeline goes around the classifier."
            )
        if getattr(model, "trials", None) is not None:
            raise ValueError("A classifier's row has one label, so its model takes no trials=.")
        copy = clone(model)
        if (side := left_side(model)) is not None:
            copy.formula = copy.formula.partition("~")[2].strip()
            if takes_every_column(copy):
                copy.formula += "".join(
                    f" - {written(Expression.of_column(name))}" for name in side.columns
                )
        return copy

    def _labels(self, X: Any, y: Any) -> np.ndarray:
        if y is None:
            if (side := left_side(self.model)) is None:
                raise DataError(
                    "This classifier requires y to be passed, but the target y is None. "
                    'Pass y, or name it in the formula, as in "renewed ~ area".'
                )
            y = side.evaluate(as_table(X), allow_missing=False)
            if isinstance(y, Labels):
                y = pd.Index(y.values).to_numpy()[y.codes]
        refuse_name(y, "y")
        values = np.asarray(y)
        is_gap = pd.isna(values) | (np.isinf(values) if values.dtype.kind == "f" else False)
        refuse_rows(np.ravel(is_gap), "y is missing (NaN) or infinite")
        return column_or_1d(values, warn=True)

    def _events(self, X: Any, y: Any) -> Any:
        """The labels as the model's 0 and 1."""
        self._require_fitted()
        labels = self._labels(X, y)
        known = pd.Series(labels).isin(self.classes_).to_numpy()
        refuse_rows(~known, f"y is not one of {first_few(self.classes_)}", values=labels)
        return _like(y, 1.0 * (labels == self.classes_[1]))

    def _require_fitted(self) -> None:
        check_is_fitted(self)

    def __sklearn_is_fitted__(self) -> bool:
        return "classes_" in vars(self)

    @property
    def n_features_in_(self) -> int:
        self._require_fitted()
        return self.model_.n_features_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        self._require_fitted()
        return self.model_.feature_names_in_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        model = self.model if isinstance(self.model, RatingModel) else BinomialGLM()
        tags.input_tags = get_tags(model).input_tags
        return tags


def _are_text(labels: np.ndarray) -> bool:
    return pd.api.types.infer_dtype(labels) in ("string", "boolean")


def _like(y: Any, events: np.ndarray) -> Any:
    """With the labels' index, which the model checks against the table's."""
    return pd.Series(events, y.index) if isinstance(y, pd.Series) else events
