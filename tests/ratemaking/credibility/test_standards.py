import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmrate as gr
from glmrate import ratemaking as rm

ARATA = "arata_limited_fluctuation"


def test_the_familiar_standards(case):
    for row in case(ARATA, "expected_standards").itertuples():
        claims = rm.full_credibility_claims(
            row.probability, row.tolerance, severity_cv=row.severity_cv
        )
        assert claims == pytest.approx(row.claims_computed, rel=1e-9)
        assert np.isnan(row.claims_printed) or round(claims) == row.claims_printed


def test_aratas_forty_bounds(case):
    table = case(ARATA, "expected_bounds")
    percent = [
        100 * rm.fluctuation_bound(n, probability=p, severity_cv=cv)
        for n, p, cv in table[["expected_claims", "probability", "severity_cv"]].to_numpy()
    ]
    assert_allclose(percent, table["bound_percent_printed"], atol=0.06, rtol=0)
    assert_allclose(percent, table["bound_percent_computed"], rtol=1e-9)


def test_overdispersed_counts_at_their_standard_stay_within_the_tolerance():
    mean = rm.full_credibility_claims(0.95, 0.02, dispersion=2)
    counts = stats.nbinom(mean, 0.5)
    assert counts.cdf(1.02 * mean) - counts.cdf(0.98 * mean) == pytest.approx(0.95, abs=1e-3)


def test_the_partial_credibilities_of_graves_and_castillo():
    assert round(rm.square_root_credibility(2731, 3000), 2) == 0.95
    assert round(rm.buhlmann_credibility(11_169_263, 2_792_316), 3) == 0.800


def test_limits_of_the_partial_rules():
    assert rm.square_root_credibility(1e9, 1082) == 1
    assert_allclose(rm.buhlmann_credibility([0, 5, 5], [0, 0, np.inf]), [0, 1, 0])


def test_a_series_keeps_its_labels():
    claims = pd.Series([250, 1000], index=["North", "South"])
    assert rm.square_root_credibility(claims, 1000).to_dict() == {"North": 0.5, "South": 1}


def test_merit_credibility_of_canadian_cars(portfolio):
    """Bailey and Simon (1960), class 1."""
    cars = portfolio("bailey_simon_canada").query("Class == 'Class1'")
    years = cars["Merit"].str[-1].astype(int)
    table = rm.merit_credibility(cars["Claims"], cars["Premium"], years)
    assert table["claim_free_years"].tolist() == [1, 2, 3]
    assert_allclose(table["credibility"], [0.046368, 0.068121, 0.080212], atol=5e-7, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rm.full_credibility_claims(90), "probability .a fraction. must be below 1"),
        (lambda: rm.full_credibility_claims(0.9, 5), "tolerance .a fraction. must be below 1"),
        (lambda: rm.full_credibility_claims(dispersion=0), "nothing varies"),
        (lambda: rm.square_root_credibility([1, -2], 5), r"-2.0 in 1 row \(at position 1\)"),
        (lambda: rm.square_root_credibility([1, None], 5), "claims must not be missing"),
        (lambda: rm.square_root_credibility(["1,200"], 5), "holds text"),
        (lambda: rm.square_root_credibility(5, 0), "standard must be above 0"),
        (lambda: rm.buhlmann_credibility([1, 2], [1, 2, 3]), "k has 3 values"),
        (lambda: rm.merit_credibility([1, 2], [5, 5], [1, 2]), "claim_free_years of 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_dates_are_not_taken_for_numbers():
    with pytest.raises(gr.DataError, match="holds dates"):
        rm.square_root_credibility(pd.Series(pd.to_datetime(["2024-01-01"])), 5)
