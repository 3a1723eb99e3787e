"""`GLMClassifier` and the AUC, against scikit-learn."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import glmrate as gr


@pytest.fixture(scope="module")
def quotes():
    book = gr.datasets.simulate_motor(3_000)
    return book[["area", "fuel", "exposure"]].assign(sold=np.where(book.claims > 0, "yes", "no"))


@pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")  # their classes are separable
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([gr.GLMClassifier()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (-1, 1), (1, 2)])
def test_any_two_labels_give_the_binomial_models_chances(quotes, labels):
    model, event = gr.BinomialGLM("area", exposure="exposure"), quotes.sold == "yes"
    classifier = gr.GLMClassifier(model).fit(quotes, np.where(event, labels[1], labels[0]))
    assert tuple(classifier.classes_) == labels
    assert not hasattr(model, "coef_")
    assert_allclose(
        classifier.predict_proba(quotes)[:, 1], model.fit(quotes, event).predict(quotes)
    )


def test_the_formula_may_name_the_labels_and_a_dot_leaves_them_out(quotes, tmp_path):
    classifier = gr.GLMClassifier(gr.BinomialGLM("sold ~ .")).fit(quotes)
    assert set(classifier.model_.relativities().factor) == {"area", "fuel", "exposure"}
    gr.save(classifier, tmp_path / "model.json")
    new = quotes.drop(columns="sold")
    for copy in pickle.loads(pickle.dumps(classifier)), gr.load(tmp_path / "model.json"):
        assert np.array_equal(copy.predict_proba(new), classifier.predict_proba(new))
        assert copy.predict(new).tolist() == classifier.predict(new).tolist()


def test_the_auc_is_scikit_learns(quotes):
    model, event = gr.BinomialGLM("area + fuel"), quotes.sold == "yes"
    classifier = make_pipeline(FunctionTransformer(), gr.GLMClassifier(model))
    theirs = cross_val_score(classifier, quotes, quotes.sold, scoring="roc_auc")
    assert_allclose(
        cross_val_score(classifier, quotes, quotes.sold, scoring=gr.scorer("auc")), theirs
    )
    cells = quotes.assign(sold=event).groupby(["area", "fuel"], observed=True, as_index=False).sold
    cells = cells.agg(sold="sum", n="size")
    grouped = gr.BinomialGLM("sold ~ area + fuel", trials="n").fit(cells)
    expected = roc_auc_score(event, model.fit(quotes, event).predict(quotes))
    assert_allclose(gr.scorer("auc")(grouped, cells), expected)


def test_searches_and_the_tools_of_model_choice_read_its_labels(quotes):
    classifier = gr.GLMClassifier(gr.BinomialGLM("sold ~ area + fuel"))
    grid = {"model__formula": ["sold ~ 1", "sold ~ exposure"]}
    search = GridSearchCV(classifier, grid, scoring="neg_log_loss", cv=2).fit(quotes, quotes.sold)
    assert gr.importance(search, quotes)["column"].tolist() == ["exposure"]
    assert len(gr.stability(classifier, quotes, folds=2).tests) == 2
    assert gr.compare([classifier], quotes, cv=2).gini.notna().all()


def test_refusals(quotes):
    with pytest.raises(ValueError, match="takes a binomial model"):
        gr.GLMClassifier(gr.PoissonGLM("area")).fit(quotes, quotes.sold)
    with pytest.raises(gr.DataError, match="Only binary"):
        gr.GLMClassifier(gr.BinomialGLM("fuel")).fit(quotes, quotes.area)
    classifier = gr.GLMClassifier(gr.BinomialGLM("fuel")).fit(quotes, quotes.sold)
    with pytest.raises(gr.DataError, match="not one of 'no', 'yes'"):
        gr.scorer("auc")(classifier, quotes, quotes.sold.str.upper())
    with pytest.raises(ValueError, match="not a PoissonGLM"):
        gr.scorer("auc")(gr.PoissonGLM("fuel").fit(quotes, y := quotes.sold == "yes"), quotes, y)
