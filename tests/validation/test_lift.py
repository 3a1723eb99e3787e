import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import chi2

import glmrate as gr


def policies(seed, n=600, rates=15):
    rng = np.random.default_rng(seed)
    rate, years = rng.choice(rng.lognormal(-1, 0.5, rates), n), rng.choice([0, 0.1, 0.7, 1], n)
    age = np.where(rng.random(n) < 0.05, np.nan, rng.integers(18, 90, n))
    columns = {"y": rng.poisson(rate * years), "a": rate * years, "b": rate**0.5 * years}
    return pd.DataFrame(columns | {"years": years, "age": age})


TABLES = {
    "lift": lambda p: gr.lift_table(p.y, p.a, exposure=p.years),
    "double lift": lambda p: gr.double_lift_table(p.y, p.a, p.b, exposure=p.years),
    "by age": lambda p: gr.actual_vs_expected(p.y, p.a, p.age, exposure=p.years),
    "one way": lambda p: gr.one_way_table(p.y, p.age, exposure=p.years),
}


@pytest.mark.parametrize("name", TABLES)
@given(seed=st.integers(0, 10_000))
def test_totals_are_the_books_and_row_order_changes_nothing(name, seed):
    book = policies(seed)
    table = TABLES[name](book)
    sources = {"exposure": "years", "actual": "y", "expected": "a"}
    for total, column in (sources | {"expected_a": "a", "expected_b": "b"}).items():
        if total in table:
            assert table[total].sum() == pytest.approx(book[column].sum())
    assert_frame_equal(table, TABLES[name](book.sample(frac=1, random_state=seed)), rtol=1e-9)


def test_bins_hold_equal_exposure_not_equal_rows():
    years = np.linspace(0.01, 1, 5000)
    table = gr.lift_table(np.ones(5000), years**2, exposure=years)
    assert table.bin.tolist() == list(range(1, 11))
    assert_allclose(table.exposure, years.sum() / 10, atol=1)
    assert table.expected_rate.is_monotonic_increasing


def test_a_rate_is_never_split_between_bins():
    book = policies(0, rates=3)
    assert len(gr.lift_table(book.y, book.a, exposure=book.years)) == 3
    assert len(gr.lift_table(book.y, 0.3 * book.years, exposure=book.years)) == 1
    assert len(gr.double_lift_table(book.y, book.a, 1.7 * book.a, exposure=book.years)) == 1


def test_what_is_expected_of_a_row_without_exposure_stays_in_the_total():
    table = gr.lift_table([1, 2, 0], [1, 2, 4], exposure=[1, 1, 0])
    assert table.expected.tolist() == [1, 6]


def test_double_lift_orders_by_a_over_b_and_can_rebalance():
    table = gr.double_lift_table([3, 1], [4, 2], [10, 30], exposure=1, rebalance=True)
    assert_allclose(table[["actual", "expected_a", "expected_b"]], [[1, 4 / 3, 3], [3, 8 / 3, 1]])


def test_rebalancing_scales_expected_to_actual(book):
    table = gr.actual_vs_expected(book.claims, book.exposure, book.zone, rebalance=True)
    assert_allclose(table.expected, [10 / 3, 5 / 3])
    assert_allclose(table.ratio, [0.6, 1.8])


@pytest.mark.parametrize(
    ("by", "bins", "levels"),
    [
        (["b", None, "a", "b"], 10, ["a", "b", "(missing)"]),
        (["(missing)", None, "a", "a"], 10, ["a", "(missing)"]),
        (pd.Categorical(list("xyxy"), categories=list("zyx")), 10, ["y", "x"]),
        ([10, 2, 2, 1], 10, [1, 2, 10]),
        ([10, 2, 3, 1], None, [1, 2, 3, 10]),
        ([10, 2, 3, 1], 2, ["< 3", ">= 3"]),
        ([np.inf, 2, 3, -np.inf], 2, ["< 3", ">= 3"]),
        ([20, 21, 26, np.nan], [21, 26], ["< 21", "[21, 26)", ">= 26", "(missing)"]),
        ([True, False, True, True], 10, [False, True]),
        (pd.to_datetime(["2021-01-01", "2020-01-01"] * 2), 10, ["2020-01-01", "2021-01-01"]),
    ],
)
def test_any_column_can_group(by, bins, levels):
    assert gr.actual_vs_expected([1, 0, 2, 1], [1] * 4, by, bins=bins).level.tolist() == levels


def test_intervals_of_rare_claims_are_the_exact_poisson_ones():
    claims = np.zeros(300_000)
    claims[[0, 1, 2, *range(100_000, 100_040)]] = 1
    table = gr.one_way_table(claims, np.repeat(list("abc"), 100_000), exposure=1e-5, confidence=0.9)
    assert_allclose(table.ci_low, [chi2.ppf(0.05, 6) / 2, chi2.ppf(0.05, 80) / 2, 0], rtol=1e-3)
    assert_allclose(table.ci_high, chi2.ppf(0.95, [8, 82, 2]) / 2, rtol=1e-3)


@pytest.mark.parametrize("kind", ["counts", "losses", "cells", "signed"])
def test_intervals_cover_the_true_rate(kind):
    rng, groups = np.random.default_rng(1), 1500
    by = np.repeat(np.arange(groups), 3 if kind == "cells" else 200)
    years = rng.uniform(0.1, 1, len(by)) * (500 if kind == "cells" else 1)
    mean = rng.uniform(0.2, 0.8, groups)[by] * years
    y = rng.poisson(mean)
    y = {"losses": rng.gamma(y, 1), "signed": rng.normal(mean, 1)}.get(kind, y)
    table = gr.actual_vs_expected(y, mean, by, exposure=years, bins=None)
    assert 0.93 < np.mean((table.ratio_low < 1) & (table.ratio_high > 1)) < 0.975


def test_one_way_relativities_of_holler_sommer_and_trahair(case):
    cells = case("holler_minimum_bias", "data")
    size = gr.one_way_table(cells.claims, cells.car, exposure=cells.exposure, base="large")
    assert_allclose(size.relativity, [1, 1.725, 4.237], atol=5e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 0}, "bins must be a whole number"),
        ({"bins": 2.5}, "bins must be a whole number"),
        ({"bins": [3, 1]}, "increasing order"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"base": 7}, "base 7 is not one of the levels 1, 2"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gr.one_way_table([1, 2], [1, 2], exposure=1, **options)


def test_intervals_cover_on_french_losses_and_say_that_a_few_decide(portfolio):
    """Books drawn from the real claims, so that each bin's true rate is known."""
    claims, rng = portfolio("freMTPL2sev").ClaimAmount.to_numpy(), np.random.default_rng(0)
    frequency = np.linspace(0.05, 0.3, 10).repeat(3_000)
    truth, covered = frequency * claims.mean(), []
    with pytest.warns(gr.RatingWarning, match="A few large losses decide"):  # noqa: PT031
        for _ in range(40):
            loss = (rng.random(len(truth)) < frequency) * rng.choice(claims, len(truth))
            table = gr.lift_table(loss, truth, exposure=1)
            covered += list((table.ratio_low <= 1) & (table.ratio_high >= 1))
    assert np.mean(covered) > 0.9


def test_one_huge_loss_warns_but_one_huge_cell_does_not():
    rng = np.random.default_rng(0)
    size = rng.uniform(1, 2, 1_000)
    loss = rng.gamma(size)
    loss[0] = 400
    for measure in (gr.lift_table, gr.gini_index):
        with pytest.warns(gr.RatingWarning, match="the largest, 400"):
            measure(loss, size**2, exposure=size)
    size[0] = 390
    assert len(gr.lift_table(loss, size * np.linspace(1, 2, 1_000), exposure=size)) > 1
