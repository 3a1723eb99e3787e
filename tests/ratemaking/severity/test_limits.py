"""Limits, deductibles and layers, against the tables of Ismail and Anuar (2011)."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import glmrate as gr
from glmrate import ratemaking as rm


@pytest.fixture
def printed(case):
    return lambda table: case("ismail_anuar_burr_layers", table)


@pytest.fixture
def burr(printed):
    return rm.SeverityCurve("burr", **printed("parameters").iloc[0])


def assert_prints_as(found, expected, decimals):
    assert_allclose(found, expected, atol=0.5 * 10.0**-decimals, rtol=0)


def test_deductibles(printed, burr):
    expected = printed("expected_deductibles")
    table = rm.deductible_factors(burr, expected["deductible"])
    assert_prints_as(burr.mean(), 38_130.82, 2)
    # They print 6,775.27 for 6,775.2647.
    assert_allclose(table["limited_mean"], expected["limited_mean"], atol=0.01, rtol=0)
    assert_prints_as(table["loss_elimination_ratio"], expected["ler"], 3)
    ratios = rm.loss_elimination_ratio(burr, deductible=expected["deductible"])
    assert_prints_as(ratios, expected["ler"], 3)


def test_limits(printed, burr):
    expected = printed("expected_limits")
    assert_prints_as(burr.limited_mean(expected["limit"]), expected["limited_mean"], 2)
    assert_prints_as(rm.loss_elimination_ratio(burr, limit=expected["limit"]), expected["ler"], 3)


@pytest.mark.parametrize(("ph", "suffix"), [(0.90, "r090"), (0.85, "r085")])
def test_increased_limits_factors(printed, burr, ph, suffix):
    expected = printed("expected_ilf")
    table = rm.increased_limits_factors(burr, expected["limit"], basic_limit=100_000, ph=ph)
    assert_prints_as(table["limited_mean"], expected["limited_mean"], 2)
    assert_prints_as(table["factor"], expected["ilf"], 6)
    assert_prints_as(table["risk_load"], expected[f"risk_load_{suffix}"], 2)
    assert_prints_as(table["loaded_factor"], expected[f"ilf_{suffix}"], 6)


@pytest.mark.parametrize(("ph", "suffix"), [(1, "r100"), (0.92, "r092"), (0.90, "r090")])
def test_layers_of_one_risk(printed, burr, ph, suffix):
    expected = printed("expected_single_risk_layers")
    claims = stats.bernoulli(0.1)
    table = rm.price_layers(burr, expected["lower"], expected["upper"], claims=claims, ph=ph)
    assert_prints_as(table["premium"], expected[f"cost_{suffix}"], 2)


def test_a_portfolio(printed, burr):
    expected = printed("expected_portfolio")
    bounds = expected["deductible"], expected["limit"].fillna(np.inf)
    table = rm.price_layers(burr, *bounds, claims=stats.binom(3000, 0.2), loading=0.15)
    for name, decimals in {
        "aggregate_mean": 0,
        "aggregate_sd": 0,
        "shortfall_probability": 6,
    }.items():
        assert_prints_as(table[name], expected[name], decimals)


def test_a_treaty(printed, burr):
    expected = printed("expected_treaty")
    bounds = expected["lower"], expected["upper"]
    for ph, suffix in [(0.85, "r085"), (0.90, "r090"), (0.95, "r095")]:
        table = rm.price_layers(burr, *bounds, claims=100, ph=ph, count_ph=ph, subject_premium=1e7)
        assert_prints_as(table["premium"], expected[f"premium_{suffix}"], 0)
    assert_prints_as(table["premium"] / table["loaded_layer_mean"], 100.47, 2)
    assert_prints_as(table["layer_mean"], expected["layer_mean"], 2)
    assert_prints_as(table["loaded_layer_mean"], expected["layer_mean_r095"], 2)
    assert_prints_as(table["burning_cost"], expected["burning_cost"], 6)
    assert_prints_as(table["loaded_rate"], expected["loaded_rate_r095"], 6)
    assert_prints_as(table["aggregate_sd"] ** 2, expected["aggregate_variance"], 0)
    assert_prints_as(table["shortfall_probability"], expected["shortfall_probability_r095"], 4)


@given(
    st.lists(st.integers(1, 1000), min_size=1, max_size=30),
    st.integers(0, 900),
    st.integers(1, 500),
)
def test_claims_in_place_of_a_curve_give_plain_averages(claims, lower, width):
    paid = np.clip(np.array(claims) - lower, 0, width)
    layer = rm.price_layers(claims, lower, lower + width, claims=3, sd_load=0.5, variance_load=0.01)
    mean, variance = 3 * paid.mean(), 3 * np.mean(paid**2)
    found = layer[["expected_claims", "aggregate_mean", "premium"]].iloc[0]
    assert_allclose(found, [3 * np.mean(paid > 0), mean, mean + variance**0.5 / 2 + variance / 100])
    ratio = rm.loss_elimination_ratio(claims, deductible=lower, limit=lower + width)
    assert ratio == pytest.approx(1 - paid.sum() / sum(claims))


def test_deductible_factors_under_a_limit_need_no_mean():
    curve = rm.SeverityCurve("pareto", alpha=1, theta=100)
    table = rm.deductible_factors(curve, [0, 100, 300], base=100, limit=700)
    assert_allclose(table["factor"], [1.5, 1, 0.5])


HEAVY = rm.SeverityCurve("pareto", alpha=1.5, theta=100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rm.price_layers(HEAVY, 100, claims=5), "moment of order 2.*does not exist"),
        (lambda: rm.price_layers(HEAVY, 500, 200, claims=5), "from the ground up"),
        (lambda: rm.price_layers(HEAVY, 0, 200, claims=stats.norm(5)), "count distribution"),
        (lambda: rm.price_layers(stats.expon(), 0, 200, claims=5), "must be a SeverityCurve"),
        (lambda: rm.deductible_factors([5, 9], [1], base=10), "above the base deductible"),
        (lambda: rm.increased_limits_factors(HEAVY, [5], basic_limit=0), "basic_limit must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gr.DataError, match=message):
        call()
