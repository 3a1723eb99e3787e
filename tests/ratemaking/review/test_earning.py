import datetime

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmrate as gr


def earn(start, end, premium=100.0, **options):
    policies = pd.DataFrame({"from": [start], "to": [end], "premium": premium})
    return gr.ratemaking.earned_exposure(policies, start="from", end="to", **options)


@given(
    st.dates(datetime.date(1965, 1, 1), datetime.date(2030, 1, 1)),
    st.integers(1, 1200),
    st.sampled_from(["year", "quarter", "month"]),
)
def test_pieces_match_a_count_of_the_days(start, days, period):
    end = start + datetime.timedelta(days)
    pieces = earn(start, end, period=period, day_count="actual/365", earn="premium")
    covered = pd.date_range(start, end, inclusive="left").to_period(period[0].upper())
    counted = covered.value_counts().sort_index()
    assert pieces["period"].tolist() == counted.index.tolist()
    assert_allclose(pieces["exposure"], counted / 365)
    assert_allclose(pieces["premium"], 100 * counted / days)


@pytest.mark.parametrize("years", [1, 3])
def test_whole_years_earn_exactly_that_from_any_day_leap_or_not(years):
    starts = pd.date_range("2023-01-01", "2024-12-31")
    policies = pd.DataFrame({"from": starts, "to": starts + pd.DateOffset(years=years)})
    pieces = gr.ratemaking.earned_exposure(policies, start="from", end="to", period="month")
    assert_allclose(pieces["exposure"].groupby(level=0).sum(), years, rtol=1e-12)
    assert (pieces["exposure"] > 0).all()


def test_day_counts():
    term = "2023-10-01", "2024-04-01"
    assert_allclose(earn(*term)["exposure"], [92 / 366, 91 / 366])
    assert_allclose(earn(*term, day_count="months")["exposure"], [0.25, 0.25])
    assert_allclose(earn(*term, day_count="actual/365.25", period=None)["exposure"], 183 / 365.25)


@pytest.mark.parametrize("end", ["2024-12-31", "2024-12-31 23:59:59"])
def test_an_inclusive_end_covers_its_day(end):
    assert earn("2024-01-01", end, end_inclusive=True)["exposure"].tolist() == [1]


def test_earning_stops_at_the_end_of_the_valuation_date():
    pieces = earn("2022-07-01", "2023-07-01", 365, as_of="2022-12-31", earn="premium")
    assert_allclose(pieces[["exposure", "premium"]], [[184 / 365, 184]])
    assert earn("2021-01-01", "9999-12-31", as_of="2022-12-31")["exposure"].tolist() == [1, 1]


def test_a_policy_that_earns_nothing_keeps_its_row():
    future = earn("2025-01-01", "2026-01-01", as_of="2024-06-30", earn="premium")
    cancelled = earn("2024-01-01", "2024-01-01", earn="premium")
    assert future[["exposure", "premium"]].to_numpy().tolist() == [[0, 0]]
    assert cancelled[["exposure", "premium"]].to_numpy().tolist() == [[0, 100]]


def test_a_local_date_stays_in_its_own_year():
    start = pd.Timestamp("2024-01-01", tz="Pacific/Auckland")
    pieces = earn(start, start + pd.DateOffset(years=1))
    assert (pieces["period"].astype(str).tolist(), pieces["exposure"].tolist()) == (["2024"], [1])


FLEETS = {
    "from": [datetime.date(2023, 7, 1), datetime.date(2024, 1, 1)],
    "to": [datetime.date(2024, 7, 1), datetime.date(2025, 1, 1)],
    "cars": [4, 1],
    "zone": ["A", "B"],
    "claims": [3, 0],
}


@pytest.mark.parametrize("library", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_units_multiply_and_only_kept_columns_repeat(library):
    pieces = gr.ratemaking.earned_exposure(
        library(FLEETS), start="from", end="to", units="cars", keep="zone", day_count="months"
    )
    assert list(pieces) == ["zone", "period", "exposure"]
    assert (pieces["zone"].tolist(), pieces["exposure"].tolist()) == (["A", "A", "B"], [2, 2, 1])


def test_pieces_carry_their_policys_label_and_the_input_is_unchanged():
    policies = pd.DataFrame(FLEETS, index=["P7", "P2"])
    before = policies.copy()
    pieces = gr.ratemaking.earned_exposure(policies, start="from", end="to")
    assert pieces.index.tolist() == ["P7", "P7", "P2"]
    pd.testing.assert_frame_equal(policies, before)


@pytest.mark.parametrize(
    ("start", "end", "options", "message"),
    [
        ("2024-03-01", "2024-02-01", {}, "ends before it starts.*position 0.*2024-03-01 to"),
        ("2024-03-01", None, {}, "'to' is missing in 1 row"),
        ("01/02/2024", "2025-01-01", {}, "not a date.*01/02/2024"),
        (45292, 45658, {}, "not a date.*45292"),
        ("2024-01-01", "9999-12-31", {}, "as_of="),
        ("2024-01-01", "2025-01-01", {"earn": "premum"}, "Did you mean 'premium'"),
        ("2024-01-01", "2025-01-01", {"earn": "premium", "keep": "premium"}, "two columns"),
    ],
)
def test_bad_input(start, end, options, message):
    with pytest.raises(gr.DataError, match=message):
        earn(start, end, **options)


def test_a_column_is_found_in_another_letter_case():
    assert earn("2024-01-01", "2025-01-01", earn="Premium")["Premium"].sum() == pytest.approx(100)


@pytest.mark.parametrize("months", [1, 6, 12])
def test_by_months_a_term_of_whole_months_earns_whole_twelfths(months):
    starts = pd.Series(pd.date_range("2023-01-01", "2024-12-31"))
    terms = pd.DataFrame({"a": starts, "b": starts + pd.DateOffset(months=months)})
    pieces = gr.ratemaking.earned_exposure(
        terms, start="a", end="b", period="month", day_count="months"
    )["exposure"]
    assert_allclose(pieces.groupby(level=0).sum(), months / 12, rtol=1e-12)
    assert pieces.between(1e-9, 1 / 12 + 1e-12).all()
    assert_allclose(gr.ratemaking.years_between(terms.b, terms.a), -months / 12, rtol=1e-12)


@pytest.mark.parametrize("start", ["2023-01-31", "2023-02-28", "2024-02-29 18:00"])
def test_by_months_every_day_earns_something(start):
    years = gr.ratemaking.years_between(start, pd.Series(pd.date_range(start, periods=500)))
    assert years[0] == 0
    assert (years.diff()[1:] > 0).all()


def test_an_open_ended_policy_has_no_term_to_spread_its_premium_over():
    with pytest.raises(gr.DataError, match="no term to spread 'premium'"):
        earn("2024-01-01", "9999-12-31", as_of="2024-12-31", earn="premium")
    with pytest.warns(gr.RatingWarning, match="over 20 years.*no term to spread"):
        earn("2024-01-01", "2099-12-31", as_of="2024-12-31", earn="premium")
    with pytest.warns(gr.RatingWarning, match="over 20 years.*as_of="):
        earn("2024-01-01", "2099-12-31")
