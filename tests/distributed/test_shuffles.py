"""A shuffle orders its rows anew each time that it runs, so columns must share one run."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.dataframe.dask_expr import _shuffle
from numpy.testing import assert_allclose

import glmrate as gr

MODEL = gr.PoissonGLM("zone", exposure="years")


@pytest.fixture(autouse=True)
def never_the_same_order(monkeypatch):
    collect, rng = _shuffle.collect, np.random.default_rng(0)
    monkeypatch.setattr(
        _shuffle, "collect", lambda *a: collect(*a).sample(frac=1, random_state=rng)
    )
    with dask.config.set({"dataframe.shuffle.method": "disk", "scheduler": "sync"}):
        yield


@pytest.fixture(scope="module")
def book(policies):
    rows = policies.query("years > 0")[::5].reset_index(names="id")
    return rows[["id", "zone", "years", "claims", "premium"]]


@pytest.fixture
def merged(book):
    sides = book[["id", "zone", "years"]], book[["id", "claims", "premium"]]
    return dd.merge(*(dd.from_pandas(side, npartitions=2) for side in sides), on="id")


@pytest.mark.parametrize("step", [lambda X: X, lambda X: X[X.years > 0.3].assign(one=1)])
def test_a_fit_pairs_each_row_with_its_own_claims_and_weight(book, merged, step):
    found, wanted = (
        MODEL.fit(X, X.claims, sample_weight=X.premium / 100).coef_
        for X in (step(merged), step(book))
    )
    assert_allclose(found, wanted, rtol=1e-8)


def test_measures_pair_their_columns(book, merged):
    model = MODEL.fit(book, book.claims)
    for measure in [
        lambda X: gr.actual_vs_expected(X.claims, model.predict(X), X.zone, exposure=X.years),
        lambda X: gr.gini_table(X.claims, {"new": model.predict(X)}, premium=X.premium),
        lambda X: gr.gini_table(X.claims, X[["premium"]], exposure=X.years),
    ]:
        found, wanted = measure(merged), measure(book)
        pd.testing.assert_frame_equal(found, wanted, atol=1e-4)
        assert found.attrs == wanted.attrs


@pytest.mark.parametrize("needed", [None, ["zone", "years"]])
def test_lazy_prices_stay_with_their_rows(book, merged, needed, monkeypatch):
    model = MODEL.fit(book, book.claims)
    monkeypatch.setattr(type(model), "_columns_to_price", lambda _: needed)
    found = (merged.id * model.predict(merged)).sum().compute()
    assert found == pytest.approx(book.id @ model.predict(book), rel=1e-12)


def test_columns_of_different_shuffles_are_refused(merged):
    other = merged.shuffle("zone")
    for y in (other.claims, merged.claims.values):
        with pytest.raises(gr.DataError, match="y and X do not come from the same merge"):
            MODEL.fit(merged, y)
    with pytest.raises(gr.DataError, match="do not come from the same merge"):
        gr.gini_index(merged.claims, other.premium, exposure=1)


def test_tables_sorted_apart_pair_up_only_by_unique_labels(book):
    def sorted_apart(rows):
        sides = (rows[::-1][["id", *own]] for own in (["zone", "years"], ["claims"]))
        X, y = (
            dd.from_pandas(side, npartitions=2, sort=False).set_index(
                "id", divisions=[0, 999, 6000]
            )
            for side in sides
        )
        return MODEL.fit(X, y.claims).coef_

    assert_allclose(sorted_apart(book), MODEL.fit(book, book.claims).coef_, rtol=1e-8)
    with pytest.raises(gr.DataError, match="do not come from the same merge"):
        sorted_apart(book.assign(id=book.id // 20))


def test_a_source_that_gives_its_rows_in_any_order_is_run_once(book):
    rng = np.random.default_rng(1)

    def query(rows):
        return rows.sample(frac=1, random_state=rng, ignore_index=True)

    X = dd.from_pandas(book, npartitions=2).clear_divisions().map_partitions(query, meta=book[:0])
    assert_allclose(MODEL.fit(X, X.claims).coef_, MODEL.fit(book, book.claims).coef_, rtol=1e-8)
    found, wanted = (gr.one_way_table(t.claims, t.zone, exposure=t.years) for t in (X, book))
    pd.testing.assert_frame_equal(found, wanted)
