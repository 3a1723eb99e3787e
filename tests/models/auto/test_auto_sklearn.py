import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import glmrate as gr

DIFFERENCES = {
    "check_sample_weight_equivalence_on_dense_data": "it sets cv to a list of splits",
    "check_sample_weight_equivalence_on_sparse_data": "it sets cv to a list of splits",
    "check_fit2d_1sample": "the error speaks of claims and folds, not of samples",
}


@pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")
@parametrize_with_checks(
    [gr.AutoGLM(cv=2, interactions=1, verbose=False)], expected_failed_checks=lambda _: DIFFERENCES
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
