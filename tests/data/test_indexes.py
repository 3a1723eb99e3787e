"""Series whose indexes differ. test_contract.py tries every estimator."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import glmrate as gr
from glmrate import ratemaking as rm


@pytest.fixture
def book():
    rng = np.random.default_rng(0)
    columns = {"x": rng.normal(size=200), "a": rng.poisson(2, 200), "b": rng.poisson(3, 200)}
    return pd.DataFrame(columns, index=rng.permutation(200) + 50)


def test_splits_and_pipelines_stay_quiet(book):
    X, _, y, _ = train_test_split(book[["x"]], book.a, random_state=0)
    for step in (StandardScaler(), StandardScaler().set_output(transform="pandas")):
        model = make_pipeline(step, gr.PoissonGLM())
        assert model.fit(X, y)[-1].warnings_ == []
        folds = KFold(2, shuffle=True, random_state=0)
        assert np.isfinite(cross_val_score(model, X, y, cv=folds, error_score="raise")).all()


@pytest.mark.parametrize("convert", [pl.from_pandas, np.asarray, lambda X: X.to_dict("list"), dict])
def test_a_table_with_no_other_labels_stays_quiet(book, convert):
    assert gr.PoissonGLM().fit(convert(book[["x"]]), book.a).warnings_ == []


def test_the_warning_shows_where_the_labels_part(book):
    book = book.reset_index(drop=True)
    y = book.a.set_axis([*range(7), *range(8, 201)])
    with pytest.warns(
        gr.RatingWarning, match="position 7, y is labelled 8, 9, 10 and X .* 7, 8, 9"
    ):
        gr.PoissonGLM("x").fit(book, y)


def test_the_same_labels_in_another_order_are_refused(book):
    with pytest.raises(gr.DataError, match="different orders"):
        gr.PoissonGLM("x").fit(book, book.a.sort_index())


@pytest.mark.parametrize(
    ("model", "y"), [(gr.PoissonGLM("x"), "a"), (gr.MultiPeril(gr.PoissonGLM("x")), ["a", "b"])]
)
def test_a_dask_fit_warns_once_for_all_partitions(book, model, y):
    book = book.sort_index()
    X, moved = (dd.from_pandas(t, npartitions=3) for t in (book, book.set_axis(book.index + 1)))
    expected = model.fit(X, X[y]).predict(book)
    with pytest.warns(gr.RatingWarning, match="different indexes") as caught:
        model.fit(X, moved[y])
    assert model.warnings_ == [str(warning.message) for warning in caught]
    assert len(caught) == 1
    assert_allclose(model.predict(book), expected)


def test_ratemaking_refuses_shifted_years_and_warns_of_unrelated_labels():
    years = pd.Series([2020, 2021, 2022], index=[2020, 2021, 2022])
    with pytest.raises(gr.DataError, match="different indexes"):
        rm.exponential_trend(years, pd.Series([1.0, 2, 4], index=years + 1))
    with pytest.warns(gr.RatingWarning, match="matched by position"):
        rm.exponential_trend(years, pd.Series([1.0, 2, 4]))


def test_the_excess_variance_test_warns_and_pairs_by_position(book):
    expected = gr.excess_variance_test(book.a, exposure=book.b + 1)
    with pytest.warns(gr.RatingWarning, match="exposure and y_true have different indexes"):
        assert gr.excess_variance_test(book.a, exposure=pd.Series(book.b.values + 1)) == expected
