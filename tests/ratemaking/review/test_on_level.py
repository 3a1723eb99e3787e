from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate import ratemaking as rm

CHANGES = {"2010-07-01": 0.05, "2011-01-01": 0.10, "2012-04-01": -0.01}
YEARS = dict.fromkeys(range(2010, 2015), 10_000)


@pytest.mark.parametrize(
    ("changes", "months", "factors"),
    [
        (CHANGES, 12, [1.136348, 1.043056, 0.992792, 0.999684, 1]),
        (CHANGES, 6, [1.129333, 1.013023, 0.994975, 1, 1]),
        ({"2010-07-01": 0.2}, 24, [1.185185, 1.090909, 1.010526, 1, 1]),
    ],
)
def test_factors_match_the_chainladder_package(changes, months, factors):
    """The figures are those of test_policy_length in casact/chainladder-python."""
    table = rm.parallelogram(YEARS, changes, term_months=months)
    assert_allclose(table["on_level_factor"], factors, atol=5e-7, rtol=0)
    assert_allclose(table["on_level_premium"], 10_000 * table["on_level_factor"])


def test_policy_years_and_mid_term_changes_by_hand():
    policy = rm.parallelogram({2012: 1}, CHANGES, basis="policy")
    assert policy["average_level"].item() == pytest.approx(1.155 * (0.25 + 0.75 * 0.99))
    law = {"2012-07-01": 0.2}
    calendar = rm.parallelogram({2012: 1}, {}, mid_term_changes=law)
    policy = rm.parallelogram({2011: 1, 2012: 1}, {}, mid_term_changes=law, basis="policy")
    assert calendar["average_level"].item() == pytest.approx(1.1)
    assert_allclose(policy["average_level"], [1 + 0.2 / 8, 1 + 0.2 * 7 / 8])


def test_both_kinds_of_change_together_match_a_fine_grid():
    steps = (np.arange(600) + 0.5) / 600
    earned = 2011 + steps[:, None]
    written = earned - (steps + 1e-4) * 0.5
    level = 1.05 * np.where(written >= 2011, 1.1, 1) * np.where(earned >= 2011.25, 0.8, 1)
    table = rm.parallelogram(
        {2011: 1}, CHANGES, term_months=6, mid_term_changes={"2011-04-01": -0.2}
    )
    assert table["average_level"].item() == pytest.approx(level.mean(), rel=1e-4)


def test_extension_agrees_with_the_parallelogram_on_a_book_written_evenly():
    starts = pd.date_range("2009-01-01", "2013-12-31")
    rate = np.prod([np.where(starts >= day, 1 + up, 1) for day, up in CHANGES.items()], axis=0)
    policies = pd.DataFrame({"from": starts, "to": starts + pd.DateOffset(years=1), "paid": rate})
    pieces = rm.earned_exposure(policies, start="from", end="to", earn="paid", period="quarter")
    plan = SimpleNamespace(predict=lambda rows: rate[-1] * rows["exposure"].to_numpy())
    extended = rm.extend_exposures(pieces, plan, premium="paid", by="period").iloc[4:-4]
    drawn = rm.parallelogram(extended["premium"], dict(reversed(CHANGES.items())))
    assert_allclose(drawn["on_level_factor"], extended["on_level_factor"], rtol=5e-4)


def test_a_fitted_model_rates_the_policies(book):
    model = gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book)
    table = rm.extend_exposures(book.assign(paid=1), model, premium="paid", by="zone")
    assert_allclose(table["on_level_factor"], [1, 1.5])


def test_extension_keeps_rows_without_a_group_or_a_premium():
    policies = pd.DataFrame({"zone": ["A", None], "paid": [100, 0]}, index=[7, 7])
    by_zone = rm.extend_exposures(policies, lambda p: [110, 50], premium="paid", by="zone")
    by_row = rm.extend_exposures(policies, lambda p: [110, 50], premium="paid")
    for table in (by_zone, by_row):
        assert_allclose(table, [[100, 1.1, 110], [0, np.nan, 50]])


@pytest.mark.parametrize("typed", [5, 1.05, 0.99])
def test_a_change_typed_as_a_percentage_or_a_factor_is_queried(typed):
    with pytest.warns(gr.RatingWarning, match="0.05 for .5%"):
        rm.parallelogram(YEARS, {"2011-01-01": typed})


@pytest.mark.parametrize(
    ("premium", "changes", "message"),
    [
        ([100, 200], CHANGES, "dict or a pandas Series"),
        (pd.Series([100, 200]), CHANGES, "calendar years"),
        (YEARS, {"2011-01-01": -1}, "above -1"),
        (YEARS, {2011: 0.05}, "not a date"),
        (YEARS, pd.Series(0.05, index=["2011-01-01"] * 2), "more than one change"),
    ],
)
def test_bad_input(premium, changes, message):
    with pytest.raises(gr.DataError, match=message):
        rm.parallelogram(premium, changes)


def test_rates_must_price_every_row():
    policies = {"paid": [1, 2]}
    with pytest.raises(gr.DataError, match="has 1 value, but policies has 2"):
        rm.extend_exposures(policies, lambda p: 5, premium="paid")
    with pytest.raises(gr.DataError, match="must not be missing"):
        rm.extend_exposures(policies, lambda p: [5, np.nan], premium="paid")
