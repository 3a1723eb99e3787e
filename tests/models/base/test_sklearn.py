import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import glmrate as gr


def squeezed(y):
    if y is None or np.iscomplexobj(np.asarray(y)) or not np.isfinite(np.asarray(y, float)).all():
        return y
    return 0.5 + np.arctan(np.asarray(y, float)) / 4


class ZeroOneBinomial(gr.BinomialGLM):
    """The checks cannot draw a y from 0 to 1, so squeeze theirs into that range."""

    def fit(self, X, y=None, sample_weight=None):
        return super().fit(X, squeezed(y), sample_weight)

    def score(self, X, y=None, sample_weight=None):
        return super().score(X, squeezed(y), sample_weight)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it predicts the squeezed y
        return tags


# The checks' tables are tiny and random, so aliased columns and the like are to be expected.
@pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")
@parametrize_with_checks(
    [
        gr.GLM(family="gaussian"),
        gr.PoissonGLM(),
        gr.PoissonGLM(penalty=gr.Penalty(0.01, l1_ratio=0.5)),
        gr.GammaGLM(),
        gr.TweedieGLM(),
        gr.FrequencySeverity(gr.PoissonGLM(), severity=gr.GammaGLM()),
        gr.NegativeBinomialGLM(),
        ZeroOneBinomial(),
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_a_search_finds_the_true_formula():
    book, truth = gr.datasets.simulate_motor(30_000), gr.datasets.motor_truth()
    formulas = ["claims ~ 1", truth.formula, "claims ~ fuel"]
    search = GridSearchCV(gr.PoissonGLM(exposure="exposure"), {"formula": formulas}, cv=3)
    assert search.fit(book).best_params_["formula"] == truth.formula
