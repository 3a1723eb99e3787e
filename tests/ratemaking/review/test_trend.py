import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate import ratemaking as rm

MEDINA, VAN_SLYKE = "medina_gee_trend", "van_slyke_trend"


def test_medinas_twenty_trends(case):
    growth = case(MEDINA, "growth_distortion").set_index("year")
    mix = case(MEDINA, "mix_distortion").pivot(index="year", columns="territory")
    frequencies = {
        "growth_calendar_year": growth["calendar_year_claims"] / growth["exposure"],
        "growth_accident_year": growth["accident_year_ultimate"] / growth["exposure"],
        "mix_territory_A": mix["claims", "A"] / mix["exposure", "A"],
        "mix_territory_B": mix["claims", "B"] / mix["exposure", "B"],
        "mix_statewide": mix["claims"].sum(axis=1) / mix["exposure"].sum(axis=1),
    }
    for row in case(MEDINA, "expected_trends").itertuples():
        series = frequencies[row.series].iloc[::-1]
        percent = 100 * rm.exponential_trend(series.index, series, latest=row.latest_years).annual
        assert (round(percent, 1), round(percent, 3)) == (row.printed_pct, row.recomputed_pct)


def test_a_weighted_trend_is_weighted_least_squares_on_logarithms(case):
    data, weights = case(VAN_SLYKE, "data"), np.arange(1, 10)
    trend = rm.exponential_trend(data["x"], data["loss_ratio"], weights=weights, confidence=0.9)
    fit = sm.WLS(np.log(data["loss_ratio"]), sm.add_constant(data["x"]), weights).fit()
    assert trend.annual == pytest.approx(np.expm1(fit.params["x"]))
    assert_allclose([trend.ci_low, trend.ci_high], np.expm1(fit.conf_int(0.1).loc["x"]))
    assert trend.r_squared == pytest.approx(fit.rsquared)
    assert trend.project(6) == pytest.approx(np.exp(fit.params @ [1, 6]))


def test_quarters_and_dates_give_an_annual_trend():
    quarters = pd.period_range("2022Q1", periods=8, freq="Q")
    values = 100 * 1.06 ** (np.arange(8) / 4)
    by_period = rm.exponential_trend(quarters, values)
    by_date = rm.exponential_trend(quarters.start_time.strftime("%Y-%m-%d"), values)
    assert_allclose([by_period.annual, by_date.annual], 0.06)
    assert by_period.project(pd.Period("2024Q1")) == pytest.approx(100 * 1.06**2)
    assert_allclose(by_date.project(["2024-01-01"]), 100 * 1.06**2)
    assert "+6.00% a year" in repr(by_period)


def test_two_points_have_no_interval_and_a_flat_series_no_trend():
    assert np.isnan(rm.exponential_trend([1, 2], [10, 11]).ci_low)
    assert rm.exponential_trend([1, 2, 3], [0.1] * 3).annual == 0


def test_the_trended_losses_of_graves_and_castillo():
    """Policies written in 1985 are trended to a year after 1 February 1990."""
    years = rm.trend_period(1985, effective="1990-02-01", basis="policy")
    assert years == pytest.approx(61 / 12)
    printed, exact = 13_032_569 * rm.trend_factor([5.0833, years], frequency=0.02, severity=0.102)
    assert (round(printed), round(exact - printed)) == (23_613_969, 92)


def test_trend_periods_and_offsetting_exposure_trend():
    half_year = {"effective": "2026-01-01", "term_months": 6}
    assert rm.trend_period(2024, **half_year) == 2.25  # 1 July 2024 to 1 October 2026
    assert rm.trend_period(2024, basis="policy", in_effect_months=24, **half_year) == 2.5
    assert rm.trend_period(pd.Period("2024Q4"), effective="2026-01-01") == 2.125
    assert rm.trend_factor(3, severity=0.04, exposure=0.04) == 1


def test_years_between_dates_keep_their_labels():
    starts = pd.Series(["2023-07-01", "2024-04-16"], index=["a", "b"])
    years = rm.years_between(starts, "2025-01-01")
    assert years.to_dict() == pytest.approx({"a": 1.5, "b": 8.5 / 12})


def test_van_slykes_blend(case):
    data, expected = case(VAN_SLYKE, "data"), case(VAN_SLYKE, "expected_projection_computed")
    with pytest.warns(gr.RatingWarning, match="At 7, 8, 10, 20 the blend has turned back"):
        trend = rm.credibility_trend(data["x"], data["loss_ratio"], at=expected["x"])
    found = trend.table.assign(variance=trend.table["std_error"] ** 2)
    columns = ["time", "linear", "credibility", "blended", "variance"]
    assert_allclose(found[columns], expected, rtol=1e-9)
    assert trend.slope == pytest.approx(0.0457, rel=0.003)  # he rounds products before adding
    found = 9 * trend.mean, trend.slope, trend.horizon**2, trend.r_squared
    assert_allclose(found, [5.334, 0.0456, 50 / 3, 0.8755937342], rtol=1e-9)
    assert "0.6764" in repr(trend)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rm.exponential_trend([1, 2, 3], [5, 0, 6]), "must be above 0"),
        (lambda: rm.exponential_trend([1, 1], [5, 6]), "different times"),
        (lambda: rm.exponential_trend([1, 2], [5, 6, 7]), "times has 2 values"),
        (lambda: rm.exponential_trend([1, 2], [5, 6], latest=5), "has 2 times"),
        (lambda: rm.exponential_trend([2022, 2023], [5, 6]).project("2025-07-01"), "to numbers"),
        (lambda: rm.exponential_trend([202312, 202401], [5, 6]), "in years, or else dates"),
        (lambda: rm.credibility_trend([1], [5], at=2), "different times"),
        (lambda: rm.trend_period(24, effective="2026-01-01"), "calendar years"),
        (lambda: rm.years_between("2024-02-30", "2025-01-01"), "not a date"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gr.DataError, match=message):
        call()
