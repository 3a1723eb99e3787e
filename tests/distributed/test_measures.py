"""Lazy prices, and the measures of Dask columns against those of the same columns in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import glmrate as gr
from glmrate._distributed import Distributed
from glmrate.data.bands import equal_exposure_edges
from glmrate.data.quantiles import quantiles, split_ranges


@pytest.fixture(scope="module")
def model(policies):
    return gr.PoissonGLM("claims ~ zone + log(value)", exposure="years").fit(policies)


@pytest.fixture(scope="module")
def priced(policies, model):
    coarse = gr.PoissonGLM("claims ~ zone + fuel", exposure="years").fit(policies)
    return policies.assign(fine=model.predict(policies), coarse=coarse.predict(policies))


def test_prices_are_lazy_and_keep_the_index(policies, split, model):
    book = split(policies)
    assert isinstance(model.predict(book), dd.Series)
    found = book.assign(price=model.predict(book)).compute()
    assert_array_equal(found["price"], model.predict(policies))
    at = {"zone": "B"}
    rates = model.predict_rate(book[["value"]], at=at).compute()
    assert_array_equal(rates, model.predict_rate(policies, at=at))


def test_prices_line_up_with_parquet_partitions(policies, model, tmp_path):
    dd.from_pandas(policies, npartitions=12).to_parquet(tmp_path, write_index=False)
    book = dd.read_parquet(tmp_path)
    found = book.assign(price=model.predict(book))[["age", "price"]].compute()
    assert_array_equal(found["price"], model.predict(policies))
    lift = gr.lift_table(book.claims, model.predict(book), exposure=book.years)
    assert lift["actual"].sum() == policies.claims.sum()


def test_a_later_fit_does_not_change_prices_that_wait(policies, split):
    model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(policies)
    waiting, wanted = model.predict(split(policies)), model.predict(policies)
    model.fit(policies.assign(claims=2 * policies.claims))
    assert_array_equal(waiting.compute(), wanted)


def test_an_unseen_level_names_its_partition(policies, split):
    model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(policies[:4000])
    with pytest.raises(gr.DataError, match="In partition 5: Column 'zone' has 1 level not seen"):
        model.predict(split(policies)).compute()
    with pytest.warns(gr.RatingWarning, match="In partition 5: .* priced as the base"):
        model.set_params(unseen="base").predict(split(policies)).compute()


@pytest.mark.parametrize(
    "measure",
    [
        lambda t: gr.lift_table(t.claims, t.fine, exposure=t.years),
        lambda t: gr.lift_table(t.loss, t.coarse, exposure=t.years, bins=7, rebalance=True),
        lambda t: gr.lift_table(t.claims, t.fine, exposure=1, bins=8),
        lambda t: gr.double_lift_table(t.claims, t.fine, t.coarse, exposure=t.years),
        lambda t: gr.actual_vs_expected(t.claims, t.fine, t.zone, exposure=t.years),
        lambda t: gr.actual_vs_expected(t.claims, t.fine, t.mileage, exposure=t.years),
        lambda t: gr.actual_vs_expected(t.claims, t.fine, t.year),
        lambda t: gr.one_way_table(t.loss, t.age, exposure=t.years, bins=[30, 60]),
        lambda t: gr.gini_table(t.loss, t[["premium", "tariff"]], exposure=t.years),
    ],
)
def test_tables_equal_those_in_memory(priced, split, measure):
    found, wanted = measure(split(priced)), measure(priced)
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-6 if "gini" in found else 1e-10, atol=1e-6)
    assert found.attrs == wanted.attrs


def test_gini_is_within_its_bound_where_rows_are_pooled():
    rng, n = np.random.default_rng(2), 150_000
    book = pd.DataFrame({"years": rng.uniform(0.1, 1, n), "rate": rng.lognormal(-2, 0.6, n)})
    book = book.assign(a=book.years * book.rate, b=book.years * book.rate.round(1))
    book["claims"] = rng.poisson(book.a)
    found, wanted = (
        gr.gini_test(t.claims, t.a, t.b, exposure=t.years)
        for t in (dd.from_pandas(book, npartitions=3), book)
    )
    assert len(found.a.curve) < n / 2
    assert abs(found.a.value - wanted.a.value) < 1e-4
    assert found.b.value == pytest.approx(wanted.b.value, abs=1e-12)  # few scores, so no error
    assert found.std_error == pytest.approx(wanted.std_error, rel=1e-3)


def test_normalised_gini(priced, split):
    found, wanted = (
        gr.gini_index(t.loss, t.coarse, premium=t.premium, normalize=True)
        for t in (split(priced), priced)
    )
    assert_allclose([found.value, found.std_error], [wanted.value, wanted.std_error], atol=1e-5)


def test_columns_that_do_not_belong_together_are_refused(priced, split):
    book = split(priced)
    for expected, words in [
        (priced.fine, "others are in memory"),
        (split(priced[::-1]).fine, "do not hold the same rows"),
        (book.fine.where(book.age != 40), r"missing \(NaN\).* of partition 0 and \d+ later rows"),
    ]:
        with pytest.raises(gr.DataError, match=words):
            gr.lift_table(book.claims, expected, exposure=book.years)


NUMBERS = st.floats(-1e12, 1e12) | st.sampled_from([0.0, 1.0, 1.0 + 2e-16, 5e-324])


@given(
    st.lists(st.lists(NUMBERS, min_size=1, max_size=30), min_size=1, max_size=3), st.integers(2, 9)
)
def test_searched_quantiles_are_exact(parts, bands):
    x, whole = Distributed.of(map(np.array, parts), "abc"[: len(parts)]), np.concatenate(parts)
    shares = np.arange(1, bands) / bands
    assert_allclose(quantiles(x, shares), np.quantile(whole, shares), rtol=1e-13, atol=1e-300)
    points = split_ranges(x, [None], lambda found: found.holding(shares)).points()
    assert equal_exposure_edges(*points, bands) == equal_exposure_edges(
        whole, np.ones(len(whole)), bands
    )


@pytest.mark.parametrize(
    "model",
    [
        gr.PoissonGLM("claims ~ zone + age", exposure="years", weights="weight"),
        gr.TweedieGLM("loss ~ zone + offset(log(tariff))", exposure="years"),
        gr.BinomialGLM("claimed ~ fuel", exposure="years"),
        gr.FrequencySeverity(
            gr.PoissonGLM("zone", exposure="years"),
            severity=gr.GammaGLM("loss ~ fuel"),
            claims="claims",
        ),
        gr.MultiPeril(
            {name: gr.TweedieGLM(f"{name} ~ zone", exposure="years") for name in ("loss", "theft")}
        ),
    ],
)
def test_a_score_is_that_of_the_rows_in_memory(model, policies, split):
    model, book = model.fit(policies), split(policies)
    assert model.score(book) == pytest.approx(model.score(policies), rel=1e-8)


def test_a_score_keeps_shuffled_rows_together(policies, split):
    model = gr.PoissonGLM("zone + age", exposure="years").fit(policies, policies["claims"])
    book = split(policies).shuffle("fleet", shuffle_method="tasks")
    found, wanted = (model.score(X, X["claims"], X["weight"]) for X in (book, policies))
    assert found == pytest.approx(wanted, rel=1e-8)
