import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate import ratemaking as rm

EXPENSES = {"production": 0.25, "general": 0.095, "taxes": 0.03}


@pytest.fixture
def review(case):
    years = case("graves_castillo_relativities", "indication_experience")
    return lambda complement, **options: rm.loss_ratio_indication(
        years["losses"],
        years["premium"],
        weights=years["weight"],
        claims=years["claims"],
        standard=3000,
        complement=complement,
        expenses=EXPENSES,
        profit=0.05,
        **options,
    )


@pytest.mark.parametrize(
    ("history", "complement", "unrounded", "rounded", "printed"),
    [
        ({"last_indicated": 0.2}, 0.718, 14.49, 14.46, 14.5),
        ({"last_indicated": -0.2}, 0.478, 12.58, 12.37, 12.4),
        ({"years": 35 / 12}, 0.64, 13.90, 13.78, 13.8),
    ],
)
def test_the_three_indications_of_graves_and_castillo(
    review, history, complement, unrounded, rounded, printed
):
    exact = rm.trended_complement(0.575, net_trend=0.04, **history)
    digits = len(str(complement)) - 2
    filed = review(exact, decimals={"experience": 3, "credibility": 2, "complement": digits})
    assert filed.table["loss_ratio"].tolist() == [0.671, 0.664, 0.644]
    stages = filed.summary[["experience", "credibility", "complement", "expected_loss_ratio"]]
    assert_allclose(stages, [0.655, 0.95, complement, 0.575])
    assert (round(100 * filed.change, 2), round(100 * filed.change, 1)) == (rounded, printed)
    assert round(100 * review(exact).change, 2) == unrounded
    assert f"+{printed}%" in repr(filed)


def test_an_approved_change_leaves_only_the_trend():
    found = rm.trended_complement(0.6, net_trend=0.05, last_indicated=0.1, last_approved=0.1)
    assert found == pytest.approx(0.63)


def test_each_factor_applies_to_its_own_amount_and_years_pool_by_default():
    found = rm.loss_ratio_indication(
        [500, 400],
        [1000, 2000],
        development=pd.Series([1.0, 1.5], index=[2023, 2024]),
        loss_trend=[1.2, 1.1],
        loss_load=1.1,
        on_level=[1.1, 1.0],
        premium_trend=1.05,
        expenses=0.2,
        fixed_expense=0.1,
    )
    assert found.table.index.tolist() == [2023, 2024]
    assert_allclose(
        found.table[["projected_losses", "projected_premium"]], [[660, 1155], [726, 2100]]
    )
    assert found.change == pytest.approx((1386 / 3255 + 0.1) / 0.8 - 1)


@given(st.floats(100, 900), st.floats(0, 1), st.floats(0, 50))
def test_the_two_methods_agree_and_the_new_rate_pays_for_everything(current, z, fixed):
    losses, exposure = np.array([31_000, 45_000]), np.array([100, 120])
    shared = {"expenses": 0.2, "profit": 0.05, "credibility": z, "weights": [1, 3]}
    by_rate = rm.pure_premium_indication(
        losses, exposure, fixed_expense=fixed, complement=300, current_rate=current, **shared
    )
    by_ratio = rm.loss_ratio_indication(
        losses,
        exposure * current,
        fixed_expense=fixed / current,
        complement=300 / current,
        **shared,
    )
    assert by_rate.change == pytest.approx(by_ratio.change)
    cost = z * (310 + 3 * 375) / 4 + (1 - z) * 300
    assert by_rate.rate == pytest.approx(cost + fixed + 0.25 * by_rate.rate)


def test_without_a_current_rate_there_is_no_change():
    found = rm.pure_premium_indication(880, 10, exposure_trend=1.1, expenses=0.2)
    assert (found.rate, found.change) == (pytest.approx(100), None)


def test_a_complement_in_other_units_is_queried():
    with pytest.warns(gr.RatingWarning, match="a loss ratio in the same units"):
        rm.loss_ratio_indication(700, 1000, expenses=0.3, credibility=0.9, complement=65)


def test_a_trend_typed_as_a_rate_is_queried():
    with pytest.warns(gr.RatingWarning, match="read as a factor"):
        rm.loss_ratio_indication(700, 1000, expenses=0.3, loss_trend=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"claims": 100, "standard": 1082}, "needs a complement"),
        ({"complement": 0.6}, "A complement needs"),
        ({"claims": 100}, "claims= with standard="),
        ({"credibility": 1.2}, "at most 1"),
        ({"expenses": 25}, "as fractions"),
        ({"premium": [100, 0]}, "premium must be above 0"),
        ({"premium": 100}, "premium has 1 value"),
        ({"losses": [50, np.nan]}, "losses must not be missing"),
        ({"weights": [1, 2, 3]}, "weights has 3 values"),
        ({"decimals": {"loss": 3}}, "A stage in decimals"),
        ({"development": pd.Series([1.1, 1.5], index=[2024, 2023])}, "which values belong"),
        ({"development": pd.Series([1.1, 1.5], index=[2024, 2025])}, "which values belong"),
    ],
)
def test_bad_input(options, message):
    usual = {"losses": [50, 60], "premium": pd.Series(100, index=[2023, 2024]), "expenses": 0.3}
    with pytest.raises(ValueError, match=message):
        rm.loss_ratio_indication(**usual | options)
