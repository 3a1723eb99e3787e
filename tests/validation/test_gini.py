import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

import glmrate as gr


def banded_book(seed, n=2000):
    rng = np.random.default_rng(seed)
    rate, exposure = rng.choice(rng.lognormal(-1, 0.5, 12), n), rng.uniform(0.05, 1, n)
    return rng.poisson(rate * exposure), rate, exposure


def test_the_curve_ranks_by_rate_and_accumulates_exposure(book):
    expected = [0.5, 1.5, 0.75, 2.25]
    gini = gr.gini_index(book.claims, expected, exposure=book.exposure)
    assert float(gini) == pytest.approx(0.266667, abs=1e-6)
    assert list(gini.curve) == ["exposure_share", "loss_share"]
    assert_allclose(gini.curve, [[0, 0], [2 / 3, 0.4], [1, 1]])
    normalised = gr.gini_index(book.claims, expected, exposure=book.exposure, normalize=True)
    assert normalised.value == pytest.approx(0.592593, abs=1e-6)


def test_the_small_table_of_the_multi_peril_case(case):
    rows = case("frees_multi_peril", "gini_small")
    test = gr.gini_test(rows.loss, rows.score_a, rows.score_b, premium=rows.premium)
    found = [[g.value, g.std_error] for g in (test.a, test.b)] + [[test.difference, test.std_error]]
    expected = case("frees_multi_peril", "expected_gini_small")[["estimate", "se"]]
    assert_allclose(found, expected, atol=1e-6)
    assert test.p_value == pytest.approx(0.24521, abs=1e-5)  # 2 Phi(-0.27 / 0.232346)
    assert test.interval(0.95) == pytest.approx((0.27 - 0.45539, 0.27 + 0.45539), abs=1e-5)


@pytest.mark.parametrize(
    ("recent", "loss", "base", "score", "pools", "percent", "error"),
    [
        (True, "CLM_AMT5", "BLUEBOOK", "TRAVTIME", 2656, 25.755082, 2.412189),
        (True, "CLM_AMT5", "TRAVTIME", "BLUEBOOK", 2656, 14.104725, 2.422014),
        (False, "CLM_AMT5", "BLUEBOOK", "TRAVTIME", 8927, 23.306788, 1.310380),
        (False, "CLM_AMT", "BLUEBOOK", "TRAVTIME", 8927, 26.617238, 1.853111),
        (True, "CLM_AMT5", "one", "fitted", 77, 36.943412, 1.989467),
        (False, "CLM_AMT5", "one", "MVR_PTS", 14, 29.133219, 1.172591),
    ],
)
def test_the_auto_claims_of_cplm(portfolio, recent, loss, base, score, pools, percent, error):
    """Computed in R by the steps of Frees, Meyers and Cummings (2011), with ties pooled."""
    rows = portfolio("cplm_AutoClaim").assign(one=1)
    rows = rows[rows.IN_YY] if recent else rows
    if score == "fitted":
        formula, family = "CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS", sm.families.Tweedie
        rows = rows.assign(
            fitted=sm.GLM.from_formula(formula, rows, family=family(var_power=1.40208)).fit().mu
        )
    gini = gr.gini_index(rows[loss], rows[score], premium=rows[base])
    assert len(gini.curve) == pools + 1
    assert_allclose([100 * gini.value, 100 * gini.std_error], [percent, error], atol=1e-6, rtol=0)


def test_the_normalised_index_of_a_yes_or_no_is_twice_the_auc_less_one():
    claims, rate, _ = banded_book(0, 70_000)  # more rows than one block
    gini = gr.gini_index(claims > 0, rate, exposure=1, normalize=True)
    assert gini.value == pytest.approx(2 * roc_auc_score(claims > 0, rate) - 1, abs=1e-10)


def test_repeating_every_row_shrinks_the_error_by_the_root():
    claims, rate, exposure = banded_book(1)
    once = gr.gini_index(claims, rate * exposure, exposure=exposure)
    claims, rate, exposure = (np.tile(column, 49) for column in (claims, rate, exposure))
    repeated = gr.gini_index(claims, rate * exposure, exposure=exposure)
    assert repeated.std_error == pytest.approx(once.std_error * np.sqrt(1999 / 97_999), rel=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rates_that_division_splits_still_pool(dtype):
    claims, rate, exposure = banded_book(2)
    expected = np.exp(np.log(rate) + np.log(exposure)).astype(dtype)
    assert len(np.unique(expected / exposure)) > 12
    assert len(gr.gini_index(claims, expected, exposure=exposure).curve) == 13


@given(st.integers(0, 10_000), st.floats(1e-6, 1e6))
def test_row_order_and_units_change_nothing(seed, unit):
    claims, rate, exposure = banded_book(seed, 200)
    order = np.random.default_rng(seed).permutation(200)
    first = gr.gini_index(claims, rate * exposure, exposure=exposure)
    second = gr.gini_index(
        unit * claims[order], (rate * exposure)[order] / unit, premium=3 * exposure[order]
    )
    assert_allclose([second.value, second.std_error], [first.value, first.std_error], atol=1e-12)


def test_a_constant_rate_has_no_gini_and_the_same_ranking_no_difference():
    claims, rate, exposure = banded_book(3)
    flat = gr.gini_index(claims, 0.37 * exposure, exposure=exposure)
    assert (flat.value, flat.std_error) == (0, 0)
    test = gr.gini_test(claims, rate * exposure, rate**2 * exposure, exposure=exposure)
    assert (test.difference, test.p_value) == (0, 1)


def test_rows_without_exposure_carry_nothing(book):
    padded = gr.gini_index([1, 1, 2, 1, 0], [1, 3, 1, 3, 9], exposure=[1, 3, 0.5, 1.5, 0])
    assert padded == gr.gini_index(book.claims, [1, 3, 1, 3], exposure=book.exposure)


def test_errors_match_the_spread_of_repeated_books_and_a_true_null_is_seldom_rejected():
    rng, n, draws = np.random.default_rng(4), 1500, []
    for _ in range(800):
        u, v, exposure = rng.integers(0, 4, n), rng.integers(0, 4, n), rng.uniform(0.1, 1, n)
        losses = rng.gamma(2 * rng.poisson(0.1 * np.exp(0.3 * (u + v)) * exposure), 500)
        a, b = (2 * u + v + 1) * exposure, (u + 2 * v + 1) * exposure  # equally good, by symmetry
        test = gr.gini_test(losses, a, b, exposure=exposure)
        normalised = gr.gini_index(losses, a, exposure=exposure, normalize=True)
        estimates = [test.a.value, test.difference, normalised.value]
        errors = [test.a.std_error, test.std_error, normalised.std_error]
        draws.append([*estimates, *errors, test.p_value])
    draws = np.array(draws)
    assert_allclose(draws[:, 3:6].mean(axis=0), draws[:, :3].std(axis=0), rtol=0.07)
    assert 0.03 < np.mean(draws[:, 6] < 0.05) < 0.07


def test_the_table_sets_each_score_against_each():
    claims, rate, exposure = banded_book(5)
    exposure[np.flatnonzero(claims == 0)[:3]] = 0
    scores = pd.DataFrame({"flat": exposure, "true": rate * exposure, "steep": rate**3 * exposure})
    table = gr.gini_table(claims, scores, exposure=exposure)
    assert table.attrs["minimax"] == "true"
    assert len(table) == 12
    live = scores.assign(exposure=exposure, claims=claims)[exposure > 0]
    for row in table.itertuples():
        alone = gr.gini_index(live.claims, live[row.score], premium=live[row.base])
        assert (row.gini, row.std_error) == (alone.value, alone.std_error)
    assert (table.query("base == score").p_value == 1).all()


def test_a_book_without_spread_cannot_be_normalised():
    with pytest.raises(gr.DataError, match="cannot be normalised"):
        gr.gini_index([1, 2], [2, 1], exposure=[1, 2], normalize=True)
