"""Facts that every fit obeys, at sizes that take the solver's other paths."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import glmrate as gr


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(150_000)


def assert_balanced(model, book, factor, response="claims"):
    totals = book.assign(expected=model.predict(book)).groupby(factor, observed=True)
    assert_allclose(totals["expected"].sum(), totals[response].sum(), rtol=1e-7)


@pytest.mark.parametrize("family", ["poisson", gr.Tweedie(1.5)])
def test_the_thread_count_changes_no_bit(motor, family):
    formula = gr.datasets.motor_truth().formula
    tables = [
        gr.GLM(formula, family=family, exposure="exposure", n_jobs=n).fit(motor).coef_table()
        for n in (1, 2, 5)
    ]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], check_exact=True)


def test_a_sampled_start_ends_balanced_with_a_level_that_the_sample_lacks(motor):
    book = motor.assign(region=motor.region.mask(motor.index == 1, "alone"))
    book.loc[1, ["claims", "exposure"]] = 1, 0.001
    model = gr.PoissonGLM("claims ~ region + area + log(density)", exposure="exposure").fit(book)
    assert_balanced(model, book, "region")
    assert_balanced(model, book, "area")


def test_fifty_thousand_levels():
    rng, n = np.random.default_rng(0), 200_000
    book = pd.DataFrame({"g": np.arange(n) % 50_000, "a": rng.choice(list("pqr"), n)})
    book["claims"] = 1 + rng.poisson(1 + (book.a == "q"))
    model = gr.PoissonGLM("claims ~ a + C(g)").fit(book)
    assert_balanced(model, book, "g")
    assert_balanced(model, book, "a")
    assert np.isfinite(model.relativities().ci_high).all()


def test_a_million_rows_of_a_large_factor_take_little_memory():
    n = 1_000_000
    book = {"g": pd.Categorical(np.arange(n) % 2000), "claims": np.arange(n) % 3}
    gr.PoissonGLM("claims ~ g").fit(pd.DataFrame(book).head(9000))  # loads the compiled code
    tracemalloc.start()
    gr.PoissonGLM("claims ~ g").fit(book)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * n


def test_the_french_model_takes_under_100_bytes_a_row(portfolio):
    factors = ["Area", "VehBrand", "VehGas", "Region"]
    book = portfolio("freMTPL2freq").astype(dict.fromkeys(factors, "category"))
    terms = "band(VehAge, [1, 11]) + band(DrivAge, 7) + minimum(BonusMalus, 150) + log(Density)"
    model = gr.PoissonGLM(f"ClaimNb ~ {' + '.join(factors)} + {terms}", exposure="Exposure")
    model.fit(book)  # loads the compiled code
    tracemalloc.start()
    model.fit(book)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * len(book)


def test_two_identifiers_are_refused_by_name():
    book = {"one": np.arange(30_000), "two": np.arange(30_000) // 2, "y": np.ones(30_000)}
    with pytest.raises(gr.DataError, match=r"limit.*C\(two\).*identifier"):
        gr.PoissonGLM("y ~ C(one) + C(two)").fit(book)


@pytest.mark.parametrize("order", [("region", "postcode"), ("postcode", "region")])
def test_of_nested_factors_the_later_one_is_aliased(order):
    postcode = np.arange(4000) % 500
    book = pd.DataFrame({"postcode": postcode, "region": postcode % 4}).astype("category")
    book["claims"] = 1 + np.random.default_rng(0).poisson(2, 4000)
    with pytest.warns(gr.RatingWarning, match=f"3 columns.*: {order[1]} "):
        model = gr.PoissonGLM(f"claims ~ {order[0]} + {order[1]}").fit(book)
    assert model.n_parameters_ == 500
    assert_balanced(model, book, "postcode")


@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_aliasing_is_found_at_any_scale(motor, scale):
    book = motor.assign(both=(0.1 * motor.driver_age + motor.density / 3 + 7) * scale, flat=0.1)
    with pytest.warns(gr.RatingWarning, match="2 columns.*: both; flat"):
        model = gr.PoissonGLM("claims ~ driver_age + density + both + flat").fit(book)
    plain = gr.PoissonGLM("claims ~ driver_age + density").fit(book)
    assert_allclose(model.coef_, [*plain.coef_, 0, 0], rtol=1e-7)


def test_a_thin_level_that_is_the_difference_of_large_ones_is_aliased(motor):
    first = motor.index[motor.claims > 0][0]
    book = motor.assign(a=motor.index >= first + 60_000, thin=motor.index == first)
    with pytest.warns(gr.RatingWarning, match="1 column.*: thin"):
        gr.PoissonGLM("claims ~ a + I(a | thin) + thin", exposure="exposure").fit(book)


def test_a_large_mean_is_not_taken_for_aliasing():
    book = {"time": 1.7e9 + np.arange(4.0), "y": [1, 2, 5, 7]}
    assert_allclose(gr.PoissonGLM("y ~ time").fit(book).coef_, [0.618543], rtol=1e-6)


FAMILIES = st.sampled_from(["poisson", "gamma", "inverse_gaussian", gr.Tweedie(1.3)])


# These tests give amounts to a Poisson too, and to families that need not balance.
AMOUNTS = pytest.mark.filterwarnings(
    "ignore:The dispersion is held at 1", "ignore:.*does not balance"
)


def random_book(seed, spread=1.0):
    rng, n = np.random.default_rng(seed), 60
    book = pd.DataFrame({"g": (np.arange(n) % 4).astype(str), "x": rng.normal(size=n)})
    rate = np.exp(spread * rng.normal(size=4))[np.arange(n) % 4]
    return book.assign(e=rng.uniform(0.1, 2, n), y=rng.gamma(3, rate), w=rng.integers(1, 4, n))


@AMOUNTS
@given(st.integers(0, 10**6), FAMILIES, st.floats(0, 4))
def test_one_factor_gives_each_level_its_own_mean_however_far_apart(seed, family, spread):
    book = random_book(seed, spread)
    model = gr.GLM("y ~ g", family=family, exposure="e").fit(book)
    assert_balanced(model, book, "g", "y")


@AMOUNTS
@given(st.integers(0, 10**6), FAMILIES, st.integers(-9, 9))
def test_the_currency_scales_prices_and_no_relativity(seed, family, digits):
    book, model = random_book(seed), gr.GLM("y ~ g + x", family=family, exposure="e")
    prices = model.fit(book).predict(book)
    scaled = model.fit(book.assign(y=book.y * 10.0**digits)).predict(book)
    assert_allclose(scaled, prices * 10.0**digits, rtol=1e-6)


@AMOUNTS
@given(st.integers(0, 10**6), FAMILIES)
def test_a_weight_is_a_repeated_row_and_part_years_are_a_whole_one(seed, family):
    book = random_book(seed)
    model = gr.GLM("y ~ g + x", family=family, exposure="e", base_levels="first")
    weighted = model.fit(book, sample_weight=book.w).coef_
    assert_allclose(model.fit(book.loc[book.index.repeat(book.w)]).coef_, weighted, atol=1e-7)
    parts = [book.assign(e=book.e * e, y=book.y * y) for e, y in [(0.25, 0.6), (0.75, 0.4)]]
    assert_allclose(model.fit(pd.concat(parts)).coef_, model.fit(book).coef_, atol=1e-7)


def test_fit_restores_the_blas_threads(book):
    gr.PoissonGLM("claims ~ zone").fit(book)  # loads every BLAS
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        gr.PoissonGLM("claims ~ zone").fit(book)
        assert threadpool_info() == before
